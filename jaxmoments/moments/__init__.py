"""Derivative spectra, and the mathematics of moments."""

from jaxmoments.moments._derivatives import derivatives
from jaxmoments.moments._statistics import (
    convergence,
    from_cumulants,
    gaussian_closure,
    single_gray_body,
    to_cumulants,
)

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.moments._derivatives import (
    SED as SED,
    as_it_is_now as as_it_is_now,
    as_pytree as as_pytree,
    check_signature as check_signature,
    expansion_terms as expansion_terms,
    on_grid as on_grid,
    sees_pivot as sees_pivot,
)
from jaxmoments.moments._snapshot import Snapshot as Snapshot, recorded_digest as recorded_digest
from jaxmoments.moments._spin import (
    direction as direction,
    spin_product as spin_product,
    spin_quotient as spin_quotient,
)
from jaxmoments.moments._statistics import transformed as transformed
from jaxmoments.moments._terms import (
    VARIABLES as VARIABLES,
    Index as Index,
    Order as Order,
    Variable as Variable,
    first_axis as first_axis,
    index_label as index_label,
    multi_indices as multi_indices,
    orders_by_parameter as orders_by_parameter,
    shifted as shifted,
    variables_by_parameter as variables_by_parameter,
    with_all_below as with_all_below,
)

__all__ = [
    "convergence",
    "derivatives",
    "from_cumulants",
    "gaussian_closure",
    "single_gray_body",
    "to_cumulants",
]
