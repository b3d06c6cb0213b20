"""Where the title, the header and the numbers are, among the rows of a text file or a sheet."""

import re
from collections.abc import Callable, Iterable, Sequence

from jaxmoments._core import InputError
from jaxmoments.io.tables._cells import is_blank, number, reading
from jaxmoments.io.tables._names import has_errors, kind
from jaxmoments.io.tables._table import Row, Table, from_rows, require_size, with_unit
from jaxmoments.io.tables._units import is_unit, spectral

_PROSE = re.compile(r"(?i)an|and|are|at|by|for|from|in|is|of|the|to|with|vs\.?|versus|=|.*:|\d+")
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|mean|average|median):?")
_DECLARATION = re.compile(r"(?im)^col(?:umn|\.)? *(\d{1,4}) *[=:]")
_ROLES = {"frequency", "wavelength", "value", "sigma"}
_SAMPLE = 200  # rows that show which columns hold numbers, or that may be the header

# Other ways to split the line with that number into names.
Splits = Callable[[int], list[list[str]]]


def holds_numbers(cells: Iterable[str]) -> bool:
    """Whether this could be a row of data. A header such as "1.4 GHz, 5 GHz" cannot."""
    found = [cell for cell in map(reading, cells) if cell]
    frequencies = sum(bool(cell.unit and spectral(cell.unit)) for cell in found)
    return len(found) - frequencies + bool(frequencies) > 1


def lay_out(path: str, rows: list[Row], comments: list[Row], splits: Splits, word: str) -> Table:
    """The table in those rows, each of which a message calls a `word`."""
    rows = [row for row in rows if "".join(row[1]).strip("-=+:_*~ ")]  # without rules
    first = _first_row(path, rows)
    above, body, below = rows[:first], rows[first:], []
    while not any(map(reading, body[-1][1])):
        below.append(body.pop())
    repeated = [cells for _, cells in above[-2:] if cells[1:]]  # by files that were joined
    body = [row for row in body if row[1] not in repeated]
    table = from_rows(path, [], body)._replace(row_word=word)
    _require_even(table, body)
    require_no_total(table, body)
    candidates = sorted(above + [row for row in comments if row[0] < body[0][0]])[-_SAMPLE:]
    names, used = _header(table, candidates, above[-1][0] if above else 0, splits)
    prose = [(n, " ".join(c).strip()) for n, c in sorted(above + below + comments) if n not in used]
    columns = [c._replace(name=name) for c, name in zip(table.columns, names, strict=True)]
    # NASA declares units in lines such as "Column 2 = spectrum, units = MJy/sr".
    parts = _DECLARATION.split("\n".join(text for _, text in prose))
    for place, text in zip(map(int, parts[1::2]), parts[2::2], strict=True):
        for column in columns[place - 1 : place]:
            name = with_unit(column.name, "".join(re.findall(r"units? *= *(.*[^\s.,;])", text)[:1]))
            columns[place - 1] = column._replace(name=name, description=text[:30])
    return table._replace(columns=columns, comments=prose)


def _first_row(path: str, rows: list[Row]) -> int:
    """The first row that is like the last, or any faulty one just above it, to be reported."""
    sample = [cells for _, cells in rows[-_SAMPLE:] if holds_numbers(cells)]
    require_size(path, len(sample), max(map(len, sample), default=0))
    counts = [sum(bool(reading(c[i])) for c in sample if c[i:]) for i in range(len(sample[-1]))]
    numeric = [place for place, count in enumerate(counts) if 2 * count > len(sample)]

    def is_sound(cells: Sequence[str]) -> bool:
        picked = (cells[place] if cells[place:] else "?" for place in numeric)
        return cells is sample[-1] or all(is_blank(cell) or reading(cell) for cell in picked)

    def is_faulty(cells: Sequence[str]) -> bool:
        digits = sum(bool(re.fullmatch(r"(?i)(?!.*hz)[-+<.]*\d\S*", cell)) for cell in cells)
        is_alike = len(cells) == len(counts) and any(number(cells[i]) is not None for i in numeric)
        return is_alike or 2 * digits >= sum(map(bool, cells)) > 1

    first = next(i for i, (_, cells) in enumerate(rows) if holds_numbers(cells) and is_sound(cells))
    while first and is_faulty(rows[first - 1][1]):
        first -= 1
    return first


def _require_even(table: Table, rows: list[Row]) -> None:
    """A row may lack a remark at its end, but not a number, unless that is the error of a limit."""
    whole = (row for row in rows if not row[1][-1].startswith("<"))
    line, short = min(whole, key=lambda row: len(row[1]), default=rows[0])
    for other, cells in rows if len(short) < table.width else ():
        if any(map(reading, cells[len(short) :])):
            raise InputError(
                f"{table.at(line)}: {len(short)} columns, where {table.row_word} {other} has "
                f"{len(cells)}. Write NaN for a gap, quote a cell that holds the separator, begin "
                "a note with #, and check that the file is not cut short."
            )


def require_no_total(table: Table, rows: list[Row]) -> None:
    for line, label in ((n, c) for n, cells in rows[-5:] for c in cells if _TOTAL.fullmatch(c)):
        raise InputError(f"{table.at(line)}: {label!r} seems to sum up the other rows. Remove it.")


def _header(table: Table, rows: list[Row], last: int, splits: Splits) -> tuple[list[str], set[int]]:
    """The names with their units, and their lines. `last` is the nearest that is no comment."""
    numeric = [n for n, c in enumerate(table.columns, 1) if any(map(reading, c.sample))]
    has_joined = any(map(has_errors, table.columns))

    def fitted(names: list[str]) -> list[str]:
        if has_joined and len(names) > table.width:  # "flux error" above 2 +/- 1
            names = [name for name in names if kind(name) != "sigma"]
        fits = len(names) >= max(numeric, default=0) and not any(names[table.width :])
        is_named = sum(map(bool, names)) > 1 and not any(map(_PROSE.fullmatch, names))
        return (names + [""] * table.width)[: table.width] if fits and is_named else []

    units, used = [""] * table.width, set[int]()
    for line, cells in rows[::-1]:
        ways = splits(line)
        names = next(filter(None, map(fitted, ways or [list(cells)])), [])
        said = names or (ways or [list(cells)])[0]
        roles = [kind(n) for n in said if kind(n) in _ROLES and not is_unit(n)]
        if names and not roles and any(is_unit(name) for name in names if name[1:]):
            units, used = names, {line}
        elif names and (roles not in ([], ["value"]) or (last in (line, *used) and not ways)):
            # A row in the table's form is its header, while any other must name a quantity.
            return list(map(with_unit, names, units)), {line, *used}
        elif len(set(roles)) > 1 + (line != last) and not any(map(_PROSE.fullmatch, said)):
            if line != last and len(said) > table.width:  # a comment with many words
                continue
            raise InputError(
                f"{table.at(line)}: {len(said)} names, but the rows have {table.width} columns. "
                "Quote any name or cell that holds a space or the separator."
            )
    return [with_unit("", unit) for unit in units], used
