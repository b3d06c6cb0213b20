"""How a file's pixels lie on the sky: as HEALPix in either ordering, or as a CAR image."""

import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments._sphere import Car, Grid, Healpix
from jaxmoments.io.healpix._header import Cards

if TYPE_CHECKING:
    from astropy.wcs import WCS

_WCS_KEYS = r"C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA)[12]|(CD|PC)[12]_[12]|PV[12]_\d+|L(ON|AT)POLE|RADESYS"
_FRAMES = {"RA--": "C", "GLON": "G", "ELON": "E"}
_ROUNDING = 1e-2  # of a pixel, between two headers


class Geometry(NamedTuple):
    """A CAR image has an `nside` of 0, and its pixels are numbered row by row."""

    nside: int
    nest: bool
    frame: str | None
    car: Car | None = None
    wcs_cards: tuple[tuple[str, object], ...] = ()

    @classmethod
    def of_image(cls, path: Path, cards: Cards) -> "Geometry":
        """Read the WCS of an image's header."""
        found = tuple((key, value) for key, value in cards.items() if re.fullmatch(_WCS_KEYS, key))
        try:
            car = Car.of(_wcs(found), (cards["NAXIS2"], cards["NAXIS1"]))
        except (InputError, ValueError, MemoryError) as error:  # wcslib raises the last two
            reason = str(error).strip().splitlines()[-1]
            raise InputError(f"The header of {path} has an unusable WCS: {reason}") from None
        return cls(0, False, _FRAMES.get(cards["CTYPE1"][:4]), car, found)

    def __str__(self) -> str:
        if self.car is None:
            return str(self.grid)
        corner = 90 - math.degrees(self.car.colatitude), math.degrees(self.car.longitude)
        return "{} by {} {}, from latitude {:g} and longitude {:g}".format(
            *self.car.shape, self.car, *corner
        )

    @property
    def grid(self) -> Grid:
        return self.car or Healpix(self.nside)

    @property
    def pixels(self) -> int:
        return self.grid.size

    @property
    def wcs(self) -> "WCS | None":
        if self.car is None:
            return None
        wcs = _wcs(self.wcs_cards)
        wcs.array_shape = self.car.shape
        return wcs

    @property
    def pixel_arcmin(self) -> float:
        """The side of a square as large as a HEALPix pixel."""
        return 60 * math.degrees(math.sqrt(4 * math.pi / self.pixels))

    def areas(self, pixels: slice | np.ndarray) -> Float[np.ndarray, " #pixel"]:
        """The solid angle of these pixels, in steradians."""
        if self.car is None:
            return np.array([self.grid.areas])
        numbers = np.arange(*pixels.indices(self.pixels)) if isinstance(pixels, slice) else pixels
        return self.car.row_areas[numbers // self.car.columns]

    def has_pixels_of(self, other: "Geometry") -> bool:
        """Whether both have the same pixels, in any ordering."""
        if not (self.car and other.car) or self.car.shape != other.car.shape:
            return self.grid == other.grid
        rows, columns = self.car.shape
        some = np.add.outer(columns * np.array([0, rows // 2, rows - 1]), [0, columns - 1]).ravel()
        apart = self.car.directions(some) - other.car.directions(some)
        return bool(np.abs(apart).max() < _ROUNDING * abs(self.car.row_step))

    def parts(self, size: int) -> list[slice]:
        """Runs of at most `size` pixels that cover the map."""
        return [slice(i, min(i + size, self.pixels)) for i in range(0, self.pixels, size)]


def _wcs(cards: tuple[tuple[str, object], ...]) -> "WCS":
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        return WCS(dict(cards))
