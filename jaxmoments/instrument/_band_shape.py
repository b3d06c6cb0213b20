"""The shape of a band, from its table: all of it that is not differentiated.

A response far outside the band draws a warning, since it is more often noise than a leak.
"""

import dataclasses
import functools
import hashlib

import numpy as np
from jaxtyping import Bool

from jaxmoments._core import (
    MOST_BAND_ROWS,
    AccuracyWarning,
    InputError,
    Numbers,
    Row,
    as_values,
    is_quantity,
    is_traced,
    unknown_name,
    warn,
)
from jaxmoments.instrument._compression import compress

# The power of frequency that turns each into a response to intensity.
RESPONSES = {"intensity": 0.0, "rayleigh_jeans": -2.0}
_FINE_ROWS = 200
_GAUSSIAN_REACH = 7.0  # standard deviations
_COARSEST_STEP = 0.05

_EDGE = 0.05  # of the typical transmission
_LEAST_LOBE = 0.3  # of the largest, for a band of several
_FAR = 1.5  # a ratio of frequencies
# Of the signal within the band. Published bands reach 0.5% and 4%.
_MOST_LEAK = {"synchrotron": 0.02, "dust": 0.1}
_DUST_GHZ = 417.0  # k T / h at 20 K


@dataclasses.dataclass(frozen=True, eq=False)
class BandShape:
    """Sums that stand for integrals over the band. Frequencies are in units of the nominal one."""

    rows: Row
    row_weights: Row
    nodes: Row
    weights: Row
    response: str
    error: float
    is_centroid: bool = False  # the nominal frequency, for want of a stated one

    @classmethod
    def of(
        cls, rows: Row, weights: Row, frequency: float, response: str, tolerance: float
    ) -> "BandShape":
        """With as few nodes as that frequency and tolerance allow."""
        power, tolerance = power_of(response), _plain_number(tolerance, "tolerance")
        if not (tolerance == 0 or 1e-12 <= tolerance <= 1e-2):
            raise InputError(f"`tolerance` must be 0, or from 1e-12 to 0.01, not {tolerance}.")
        weights = weights / weights.sum()
        nodes, few, error = compress(rows * frequency, weights, power, tolerance)
        return cls(rows, weights, nodes / frequency, few, response, error)

    @functools.cached_property
    def in_full(self) -> "BandShape":
        """With a node at every row."""
        return dataclasses.replace(self, nodes=self.rows, weights=self.row_weights, error=0.0)

    @functools.cached_property
    def _key(self) -> tuple[str, bool, bytes]:
        arrays = np.concatenate([self.rows, self.row_weights, self.nodes, self.weights])
        return self.response, self.is_centroid, hashlib.sha256(arrays.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BandShape) and self._key == other._key

    def __repr__(self) -> str:
        return f"{len(self.nodes)} nodes for {len(self.rows)} rows, response to {self.response}"


def power_of(response: str) -> float:
    if response not in RESPONSES:
        raise unknown_name("`response`", response, RESPONSES)
    return RESPONSES[response]


def _plain_number(value: Numbers, name: str) -> float:
    if is_traced(value) or np.ndim(number := as_values(value, f"`{name}`")):
        raise InputError(f"A band's `{name}` must be one number, and cannot be traced.")
    return float(number)


def top_hat(width: float) -> tuple[Row, Row]:
    """Rows and weights."""
    points, weights = np.polynomial.legendre.leggauss(_FINE_ROWS)
    return 1 + points * _checked_width(width, 1.9) / 2, weights


def gaussian(width: float) -> tuple[Row, Row]:
    """Rows and weights. A wide one is cut off at a twentieth of its centre."""
    deviation = _checked_width(width, 0.8) / np.sqrt(8 * np.log(2))
    low = max(-_GAUSSIAN_REACH, -0.95 / deviation)
    points, weights = np.polynomial.legendre.leggauss(_FINE_ROWS)
    points = low + (points + 1) / 2 * (_GAUSSIAN_REACH - low)
    return 1 + points * deviation, weights * np.exp(-(points**2) / 2)


def _checked_width(width: float, most: float) -> float:
    if is_traced(width):
        raise InputError("A band's width cannot be traced. Give a plain number.")
    if is_quantity(width) or np.ndim(width) or not 1e-12 <= width <= most:
        raise InputError(
            f"`fractional_width` is the width over the frequency, such as 0.25. It must be "
            f"positive and at most {most}, not {width}."
        )
    return float(width)


def tabulated(
    nu: Numbers, transmission: Numbers, response: str, frequency_range: Numbers | None
) -> tuple[Row, Row]:
    """The rows that count, in GHz and in order, and their weights in the trapezoid rule."""
    nu, transmission, steps, weights = _trapezoid(
        *_checked_table(nu, transmission, frequency_range)
    )
    # Whoever gives a range has chosen what belongs to the band.
    leak = frequency_range is None and describe_leak(nu, transmission, weights, power_of(response))
    counts = (nu > 0) & (weights != 0)
    nu, weights, steps = nu[counts], weights[counts], steps[counts]
    if not weights.sum() > 0.8 * np.abs(weights).sum():
        raise InputError(
            leak
            or "This band's transmission is zero, or largely negative. If it is in decibels, give "
            "10 ** (transmission / 10). If that is noise outside it, give `frequency_range`."
        )
    if leak:
        warn(leak, AccuracyWarning)
    elif np.average((steps / nu) ** 2, weights=np.abs(weights)) > _COARSEST_STEP**2:
        warn(
            f"This band's rows lie over {_COARSEST_STEP:.0%} apart, too far for the trapezoid "
            "rule. Interpolate them more finely, or use Bandpass.top_hat. If some lie far out of "
            "the band, leave those out with `frequency_range`.",
            AccuracyWarning,
        )
    return nu, weights


def _trapezoid(nu: Row, transmission: Row) -> tuple[Row, Row, Row, Row]:
    """Both in order, with each row's longer step and its weight."""
    if nu[0] > nu[-1]:  # reversed first, so that the two rows of a step keep their sides
        nu, transmission = nu[::-1], transmission[::-1]
    order = np.argsort(nu, kind="stable")
    nu, transmission = nu[order], transmission[order]
    steps = np.diff(nu, prepend=nu[0], append=nu[-1])
    weights = transmission * (steps[:-1] + steps[1:]) / 2
    return nu, transmission, np.maximum(steps[:-1], steps[1:]), weights


def _checked_table(
    nu: Numbers, transmission: Numbers, frequency_range: Numbers | None
) -> tuple[Row, Row]:
    if is_traced(nu, transmission, frequency_range):
        raise InputError("A band's table cannot be traced. Vary its `shift` and `gain` instead.")
    nu = np.asarray(as_values(nu, "A band's `nu`", "GHz", absolute=True))
    if nu.size > MOST_BAND_ROWS:
        raise InputError(f"A band may have {MOST_BAND_ROWS:,} rows, not {nu.size:,}. Bin them.")
    transmission = np.asarray(as_values(transmission, "`transmission`"))
    if nu.ndim != 1 or nu.shape != transmission.shape or len(nu) < 2:
        raise InputError(
            f"A band needs two lists of one length, at least 2, but they have the shapes "
            f"{nu.shape} and {transmission.shape}."
        )
    kept = rows_within(nu, frequency_range)
    if (bad := np.flatnonzero(kept & ~(np.isfinite(nu + transmission) & (nu >= 0)))).size:
        raise InputError(
            f"Row {bad[0] + 1} of this band has the frequency {nu[bad[0]]:g} and the transmission "
            f"{transmission[bad[0]]:g}. Mend or remove it."
        )
    return nu[kept], transmission[kept]


def rows_within(nu: Row, frequency_range: Numbers | None) -> Bool[np.ndarray, " row"]:
    """Those that the range keeps, and any whose frequency is unknown."""
    if frequency_range is None:
        return np.ones(len(nu), bool)
    ends = np.asarray(as_values(frequency_range, "`frequency_range`", "GHz", absolute=True))
    if ends.shape != (2,) or not (ends >= 0).all():
        raise InputError(
            "`frequency_range` must be the lowest and the highest frequency to keep, in GHz, as "
            f"in [120, 180], not {frequency_range!r}."
        )
    kept = ~((nu < ends.min()) | (nu > ends.max()))
    if np.count_nonzero(kept) < 2:
        raise InputError(
            f"This band's rows run from {np.nanmin(nu):.4g} to {np.nanmax(nu):.4g} GHz, and its "
            f"`frequency_range` of {ends.min():.4g} to {ends.max():.4g} GHz keeps fewer than two. "
            "Check the range, and the unit of the table."
        )
    return kept


def describe_leak(nu: Row, transmission: Row, weights: Row, power: float) -> str | None:
    """What the rows far from the band do to synchrotron or dust, if that matters.

    The rows are in order, and `weights * nu**power` is their response to intensity.
    """
    if (edges := _edges(nu, np.abs(transmission))) is None:
        return None
    low, high = edges
    is_real = nu > 0
    nu, weights = nu[is_real], weights[is_real]
    below, above = nu < low / _FAR, nu > high * _FAR
    x = nu / _DUST_GHZ
    spectra = {  # the logarithms of their intensities
        "synchrotron": (below, -np.log(nu)),
        "dust": (above, 4.6 * np.log(nu) - x - np.log(-np.expm1(-x))),
    }
    for name, (is_far, logarithm) in spectra.items():
        logarithm = logarithm + power * np.log(nu)
        signal = weights * np.exp(logarithm - logarithm.max())
        own, leaked = signal[~(below | above)].sum(), signal[is_far].sum()
        if own > 0 and abs(leaked) > _MOST_LEAK[name] * own:
            far = nu[is_far & (weights != 0)]
            return (
                f"This band lies from {low:.4g} to {high:.4g} GHz, but has an out-of-band "
                f"response from {far[0]:.4g} to {far[-1]:.4g} GHz, which changes its signal of "
                f"{name} by {leaked / own:+,.0%}. If that is noise, leave it out with "
                f"`frequency_range = [{_suggested(nu, low, high)}]`. If it is real, give a range "
                "that includes it."
            )
    return None


def _edges(nu: Row, size: Row) -> tuple[float, float] | None:
    """Those of the lobes that hold most of the transmission. A gap in the table ends a lobe."""
    heights = np.minimum(size[:-1], size[1:])
    areas = heights * np.diff(nu) * (nu[1:] < _FAR * nu[:-1])
    if not areas.any():
        return None
    order = np.argsort(heights)
    typical = heights[order][np.searchsorted(np.cumsum(areas[order]), areas.sum() / 2)]
    is_lit = (heights > _EDGE * typical) & (nu[1:] < _FAR * nu[:-1])
    lobes = np.cumsum(~is_lit)
    totals = np.bincount(lobes, areas * is_lit)
    steps = np.flatnonzero(is_lit & (totals[lobes] >= _LEAST_LOBE * totals.max()))
    return float(nu[steps[0]]), float(nu[steps[-1] + 1])


def _suggested(nu: Row, low: float, high: float) -> str:
    """The band with its wings, rounded outwards to the rows that lie there."""
    near = nu[(nu >= low / _FAR) & (nu <= high * _FAR)]
    return f"{0.99 * near[0]:.3g}, {1.01 * near[-1]:.3g}"
