"""Short power series, with an array for each term that is not zero.

Most operations in an SED involve one parameter, so most terms are absent. Spelling out the rest
gives the fastest program, until there are so many that it is too slow to compile.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments.moments._indices import Index, is_within

Terms = dict[Index, Array]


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

    def compose(self, coefficients: Sequence[Any], tail: Terms) -> Terms:
        total, power = self.scale(tail, coefficients[0]), tail
        for coefficient in coefficients[1:]:
            power = self.cross(power, tail)
            total = self.add(total, self.scale(power, coefficient))
        return total
