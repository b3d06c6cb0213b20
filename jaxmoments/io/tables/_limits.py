"""The rows that a table marks as limits, and not as detections."""

import functools
import re
from typing import NamedTuple

from jaxmoments._core import warn
from jaxmoments.io.tables._cells import Table, is_blank, is_number, says_limit
from jaxmoments.io.tables._names import Kind, meanings, owner
from jaxmoments.io.tables._notation import Reading
from jaxmoments.io.tables._significance import counts_sigmas

_NO = re.compile(r"f(alse)?|no?|[+-]?0*[.,]?0*|=|\.false\.|falsch|faux|-9{2,}[.,]?[09]*", re.I)
_YES = re.compile(r"t(rue)?|y(es)?|1([.,]0*)?|x|\.true\.|wahr|vrai", re.IGNORECASE)
_DETECTED = re.compile(r"d|det(ect(ed|ion))?|meas\w*|ok", re.IGNORECASE)
_LIMIT = r"(?:(?:upper|lower)[ _-]*(?:limit|bound)|non-?detection|not detected|\blimits?\b)"
# As in "1 = upper limit", "'u' marks a 3 sigma limit" and "upper limits have flag = 2".
_CODE = re.compile(
    r"(?<![^\s(\[,;:=])['\"(]?([^\s'\"()=:,;]{1,5})['\")]?\s*"
    r"(?:[=:]|\b(?:means|marks|indicates|denotes|for|if|is)\b)"
    rf"(?:[^=:,;.\n]{{0,25}}?){_LIMIT}"
    rf"|{_LIMIT}s?[a-z ]{{0,25}}?(?:[=:]|\b(?:by|with|as)\b)\s*['\"]?([^\s'\",;.)]{{1,5}})(?!\w)",
    re.IGNORECASE,
)
_MENTION = re.compile(r"(upper|lower)[ _-]*limit|non-?detection", re.IGNORECASE)
_DENIAL = re.compile(r"\b(no|not|without|removed|excluded|omitted|dropped)\b", re.IGNORECASE)


_LOWER = re.compile(
    r"[>\u2265\u2273]|lower|(?<![a-z])(is)?(low?_?lim|g[et]q?(?![a-z])|gtrsim)", re.I
)
_UPPER = re.compile(r"[<\u2264\u2272]|upper", re.IGNORECASE)


class Limit(NamedTuple):
    """What the table says of a row that is one."""

    mark: str  # for messages
    said: str  # the text that marks it, which may give its significance
    problem: str = ""  # why it is not known to be an upper limit
    column: int | None = None  # that marks it


def _limit(mark: str, said: str, column: int | None = None) -> Limit:
    is_lower = _LOWER.search(said) and not _UPPER.search(said)
    return Limit(mark, said, "it is a lower limit" if is_lower else "", column)


def find_limits(
    table: Table, columns: dict[str, int], readings: list[Reading]
) -> tuple[dict[int, Limit], str]:
    """By row; and a warning, if a note speaks of limits and nothing here could mark them."""
    found, value = meanings(table), columns["value"]
    rows = {number: row for row, (number, _) in enumerate(table.rows)}
    remarks = {rows[n]: " ".join(cells) for n, cells in table.notes if n in rows}
    notes = [(n, " ".join(cells)) for n, cells in table.notes if n not in rows]
    limits = {
        row: _limit(repr(cell.sign + cell.value), cell.sign or cell.remark)
        for row, cell in enumerate(readings)
        if cell.sign or (cell.remark and says_limit(cell.remark))
    }
    for row, text in remarks.items():
        if says_limit(text.strip("# ")):
            limits.setdefault(row, _limit(f"the remark {text!r}", text))
    has_flags = False
    for column, (kind, _) in enumerate(found):
        if column in columns.values() or owner(table, found, column) not in (None, value):
            continue
        cells, legend = table.cells(column), ""
        if counts_sigmas(table.name(column)) and kind is not Kind.OTHER:
            continue
        # Under the name of another quantity, a sign such as < is about that.
        is_about_value = kind is not Kind.OTHER
        marked = [
            says_limit(cell) and (is_about_value or cell[0].isalnum()) and not _is_bound(cell, kind)
            for cell in cells
        ]
        is_logical = all(is_blank(c) or _NO.fullmatch(c) or _YES.fullmatch(c) for c in set(cells))
        is_index = cells == [str(row) for row in range(len(cells))]
        if kind in (Kind.UNKNOWN, Kind.UNNAMED) and is_logical and not is_index and any(cells):
            kind = Kind.FLAG
        if kind in (Kind.LIMIT, Kind.DETECTION, Kind.FLAG):
            has_flags = True
            legend = "\n".join([table.about(column), *(text for _, text in notes)])
            flagged = _flagged(table, column, kind, value, legend)
            marked = [one or other for one, other in zip(marked, flagged, strict=True)]
            if kind is Kind.FLAG and not any(marked):
                _warn_of_flags(table, column)
        for row in (row for row, is_marked in enumerate(marked) if is_marked):
            if row not in limits:
                limits[row] = _marked(table, column, row, legend)
        if kind is Kind.LIMIT and not _codes(legend):
            _doubt_several_codes(table, column, value, limits)
    for number, text in notes if not (has_flags or limits) else ():
        if (mention := _MENTION.search(text)) and not _DENIAL.search(text):
            return {}, (
                f"{table.at(number)} speaks of {mention[0]}s, but every row is read as a "
                "detection. Mark any that is a limit, as in <5."
            )
    return dict(sorted(limits.items())), ""


def _marked(table: Table, column: int, row: int, legend: str) -> Limit:
    """The cell says which kind of limit it is, or else the legend, or else the column's name."""
    cell = table.rows[row][1][column]
    explained = _codes(legend).get(re.sub(r"\.0+$", "", cell.lower()), "")
    texts = [cell, explained, table.name(column), table.about(column)]
    said = next((text for text in texts if _LOWER.search(text) or _UPPER.search(text)), "")
    limit = _limit(f"{cell!r} in the column {table.label(column)!r}", said, column)
    if cell.lower() in ("l", "ll") and not (said or (explained and cell.lower() == "l")):
        limit = limit._replace(problem=f"{limit.mark} may mark a lower limit")
    return limit._replace(said=explained or cell)


def _doubt_several_codes(table: Table, column: int, value: int, limits: dict[int, Limit]) -> None:
    """Of codes such as 1 and -1, one is likely to stand for a lower limit."""
    coded = {
        row: cells[column]
        for row, (_, cells) in enumerate(table.rows)
        if row in limits and limits[row].column == column and not is_blank(cells[value])
        if re.fullmatch(r"[+-]?\d(\.0)?", cells[column]) and cells[column] != cells[value]
    }
    for row in coded if len(set(map(float, coded.values()))) > 1 else ():
        problem = f"{limits[row].mark} is one of several codes for limits, which are not explained"
        limits[row] = limits[row]._replace(problem=problem)


@functools.lru_cache(maxsize=16)
def _codes(legend: str) -> dict[str, str]:
    """Those that mark a limit, each with the words that say so."""
    return {(match[1] or match[2]).lower(): match[0] for match in _CODE.finditer(legend)}


def _is_bound(cell: str, kind: Kind) -> bool:
    """Whether it is a cell such as <5 in a column of some other numbers."""
    return kind not in (Kind.LIMIT, Kind.FLAG) and bool(re.match(r"[<>\u2264\u2265]=?\s*\d", cell))


def _flagged(table: Table, column: int, kind: Kind, value: int, legend: str) -> list[bool]:
    cells = table.cells(column)
    is_set = [not (is_blank(c) or _NO.fullmatch(c) or _DETECTED.fullmatch(c)) for c in cells]
    if kind is Kind.DETECTION:
        is_yes = [bool(_YES.fullmatch(c) or _DETECTED.fullmatch(c)) for c in cells]
        if any(
            s and not yes and is_number(c) for c, s, yes in zip(cells, is_set, is_yes, strict=True)
        ):
            return [False] * len(cells)  # the numbers of detectors
        is_no = [bool(cell and _NO.fullmatch(cell)) for cell in cells]
        return is_no if any(is_no) else [any(is_yes) and not yes for yes in is_yes]
    codes = _codes(legend)
    is_coded = [re.sub(r"\.0+$", "", cell.lower()) in codes for cell in cells]
    if kind is Kind.FLAG:
        if any(is_coded) or any(is_number(code) or len(code) == 1 for code in codes):
            return is_coded
        if re.search(_LIMIT, table.about(column), re.IGNORECASE):
            return is_set
        return [cell.lower() in ("u", "l") for cell in cells]
    if all(is_set) and all(map(is_number, cells)) and not all(map(_YES.fullmatch, cells)):
        # A sensitivity, or an end of an interval: it is the limit of a missing or equal value.
        values = table.cells(value)
        return [
            coded or is_blank(given) or given == cell
            for cell, given, coded in zip(cells, values, is_coded, strict=True)
        ]
    return is_set


def _warn_of_flags(table: Table, column: int) -> None:
    """Codes that differ between rows say something, but not what."""
    cells = ["" if is_blank(cell) else cell for cell in table.cells(column)]
    is_remark = re.search("(?i)note|remark|comment|^n_", table.name(column))
    if len(codes := set(cells)) > 1 and not is_remark:
        listed = ", ".join(map(repr, sorted(codes)[:5]))
        warn(
            f"{table.path}, column {table.label(column)!r}: its flags ({listed}) are not used, and "
            "every row is read as a detection. Mark any limit, as in <5, and remove bad rows."
        )
