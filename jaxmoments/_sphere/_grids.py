"""Pixelisations of the sphere: HEALPix in RING order, and the plate carrée (CAR).

A map's pixels lie along one last axis. Both kinds are rings of equal latitude, which is what the
transforms need; a CAR patch is padded with zeros to whole rings.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import MOST_NSIDE, AnyArray, InputError, Keywords, array_module

if TYPE_CHECKING:
    from astropy.wcs import WCS

_MOST_COLUMNS = 4 * MOST_NSIDE  # around the sphere
_ROUNDING = 1e-3  # of a pixel, in a header's numbers


def nside_of(values: AnyArray) -> int:
    """That of HEALPix maps along the last axis."""
    return math.isqrt(values.shape[-1] // 12)


def is_healpix(values: AnyArray) -> bool:
    """Whether the last axis has the length of a whole HEALPix map."""
    nside = nside_of(values) if values.ndim else 0
    return 0 < nside <= MOST_NSIDE and values.shape[-1] == 12 * nside**2


class Rings(NamedTuple):
    """Rings at these colatitudes, each of `points` equally spaced points from `longitude`."""

    colatitudes: tuple[float, ...]
    points: int
    longitude: float

    @property
    def size(self) -> int:
        return len(self.colatitudes) * self.points

    @property
    def layout(self) -> Keywords:
        """As ducc0 takes it."""
        rows = len(self.colatitudes)
        return {
            "theta": np.array(self.colatitudes),
            "nphi": np.full(rows, self.points, np.uint64),
            "phi0": np.full(rows, self.longitude),
            "ringstart": np.arange(rows, dtype=np.uint64) * np.uint64(self.points),
        }


@dataclasses.dataclass(frozen=True)
class Healpix:
    """The whole sphere in `12 nside^2` pixels of equal area, in RING order."""

    nside: int

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    @property
    def shape(self) -> tuple[int, ...]:
        """The pixels' axes in a user's map."""
        return (self.size,)

    @property
    def lmax(self) -> int:
        """The highest multipole that the pixels hold."""
        return 3 * self.nside - 1

    @property
    def areas(self) -> float:
        """The weight of a pixel in an integral, in steradians."""
        return 4 * np.pi / self.size

    @property
    def layout(self) -> Keywords:
        return _healpix_layout(self.nside)

    @property
    def rings(self) -> "Healpix":
        return self

    @property
    def ring_areas(self) -> float:
        return self.areas

    def to_rings(self, maps: AnyArray) -> AnyArray:
        return maps

    def from_rings(self, maps: AnyArray) -> AnyArray:
        return maps

    def mean(self, maps: AnyArray) -> AnyArray:
        """Over the whole sphere."""
        return maps.mean(axis=-1)

    def directions(self, pixels: np.ndarray) -> Float[np.ndarray, "pixel 3"]:
        """Unit vectors to the centres of these pixels."""
        import ducc0

        return ducc0.healpix.Healpix_Base(self.nside, "RING").pix2vec(pixels)

    def containing(self, directions: Float[np.ndarray, "point 3"]) -> np.ndarray:
        """The pixel in which each of these directions lies."""
        import ducc0

        return ducc0.healpix.Healpix_Base(self.nside, "RING").vec2pix(directions)

    def patches(self, pixels: np.ndarray) -> np.ndarray:
        """A label for each of these pixels, which it shares with 16 or more near it."""
        return Healpix(min(max(self.nside // 4, 1), 64)).containing(self.directions(pixels))

    def border(self, is_used: np.ndarray) -> Float[np.ndarray, "pixel 3"]:
        """The directions of the unused pixels that touch a used one."""
        import ducc0

        base, unused = ducc0.healpix.Healpix_Base(self.nside, "RING"), np.flatnonzero(~is_used)
        is_in = np.append(is_used, False)  # a neighbour that does not exist is numbered -1
        parts = np.array_split(unused, 1 + len(unused) // 2**20)
        return self.directions(
            np.concatenate([p[is_in[base.neighbors(p)].any(axis=1)] for p in parts])
        )


@functools.lru_cache(maxsize=16)
def _healpix_layout(nside: int) -> Keywords:
    import ducc0

    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()


@dataclasses.dataclass(frozen=True)
class Car:
    """Rows and columns at equal steps of latitude and longitude, on any part of the sphere.

    Attributes:
        colatitude, longitude: Of the centre of the first pixel, in radians.
        row_step: The change in colatitude from one row to the next, of either sign.
        turn: The number of columns in a whole ring. It is negative if longitude falls along a row.
    """

    rows: int
    columns: int
    colatitude: float
    longitude: float
    row_step: float
    turn: int

    @classmethod
    def of(cls, wcs: "WCS", shape: tuple[int, ...]) -> "Car":
        """The pixels that an astropy WCS gives to an array of `(row, column)`."""
        steps, (rows, columns) = _steps_of(wcs), shape
        header = wcs.celestial.wcs
        longitude, latitude = header.crval + (1 - header.crpix) * steps
        turn = 360 / steps[0]
        if abs(turn - round(turn)) > _ROUNDING * 10 or not columns <= round(abs(turn)):
            raise InputError(
                f"`wcs` has {columns:,} columns of {abs(steps[0]):g} degrees. A whole number of "
                "columns must fill 360 degrees, and the map may go round once at most."
            )
        if max(abs(turn), 360 / abs(steps[1])) > _MOST_COLUMNS:
            raise InputError(
                f"`wcs` has pixels under {21600 / _MOST_COLUMNS:.2f} arcmin. Make them larger."
            )
        reach = max(abs(latitude), abs(latitude + (rows - 1) * steps[1]))
        if reach > 90 + _ROUNDING * abs(steps[1]):
            raise InputError(
                f"With {rows:,} rows, `wcs` reaches a latitude of {reach:g} degrees. Check that "
                "the maps' last axes are (row, column), and that the WCS is theirs."
            )
        angles = map(math.radians, (90 - latitude, longitude, -steps[1]))
        return cls(rows, columns, *angles, round(turn))  # type: ignore[call-arg, arg-type]

    def __str__(self) -> str:
        return f"CAR pixels of {math.degrees(abs(self.row_step)) * 60:.3g} arcmin"

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows, self.columns

    @property
    def lmax(self) -> int:
        return min(round(np.pi / abs(self.row_step)), abs(self.turn) // 2) - 1

    @property
    def colatitudes(self) -> Float[np.ndarray, " row"]:
        return np.clip(self.colatitude + self.row_step * np.arange(self.rows), 0, np.pi)

    @functools.cached_property
    def row_areas(self) -> Float[np.ndarray, " row"]:
        """Those of Clenshaw and Curtis's or Fejér's rule, if the rows are among that rule's."""
        import ducc0

        step, theta = abs(self.row_step), self.colatitudes
        count = round(np.pi / step)
        for rule, offset, rings in (("CC", 0, count + 1), ("F1", 0.5, count)):
            places = theta / np.pi * count - offset
            if max(abs(np.pi / step - count), *abs(places - places.round())) < _ROUNDING:
                weights = ducc0.sht.get_gridweights(rule, rings)
                return weights[places.round().astype(int)] / abs(self.turn)
        edges = np.cos(np.clip([theta - step / 2, theta + step / 2], 0, np.pi))
        return (edges[0] - edges[1]) * 2 * np.pi / abs(self.turn)

    @property
    def areas(self) -> Float[np.ndarray, " pixel"]:
        return self.row_areas.repeat(self.columns)

    @functools.cached_property
    def rings(self) -> Rings:
        first = self.longitude + (self.turn < 0) * (self.columns - 1) * 2 * np.pi / self.turn
        return Rings(tuple(self.colatitudes.tolist()), abs(self.turn), first % (2 * np.pi))

    @property
    def ring_areas(self) -> Float[np.ndarray, " point"]:
        return self.row_areas.repeat(abs(self.turn))

    def to_rings(self, maps: AnyArray) -> AnyArray:
        rows = maps.reshape(*maps.shape[:-1], *self.shape)[..., :: np.sign(self.turn).item()]
        padding = [(0, 0)] * maps.ndim + [(0, abs(self.turn) - self.columns)]
        return array_module(maps).pad(rows, padding).reshape(*maps.shape[:-1], -1)

    def from_rings(self, maps: AnyArray) -> AnyArray:
        rows = maps.reshape(*maps.shape[:-1], self.rows, -1)[..., : self.columns]
        return rows[..., :: np.sign(self.turn).item()].reshape(*maps.shape[:-1], -1)

    def mean(self, maps: AnyArray) -> AnyArray:
        """Over the whole sphere, with zeros beyond the patch."""
        return maps @ self.areas / (4 * np.pi)

    def directions(self, pixels: np.ndarray) -> Float[np.ndarray, "pixel 3"]:
        row, column = np.divmod(pixels, self.columns)
        return unit_vectors(self.colatitudes[row], self.longitude + column * 2 * np.pi / self.turn)

    def patches(self, pixels: np.ndarray) -> np.ndarray:
        side = max(4, round(math.radians(1) / abs(self.row_step)))
        row, column = np.divmod(pixels, self.columns)
        return row // side * self.columns + column // side

    def border(self, is_used: np.ndarray) -> Float[np.ndarray, "pixel 3"]:
        """The pixels just beyond the patch count as unused, except across a pole."""
        from scipy.ndimage import maximum_filter

        rings = np.pad(is_used.reshape(self.shape), [(1, 1), (0, abs(self.turn) - self.columns)])
        row, column = np.nonzero(maximum_filter(rings, 3, mode=("constant", "wrap")) & ~rings)
        theta = self.colatitude + (row - 1) * self.row_step
        is_real = np.abs(theta - np.pi / 2) < np.pi / 2 + _ROUNDING * abs(self.row_step)
        return unit_vectors(theta, self.longitude + column * 2 * np.pi / self.turn)[is_real]


Grid = Healpix | Car


def unit_vectors(colatitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "... 3"]:
    sine = np.sin(colatitude)
    parts = sine * np.cos(longitude), sine * np.sin(longitude), np.cos(colatitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _steps_of(wcs: "WCS") -> Float[np.ndarray, " 2"]:
    """In longitude along a row and in latitude along a column, in degrees."""
    from astropy.wcs import WCS

    if not isinstance(wcs, WCS) or not wcs.has_celestial:
        raise InputError(f"`wcs` must be an astropy WCS with celestial axes, not {wcs!r:.60}.")
    sky = wcs.celestial
    matrix, header = sky.pixel_scale_matrix, sky.wcs
    if not all(kind.endswith("-CAR") for kind in header.ctype):
        raise InputError(f"`wcs` has the projection {header.ctype[0]}. Reproject the maps to CAR.")
    is_upright = header.lng == 0 and not matrix[0, 1] and not matrix[1, 0]
    if not is_upright or header.crval[1] or header.lonpole % 360 or sky.has_distortion:
        raise InputError(
            "The rows of `wcs` are not rings of one latitude. It needs longitude on its first "
            "axis, CRVAL2 = 0, and no rotation or distortion. Reproject the maps."
        )
    return np.diag(matrix)


def grid_of(shape: tuple[int, ...], wcs: "WCS | None" = None) -> Grid:
    """The pixelisation of a map with these pixel axes."""
    if wcs is not None:
        if len(shape) != 2 or not math.prod(shape):
            raise InputError(f"With `wcs` the pixels must be (row, column), not {shape}.")
        return Car.of(wcs, shape)
    nside = math.isqrt(math.prod(shape) // 12)
    if shape != (12 * nside**2,) or not 0 < nside <= MOST_NSIDE:
        raise InputError(
            f"The pixels have the shape {shape}. Give whole HEALPix maps in RING order, with an "
            f"nside up to {MOST_NSIDE} and NaN where nothing was seen; or CAR maps with `wcs`."
        )
    return Healpix(nside)
