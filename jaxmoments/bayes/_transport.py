"""A change of variables, learnt from draws, in which the posterior is near a standard normal.

Each coordinate is a polynomial in the variables before it, plus its own variable times a width.
That straightens the thin, curved ridges on which a sampler would crawl. It affects only the speed.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments.moments._indices import Index, multi_indices

# How many of the leading variables enter terms of each degree above the first.
_VARIABLES_BY_DEGREE = {2: 6, 3: 3, 4: 2}
_SIGNIFICANT = 3.0  # a term that is only noise would bend the tails
_SATURATION = 3.0  # of the variables that set a width


class Transport(NamedTuple):
    """The coefficients, in one pixel or with lanes on a last axis."""

    centre: Float[Any, "row monomial *lane"]
    log_width: Float[Any, "row searched+1 *lane"]

    def __call__(self, z: Float[Array, "row lane"]) -> tuple[Array, Array]:
        """The coordinates, and the logarithm of the Jacobian."""
        log_width = (self.log_width * jnp.stack(_saturated(z, jnp))[None]).sum(axis=1)
        centre = (self.centre * jnp.stack(_monomials(z, jnp))[None]).sum(axis=1)
        return centre + jnp.exp(log_width) * z, log_width.sum(axis=0)


@functools.cache
def _powers(size: int) -> tuple[Index, ...]:
    powers = list(multi_indices((1,) * size))
    for degree, most in _VARIABLES_BY_DEGREE.items():
        orders = tuple(degree * (axis < min(most, size - 1)) for axis in range(size))
        powers += [index for index in multi_indices(orders) if sum(index) == degree]
    return tuple(powers)


def _monomials(z: Array | np.ndarray, xp: Any) -> list:
    one = xp.ones(z.shape[1:])
    return [
        functools.reduce(lambda total, axis: total * z[axis], np.repeat(range(len(z)), index), one)
        for index in _powers(len(z))
    ]


def _saturated(z: Array | np.ndarray, xp: Any) -> list:
    return [xp.ones(z.shape[1:]), *(z / xp.sqrt(1 + (z / _SATURATION) ** 2))]


def gaussian(mean: np.ndarray, root: np.ndarray) -> Transport:
    """The linear transport to a Gaussian, whose covariance has this lower triangular root."""
    size = len(mean)
    centre, log_width = np.zeros((size, len(_powers(size)))), np.zeros((size, size + 1))
    centre[:, 0], centre[:, 1 : size + 1] = mean, np.tril(root, -1)
    log_width[:, 0] = np.log(np.diag(root))
    return Transport(centre, log_width)


def identity(size: int) -> Transport:
    """The transport that changes nothing."""
    return gaussian(np.zeros(size), np.eye(size))


def learn(
    x: Float[np.ndarray, "row draw"],
) -> tuple[Transport, Float[np.ndarray, "row draw"]]:
    """The transport for one pixel's draws, and those draws in its variables."""
    size, powers = len(x), np.array(_powers(len(x)))
    transport, z = identity(size), np.zeros_like(x)
    for axis, row in enumerate(x):
        known = np.flatnonzero(~powers[:, axis:].any(axis=1))
        features, saturated = np.array(_monomials(z, np))[known], np.array(_saturated(z, np))
        is_linear, width = powers[known].sum(axis=1) <= 1, np.ones(len(row))
        for _ in range(2):  # the second time, each draw weighs as its width says
            centre = _regress(features / width[None], (row - row.mean()) / width, is_linear)
            residual = row - row.mean() - centre @ features
            spread = np.sqrt(np.mean(residual**2)) + 1e-14 * abs(row.mean()) + 1e-150
            logarithm = np.log(np.abs(residual) + 0.1 * spread)
            log_width = _regress(saturated[: axis + 1], logarithm, np.arange(axis + 1) == 0)
            width = np.exp(log_width @ saturated[: axis + 1] - log_width[0])
        log_width[0] = np.log(np.sqrt(np.mean((residual / width) ** 2)) + 1e-6 * spread)
        centre[0] += row.mean()
        transport.centre[axis, known], transport.log_width[axis, : axis + 1] = centre, log_width
        z[axis] = residual / width / np.exp(log_width[0])
    return transport, z


def _regress(features: np.ndarray, target: np.ndarray, always: np.ndarray) -> np.ndarray:
    """Least squares, dropping the least significant term until all that remain are needed."""
    gram, overlap = features @ features.T, features @ target
    gram += np.diag(1e-9 * np.diag(gram) + 1e-30)
    inverse = np.linalg.inv(gram)
    solution, kept = inverse @ overlap, np.ones(len(features), bool)
    variance = np.mean((target - solution @ features) ** 2)
    while (optional := np.flatnonzero(kept & ~always)).size:
        significance = solution[optional] ** 2 / np.diag(inverse)[optional]
        if significance.min() > _SIGNIFICANT**2 * variance:
            break
        weakest = optional[significance.argmin()]
        column = inverse[:, weakest] / inverse[weakest, weakest]
        solution = solution - column * solution[weakest]
        inverse, kept[weakest] = inverse - np.outer(column, inverse[weakest]), False
    return np.where(kept, solution, 0)
