"""The lowest multipoles on a cut sky, as combinations whose noise and CMB are independent.

A mask couples these modes strongly, and turns E into B. Their covariance is therefore computed in
full and made diagonal. Combinations that hold little E then stand apart from those that hold much,
and no choice of purification is needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._sphere import as_complex, as_real, lmax_of, places_within, real_multipoles
from jaxmoments.analysis._whole_sky._levels import Levels
from jaxmoments.analysis._whole_sky._seds import null_space
from jaxmoments.analysis._whole_sky._separation import LOW_LMAX
from jaxmoments.analysis._whole_sky._survey import Survey

_LEAKS_FROM = 191  # the highest multipole whose leak through the taper is worth rotating away
_FAINTEST = 1e-6  # of a combination's noise, below which it lies outside the mask
_TENSOR_MODES = 100
_LEAKS = (1.15, 1.5, 2.5, 5.0, 15.0)  # the total variance over that of pure B, between classes
_PURE_RANKS = (8, 24, 64)  # between the classes of pure B, from the largest scales down
_BATCH = 32


class LowModes(NamedTuple):
    """Rows as combinations of the windowed map's real modes up to `lmax`.

    Attributes:
        is_blind: Whether E swamps the CMB's B in a row.
        tensors: The leading modes of the tensors' covariance between the rows, for r = 1.
        rest: The tensors' variance in each row that these leave out.
    """

    lmax: int
    matrix: Float[np.ndarray, "row coordinate"]
    classes: Int[np.ndarray, " row"]
    is_blind: Bool[np.ndarray, " row"]
    tensors: Float[np.ndarray, "mode row"]
    rest: Float[np.ndarray, " row"]


def low_modes_of(survey: Survey, levels: Levels) -> LowModes:
    """There are no rows if the fit starts above half of their range."""
    lmax = min(LOW_LMAX, survey.lmax // 2)
    is_kept = real_multipoles(lmax) >= survey.lmin
    if 2 * survey.lmin > lmax:
        nothing, none = np.zeros(0), np.zeros((0, survey.components * len(is_kept)))
        return LowModes(lmax, none, nothing.astype(int), nothing > 0, np.zeros((0, 0)), nothing)
    harmonics = np.eye(survey.components * len(is_kept))[np.tile(is_kept, survey.components)]
    noise, cmb, tensor, red = _covariances(survey, levels, harmonics[: is_kept.sum()], is_kept)
    sizes, vectors = np.linalg.eigh(noise)
    is_seen = sizes > _FAINTEST * sizes[-1]
    rows = (vectors[:, is_seen] / np.sqrt(sizes[is_seen])).T
    if not survey.spin:  # each channel's zero level and dipole are uncertain, and leak upward
        lowest = survey.maps(as_complex(np.eye(4))[:, None]) * survey.window
        rows = null_space(rows @ harmonics @ as_real(survey.modes(lowest, lmax))[:, 0].T) @ rows
    variances, rotation = np.linalg.eigh(rows @ cmb @ rows.T)
    rows, totals = rotation.T @ rows, 1 + variances
    if survey.spin:
        pure = levels.cmb[1, lmax] / (
            np.median(levels.depth[survey.is_used]) * levels.colour[1, lmax]
        )
        classes = np.digitize(totals / (1 + pure), _LEAKS)
        is_blind = classes == len(_LEAKS)
        # Sorted by scale, pure rows differ less in what a foreground leaves in them.
        count = int((classes == 0).sum())
        rows[:count] = (
            np.linalg.eigh(rows[:count] @ red @ rows[:count].T)[1][:, ::-1].T @ rows[:count]
        )
        classes[:count] = np.digitize(np.arange(count), _PURE_RANKS) - len(_PURE_RANKS)
    else:
        classes, is_blind = np.log2(totals / totals[0]).astype(int), np.zeros(len(rows), bool)
    covariance = rows @ tensor @ rows.T
    sizes, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(totals, totals)))
    modes = (vectors * np.sqrt(np.maximum(sizes, 0) * totals[:, None])).T[::-1]
    modes = modes[: 0 if levels.tensor is None else _TENSOR_MODES]
    rest = np.maximum(np.diag(covariance) - (modes**2).sum(axis=0), 0)
    return LowModes(lmax, rows @ harmonics, classes, is_blind, modes, rest)


def _covariances(
    survey: Survey, levels: Levels, harmonics: np.ndarray, is_kept: np.ndarray
) -> list[Float[np.ndarray, "coordinate coordinate"]]:
    """Those of the noise, the CMB, the tensors and a field that falls as `1 / l^2`.

    `harmonics` are those of T or E. A harmonic of B is one of E with Q + iU multiplied by i.
    """
    harmonics = as_complex(harmonics.reshape(len(harmonics), survey.components, -1))
    lmax, top = int(len(is_kept) ** 0.5) - 1, min(survey.top, _LEAKS_FROM)
    near = min(top, 4 * lmax)
    is_white = np.allclose(levels.colour[:, : near + 1], 1)
    seen, white, coloured = [], [], []
    for batch in np.array_split(harmonics, -(-len(harmonics) // _BATCH)):
        maps = survey.maps(batch) * survey.window
        seen.append(survey.modes(maps, top))
        white.append(as_real(survey.modes(maps * survey.window * levels.depth, lmax))[..., is_kept])
        coloured += [] if is_white else [survey.modes(maps * np.sqrt(levels.depth), near)]
    noise = _with_turned(np.concatenate(white)).reshape(survey.components * len(harmonics), -1)
    if coloured:
        noise = (
            noise
            + _summed(coloured, levels.colour, near)
            - _summed(coloured, levels.colour**0, near)
        )
    red = np.ones((survey.components, 1)) / np.maximum(np.arange(near + 1), 1) ** 2
    tensor = np.zeros_like(red) if levels.tensor is None else levels.tensor
    return [noise, *map(_summed, [seen] * 3, (levels.cmb, tensor, red), (top, near, near))]


def _summed(batches: list[np.ndarray], spectra: np.ndarray, lmax: int) -> np.ndarray:
    """`Sum_lm C_l a_lm b_lm` up to `lmax`, between each two of these maps and their turned ones."""
    places, ell = places_within(lmax, lmax_of(batches[0])), real_multipoles(lmax)
    modes = np.concatenate([as_real(batch[..., places]) for batch in batches]).swapaxes(0, 1)
    products = []
    for spectrum in spectra:
        weighted = np.multiply(modes, np.sqrt(spectrum[ell]), order="C").reshape(-1, len(ell))
        products.append(weighted @ weighted.T)
    if len(spectra) == 1:
        return products[0]
    # Those rows and columns are the maps' E and then their B. Turning makes E of -B, and B of E.
    signs = np.repeat([1, -1], modes.shape[1])
    swapped = np.roll(products[1], modes.shape[1], (0, 1))
    return signs[:, None] * products[0] * signs + swapped


def _with_turned(modes: np.ndarray) -> np.ndarray:
    """Polarised modes, followed by those of the same maps with Q + iU multiplied by i."""
    if modes.shape[1] == 1:
        return modes
    return np.concatenate([modes, np.stack([-modes[:, 1], modes[:, 0]], axis=1)])
