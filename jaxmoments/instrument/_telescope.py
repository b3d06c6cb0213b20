"""Each channel's beam, pixels and filter, and the checks of which of them a method can treat."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, Module, Values, array_module, is_traced
from jaxmoments._sphere import Grid, log_gaussians
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._response import is_common, up_to


class Telescope(Module):
    """The part of a `SkyMaps` that says how each channel responds to the sky."""

    channels: Channels
    fwhm: Float[Values, " channel"]
    _beams: Float[Values, "channel frequency ell"] | None
    transfer: Float[Values, "channel field field ell"] | None
    _grids: tuple[Grid, ...] = eqx.field(static=True)
    _beam_frequencies: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)

    def _beam_tables(self, lmax: int, spin: int) -> Float[Values, "channel frequency ell"]:
        """The Gaussians times the tables, without the pixel window. NaN beyond a table's end."""
        gaussians = array_module(self.fwhm).exp(log_gaussians(self.fwhm, lmax, spin))[:, None]
        return gaussians if self._beams is None else gaussians * up_to(self._beams, lmax, np.nan)

    def _whole_beam_tables(self, lmax: int, spin: int) -> Float[Values, "channel frequency ell"]:
        """The beams up to `lmax`, or an error if a table ends before it."""
        if not is_traced(tables := self._beam_tables(lmax, spin)) and np.isnan(tables).any():
            raise InputError(
                f"`beams` ends at l = {np.isnan(tables).any(axis=(0, 1)).argmax() - 1}. Give "
                f"`b_l` from l = 0 to {lmax} or more, with zeros where nothing is left."
            )
        return tables

    def _check_achromatic(self, call: str) -> None:
        if self._beam_frequencies is not None:
            raise InputError(
                f"These beams vary within their bands, and so between SEDs, but {call} takes "
                "one for each channel. If one component's will do for all, give its beam as "
                "`beams`: see jm.analysis.moment_beams."
            )

    def _check_one_grid(self, call: str) -> None:
        if len(set(self._grids)) > 1:
            raise InputError(
                f"The channels differ in nside, which {call} cannot treat. Bring them to one."
            )

    def _check_one_beam(self, call: str, remedy: str) -> None:
        """A call that combines channels pixel by pixel needs the same response in all."""
        self._check_achromatic(call)
        self._check_one_grid(call)
        for name, rows in {"`fwhm`": self.fwhm, "`beams`": self._beams}.items():
            if not is_common(rows):
                raise InputError(
                    f"The channels differ in {name}, so a pixel holds a different part of the sky "
                    f"in each, which {call} would take for a spectrum. {remedy}"
                )
        self._check_one_filter(call)

    def _check_one_filter(self, call: str) -> None:
        if not is_common(self.transfer):
            raise InputError(
                f"The channels differ in `transfer`, which {call} would take for a spectrum. "
                "Use measure_band_powers, which corrects each. Or, if one filter acted on all, "
                "give the matrix of the channel that has the most weight."
            )
