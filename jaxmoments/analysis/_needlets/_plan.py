"""Each scale's needlet, channels, constraints and share of the sky, before any map is touched."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import AccuracyWarning, DegenerateError, InputError, as_values, warn
from jaxmoments.analysis._ilc import check_independent, constrained
from jaxmoments.analysis._needlets._result import span_of
from jaxmoments.analysis._needlets._sky import Beams, reach_of
from jaxmoments.analysis._needlets._solving import Spectra
from jaxmoments.analysis._spectra import terms_of
from jaxmoments.instrument import Channels
from jaxmoments.model import Model

_MODES_PER_SQUARE = 0.5 - 2 / math.pi**2  # in a window that falls from 0 to l, over l^2

Removal = Sequence[str] | Mapping[int, Sequence[str] | None] | None

_MOST_SCALES = 100
_MOST_CHANNELS = 64
_LEAST_BIAS, _MOST_BIAS = 1e-6, 0.2


def cosine_windows(peaks: Sequence[int], lmax: int) -> Float[np.ndarray, "scale ell"]:
    """Each rises from the peak before its own, and falls to the next. Their squares add up to 1."""
    distance = np.interp(np.arange(lmax + 1), peaks, np.arange(len(peaks)))
    distance = np.abs(distance - np.arange(len(peaks))[:, None])
    return np.where(distance < 1, np.cos(np.pi / 2 * distance), 0)


def modes_in(windows: Float[np.ndarray, "scale ell"], spin: int) -> Float[np.ndarray, " scale"]:
    """On the whole sky."""
    return windows[:, spin:] ** 2 @ (2 * np.arange(spin, windows.shape[1]) + 1)


def modes_for_unit_bias(free: int | np.ndarray) -> np.ndarray:
    """Each weight that the constraints leave free cancels one mode of the signal by chance.

    With N modes the amplitude so falls by `b = free / N` (Delabrouille et al. 2009). The power
    falls by `2 b`, less the variance of the error, which is `b <K^2> / <K>` for a kernel K of
    peak 1. That ratio is 3/5 for one kernel of the covariance, and over 1/2 for their blends.
    """
    return 1.5 * np.maximum(free, 1)


def default_peaks(modes: float, lmax: int, spin: int, first_loss: int) -> list[int]:
    """The first scale just holds that many modes, and the others are about an octave apart.

    From half the multipole where a channel is first lost they are twice as close, since a channel
    leaves the whole of any scale that it does not resolve.
    """
    first = math.ceil(math.sqrt((modes + spin**2) / _MODES_PER_SQUARE))
    if first >= lmax:
        return [0]
    octaves = np.log2([first, max(first_loss / 2, first) if first_loss < lmax else lmax, lmax])
    steps = np.cumsum([0, *np.diff(octaves) * (1, 2)])
    even = np.linspace(0, steps[-1], max(round(steps[-1]), 1), endpoint=False)
    peaks = [0, *np.unique(np.round(2 ** np.interp(even, steps, octaves))).astype(int).tolist()]
    while len(peaks) > 1 and modes_in(cosine_windows(peaks, lmax), spin)[-1] < modes:
        peaks.pop()
    return peaks


def flattening(lmax: int, spin: int) -> Float[np.ndarray, " ell"]:
    """What the needlets are made with, and which is divided out of their weighted sum.

    Intensity falls as `1 / l` in amplitude. Unless that is undone, the few lowest modes of a scale
    set its weights, and lose far more than its mean bias. E and B of the CMB are nearly flat.
    """
    return np.ones(lmax + 1) if spin else np.arange(1.0, lmax + 2)


class Plan(NamedTuple):
    spectra: Spectra
    windows: Float[np.ndarray, "scale ell"]
    tilt: Float[np.ndarray, " ell"]
    used: Bool[np.ndarray, "scale channel"]
    is_constrained: Bool[np.ndarray, "scale term"]
    shares: Float[np.ndarray, " scale"]  # of the sky, under each covariance's kernel
    bias: Float[np.ndarray, " scale"]


def plan_scales(
    model: Model,
    channels: Channels,
    beams: Beams,
    spin: int,
    sky_fraction: float,
    *,
    keep: str,
    remove: Removal,
    peaks: Sequence[int] | None,
    bias: float,
) -> Plan:
    """Refuses what cannot be met, and warns of what falls short."""
    if len(channels) > _MOST_CHANNELS:
        raise InputError(
            f"A needlet ILC takes up to {_MOST_CHANNELS} channels, not {len(channels)}. Bin them."
        )
    if (bound := np.asarray(as_values(bias, "`bias`"))).ndim or not (
        _LEAST_BIAS <= bound <= _MOST_BIAS
    ):
        raise InputError(f"`bias` must be a share from {_LEAST_BIAS} to {_MOST_BIAS}, not {bias}.")
    terms, lmax = list(terms_of(model)), beams.factors.shape[1] - 1
    starts = {start: constrained(model, terms, keep, own) for start, own in _by_multipole(remove)}
    if peaks is None:
        free = int((beams.reach >= 2).sum()) - min(map(len, starts.values()))
        least = float(modes_for_unit_bias(free) / bound) / sky_fraction
        peaks = default_peaks(least, lmax, spin, int(beams.reach.min()))
    peaks = _checked_peaks(peaks, lmax)
    windows = cosine_windows(peaks, lmax)
    used = beams.reach >= reach_of(windows)[:, None]
    chosen = [starts[start] for start in _starts_of_scales(list(starts), peaks, lmax)]
    spectra = Spectra(model, channels, list(dict.fromkeys(n for own in chosen for n in own)))
    is_constrained = np.array([[name in own for name in spectra.names] for own in chosen])
    for window, peak, is_used, is_own in zip(windows, peaks, used, is_constrained, strict=True):
        where = f"At l = {span_of(window)}"
        _check_enough(where, peak, is_used, int(is_own.sum()), beams.reach)
        try:
            names = np.array(spectra.names)[is_own].tolist()
            check_independent(spectra.typical[np.ix_(is_own, is_used)].T, names)
        except DegenerateError as error:
            raise DegenerateError(f"{where}, with {is_used.sum()} channels: {error}") from None
    free_weights, modes = used.sum(axis=1) - is_constrained.sum(axis=1), modes_in(windows, spin)
    shares = modes_for_unit_bias(free_weights) / bound / modes
    reached = bound * np.maximum(shares / sky_fraction, 1) * (free_weights > 0)
    shares = np.minimum(shares, sky_fraction)
    plan = Plan(spectra, windows, flattening(lmax, spin), used, is_constrained, shares, reached)
    _warn_of_shortfalls(plan, float(bound), channels, beams.reach)
    return plan


def _by_multipole(remove: Removal) -> list[tuple[int, Sequence[str] | None]]:
    if not isinstance(remove, Mapping):
        return [(0, remove)]
    if 0 not in remove or not all(isinstance(k, int | np.integer) and k >= 0 for k in remove):
        raise InputError(
            "The keys of `remove` are the multipoles at which each list starts, and the first is "
            f"0, as in {{0: ['dust.*'], 200: []}}. These are {list(remove)}."
        )
    return list(remove.items())


def _starts_of_scales(starts: list[int], peaks: list[int], lmax: int) -> list[int]:
    """The key of `remove` that holds for each. Default peaks may pass one over."""
    own = [max(start for start in starts if start <= peak) for peak in peaks]
    if unused := sorted({start for start in starts if peaks[0] < start <= lmax} - set(own)):
        warn(
            f"The entry of `remove` at l = {unused[0]} has no effect, since no scale peaks within "
            f"its range: the peaks are {peaks}. Give `peaks` with one in it, or move the entry.",
            AccuracyWarning,
        )
    return own


def _checked_peaks(peaks: Sequence[int], lmax: int) -> list[int]:
    given = np.asarray(as_values(peaks, "`peaks`"))
    is_valid = given.ndim == 1 and 0 < len(given) <= _MOST_SCALES and (np.diff(given) > 0).all()
    if not is_valid or given[0] < 0 or given[-1] > lmax or (given % 1).any():
        raise InputError(
            f"`peaks` must be up to {_MOST_SCALES} rising multipoles, from 0 to `lmax`, which is "
            f"{lmax}; not {peaks!r:.80}."
        )
    if len(given) > 1 and given[1] < 3:
        raise InputError("The second of `peaks` must be 3 or more. Leave it out.")
    return given.astype(int).tolist()


def _check_enough(
    where: str, peak: int, is_used: np.ndarray, needed: int, reach: Int[np.ndarray, " channel"]
) -> None:
    if needed <= (count := int(is_used.sum())):
        return
    if needed > len(reach):
        raise DegenerateError(
            f"{needed} constraints are more than {len(reach)} channels can meet. Lower the order, "
            f"or choose at most {len(reach) - 1} terms to `remove`."
        )
    fewer = f", remove at most {count - 1} terms from the multipole {peak} on," * (count > 0)
    raise DegenerateError(
        f"{where}, too few channels resolve the scale: {count}, for {needed} constraints. Lower "
        f"`lmax` to {np.sort(reach)[-needed]}{fewer} or widen `output_fwhm`."
    )


def _warn_of_shortfalls(plan: Plan, bound: float, channels: Channels, reach: np.ndarray) -> None:
    if plan.bias[worst := plan.bias.argmax()] > bound:
        warn(
            f"At l = {span_of(plan.windows[worst])} the sky has too few modes for a bias of "
            f"{bound:.2%}: the ILC may take {plan.bias[worst]:.2%} of the power. Use fewer `peaks` "
            "or channels, more of the sky or of the multipoles, or allow a larger `bias`.",
            AccuracyWarning,
        )
    for place in np.flatnonzero(~plan.used.any(axis=0)):
        warn(
            f"The channel at {channels.frequencies[place]:g} GHz takes no part: it resolves only "
            f"l <= {reach[place]}, and the first scale is l = {span_of(plan.windows[0])}. Give "
            "lower `peaks`, or leave it out."
        )
