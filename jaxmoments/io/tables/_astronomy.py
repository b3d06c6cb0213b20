"""Tables that keep units apart from names: FITS, VOTable, ECSV, IPAC, and those of the CDS."""

import fnmatch
import io
import itertools
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.io.files import damaged, opened_fits, read_text
from jaxmoments.io.tables._cells import (
    Row,
    Table,
    choose_sheet,
    is_null,
    is_number,
    no_rows,
    require_few_rows,
    with_unit,
)
from jaxmoments.io.tables._delimited import from_text
from jaxmoments.io.tables._layout import described

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.table import Column


_START = re.compile(r"(#?)\s*Byte-by-byte Description(?: of file)?:?(.*)", re.IGNORECASE)
_RULE = re.compile(r"#?\s*(-{6,}|={6,})\s*")


def from_fits(path: Path, raw: bytes, sheet: int | str | None) -> Table:
    """A binary or ASCII table: a row for each frequency, or one row of arrays."""
    from astropy import table
    from astropy.io import fits

    with opened_fits(raw, path, "table") as parts:
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{path} holds no FITS table. Check that it is not cut short.")
        filled = [place for place, part in enumerate(tables) if part.header["NAXIS2"]]
        chosen = tables[choose_sheet(path, [part.name for part in tables], filled, sheet)]
        names = [with_unit(column.name, column.unit) for column in chosen.columns]
        columns = list(table.Table.read(chosen).itercols())
        descriptions = [_fits_description(chosen.header, n) for n in range(1, len(names) + 1)]
        nulls = [str(chosen.header.get(f"TNULL{n}", "")) for n in range(1, len(names) + 1)]
        notes = _fits_notes(parts[0].header) + _fits_notes(chosen.header)
    if columns and len(columns[0]) == 1 and any(np.ndim(column[0]) for column in columns):
        arrays = [column[0].ravel() if np.ndim(column[0]) else column for column in columns]
        longest = max(map(len, arrays))
        columns = [array if len(array) == longest else np.full(longest, "") for array in arrays]
    # Astropy knows TNULL only for integers, as the standard has it.
    rows = [
        (n, ["" if is_null(cell, null) else cell for cell, null in zip(cells, nulls, strict=True)])
        for n, cells in _rows(path, columns, itertools.count(1))
    ]
    return Table(path, names, rows, notes, "row", descriptions=descriptions)


def _fits_description(header: "Header", number: int) -> str:
    comment = header.comments[key] if (key := f"TTYPE{number}") in header else ""
    return str(header.get(f"TCOMM{number}", "" if comment.startswith("label for") else comment))


def _fits_notes(header: "Header") -> list[Row]:
    """Comments, and cards such as BUNIT that may speak for a column."""
    wanted = re.compile(r"COMMENTS?|(?!TUNIT\d).*UNITS?|NULL|BLANK|MISSING|BAD_DATA")
    return [(0, [f"{key} = {text}"]) for key, text in header.items() if wanted.fullmatch(key)]


def from_votable(path: Path, text: str, sheet: int | str | None) -> Table:
    """A table whose rows are in the file, as text or in base 64."""
    from astropy.io import votable

    if re.search(r"(?i)<!ENTITY|<(\w+:)?(STREAM[^>]*\shref|FITS|PARQUET)\b", text):
        raise InputError(
            f"{path} refers to data elsewhere, which are not fetched. Save it with its rows as "
            "TABLEDATA."
        )
    # Astropy would set aside memory for whatever sizes are declared.
    if any(len(size) > 4 for size in re.findall(r"""arraysize\s*=\s*["']([\dx]+)""", text)):
        raise InputError(f"{path} has a column of long arrays. Save it without that column.")
    text = re.sub(r"""^\s*<\?xml[^>]*>|\snrows\s*=\s*["']\d*["']""", "", text)
    require_few_rows(path, len(re.findall("<TR[ >]", text)))
    try:
        with warnings.catch_warnings(action="ignore"):
            content = io.BytesIO(f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode())
            tables = list(votable.parse(content, verify="ignore").iter_tables())
            filled = [place for place, table in enumerate(tables) if len(table.array)]
            titles = [table.name or table.ID or "" for table in tables]
            chosen = tables[choose_sheet(path, titles, filled, sheet)]
            columns = list(chosen.to_table().itercols())
            names = [with_unit(field.name, field.unit) for field in chosen.fields]
    except InputError:
        raise
    except Exception as error:  # astropy and the XML parser raise many kinds
        raise damaged(path, "table", error) from None
    descriptions = [" ".join((field.description or "").split()) for field in chosen.fields]
    notes = [(0, [chosen.description])] if chosen.description else []
    rows = _rows(path, columns, itertools.count(1))
    return Table(path, names, rows, notes, "row", descriptions=descriptions)


def from_ecsv(path: Path, lines: list[str]) -> Table | None:
    """None for any other text."""
    from astropy.io import ascii

    start = next((i for i, line in enumerate(lines) if re.match(r"\W*# *%ECSV", line)), None)
    if start is None:
        return None
    kept = {n: line for n, line in enumerate(lines[start:], start + 1) if line.strip()}
    try:
        with warnings.catch_warnings(action="ignore"):
            table = ascii.read(list(kept.values()), format="ecsv", guess=False)
    except Exception as error:  # astropy and YAML raise many kinds
        plain = from_text(path, lines)  # which names the line, if one is at fault
        for column in range(plain.width):
            if is_number(plain.rows[0][1][column]):
                plain.numbers(column)
        raise damaged(path, "table", error) from None
    names = [with_unit(name, getattr(table[name], "unit", None)) for name in table.colnames]
    numbers = [n for n, line in kept.items() if not line.lstrip().startswith("#")][1:]
    columns = list(table.itercols())
    descriptions = [column.info.description or "" for column in columns]
    meta = next(
        (n for n, line in kept.items() if re.match(r"# meta:", line)), numbers[0] if numbers else 0
    )
    notes = [(n, [line.lstrip("# ")]) for n, line in kept.items() if n > meta and line[0] == "#"]
    return Table(path, names, _rows(path, columns, numbers), notes, descriptions=descriptions)


def _rows(path: Path, columns: list["Column"], numbers: Iterable[int]) -> list[Row]:
    if not columns or not len(columns[0]):
        raise no_rows(path)
    require_few_rows(path, len(columns[0]))
    rows = map(list, zip(*map(_cells, columns), strict=True))
    return list(zip(numbers, rows, strict=False))


def _cells(column: "Column") -> list[str]:
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind == "O" and values.ndim == 1:  # text of any length
        given = values[~np.broadcast_to(getattr(column, "mask", False), values.shape)]
        values = values.astype(str) if all(isinstance(cell, str) for cell in given) else values
    if values.ndim != 1 or values.dtype.kind not in "biufSU":
        return ["an array or object"] * len(column)
    # As text, a float32 keeps the digits that it was made from.
    text = np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values.astype(str)
    return [cell.strip() for cell in np.where(getattr(column, "mask", False), "", text).tolist()]


def from_ipac(path: Path, lines: list[str]) -> Table | None:
    """None for any other text. Astropy's reader would drop digits that stray under a bar."""
    kept = [(n, line) for n, line in enumerate(lines, 1) if line.strip() and line[0] not in "\\#"]
    is_barred = [line.lstrip().startswith("|") for _, line in kept]
    if not any(is_barred):
        return None
    start = is_barred.index(True)
    header = [line for _, line in kept[start : start + sum(is_barred)]]
    body = kept[start + len(header) :]
    parts = [[_undashed(cell) for cell in line.strip().split("|")[1:-1]] for line in header]
    has_bars_all_round = any(is_number(cell) for cells in parts[:3] for cell in cells)
    if has_bars_all_round or len(header) > 4 or any(is_barred[start + len(header) :]):
        return None
    if not body:
        raise no_rows(path)
    if len(set(map(len, parts))) > 1:
        raise InputError(
            f"{path}, line {kept[start][0]}: the header's lines differ in their number of bars. "
            "Give each column a name, a type and a unit."
        )
    names, _, units, nulls = parts + [[""] * len(parts[0])] * (4 - len(parts))
    bars = [place for place, character in enumerate(header[0]) if character == "|"]
    rows = []
    for number, line in body:
        if len(cells := line.split()) != len(names):
            cells = [line[left:right].strip() for left, right in itertools.pairwise(bars)]
            is_astray = any(line[bar : bar + 1].strip() for bar in bars) or line[bars[-1] :].strip()
            if is_astray or len(line) < bars[-1]:
                raise InputError(
                    f"{path}, line {number}: the cells do not lie between the header's bars. "
                    "Line them up, and check that the file is not cut short."
                )
        cells = ["" if is_null(c, null) else c for c, null in zip(cells, nulls, strict=True)]
        rows.append((number, cells))
    notes = [(n, [line[1:]]) for n, line in enumerate(lines, 1) if line.startswith(("\\", "#"))]
    return described(Table(path, list(map(with_unit, names, units)), rows, notes))


def _undashed(cell: str) -> str:
    """Old headers are padded with dashes. A null such as -999 keeps its own."""
    return cell.strip() if is_number(cell.strip()) else cell.strip("- \t")


def from_cds(path: Path, lines: list[str]) -> Table | None:
    """None for other text. The description is in the file, or in a ReadMe beside it."""
    starts = [place for place, line in enumerate(lines) if _START.match(line)]
    if not starts:
        described = _in_readme(path)
        return _table(path, described, list(enumerate(lines, 1)), []) if described else None
    text = [line for line in lines if line.strip() and not _RULE.fullmatch(line)]
    ends = [place for place, line in enumerate(text) if line.startswith("(End)")]
    if len(starts) > 1 or (ends and ends[0] == len(text) - 1):
        raise InputError(
            f"{path} is the ReadMe of a catalogue. Give the table that lies beside it."
        )
    rules = [place for place, line in enumerate(lines) if _RULE.fullmatch(line)]
    filled = [place for place, line in enumerate(lines) if line.strip() and place not in rules]
    rules = [place for place in rules if starts[0] < place < filled[-1]]
    if len(rules) < 3:
        raise no_rows(path)
    prose = [*range(starts[0]), *range(rules[2], rules[-1])]
    notes = [(place + 1, [lines[place]]) for place in prose if place not in rules]
    body = list(enumerate(lines, 1))[rules[-1] + 1 :]
    return _table(path, lines[starts[0] : rules[2] + 1], body, notes)


def _in_readme(path: Path) -> list[str]:
    """The lines that describe this file."""
    if not (readme := path.with_name("ReadMe")).is_file():
        return []
    try:
        lines = read_text(readme, "ReadMe").split("\n")
    except InputError:  # then it is no catalogue's
        return []
    for place, line in enumerate(lines):
        patterns = re.split(r"[,\s]+", match[2]) if (match := _START.match(line)) else []
        if any(fnmatch.fnmatch(path.name.removesuffix(".gz"), pattern) for pattern in patterns):
            return lines[place:]
    return []


def _table(path: Path, header: list[str], body: list[tuple[int, str]], notes: list[Row]) -> Table:
    columns = _cds_columns(path, [line.removeprefix("#") for line in header if line.strip()])
    rows = [
        (number, _cds_cells(path, number, line, columns))
        for number, line in body
        if line.strip() and not _RULE.fullmatch(line) and not line.startswith("#")
    ]
    if not rows:
        raise no_rows(path)
    names = [with_unit(column.name, column.unit) for column in columns]
    return Table(path, names, rows, notes, descriptions=[column.description for column in columns])


def _cds_columns(path: Path, header: list[str]) -> list["Column"]:
    from astropy.io import ascii

    reader = ascii.Cds()
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.header.get_cols([header[0].lstrip(), *(line.strip() for line in header[1:])])
    except Exception as error:  # astropy raises many kinds
        raise damaged(path, "table", error) from None
    if not reader.header.cols:
        raise damaged(path, "table", "it describes no columns")
    return list(reader.header.cols)


def _cds_cells(path: Path, number: int, line: str, columns: list["Column"]) -> list[str]:
    """Astropy's reader would drop digits that stray outside their bytes."""
    cells = [line[column.start : column.end].strip() for column in columns]
    if "\t" in line or len("".join("".join(cells).split())) != len(re.sub(r"[\s|]", "", line)):
        cells = line.split()
    if len(cells) != len(columns):
        raise InputError(
            f"{path}, line {number}: the cells do not lie in the bytes that are described. Line "
            "them up, or fetch the file again."
        )
    nulls = (getattr(column, "null", "") for column in columns)
    return ["" if is_null(cell, null) else cell for cell, null in zip(cells, nulls, strict=True)]
