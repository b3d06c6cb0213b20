"""The photometry of one object as NED and VizieR export it, whose columns have fixed names."""

import re

from jaxmoments.io.tables._cells import Reading, is_blank, level, number, reading
from jaxmoments.io.tables._names import bare, of_kind
from jaxmoments.io.tables._table import Column, Table, from_rows, with_unit

# NED has renamed its columns twice. These are the names of all three layouts.
_NED = {
    "value": "nedphotometrymeasurement|fluxdensity",
    "error": "neduncertainty",
    "above": "upperlimitofuncertainty|fdunchigh",
    "below": "lowerlimitofuncertainty|fdunclow",
    "limit": "(upper|lower)limitoffluxdensity|fd(upper|lower)limit",
    "lower": "lowerlimitoffluxdensity|fdlowerlimit",
    "published": "(ned)?units?|frequencymode|uncertainty",
    "significance": "significance",
    "observer": "telescope|instrument",
    "reference": "refcode|reference",
}
_ONLY_NED = {"nedphotometrymeasurement", "neduncertainty", "fdunchigh", "upperlimitoffluxdensity"}
_VIZIER = {"sedfreq": "GHz", "sedflux": "Jy", "sedeflux": "Jy"}


def of_an_archive(table: Table) -> Table | None:
    """The table with plain names and an instrument for each row. None if it is no archive's."""
    keys = {re.sub(r"[\W_]", "", bare(c.name)).lower(): c for c in table.columns[::-1]}
    if keys.keys() & _ONLY_NED and "frequency" in keys:
        parts = [[c.texts for k, c in keys.items() if re.fullmatch(p, k)] for p in _NED.values()]
        rows = []
        for row, line in enumerate(table.lines):
            cells = (" ".join(x[row] for x in own if not is_blank(x[row])) for own in parts)
            rows.append((line, _of_ned(dict(zip(_NED, cells, strict=True)))))
        names = "flux", "error", "flux unit", "significance", "instrument"
        # The newest layout has a second, published frequency, and VOTables may say microns for Hz.
        nu = [c for c in table.columns if re.match(r"Frequency\W+Hz", c.name)] + [keys["frequency"]]
        columns = [nu[0]._replace(name="nu [Hz]"), *from_rows(table.path, names, rows).columns]
    elif keys.keys() >= _VIZIER.keys():
        columns = [_with_default(keys[key], unit) for key, unit in _VIZIER.items()]
        blank = Column("", [""] * len(table.lines), "")
        pairs = zip(*(keys.get(key, blank).texts for key in ("sedfilter", "tabname")), strict=True)
        systems = [band.rpartition(":")[0] or catalogue for band, catalogue in pairs]
        columns.append(Column("instrument", systems, "its filter"))
    else:
        return None
    return table._replace(columns=columns + of_kind(table.columns, "source"), comments=())


def _with_default(column: Column, unit: str) -> Column:
    """VizieR's CSV files have no units."""
    name = column.name if bare(column.name) != column.name else with_unit(column.name, unit)
    return column._replace(name=re.sub("(?i)_?sed.", "", name))


def _of_ned(row: dict[str, str]) -> list[str]:
    """A row's value, 1 sigma error, unit, significance and instrument."""
    unit = "that of a line" if re.search(r"(?i)\bline|km\W*s|jy\W+hz", row["published"]) else "Jy"
    labels = [unit, row["significance"], row["observer"] or row["reference"]]
    error = reading(row["error"]) or Reading("")
    # NED files a limit by its published sign, even that of a magnitude, which falls as flux grows.
    is_lower = bool(row["lower"] or ">" in row["published"]) != ("mag" in row["published"].lower())
    if error.sign or (row["limit"] and not row["value"]) or re.search("[<>]", row["published"]):
        limit = error.value or row["limit"].lstrip("<>") or row["value"]
        return [limit and (error.sign or "<>"[is_lower]) + limit, "", *labels]
    above = row["above"] or error.above or error.value or row["below"]
    up, down = (number(x.lstrip("+-")) for x in (above, row["below"] or error.below or above))
    if up is None or down is None or error.percent:
        return [row["value"], row["error"], *labels]
    multiple = x if (x := level(row["significance"], False)) > 0 else 1
    return [row["value"], f"+{up / multiple:.15e}/-{down / multiple:.15e}", *labels]
