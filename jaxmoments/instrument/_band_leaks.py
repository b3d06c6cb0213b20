"""Response far outside a band, which in a measured table is more often noise than a leak."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmoments._core import InputError, Row, as_values

_EDGE = 0.05  # of the typical transmission
_LEAST_LOBE = 0.3  # of the largest, for a band of several
_FAR = 1.5  # a ratio of frequencies
# Of the signal within the band. Published bands reach 0.5% and 4%.
_MOST_LEAK = {"synchrotron": 0.02, "dust": 0.1}
_DUST_GHZ = 417.0  # k T / h at 20 K


def rows_within(nu: Row, frequency_range: Any) -> Bool[np.ndarray, " row"]:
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
