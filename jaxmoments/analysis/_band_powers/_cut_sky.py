"""What a weight map does to E and B, and its undoing by the binned coupling (Hivon et al. 2002).

Pure B (Smith 2006) is the transform of the weight times the scalar `Sum n_l B_lm Y_lm`, over
`n_l = sqrt((l + 2)! / (l - 2)!)`. Integration by parts moves the derivatives from the map to the
weight. No E enters, and the spectrum couples as a scalar's does, times `(n_l' / n_l)^2`.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments._sphere import Healpix, Maps, Modes, Sphere, coupling, mode_spectra, nside_of

_MOST_GLARE = 10  # the power of a map where the weight is zero, over that within

_WORST_CONDITION = 1e6
_WIDTH_OF_E = 10  # bins of twice this or more are divided


class CutSky:
    """A weight map, with all that depends on it alone.

    Attributes:
        fraction: The share of the sky's modes that it leaves.
        kept: What turns `C_l` into the mean pseudo-spectrum of the same field.
        leaked: What turns that of E into that of B, and back. None if B is pure.
    """

    def __init__(self, weights: np.ndarray, lmax: int, iterations: int, purify: bool) -> None:
        grid, steps = Healpix(nside_of(weights)), (1.0,) * iterations
        self.weights, self.sphere = weights, Sphere(grid, lmax, steps)
        self.fraction = float(np.mean(weights**2) ** 2 / np.mean(weights**4))
        whole = Sphere(grid, grid.lmax, steps)
        modes, ell = whole.modes(weights[None], 0), whole.ell

        def derivative(factor: np.ndarray, spin: int) -> Maps:
            return whole.maps(np.concatenate([factor * modes, 0 * modes]), spin)

        self.slope = derivative(-np.sqrt(ell * (ell + 1.0)), 1)
        self._curvature = derivative(_scalar_factor(ell), 2) if purify else None
        ell = np.arange(lmax + 1)
        matrices = coupling(mode_spectra(modes)[0, 0], lmax, (0, 0) if purify else (2, 2)) * (
            2 * ell + 1
        )
        self.kept: Float[np.ndarray, "ell ell"] = matrices[0]
        self.leaked: Float[np.ndarray, "ell ell"] | None = None if purify else matrices[1]
        if purify:
            self.kept *= np.outer(_inverse(_scalar_factor(ell)), _scalar_factor(ell)) ** 2

    def modes(self, stokes: Maps) -> Modes:
        """The pseudo-modes of B and of E. Only B is purified."""
        e, b = self.sphere.modes(stokes * self.weights, 2)
        if self._curvature is not None:
            q, u = self._without_glare(stokes, self._curvature)
            turned = [
                np.array([x * q + y * u, x * u - y * q]) for x, y in (self.slope, self._curvature)
            ]
            first, second = (
                self.sphere.modes(turned[0], 1)[1],
                self.sphere.modes(turned[1][1:], 0)[0],
            )
            ell, of_mode = np.arange(self.sphere.lmax + 1), self.sphere.ell
            first *= 2 * np.sqrt(ell * (ell + 1))[of_mode]
            b += (first + second) * _inverse(_scalar_factor(ell))[of_mode]
        return np.array([b, e])

    def _without_glare(self, stokes: Maps, curvature: Maps) -> Maps:
        """The weight's derivatives ring faintly where it is zero.

        B is purest if the sky there is kept, as NaMaster keeps it, unless it is far brighter.
        """
        ringing, is_out = (curvature**2).sum(axis=0), self.weights == 0
        power = (stokes**2).sum(axis=0) * ringing
        if (power @ is_out) * (ringing @ ~is_out) > _MOST_GLARE * (power @ ~is_out) * (
            ringing @ is_out
        ):
            return np.where(is_out, 0, stokes)
        return stokes


def cut_sky(weights: np.ndarray, lmax: int, iterations: int, purify: bool) -> CutSky:
    """The last is kept, if it is small, since simulations come in hundreds with one weight map."""
    if len(weights) > 12 * 512**2:
        return CutSky(weights, lmax, iterations, purify)
    return _remembered(weights.tobytes(), lmax, iterations, purify)


@functools.lru_cache(maxsize=1)
def _remembered(weights: bytes, lmax: int, iterations: int, purify: bool) -> CutSky:
    return CutSky(np.frombuffer(weights), lmax, iterations, purify)


def _scalar_factor(ell: np.ndarray) -> np.ndarray:
    return np.sqrt((ell - 1.0) * ell * (ell + 1) * (ell + 2))


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


class Bins(NamedTuple):
    """`mean` turns a spectrum into band-powers, and `shape` is that which each stands for."""

    edges: np.ndarray
    factor: Float[np.ndarray, " ell"]
    mean: Float[np.ndarray, "bin ell"]
    shape: Float[np.ndarray, "bin ell"]

    @classmethod
    def of(cls, edges: np.ndarray, factor: Float[np.ndarray, " ell"]) -> "Bins":
        """Bins in which `factor` times `C_l` is flat."""
        ell = np.arange(len(factor))
        is_in = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
        return cls(edges, factor, is_in * factor / np.diff(edges)[:, None], is_in / factor)


class Decoupling(NamedTuple):
    """For each pair of channels.

    Attributes:
        inverse: Turns the binned pseudo-spectrum of B into band-powers.
        from_e: Turns the pseudo-spectrum of E into what must be added to them.
        windows: Turn the sky's BB into the mean of the band-powers.
    """

    bins: Bins
    inverse: Float[np.ndarray, "pair bin bin"]
    from_e: Float[np.ndarray, "pair bin ell"]
    windows: Float[np.ndarray, "pair bin ell"]

    def __call__(
        self, pseudo: Float[np.ndarray, "pair field ell"]
    ) -> Float[np.ndarray, "pair bin"]:
        powers = np.einsum("pab,pb->pa", self.inverse, pseudo[:, 0] @ self.bins.mean.T)
        return powers + np.einsum("pbl,pl->pb", self.from_e, pseudo[:, 1])


def decoupling(sky: CutSky, bins: Bins, beams: Float[np.ndarray, "pair ell"]) -> Decoupling:
    """`beams` holds the product of each pair's two. E is solved for with B, unless B is pure."""
    count, kept = len(bins.mean), bins.mean @ sky.kept
    _check_resolved(kept @ bins.shape.T)
    if sky.leaked is None:
        inverse = np.linalg.inv((kept * beams[:, None]) @ bins.shape.T)
        windows = inverse @ kept * beams[:, None]
        return Decoupling(bins, inverse, 0 * windows, windows)
    bins_of_e, ell = _bins_of_e(bins, sky.fraction), np.arange(beams.shape[1])
    of_b = np.concatenate([kept, bins_of_e.mean @ sky.leaked])
    of_e = np.concatenate([bins.mean @ sky.leaked, bins_of_e.mean @ sky.kept])
    is_binned, inverses = (bins.edges[0] <= ell) & (ell < bins.edges[-1]), []
    for beam in np.where(is_binned, beams, 1):  # beyond the bins, it may have fallen to zero
        matrix = np.hstack([of_b @ (bins.shape * beam).T, of_e @ (bins_of_e.shape * beam).T])
        inverses.append(np.linalg.inv(matrix)[:count])
    inverse = np.array(inverses)
    windows = inverse @ of_b * beams[:, None]
    return Decoupling(bins, inverse[..., :count], inverse[..., count:] @ bins_of_e.mean, windows)


def _bins_of_e(bins: Bins, sky_fraction: float) -> Bins:
    """E is far from flat and leaks from afar, so these cover all multipoles, and none is wide."""
    resolved, edges = 2 / np.sqrt(sky_fraction), [2]
    for low, high in itertools.pairwise(np.unique([2, *bins.edges, len(bins.factor)])):
        width = max(resolved, high / 30, _WIDTH_OF_E if low >= bins.edges[0] else 0)
        edges.extend(np.linspace(low, high, max(int((high - low) / width), 1) + 1)[1:].round())
    return Bins.of(np.array(edges, int), bins.factor)


def _check_resolved(matrix: Float[np.ndarray, "bin bin"]) -> None:
    if not np.abs(np.linalg.eigvals(matrix / np.diag(matrix))).min() > 1 / _WORST_CONDITION:
        raise InputError(
            "So small a part of the sky cannot tell these bins apart. Make them wider than "
            "about 180 over its width in degrees."
        )
