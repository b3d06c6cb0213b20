"""Posteriors, the priors that physics suggests, and parts for NumPyro models of your own."""

from jaxmoments.bayes._comparison import Comparison, compare
from jaxmoments.bayes._diagnostics import Flag
from jaxmoments.bayes._likelihood import draw_linear, log_likelihood
from jaxmoments.bayes._posterior import Posterior
from jaxmoments.bayes._priors import scatter_priors
from jaxmoments.bayes._sample import sample

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.bayes._diagnostics import (
    LEAST_EFFECTIVE as LEAST_EFFECTIVE,
    MOST_DIVERGENCES as MOST_DIVERGENCES,
    MOST_R_HAT as MOST_R_HAT,
    r_hat_and_ess as r_hat_and_ess,
    tail_ess as tail_ess,
)
from jaxmoments.bayes._parts import (
    PartSampler as PartSampler,
    check_counts as check_counts,
    seed_words as seed_words,
)
from jaxmoments.bayes._posterior import misfit_warnings as misfit_warnings
from jaxmoments.bayes._summaries import LEVELS as LEVELS, TAKEN as TAKEN

__all__ = [
    "Comparison",
    "Flag",
    "Posterior",
    "compare",
    "draw_linear",
    "log_likelihood",
    "sample",
    "scatter_priors",
]
