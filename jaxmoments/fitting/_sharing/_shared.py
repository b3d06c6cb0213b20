"""The pixels' side of a fit with shared parameters, for all of a map or for any part of it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmoments._core import Values, as_float64, is_traced
from jaxmoments.fitting._estimates import Estimates, named_rows
from jaxmoments.fitting._forms import Named, as_unknowns
from jaxmoments.fitting._implicit import without_inner_loop
from jaxmoments.fitting._linearise import Point, linearise_at
from jaxmoments.fitting._local import fit_locally
from jaxmoments.fitting._pixelwise import by_blocks
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import unless_failed, with_errors
from jaxmoments.fitting._sharing._pivots import Pivots, Priors, Sums
from jaxmoments.fitting._sharing._regions import Regions, Vector
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._steps import pinned_to_bounds
from jaxmoments.fitting._triangular import factorise, inverse_root, multiply, transposed_product
from jaxmoments.fitting._whitening import whiten


class Part(NamedTuple):
    """Some pixels. The problem's last unknowns are the shared ones, in the regions' order."""

    problem: Problem
    inputs: Mapping[str, Values]
    regions: Regions
    cell: Int[Values, " pixel"]

    @property
    def priors(self) -> Priors:
        names = self.regions.names
        own = {key: array for key, array in self.inputs.items() if key.partition(" ")[2] in names}
        inputs = jax.tree.map(as_float64, own)
        return Priors(self.problem.only(self.problem.unknowns[-len(names) :]), inputs, self.regions)

    @property
    def in_pixels(self) -> Problem:
        """The problem without the shared parameters' priors, which belong to the regions."""
        own, count = self.problem.unknowns, len(self.regions.names)
        flat = [unknown._replace(prior="flat") for unknown in own[-count:]]
        return without_inner_loop(self.problem.only([*own[:-count], *flat]))

    @property
    def about_pivots(self) -> Problem:
        """The problem with the shared parameters fixed."""
        problem, names = self.problem, self.regions.names
        fixed = problem.model.with_pivots(dict.fromkeys(names, 1.0))  # inputs hold the values
        return dataclasses.replace(problem.only(problem.unknowns[: -len(names)]), model=fixed)

    def sums(self, pivots: Vector, max_steps: int) -> Sums:
        """Fit each pixel about these pivots, and add up what the pixels say of them."""
        return _sums(self.for_jax(), pivots, self._fit(pivots, max_steps))

    def estimates(self, pivots: Pivots, max_steps: int, with_covariance: bool) -> Estimates:
        """The same fit, with errors that include those of the pivots."""
        found = self._fit(pivots.values, max_steps)
        return _estimates(self.for_jax(), pivots, found, with_covariance)

    def _fit(self, pivots: Vector, max_steps: int) -> Estimates:
        xp: Any = jnp if is_traced(self, pivots) else np
        maps = xp.where(self.cell[None] >= 0, xp.asarray(pivots)[:, self.cell], np.nan)
        values = {f"value {n}": row[None] for n, row in zip(self.regions.names, maps, strict=True)}
        return fit_locally(self.about_pivots, {**self.inputs, **values}, max_steps, False)

    def for_jax(self) -> "Part":
        """With inputs that JAX can take."""
        return self._replace(inputs=jax.tree.map(as_float64, dict(self.inputs)))

    def unknowns(self, pivots: Vector, found: Estimates) -> Named:
        """Every unknown in each pixel, given a fit about the pivots."""
        own = named_rows(self.about_pivots, found.values)
        shared = dict(zip(self.regions.names, pivots[:, None, self.cell], strict=True))
        return as_unknowns(self.in_pixels, jax.tree.map(jnp.asarray, self.inputs), own | shared)


def _point(problem: Problem, inputs: Inputs, values: Named) -> Point:
    """The solver's view of a block, in which what lies on a bound stays there."""
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    if not problem.other_priors:
        return point
    is_held = pinned_to_bounds(problem, point)
    columns = jnp.where(is_held[None], 0, point.triangle).swapaxes(0, 1)
    lengths = jnp.sqrt((point.triangle**2).sum(axis=0) + ~is_held)
    factors = factorise(list(columns), jnp.where(is_held, lengths, 0), unroll=False)
    return point._replace(triangle=factors.triangle, pull=factors.project(point.pull)[0])


def sums_at(part: Part, values: Named, is_good: Array) -> Sums:
    """The last rows of a pixel's triangle are what is left once its own unknowns are fitted."""
    count = len(part.regions.names)

    def in_block(problem: Problem, inputs: Inputs, values: Named) -> Sums:
        point = _point(problem, inputs, values)
        triangle, pull = point.triangle[-count:, -count:], point.pull[-count:]
        return Sums(
            good=jnp.ones_like(point.objective),
            objective=point.objective - (point.pull[:-count] ** 2).sum(axis=0),
            rounding=point.rounding,
            pull=multiply(triangle.swapaxes(0, 1), pull),
            curvature=transposed_product(triangle, triangle),
        )

    sums = by_blocks(in_block, part.in_pixels, (part.inputs, values), is_good)
    is_finite = jnp.isfinite(sums.objective + sums.curvature.sum(axis=(0, 1)))
    cell = jnp.where(is_finite, part.cell, -1)
    return jax.tree.map(lambda rows: part.regions.from_pixels(rows, cell), sums)


def errors_with(
    part: Part, values: Named, covariance: Array, is_good: Array, with_covariance: bool
) -> tuple[Array, Array, Array | None, Array]:
    """As `with_errors`, where the pivots have the covariance that all pixels together give."""
    count = len(part.regions.names)
    root = inverse_root(covariance[::-1, ::-1])[0][::-1, ::-1]  # upper, as a triangle is

    def in_block(problem: Problem, inputs: Inputs, values: Named, root: Array) -> Any:
        point = _point(problem, inputs, values)
        point = point._replace(triangle=point.triangle.at[-count:, -count:].set(root))
        return with_errors(problem, inputs, point, values, with_covariance)

    return by_blocks(in_block, part.in_pixels, (part.inputs, values, root[..., part.cell]), is_good)


@jax.jit
def _sums(part: Part, pivots: Vector, found: Estimates) -> Sums:
    return sums_at(part, part.unknowns(pivots, found), found.status <= Status.NOT_CONVERGED.value)


@functools.partial(jax.jit, static_argnames="with_covariance")
def _estimates(part: Part, pivots: Pivots, found: Estimates, with_covariance: bool) -> Estimates:
    is_good = found.status <= Status.NOT_CONVERGED.value
    rows, errors, covariance, is_degenerate = errors_with(
        part, part.unknowns(pivots.values, found), pivots.covariance, is_good, with_covariance
    )
    status = jnp.where(is_degenerate, Status.DEGENERATE.value, pivots.status[part.cell])
    status = jnp.where(is_good, jnp.maximum(status, found.status), found.status)
    return unless_failed(
        found._replace(
            values=rows,
            errors=errors,
            covariance=covariance,
            objective=found.objective + pivots.prior_share[part.cell],
            steps=pivots.steps[part.cell].astype(jnp.int32),
            status=jnp.where(part.cell < 0, Status.NO_DATA.value, status),
        )
    )
