"""Numbers such as -999, which stand for a missing measurement."""

import re

import numpy as np
from jaxtyping import Bool

from jaxmoments._core import warn
from jaxmoments.io.tables._cells import Column, Table

Rows = Bool[np.ndarray, " row"]

_NUMBER = r"(?<![\w.])([+-]?\d+\.?\d*(?:e[+-]?\d+)?)"
_ABSENT = (
    r"(?:missing|null|blank|fill|undefined|no[ _]?(?:data|measurement)|bad[ _]?(?:val|data)\w*"
    r"|not (?:observed|measured|available)|unobserved)"
)
_DECLARED = re.compile(
    rf"{_ABSENT}[a-z_ ]{{0,40}}?(?:[=:]|\b(?:is|are|as|by|to|with)\b)[\s'\"]*{_NUMBER}"
    rf"|{_NUMBER}[\s'\"]*(?:[=:]|means|marks|indicates|denotes|is|for|if|where)[a-z ]{{0,20}}?"
    rf"{_ABSENT}",
    re.IGNORECASE,
)
# To seven digits: nines, powers of ten, the ends of the integers, and the fill values of HEALPix,
# netCDF, float32 and SDSS.
_TYPICAL = re.compile(
    r"-?9\.9+0*e\+\d\d|-9\.0+e\+00|-([678])\.\1\1+0*e\+0[2-6]|-1\.0+e\+0[3-9]|-?1\.0+e\+[1-9]\d"
    r"|-?(3\.276[78]00e\+04|6\.553500e\+04|2\.147484e\+09)"
    r"|-?(1\.637500e\+30|9\.969210e\+36|3\.402823e\+38|9\.999995e\+08)"
)


def stand_ins(table: Table, column: int, values: Column, sigma: Column | None = None) -> Rows:
    """The rows whose value the notes call missing, or that is a typical stand-in and out of place.

    999 mJy and -99 uK are measurements too, so the number alone does not decide. In a spectrum,
    which has `sigma`, a guess either way gives a warning.
    """
    text = "\n".join([table.about(column), *(" ".join(cells) for _, cells in table.notes)])
    listed = [float(one or other) for one, other in _DECLARED.findall(text)]
    declared = np.isin(values, [x for x in listed if x < 0 or _TYPICAL.fullmatch(f"{x:.6e}")])
    typical = np.array([bool(_TYPICAL.fullmatch(f"{x:.6e}")) for x in values.tolist()])
    ordinary = np.isfinite(values) & ~typical & ~declared
    size = np.abs(values)
    is_low = typical & (values < 3 * values[ordinary].min(initial=0))
    is_high = typical & (values > 10 * size[ordinary].max(initial=0)) & (size > 90)
    if sigma is None:
        return declared | ((is_low | is_high) & ordinary.any())

    with np.errstate(all="ignore"):
        ratio = size / sigma
    guessed = typical & ~(sigma > 0)
    guessed |= (values < 0) & (values == sigma) | (values == 0) & (0 in listed)  # as in -1 -1
    guessed |= is_low & ((size > 900) | (size > 90) & (ratio > 3)) & (size < 10**6)
    is_doubtful = np.zeros(len(values), bool)
    measured = ordinary & (sigma > 0)
    if _set_a_scale(size[measured], sigma[measured]):
        # A steep spectrum has one value far above the rest, but its error grows with it.
        is_too_good = ratio > 10 * ratio[measured].max()
        guessed |= is_low & (ratio > 3) & (size > 9) | is_high & is_too_good
        guessed |= (is_low | is_high) & (sigma == size)
        is_nines = typical & ((values < -900) | (size > 9000) | (sigma == size))
        is_doubtful = is_nines & ~guessed & ~declared
    missing = "Write NaN if it is one, and change its last digit if it is not"
    _warn(table, column, guessed & ~declared, f"is taken for a missing value. {missing}")
    _warn(table, column, is_doubtful, f"may stand for a missing value, but is used. {missing}")
    return declared | guessed


def _set_a_scale(sizes: Column, sigma: Column) -> bool:
    """Whether these measurements are enough, and alike enough, for another to be out of place."""
    numbers = np.concatenate([sizes[sizes > 0], sigma])
    return len(sizes) > 1 and bool(numbers.max() / 10**9 < numbers.min())


def _warn(table: Table, column: int, rows: Rows, verdict: str) -> None:
    if rows.any():
        first, more = int(np.argmax(rows)), int(rows.sum()) - 1
        others = f", like the value in {more} more of the rows," if more else ""
        cell = table.rows[first][1][column]
        warn(f"{table.where(first)}: {cell}{others} {verdict}.")
