"""The gaps of maps with different nsides and beams, and their modes at a common beam."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmoments._core import (
    ABSURD,
    AnyArray,
    InputError,
    Numbers,
    is_traced,
)
from jaxmoments._sphere import (
    Healpix,
    Modes,
    Sphere,
    checked_widths,
    log_gaussians,
    multipoles,
    nside_of,
    pixel_window,
    tuned_steps,
)
from jaxmoments.instrument import Channels, SkyMaps, up_to

# The scales are worked through in place, with NumPy, so that large maps fit in memory.
NOT_TRACEABLE = (
    "A needlet ILC does not run under jit, vmap or grad. Call it outside, or use `ilc` with `bins` "
    "or `regions`, which does."
)

_FAINTEST = 1e-4  # of the result's beam, at the default `lmax`
_LARGEST_FACTOR = 1e3  # by which a channel's beam is undone

Map = Float[np.ndarray, "stokes pixel"]
Gaps = Bool[np.ndarray, " pixel"]

_FILLED_PIXELS = 12  # from the edge of a gap to where its filling has faded


class Beams(NamedTuple):
    """A channel's `factors` give it the result's beam. They are zero beyond its `reach`."""

    fwhm: float
    factors: Float[np.ndarray, "channel ell"]

    @property
    def reach(self) -> Int[np.ndarray, " channel"]:
        return reach_of(self.factors)


def reach_of(rows: Float[np.ndarray, "row ell"]) -> Int[np.ndarray, " row"]:
    """The last multipole at which each row is not zero, or -1."""
    return (np.arange(1, rows.shape[1] + 1) * (rows != 0)).max(axis=1) - 1


def common_beam(sky: SkyMaps, output_fwhm: Numbers | None, lmax: int | None) -> Beams:
    """The factors to one beam. The finest maps reach `3 nside - 1`, and the others `2 nside`."""
    if sky._beams is not None and output_fwhm is None:
        raise InputError("With `beams`, give `output_fwhm`: the result's Gaussian beam, in arcmin.")
    finest, spin = sky._grid, 2 * (sky.stokes == "QU")
    width = checked_widths(
        sky.fwhm.min() if output_fwhm is None else output_fwhm, "`output_fwhm`", 1
    )
    wanted = log_gaussians(width, finest.lmax, spin)
    if lmax is None:
        lmax = max(2, int((wanted >= np.log(_FAINTEST)).sum()) - 1)
    elif not isinstance(lmax, int | np.integer) or not 2 <= lmax <= finest.lmax:
        raise InputError(f"At {finest} `lmax` may be from 2 to {finest.lmax}, not {lmax}.")
    own = log_gaussians(sky.fwhm, lmax, spin)
    if sky._beams is not None:  # a channel ends with its table, or where that is not positive
        with np.errstate(divide="ignore"):
            own += np.log(np.fmax(up_to(sky._beams[:, 0], lmax, 0.0), 0))
    factors = np.exp(np.minimum(wanted[:, : lmax + 1] - own, 700))
    for row, grid in zip(factors, sky._grids, strict=True):
        if grid != finest:
            last = min(lmax, 2 * (grid.lmax + 1) // 3)
            row[last + 1 :] = np.inf
            if sky.pixel_window:
                row[: last + 1] *= pixel_window(finest, last, spin) / pixel_window(grid, last, spin)
    is_resolved = np.logical_and.accumulate(factors <= _LARGEST_FACTOR, axis=1)
    return Beams(float(width[0]), np.where(is_resolved, np.maximum(factors, 1e-300), 0))


class Rows(Sequence[Map]):
    """Each channel's map in doubles, made when it is asked for, so that all are never held."""

    def __init__(self, sky: SkyMaps) -> None:
        if is_traced(sky):
            raise InputError(NOT_TRACEABLE)
        if sky.nside is None:
            raise InputError("A needlet ILC takes HEALPix maps. For CAR maps, use `ilc`.")
        self._sky, self.nsides = sky, tuple((grid.lmax + 1) // 3 for grid in sky._grids)

    def __len__(self) -> int:
        return len(self.nsides)

    def __getitem__(self, channel: AnyArray) -> AnyArray:
        return self._sky._map(range(len(self))[channel])


def at_nside(values: Shaped[np.ndarray, " pixel"], nside: int) -> Shaped[np.ndarray, " new_pixel"]:
    """The value at the centre of each new pixel."""
    own = nside_of(values)
    return values if own == nside else values[_containing(np.arange(12 * nside**2), nside, own)]


def _containing(pixels: np.ndarray, nside: int, other: int) -> np.ndarray:
    import healpy

    return healpy.ang2pix(other, *healpy.pix2ang(nside, pixels))


def gaps_in(maps: Rows, channels: Channels, gaps: Gaps | None = None) -> Gaps:
    """Where any map lacks a value, at the finest nside, beside those `gaps`."""
    finest = max(maps.nsides)
    gaps = np.zeros(12 * finest**2, bool) if gaps is None else gaps.copy()
    for values, frequency in zip(maps, channels.frequencies, strict=True):
        if values.min() > -ABSURD and values.max() < ABSURD:
            continue
        gaps |= at_nside(np.logical_not((np.abs(values) < ABSURD).all(axis=0)), finest)
        if gaps.all():
            raise InputError(
                f"With the map at {frequency:g} GHz, no pixel is left that every channel has. "
                "Leave out the channels that do not cover your part of the sky."
            )
    return gaps


def channel_modes(
    maps: Rows,
    factors: Float[np.ndarray, "channel ell"],
    gaps: Gaps,
    counts: Float[np.ndarray, " pixel"] | None,
    report: Callable[[], object] = lambda: None,
) -> tuple[list[Modes], Float[np.ndarray, " channel"]]:
    """The modes of I, or of E and B, times the factors; and the mean of I, which they leave out.

    Every channel gets the same gaps, so that what is left of a component keeps its spectrum.
    """
    modes: list[Any] = [None] * len(maps)
    means, reaches = np.zeros(len(maps)), reach_of(factors)
    for nside in set(maps.nsides):
        holes = _covering(gaps, nside)
        filling = _Filling(holes)
        shares = ~holes if counts is None else at_nside(counts, nside) * ~holes
        for place in (k for k, own in enumerate(maps.nsides) if own == nside):
            values = np.array(maps[place], order="C")
            values[:, holes] = 0
            if len(values) == 1 and shares.any():
                means[place] = values[0] @ shares / shares.sum(dtype=float)
                values[0, ~holes] -= means[place]
            filling.fill(values)
            lmax = max(int(reaches[place]), 2)
            modes[place] = analysed(values, lmax)
            modes[place] *= factors[place, multipoles(lmax)]
            report()
    return modes, means * factors[:, 0]


def _covering(gaps: Gaps, nside: int) -> Gaps:
    """The larger pixels that hold any gap."""
    if nside == nside_of(gaps):
        return gaps
    holes = np.zeros(12 * nside**2, bool)
    if gaps.any():
        holes[_containing(np.flatnonzero(gaps), nside_of(gaps), nside)] = True
    return holes


def analysed(values: Map, lmax: int) -> Modes:
    """The modes of I, or of E and B."""
    grid = Healpix(nside_of(values))
    return Sphere(grid, lmax, tuned_steps(grid, lmax)).modes(values, 2 * (len(values) - 1))


class _Filling:
    """Continues a map into its gaps, a pixel at a time, and fades it. A step would ring."""

    def __init__(self, gaps: Gaps) -> None:
        import healpy

        self._layers: list[tuple[Int[np.ndarray, " edge"], np.ndarray, np.ndarray]] = []
        is_known = np.append(~gaps, False)  # a neighbour that does not exist is numbered -1
        candidates = np.flatnonzero(gaps)
        fading = np.cos(np.pi / 2 * np.arange(_FILLED_PIXELS + 1) / (_FILLED_PIXELS + 1)) ** 2
        for factor in fading[1:] / fading[:-1]:
            if not candidates.size:
                break
            parts = np.array_split(candidates, math.ceil(len(candidates) / 2**20))
            near = (healpy.get_all_neighbours(nside_of(gaps), part) for part in parts)
            edge = candidates[np.concatenate([is_known[each].any(axis=0) for each in near])]
            neighbours = healpy.get_all_neighbours(nside_of(gaps), edge)
            shares = is_known[neighbours]
            self._layers.append((edge, neighbours, factor * shares / shares.sum(axis=0)))
            is_known[edge] = True
            candidates = np.unique(neighbours[(neighbours >= 0) & ~is_known[neighbours]])

    def fill(self, values: Map) -> None:
        for edge, neighbours, shares in self._layers:
            values[:, edge] = (values[:, neighbours] * shares).sum(axis=1)
