"""What a fit of one pixel is told, and what it reports."""

import dataclasses
import enum
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmoments._core import AnyArray, Values


class Status(enum.IntEnum):
    """A pixel's outcome, as `FitResult.status` holds it. From NO_DATA on, its values are NaN.

    Example:
        >>> jm.Status(3).name, jm.Status(3).message
        ('NO_DATA', 'masked, or not observed in any channel')
    """

    CONVERGED = 0
    AT_BOUND = 1
    NOT_CONVERGED = 2
    NO_DATA = 3
    DEGENERATE = 4
    BAD_INPUT = 5
    NOT_FINITE = 6
    NO_FURTHER_MINIMUM = 7
    ONLY_LIMITS = 8

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """An entry of a JAX array is no `int`."""
        return cls(int(value)) if isinstance(value, jax.Array) else None

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.AT_BOUND: "converged on a prior's bound, where errors are only a guide",
    Status.NOT_CONVERGED: "not converged: add priors, start closer, or raise max_steps",
    Status.NO_DATA: "masked, or not observed in any channel",
    Status.DEGENERATE: "too few data for the parameters, or all are zero: add priors, or mark gaps "
    "with NaN",
    Status.BAD_INPUT: "bad input: mend or mask the unusable datum, sigma, pivot or prior",
    Status.NOT_FINITE: "the model is not finite at its pivot, or not positive for logarithmic "
    "residuals: choose another",
    Status.NO_FURTHER_MINIMUM: "the search found no further minimum",
    Status.ONLY_LIMITS: "only upper limits, which a lower amplitude always fits better: give each "
    "amplitude a prior, and sample",
}

RUNNING = -1


MAX_STEPS = 500
TOLERANCE = 1e-8  # in the objective, which is 1e-4 of a sigma
# Where rounding stops a descent before that, this is still a hundredth of a sigma.
STALLED_TOLERANCE = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """A change of the numbers compiles nothing."""

    max_steps: ArrayLike = MAX_STEPS
    tolerance: ArrayLike = TOLERANCE
    with_covariance: bool = dataclasses.field(default=True, metadata={"static": True})
    debias: bool = dataclasses.field(default=True, metadata={"static": True})  # what pixels share

    @property
    def strictness(self) -> Float[Array, ""]:
        """The share of the usual allowance for rounding that the tolerance leaves."""
        return jnp.minimum(self.tolerance / TOLERANCE, 1)


class Estimates(NamedTuple):
    """One pixel's. For a map, each array has a last axis of pixels."""

    values: dict[str, Float[AnyArray, "#stokes"]]
    errors: dict[str, Float[AnyArray, "#stokes"]]
    covariance: Float[AnyArray, " pair"]  # the upper triangle, row by row; or None
    chi2: Float[Values, ""]
    objective: Float[Values, ""]
    dof: Int[Values, ""]
    steps: Int[Values, ""]
    status: Int[Values, ""]
    effective_dof: Float[Values, ""]

    @property
    def has_fit(self) -> Bool[AnyArray, ""]:
        return self.status <= Status.NOT_CONVERGED.value

    @property
    def converged(self) -> Bool[AnyArray, ""]:
        return self.status <= Status.AT_BOUND.value

    def unless_failed(self, xp: ModuleType = jnp) -> "Estimates":
        """With NaN and no degrees of freedom where there is no fit, and counts as integers."""
        has_fit = self.has_fit

        def blanked(array: Values) -> Values:
            return xp.where(xp.broadcast_to(has_fit, array.shape), array, xp.nan)

        dof, effective = (xp.where(has_fit, own, 0) for own in (self.dof, self.effective_dof))
        counts = dof.astype("i4"), self.steps.astype("i4"), self.status.astype("i1"), effective
        return Estimates._make([*jax.tree.map(blanked, self[:5]), *counts])
