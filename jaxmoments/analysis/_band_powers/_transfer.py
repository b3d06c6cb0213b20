"""What a filter does to the power of E and B, measured on simulated skies."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import InputError, as_values, is_traced
from jaxmoments._sphere import mode_spectra, pixel_window, random_modes
from jaxmoments.analysis._band_powers._cut_sky import CutSky, cut_skies
from jaxmoments.analysis._band_powers._decoupling import Bins, Decoupling, Rows
from jaxmoments.analysis._band_powers._set_up import (
    checked_bins,
    checked_lmax,
    checked_weights,
    whole,
)
from jaxmoments.instrument import SkyMaps

_MOST_SIMULATIONS = 10_000
_FAINTEST = 1e-2  # of a beam. Fainter modes would be lost in what the weights couple to them


def measure_transfer(
    filter: Callable[[np.ndarray], ArrayLike],
    like: SkyMaps,
    *,
    spectra: Float[ArrayLike, "2 ell"],
    edges: Sequence[int],
    seed: int | np.random.Generator,
    weights: Float[ArrayLike, " pixel"] | None = None,
    purify: bool = False,
    simulations: int = 50,
) -> Float[np.ndarray, "channel 2 2 ell"]:
    """The `transfer` matrix of a linear filter in each channel of a `SkyMaps` of Q and U.

    Skies of E alone and of B alone go through the filter. In each bin, the matrix is the one with
    which `measure_band_powers` would recover their spectra. A filter is not isotropic, so this
    depends on `edges`, `weights` and `purify`: give those that the band-powers will have. It
    also moves power between scales, so each channel's skies have its beam and the pixel window.

    Args:
        filter: A function of one map of Q and U. It gets zeros beyond the mask.
        like: Gives the pixels, the mask and the beams.
        spectra: `(EE, BB)` as `C_l` from l = 0. Only their shapes matter, which should be like the
            sky's. The matrix ends where they do, and its last value holds beyond.
        simulations: The number of skies of each kind, for each different beam.

    Example:
        >>> channels = jm.Channels([90.0], "uK_CMB")
        >>> like = jm.SkyMaps(channels, nside=8, stokes="QU", pixel_window=False)
        >>> matrix = jm.analysis.measure_transfer(
        ...     lambda maps: maps / 2, like, spectra=np.ones((2, 17)), edges=[2, 17], seed=0
        ... )
        >>> print(matrix[0, ..., 10].round(2))
        [[0.25 0.  ]
         [0.   0.25]]
    """
    if not isinstance(like, SkyMaps) or like.stokes != "QU" or is_traced(like, weights, spectra):
        raise InputError("`like` must be a SkyMaps of Q and U, outside jit, vmap and grad.")
    like._check_one_grid("measure_transfer")
    like._check_achromatic("measure_transfer")
    given = np.asarray(as_values(spectra, "`spectra`"))
    lmax = min(checked_lmax(like, None), given.shape[-1] - 1 if given.ndim else 0)
    if (
        given.shape[:-1] != (2,)
        or lmax < 2
        or not (given[:, 2 : lmax + 1] > 0).all()
        or np.isinf(given).any()
    ):
        raise InputError("`spectra` must be (EE, BB) from l = 0, and positive from l = 2.")
    given = np.where(np.arange(lmax + 1) >= 2, given[:, : lmax + 1], 0)
    count = whole(simulations, "`simulations`", 1, _MOST_SIMULATIONS)
    bins, one = checked_bins(edges, "C_l", lmax, 1), checked_weights(weights, like, purify)
    if len(one) > 1:
        raise InputError("Give one map of `weights`, and call this for each channel that differs.")
    # The errors that iterating would remove cancel between the skies before and after the filter.
    (cut,) = cut_skies(one / one.max(), like._grid, lmax, 0, bool(purify))
    beams = np.asarray(like._beam_tables(lmax, 2))[:, 0]
    if like.pixel_window:
        beams = beams * pixel_window(like._grid, lmax, 2, cut.weights**2)
    distinct, places = np.unique(np.fmax(beams, _FAINTEST), axis=0, return_inverse=True)
    # All channels get the same modes, so that the errors of their matrices imitate no SED.
    common, bins = np.random.default_rng(seed).integers(2**63), bins.covering(cut.fraction)
    matrices = [
        _matrix(filter, like, given * beam**2, cut, bins, count, common) for beam in distinct
    ]
    return np.array(matrices)[places.ravel()]


def _matrix(
    function: Callable[[np.ndarray], ArrayLike],
    like: SkyMaps,
    spectra: Float[np.ndarray, "2 ell"],
    cut: CutSky,
    bins: Bins,
    count: int,
    seed: np.integer,
) -> Float[np.ndarray, "2 2 ell"]:
    """The transfer matrix for maps that have these spectra before the filter."""
    rng = np.random.default_rng(seed)
    is_used = True if like.mask is None else np.ravel(like.mask)
    matrix = np.zeros((2, 2, len(bins.mean)))
    for field, spectrum in enumerate(spectra):
        pseudo = np.zeros((2, 2, 2, len(spectrum)))
        for _ in range(count):
            modes = np.outer(np.eye(2)[field], random_modes(spectrum, rng))
            maps = cut.sphere.maps(modes, 2) * is_used
            pseudo += [
                mode_spectra(cut.modes(each)) for each in (maps, _filtered(function, maps, like))
            ]
        before, after = (_decoupling(cut, spectrum, bins)(each)[::2] for each in pseudo)
        # The same skies without the filter take out most of the scatter, and what the pixels leak.
        kept = after[field] / before[field]
        matrix[field, field] = kept
        matrix[1 - field, field] = (after - kept * before)[1 - field] / before[field]
    return np.maximum(matrix, 0) @ (bins.mean > 0)


def _filtered(
    function: Callable[[np.ndarray], ArrayLike], maps: np.ndarray, like: SkyMaps
) -> np.ndarray:
    shape = like._shape(0)
    result = np.asarray(function(maps.reshape(shape).copy()), float)
    if result.shape != shape or not np.isfinite(result).all():
        raise InputError(f"`filter` must give a finite map of the shape {shape}, as it gets.")
    return result.reshape(2, -1) * (True if like.mask is None else np.ravel(like.mask))


def _decoupling(cut: CutSky, spectrum: np.ndarray, bins: Bins) -> Decoupling:
    """A decoupling that gives each bin's power as a share of `spectrum`, taken as a beam."""
    ones = np.ones((2, len(spectrum)))
    return Decoupling.of(
        Rows("EB", [cut, cut], np.sqrt(spectrum) * ones, ones, 0 * ones, np.arange(2)), bins
    )
