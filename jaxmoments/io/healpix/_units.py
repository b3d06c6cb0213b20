"""The unit of a map: what its header says, against what the run file says."""

import contextlib
import re
import unicodedata
from pathlib import Path

from jaxmoments._core import InputError, warn
from jaxmoments.instrument import parse_unit

_PER_ELEMENT = r"(?i)\s*(/|per)\s*(beam|pix(el)?)$|[\s.](beam|pix(el)?)\^?-1$"
_ELEMENT = r"sr|ster(ad(ian)?)?|beam|pix(el)?"
_COUNTS = r"(n_?)?(counts?|cts?|hits?|obs(ervations)?|samples)"
_WORD = re.compile(r"[^\W\d]+")
_KINDS = {(1, 0): "sigma", (2, 0): "variance", (-2, 0): "inverse_variance", (1, 1): "depth"}


def agreed_unit(path: Path, in_header: str, stated: str | None, key: str = "unit") -> str:
    """The unit that one of them gives and the other does not contradict."""
    given = stated and str(parse_unit(stated))
    spelt = re.sub(r"\*\*|\.(?=sr)", "", in_header)  # as in MJy.sr**-1
    spelt = re.sub(_PER_ELEMENT, "", spelt) if given else spelt  # the run has the solid angle
    found = set()
    for kind in ("", "_CMB", "_RJ"):  # a bare "mK" leaves the kind open, but not the prefix
        with contextlib.suppress(InputError):
            found.add(str(parse_unit(spelt.replace("elvin", "") + kind)))
    if not found and (_as_power(in_header)[1:] != (1, 0) or "km" in in_header.lower()):
        raise InputError(f"{path} is in {in_header!r}, which is not a brightness. Convert the map.")
    if not given and len(found) != 1:
        said = f"the unclear unit {in_header!r}" if in_header else "no unit"
        raise InputError(f'{path} has {said} in its header. Give it a `{key}`, such as "mK_CMB".')
    if given and found and given not in found:
        said = min(found) if len(found) == 1 else in_header
        raise InputError(f"{path} says that it is in {said}, not {given}. Correct `{key}`.")
    if in_header and not found:
        warn(f"{path} has the unknown unit {in_header!r}. It is taken to be {given}.")
    return given or min(found)


def noise_unit_in(path: Path, in_header: str, kind: str, is_so_named: bool) -> str:
    """The unit of the data that such noise belongs to. One kind must not pass for another.

    Writers often give all columns the data's unit, which then yields to a column's name.
    """
    root, *powers = _as_power(in_header)
    found = "hits" if re.fullmatch(_COUNTS, root.lower()) else _KINDS.get((powers[0], powers[1]))
    if not in_header or found == kind.removeprefix("co") or (found == "sigma" and is_so_named):
        return root
    remedy = f"Give it as `{found}`" if found else "It is not the unit of a sigma or the like"
    raise InputError(f"{path} is in {in_header!r}, but is given as `{kind}`. {remedy}.")


def _as_power(text: str) -> tuple[str, int, int]:
    """The root, n and m of a unit `root ** n * arcmin ** m`. The n may stand on any one word."""
    from astropy import units

    spelt = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")  # for superscripts
    spelt = re.sub(r"[\s_](v|[DP]?R)\d\b|[{}]", "", spelt)  # the 2 of a release is no square
    spelt = re.sub(r"\bper\b", "/", re.sub(r"_?(arcmin)|,", r" \1", spelt))
    # Astropy does the algebra, with one of its own units in the place of each word.
    names = dict(zip(dict.fromkeys(_WORD.findall(spelt)), "m s kg K A mol".split(), strict=False))
    spelt = _WORD.sub(lambda word: names.get(word[0], "?"), spelt)
    outer = re.fullmatch(r"\((.*)\)[\^*(]*(-?\d)\)?", spelt)  # which astropy does not take
    unit = units.Unit(outer[1] if outer else spelt, parse_strict="silent")
    powers = dict(zip(map(str, unit.bases), unit.powers, strict=True))
    usual = 0 if "2" in spelt else 1  # of a text that is no product
    factors = {w: powers.get(n, usual) * (int(outer[2]) if outer else 1) for w, n in names.items()}
    arcmin = sum(factors.pop(word) for word in list(factors) if word.lower().startswith("arcmin"))
    per = {word: n for word, n in factors.items() if re.fullmatch(_ELEMENT, word.lower())}
    own = {word: n for word, n in factors.items() if word not in per}
    exponent = max(own.values(), key=abs, default=1)
    if 2 in map(abs, per.values()) and abs(exponent) == 1:
        exponent = -2 if exponent < 0 or max(per.values()) > 0 else 2
    root = text if (exponent, arcmin) == (1, 0) else "/".join([" ".join(own), *per])
    return root, exponent, arcmin
