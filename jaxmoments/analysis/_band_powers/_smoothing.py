"""Smooth spectra of all channels, from which to compute a covariance.

A covariance from a bin's own power gives more weight to bins that happen to be low, and to
mixtures of channels that happen to cancel the CMB. Both pull r down. So each bin gets its spectra
from a fit in which it has next to no weight. The fit is of Wishart's likelihood, with

    pseudo_l^ij = known_l^ij + o^ij Sum_k A_k^ij t_kl^i t_kl^j,    (t_k^i)^2 = coupling (h_k b_i^2),

where `b_i` is a beam, and `o` the overlap of two channels' weights. The hat functions `h_k` are
linear in `l^-2.5`, so both a white spectrum and a Galactic one need no more than two. Each `A_k` is
a positive matrix, and stays so under multiplicative steps, each of which maximises a lower bound of
the likelihood. Where knots are few, the slope matters, and `l^-1` is taken if it fits better.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Spectra = Float[np.ndarray, "cell channel channel"]
Coupled = Float[np.ndarray, "channel cell ell"]  # the coupling times the square of the beam

_OWN_WEIGHT = 0.05  # not zero, so that a bin speaks for itself where no other does
_SLOPES = -2.5, -1.0
_FEW_KNOTS = 3
_FOLDS, _STEPS = 5, 40
_FEWEST_MODES = 500  # between two knots
_FLOOR = 1e-7  # of each channel's power: less is lost in the rounding of these fits


class Cells(NamedTuple):
    """Parts of the bins, so narrow that spectra are nearly constant in each."""

    edges: np.ndarray
    bin: Int[np.ndarray, " cell"]
    mean: Float[np.ndarray, "cell ell"]
    modes: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, edges: np.ndarray, lmax: int, sky_fraction: float) -> "Cells":
        counts = np.ceil(np.maximum(np.log(edges[1:] / edges[:-1]) / 0.1, np.diff(edges) / 20))
        parts = map(np.geomspace, edges[:-1], edges[1:], counts.astype(int) + 1)
        fine, ell = np.unique(np.concatenate(list(parts)).round().astype(int)), np.arange(lmax + 1)
        mean = ((fine[:-1, None] <= ell) & (ell < fine[1:, None])) / np.diff(fine)[:, None]
        bins = np.searchsorted(edges, fine[:-1], side="right") - 1
        return cls(fine, bins, mean, np.diff(fine**2) * sky_fraction)

    def of_spectra(self, spectra: Float[np.ndarray, "channel channel ell"]) -> Spectra:
        return np.moveaxis(spectra @ self.mean.T, -1, 0)


class Smooth(NamedTuple):
    """A fit, as the cells' pseudo-spectra before any overlap, and as the sky's `C_l` in them."""

    pseudo: Spectra
    sky: Spectra
    response: Float[np.ndarray, "cell channel"]  # the root of a white sky's pseudo-spectrum

    @classmethod
    def of(cls, cells: Cells, coupled: Coupled, sky: np.ndarray) -> "Smooth":
        """From a model's `C_l`, in place of a fit."""
        roots = _root_of(coupled)
        pseudo = np.einsum("icl,jcl,ijl->cij", roots, roots, sky)
        return cls(pseudo, cells.of_spectra(sky), _root_of(coupled.sum(axis=-1).T))


def smoothed(
    cells: Cells,
    coupled: Coupled,
    overlap: Float[np.ndarray, "channel channel"],
    measured: Spectra,
    known: Spectra | float = 0.0,
) -> Smooth:
    """The sky whose pseudo-spectra make up what `measured` holds beyond `known`."""
    fits = []
    for slope in _SLOPES:
        hats = _hats(cells, slope)
        fits.append(_fitted(cells, hats, coupled, overlap, measured, known))
        if len(hats) > _FEW_KNOTS:
            break
    return min(fits, key=lambda fit: fit[0])[1]


def _fitted(
    cells: Cells,
    hats: Float[np.ndarray, "knot ell"],
    coupled: Coupled,
    overlap: np.ndarray,
    measured: Spectra,
    known: Spectra | float,
) -> tuple[float, Smooth]:
    """`-2 ln L` of each cell under the fit that left it out, up to a constant; and those fits."""
    white, power = _root_of(coupled.sum(axis=-1).T), np.diagonal(measured, axis1=1, axis2=2)
    if not power.any():
        return 0.0, Smooth(0 * measured, 0 * measured, white)
    rms = np.sqrt(np.where(power > 0, power, 1e-30 * power.max()))
    floor = _FLOOR * np.eye(len(coupled))
    measured, known = (each / _outer(rms) + floor for each in (measured, known))
    response = _root_of((coupled @ hats.T).T) / rms
    # Each knot has units of its own, in which it is near 1.
    shares = hats @ cells.mean.T
    scale = np.sqrt(shares.sum(axis=1)[:, None] / (response**2).sum(axis=1))
    plain, folds = _outer(scale[:, None] * response), cells.bin % _FOLDS
    design = plain * overlap
    weights = np.where(folds == np.unique(folds)[:, None], _OWN_WEIGHT, 1) * cells.modes
    start = np.einsum("fc,kc,cij->fkij", weights, shares, measured)
    knots = start / (weights @ shares.T)[..., None, None]

    def gathered(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("kcij,fcij->fkij", design, weights[..., None, None] * matrices)

    for _ in range(_STEPS):
        inverse = np.linalg.inv(known + np.einsum("kcij,fkij->fcij", design, knots))
        knots = _step(knots, gathered(inverse), gathered(inverse @ measured @ inverse))
    pseudo = np.einsum("kcij,ckij->cij", plain, knots[folds])
    model = known + pseudo * overlap
    misfit = np.einsum("cii->c", np.linalg.solve(model, measured)) + np.linalg.slogdet(model)[1]
    sky = np.einsum("kc,kij,ckij->cij", shares, _outer(scale), knots[folds])
    return float(cells.modes @ misfit), Smooth(pseudo * _outer(rms), sky, white)


def _step(knots: np.ndarray, expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The positive solution of `X expected X = knots found knots`."""
    root, inverse_root = matrix_power(expected, 0.5), matrix_power(expected, -0.5)
    turned = root @ knots
    return inverse_root @ matrix_power(turned @ found @ turned.swapaxes(-1, -2), 0.5) @ inverse_root


def matrix_power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of symmetric matrices, whose eigenvalues are negative only by rounding."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-16 * values[..., -1:] if exponent < 0 else 0)
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


def _hats(cells: Cells, slope: float) -> Float[np.ndarray, "knot ell"]:
    """Knots are an octave or 60 multipoles apart, or more if that leaves few modes or bins."""
    centres, modes = (cells.edges[:-1] + cells.edges[1:] - 1) / 2, np.cumsum(cells.modes)
    last, ell = len(centres) - 1, np.arange(cells.mean.shape[1])

    def are_apart(low: int, high: int) -> bool:
        return bool(
            centres[high] >= min(2 * centres[low], centres[low] + 60)
            and modes[high] - modes[low] >= _FEWEST_MODES
            and cells.bin[high] - cells.bin[low] >= min(2, cells.bin[-1] // 4)
        )

    knots = [0]
    for cell in range(1, last + 1):
        if cell == last or (are_apart(knots[-1], cell) and are_apart(cell, last)):
            knots.append(cell)
    place, at_knots = (-(each**slope) for each in (np.maximum(ell, 1), centres[knots]))
    return np.array([np.interp(place, at_knots, row) for row in np.eye(len(knots))])


def _root_of(power: np.ndarray) -> np.ndarray:
    """A coupling that is zero may be negative by rounding."""
    return np.sqrt(np.maximum(power, 1e-100))


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
