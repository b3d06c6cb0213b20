"""Priors on moments: from what is known of the emitters, and from what any population obeys."""

import math
import operator
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import Distribution, InputError, Name, in_float64, unknown_name
from jaxmoments._likelihood import Inputs, Named, Problem, fixed_values
from jaxmoments.model import Model
from jaxmoments.moments import VARIABLES, multi_indices


def scatter_priors(
    model: Model, scatter: Mapping[str, Float[ArrayLike, "*pixels"]], *, first_moments: bool = False
) -> dict[str, Distribution]:
    """A Normal prior on each moment, from the rms by which emitters differ in each parameter.

    Each has the mean and the width of `u^k`, for independent Gaussian offsets `u` of that rms. So
    it shrinks with the order, and is wide enough even if one emitter outshines the rest.

    Args:
        scatter: By the name of an SED's parameter, in its own unit; a number or a map.
        first_moments: Whether free parameters have them too, as in polarisation or if shared.

    Example:
        >>> model = jm.Model(sync=jm.Synchrotron(order=2))
        >>> priors = jm.bayes.scatter_priors(model, {"sync.beta": 0.2})
        >>> print(f"{priors['sync.omega_beta2'].loc:.3f} +- {priors['sync.omega_beta2'].scale:.3f}")
        0.040 +- 0.057
    """
    from numpyro.distributions import Normal

    if first_moments:
        model = model._with_first_moments()
    known = [f"{label}.{name}" for label, c in model.components.items() for name in c.params]
    for name in scatter:
        if name not in known:
            raise unknown_name("parameter of an SED", name, known)
    priors = {}
    for label, component in model.components.items():
        names = [f"{label}.{name}" for name in component.params]
        if not any(name in scatter for name in names):
            continue
        widths = []
        for name, pivot, variable, order in zip(
            names, component.params.values(), component._variables, component._orders, strict=True
        ):
            if order and name not in scatter:
                raise InputError(f"{name!r} has moments too. Give its scatter, or the order 0.")
            rms = np.asarray(
                component._as_offset(
                    Name(name).parameter, scatter.get(name, 1.0), f"The scatter of {name!r}"
                )
            )
            if not rms.ndim and not 0 < rms < np.inf:
                raise InputError(f"The scatter of {name!r} must be positive, not {rms:g}.")
            drift = in_float64("A prior", VARIABLES[variable].drift, pivot)
            widths.append(np.where(rms > 0, rms, np.nan) * np.abs(np.asarray(drift)))
        for moment, index in component.moments.items():
            size = math.prod(width**power for width, power in zip(widths, index, strict=True))
            mean, square = (math.prod(_gaussian_moment(n * k) for k in index) for n in (1, 2))
            width = size * math.sqrt(square - mean**2)
            priors[f"{label}.omega_{moment}"] = Normal(size * mean, width, validate_args=False)
    return priors


def _gaussian_moment(power: int) -> int:
    return 0 if power % 2 else math.prod(range(power - 1, 0, -2))


def is_realisable(problem: Problem, inputs: Inputs, values: Named) -> Bool[Array, " lane"]:
    """Whether the square of every polynomial in the offsets has a positive mean.

    At order 2 that is a positive definite covariance. At order 4 it bounds skewness and kurtosis.
    """
    values, allowed = {**fixed_values(problem, inputs), **values}, jnp.ones(1, bool)
    for label, component in problem.model.components.items():
        moments = {component._terms[0]: jnp.ones(1)}
        for name, index in component.moments.items():
            if (omega := values.get(f"{label}.omega_{name}")) is None:
                omega = values[f"{label}.coefficient_{name}"] / values[f"{label}.amplitude"]
            moments[index] = omega[0]
        monomials = multi_indices(tuple(order // 2 for order in component._orders))
        matrix = [
            [moments.get(tuple(map(operator.add, left, right)), 0.0) for right in monomials]
            for left in monomials
        ]
        while matrix:  # Gauss's elimination: all pivots are positive if the matrix is
            (pivot, *top), *rest = matrix
            allowed &= pivot > 0
            matrix = [
                [a - first * b / pivot for a, b in zip(row, top, strict=True)]
                for first, *row in rest
            ]
    return allowed
