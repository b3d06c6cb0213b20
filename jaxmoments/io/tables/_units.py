"""Units as tables spell them: the package's temperatures, and all that astropy can convert."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmoments._core import InputError
from jaxmoments.instrument import normal_spelling, parse_unit
from jaxmoments.io.tables._cells import typed

# In any letter case, since no table means millihertz or megametres.
_SPECTRAL = {name.lower(): name for name in "Hz kHz MHz GHz THz m cm mm um nm Angstrom".split()}
_SPECTRAL |= {"1/cm": "1/cm", "cm1": "1/cm", "icm": "1/cm", "1/m": "1/m", "m1": "1/m"}
_WORDS = {
    r"microns?": "um",
    r"(?<![a-z])((?-i:AA?)|\u00c5|ang(stroms?)?)(?![a-z])": "Angstrom",
    r"micro[ -]?|\u03bc": "u",
    r"milli": "m",
    r"mega": "M",
    r"giga": "G",
    r"hertz": "Hz",
    r"jansk(ys?|ies)": "Jy",
    r"ergs": "erg",
    r"[ _]per[ _]|_(?=sr$|beam$)": "/",
    r"^(in )?(units of )?([x\u00d7] ?(?=10))?|(?<=\d)\^(?!-?\d)": "",
}
# A unit among the words of a name or a comment, with whatever is stuck to its front.
MENTION = re.compile(
    r"(?i)(?<![^\s_/,;:=\[('\"])(?:(?:[numkg\u03bc]|micro|milli)[ _](?=jy|hz|k_))?"
    r"(?:[^\s_/,;:=\[('\"]{0,12}(?:jy|jansky|hz|hertz|k[ _]?(?:cmb|rj))|[num\u03bc]k|[kmg]?ev"
    r"|(?:1/)?(?:[cmun\u03bc]m|microns?|angstroms?)(?:\^?-1)?)"
    r"(?:(?:/|[ _](?:per[ _])?)(?:sr|beam|pix[a-z]*|arc[a-z]+)[-^\d]*)?(?![^\W_])"
)
BRACKETS = re.compile(r"\[([^\][]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_REMARK = re.compile(r"(?i).*(sig|\u03c3|rms).*|nu|\u03bd|(stat|sys|tot|obs|int|peak|frac|rel)\w*|")
_FACTOR = re.compile(r"(?:10(?:\^|\*\*|(?=[+-]))|1e)\(?([+-]?\d\d?)\)?[ .]*")
_SCALED = re.compile(r"(?i)[x*\u00d7] ?10|10 ?(\^|\*\*)|\de[+-]?\d")
# Each with the package's unit for it, and the power of the frequency that leads there.
_BRIGHTNESSES = (("Jy", 0), ("Jy/sr", 0), ("Jy", -2), ("Jy/sr", -2), ("Jy", -1), ("Jy/sr", -1))


class Unit(NamedTuple):
    """A number times `factor * (nu / GHz) ** power` is in the unit `name`, or in that per beam."""

    name: str
    factor: float = 1.0
    power: int = 0  # -2 for F_lambda, and -1 for nu F_nu or the flux of a line
    is_per_beam: bool = False


Parser = Callable[[str], frozenset[Unit]]


def _scaled(text: str) -> tuple[float, str]:
    """A unit's leading power of ten, and its symbols."""
    text = typed(text[:100]).strip(" .")
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text, flags=re.IGNORECASE)
    power = _FACTOR.match(text)
    return (float(f"1e{power[1]}"), text[power.end() :]) if power else (1.0, text)


def astropy_unit(text: str) -> Any:  # noqa: ANN401  astropy has no types
    """None if astropy knows no such unit."""
    from astropy import units

    for style in ("generic", "cds"):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            return units.Unit(text, format=style)
    return None


@functools.lru_cache(maxsize=1024)
def spectral(text: str) -> frozenset[Unit]:
    """The unit of frequency, wavenumber or wavelength that the text spells, if any."""
    factor, text = _scaled(text)
    name = _SPECTRAL.get(normal_spelling(text).lower().replace("**", ""))
    return frozenset([Unit(name, factor)] if name else [])


@functools.lru_cache(maxsize=1024)
def brightness(text: str) -> frozenset[Unit]:
    """All that the text may mean: MJY may be mJy or MJy, and mK may be mK_CMB or mK_RJ."""
    factor, text = _scaled(text)
    text, per_beam = re.subn(r"(?i)[ .]?(/ ?beam|beam\^?-1)$", "", text)
    # A prefix's case cannot be trusted where that of the rest was changed, as in "Flux M Jy".
    is_exact = "Jy" in text and not re.match("M[ _]", text)
    found = set()
    for prefix in {text[:1], text[:1] if is_exact else text[:1].swapcase()}:
        for kind in ("", "_CMB", "_RJ"):
            with contextlib.suppress(InputError):
                found.add(Unit(str(parse_unit(prefix + text[1:] + kind)), factor, 0, per_beam > 0))
    if found or not re.match(r"[^\W\d][^_]*(Jy|Hz|W|erg|J)|Jy|W|erg|J", text):
        return frozenset(found)
    from astropy import constants, units

    ways = {0: 1, -1: 1 / units.GHz, -2: constants.c / units.GHz**2}
    unit = astropy_unit(text)
    for name, power in _BRIGHTNESSES if isinstance(unit, units.UnitBase) else ():  # no logarithm
        with contextlib.suppress(ValueError, TypeError, ArithmeticError):
            one = float((factor * unit * ways[power]).to_value(name))
            return frozenset([Unit(name, one, power, per_beam > 0)])
    return frozenset()


def is_unit(text: str) -> bool:
    """Whether the text is just a unit of frequency or brightness, in brackets or not."""
    text = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    return bool(spectral(text) or brightness(text))


def units_in(name: str) -> list[str]:
    """The texts of the units in a name such as `flux [Jy]`, `flux (Jy)` or `flux_Jy`."""
    name = typed(name)
    inside = [(one or other).strip() for one, other in BRACKETS.findall(name)]
    label = re.sub(r"(?i)^(freq(uency)?|nu|flux|err(or)?)", r"\1 ", BRACKETS.sub(" ", name))
    if _SCALED.search(label):  # S x 10^3 may mean either way
        return [name]
    return [text for text in inside if not _REMARK.fullmatch(text)] + MENTION.findall(label)


def agreed(texts: list[str], parse: Parser, stated: str | None, key: str) -> set[Unit]:
    """The units that the table's texts and the key all allow. Empty if none of them speaks."""
    known = [set(parse(text)) for text in texts if parse(text)]
    for text in (text for text in texts if not parse(text)):
        # No key or other bracket can overrule a unit of another kind.
        if astropy_unit(text) or MENTION.search(text) or _SCALED.search(text):
            raise InputError(f"the unit {text!r} is unknown for it. Convert the column.")
        if not (stated or known):
            raise InputError(f"the unit {text!r} is unknown. Correct it, or give `{key}`.")
    found = set.intersection(*known) if known else set()
    if known and not found:
        raise InputError(f"it has {' and '.join(map(repr, texts))}. Give it one unit.")
    if stated is None:
        return found
    if not parse(stated):
        raise InputError(f"`{key}` is the unknown unit {stated!r}. Write one such as GHz or mJy.")
    # The flux per beam of an unresolved source is its flux.
    both = parse(stated) & (found | {unit._replace(is_per_beam=False) for unit in found})
    if found and not both:
        raise InputError(f"the header says {texts[0]}, but `{key}` is {stated}. Remove the key.")
    return set(both or parse(stated))
