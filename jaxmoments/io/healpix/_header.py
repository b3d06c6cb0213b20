"""What a header's cards say, however they are spelt, and which column takes which role."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxmoments._core import InputError

Cards = Mapping[str, Any]

FRAMES = {"G": "Galactic", "C": "celestial", "E": "ecliptic"}
_FRAME_SPELLINGS = {"G": r"G|GAL.*", "C": r"[CQ]|CEL.*|EQ.*|ICRS|FK5|J2000", "E": r"E|ECL.*"}
_NOTHING = ("", "UNKNOWN", "NONE", "N/A")

# All patterns are in lower case. A pair, such as QQ, is the noise of those Stokes parameters.
_PAIRS = {"II": "ii|tt", "IQ": "[it]q", "IU": "[it]u", "QQ": "qq", "QU": "qu", "UU": "uu"}
_ROLES = {
    "I": r"(stokes.?)?[it](.?stokes|.?map)?|temperature|intensity|signal",
    "Q": r"(stokes.?)?q(.?stokes|.?map|.pol\w*)?",
    "U": r"(stokes.?)?u(.?stokes|.?map|.pol\w*)?",
    **{pair: rf"({spelt})(_cov)?" for pair, spelt in _PAIRS.items()},
}
_LETTERS = {"I": "[it]", "Q": "q", "U": "u"} | _PAIRS
# The first that matches counts, since an inverse variance has "variance" in its name.
_KINDS = {
    "hits": r"n_?obs[a-z]*|n?_?hits?(count|map)?s?",
    "inverse sigma": r"inv(erse)?_?(sigma|rms|std|err(or)?)",
    "inverse_variance": r"i(var|cov)|inv(erse)?_?(var|cov|noise)[a-z]*|n_?inv|inv_?n|precision"
    r"|weights?|wgts?|wht",
    "variance": r"cov(ariance)?|var(iance)?|sigma_?2",
    "sigma": r"sigma|rms|s?err(or)?|std_?(dev)?|unc(ertainty)?",
}
_NOT_SKY = r"[tp]?mask|i?pix(el)?s?(_?(id|index|number))?"
_Q_BAND = r"band|wmap|q[12](?!\d)"  # of WMAP, which is no Stokes parameter
_MERE_NUMBER = r"(col(umn)?|unknown|field)?.?\d+"


def statements(cards: Cards, pattern: str) -> dict[str, str]:
    """The cards that say something, of those whose keys match without their punctuation."""
    keys = [key for key in cards if re.fullmatch(pattern, re.sub(r"[\W_]", "", key.upper()))]
    texts = {key: str(cards[key]).strip() for key in keys}
    return {key: text for key, text in texts.items() if text.upper() not in _NOTHING}


def text_of(cards: Cards, *keys: str) -> str:
    """The value of the first of those cards that has one. It is empty if none does."""
    return next((text for key in keys for text in statements(cards, key).values()), "")


def is_set(cards: Cards, key: str) -> bool:
    """Whether a card is true, as a logical value or in words."""
    return text_of(cards, key).upper() in ("T", "TRUE", "Y", "YES", "1")


def number_of(card: object) -> float | None:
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
        raise InputError(f"{path} has the unknown coordinates {said!r}. Set COORDSYS to G, C or E.")
    return frame


def unit_of(cards: Cards, own: str) -> str:
    """A column's own unit, or else the file's. TEMPTYPE says which kind a bare kelvin is."""
    unit = own if own.upper() not in _NOTHING else text_of(cards, "BUNIT", "TUNIT", "UNITS?")
    kind = {"THER": "CMB", "ANTE": "RJ"}.get(text_of(cards, "TEMPTYPE")[:4].upper())
    return f"{unit}_{kind}" if kind and re.fullmatch(r"(mu|[num])?K", unit) else unit


def role_of(name: str) -> str | None:
    """The Stokes parameter, or the pair of them, for which that is a standard name."""
    return next((role for role, p in _ROLES.items() if re.fullmatch(p, name.lower())), None)


def noise_kind_of(name: str) -> str | None:
    """The kind of noise that a name speaks of, as a run file calls it."""
    return next((kind for kind, pattern in _KINDS.items() if _has_word(name, pattern)), None)


def stokes_in(name: str) -> str | None:
    """The Stokes parameter or pair that any name mentions, as Q_MEAN and SIGMA_U do."""
    found = [role for role, pattern in _LETTERS.items() if _has_word(name, pattern)]
    is_clear = len(found) == 1 and not _has_word(name, _Q_BAND)
    return role_of(name) or (found[0] if is_clear else None)


def _has_word(name: str, pattern: str) -> bool:
    return bool(re.search(rf"(?<![a-z\d])({pattern})(?![a-z])", name.lower()))


def _hinted_role(name: str) -> str | None:
    stokes = stokes_in(name)
    return 2 * stokes if stokes and len(stokes) == 1 and noise_kind_of(name) else stokes


def _may_hold(name: str, role: str) -> bool:
    is_noise, hinted = len(role) == 2, _hinted_role(name)
    if re.fullmatch(_NOT_SKY, name.lower()) or (noise_kind_of(name) and not is_noise):
        return False
    # healpy calls its columns T, Q and U whatever they hold, so those may be variances.
    return hinted is None or role in (hinted, 2 * hinted)


def usual_columns(path: Path, names: list[str], roles: Sequence[str], key: str) -> list[int]:
    """From 1: those with standard names, else the usual places, else those whose names hint."""
    standard, hinted = list(map(role_of, names)), list(map(_hinted_role, names))
    if all(standard.count(role) == 1 for role in roles):
        return [standard.index(role) + 1 for role in roles]
    first = int(list(roles) in (["Q", "U"], ["QQ", "UU"]) and len(names) > 2)
    usual = names[first : first + len(roles)]
    fits = len(usual) == len(roles) and all(map(_may_hold, usual, roles))
    is_intensity = stokes_in(names[0]) in ("I", "II")
    if first and not is_intensity and not re.fullmatch(_MERE_NUMBER, names[0].lower()):
        fits = False  # what is skipped as the intensity might be Q
    if fits:
        return list(range(first + 1, first + 1 + len(roles)))
    if all(hinted.count(role) == 1 for role in roles):
        return [hinted.index(role) + 1 for role in roles]
    is_short = len(names) < len(roles) or len(names) == 1
    raise InputError(
        f"{path} has the columns {', '.join(names)}, and "
        f"{'by its names does not hold' if is_short else 'it is not clear which hold'} "
        f"{', '.join(roles)}. Name them in `{key}`."
        + " Give a file with polarisation, or change `stokes`."
        * is_short
    )
