"""The constrained ILC of maps, by region or by bin of multipoles."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmoments._core import (
    InputError,
    Numbers,
    as_float64,
    is_missing,
    is_traced,
    map_quantities,
    numbers_of,
    unknown_name,
)
from jaxmoments._likelihood import Noise, as_observations
from jaxmoments._sphere import Healpix, Sphere, multipoles, nside_of
from jaxmoments.analysis._ilc._weights import ILC, ilc_weights
from jaxmoments.analysis._spectra import bin_limits, harmonics
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, check_channels

_Maps = Float[np.ndarray, "channel stokes pixel"]
_Solve = Callable[[np.ndarray], ILC]


def ilc(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    *,
    keep: str = "cmb",
    remove: Sequence[str] | None = None,
    sigma: Noise | None = None,
    stokes: str = "I",
    mask: Float[ArrayLike, "*pixels"] | None = None,
    regions: Int[ArrayLike, "*pixels"] | None = None,
    bins: Sequence[int] | None = None,
) -> ILC:
    """Combine maps of one beam with `ilc_weights`, from their own covariance.

    Args:
        data: As for `fit`. A pixel that any channel lacks is NaN in the result.
        stokes: "I" or "QU". In regions Q and U share their weights; in bins E and B have their own.
        mask: How much each pixel counts in the covariance. The weights apply to all.
        regions: Whole numbers, each with weights of its own, in rising order. A pixel with a
            negative one is left out.
        bins: Edges of bins of multipoles, each with weights of its own. The data must be whole
            HEALPix maps in RING order, and the result has those multipoles alone.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels, rng = jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), np.random.default_rng(0)
        >>> cmb, sync = 100 * rng.normal(size=(2, 3072))
        >>> signal = model.predict(channels, {"cmb.amplitude": cmb, "sync.amplitude": sync})
        >>> maps = rng.normal(signal)
        >>> print(f"{np.std(jm.analysis.ilc(model, channels, maps).map - cmb):.0f} uK")
        1 uK
    """
    check_channels(channels)
    if stokes not in ("I", "QU"):
        raise unknown_name("`stokes` for an ILC,", stokes, ("I", "QU"))
    if regions is not None and bins is not None:
        raise InputError("Give `regions` or `bins`, but not both.")
    if is_traced(data):
        raise InputError("`ilc` does not run under jit, vmap or grad. Use `ilc_weights` there.")
    observations = as_observations(channels, data, 1.0, stokes, "absolute")
    shape, maps = observations.pixel_shape, np.asarray(as_float64(observations.data))
    counts = np.ones(maps.shape[-1]) if mask is None else as_counts(_per_pixel(mask, "mask", shape))
    solve = functools.partial(ilc_weights, model, channels, keep=keep, remove=remove, sigma=sigma)
    if bins is not None:
        result, combined = _by_bin(solve, maps, counts, bins)
    else:
        labels = None if regions is None else _per_pixel(regions, "regions", shape)
        result, combined = _by_region(solve, maps, counts, labels)
    return dataclasses.replace(result, map=combined.reshape(np.shape(data)[1:]))


def as_counts(mask: Numbers) -> Float[np.ndarray, "*pixels"]:
    """How much each pixel counts in a covariance."""
    counts = _numbers(mask)
    counts = np.where(is_missing(counts), 0, counts)
    if not ((counts >= 0) & (counts < np.inf)).all():
        raise InputError(
            "`mask` must not be negative or infinite. Give 1 where pixels count, and 0 elsewhere."
        )
    return counts


def _per_pixel(given: Numbers, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(given) != shape:
        raise InputError(f"`{name}` has the shape {np.shape(given)}, but the pixels have {shape}.")
    return _numbers(given).ravel()


def _numbers(given: Numbers) -> np.ndarray:
    """Only ratios of weights count, so their unit does not."""
    return np.asarray(as_float64(np.asanyarray(map_quantities(numbers_of, given))))


def _by_region(
    solve: _Solve, maps: _Maps, counts: np.ndarray, labels: np.ndarray | None
) -> tuple[ILC, np.ndarray]:
    is_seen = (np.isfinite(maps) & ~is_missing(maps)).all(axis=(0, 1))
    numbers = np.zeros(len(counts)) if labels is None else labels
    inside = np.flatnonzero(numbers >= 0)
    if not inside.size or (numbers[inside] % 1).any():
        raise InputError("`regions` must be whole numbers, and not all negative.")
    inside = inside[np.argsort(numbers[inside], kind="stable")]
    groups = [g[is_seen[g]] for g in np.split(inside, 1 + np.flatnonzero(np.diff(numbers[inside])))]
    # Even zeros would change the sums' rounding, which a bright sky's weights magnify.
    counted = (group[counts[group] > 0] for group in groups)
    covariances = np.stack([_covariance(maps[..., own], counts[own]) for own in counted], -1)
    result = solve(covariances[..., 0] if labels is None else covariances)
    combined = np.full(maps.shape[1:], np.nan)
    for group, weights in zip(groups, np.reshape(result.weights, (len(maps), -1)).T, strict=True):
        combined[:, group] = np.tensordot(weights, maps[..., group], 1)
    return result, combined


def _covariance(maps: _Maps, counts: np.ndarray) -> Float[np.ndarray, "channel channel"]:
    if not counts.any():
        return np.zeros((len(maps),) * 2)
    shares = counts / counts.sum()
    if maps.shape[1] == 1:  # a mean of Q or U would depend on the frame
        maps = maps - (maps @ shares)[..., None]
    rows = (maps * np.sqrt(shares / maps.shape[1])).reshape(len(maps), -1)
    return rows @ rows.T


def _by_bin(
    solve: _Solve, maps: _Maps, counts: np.ndarray, edges: Sequence[int]
) -> tuple[ILC, np.ndarray]:
    (low, high), is_polarised = bin_limits(edges), maps.shape[1] == 2
    lmax = int(high[-1]) - 1

    def transformed(rows: _Maps) -> np.ndarray:
        return harmonics(rows if is_polarised else rows[:, 0], lmax).reshape(*rows.shape[:2], -1)

    alms = seen = transformed(maps)
    if (counts != 1).any():
        mean = 0 if is_polarised or not counts.any() else np.average(maps, -1, counts)[..., None]
        seen = transformed((maps - mean) * counts / np.sqrt(max(np.mean(counts**2), 1e-300)))
    ell = multipoles(lmax)
    members = [(first <= ell) & (ell < end) for first, end in zip(low, high, strict=True)]
    modes = np.where(np.arange(len(ell)) > lmax, 2, 1)
    covariances = np.stack(
        [
            np.einsum("ism,jsm->ijs", seen[..., own] * modes[own], seen[..., own].conj()).real
            / modes[own].sum()
            for own in members
        ],
        axis=-1,
    )
    result = solve(covariances if is_polarised else covariances[:, :, 0])
    weights, combined = np.reshape(result.weights, covariances.shape[1:]), 0 * alms[0]
    for place, own in enumerate(members):
        combined[:, own] = (weights[..., place, None] * alms[..., own]).sum(axis=0)
    return result, Sphere(Healpix(nside_of(maps)), lmax).maps(combined, 2 * is_polarised)
