"""Variable projection: the best linear unknowns at a point, the problem left there, and its errors.

The linear unknowns' columns are factorised and solved for. Projecting them out of the others'
Jacobian (Kaufman 1975) and factorising the rest completes one triangle, whose square is
Gauss-Newton's curvature of all unknowns.

With upper limits one solution does not give the best linear unknowns, but a Newton step towards
them. The solver takes that step together with its own, and needs an inner loop only where it has
met with trouble.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Form, Name, safe_sqrt
from jaxmoments._likelihood._jacobian import Spectra
from jaxmoments._likelihood._limits import about_limits, best_linear, combined
from jaxmoments._likelihood._logarithmic import as_absolute
from jaxmoments._likelihood._priors import (
    Piece,
    normal_priors,
    other_terms,
    prior_weights,
    smooth_piece,
)
from jaxmoments._likelihood._problem import (
    Inputs,
    Named,
    Problem,
    Vector,
    in_both_forms,
    reported_names,
    used_rows,
)
from jaxmoments._likelihood._triangular import (
    Factors,
    factorise,
    multiply,
    solve_transposed,
    solve_upper,
    transposed_product,
)
from jaxmoments._likelihood._whitening import Signal, Whitened

Scalar = Float[Array, ""]


class Tangent(NamedTuple):
    """The ordinary data that stand in for upper limits near a point, with all the others."""

    data: Signal
    weight: Signal
    step: Float[Array, " linear"]  # from where they touch the objective to their best linear values
    decrement: Scalar  # how far that should lower the objective


class Point(NamedTuple):
    """A step from `x` makes the objective `objective - |rhs|^2 + |triangle step - rhs|^2`.

    With a tangent, the objective is that before the tangent's step, and `linear` is after it.
    """

    x: Vector  # the non-linear unknowns
    linear: Float[Array, " linear"]
    squares: Scalar  # chi-square and the terms of Normal priors
    objective: Scalar  # those, and -2 ln p of other priors
    rounding: Scalar  # how much of the objective may be rounding error
    size: Scalar  # the squared norm of the data and of the terms that fit them
    linear_triangle: Float[Array, "linear linear"]
    coupling: Float[Array, "linear row"]
    triangle: Float[Array, "row row"]
    rhs: Vector
    piece: Piece
    tangent: Tangent | None = None

    @classmethod
    def blank(cls, problem: Problem) -> "Point":
        """Zeros of the right shapes."""
        linear, rows = len(problem.rows_of(problem.linear)), len(problem.rows)
        shapes = rows, linear, (), (), (), (), (linear, linear), (linear, rows), (rows, rows), rows
        return cls._make([*map(jnp.zeros, shapes), Piece._make([jnp.zeros(rows)] * 4), None])

    @property
    def whole_triangle(self) -> Float[Array, "unknown unknown"]:
        """The root of the curvature of the linear unknowns and then the others."""
        below = jnp.zeros(self.coupling.T.shape)
        return jnp.triu(jnp.block([[self.linear_triangle, self.coupling], [below, self.triangle]]))

    @property
    def descent(self) -> Vector:
        """Minus half the gradient."""
        return multiply(self.triangle.T, self.rhs)

    @property
    def is_active(self) -> Bool[Array, " row"]:
        """Which unknowns lie on a bound or a kink, and cannot leave it downhill."""
        return self.piece.active_set(self.x, self.descent)


def eliminate_linear(
    problem: Problem, inputs: Inputs, data: Whitened, offset: Array, columns: Array
) -> Factors:
    """For a prediction that is `offset` plus the linear unknowns times their `columns`."""
    means, weights = normal_priors(problem, inputs, problem.linear)
    return factorise(data.weigh(columns), weights, data.data - data.weigh(offset), means * weights)


def linearise(
    problem: Problem,
    inputs: Inputs,
    data: Whitened,
    x: Vector,
    without_omegas: Bool[Array, ""] | bool = False,
    tangent: Tangent | None = None,
    with_inner_loop: Bool[Array, ""] | bool = False,
) -> Point:
    """Solve for the linear unknowns at `x`, and factorise the problem of the others there.

    Limits need the tangent of a point nearby. With care, the linear unknowns go on from there.
    """
    values = problem.split(x)
    spectra = Spectra(problem, inputs, values)
    # An omega's column is in proportion to its amplitude, so this leaves it out.
    muted = problem.split(jnp.where(without_omegas, 0, x))
    offset, columns = spectra.prediction(values), spectra.jacobian(problem.linear, muted)
    if problem.residuals == "logarithmic":
        priors = normal_priors(problem, inputs, problem.linear)
        data = as_absolute(data, offset, columns, *priors, without_omegas)
    if tangent is not None:
        before = data._replace(data=tangent.data, weight=tangent.weight)
        guess = eliminate_linear(problem, inputs, before, offset, columns)
        touching = solve_upper(guess.triangle, guess.rhs)
        if problem.linear:
            priors = normal_priors(problem, inputs, problem.linear)
            touching = best_linear(
                data, offset, columns, *priors, touching, jnp.asarray(with_inner_loop)
            )
        data = about_limits(data, offset + combined(columns, touching))
    first = eliminate_linear(problem, inputs, data, offset, columns)
    linear = solve_upper(first.triangle, first.rhs)

    values |= problem.split(linear, problem.linear)
    coupling, jacobian = _projected(problem, spectra, data, first, values)
    means, weights = normal_priors(problem, inputs, problem.nonlinear)
    prior_rhs = (means - x) * weights
    piece = smooth_piece(problem, inputs, x, (jacobian * first.residual[None]).sum(axis=(1, 2)))
    if problem.has_curved_priors:
        weights += safe_sqrt(jnp.maximum(piece.curvature, 0))  # no row has both kinds
    second = factorise(jacobian, weights, first.residual, prior_rhs)
    rhs = second.rhs
    if problem.has_curved_priors:
        rhs -= solve_transposed(second.triangle, piece.gradient)

    squares = data.chi2(first.residual) + (prior_rhs**2).sum()
    if tangent is not None:
        decrement = (multiply(first.triangle, linear - touching) ** 2).sum()
        tangent = Tangent(data.data, data.weight, linear - touching, decrement)
        squares += decrement
    if data.surplus is not None:
        squares = jnp.maximum(squares, 0)
    others = other_terms(problem, inputs, values)
    # Residuals are differences of terms as large as the data, or as the largest column.
    size = data.power + ((first.triangle * linear[None]) ** 2).sum()
    error = 8 * jnp.finfo(squares.dtype).eps * jnp.sqrt(size + others**2)
    rounding = jax.lax.stop_gradient(error * (error + 2 * jnp.sqrt(squares) + (others != 0)))
    if data.surplus is not None:
        rounding += 8 * jnp.finfo(squares.dtype).eps * data.data.size
    blocks = first.triangle, coupling, second.triangle
    return Point(x, linear, squares, squares + others, rounding, size, *blocks, rhs, piece, tangent)


def _projected(
    problem: Problem, spectra: Spectra, data: Whitened, linear: Factors, values: Named
) -> tuple[Float[Array, "linear row"], Float[Array, "row channel stokes"]]:
    """The non-linear unknowns' Jacobian, along the linear ones' columns and across them.

    Without moments a column is one spectrum times the amplitude. That factor is applied last, so
    that Stokes parameters with the same weights project the same spectrum.
    """
    amplitudes = [unknown.name.amplitude for unknown in problem.rows]
    plain = [
        unknown.name
        for unknown in problem.linear
        if unknown.name in amplitudes
        and not any(own.is_linear for own in problem.calibration)
        and not (problem.couples_stokes or problem.model.components[unknown.label].moments)
    ]
    ones = jnp.ones(len(problem.stokes))
    modes = [unknown for unknown in problem.nonlinear if unknown in problem.calibration]
    others = [unknown for unknown in problem.nonlinear if unknown not in modes]
    columns = spectra.jacobian(others, {**values, **dict.fromkeys(plain, ones)})
    if modes:
        columns = jnp.concatenate([columns, spectra.jacobian(modes, values)])
    coupling, jacobian = linear.project(data.weigh(columns))
    if not plain:
        return coupling, jacobian
    factors = jnp.stack([values[name] if name in plain else ones for name in amplitudes])
    by_linear_row = jnp.concatenate([factors.T] * len(problem.linear))
    return coupling * by_linear_row, jacobian * factors[:, None]


def linearise_at(problem: Problem, inputs: Inputs, data: Whitened, values: Named) -> Point:
    """The same, at the non-linear values among these. Limits are expanded about all of them."""
    if data.is_limit is not None:
        data = about_limits(data, Spectra(problem, inputs, values).prediction(values))
    return linearise(problem, inputs, data, problem.join(values))


class Uncertainty(NamedTuple):
    """By name, with each moment in both of its forms."""

    values: dict[str, Array]
    errors: dict[str, Array]
    covariance: Float[Array, " pair"] | None  # the upper triangle, row by row
    is_degenerate: Bool[Array, ""]


def with_errors(
    problem: Problem, inputs: Inputs, point: Point, values: Named, with_covariance: bool
) -> Uncertainty:
    """The curvature is the point's, and is carried over to the other forms at these values."""
    triangle = point.whole_triangle
    inverse = solve_upper(triangle, jnp.eye(len(triangle)))
    # An error's ratio to what it would be with all else fixed tells how many digits are lost.
    inflation = (triangle**2).sum(axis=0) * (inverse**2).sum(axis=1)
    most = (1e-3 / jnp.finfo(inflation.dtype).eps) ** 2
    is_degenerate = ~((inflation > 0.5) & (inflation < most)).all()

    both, roots = dict(values), problem.split(inverse, [*problem.linear, *problem.nonlinear])
    if problem.moments or problem.calibration:
        forms = functools.partial(
            jax.jvp, functools.partial(in_both_forms, problem, inputs), (both,)
        )
        both, roots = jax.vmap(lambda root: forms((root,)), 1, (None, 1))(roots)
    errors = {
        name: jnp.where(jnp.isfinite(both[name]), safe_sqrt((root**2).sum(axis=1)), jnp.inf)
        for name, root in roots.items()
    }
    covariance = None
    if with_covariance:
        root = jnp.concatenate([roots[name] for name in packed_covariance_names(problem)]).T
        whole = transposed_product(root, root)
        covariance = jnp.concatenate([row[place:] for place, row in enumerate(whole)])
    return Uncertainty(both, errors, covariance, is_degenerate)


def held_by_priors(problem: Problem, inputs: Inputs, point: Point) -> Scalar:
    """How many of the unknowns their priors determine, so that they take no degree of freedom.

    Each counts by its prior's share in its precision. The mean of the data's chi-square is then the
    number of data, less that of unknowns, plus this. Gains and pinned rows are counted elsewhere.
    """
    if all(unknown.prior == "flat" for unknown in problem.of_model):
        return jnp.zeros(())
    unknowns = [*problem.linear, *problem.nonlinear]
    is_counted = problem.join(
        {u.name: used_rows(problem, u) * (u.role != "calibration") for u in unknowns}, unknowns
    )
    inverse = solve_upper(point.whole_triangle, jnp.eye(len(is_counted)))
    weights = prior_weights(problem, inputs, point.piece) * is_counted
    return ((inverse * weights[:, None]) ** 2).sum()


def covariance_names(problem: Problem) -> list[str]:
    """Moments count as omegas in intensity, and as coefficients in polarisation."""
    return list(
        _in_form(reported_names(problem), "omega" if problem.stokes == "I" else "coefficient")
    )


@functools.lru_cache(maxsize=256)
def _in_form(names: tuple[str, ...], form: Form) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(Name(name).in_form(form)) for name in names))


def packed_covariance_names(problem: Problem) -> list[str]:
    """A linear fit keeps that of its coefficients, which all pixels may have in common."""
    names = covariance_names(problem)
    if any(u.role in ("spectral", "omega") or u.prior == "other" for u in problem.unknowns):
        return names
    return [str(n.in_form("coefficient") if n.amplitude in names else n) for n in map(Name, names)]
