"""The pixels' side of a fit with shared parameters, and its derivatives.

It serves all of a map or any part of it. In the derivatives, each pixel reaches the others.
"""

import dataclasses
import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmoments._core import (
    AnyArray,
    Values,
    array_module,
    as_float64,
    in_float64,
    is_staged,
    is_traced,
)
from jaxmoments._kernels import Progress
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Point,
    Problem,
    Uncertainty,
    as_unknowns,
    factorise,
    in_both_forms,
    instrumental,
    inverse_root,
    linearise_at,
    map_good_pixels,
    multiply,
    transposed_product,
    whiten,
    with_errors,
)
from jaxmoments.fitting._minima import (
    Estimates,
    Good,
    Newton,
    Settings,
    Status,
    active_set,
    diagonal,
    fit_pixels,
    objective_at,
    with_jvp,
    with_jvp_of,
    without_active,
    without_inner_loop,
)
from jaxmoments.fitting._sharing._pivots import Pivots, SharedPriors, Sums, in_each_cell
from jaxmoments.fitting._sharing._regions import Regions, Vector, with_common

_TURNOVER = 0.2
_MOST_IN_MATRICES = 2**21  # numbers that pixels hold at once, in a direct call with many gains

Problems = tuple[Problem, Problem]  # the one that is held, and the one that moves


class Part(NamedTuple):
    """Some pixels. The problem's last unknowns are the shared ones, in the regions' order."""

    problem: Problem
    inputs: Inputs
    regions: Regions
    cell: Int[Values, " pixel"]

    @classmethod
    def of(
        cls, problem: Problem, inputs: Inputs, regions: Regions | None, cell: np.ndarray | None
    ) -> "Part":
        """With the regions of any shared parameters, and with gains and offsets common to all."""
        modes = [str(unknown.name) for unknown in problem.rows_of(problem.calibration)]
        return cls(problem, inputs, *with_common(regions, cell, modes, inputs.pixels))

    @property
    def _count(self) -> int:
        """That of the shared unknowns."""
        return len(set(self.regions.names))

    @property
    def _has_one_matrix(self) -> bool:
        """With gains it is large, and not worth sorting into cells or copying for each pixel."""
        return bool(self.problem.roots) and len(self.regions) == 1

    @property
    def _turnover(self) -> float | None:
        """Limits leave faint sources without a minimum, and gains link every pixel to those."""
        return _TURNOVER if self.problem.roots or self.inputs.limits is not None else None

    @property
    def priors(self) -> SharedPriors:
        names = self.regions.names
        inputs = jax.tree.map(
            lambda array: as_float64(array[..., 0]), self.inputs.of_parameters(names)
        )
        return SharedPriors(
            self.problem.only(self.problem.unknowns[-self._count :]),
            inputs,
            self.regions,
            self._turnover,
        )

    @property
    def in_pixels(self) -> Problem:
        """The problem without the shared parameters' priors, which belong to the regions."""
        own, count = self.problem.unknowns, self._count
        flat = [unknown._replace(prior="flat") for unknown in own[-count:]]
        return without_inner_loop(self.problem.only([*own[:-count], *flat]))

    def about(self, pivots: Vector) -> tuple[Problem, Inputs]:
        """The problem with the shared parameters fixed at those values."""
        problem = self.problem
        names = [name for name in self.regions.names if name not in problem.roots]
        fixed = problem.model.with_pivots(dict.fromkeys(names, 1.0))  # inputs hold the values
        problem = dataclasses.replace(problem.only(problem.unknowns[: -self._count]), model=fixed)
        return problem, self.inputs.with_values(self.as_maps(pivots))

    def as_maps(self, pivots: Vector) -> dict[str, AnyArray]:
        xp = array_module(self, pivots)
        names, pivots = np.array(self.regions.names), xp.asarray(pivots)
        modes = {name: pivots[names == name, :1] for name in self.problem.roots}
        count = len(names) - self.regions.common
        maps = xp.where(self.cell[None] >= 0, pivots[:count][:, self.cell], np.nan)
        return dict(zip(self.regions.names, maps[:, None], strict=False)) | modes

    def _pieces(self, pivots: Vector) -> list["Part"]:
        """Each pixel needs a matrix of the shared rows, and with gains those are many."""
        pixels = self.inputs.pixels
        count = -(-pixels * len(pivots) ** 2 // _MOST_IN_MATRICES)
        if count < 2 or not self.problem.roots or is_staged(self, pivots):
            return [self]

        def piece(own: slice) -> Part:
            inputs = jax.tree.map(lambda a: a if a.shape[-1] == 1 else a[..., own], self.inputs)
            return self._replace(inputs=inputs, cell=self.cell[own])

        ends = itertools.pairwise(np.linspace(0, pixels, count + 1).astype(int))
        return [piece(slice(*own)) for own in ends]

    def sums(self, pivots: Vector, settings: Settings, progress: Progress | None = None) -> Sums:
        """Fit each pixel about these pivots, and add up what the pixels say of them."""

        def of_piece(part: Part) -> Sums:
            found = part._fit(pivots, settings, progress)
            counts = found.converged if self._turnover else found.has_fit
            return part.sums_at(found.values | part.as_maps(pivots), counts)

        add = functools.partial(jax.tree.map, operator.add)
        return functools.reduce(add, map(of_piece, self._pieces(pivots)))

    def estimates(self, pivots: Pivots, settings: Settings) -> Estimates:
        """The same fit, with errors that include those of the pivots."""
        first, *rest = (part._estimates(pivots, settings) for part in self._pieces(pivots.values))
        return jax.tree.map(lambda *own: np.concatenate(own, -1), first, *rest) if rest else first

    def _estimates(self, pivots: Pivots, settings: Settings) -> Estimates:
        found = self._fit(pivots.values, settings, None)
        reported = found.values | self.as_maps(pivots.values)
        uncertainty = self._uncertainty(
            reported, pivots.covariance, found.has_fit, settings.with_covariance
        )
        xp = array_module(found)
        steps, status, share = (
            xp.asarray(own)[self.cell] for own in (pivots.steps, pivots.status, pivots.prior_share)
        )
        status = xp.where(uncertainty.is_degenerate, Status.DEGENERATE.value, status)
        status = xp.where(found.has_fit, xp.maximum(status, found.status), found.status)
        status = xp.where(self.cell < 0, Status.NO_DATA.value, status)
        totals = found.chi2, found.objective + share
        if self.problem.roots:
            own = self.priors.in_chi2(xp.asarray(pivots.values), xp.asarray(pivots.good))
            totals = found.chi2 + own, totals[1]
        return Estimates(*uncertainty[:3], *totals, found.dof, steps, status).unless_failed(xp)

    def calibration(self, pivots: Pivots) -> tuple[Named, Named]:
        """The gains and offsets, and their errors, whether or not any of these pixels has a fit."""
        if not self.problem.roots:
            return {}, {}
        count = self.regions.common
        modes, covariance = pivots.values[-count:, 0], pivots.covariance[-count:, -count:, 0]
        return in_float64("A fit", _calibration, self.problem, modes, covariance)

    def _fit(self, pivots: Vector, settings: Settings, progress: Progress | None) -> Estimates:
        brief = Settings(settings.max_steps, settings.tolerance, with_covariance=False)
        return fit_pixels(*self.about(pivots), brief, progress)

    def sums_at(self, reported: Named, is_good: Good) -> Sums:
        maps, count = (self.inputs, reported), len(self.regions.names)
        each = map_good_pixels(_left_to_shared, self.in_pixels, maps, is_good, count=count)
        if self._has_one_matrix and not is_traced(each):
            is_finite = np.isfinite(each.objective + each.curvature.sum(axis=(0, 1)))
            return jax.tree.map(lambda rows: rows.sum(-1, keepdims=True, where=is_finite), each)
        return _over_cells(self.regions, each, self.cell)

    def uncertainty_at(
        self, reported: Named, pivots: Vector, is_good: Good, with_covariance: bool
    ) -> Uncertainty:
        """The errors and the covariance at any values."""
        sums, _ = self.priors.added_to(self.sums_at(reported, is_good), pivots)
        covariance = self.regions.solve(sums.curvature, sums.descent).covariance
        return self._uncertainty(reported, covariance, is_good, with_covariance)

    def objective_at(self, reported: Named, pivots: Vector, is_good: Good) -> tuple[Array, Array]:
        """Chi-square, and the objective with each pixel's share of its regions' priors."""
        chi2, objective = objective_at(self.in_pixels, self.inputs, reported, is_good)
        shares = self.priors.terms(pivots, self.good_in_cells(is_good))[self.cell]
        if self.problem.roots:
            chi2 += jnp.where(is_good, self.priors.in_chi2(pivots, self.good_in_cells(is_good)), 0)
        return chi2, objective + jnp.where(is_good, shares, 0)

    def good_in_cells(self, is_good: Good) -> Array:
        return self.regions.from_pixels(is_good.astype(float), self.cell)

    def _uncertainty(
        self, reported: Named, covariance: Array, is_good: Good, with_covariance: bool
    ) -> Uncertainty:
        of_pixels = covariance if is_traced(covariance) else np.asarray(covariance)
        if not self._has_one_matrix:
            of_pixels = of_pixels[..., self.cell]
        maps = self.inputs, reported, of_pixels
        return map_good_pixels(
            _uncertainty, self.in_pixels, maps, is_good, with_covariance=with_covariance
        )


@jax.jit
def _over_cells(regions: Regions, each: Sums, cell: Array) -> Sums:
    is_finite = jnp.isfinite(each.objective + each.curvature.sum(axis=(0, 1)))
    return jax.tree.map(
        functools.partial(regions.from_pixels, cell=jnp.where(is_finite, cell, -1)), each
    )


@jax.jit
def _calibration(problem: Problem, modes: Array, covariance: Array) -> tuple[Named, Named]:
    def reported(modes: Array) -> Named:
        named = problem.split(modes, problem.calibration)
        return jax.tree.map(jnp.ravel, instrumental(problem.roots, named, len(problem.stokes)))

    jacobian = jax.jacfwd(reported)(modes)
    return reported(modes), jax.tree.map(
        lambda a: ((a @ covariance) * a).sum(axis=1) ** 0.5, jacobian
    )


def _point(problem: Problem, inputs: Inputs, values: Named) -> Point:
    """The solver's view of a pixel, in which what is held by a prior stays there.

    Gains and offsets have their whole prior, without which a pixel's triangle would be singular.
    """
    modes = [unknown._replace(prior="normal") for unknown in problem.calibration]
    problem = problem.only([*problem.of_model, *modes])
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    if not problem.densities:
        return point
    is_active, lengths = (
        point.is_active,
        jnp.sqrt((point.triangle**2).sum(axis=0) + ~point.is_active),
    )
    columns = jnp.where(is_active[:, None], 0, point.triangle.T)
    factors = factorise(
        columns, jnp.where(is_active, lengths, 0), point.rhs, jnp.zeros_like(lengths)
    )
    return point._replace(triangle=factors.triangle, rhs=factors.rhs)


def _left_to_shared(problem: Problem, inputs: Inputs, reported: Named, count: int) -> Sums:
    """The last rows of a pixel's triangle are what is left once its own unknowns are fitted."""
    point = _point(problem, inputs, as_unknowns(problem, inputs, reported))
    triangle, rhs = point.triangle[-count:, -count:], point.rhs[-count:]
    sums = Sums(
        good=jnp.ones(()),
        objective=point.objective - (point.rhs[:-count] ** 2).sum(),
        rounding=point.rounding,
        descent=multiply(triangle.T, rhs),
        curvature=transposed_product(triangle, triangle),
    )
    if not problem.calibration:
        return sums
    is_mode = np.array([row.role == "calibration" for row in problem.rows[-count:]], float)
    modes = point.x[-count:] * is_mode
    return sums._replace(  # less that prior, which counts once for all pixels
        objective=sums.objective - (modes**2).sum(),
        descent=sums.descent + modes,
        curvature=sums.curvature - np.diag(is_mode),
    )


def _uncertainty(
    problem: Problem, inputs: Inputs, reported: Named, covariance: Array, with_covariance: bool
) -> Uncertainty:
    """The pivots have the covariance that all pixels together give."""
    values, count = as_unknowns(problem, inputs, reported), len(covariance)
    point = _point(problem, inputs, values)
    root = inverse_root(covariance[::-1, ::-1])[0][::-1, ::-1]  # upper, as a triangle is
    point = point._replace(triangle=point.triangle.at[-count:, -count:].set(root))
    return with_errors(problem, inputs, point, values, with_covariance)


@jax.jit
def differentiable_with_shared(part: Part, pivots: Vector, found: Estimates) -> Estimates:
    """The estimates, with their derivatives. A pixel that did not converge has none."""
    values, pivots = with_jvp(_after_newtons_step, (found.values, pivots), (part, found.converged))
    at = part, values, pivots, found.converged
    uncertainty = functools.partial(
        Part.uncertainty_at, with_covariance=found.covariance is not None
    )
    errors, covariance = with_jvp_of(lambda *at: uncertainty(*at)[1:3], found[1:3], *at)
    chi2, objective = with_jvp_of(Part.objective_at, (found.chi2, found.objective), *at)
    return Estimates(values, errors, covariance, chi2, objective, *found[5:])


def _after_newtons_step(
    minimum: tuple[Named, Vector], held: tuple[Part, Good], moving: tuple[Part, Good]
) -> tuple[Named, Vector]:
    """One pass over the pixels moves the pivots, and a second lets the pixels follow."""
    (reported, pivots), (part, is_good), changed = minimum, held, moving[0]
    problems, maps = (part.in_pixels, changed.in_pixels), (part.inputs, changed.inputs, reported)
    each = map_good_pixels(_reduced, problems, maps, is_good, count=len(pivots))
    hessian, descent = (part.regions.from_pixels(array, part.cell) for array in each)
    counts = Sums.empty(*pivots.shape)._replace(good=part.good_in_cells(is_good))
    hessian += diagonal(part.priors.piece(pivots, counts).curvature)
    descent -= changed.priors.piece(pivots, counts).gradient
    old, new = ((own.problem, own.inputs) for own in (part.priors, changed.priors))
    on_ends = functools.partial(active_set, old, new)
    is_active, shift = in_each_cell(on_ends, pivots)
    free = jnp.where(is_active, 0, descent - multiply(hessian, shift))
    step = shift + part.regions.solve(without_active(hessian, is_active), free).step
    return map_good_pixels(_followed, problems, (*maps, step[:, part.cell]), is_good), pivots + step


def _newton(
    problems: Problems, held: Inputs, moving: Inputs, values: Named, count: int
) -> tuple[Newton, Array, Array]:
    """With the shared parameters among those that are held."""
    both = (problems[0], held), (problems[1], moving)
    is_active, shift = active_set(*both, problems[0].join(values))
    is_shared = jnp.arange(len(shift)) >= len(shift) - count
    return Newton.at(values, *both), is_active | is_shared, shift


def _reduced(
    problems: Problems, held: Inputs, moving: Inputs, reported: Named, count: int
) -> tuple[Array, Array]:
    values = as_unknowns(problems[0], held, reported)
    newton, is_active, shift = _newton(problems, held, moving, values, count)
    return newton.reduced(is_active, shift, count)


def _followed(
    problems: Problems, held: Inputs, moving: Inputs, reported: Named, shared: Array
) -> Named:
    values = as_unknowns(problems[0], held, reported)
    newton, is_active, shift = _newton(problems, held, moving, values, len(shared))
    step = newton.step(problems[0], is_active, jnp.concatenate([shift[: -len(shared)], shared]))
    return in_both_forms(problems[1], moving, {name: values[name] + step[name] for name in values})
