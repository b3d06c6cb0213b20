"""Maps to modes and back on one grid, and the iteration that makes up for HEALPix's quadrature."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmoments._core import AnyArray, array_module
from jaxmoments._sphere._beams import log_gaussians
from jaxmoments._sphere._grids import Grid, Healpix, nside_of
from jaxmoments._sphere._modes import lmax_of, multipoles
from jaxmoments._sphere._transforms import adjoint_synthesis, synthesis

Maps = Float[AnyArray, "... component pixel"]  # one component at spin 0, and otherwise two
Modes = Complex[AnyArray, "... component mode"]  # in healpy's order


def tuned_steps(grid: Grid, lmax: int) -> tuple[float, ...]:
    """Three steps that converge at any `lmax`.

    A step removes the error along eigenvalues near its inverse. Those are all near 1 up to
    `2.5 nside`. Beyond, some reach 2 at the poles, where steps of 1 would leave them as they are.
    """
    return (1.0, 1.0, 1.0) if 1.2 * lmax <= grid.lmax + 1 else (1 / 0.65, 1.0, 1 / 1.8)


@dataclasses.dataclass(frozen=True)
class Sphere:
    """The transforms on one grid up to `lmax`. They are linear maps under `jit`, `vmap` and `grad`.

    Attributes:
        steps: The length of each step from the plain quadrature toward the least-squares modes.
            They are the same for any map, which keeps the analysis linear. healpy's `iter=n` is
            n steps of 1.
    """

    grid: Grid
    lmax: int
    steps: tuple[float, ...] = ()

    @functools.cached_property
    def ell(self) -> Int[np.ndarray, " mode"]:
        """The multipole of each mode."""
        return multipoles(self.lmax)

    def maps(self, modes: Modes, spin: int) -> Maps:
        """A scalar from its modes, or Q and U from those of E and B."""
        return self.grid.from_rings(synthesis(modes, self.grid.rings, spin))

    def modes(self, maps: Maps, spin: int) -> Modes:
        """The modes of a scalar, or those of E and B from Q and U."""
        rings, values = self.grid.rings, self.grid.to_rings(maps)
        areas = np.asarray(self.grid.ring_areas)

        def integral(rest: Maps, step: float) -> Modes:
            if areas.ndim:
                return adjoint_synthesis(_times(rest, step * areas), rings, self.lmax, spin)
            modes = adjoint_synthesis(rest, rings, self.lmax, spin)
            modes *= step * float(areas)  # there are fewer modes than pixels
            return modes

        modes = integral(values, 1.0)
        for step in self.steps:
            excess = synthesis(modes, rings, spin)
            excess -= values
            modes -= integral(excess, step)
        return modes

    def filtered(self, modes: Modes, window: Float[AnyArray, "... ell"]) -> Modes:
        """The modes times a function of the multipole."""
        return _times(modes, window[..., self.ell])


def _times(values: AnyArray, factor: AnyArray) -> AnyArray:
    """With the factor's axes last, also where JAX forbids that by default."""
    factor = factor.reshape((1,) * (values.ndim - factor.ndim) + factor.shape)
    return array_module(values, factor).multiply(values, factor)


def in_harmonic_space(
    change: Callable[[Modes], Modes], maps: Maps, spin: int, source: Grid, target: Grid
) -> Maps:
    """The maps on the `target` grid, after a linear `change` that keeps each mode's multipole.

    The iteration converges up to two thirds of a grid's multipoles. Above, it raises artefacts at
    the poles, so what is left there takes a single step.
    """
    lmax = min(source.lmax, target.lmax)
    low = Sphere(source, min(max(2 * (source.lmax + 1) // 3, spin), lmax), (1.0,) * 3)
    modes = low.modes(maps, spin)
    result = Sphere(target, low.lmax).maps(change(modes), spin)
    if lmax > low.lmax:
        rest = Sphere(source, lmax, (1.0,)).modes(maps - low.maps(modes, spin), spin)
        result += Sphere(target, lmax).maps(change(rest), spin)
    return result


def smoothed(maps: Maps, fwhm: float, spin: int) -> Maps:
    """HEALPix maps under a Gaussian beam, whose width is in arcmin."""
    grid = Healpix(nside_of(maps))
    beam = np.exp(log_gaussians(np.array([fwhm]), grid.lmax, spin)[0])
    return in_harmonic_space(
        lambda a: _times(a, beam[multipoles(lmax_of(a))]), maps, spin, grid, grid
    )
