"""Tables in Excel workbooks."""

import contextlib
import io
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmoments._core import InputError
from jaxmoments.io.files import damaged, require_small
from jaxmoments.io.tables._cells import Row, Table, choose_sheet, require_few_rows
from jaxmoments.io.tables._delimited import COMMENT
from jaxmoments.io.tables._layout import holds_numbers, lay_out

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def from_xlsx(path: Path, raw: bytes, sheet: int | str | None) -> Table:
    """The sheet that is asked for, or else the only visible one with numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            rows = _sheet(path, raw, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile and of the XML parser
        raise damaged(path, "table", error) from None
    width = max((len(cells) for _, cells in rows), default=0)
    content: list[Row] = []
    comments: list[Row] = []
    for number, cells in rows:
        cells = cells + [""] * (width - len(cells))
        first = next(place for place, cell in enumerate(cells) if cell)
        if mark := COMMENT.match(cells[first]):
            cells[first] = cells[first][mark.end() :].strip()
        (comments if mark else content).append((number, cells))
    return lay_out(path, content, comments, lambda number: [], "row")


def _sheet(path: Path, raw: bytes, sheet: int | str | None) -> list[Row]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_small(sum(entry.file_size for entry in archive.infolist()), path, "table")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is not an xlsx workbook. Unpack it, or save it as xlsx.")

    def opened(data_only: bool) -> "Workbook":
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        return contextlib.closing(book)

    with opened(True) as results, opened(False) as formulas:
        pairs = list(zip(results.worksheets, formulas.worksheets, strict=True))
        visible = [i for i, (page, _) in enumerate(pairs) if page.sheet_state == "visible"]
        read = {i: _rows(path, *pairs[i]) for i in visible if sheet is None}
        filled = [i for i, rows in read.items() if any(holds_numbers(cells) for _, cells in rows)]
        place = choose_sheet(path, [page.title for page, _ in pairs], filled, sheet)
        return read.get(place) or _rows(path, *pairs[place])


def _rows(path: Path, results: "Worksheet", formulas: "Worksheet") -> list[Row]:
    for page in (results, formulas):
        page.reset_dimensions()  # some programs state too small a size
    rows: list[Row] = []
    for number, pair in enumerate(zip(results.rows, formulas.rows, strict=True), start=1):
        if any(cells := list(map(_text, *pair))):
            rows.append((number, cells))
            require_few_rows(path, len(rows))
    return rows


def _text(result: "Cell", formula: "Cell") -> str:
    if result.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        is_pending = formula.data_type == "f" and result.data_type not in ("s", "str")
        return "a formula without a saved result" if is_pending else ""
    if result.data_type == "n" and "%" in result.number_format:
        return f"{100 * result.value:g}%"  # as it is shown: a fraction is in no column's unit
    return " ".join(str(result.value).replace("\N{MINUS SIGN}", "-").split())
