"""The rows that a table marks as limits, and not as detections."""

import re
import warnings

from jaxmoments.io.tables._cells import Table, is_blank, is_number, says_limit
from jaxmoments.io.tables._names import Kind, meanings, owner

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


def find_limits(table: Table, columns: dict[str, int]) -> dict[int, str]:
    """By row, what marks it. A flag or a note that might mark a limit gives a warning."""
    found, value = meanings(table), columns["value"]
    rows = {number: row for row, (number, _) in enumerate(table.rows)}
    remarks = {rows[n]: " ".join(cells) for n, cells in table.notes if n in rows}
    notes = [(n, " ".join(cells)) for n, cells in table.notes if n not in rows]
    limits = {
        row: f"the remark {text!r}" for row, text in remarks.items() if says_limit(text.strip("# "))
    }
    has_flags = False
    for column, (kind, _) in enumerate(found):
        if column in columns.values() or owner(table, found, column) not in (None, value):
            continue
        cells = table.cells(column)
        # Under the name of another quantity, a sign such as < is about that.
        is_about_value = kind is not Kind.OTHER
        marked = [
            says_limit(cell) and (is_about_value or cell[0].isalpha()) and not _is_bound(cell, kind)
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
            limits.setdefault(row, f"{cells[row]!r} in the column {table.label(column)!r}")
    for number, text in notes if not (has_flags or limits) else ():
        if (mention := _MENTION.search(text)) and not _DENIAL.search(text):
            warnings.warn(
                f"{table.at(number)} speaks of {mention[0]}s, but every row is read as a "
                "detection. Remove any that is a limit.",
                stacklevel=2,
            )
            break
    return dict(sorted(limits.items()))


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
    codes = {(one or other).lower() for one, other in _CODE.findall(legend)}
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
        warnings.warn(
            f"{table.path}, column {table.label(column)!r}: its flags ({listed}) are not used, and "
            "every row is read as a detection. Remove any that is an upper limit, or is bad.",
            stacklevel=3,
        )
