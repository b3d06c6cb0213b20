"""The measurements in a table of any shape, with the source and the instrument of each."""

import collections
import itertools
import re
from collections.abc import Mapping

import numpy as np

from jaxmoments._core import InputError, warn
from jaxmoments.io.files import TableKeys
from jaxmoments.io.tables._archives import of_an_archive
from jaxmoments.io.tables._cells import is_blank, number, reading, typed
from jaxmoments.io.tables._doubts import check_one_source
from jaxmoments.io.tables._measurements import NO_VALUE, Measurements, of_rows
from jaxmoments.io.tables._names import bare, chosen, find_columns, is_affix, kind, of_kind
from jaxmoments.io.tables._table import Column, Table, Texts

_BESIDE_ARCHIVES = {"source", "instrument", "calibration"}  # other `columns` overrule their layout
_NUMBER = r"(?<![\d.])(\d+(?:[.p]\d+)?)"
_BAND = re.compile(rf"(?i)(?:\bat )?{_NUMBER}[ _-]?([kMGT]Hz|[cmu\u03bc]m|microns?)(?![a-z])")
_NUMBERED = re.compile(rf"{_NUMBER}()(?![^\[(]*[\])])")


@np.errstate(all="ignore")  # what overflows is left out
def measurements(table: Table, keys: TableKeys) -> Measurements:
    """In the file's order; for a catalogue with a column for each frequency, column by column."""
    choices, table = keys.columns.model_dump(exclude_none=True), _upright(table)
    archive = None if choices.keys() - _BESIDE_ARCHIVES else of_an_archive(table)
    bands = {} if archive or "frequency" in choices else _bands(table, keys)
    if "calibration" in choices and (bands or archive):
        what = "is an archive's export" if archive else "has a column for each frequency"
        raise InputError(f"{table.path} {what}, so give `calibration` to the fit, not as a column.")
    if bands:
        return _of_bands(table, bands, choices, keys)
    stated = {role: chosen(table, choice) for role, choice in choices.items()}
    columns = find_columns(table := archive or table, stated)
    found = _with_labels(table, columns, of_rows(table, columns, keys))
    return _without_copies(found) if archive else found


def _without_copies(found: Measurements) -> Measurements:
    """Catalogues copy one another, so a value that recurs at one frequency counts once."""
    keys = zip(found.frequencies, found.values, found.is_limit, found.sources, strict=True)
    rows: dict[tuple[object, ...], int] = {}
    first = np.array([rows.setdefault(key, row) for row, key in enumerate(keys)])
    return found.without(first != np.arange(len(first)), "it repeats " + found.places[first])


def _upright(table: Table) -> Table:
    """The table transposed, if its rows begin with the names of a frequency and a value."""
    names = table.columns[0].sample
    if len(names) > 12 or not {"frequency", "value"} <= set(map(kind, names)):
        return table
    rows = zip(names, table.lines, *(column.texts for column in table.columns[1:]), strict=True)
    columns = [Column(name, cells, f"{table.row_word} {line}") for name, line, *cells in rows]
    comments = [(0, text) for _, text in table.comments]
    return Table(table.path, columns, range(2, table.width + 1), comments, "column")


def _bands(table: Table, keys: TableKeys) -> dict[str, list[Column]]:
    """For each frequency in the names, its columns under names without it. Else empty."""
    groups, band = collections.defaultdict(list), ""
    counts = collections.Counter(column.name for column in table.columns)
    names = _with_frequencies(table, keys.column_frequencies)
    for column, name in zip(table.columns, names, strict=True):
        if found := list(_BAND.finditer(name)) or list(_NUMBERED.finditer(name)):
            band = f"{found[0][1].replace('p', '.')} {found[0][2]}".strip() * (len(found) == 1)
            name = re.sub(r"\(\s*\)|\[\s*\]", "", name.replace(found[0][0], " ", 1)).strip(" _")
            name = re.sub(r"^F?[ _]*(?=[\[(]|$)", "flux ", name) if name or found[0][2] else name
        elif kind(name) in ("frequency", "wavelength"):
            return {}
        elif counts[column.name] == 1:  # a name that each band has belongs to the one before it
            band = ""
        groups[band].append(column._replace(name=name))
    bands = {b: own for b, own in groups.items() if b and of_kind(own, "value", "spectrum")}
    if len(bands) > 1 and any(map(number, bands)) and not keys.frequency_unit:
        raise InputError(
            f"{table.path} seems to have a column for each frequency, but names no unit for them. "
            "Give `frequency_unit` or `column_frequencies`; or if it has not, `columns`."
        )
    return bands if len(bands) > 1 or keys.column_frequencies else {}


def _with_frequencies(table: Table, stated: Mapping[str, float] | None) -> list[str]:
    """The names, with a stated frequency for the word that tells its band, as K in e_Flux_K."""
    if not stated:
        return [typed(column.name) for column in table.columns]
    split = {nu: re.split(r"[\W_]+", bare(chosen(table, name).name)) for name, nu in stated.items()}
    shared = set.intersection(*map(set, split.values()))
    tags = {([w for w in own if w not in shared] or own)[-1]: nu for nu, own in split.items()}
    if len(tags) < len(stated):
        raise InputError("In `column_frequencies`, two have one frequency or last word.")
    last = re.compile(rf"^([^\[(]*)(?<![^\W_])({'|'.join(tags)})(?![^\W_])")
    found = (last.subn(lambda m: f"{m[1]}{tags[m[2]]:.12f}GHz", c.name) for c in table.columns)
    return [name if count else "other" for name, count in found]


def _of_bands(
    table: Table, bands: dict[str, list[Column]], choices: dict[str, int | str], keys: TableKeys
) -> Measurements:
    """Each row of the table is a source."""
    parts: list[Measurements] = []
    for band, columns in bands.items():
        nu = Column("frequency", [band] * len(table.lines), "the header")
        own = table._replace(columns=[nu, *columns])
        stated = {role: chosen(own, choices[role]) for role in choices.keys() & {"value", "sigma"}}
        own_keys = keys if number(band) else keys.model_copy(update={"frequency_unit": None})
        part = of_rows(own, found := find_columns(own, stated | {"frequency": nu}), own_keys)
        if parts and part.unit != parts[0].unit:
            raise table.fault(found["value"], f"it is not in {parts[0].unit}. Convert it.")
        reasons = np.where(part.reasons == NO_VALUE, "", part.reasons)
        parts.append(part._replace(reasons=reasons, places=part.places + f", at {band}"))
    named = [chosen(table, choices["source"])] if "source" in choices else []
    named += of_kind(table.columns, "source", "label") + list(filter(_holds_names, table.columns))
    names = named[0].texts if named else [""] * len(table.lines)
    labels = [name or f"{table.row_word} {n}" for name, n in zip(names, table.lines, strict=True)]
    sources = np.array(labels * len(parts), object)
    arrays = map(np.concatenate, zip(*(part[:-2] for part in parts), strict=True))
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return Measurements._make([*arrays, part.unit, notes])._replace(sources=sources)


def _holds_names(column: Column) -> bool:
    return any(column.sample) and not (is_affix(column) or any(map(reading, column.sample)))


def _with_labels(table: Table, columns: dict[str, Column], found: Measurements) -> Measurements:
    """The measurements with their sources and instruments."""
    free = [c for c in table.columns if id(c) not in map(id, columns.values())]
    source = columns.get("source") or next(iter(of_kind(free, "source")), None)
    observers = of_kind(free, "instrument", "telescope", "reference")
    instrument = columns.get("instrument") or next(iter(observers), None)
    if "calibration" in columns and "instrument" not in columns and of_kind(observers, "reference"):
        remedy = "Give it in `columns` as `instrument`; or the frequencies' column, if they do not."
        raise table.fault(observers[0], f"rows that agree in it may share a gain. {remedy}")
    labels = of_kind(free, "label") + list(filter(_holds_names, of_kind(free, "unnamed")))
    for column in labels if not source and "instrument" not in columns else ():
        check_one_source(table, column, names := list(_labels(column)), found.frequencies)
        if re.search("(?i)source|name", column.name) and len(set(names) - {""}) > 1:
            instrument = instrument or column
            remedy = "If it does, give it in `columns` as `source`; if not, as `instrument`."
            warn(f"{table.path}: {column.name!r} may name several sources. {remedy}")
    found = found._replace(instruments=_labels(instrument)) if instrument else found
    if source and len(set(sources := _labels(source)) - {""}) > 1:
        return found._replace(sources=sources).without(sources == "", "it names no source")
    return found


def _labels(column: Column) -> Texts:
    """Names that differ only in case, spaces or a last full stop take the first spelling.

    If no two rows in turn have the same name, a name holds for the empty cells below it.
    """
    cells = [cell.removesuffix(".0") for cell in column.texts]
    is_once = all(one != other or is_blank(one) for one, other in itertools.pairwise(cells))
    dittos = ("''", '"', "", "...") if is_once else ("''", '"')
    for row in range(1, len(cells)):
        cells[row] = cells[row - (cells[row] in dittos)]
    first, names = dict[str, str](), dict.fromkeys(cells, "")
    for cell in itertools.filterfalse(is_blank, names):
        names[cell] = first.setdefault("".join(typed(cell).casefold().split()).rstrip("."), cell)
    return np.array([names[cell] for cell in cells], object)
