"""Small least-squares problems, by QR factorisation. Normal equations would square the condition.

This is Householder's QR of a matrix with a diagonal of prior weights on top. Where those are zero
it is modified Gram-Schmidt, so the columns' scales do not matter. A column may have any shape.

In the textbook's `A = Q R`, R is called the `triangle` here. The first rows of `Q^T b` are `rhs`,
the right-hand side of `R x = rhs`, and the others are the `residual`.

Each algorithm is one loop of a few operations on whole arrays, which suits an accelerator. The
native executor unrolls it, and drops every entry that it knows to be zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmoments._core import append_axes

Columns = Float[Array, "column *rows"]
Triangle = Float[Array, "column column"]
Entries = Float[Array, " column"]
_Three = tuple[Array, Array, Array]


class Factors(NamedTuple):
    """With `A = Q triangle`, `rhs` and `residual` are the two parts of `Q^T target`.

    With priors the residual is rotated: it has the norm of the true one, but not its rows.
    """

    triangle: Triangle
    rhs: Entries
    residual: Float[Array, "*rows"]
    reflections: tuple[Columns, Entries, Entries]

    def project(self, columns: Columns) -> tuple[Float[Array, "own column"], Columns]:
        """The same two parts of further columns, which have no prior rows."""

        def reflect(columns: Columns, reflection: tuple[Array, ...]) -> tuple[Columns, Entries]:
            direction, inverse_length, scale = reflection
            entries = _overlaps(columns, direction) * inverse_length
            return columns - _outer(entries * scale, direction), entries

        rest, entries = lax.scan(reflect, columns, self.reflections)
        return entries, rest


@jax.jit
def factorise(columns: Columns, weights: Entries, target: Array, prior_rhs: Entries) -> Factors:
    """For the least `|columns x - target|^2 + |weights x - tops|^2`."""
    places = jnp.arange(len(columns) + 1)

    def eliminate(rest: Columns, step: _Three) -> tuple[Columns, _Three]:
        place, weight, prior_entry = step
        direction = _row(rest, place)
        overlaps = _overlaps(rest, direction)
        length = jnp.sqrt(weight * weight + _row(overlaps, place))
        inverse_length, scale = _inverse(length), _inverse(weight + length)
        prior_entry = jnp.where(places == len(columns), prior_entry, 0)
        entries = jnp.where(places > place, (overlaps + weight * prior_entry) * inverse_length, 0)
        row = jnp.where(places == place, length, entries)
        return rest - _outer((entries + prior_entry) * scale, direction), (
            row,
            inverse_length,
            scale,
        )

    rest = jnp.concatenate([columns, target[None]])
    rest, stacked = lax.scan(eliminate, rest, (places[:-1], weights, prior_rhs))
    rows, inverse_lengths, scales = stacked
    return Factors(rows[:, :-1], rows[:, -1], rest[-1], (rest[:-1], inverse_lengths, scales))


def _row(array: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)


def _overlaps(columns: Columns, column: Array) -> Entries:
    return (columns * column[None]).sum(axis=tuple(range(1, columns.ndim)))


def _outer(entries: Entries, column: Array) -> Columns:
    return append_axes(entries, column.ndim + 1) * column[None]


def _inverse(length: Array) -> Array:
    """One in which the zeros of an empty column give zero."""
    return 1 / jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.5)


@jax.jit
def solve_upper(triangle: Triangle, right: Float[Array, "column *more"]) -> Array:
    """Back-substitution. The diagonal is never negative."""
    places = jnp.arange(len(right))

    def substitute(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        place, column = step
        value = _row(rest, place) * _inverse(_row(column, place))
        return rest - _outer(jnp.where(places < place, column, 0), value), value

    return (
        lax.scan(substitute, right, (places, triangle.T), reverse=True)[1] if len(right) else right
    )


def solve_transposed(triangle: Triangle, right: Float[Array, "column *more"]) -> Array:
    """Solve with the triangle's transpose, which is upper too once both axes are reversed."""
    return solve_upper(triangle.T[::-1, ::-1], right[::-1])[::-1]


def inverse_root(
    matrix: Float[Array, "n n *batch"],
) -> tuple[Float[Array, "n n *batch"], Bool[Array, "*batch"]]:
    """The inverse of Cholesky's lower triangle; and whether the matrix is positive definite."""
    size = len(matrix)
    if not size:
        return matrix, jnp.ones(matrix.shape[2:], bool)
    least = 100 * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], tuple]:
        rows = [_row(part, place) for part in rest]
        pivot = _row(rows[0], place)
        is_positive = pivot > least * jnp.abs(_row(_row(matrix, place), place))
        scale = jnp.where(is_positive, lax.rsqrt(jnp.where(is_positive, pivot, 1)), 0)
        own, root = (row * scale[None] for row in rows)
        rest = rest[0] - own[:, None] * own[None], rest[1] - own[:, None] * root[None]
        return rest, (root, is_positive)

    identity = jnp.broadcast_to(append_axes(jnp.eye(size), matrix.ndim), matrix.shape)
    root, is_positive = lax.scan(eliminate, (matrix, identity), jnp.arange(size))[1]
    return root, is_positive.all(axis=0)


def multiply(
    matrix: Float[Array, "row column *batch"], vector: Float[Array, "column *batch"]
) -> Float[Array, "row *batch"]:
    """A matrix times a vector. At these sizes a call to BLAS would be all overhead."""
    return (matrix * vector[None]).sum(axis=1)


def transposed_product(
    left: Float[Array, "inner row"], right: Float[Array, "inner column"]
) -> Float[Array, "row column"]:
    """One matrix's transpose times another."""
    return (left[:, :, None] * right[:, None]).sum(axis=0)
