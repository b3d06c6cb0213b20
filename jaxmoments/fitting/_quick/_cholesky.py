"""Symmetric systems of a few unknowns, in each pixel.

Vectors and matrices are lists here, so that no time goes on zeros or on stacking.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxmoments.fitting._compiler._barrier import stored

Entry = Float[Array, "#stokes #pixel"]
Entries = list[Entry]


class Cholesky(NamedTuple):
    """A matrix as `L D L^T`, where `L` has ones on its diagonal."""

    lower: list[Entries]  # each row of `L`, left of the diagonal
    inverse: Entries  # of `D`

    @classmethod
    def of(cls, matrix: list[Entries]) -> "Cholesky":
        """From each row as far as the diagonal."""
        factors = cls([], [])
        for *left, diagonal in matrix:
            scaled = factors.forward(left)
            row = factors.divided(scaled)
            factors.inverse.append(stored(1 / (diagonal - dot(row, scaled))))
            factors.lower.append(row)
        return factors

    def forward(self, right: Sequence[Any]) -> Entries:
        """`L^-1 right`."""
        solved: Entries = []
        for row, entry in zip(self.lower, right, strict=True):
            solved.append(entry - dot(row, solved))
        return solved

    def divided(self, right: Entries) -> Entries:
        """`D^-1 right`."""
        return [entry * inverse for entry, inverse in zip(right, self.inverse, strict=True)]

    def solve(self, right: Entries) -> Entries:
        """The matrix's inverse times a vector."""
        solved = self.divided(self.forward(right))
        for place, row in reversed(list(enumerate(self.lower))):
            for above, entry in enumerate(row):
                solved[above] -= entry * solved[place]
        return solved

    def between(self, left: Entries, right: Entries) -> Entry:
        """The matrix's inverse between two vectors, each of which has gone through `forward`."""
        return dot(self.divided(left), right)


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))
