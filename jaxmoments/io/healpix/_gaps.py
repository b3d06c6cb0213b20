"""Gaps that no card declares, in maps of the sky and in those of pivots, priors and labels."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxmoments._core import ABSURD, AnyArray, InputError
from jaxmoments.instrument import parse_unit
from jaxmoments.io.healpix._fits_table import Column
from jaxmoments.io.healpix._geometry import Geometry
from jaxmoments.io.healpix._header import noise_kind_of, stokes_in
from jaxmoments.io.healpix._sky_map import SkyMap, in_one_frame, open_map

# Runs of pixels, since each that lies apart costs a read from the disk.
_RUNS, _RUN_LENGTH = 128, 128
_INTEGER_ENDS = (-(2**31), 1 - 2**31, -(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, 2**31 - 1)
_NINES = r"(-9{2,}|9{3,})(\.9+)?"
_LEAST_REPEATS = 3
_STANDS_OUT = 10  # times as common as any value near it
_SUSPECT_SHARE = 0.05


def with_coverage(sky: SkyMap, others: Sequence[Column]) -> SkyMap:
    """The map with gaps wherever its file's column of hits, or else of weights, is zero."""
    chosen, size = {column.field for column in sky.columns}, sky.columns[0].size
    counts = [c for c in others if c.is_numeric and c.size == size and c.field not in chosen]
    for kind in ("hits", "inverse_variance"):
        named = [column for column in counts if noise_kind_of(column.name) == kind]
        named = [c for c in named if kind == "hits" or not (c.take(_sampled(size)) < 0).any()]
        # Some of WMAP's files have an N_OBS that is all zero, only to keep the usual layout.
        if usable := [column for column in named if column.has_positive()]:
            return sky._replace(
                coverage=tuple(_counts_of(column, usable) for column in sky.columns)
            )
    return sky


def _counts_of(column: Column, counts: list[Column]) -> Column | None:
    """The column of counts for this column's Stokes parameter, or else the one for all."""
    stokes = stokes_in(column.name)
    own = [c for c in counts if stokes and stokes_in(c.name) in (stokes, 2 * stokes)]
    common = [c for c in counts if stokes_in(c.name) is None]
    plain = [c for c in common if re.fullmatch(r"(n_?)?[a-z]+", c.name.lower())]
    return next((found[0] for found in (own, common, plain) if len(found) == 1), None)


def without_markers(sky: SkyMap, *, only_negative: bool = False) -> SkyMap:
    """The map, unless a sample of its pixels has many of a value such as -999. Then ask.

    A large noise or label may well be meant, so for those only negative values count.
    """
    for column, values, counts in _tallies(sky, True):
        for place in np.argsort(-counts)[:8]:
            value, stored = values[place], np.rint((values[place] - column.zero) / column.scale)
            is_end = stored in _INTEGER_ENDS
            is_customary = is_end or abs(value) >= ABSURD or re.fullmatch(_NINES, f"{value:.7g}")
            is_near = (np.abs(values - value) < 0.03 * abs(value)) & (values != value)
            least = max(_LEAST_REPEATS, _STANDS_OUT * counts[is_near].max(initial=0))
            is_suspect = value < 0 or (len(values) > 1 and not only_negative)
            if is_customary and is_suspect and counts[place] >= least:
                raise _undeclared(sky, column, stored if is_end else value)
    return sky


def require_no_repeats(sky: SkyMap, masks: Sequence[SkyMap], weights: SkyMap | None) -> None:
    """Ask about any other value that fills part of a map, such as zero: is it a gap or the sky?"""
    pixels = sky.pixels_at(_sampled(sky.size))
    kept: list[AnyArray] = [mask.keeps_pixels_of(sky.geometry, pixels) for mask in masks]
    if weights is not None:
        kept.append((weights.read(pixels, sky.geometry.nest) > 0).any(axis=0))
    for column, values, counts in _tallies(sky, np.all(kept, axis=0)):
        if len(values) >= _STANDS_OUT:  # or else it is a toy sky, whose values all repeat
            second, most = np.sort(counts)[-2:]
            if most >= max(_SUSPECT_SHARE * counts.sum(), _STANDS_OUT * second):
                raise _undeclared(sky, column, values[counts.argmax()])


def _tallies(sky: SkyMap, is_kept: AnyArray) -> Iterator[tuple[Column, np.ndarray, np.ndarray]]:
    """Each column's values in a sample, and their counts. None once `fill` has been stated."""
    for column, row in zip(sky.columns, sky.stored(_sampled(sky.size)), strict=True):
        if not sky.is_fill_stated:
            yield column, *np.unique(row[is_kept & np.isfinite(row)], return_counts=True)


def _undeclared(sky: SkyMap, column: Column, value: float) -> InputError:
    return InputError(
        f"{sky.path}: many pixels of {column.name} are exactly {value:.9g}. If they are gaps, give "
        f"its entry `fill = {value:.9g}`, or its header that BAD_DATA. If not, give `fill = []`."
    )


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
    sky, own = sky.choose(["the value"], [column]), unit
    with contextlib.suppress(InputError):  # most such maps hold no brightness
        own = str(parse_unit(sky.columns[0].unit))
    if own != unit:
        raise InputError(f"{path} is in {own}. Convert it to {unit}, or take that unit out of it.")
    return without_markers(sky, only_negative=True).whole()
