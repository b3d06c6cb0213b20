"""Units in tables: the package's own, those with a factor or per beam, and astropy's."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoments._core import InputError, as_frequencies
from jaxmoments.instrument import normal_spelling, parse_unit
from jaxmoments.io.tables._cells import is_blank, split_unit
from jaxmoments.io.tables._notation import with_carets, without_tex

if TYPE_CHECKING:
    from astropy.units import UnitBase


FREQUENCY_UNITS = {
    **{name.lower(): name for name in "Hz kHz MHz GHz THz m cm mm um nm Angstrom".split()},
    **dict.fromkeys(("1/cm", "/cm", "cm1", "cm**1", "icm", "percm", "invcm"), "1/cm"),
    **dict.fromkeys(("1/m", "m1"), "1/m"),
    **dict.fromkeys(("un", "uns", "umeter", "umetre"), "um"),  # "micro" is spelt u by then
    **dict.fromkeys(("\u00e5", "aa", "ang", "angstroms", "0.1nm"), "Angstrom"),
}
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(([^)]*)\)")
_REMARK = re.compile(
    r"(1|one)?\W*(sigma|\u03c3)|nu|\u03bd|[\d.]+\W*(sig(ma)?|\u03c3|rms|sd)\W*|(two|three|five)\W*sigma|stat\w*|sys\w*|total|obs\w*|rms|",
    re.I,
)
SCALE = re.compile(r"10\s*(\^|\*\*|[+-]\d)|\de[+-]?\d|(?<!\d)10+[\s_]*$|[x*]\s*10|%", re.I)
_LEAD = re.compile(r"^(freq(uency)?|nu|flux|err(or)?|sigma|value)", re.IGNORECASE)
WAVELENGTH = re.compile(
    r"wave|lambda|\u03bb|wellen|onde|onda|(?<![a-z])(w[lv]|wvl|wav|wv?le?n|wvlngth|lam[bd]?|lamda"
    r"|lmb?da?|lmb|lbda?|wn|kayser)(eff|obs|rest|cen|c|um|mm|nm)?(?![a-z])|^l_?(eff|obs|rest)\b",
    re.IGNORECASE,
)
_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k", "mega": "M"}
_SYMBOLS = {"hertz": "Hz", "jansk": "Jy", "meter": "m", "metre": "m", "cycle": "Hz"}
_SPELT_OUT = re.compile(
    rf"(?<![a-z])({'|'.join(_PREFIXES)})?(hertz|jansk(?:y|ies)|meter|metre|(?<=a)cycle)s?(?![a-z])",
    re.IGNORECASE,
)
_LIKE_A_UNIT = re.compile(
    r"[^\W\d]{0,5}(jy|hz)([\W_].*)?|(ab ?)?mag|%|db|[kmg]?ev|(w|erg)[/ .].*", re.I
)

_FACTOR = re.compile(
    r"[x\u00d7*]? ?(?:(?:(?P<lead>\d\.?\d*) ?[x\u00d7*] ?)?10 ?(?:\^|\*\*|(?=[+-]))"
    r"\(?(?P<power>[+-]?\d{1,2})\)?\^?|(?P<number>\d*\.?\d+(?:[eE][+-]?\d{1,2})?))"
    r"(?![\d/])[ .*\u00d7]*"
)
_PER_BEAM = re.compile(r"[\s_.]*(?:/|per)?[\s_]*(?:beam|bm)(?:\^?-1)?$", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# Each with the package's unit for it, and the power of the frequency that leads there.
_BRIGHTNESSES = (("Jy", 0), ("Jy/sr", 0), ("Jy", -2), ("Jy/sr", -2), ("Jy", -1), ("Jy/sr", -1))

_PREFIXES |= {"giga": "G", "tera": "T"}


def plain(text: str) -> str:
    """Without superscripts, and with symbols for units that are spelt out."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    return _SPELT_OUT.sub(
        lambda m: _PREFIXES.get((m[1] or "").lower(), "") + _SYMBOLS[m[2].lower()[:5]],
        re.sub(r"\b([kMG])c/s\b", r"\1Hz", text),
    )


def _frequency(text: str) -> set[str]:
    spelt = normal_spelling(plain(text).lower())
    return {FREQUENCY_UNITS[spelt]} if spelt in FREQUENCY_UNITS else set()


def _brightness(text: str) -> set[str]:
    """All that it may mean: MJY may be mJy or MJy, and mK may be mK_CMB or mK_RJ."""
    spelt = normal_spelling(plain(text))
    for word, short in {
        "milli": "m",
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


class Spelling(NamedTuple):
    meanings: Callable[[str], set[str]]
    # What looks like such a unit among other words, with anything stuck to it.
    pattern: re.Pattern[str]


_START = r"(?<![^\s_/,;:=\[('\"])"
FREQUENCY = Spelling(
    _frequency,
    re.compile(
        rf"{_START}([kmgt][ _]hz|[^\s_/,;:=\[('\"]*hz|"
        r"(1/|per_|inv_?|i)?(cm|mm|[u\u03bc]m|nm|m|microns?|angstroms?|\u00e5|[kmg]?ev)"
        r"([\^*_{]*-?1\}?)?)(?![^\W_])",
        re.IGNORECASE,
    ),
)
BRIGHTNESS = Spelling(
    _brightness,
    re.compile(
        rf"{_START}(([numk\u03bc]|micro|milli|mega|kilo)[ _-](?=j|k))?"
        r"([^\s_/,;:=\[('\"]*(jy|jansky|k(?=[_{{]*(cmb|rj)))|([numk?]|[^ -~]|micro|milli)?"
        r"(k|kelvin))([\s_,{]*(cmb|rj|thermo[a-z]*|antenna)\}?)?"
        r"([\s_.]*(/|per)?[\s_]*(sr|ster[a-z]*|beam|pix[a-z]*|arc[a-z]+|deg)[-^*\d]*)?(?![^\W_])",
        re.IGNORECASE,
    ),
)


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    return bool(_frequency(text) or _brightness(text))


def is_frequency_unit(text: str) -> bool:
    """Whether the text is a unit of frequency, wavenumber or wavelength."""
    return bool(_frequency(text))


def are_units(cells: Sequence[str]) -> bool:
    """Whether a column holds units, known or not."""
    texts = [cell.strip(",;") for cell in cells[:200] if not is_blank(cell)]
    known = {
        t for t in set(texts) if not t[:1].isdigit() and (is_unit(t) or _LIKE_A_UNIT.fullmatch(t))
    }
    return 2 * sum(text in known for text in texts) > len(texts)


def are_signs(cells: Sequence[str]) -> bool:
    """Whether a column only stands between two others, as in 2.0 +/- 0.1."""
    return any(cells) and all(cell in ("\u00b1", "+/-", "+-", ";", ",", "") for cell in cells)


def names_a_brightness(name: str) -> bool:
    """Whether the name holds a unit of brightness."""
    return bool(in_name(name, BRIGHTNESS)[0])


def names_a_frequency_unit(name: str) -> bool:
    """Whether the name holds a unit of frequency, wavenumber or wavelength."""
    return bool(in_name(name, FREQUENCY)[0])


def names_a_frequency(name: str) -> bool:
    """Whether a column of this name might hold frequencies or wavelengths."""
    is_named = re.search(r"(?i)freq|hz|(?<![a-z])nu(?![a-z])|\u03bd", name)
    return bool(is_named or WAVELENGTH.search(name) or _frequency(name.strip("[]()")))


def in_name(name: str, kind: Spelling) -> tuple[set[str], str]:
    """The units that `flux [Jy]`, `flux (Jy)` or `flux_Jy` may mean, and any unknown one."""
    inside = [one or other for one, other in _BRACKETS.findall(name)]
    inside = [text for text in inside if not _REMARK.fullmatch(text.strip())]
    rest = plain(_BRACKETS.sub(" ", name))
    if SCALE.search(" ".join([*inside, kind.pattern.split(rest)[0]])):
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


def in_gigahertz(nu: np.ndarray, unit: str) -> np.ndarray:
    """From positive frequencies, wavenumbers or wavelengths."""
    from astropy import units

    return np.asarray(as_frequencies(nu * units.Unit(unit), "Frequencies"))


class Conversion(NamedTuple):
    """A number times `factor * (nu / GHz) ** power` is in `unit`, or in that per beam."""

    unit: str
    factor: float = 1.0
    power: int = 0  # -2 for F_lambda, and -1 for nu F_nu or the flux of a line
    is_per_beam: bool = False


@functools.lru_cache(maxsize=1024)
def conversion(text: str, kind: Spelling) -> Conversion | None:
    """None for one of the package's own units, and for what is no unit of this kind."""
    if len(text) > 80 or kind.meanings(text):
        return None
    text = re.sub(r"(?i)^(in )?(units of )?", "", plain(with_carets(without_tex(text))))
    factor = 1.0
    if scale := _FACTOR.match(text):
        factor = float(scale["number"] or f"{scale['lead'] or 1}e{scale['power']}")
        text = text[scale.end() :]
        # "1.4 GHz" says at which frequency, and "2 mJy" may be a threshold.
        if not re.fullmatch(r"1\.0+e.*", f"{factor:e}") and not (scale["lead"] or scale["power"]):
            return None
    text, is_per_beam = _PER_BEAM.subn("", text)
    if (
        not text
        or text[0].isdigit()
        or not factor
        or SCALE.search(text)
        or (is_per_beam and kind is FREQUENCY)
    ):
        return None
    if kind.meanings(text):
        found: Conversion | None = Conversion(text)
    else:
        found = _by_astropy(text, kind) if re.search(r"Jy|W|erg|J|eV|Hz", text) else None
    return found and found._replace(factor=factor * found.factor, is_per_beam=bool(is_per_beam))


def _by_astropy(text: str, kind: Spelling) -> Conversion | None:
    from astropy import constants, units

    text = re.sub(r"\^(-?\d)\^", r"\1", text.replace("ergs", "erg").replace("Watt", "W"))
    text = re.sub(r"(?<![A-Za-z])(AA?|\u00c5|Ang)(?![A-Za-z])", "Angstrom", text)
    if (unit := astropy_unit(re.sub(r"\bsec\b", "s", text.replace("\u03bc", "u")))) is None:
        return None
    if kind is FREQUENCY:
        return Conversion("GHz", unit.to("GHz")) if unit.is_equivalent("GHz", None) else None
    ways = {0: 1, -1: 1 / units.GHz, -2: constants.c / units.GHz**2}
    for name, power in _BRIGHTNESSES:
        if (one := 1.0 * unit * ways[power]).unit.is_equivalent(name, None):
            return Conversion(name, float(one.to_value(name)), power)
    return None


def astropy_unit(text: str) -> "UnitBase | None":
    """None if astropy knows no such unit, or if it is a logarithm."""
    from astropy import units

    for style in ("generic", "cds"):
        with warnings.catch_warnings(action="ignore"):
            unit = units.Unit(text, format=style, parse_strict="silent")
        if isinstance(unit, units.UnitBase) and not isinstance(unit, units.UnrecognizedUnit):
            return unit
    return None


def in_own_unit(name: str, kind: Spelling) -> tuple[str, Conversion | None]:
    """A column's name with the package's unit in place of a foreign one, and how they differ."""
    places = [(m[0], m[1] or m[2] or "") for m in _IN_BRACKETS.finditer(name)]
    if kind is BRIGHTNESS:  # as in flux_mJy/beam
        places += [(m[0], m[0]) for m in kind.pattern.finditer(_IN_BRACKETS.sub(" ", name))]
    found = [(whole, way) for whole, text in places if (way := conversion(text, kind))]
    if not found or len({way for _, way in found}) > 1:
        return name, None
    for whole, way in found:
        name = name.replace(whole, f"[{way.unit}]")
    return name, way


def has_brightness(name: str) -> bool:
    """Whether the name holds a unit of brightness, the package's or another."""
    return bool(in_name(in_own_unit(name, BRIGHTNESS)[0], BRIGHTNESS)[0])


def is_foreign_unit(text: str) -> bool:
    """Whether the text is a unit that can be converted, and no quantity such as 10 GHz."""
    is_known = conversion(text, BRIGHTNESS) or conversion(text, FREQUENCY)
    return bool(is_known) and not split_unit(text)[1]
