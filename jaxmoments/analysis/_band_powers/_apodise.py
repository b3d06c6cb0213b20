"""Weights that fall smoothly to zero at the edges of a mask."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxmoments._core import InputError, as_values, is_traced
from jaxmoments._sphere import grid_of
from jaxmoments.instrument import SkyMaps, as_mask

if TYPE_CHECKING:
    from astropy.wcs import WCS

_PIXELS_AT_A_TIME = 2**20


def apodise(
    mask: Bool[ArrayLike, "*pixels"] | SkyMaps, degrees: float, *, wcs: "WCS | None" = None
) -> Float[np.ndarray, "*pixels"]:
    """Weights that rise from 0 at a mask's edge to 1 at `degrees` inside it.

    The weight is `x - sin(2 pi x) / (2 pi)`, where `x` is the distance to the nearest unused pixel
    over the taper's width, both as chords. Its first two derivatives vanish at the edge, as pure B
    modes need. NaMaster calls it "C1". The border of a CAR patch is an edge too.

    Args:
        mask: True where a pixel is used: a HEALPix map in RING order, or a CAR map with `wcs`.
            A `SkyMaps` stands for the pixels within its mask that all of its maps have.

    Example:
        >>> weights = jm.analysis.apodise(np.arange(3072) < 1536, 30.0)  # the northern half
        >>> print(weights[[0, 1100, 1600]].round(2))
        [1.   0.65 0.  ]
    """
    if is_traced(mask, degrees):
        raise InputError("Call `apodise` outside jit, vmap and grad.")
    if isinstance(mask, SkyMaps):
        mask._check_one_grid("`apodise`")
        grid, is_used = mask._grid, mask._observed()
    else:
        grid = grid_of(np.shape(mask), wcs)
        is_used = np.ravel(as_mask(mask, grid))
    width = np.asarray(as_values(degrees, "`degrees`", "deg"))
    if width.ndim or not 0 < width <= 90:
        raise InputError(f"`degrees` must be one angle above 0 and up to 90, not {degrees}.")
    from scipy.spatial import KDTree

    weights, used = is_used.astype(float), np.flatnonzero(is_used)
    edge, chord = KDTree(grid.border(is_used)), 2 * math.sin(math.radians(width) / 2)
    for part in np.array_split(used, 1 + len(used) // _PIXELS_AT_A_TIME):
        distance = edge.query(grid.directions(part), distance_upper_bound=chord)[0]
        x = np.minimum(distance / chord, 1)
        weights[part] = x - np.sin(2 * np.pi * x) / (2 * np.pi)
    return weights.reshape(grid.shape)
