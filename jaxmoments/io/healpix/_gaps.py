"""Gaps that no card declares, in maps of the sky and in those of pivots, priors and labels."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmoments._core import ABSURD, InputError, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.healpix._fits_table import Column
from jaxmoments.io.healpix._header import noise_kind_of, stokes_in
from jaxmoments.io.healpix._sky_map import Geometry, SkyMap, in_one_frame, open_map

# Runs of pixels, since each that lies apart costs a read from the disk.
_RUNS, _RUN_LENGTH = 128, 128
_INTEGER_ENDS = (-(2**31), 1 - 2**31, -(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, 2**31 - 1)
_NINES = r"(-9{2,}|9{3,})(\.9+)?"
_LEAST_REPEATS = 3
_STANDS_OUT = 10  # times as common as any value near it
_SUSPECT_SHARE = 0.05


def with_coverage(sky: SkyMap, others: Sequence[Column]) -> SkyMap:
    """With gaps wherever the file's own column of hits, or else of weights, is zero."""
    chosen, size = {column.field for column in sky.columns}, sky.columns[0].size
    counts = [c for c in others if c.is_numeric and c.size == size and c.field not in chosen]
    for kind in ("hits", "inverse_variance"):
        named = [column for column in counts if noise_kind_of(column.name) == kind]
        if usable := [column for column in named if _tells_coverage(column, kind)]:
            return sky._replace(coverage=tuple(_own(column, usable) for column in sky.columns))
    return sky


def _tells_coverage(column: Column, kind: str) -> bool:
    if kind != "hits" and (column.take(_sampled(column.size)) < 0).any():
        return False
    # Some of WMAP's files have an N_OBS that is all zero, only to keep the usual layout.
    return column.has_positive()


def _own(column: Column, counts: list[Column]) -> Column | None:
    """The one for that Stokes parameter, or else the one for all."""
    stokes = stokes_in(column.name)
    own = [c for c in counts if stokes and stokes_in(c.name) in (stokes, 2 * stokes)]
    common = [c for c in counts if stokes_in(c.name) is None]
    plain = [c for c in common if re.fullmatch(r"(n_?)?[a-z]+", c.name.lower())]
    return next((found[0] for found in (own, common, plain) if len(found) == 1), None)


def without_markers(sky: SkyMap, *, only_negative: bool = False) -> SkyMap:
    """With gaps at each value, such as -999, that a sample of the pixels shows to be a marker.

    A large noise or label may well be meant, so for those only negative values count.
    """
    rows, columns, found = _sampled(sky.size), [], set()
    for column, values in zip(sky.columns, sky.stored(rows), strict=True):
        stored = column.undecoded(rows)[~np.isnan(values)]
        for marker in _markers(stored, column):
            if not only_negative or marker < 0:
                column = column._replace(nulls=(*column.nulls, marker))
                found.add(marker)
        columns.append(column)
    if found:
        listed = " or ".join(f"{marker:.10g}" for marker in sorted(found))
        warn(
            f"{sky.path} has many pixels of exactly {listed}, which are taken to be gaps. To say "
            "so, give its header BAD_DATA or its entry `fill`."
        )
    return sky._replace(columns=columns)


def _markers(stored: np.ndarray, column: Column) -> list[float]:
    values, counts = np.unique(stored[np.isfinite(stored)].astype(float), return_counts=True)
    markers = []
    for place in np.argsort(-counts)[:8]:
        value, count = float(values[place]), counts[place]
        meant = value * column.scale + column.zero
        is_customary = any(map(_is_customary, (value, meant))) and abs(meant) > abs(column.scale)
        is_near = (np.abs(values - value) < 0.03 * abs(value)) & (values != value)
        stands_out = count >= max(_LEAST_REPEATS, _STANDS_OUT * counts[is_near].max(initial=0))
        if is_customary and stands_out and (value < 0 or len(values) > 1):
            markers.append(value)
    return markers


def _is_customary(value: float) -> bool:
    is_nines = bool(re.fullmatch(_NINES, f"{value:.7g}"))
    return is_nines or value in _INTEGER_ENDS or abs(value) >= ABSURD


def warn_of_repeats(sky: SkyMap, masks: Sequence[SkyMap], weights: SkyMap | None) -> None:
    """Any other value that fills part of a map, such as zero, may be either a gap or the sky."""
    rows = _sampled(sky.size)
    pixels, is_kept = sky.pixels_at(rows), np.ones(len(rows), bool)
    if weights is not None:
        is_kept &= (weights.read(pixels, sky.geometry.nest) > 0).all(axis=0)
    for mask in masks:
        is_kept &= mask.keeps_pixels_of(sky.geometry, pixels)
    for column, row in zip(sky.columns, sky.stored(rows), strict=True):
        values, counts = np.unique(row[is_kept & ~np.isnan(row)], return_counts=True)
        if len(values) < _STANDS_OUT:  # a toy sky, whose values all repeat
            continue
        second, most = np.sort(counts)[-2:]
        if most >= max(_SUSPECT_SHARE * counts.sum(), _STANDS_OUT * second):
            value = values[counts.argmax()]
            warn(
                f"{sky.path}: about {most / counts.sum():.0%} of {column.name} is exactly "
                f"{value:.9g}, and is fitted as sky. If those pixels are gaps, give its entry "
                f"`fill = {value:.9g}`."
            )
            return


def _sampled(size: int) -> np.ndarray:
    if size <= _RUNS * _RUN_LENGTH:
        return np.arange(size)
    # A place at random in each stretch, lest all runs lie at one longitude or face's corner.
    stretch = size // _RUNS
    shifts = np.random.default_rng(0).integers(stretch - _RUN_LENGTH + 1, size=_RUNS)
    return np.add.outer(stretch * np.arange(_RUNS) + shifts, np.arange(_RUN_LENGTH)).ravel()


def open_like(path: Path, column: int, geometry: Geometry, unit: str) -> SkyMap:
    """One column of a map that must lie on the sky as the data do, which are in that unit."""
    sky = open_map(path)
    in_one_frame([SkyMap(Path("the data"), geometry, [], {}), sky])
    if sky.geometry.nside != geometry.nside:
        raise InputError(
            f"{path} has nside {sky.geometry.nside}, but the fit has {geometry.nside}. Bring it "
            "to that resolution first."
        )
    sky = sky.choose(["the value"], [column])
    with contextlib.suppress(InputError):  # most such maps hold no brightness
        if (own := str(parse_unit(sky.columns[0].unit))) != unit:
            warn(
                f"{path} says that it is in {own}, but is taken as it stands. If it holds an "
                f"amplitude, convert it to {unit}, the unit under [data]."
            )
    return without_markers(sky, only_negative=True).whole()
