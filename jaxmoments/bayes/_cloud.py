"""Fits to jittered data and priors, which trace a posterior's ridges."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmoments._core import is_missing
from jaxmoments._likelihood import correlated
from jaxmoments.bayes._block import Block
from jaxmoments.bayes._coordinates import coordinates_of
from jaxmoments.bayes._starts import repeated
from jaxmoments.bayes._transport import Draws


def cloud(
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
