"""A table from a file of any format, which is told by its content."""

import re
from pathlib import Path

from jaxmoments._core import InputError
from jaxmoments.io.files import decode, read_bytes
from jaxmoments.io.tables._archives import from_ned
from jaxmoments.io.tables._astronomy import from_cds, from_ecsv, from_fits, from_ipac, from_votable
from jaxmoments.io.tables._cells import Table, require_few_rows
from jaxmoments.io.tables._delimited import from_text, warn_if_cut_short
from jaxmoments.io.tables._latex import from_latex
from jaxmoments.io.tables._xlsx import from_xlsx

# What word processors and web pages put in place of a minus or a space.
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": None, "\f": " "})


def read_table(path: Path, sheet: int | str | None = None) -> Table:
    """`sheet` chooses among a workbook's sheets or another file's tables, by name or from 1."""
    raw = read_bytes(path, "table")
    if raw.startswith(b"SIMPLE  ="):
        return from_fits(path, raw, sheet)
    if raw.startswith(b"PK\x03\x04"):
        return from_xlsx(path, raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    text = decode(raw, path, "table").translate(_PLAIN)
    if re.match(r"\s*<(\?xml|!doctype|!--|html|votable|table)", text, re.IGNORECASE):
        if re.search("<VOTABLE", text[:10_000]):
            return from_votable(path, text, sheet)
        raise InputError(f"{path} is XML or a web page. Save the table as VOTable, CSV or FITS.")
    lines = text.split("\n")
    require_few_rows(path, sum(map(bool, lines)))
    standard = from_ecsv(path, lines) or from_cds(path, lines) or from_ned(path, lines)
    if not standard and (typeset := from_latex(path, text, sheet)):
        return typeset
    if sheet is not None:
        raise InputError(f"{path} is text, so `sheet` has no meaning. Remove it.")
    table = standard or from_ipac(path, lines) or from_text(path, lines)
    warn_if_cut_short(table, lines)
    return table
