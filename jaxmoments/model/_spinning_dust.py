"""Anomalous microwave emission."""

from typing import Unpack

from jaxmoments import seds
from jaxmoments.model._options import BuiltIn, Frequency, Options, Pivot, checked, with_variables


class SpinningDust(BuiltIn):
    """`exp(-ln^2(nu / peak) / (2 width^2))`, expanded in the logarithms of both."""

    def __init__(
        self,
        peak: Pivot = 25.0,
        width: Pivot = 0.5,
        *,
        nu0: Frequency = 30.0,
        **options: Unpack[Options],
    ) -> None:
        options = with_variables(options, peak="logarithmic", width="logarithmic")
        super().__init__(
            seds.spinning_dust, {"peak": peak, "width": width}, nu0=nu0, **checked(self, options)
        )
