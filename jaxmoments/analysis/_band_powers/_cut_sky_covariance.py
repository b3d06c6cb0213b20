"""The covariance of band-powers on a cut sky, for Gaussian fields.

The pseudo-modes are a sum of independent parts. Each has a spectrum `T_l = R_l R_l^T` between the
rows, and lies on the sky with an amplitude `u_i` of mean square 1: the signal as the weight, the
noise as that times its rms, and what leaks between E and B as the weight's slope. If spectra vary
little over the width of the coupling (the narrow-kernel approximation),

    Cov(C_l^ij, C_l'^km) = Sum_ab Xi_ll'(u_a^i u_a^k, u_b^j u_b^m) X_a^ik X_b^jm + (k <-> m),

where `X_a = R_l R_l'^T`, and `Xi` is the coupling of two patterns' cross-spectrum. This is the
exact covariance of some Gaussian field, and so is never negative. To subtract a measure of the
noise from n independent draws adds the noise's own term over n.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import InputError, pair_numbers
from jaxmoments._sphere import Sphere, mode_spectra
from jaxmoments.analysis._band_powers._cut_sky import CutSky
from jaxmoments.analysis._band_powers._decoupling import Decoupling, Rows
from jaxmoments.analysis._band_powers._smoothing import (
    Cells,
    Smooth,
    Spectra,
    matrix_power,
    smoothed,
)
from jaxmoments.analysis._band_powers._splits import Noise, PseudoSpectra
from jaxmoments.analysis._spectra import quadrature

# Of a channel's power. The covariance holds the square of this, and must do so in doubles.
_LEAST_NOISE = 1e-6
_LEAST_SHARE = 0.01  # of the modes, that a filter is taken to leave
_LEAST_TOUCHED = 0.05
_MOST_NUMBERS = 2**28  # in the correlation functions between patterns


class Part(NamedTuple):
    """With an amplitude for each weight map. `excess` multiplies its term with itself."""

    spectra: Smooth
    amplitudes: Float[np.ndarray, "cut component pixel"]
    excess: float | Float[np.ndarray, " cell"] = 1.0


def distinct_cuts(rows: Rows) -> tuple[list[CutSky], Int[np.ndarray, " chosen"]]:
    """The weight maps, and which of them each chosen row has."""
    cuts = list(dict.fromkeys(rows.cuts))
    return cuts, np.array([cuts.index(rows.cuts[row]) for row in rows.chosen])


def check_size(cuts: int, last: int) -> None:
    """Each pair of weight maps has a pattern in each of three parts."""
    if (3 * cuts * (cuts + 1) // 2) ** 2 * 2 * last > _MOST_NUMBERS:
        raise InputError(
            f"The covariance for {cuts} different weight maps up to l = {last} needs over "
            f"{8 * _MOST_NUMBERS / 1e9:.0f} GB. Let channels share weights, or lower the last edge."
        )


def parts_of(
    rows: Rows,
    cells: Cells,
    total: PseudoSpectra,
    noise: Noise,
    fiducial: np.ndarray | None,
    residual: Noise | None,
) -> list[Part]:
    """The signal, the noise, and what the weights and the filter move between E and B.

    A cleaned map's `residual` is a part too, without its own term, which is sampled.
    """
    (cuts, group), chosen = distinct_cuts(rows), rows.chosen
    grid, partners = cuts[0].sphere.grid, rows.partners[chosen]
    keys = [(rows.cuts[row], 2 * rows.fields[row]) for row in chosen]
    couplings = {(cut, fields): cut.couplings(cut, fields) for cut, fields in dict.fromkeys(keys)}
    in_cells = {key: cells.mean @ kept for key, (kept, _) in couplings.items()}
    coupled = np.array([in_cells[key] for key in keys])
    beamed = coupled * (rows.beams * rows.kept)[chosen, None] ** 2

    def of_unit_power(amplitudes: list[np.ndarray]) -> np.ndarray:
        maps = np.array(amplitudes).reshape(len(cuts), -1, grid.size)
        return maps / np.sqrt(grid.mean(maps**2).sum(axis=1))[:, None, None]

    def overlap(maps: np.ndarray) -> np.ndarray:
        flat = (maps * np.sqrt(grid.areas / (4 * np.pi))).reshape(len(maps), -1)
        return (flat @ flat.T)[np.ix_(group, group)]

    weights = of_unit_power([cut.weights for cut in cuts])
    rms = of_unit_power([np.sqrt(noise.variances[cut].clip(0)) for cut in cuts])
    measured, scatter = (
        cells.of_spectra(a[np.ix_(chosen, chosen)]) for a in (total, noise.spectra)
    )
    smooth = smoothed(cells, coupled, overlap(rms), scatter)
    lacking = np.maximum(_LEAST_NOISE * measured - smooth.pseudo, 0) * np.eye(len(chosen))
    others = [Part(smooth._replace(pseudo=smooth.pseudo + lacking), rms, 1 + 1 / noise.draws)]

    if residual is not None:
        rms = of_unit_power([np.sqrt(residual.variances[cut].clip(0)) for cut in cuts])
        mean = cells.of_spectra(residual.spectra[np.ix_(chosen, chosen)])
        others.append(Part(smooth._replace(pseudo=mean), rms, 0.0))

    signs = np.array([-1.0 if rows.fields[row] == "E" else 1.0 for row in chosen])
    exchanged = [
        each[np.ix_(partners, partners)] * np.outer(signs, signs)[..., None]
        for each in (total, noise.spectra)
    ]
    leaks = {
        key: leaked / key[0].power
        for key, (_, leaked) in couplings.items()
        if leaked is not None and key[0].fraction < 1 - 1e-9
    }
    if leaks:  # one coupling serves for all weights, which keeps the spectra positive
        leaking = sum(leaks.values()) / len(leaks)
        sums = {key: leaked.sum() / np.sum(leaking) for key, leaked in leaks.items()}
        sizes = np.sqrt([sums.get(key, 0.0) for key in keys])
        spectra = (
            cells.of_spectra(a @ np.transpose(leaking)) * np.outer(sizes, sizes) for a in exchanged
        )
        response = (cells.mean @ leaking) * (rows.beams * rows.kept)[partners, None] ** 2
        slopes = of_unit_power([cut.slope + 1e-100 for cut in cuts])
        # Leakage goes as sin^2 of a wave's angle to the edge, and <sin^4> = 1.5 <sin^2>^2.
        others.append(Part(smoothed(cells, response, overlap(weights), *spectra), slopes, 1.5))
    if rows.leaked[chosen].any():
        ratio = rows.leaked[chosen] / np.maximum(rows.kept[partners], _LEAST_SHARE)
        spectra = (cells.of_spectra(each * ratio[:, None] * ratio) for each in exchanged)
        # What a filter moves lies in the few modes that it touches, and so scatters the more.
        touched = 1 - cells.mean @ (rows.kept[chosen[ratio.any(axis=1)]] ** 2).mean(axis=0)
        moved = smoothed(cells, beamed, overlap(weights), *spectra)
        others.append(Part(moved, weights, 1 / np.maximum(touched, _LEAST_TOUCHED)))
    if fiducial is not None:
        return [Part(Smooth.of(cells, beamed, fiducial), weights), *others]
    known = sum(part.spectra.pseudo * overlap(part.amplitudes) for part in others)
    return [Part(smoothed(cells, beamed, overlap(weights), measured, known), weights), *others]


def covariance_of_parts(
    parts: list[Part], cells: Cells, decoupling: Decoupling
) -> Float[np.ndarray, "pair bin pair bin"]:
    """That of the band-powers of the chosen rows."""
    rows, count = decoupling.rows, len(decoupling.bins.mean)
    cuts, group = distinct_cuts(rows)
    # A filter removes modes, so a share t of the power has a share t of the variance, and not t^2.
    shares = np.clip(cells.mean @ rows.kept[rows.chosen].T ** 2, _LEAST_SHARE, 1)
    roots = np.array([_root(part.spectra) for part in parts]) * shares[..., None] ** -0.25
    correlations, legendre = _correlations(parts, cells, decoupling)
    excesses = [np.broadcast_to(part.excess, cells.bin.shape) for part in parts]
    pattern = pair_numbers(len(cuts))[np.ix_(group, group)]
    (i, j), firsts = np.triu_indices(len(group)), np.searchsorted(cells.bin, np.arange(count + 1))
    pseudo, terms = np.zeros((len(i), count, len(i), count)), np.empty(2 * pattern.shape)
    for row, column in itertools.combinations_with_replacement(range(count), 2):
        left, right = slice(*firsts[row : row + 2]), slice(*firsts[column : column + 2])
        products = roots[:, left, None] @ roots[:, None, right].swapaxes(-1, -2)
        kernels = np.tensordot(correlations, legendre[left, None] * legendre[right], (-1, -1))
        for number, own in enumerate(excesses):
            kernels[number, :, number] *= np.sqrt(np.outer(own[left], own[right]))
        for number in range(kernels.shape[1]):
            mixed = np.einsum("abjmcd,bcdjm->acdjm", kernels[:, number][:, :, pattern], products)
            has = pattern == number
            terms[has] = np.tensordot(products[..., has], mixed, axes=([0, 1, 2], [0, 1, 2]))
        block = terms[i[:, None], i, j[:, None], j] + terms[i[:, None], j, j[:, None], i]
        pseudo[:, row, :, column], pseudo[:, column, :, row] = block, block.T
    for _ in range(2):
        half = decoupling.inverse @ pseudo.reshape(len(i), count, -1)
        pseudo = half.reshape(pseudo.shape).transpose(2, 3, 0, 1)
    return (pseudo + pseudo.transpose(2, 3, 0, 1)) / 2


def _correlations(
    parts: list[Part], cells: Cells, decoupling: Decoupling
) -> tuple[Float[np.ndarray, "part pattern part pattern node"], Float[np.ndarray, "cell node"]]:
    """`Xi_ll'` is the integral of the patterns' correlation function times `P_l P_l'`.

    This gives those functions times a quadrature's weights, and the sum of `P_l` over each cell
    with the weights that its bin gives the multipoles.
    """
    grid, last = decoupling.rows.cuts[0].sphere.grid, int(cells.edges[-1]) - 1
    sphere = Sphere(grid, min(2 * last, grid.lmax))
    modes = [
        sphere.modes((first * second).sum(axis=0)[None], 0)[0]
        for part in parts
        for first, second in itertools.combinations_with_replacement(part.amplitudes, 2)
    ]
    spectra = mode_spectra(np.array(modes))
    spectra *= (2 * np.arange(sphere.lmax + 1) + 1) / (4 * np.pi) ** 2
    summed = ((cells.mean > 0) * decoupling.bins.mean.sum(axis=0))[:, : last + 1]
    cosines, weights = quadrature(2 * last + sphere.lmax)
    functions, legendre = np.empty((len(modes), len(modes), len(cosines))), []
    for some in np.array_split(np.arange(len(cosines)), 1 + len(cosines) // 1024):
        polynomials = np.polynomial.legendre.legvander(cosines[some], sphere.lmax).T
        functions[..., some] = np.tensordot(spectra, polynomials * weights[some], 1)
        legendre.append(summed @ polynomials[: last + 1])
    functions = functions.reshape(*2 * (len(parts), len(modes) // len(parts)), -1)
    return functions, np.hstack(legendre)


def _root(smooth: Smooth) -> Spectra:
    """Symmetric once the response is divided out, so that it turns little from cell to cell."""
    power = np.diagonal(smooth.pseudo, axis1=1, axis2=2) / smooth.response**2
    scale = smooth.response * np.sqrt(np.where(power.min(axis=0) > 0, power.min(axis=0), 1))
    return scale[..., None] * matrix_power(smooth.pseudo / scale[:, None] / scale[..., None], 0.5)
