"""Grids of equal steps in colatitude and longitude, on which needlets and their weights lie.

A grid of n rows has 2 n columns, and a point at the centre of each cell. Unlike HEALPix it holds
the multipoles below n exactly, and blocks of its cells are again such a grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._sphere import (
    Modes,
    Rings,
    exact_modes,
    lmax_of,
    multipoles,
    nside_of,
    places_within,
    synthesis,
)

Rows = Int[np.ndarray, " row"]

_PIXELS_AT_A_TIME = 2**20


def colatitudes(rows: int) -> Float[np.ndarray, " row"]:
    return (np.arange(rows) + 0.5) * np.pi / rows


def needlets(
    channels: Sequence[Modes], window: Float[np.ndarray, " ell"], rows: int, part: Rows
) -> Float[np.ndarray, "channel row column"]:
    """Each channel within a window of multipoles, on some rows of a grid."""
    lmax, count = len(window) - 1, len(part)
    factors, values = window[multipoles(lmax)], np.empty((len(channels), count, 2 * rows))
    rings = Rings(tuple(colatitudes(rows)[part].tolist()), 2 * rows, np.pi / (2 * rows))
    places = {own: places_within(lmax, own) for own in set(map(lmax_of, channels))}
    for modes, target in zip(channels, values, strict=True):
        within = modes[None, places[lmax_of(modes)]] * factors
        target[:] = synthesis(within, rings, 0).reshape(target.shape)
    return values


def modes_of(values: Float[np.ndarray, "row column"], window: Float[np.ndarray, " ell"]) -> Modes:
    """The modes of a whole grid, times the window."""
    lmax = len(window) - 1
    return exact_modes(values, lmax) * window[multipoles(lmax)]


def mirrored_parts(rows: int, most: int) -> list[Rows]:
    """All rows, about `most` at a time. A row and its mirror image cost one transform."""
    north = np.arange((rows + 1) // 2)
    parts = np.array_split(north, min(len(north), math.ceil(rows / max(most, 1))))
    return [np.union1d(part, rows - 1 - part) for part in parts]


def _between(angles: np.ndarray, rows: int, wraps: bool) -> tuple[np.ndarray, ...]:
    """The rows, or the columns, on either side of each angle; and the share of the second."""
    position = angles * rows / np.pi - 0.5
    low = np.floor(position).astype(int)
    if wraps:
        return low % (2 * rows), (low + 1) % (2 * rows), position - low
    return low.clip(0, rows - 1), (low + 1).clip(0, rows - 1), position - low


def refined(
    values: Float[np.ndarray, "entry few_rows few_columns"], rows: int, part: Rows
) -> Float[np.ndarray, "entry row column"]:
    """Linear interpolation to some rows of a finer grid.

    It keeps whatever linear constraints the entries meet, and keeps a matrix positive.
    """
    if (own := values.shape[1]) == rows:
        return values[:, part]
    low, high, share = _between(colatitudes(rows)[part], own, wraps=False)
    needed, (low, high) = np.unique([low, high], return_inverse=True)
    left, right, across = _between((np.arange(2 * rows) + 0.5) * np.pi / rows, own, wraps=True)
    rings = values[:, needed]
    rings = rings[..., left] * (1 - across) + rings[..., right] * across
    shares = np.zeros((len(part), len(needed)))
    shares[np.arange(len(part)), low] = 1 - share
    shares[np.arange(len(part)), high] += share
    return shares @ rings


def to_healpix(
    values: Float[np.ndarray, "*entry row column"], nside: int
) -> Float[np.ndarray, "*entry pixel"]:
    """The same interpolation, to the centres of pixels in RING order."""
    import healpy

    theta, phi = healpy.pix2ang(nside, np.arange(12 * nside**2))
    low, high, down = _between(theta, values.shape[-2], wraps=False)
    left, right, across = _between(phi, values.shape[-2], wraps=True)
    north, south = (
        values[..., row, left] * (1 - across) + values[..., row, right] * across
        for row in (low, high)
    )
    return north * (1 - down) + south * down


def from_healpix(values: Float[np.ndarray, " pixel"], rows: int) -> Float[np.ndarray, "row column"]:
    """The mean of the pixels in each cell; or, if no centre is in it, the pixel that it is in."""
    import healpy

    nside, (sums, counts) = nside_of(values), np.zeros((2, 2 * rows**2))
    for first in range(0, len(values), _PIXELS_AT_A_TIME):
        own = values[first : first + _PIXELS_AT_A_TIME]
        angles = healpy.pix2ang(nside, first + np.arange(len(own)))
        row, column = ((angle * rows / np.pi).astype(int) for angle in angles)
        start = 2 * rows * row[0]
        cells = 2 * rows * row + column - start
        sums[start : start + cells.max() + 1] += np.bincount(cells, own)
        counts[start : start + cells.max() + 1] += np.bincount(cells)
    empty = np.flatnonzero(counts == 0)
    angles = ((place + 0.5) * np.pi / rows for place in np.divmod(empty, 2 * rows))
    sums[empty], counts[empty] = values[healpy.ang2pix(nside, *angles)], 1
    return (sums / counts).reshape(rows, -1)
