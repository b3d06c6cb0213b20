"""What one cell spells: a number, or a measurement as papers print it, such as 2.5 +/- 0.2."""

import math
import re
import unicodedata
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may be for thousands
PLUS_MINUS = re.compile(r"\u00b1|\+ ?/ ?-|\+-")
LEVEL = re.compile(
    r"(?i)(?<![\d.])(?:(\d+\.?\d*|two|three|five)[\W_]{0,3}(?:sig|\u03c3|[x*]\W?rms)"
    r"|(9\d(?:\.\d{1,6})?) ?%)"
)
_BLANKS = {"", *"nan -nan na n/a null none - -- --- ... \u2026 \u2013 \u2014".split()}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_FORTRAN = re.compile(r"([+-]?\d?\.\d{3,})([+-]\d{3})")  # which drops the E from a long exponent

_SCRIPTS = re.compile("([\u207a\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+)|[\u2080-\u208b]+")
_NUMBER = r"(?>(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eEdD][+-]?\d+)?)"
_POWER = r" ?[\u00d7xX*\u00b7] ?10 ?(?:\^|\*\*|(?=[+-])) ?\(?(?P<power>[+-]?\d+)\)?"
UNIT = (
    r"(?i:[a-z\u03bc\u00b5]*(?:hz|jy))[^\s(]*(?: km/s)?|cm\^?-1|microns?|[Aa]ngstroms?|\u00c5"
    r"|[num\u03bc\u00b5]?K_?(?:CMB|RJ)|[num\u03bc\u00b5]K|[cmun\u03bc\u00b5]m"
)
_READING = re.compile(
    r"(?P<sign>[<>\u2264\u2265\u2272\u2273][=~]?)? ?[~\u223c\u2248]? ?(?P<open>\()? ?"
    rf"(?P<value>[+-]?{_NUMBER})?? ?"
    rf"(?:\u00b1 ?(?P<both>{_NUMBER})|\((?P<plus>\u00b1)? ?(?P<aside>{_NUMBER})\)"
    rf"|\(?\^? ?\+ ?(?P<up>{_NUMBER}) ?[/,_]? ?- ?(?P<down>{_NUMBER})(?(open)|\)?)"
    rf"|\(?_? ?- ?(?P<low>{_NUMBER}) ?[/,^]? ?\+ ?(?P<high>{_NUMBER})(?(open)|\)?))?"
    rf" ?(?P<percent>%)? ?(?(open)\)(?:[eE](?P<e>[+-]?\d+))?)(?:{_POWER})?"
    rf" ?(?P<unit>{UNIT})? ?(?:\((?P<level>[^()]*(?:sig|\u03c3|%)[^()]*)\))?"
)

_SYMBOLS = {
    "pm": "\u00b1",
    "nu": "\u03bd",
    "lambda": "\u03bb",
    "sigma": "\u03c3",
    "AA": "\u00c5",
    "micron": "\u03bcm",
    **dict.fromkeys("delta Delta".split(), "\u03b4"),
    **dict.fromkeys("mu upmu umu textmu micro".split(), "\u03bc"),
    **dict.fromkeys("times cdot".split(), "\u00d7"),
    **dict.fromkeys("sim approx simeq".split(), "~"),
    **dict.fromkeys("ast star dag ddag dagger ddagger".split(), "*"),
    **dict.fromkeys("le leq leqslant lesssim la lt textless".split(), "<"),
    **dict.fromkeys("ge geq geqslant gtrsim ga gt textgreater".split(), ">"),
    **dict.fromkeys("nodata ldots dots cdots textendash textemdash".split(), "..."),
    **dict.fromkeys("quad qquad enspace thinspace newline hfill".split(), " "),
}
_STYLE = re.compile(
    r"(math|text)?(rm|bf|it|sf|tt|sc|cal|normal)?|em(ph)?|bm|bold\w+|[mh]box|ensuremath|left|right"
    r"|ph[nsdm]|d?colhead|small|\w+size|\w+style|centering|makecell|shortstack|thead|num|si|unit"
)
_UNSEEN = re.compile(
    r"\\(?:[hv]?phantom|phm|[hv]space\*?|label|(?:text|cell|row)?color)\s*\{[^{}]*\}"
    r"|(?<=\d)\\,(?=\d{3}(?!\d))|\\[!/()]"
)


class Reading(NamedTuple):
    """The parts of a cell, as text. Those that it lacks are empty."""

    value: str
    above: str = ""  # the errors
    below: str = ""
    percent: str = ""  # which the errors are in, or else the value
    sign: str = ""  # < or >
    unit: str = ""
    level: str = ""  # of a limit, as in "5 sigma"


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def number(cell: str) -> float | None:
    """The value of a cell that is only a number. A lone comma or point marks decimals."""
    if cell[-1:].isdigit() or cell[-1:] == "." or cell[-3:].lower() == "inf":
        try:
            return float(cell.replace(",", ".").replace("_", "?").lower().replace("d", "e"))
        except ValueError:
            pass
    if match := _GROUPED.fullmatch(cell):
        return float(cell.replace(match[1], "").replace(",", "."))
    return float(f"{match[1]}e{match[2]}") if (match := _FORTRAN.fullmatch(cell)) else None


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Which of the point and the comma mark decimals in numbers that leave no doubt."""

    def is_decimal(mark: str, cell: str) -> bool:
        is_last = cell.count(mark) == 1 and cell.rfind(mark) == max(map(cell.rfind, ".,"))
        return is_last and number(cell) is not None and not AMBIGUOUS.fullmatch(cell)

    return {mark for mark in ".," if any(is_decimal(mark, c) for c in cells if mark in c)}


def without_tex(text: str) -> str:
    """TeX as plain text. An unknown command keeps its backslash, so that its cell is no number."""

    def command(match: re.Match[str]) -> str:
        if (symbol := _SYMBOLS.get(match[1])) is not None:
            return symbol + match[2] * (symbol != "\u03bc")
        return "" if _STYLE.fullmatch(match[1]) else f"{match[0]} "

    if "\\" in text or "~" in text:
        text = re.sub(r"\\[,;: \\]|~", " ", _UNSEEN.sub("", text))
        text = re.sub(r"\\([%&_#])", r"\1", re.sub(r"\\([A-Za-z]+)(\s*)", command, text))
    return " ".join(text.replace("$", "").replace("{", "").replace("}", "").split())


def typed(text: str) -> str:
    """Text without TeX, and with ^ and _ before raised and lowered digits."""
    text = without_tex(text) if "\\" in text or "{" in text or "$" in text else text
    if text.isascii():
        return text
    text = _SCRIPTS.sub(lambda match: "_^"[bool(match[1])] + match[0], text)
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")


def reading(cell: str) -> Reading | None:
    """The parts of a measurement, or None if the cell holds none."""
    if len(both := PLUS_MINUS.split(cell)) < 3 and None not in map(number, map(str.strip, both)):
        return Reading(both[0].strip(), *[error.strip() for error in both[1:]] * 2)
    text = PLUS_MINUS.sub("\u00b1", typed(cell)) if len(cell) < 100 else ""
    if "10" in text and re.match(rf"[^\d(]*{_NUMBER}{_POWER}", text):  # each number has a power
        text = re.sub(_POWER, r"e\1", text)
    if not (match := _READING.fullmatch(text)):
        return None
    parts = match.groupdict("")
    value, aside, power = parts["value"], parts["aside"], parts["power"] or parts["e"]
    if aside.isdigit() and not parts["plus"] and (decimals := re.search(r"[.,](\d+)", value)):
        if f"{value}({aside})" not in text or decimals.end() < len(value):
            return None  # 1.0 (2) may cite a reference
        aside = f"{aside}e-{len(decimals[1])}"  # as in 2.00(5)
    above = parts["both"] or aside or parts["up"] or parts["high"]
    below = parts["down"] or parts["low"] or above
    if not (value or above) or (parts["open"] and not above) or (aside and not value):
        return None  # (5) may mean a limit, or a doubt
    if power:
        value = value and f"{value}e{power}"
        above, below = (f"{x}e{power}" if x and not parts["percent"] else x for x in (above, below))
    sign = parts["sign"] and ("<" if parts["sign"][0] in "<\u2264\u2272" else ">")
    return Reading(value, above, below, parts["percent"], sign, parts["unit"], parts["level"])


def level(text: str, is_limit: bool) -> float:
    """The standard deviations in "3 sigma" or "95%", which for a limit is one-sided; or NaN."""
    if not (match := LEVEL.search(text)):
        return math.nan
    if match[1]:
        return {"two": 2, "three": 3, "five": 5}.get(match[1].lower()) or float(match[1])
    share = float(match[2]) / 100
    return NormalDist().inv_cdf(share if is_limit else (1 + share) / 2)
