"""`needlet_ilc`: from the user's arguments, through each scale, to the result."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    DegenerateError,
    InputError,
    Numbers,
    is_staged,
    release_memory,
)
from jaxmoments._sphere import Modes, is_healpix, nside_of
from jaxmoments.analysis._ilc import WORST_RESPONSE, as_counts, one_field
from jaxmoments.analysis._needlets._grids import from_healpix
from jaxmoments.analysis._needlets._plan import Plan, Removal, plan_scales
from jaxmoments.analysis._needlets._result import NeedletILC, mean_of, no_modes, sky_map, span_of
from jaxmoments.analysis._needlets._scale import Kernels, Needlets, areas, grid_for, radius_of
from jaxmoments.analysis._needlets._sky import (
    NOT_TRACEABLE,
    Gaps,
    Map,
    Rows,
    at_nside,
    channel_modes,
    common_beam,
    gaps_in,
    reach_of,
)
from jaxmoments.analysis._needlets._solving import Weights, local_weights
from jaxmoments.instrument import UNSTATED, Channels, SkyMaps, as_sky_maps
from jaxmoments.model import Model, check_channels


def needlet_ilc(
    model: Model,
    channels: Channels | SkyMaps,
    maps: Float[ArrayLike, "channel *stokes pixel"] | Sequence[ArrayLike] | None = None,
    *,
    fwhm: Float[ArrayLike, "#channel"] | None = None,
    keep: str = "cmb",
    remove: Removal = None,
    stokes: str | None = None,
    mask: Float[ArrayLike, " any_pixel"] | None = None,
    output_fwhm: float | None = None,
    lmax: int | None = None,
    peaks: Sequence[int] | None = None,
    bias: float = 0.03,
    beams: Float[ArrayLike, "channel ell"] | Sequence[ArrayLike] | None = None,
    pixel_window: bool | None = None,
    progress: Callable[[float], object] | None = None,
) -> NeedletILC:
    """Clean maps with weights that vary over the sky and with scale (Delabrouille et al. 2009).

    The maps are brought to one beam and split into cosine needlets. In each scale and place the
    weights are those of `ilc_weights` for the local covariance. E and B have separate weights.
    It does not run under `jit`, `vmap` or `grad`, as `ilc` does.

    Args:
        model: Whose spectra are kept and removed. A pivot may be a HEALPix map, at any nside.
        channels: A `SkyMaps` of HEALPix maps, whose masked pixels are gaps. Or the channels, with
            `maps`, `fwhm`, `beams` and `pixel_window`, as a short way to build one.
        maps: A whole HEALPix map in RING order for each channel, or its `(Q, U)`. In a list, they
            may differ in nside. A pixel that any channel lacks is NaN in the result.
        fwhm: The Gaussian beam in arcmin: one, or one for each channel. A channel drops out of
            the scales where its beam is a thousandth of the result's, or its pixels too large.
        keep: The component whose amplitude is to be recovered.
        remove: Amplitudes and moments by name, as for `ilc_weights`; by default, all of every
            other component. A dictionary such as `{0: ["dust.*"], 200: []}` gives the names for
            the scales that peak at or above each multipole.
        stokes: "I" or "QU". By default, those of a `SkyMaps`, or else "I".
        mask: How much each pixel counts in the covariance, at any nside. The weights apply to all.
        output_fwhm: The result's beam. By default it is the narrowest.
        lmax: By default `3 nside - 1`, or where the result's beam has fallen to 1e-4.
        peaks: The multipole at which each needlet peaks. By default the first scale is as narrow
            as `bias` allows. The others are an octave apart, or half where channels drop out.
        bias: The share of the kept power that chance correlations may take. It sets how much sky
            each covariance covers: a larger one follows the foregrounds more closely.
        beams: Each channel's measured `b_l` from l = 0, which multiplies any Gaussian.
        pixel_window: Whether each pixel holds the mean over its area, as in observed maps. Maps of
            a lower nside are then corrected to the window of the finest, which the result keeps.
            It must be stated if the maps differ in nside.
        progress: Called after each step with its share of the work. The shares add up to 1.

    Raises:
        DegenerateError: If a scale has fewer channels than constraints, or cannot meet them.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels, rng = jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), np.random.default_rng(0)
        >>> spectra = dict.fromkeys(["cmb.amplitude", "sync.amplitude"], np.full(24, 200.0))
        >>> sky = jm.sky.gaussian_sky(model, spectra, nside=16, seed=rng)
        >>> maps = rng.normal(model.predict(channels, sky))
        >>> cleaned = jm.analysis.needlet_ilc(model, channels, maps, fwhm=0.0)
        >>> print(f"{np.std(cleaned.map - sky['cmb.amplitude']):.0f} uK")
        5 uK
    """
    sky = _as_sky(channels, maps, stokes, fwhm=fwhm, beams=beams, pixel_window=pixel_window)
    if is_staged(model, mask, output_fwhm, bias):
        raise InputError(NOT_TRACEABLE)
    rows, channels, stokes = Rows(sky), sky.channels, sky.stokes
    common, spin = common_beam(sky, output_fwhm, lmax), 2 * (stokes == "QU")
    gaps = gaps_in(rows, channels, None if sky.mask is None else ~np.asarray(sky.mask))
    _check_not_blank(rows, channels)
    counts = None if mask is None else _as_mask(mask)
    seen = _seen(counts, gaps)
    fraction = 1.0 if seen is None else float(seen.mean(dtype=float))
    plan = plan_scales(
        model, channels, common, spin, fraction, keep=keep, remove=remove, peaks=peaks, bias=bias
    )

    report, reaches = progress or (lambda _: None), reach_of(plan.windows)
    factors = common.factors * (  # no channel is transformed further than it is used
        np.arange(reaches[-1] + 1) <= (plan.used * reaches[:, None]).max(axis=0)[:, None]
    )
    modes, means = channel_modes(rows, factors, gaps, counts, lambda: report(0.5 / len(rows)))
    total, scales = no_modes(len(stokes), reaches[-1]), []
    grids = np.array([grid_for(*pair) for pair in zip(plan.shares, reaches, strict=True)])
    for scale, work in enumerate(plan.used.sum(axis=1) * reaches**2.0):
        for place in np.flatnonzero(~plan.used[scale:].any(axis=0)):
            modes[place] = None  # the finest scales need the most memory, and the fewest channels
        scales.append(_clean_scale(plan, scale, grids[scale], modes, seen, total))
        report(0.5 * work / (plan.used.sum(axis=1) @ reaches**2.0))
    del modes
    release_memory()

    weights, misses, penalties = zip(*scales, strict=True)
    fields = 0 if stokes == "I" else slice(None)
    return NeedletILC(
        map=sky_map(total, mean_of(weights[0][0], means[plan.used[0]]), gaps),
        e_and_b=np.stack([sky_map(own[None], 0, gaps) for own in total]) if spin else None,
        channels=channels,
        windows=plan.windows,
        used=plan.used,
        radius=np.array([math.degrees(radius_of(share)) for share in plan.shares]),
        bias=plan.bias,
        rms_penalty=np.transpose(penalties)[fields],
        response_error=np.transpose(misses)[fields],
        _weights=weights,
        _grids=grids,
        _factors=factors,
        _tilt=plan.tilt,
        _counts=None if spin else counts,
        _nsides=rows.nsides,
        fwhm=common.fwhm,
        kept=keep,
        removed=tuple(
            tuple(np.array(plan.spectra.names)[is_own][1:].tolist())
            for is_own in plan.is_constrained
        ),
    )


def _as_sky(
    channels: Channels | SkyMaps, maps: AnyArray, stokes: str | None, **given: AnyArray
) -> SkyMaps:
    """The intensity or the polarisation of the maps, however they were given."""
    sky = as_sky_maps(channels, maps=maps, **given)
    stokes = one_field(stokes, sky)
    if sky is None:
        check_channels(channels)
        stated = given | ({"pixel_window": UNSTATED} if given["pixel_window"] is None else {})
        sky = SkyMaps(channels, maps, stokes=stokes, **stated)  # type: ignore[arg-type]
        if given["fwhm"] is None and given["beams"] is None:
            raise InputError(
                "Give the maps' beams: `fwhm` in arcmin, with 0 for none, or `beams` as b_l."
            )
    sky._check_achromatic("a needlet ILC")
    sky._check_one_filter("an ILC")
    return sky._of_stokes(stokes)


def _check_not_blank(maps: Sequence[Map], channels: Channels) -> None:
    """A map without variance would take all the weight, and so cancel the signal."""
    for values, frequency in zip(maps, channels.frequencies, strict=True):
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(f"The map at {frequency:g} GHz is the same everywhere. Leave it out.")


def _as_mask(mask: Numbers) -> Float[np.ndarray, " any_pixel"]:
    counts = as_counts(mask)
    if counts.ndim != 1 or not is_healpix(counts):
        raise InputError(
            f"`mask` has the shape {counts.shape}. Give one whole HEALPix map in RING order."
        )
    return (counts / (counts.max() or 1)).astype(np.float32)


def _seen(counts: np.ndarray | None, gaps: Gaps) -> Float[np.ndarray, " pixel"] | None:
    """How much each pixel counts, up to 1; or None if all count alike."""
    if counts is None:
        return (~gaps).astype(np.float32) if gaps.any() else None
    seen = at_nside(counts, nside_of(gaps)) * ~gaps
    if not seen.any():
        raise InputError("`mask` leaves no pixel that every channel has. Give 1 where they count.")
    return seen / seen.max()


def _clean_scale(
    plan: Plan,
    scale: int,
    grid: np.ndarray,
    modes: Sequence[Modes],
    seen: Float[np.ndarray, " pixel"] | None,
    total: Modes,
) -> tuple[Float[np.ndarray, "field used row column"], list[float], list[float]]:
    """Add one scale to `total`. Gives its weights, and each field's worst miss and penalty."""
    cells, stride = map(int, grid)
    rows, is_used, window = cells * stride, plan.used[scale], plan.windows[scale]
    shares = areas(rows) * (1 if seen is None else from_healpix(seen, rows))
    shares = np.broadcast_to(shares, (rows, 2 * rows))
    kernels = Kernels(shares.reshape(cells, stride, -1, stride).sum((1, 3)), plan.shares[scale])
    pivots = plan.spectra.pivots(plan.spectra.rows(cells, rows))
    found: list[Weights] = []
    for field, cleaned in enumerate(total):
        used = [modes[place][field] for place in np.flatnonzero(is_used).tolist()]
        needlets = Needlets(used, window, plan.tilt, cells, stride)
        covariance = kernels.means(needlets.products(shares))
        own = local_weights(covariance, plan.spectra, pivots, is_used, plan.is_constrained[scale])
        del covariance
        if not own.worst_miss < WORST_RESPONSE:
            raise DegenerateError(
                f"At l = {span_of(window)} the constraints cannot be met to {WORST_RESPONSE}: "
                f"their spectra are nearly dependent in the {is_used.sum()} channels that resolve "
                "the scale. Remove fewer moments there, or lower `lmax`."
            )
        needlets.add_weighted(own.values, cleaned)
        found.append(own)
    values, misses, penalties = zip(*found, strict=True)
    return np.stack(values), list(misses), list(penalties)
