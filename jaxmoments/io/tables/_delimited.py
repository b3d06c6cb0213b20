"""Tables in plain text: their separator, comments and quotes."""

import contextlib
import csv
import functools
import re
from collections.abc import Callable
from pathlib import Path

from jaxmoments._core import InputError, warn
from jaxmoments.io.tables._cells import Row, Table, is_annotated, is_number, is_quantity, says_limit
from jaxmoments.io.tables._layout import holds_numbers, lay_out
from jaxmoments.io.tables._names import Kind, meaning
from jaxmoments.io.tables._notation import PLUS_MINUS

_SEPARATORS = (";", "\t", "|", ",", " ")
# A spreadsheet's error codes begin like a comment, but must not make their row vanish.
_HASH = r"#(?!N/A|DIV/0!|[A-Z]+[!?]|#+[,;\t]+[+-]?\d)"
COMMENT = re.compile(rf'\s*("?)(?:{_HASH}#*|%+|!|//)')
_BEFORE_COMMENT = re.compile(rf'(?:"[^"]*"|(?!(?<![A-Za-z#]){_HASH}).)*')
# Between spaces, a unit in brackets belongs to the name before it.
_WORD = re.compile(r'"[^"]*"|(?:\[[^\]]*\]|\([^)]*\)|\S)+')


def from_text(path: Path, lines: list[str]) -> Table:
    """The separator is the one that makes rows of numbers out of the most lines."""
    comments, content, remarks = {}, {}, []
    for number, line in enumerate(lines, start=1):
        if mark := COMMENT.match(line):
            comments[number] = (mark[1] + line[mark.end() :]).strip(" ")
        elif line.strip() and not re.fullmatch(r'"?sep=."?\s*', line):  # Excel's hint
            content[number] = _BEFORE_COMMENT.findall(line)[0] if "#" in line else line
            if remark := line[len(content[number]) :]:
                remarks.append((number, [remark]))
    try:
        sample = list(content.values())[-200:]
        separator = max(_separators(sample), key=lambda separator: _score(sample, separator))
        if separator != ";":  # then it begins a comment, as in IDL
            for number in [n for n, line in content.items() if line.lstrip().startswith(";")]:
                comments[number] = content.pop(number).lstrip("; ")
        if separator == "\t" and _is_aligned(path, content):
            content = {n: re.sub(r"\t\s+", "\t", line.strip()) for n, line in content.items()}
        rows = _rows(content, separator)

        def splits(number: int) -> list[list[str]]:
            line = comments.get(number) or content.get(number, "")
            line = re.sub(r"(?i)^(columns|fields|format)\s*[:=]\s*", "", line)
            by_gaps = re.split(r"\s{2,}|\t", line.strip())
            others = [_cells(line, other) for other in (separator, ",", "\t")]
            return [*others, by_gaps, _cells(line.split(";")[0], " ")]

        notes = [(n, [text]) for n, text in sorted(comments.items())]
        lay = functools.partial(lay_out, path, comments=notes, splits=splits, separator=separator)
        table = _between_spaces(rows, lay) if separator == " " else lay(rows)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotation marks.") from None
    return table._replace(notes=[*table.notes, *remarks])


def _between_spaces(rows: list[Row], lay: Callable[[list[Row]], Table]) -> Table:
    """The signs in "< 5" and "2 +/- 1" are cells only if each row and the header has them so."""
    data = [cells for _, cells in rows if holds_numbers(cells)]
    numeric = {place for cells in data for place, cell in enumerate(cells) if is_quantity(cell)}
    is_ragged = len(set(map(len, data))) > 1

    def joined(cells: list[str], with_errors: bool) -> list[str]:
        found: list[str] = []
        for place, cell in enumerate(cells):
            last = found[-1] if found else ""
            is_limit = last in ("<", ">", "\u2264", "\u2265") and place - 1 in numeric
            is_sign = with_errors and re.match(PLUS_MINUS, cell) and is_quantity(last)
            is_awaited = is_limit or re.search(rf"\d.*({PLUS_MINUS})$", last)
            if is_sign or (is_awaited and is_quantity(cell)):
                found[-1] += f" {cell}"
            else:
                found.append(cell)
        return found

    if not any(re.match(rf"[<>\u2264\u2265]$|{PLUS_MINUS}", c) for cells in data for c in cells):
        return lay(rows)
    apart, together = ([(n, joined(cells, way)) for n, cells in rows] for way in (False, True))
    is_evened = is_ragged and len({len(c) for _, c in together if holds_numbers(c)}) == 1
    first, second = (together, apart) if is_evened else (apart, together)
    try:
        table = lay(first)
    except InputError:
        with contextlib.suppress(InputError):
            return lay(second)
        return lay(together)  # whose fault is likelier to be the real one
    with contextlib.suppress(InputError):
        if not table.names and (other := lay(second)).names:
            return other
    return table


def _cells(line: str, separator: str) -> list[str]:
    if separator != " ":
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [" ".join(cell.split()) for cell in cells]
    words: list[str] = _WORD.findall(line)
    cells = []
    for word in words:
        if cells and word[0] in "[(" and words[0][0] not in "[(":
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip('"').strip())
    return cells


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """The rows of data that it makes; and, to break a tie, those with bare numbers."""
    rows = [_cells(line, separator) for line in lines if _is_data(line, separator)]
    bare = [sum(is_number(c) or is_annotated(c) for c in cells) for cells in rows]
    return len(rows), sum(n >= 2 and "|" not in cells for n, cells in zip(bare, rows, strict=True))


def _is_data(line: str, separator: str) -> bool:
    """Whether the line holds numbers, split in the right places."""
    cells = _cells(line, separator)
    # With commas, "5 100" is rather the halves of two decimal numbers than one with thousands.
    joined = (cell for cell in cells if " " in cell and (separator == "," or not is_number(cell)))
    halves = (c for c in joined if all(map(is_number, c.split())) and not is_annotated(c))
    return holds_numbers(cells) and not any(halves)


def _separators(lines: list[str]) -> tuple[str, ...]:
    """Under a header with a comma, "4,1 +/- 2" is two cells, and has no decimal comma."""
    has_header = any(
        line.count(",") == lines[-1].count(",") > 0 and not re.search(r"\d,|,\s*\d", line)
        for line in lines
    )
    is_csv = has_header and any(re.search(rf",[\d. ]+({PLUS_MINUS})", line) for line in lines)
    return _SEPARATORS[:-1] if is_csv else _SEPARATORS


def _is_aligned(path: Path, content: dict[int, str]) -> bool:
    """Whether runs of tabs only line the columns up, and stand for no empty cells."""
    if not any(re.search(r"(^|\t) *\t", line.rstrip()) for line in content.values()):
        return False
    split = {number: _cells(line, "\t") for number, line in content.items()}
    rows = {number: cells for number, cells in split.items() if holds_numbers(cells)}
    places = {
        n: tuple(i for i, c in enumerate(cells) if is_quantity(c)) for n, cells in rows.items()
    }
    if not rows:
        return False
    above = [cells for number, cells in split.items() if number < min(rows)][-2:]
    header = max(above, key=lambda cells: sum(map(bool, cells)), default=[])
    names = [name for name in header if name] if sum(map(bool, header)) > 1 else []
    if len(set(places.values())) == 1:  # then only the header may be out of step
        filled = {sum(map(bool, cells)) for cells in rows.values()}
        return filled == {len(names)} and not all(
            header[i : i + 1] not in ([], [""]) for i in places[min(rows)]
        )
    closed = [[cell for cell in cells if cell] for cells in rows.values()]
    shapes = {tuple(i for i, c in enumerate(cells) if is_quantity(c)) for cells in closed}
    is_ragged = len(set(map(len, rows.values()))) > 1
    if len(shapes) == 1:
        spare = names[max(map(len, closed)) :]
        if names and not spare:
            return True
        has_room = any(meaning(name).kind not in (Kind.OTHER, Kind.FLAG) for name in spare)
        return not has_room and (is_ragged or _lines_up([content[number] for number in rows]))
    whole = [places[n][-1] for n, cells in rows.items() if all(cells[: places[n][-1]])]
    for number, columns in places.items() if is_ragged and whole else ():
        if columns[-1] > max(*whole, len(header) - 1):
            raise InputError(
                f"{path}, line {number}: tabs in a row may line the columns up, or stand for empty "
                "cells. Put one tab between cells, and write NaN for a gap."
            )
    return False


def _lines_up(lines: list[str]) -> bool:
    """Whether an editor would show the cells of all lines beneath one another."""
    return any(
        len(
            {tuple(m.start() for m in re.finditer(r"\S+", line.expandtabs(size))) for line in lines}
        )
        == 1
        for size in (4, 8)
    )


def _rows(content: dict[int, str], separator: str) -> list[Row]:
    """A quoted cell may go on in the next line, as a spreadsheet's wrapped header does."""
    rows, numbers = [], list(content)[::-1]
    while numbers:
        line = content[number := numbers.pop()]
        if line.count('"') % 2 and re.search(rf'(^|{re.escape(separator)})"[^"]*$', line):
            for following in numbers[:-4:-1]:
                if content[following].count('"') % 2:
                    while numbers and numbers[-1] <= following:
                        line += "\n" + content[numbers.pop()]
                    break
                if _is_data(content[following], separator):
                    break
        cells = _cells(line.replace("\n", " "), separator)
        if "\n" in line and separator != " " and holds_numbers(cells):  # a name keeps its lines
            whole = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            for place, (cell, own) in enumerate(zip(cells, whole, strict=False)):
                if "\n" in own and not (is_quantity(cell) or says_limit(cell)):
                    cells[place] = own.strip()
        rows.append((number, cells))
    return rows


def warn_if_cut_short(table: Table, lines: list[str]) -> None:
    """Text has no end mark, but a last number that is shorter than all above it is suspect."""
    *others, last = (cells[-1] for _, cells in table.rows)
    if table.rows[-1][0] != len(lines) or len(others) < 3 or not is_number(last):
        return
    *usual, digits = (len(re.sub(r"^[^.,]*", "", cell)) for cell in (*others, last))
    if digits < min(usual):
        warn(
            f"{table.where(-1)}: the file stops at {last!r}, without a line end. Check that it is "
            "not cut short."
        )
