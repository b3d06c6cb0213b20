"""The names and the priors of the parameters of a likelihood with power laws."""

import collections
from collections.abc import Collection, Mapping

import numpy as np

from jaxmoments._core import Distribution, InputError, Name, check_distribution, unknown_name
from jaxmoments.analysis._bmodes._foregrounds import PowerLaws
from jaxmoments.analysis._bmodes._signals import CMB_DEFAULTS, Parameter, Systematics
from jaxmoments.model import Priors, matches, specificity


def list_parameters(
    foregrounds: PowerLaws, systematics: Systematics, pivots: Collection[str]
) -> tuple[tuple[str, Parameter], ...]:
    """The CMB's parameters, then each component's, then the instrument's. No name may repeat."""
    model = foregrounds.model
    of_sky = [*foregrounds.parameters(), *((name, Parameter(0.0)) for name in pivots)]
    places = {label: place for place, label in enumerate(model.components)}
    known = (
        *((name, Parameter(value, name == "r")) for name, value in CMB_DEFAULTS.items()),
        *sorted(of_sky, key=lambda entry: places.get(Name(entry[0]).label, len(places))),
        *systematics.parameters(),
    )
    names = [*(name for name, _ in known), *model._defaults().keys() - set(pivots)]
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"Two parameters would be called {name!r}. Rename the component or its parameter."
        )
    return known


def priors_by_name(
    priors: Priors, known: Mapping[str, Parameter], fixed: Collection[str]
) -> dict[str, Distribution]:
    """The user's priors, and a flat one for each other parameter that has bounds."""
    from numpyro import distributions

    if not isinstance(priors, Mapping):
        raise InputError("`priors` must map parameter names to NumPyro distributions.")
    for pattern, prior in priors.items():
        check_distribution(f"The prior on {pattern!r}", prior)
        if prior.batch_shape:
            raise InputError(f"The prior on {pattern!r} holds several values. Give it one.")
        if pattern in fixed:
            raise InputError(f"{pattern!r} is fixed, so it takes no prior. Drop one of them.")
        if not any(matches(pattern, name) for name in known):
            raise unknown_name("parameter for the prior", pattern, known)
    matched = {}
    for name, (*_, (low, high)) in known.items():
        if patterns := [pattern for pattern in priors if matches(pattern, name)]:
            matched[name] = priors[max(patterns, key=specificity)]
        elif np.isfinite(high):
            matched[name] = distributions.Uniform(float(low), float(high))
        elif np.isfinite(low):
            support = distributions.constraints.greater_than(float(low))
            matched[name] = distributions.ImproperUniform(support, (), ())
    return matched
