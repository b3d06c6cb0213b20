"""A channel's response over frequency."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Numbers,
    Row,
    Values,
    as_frequencies,
    as_values,
    is_traced,
)
from jaxmoments.instrument import _band_shape
from jaxmoments.instrument._band_shape import BandShape

Scalar = Float[ArrayLike, ""]
TOLERANCE = 3e-7
_IF_TRACED = 1000.0  # GHz. Higher bands need more nodes, so this serves any below it


class Bandpass(eqx.Module):
    """A band, which measures `gain * Int[t I] / Int[t j]`, where `j` is the intensity of one unit.

    Args:
        nu: The table's frequencies, in GHz or as an astropy quantity, in any order.
        transmission: In any normalisation. It is integrated by the trapezoid rule.
        response: What the transmission multiplies: "intensity", or "rayleigh_jeans" temperature.
        frequency: The nominal one, to which colour corrections and Planck's Jy/sr refer. By
            default it is the table's centroid.
        frequency_range: The lowest and the highest frequency of the rows to keep, in GHz. Without
            it, a response far outside the band gives a warning, since that is often noise.
        shift: In GHz, added to every frequency of the table. It can be differentiated.
        gain: The calibration factor. It can be differentiated.
        tolerance: The relative error allowed as the table is compressed to a few nodes. With 0,
            every row is used, as an SED with narrow lines needs.

    Example:
        >>> band = jm.Bandpass.top_hat(100.0, fractional_width=0.3)
        >>> model = jm.Model(dust=jm.ModifiedBlackbody(nu0=100.0))
        >>> channels = jm.Channels([100.0, band], "uK_RJ")
        >>> print(model.predict(channels, {"dust.amplitude": 1.0}).round(3))
        [1.    1.023]
    """

    frequency: Values
    shift: Values
    gain: Values
    _shape: BandShape = eqx.field(static=True)

    def __init__(
        self,
        nu: Float[ArrayLike, " row"],
        transmission: Float[ArrayLike, " row"],
        response: str = "intensity",
        *,
        frequency: Scalar | None = None,
        frequency_range: Float[ArrayLike, "2"] | Sequence[float] | None = None,
        shift: Scalar = 0.0,
        gain: Scalar = 1.0,
        tolerance: float = TOLERANCE,
    ) -> None:
        rows, weights = _band_shape.tabulated(nu, transmission, response, frequency_range)
        nominal = _nominal(frequency, rows, weights)
        shape = BandShape.of(rows / nominal, weights, nominal, response, tolerance)
        self._set(dataclasses.replace(shape, is_centroid=frequency is None), nominal, shift, gain)

    @classmethod
    def top_hat(cls, frequency: Scalar, *, fractional_width: float, **options: Any) -> "Bandpass":
        """Flat, over `frequency * (1 +- fractional_width / 2)`. Options are as for a table."""
        return cls._about(frequency, *_band_shape.top_hat(fractional_width), **options)

    @classmethod
    def gaussian(cls, frequency: Scalar, *, fractional_width: float, **options: Any) -> "Bandpass":
        """With a full width at half maximum of `frequency * fractional_width`."""
        return cls._about(frequency, *_band_shape.gaussian(fractional_width), **options)

    def adjusted(self, *, shift: Scalar | None = None, gain: Scalar | None = None) -> "Bandpass":
        """The same band with another shift or gain, and without compressing it again."""
        shift, gain = self.shift if shift is None else shift, self.gain if gain is None else gain
        return self._of(self._shape, self.frequency, shift, gain)

    @property
    def nodes(self) -> int:
        """At how many frequencies a spectrum is computed."""
        return len(self._shape.nodes)

    @property
    def error(self) -> float:
        """The worst relative error of those nodes, on power laws, thermal spectra and moments."""
        return self._shape.error

    @classmethod
    def _about(
        cls,
        frequency: Scalar,
        rows: Row,
        weights: Row,
        *,
        response: str = "intensity",
        shift: Scalar = 0.0,
        gain: Scalar = 1.0,
        tolerance: float = TOLERANCE,
        frequency_range: object = None,
    ) -> "Bandpass":
        if frequency_range is not None:
            raise InputError("`frequency_range` chooses the rows of a table. Remove it.")
        centre = _one_number(as_frequencies(frequency, "A band's `frequency`"), "frequency")
        checked_at = _IF_TRACED if is_traced(centre) else float(centre)
        shape = BandShape.of(rows, weights, checked_at, response, tolerance)
        return cls._of(shape, centre, shift, gain)

    @classmethod
    def _of(cls, shape: BandShape, frequency: Scalar, shift: Scalar, gain: Scalar) -> "Bandpass":
        band = object.__new__(cls)
        band._set(shape, frequency, shift, gain)
        return band

    def _set(self, shape: BandShape, frequency: Scalar, shift: Scalar, gain: Scalar) -> None:
        shift = as_values(shift, "A band's `shift`", "GHz")
        given = {"frequency": frequency, "shift": shift, "gain": gain}
        numbers: dict[str, AnyArray] = {
            name: _one_number(value, name) for name, value in given.items()
        }
        if not is_traced(numbers) and not (
            abs(numbers["shift"]) < numbers["frequency"] / 2 and 0 < numbers["gain"] < np.inf
        ):
            raise InputError(
                f"The band at {frequency:g} GHz has the shift {shift} and the gain {gain}. A shift "
                "is in GHz and under half the frequency, and a gain is a positive factor."
            )
        for name, value in (numbers | {"_shape": shape}).items():
            object.__setattr__(self, name, value)


def _one_number(value: Numbers, name: str) -> Values:
    number = as_values(value, f"A band's `{name}`")
    if number.ndim:
        raise InputError(f"A band's `{name}` must be one number, but has the shape {number.shape}.")
    return number


def _nominal(frequency: Scalar | None, nu: Row, weights: Row) -> float:
    if frequency is None:
        return float(np.average(nu, weights=weights))
    if is_traced(frequency):
        raise InputError("A table's `frequency` cannot be traced. Vary its `shift` instead.")
    nominal = float(_one_number(as_frequencies(frequency, "A band's `frequency`"), "frequency"))
    shares = np.cumsum(np.abs(weights)) / np.abs(weights).sum()
    low, high = nu[np.searchsorted(shares, [0.001, 0.999])]
    if not 0.98 * low <= nominal <= 1.02 * high:
        raise InputError(
            f"This band transmits from {low:.4g} to {high:.4g} GHz, but its frequency is given as "
            f"{nominal:g}. Check that it is the right band, and the unit of its table."
        )
    return nominal
