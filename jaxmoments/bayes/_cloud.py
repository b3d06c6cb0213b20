"""Fits to jittered data and priors, which trace a posterior's ridges."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmoments._core import is_missing
from jaxmoments._likelihood import Inputs, correlated
from jaxmoments.bayes._starts import Starts, Survey, repeated


def cloud(
    starts: Starts,
    inputs: Inputs,
    survey: Survey,
    rngs: list[np.random.Generator],
    count: int,
    visit_all: bool,
) -> tuple[dict[str, Any], Bool[np.ndarray, "draw pixel"]]:
    """Fits to jittered data and priors, which trace the ridges; and which of them hold."""
    inputs = repeated(starts.as_maps(inputs), count)

    def noise(array: np.ndarray) -> np.ndarray:
        return np.concatenate([rng.normal(size=(*array.shape[:-1], count)) for rng in rngs], -1)

    data, sigma = inputs.data, inputs.sigma
    if between := starts.problem.correlated:
        jitter = correlated(noise(data), inputs.covariance, between)
    else:
        jitter = _finite(sigma) * noise(data)
    inputs = inputs._replace(data=np.where(is_missing(data), np.nan, data + jitter))
    for name, mean in inputs.means.items():
        inputs.means[name] = mean + _finite(inputs.widths[name]) * noise(mean)
    shares = survey.mass if visit_all else survey.mass[:1]
    ranks = np.concatenate(
        [rng.choice(len(p), count, p=p / p.sum()) for rng, p in zip(rngs, shares.T, strict=True)]
    )
    for unknown in starts.problem.spectral:
        found = np.array([minimum.params[unknown.name] for minimum in survey.minima])
        inputs.values[unknown.name] = found[ranks, np.arange(len(ranks)) // count][None]

    fits = starts.fit(inputs)
    objective = np.where(fits.has_fit, fits.objective, np.inf).reshape(len(rngs), count)
    typical = np.median(objective, axis=1, keepdims=True)
    holds = objective < typical + 50 + 20 * np.sqrt(typical)
    return fits.values, holds.T


def _finite(width: np.ndarray) -> np.ndarray:
    return np.where(abs(width) < 1e30, width, 0)
