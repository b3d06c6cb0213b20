"""The covariance of band-powers on a cut sky, for Gaussian fields.

The pseudo-modes of B are a sum of independent parts. Each has a pseudo-spectrum `T_l = R_l R_l^T`
between the channels, and lies on the sky in a pattern of mean 1: the signal as the weight's
square, the noise as that times its variance, and leaked E as the square of the weight's slope.
If spectra vary little over the width of the coupling (the narrow-kernel approximation),

    Cov(C_l^ij, C_l'^km) = Sum_ab Xi^ab_ll' (X_a^ik X_b^jm + X_a^im X_b^jk),    X_a = R_l R_l'^T,

where `Xi^ab` is the coupling of the patterns' cross-spectrum. This is the exact covariance of some
Gaussian field, and so is never negative. Leaving out each split's product with itself is to
subtract an independent measure of the noise, which adds the noise's own term over `splits - 1`.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import Healpix, Sphere, coupling, mode_spectra
from jaxmoments.analysis._band_powers._cut_sky import CutSky, Decoupling
from jaxmoments.analysis._band_powers._smoothing import (
    Cells,
    Smooth,
    Spectra,
    matrix_power,
    smoothed,
)
from jaxmoments.analysis._band_powers._splits import SplitSpectra

# Of a channel's power. The covariance holds the square of this, and must do so in doubles.
_LEAST_NOISE = 1e-6


class Part(NamedTuple):
    """`excess` multiplies the term of this part with itself."""

    spectra: Smooth
    pattern: Float[np.ndarray, " pixel"]
    excess: float = 1.0


def parts_of(
    sky: CutSky,
    cells: Cells,
    measured: SplitSpectra,
    beams: np.ndarray,
    fiducial: np.ndarray | None,
) -> list[Part]:
    """The signal, the noise and any leaked E."""
    total, scatter = (cells.of_spectra(each[:, :, 0]) for each in (measured.total, measured.noise))
    noise = smoothed(cells, sky.kept, np.ones_like(beams), scatter)
    lacking = np.maximum(_LEAST_NOISE * total - noise.pseudo, 0) * np.eye(len(beams))
    noise = noise._replace(pseudo=noise.pseudo + lacking)
    others = [Part(noise, measured.noise_pattern, measured.splits / (measured.splits - 1))]
    if sky.leaked is not None and np.ptp(sky.weights):
        leaking = sky.leaked / np.mean(sky.weights**2)
        of_e = (each[:, :, 1] @ leaking.T for each in (measured.total, measured.noise))
        leaked = smoothed(cells, sky.leaked, beams, *map(cells.of_spectra, of_e))
        # Leakage goes as sin^2 of a wave's angle to the edge, and <sin^4> = 1.5 <sin^2>^2.
        others.append(Part(leaked, (sky.slope**2).sum(axis=0), 1.5))
    if fiducial is None:
        known = sum(part.spectra.pseudo for part in others)
        signal = smoothed(cells, sky.kept, beams, total, known)
    else:
        signal = Smooth.of(cells, sky.kept, beams, fiducial)
    return [Part(signal, sky.weights**2), *others]


def covariance_of_parts(
    parts: list[Part], cells: Cells, decoupling: Decoupling, nside: int
) -> Float[np.ndarray, "pair bin pair bin"]:
    kernels, roots = (
        _kernels(parts, cells, decoupling, nside),
        np.array([_root(part.spectra) for part in parts]),
    )
    (i, j), count = np.triu_indices(roots.shape[-1]), len(decoupling.bins.mean)
    firsts = np.searchsorted(cells.bin, np.arange(count + 1))
    pseudo = np.zeros((len(i), count, len(i), count))
    for row, column in itertools.combinations_with_replacement(range(count), 2):
        left, right = slice(*firsts[row : row + 2]), slice(*firsts[column : column + 2])
        products = roots[:, left, None] @ roots[:, None, right].swapaxes(-1, -2)
        mixed = np.einsum("abcd,bcdjm->acdjm", kernels[:, :, left, right], products)
        terms = np.tensordot(products, mixed, axes=([0, 1, 2], [0, 1, 2]))
        block = terms[i[:, None], i, j[:, None], j] + terms[i[:, None], j, j[:, None], i]
        pseudo[:, row, :, column], pseudo[:, column, :, row] = block, block.T
    for _ in range(2):
        half = decoupling.inverse @ pseudo.reshape(len(i), count, -1)
        pseudo = half.reshape(pseudo.shape).transpose(2, 3, 0, 1)
    return (pseudo + pseudo.transpose(2, 3, 0, 1)) / 2


def _kernels(
    parts: list[Part], cells: Cells, decoupling: Decoupling, nside: int
) -> Float[np.ndarray, "part part cell cell"]:
    """`Xi`, summed over each cell with the weights that its bin gives the multipoles."""
    last = int(cells.edges[-1]) - 1
    sphere = Sphere(Healpix(nside), min(2 * last, 3 * nside - 1))
    modes = [sphere.modes(part.pattern[None] / part.pattern.mean(), 0)[0] for part in parts]
    spectra = mode_spectra(np.array(modes))
    summed = ((cells.mean > 0) * decoupling.bins.mean.sum(axis=0))[:, : last + 1]
    kernels = np.zeros((len(parts), len(parts), len(summed), len(summed)))
    for a, b in itertools.combinations_with_replacement(range(len(parts)), 2):
        kernel = summed @ coupling(spectra[a, b], last)[0] @ summed.T
        kernels[a, b] = kernels[b, a] = kernel * (parts[a].excess if a == b else 1)
    return kernels


def _root(smooth: Smooth) -> Spectra:
    """Symmetric once the response is divided out, so that it turns little from cell to cell."""
    power = np.diagonal(smooth.pseudo, axis1=1, axis2=2) / smooth.response**2
    scale = smooth.response * np.sqrt(np.where(power.min(axis=0) > 0, power.min(axis=0), 1))
    return scale[..., None] * matrix_power(smooth.pseudo / scale[:, None] / scale[..., None], 0.5)
