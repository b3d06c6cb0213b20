"""`read_maps`: the maps of a run file, with all that describes them, as a `SkyMaps`."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pydantic

from jaxmoments._core import AccuracyWarning, InputError, Keywords, warn
from jaxmoments._likelihood import Covariance
from jaxmoments._sphere import pixel_window
from jaxmoments.instrument import UNSTATED, SkyMaps
from jaxmoments.io.files import Section
from jaxmoments.io.healpix import scratch_array
from jaxmoments.io.runs._channels import correlated
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._map_files import MapFiles
from jaxmoments.io.runs._response import beam_tables, noise_spectra, transfer_matrices
from jaxmoments.io.runs._schema import Data, check_source, read_run_file, within

_MOST_IN_MEMORY = 2**25  # values. A larger array is mapped from a temporary file
_AT_ONCE = 2**18  # pixels


class _DataSection(Section):
    model_config = pydantic.ConfigDict(extra="ignore")
    format: Literal[1] = 1
    data: Data


def read_maps(path: str | os.PathLike[str]) -> SkyMaps:
    """Read the HEALPix or CAR maps that the [data] section of a run file describes.

    The maps come in the run's unit, in RING order and with HEALPix's sign of U, together with
    their bands, beams, noise, mask and transfer matrix. The file's other sections are ignored.
    Arrays of over 256 MB are mapped from a temporary file, so they need not fit in memory.

    Example:
        >>> import pathlib, healpy
        >>> healpy.write_map("w.fits", np.ones(768), column_units="mK_CMB", dtype=float)
        >>> _ = pathlib.Path("run.toml").write_text('''
        ... [data]
        ... unit = "uK_CMB"
        ... pixel_window = true
        ... maps = [{ file = "w.fits", frequency = 94.0, fwhm = 13.2, sigma = 30.0 }]
        ... ''')
        >>> sky = jm.io.read_maps("run.toml")
        >>> print(sky.maps.shape, sky.maps.mean().round(), sky.fwhm, sky.sigma)
        (1, 768) 1000.0 [13.2] [30.]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must name a run file, but is of the type {type(path).__name__}.")
    path = Path(path)
    spec = read_run_file(path, _DataSection).data
    with within(path, "data"):
        check_source(spec, ["maps"])
        maps = MapFiles(spec, Files(path.parent))
        if maps.areas is not None:
            warn(
                f"`fwhm` in {path} smooths the maps, which correlates their noise. `sigma` then "
                "suits only a fit of each pixel alone. For other calls, remove that key.",
                AccuracyWarning,
            )
        return sky_maps(maps)


def sky_maps(maps: MapFiles, *, with_noise: bool = True) -> SkyMaps:
    """Read all pixels. A method that needs no `sigma` can leave the noise unread."""
    unstated = [entry for entry in maps.entries if entry.fwhm is None and entry.beam is None]
    if 0 < len(unstated) < len(maps.entries):
        raise InputError(f"Give the entry of {unstated[0].files[0]} its `fwhm`, in arcmin.")
    with maps.files.unchanged():
        sigma = _sigma(maps) if with_noise else None
        return description(maps, sigma=sigma, mask=maps.mask(), **_pixels(maps))


def description(maps: MapFiles, /, **arrays: object) -> SkyMaps:
    """A SkyMaps with the files' beams, noise spectra and filter, and with these `arrays`."""
    spec, entries, lmax = maps.spec, maps.entries, maps.geometry.grid.lmax
    keywords: Keywords = {"fwhm": [spec.fwhm or entry.fwhm or 0.0 for entry in entries]}
    keywords |= beam_tables(entries, lmax, maps.files) | arrays
    if spec.pixel_window is False:
        _add_windows_of_averaging(maps, keywords)
    if keywords.get("sigma") is not None:
        keywords["noise_spectra"] = noise_spectra(spec, entries, lmax, maps.files)
    return SkyMaps(
        maps.channels,
        stokes=spec.stokes,
        pixel_window=UNSTATED if spec.pixel_window is None else spec.pixel_window,
        transfer=transfer_matrices(spec, entries, lmax, maps.files),
        wcs=maps.geometry.wcs,
        **keywords,
    )


def _add_windows_of_averaging(maps: MapFiles, keywords: Keywords) -> None:
    """Averaging point samples into larger pixels smooths them, as a further beam would."""
    pairs = list(zip(maps.geometries, maps.file_geometries, strict=True))
    if all(new.nside == old.nside for new, old in pairs):
        return
    spin = 2 * (maps.spec.stokes != "I")
    tables = keywords.get("beams") or [np.ones(new.grid.lmax + 1) for new, _ in pairs]
    keywords["beams"] = []
    for table, (new, old) in zip(tables, pairs, strict=True):
        lmax = min(new.grid.lmax, table.shape[-1] - 1)
        ratio = pixel_window(new.grid, lmax, spin) / pixel_window(old.grid, lmax, spin)
        keywords["beams"].append(table[..., : lmax + 1] * ratio)


def _empty(shape: Sequence[int]) -> np.ndarray:
    size = math.prod(shape)
    return (np.empty(size) if size <= _MOST_IN_MEMORY else scratch_array(size)).reshape(shape)


def _pixels(maps: MapFiles) -> Keywords:
    """`maps` or `splits` for a SkyMaps, as views of one array."""
    if len(counts := {len(entry.files) for entry in maps.entries}) > 1:
        raise InputError("Give every map the same number of `splits`, or none.")
    count, stokes = counts.pop(), len(maps.spec.stokes)
    ends = np.cumsum([stokes * geometry.pixels for geometry in maps.geometries])
    whole = _empty((count, ends[-1]))
    splits = [[row.reshape(stokes, -1) for row in np.split(split, ends[:-1])] for split in whole]
    for number, split in enumerate(splits):
        for channel, (rows, geometry) in enumerate(zip(split, maps.geometries, strict=True)):
            for part in geometry.parts(_AT_ONCE):
                rows[:, part] = maps.observed(channel, number, part)
    if maps.has_one_grid:
        splits = whole.reshape(count, len(ends), stokes, *maps.geometry.grid.shape)  # type: ignore[assignment]
    return {"maps": splits[0]} if count == 1 else {"splits": splits}


def _sigma(maps: MapFiles) -> np.ndarray | Covariance | None:
    """The white noise, if it is stated. A SkyMaps holds noise by pixel only on one grid."""
    is_coloured = maps.spec.noise_spectrum or any(entry.noise_spectrum for entry in maps.entries)
    if not (maps.states_noise or is_coloured) or (maps.noise_varies and not maps.has_one_grid):
        return None
    form = correlated(maps.noise(slice(0, 2), nest=False), maps.correlation)
    if not maps.noise_varies:
        return form if isinstance(form, Covariance) else form[..., 0]
    leading = (form.matrix if isinstance(form, Covariance) else form).shape[:-1]
    whole = _empty((*leading, maps.geometry.pixels))
    for part in maps.geometry.parts(_AT_ONCE):
        noise = correlated(maps.noise(part, nest=False), maps.correlation)
        whole[..., part] = getattr(noise, "matrix", noise)
    whole = whole.reshape(*whole.shape[:-1], *maps.geometry.grid.shape)
    return Covariance(whole, between=form.between) if isinstance(form, Covariance) else whole
