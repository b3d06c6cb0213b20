"""The user's maps, each at its own nside and beam: their gaps, and their modes at a common beam."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmoments._core import (
    ABSURD,
    MOST_NSIDE,
    AnyArray,
    InputError,
    Numbers,
    as_float64,
    as_values,
    is_traced,
)
from jaxmoments._likelihood import as_data
from jaxmoments._sphere import (
    Healpix,
    Modes,
    Sphere,
    checked_widths,
    is_healpix,
    log_gaussians,
    multipoles,
    nside_of,
    pixel_window as window_of,
    tuned_steps,
)
from jaxmoments.instrument import Channels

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
    """The last multipole at which each is not zero; or -1."""
    return (np.arange(1, rows.shape[1] + 1) * (rows != 0)).max(axis=1) - 1


def common_beam(
    nsides: Sequence[int],
    spin: int,
    *,
    fwhm: Numbers | None,
    beams: Numbers | None,
    output_fwhm: Numbers | None,
    lmax: int | None,
    pixel_window: bool,
) -> Beams:
    """The finest maps reach `3 nside - 1`. Others stop at `2 nside`, where they are still exact."""
    if fwhm is None and beams is None:
        raise InputError(
            "Give the maps' beams: `fwhm` in arcmin, with 0 for none, or `beams` as b_l."
        )
    if beams is not None and output_fwhm is None:
        raise InputError("With `beams`, give `output_fwhm`: the result's Gaussian beam, in arcmin.")
    finest = max(nsides)
    widths = checked_widths(0.0 if fwhm is None else fwhm, "`fwhm`", len(nsides))
    width = checked_widths(widths.min() if output_fwhm is None else output_fwhm, "`output_fwhm`", 1)
    wanted = log_gaussians(width, 3 * finest - 1, spin)
    if lmax is None:
        lmax = max(2, int((wanted >= np.log(_FAINTEST)).sum()) - 1)
    elif not isinstance(lmax, int | np.integer) or not 2 <= lmax < 3 * finest:
        raise InputError(f"At nside {finest} `lmax` may be from 2 to {3 * finest - 1}, not {lmax}.")
    own = log_gaussians(widths, lmax, spin)
    if beams is not None:
        own += _log_tables(beams, len(nsides), lmax, spin)
    factors = np.exp(np.minimum(wanted[:, : lmax + 1] - own, 700))
    for row, nside in zip(factors, nsides, strict=True):
        if nside < finest:
            row[2 * nside + 1 :] = np.inf
            if pixel_window:
                last = min(lmax, 2 * nside)
                row[: last + 1] *= np.divide(
                    *(window_of(Healpix(n), last, spin) for n in (finest, nside))
                )
    is_resolved = np.logical_and.accumulate(factors <= _LARGEST_FACTOR, axis=1)
    return Beams(float(width[0]), np.where(is_resolved, np.maximum(factors, 1e-300), 0))


def _log_tables(
    given: AnyArray, count: int, lmax: int, spin: int
) -> Float[np.ndarray, "channel ell"]:
    """A channel ends where its table does, or where that is no longer positive."""
    tables = np.zeros((count, lmax + 1))
    is_listed = isinstance(given, list | tuple) or np.ndim(given) == 2
    rows = [np.asarray(as_values(row, "`beams`")) for row in given] if is_listed else []
    if len(rows) != count or any(row.ndim != 1 or len(row) < 3 for row in rows):
        raise InputError(f"`beams` must hold b_l from l = 0 for each of the {count} channels.")
    for table, row in zip(tables, rows, strict=True):
        table[: len(row)] = row[: lmax + 1]
    tables[:, :spin] = 1
    if not np.isfinite(tables).all() or not (tables[:, :3] > 0).all():
        raise InputError("`beams` must be finite, and positive at the lowest multipoles.")
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(tables, 0))


def as_maps(maps: AnyArray, channels: Channels, stokes: str) -> list[Map]:
    """Views of them, in the type that they came in."""
    if is_traced(maps):
        raise InputError("A needlet ILC does not run under jit, vmap or grad. Call it outside.")
    is_listed = isinstance(maps, list | tuple) or np.ndim(maps) > 1
    if not is_listed or len(maps) != len(channels):
        raise InputError(
            f"`maps` must hold a map for each of the {len(channels)} channels along its first "
            f"axis, but has {len(maps) if is_listed else 'no such axis'}."
        )
    rows = [np.asanyarray(as_data(row, "maps", channels)) for row in maps]
    for row, frequency in zip(rows, channels.frequencies, strict=True):
        if not is_healpix(row) or row.shape[:-1] != ((2,) if stokes == "QU" else ()):
            raise InputError(
                f"The map at {frequency:g} GHz has the shape {row.shape}. With stokes={stokes!r} "
                f"it must be ({'2, pixel' if stokes == 'QU' else 'pixel,'}): a whole HEALPix map "
                f"in RING order, with an nside up to {MOST_NSIDE} and NaN where nothing was seen."
                + ' For Q and U, give stokes="QU".'
                * (stokes == "I" and row.shape[:-1] == (2,))
            )
    return [row.reshape(len(stokes), -1) for row in rows]


def at_nside(values: Shaped[np.ndarray, " pixel"], nside: int) -> Shaped[np.ndarray, " new_pixel"]:
    """The value at the centre of each new pixel."""
    own = nside_of(values)
    return values if own == nside else values[_containing(np.arange(12 * nside**2), nside, own)]


def _containing(pixels: np.ndarray, nside: int, other: int) -> np.ndarray:
    import healpy

    return healpy.ang2pix(other, *healpy.pix2ang(nside, pixels))


def gaps_in(maps: Sequence[Map], channels: Channels) -> Gaps:
    """Where any map lacks a value, at the finest nside."""
    finest = max(map(nside_of, maps))
    gaps = np.zeros(12 * finest**2, bool)
    for own, frequency in zip(maps, channels.frequencies, strict=True):
        values = as_float64(own)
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
    maps: Sequence[Map],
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
    for nside in set(map(nside_of, maps)):
        holes = _covering(gaps, nside)
        filling = _Filling(holes)
        shares = ~holes if counts is None else at_nside(counts, nside) * ~holes
        for place in (k for k, own in enumerate(maps) if nside_of(own) == nside):
            values = np.array(as_float64(maps[place]), order="C")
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
