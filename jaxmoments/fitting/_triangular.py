"""Small least-squares problems, solved by element-wise operations across many pixels.

Batched LAPACK spends most of its time on overhead at these sizes, and normal equations would
square the condition number. This is Householder QR of a matrix with a diagonal of prior weights
on top. Where those are zero it is modified Gram-Schmidt, so the columns' scales do not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import append_axes
from jaxmoments.fitting._compiler._backends import backend
from jaxmoments.fitting._compiler._barrier import stored

# Separate arrays run fastest, but their compile time grows as the square of their number.
MOST_UNROLLED = 14
_STORE_EVERY = 3  # subtractions from a short column

Column = Float[Array, "row *batch"]
Scalar = Float[Array, "*batch"]


class _Reflection(NamedTuple):
    direction: Column
    prior_weight: Scalar
    length: Scalar
    scale: Scalar

    @classmethod
    def onto_diagonal(cls, column: Column, prior_weight: Scalar) -> "_Reflection":
        length = stored(jnp.sqrt(prior_weight**2 + (column * column).sum(axis=0)))
        return cls(column, prior_weight, length, stored(_over(1, prior_weight + length)))

    def __call__(self, column: Column, top: Scalar | None = None) -> tuple[Scalar, Column]:
        """The column's entry in the triangle, and what is left of it. `top` is its prior row."""
        overlap = (self.direction * column).sum(axis=0)
        if top is not None:
            overlap += self.prior_weight * top
        entry = stored(_over(overlap, self.length))
        share = self.scale * (entry if top is None else entry + top)
        return entry, column - self.direction * share[None]


def _over(numerator: Scalar | float, length: Scalar) -> Scalar:
    """A quotient in which the zeros of an empty column give zero."""
    return numerator / jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.5)


class Factors(NamedTuple):
    """A QR factorisation."""

    reflections: list[_Reflection] | _Reflection  # stacked if there are many
    triangle: Float[Array, "column column *batch"]

    def project(
        self, column: Column, tops: Float[Array, "column *batch"] | None = None
    ) -> tuple[Float[Array, "column *batch"], Column]:
        """The column's components along the factorised ones, and the remainder.

        With priors the remainder is rotated: it has the residual's norm, but not its rows.
        """
        if isinstance(self.reflections, list):
            entries, column = _reflect_in_turn(self.reflections, column, tops)
            return stack(entries, column.shape[1:]), column

        def reflect(column: Column, step: tuple[_Reflection, Scalar | None]) -> tuple[Array, Array]:
            return step[0](column, step[1])[::-1]

        column, stacked = jax.lax.scan(reflect, column, (self.reflections, tops))
        return stacked, column


def factorise(
    columns: Sequence[Column], prior_weights: Float[Array, "column *batch"], *, unroll: bool = True
) -> Factors:
    """Factorise columns, each of which has one further row of its own, its prior's."""
    if columns and (
        not unroll or len(columns) > MOST_UNROLLED or len(columns[0]) > backend().most_rows_unrolled
    ):
        return _factorise_in_a_loop(jnp.stack(columns), prior_weights)
    batch = prior_weights.shape[1:]
    reflections: list[_Reflection] = []
    entries = []
    for place, column in enumerate(columns):
        above, remainder = _reflect_in_turn(reflections, column, None)
        reflections.append(_Reflection.onto_diagonal(remainder, prior_weights[place]))
        below = [jnp.zeros(batch)] * (len(columns) - place - 1)
        entries.append([*above, reflections[-1].length, *below])
    rows = [entry for row in zip(*entries, strict=True) for entry in row]
    return Factors(reflections, stack(rows, batch).reshape(len(columns), len(columns), *batch))


def _reflect_in_turn(
    reflections: list[_Reflection], column: Column, tops: Array | None
) -> tuple[list[Scalar], Column]:
    entries, column = [], stored(column)
    for place, reflection in enumerate(reflections):
        entry, column = reflection(column, None if tops is None else tops[place])
        entries.append(entry)
        if (
            len(column) > backend().most_rows_redone
            or len(entries) % _STORE_EVERY == 0
            or len(entries) == len(reflections)
        ):
            column = stored(column)
    return entries, column


def _factorise_in_a_loop(columns: Array, prior_weights: Array) -> Factors:
    places = jnp.arange(len(columns))

    def eliminate(columns: Array, place: Array) -> tuple[Array, tuple[_Reflection, Array]]:
        reflection = _Reflection.onto_diagonal(columns[place], prior_weights[place])
        row, columns = jax.vmap(reflection.__call__)(columns)
        row = jax.vmap(lambda k, entry: jnp.where(k > place, entry, 0))(places, row)
        return columns, (reflection, row.at[place].set(reflection.length))

    return Factors(*jax.lax.scan(eliminate, columns, places)[1])


def stack(rows: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Rows of one shape, of which there may be none."""
    if not rows:
        return jnp.zeros((0, *shape))
    return stored(jnp.stack([jnp.broadcast_to(row, shape) for row in rows]))


def solve_upper(
    triangle: Float[Array, "n n *batch"], right: Float[Array, "n *batch"]
) -> Float[Array, "n *batch"]:
    """Back-substitution. The diagonal is never negative."""
    if len(right) > MOST_UNROLLED:

        def substitute(rest: Array, place: Array) -> tuple[Array, Array]:
            value = _over(rest[place], triangle[place, place])
            return rest - triangle[:, place] * value[None], value

        return jax.lax.scan(substitute, right, jnp.arange(len(right)), reverse=True)[1]

    solution: dict[int, Array] = {}
    for row in reversed(range(len(right))):
        known = sum(triangle[row, place] * value for place, value in solution.items())
        solution[row] = stored(_over(right[row] - known, triangle[row, row]))
    return stack(list(solution.values())[::-1], right.shape[1:])


def solve_transposed(
    triangle: Float[Array, "n n *batch"], right: Float[Array, "n *batch"]
) -> Float[Array, "n *batch"]:
    """Solve with the triangle's transpose, which is upper too once both axes are reversed."""
    return solve_upper(triangle.swapaxes(0, 1)[::-1, ::-1], right[::-1])[::-1]


def inverse_root(
    matrix: Float[Array, "n n *batch"],
) -> tuple[Float[Array, "n n *batch"], Bool[Array, "*batch"]]:
    """The inverse of Cholesky's lower triangle; and where the matrix is positive definite."""
    size = len(matrix)
    if not size:
        return matrix, jnp.ones(matrix.shape[2:], bool)
    least = 100 * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = rest[place, place]
        is_positive = pivot > least * jnp.abs(matrix[place, place])
        scale = jnp.where(is_positive, jax.lax.rsqrt(jnp.where(is_positive, pivot, 1)), 0)
        row = rest[place] * scale[None]
        return rest - row[:size, None] * row[None], (row[size:], is_positive)

    identity = jnp.broadcast_to(append_axes(jnp.eye(size), matrix.ndim), matrix.shape)
    both = jnp.concatenate([matrix, identity], axis=1)
    root, is_positive = jax.lax.scan(eliminate, both, jnp.arange(size))[1]
    return root, is_positive.all(axis=0)


def multiply(
    matrix: Float[Array, "row column *batch"], vector: Float[Array, "column *batch"]
) -> Float[Array, "row *batch"]:
    """A matrix times a vector, in each pixel."""
    return (matrix * vector[None]).sum(axis=1)


def transposed_product(
    left: Float[Array, "inner row *batch"], right: Float[Array, "inner column *batch"]
) -> Float[Array, "row column *batch"]:
    """One matrix's transpose times another, in each pixel."""
    return (left[:, :, None] * right[:, None]).sum(axis=0)
