"""Special functions as plain arithmetic: those that `gammaln` and `i0` need, with derivatives."""

import functools
import math

import numpy as np
from numpy.polynomial import Polynomial

from jaxmoments._kernels._graph._arithmetic import Function, horner, log, whole_power
from jaxmoments._kernels._graph._nodes import Node, Unsupported

_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510  # B_2, B_4...
_BESSEL_SPLIT, _BESSEL_DEGREE = 8.0, 28


def polygamma(n: int, x: Node) -> Node:
    """The nth derivative of the digamma function.

    The recurrence moves the argument up to where Stirling's series converges to rounding error. A
    negative argument is reflected: `psi(x) = psi(1 - x) - pi cot(pi x)`.
    """
    is_negative, steps = x < 0.0, 10 + 2 * n
    start = is_negative.choose(1.0 - x, x)
    inverse = 1.0 / (start + steps)
    terms = [
        number * math.factorial(2 * k + n - 1) / math.factorial(2 * k)
        for k, number in enumerate(_BERNOULLI, start=1)
    ]
    series = inverse * (math.factorial(n) / 2 + inverse * horner(inverse * inverse, *terms))
    if n:
        total = whole_power(inverse, n) * (series + math.factorial(n - 1))
    else:
        total = series - log(start + steps)
    for step in reversed(range(steps)):
        total += math.factorial(n) * whole_power(1.0 / (start + step), n + 1)

    derivative = Polynomial([0, 1])  # of the cotangent, as a polynomial in it
    for _ in range(n):
        derivative = derivative.deriv() * Polynomial([-1, 0, -1])
    reflected = -total - math.pi ** (n + 1) * horner(_cot_pi(x), *derivative.coef)
    value = is_negative.choose(reflected, total if n % 2 else -total)
    is_pole = (x <= 0.0) & x.apply("floor").equals(x)
    return is_pole.choose(math.inf if n % 2 else math.nan, value)


def _cot_pi(x: Node) -> Node:
    """`cot(pi x)`, from the series of the sine on [-pi / 2, pi / 2]."""
    terms = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(12)]
    rest = x - x.apply("roundeven")
    cosine, sine = (r * horner(r * r, *terms) for r in (0.5 - abs(rest), rest))
    return cosine / sine


def _of_order(order: Node, x: Node) -> Node:
    if order.op != "constant" or order.value not in range(20):
        raise Unsupported("polygamma of an order that is not a constant below 20")
    return polygamma(int(order.value), x)


@functools.cache
def _bessel_series(order: int) -> np.ndarray:
    """Chebyshev coefficients for small and large arguments, with the leading behaviour removed."""
    from scipy import fft, special

    count, scaled = 256, special.i1e if order else special.i0e
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count / 2) ** 2  # Chebyshev's, on [0, 1]
    small, large = _BESSEL_SPLIT * nodes, _BESSEL_SPLIT / nodes
    values = scaled(small) * (1 + 1 / small) ** order, scaled(large) * np.sqrt(large)
    series = fft.dct(values)[:, : _BESSEL_DEGREE + 1] / count
    series[:, 0] /= 2
    return series


def scaled_bessel(order: int, x: Node) -> Node:
    """`exp(-|x|) I(x)`, for the modified Bessel function of order 0 or 1."""

    def clenshaw(coefficients: np.ndarray, t: Node) -> Node:
        last = before = t.graph.constant(0.0)
        for coefficient in coefficients[:0:-1].tolist():
            last, before = 2.0 * t * last + (coefficient - before), last
        return t * last + (coefficients[0] - before)

    size, (small, large) = abs(x), _bessel_series(order)
    near = clenshaw(small, size * (2 / _BESSEL_SPLIT) - 1.0)
    far = clenshaw(large, 2 * _BESSEL_SPLIT / size - 1.0) / size.apply("sqrt")
    if order:
        near, far = near * x / (1.0 + size), (x < 0.0).choose(-far, far)
    return (size <= _BESSEL_SPLIT).choose(near, far)


SPECIAL: dict[str, Function] = {
    "bessel_i0e": functools.partial(scaled_bessel, 0),
    "bessel_i1e": functools.partial(scaled_bessel, 1),
    "digamma": functools.partial(polygamma, 0),
    "polygamma": _of_order,
}
