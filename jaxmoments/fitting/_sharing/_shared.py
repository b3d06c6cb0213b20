"""The pixels' side of a fit with shared parameters, for all of a map or any part of it."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
    Unknown,
    as_unknowns,
    factorise,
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
    Settings,
    Status,
    objective_at,
    without_inner_loop,
)
from jaxmoments.fitting._sharing._colour import Colour
from jaxmoments.fitting._sharing._conditional import Conditional, mean_limits
from jaxmoments.fitting._sharing._pivots import Pivots, SharedPriors, Sums
from jaxmoments.fitting._sharing._regions import Regions, Vector, with_common
from jaxmoments.model import Model

_TURNOVER = 0.2
_MOST_IN_A_PIECE = 2**22  # numbers in the data and the matrices of pixels that are fitted at once

Total = TypeVar("Total")


class CorrelationAreas(NamedTuple):
    """The sum of a pixel's correlations with all pixels, which is 1 without smoothing."""

    noise: Float[np.ndarray, " channel"]
    sky: float


class Part(NamedTuple):
    """Some pixels. The problem's last unknowns are the shared ones, in the regions' order."""

    problem: Problem
    inputs: Inputs
    regions: Regions
    cell: Int[Values, " pixel"]
    fixed: Model  # with the shared parameters fixed. Their values come from the inputs
    first: int = 0  # the first pixel's place in the whole map, which seeds the simulations
    # With upper limits, their mean in units of sigma. Simulated detections are censored there.
    thresholds: Float[Values, "channel stokes 1"] | None = None
    areas: CorrelationAreas | None = None  # of smoothed maps, whose pixels must then be NESTED
    colour: Colour | None = None  # of the whole map's noise

    @classmethod
    def of(
        cls,
        problem: Problem,
        inputs: Inputs,
        regions: Regions | None,
        cell: np.ndarray | None,
        colour: Colour | None = None,
    ) -> "Part":
        """Build a part from the regions of any shared parameters. Gains and offsets are common."""
        modes = [str(unknown.name) for unknown in problem.rows_of(problem.calibration)]
        regions, cell = with_common(regions, cell, modes, inputs.pixels)
        names = [name for name in regions.names if name not in problem.roots]
        fixed = problem.model.with_pivots(dict.fromkeys(names, 1.0))
        return cls(
            problem, inputs, regions, cell, fixed, thresholds=mean_limits(inputs), colour=colour
        )

    def in_doubles(self) -> "Part":
        """The part with its maps as doubles, and NaN for what is masked."""
        return self._replace(inputs=self.inputs.in_doubles())

    @property
    def _count(self) -> int:
        """The number of shared unknowns, where all gains count as one and all offsets as one."""
        return len(set(self.regions.names))

    @property
    def local(self) -> tuple[Unknown, ...]:
        """The unknowns that have a value in each pixel."""
        return self.problem.unknowns[: -self._count]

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

    def about(self, pivots: Vector) -> Conditional:
        """The pixels' problem with the shared parameters fixed at those values."""
        problem = dataclasses.replace(self.problem.only(self.local), model=self.fixed)
        inputs = self.inputs.with_values(self.as_maps(pivots))
        return Conditional(problem, inputs, self.in_pixels, self.thresholds)

    def as_maps(self, pivots: Vector) -> dict[str, Float[AnyArray, "row #pixel"]]:
        """The shared values by name, with NaN in a pixel that has no label."""
        xp = array_module(self.inputs, self.cell, pivots)
        names, pivots = np.array(self.regions.names), xp.asarray(pivots)
        modes = {name: pivots[names == name, :1] for name in self.problem.roots}
        count = len(names) - self.regions.common
        maps = pivots[:count]
        if not self.regions.is_uniform:  # else a kernel computes what depends on them only once
            maps = xp.where(self.cell[None] >= 0, maps[:, self.cell], np.nan)
        return dict(zip(self.regions.names, maps[:, None], strict=False)) | modes

    def _pieces(self) -> list["Part"]:
        """A direct call bounds its memory by fitting a large map in pieces."""
        pixels, size = self.inputs.pixels, self.inputs.data.size
        size *= 1 if self.areas is None else len(self.regions.names)
        count = -(-(size + pixels * len(self.regions.names) ** 2) // _MOST_IN_A_PIECE)
        count = min(count, pixels // len(self.regions))  # each piece has sums for all cells
        if count < 2 or is_staged(self):
            return [self]

        ends = itertools.pairwise(np.linspace(0, pixels, count + 1).astype(int).tolist())
        return [self._only(slice(*own), self.first + own[0]) for own in ends]

    def thinned(self, stride: int) -> "Part":
        """One pixel in `stride`, for a sum that a sample gives well enough."""
        return self._only(slice(None, None, stride), self.first // stride)

    def _only(self, pixels: slice, first: int) -> "Part":
        inputs = jax.tree.map(lambda a: a if a.shape[-1] == 1 else a[..., pixels], self.inputs)
        return self._replace(inputs=inputs, cell=self.cell[pixels], first=first)

    def over_cells(self, rows: Float[AnyArray, "*rows pixel"]) -> Float[AnyArray, "*rows cell"]:
        """The sum over each cell's pixels. A pixel without a cell must hold zeros."""
        return self.regions.from_pixels(rows, self.cell)

    def total(self, function: Callable[["Part"], Total]) -> Total:
        """The sum of the function's results over pieces that cover these pixels."""
        add = functools.partial(jax.tree.map, operator.add)
        return functools.reduce(add, map(function, self._pieces()))

    def sums(self, pivots: Vector, settings: Settings, progress: Progress | None = None) -> Sums:
        """Fit each pixel about these pivots, and add up what the pixels say of them."""

        def of_piece(part: Part) -> Sums:
            given = part.about(pivots)
            found = given.minima(settings, progress)
            counts = found.converged if self._turnover else found.has_fit
            return part.sums_at(given.reported(found), counts)

        return self.total(of_piece)

    def estimates(self, pivots: Pivots, settings: Settings) -> Estimates:
        """Fit each pixel about the pivots, with errors that include the pivots' uncertainty."""
        first, *rest = (part._estimates(pivots, settings) for part in self._pieces())
        return jax.tree.map(lambda *own: np.concatenate(own, -1), first, *rest) if rest else first

    def _estimates(self, pivots: Pivots, settings: Settings) -> Estimates:
        given = self.about(pivots.values)
        found = given.minima(settings)
        uncertainty = self.uncertainty_given(
            given.reported(found), pivots.covariance, found.has_fit, settings.with_covariance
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
        counts = found.dof, steps, status, found.effective_dof
        return Estimates(*uncertainty[:3], *totals, *counts).unless_failed(xp)

    def calibration(self, pivots: Pivots) -> tuple[Named, Named]:
        """The gains and offsets, and their errors, whether or not any of these pixels has a fit."""
        if not self.problem.roots:
            return {}, {}
        count = self.regions.common
        modes, covariance = pivots.values[-count:, 0], pivots.covariance[-count:, -count:, 0]
        return in_float64("A fit", _calibration, self.problem, modes, covariance)

    def sums_at(self, reported: Named, is_good: Good) -> Sums:
        """What the good pixels of each cell say of the shared parameters, at any values."""
        count = len(self.regions.names)
        each = pixel_sums(self.in_pixels, self.inputs, reported, is_good, count)
        return jax.tree.map(self.over_cells, each)

    def uncertainty_at(
        self, reported: Named, pivots: Vector, is_good: Good, with_covariance: bool
    ) -> Uncertainty:
        """The errors and the covariance at any values."""
        sums, _ = self.priors.added_to(self.sums_at(reported, is_good), pivots)
        covariance = self.regions.solve(sums.curvature, sums.descent).covariance
        return self.uncertainty_given(reported, covariance, is_good, with_covariance)

    def objective_at(self, reported: Named, pivots: Vector, is_good: Good) -> tuple[Array, Array]:
        """Chi-square, and the objective with each pixel's share of its regions' priors."""
        chi2, objective = objective_at(self.in_pixels, self.inputs, reported, is_good)
        shares = self.priors.terms(pivots, self.good_in_cells(is_good))[self.cell]
        if self.problem.roots:
            chi2 += jnp.where(is_good, self.priors.in_chi2(pivots, self.good_in_cells(is_good)), 0)
        return chi2, objective + jnp.where(is_good, shares, 0)

    def good_in_cells(self, is_good: Good) -> Array:
        return self.over_cells(is_good.astype(float))

    def uncertainty_given(
        self, reported: Named, covariance: Array, is_good: Good, with_covariance: bool
    ) -> Uncertainty:
        """The errors and the covariance at any values, given the shared parameters' covariance."""
        of_pixels = covariance if is_traced(covariance) else np.asarray(covariance)
        if len(self.regions) > 1:
            of_pixels = of_pixels[..., self.cell]
        maps = self.inputs, reported, of_pixels
        return map_good_pixels(
            _uncertainty, self.in_pixels, maps, is_good, with_covariance=with_covariance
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


def linearise_pixel(problem: Problem, inputs: Inputs, values: Named) -> Point:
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


def pixel_sums(
    problem: Problem, inputs: Inputs, reported: Named, is_good: Good, count: int
) -> Sums:
    """Each pixel's term in the sums, for the last `count` rows of the unknowns."""
    return map_good_pixels(_left_to_shared, problem, (inputs, reported), is_good, count=count)


def _left_to_shared(problem: Problem, inputs: Inputs, reported: Named, count: int) -> Sums:
    """A pixel's sums, from the rows of its triangle that remain after its local unknowns."""
    point = linearise_pixel(problem, inputs, as_unknowns(problem, inputs, reported))
    triangle, rhs = point.triangle[-count:, -count:], point.rhs[-count:]
    sums = Sums(
        good=jnp.ones(()),
        objective=point.objective - (point.rhs[:-count] ** 2).sum(),
        rounding=point.rounding,
        descent=multiply(triangle.T, rhs),
        curvature=transposed_product(triangle, triangle),
    )
    if problem.calibration:
        is_mode = np.array([row.role == "calibration" for row in problem.rows[-count:]], float)
        modes = point.x[-count:] * is_mode
        sums = sums._replace(  # less that prior, which counts once for all pixels
            objective=sums.objective - (modes**2).sum(),
            descent=sums.descent + modes,
            curvature=sums.curvature - np.diag(is_mode),
        )
    is_finite = jnp.isfinite(sums.objective + jnp.trace(sums.curvature))
    return jax.tree.map(lambda array: jnp.where(is_finite, array, 0), sums)


def _uncertainty(
    problem: Problem, inputs: Inputs, reported: Named, covariance: Array, with_covariance: bool
) -> Uncertainty:
    """The pivots have the covariance that all pixels together give."""
    values, count = as_unknowns(problem, inputs, reported), len(covariance)
    point = linearise_pixel(problem, inputs, values)
    root = inverse_root(covariance[::-1, ::-1])[0][::-1, ::-1]  # upper, as a triangle is
    point = point._replace(triangle=point.triangle.at[-count:, -count:].set(root))
    return with_errors(problem, inputs, point, values, with_covariance)
