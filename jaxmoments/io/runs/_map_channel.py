"""One channel's files, converted to the run's unit, zero level and sign of U.

The sign of U is opposite in the IAU's convention and in HEALPix's, COSMO, which is used here.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, warn
from jaxmoments.io.healpix import (
    Pixels,
    Resolution,
    SkyMap,
    agreed_unit,
    is_set,
    require_no_repeats,
    role_of,
    statements,
    text_of,
    unit_of,
    with_coverage,
    without_markers,
)
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._map_noise import MapNoise, open_noise, stokes_pairs
from jaxmoments.io.runs._schema import Data, MapEntry

Rows = Float[np.ndarray, "stokes pixel"]

_KEYS = r"POLC?CONV?(ENTION)?"
_SPELLINGS = {"IAU": "IAU", "COSMO": "COSMO", "HEALPIX": "COSMO"}


class _Split(NamedTuple):
    sky: SkyMap
    scale: Float[np.ndarray, "stokes 1"]  # to the run's unit, and to COSMO's sign of U
    offset: Float[np.ndarray, "stokes 1"]

    def read(self, pixels: Pixels, nest: bool, out: np.ndarray | None = None) -> Rows:
        rows = self.sky.read(pixels, nest, out)
        if (self.scale != 1).any() or self.offset.any():
            rows *= self.scale
            rows -= self.offset
        return rows


class MapChannel(NamedTuple):
    """A channel's splits, or its one map. The noise is that of their mean."""

    splits: list[_Split]
    noise: MapNoise | None
    masks: list[SkyMap]

    @property
    def skies(self) -> list[SkyMap]:
        """All the files that it reads."""
        noise = [self.noise.sky] if self.noise and self.noise.sky else []
        return [*(split.sky for split in self.splits), *noise, *self.masks]

    def read(self, pixels: Pixels, nest: bool, out: Rows) -> None:
        """Write the mean of the splits into `out`, with gaps where a mask is zero."""
        self.splits[0].read(pixels, nest, out)
        if len(self.splits) > 1:
            out += sum(split.read(pixels, nest) for split in self.splits[1:])
            out /= len(self.splits)
        apply_masks(self.masks, out, pixels, nest)

    def observed(self, split: int, part: slice, nest: bool) -> Rows:
        """Part of one split, with gaps where the map of weights is zero."""
        rows = self.splits[split].read(part, nest)
        if self.noise and self.noise.power < 0:
            variances = self.noise.read(part, nest)
            rows[np.isnan(variances[self.noise.diagonal])] = np.nan
        return rows

    def at(self, resolution: Resolution, stokes: str, common: list[SkyMap]) -> "MapChannel":
        """The channel at another resolution. Masks apply first, or smoothing would spread them."""
        if not resolution.changes(first := self.splits[0].sky):
            return self
        nested, ones, splits = first.geometry._replace(nest=True), np.ones((len(stokes), 1)), []
        for number, split in enumerate(self.splits):
            rows = np.empty((len(stokes), nested.pixels))
            for part in nested.parts(2**20):
                rows[:, part] = self.observed(number, part, nest=True)
                for mask in (*self.masks, *common) if resolution.smoothing else ():
                    rows[:, part][:, ~mask.keeps_pixels_of(nested, np.r_[part])] = np.nan
            splits.append(_Split(resolution.of_signal(split.sky, rows, stokes), ones, 0 * ones))
        return MapChannel(splits, self.noise and self.noise.at(resolution, first), self.masks)


def apply_masks(masks: list[SkyMap], values: np.ndarray, pixels: Pixels, nest: bool) -> None:
    """Set the values to NaN wherever a mask leaves the pixel out."""
    for mask in masks:
        values[..., ~mask.keeps(pixels, nest)] = np.nan


def open_channel(
    opened: list[SkyMap],
    entry: MapEntry,
    spec: Data,
    factor_from: Callable[[str], float],
    masks: list[SkyMap],
    common_masks: list[SkyMap],
    files: Files,
) -> MapChannel:
    """Check the files of an entry. `factor_from` converts a unit to the run's, in this channel."""
    stokes, first = spec.stokes, opened[0]
    skies = [_chosen(file, entry, stokes) for file in opened]
    units = [_units(file, sky, entry, spec) for file, sky in zip(opened, skies, strict=True)]
    noise = open_noise(entry, spec, skies[0], units[0][0], factor_from, files)
    # A covariance is in the data's convention, unless its file names one.
    if noise and noise.is_covariance and stokes != "I":
        is_iau = (_named_sign(noise.sky or first) or _sign_of_u(first, entry)) == "IAU"
        flips = [[(-1) ** pair.count("U")] for pair in stokes_pairs(stokes)]
        noise = noise._replace(scale=noise.scale * flips) if is_iau else noise
    offset, splits = _offset(entry, stokes) * factor_from(entry.offset_unit or spec.unit), []
    for file, sky, names in zip(opened, skies, units, strict=True):
        if not sky.geometry.has_pixels_of(first.geometry):
            raise InputError(
                f"{sky.path} has {sky.geometry}, but {first.path} has {first.geometry}. Give all "
                "splits the same pixels."
            )
        signs = np.ones((len(stokes), 1))
        if stokes != "I" and _sign_of_u(sky, entry) == "IAU":
            signs[-1] = -1
        sky = without_markers(with_coverage(sky, file.columns))
        weights = noise.sky if noise and noise.power < 0 else None
        require_no_repeats(sky, [*masks, *common_masks], weights)
        scale = np.array([[factor_from(unit)] for unit in names])
        splits.append(_Split(sky.whole(), signs * scale, signs * offset))
    return MapChannel(splits, noise, masks)


def _units(file: SkyMap, sky: SkyMap, entry: MapEntry, spec: Data) -> list[str]:
    """The unit of each chosen column. Some files state only that of their intensity."""
    intensity = [unit_of(file.cards, c.unit) for c in file.columns if role_of(c.name) == "I"]
    related = [column.unit for column in sky.columns] + intensity * (spec.stokes == "QU")
    in_header, stated = next(filter(None, related), ""), entry.unit
    if sky.geometry.car and not (in_header or stated):  # pixell writes none
        warn(f"{sky.path} names no unit, and is taken to be in {spec.unit}. State its `unit`.")
        stated = spec.unit
    return [agreed_unit(sky.path, column.unit or in_header, stated) for column in sky.columns]


def _chosen(file: SkyMap, entry: MapEntry, stokes: str) -> SkyMap:
    """The columns of those Stokes parameters, unless the header says that they are not the sky."""
    if is_set(file.cards, "WEIGHTED"):
        raise InputError(
            f"{file.path} has WEIGHTED = T, so it holds the sky times its weights. Remove the "
            "weights first, as spt3g's RemoveWeights does, and save it again."
        )
    # WMAP's maps of Q and U keep a column TEMPERATURE of zeros.
    held = text_of(file.cards, "STOKES", "POLTYPE").upper()
    if "I" in stokes and entry.columns is None and held in ("Q", "U", "QU"):
        raise InputError(
            f"{file.path} says in its header that it holds only {held}. Change `stokes`; or, if "
            "the header misleads, give `columns`."
        )
    sky = file.with_fill(entry.fill).choose(stokes, entry.columns)
    if len({column.name for column in sky.columns}) < len(stokes):
        raise InputError(f"{sky.path}: `columns` names one twice. Give one for each of {stokes}.")
    return sky


def _offset(entry: MapEntry, stokes: str) -> Float[np.ndarray, "stokes 1"]:
    """The zero level of each Stokes parameter. A single number is that of the intensity."""
    given = entry.offset
    if not isinstance(given, list) and (stokes != "QU" or not given):
        given = [given] + [0.0] * (len(stokes) - 1)
    if np.shape(given) != (len(stokes),):
        raise InputError(
            f"{entry.files[0]}: `offset` needs a number for each of {', '.join(stokes)}."
        )
    return np.array(given, float)[:, None]


def _named_sign(sky: SkyMap) -> str | None:
    """The convention that the header names, if it names just one."""
    said = " ".join(statements(sky.cards, _KEYS).values()).upper()
    found = {sign for spelt, sign in _SPELLINGS.items() if spelt in said}
    return found.pop() if len(found) == 1 else None


def _sign_of_u(sky: SkyMap, entry: MapEntry) -> str | None:
    """The convention that the header or the entry gives, and the other does not contradict."""
    said, found = statements(sky.cards, _KEYS), _named_sign(sky)
    if said and not (found or entry.u_convention):
        listed = " and ".join(f"{key} {text!r}" for key, text in said.items())
        raise InputError(
            f'{sky.path} has the unclear {listed}. Give `u_convention`: "IAU" or "COSMO".'
        )
    if found and entry.u_convention not in (None, found):
        raise InputError(
            f"{sky.path} says that its U is {found}'s, but its entry says {entry.u_convention}. "
            "Remove `u_convention`, or correct the header."
        )
    return found or entry.u_convention


def check_signs_of_u(skies: list[list[SkyMap]], entries: Sequence[MapEntry], stokes: str) -> None:
    """Refuse a map that names no convention beside an IAU one, where COSMO would be a guess."""
    pairs = zip(skies, entries, strict=True) if stokes != "I" else ()
    paths = {_sign_of_u(sky, entry): sky.path for splits, entry in pairs for sky in splits}
    if "IAU" in paths and None in paths:
        raise InputError(
            f"{paths['IAU']} has the IAU's sign of U, and {paths[None]} names none. Give it "
            '`u_convention`: "IAU" or "COSMO".'
        )
