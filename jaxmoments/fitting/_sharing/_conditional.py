"""Fits and simulations of a map's pixels, at fixed values of the shared parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxmoments._core import (
    ABSURD,
    AnyArray,
    Values,
    array_module,
    as_float64,
    is_staged,
    stop_gradients,
)
from jaxmoments._kernels import Progress
from jaxmoments._likelihood import (
    Inputs,
    Misfit,
    Named,
    Problem,
    as_unknowns,
    is_observed,
    map_good_pixels,
    simulate,
    whiten,
)
from jaxmoments.fitting._minima import (
    Estimates,
    Good,
    Settings,
    differentiable,
    fit_pixels,
    without_inner_loop,
)

Noise = Float[AnyArray, "channel stokes pixel"]


class Fitted(NamedTuple):
    """Each pixel at its minimum. A pixel that has not converged holds zeros."""

    values: dict[str, Float[AnyArray, "#stokes pixel"]]  # in the solver's form
    score: Float[AnyArray, "shared pixel"]
    chi2: Float[AnyArray, " pixel"]
    is_good: Good


class Simulation(NamedTuple):
    """The true values of a simulated map, and its standard normal noise."""

    values: Named
    noise: Noise
    is_good: Good  # the other pixels get no data


class Conditional(NamedTuple):
    """A map's problem given the shared values. It is posed once for all the fits of a sweep."""

    problem: Problem  # of the unknowns that have a value in each pixel
    inputs: Inputs  # whose `values` include the shared ones
    joint: Problem  # with the shared unknowns too, but not their priors
    thresholds: Float[Values, "channel stokes 1"] | None  # as in `Part`

    @classmethod
    def of(cls, problem: Problem, inputs: Inputs) -> "Conditional":
        """For a map whose pixels share nothing."""
        return cls(problem, inputs, without_inner_loop(problem), mean_limits(inputs))

    def minima(self, settings: Settings, progress: Progress | None = None) -> Estimates:
        """Each pixel's minimum, without its covariance or derivatives."""
        brief = Settings(settings.max_steps, settings.tolerance, with_covariance=False)
        return fit_pixels(self.problem, self.inputs, brief, progress)

    def fit(self, settings: Settings) -> Estimates:
        """Each pixel's minimum, with derivatives if anything is traced."""
        if not is_staged(self.problem, self.inputs):
            return self.minima(settings)
        found = Conditional.minima(*stop_gradients((self, settings)))
        return differentiable(self.problem, self.inputs.in_doubles(), found)

    def reported(self, found: Estimates) -> Named:
        """The values of the fit `found`, with the shared ones."""
        shared = self.joint.unknowns[len(self.problem.unknowns) :]
        return found.values | {str(u.name): self.inputs.values[u.name] for u in shared}

    def scored(self, found: Estimates) -> Fitted:
        """The fit `found`, with each pixel's part in the score of the shared parameters."""
        maps, count = (self.inputs, self.reported(found)), self.joint.size - self.problem.size
        return map_good_pixels(_score, self.joint, maps, found.converged, count=count)

    def thinned(self, stride: int) -> "Conditional":
        """One pixel in `stride`."""
        return self._replace(inputs=thinned(self.inputs, stride))

    def simulated(self, *simulations: Simulation) -> "Conditional":
        """Simulated maps, end to end as one longer map, so that one call fits them all."""
        inputs, (values, noise, is_good) = self.inputs, _joined(simulations)
        if len(simulations) > 1:
            pixels, xp = inputs.pixels, array_module(inputs)
            inputs = jax.tree.map(
                lambda a: xp.tile(as_float64(a), len(simulations)) if a.shape[-1] == pixels else a,
                inputs,
            )
        maps = inputs, values, noise, self.thresholds
        changed = map_good_pixels(simulate, self.joint, maps, is_good, fill=np.nan)
        return self._replace(inputs=inputs._replace(**changed))


def mean_limits(inputs: Inputs) -> Float[Values, "channel stokes 1"] | None:
    """The mean upper limit in units of sigma, or far below any datum in a channel without one."""
    if inputs.limits is None:
        return None
    xp = array_module(inputs)
    data, sigma = as_float64(inputs.data), as_float64(inputs.sigma)
    is_limit = (inputs.limits != 0) & is_observed(data, sigma) & (sigma > 0) & xp.isfinite(data)
    ratios = xp.where(is_limit, data, 0) / xp.where(is_limit, sigma, 1)
    count = is_limit.sum(axis=-1, keepdims=True)
    return xp.where(count > 0, ratios.sum(axis=-1, keepdims=True) / xp.maximum(count, 1), -ABSURD)


def thinned(maps: PyTree, stride: int) -> PyTree:
    """One pixel in `stride` of each map."""
    return jax.tree.map(lambda array: array[..., ::stride], maps)


def apart(
    maps: Float[AnyArray, "*rows joined"], count: int
) -> list[Float[AnyArray, "*rows pixel"]]:
    """The `count` maps that lie end to end."""
    pixels = maps.shape[-1] // count
    return [maps[..., k * pixels : (k + 1) * pixels] for k in range(count)]


def _joined(maps: Sequence[PyTree]) -> PyTree:
    xp = array_module(maps)
    return jax.tree.map(lambda *rows: xp.concatenate(rows, -1), *maps) if maps[1:] else maps[0]


def _score(problem: Problem, inputs: Inputs, reported: Named, count: int) -> Fitted:
    values = as_unknowns(problem, inputs, reported)
    misfit = Misfit(problem, inputs, whiten(problem, inputs), values)
    found = misfit.descent(misfit.residuals)[-count:], misfit.data.chi2(misfit.residuals)
    is_good = jnp.isfinite(found[0].sum() + found[1])
    score, chi2 = (jnp.where(is_good, array, 0) for array in found)
    return Fitted(values, score, chi2, is_good)
