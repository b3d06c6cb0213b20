"""The constrained ILC of maps, by region or by bin of multipoles."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmoments._core import (
    ABSURD,
    AnyArray,
    InputError,
    Numbers,
    array_module,
    as_float64,
    computed_in_float64,
    is_missing,
    is_traced,
    map_quantities,
    numbers_of,
    unknown_name,
)
from jaxmoments._likelihood import Noise, as_observations
from jaxmoments._sphere import Healpix, Sphere, mode_spectra, nside_of
from jaxmoments.analysis._ilc._weights import ILC, ilc_weights
from jaxmoments.analysis._spectra import bin_limits, harmonics
from jaxmoments.instrument import Channels, SkyMaps, as_sky_maps
from jaxmoments.model import Model, check_channels

_Maps = Float[AnyArray, "channel stokes pixel"]
_Solve = Callable[[AnyArray], ILC]


@computed_in_float64
def ilc(
    model: Model,
    channels: Channels | SkyMaps,
    data: Float[ArrayLike, "channel *pixels"] | None = None,
    *,
    keep: str = "cmb",
    remove: Sequence[str] | None = None,
    sigma: Noise | None = None,
    stokes: str | None = None,
    mask: Float[ArrayLike, "*pixels"] | None = None,
    regions: Int[ArrayLike, "*pixels"] | None = None,
    bins: Sequence[int] | None = None,
) -> ILC:
    """Combine maps of one beam with `ilc_weights`, from their own covariance.

    It works under `jit`, `vmap` and `grad`, with `mask`, `regions` and `bins` held fixed.

    Args:
        channels: A `SkyMaps`, whose masked pixels are gaps; or the channels of `data`.
        data: As for `fit`. A pixel that any channel lacks is NaN in the result.
        stokes: "I" or "QU". By default, those of a `SkyMaps`, or else "I". In regions Q and U
            share their weights; in bins E and B have their own.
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
    sky = as_sky_maps(channels, data=data)
    stokes = one_field(stokes, sky)
    if sky is not None:
        sky = sky._of_stokes(stokes)
        sky._check_one_beam("`ilc`", "Use needlet_ilc, which brings them to one beam.")
        if bins is not None and sky.nside is None:
            raise InputError("`bins` need whole HEALPix maps. For CAR maps, use `regions`.")
        channels, data = sky.channels, sky._masked_maps()
    check_channels(channels)
    assert isinstance(channels, Channels)
    if data is None:
        raise InputError("Give `data` after the channels, or a SkyMaps for both.")
    if regions is not None and bins is not None:
        raise InputError("Give `regions` or `bins`, but not both.")
    if is_traced(mask, regions):
        raise InputError("`mask` and `regions` cannot be traced. Give them as NumPy arrays.")
    observations = as_observations(channels, data, 1.0, stokes, "absolute")
    shape, maps = observations.pixel_shape, as_float64(observations.data)
    counts = np.ones(maps.shape[-1]) if mask is None else as_counts(_per_pixel(mask, "mask", shape))
    if sky is not None:  # CAR pixels differ in area
        counts = counts * (sky._grid.areas / np.max(sky._grid.areas))
    solve = functools.partial(ilc_weights, model, channels, keep=keep, remove=remove, sigma=sigma)
    labels = None if regions is None else _per_pixel(regions, "regions", shape)
    result = (
        _by_region(solve, maps, counts, labels)
        if bins is None
        else _by_bin(solve, maps, counts, bins)
    )
    combined = weighted_sum(result.weights, maps, labels, bins)
    return dataclasses.replace(result, map=combined.reshape(np.shape(data)[1:]))


def weighted_sum(
    weights: AnyArray, maps: _Maps, labels: np.ndarray | None, edges: Sequence[int] | None
) -> Float[AnyArray, "stokes pixel"]:
    """Any maps under the weights that `ilc` found for those regions or bins."""
    if edges is not None:
        members = _members(edges)
        sphere = Sphere(Healpix(nside_of(maps)), len(members) - 1)
        by_multipole = weights.reshape(*maps.shape[:2], -1) @ members.T
        modes = sphere.filtered(_transformed(maps, sphere.lmax), by_multipole)
        return sphere.maps(modes.sum(axis=0), 2 * (maps.shape[1] - 1))
    region, is_seen, maps = _in_regions(maps, labels)
    rows = zip(weights.reshape(len(maps), -1), maps, strict=True)
    combined = sum(own[region][None] * row for own, row in rows)
    return array_module(combined).where(is_seen[None], combined, np.nan)


def one_field(stokes: str | None, sky: SkyMaps | None) -> str:
    """Which of "I" and "QU" an ILC is to clean."""
    stokes = stokes or ("I" if sky is None else sky.stokes)
    if stokes == "IQU":
        raise InputError('An ILC cleans "I" and "QU" apart. Make one call for each `stokes`.')
    if stokes not in ("I", "QU"):
        raise unknown_name("`stokes` for an ILC,", stokes, ("I", "QU"))
    return stokes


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


def _in_regions(maps: _Maps, labels: np.ndarray | None) -> tuple[np.ndarray, AnyArray, _Maps]:
    """Each pixel's region from 0, whether it is used, and the maps with zeros where not."""
    numbers = np.zeros(maps.shape[-1]) if labels is None else labels
    is_inside = numbers >= 0
    if not is_inside.any() or (numbers[is_inside] % 1).any():
        raise InputError("`regions` must be whole numbers, and not all negative.")
    region = np.zeros(len(numbers), int)
    region[is_inside] = np.unique(numbers[is_inside], return_inverse=True)[1]
    is_seen = (abs(maps) < ABSURD).all(axis=(0, 1)) & is_inside
    return region, is_seen, array_module(maps).where(is_seen[None, None], maps, 0)


def _by_region(solve: _Solve, maps: _Maps, counts: np.ndarray, labels: np.ndarray | None) -> ILC:
    region, is_seen, maps = _in_regions(maps, labels)
    covariances = _covariances(maps, counts * is_seen, region, region.max() + 1)
    return solve(covariances[..., 0] if labels is None else covariances)


def _covariances(
    maps: _Maps, counts: AnyArray, region: np.ndarray, regions: int
) -> Float[AnyArray, "channel channel region"]:
    """About the mean in intensity. A mean of Q or U would depend on the frame."""
    if is_traced(maps):

        def summed(values: AnyArray) -> AnyArray:
            return jax.ops.segment_sum(values.T, region, regions).T

        totals = summed(counts)
        shares = (counts / (totals + (totals == 0))[region])[None, None]
        if maps.shape[1] == 1:
            maps = maps - summed(maps * shares)[..., region]
        return summed((maps[:, None] * (maps * shares)[None]).mean(axis=2))
    # Even zeros would change the sums' rounding, which a bright sky's weights magnify.
    counted = np.flatnonzero(counts)
    counted = counted[np.argsort(region[counted], kind="stable")]
    found = []
    for group in np.split(counted, np.searchsorted(region[counted], np.arange(1, regions))):
        own, shares = maps[..., group], counts[group] / (counts[group].sum() or 1)
        if maps.shape[1] == 1:
            own = own - (own @ shares)[..., None]
        rows = (own * np.sqrt(shares / maps.shape[1])).reshape(len(maps), -1)
        found.append(rows @ rows.T)
    return np.stack(found, axis=-1)


def _members(edges: Sequence[int]) -> Float[np.ndarray, "ell bin"]:
    low, high = bin_limits(edges)
    ell = np.arange(high[-1])[:, None]
    return 1.0 * ((low <= ell) & (ell < high))


def _transformed(maps: _Maps, lmax: int) -> AnyArray:
    return harmonics(maps if maps.shape[1] == 2 else maps[:, 0], lmax).reshape(*maps.shape[:2], -1)


def _by_bin(solve: _Solve, maps: _Maps, counts: np.ndarray, edges: Sequence[int]) -> ILC:
    members, is_polarised = _members(edges), maps.shape[1] == 2
    if (counts != 1).any():
        mean = 0 if is_polarised or not counts.any() else (maps @ counts / counts.sum())[..., None]
        maps = (maps - mean) * (counts / np.sqrt(max(np.mean(counts**2), 1e-300)))[None, None]
    modes = members * (2 * np.arange(len(members))[:, None] + 1)
    spectra = mode_spectra(_transformed(maps, len(members) - 1).swapaxes(0, 1))
    covariances = (spectra @ (modes / modes.sum(axis=0))).transpose(1, 2, 0, 3)
    return solve(covariances if is_polarised else covariances[:, :, 0])
