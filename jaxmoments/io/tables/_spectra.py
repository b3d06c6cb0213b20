"""The measurements in a table of any shape, with the source and the instrument of each.

Wide catalogues and tables on their side are first given a row for each measurement.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxmoments._core import InputError, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._archives import of_an_archive
from jaxmoments.io.tables._calibration import calibration_errors
from jaxmoments.io.tables._cells import Table, is_number, is_quantity
from jaxmoments.io.tables._columns import ROLES, find_columns, stated_columns
from jaxmoments.io.tables._labels import Points, find_labels
from jaxmoments.io.tables._measurements import Keys, Measurements, of_rows, unit_ratio
from jaxmoments.io.tables._names import Kind, bare, is_magnitude, meaning, meanings
from jaxmoments.io.tables._units import has_brightness, plain

_UNIT = r"[kMGT]Hz|[cmu\u03bc]m|microns?"
_NUMBER = r"(?<![\d.])\d+(?:[.p]\d+)?"
_BAND = re.compile(
    rf"(?:\bat )?({_NUMBER}|(?<![\d.])\d_\d+(?=_?[GT]Hz))[\s_-]?({_UNIT})(?![a-z])", re.IGNORECASE
)
_FLUX = re.compile(r"[SF]_?(int|peak|tot|p|i)?", re.IGNORECASE)
_ERROR = re.compile(r"[ed]_?[SF]|[SF]_?e")
_COMPANIONS = (Kind.SIGMA, Kind.DIFFERENCE, Kind.LIMIT, Kind.DETECTION, Kind.FLAG)

_ROUNDING = 0.15  # of an error, in the catalogues that copy it


def upright(table: Table) -> Table:
    """The table transposed, if its rows are clearly the frequencies, values and errors."""
    if not 2 <= len(table.rows) <= 12 or table.width < 3:
        return table
    labels = table.cells(0)
    kinds = [meaning(label).kind for label in labels]
    if Kind.FREQUENCY in kinds and Kind.VALUE in kinds and not any(map(is_quantity, labels)):
        if any(meaning(name).kind is Kind.FREQUENCY for name in table.names):
            return table
        names, start = labels, 1
    elif not table.names and _are_three_rows(table):
        names, start = [], 0
        warn(
            f"{table.path}: its three rows are taken for frequencies, values and errors. Begin "
            "each with its name to confirm that, or give `columns`."
        )
    else:
        return table
    rows = [(column + 1, table.cells(column)) for column in range(start, table.width)]
    notes = [(0, cells) for _, cells in table.notes]
    origins = [f"{table.row_word} {number}" for number, _ in table.rows]
    return Table(table.path, names, rows, notes, "column", origins=origins)


def _are_three_rows(table: Table) -> bool:
    """A row of an upright table falls from its value to its error, so a rising one is no such."""
    if len(table.rows) != 3 or table.width < 4:
        return False
    if not all(is_number(cell) for _, cells in table.rows for cell in cells):
        return False
    nu, _, sigma = np.array([table.numbers(column) for column in range(table.width)]).T
    is_ordered = (np.diff(nu) > 0).all() or (table.width > 6 and (np.diff(nu) < 0).all())
    return bool(is_ordered and (nu > 0).all() and (sigma > 0).all())


class _Column(NamedTuple):
    place: int
    name: str  # without the frequency
    frequency: str  # with its unit, if it has one


def bands(table: Table, frequency_unit: str | None) -> dict[str, Table]:
    """Of a catalogue with a column for each frequency, a table for each, by that column's name.

    Empty for any other table.
    """
    groups: dict[str, list[_Column]] = {}
    found, key = meanings(table), ""
    for place, name in enumerate(table.names):
        column, own = _without_frequency(table, place)
        if not own and found[place].kind is Kind.FREQUENCY and found[place].rank:
            return {}
        is_companion = meaning(name).kind in _COMPANIONS or name[:1] in "[("
        # An error without a frequency is that of the column before it, if each has its own.
        key = own or (key if is_companion and table.names.count(name) > 1 else "")
        if key:
            groups.setdefault(key, []).append(column)
    values = {key: [c for c in group if _is_flux(c.name)] for key, group in groups.items()}
    values = {key: columns for key, columns in values.items() if columns}
    if len(values) < 2:
        return {}
    tables = {}
    for key, (first, *_) in values.items():
        if is_number(first.frequency) and frequency_unit is None:
            raise InputError(
                f"{table.path} seems to have a column for each frequency, but "
                f"{table.names[first.place]!r} does not say in which unit. Give `frequency_unit`, "
                "or name the columns as in S_1400MHz. If it has not, give `columns`."
            )
        places = [column.place for column in groups[key]]
        tables[table.names[first.place]] = table._replace(
            names=["frequency", *(column.name for column in groups[key])],
            rows=[(n, [first.frequency, *(row[i] for i in places)]) for n, row in table.rows],
            descriptions=["", *map(table.about, places)],
            origins=["header", *(f"column {place + 1}" for place in places)],
            margin=0,
            may_have_no_header=False,
        )
    return tables


def _without_frequency(table: Table, place: int) -> tuple[_Column, str]:
    """The column, and what it shares with the others of its frequency."""
    name = plain(table.name(place))
    label = bare(name)
    described = {_frequency(match) for match in _BAND.finditer(plain(table.about(place)))}
    numbers = list(re.finditer(_NUMBER, label))
    if len(stated := list(_BAND.finditer(name))) == 1:
        frequency, rest = _frequency(stated[0]), name.replace(stated[0][0], " ", 1)
        key = frequency.lower()
    elif len(numbers) == 1 and not stated:
        key, rest = numbers[0][0].replace("p", "."), name.replace(numbers[0][0], " ", 1)
        frequency = min(described) if len(described) == 1 else key
    else:
        key = re.sub("^[eElfnqu]_", "", label)
        owners = [other for other, each in enumerate(table.names) if bare(each) == key]
        about = plain(table.about(owners[0])) if owners else ""
        if len(described := {_frequency(match) for match in _BAND.finditer(about)}) != 1:
            return _Column(place, name, ""), ""
        is_flux = has_brightness(table.name(owners[0]))
        frequency, rest = min(described), name.replace(key, "flux", 1) if is_flux else name
    rest = re.sub(r"\(\s*\)|\[\s*\]", "", rest)
    label = re.sub(r"[\s_]+", "_", bare(rest)).strip("_,")
    unit = rest.removeprefix(bare(rest))
    label = "error" if _ERROR.fullmatch(label) and "_" not in label else label
    label = re.sub(r"^(\w_)?F$", r"\1S", label)
    return _Column(place, f"{label or 'flux'}{unit and ' '}{unit.strip()}", frequency), key


def _frequency(match: re.Match[str]) -> str:
    return f"{re.sub('[p_]', '.', match[1])} {match[2]}"


def _is_flux(name: str) -> bool:
    kind, rank = meaning(name)
    if kind in _COMPANIONS or is_magnitude(name) or re.match("[lfnqrox]_(?!nu|int|peak|tot)", name):
        return False
    is_named = (kind is Kind.VALUE and rank > 0) or bool(_FLUX.fullmatch(bare(name)))
    return is_named or has_brightness(name)


def measurements(table: Table, keys: Keys) -> Measurements:
    """In the file's order; for a catalogue with a column for each frequency, column by column."""
    stated = {role: choice for role, choice in keys.columns.items() if role in ROLES}
    labels = {role: choice for role, choice in keys.columns.items() if role not in ROLES}
    if not stated and (archive := of_an_archive(table)):
        _require_no_calibration(table, keys, "is an archive's export")
        chosen = {role: table.cells(i) for role, i in stated_columns(table, labels).items()}
        table, stated = archive
        table = table._replace(
            names=[*table.names, *(f"chosen {n}" for n in range(len(chosen)))],
            rows=[
                (number, [*cells, *(texts[row] for texts in chosen.values())])
                for row, (number, cells) in enumerate(table.rows)
            ],
        )
        labels = {role: table.width - len(chosen) + n for n, role in enumerate(chosen, 1)}
    elif not stated:
        table = upright(table)
    places = stated_columns(table, labels)
    if "frequency" not in stated and (wide := bands(table, keys.frequency_unit)):
        _require_no_calibration(table, keys, "has a column for each frequency")
        found = _of_bands(wide, stated, keys)
        names = find_labels(table, None, (), places.get("source"), None).sources
        names = names or [""] * len(table.rows)
        names = [
            name or f"{table.row_word} {number}"
            for name, (number, _) in zip(names, table.rows, strict=True)
        ]
        found = found._replace(sources=names * len(wide))
    else:
        columns = find_columns(table, stated, not table.is_compiled, places.get("calibration"))
        found = of_rows(table, columns, keys)
        if (place := places.get("calibration")) is not None:
            rms = calibration_errors(table, place, columns["value"], found, keys)
            found, columns = found._replace(calibration=rms), columns | {"calibration": place}
        sources, instruments, guess = find_labels(
            table,
            _detections(found),
            columns.values(),
            places.get("source"),
            places.get("instrument"),
        )
        found = found._replace(sources=sources, instruments=instruments)
        if guess and found.calibration is not None:
            warn(f"{table.path}: {guess}")
        if len(set(sources or ()) - {""}) > 1:
            unnamed = (row for row, name in enumerate(sources or ()) if not name)
            found = found.without(dict.fromkeys(unnamed, "it names no source"))
        if table.is_compiled:
            found = found.without(_repeats(found))
    if found.unmarked:
        warn(found.unmarked)
    _require_some(table, found)
    return found


def _require_no_calibration(table: Table, keys: Keys, kind: str) -> None:
    if "calibration" in keys.columns:
        raise InputError(
            f"{table.path} {kind}, so it has no column of calibration errors to read. Give them "
            "to the fit, or in a run file as `calibration` under [data]."
        )


def _detections(found: Measurements) -> Points:
    values = found.values.copy()
    values[list(found.limits)] = np.nan
    sigma = np.nan_to_num(found.sigma * unit_ratio(found.sigma_unit, found.value_unit))
    return Points(found.frequencies, values, sigma)


def _of_bands(tables: dict[str, Table], stated: dict[str, int | str], keys: Keys) -> Measurements:
    """In the unit of the first band."""
    parts: list[Measurements] = []
    for name, table in tables.items():
        has_unit = not table.rows[0][1][0][-1].isdigit()
        own = keys._replace(frequency_unit=None) if has_unit else keys
        try:
            columns = find_columns(table, {**stated, "frequency": 1}, needs_errors=False)
            part = of_rows(table, columns, own)
        except InputError as error:
            raise InputError(f"Among the columns that belong with {name!r}: {error}") from None
        first = parse_unit((parts or [part])[0].value_unit)
        of_values, of_sigma = parse_unit(part.value_unit), parse_unit(part.sigma_unit)
        if {of_values.base, of_sigma.base} != {first.base}:
            raise InputError(
                f"{table.path}: {name!r} or its error is not in a unit like {first}. "
                "Convert the columns to one kind of unit."
            )
        parts.append(
            part._replace(
                values=part.values * (of_values.scale / first.scale),
                sigma=part.sigma * (of_sigma.scale / first.scale),
                places=[f"{place}, column {name!r}" for place in part.places],
                left_out={row: why for row, why in part.left_out.items() if row not in part.gaps},
            )
        )
    starts = [(n * len(part.values), part) for n, part in enumerate(parts)]
    return Measurements(
        frequencies=np.concatenate([part.frequencies for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        sigma=np.concatenate([part.sigma for part in parts]),
        value_unit=parts[0].value_unit,
        sigma_unit=parts[0].value_unit,
        places=[place for part in parts for place in part.places],
        limits={at + row: limit for at, part in starts for row, limit in part.limits.items()},
        left_out={at + row: why for at, part in starts for row, why in part.left_out.items()},
        gaps={at + row for at, part in starts for row in part.gaps},
        apart={at + row for at, part in starts for row in part.apart},
        assumed={at + row for at, part in starts for row in part.assumed},
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        unmarked=parts[0].unmarked if all(part.unmarked for part in parts) else "",
    )


def _repeats(found: Measurements) -> dict[int, str]:
    """One measurement that several catalogues have copied must count once."""
    earlier: dict[tuple[object, ...], list[int]] = {}
    repeats = {}
    for row in np.flatnonzero(~np.isnan(found.values)).tolist():
        key = found.frequencies[row], found.values[row], row in found.limits
        own = earlier.setdefault((*key, found.sources and found.sources[row]), [])
        same = [i for i in own if math.isclose(found.sigma[i], found.sigma[row], rel_tol=_ROUNDING)]
        if same:
            repeats[row] = f"it repeats {found.places[same[0]].rpartition(', ')[2]}"
        else:
            own.append(row)
    return repeats


def _require_some(table: Table, found: Measurements) -> None:
    if not np.isnan(found.values).all():
        return
    for row in (row for row in found.left_out if row not in found.gaps):
        raise InputError(
            f"No row can be used. {found.places[row]} is left out, as {found.left_out[row]}. Give "
            "each value a frequency and an error, and check `columns` and the units."
        )
    raise InputError(f"{table.path}: every value is empty. Check `columns`.")
