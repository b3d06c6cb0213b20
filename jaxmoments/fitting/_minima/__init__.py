"""The minimum of each pixel by itself: the solver, the search, and how a minimum moves."""

from jaxmoments.fitting._minima._estimates import (
    MAX_STEPS,
    STALLED_TOLERANCE,
    TOLERANCE,
    Estimates,
    Settings,
    Status,
)
from jaxmoments.fitting._minima._implicit import (
    Good,
    Newton,
    active_set,
    diagonal,
    differentiable,
    objective_at,
    uncertainty_at,
    with_jvp,
    with_jvp_of,
    without_active,
    without_inner_loop,
)
from jaxmoments.fitting._minima._search import (
    GlobalSearch,
    as_search,
    ranked,
    search_pixels,
    spread_starts,
    with_starts,
)
from jaxmoments.fitting._minima._solver import (
    FIRST_TRUST_RADIUS,
    fit_pixels,
    moved,
    next_damping,
    sizes,
    starting_values,
)
from jaxmoments.fitting._minima._unconverged import undefined_if_unconverged
from jaxmoments.fitting._minima._uniform import fit_uniform, is_uniform

__all__ = [
    "FIRST_TRUST_RADIUS",
    "MAX_STEPS",
    "STALLED_TOLERANCE",
    "TOLERANCE",
    "Estimates",
    "GlobalSearch",
    "Good",
    "Newton",
    "Settings",
    "Status",
    "active_set",
    "as_search",
    "diagonal",
    "differentiable",
    "fit_pixels",
    "fit_uniform",
    "is_uniform",
    "moved",
    "next_damping",
    "objective_at",
    "ranked",
    "search_pixels",
    "sizes",
    "spread_starts",
    "starting_values",
    "uncertainty_at",
    "undefined_if_unconverged",
    "with_jvp",
    "with_jvp_of",
    "with_starts",
    "without_active",
    "without_inner_loop",
]
