"""A table from a file of any format, which its content tells."""

import csv
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from jaxmoments._core import InputError
from jaxmoments.io.files import decode, read_bytes
from jaxmoments.io.tables import _formats
from jaxmoments.io.tables._delimited import from_text
from jaxmoments.io.tables._latex import from_latex
from jaxmoments.io.tables._table import Table, require_size

if TYPE_CHECKING:
    from astropy import table as astropy

Source: TypeAlias = "str | os.PathLike[str] | astropy.Table"


def read_table(source: Source, sheet: int | str | None = None) -> Table:
    """`sheet` chooses among a workbook's sheets or another file's tables, by name or from 1."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "itercols") or sheet is not None:
            raise InputError("Give the path of a file, or an astropy Table and no `sheet`.")
        return _formats.from_astropy("The table", source)
    raw = read_bytes(path := Path(source), "table")
    if raw.startswith(b"SIMPLE  ="):
        return _formats.from_fits(path, raw, sheet)
    if raw.startswith(b"PK\x03\x04"):
        return _formats.from_xlsx(path, raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    text = decode(raw, path, "table").replace("\N{MINUS SIGN}", "-").replace("\u200b", "")
    if re.match(r"(?i)\s*<(\?xml|!doctype|!--|html|votable|table)", text):
        if "<VOTABLE" in text[:10_000]:
            return _formats.from_votable(path, text, sheet)
        raise InputError(f"{path} is XML or a web page. Save the table as VOTable, CSV or FITS.")
    lines = text.split("\n")
    require_size(str(path), sum(map(bool, lines)))
    if typeset := from_latex(str(path), text, sheet):
        return typeset
    if sheet is not None:
        raise InputError(f"{path} is text, so `sheet` has no meaning. Remove it.")
    try:
        return _formats.from_astronomical_text(path, lines) or from_text(str(path), lines)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotation marks.") from None
