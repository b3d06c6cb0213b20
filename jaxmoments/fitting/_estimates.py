"""What a fit reports of each pixel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmoments.fitting._status import Status


class Estimates(NamedTuple):
    """One pixel's. For a map, each array has a last axis of pixels."""

    values: dict[str, Any]  # with a row for each Stokes parameter, or one for all
    errors: dict[str, Any]
    covariance: Any  # the upper triangle, row by row; or None
    chi2: Any
    objective: Any
    dof: Any
    steps: Any
    status: Any

    @property
    def has_fit(self) -> Any:
        return self.status <= Status.NOT_CONVERGED.value

    @property
    def converged(self) -> Any:
        return self.status <= Status.AT_BOUND.value

    def unless_failed(self, xp: Any = jnp) -> "Estimates":
        """With NaN where the status says so, and with counts as integers."""
        has_fit = self.has_fit

        def blanked(array: Any) -> Any:
            return xp.where(xp.broadcast_to(has_fit, array.shape), array, xp.nan)

        counts = (
            count.astype(kind) for count, kind in zip(self[5:], ("i4", "i4", "i1"), strict=True)
        )
        return Estimates(*jax.tree.map(blanked, self[:5]), *counts)
