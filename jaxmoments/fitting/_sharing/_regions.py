"""Regions of pixels that share a parameter, and the sparse systems that they make.

A cell holds the pixels that lie in the same region for every parameter. Arrays have one entry for
each cell: a region's value stands in all of its cells, and a region's sum is spread over them.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmoments._core import (
    AnyArray,
    InputError,
    Values,
    as_masked,
    is_missing,
    is_traced,
    safe_divide,
)

Labels = Mapping[str, Int[ArrayLike, "*pixels"] | str]
Vector = Float[Array, "shared cell"]
Matrix = Float[Array, "shared shared cell"]

MOST_CROSSING = 8192  # regions that do not nest, which are solved as one dense matrix
_STATIC = {"static": True}
_SINGULAR_BELOW = 1e-13
_HIGHEST_NSIDE = 8192  # of a map of labels, which then takes 3 GiB


def healpix_regions(nside: int, region_nside: int, *, nest: bool) -> Int[np.ndarray, " pixel"]:
    """For each pixel of a HEALPix map, the larger pixel that holds it, in the same ordering.

    These `12 nside^2` labels suit the `shared` of `fit`.

    Example:
        >>> print(jm.fitting.healpix_regions(2, 1, nest=True)[:12])
        [0 0 0 0 1 1 1 1 2 2 2 2]
    """
    check_region_nside(nside, region_nside)
    if nside > _HIGHEST_NSIDE:
        raise InputError(
            f"Labels for nside {nside} would take {48 * nside**2 / 2**30:.0f} GiB. The limit is "
            f"nside {_HIGHEST_NSIDE}; `[shared]` in a run file needs no map of labels."
        )
    labels = np.empty(12 * nside**2, np.int32)
    for first in range(0, len(labels), 2**20):  # in parts, to spare memory
        pixels = np.arange(first, min(first + 2**20, len(labels)))
        labels[pixels] = larger_pixels(pixels, nside, region_nside, nest)
    return labels


def larger_pixels(pixels: np.ndarray, nside: int, region_nside: int, nest: bool) -> np.ndarray:
    """The index at `region_nside` of the larger pixel that holds each of these pixels."""
    import healpy

    if nside == region_nside:
        return pixels
    nested = (pixels if nest else healpy.ring2nest(nside, pixels)) // (nside // region_nside) ** 2
    return nested if nest else healpy.nest2ring(region_nside, nested)


def check_region_nside(nside: int, region_nside: int) -> None:
    """Refuse regions that are not made of whole pixels."""
    import healpy

    if (
        not all(healpy.isnsideok(n, nest=True) for n in (nside, region_nside))
        or region_nside > nside
    ):
        raise InputError(
            f"Regions of nside {region_nside} cannot group pixels of nside {nside}. Both must be "
            "powers of two, and the regions' no larger."
        )


class SparseSolution(NamedTuple):
    step: Vector
    covariance: Matrix  # the inverse within each cell, if the matrix is symmetric
    is_singular: Bool[Array, " cell"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """The regions of each shared parameter, from the finest to the coarsest.

    The modes of gains and offsets come last, with their name once for each row.
    """

    index: Int[Values, "shared cell"]
    group: Int[Values, " cell"]  # cells that no chain of regions links are fitted apart
    names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    counts: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    nested: int = dataclasses.field(
        metadata=_STATIC
    )  # how many lie wholly within those of all later ones
    is_uniform: bool = dataclasses.field(metadata=_STATIC)  # one cell holds every pixel
    common: int = dataclasses.field(metadata=_STATIC, default=0)  # how many rows are those modes

    def __len__(self) -> int:
        return len(self.group)

    def from_pixels(self, rows: Array, cell: Int[Values, " pixel"]) -> Array:
        """The sum over each cell's pixels. Those without a cell must hold zeros."""
        if len(self) == 1:
            return rows.sum(axis=-1, keepdims=True)
        return _segment_sum(rows, cell, len(self))

    def over_regions(self, rows: Vector) -> Vector:
        """For each parameter, the sum over the cell's region."""
        own = rows[: -self.common] if self.common else rows
        sums = [self.over_region(row, level) for level, row in enumerate(own)]
        if not self.common:
            return jnp.stack(sums)
        modes = self.over_region(rows[-self.common :], len(rows) - 1)  # at once, as they are many
        return jnp.vstack([*sums, modes])

    def over_groups(self, values: Float[Array, " cell"]) -> Float[Array, " cell"]:
        """The sum over the cell's group."""
        return _segment_sum(values, self.group, len(self))[self.group]

    def over_region(self, rows: Array, level: int) -> Array:
        return _segment_sum(rows, self.index[level], self.counts[level])[..., self.index[level]]

    def solve(self, matrix: Matrix, descent: Vector) -> SparseSolution:
        """Solve the sum of the cells' linear systems, eliminating one parameter after another."""
        sizes = self.over_regions(jnp.ones(descent.shape))
        least = _SINGULAR_BELOW * self.over_regions(jnp.diagonal(matrix).T)
        eliminated, is_singular = [], jnp.zeros(len(self), bool)
        for level in range(self.nested):
            row, own = self.over_region(matrix[0], level), self.over_region(descent[0], level)
            inverse = safe_divide(1, jnp.where(row[0] > least[level], row[0], 0))
            is_singular |= inverse == 0
            ratios = row[1:] * inverse[None]
            spread = self.over_region(matrix[1:, 0], level) / sizes[level][None]
            matrix = matrix[1:, 1:] - spread[:, None] * ratios[None]
            descent = descent[1:] - spread * (own * inverse)[None]
            eliminated.append((ratios, own * inverse, inverse))

        step, covariance, is_empty = self._solve_crossing(matrix, descent, least[self.nested :])
        for ratios, own, inverse in reversed(eliminated):
            step = jnp.concatenate([(own - (ratios * step).sum(axis=0))[None], step])
            cross = -(covariance * ratios[None]).sum(axis=1)
            top = jnp.concatenate([(inverse - (ratios * cross).sum(axis=0))[None], cross])
            covariance = jnp.concatenate(
                [top[None], jnp.concatenate([cross[:, None], covariance], 1)]
            )
        return SparseSolution(step, covariance, is_singular | is_empty)

    def _solve_crossing(self, matrix: Matrix, descent: Vector, least: Vector) -> SparseSolution:
        counts = self.counts[self.nested :]
        if not counts:
            return SparseSolution(descent, matrix, jnp.zeros(len(self), bool))
        places = self.index[self.nested :] + np.cumsum([0, *counts[:-1]])[:, None]
        pairs, size = (places[:, None], places[None]), sum(counts)
        dense = jnp.zeros((size, size)).at[pairs].add(matrix)
        is_empty = ~(jnp.diag(dense) > jnp.zeros(size).at[places].set(least))
        dense = jnp.where(is_empty[:, None] | is_empty[None], jnp.eye(size), dense)
        scale = jax.lax.rsqrt(jnp.outer(jnp.diag(dense), jnp.diag(dense)))
        inverse = jnp.linalg.inv(dense * scale) * scale
        step = inverse @ jnp.where(is_empty, 0, jnp.zeros(size).at[places].add(descent))
        inflation = jnp.diag(dense) * jnp.diag(inverse)
        is_singular = is_empty | ~((inflation > 0) & (inflation < 1 / _SINGULAR_BELOW))
        return SparseSolution(step[places], inverse[pairs], is_singular[places].any(axis=0))


@functools.partial(jax.jit, static_argnums=2)
def _segment_sum(rows: Array, segment: Values, count: int) -> Array:
    """Along the last axis. A negative segment is dropped."""
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(rows, -1, 0), segment, count), 0, -1)


def as_regions(labels: Labels, pixel_shape: tuple[int, ...]) -> tuple[Regions, np.ndarray]:
    """The regions; and each pixel's cell, which is -1 if it lacks a label."""
    if not isinstance(labels, Mapping):
        raise InputError('`shared` must map names to labels, as in {"dust.beta": "sky"}.')
    flat = {name: _checked(name, given, pixel_shape) for name, given in labels.items()}
    is_labelled = np.logical_and.reduce([row >= 0 for row in flat.values()])
    if not is_labelled.any():
        raise InputError("No pixel has a label for each shared parameter. Labels start from 0.")
    # Each parameter in turn splits the cells so far.
    cell, index = np.zeros(np.count_nonzero(is_labelled), np.int64), np.zeros((0, 1), np.int64)
    for row in flat.values():
        region = _renumbered(row[is_labelled])[1]
        count = int(region.max()) + 1
        pairs, cell = _renumbered(cell * count + region)
        index = np.vstack([index[:, pairs // count], pairs % count])
    order = np.argsort(-index.max(axis=1), kind="stable")
    index, names = index[order].astype(np.int32), tuple(np.array(list(flat))[order].tolist())
    counts = tuple((index.max(axis=1) + 1).tolist())
    nested = 0
    while nested < len(names) and _determines(index[nested], index[nested + 1 :]):
        nested += 1
    if sum(counts[nested:]) > MOST_CROSSING:
        raise InputError(
            f"The regions of {', '.join(names[nested:])} cut across each other, and are "
            f"{sum(counts[nested:]):,} in all. Use at most {MOST_CROSSING:,}, or regions that nest."
        )
    cells = np.full(len(is_labelled), -1, np.int32)
    cells[is_labelled] = cell
    is_uniform = not cells.any()
    return Regions(index, _groups(index, counts), names, counts, nested, is_uniform), cells


def with_common(
    regions: Regions | None, cell: np.ndarray | None, names: Sequence[str], pixels: int
) -> tuple[Regions, np.ndarray]:
    """Add rows that all pixels have in common to the regions, or to a single cell if none."""
    if regions is None or cell is None:
        regions = Regions(np.zeros((0, 1), np.int32), np.zeros(1, np.int32), (), (), 0, True)
        cell = np.zeros(pixels, np.int32)
    if not names:
        return regions, cell
    index = np.pad(regions.index, [(0, len(names)), (0, 0)])
    counts = regions.counts + (1,) * len(names)
    every = (*regions.names, *names)
    structure = counts, regions.nested, regions.is_uniform, len(names)
    return Regions(index, 0 * regions.group, every, *structure), cell


def _checked(name: str, given: AnyArray, pixel_shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(given, str) and given == "sky":
        return np.broadcast_to(np.int8(0), math.prod(pixel_shape))
    if is_traced(given):
        raise InputError(f"The labels of {name!r} set the size of the fit. Give a NumPy array.")
    labels = np.ma.asarray(as_masked(given))
    if labels.shape != pixel_shape or not labels.ndim or labels.dtype.kind not in "iufb":
        raise InputError(
            f'{name!r} must be shared over "sky", or over labels of the shape {pixel_shape}. For '
            "a HEALPix resolution, jaxmoments.fitting.healpix_regions gives those."
        )
    is_gap, values = np.ma.getmaskarray(labels), labels.data
    if values.dtype.kind == "f":
        is_gap = is_gap | is_missing(values)
        if not ((values == np.rint(values)) & (abs(values) < 2**53) | is_gap).all():
            raise InputError(f"The labels of {name!r} must be whole numbers. Round them.")
    values = np.where(is_gap, 0, values).astype(np.int64)
    return np.where(is_gap, -1, values).ravel()


def _renumbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, and without sorting where the labels are small."""
    if labels.max() > 4 * len(labels):
        return np.unique(labels, return_inverse=True)
    is_used = np.bincount(labels) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[labels]


def _determines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    last = np.zeros((len(coarse), fine.max() + 1), coarse.dtype)
    last[:, fine] = coarse
    return bool((last[:, fine] == coarse).all())


def _groups(index: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    from scipy import sparse

    places = index + np.cumsum([0, *counts[:-1]])[:, None]
    ends = np.broadcast_to(places[0], places.shape).ravel(), places.ravel()
    links = sparse.coo_array((np.ones(places.size, bool), ends), shape=(sum(counts),) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1][places[0]]
