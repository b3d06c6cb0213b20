"""Fitting a map that is read one part at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoments._core import Values
from jaxmoments.fitting._devices import placed
from jaxmoments.fitting._fit import MAX_STEPS, find_minima
from jaxmoments.fitting._observations import as_observations
from jaxmoments.fitting._posing import pose
from jaxmoments.fitting._problem import TOLERANCE, Problem
from jaxmoments.fitting._result import FitResult, as_result
from jaxmoments.fitting._search import as_search
from jaxmoments.fitting._sharing._pivots import Pivots
from jaxmoments.fitting._sharing._regions import Regions
from jaxmoments.fitting._sharing._shared import Part


class PartFitter(NamedTuple):
    """The keywords of `fit`. No part is refused for its pixels, since others may be better."""

    residuals: str = "absolute"
    search: str = "local"
    max_steps: int = MAX_STEPS
    tolerance: float = TOLERANCE
    devices: tuple[Any, ...] = ()
    is_brief: bool = False

    def fit(self, arguments: Any) -> FitResult:
        """Of a model, channels, data, sigma, priors and stokes."""
        problem, inputs = self._posed(arguments, ())
        search = as_search(self.search, problem)
        return _as_result(problem, find_minima(problem, inputs, search, self.max_steps, False)[0])

    def with_shared(self, arguments: Any, regions: Regions, cell: np.ndarray) -> Part:
        """The same, for `Part.sums` to add to those of the other parts."""
        return Part(*self._posed(arguments, regions.names), regions, cell)

    def fit_about(self, part: Part, pivots: Pivots) -> FitResult:
        """Once the shared parameters are known."""
        return _as_result(part.problem, part.estimates(pivots, self.max_steps, False))

    def _posed(self, arguments: Any, shared: tuple[str, ...]) -> tuple[Problem, dict[str, Values]]:
        model, channels, data, sigma, priors, stokes = arguments
        seen = as_observations(channels, data, sigma, stokes, self.residuals, is_part=True)
        problem, inputs = pose(model, channels, seen, priors, stokes, self.residuals, {}, shared)
        settings = {name: getattr(self, name) for name in ("devices", "tolerance", "is_brief")}
        problem = dataclasses.replace(problem, is_part=True, **settings)
        return problem, placed(inputs, self.devices) if self.devices else inputs


def _as_result(problem: Problem, estimates: Any) -> FitResult:
    return as_result(problem, [jax.device_get(estimates)], estimates.chi2.shape)
