"""Upper limits, whose term is `-2 ln Phi(z)` with `z = (limit - model) / sigma`.

That is convex in the model. With `lambda = phi(z) / Phi(z)`, it has the gradient and curvature of
a datum whose weight squared is `lambda (lambda + z)`, and whose residual times that weight is
`-lambda`. So near any prediction, limits are rows of the least-squares problem like the others.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._likelihood._triangular import factorise, multiply, solve_upper
from jaxmoments._likelihood._whitening import Signal, Whitened

_PEAK = 1 / math.sqrt(2 * math.pi)
# Further below a limit its term is under 1e-10, and it constrains nothing. A parameter that only
# limits could bound, and that runs away from them, is thereby found to be degenerate.
_FARTHEST = 6.5
_NEGLIGIBLE = 9.0  # from here on the term is lost in rounding
_SCALE, _DEGREE = 5.0, 23  # of the polynomial in `_excess`, which needs an odd degree
_TOLERANCE = 1e-13  # in the objective, so that the linear unknowns can run that far
_MOST_ITERATIONS = 100

Linear = Float[Array, " linear"]
Scalar = Float[Array, ""]


def about_limits(data: Whitened, prediction: Signal) -> Whitened:
    """Ordinary data with the same objective, gradient and curvature at this prediction."""
    if data.is_limit is None:
        return data
    model = data.weight * prediction
    total, root, misfit = limit_terms(jnp.where(data.is_limit, data.data - model, jnp.inf))
    rows = jnp.where(data.is_limit, root * model - misfit, data.data)
    return data._replace(
        data=rows,
        weight=jnp.where(data.is_limit, root * data.weight, data.weight),
        power=(rows * rows).sum(),
        is_limit=None,
        surplus=total - (misfit * misfit).sum(),
    )


def first_guess(data: Whitened) -> tuple[Signal, Signal]:
    """Data and weights while nothing is known: each limit as a loose measurement of its half."""
    assert data.is_limit is not None
    root = jnp.where(data.is_limit, 2 / (2 + jnp.abs(data.data)), 1)
    return jnp.where(data.is_limit, root / 2, 1) * data.data, root * data.weight


class _Descent(NamedTuple):
    best: Linear
    objective: Scalar
    step: Linear  # Newton's, from there
    share: Scalar  # of it, which is tried next
    passes: Scalar
    is_running: Bool[Array, ""]


def best_linear(
    data: Whitened,
    offset: Signal,
    columns: Float[Array, "linear channel stokes"],
    prior_means: Linear,
    prior_weights: Linear,
    start: Linear,
    is_wanted: Bool[Array, ""],
) -> Linear:
    """The minimum for a prediction that is `offset` plus any sum of `columns`; or else the start.

    A step that runs into a limit is shortened by Newton's method along its own line.
    """

    def advance(state: _Descent) -> _Descent:
        trial = state.best + state.share * state.step
        prediction = offset + combined(columns, trial)
        near = about_limits(data, prediction)
        residuals, prior_rhs = (
            near.data - near.weigh(prediction),
            (prior_means - trial) * prior_weights,
        )
        objective = near.chi2(residuals) + (prior_rhs**2).sum()
        found = factorise(near.weigh(columns), prior_weights, residuals, prior_rhs)
        error = 8 * jnp.finfo(objective.dtype).eps * jnp.sqrt(near.power)
        least = _TOLERANCE + error * (error + 2 * jnp.sqrt(jnp.abs(objective)) + 1)
        is_better = objective <= state.objective + least
        change = multiply(found.triangle, state.step)
        share = state.share + (change * found.rhs).sum() / (change**2).sum()
        share = jnp.where((share > 0) & (share < state.share), share, state.share / 2)
        is_done = (is_better & ((found.rhs**2).sum() <= least)) | jnp.isnan(objective)
        return _Descent(
            jnp.where(is_better, trial, state.best),
            jnp.where(is_better, objective, state.objective),
            jnp.where(is_better, solve_upper(found.triangle, found.rhs), state.step),
            jnp.where(is_better, 1, share),
            state.passes + 1,
            ~is_done & (state.passes < _MOST_ITERATIONS),
        )

    zero = jnp.zeros(())
    first = _Descent(start, zero + jnp.inf, jnp.zeros_like(start), zero, zero, is_wanted)
    return jax.lax.while_loop(lambda state: state.is_running, advance, first).best


def combined(columns: Float[Array, "linear channel stokes"], values: Linear) -> Signal:
    return (values[:, None, None] * columns).sum(axis=0)


def limit_terms(z: Float[Array, "*rows"]) -> tuple[Scalar, Array, Array]:
    """The sum of `-2 ln Phi(z)`; and the weight and the misfit of the datum that stands for each.

    They keep their digits in both tails. The solver spends most of its time on limits here, so
    divisions and logarithms are few.
    """
    z = jnp.where(z > _NEGLIGIBLE, _NEGLIGIBLE, z)
    is_above = z < 0  # the model
    t = jnp.where(is_above, -z, z)
    # The native executor overlaps the passes of two short loops better than those of a long one.
    excess = jax.lax.optimization_barrier(_excess(t))
    hazard, density = t + excess, _PEAK * jnp.exp(-0.5 * t * t)
    # These are lambda and lambda + z, each times `scale`.
    scale = jnp.where(is_above, 1, hazard - density)
    ratio = jnp.where(is_above, hazard, density * hazard)
    shifted = jnp.where(is_above, excess, ratio + t * scale)
    root, inverse = jnp.where(z < _FARTHEST, jnp.sqrt(ratio * shifted), 0), 1 / (shifted * scale)
    factors = hazard * jnp.where(is_above, 1 / _PEAK, shifted * inverse)
    total = jnp.where(is_above, t * t, 0).sum() + 2 * _sum_of_logarithms(factors)
    return total, root * (shifted * inverse), root * inverse * scale


@jax.custom_jvp
def _sum_of_logarithms(factors: Float[Array, "*rows"]) -> Scalar:
    """From their product, if a factor that could overflow it would be lost beside `z^2` anyway."""
    info = jnp.finfo(factors.dtype)
    largest = float(info.max) ** (1 / (factors.size + 1))
    if largest < 10 / math.sqrt(info.eps):
        return jnp.log(factors).sum()
    return jnp.log(jnp.where(factors > largest, largest, factors).prod())


_sum_of_logarithms.defjvps(lambda change, _, factors: (change / factors).sum())


def _excess(t: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """`phi(t) / Phi(-t) - t` for t >= 0, in plain arithmetic that runs in vector lanes."""
    inverse = 1 / (t + _SCALE)
    y = 1 - 2 * _SCALE * inverse
    square, coefficients = y * y, _coefficients()[::-1]
    odd, even = (
        functools.reduce(lambda total, c: total * square + c, own[1:], jnp.asarray(own[0]))
        for own in (coefficients[::2], coefficients[1::2])
    )
    return (even + y * odd) * inverse


@functools.cache
def _coefficients() -> list[float]:
    """Of that function times `t + scale`, as a polynomial in `(t - scale) / (t + scale)`."""

    def exact(y: float) -> float:
        t = _SCALE * (1 + y) / (1 - y)
        if t < 1:
            excess = 2 * _PEAK * math.exp(-t * t / 2) / math.erfc(t / math.sqrt(2)) - t
        else:  # Laplace's continued fraction
            excess = functools.reduce(lambda rest, n: n / (t + rest), range(500, 0, -1), 0.0)
        return excess * (t + _SCALE)

    nodes = np.polynomial.chebyshev.chebpts1(4 * _DEGREE)
    series = np.polynomial.Chebyshev.fit(nodes, list(map(exact, nodes)), _DEGREE, domain=(-1, 1))
    return list(map(float, np.polynomial.chebyshev.cheb2poly(series.coef)))
