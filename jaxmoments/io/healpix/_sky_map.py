"""One HEALPix map in a FITS file."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import MOST_NSIDE, InputError, is_missing, suggest
from jaxmoments.io.healpix._fits_table import Column, Pixels, open_table, set_aside

FRAMES = {"G": "Galactic", "C": "celestial", "E": "ecliptic"}
_FRAME_SPELLINGS = {"G": r"G|GAL.*", "C": r"[CQ]|CEL.*|EQ.*|ICRS|FK5|J2000", "E": r"E|ECL.*"}
# What the names of columns say they hold, in lower case.
_ROLES = {
    "I": r"(stokes.?)?[it](.?stokes|.?map)?|temperature|intensity|signal",
    "Q": r"(stokes.?)?q(.?stokes|.?map|.pol\w*)?",
    "U": r"(stokes.?)?u(.?stokes|.?map|.pol\w*)?",
    **{pair: rf"{pair.lower()}(_cov)?" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")},
    "hits": r"n_?obs\w*|n?_?hits?",
}
_MERE_NUMBER = r"(col(umn)?|unknown|field)?.?\d+"


class Geometry(NamedTuple):
    """How pixels lie on the sky."""

    nside: int
    nest: bool
    frame: str | None

    @property
    def pixels(self) -> int:
        return 12 * self.nside**2

    @property
    def pixel_arcmin(self) -> float:
        """The side of a square as large as a pixel."""
        return 60 * math.degrees(math.sqrt(4 * math.pi / self.pixels))

    def parts(self, size: int) -> list[slice]:
        """Runs of at most `size` pixels that cover the sky."""
        return [slice(i, min(i + size, self.pixels)) for i in range(0, self.pixels, size)]


class SkyMap(NamedTuple):
    """Columns of a file, which are read only when asked."""

    path: Path
    geometry: Geometry
    columns: list[Column]
    cards: Mapping[str, Any]
    listing: Column | None = None  # the pixels of a partial map

    def read(self, pixels: Pixels, nest: bool) -> Float[np.ndarray, "column pixel"]:
        """The values at pixels that are numbered in that ordering."""
        if nest != self.geometry.nest:
            import healpy

            if isinstance(pixels, slice):
                pixels = np.arange(*pixels.indices(self.geometry.pixels))
            pixels = (healpy.nest2ring if nest else healpy.ring2nest)(self.geometry.nside, pixels)
        return np.stack([column.take(pixels) for column in self.columns])

    def with_fill(self, fill: float | None) -> "SkyMap":
        """With gaps wherever the file holds that value."""
        if fill is None:
            return self
        return self._replace(columns=[c._replace(fills=(*c.fills, fill)) for c in self.columns])

    def choose(
        self, roles: Sequence[str], given: Sequence[int | str] | None, key: str = "columns"
    ) -> "SkyMap":
        """The columns that are given; or else those named for the roles, or in their places."""
        names = [column.name for column in self.columns]
        if given is None:
            given = _usual_columns(self.path, names, roles, key)
        if len(given) != len(roles):
            raise InputError(f"{self.path}: `{key}` must name one for each of {', '.join(roles)}.")
        numbers = {name.lower(): number for number, name in enumerate(names, start=1)}
        chosen = []
        for choice, role in zip(given, roles, strict=True):
            number = choice if isinstance(choice, int) else numbers.get(choice.lower())
            if number is None or number > len(names):
                hint = suggest(choice, names)
                raise InputError(f"{self.path} has no column {choice!r} for {role}. {hint}")
            chosen.append(self._whole(self.columns[number - 1]))
        return self._replace(columns=chosen, listing=None)

    def _whole(self, column: Column) -> Column:
        expected = self.geometry.pixels if self.listing is None else self.listing.size
        if column.size != expected or column.row[column.field].base.kind not in "fiub":
            raise InputError(
                f"{self.path}: the column {column.name!r} does not hold a number for each of its "
                f"{expected:,} pixels. Check NSIDE, or choose another column."
            )
        unit = column.unit or str(self.cards.get("BUNIT") or "").strip()
        column = column._replace(unit="" if unit.lower() in ("unknown", "none") else unit)
        if self.listing is None:
            return column
        return set_aside(column, self.geometry.pixels, self._listed(column, self.listing))

    def _listed(self, column: Column, index: Column) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        is_listed = np.zeros(self.geometry.pixels, bool)
        for first in range(0, index.size, 2**20):
            pixels = index.take(part := slice(first, first + 2**20))
            if not ((pixels >= 0) & (pixels < len(is_listed)) & (pixels % 1 == 0)).all():
                raise InputError(f"{self.path} lists pixels that its NSIDE lacks. Check the file.")
            is_listed[pixels.astype(int)] = True
            yield pixels.astype(int), column.take(part)
        if np.count_nonzero(is_listed) != index.size:
            raise InputError(f"{self.path} lists a pixel twice. Check the file.")


def open_map(path: Path, what: str = "map") -> SkyMap:
    """Read the header. `choose` then picks the columns."""
    cards, columns = open_table(path, what)
    ordering = text_of(cards, "ORDERING")
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{path} does not say how it is ordered. Set ORDERING to RING or NESTED.")
    index = _take_listing(path, cards, columns)
    said = _number(cards.get("NSIDE", math.isqrt(columns[0].size // 12) if index is None else None))
    nside = int(said) if said is not None and said.is_integer() else 0
    if not 1 <= nside <= MOST_NSIDE or (ordering != "RING" and nside & (nside - 1)):
        raise InputError(
            f"{path} has NSIDE {cards.get('NSIDE')!r}. It must be from 1 to {MOST_NSIDE}, and a "
            "power of two if the map is nested."
        )
    geometry = Geometry(nside, ordering != "RING", _frame(path, cards))
    fill = _number(cards.get("BAD_DATA"))
    is_usual = fill is None or is_missing(fill)
    return SkyMap(path, geometry, columns, cards, index).with_fill(None if is_usual else fill)


def _take_listing(path: Path, cards: Mapping[str, Any], columns: list[Column]) -> Column | None:
    """Remove the column of pixel numbers, which not every header that has one owns up to."""
    named = [i for i, column in enumerate(columns) if column.name.upper() == "PIXEL"]
    scheme, is_partial = text_of(cards, "INDXSCHM"), text_of(cards, "OBJECT") == "PARTIAL"
    if not (named or scheme == "EXPLICIT" or (is_partial and not scheme)):
        return None
    if len(columns) > 1:
        return columns.pop(named[0] if named else 0)
    if scheme == "EXPLICIT":
        raise InputError(f"{path} is a partial map, but has one column. It needs PIXEL and values.")
    return None


def _frame(path: Path, cards: Mapping[str, Any]) -> str | None:
    said = text_of(cards, "COORDSYS") or text_of(cards, "SKYCOORD")  # the second is WMAP's
    frame = next((f for f, spelt in _FRAME_SPELLINGS.items() if re.fullmatch(spelt, said)), None)
    if frame is None and said not in ("", "UNKNOWN", "NONE"):
        warnings.warn(
            f"{path} has the unknown coordinates {said!r}. They are taken to be the other maps'.",
            stacklevel=2,
        )
    return frame


def _number(card: Any) -> float | None:
    """Some writers put quotes around one."""
    try:
        return None if isinstance(card, bool) else float(card)
    except (TypeError, ValueError):
        return None


def text_of(cards: Mapping[str, Any], key: str) -> str:
    """A card's value in capitals, which is empty if there is none."""
    return str(cards.get(key) or "").strip().upper()


def role_of(name: str) -> str | None:
    """What a column's name says that it holds."""
    return next((role for role, p in _ROLES.items() if re.fullmatch(p, name.lower())), None)


def _usual_columns(path: Path, names: list[str], roles: Sequence[str], key: str) -> list[int]:
    found = list(map(role_of, names))
    if all(found.count(role) == 1 for role in roles):
        return [found.index(role) + 1 for role in roles]
    first = int(list(roles) in (["Q", "U"], ["QQ", "UU"]) and len(names) > 2)
    usual = range(first, first + len(roles))
    # healpy calls its columns T, Q and U whatever they hold, so those may be variances.
    fits = usual.stop <= len(names) and all(
        found[place] is None or role in (found[place], 2 * str(found[place]))
        for place, role in zip(usual, roles, strict=True)
    )
    if first and found[0] != "I" and not re.fullmatch(_MERE_NUMBER, names[0].lower()):
        fits = False  # what is skipped as the intensity might be Q
    if len(roles) == len(names) == 1 or fits:
        return [place + 1 for place in usual]
    if len(names) < len(roles) and set(roles) <= set("IQU"):
        raise InputError(
            f"{path} has only the columns {', '.join(names)}, and so cannot hold "
            f"{', '.join(roles)}. Give a file with polarisation, or change `stokes`."
        )
    raise InputError(
        f"{path} has the columns {', '.join(names)}, and it is not clear which hold "
        f"{', '.join(roles)}. Name them in `{key}`."
    )


def in_one_frame(maps: Sequence[SkyMap]) -> str | None:
    """The coordinates of the maps that name any."""
    named = [sky for sky in maps if sky.geometry.frame]
    for sky in named:
        if sky.geometry.frame != named[0].geometry.frame:
            own, first = (FRAMES[str(other.geometry.frame)] for other in (sky, named[0]))
            raise InputError(
                f"{sky.path} is in {own} coordinates, but {named[0].path} is in {first} ones. "
                "Rotate the maps to one frame first."
            )
    return named[0].geometry.frame if named else None


def open_like(path: Path, column: int, geometry: Geometry) -> SkyMap:
    """One column of a map that must lie on the sky as the data do."""
    sky = open_map(path)
    in_one_frame([SkyMap(Path("the data"), geometry, [], {}), sky])
    if sky.geometry.nside != geometry.nside:
        raise InputError(
            f"{path} has nside {sky.geometry.nside}, but the fit has {geometry.nside}. Bring it "
            "to that resolution first."
        )
    return sky.choose(["the value"], [column])
