"""The unit of a map: what its header says, against what the run file says."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxmoments._core import InputError, warn
from jaxmoments.instrument import normal_spelling, parse_unit

_PER_ELEMENT = r"\s*(/|per)\s*(beam|pix(el)?)$|[\s.](beam|pix(el)?)\^?-1$"
_ELEMENT = r"sr|ster(ad(ian)?)?|beam|pix(el)?"
_COUNTS = r"(n_?)?(counts?|cts?|hits?|obs(ervations)?|samples)"
_TOKEN = re.compile(
    r"(?:\^|\*\*)\s*(?:[({](?P<bracketed>[+-]?\d+)[)}]|(?P<plain>[+-]?\d+))"
    r"|(?P<bare>\(-?[12]\)|-?[12](?!\.?\d|[A-Za-z]))"
    r"|(?P<word>[^\W\d]+)|[\d.]*\d(?:[eE]?[+-]?\d+)?|(?P<mark>[()/])"
)
_KINDS = {(1, 0): "sigma", (2, 0): "variance", (-2, 0): "inverse_variance", (1, 1): "depth"}


class _Power(NamedTuple):
    """A unit as `root ** exponent * arcmin ** arcmin`."""

    root: str
    exponent: int
    arcmin: int


def agreed_unit(path: Path, in_header: str, stated: str | None, key: str = "unit") -> str:
    """The unit that one of them gives and the other does not contradict."""
    given = None if stated is None else str(parse_unit(stated))
    spelt = re.sub(r"\*\*|\.(?=sr)", "", in_header)  # as in MJy.sr**-1
    if given:  # then Jy/beam is a flux, whose solid angle the run file has to give
        spelt = re.sub(_PER_ELEMENT, "", spelt, flags=re.IGNORECASE)
    try:
        found = str(parse_unit(spelt))
    except InputError:
        # Not a misspelt brightness but another quantity, which no stated unit can stand in for.
        if _as_power(in_header)[1:] != (1, 0) or "km" in in_header.lower():
            raise InputError(
                f"{path} is in {in_header!r}, which is not a brightness that a fit can take. "
                "Convert the map, or mend the header."
            ) from None
        if not given:
            said = f"the unclear unit {in_header!r}" if in_header else "no unit"
            raise InputError(
                f'{path} has {said} in its header. Give its entry a `{key}`, such as "mK_CMB".'
            ) from None
        # A bare "mK" leaves the kind of temperature open, but not the prefix.
        bare = re.fullmatch(r"([num]?)(?:[Kk]|[Kk]elvin)", normal_spelling(spelt))
        if in_header and not bare:
            warn(f"{path} has the unknown unit {in_header!r}. It is taken to be {given}.")
        if not bare or given.startswith(f"{bare[1]}K_"):
            return given
        found = in_header
    if given and given != found:
        raise InputError(
            f"{path} says that it is in {found}, but its entry says {given}. Remove `{key}` from "
            "the entry, or mend the header."
        )
    return found


def noise_unit_in(path: Path, in_header: str, kind: str, is_so_named: bool) -> str:
    """The unit of the data that such noise belongs to. One kind must not pass for another.

    Writers often give all columns the data's unit, which then yields to a column's name.
    """
    root, *powers = _as_power(in_header)
    found = "hits" if re.fullmatch(_COUNTS, root.lower()) else _KINDS.get((powers[0], powers[1]))
    if not in_header or found == kind.removeprefix("co") or (found == "sigma" and is_so_named):
        return root
    if found is None:
        raise InputError(
            f"{path} is in {in_header!r}, which is not the unit of a sigma, a variance, an inverse "
            "variance or a depth. Convert it to one of those, or mend the header."
        )
    raise InputError(
        f"{path} is in {in_header!r}, but is given as `{kind}`. Give it as `{found}`, or mend "
        "the header."
    )


def _as_power(text: str) -> _Power:
    """Writers put an exponent on any one word, as in `mK^2, thermodynamic` and `MJy/sr^2`."""
    factors = _factors(text)
    arcmin = sum(factors.pop(word) for word in list(factors) if word.lower().startswith("arcmin"))
    per = {word: n for word, n in factors.items() if re.fullmatch(_ELEMENT, word.lower())}
    own = {word: n for word, n in factors.items() if word not in per}
    exponent = max(own.values(), key=abs, default=1)
    if 2 in map(abs, per.values()) and abs(exponent) == 1:
        exponent = -2 if exponent < 0 or max(per.values()) > 0 else 2
    if (exponent, arcmin) == (1, 0):
        return _Power(text, 1, 0)
    return _Power("/".join([" ".join(own), *per]), exponent, arcmin)


def _factors(text: str) -> dict[str, int]:
    """The exponent of each word in a product such as `1 / (uK_CMB arcmin)^2`."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")  # for superscripts
    text = re.sub(r"\bper\b", "/", re.sub(r"_?(arcmin)", r" \1", text))
    text = re.sub(r"[\s_](v|[DP]?R)\d\b", "", text)  # the 2 of a release, as in DR2, is no square
    words: list[str] = []
    powers: list[int] = []
    groups, sign, latest = [(0, 1)], 1, 0  # `latest` is where the last word or bracket began
    for token in _TOKEN.finditer(text):
        if exponent := token["bracketed"] or token["plain"] or token["bare"]:
            powers[latest:] = [n * int(exponent.strip("()")) for n in powers[latest:]]
        latest = len(words)
        if token["word"]:
            words.append(token["word"])
            powers.append(sign * groups[-1][1])
        elif token["mark"] == "(":
            groups.append((len(words), sign * groups[-1][1]))
        elif token["mark"] == ")" and len(groups) > 1:
            latest = groups.pop()[0]
        sign = -1 if token["mark"] == "/" else 1
    return {word: sum(n for w, n in zip(words, powers, strict=True) if w == word) for word in words}
