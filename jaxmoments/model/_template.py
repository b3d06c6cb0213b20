"""A tabulated spectrum as an SED, by smooth polynomial pieces through its rows."""

import itertools
import math
import warnings
from typing import TYPE_CHECKING, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import InputError, as_values, is_quantity
from jaxmoments.instrument import Channels, parse_unit
from jaxmoments.model._built_in import BuiltIn, Frequency, Options, Pivot, checked, with_variables

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


DEGREE = 7
_FADED = 1e-3  # of the peak
_MOST_RINGING = 0.2
_CLIFF = 15  # a fall in ln S from one row to the next, as to a 1e-99 that stands for zero

_Column = Float[np.ndarray, " row"]

_HIGHEST_ORDER = DEGREE - 2  # a fit needs the next derivative too, and that to be continuous


class Pieces(NamedTuple):
    """`(factor + slope t) P(t)`, or that with `exp P(t)`, where `t = ln nu - start`."""

    starts: Float[np.ndarray, " piece"]
    coefficients: Float[np.ndarray, "power piece"]  # of P, highest first
    factors: Float[np.ndarray, " piece"]
    is_logarithm: bool
    slopes: Float[np.ndarray, " piece"] | None


def smoothed(x: _Column, table: _Column, tolerance: float, extrapolate: bool) -> Pieces:
    """Pieces in `x = ln nu`, of which the first and the last lie beyond the table.

    Wings keep their digits only in a spline of `ln |S|`, so each stretch between zeros gets one.
    A spectrum that really changes sign is smooth only in `S` itself.
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"`tolerance` must be a fraction, such as 1e-3, not {tolerance!r}.")
    is_positive, peak = bool((table > 0).all()), np.abs(table).max()
    if extrapolate and not is_positive:
        raise InputError(
            "Only a template that is positive throughout can be extrapolated. Cut off its zeros, "
            "or drop `extrapolate`: beyond an end that has faded it is zero anyway."
        )
    y = table / peak
    stretches = [slice(0, len(y))] if extrapolate else _stretches(x, y)
    changes_sign = min((y > _FADED).sum(), (y < -_FADED).sum()) > 2  # by more than a stray row
    in_logarithm = not changes_sign and any(len(y[rows]) > DEGREE for rows in stretches)

    parts: list[tuple[np.ndarray, ...]] = []
    ringing = np.full(1, np.inf)
    if in_logarithm or is_positive:
        parts, ringing = _in_logarithm(x, y, stretches, tolerance)
    if not is_positive and not ringing.max() < _MOST_RINGING:
        spline = _spline(x, y, tolerance)
        parts, ringing = [_pieces(spline, 1.0)], np.abs(np.subtract(*_between_rows(spline, x, y)))
        in_logarithm = False
    if not ringing.max() < _MOST_RINGING:
        where = np.exp(x[ringing.argmax() :][:2].mean())
        raise InputError(
            f"The template is too coarse or too rough near {where:.4g} GHz to be smooth. Tabulate "
            "it more finely, or raise `tolerance`."
        )

    starts, coefficients, factors, slopes = (
        np.hstack(column) for column in zip(*parts, strict=True)
    )
    beyond = np.zeros((DEGREE + 1, 2))
    ends = np.where(np.abs(y[[0, -1]]) < _FADED, 0, np.nan)
    if extrapolate:
        last = np.poly1d(coefficients[:, -1])
        step, ends = x[-1] - starts[-1], np.ones(2)
        beyond[-2:] = np.c_[coefficients[-2:, 0], [last.deriv()(step), last(step)]]
    return Pieces(
        np.r_[x[0], x[0] - 1e-14, starts[1:], x[-1] + 1e-14],  # the end rows are inside
        np.c_[beyond[:, 0], coefficients, beyond[:, 1]],
        peak * np.r_[ends[0], factors, ends[1]],
        in_logarithm or is_positive,
        peak * np.r_[0, slopes, 0] if slopes.any() else None,
    )


def _stretches(x: _Column, y: _Column) -> list[slice]:
    """The runs of rows that have a smooth logarithm, if they are long or bright enough to tell."""
    is_joined = (np.sign(y[1:]) * np.sign(y[:-1]) > 0) & ~_cliffs(x, y)
    edges = [0, *(np.flatnonzero(~is_joined) + 1), len(y)]
    return [
        slice(start, stop)
        for start, stop in itertools.pairwise(edges)
        if stop - start > (2 if np.abs(y[start:stop]).max() > _FADED else DEGREE)
    ]


def _cliffs(x: _Column, y: _Column) -> Bool[np.ndarray, " row-1"]:
    """Where the logarithm falls far, and ten times as steeply as on either side."""
    steps = np.diff(np.log(np.where(y == 0, np.nan, np.abs(y))))
    slopes = np.pad(np.nan_to_num(steps / np.diff(x)), 1)
    beside = np.maximum(slopes[:-2] * np.sign(steps), slopes[2:] * np.sign(steps))
    return (np.abs(steps) > _CLIFF) & (np.abs(slopes[1:-1]) > 10 * beside)


def _in_logarithm(
    x: _Column, y: _Column, stretches: list[slice], tolerance: float
) -> tuple[list[tuple[np.ndarray, ...]], Float[np.ndarray, " row-1"]]:
    """A spline for each stretch and straight lines elsewhere, and how far they ring."""
    parts, joints, ringing = [], y.copy(), np.zeros(len(y) - 1)
    is_straight = np.ones(len(y) - 1, bool)
    for rows in stretches:
        sign, logarithm = np.sign(y[rows.start]), np.log(np.abs(y[rows]))
        weights = None if (y > 0).all() else _weights(x[rows], logarithm, tolerance)
        spline = _spline(x[rows], logarithm, tolerance, weights)
        parts.append(_pieces(spline, sign))
        joints[rows] = sign * np.exp(spline(x[rows]))
        gaps = slice(rows.start, rows.stop - 1)
        pair = np.exp(_between_rows(spline, x[rows], logarithm).clip(max=9))
        ringing[gaps], is_straight[gaps] = np.abs(np.subtract(*pair)), False

    slopes, is_zero = np.diff(joints) / np.diff(x), (y[1:] == 0) & (y[:-1] == 0)
    is_straight[1:] &= ~(is_zero[1:] & is_zero[:-1])  # one piece serves a run of zeros
    for gap in np.flatnonzero(is_straight):
        parts.append((x[[gap]], np.zeros((DEGREE + 1, 1)), joints[[gap]], slopes[[gap]]))
    return sorted(parts, key=lambda part: part[0][0]), ringing


def _weights(x: _Column, logarithm: _Column, tolerance: float) -> _Column | None:
    """Less than one where a wing sinks into the noise or the last decimal that made the zeros.

    The scatter of each row about a polynomial through its neighbours shows where that is. No row
    may be missed by more than `tolerance` of the peak.
    """
    if len(x) <= DEGREE or not tolerance:
        return None
    order = DEGREE - 1
    places, values = (
        np.lib.stride_tricks.sliding_window_view(c, order + 1) for c in (x, logarithm)
    )
    distances = (places[:, :, None] - places[:, None]) / np.ptp(places, axis=1)[:, None, None]
    divided_difference = 1 / (distances + np.eye(order + 1)).prod(axis=2)
    variances = (divided_difference * values).sum(axis=1) ** 2 / (divided_difference**2).sum(axis=1)
    window = np.ones(2 * order + 1) / (2 * order + 1)
    scatter = np.sqrt(np.convolve(np.pad(variances, order + order // 2, "edge"), window, "valid"))
    allowed = np.minimum(2 * scatter, tolerance * np.exp(-logarithm.clip(min=-100)))
    return tolerance / np.maximum(tolerance, allowed)


def _spline(x: _Column, y: _Column, tolerance: float, weights: _Column | None = None) -> "BSpline":
    from scipy import interpolate

    degree, misfit = min(DEGREE, len(x) - 1), len(x) * tolerance**2
    with warnings.catch_warnings(action="ignore"):  # a poor spline is refused
        return interpolate.make_splrep(x, y, w=weights, k=degree, s=misfit)


def _between_rows(spline: "BSpline", x: _Column, y: _Column) -> Float[np.ndarray, "2 row-1"]:
    """The spline, and a curve that cannot ring."""
    from scipy import interpolate

    between = (x[1:] + x[:-1]) / 2
    return np.array([spline(between), interpolate.PchipInterpolator(x, y)(between)])


def _pieces(spline: "BSpline", factor: float) -> tuple[np.ndarray, ...]:
    """The starts, coefficients, factors and slopes of a spline's pieces."""
    starts = np.unique(spline.t)[:-1]
    coefficients = np.zeros((DEGREE + 1, len(starts)))
    for power in range(spline.k + 1):
        coefficients[DEGREE - power] = spline(starts, nu=power) / math.factorial(power)
    return starts, coefficients, np.full(len(starts), factor), np.zeros(len(starts))


class Template(BuiltIn):
    """A tabulated spectrum `S(nu / shift)`, expanded in `ln shift`: spinning dust, or CO lines.

    The table becomes a smoothing spline in `ln nu`: of `ln S` in each stretch between zeros, or
    of `S` if it changes sign. Beyond an end at which it has faded below 1e-3 of its peak it is
    zero, and beyond any other NaN.

    Args:
        nu: The frequencies of the table in GHz, in any order.
        values: The spectrum there, in any normalisation.
        shift: The factor on the table's frequencies.
        nu0: Where the amplitude is the signal. Choose a frequency at which the table is bright.
        unit: Of the values. Only its kind matters, unless `nu0` is None.
        tolerance: The rms by which the spline may miss the table, so that rounding does not
            swamp the derivatives: relative to each value, or to the peak if the table changes sign.
        extrapolate: Continue a positive table as a power law at both ends.

    Example:
        >>> nu = np.geomspace(5, 150, 40)
        >>> ame = jm.Template(nu, jm.seds.spinning_dust(nu, 25.0, 0.5), nu0=25.0)
        >>> params = {"ame.amplitude": 1.0, "ame.shift": 1.2}  # which moves the peak to 30 GHz
        >>> print(jm.Model(ame=ame).predict(jm.Channels([25.0, 30.0], "Jy"), params).round(3))
        [1.    1.069]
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
        spline = Spline(*smoothed(*_intensities(nu, values, unit), tolerance, extrapolate))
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


class Spline(eqx.Module):
    """The `Pieces` of a table, as an SED."""

    starts: Float[np.ndarray, " piece"]
    coefficients: Float[np.ndarray, "power piece"]
    factors: Float[np.ndarray, " piece"]
    is_logarithm: bool = eqx.field(static=True)
    slopes: Float[np.ndarray, " piece"] | None = None

    def __call__(self, nu: Array, shift: Array) -> Array:
        place = jnp.log(nu) - jnp.log(shift)
        piece = (place >= self.starts[1:]).sum()
        offset, total = place - jnp.asarray(self.starts)[piece], jnp.zeros(())
        for row in jnp.asarray(self.coefficients):
            total = total * offset + row[piece]
        factor = jnp.asarray(self.factors)[piece]
        if self.slopes is not None:
            factor += jnp.asarray(self.slopes)[piece] * offset
        return factor * (jnp.exp(total) if self.is_logarithm else total)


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
    if len(nu) <= DEGREE:
        raise InputError(f"A template needs at least {DEGREE + 1} rows, but has {len(nu)}.")
    factor = np.asarray(channels.factor_to("Jy" if parse_unit(unit).is_flux else "Jy/sr"))
    return np.log(unique), (table * factor)[rows]
