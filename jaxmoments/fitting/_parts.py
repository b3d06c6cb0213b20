"""Fitting a map that is read one part at a time."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Device

from jaxmoments._core import Values, replaced
from jaxmoments._kernels import placed
from jaxmoments._likelihood import (
    Arguments,
    Inputs,
    Problem,
    as_observations,
    pose,
    with_calibration,
)
from jaxmoments.fitting._fit import find_minima
from jaxmoments.fitting._minima import MAX_STEPS, TOLERANCE, Estimates, Settings, as_search
from jaxmoments.fitting._result import FitResult, as_result, calibration_fields
from jaxmoments.fitting._sharing import Part, Pivots, Regions


class PartFitter(NamedTuple):
    """The keywords of `fit`. No part is refused for its pixels, since others may be better."""

    residuals: str = "absolute"
    search: str = "local"
    max_steps: int = MAX_STEPS
    tolerance: float = TOLERANCE
    devices: tuple[Device, ...] = ()
    upper_limits: Values | None = None  # for each channel, or shaped like the data of the part
    calibration: Values | None = None
    offsets: Values | None = None

    @property
    def settings(self) -> Settings:
        return Settings(self.max_steps, self.tolerance, with_covariance=False)

    def fit(self, arguments: Arguments) -> FitResult:
        """Fit each pixel of one part independently.

        Here each pixel has gains and offsets of its own, as the sources of a catalogue may.
        """
        problem, inputs = self._posed(arguments, ())
        search = as_search(self.search, problem)
        return _as_result(
            problem, find_minima(problem, inputs, search, self.settings, not self.devices)[0]
        )

    def with_shared(
        self,
        arguments: Arguments,
        regions: Regions | None = None,
        cell: np.ndarray | None = None,
    ) -> Part:
        """Some pixels of a map, for `estimate_shared`. Gains are common to all."""
        posed = self._posed(arguments, () if regions is None else regions.names)
        return Part.of(*posed, regions, cell)

    def fit_about(self, part: Part, pivots: Pivots) -> FitResult:
        """Once the shared parameters are known. Even an empty part has the gains and offsets."""
        result = _as_result(part.problem, part.estimates(pivots, self.settings))
        return replaced(result, **calibration_fields(part.problem, *part.calibration(pivots)))

    def _posed(self, arguments: Arguments, shared: tuple[str, ...]) -> tuple[Problem, Inputs]:
        model, channels, data, sigma, priors, stokes = arguments
        seen = as_observations(
            channels, data, sigma, stokes, self.residuals, True, self.upper_limits
        )
        problem, inputs = pose(model, channels, seen, priors, stokes, self.residuals, {}, shared)
        problem, inputs = with_calibration(problem, inputs, self.calibration, self.offsets)
        return dataclasses.replace(problem, devices=self.devices), placed(inputs, self.devices)


def _as_result(problem: Problem, estimates: Estimates) -> FitResult:
    return as_result(problem, [jax.device_get(estimates)], estimates.chi2.shape)
