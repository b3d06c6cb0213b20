"""Checks of the arrays that have pixels: maps, splits, white noise and masks. None is copied."""

from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import jax.numpy as jnp
import numpy as np

from jaxmoments._core import (
    MOST_NSIDE,
    AnyArray,
    InputError,
    Keywords,
    Numbers,
    Values,
    as_masked,
    is_quantity,
    is_traced,
)
from jaxmoments._sphere import Grid, Healpix, grid_of
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._units import as_signal

if TYPE_CHECKING:
    from astropy.wcs import WCS

# One array for all channels, or one for each, which may then differ in nside.
ChannelMaps: TypeAlias = Values | tuple[Values, ...]

MOST_SPLITS = 1000


@runtime_checkable
class CorrelatedNoise(Protocol):
    """A `Covariance`, whose shape the likelihood checks."""

    matrix: Values
    between: str


def as_data(value: Numbers, what: str, channels: Channels) -> Values:
    """The array in the type that it came in: maps are converted a chunk at a time."""
    if is_quantity(value):
        return as_signal(value, f"`{what}`", channels.unit)
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = as_masked(value)
    except ValueError:
        raise InputError(
            f"The rows of `{what}` differ in length. Give each the same pixels."
        ) from None
    if array.dtype.kind not in "fiu":
        remedy = (
            "Give Q and U along a Stokes axis." if array.dtype.kind == "c" else "Use NaN for gaps."
        )
        raise InputError(f"`{what}` must hold real numbers, not {array.dtype}. {remedy}")
    return array


def as_pixels(
    maps: AnyArray,
    splits: AnyArray,
    nside: int | None,
    channels: Channels,
    stokes: str,
    wcs: "WCS | None",
) -> tuple[AnyArray, AnyArray, tuple[Grid, ...]]:
    """The checked maps and splits, and each channel's grid."""
    given = sum(each is not None for each in (maps, splits, nside))
    if not given and getattr(wcs, "array_shape", None):
        return None, None, (grid_of(wcs.array_shape[-2:], wcs),) * len(channels)  # type: ignore[union-attr]
    if given != 1 or (nside is not None and wcs is not None):
        raise InputError(
            "Give one of `maps` and `splits`; or, for maps that are yet to be simulated, `nside` "
            "or a `wcs` with an `array_shape`."
        )
    if maps is not None:
        maps, grids = _as_maps(maps, channels, stokes, wcs)
        return maps, None, grids
    if splits is not None:
        return None, *_as_splits(splits, channels, stokes, wcs)
    if not isinstance(nside, int | np.integer) or not 1 <= nside <= MOST_NSIDE:
        raise InputError(f"`nside` must be a whole number from 1 to {MOST_NSIDE}, not {nside!r}.")
    return None, None, (Healpix(int(nside)),) * len(channels)


def _as_maps(
    given: AnyArray, channels: Channels, stokes: str, wcs: "WCS | None", what: str = "maps"
) -> tuple[ChannelMaps, tuple[Grid, ...]]:
    """The maps, with no Stokes axis for "I", and the grid of each channel."""
    is_list = isinstance(given, list | tuple)
    maps = given if is_list else as_data(given, what, channels)
    has_axis = is_list or maps.ndim > 1
    if not has_axis or len(maps) != len(channels):
        raise InputError(
            f"`{what}` must hold a map for each of the {len(channels)} channels along its "
            f"{'first' if what == 'maps' else 'second'} axis, but has "
            f"{len(maps) if has_axis else 'no such axis'}."
        )
    if not is_list:
        shape, grid = _layout(maps.shape[1:], stokes, wcs, what)
        return maps.reshape(len(channels), *shape), (grid,) * len(channels)
    rows = [as_data(row, what, channels) for row in maps]
    shapes, grids = zip(*(_layout(row.shape, stokes, wcs, what) for row in rows), strict=True)
    if wcs is not None and len(set(grids)) > 1:
        raise InputError(f"With `wcs`, all of `{what}` must have one shape, not {shapes}.")
    return tuple(row.reshape(shape) for row, shape in zip(rows, shapes, strict=True)), grids


def _as_splits(
    given: AnyArray, channels: Channels, stokes: str, wcs: "WCS | None"
) -> tuple[ChannelMaps | tuple[ChannelMaps, ...], tuple[Grid, ...]]:
    """The splits along a first axis, and the grid of each channel."""
    is_list = isinstance(given, list | tuple)
    splits = given if is_list else as_data(given, "splits", channels)
    if not (is_list or splits.ndim) or len(splits) < 2:
        raise InputError(
            "`splits` must hold two or more splits of the data with independent noise, such as "
            "half-missions. Give a single map as `maps`."
        )
    if len(splits) > MOST_SPLITS:
        raise InputError(
            f"There may be {MOST_SPLITS:,} `splits`, not {len(splits):,}. Add some up."
        )
    if not is_list:
        first, grids = _as_maps(splits[0], channels, stokes, wcs, "splits")
        return splits.reshape(len(splits), *np.shape(first)), grids
    maps, each = zip(*(_as_maps(s, channels, stokes, wcs, "splits") for s in splits), strict=True)
    if len(set(each)) > 1:
        raise InputError("The `splits` differ in nside. Give each channel the same in all.")
    return maps, each[0]


def _layout(
    shape: tuple[int, ...], stokes: str, wcs: "WCS | None", what: str
) -> tuple[tuple[int, ...], Grid]:
    """The shape in which one channel's map is kept, and its grid."""
    axes = 1 if wcs is None else 2
    leading, pixels = shape[:-axes], shape[-axes:]
    if leading != (len(stokes),) and (leading or stokes != "I"):
        names = ["stokes"] * (stokes != "I") + (["pixel"] if wcs is None else ["row", "column"])
        hints = {(2,): ' For Q and U, give stokes="QU".', (3,): ' With I too, give stokes="IQU".'}
        raise InputError(
            f"A channel of `{what}` has the shape {shape}. With stokes={stokes!r} it must be "
            f"({', '.join(names)}): whole HEALPix maps in RING order, or CAR maps with `wcs`."
            + hints.get(leading, "")  # type: ignore[arg-type]
        )
    return (pixels if stokes == "I" else shape), grid_of(pixels, wcs)


def as_sigma(
    given: AnyArray, channels: Channels, stokes: str, grids: tuple[Grid, ...]
) -> Values | CorrelatedNoise:
    """The white noise, checked to have one of the shapes that `fit` takes."""
    if isinstance(given, CorrelatedNoise):
        return given
    sigma, count = as_data(given, "sigma", channels), len(channels)
    leading = (count,) if stokes == "I" else (count, len(stokes))
    shape = leading + grids[0].shape
    if stokes == "I" and sigma.ndim == len(shape) + 1 and sigma.shape[1] == 1:
        sigma = sigma[:, 0]
    is_map = sigma.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(sigma.shape, shape, strict=True)
    )
    if sigma.shape not in ((), (count,), leading) and not (is_map and len(set(grids)) == 1):
        raise InputError(
            f"`sigma` has the shape {sigma.shape}. It must be a number, one for each of the "
            f"{count} channels, a Covariance, or shaped like maps of one nside, {shape}."
            + " For the same maps in each Stokes parameter, give sigma[:, None]."
            * (stokes != "I" and sigma.shape == (count, *grids[0].shape))
        )
    if not is_traced(sigma) and sigma.size <= count * len(stokes) and (sigma <= 0).any():
        raise InputError(f"`sigma` must be positive, not {given}. Without noise, leave it out.")
    return sigma


def sigma_of_stokes(sigma: AnyArray, stokes: str) -> Values | CorrelatedNoise | None:
    """The noise of "I" or of "QU", from that of all three Stokes parameters."""
    if isinstance(sigma, CorrelatedNoise):
        part, every = slice(0, 1) if stokes == "I" else slice(1, 3), slice(None)
        index: Keywords = {
            "channels": every,
            "stokes": (every, part, part),
            "both": (every, part) * 2,
        }
        return type(sigma)(sigma.matrix[index[sigma.between]], between=sigma.between)  # type: ignore[call-arg]
    if sigma is not None and sigma.ndim > 1:
        return sigma[:, 0] if stokes == "I" else sigma[:, -2:]
    return sigma


def as_mask(given: AnyArray, grid: Grid) -> Values:
    """True where a pixel is used."""
    mask = jnp.asarray(given) if is_traced(given) else np.ma.filled(as_masked(given), 0)
    if mask.shape != grid.shape:
        raise InputError(f"`mask` has the shape {mask.shape}, but the pixels have {grid.shape}.")
    if not is_traced(mask):
        if mask.dtype.kind not in "bfiu" or not ((mask == 0) | (mask == 1)).all():
            raise InputError(
                "`mask` must be True or 1 where a pixel is used, and False or 0 elsewhere. A taper "
                "belongs in the `weights` of `measure_band_powers`."
            )
        if not mask.any():
            raise InputError("`mask` leaves no pixel. It is True where a pixel is used.")
    return mask.astype(bool, copy=False)
