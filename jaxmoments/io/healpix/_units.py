"""The unit of a map: what its header says, against what the run file says."""

import re
import warnings
from pathlib import Path

from jaxmoments._core import InputError
from jaxmoments.instrument._units import normal_spelling, parse_unit

_SQUARE = r"(\^|\*\*)?\s*\(?2\)?(?=$|\s*[/,_]|\s+[A-Za-z])|\N{SUPERSCRIPT TWO}"
_PER_ARCMIN = r"[\s.*_-]*arcmin(ute)?s?$"
_PER_ELEMENT = r"\s*(/|per)\s*(beam|pix(el)?)$|[\s.](beam|pix(el)?)\^?-1$"
# Not a misspelt brightness but another quantity, which no stated unit can stand in for.
_OTHER_QUANTITY = rf"km|arcmin|^1/|(K|CMB|RJ|sr)\)?({_SQUARE}|(\^|\*\*)?\(?-2)"


def agreed_unit(path: Path, in_header: str, stated: str | None, key: str = "unit") -> str:
    """The unit that one of them gives and the other does not contradict."""
    given = None if stated is None else str(parse_unit(stated))
    spelt = re.sub(r"\*\*|\.(?=sr)", "", in_header)  # as in MJy.sr**-1
    if given:  # then Jy/beam is a flux, whose solid angle the run file has to give
        spelt = re.sub(_PER_ELEMENT, "", spelt, flags=re.IGNORECASE)
    try:
        found = str(parse_unit(spelt))
    except InputError:
        if re.search(_OTHER_QUANTITY, in_header, re.IGNORECASE):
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
            warnings.warn(
                f"{path} has the unknown unit {in_header!r}. It is taken to be {given}.",
                stacklevel=2,
            )
        if not bare or given.startswith(f"{bare[1]}K_"):
            return given
        found = in_header
    if given and given != found:
        raise InputError(
            f"{path} says that it is in {found}, but its entry says {given}. Remove `{key}` from "
            "the entry, or mend the header."
        )
    return found


def noise_unit_in(path: Path, in_header: str, kind: str, is_named_variance: bool) -> str:
    """The unit of the data that such noise belongs to. A variance must not pass for a sigma."""
    plain = re.sub(_PER_ARCMIN, "", in_header, flags=re.IGNORECASE)
    root = re.sub(_SQUARE, "", re.sub(r"sr(\^|\*\*)?-2", "sr-1", plain))
    found = "depth" if plain != in_header else "variance" if root != plain else "sigma"
    if found == "sigma" and is_named_variance:
        found = "variance"
    if in_header and found != kind.removeprefix("co"):
        raise InputError(
            f"{path} is in {in_header!r}, as a {found} is, but is given as `{kind}`. Give it as "
            f"`{found}`, or mend the header."
        )
    return root
