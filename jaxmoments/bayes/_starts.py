"""What fits tell of a block's posteriors before any chain runs.

They stand in a Normal for every other prior, and so all share one compiled program.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Density, Values
from jaxmoments._likelihood import (
    Inputs,
    Problem,
    Unknown,
    along_last_axis,
    check_identifiable,
    list_unknowns,
)
from jaxmoments.fitting import (
    Estimates,
    FitResult,
    GlobalSearch,
    Settings,
    Status,
    as_result,
    as_search,
    fit_pixels,
    ranked,
    with_starts,
)

Arrays = dict[str, np.ndarray]

_WORTH_VISITING = 0.01  # of the best minimum's mass
_BOUNDED_BY = 25.0  # the rise in chi-square that keeps a chain away from a plateau
_FAR = (10.0, 100.0)  # as a factor; for a linear variable, a tenth as many times 3 of its size
_PERCENTILES = (2.3, 50, 97.7)
_DRAWS_IN_A_MAP = 256  # from each pixel's prior, which give its width to a tenth
_PIXELS_AT_ONCE = 64


class _StandIn(NamedTuple):
    middle: float | Float[np.ndarray, "#stokes #pixel"]
    width: float | Float[np.ndarray, "#stokes #pixel"]
    is_proper: bool


_FLAT = _StandIn(0.0, np.inf, False)


class Survey(NamedTuple):
    """The minima of each pixel, best first."""

    minima: list[FitResult]
    mass: Float[np.ndarray, "minimum pixel"]  # beside the best's, and zero if not worth a visit
    unbounded: dict[str, Bool[np.ndarray, " pixel"]]

    @property
    def has_fit(self) -> Bool[np.ndarray, " pixel"]:
        return np.asarray(self.minima[0].status <= Status.NOT_CONVERGED)


class Starts:
    """Fits of the stand-in problem. Inputs are those of a block of at least two pixels."""

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self.true = problem
        self._stand_ins = {
            name: _stand_in(problem.density(name, inputs))
            for name in problem.densities.keys() - inputs.densities.keys()
        }
        self._proper = {
            name for name, widths in inputs.widths.items() if not np.isinf(widths).all()
        }
        self._proper |= {name for name, stand_in in self._stand_ins.items() if stand_in.is_proper}
        self._proper |= {name for name, own in inputs.densities.items() if _can_be_drawn(own)}
        self._spectral = problem.spectral
        normal = [u.name for u in problem.unknowns if u.prior != "flat" or u.role == "spectral"]
        self.problem = _with_normal_priors(problem, normal)
        self._search = as_search(GlobalSearch(minima=4), self.problem)

    def explain_failure(self, inputs: Inputs) -> None:
        """Raise if the model is not finite, or if parameters without priors are degenerate."""
        check_identifiable(_with_normal_priors(self.problem, self._proper), inputs)

    def survey(self, inputs: Inputs) -> Survey:
        """Search for minima, and look whether the data bound what has no prior."""
        inputs = self.as_maps(inputs)
        pixels = inputs.pixels
        if self._search is None:
            found = [self.fit(inputs)]
        else:
            started = with_starts(self.problem, inputs, self._search, slice(None))
            found = ranked(self.problem, self.fit(started), self._search)
        minima = [as_result(self.problem, [estimates], (pixels,)) for estimates in found]
        with np.errstate(all="ignore"):
            log_mass = np.array(
                [_log_determinant(m.covariance, self.problem.freedom) - m.objective for m in minima]
            )
            mass = np.exp((log_mass - log_mass[0]).clip(max=50) / 2)
        mass = np.where(mass > _WORTH_VISITING, mass, 0)
        for own, minimum in zip(mass, minima, strict=True):  # a stand-in knows no bounds
            for name in (unknown.name for unknown in self._spectral):
                low, high = self._bounds(name, inputs)
                own[(minimum.params[name] < low) | (minimum.params[name] > high)] = 0
        mass[0] = 1
        flat = [
            unknown for unknown in self._spectral if np.isinf(inputs.widths[unknown.name]).any()
        ]
        return Survey(
            minima, mass, {u.name: self._is_unbounded(inputs, minima[0], u) for u in flat}
        )

    def _bounds(self, name: str, inputs: Inputs) -> Float[np.ndarray, "2 #pixel"]:
        """Those of a spectral parameter's true prior."""
        if name not in self.true.densities:
            return np.array([[-np.inf], [np.inf]])
        return np.reshape(self.true.density(name, inputs).bounds, (2, -1))

    def _is_unbounded(self, inputs: Inputs, best: FitResult, unknown: Unknown) -> np.ndarray:
        """Whether the fit is nearly as good far away, as far out as the model can be evaluated."""
        name, far = unknown.name, np.array(_FAR)[None]
        value = np.asarray(best.params[name])[:, None, None]
        if self.problem.variable(unknown).relative:
            probes = value * np.concatenate([far, 1 / far])[None]
        else:
            probes = value + 0.3 * np.maximum(abs(value), 1) * np.concatenate([far, -far])[None]
        pinned = repeated(inputs, probes[0].size)
        for other in self._spectral:
            pinned.values[other.name] = np.repeat(best.params[other.name], probes[0].size)[None]
        pinned.values[name] = pinned.means[name] = probes.reshape(1, -1)
        pinned.widths[name] = 1e-12 * (1 + abs(probes.reshape(1, -1)))
        rise = self.fit(pinned).objective.reshape(probes.shape) - best.objective[:, None, None]
        low, high = self._bounds(name, inputs)[..., None, None]
        rise = np.where((low < probes) & (probes < high), rise, np.inf)
        rise = np.where(np.isnan(rise[..., 1]), rise[..., 0], rise[..., 1])
        return (rise < _BOUNDED_BY).any(axis=1) & np.isinf(inputs.widths[name][0])

    def fit(self, inputs: Inputs) -> Estimates:
        return fit_pixels(self.problem, inputs._replace(densities={}), Settings())

    def as_maps(self, inputs: Inputs) -> Inputs:
        """Starts and priors as maps, whether or not they vary."""
        maps = jax.tree.map(np.asarray, inputs)
        for unknown in self.problem.unknowns:
            name, shape = str(unknown.name), (self.problem.width_of(unknown), inputs.pixels)
            if unknown.prior == "normal":
                middle, width, _ = self._stand_ins.get(name, _FLAT)
                if name in maps.densities and name not in maps.means:
                    middle, width, _ = _stand_in_maps(maps.densities[name])
                maps.means[name] = np.broadcast_to(inputs.means.get(name, middle), shape)
                maps.widths[name] = np.broadcast_to(inputs.widths.get(name, width), shape)
            if unknown.role == "spectral":
                maps.values[name] = np.broadcast_to(inputs.values[name], shape)
        return maps

    def is_proper(self, name: str) -> bool:
        """Whether the parameter has a prior that integrates to one."""
        return name in self._proper


def repeated(inputs: Inputs, count: int) -> Inputs:
    """Each pixel of each map, that many times in a row."""
    return jax.tree.map(lambda a: a if a.shape[-1] == 1 else np.repeat(a, count, axis=-1), inputs)


def _with_normal_priors(problem: Problem, names: Collection[str]) -> Problem:
    unknowns = list_unknowns(problem.model, problem.stokes, names, ()) + tuple(problem.calibration)
    return dataclasses.replace(problem, densities={}, unknowns=unknowns)


def _log_determinant(covariance: Values, rank: int) -> Float[np.ndarray, " pixel"]:
    """Over the directions that are free, which in polarisation may be fewer than the rows."""
    matrices = np.nan_to_num(covariance.T, posinf=0, neginf=0)
    if rank == len(covariance):
        return np.where(np.isfinite(covariance[0, 0]), np.linalg.slogdet(matrices)[1], np.nan)
    variances = np.diagonal(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    scaled = np.linalg.eigvalsh(matrices / scale[:, None] / scale[..., None])[:, -rank:]
    return np.log(scaled).sum(axis=1) + 2 * np.log(scale).sum(axis=1)


def _stand_in(density: Density) -> _StandIn:
    """A prior that cannot be drawn from counts as flat, unless it has two bounds."""
    with contextlib.suppress(NotImplementedError), jax.enable_x64(True):
        draws = density.distribution.sample(jax.random.key(0), (4096,))
        low, middle, high = np.percentile(np.clip(draws, *density.bounds), _PERCENTILES)
        return _StandIn(float(middle), float(high - low) / 3, True)
    if np.isfinite(density.bounds).all():
        return _StandIn(float(np.mean(density.bounds)), float(np.ptp(density.bounds)) / 3, False)
    return _FLAT


def _stand_in_maps(density: Density) -> _StandIn:
    """The same for each pixel. Where its prior cannot be used, the middle is NaN."""
    (low, high), is_proper = density.bounds, _can_be_drawn(density)
    if is_proper:
        pixels, parts = low.shape[-1], []
        for first in range(0, max(pixels, 1), _PIXELS_AT_ONCE):
            own = np.arange(first, first + _PIXELS_AT_ONCE)  # of one size, to compile once
            some = jax.tree.map(functools.partial(_of_pixels, pixels=own), density)
            with jax.enable_x64(True):
                parts.append(np.asarray(_percentiles(some)))
        start, middle, end = np.concatenate(parts, axis=-1)[..., :pixels]
    else:
        has_both = np.isfinite(low) & np.isfinite(high)
        start, end = np.where(has_both, low, 0), np.where(has_both, high, np.inf)
        middle = np.where(has_both, (start + end) / 2, 0)
    return _StandIn(np.where(low < high, middle, np.nan), (end - start) / 3, is_proper)


def _of_pixels(array: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return array.view() if array.shape[-1] == 1 else array.take(pixels, axis=-1, mode="clip")


@jax.jit
def _percentiles(density: Density) -> Float[Array, "3 #stokes #pixel"]:
    """All pixels have one key, so that none depends on its neighbours."""

    def of_one(own: Density) -> Array:
        with jax.numpy_rank_promotion("allow"):
            draws = own.distribution.sample(jax.random.key(0), (_DRAWS_IN_A_MAP,))
        return jnp.percentile(jnp.clip(draws, *own.bounds), jnp.array(_PERCENTILES))

    return along_last_axis(functools.partial(along_last_axis, of_one), density)


def _can_be_drawn(maps: Density) -> bool:
    try:
        with jax.enable_x64(True):
            some = functools.partial(_of_pixels, pixels=np.arange(_PIXELS_AT_ONCE))
            _percentiles.eval_shape(jax.tree.map(some, maps))
    except NotImplementedError:
        return False
    return True
