"""Arithmetic on truncated power series in several variables, dense or sparse.

Most operations in an SED involve one parameter, so most terms are absent. Spelling out the rest
gives the fastest program, until there are so many that it is too slow to compile.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmoments._core import append_axes
from jaxmoments.moments._terms import Index, first_axis, is_within, shifted

Terms = dict[Index, Array]


Tail: TypeAlias = PyTree  # every term but the first: stacked in one array, or by their indices


class Series(NamedTuple):
    """An array's value at the pivot, and the coefficients of every higher term."""

    head: Float[Array, "*shape"]
    tail: Tail  # in the form that its algebra keeps
    axes: frozenset[int] | None = None  # the variables that it depends on; None for any


class Algebra:
    """Products, compositions and derivatives of series, whose tails are stacked arrays."""

    def __init__(self, indices: tuple[Index, ...]) -> None:
        self.indices = indices  # sorted by degree, so a lower truncation is a prefix
        self.degree = sum(indices[-1])
        self._row = {index: row for row, index in enumerate(indices[1:])}

    def rows(self, tail: Array, head: Array) -> list[Array]:
        """Every term of a tail."""
        return list(tail)

    def variable(self, axis: int) -> Array:
        """The tail of one of the variables."""
        return jnp.array([sum(k) == k[axis] == 1 for k in self.indices[1:]], float)

    def zero(self, head: Array) -> Array:
        """The tail of a constant."""
        return jnp.zeros((len(self.indices) - 1, *head.shape), head.dtype)

    def add(self, left: Array, right: Array) -> Array:
        """The sum of two tails."""
        return left + right

    def scale(self, tail: Array, factor: Array) -> Array:
        """A tail times an array of its head's shape."""
        return tail * factor[None]

    def within(self, tail: Array, axes: frozenset[int] | None) -> Array:
        """The tail with zeros in all other variables, where an infinite factor leaves NaN."""
        kept = np.array([is_within(index, axes) for index in self.indices[1:]])
        return tail if kept.all() else jnp.where(append_axes(kept, tail.ndim), tail, 0)

    def map_linear(
        self,
        function: Callable[[dict[int, Array]], list[Array]],
        tails: dict[int, Array],
        count: int,
    ) -> Sequence[Array]:
        """The `count` tails that a linear function makes of others, term by term."""
        return jax.vmap(function)(tails)

    @functools.cached_property
    def lower(self) -> "Algebra":
        """The same without the terms of highest degree."""
        return Algebra(tuple(index for index in self.indices if sum(index) < self.degree))

    @functools.cached_property
    def _factor_rows(self) -> np.ndarray:
        """For each term, the pairs of tail rows whose product it is. -1 pads."""
        pairs = [
            [
                (self._row[left], self._row[right])
                for left in itertools.product(*(range(power + 1) for power in index))
                if any(left) and any(right := tuple(np.subtract(index, left).tolist()))
            ]
            for index in self.indices[1:]
        ]
        table = np.full((2, max(1, *map(len, pairs)), len(pairs)), -1)
        for term, rows in enumerate(pairs):
            table[:, : len(rows), term] = np.reshape(rows, (-1, 2)).T
        return table

    def cross(
        self, left: Array, right: Array, product: Callable[[Array, Array], Array] = jnp.multiply
    ) -> Float[Array, "term *shape"]:
        """The product of two tails, for any bilinear `product` of their coefficients."""
        left_rows, right_rows = self._factor_rows
        factors = _with_zero_row(left)[left_rows], _with_zero_row(right)[right_rows]
        return jax.vmap(jax.vmap(product))(*factors).sum(axis=0)

    def compose(
        self, coefficients: Sequence[Array | float], tail: Array
    ) -> Float[Array, "term *shape"]:
        """The sum of `coefficients[n - 1] * tail^n` from n = 1, by Horner's rule."""

        def add_term(total: Array, coefficient: Array) -> tuple[Array, None]:
            return self.scale(tail, coefficient) + self.cross(tail, total), None

        factors = append_axes(jnp.asarray(coefficients, tail.dtype), tail.ndim)
        zero = jnp.zeros_like(self.scale(tail, factors[0]))
        return jax.lax.scan(add_term, zero, factors, reverse=True)[0]

    def truncate(self, series: Series) -> Series:
        """The series in the lower algebra."""
        return Series(series.head, series.tail[: len(self.lower.indices) - 1], series.axes)

    def gradient(self, series: Series) -> Series:
        """The derivative along each variable, in the lower algebra, with a new leading axis."""
        axes = range(len(self.indices[0]))
        lower = self.lower.indices
        rows = np.array([[self._row.get(shifted(k, i, 1), -1) for k in lower] for i in axes])
        powers = np.array([[k[i] + 1 for k in lower] for i in axes])
        terms = _scaled(_with_zero_row(series.tail)[rows], powers)
        return Series(terms[:, 0], terms[:, 1:])

    def integrate(self, gradient: Series) -> Float[Array, "term *shape"]:
        """The tail of the series that has this gradient."""
        terms = jnp.concatenate([gradient.head[:, None], gradient.tail], axis=1)
        sources = [
            (axis, self.indices.index(shifted(index, axis, -1)), index[axis])
            for index in self.indices[1:]
            for axis in [first_axis(index)]
        ]
        axes, rows, powers = np.transpose(sources)
        return _scaled(terms[axes, rows], 1 / powers)


def _with_zero_row(tail: Array) -> Array:
    return jnp.concatenate([tail, jnp.zeros((1, *tail.shape[1:]), tail.dtype)])


def _scaled(terms: Array, factors: np.ndarray) -> Array:
    return terms * jnp.asarray(append_axes(factors, terms.ndim), terms.dtype)


class SparseAlgebra:
    """The operations of `Algebra`, on tails that map indices to arrays."""

    def __init__(self, indices: tuple[Index, ...]) -> None:
        self.indices = indices
        self.degree = sum(indices[-1])
        self._kept = frozenset(indices)

    def from_rows(self, rows: Array) -> Terms:
        return dict(zip(self.indices[1:], rows, strict=True))

    def rows(self, tail: Terms, head: Array) -> list[Array]:
        zero = jnp.zeros_like(head)
        return [jnp.broadcast_to(tail.get(k, zero), head.shape) for k in self.indices[1:]]

    def variable(self, axis: int) -> Terms:
        return {k: jnp.ones(()) for k in self.indices if sum(k) == k[axis] == 1}

    def zero(self, head: Array) -> Terms:
        return {}

    def add(self, left: Terms, right: Terms) -> Terms:
        return left | {k: left[k] + term if k in left else term for k, term in right.items()}

    def scale(self, tail: Terms, factor: Array | float) -> Terms:
        return {index: term * factor for index, term in tail.items()}

    def within(self, tail: Terms, axes: frozenset[int] | None) -> Terms:
        return {index: term for index, term in tail.items() if is_within(index, axes)}

    def map_linear(
        self,
        function: Callable[[dict[int, Array]], list[Array]],
        tails: dict[int, Terms],
        count: int,
    ) -> Sequence[Terms]:
        results: list[Terms] = [{} for _ in range(count)]
        for index in self.indices[1:]:
            if present := {place: tail[index] for place, tail in tails.items() if index in tail}:
                for result, term in zip(results, function(present), strict=True):
                    result[index] = term
        return results

    def cross(
        self, left: Terms, right: Terms, product: Callable[[Array, Array], Array] = operator.mul
    ) -> Terms:
        total: Terms = {}
        for first, a in left.items():
            for second, b in right.items():
                if (index := tuple(map(operator.add, first, second))) in self._kept:
                    total = self.add(total, {index: product(a, b)})
        return total

    def compose(self, coefficients: Sequence[Array | float], tail: Terms) -> Terms:
        total, power = self.scale(tail, coefficients[0]), tail
        for coefficient in coefficients[1:]:
            power = self.cross(power, tail)
            total = self.add(total, self.scale(power, coefficient))
        return total
