"""Grouping the pixels of HEALPix maps by the larger pixel that holds them."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, Values, is_missing


def as_subpixels(
    maps: Mapping[str, Values], nside: int, nest: bool
) -> tuple[dict[str, Values], Float[np.ndarray, "small large"]]:
    """Each map as `(small, large)`, and each small pixel's share in its large one.

    A missing pixel has no share, and holds a neighbour's values so that it spreads no NaN.
    """
    import healpy  # which is slow to load

    shapes = {value.shape for value in maps.values() if value.ndim}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not healpy.isnpixok(shape[0]):
        listed = (
            ", ".join(f"{name} is {v.shape}" for name, v in maps.items() if v.ndim) or "none is"
        )
        raise InputError(f"Give whole HEALPix maps of one nside, or numbers: {listed}.")
    given = healpy.npix2nside(shape[0])
    if not (healpy.isnsideok([nside, given], nest=True).all() and nside <= given):
        raise InputError(f"`nside` must be a power of two, up to the maps' {given}, not {nside}.")

    pixels = np.arange(shape[0]).reshape(12 * nside**2, -1)
    if not nest:
        pixels = healpy.nest2ring(given, pixels[healpy.ring2nest(nside, np.arange(len(pixels)))])
    pixels = pixels.T
    seen = ~np.any([is_missing(value)[pixels] for value in maps.values() if value.ndim], axis=0)
    pixels = np.where(seen, pixels, np.take_along_axis(pixels, seen.argmax(axis=0)[None], 0))
    count = seen.sum(axis=0)
    grouped = {name: value[pixels] if value.ndim else value for name, value in maps.items()}
    return grouped, seen / np.where(count, count, np.nan)
