"""Tables of one quantity against another: templates, bands and power spectra."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.io.tables._doubts import check_stand_ins
from jaxmoments.io.tables._formats import Source, read_table
from jaxmoments.io.tables._names import bare, chosen, is_affix, kind, of_kind, require_itself
from jaxmoments.io.tables._quantities import Converter, frequencies, parsed
from jaxmoments.io.tables._table import Column, Numbers, Table

# SpDust gives an emissivity for each hydrogen atom. Times a column density, it is an intensity.
_PER_HYDROGEN = re.compile(r"[ .*]?cm\^?2|(?:/|per) ?H(?:[ -]?atom)?(?![a-z])| H\^?-1")
_TRANSMISSION = re.compile(r"(?i)trans|respon|weight|throughput|gain|tau|\(nu\)")
_NOT_TRANSMITTED = re.compile(r"(?i)(?<![a-z])(db[mi]?(?![a-z])|absor[bp]|reflect|loss|atten|opac)")
_STAND_IN = "Remove the row if it does, or change its last digit if it does not."


def _pair(table: Table, columns: list[Column], role: str) -> tuple[Column, Column]:
    """The frequency and a function of it, which may be named after anything but an error."""
    others = [column for column in columns if not _TRANSMISSION.search(column.name)]
    of_nu = of_kind(others, "frequency", "wavelength") or of_kind(columns[:1], "unnamed")
    rest = [c for c in columns if id(c) not in map(id, of_nu[:1]) and kind(c.name) != "sigma"]
    if len(columns) > 2:
        rest = [c for c in rest if _TRANSMISSION.search(c.name)] or of_kind(rest, "value")
    if not of_nu or len(rest) != 1:
        raise InputError(
            f"{table.path} has {table.width} columns, and it is not clear which hold the frequency "
            f"and the {role}. Name those two so; or for a band, give them as in `columns = [1, 2]`."
        )
    require_itself(table, of_nu[0], "frequency")
    require_itself(table, rest[0], role)
    return of_nu[0], rest[0]


@np.errstate(all="ignore")
def read_template(path: Source, unit: str | None) -> tuple[Numbers, Numbers, str | None]:
    """Frequencies in GHz, values, and the values' unit if the table or `unit` gives one."""
    table = read_table(path)  # to which SpDust may have added free-free emission
    columns = [c for n, c in enumerate(table.columns) if n < 2 or "free-free" not in c.name]
    of_nu, column = _pair(table, [c for c in columns if not is_affix(c)], "value")
    nu, cells = frequencies(table, of_nu, None), parsed(table, column, "value")
    table.require(of_nu, (nu > 0) & (nu < np.inf), "the frequency must be positive")
    check_stand_ins(table, column, cells.numbers, _STAND_IN)
    if re.search(r"/ ?n?H(?!z)|H\^?-1|cm\^?2 ?/? ?sr", column.name):
        column = column._replace(name=_PER_HYDROGEN.sub("", column.name).replace("erg", "erg/cm2"))
    # Only the shape matters, so any beam will do, and a lone T is a name like any other.
    column = column._replace(name="") if column.name == "T" else column
    converter = Converter(table, nu, lambda: nu**0, unit or "Jy/sr")
    factors, unit = converter.factors(column, cells, unit, "unit")
    table.require(column, np.isfinite(factors) & (cells.signs == ""), "it must be a brightness")
    return nu, cells.numbers * factors, unit


@np.errstate(all="ignore")
def band(table: Table, choices: Sequence[int] | None, unit: str | None) -> tuple[Numbers, Numbers]:
    """Frequencies in GHz, and the transmission. `choices` are their columns, from 1."""
    if choices is None:
        of_nu, column = _pair(table, [c for c in table.columns if not is_affix(c)], "transmission")
    elif len(choices) == len(set(choices)) == 2:
        of_nu, column = (chosen(table, choice) for choice in choices)
    else:
        raise InputError("`columns` must give those of frequency and transmission, as [1, 2] does.")
    require_itself(table, column, "transmission")
    if _NOT_TRANSMITTED.search(column.name):
        raise table.fault(column, "it is not the transmission itself. Convert decibels or losses.")
    nu, transmission = frequencies(table, of_nu, unit), table.numbers(column)
    table.require(of_nu, np.isfinite(nu) & (nu >= 0), "a band needs a frequency in every row")
    table.require(column, np.isfinite(transmission), "a band needs a transmission in every row")
    check_stand_ins(table, column, transmission, _STAND_IN)
    return nu, transmission


def multipoles(table: Table) -> tuple[Numbers, int]:
    """Those of a table of power spectra, and the number from 1 of its first column of spectra."""
    if bare(table.columns[0].name).upper().startswith("TEMPERATURE"):  # HEALPix: row k is l = k
        return np.arange(len(table.lines), dtype=float), 1
    return table.numbers(0), 2
