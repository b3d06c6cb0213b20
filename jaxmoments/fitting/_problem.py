"""A model, its priors and the data, laid out for the solver."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import Values
from jaxmoments.fitting._compiler._backends import block_and_chunk
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.model._priors import Distribution
from jaxmoments.model._unknowns import Unknown
from jaxmoments.moments._variables import VARIABLES, Variable

# Arrays with pixels on the last axis, which has length one if the value is the same in all.
# The keys are "data", "sigma" and any "covariance"; and "value ", "mean " or "width " before a
# parameter's name.
Inputs = Mapping[str, Array]

TOLERANCE = 1e-8  # in the objective, which is 1e-4 of a sigma
# Where rounding or a kink stops a descent before that, this is still a hundredth of a sigma.
STALLED_TOLERANCE = 1e-4


class Problem(eqx.Module):
    """All that pixels share. Only its static part decides what is compiled."""

    model: Model  # its values are read from the inputs
    channels: Channels
    gains: dict[str, Values]  # by component
    other_priors: dict[str, Distribution]
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)
    stokes: str = eqx.field(static=True)
    residuals: str = eqx.field(static=True)
    correlated: str = eqx.field(static=True)  # between what the noise is, if at all
    devices: tuple[Any, ...] = eqx.field(static=True, default=())  # that share out the pixels
    tolerance: float | Array = TOLERANCE
    is_part: bool = False  # of a map, whose other pixels may be better observed
    is_brief: bool = False  # so that the quick route would not repay its compilation

    @property
    def strictness(self) -> Array:
        """The share of the usual allowance for rounding that the tolerance leaves."""
        return jnp.minimum(self.tolerance / TOLERANCE, 1)

    @property
    def linear(self) -> list[Unknown]:
        """Those solved exactly."""
        return [unknown for unknown in self.unknowns if unknown.is_linear]

    @property
    def nonlinear(self) -> list[Unknown]:
        """Those found by iteration."""
        return [unknown for unknown in self.unknowns if not unknown.is_linear]

    @property
    def spectral(self) -> list[Unknown]:
        """The free parameters of the SEDs."""
        return [unknown for unknown in self.unknowns if unknown.role == "spectral"]

    @property
    def moments(self) -> list[Unknown]:
        """The omegas and the coefficients."""
        return [unknown for unknown in self.unknowns if unknown.is_moment]

    @property
    def couples_stokes(self) -> bool:
        """Whether the linear unknowns form one system, and not one for each Stokes parameter."""
        return self.correlated in ("stokes", "both") or any(u.is_aligned for u in self.unknowns)

    def as_systems(self, rows: Float[Array, "row stokes pixel"]) -> Array:
        """Data or linear unknowns as (row, system, pixel)."""
        count, stokes, pixels = rows.shape
        return rows.reshape(count * stokes, 1, pixels) if self.couples_stokes else rows

    def named_linear(self, systems: Float[Array, "row system pixel"]) -> dict[str, Array]:
        """The linear unknowns by name."""
        rows = systems.reshape(len(self.linear), len(self.stokes), systems.shape[-1])
        return {unknown.name: row for unknown, row in zip(self.linear, rows, strict=True)}

    def only(self, unknowns: Sequence[Unknown]) -> "Problem":
        """The problem with these unknowns, and their priors."""
        priors = {u.name: self.other_priors[u.name] for u in unknowns if u.prior == "other"}
        return dataclasses.replace(self, unknowns=tuple(unknowns), other_priors=priors)

    def with_all_searched(self) -> "Problem":
        """The same problem, in which nothing counts as linear."""
        return self.only([unknown._replace(is_linear=False) for unknown in self.unknowns])

    def width_of(self, unknown: Unknown) -> int:
        """How many numbers the unknown holds in each pixel."""
        return 1 if unknown.role == "spectral" else len(self.stokes)

    @property
    def searched(self) -> list[Unknown]:
        """The unknown to which each row of the iteration's vector belongs."""
        return [unknown for unknown in self.nonlinear for _ in range(self.width_of(unknown))]

    @property
    def size(self) -> int:
        """How many numbers all unknowns hold in each pixel."""
        return sum(map(self.width_of, self.unknowns))

    @property
    def freedom(self) -> int:
        """How many of those are fitted."""
        return self.size - sum(unknown.is_pinned for unknown in self.unknowns)

    @property
    def block_and_chunk(self) -> tuple[int, int]:
        """How many pixels take their steps together, and how many one call holds."""
        return block_and_chunk(len(self.channels) * len(self.stokes), self.size)

    def variable(self, unknown: Unknown) -> Variable:
        """The expansion variable of an SED's parameter. For anything else, the linear one."""
        if unknown.role != "spectral":
            return VARIABLES["linear"]
        return VARIABLES[self.model.components[unknown.label]._variables[unknown.position]]

    def split(self, vector: Array) -> dict[str, Array]:
        """The rows of the iteration's vector, by name."""
        ends = np.cumsum([0, *map(self.width_of, self.nonlinear)])
        return {u.name: vector[ends[i] : ends[i + 1]] for i, u in enumerate(self.nonlinear)}

    def join(self, values: Mapping[str, Any], pixels: int) -> Array:
        """The reverse of `split`. What is not given is zero."""
        rows = [
            jnp.broadcast_to(jnp.asarray(values.get(u.name, 0), float), (self.width_of(u), pixels))
            for u in self.nonlinear
        ]
        return stored(jnp.concatenate(stored(rows))) if rows else jnp.zeros((0, pixels))
