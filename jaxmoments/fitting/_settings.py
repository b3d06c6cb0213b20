"""How hard a fit tries, and what it keeps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

MAX_STEPS = 500
TOLERANCE = 1e-8  # in the objective, which is 1e-4 of a sigma
# Where rounding stops a descent before that, this is still a hundredth of a sigma.
STALLED_TOLERANCE = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """A change of the numbers compiles nothing."""

    max_steps: Any = MAX_STEPS
    tolerance: Any = TOLERANCE
    with_covariance: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def strictness(self) -> Float[Array, ""]:
        """The share of the usual allowance for rounding that the tolerance leaves."""
        return jnp.minimum(self.tolerance / TOLERANCE, 1)
