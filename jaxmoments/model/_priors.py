"""Which prior belongs to which parameter, and what it asks of it."""

import functools
import re
from collections.abc import Mapping

import numpy as np

from jaxmoments._core import (
    Distribution,
    InputError,
    Name,
    Values,
    as_values,
    check_distribution,
    suggest,
    unwrapped,
)
from jaxmoments.model._model import Model

Priors = Mapping[str, Distribution]


def match_priors(model: Model, priors: Priors) -> dict[str, Distribution]:
    """The prior of each parameter that has one. The pattern that spells out the most wins."""
    if not isinstance(priors, Mapping):
        raise InputError("`priors` must map parameter names to NumPyro distributions.")
    for pattern, prior in priors.items():
        check_distribution(f"The prior on {pattern!r}", prior)
    names = model.parameters, tuple(priors)
    free, unmatched = _names_and_unmatched(*names)
    for pattern in unmatched:
        _check_unmatched(model, pattern, free)
    return {name: priors[pattern] for name, pattern in _winners(*names)}


def _forms(name: str) -> set[str]:
    return {name, str(Name(name).in_form("coefficient"))}


@functools.lru_cache(maxsize=256)
def _names_and_unmatched(
    parameters: tuple[str, ...], patterns: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    free = sorted(name for parameter in parameters for name in _forms(parameter))
    return free, [own for own in patterns if not any(matches(own, name) for name in free)]


@functools.lru_cache(maxsize=256)
def _winners(parameters: tuple[str, ...], patterns: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each name that has a prior, with its pattern."""
    matched = []
    for names in map(_forms, parameters):
        rivals = sorted(
            (-specificity(pattern), pattern, name)
            for name in names
            for pattern in patterns
            if matches(pattern, name)
        )
        if len(rivals) > 1 and rivals[0][0] == rivals[1][0]:
            (_, first, name), (_, second, other) = rivals[:2]
            raise InputError(
                f"The priors {first!r} on {name!r} and {second!r} on {other!r} compete for one "
                "parameter. Keep one, or spell out the name."
            )
        matched += [(name, pattern) for _, pattern, name in rivals[:1]]
    return matched


def matches(pattern: str, name: str) -> bool:
    """Where `*` stands for any text."""
    return bool(re.fullmatch(".*".join(map(re.escape, str(pattern).split("*"))), name, re.DOTALL))


def specificity(pattern: str) -> float:
    if "*" not in pattern:
        return np.inf
    # So that neither way to name a moment outranks the other by its length.
    return len(pattern.replace("coefficient", "omega").replace("*", ""))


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


def mean_and_width(name: str, prior: Distribution) -> tuple[Values, Values] | None:
    """Those of a normal prior; None for any other."""
    from numpyro.distributions import Normal

    prior = unwrapped(prior)
    if type(prior) is not Normal:
        return None
    mean, width = (as_values(value, f"The prior on {name!r}") for value in (prior.loc, prior.scale))
    if isinstance(width, np.ndarray) and width.size == 1 and not width.item() > 0:
        raise InputError(
            f"The prior on {name!r} needs a positive width, not {width.item():g}. To hold "
            "a parameter still, use `fixed`."
        )
    return mean, width
