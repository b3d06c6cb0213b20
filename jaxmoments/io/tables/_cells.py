"""A table's cells, and the numbers that they spell."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import MOST_BAND_ROWS, InputError, suggest, warn
from jaxmoments.io.tables._notation import reading

_PLAIN = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{3,})([+-]\d{3})")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BLANKS = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "null",
    "none",
    "-",
    "--",
    "---",
    "...",
    "\u2026",
    "\u2013",
    "\u2014",
}
_WITH_UNIT = re.compile(
    r"([+-]?[\d.,]+(?:[ed][+-]?\d+)?) ?([a-z\u00b5\u03bc]*(?:hz|jy)\S*(?: km ?(?:/ ?s|s\^?-1))?"
    r"|cm\^?-1|microns?|angstroms?"
    r"|[numk\u00b5\u03bc]?k(?:_?(?:cmb|rj))?|[cmun\u00b5\u03bc]?m|\u00c5)",
    re.IGNORECASE,
)
_LIMIT = re.compile(
    r"[$\\]*([<>\u2264\u2265\u2272\u2273]=?|l[et]q?|lesssim)\$?\s*([\d.].*)?"
    r"|u\.?l\.?|up(p|per)?[ _]?lim|upper|lower|lim(it)?( ?\(.*\))?|nd"
    r"|(?!(.*\W)?(no|not an?) (upper|lower))(.*[\W\d])?((upper|lower)[ _-]*(limit|bound)"
    r"|(sigma|\u03c3) (limit|ul)|(non-?|no |not (a )?|un)detect(ed|ion))s?(\W.*)?",
    re.IGNORECASE,
)
_MOST_HEADER_ROWS = 1000
Column = Float[np.ndarray, " row"]
Row = tuple[int, list[str]]  # with its number in the file


class Table(NamedTuple):
    """The cells as text."""

    path: Path
    names: list[str]  # with any unit, as in "flux [Jy]"; empty without a header
    rows: list[Row]
    notes: Sequence[Row] = ()  # the title and comments
    row_word: str = "line"
    margin: int = 0  # empty columns on the left, which are not among the cells
    descriptions: Sequence[str] = ()  # of the columns
    may_have_no_header: bool = False  # the names may be the words of a title
    unusable: Mapping[int, str] = {}  # by number, the rows that the format rules out, and why
    origins: Sequence[str] = ()  # where the file has each column, if not at its own number
    is_compiled: bool = False  # from catalogues that copy one another

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0][1])

    def name(self, column: int) -> str:
        """Empty without a header."""
        return self.names[column] if self.names else ""

    def about(self, column: int) -> str:
        """Its description, if it has one."""
        return self.descriptions[column] if self.descriptions else ""

    def subject(self, column: int) -> str:
        """The words with which its description begins, which say what the column is."""
        ends = r"(?i)[,;(]|\[[a-z]+=|\s(?:of|in|on|at|to|from|for|with|as|by|if|or|and|is|when)\s"
        return re.split(ends, re.sub(r"^\[[^]]*\]", "", self.about(column)))[0].strip()

    def label(self, column: int) -> str:
        """How a message names a column."""
        has_name = self.name(column)[:1] not in "["
        return self.name(column) if has_name else self.subject(column) or str(column + 1)

    def cells(self, column: int) -> list[str]:
        """One column, as text."""
        return [cells[column] for _, cells in self.rows]

    def with_cells(self, column: int, texts: Sequence[str]) -> "Table":
        """With other cells in one column."""
        rows = [
            (number, [*cells[:column], text, *cells[column + 1 :]])
            for (number, cells), text in zip(self.rows, texts, strict=True)
        ]
        return self._replace(rows=rows)

    def with_name(self, column: int, name: str) -> "Table":
        """With another name for one column."""
        names = [name if place == column else self.name(place) for place in range(self.width)]
        return self._replace(names=names)

    def at(self, number: int) -> str:
        """How a message names a line or a row of the file, or with 0 a header that has none."""
        return f"{self.path}, {self.row_word} {number}" if number else f"{self.path}, header"

    def where(self, row: int) -> str:
        """How a message names one of `rows`."""
        return self.at(self.rows[row][0])

    def require(self, column: int, is_usable: Bool[np.ndarray, " row"], rule: str) -> None:
        """Refuse the first row that breaks the rule."""
        if (bad := np.flatnonzero(~is_usable)).size:
            cell = self.rows[bad[0]][1][column]
            raise InputError(
                f"{self.where(bad[0])}: {rule}, but is {repr(cell) if cell else 'empty'}. Mend it, "
                f"or remove the {self.row_word}."
            )

    def require_clear_count(self, columns: Sequence[int]) -> None:
        """Refuse column numbers that might count the margin, or might not."""
        if self.margin and columns and min(columns) > self.margin:
            raise InputError(
                f"{self.path} begins with an empty column, so it is not clear from where "
                "`columns` counts. Remove the empty columns."
            )

    def numbers(self, column: int, texts: list[str] | None = None) -> Column:
        """One column, or `texts` in its place, with NaN for the empty cells."""
        texts = texts or self.cells(column)
        in_column = _decimal_marks(texts)
        commas = (cell for _, cells in self.rows for cell in cells if "," in cell)
        in_table = in_column or _decimal_marks(commas)
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(texts):
            if is_blank(cell):
                continue
            problem = None
            if (spelt := _ungrouped(cell)) is None:
                problem = f"{cell[:40]!r} is not a number{_advice(cell, self.row_word)}."
            elif _is_unclear(spelt, in_column, in_table):
                problem = (
                    f"the {'comma' if ',' in spelt else 'point'} in {cell!r} may mark decimals or "
                    "thousands. Write numbers with a decimal point and no other mark."
                )
            else:
                values[row] = float(re.sub("[dqDQ]", "e", spelt.replace(",", ".")))
            if problem:
                raise InputError(f"{self.where(row)}, {self._origin(column)}: {problem}")
        self._warn_of_thousands(column, texts)
        return values

    def _origin(self, column: int) -> str:
        return self.origins[column] if self.origins else f"column {column + 1}"

    def _warn_of_thousands(self, column: int, texts: list[str]) -> None:
        """2.000 beside 500, in a table without a clear decimal point, is likely two thousand."""
        row = next((i for i, cell in enumerate(texts) if _AMBIGUOUS.fullmatch(cell)), None)
        has_hundreds = row is not None and any(re.fullmatch(r"-?\d{3}", cell) for cell in texts)
        cells = (cell for _, cells in self.rows for cell in cells)
        if row is not None and has_hundreds and not _decimal_marks(cells):
            warn(
                f"{self.where(row)}, {self._origin(column)}: the point in {texts[row]!r} is read "
                "as a decimal point. Remove it if it marks thousands."
            )


def _advice(cell: str, row_word: str) -> str:
    if says_limit(cell):
        return f", but marks a limit. Write it as in <5, or remove the {row_word}"
    if split_unit(cell)[1]:
        return ". Give a unit to every number of the column, or to none"
    if re.search(r"\u00b1|\+/-|\\pm", cell):
        return ". Write a value with one error, as 2.5 +/- 0.2, or give the error a column"
    return ". Mend it, or leave it empty"


def says_limit(cell: str) -> bool:
    """Whether the text marks a limit, whichever column it is in."""
    return bool(_LIMIT.fullmatch(cell))


def limit_hint(rows: Sequence[Row], word: str) -> str:
    """For a message about the shape of a table, which the mark of a limit often upsets."""
    for number, cells in rows:
        for text in (*cells, " ".join(cell for cell in cells if not is_number(cell))):
            if says_limit(text) and not is_annotated(text):
                return (
                    f" In {word} {number}, {text!r} marks an upper or lower limit: write it as in "
                    "<5, or give every row a cell for the flag."
                )
    return ""


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as 408 MHz. Any other cell has no unit."""
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def is_quantity(cell: str) -> bool:
    """Whether it is a number, with or without a unit, an error or the sign of a limit."""
    return is_number(cell) or bool(split_unit(cell)[1]) or is_annotated(cell)


def is_annotated(cell: str) -> bool:
    """Whether it is a measurement that is more than a number and its unit."""
    if is_number(cell) or split_unit(cell)[1] or not (found := reading(cell)):
        return False
    return not found.unit or bool(split_unit(f"1 {found.unit}")[1])


def is_null(cell: str, null: str) -> bool:
    """Whether the cell is what its format declares to be missing."""
    try:
        return cell == null or float(cell) == float(null)
    except ValueError:
        return False


def is_blank(cell: str) -> bool:
    """Whether the cell stands for a missing number."""
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    """In any of the spellings that `Table.numbers` knows."""
    return _ungrouped(cell) is not None


def _ungrouped(cell: str) -> str | None:
    """The number without marks that can only be for thousands; None if it is no number."""
    if _PLAIN.fullmatch(cell):
        return cell
    if match := _GROUPED.fullmatch(cell):
        return cell.replace(match[1], "")
    match = _BARE_EXPONENT.fullmatch(cell)
    return f"{match[1]}e{match[2]}" if match else None


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that cannot be for thousands."""
    clear = (_ungrouped(cell) or "" for cell in cells if not _AMBIGUOUS.fullmatch(cell))
    return {".", ","} & set("".join(clear))


def _is_unclear(number: str, in_column: set[str], in_table: set[str]) -> bool:
    """Only a decimal comma elsewhere makes 1,234 a fraction, or casts doubt on 1.234."""
    if "," in number:
        return "." in in_column or "," not in in_table
    return "," in in_table and "." not in in_column and bool(_AMBIGUOUS.fullmatch(number))


def with_unit(name: str, unit: object) -> str:
    """A column's name, as a header in plain text would give it."""
    text = " ".join(str(unit or "").split())
    if is_blank(text.strip("[]()")):
        return name
    return f"{name} {text}" if text[0] + text[-1] in ("[]", "()") else f"{name} [{text}]"


def no_rows(path: Path) -> InputError:
    """The error for a file that has, at most, a header."""
    return InputError(
        f"{path} has no rows of numbers. Give one row for each frequency, and check that the file "
        "is not cut short."
    )


def require_few_rows(path: Path, count: int) -> None:
    """Nothing that is read from a table is longer than a band."""
    if count > MOST_BAND_ROWS + _MOST_HEADER_ROWS:
        raise InputError(f"{path} has over {MOST_BAND_ROWS:,} rows. Average them into fewer.")


def choose_sheet(path: Path, names: list[str], filled: list[int], sheet: int | str | None) -> int:
    """The place in `names` of the one that is asked for, or else of the only one with numbers."""
    if sheet is None:
        if len(filled) > 1:
            listed = ", ".join(f"{place + 1} {names[place]!r}" for place in filled)
            raise InputError(
                f"{path} holds several tables ({listed}). Choose a spectrum's with `sheet`, or "
                "save one alone."
            )
        if not filled:
            raise no_rows(path)
        return filled[0]
    for place, name in enumerate(names):
        if sheet == place + 1 or (isinstance(sheet, str) and _same(sheet, name)):
            return place
    raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, names)}")


def _same(one: str, other: str) -> bool:
    return one.strip().casefold() == other.strip().casefold()
