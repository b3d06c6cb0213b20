"""A tabulated spectrum as an SED."""

import warnings
from typing import Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import InputError, as_values, is_quantity
from jaxmoments.instrument import Channels
from jaxmoments.instrument._units import parse_unit
from jaxmoments.model._options import BuiltIn, Frequency, Options, Pivot, checked, with_variables

_DEGREE = 7
_HIGHEST_ORDER = _DEGREE - 2  # a fit needs the next derivative too, and that to be continuous
_FADED = 1e-3  # of the peak
_MOST_RINGING = 0.2


class Template(BuiltIn):
    """A tabulated spectrum `S(nu / shift)`, expanded in `ln shift`: spinning dust, or CO lines.

    The table becomes a smoothing spline in `ln nu`, of `ln S` if all values are positive. Beyond
    an end at which it has faded below 1e-3 of its peak it is zero, and beyond any other NaN.

    Args:
        nu: The frequencies of the table in GHz, in any order.
        values: The spectrum there, in any normalisation.
        shift: The factor on the table's frequencies.
        nu0: Where the amplitude is the signal. Choose a frequency at which the table is bright.
        unit: Of the values. Only its kind matters, unless `nu0` is None.
        tolerance: The rms by which the spline may miss the table, so that rounding does not
            swamp the derivatives: relative to each value, or to the peak if some are not positive.
        extrapolate: Continue a positive table as a power law at both ends.
    """

    def __init__(
        self,
        nu: Float[ArrayLike, " row"],
        values: Float[ArrayLike, " row"],
        shift: Pivot = 1.0,
        *,
        nu0: Frequency,
        unit: str = "Jy/sr",
        tolerance: float = 1e-3,
        extrapolate: bool = False,
        **options: Unpack[Options],
    ) -> None:
        spline = _fit_spline(*_intensities(nu, values, unit), tolerance, extrapolate)
        options = with_variables(options, shift="logarithmic")
        super().__init__(spline, {"shift": shift}, nu0=nu0, **checked(self, options))

    def __check_init__(self) -> None:
        if self._orders[0] > _HIGHEST_ORDER:
            raise InputError(
                f"A template has moments up to order {_HIGHEST_ORDER}. Lower `order`, or write "
                "the SED as a function."
            )

    @property
    def _advice_if_not_finite(self) -> str:
        return (
            "Extend the table to every channel, or pass extrapolate=True; and choose a nu0 where "
            "it is not zero."
        )


class _Spline(eqx.Module):
    """Polynomial pieces in `ln nu`, of which the first and the last lie beyond the table."""

    starts: Float[np.ndarray, " piece"]
    coefficients: Float[np.ndarray, "power piece"]  # highest first
    factors: Float[np.ndarray, " piece"]  # one, or what stands for the outside
    is_logarithm: bool = eqx.field(static=True)

    def __call__(self, nu: Array, shift: Array) -> Array:
        place = jnp.log(nu) - jnp.log(shift)
        piece = (place >= self.starts[1:]).sum()
        offset, total = place - jnp.asarray(self.starts)[piece], jnp.zeros(())
        for row in jnp.asarray(self.coefficients):
            total = total * offset + row[piece]
        return jnp.asarray(self.factors)[piece] * (jnp.exp(total) if self.is_logarithm else total)


def _intensities(
    frequencies: ArrayLike, values: ArrayLike, unit: str
) -> tuple[np.ndarray, np.ndarray]:
    """The table, sorted, as `ln nu` and Jy/sr."""
    if is_quantity(values):
        raise InputError("Give a template's values as plain numbers, and their unit as `unit`.")
    channels = Channels(frequencies, unit)
    nu, table = np.asarray(channels.frequencies), np.asarray(as_values(values, "`values`"))
    if table.shape != nu.shape or not np.isfinite(table).all() or not table.any():
        raise InputError(
            f"A template needs a finite value, not all zero, for each of its {len(nu)} frequencies."
        )
    unique, rows, counts = np.unique(nu, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"The template has {unique[counts.argmax()]:g} GHz twice. Keep one row.")
    if len(nu) <= _DEGREE:
        raise InputError(f"A template needs at least {_DEGREE + 1} rows, but has {len(nu)}.")
    factor = np.asarray(channels.factor_to("Jy" if parse_unit(unit).is_flux else "Jy/sr"))
    return np.log(unique), (table * factor)[rows]


def _fit_spline(x: np.ndarray, table: np.ndarray, tolerance: float, extrapolate: bool) -> _Spline:
    from scipy import interpolate

    if not 0 <= tolerance < 1:
        raise InputError(f"`tolerance` must be a fraction, such as 1e-3, not {tolerance!r}.")
    is_logarithm, peak = bool((table > 0).all()), np.abs(table).max()
    if extrapolate and not is_logarithm:
        raise InputError("Only a template that is positive throughout can be extrapolated.")
    y = np.log(table / peak) if is_logarithm else table / peak
    with warnings.catch_warnings(action="ignore"):  # a poor spline is refused below
        spline = interpolate.make_splrep(x, y, k=_DEGREE, s=len(x) * tolerance**2)

    between = (x[1:] + x[:-1]) / 2
    pair = np.array([spline(between), interpolate.PchipInterpolator(x, y)(between)])
    ringing = np.abs(np.subtract(*(np.exp(pair.clip(max=9)) if is_logarithm else pair)))
    if not ringing.max() < _MOST_RINGING:
        raise InputError(
            f"The template is too coarse or too rough near {np.exp(between[ringing.argmax()]):.4g} "
            "GHz to be smooth. Tabulate it more finely, or raise `tolerance`."
        )

    knots = np.unique(spline.t)
    starts = np.r_[knots[0], knots]
    coefficients = np.array(
        [
            spline(starts, nu=power) / np.prod(np.arange(1.0, power + 1))
            for power in range(_DEGREE + 1)
        ]
    )
    coefficients[2 if extrapolate else 0 :, [0, -1]] = 0
    factors = np.full(len(starts), peak)
    if not extrapolate:
        factors[[0, -1]] = np.where(np.abs(table[[0, -1]]) < _FADED * peak, 0, np.nan)
    starts[1:] += np.r_[-1e-14, np.zeros(len(knots) - 2), 1e-14]  # the end rows are inside
    return _Spline(starts, coefficients[::-1], factors, is_logarithm)
