"""A change of variables, learnt from draws, in which the posterior is near a standard normal.

Each coordinate is a polynomial in the variables before it, plus its own variable times a width.
That straightens the thin, curved ridges on which a sampler would crawl. It affects only the speed.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AnyArray, Values
from jaxmoments.moments import Index, multi_indices, shifted

# How many of the leading variables enter terms of each degree above the first.
_VARIABLES_BY_DEGREE = {2: 6, 3: 3, 4: 2}
_SIGNIFICANT = 3.0  # a term that is only noise would bend the tails
_SATURATION = 3.0  # of the variables that set a width

Draws = Float[AnyArray, "*pixel row draw"]
PerDraw = Float[AnyArray, "*pixel draw"]


class Transport(NamedTuple):
    """The coefficients of one pixel, or of several."""

    centre: Float[AnyArray, "*pixel row monomial"]
    log_width: Float[AnyArray, "*pixel row row+1"]

    @classmethod
    def identity(cls, pixels: int, size: int) -> "Transport":
        return cls(np.zeros((pixels, size, len(_powers(size)))), np.zeros((pixels, size, size + 1)))

    def __call__(self, z: Draws) -> tuple[Draws, PerDraw]:
        """The coordinates, and the logarithm of the Jacobian."""
        xp: ModuleType = np if isinstance(z, np.ndarray) else jnp
        monomials = {(0,) * z.shape[-2]: xp.ones((*z.shape[:-2], z.shape[-1]))}
        for axis in range(z.shape[-2]):
            _extend(monomials, axis, z[..., axis, :])
        log_width = self.log_width @ _saturated(z, xp)
        centre = self.centre @ xp.stack(list(monomials.values()), -2)
        return centre + xp.exp(log_width) * z, log_width.sum(axis=-2)

    def inverse(self, x: Draws) -> tuple[Draws, PerDraw]:
        """The variables, and the logarithm of the same Jacobian."""
        return _row_by_row(self, x)


@functools.cache
def _powers(size: int) -> tuple[Index, ...]:
    """Those of the monomials, in the order of the last variable that each holds."""
    powers = list(multi_indices((1,) * size))
    for degree, most in _VARIABLES_BY_DEGREE.items():
        orders = tuple(degree * (axis < min(most, size - 1)) for axis in range(size))
        powers += [index for index in multi_indices(orders) if sum(index) == degree]
    return tuple(sorted(powers, key=lambda index: index[::-1]))


def _extend(monomials: dict[Index, AnyArray], axis: int, variable: PerDraw) -> None:
    """Add those that end in this variable."""
    for index in _powers(len(next(iter(monomials)))):
        if index[axis] and not any(index[axis + 1 :]):
            monomials[index] = monomials[shifted(index, axis, -1)] * variable


def _saturated(z: Draws, xp: ModuleType) -> Float[Values, "*pixel row+1 draw"]:
    one = xp.ones((*z.shape[:-2], 1, z.shape[-1]))
    return xp.concatenate([one, z / xp.sqrt(1 + (z * (1 / _SATURATION)) ** 2)], -2)


def learn(x: Draws, weights: PerDraw) -> tuple[Transport, Draws]:
    """Each pixel's transport, and its draws in those variables. Too few give the identity."""
    weights = np.where(np.isfinite(x).all(axis=1), weights, 0)
    is_known = np.count_nonzero(weights, axis=1) > 2 * x.shape[1]
    transport, z = Transport.identity(*x.shape[:2]), np.zeros_like(x)
    if is_known.any():
        x, weights = x[is_known], weights[is_known]
        heaviest = np.take_along_axis(x, weights.argmax(axis=1)[:, None, None], axis=2)
        x, found = np.where(weights[:, None] > 0, x, heaviest), Transport.identity(*x.shape[:2])
        z[is_known], _ = _row_by_row(found, x, weights / weights.sum(axis=1, keepdims=True))
        transport.centre[is_known], transport.log_width[is_known] = found
    return transport, z


@np.errstate(all="ignore")  # far from a transport's own draws its polynomials overflow
def _row_by_row(
    transport: Transport, x: Draws, weights: PerDraw | None = None
) -> tuple[Draws, PerDraw]:
    """Undo the transport. With weights, each row's coefficients are first fitted to the draws."""
    z, log_jacobian = np.zeros_like(x), np.zeros((len(x), x.shape[2]))
    monomials = {(0,) * x.shape[1]: np.ones_like(log_jacobian)}
    for axis in range(x.shape[1]):
        features, saturated = np.stack(list(monomials.values()), 1), _saturated(z[:, :axis], np)
        centre = transport.centre[:, axis, : len(monomials)]
        log_width = transport.log_width[:, axis, : axis + 1]
        if weights is not None:
            is_linear = np.sum(list(monomials), axis=1) <= 1
            centre[:], log_width[:] = _fitted(x[:, axis], weights, features, is_linear, saturated)
        logarithm = _combined(log_width, saturated)
        z[:, axis] = (x[:, axis] - _combined(centre, features)) * np.exp(-logarithm)
        log_jacobian += logarithm
        _extend(monomials, axis, z[:, axis])
    return z, log_jacobian


def _fitted(
    row: PerDraw, weights: PerDraw, features: Draws, is_linear: np.ndarray, saturated: Draws
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of one coordinate's centre, and of the logarithm of its width."""

    def mean(values: PerDraw) -> Float[np.ndarray, "pixel 1"]:
        return (weights * values).sum(axis=1, keepdims=True)

    middle, width = mean(row), np.ones_like(row)
    for _ in range(2):  # the second time, each draw weighs as its width says
        centre = _regress(features / width[:, None], (row - middle) / width, weights, is_linear)
        residual = row - middle - _combined(centre, features)
        spread = np.sqrt(mean(residual**2)) + 1e-14 * abs(middle) + 1e-150
        is_constant = np.arange(saturated.shape[1]) == 0
        log_width = _regress(saturated, np.log(abs(residual) + 0.1 * spread), weights, is_constant)
        width = np.exp(_combined(log_width[:, 1:], saturated[:, 1:]))
    log_width[:, :1] = np.log(np.sqrt(mean((residual / width) ** 2)) + 1e-6 * spread)
    centre[:, :1] += middle
    return centre, log_width


def _combined(coefficients: Float[np.ndarray, "pixel row"], features: Draws) -> PerDraw:
    return (coefficients[:, None] @ features)[:, 0]


def _regress(
    features: Draws, target: PerDraw, weights: PerDraw, always: Bool[np.ndarray, " row"]
) -> Float[np.ndarray, "pixel row"]:
    """Least squares, dropping the least significant term until all that remain are needed."""
    weighted, each = features * weights[:, None], np.arange(len(always))
    gram = np.nan_to_num(weighted @ features.swapaxes(1, 2), posinf=0, neginf=0)
    gram[:, each, each] += 1e-9 * gram[:, each, each] + 1e-30
    inverse = np.linalg.inv(gram)
    solution = (inverse @ (weighted @ target[..., None]))[..., 0]
    variance = (weights * (target - _combined(solution, features)) ** 2).sum(axis=1)
    least = _SIGNIFICANT**2 * variance * (weights**2).sum(axis=1)
    is_kept = np.ones(solution.shape, bool)
    while True:
        significance = np.where(is_kept & ~always, solution**2 / inverse[:, each, each], np.inf)
        if not (pixels := np.flatnonzero(significance.min(axis=1) <= least)).size:
            return np.where(is_kept, solution, 0)
        weakest = significance[pixels].argmin(axis=1)
        column = inverse[pixels, weakest] / inverse[pixels, weakest, weakest][:, None]
        solution[pixels] -= column * solution[pixels, weakest][:, None]
        inverse[pixels] -= column[:, :, None] * inverse[pixels, weakest][:, None]
        is_kept[pixels, weakest] = False
