"""A table from a file of any format, which its content tells. Most are read by a library."""

import contextlib
import csv
import fnmatch
import io
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.io import files
from jaxmoments.io.tables._cells import number
from jaxmoments.io.tables._delimited import COMMENT, from_text
from jaxmoments.io.tables._latex import from_latex
from jaxmoments.io.tables._layout import holds_numbers, lay_out
from jaxmoments.io.tables._table import Column, Row, Table, choose_sheet, require_size, with_unit

if TYPE_CHECKING:
    import astropy.table
    from astropy.io.ascii import BaseReader
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

Source: TypeAlias = "str | os.PathLike[str] | astropy.table.Table"

_BYTES = re.compile(r"(?i)#?\s*Byte-by-byte Description(?: of file)?:?(.*)")
_RULE = re.compile(r"#?\s*(-{6,}|={6,})\s*")
_PROSE_KEY = re.compile(r"(?i)comments?|description|.*units?|null|blank|missing|bad_data")


def read_table(source: Source, sheet: int | str | None = None) -> Table:
    """`sheet` chooses among a workbook's sheets or another file's tables, by name or from 1."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "itercols") or sheet is not None:
            raise InputError("Give the path of a file, or an astropy Table and no `sheet`.")
        return _from_astropy("The table", source)
    raw = files.read_bytes(path := Path(source), "table")
    if raw.startswith(b"SIMPLE  ="):
        return _from_fits(path, raw, sheet)
    if raw.startswith(b"PK\x03\x04"):
        return _from_xlsx(path, raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    text = files.decode(raw, path, "table").replace("\N{MINUS SIGN}", "-").replace("\u200b", "")
    if re.match(r"(?i)\s*<(\?xml|!doctype|!--|html|votable|table)", text):
        if "<VOTABLE" in text[:10_000]:
            return _from_votable(path, text, sheet)
        raise InputError(f"{path} is XML or a web page. Save the table as VOTable, CSV or FITS.")
    lines = text.split("\n")
    require_size(str(path), sum(map(bool, lines)))
    if typeset := from_latex(str(path), text, sheet):
        return typeset
    if sheet is not None:
        raise InputError(f"{path} is text, so `sheet` has no meaning. Remove it.")
    try:
        return _from_astronomical_text(path, lines) or from_text(str(path), lines)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotation marks.") from None


def _from_astropy(path: str, table: "astropy.table.Table") -> Table:
    """A row for each measurement, or one row of arrays. Masked cells are missing."""
    length = max(map(np.size, table.itercols())) if len(table) == 1 else len(table)
    require_size(path, length, len(table.columns))
    columns = []
    for place, column in enumerate(table.itercols(), start=1):
        values = np.asarray(getattr(column, "unmasked", column)).ravel()
        is_missing = np.ravel(getattr(column, "mask", False))
        if values.size != length:
            cells: Sequence[str] | np.ndarray = ["an array"] * length
        elif values.dtype.kind in "fiu":
            cells = np.where(is_missing, np.nan, values)
        else:
            cells = np.char.strip(np.where(is_missing, "", values.astype(str))).tolist()
        name = with_unit(column.info.name, getattr(column, "unit", None))
        columns.append(Column(name, cells, f"column {place}", column.info.description or ""))
    prose = [(0, f"{key} = {x}") for key, x in table.meta.items() if _PROSE_KEY.fullmatch(str(key))]
    return Table(path, columns, range(1, length + 1), prose, "row")


def _from_fits(path: Path, raw: bytes, sheet: int | str | None) -> Table:
    from astropy import table
    from astropy.io import fits

    with files.opened_fits(raw, path, "table") as parts:
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        filled = [place for place, part in enumerate(tables) if part.header["NAXIS2"]]
        part = tables[choose_sheet(str(path), [part.name for part in tables], filled, sheet)]
        found = table.Table.read(part)
        for place, column in enumerate(found.itercols(), start=1):
            # Astropy heeds TNULL for integers alone, as the standard has it.
            if column.dtype.kind == "f":
                column[column == number(str(part.header.get(f"TNULL{place}")).strip())] = np.nan
        return _from_astropy(str(path), found)


def _from_votable(path: Path, text: str, sheet: int | str | None) -> Table:
    from astropy.io import votable

    # Astropy would follow a link, and set aside memory for whatever sizes are declared.
    if re.search(r"(?i)<!ENTITY|<(\w+:)?(STREAM[^<>]*\shref|FITS|PARQUET)\b", text):
        raise InputError(f"{path} refers to data elsewhere, which are not fetched. Save its rows.")
    if re.search(r"""arraysize\s*=\s*["'][\dx]{5}""", text):
        raise InputError(f"{path} has a column of long arrays. Save it without that column.")
    text = re.sub(r"""^\s*<\?xml[^>]*>|\snrows\s*=\s*["']\d*["']""", "", text)
    require_size(str(path), 1 + text.count("<TR"))
    with files.damage_reported(path, "table"):
        content = io.BytesIO(f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode())
        tables = list(votable.parse(content, verify="ignore").iter_tables())
        filled = [place for place, table in enumerate(tables) if len(table.array)]
        place = choose_sheet(str(path), [table.name or "" for table in tables], filled, sheet)
        return _from_astropy(str(path), tables[place].to_table(use_names_over_ids=True))


def _from_astronomical_text(path: Path, lines: list[str]) -> Table | None:
    """ECSV, IPAC, or a table with a byte-by-byte description. None for other text."""
    from astropy.io import ascii

    numbered = list(enumerate(lines, start=1))
    starts = [n for n, line in numbered if "yte-" in line and _BYTES.match(line)]
    barred = [n for n, line in numbered if line[:1] == "|" == line.rstrip()[-1:]]
    with files.damage_reported(path, "table"):
        for place in (n for n, line in enumerate(lines[:100]) if re.match(r"\W*%ECSV", line)):
            return _from_astropy(str(path), ascii.read(lines[place:], format="ecsv", guess=False))
        if header := lines[starts[0] - 1 :] if starts else _in_readme(path):
            if len(starts) > 1 or any(line.startswith("(End)") for line in lines[-5:]):
                raise InputError(f"{path} is the ReadMe of a catalogue. Give the table beside it.")
            reader = ascii.Cds()
            reader.header.get_cols([x for line in header if (x := line.removeprefix("#").strip())])
            last = max(n for n, line in numbered if line.strip() and not _RULE.fullmatch(line))
            end = max((n for n, x in numbered[:last] if starts and _RULE.fullmatch(x)), default=0)
            prose = [(n, x) for n, x in numbered[:end] if not re.match(r"#?\s*\d+[- ] ", x)]
            return _sliced(str(path), reader, numbered[end:last])._replace(comments=prose)
        below = "".join(lines[barred[-1] :][:2]) if 0 < len(barred) <= 4 else ""
        if re.search(r"\d", below) and "|" not in below:  # Markdown has bars in its rows too
            (reader := ascii.Ipac()).header.get_cols(lines[: barred[-1]])
            prose = [(n, line) for n, line in numbered if line.startswith(("\\", "#"))]
            return _sliced(str(path), reader, numbered[barred[-1] :])._replace(comments=prose)
    return None


def _in_readme(path: Path) -> list[str]:
    """The lines of the ReadMe beside a file, from those that describe it."""
    with contextlib.suppress(InputError):  # then it is no catalogue's
        lines = files.read_text(path.with_name("ReadMe"), "ReadMe").split("\n")
        for place, line in enumerate(lines):
            patterns = re.split(r"[,\s]+", match[1]) if (match := _BYTES.match(line)) else []
            if any(fnmatch.fnmatch(path.name.removesuffix(".gz"), p) for p in patterns):
                return lines[place:]
    return []


def _sliced(path: str, reader: "BaseReader", lines: list[tuple[int, str]]) -> Table:
    """Rows of fixed width. Astropy's readers would drop a digit that strays from its column."""
    declared, rows = reader.header.cols, []
    lines = [(place, line) for place, line in lines if line.strip() and line[0] not in "#\\"]
    require_size(path, len(lines), len(declared))
    for place, line in lines:
        cells = [line[column.start : column.end].strip() for column in declared]
        if "".join(cells).replace(" ", "") != line.replace(" ", "").replace("|", ""):
            cells = line.split()
        if len(cells) != len(declared):
            raise InputError(f"{path}, line {place}: the cells do not lie where the header says.")
        rows.append((place, tuple(cells)))
    columns: list[Column] = []
    for own, *cells in zip(declared, *(cells for _, cells in rows), strict=True):
        about = getattr(own, "description", None) or ""
        nulls = [fill[0] for fill in reader.data.fill_values if fill[2:] == (own.name,)]
        nulls += re.findall(r"^\S*\?=(\S+)", about)  # which astropy misses behind a note's star
        values = set(map(number, nulls)) - {None}
        cells = ["" if c in nulls or (values and number(c) in values) else c for c in cells]
        name = with_unit(own.name, getattr(own, "unit", ""))
        columns.append(Column(name, cells, f"column {len(columns) + 1}", about))
    return Table(path, columns, [place for place, _ in rows])


def _from_xlsx(path: Path, raw: bytes, sheet: int | str | None) -> Table:
    """The sheet that is asked for, or else the only visible one with numbers."""
    from openpyxl import load_workbook

    with files.damage_reported(path, "table"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files.require_small(sum(entry.file_size for entry in archive.infolist()), path, "table")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is not an xlsx workbook. Unpack it, or save it as xlsx.")
        has_formulas = any(re.search(rb"<f[ >]", archive.read(name)) for name in archive.namelist())
        passes = (False, True) if has_formulas else (True,)  # for formulas, then their results
        books = [load_workbook(io.BytesIO(raw), read_only=True, data_only=x) for x in passes]
        pages = list(zip(*(book.worksheets for book in books), strict=True))
        shown = [i for i, (page, *_) in enumerate(pages) if page.sheet_state == "visible"]
        read = {i: _sheet_rows(str(path), pages[i]) for i in shown if sheet is None}
        filled = [i for i, rows in read.items() if any(holds_numbers(c) for _, c in rows)]
        place = choose_sheet(str(path), [page.title for page, *_ in pages], filled, sheet)
        rows = read.get(place) or _sheet_rows(str(path), pages[place])
    width = max((len(cells) for _, cells in rows), default=0)
    require_size(str(path), len(rows), width)
    content, comments = list[Row](), list[Row]()
    for line, cells in rows:
        first, is_comment = COMMENT.subn("", cells[0], count=1)
        row = (first, *cells[1:], *[""] * (width - len(cells)))
        (comments if is_comment else content).append((line, row))
    return lay_out(str(path), content, comments, lambda line: [], "row")


def _sheet_rows(path: str, pages: tuple["Worksheet", ...]) -> list[Row]:
    for page in pages:
        page.reset_dimensions()  # some programs state too small a size
    rows: list[Row] = []
    for line, same in enumerate(zip(*(page.rows for page in pages), strict=True), start=1):
        if any(cells := tuple(map(_text, same[0], same[-1]))):
            rows.append((line, cells))
            require_size(path, len(rows), len(cells))
    return rows


def _text(formula: "Cell", result: "Cell") -> str:
    if result.value is None:  # a formula that was never calculated must not pass for a gap
        return str(formula.value or "") if result.data_type == "n" else ""
    if result.data_type == "n" and "%" in result.number_format:
        return f"{100 * result.value:g}%"  # as it is shown: a fraction is in no column's unit
    return " ".join(str(result.value).replace("\N{MINUS SIGN}", "-").split())
