"""One map in a FITS file."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import MOST_NSIDE, InputError, is_missing, suggest
from jaxmoments.io.healpix._fits_table import Column, Pixels, count_of, open_columns, set_aside
from jaxmoments.io.healpix._geometry import Geometry
from jaxmoments.io.healpix._header import (
    FRAMES,
    Cards,
    frame_of,
    number_of,
    role_of,
    statements,
    text_of,
    unit_of,
    usual_columns,
)

_KEPT_FROM = 0.5  # in a mask
_FILL_KEYS = r"BAD(DATA|VAL(UE)?)|(BLANK|FILL|MISS|NULL)VAL(UE)?"
_AT_ONCE = 2**20  # rows


class SkyMap(NamedTuple):
    """Columns of a file, which are read only when asked: `choose` some, make it `whole`, `read`."""

    path: Path
    geometry: Geometry
    columns: list[Column]
    cards: Cards
    listing: Column | range | None = None  # the pixels of a partial map
    coverage: tuple[Column | None, ...] = ()  # for each column, one that is zero in its gaps
    is_fill_stated: bool = False

    def read(
        self, pixels: Pixels, nest: bool, out: np.ndarray | None = None
    ) -> Float[np.ndarray, "column pixel"]:
        """The values at pixels that are numbered in that ordering."""
        if nest != self.geometry.nest:
            import healpy

            if isinstance(pixels, slice):
                pixels = np.arange(*pixels.indices(self.geometry.pixels))
            pixels = (healpy.nest2ring if nest else healpy.ring2nest)(self.geometry.nside, pixels)
        return self.stored(pixels, out)

    def stored(
        self, rows: Pixels, out: np.ndarray | None = None
    ) -> Float[np.ndarray, "column row"]:
        """The values at those places in the file."""
        shape = len(self.columns), count_of(rows, self.columns[0].size)
        values = np.empty(shape) if out is None else out
        for row, own in zip(values, self.columns, strict=True):
            own.take(rows, row)
        counts = {column.field: column for column in self.coverage if column}
        is_seen = {field: column.is_positive(rows) for field, column in counts.items()}
        for row, column in zip(values, self.coverage, strict=False):
            if column and not is_seen[column.field].all():
                row[~is_seen[column.field]] = np.nan
        return values

    def keeps(self, pixels: Pixels, nest: bool) -> Bool[np.ndarray, " pixel"]:
        """Which pixels this map lets through, as a mask."""
        return self.read(pixels, nest)[0] >= _KEPT_FROM

    def keeps_pixels_of(self, other: Geometry, pixels: np.ndarray) -> Bool[np.ndarray, " pixel"]:
        """Which pixels of another size this mask lets through, judged at their centres."""
        if other.nside == self.geometry.nside:
            return self.keeps(pixels, other.nest)
        import healpy

        centres, nest = healpy.pix2vec(other.nside, pixels, nest=other.nest), self.geometry.nest
        return self.keeps(healpy.vec2pix(self.geometry.nside, *centres, nest=nest), nest)

    def with_fill(self, fill: float | list[float] | None) -> "SkyMap":
        """The map with gaps wherever the file holds one of the values that the user has stated."""
        return self if fill is None else self._without(np.ravel(fill))._replace(is_fill_stated=True)

    def _without(self, fills: Iterable[float | None]) -> "SkyMap":
        columns = self.columns
        for fill in (x for x in fills if x is not None and not is_missing(x)):
            columns = [column.with_fill(fill) for column in columns]
        return self._replace(columns=columns)

    def choose(
        self, roles: Sequence[str], given: Sequence[int | str] | None, key: str = "columns"
    ) -> "SkyMap":
        """The columns that are given; or else those named for the roles, or in their places."""
        names = [column.name for column in self.columns]
        if given is None:
            given = usual_columns(self.path, names, roles, key)
        if len(given) != len(roles):
            raise InputError(f"{self.path}: `{key}` must name one for each of {', '.join(roles)}.")
        numbers = {name.lower(): number for number, name in enumerate(names, start=1)}
        chosen = []
        for choice, role in zip(given, roles, strict=True):
            number = choice if isinstance(choice, int) else numbers.get(choice.lower())
            if number is None or number > len(names):
                hint = suggest(choice, names)
                raise InputError(f"{self.path} has no column {choice!r} for {role}. {hint}")
            chosen.append(self._checked(self.columns[number - 1]))
        return self._replace(columns=chosen)

    def _checked(self, column: Column) -> Column:
        if isinstance(self.listing, range):  # whose last row may be padded
            expected = len(self.listing)
            is_whole = expected <= column.size < expected + column.repeat
        else:
            expected = self.geometry.pixels if self.listing is None else self.listing.size
            is_whole = column.size == expected
        if not (is_whole and column.is_numeric):
            raise InputError(
                f"{self.path}: the column {column.name!r} does not hold a number for each of its "
                f"{expected:,} pixels. Check NSIDE, or choose another column. A partial map "
                "needs a column PIXEL, or else FIRSTPIX, LASTPIX and OBJECT = 'PARTIAL'."
            )
        return column._replace(unit=unit_of(self.cards, column.unit))

    @property
    def size(self) -> int:
        """How many pixels the file holds."""
        return len(self.listing) if isinstance(self.listing, range) else self.columns[0].size

    def pixels_at(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
        """The pixels at those places in the file."""
        if not isinstance(self.listing, Column):
            return rows + (self.listing.start if self.listing else 0)
        return self._as_pixels(self.listing.take(rows))

    def _as_pixels(self, listed: np.ndarray) -> Int[np.ndarray, " row"]:
        if not ((listed >= 0) & (listed < self.geometry.pixels) & (listed % 1 == 0)).all():
            raise InputError(f"{self.path} lists pixels that its NSIDE lacks. Check the file.")
        return listed.astype(int)

    def whole(self) -> "SkyMap":
        """The map over the full sky, with gaps where a partial map has no pixels."""
        if self.listing is None:
            return self
        columns = []
        for place, column in enumerate(self.columns):
            alone = self._replace(columns=[column], coverage=self.coverage[place : place + 1])
            columns.append(set_aside(column, self.geometry.pixels, alone._listed(self.listing)))
        return self._replace(columns=columns, listing=None, coverage=())

    def _listed(self, listing: Column | range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        is_listed = np.zeros(self.geometry.pixels, bool)
        for first in range(0, self.size, _AT_ONCE):
            part = slice(first, min(first + _AT_ONCE, self.size))
            if isinstance(listing, range):
                pixels = self.pixels_at(np.r_[part])
            else:
                pixels = self._as_pixels(listing.take(part))
            is_listed[pixels] = True
            yield pixels, self.stored(part)[0]
        if np.count_nonzero(is_listed) != self.size:
            raise InputError(f"{self.path} lists a pixel twice. Check the file.")


def open_map(path: Path, what: str = "map") -> SkyMap:
    """Read the header of a HEALPix table or a CAR image."""
    cards, columns = open_columns(path, what)
    fills = map(number_of, statements(cards, _FILL_KEYS).values())
    if cards.get("XTENSION") != "BINTABLE":
        return SkyMap(path, Geometry.of_image(path, cards), columns, cards)._without(fills)
    ordering = text_of(cards, "ORDERING").upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{path} does not say how it is ordered. Set ORDERING to RING or NESTED.")
    index = _take_listing(path, cards, columns)
    said = number_of(cards.get("NSIDE", math.isqrt(columns[0].size // 12) if not index else None))
    nside = int(said) if said is not None and said.is_integer() else 0
    if not 1 <= nside <= MOST_NSIDE or (ordering != "RING" and nside & (nside - 1)):
        raise InputError(
            f"{path} has NSIDE {cards.get('NSIDE')!r}. It must be from 1 to {MOST_NSIDE}, and a "
            "power of two if the map is nested."
        )
    geometry = Geometry(nside, ordering != "RING", frame_of(path, cards))
    sky = SkyMap(path, geometry, columns, cards, index or _span(cards, columns[0], geometry))
    return sky._without(fills)


def _take_listing(path: Path, cards: Cards, columns: list[Column]) -> Column | None:
    """Remove the column of pixel numbers, which not every header that has one owns up to."""
    named = [i for i, column in enumerate(columns) if column.name.upper() == "PIXEL"]
    scheme, first = text_of(cards, "INDXSCHM").upper(), columns[0]
    may_list = "FIRSTPIX" not in cards or first.is_integer or "PIX" in first.name.upper()
    is_partial = text_of(cards, "OBJECT").upper() == "PARTIAL"
    is_implied = len(columns) > 1 and (named or (is_partial and may_list and not scheme))
    if not (is_implied or scheme == "EXPLICIT"):
        return None
    if len(columns) < 2 or (role_of(first.name) and not named):
        raise InputError(
            f"{path} is a partial map by its INDXSCHM or OBJECT, so it needs PIXEL and values. If "
            "it is whole, set INDXSCHM to IMPLICIT and OBJECT to FULLSKY."
        )
    return columns.pop(named[0] if named else 0)


def _span(cards: Cards, column: Column, geometry: Geometry) -> range | None:
    """The pixels of an implicit partial map. In a full one, these cards are often wrong."""
    first, said = number_of(cards.get("FIRSTPIX")), text_of(cards, "OBJECT").upper()
    if first is None or "NSIDE" not in cards or column.size >= geometry.pixels or said == "FULLSKY":
        return None
    last = number_of(cards.get("LASTPIX", first + column.size - 1))
    if last is None or first % 1 or last % 1 or not 0 <= first <= last < geometry.pixels:
        return None
    # Without a word of being partial, it may be a whole map under a stale NSIDE.
    is_a_sky = first <= 1 and 12 * math.isqrt(column.size // 12) ** 2 == column.size
    if said != "PARTIAL" and (is_a_sky or "LASTPIX" not in cards):
        return None
    return range(int(first), int(last) + 1)


def in_one_frame(maps: Sequence[SkyMap]) -> str | None:
    """The coordinates of the maps that name any. CAR maps must also share their pixels."""
    for sky in maps:
        first, other = maps[0].geometry, sky.geometry
        if (first.car or other.car) and not other.has_pixels_of(first):
            raise InputError(
                f"{sky.path} has {other}, but {maps[0].path} has {first}. Reproject the maps to "
                "one grid first."
            )
    named = [sky for sky in maps if sky.geometry.frame]
    for sky in named:
        if sky.geometry.frame != named[0].geometry.frame:
            frames = [FRAMES[str(each.geometry.frame)] for each in (sky, named[0])]
            raise InputError(
                f"{sky.path} is in {frames[0]} coordinates, but {named[0].path} is in {frames[1]} "
                "ones. Rotate the maps to one frame first."
            )
    return named[0].geometry.frame if named else None
