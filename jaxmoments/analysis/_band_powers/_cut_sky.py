"""What a weight map does to T, E and B: their pseudo-modes, and the coupling of their spectra.

Pure B (Smith 2006) is the transform of the weight times the scalar `Sum n_l B_lm Y_lm`, over
`n_l = sqrt((l + 2)! / (l - 2)!)`. Integration by parts moves the derivatives from the map to the
weight. No E enters, and its modes couple as a scalar's do, times `n_l' / n_l`.
"""

import functools

import numpy as np
from jaxtyping import Float

from jaxmoments._core import array_module
from jaxmoments._sphere import Grid, Maps, Modes, Sphere, coupling, mode_spectra

Coupling = Float[np.ndarray, "ell ell"]

_MOST_GLARE = 10  # the power of a map where the weight is zero, over that within
# Of the pure modes at l = nside, the share that comes from the weight's slope. Below this, to
# iterate those terms changes nothing that matters, and would double the time.
_LEAST_ITERATED = 0.05
_MOST_REMEMBERED = 12 * 512**2  # pixels of weight maps


class CutSky:
    """A weight map, with all that depends on it alone.

    Attributes:
        power: The mean of its square over the sphere.
        fraction: The share of the sky's modes that it leaves.
        slope: Its gradient.
    """

    def __init__(self, weights: np.ndarray, sphere: Sphere, purify: bool) -> None:
        grid, self.weights, self.sphere, self.purify = sphere.grid, weights, sphere, purify
        self.power = float(grid.mean(weights**2))
        self.fraction = self.power**2 / float(grid.mean(weights**4))
        whole = Sphere(grid, grid.lmax, sphere.steps)
        self._modes, ell = whole.modes(weights[None], 0), np.arange(grid.lmax + 1.0)

        def derivative(factor: np.ndarray, spin: int) -> Maps:
            return whole.maps(whole.filtered(self._modes, np.array([factor, 0 * factor])), spin)

        self.slope = derivative(-np.sqrt(ell * (ell + 1)), 1)
        self._couplings: dict[tuple[int, int], np.ndarray] = {}
        if purify:
            self._curvature = derivative(_scalar_factor(ell), 2)
            ringing = (self._curvature**2).sum(axis=0) * np.array([weights == 0, weights > 0])
            self._ringing = ringing.T / np.maximum(ringing.sum(axis=1), 1e-300)
            share = np.sqrt(grid.mean(self.slope**2).sum() / self.power) * 3 / grid.lmax
            self._lesser = sphere if share > _LEAST_ITERATED else Sphere(grid, sphere.lmax)

    def modes(self, maps: Maps) -> Modes:
        """The pseudo-modes of T, of E and B, or of all three. Only B is purified."""
        weighted = maps * self.weights[None]
        rows = [self.sphere.modes(weighted[:1], 0)[0]] if len(maps) != 2 else []
        if len(maps) > 1:
            e, b = self.sphere.modes(weighted[-2:], 2)
            rows += [e, b + self._purifying(maps[-2:]) if self.purify else b]
        return array_module(maps).stack(rows)

    def _purifying(self, stokes: Maps) -> Modes:
        """The terms of pure B in the weight's first and second derivatives."""
        xp, (q, u) = array_module(stokes), self._without_glare(stokes)
        (x, y), (xx, xy), sphere = self.slope, self._curvature, self._lesser
        first = sphere.modes(xp.stack([x * q + y * u, x * u - y * q]), 1)[1]
        second = sphere.modes((xx * u - xy * q)[None], 0)[0]
        ell = np.arange(sphere.lmax + 1.0)
        total = self.sphere.filtered(first, 2 * np.sqrt(ell * (ell + 1))) + second
        return self.sphere.filtered(total, _inverse(_scalar_factor(ell)))

    def _without_glare(self, stokes: Maps) -> Maps:
        """The weight's derivatives ring faintly where it is zero.

        B is purest if the sky there is kept, as NaMaster keeps it, unless it is far brighter.
        """
        outside, inside = (stokes[0] ** 2 + stokes[1] ** 2) @ self._ringing
        return stokes * ((self.weights > 0) | (outside <= _MOST_GLARE * inside))[None]

    def couplings(self, other: "CutSky", fields: str) -> tuple[Coupling, Coupling | None]:
        """What turns `C_l` of two fields, such as "EB", into their mean pseudo-spectrum.

        The second matrix does so for the spectrum with E and B exchanged, or is None if that has
        no part in it.
        """
        is_pure = [self.purify and field == "B" for field in fields]
        spins = sorted(2 * (f != "T" and not p) for f, p in zip(fields, is_pure, strict=True))
        key, ell = (spins[0], spins[1]), np.arange(self.sphere.lmax + 1.0)
        known = self._couplings if other is self else {}
        if key not in known:
            spectrum = mode_spectra(np.concatenate([self._modes, other._modes]))[0, 1]
            known[key] = coupling(spectrum, self.sphere.lmax, key) * (2 * ell + 1)
        kept, *leaked = known[key]
        if any(is_pure):
            kept = kept * np.outer(_inverse(_scalar_factor(ell)), _scalar_factor(ell)) ** sum(
                is_pure
            )
        return kept, (None if not leaked else leaked[0] if fields[0] == fields[1] else -leaked[0])


def cut_skies(
    weights: Float[np.ndarray, "channel pixel"],
    grid: Grid,
    lmax: int,
    iterations: int,
    purify: bool,
) -> list[CutSky]:
    """One for each channel, and the same object for the same weights.

    The last are kept, if they are small, since simulations come in hundreds with one weight map.
    """
    keys = [row.tobytes() for row in (weights if weights.strides[0] else weights[:1])]
    distinct, sphere = tuple(dict.fromkeys(keys)), Sphere(grid, lmax, (1.0,) * iterations)
    make = _remembered if len(distinct) * grid.size <= _MOST_REMEMBERED else _remembered.__wrapped__
    cuts = dict(zip(distinct, make(distinct, sphere, purify), strict=True))
    return [cuts[key] for key in keys] * (len(weights) // len(keys))


@functools.lru_cache(maxsize=1)
def _remembered(weights: tuple[bytes, ...], sphere: Sphere, purify: bool) -> list[CutSky]:
    return [CutSky(np.frombuffer(row), sphere, purify) for row in weights]


def _scalar_factor(ell: np.ndarray) -> np.ndarray:
    return np.sqrt((ell - 1.0) * ell * (ell + 1) * (ell + 2))


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
