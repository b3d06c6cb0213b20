"""What fits tell of a block's posteriors before any chain runs.

They stand in a Normal for every other prior, and so all share one compiled program.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import Density, Values
from jaxmoments._likelihood import (
    Inputs,
    Problem,
    Unknown,
    check_identifiable,
    list_unknowns,
)
from jaxmoments.fitting import FitResult, GlobalSearch
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._result import as_result
from jaxmoments.fitting._search import as_search, ranked, with_starts
from jaxmoments.fitting._settings import Settings
from jaxmoments.fitting._solver import fit_pixels
from jaxmoments.fitting._status import Status

Arrays = dict[str, np.ndarray]

_WORTH_VISITING = 0.01  # of the best minimum's mass
_BOUNDED_BY = 25.0  # the rise in chi-square that keeps a chain away from a plateau
_FAR = (10.0, 100.0)  # as a factor; for a linear variable, a tenth as many times 3 of its size


class _StandIn(NamedTuple):
    middle: float
    width: float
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
        self._stand_ins = {name: _stand_in(prior) for name, prior in problem.densities.items()}
        self._bounds = {name: prior.bounds for name, prior in problem.densities.items()}
        self._proper = {
            name for name, widths in inputs.widths.items() if not np.isinf(widths).all()
        }
        self._proper |= {name for name, stand_in in self._stand_ins.items() if stand_in.is_proper}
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
            for name in self._bounds.keys() & {unknown.name for unknown in self._spectral}:
                low, high = self._bounds[name]
                own[(minimum.params[name] < low) | (minimum.params[name] > high)] = 0
        mass[0] = 1
        flat = [
            unknown for unknown in self._spectral if np.isinf(inputs.widths[unknown.name]).any()
        ]
        return Survey(
            minima, mass, {u.name: self._is_unbounded(inputs, minima[0], u) for u in flat}
        )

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
        low, high = self._bounds.get(name, (-np.inf, np.inf))
        rise = np.where((low < probes) & (probes < high), rise, np.inf)
        rise = np.where(np.isnan(rise[..., 1]), rise[..., 0], rise[..., 1])
        return (rise < _BOUNDED_BY).any(axis=1) & np.isinf(inputs.widths[name][0])

    def fit(self, inputs: Inputs) -> Estimates:
        return fit_pixels(self.problem, inputs, Settings())

    def as_maps(self, inputs: Inputs) -> Inputs:
        """Starts and priors as maps, whether or not they vary."""
        maps = jax.tree.map(np.asarray, inputs)
        for unknown in self.problem.unknowns:
            name, shape = str(unknown.name), (self.problem.width_of(unknown), inputs.pixels)
            if unknown.prior == "normal":
                middle, width, _ = self._stand_ins.get(name, _FLAT)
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


def _with_normal_priors(problem: Problem, names: Any) -> Problem:
    unknowns = list_unknowns(problem.model, problem.stokes, names, ())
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
        low, middle, high = np.percentile(np.clip(draws, *density.bounds), [2.3, 50, 97.7])
        return _StandIn(float(middle), float(high - low) / 3, True)
    if np.isfinite(density.bounds).all():
        return _StandIn(float(np.mean(density.bounds)), float(np.ptp(density.bounds)) / 3, False)
    return _FLAT
