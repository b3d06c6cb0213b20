"""Internal linear combinations that remove moment spectra."""

from jaxmoments.analysis._ilc._maps import as_counts, ilc, one_field, weighted_sum
from jaxmoments.analysis._ilc._weights import (
    ILC,
    WORST_RESPONSE,
    check_independent,
    constrained,
    ilc_weights,
    least_variance,
)

__all__ = [
    "ILC",
    "WORST_RESPONSE",
    "as_counts",
    "check_independent",
    "constrained",
    "ilc",
    "ilc_weights",
    "least_variance",
    "one_field",
    "weighted_sum",
]
