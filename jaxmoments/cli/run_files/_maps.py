"""The maps of a run, as the data and the noise of any pixels, or whole and in RING order.

The sign of U is opposite in the IAU's convention and in HEALPix's own, COSMO, which is used here.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments._likelihood import Covariance
from jaxmoments.cli.run_files._files import Files
from jaxmoments.cli.run_files._map_noise import MapNoise, open_noise, stokes_pairs, without_noise
from jaxmoments.cli.run_files._schema import Data, MapEntry, Masked
from jaxmoments.fitting import CorrelationAreas
from jaxmoments.instrument import Channels
from jaxmoments.io.healpix import (
    Geometry,
    Pixels,
    Resolution,
    SkyMap,
    agreed_unit,
    check_change,
    check_memory,
    choose_resolutions,
    count_of,
    in_one_frame,
    is_set,
    open_like,
    open_map,
    require_no_repeats,
    role_of,
    statements,
    text_of,
    unit_of,
    with_coverage,
    without_markers,
)

_KEYS = r"POLC?CONV?(ENTION)?"
_SPELLINGS = {"IAU": "IAU", "COSMO": "COSMO", "HEALPIX": "COSMO"}

_ALL = slice(None)


def named_sign(sky: SkyMap) -> str | None:
    """The convention that the header names, if it names just one."""
    said = " ".join(statements(sky.cards, _KEYS).values()).upper()
    found = {sign for spelt, sign in _SPELLINGS.items() if spelt in said}
    return found.pop() if len(found) == 1 else None


def sign_of_u(sky: SkyMap, entry: MapEntry) -> str | None:
    """The convention that the header or the entry gives, and the other does not contradict."""
    said, found = statements(sky.cards, _KEYS), named_sign(sky)
    if said and not (found or entry.u_convention):
        listed = " and ".join(f"{key} {text!r}" for key, text in said.items())
        raise InputError(
            f'{sky.path} has the unclear {listed}. Give `u_convention`: "IAU" or "COSMO".'
        )
    if found and entry.u_convention not in (None, found):
        raise InputError(
            f"{sky.path} says that its U is {found}'s, but its entry says {entry.u_convention}. "
            "Remove `u_convention`, or mend the header."
        )
    return found or entry.u_convention


def check_signs_of_u(skies: list[SkyMap], entries: Sequence[MapEntry], stokes: str) -> None:
    """COSMO is the default, but beside an IAU map that is too much of a guess."""
    signs = list(map(sign_of_u, skies, entries)) if stokes != "I" else []
    if "IAU" in signs and None in signs:
        raise InputError(
            f"{skies[signs.index('IAU')].path} has the IAU's sign of U, and "
            f'{skies[signs.index(None)].path} names none. Give it `u_convention`: "IAU" or "COSMO".'
        )


class _Channel(NamedTuple):
    sky: SkyMap
    noise: MapNoise
    scale: Float[np.ndarray, "stokes 1"]  # to the run's unit, and to COSMO's sign of U
    offset: Float[np.ndarray, "stokes 1"]
    masks: list[SkyMap]

    def read(
        self, pixels: Pixels, nest: bool, out: np.ndarray | None = None
    ) -> Float[np.ndarray, "stokes pixel"]:
        rows = self.sky.read(pixels, nest, out)
        if (self.scale != 1).any() or self.offset.any():
            rows *= self.scale
            rows -= self.offset
        return rows

    def at(self, resolution: Resolution, stokes: str, common: list[SkyMap]) -> "_Channel":
        """With another resolution. What is masked is a gap first, or smoothing would spread it."""
        if not resolution.changes(self.sky):
            return self
        rows, nested = self.observed(nest=True), self.sky.geometry._replace(nest=True)
        for mask in (*self.masks, *common) if resolution.smoothing else ():
            for part in nested.parts(2**20):
                rows[:, part][:, ~mask.keeps_pixels_of(nested, np.r_[part])] = np.nan
        sky = resolution.of_signal(self.sky, rows, stokes)
        noise, ones = self.noise.at(resolution, self.sky), np.ones_like(self.scale)
        return _Channel(sky, noise, ones, 0 * ones, self.masks)

    def observed(self, nest: bool) -> Float[np.ndarray, "stokes pixel"]:
        """The whole map, with gaps where it has no weight, lest those be smoothed in."""
        rows = self.read(slice(None), nest)
        if self.noise.power < 0:
            for part in self.sky.geometry.parts(2**20):
                rows[:, part][np.isnan(self.noise.read(part, nest))] = np.nan
        return rows


class Maps:
    """Their headers are read and checked at once, and their pixels when asked."""

    def __init__(
        self,
        spec: Data,
        entries: Sequence[MapEntry],
        channels: Channels,
        files: Files,
        first: int = 0,
    ) -> None:
        """The entries are those of the channels from the `first` on."""

        @functools.cache
        def factors(unit: str) -> np.ndarray:
            return 1 / np.asarray(channels.factor_to(unit))

        def factor(place: int, unit: str) -> float:
            return float(factors(unit)[first + place])

        self._stokes = spec.stokes
        # Sizes come first: a partial map is then spread over the sky.
        skies = [open_map(files.path(entry.file)) for entry in entries]
        beams = [entry.fwhm for entry in entries]
        resolutions = choose_resolutions(skies, beams, spec.nside, spec.fwhm)
        nside = resolutions[0].nside
        check_signs_of_u(skies, entries, spec.stokes)
        self._masks = masks = _open_masks(spec, spec, nside, files)
        opened = [
            _open_channel(sky, entry, spec, functools.partial(factor, place), files, masks)
            for place, (sky, entry) in enumerate(zip(skies, entries, strict=True))
        ]
        others = [sky for c in opened for sky in (c.noise.sky, *c.masks) if sky is not None]
        frame = in_one_frame([*skies, *others, *masks])
        self.geometry = Geometry(nside, skies[0].geometry.nest, frame)
        pairs = list(zip(opened, resolutions, strict=True))
        self._channels = [
            channel.at(resolution, spec.stokes, masks) for channel, resolution in pairs
        ]
        self.areas = None
        if spec.fwhm is not None and any(resolution.smoothing for resolution in resolutions):
            noise = np.array([_correlation_area(r, channel.sky) for channel, r in pairs])
            sky = _correlation_area(Resolution(nside, spec.fwhm), skies[0])
            self.areas = CorrelationAreas(noise, sky)

    def read(self, pixels: Pixels) -> tuple[np.ndarray, np.ndarray | Covariance]:
        """The data and the noise, in the run's unit and the first map's ordering."""
        nest, count = self.geometry.nest, count_of(pixels, self.geometry.pixels)
        data = np.empty((len(self._channels), len(self._stokes), count))
        for channel, rows in zip(self._channels, data, strict=True):
            _apply(channel.masks, channel.read(pixels, nest, rows), pixels, nest)
        _apply(self._masks, data, pixels, nest)
        variances = [channel.noise.read(pixels, nest) for channel in self._channels]
        if any(channel.noise.is_covariance for channel in self._channels) and self._stokes != "I":
            return data, _covariance(variances, self._stokes)
        variance = np.stack(np.broadcast_arrays(*variances))
        sigma = np.sign(variance) * np.sqrt(np.abs(variance))
        return (data[:, 0], sigma[:, 0]) if self._stokes == "I" else (data, sigma)

    def observed(self) -> Float[np.ndarray, "stokes pixel"]:
        """All of the first map in RING order, without its noise."""
        rows = self._channels[0].observed(nest=False)
        _apply([*self._channels[0].masks, *self._masks], rows, slice(None), nest=False)
        return rows


def _correlation_area(resolution: Resolution, sky: SkyMap) -> float:
    """Smoothing keeps the noise of a sum of pixels, so this grows as a pixel's variance falls."""
    if not resolution.smoothing:
        return 1.0
    return max(1.0, (resolution.nside / sky.geometry.nside) ** 2 / resolution.variance_factor(sky))


def _open_channel(
    file: SkyMap,
    entry: MapEntry,
    spec: Data,
    factor_from: Callable[[str], float],
    files: Files,
    common_masks: list[SkyMap],
) -> _Channel:
    stokes = spec.stokes
    sky = _chosen(file, entry, stokes)
    # Some files give the unit of their intensity alone.
    intensity = [unit_of(file.cards, c.unit) for c in file.columns if role_of(c.name) == "I"]
    related = [column.unit for column in sky.columns] + intensity * (stokes == "QU")
    in_header = next(filter(None, related), "")
    units = [agreed_unit(sky.path, c.unit or in_header, entry.unit) for c in sky.columns]
    noise = open_noise(entry, spec, sky, units[0], factor_from, files)
    signs = np.ones((len(stokes), 1))
    if stokes != "I":
        convention = sign_of_u(sky, entry)
        signs[-1] = -1 if convention == "IAU" else 1
        # A covariance is in the data's convention, unless its own file names one.
        own = None if noise.sky is None else named_sign(noise.sky)
        if noise.is_covariance and (own or convention) == "IAU":
            flips = [[(-1) ** pair.count("U")] for pair in stokes_pairs(stokes)]
            noise = noise._replace(scale=noise.scale * flips)
    offset = _offset(entry, stokes) * factor_from(entry.offset_unit or spec.unit)
    scale = np.array([[factor_from(unit)] for unit in units])
    masks = _open_masks(entry, spec, spec.nside or sky.geometry.nside, files)
    sky = without_markers(with_coverage(sky, file.columns))
    require_no_repeats(sky, [*masks, *common_masks], noise.sky if noise.power < 0 else None)
    return _Channel(sky.whole(), noise, signs * scale, signs * offset, masks)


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
        raise InputError(f"{sky.path}: `columns` names one twice. Give each of {stokes} its own.")
    return sky


def _offset(entry: MapEntry, stokes: str) -> Float[np.ndarray, "stokes 1"]:
    """One number belongs to the intensity alone."""
    given = entry.offset
    if not isinstance(given, list) and (stokes != "QU" or not given):
        given = [given] + [0.0] * (len(stokes) - 1)
    if np.shape(given) != (len(stokes),):
        raise InputError(f"{entry.file}: `offset` needs a number for each of {', '.join(stokes)}.")
    return np.array(given, float)[:, None]


def open_mask(keys: Masked, files: Files) -> SkyMap | None:
    """The column that the keys name, if any."""
    if keys.mask is None:
        if keys.mask_column is not None:
            raise InputError("`mask_column` is given without its `mask`. Name the file beside it.")
        return None
    sky = open_map(files.path(keys.mask), "mask")
    if keys.mask_column is None and len(sky.columns) > 1:
        names = ", ".join(column.name for column in sky.columns)
        raise InputError(f"The mask {sky.path} has the columns {names}. Give `mask_column`.")
    return sky.choose(["the mask"], [keys.mask_column or 1])


def _open_masks(keys: Masked, spec: Data, nside: int, files: Files) -> list[SkyMap]:
    """The one that the keys name, if any, at the fit's nside."""
    if (sky := open_mask(keys, files)) is None:
        return []
    if spec.nside is None and sky.geometry.nside != nside:
        raise InputError(
            f"The mask {sky.path} has nside {sky.geometry.nside}, but the maps have {nside}. To "
            "bring it to theirs, give `nside` under [data]."
        )
    check_change(sky, resolution := Resolution(nside), may_grow=True)
    sky = sky.whole()
    return [resolution.of_mask(sky) if resolution.changes(sky) else sky]


def _apply(masks: list[SkyMap], values: np.ndarray, pixels: Pixels, nest: bool) -> None:
    for mask in masks:
        values[..., ~mask.keeps(pixels, nest)] = np.nan


def _covariance(variances: list[np.ndarray], stokes: str) -> Covariance:
    size, pixels = len(stokes), max(rows.shape[-1] for rows in variances)
    matrix = np.zeros((len(variances), size, size, pixels))
    for own, rows in zip(matrix, variances, strict=True):
        places = np.diag_indices(size) if len(rows) == size else np.triu_indices(size)
        own[places] = own[places[::-1]] = rows
    return Covariance(matrix[..., 0] if pixels == 1 else matrix, between="stokes")


def read_whole_maps(
    spec: Data, entries: Sequence[MapEntry], channels: Channels, files: Files
) -> tuple[list[Float[np.ndarray, "stokes pixel"]], Geometry]:
    """Each as a fit of it alone would read it; and the geometry of the finest.

    `nside` under [data] lowers those that are finer. The mask there acts on one of the finest.
    """
    skies = [open_map(files.path(entry.file)) for entry in entries]
    check_signs_of_u(skies, entries, spec.stokes)
    in_one_frame(skies)
    nsides = [min(sky.geometry.nside, spec.nside or sky.geometry.nside) for sky in skies]
    finest, values = int(np.argmax(nsides)), 12 * len(spec.stokes) * sum(n**2 for n in nsides)
    check_memory(skies[finest], 8 * values, "Holding all the maps")
    maps, framed = [], []
    for place, (entry, nside) in enumerate(zip(entries, nsides, strict=True)):
        keys = {"nside": nside, "fwhm": None}
        keys |= {} if place == finest else {"mask": None, "mask_column": None}
        own = Maps(
            spec.model_copy(update=keys), [without_noise(entry, spec.unit)], channels, files, place
        )
        with files.unchanged():
            maps.append(own.observed())
        framed.append(skies[place]._replace(geometry=own.geometry))
    return maps, Geometry(max(nsides), False, in_one_frame(framed))


def read_mask(keys: Masked, data: Geometry, files: Files) -> Float[np.ndarray, " pixel"] | None:
    """Its values as they stand, at its own nside."""
    if (sky := open_mask(keys, files)) is None:
        return None
    in_one_frame([SkyMap(Path("the data"), data, [], {}), sky])
    return sky.whole().read(_ALL, nest=False)[0]


def read_pivot(path: Path, data: Geometry, unit: str) -> Float[np.ndarray, " pixel"]:
    """At its own nside."""
    own = data._replace(nside=open_map(path).geometry.nside)
    return open_like(path, 1, own, unit).read(_ALL, nest=False)[0]
