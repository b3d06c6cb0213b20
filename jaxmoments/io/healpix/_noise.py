"""The noise of one map, whether given as a sigma, a variance, a depth or a covariance."""

import itertools
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments.io._files import Files
from jaxmoments.io._schema import Data, MapEntry
from jaxmoments.io.healpix._fits_table import Pixels
from jaxmoments.io.healpix._resolution import Resolution
from jaxmoments.io.healpix._sky_map import SkyMap, open_map, role_of
from jaxmoments.io.healpix._units import agreed_unit, noise_unit_in

_KINDS = ("sigma", "variance", "depth", "covariance")
# What a column's name may say of the noise that it holds, in lower case.
_NAMED = {
    "variance": r"(.*_)?(cov|var|variance)(_.*)?",
    "sigma": r"(.*_)?(sigma|rms|s?error)(_.*)?",
}
_WEIGHT = r"(.*_)?(ivar|inv_?(var|cov)\w*|weights?)(_.*)?"


class MapNoise(NamedTuple):
    """Variances: one for each Stokes parameter or, in a covariance, for each pair of them."""

    sky: SkyMap | None
    scale: Float[np.ndarray, "entry 1"]  # without a map, the variances themselves
    is_root: bool
    is_covariance: bool

    def read(self, pixels: Pixels, nest: bool) -> Float[np.ndarray, "entry #pixel"]:
        """In the run's unit squared. A negative sigma stays negative, for the fit to flag."""
        if self.sky is None:
            return self.scale
        values = self.sky.read(pixels, nest)
        return self.scale * (values * np.abs(values) if self.is_root else values)

    def at(self, resolution: Resolution, data: SkyMap) -> "MapNoise":
        """What is left of white noise once the data have that resolution."""
        factor = resolution.variance_factor(data)
        if self.sky is None:
            return self._replace(scale=factor * self.scale)
        variances = self.read(slice(None), nest=True)
        diagonal = {3: (0, 2), 6: (0, 3, 5)} if self.is_covariance else {}
        for row in diagonal.get(len(variances), range(len(variances))):
            variances[row, variances[row] <= 0] = -np.inf  # a bad pixel must not hide in a mean
        sky = resolution.of_noise(self.sky, variances)
        return MapNoise(sky, np.full_like(self.scale, factor), False, self.is_covariance)


def stokes_pairs(stokes: str) -> list[str]:
    """The upper triangle of a covariance, row by row."""
    return list(map("".join, itertools.combinations_with_replacement(stokes, 2)))


def open_noise(
    entry: MapEntry,
    spec: Data,
    data: SkyMap,
    data_unit: str,
    factor_from: Callable[[str], float],
    files: Files,
) -> MapNoise:
    """The noise in the pixels of `data`, with U as that file has it."""
    kinds = [kind for kind in _KINDS if getattr(entry, kind) is not None]
    if len(kinds) != 1:
        raise InputError(f"{data.path} needs its noise as exactly one of: {', '.join(_KINDS)}.")
    kind, given = kinds[0], getattr(entry, kinds[0])
    is_root, is_covariance = kind in ("sigma", "depth"), kind == "covariance"
    roles = stokes_pairs(spec.stokes) if is_covariance else [2 * s for s in spec.stokes]
    per_pixel = data.geometry.pixel_arcmin**-2 if kind == "depth" else 1
    if not isinstance(given, str):
        if entry.noise_columns is not None:
            raise InputError(f"{data.path}: `{kind}` is no file, so remove `noise_columns`.")
        if np.size(given) not in (len(roles), 1 if not is_covariance else None):
            raise InputError(
                f"{data.path}: `{kind}` needs a number for each of {', '.join(roles)}."
            )
        if entry.unit and not entry.noise_unit and factor_from(data_unit) != 1:
            warnings.warn(
                f"{data.path} is in {entry.unit}, but its `{kind}` is read in {spec.unit}, the "
                "unit under [data]. Give `noise_unit` to say which is meant.",
                stacklevel=2,
            )
        values = np.broadcast_to(given, len(roles))[:, None] ** (2.0 if is_root else 1.0)
        scale = per_pixel * factor_from(entry.noise_unit or spec.unit) ** 2
        return MapNoise(None, scale * values, False, is_covariance)

    sky = _chosen(open_map(files.path(given), "noise map"), roles, entry, data)
    factors = []
    for column in sky.columns:
        named = next((k for k, p in _NAMED.items() if re.fullmatch(p, column.name.lower())), None)
        if named and is_root != (named == "sigma"):
            raise InputError(f"{sky.path}: {column.name} is a {named}. Give it as `{named}`.")
        # Writers often give all columns the data's unit, so the name has the last word.
        in_header = noise_unit_in(sky.path, column.unit, kind, named == "variance")
        stated = entry.noise_unit
        if not (in_header or stated) and factor_from(data_unit) == 1:  # so there is no doubt
            stated = spec.unit
        factors.append(factor_from(agreed_unit(sky.path, in_header, stated, "noise_unit")))
    return MapNoise(sky, per_pixel * np.array(factors)[:, None] ** 2, is_root, is_covariance)


def _chosen(sky: SkyMap, roles: list[str], entry: MapEntry, data: SkyMap) -> SkyMap:
    if sky.geometry.nside != data.geometry.nside:
        raise InputError(
            f"{sky.path} has nside {sky.geometry.nside}, but its data {data.path} have "
            f"{data.geometry.nside}. Give the noise in the data's own pixels."
        )
    columns = entry.noise_columns
    if columns is None and len(sky.columns) == 1 and entry.covariance is None:
        columns = [1] * len(roles)
    sky = sky.with_fill(entry.fill).choose(roles, columns, "noise_columns")
    taken = {column.name for column in data.columns} if sky.path.samefile(data.path) else ()
    for column in sky.columns:
        is_weight = role_of(column.name) == "hits" or re.fullmatch(_WEIGHT, column.name.lower())
        if column.name in taken or is_weight:
            raise InputError(
                f"{sky.path}: the column {column.name} does not hold noise. Name those that do "
                "in `noise_columns`."
            )
    return sky
