"""What the cards of a header say, however they are spelt."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

Cards = Mapping[str, Any]

FRAMES = {"G": "Galactic", "C": "celestial", "E": "ecliptic"}
_FRAME_SPELLINGS = {"G": r"G|GAL.*", "C": r"[CQ]|CEL.*|EQ.*|ICRS|FK5|J2000", "E": r"E|ECL.*"}
_NOTHING = ("", "UNKNOWN", "NONE", "N/A")


def statements(cards: Cards, pattern: str) -> dict[str, str]:
    """The cards that say something, of those whose keys match without their punctuation."""
    texts = {
        key: str(value).strip()
        for key, value in cards.items()
        if re.fullmatch(pattern, re.sub(r"[\W_]", "", key.upper())) and value is not None
    }
    return {key: text for key, text in texts.items() if says_something(text)}


def says_something(text: str) -> bool:
    return text.strip().upper() not in _NOTHING


def text_of(cards: Cards, *keys: str) -> str:
    """The value of the first of those cards that has one. It is empty if none does."""
    return next((text for key in keys for text in statements(cards, key).values()), "")


def is_set(cards: Cards, key: str) -> bool:
    """Whether a card is true, as a logical value or in words."""
    return text_of(cards, key).upper() in ("T", "TRUE", "Y", "YES", "1")


def number_of(card: Any) -> float | None:
    """Some writers put quotes around one, and Fortran's write its exponent with a D."""
    try:
        return float(str(card).upper().replace("D", "E"))
    except ValueError:
        return None


def frame_of(path: Path, cards: Cards) -> str | None:
    """The letter of the map's coordinates."""
    said = text_of(cards, "COORDSYS", "SKYCOORD", "COORDREF", "COORDS?").upper()
    frame = next((f for f, spelt in _FRAME_SPELLINGS.items() if re.fullmatch(spelt, said)), None)
    if said and frame is None:
        warnings.warn(
            f"{path} has the unknown coordinates {said!r}. They are taken to be the other maps'.",
            stacklevel=2,
        )
    return frame


def unit_of(cards: Cards, own: str) -> str:
    """A column's own unit, or else the file's. TEMPTYPE says which kind a bare kelvin is."""
    unit = own if says_something(own) else text_of(cards, "BUNIT", "TUNIT", "UNITS?")
    kind = {"THER": "CMB", "ANTE": "RJ"}.get(text_of(cards, "TEMPTYPE")[:4].upper())
    return f"{unit}_{kind}" if kind and re.fullmatch(r"(mu|[num])?K", unit) else unit
