"""Which prior belongs to which parameter, and what it asks of it."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxmoments._core import InputError, Values, as_values, suggest
from jaxmoments.model._model import Model

Distribution = Any  # NumPyro's, which is imported only once a user passes one
Priors = Mapping[str, Distribution]


def match_priors(model: Model, priors: Priors) -> dict[str, Distribution]:
    """The prior of each parameter that has one. The pattern that spells out the most wins."""
    if not isinstance(priors, Mapping):
        raise InputError("`priors` must map parameter names to NumPyro distributions.")
    forms = {name: {name, name.replace(".omega_", ".coefficient_")} for name in model.parameters}
    free = sorted(set().union(*forms.values()))
    for pattern, prior in priors.items():
        check_distribution(pattern, prior)
        if not any(matches(pattern, name) for name in free):
            _check_unmatched(model, pattern, free)

    matched = {}
    for names in forms.values():
        rivals = sorted(
            (-_specificity(pattern), pattern, name)
            for name in names
            for pattern in priors
            if matches(pattern, name)
        )
        if len(rivals) > 1 and rivals[0][0] == rivals[1][0]:
            (_, first, name), (_, second, other) = rivals[:2]
            raise InputError(
                f"The priors {first!r} on {name!r} and {second!r} on {other!r} compete for one "
                "parameter. Keep one, or spell out the name."
            )
        if rivals:
            _, pattern, name = rivals[0]
            matched[name] = priors[pattern]
    return matched


def matches(pattern: str, name: str) -> bool:
    """Where `*` stands for any text."""
    return bool(re.fullmatch(".*".join(map(re.escape, str(pattern).split("*"))), name))


def _specificity(pattern: str) -> float:
    if "*" not in pattern:
        return np.inf
    # So that neither way to name a moment outranks the other by its length.
    return len(pattern.replace("coefficient", "omega").replace("*", ""))


def check_distribution(pattern: str, prior: Distribution) -> None:
    """Refuse all but a continuous distribution of one number."""
    from numpyro import distributions

    if not isinstance(prior, distributions.Distribution):
        raise InputError(
            f"The prior on {pattern!r} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(mean, sigma), not {prior!r}."
        )
    if _unwrapped(prior).event_shape or prior.is_discrete:
        raise InputError(
            f"The prior on {pattern!r} must be a continuous distribution of one number, which "
            f"{type(prior).__name__} is not."
        )


def _check_unmatched(model: Model, pattern: str, free: list[str]) -> None:
    """A wildcard may await moments of a higher order, so that one set of priors fits all."""
    for label, component in model.components.items():
        if pattern in (f"{label}.{name}" for name in component.fixed):
            raise InputError(
                f"{pattern!r} is fixed, so it takes no prior. Free it or drop the prior."
            )
        first_powers = [f"{name}1" for name in component.params]
        possible = [f"{name}{power}" for name in component.params for power in range(1, 10)]
        possible += [f"{first}_{rest}" for first in first_powers for rest in possible]
        names = [f"{label}.{form}_{k}" for form in ("omega", "coefficient") for k in possible]
        if "*" in str(pattern) and any(matches(pattern, name) for name in names):
            return
    raise InputError(f"The prior {pattern!r} matches no free parameter. {suggest(pattern, free)}")


def _unwrapped(prior: Distribution) -> Distribution:
    from numpyro.distributions import ExpandedDistribution, Independent

    while isinstance(prior, ExpandedDistribution | Independent):
        prior = prior.base_dist
    return prior


def mean_and_width(name: str, prior: Distribution) -> tuple[Values, Values] | None:
    """Those of a normal prior; None for any other."""
    from numpyro.distributions import Normal

    prior = _unwrapped(prior)
    if type(prior) is not Normal:
        return None
    mean, width = (as_values(value, f"The prior on {name!r}") for value in (prior.loc, prior.scale))
    if isinstance(width, np.ndarray) and width.size == 1 and not width.item() > 0:
        raise InputError(
            f"The prior on {name!r} needs a positive width, not {width.item():g}. To hold "
            "a parameter still, use `fixed`."
        )
    return mean, width


def is_flat(prior: Distribution) -> bool:
    """Whether the prior only sets bounds."""
    from numpyro.distributions import ImproperUniform, Uniform

    return isinstance(_unwrapped(prior), Uniform | ImproperUniform)


def bounds(prior: Distribution) -> tuple[ArrayLike, ArrayLike]:
    """The ends of the prior's support."""
    support = prior.support
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
