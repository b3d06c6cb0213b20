"""Simulated observations: a sky through the beams, pixels, filter and noise of a `SkyMaps`."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import AnyArray, InputError, as_float64, in_float64, is_missing, is_traced
from jaxmoments._likelihood import as_observations, correlated
from jaxmoments._sphere import (
    Grid,
    Healpix,
    Maps,
    Modes,
    Sphere,
    in_harmonic_space,
    is_healpix,
    lmax_of,
    multipoles,
    nside_of,
    pixel_window,
)
from jaxmoments.instrument import (
    MOST_SPLITS,
    BandShape,
    Channels,
    SkyMaps,
    as_data,
    band_rule,
    beam_shares,
    parse_unit,
    spin_parts,
    up_to,
)

Signal = Float[ArrayLike, "channel *stokes pixel"] | Callable[[Channels], ArrayLike] | None

_BAND_TOLERANCE = 1e-12  # for an SED alone. A steep beam takes up the margin


def observe(
    like: SkyMaps,
    signal: Signal,
    *,
    seed: int | np.random.Generator,
    splits: int = 2,
    filter: Callable[[np.ndarray], ArrayLike] | None = None,
) -> SkyMaps:
    """Simulate what the instrument of a `SkyMaps` would deliver of a sky.

    The signal goes through each channel's beam, the pixel window and the transfer matrix. Each
    split then gets independent Gaussian noise, such that their mean has the noise of `sigma` and
    `noise_spectra`. Pixels beyond the mask, or whose `sigma` is not finite, are NaN.

    Args:
        like: The instrument. Any maps that it has are ignored. Without `sigma` there is no noise.
        signal: The sky in each channel with no beam, on the instrument's pixels or as whole
            HEALPix maps of any nside. Or a function that gives it for any `Channels`, such as
            `lambda channels: model.predict(channels, params)`, which beams that vary within a
            band need. None gives the noise alone.
        splits: Their number. With 1, the result has `maps` and no splits.
        filter: A function of one channel's map, which acts on signal and noise in place of the
            transfer matrix. It gets zeros in the gaps.

    Example:
        >>> like = jm.SkyMaps(jm.Channels([90.0], "uK_CMB"), nside=16, pixel_window=True, sigma=2.0)
        >>> sky = jm.sky.observe(like, np.full((1, 3072), 10.0), seed=0, splits=4)
        >>> print(sky.splits.shape, f"{sky.maps.mean():.0f} +- {sky.maps.std():.0f}")
        (4, 1, 3072) 10 +- 2
    """
    if not isinstance(like, SkyMaps):
        raise InputError(f"`like` must be a SkyMaps, not {type(like).__name__}.")
    if is_traced(like, signal):
        raise InputError("Call `observe` outside jit, vmap and grad.")
    if not isinstance(splits, int | np.integer) or not 1 <= splits <= MOST_SPLITS:
        raise InputError(
            f"`splits` must be a whole number from 1 to {MOST_SPLITS:,}, not {splits!r}."
        )
    if like.mask is not None:
        like._check_one_grid("a simulation with a mask")
    rng, count = np.random.default_rng(seed), len(like.channels)
    seen = [0.0] * count if signal is None else list(_signals(like, signal, filter is None))
    maps = []
    for _ in range(splits):
        noise = _noise(like, rng)
        rows = [(seen[k] + splits**0.5 * noise[k]).reshape(like._shape(k)) for k in range(count)]
        rows = rows if like.mask is None else [np.where(like.mask, row, np.nan) for row in rows]
        maps.append(rows if filter is None else [_filtered(filter, row) for row in rows])
    found = np.array(maps) if len(set(like._grids)) == 1 else maps
    return like.replace(maps=found[0]) if splits == 1 else like.replace(splits=found)


def _filtered(function: Callable[[np.ndarray], ArrayLike], values: np.ndarray) -> np.ndarray:
    result = np.asarray(function(np.nan_to_num(values)), float)
    if result.shape != values.shape:
        raise InputError(
            f"`filter` must keep a map's shape {values.shape}, but gave {result.shape}."
        )
    return np.where(np.isnan(values), np.nan, result)


def _signals(like: SkyMaps, signal: AnyArray, has_transfer: bool) -> Iterator[Maps]:
    """Each channel's map without noise."""
    if like._beam_frequencies is not None and not callable(signal):
        raise InputError(
            "These beams vary within their bands, so the signal is needed there too. Give it as a "
            "function, such as `lambda channels: model.predict(channels, params)`."
        )
    if like._beam_frequencies is None:
        whole, source = _checked(
            signal(like.channels) if callable(signal) else signal, like, len(like.channels)
        )
    transfer = like.transfer if has_transfer else None
    is_sharp = not (like.pixel_window or like.fwhm.any() or like._beams is not None)
    for channel, grid in enumerate(like._grids):
        if like._beam_frequencies is None:
            maps, shares = as_float64(whole[channel : channel + 1]), np.ones((1, 1))
        else:
            maps, source, shares = _within_band(like, signal, channel)
        if is_sharp and transfer is None and source == grid:
            yield maps[0]
            continue
        lmax, parts = min(source.lmax, grid.lmax), []
        for rows, spin in spin_parts(like.stokes):
            beams = shares.T @ like._whole_beam_tables(lmax, spin)[channel]
            beams = beams * (pixel_window(grid, lmax, spin) if like.pixel_window else 1)
            matrix = None if transfer is None else up_to(transfer[channel, rows, rows], lmax)

            def respond(
                modes: Modes, beams: np.ndarray = beams, matrix: AnyArray = matrix
            ) -> Modes:
                modes = (modes * beams[:, None, multipoles(lmax_of(modes))]).sum(axis=0)
                return modes if matrix is None else _transferred(modes, matrix)

            parts.append(in_harmonic_space(respond, maps[:, rows], spin, source, grid))
        yield np.concatenate(parts)


def _checked(signal: AnyArray, like: SkyMaps, count: int) -> tuple[AnyArray, Grid]:
    """The signal as `(channel, stokes, pixel)`, and its grid."""
    maps, grid, stokes = as_data(signal, "signal", like.channels), like._grid, len(like.stokes)
    if maps.shape[-len(grid.shape) :] != grid.shape and is_healpix(maps):
        grid = Healpix(nside_of(maps))
    if maps.shape not in [(count, stokes, *grid.shape)] + [(count, *grid.shape)] * (stokes == 1):
        raise InputError(
            f"`signal` has the shape {maps.shape}. Give ({count}, {f'{stokes}, ' * (stokes > 1)}"
            "pixel), on the instrument's pixels or as whole HEALPix maps in RING order."
        )
    if not all(
        np.isfinite(row).all() and not is_missing(row).any() for row in map(as_float64, maps)
    ):
        raise InputError("`signal` has gaps. Fill them, and give the instrument a `mask` instead.")
    return maps.reshape(count, stokes, -1), grid


def _within_band(
    like: SkyMaps, signal: Callable[[Channels], ArrayLike], channel: int
) -> tuple[Maps, Grid, Float[np.ndarray, "frequency node"]]:
    """What each node of a band adds to its channel, and the node's shares of the beam's table."""
    channels, band = like.channels, like.channels.bandpasses[channel]
    entry: AnyArray = channels.frequencies[channel]
    if band is not None:
        shape = band._shape
        finer = BandShape.of(shape.rows, shape.row_weights, entry, shape.response, _BAND_TOLERANCE)
        entry = band._of(finer, band.frequency, band.shift, band.gain)
    options = {"solid_angle": channels.solid_angle, "convention": channels.convention}
    one = Channels([entry], channels.unit, **options)  # type: ignore[arg-type]
    nodes, unit = np.asarray(band_rule(one)[0]), parse_unit(channels.unit)
    weights = in_float64("A simulation", lambda c: c._per_unit() * unit.intensity(c._nodes), one)
    maps, grid = _checked(signal(Channels(nodes[:, 0], channels.unit, **options)), like, len(nodes))  # type: ignore[arg-type]
    shares = beam_shares(like._beam_frequencies[channel : channel + 1], nodes)  # type: ignore[index]
    return as_float64(maps) * np.asarray(weights)[:, None, None], grid, np.asarray(shares[..., 0])


def _transferred(modes: Modes, matrix: Float[np.ndarray, "field field ell"]) -> Modes:
    """What leaks is turned by a quarter of a period, so that it makes no EB, as for scans."""
    lmax = lmax_of(modes)
    ell, roots = multipoles(lmax), np.sqrt(matrix)
    kept = np.diagonal(roots).T[:, ell] * modes
    if len(modes) == 1:
        return kept
    turn = 1j * (np.arange(len(ell)) > lmax) * np.sqrt(1 + 0.5 / np.maximum(ell, 1))
    return kept + turn * (roots[[0, 1], [1, 0]] * [[-1], [1]])[:, ell] * modes[::-1]


def _noise(like: SkyMaps, rng: np.random.Generator) -> list[Maps]:
    """One draw for each channel, with NaN where the noise is not finite."""
    shapes = [(len(like.stokes), grid.size) for grid in like._grids]
    if like.sigma is None:
        return [np.zeros(shape) for shape in shapes]
    blank = np.broadcast_to(0.0, (len(shapes), *like._shape(0)))
    given = as_observations(like.channels, blank, like.sigma, like.stokes, "absolute")  # type: ignore[arg-type]
    draws = [rng.normal(size=shape) for shape in shapes]
    sigma = as_float64(given.sigma)
    sigma = np.where((sigma > 0) & (sigma < np.inf), sigma, np.nan)
    if given.covariance is not None:
        return list(
            correlated(np.array(draws), np.asarray(given.covariance), given.correlated) + 0 * sigma
        )
    if like.noise_spectra is not None:
        for draw, grid, spectra in zip(draws, like._grids, like.noise_spectra, strict=True):
            sphere = Sphere(grid, max(min(grid.lmax, spectra.shape[-1] - 1), 2))
            excess = np.sqrt(up_to(spectra, sphere.lmax, 1.0)) - 1
            for rows, spin in spin_parts(like.stokes):
                modes = sphere.filtered(sphere.modes(draw[rows], spin), excess[rows])
                draw[rows] += sphere.maps(modes, spin)
    return [draw * own for draw, own in zip(draws, sigma, strict=True)]
