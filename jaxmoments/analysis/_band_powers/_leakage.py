"""The E that is left in the band-powers of B, estimated from the maps."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AccuracyWarning, pair_numbers, warn
from jaxmoments._sphere import mode_spectra
from jaxmoments.analysis._band_powers._cut_sky import CutSky
from jaxmoments.analysis._band_powers._decoupling import Decoupling
from jaxmoments.analysis._band_powers._splits import PseudoSpectra, Reader
from jaxmoments.instrument import SkyMaps

_SHARPENINGS = 10
_MOST_ERRORS = 1.0  # the estimate itself scatters by a few tenths


def allow_for_leakage(
    covariance: Float[np.ndarray, "pair bin pair bin"],
    decouple: Decoupling,
    total: PseudoSpectra,
    noise: PseudoSpectra,
    reader: Reader,
    sky: SkyMaps,
) -> None:
    """Where it exceeds one error, add its square to the covariance, and say how to avoid it.

    It is judged in the channel where E most outshines B, and scaled by EE to the other pairs.
    """
    rows, mean = decouple.rows, decouple.bins.mean
    is_b = np.array([rows.fields[row] == "B" for row in rows.chosen])
    if not is_b.any():
        return
    of_e, of_b = (
        (total - noise)[np.ix_(*[rows.partners[rows.chosen]] * 2)] @ mean.T,
        rows.chosen[is_b],
    )
    ratios = np.diagonal(of_e).T[is_b] / (total[of_b, of_b] @ mean.T)
    place = np.flatnonzero(is_b)[channel := int(ratios.mean(axis=1).argmax())]
    b, pair = rows.chosen[place], pair_numbers(len(is_b))[place, place]
    e, cut, pseudo = b - 1, rows.cuts[b], np.zeros_like(total)
    if cut.purify:
        has_data = reader.maps(sky, channel, 0 if sky._split_count else None).any(axis=0)
        spectrum = (total - noise)[e, e] / cut.power
        pseudo[b, b] = _impurity(cut, spectrum, has_data | (cut.weights > 0))
        remedy = "Let `weights` fall smoothly to zero over more pixels, or do not purify."
    else:
        kept, leaked = cut.couplings(cut, "EE")
        spectrum = _sharpened(kept, total[e, e]) - _sharpened(kept, noise[e, e])
        moved = spectrum * rows.leaked[b] ** 2 / np.maximum(rows.kept[e] ** 2, 1e-4)
        pseudo[e, e], pseudo[b, b] = (
            kept @ spectrum + leaked @ moved,
            leaked @ spectrum + kept @ moved,
        )
        remedy = "Use `purify=True` with weights that fall smoothly to zero, or narrower bins."
    bias = decouple(pseudo)[pair]
    errors = np.abs(bias) / np.sqrt(np.diag(covariance[pair, :, pair]))
    if errors.max() <= _MOST_ERRORS:
        return
    warn(
        f"E leaks into B by about {errors.max():.1f} errors, in channel {channel}, counting from "
        f"0, and the bin from l = {decouple.bins.edges[errors.argmax()]}. The errors were widened "
        f"to allow for it. {remedy}",
        AccuracyWarning,
    )
    response = rows.beams[rows.chosen] * rows.kept[rows.chosen] @ mean.T
    response = response * np.sqrt([[rows.cuts[row].power] for row in rows.chosen])
    on_sky = of_e / (response[:, None] * response) * np.outer(is_b, is_b)[..., None]
    for bin in np.flatnonzero(errors > _MOST_ERRORS):
        shift = bias[bin] * on_sky[np.triu_indices(len(is_b))][:, bin] / on_sky[place, place, bin]
        covariance[:, bin, :, bin] += np.outer(shift, shift)


def _sharpened(
    coupling: np.ndarray, pseudo: Float[np.ndarray, " ell"]
) -> Float[np.ndarray, " ell"]:
    """The spectrum before the coupling, by Richardson and Lucy's iteration."""
    spectrum, tiny = np.ones_like(pseudo), np.finfo(float).tiny
    for _ in range(_SHARPENINGS):
        ratio = pseudo / np.maximum(coupling @ spectrum, tiny)
        spectrum = spectrum * (ratio @ coupling) / np.maximum(coupling.sum(axis=0), tiny)
    return spectrum


def _impurity(
    cut: CutSky, spectrum: Float[np.ndarray, " ell"], has_data: Bool[np.ndarray, " pixel"]
) -> Float[np.ndarray, " ell"]:
    """Only the pixels spoil pure B, so this takes a sky of E alone through the same steps."""
    ell = cut.sphere.ell
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(ell)))
    modes = np.sqrt(np.maximum(spectrum, 0))[ell] * phases
    stokes = cut.sphere.maps(np.array([modes, 0 * modes]), 2) * has_data
    return mode_spectra(cut.modes(stokes)[1:])[0, 0]
