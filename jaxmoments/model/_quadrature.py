"""A distribution as a few weighted emitters."""

import itertools
import warnings

import jax
import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    Density,
    Distribution,
    InputError,
    is_quantity,
    jacobi_matrix,
    nodes_and_shares,
)

_GRID = 8001
_NEGLIGIBLE = 150.0  # in the logarithm of the density, so that high powers converge too

Rule = tuple[Float[np.ndarray, "parameter node"], Float[np.ndarray, " node"]]


def gauss_rule(names: tuple[str, ...], distribution: Distribution, count: int) -> Rule:
    """Nodes and weights that average polynomials up to degree `2 count - 1` exactly."""
    from numpyro.distributions import MultivariateNormal

    if is_quantity(jax.tree.leaves(distribution)):
        raise InputError(
            f"The distribution of {', '.join(names)} holds quantities, whose units NumPyro "
            "ignores. Give it plain numbers, in GHz and K."
        )
    if isinstance(distribution, MultivariateNormal) and distribution.shape() == (len(names),):
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        standard, shares = product_rule([(nodes[None], weights / weights.sum())] * len(names))
        mean, root = np.asarray(distribution.loc), np.asarray(distribution.scale_tril)
        return mean[:, None] + root @ standard, shares
    if len(names) > 1 or distribution.shape() or distribution.is_discrete:
        raise InputError(
            f"The distribution of {', '.join(names)} must be a continuous one of a single number, "
            "or a MultivariateNormal of that many. For any other, give Population its samples."
        )
    nodes, shares = nodes_and_shares(jacobi_matrix(*_on_a_fine_grid(names[0], distribution), count))
    return nodes[None], shares


def product_rule(rules: list[Rule]) -> Rule:
    """The rule for independent parameters."""
    picks = np.array(list(itertools.product(*(range(len(weights)) for _, weights in rules)))).T
    chosen = [
        (nodes[:, pick], weights[pick]) for (nodes, weights), pick in zip(rules, picks, strict=True)
    ]
    return np.concatenate([n for n, _ in chosen]), np.prod([w for _, w in chosen], axis=0)


def _on_a_fine_grid(name: str, distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule where the support is the whole line, which converges exponentially."""
    own = Density(f"The distribution of {name!r}", distribution)
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        transform = own.bijection
        samples = np.asarray(transform.inv(distribution.sample(jax.random.key(0), (1000,))))
        low, middle, high = np.percentile(samples, [5, 50, 95])
        steps = np.linspace(-5, 5, _GRID)
        line = middle + (high - low) * np.sinh(steps)
        values = np.asarray(transform(line))
        density = own.log_density(values) + transform.log_abs_det_jacobian(line, values)
    density = np.asarray(density) + np.log(np.cosh(steps))
    density = np.where(np.isfinite(density) & np.isfinite(values), density, -np.inf)
    kept = density > density.max() - _NEGLIGIBLE
    weights = np.exp(density - density.max())
    spread = np.where(kept, weights * (np.where(kept, values, 0) - values[_GRID // 2]) ** 2, 0)
    if spread[[0, -1]].max() > 1e-20 * spread.max():
        raise InputError(
            f"The distribution of {name!r} has tails too heavy to have moments. Truncate it."
        )
    return values[kept], weights[kept] / weights[kept].sum()
