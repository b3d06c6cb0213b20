"""A table as its file has it: names, cells and comments."""

import contextlib
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxmoments._core import MOST_BAND_ROWS, InputError, suggest
from jaxmoments.io.tables._cells import AMBIGUOUS, decimal_marks, is_blank, number

_MOST_COLUMNS, _MOST_CELLS, _MOST_HEADER_ROWS = 2000, 20_000_000, 1000

Numbers = Float[np.ndarray, " row"]
Rows = Bool[np.ndarray, " row"]
Texts = Shaped[np.ndarray, " row"]
Row = tuple[int, Sequence[str]]  # with its number in the file


class Column(NamedTuple):
    """Cells are text, or the numbers of a binary format with NaN for its nulls."""

    name: str  # with any declared unit in brackets, as in "flux [Jy]"
    cells: Sequence[str] | Numbers
    origin: str  # how a message names it, as in "column 3"
    description: str = ""

    @property
    def sample(self) -> Sequence[str]:
        """The first cells, if they are text."""
        return () if isinstance(self.cells, np.ndarray) else self.cells[:200]

    @property
    def texts(self) -> Sequence[str]:
        """All cells as text. A float32 keeps the digits that it was made from."""
        return self.cells.astype(str).tolist() if isinstance(self.cells, np.ndarray) else self.cells


class Table(NamedTuple):
    """Columns of one length, and the prose around them."""

    path: str
    columns: list[Column]
    lines: Sequence[int]  # where the file has each row
    comments: Sequence[tuple[int, str]] = ()  # each with its line, or 0
    row_word: str = "line"
    separator: str = ""

    @property
    def width(self) -> int:
        return len(self.columns)

    def at(self, line: int) -> str:
        """How a message names a line of the file, or with 0 its header."""
        return f"{self.path}, {self.row_word} {line}" if line else f"{self.path}, header"

    def fault(self, column: Column, problem: str, row: int | None = None) -> InputError:
        """The error for a column, or for one of its cells."""
        if row is None:
            return InputError(f"{self.path}, {column.origin} {column.name!r}: {problem}")
        return InputError(f"{self.at(self.lines[row])}, {column.origin}: {problem}")

    def require(self, column: Column, is_usable: Rows, rule: str) -> None:
        """Refuse the first row that breaks the rule."""
        for row in np.flatnonzero(~is_usable).tolist():
            raise self.fault(column, f"{rule}, but is {column.texts[row]!r}. Correct it.", row)

    def numbers(self, which: int | Column) -> Numbers:
        """The numbers of a column, with NaN for its blank cells."""
        column = self.columns[which] if isinstance(which, int) else which
        if isinstance(column.cells, np.ndarray) and column.cells.dtype == float:
            return column.cells.copy()
        cells = column.texts
        marks = decimal_marks(cells) or decimal_marks([x for c in self.columns for x in c.sample])
        # Where semicolons suggest decimal commas, 2.000 beside 500 may well be two thousand.
        if not marks and self.separator == ";" and any(len(c) == 3 for c in cells if c.isdigit()):
            marks = {"unknown"}
        doubtful = {",": ".", "unknown": ".,"}.get("".join(marks), ",")
        for row in (i for mark in doubtful for i, cell in enumerate(cells) if mark in cell):
            if AMBIGUOUS.fullmatch(cells[row]):
                problem = "may have decimals or thousands. Write a decimal point alone."
                raise self.fault(column, f"{cells[row]!r} {problem}", row)
        with contextlib.suppress(ValueError):  # Python's own spellings are the quickest
            return np.array([float(cell.replace("_", "?") or "nan") for cell in cells])
        values = list(map(number, cells))
        for row in (i for i, x in enumerate(values) if x is None and not is_blank(cells[i])):
            raise self.fault(column, f"{cells[row][:40]!r} is not a number. Correct it.", row)
        return np.array(values, float)


def from_rows(path: str, names: Sequence[str], rows: Sequence[Row]) -> Table:
    """The table of those rows. Short ones are filled with empty cells."""
    require_size(path, len(rows), max([len(names), *(len(cells) for _, cells in rows)]))
    by_column = enumerate(zip_longest(names, *(cells for _, cells in rows), fillvalue=""), start=1)
    columns = [Column(cells[0], cells[1:], f"column {n}") for n, cells in by_column]
    return Table(path, columns, [line for line, _ in rows])


def with_unit(name: str, unit: object) -> str:
    """A column's name, as a header in plain text would give it."""
    text = str(unit or "").strip()
    text = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    return name if is_blank(text) else f"{name} [{text}]".strip()


def require_size(path: str, rows: int, columns: int = 1) -> None:
    """Refuse a table without rows, or one that is past the limits."""
    if not (rows and columns):
        raise InputError(f"{path} has no rows of numbers. Check that it is not cut short.")
    if rows > MOST_BAND_ROWS + _MOST_HEADER_ROWS:
        raise InputError(f"{path} has over {MOST_BAND_ROWS:,} rows. Average them into fewer.")
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise InputError(f"{path} has {columns:,} columns in {rows:,} rows. Save fewer of them.")


def choose_sheet(path: str, names: list[str], filled: list[int], sheet: int | str | None) -> int:
    """The place in `names` of the one that is asked for, or else of the only one with rows."""
    if sheet is None and len(filled) > 1:
        listed = ", ".join(f"{place + 1} {names[place]!r}" for place in filled)
        raise InputError(f"{path} holds several tables ({listed}). Choose one with `sheet`.")
    if sheet is None:
        require_size(path, len(filled))
        return filled[0]
    for place, name in enumerate(names):
        if sheet == place + 1 or str(sheet).strip().casefold() == name.strip().casefold():
            return place
    raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, names)}")
