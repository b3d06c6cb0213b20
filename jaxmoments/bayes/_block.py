"""Some pixels that are sampled together, with what fits tell of them."""

import zlib
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxmoments._core import Values, as_float64, is_missing, replaced
from jaxmoments._likelihood import Inputs, Problem, correlated
from jaxmoments.bayes._coordinates import coordinates_of
from jaxmoments.bayes._starts import Starts, Survey, repeated
from jaxmoments.bayes._transport import Draws
from jaxmoments.fitting import FitResult, Settings as FitSettings, as_result, fit_pixels


class Settings(NamedTuple):
    """What all blocks share."""

    problem: Problem
    starts: Starts
    seed: np.ndarray
    draws: int
    chains: int
    realisable: bool

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.problem.rows)

    @property
    def linear_size(self) -> int:
        return self.problem.size - self.size


class Block(NamedTuple):
    """At least two pixels. Their randomness depends only on their own numbers."""

    settings: Settings
    pixels: Int[np.ndarray, " pixel"]  # their numbers in the whole map
    inputs: Inputs
    survey: Survey

    @classmethod
    def of(
        cls, settings: Settings, inputs: Inputs, places: Int[np.ndarray, " pixel"], first: int
    ) -> "Block":
        """Those places among inputs that begin with the pixel `first`, yet to be surveyed."""
        own = jax.tree.map(lambda a: np.array(as_float64(a)), _taken(inputs, places))
        return cls(settings, first + places, own, Survey([], np.zeros((0, len(places))), {}))

    def only(self, places: Int[np.ndarray, " pixel"]) -> "Block":
        def taken(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda array: array[..., places], tree)

        def of_fit(fit: PyTree) -> FitResult:  # whose covariance alone has its pixels first
            return replaced(taken(replaced(fit, _triangle=None)), _triangle=fit._triangle[places])

        minima, *others = self.survey
        survey = Survey(list(map(of_fit, minima)), *taken(others))
        return Block(self.settings, self.pixels[places], _taken(self.inputs, places), survey)

    @property
    def is_usable(self) -> Bool[np.ndarray, " pixel"]:
        """Where there is a fit, and the posterior is proper."""
        return np.all([self.survey.has_fit, *map(np.invert, self.survey.unbounded.values())], 0)

    def generators(self, purpose: str, attempt: int) -> list[np.random.Generator]:
        words = *self.settings.seed, zlib.crc32(purpose.encode()), attempt
        return [np.random.default_rng([*words, pixel]) for pixel in self.pixels]

    def best_fit(self) -> FitResult:
        """The survey's best. If that had stand-ins, it is taken on under the true priors."""
        problem, best = self.settings.starts.true, self.survey.minima[0]
        if not problem.densities:
            return best
        starts = {str(u.name): best.params[u.name][None] for u in problem.spectral}
        found = fit_pixels(problem, self.inputs.with_values(starts), FitSettings())
        return as_result(problem, [found], self.pixels.shape)


def at_least_two(places: Int[np.ndarray, " pixel"]) -> Int[np.ndarray, " pixel"]:
    """A lone pixel's maps would pass for shared values, and need programs of their own."""
    return np.resize(places, max(2, len(places)))


def _taken(inputs: Inputs, places: np.ndarray) -> Inputs:
    def take(array: Values) -> Values:
        return array[..., places] if array is inputs.data or array.shape[-1] > 1 else array

    return jax.tree.map(take, inputs)


def perturbed_fits(
    block: Block, ranks: Int[np.ndarray, "pixel draw"]
) -> tuple[Draws, Bool[np.ndarray, "pixel draw"]]:
    """The coordinates of fits that start from the minima of those ranks; and which of them hold.

    They only shape a proposal, so all pixels may have the same jitter.
    """
    settings, (pixels, count) = block.settings, ranks.shape
    if not settings.size:
        return np.zeros((pixels, 0, count)), np.zeros(ranks.shape, bool)
    starts, rng = settings.starts, np.random.default_rng(settings.seed)
    inputs = repeated(starts.as_maps(block.inputs), count)

    def noise(array: np.ndarray) -> np.ndarray:
        half = rng.standard_normal((*array.shape[:-1], count // 2))
        return np.tile(np.concatenate([half, -half], axis=-1), pixels)

    data, sigma = inputs.data, inputs.sigma
    if between := starts.problem.correlated:
        jitter = correlated(noise(data), inputs.covariance, between)
    else:
        jitter = _finite(sigma) * noise(data)
    inputs = inputs._replace(data=np.where(is_missing(data), np.nan, data + jitter))
    for name, mean in inputs.means.items():
        inputs.means[name] = mean + _finite(inputs.widths[name]) * noise(mean)
    for unknown in starts.problem.spectral:
        minima = np.array([minimum.params[unknown.name] for minimum in block.survey.minima])
        inputs.values[unknown.name] = minima[ranks, np.arange(pixels)[:, None]].reshape(1, -1)

    fits = starts.fit(inputs)
    objective = np.where(fits.has_fit, fits.objective, np.inf).reshape(ranks.shape)
    typical = np.median(objective, axis=1, keepdims=True)
    holds = (objective < typical + 50 + 20 * np.sqrt(typical)) & block.is_usable[:, None]
    x = coordinates_of(settings.problem, repeated(block.inputs, count), fits.values)
    return x.reshape(-1, pixels, count).swapaxes(0, 1), holds


def _finite(width: np.ndarray) -> np.ndarray:
    return np.where(abs(width) < 1e30, width, 0)
