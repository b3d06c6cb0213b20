"""Where the title, the header and the numbers are, among the rows of a text file or a sheet."""

import re
from collections.abc import Callable
from pathlib import Path

from jaxmoments._core import InputError
from jaxmoments.io.tables._cells import (
    Row,
    Table,
    is_annotated,
    is_blank,
    is_number,
    is_quantity,
    limit_hint,
    no_rows,
    says_limit,
    with_unit,
)
from jaxmoments.io.tables._names import Kind, Meaning, meaning
from jaxmoments.io.tables._units import (
    are_signs,
    are_units,
    is_foreign_unit,
    is_unit,
    names_a_frequency,
)

_PROSE = re.compile(r"an?|and|are|at|by|for|from|in|is|of|the|to|with|=|.*:|[\d.]{3,}", re.I)
_RULE = re.compile(r"[-=+:_*~ ]+|```\w*")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_BAND = re.compile(r"\d[\d.]* ?([kMGT]Hz|[cmu\u00b5\u03bc]m|microns?)(?![a-z])")
_PLAIN_NAMES = (Meaning(Kind.VALUE), Meaning(Kind.SIGMA))
# The other ways in which the row with this number might be split into names.
Splits = Callable[[int], list[list[str]]]


def holds_numbers(cells: list[str]) -> bool:
    """Whether this could be a row of data."""
    return sum(map(is_quantity, cells)) >= 2


def heads_bands(cells: list[str]) -> bool:
    """Whether it is a header such as "Name, 1.4 GHz, 5 GHz", which passes for numbers."""
    others = [cell for cell in cells if not _BAND.match(cell)]
    return len(cells) - len(others) > 1 and not any(map(is_quantity, others))


def is_unit_cell(cell: str) -> bool:
    """Whether it is a unit and nothing else."""
    text = cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "()") else cell
    return text == "%" or is_unit(text) or is_foreign_unit(text)


def lay_out(
    path: Path,
    rows: list[Row],
    comments: list[Row],
    splits: Splits,
    word: str = "line",
    separator: str = "",
) -> Table:
    """No row with a number in it is left out, unless it is a title above the data."""
    rows = [row for row in rows if any(row[1]) and not _RULE.fullmatch("".join(row[1]))]
    data = [cells for _, cells in rows if holds_numbers(cells)]
    if not data:
        raise no_rows(path)
    numeric = _numeric_columns(data)
    first = _first_row(rows, numeric)
    if heads_bands(rows[first][1]) and not heads_bands(data[-1]):
        below_it = rows[first + 1 :]
        if any(holds_numbers(cells) for _, cells in below_it) and not any(
            map(_BAND.match, below_it[0][1])
        ):
            first += 1 + _first_row(below_it, numeric)
    above, body, below = rows[:first], rows[first:], []
    while _is_footnote(body[-1][1], len(body[0][1])):
        below.append(body.pop())
    body = [row for row in body if all(row[1] != cells for _, cells in above[-2:])]  # files joined
    require_no_total(path, body, word)
    body = _of_one_width(path, body, above[-1][1] if above else [], word)
    start, width = body[0][0], len(body[0][1])
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in body + above[-1:])
    candidates = [*above[::-1], *(row for row in comments[::-1] if row[0] < start)]
    names, used = _header(candidates, splits, width, margin)
    by_column = list(zip(*(cells for _, cells in body), strict=True))
    places = [i for i, cells in enumerate(by_column) if not (are_units(cells) or are_signs(cells))]
    if not any(map(names_a_frequency, names)) and len(places) < width:  # 408 MHz under one name
        fewer, rows_used = _header(candidates, splits, len(places), margin)
        if any(map(names_a_frequency, fewer)) or not names:
            by_place = dict(zip(places, fewer, strict=False))
            names, used = [by_place.get(i, "") for i in range(width)] if fewer else [], rows_used
    if above and not names and names_a_frequency(" ".join(last := above[-1][1])):
        count = len(last := _trimmed(last))
        if count - margin > 1 and not any(map(_PROSE.fullmatch, last)):
            raise InputError(
                f"{path}, {word} {above[-1][0]}: {count} names, but the rows have {width} columns. "
                "Give each column one name, quote any cell that holds the separator, and begin a "
                "title with #." + limit_hint(body, word)
            )
    notes = sorted(row for row in above + below + comments if row[0] not in used)
    body = [(number, cells[margin:]) for number, cells in body]
    is_loose = any(cells != names for n, cells in candidates if n in used) or " " in separator
    is_title = bool(names) and is_loose and not any(map(names_a_frequency, names))
    return described(
        Table(path, names[margin:], body, notes, word, margin, may_have_no_header=is_title)
    )


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i for i, cell in enumerate(cells, 1) if cell), default=0)]


def _numeric_columns(data: list[list[str]]) -> list[int]:
    sample = data[-50:]
    return [
        column
        for column in range(max(map(len, sample)))
        if 2 * sum(is_quantity(cells[column]) for cells in sample if cells[column:]) > len(sample)
    ] or [0]


def _is_mostly_digits(cells: list[str]) -> bool:
    digits = sum(bool(re.match(r"[^\w\[(]{0,2}\d", c)) and not is_foreign_unit(c) for c in cells)
    return 2 * digits >= sum(map(bool, cells)) > 1


def _is_footnote(cells: list[str], width: int) -> bool:
    if len(cells) == width and any(map(is_annotated, cells)):
        return False
    is_prose = " " in " ".join(cells).strip()
    return is_prose and not any(map(is_number, cells)) and not _is_mostly_digits(cells)


def require_no_total(path: Path, rows: list[Row], word: str) -> None:
    """Such a row would pass for one more measurement."""
    for number, cells in rows[-5:]:
        if label := next(filter(_TOTAL.fullmatch, cells), None):
            raise InputError(
                f"{path}, {word} {number}: {label!r} seems to sum up the other rows. Remove the "
                f"{word}, or give it another label."
            )


def _first_row(rows: list[Row], numeric: list[int]) -> int:
    """The first sound row or, so that they are reported, any faulty ones just above it."""

    def is_sound(cells: list[str]) -> bool:
        picked = [cells[column] if cells[column:] else "?" for column in numeric]
        return any(map(is_quantity, picked)) and all(is_quantity(c) or is_blank(c) for c in picked)

    def is_faulty(cells: list[str], following: list[str]) -> bool:
        is_alike = len(cells) == len(following) > max(numeric)
        return _is_mostly_digits(cells) or (is_alike and any(is_number(cells[i]) for i in numeric))

    full = (i for i, (_, cells) in enumerate(rows) if is_sound(cells) and holds_numbers(cells))
    first = next(full, next(i for i, (_, cells) in enumerate(rows) if holds_numbers(cells)))
    while first and (is_sound(cells := rows[first - 1][1]) or is_faulty(cells, rows[first][1])):
        first -= 1
    return first


def _of_one_width(path: Path, rows: list[Row], header: list[str], word: str) -> list[Row]:
    """A row may lack a remark at its end, but not a number, unless that is the error of a limit."""
    width = max(len(_trimmed(cells)) for _, cells in rows)
    if width < len(_trimmed(header)) <= len(rows[0][1]):  # a column with nothing but a name
        width = len(_trimmed(header))
    ends = [
        max((i for i, c in enumerate(cells, 1) if is_number(c) or is_annotated(c)), default=0)
        for _, cells in rows
    ]
    needed = max(ends)
    for number, cells in rows:
        ends_in_limit = is_annotated(cells[-1]) and says_limit(cells[-1])
        if len(cells) < needed and not ends_in_limit:
            raise InputError(
                f"{path}, {word} {number}: {len(cells)} columns, where {word} "
                f"{rows[ends.index(needed)][0]} has {needed}. Write NaN for a gap, begin a note "
                "with #, and check that the file is not cut short." + limit_hint(rows, word)
            )
    return [(number, (cells + [""] * width)[:width]) for number, cells in rows]


def _header(
    candidates: list[Row], splits: Splits, width: int, margin: int
) -> tuple[list[str], list[int]]:
    """The names with their units, and the rows that gave them."""
    fitting: dict[int, list[str]] = {}
    for number, cells in candidates:
        for names in (cells, *splits(number)):
            is_prose = sum(bool(_PROSE.fullmatch(n)) and n.lower() != "a" for n in names)
            is_prose += bool(re.fullmatch(r"\(?\d+[.):]?", "".join(names[:1])))  # a numbered note
            is_wide = len(names) >= width and sum(map(bool, names[margin:width])) > 1
            if is_wide and len(_trimmed(names)) <= width and not is_prose:
                fitting.setdefault(number, names[:width])
    if not fitting:
        return [], []
    named = [number for number, names in fitting.items() if any(map(names_a_frequency, names))]
    number = named[0] if named else candidates[0][0]
    if number not in fitting:
        return [], []
    # Where the names hold the frequencies, as in S_150MHz, the row of units has none.
    if (lower := fitting.get(number + 1)) and _is_units(lower) and any(map(_is_a_unit, lower)):
        number += not _is_units(fitting[number])
    if not _is_units(fitting[number]):
        return fitting[number], [number]
    if (upper := max((other for other in fitting if other < number), default=0)) < number - 2:
        upper = 0
    names = fitting.get(upper, [""] * width)
    return list(map(with_unit, names, fitting[number])), [upper, number]


def _is_a_unit(cell: str) -> bool:
    """One letter may as well be a name."""
    return len(cell) > 1 and is_unit_cell(cell)


def _is_units(cells: list[str]) -> bool:
    is_bare = [is_unit_cell(cell) or bool(re.fullmatch(r"[\[(].*", cell)) for cell in cells]
    return any(is_bare) and all(
        bare or not (names_a_frequency(cell) or meaning(cell) in _PLAIN_NAMES)
        for bare, cell in zip(is_bare, cells, strict=True)
    )


def described(table: Table) -> Table:
    """Add what comments say of each column, as in NASA's "Column 2 = spectrum, units = MJy/sr"."""
    lines = [" ".join(cells).strip() for _, cells in table.notes]
    text = "\n".join(lines)
    names = [table.name(column) for column in range(table.width)]
    descriptions = [""] * table.width
    parts = re.split(r"(?im)^col(?:umn|\.)? *\(?(\d{1,4})\)? *[=:-]", text)
    listed = re.findall(r"(?m)^[(\[]?(\d{1,4})[)\].:]? +([^\W\d].*)", text)
    if len(parts) == 1 and [int(n) for n, _ in listed] == list(range(1, table.width + 1)):
        parts = ["", *(part for pair in listed for part in pair)] if not table.names else parts
    for number, description in zip(map(int, parts[1::2]), parts[2::2], strict=True):
        if 0 <= (column := number - 1 - table.margin) < table.width:
            unit = re.search(r"(?i)\bunits? *[=:] *(.*[^\s.,;])", description)
            in_brackets = re.findall(r"[\[(]([^\])]*)[\])] *$", description.strip().split("\n")[0])
            stated = unit[1] if unit else next(filter(is_unit, in_brackets), None)
            names[column] = with_unit(names[column], stated).strip()
            descriptions[column] = re.split(r"(?i)\n|\bunits? *[=:]", description.strip())[0]
    for column, name in enumerate(names):
        # As in "flux: total flux density", and VizieR's "Column flux (F6.1) total flux density".
        own = re.escape(re.split(r"\s*[\[(]", name)[0])
        start = rf"(?m)^(?:Column\s+{own}\s+\(\S+\)|{own}(?: \(\S+\))? *[:=])\s*(.*)"
        if own and not descriptions[column] and (match := re.search(start, text)):
            descriptions[column] = match[1]
    return table._replace(names=names if any(names) else [], descriptions=descriptions)
