"""All the maps of a run, with their noise and masks, read a part at a time."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import InputError
from jaxmoments._likelihood import Covariance
from jaxmoments.fitting import CorrelationAreas
from jaxmoments.io.healpix import (
    Pixels,
    Resolution,
    SkyMap,
    check_change,
    choose_resolution,
    count_of,
    in_one_frame,
    open_map,
    require_one_resolution,
)
from jaxmoments.io.runs._channels import run_channels, run_correlation
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._map_channel import MapChannel, apply_masks, check_signs_of_u, open_channel
from jaxmoments.io.runs._map_noise import missing_noise
from jaxmoments.io.runs._schema import Data, Masked


class MapFiles:
    """The maps under [data]. Their headers are checked at once, and their pixels read on demand.

    Attributes:
        entries, channels: The maps that are not excluded.
        geometry: The pixels of the finest map once `nside` is applied, in the first map's ordering.
        geometries, file_geometries: Each channel's pixels, and those of its files.
        is_written_here: Whether any map is the result of one of the commands.
        areas: The number of pixels over which smoothing has correlated the noise, if it has.
    """

    def __init__(self, spec: Data, files: Files, *, one_resolution: bool = False) -> None:
        """A fit of each pixel needs `one_resolution`. Other methods take each map as it is."""
        self.spec, self.files = spec, files
        nu = np.array([entry.frequency for entry in spec.maps])
        self.channels, self.kept = run_channels(spec, nu, files)
        self.entries = entries = [spec.maps[place] for place in np.flatnonzero(self.kept)]
        self.correlation = run_correlation(spec, self.kept, files)
        self._check_splits_differ()
        # Sizes are checked first, since opening a channel spreads a partial map over the sky.
        skies = [[open_map(files.path(name)) for name in entry.files] for entry in entries]
        firsts, beams = [splits[0] for splits in skies], [entry.fwhm for entry in entries]
        in_one_frame([sky for splits in skies for sky in splits])
        if one_resolution:
            require_one_resolution(firsts, beams, spec.nside, spec.fwhm)
        resolutions = [
            choose_resolution(sky, beam, spec.nside, spec.fwhm)
            for sky, beam in zip(firsts, beams, strict=True)
        ]
        check_signs_of_u(skies, entries, spec.stokes)
        self.is_written_here = any("JMFORMAT" in sky.cards for sky in firsts)
        self.file_geometries = [sky.geometry for sky in firsts]
        may_resize = spec.nside is not None or not one_resolution
        nside = max(resolution.nside for resolution in resolutions)
        self._masks = _masks_at(spec, firsts[0], nside, may_resize, files)

        @functools.cache
        def factors_from(unit: str) -> np.ndarray:
            return 1 / np.asarray(self.channels.factor_to(unit))

        def opened(place: int) -> MapChannel:
            entry, splits = entries[place], skies[place]
            masks = _masks_at(entry, splits[0], resolutions[place].nside, may_resize, files)
            return open_channel(
                splits, entry, spec, lambda u: factors_from(u)[place], masks, self._masks, files
            )

        channels = list(map(opened, range(len(entries))))
        frame = in_one_frame([*(sky for c in channels for sky in c.skies), *self._masks])
        self.geometry = firsts[0].geometry._replace(nside=nside, frame=frame)
        self.geometries = [self.geometry._replace(nside=r.nside) for r in resolutions]
        self.areas = None
        if spec.fwhm is not None and any(resolution.smoothing for resolution in resolutions):
            if spec.noise_spectrum or any(e.noise_spectrum or e.beam for e in entries):
                raise InputError(
                    "`fwhm` smooths maps with Gaussian beams and white noise, but these have a "
                    "`beam` or a `noise_spectrum`. Remove `fwhm` under [data]."
                )
            noise = np.array(list(map(_correlation_area, resolutions, firsts)))
            sky = _correlation_area(Resolution(nside, spec.fwhm), firsts[0])
            self.areas = CorrelationAreas(noise, sky)
        self._channels = [
            channel.at(resolution, spec.stokes, self._masks)
            for channel, resolution in zip(channels, resolutions, strict=True)
        ]

    @property
    def has_one_grid(self) -> bool:
        return len(set(self.geometries)) == 1

    @property
    def states_noise(self) -> bool:
        return any(channel.noise for channel in self._channels)

    @property
    def noise_varies(self) -> bool:
        """Whether any channel's noise differs from pixel to pixel."""
        return any(channel.noise and channel.noise.varies for channel in self._channels)

    def data(self, pixels: Pixels) -> Float[np.ndarray, "channel *stokes pixel"]:
        """The mean of the splits, in the run's unit and with gaps where any mask is zero."""
        nest, count = self.geometry.nest, count_of(pixels, self.geometry.pixels)
        data = np.empty((len(self._channels), len(self.spec.stokes), count))
        for channel, rows in zip(self._channels, data, strict=True):
            channel.read(pixels, nest, rows)
        apply_masks(self._masks, data, pixels, nest)
        return data[:, 0] if self.spec.stokes == "I" else data

    def noise(self, pixels: Pixels, nest: bool) -> np.ndarray | Covariance:
        """The white noise of `data`, before any `correlation`. Uniform noise has one pixel."""
        noises, stokes = [channel.noise for channel in self._channels], self.spec.stokes
        if None in noises:
            raise missing_noise(self.files.path(self.entries[noises.index(None)].files[0]))
        variances = [noise.read(pixels, nest) for noise in noises if noise]
        if any(noise and noise.is_covariance for noise in noises) and stokes != "I":
            return _covariance(variances, stokes)
        variance = np.stack(np.broadcast_arrays(*variances))
        sigma = np.sign(variance) * np.sqrt(np.abs(variance))
        return sigma[:, 0] if stokes == "I" else sigma

    def observed(self, channel: int, split: int, part: slice) -> Float[np.ndarray, "stokes pixel"]:
        """Part of one split in RING order, under its channel's mask but not the common one."""
        rows = self._channels[channel].observed(split, part, nest=False)
        apply_masks(self._channels[channel].masks, rows, part, nest=False)
        return rows

    def mask(self) -> Bool[np.ndarray, "*pixels"] | None:
        """The mask under [data], in RING order."""
        if not self._masks:
            return None
        parts = [self._masks[0].keeps(part, nest=False) for part in self.geometry.parts(2**20)]
        return np.concatenate(parts).reshape(self.geometry.grid.shape)

    def _check_splits_differ(self) -> None:
        seen = set()
        for entry in (entry for entry in self.entries if len(entry.files) > 1):
            for name in entry.files:
                if (source := (self.files.path(name).resolve(), str(entry.columns))) in seen:
                    raise InputError(
                        f"`splits` name {name} twice, so its noise would count as signal. Remove "
                        "one."
                    )
                seen.add(source)


def _correlation_area(resolution: Resolution, sky: SkyMap) -> float:
    """Smoothing keeps the noise of a sum of pixels, so this grows as a pixel's variance falls."""
    if not resolution.smoothing:
        return 1.0
    return max(1.0, (resolution.nside / sky.geometry.nside) ** 2 / resolution.variance_factor(sky))


def open_mask(keys: Masked, files: Files) -> SkyMap | None:
    """The column of the mask that the keys name, if they name one."""
    if keys.mask is None:
        if keys.mask_column is not None:
            raise InputError("`mask_column` is given without its `mask`. Name the file beside it.")
        return None
    sky = open_map(files.path(keys.mask), "mask")
    if keys.mask_column is None and len(sky.columns) > 1:
        names = ", ".join(column.name for column in sky.columns)
        raise InputError(f"The mask {sky.path} has the columns {names}. Give `mask_column`.")
    return sky.choose(["the mask"], [keys.mask_column or 1])


def _masks_at(
    keys: Masked, data: SkyMap, nside: int, may_resize: bool, files: Files
) -> list[SkyMap]:
    """The mask that the keys name, brought to `nside`, in a list that is empty without one."""
    if (sky := open_mask(keys, files)) is None:
        return []
    in_one_frame([data, sky])
    if not may_resize and sky.geometry.nside != nside:
        raise InputError(
            f"The mask {sky.path} has nside {sky.geometry.nside}, but the maps have {nside}. To "
            "bring it to theirs, give `nside` under [data]."
        )
    check_change(sky, resolution := Resolution(nside))
    sky = sky.whole()
    return [resolution.of_mask(sky) if resolution.changes(sky) else sky]


def _covariance(variances: list[np.ndarray], stokes: str) -> Covariance:
    size, pixels = len(stokes), max(rows.shape[-1] for rows in variances)
    matrices = np.zeros((len(variances), size, size, pixels))
    for matrix, rows in zip(matrices, variances, strict=True):
        places = np.diag_indices(size) if len(rows) == size else np.triu_indices(size)
        matrix[places] = matrix[places[::-1]] = rows
    return Covariance(matrices[..., 0] if pixels == 1 else matrices, between="stokes")
