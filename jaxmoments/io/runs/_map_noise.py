"""The noise of one map, in any of the forms that a run file may give it."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, pair_numbers, warn
from jaxmoments.io.healpix import (
    Column,
    Geometry,
    Pixels,
    Resolution,
    SkyMap,
    agreed_unit,
    is_set,
    noise_kind_of,
    noise_unit_in,
    open_map,
    role_of,
    stokes_in,
    without_markers,
)
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._schema import Data, MapEntry

_ARCMIN = 10800 / np.pi  # in a radian
# The power of each kind that is proportional to the variance.
_POWERS = {
    "sigma": 2,
    "variance": 1,
    "depth": 2,
    "covariance": 1,
    "inverse_variance": -1,
    "hits": -1,
}
# The kinds under which a column may be given, by what its name says.
_NAMED_AS = {
    "sigma": ("sigma", "depth"),
    "variance": ("variance", "covariance"),
    "inverse_variance": ("inverse_variance", "hits"),  # relative weights take a scale, as hits do
    "hits": ("hits",),
}


class MapNoise(NamedTuple):
    """Variances: one for each Stokes parameter or, in a covariance, for each pair of them."""

    sky: SkyMap | None
    scale: Float[np.ndarray, "entry 1"]  # without a map, the variances themselves
    power: int = 1  # of the map, to give a variance
    is_covariance: bool = False
    kept: tuple[int, ...] = ()  # if the map is the inverse of a covariance, the entries to keep
    depth_on: Geometry | None = None  # if it is a depth on CAR pixels, which differ in area

    @property
    def varies(self) -> bool:
        return self.sky is not None or self.depth_on is not None

    @property
    def diagonal(self) -> list[int]:
        """The entries that are the variances of single Stokes parameters."""
        pairs = {3: [0, 2], 6: [0, 3, 5]} if self.is_covariance else {}
        return pairs.get(len(self.scale), list(range(len(self.scale))))

    def read(self, pixels: Pixels, nest: bool) -> Float[np.ndarray, "entry #pixel"]:
        """The variances in the run's unit squared. A negative one stays, for the fit to flag."""
        variances = self._stated(pixels, nest)
        if self.depth_on is None:
            return variances
        return variances / (self.depth_on.areas(pixels) * _ARCMIN**2)

    def _stated(self, pixels: Pixels, nest: bool) -> Float[np.ndarray, "entry #pixel"]:
        if self.sky is None:
            return self.scale
        values = self.sky.read(pixels, nest)
        if self.kept:
            return self.scale * _inverted(values)[list(self.kept)]
        if self.power < 0:  # a pixel without weight was not observed
            values[values == 0] = np.nan
            return np.divide(self.scale, values, out=values)
        return self.scale * (values * np.abs(values) if self.power == 2 else values)

    def at(self, resolution: Resolution, data: SkyMap) -> "MapNoise":
        """The noise of the data once they are smoothed and averaged to that resolution."""
        factor = resolution.variance_factor(data)
        if self.sky is None:
            return self._replace(scale=factor * self.scale)
        variances = self.read(slice(None), nest=True)
        for row in self.diagonal:
            variances[row, variances[row] <= 0] = -np.inf  # a bad pixel must not hide in a mean
        sky = resolution.of_noise(self.sky, variances)
        return MapNoise(sky, np.full_like(self.scale, factor), 1, self.is_covariance)


def _inverted(triangles: Float[np.ndarray, "pair pixel"]) -> Float[np.ndarray, "pair pixel"]:
    """The covariances from matrices of weights. What has no weight, or a singular one, is NaN."""
    size = {3: 2, 6: 3}[len(triangles)]
    matrices = np.nan_to_num(triangles[pair_numbers(size)]).transpose(2, 0, 1)
    diagonal = np.einsum("pii->pi", matrices)  # a view
    is_unseen = diagonal == 0
    diagonal[is_unseen] = 1
    # Files hold float32, in which a singular matrix has a determinant of this share.
    is_singular = abs(np.linalg.det(matrices)) <= 1e-6 * abs(diagonal.prod(axis=1))
    matrices[is_singular], is_unseen[is_singular] = np.eye(size), True
    first, second = np.triu_indices(size)
    inverse = np.linalg.inv(matrices)[:, first, second]
    return np.where(is_unseen[:, first] | is_unseen[:, second], np.nan, inverse).T


def stokes_pairs(stokes: str) -> list[str]:
    """The upper triangle of a covariance, row by row."""
    return list(map("".join, itertools.combinations_with_replacement(stokes, 2)))


def missing_noise(path: Path) -> InputError:
    """The error for a map with no kind of noise, or with several."""
    return InputError(f"{path} needs its noise as exactly one of: {', '.join(_POWERS)}.")


def open_noise(
    entry: MapEntry,
    spec: Data,
    data: SkyMap,
    data_unit: str,
    factor_from: Callable[[str], float],
    files: Files,
) -> MapNoise | None:
    """The noise in the pixels of `data`, with U as that file has it, if the entry states any."""
    if (kind := _kind_of(entry, data)) is None:
        return None
    given, power, is_covariance = getattr(entry, kind), _POWERS[kind], kind == "covariance"
    roles = stokes_pairs(spec.stokes) if is_covariance else [2 * s for s in spec.stokes]
    depth_on = data.geometry if kind == "depth" and data.geometry.car else None
    per_pixel = data.geometry.pixel_arcmin**-2 if kind == "depth" and not depth_on else 1

    def numbers(key: str, power: int) -> tuple[np.ndarray, float]:
        """A key's numbers to that power, and the factor from their unit to the run's."""
        values = getattr(entry, key)
        if np.size(values) not in (len(roles), 1 if not is_covariance else None):
            raise InputError(f"{data.path}: `{key}` needs a number for each of {', '.join(roles)}.")
        # A noise per hit is mostly quoted in the map's unit, whoever states that.
        if (entry.unit or kind == "hits") and not entry.noise_unit and factor_from(data_unit) != 1:
            warn(
                f"{data.path} is in {data_unit}, but its `{key}` is read in {spec.unit}, the "
                "unit under [data]. Give `noise_unit` to say which is meant."
            )
        rows = np.broadcast_to(values, len(roles))[:, None] ** float(power)
        return rows, factor_from(entry.noise_unit or spec.unit)

    if not isinstance(given, str):
        if entry.noise_columns is not None:
            raise InputError(f"{data.path}: `{kind}` is no file, so remove `noise_columns`.")
        values, factor = numbers(kind, power)
        return MapNoise(None, per_pixel * factor**2 * values, 1, is_covariance, (), depth_on)

    sky, kept = open_map(files.path(given), "noise map"), tuple[int, ...]()
    if kind == "inverse_variance" and (matrix := _pairs_of_weights(sky, spec.stokes, entry)):
        # Its diagonal alone would give the errors of each Stokes parameter with the others known.
        kept, roles = tuple(map(matrix.index, stokes_pairs(spec.stokes))), matrix
    sky = _chosen(sky, kind, roles, spec.stokes, entry, data)
    units = [_checked_unit(sky, column, kind) for column in sky.columns]
    sky = without_markers(sky, only_negative=True).whole()
    if kind == "hits":
        values, factor = numbers("sigma_per_hit", 2)
        return MapNoise(sky, factor**2 * values, power)
    factors = []
    for in_header in units:
        stated = entry.noise_unit
        if not (in_header or stated) and factor_from(data_unit) == 1:  # so there is no doubt
            stated = spec.unit
        factors.append(factor_from(agreed_unit(sky.path, in_header, stated, "noise_unit")))
    scale = per_pixel * np.array(factors)[list(kept) or slice(None), None] ** 2
    return MapNoise(sky, scale, power, is_covariance or len(kept) > 1, kept, depth_on)


def _pairs_of_weights(sky: SkyMap, stokes: str, entry: MapEntry) -> list[str]:
    """The entries of the matrix of weights that a file holds, if it has more than a diagonal."""
    named = {role_of(column.name) for column in sky.columns}
    for pairs in map(stokes_pairs, ("IQU", "QU")):
        is_given = (
            len(entry.noise_columns) == len(pairs) if entry.noise_columns else named >= {*pairs}
        )
        if is_given and {*pairs} >= {*stokes_pairs(stokes)} and len(pairs) != len(stokes):
            return pairs
    if not entry.noise_columns and "QU" in named and stokes != "I":
        raise InputError(
            f"{sky.path} has a column QU, but not the whole matrix of weights for {stokes}. Name "
            "the columns to use in `noise_columns`."
        )
    return []


def _kind_of(entry: MapEntry, data: SkyMap) -> str | None:
    if (entry.hits is None) != (entry.sigma_per_hit is None):
        raise InputError(
            f"{data.path}: `hits` and `sigma_per_hit` go together. Give the file of hit counts as "
            "the first, and the sigma of one hit as the second."
        )
    kinds = [kind for kind in _POWERS if getattr(entry, kind) is not None]
    if len(kinds) > 1:
        raise missing_noise(data.path)
    return kinds[0] if kinds else None


def _named_kind(sky: SkyMap, column: Column) -> str | None:
    """The kind of noise that a column's name states. SPT-3G marks its weights by a card."""
    is_weight = is_set(sky.cards, f"TISWGT{column.number}")
    return "inverse_variance" if is_weight else noise_kind_of(column.name)


def _chosen(
    sky: SkyMap, kind: str, roles: list[str], stokes: str, entry: MapEntry, data: SkyMap
) -> SkyMap:
    if not sky.geometry.has_pixels_of(data.geometry):
        raise InputError(
            f"{sky.path} has {sky.geometry}, but its data {data.path} have {data.geometry}. Give "
            "the noise in the same pixels as the data."
        )
    columns = entry.noise_columns or _columns_of(sky, kind, roles)
    sky = sky.with_fill(entry.fill).choose(roles, columns, "noise_columns")
    taken = {column.name for column in data.columns} if sky.path.samefile(data.path) else ()
    for column, role in zip(sky.columns, roles, strict=True):
        if column.name in taken:
            raise InputError(
                f"{sky.path}: the column {column.name} does not hold noise. Name those that do "
                "in `noise_columns`."
            )
        if (
            _POWERS[kind] < 0
            and role[0] == role[1]
            and role[0] in stokes
            and not column.has_positive()
        ):
            raise InputError(
                f"{sky.path}: the column {column.name} is nowhere positive, so no pixel would "
                "count as observed. Name another in `noise_columns`, or give another file."
            )
    return sky


def _columns_of(sky: SkyMap, kind: str, roles: list[str]) -> list[int] | None:
    """The columns that are named as that kind of noise, or a file's only one; or None."""
    if kind == "covariance" or "QU" in roles:
        return None
    named = [i for i, c in enumerate(sky.columns, 1) if _named_kind(sky, c) == kind]
    stokes = {i: stokes_in(sky.columns[i - 1].name) for i in named}
    matching = [[i for i in named if stokes[i] in (role, role[0])] for role in roles]
    is_beside_data = len(roles) == 1 and role_of(sky.columns[0].name) == "I"
    common = [i for i in named if stokes[i] is None and (_POWERS[kind] < 0 or is_beside_data)]
    if all(len(found or common) == 1 for found in matching):
        return [(found or common)[0] for found in matching]
    if len(sky.columns) > 1:
        return None
    name = sky.columns[0].name
    said = stokes_in(name) if role_of(name) != "I" else None  # healpy's name for any column
    if said and any((said[0] == "I") != (role == "II") for role in roles):
        raise InputError(
            f"{sky.path} has only the column {name}, which does not name the noise of "
            f"{', '.join(role[0] for role in roles)}. If that is meant, give `noise_columns`."
        )
    return [1] * len(roles)


def _checked_unit(sky: SkyMap, column: Column, kind: str) -> str:
    """The unit of the data that a column of noise belongs to. Its name must suit the kind."""
    named = _named_kind(sky, column)
    if named and kind not in _NAMED_AS.get(named, ()):
        remedy = f"Give it as `{named}`" if named in _POWERS else "Give its square as a weight"
        raise InputError(
            f"{sky.path}: by its name, the column {column.name} does not hold noise as `{kind}` "
            f"means it. {remedy}, or name another in `noise_columns`."
        )
    is_pair = len(role_of(column.name) or "") == 2 and _POWERS[kind] != 2
    is_so_named = (named is not None or is_pair) and kind != "depth"
    return noise_unit_in(sky.path, column.unit, kind, is_so_named)
