"""The unit of a column: what its header says, against what the run file says."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmoments._core import InputError, as_frequencies, suggest
from jaxmoments.instrument._units import normal_spelling, parse_unit
from jaxmoments.io.tables._cells import Table

_FREQUENCY_UNITS = {
    **{name.lower(): name for name in "Hz kHz MHz GHz THz m cm mm um nm Angstrom".split()},
    **dict.fromkeys(("1/cm", "/cm", "cm1", "cm**1", "icm", "percm", "invcm"), "1/cm"),
    **dict.fromkeys(("1/m", "m1"), "1/m"),
    **dict.fromkeys(("un", "uns", "umeter", "umetre"), "um"),  # "micro" is spelt u by then
}
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(([^)]*)\)")
_REMARK = re.compile(r"(1|one)?\W*(sigma|\u03c3)|nu|\u03bd|stat\w*|sys\w*|total|obs\w*|rms|", re.I)
_SCALE = re.compile(r"10\s*(\^|\*\*|[+-]\d)|\de[+-]?\d|(?<!\d)10+[\s_]*$|[x*]\s*10|%", re.I)
_LEAD = re.compile(r"^(freq(uency)?|nu|flux|err(or)?|sigma|value)", re.IGNORECASE)


def _plain(text: str) -> str:
    """Without superscripts."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()


def _frequency(text: str) -> set[str]:
    spelt = normal_spelling(_plain(text).lower())
    return {_FREQUENCY_UNITS[spelt]} if spelt in _FREQUENCY_UNITS else set()


def _brightness(text: str) -> set[str]:
    """All that it may mean: MJY may be mJy or MJy, and mK may be mK_CMB or mK_RJ."""
    spelt = normal_spelling(_plain(text))
    for word, short in {
        "milli": "m",
        "jansky": "Jy",
        "kelvin": "K",
        "(/|per|\\.)?sr1?$": "/sr",
    }.items():
        spelt = re.sub(word, short, spelt, flags=re.IGNORECASE)
    # The case of a prefix cannot be trusted where that of the rest was changed, as in "Flux M Jy".
    is_exact = "Jy" in spelt and not re.match("M[ _]", text)
    prefixes = {spelt[:1]} if is_exact else {spelt[:1], spelt[:1].swapcase()}
    found = set()
    for option in (prefix + spelt[1:] + kind for prefix in prefixes for kind in ("", "CMB", "RJ")):
        try:
            found.add(str(parse_unit(option)))
        except InputError:
            continue
    return found


class _Kind(NamedTuple):
    meanings: Callable[[str], set[str]]
    # What looks like such a unit among other words, with anything stuck to it.
    pattern: re.Pattern[str]


_START = r"(?<![^\s_/,;:=\[(])"
_FREQUENCY = _Kind(
    _frequency,
    re.compile(
        rf"{_START}([kmgt][ _]hz|[^\s_/,;:=\[(]*hz|"
        r"(1/|per_|inv_?|i)?(cm|mm|[u\u03bc]m|nm|m|microns?|angstrom)"
        r"([\^*_{]*-?1\}?)?)(?![^\W_])",
        re.IGNORECASE,
    ),
)
_BRIGHTNESS = _Kind(
    _brightness,
    re.compile(
        rf"{_START}(([numk\u03bc]|micro|milli|mega|kilo)[ _-](?=j|k))?"
        r"([^\s_/,;:=\[(]*(jy|jansky|k(?=[_{{]*(cmb|rj)))|([numk?]|[^ -~]|micro|milli)?"
        r"(k|kelvin))([\s_,{]*(cmb|rj|thermo[a-z]*|antenna)\}?)?"
        r"([\s_.]*(/|per)?[\s_]*(sr|ster[a-z]*|beam|pix[a-z]*|arc[a-z]+|deg)[-^*\d]*)?(?![^\W_])",
        re.IGNORECASE,
    ),
)


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    return bool(_frequency(text) or _brightness(text))


def names_a_frequency(name: str) -> bool:
    """Whether a column of this name might hold frequencies or wavelengths."""
    words = r"freq|wave|lambda|hz|(?<![a-z])nu(?![a-z])|[\u03bd\u03bb]"
    return bool(re.search(words, name, re.IGNORECASE) or _frequency(name.strip("[]()")))


def _in_name(name: str, kind: _Kind) -> tuple[set[str], str]:
    """The units that `flux [Jy]`, `flux (Jy)` or `flux_Jy` may mean, and any unknown one."""
    inside = [one or other for one, other in _BRACKETS.findall(name)]
    inside = [text for text in inside if not _REMARK.fullmatch(text.strip())]
    rest = _plain(_BRACKETS.sub(" ", name))
    if _SCALE.search(" ".join([*inside, kind.pattern.split(rest)[0]])):
        return set(), name
    outside = [_LEAD.sub("", match[0]) for match in kind.pattern.finditer(rest)]
    if any(map(kind.meanings, inside)):  # then a lone letter, as in flux_K, is only a label
        outside = [text for text in outside if len(text) > 1]
    texts = [re.sub("(?i)^in ", "", text) for text in inside] + outside
    known = [meanings for text in texts if (meanings := kind.meanings(text))]
    for text in texts:
        if not kind.meanings(text) and (not known or kind.pattern.search(text)):
            return set(), text
    if known and not set.intersection(*known):
        return set(), name
    return set.intersection(*known) if known else set(), ""


def _agreed(path: Path, name: str, kind: _Kind, given: str | None, key: str) -> set[str]:
    """What the header leaves open, narrowed by the key. Empty if neither says anything."""
    found, unknown = _in_name(name, kind)
    where = f"{path}, column {name!r}"
    if unknown and (not given or _has_a_meaning(unknown)):
        usual = "GHz, 1/cm or um" if kind is _FREQUENCY else "Jy, MJy/sr or uK_CMB"
        remedy = "Convert the column" if _has_a_meaning(unknown) else f"Give `{key}`"
        raise InputError(
            f"{where}: the unit {unknown!r} is unknown. {remedy}, or mend the header to name one "
            f"unit, such as {usual}."
        )
    if unknown:
        warnings.warn(f"{where}: {unknown!r} is taken to be {given}.", stacklevel=2)
    if given and found and given not in found:
        raise InputError(
            f"{where}: the header says {' or '.join(sorted(found))}, but `{key}` is {given}. "
            "Remove the key, or mend the header."
        )
    return {given} if given else found


def _has_a_meaning(text: str) -> bool:
    """Whether it is some other unit or a scaled one, which no key may overrule."""
    from astropy import units

    with warnings.catch_warnings(action="ignore"):
        is_unknown = isinstance(units.Unit(text, parse_strict="silent"), units.UnrecognizedUnit)
    has_unit = any(
        k.meanings(m[0]) for k in (_FREQUENCY, _BRIGHTNESS) for m in k.pattern.finditer(text)
    )
    return not is_unknown or has_unit or bool(_SCALE.search(text))


def _require_no_doubt(table: Table, kind: _Kind, default: str, key: str) -> None:
    """A default must not stand against a unit that the title or a comment mentions."""
    for number, cells in table.notes:
        text = _plain(" ".join(cells))
        for match in kind.pattern.finditer(text):
            is_quantity = re.search(r"\d\W?$", text[: match.start()])  # as in "the 408 MHz survey"
            meanings = kind.meanings(match[0]) if len(match[0]) > 1 else set()
            if meanings and default not in meanings and not is_quantity:
                raise InputError(
                    f"{table.path}, {table.row_word} {number}: this mentions {match[0]}, but the "
                    f"column names no unit and would be read in {default}. Give `{key}`, or put "
                    "the unit in the header."
                )


def brightness_unit(
    table: Table, column: int, stated: str | None, key: str, default: str | None
) -> str | None:
    """The unit in the header or under `key`, or else the default."""
    given = None if stated is None else str(parse_unit(stated))
    name = table.name(column)
    found = _agreed(table.path, name, _BRIGHTNESS, given, key)
    if not found and default:
        _require_no_doubt(table, _BRIGHTNESS, default, key)
    if len(found) > 1 and key == "sigma_unit":  # an error in mK is of its value's kind
        same = {unit for unit in found if "K_" in unit and unit[-2:] == str(default)[-2:]}
        found = same or found
    if len(found) > 1:
        raise InputError(
            f"{table.path}, column {name!r}: the unit may be {' or '.join(sorted(found))}. Write "
            f"which in the header{'' if key == 'unit' else f', or give `{key}`'}."
        )
    return min(found, default=default)


def frequency_unit(path: Path, name: str, stated: str | None, table: Table | None = None) -> str:
    """The unit in the column's name or under `frequency_unit`, or else GHz."""
    if stated is not None and not _frequency(stated):
        hint = suggest(stated, _FREQUENCY_UNITS.values())
        raise InputError(f"Unknown frequency unit {stated!r}. {hint}")
    given = None if stated is None else min(_frequency(stated))
    if found := _agreed(path, name, _FREQUENCY, given, "frequency_unit"):
        return min(found)
    if re.search("wave|lambda|\u03bb", name.lower()):
        raise InputError(f"{path}, column {name!r}: give its unit as `frequency_unit`.")
    if table is not None:
        _require_no_doubt(table, _FREQUENCY, "GHz", "frequency_unit")
    return "GHz"


def in_gigahertz(nu: np.ndarray, unit: str) -> np.ndarray:
    """From positive frequencies, wavenumbers or wavelengths."""
    from astropy import units

    return np.asarray(as_frequencies(nu * units.Unit(unit), "Frequencies"))
