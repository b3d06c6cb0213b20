"""Whose a row is: the source that was measured, and the instrument that measured it."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxmoments._core import warn
from jaxmoments.io.tables._cells import Column, Table, is_blank, is_number, is_quantity
from jaxmoments.io.tables._latex import SECTION
from jaxmoments.io.tables._names import Kind, bare, meaning, words

_OBJECT = "obj(ect)?|target|src|galaxy|gal|cluster|cloud|star|quasar|qso|agn|pulsar|psr|clump"
_SOURCE = re.compile(
    rf"({_OBJECT}|objekt|objet|objeto)s?(name|id|no|number)?|(source|iau|main|common)(name|id|no)"
    r"|designation|iau"
)
# These may as well head references, instruments, filters or the numbers of the rows.
_MAYBE_SOURCE = re.compile(rf"sources?|names?|id|identifier|region|field|core|quelle|{SECTION}")
_OBSERVERS = (
    re.compile(r"inst(r(ument)?)?s?(name)?"),
    re.compile(r"(tel(escope)?|observatory|facility|experiment|mission|array|survey)s?(name)?"),
)
_REFERENCE = re.compile(
    r"ref(s|erences?|code|no|id)?|bib(code)?|cit(e|ation)|paper|cat(alog(ue)?)?|origin"
)
_OBSERVER = re.compile(
    r"et al|\bref\b|this (work|paper|study)|(?<![\dA-Z])(19|20)\d\d[a-z]?\)?$|^\d{4}[A-Za-z&]+\."
    r"|survey|telescope|archiv|literature"
    r"|(?<![A-Za-z])(j?vl[ab]a?|evla|alma|atca|u?gmrt|lofar|mwa|gbt|wmap"
    r"|planck|[lh]fi|iras|cobe|dirbe|firas|herschel|spire|pacs|spitzer|mips|irac|(all)?wise|2mass"
    r"|sdss|galex|akari|scuba|jcmt|sma|noema|iram|apex|laboca|act|spt|nvss|first|sumss|tgss|vlssr?"
    r"|vlass|wenss|gleam|racs|askap|meerkat|wsrt|ami|ovro|c-?bass|quijote|cosmosomas|haslam|reich"
    r"|effelsberg|parkes|arecibo|ratan|hst|jwst|gaia|carma|radio|optical|infrared|(sub-?)?mm)"
    r"(?![A-Za-z])",
    re.IGNORECASE,
)
_COORDINATE = re.compile(r"(ra|dec?)j?(deg)?|gl(on|at)")
_DITTO = '"', "''"
_FAR = 0.5  # degrees
_DESIGNATION = re.compile(
    r"(?i:[34]C|NGC|IC|UGC|PKS|Mrk|Arp|Abell|ESO|HD|PSR|LDN|RCW|Sh ?2|GRB|SN)[ _-]?[BJ]?\d|M ?\d+$"
    r"|.*\d{4}(\.\d+)?[+-]\d{2}|G\d+\.\d+[+-]\d"
    rf"|(?i:{_OBJECT}|source)[ _#-]*(\d+|[A-Z])$"
)
_MOST_OBSERVERS = 10  # that one spectrum is likely to have at each of its frequencies
_DISCORD = 3.0  # in sigma
_CALIBRATION = 0.25  # by which two instruments may differ beyond that


class Points(NamedTuple):
    """Each row's frequency, and the value and error of a detection, in one unit."""

    nu: Column
    values: Column
    sigma: Column


class Labels(NamedTuple):
    """Of each row, or None."""

    sources: list[str] | None
    instruments: list[str] | None
    guess: str = ""  # what to warn of, if the instruments decide which rows share a gain


def _key(table: Table, column: int) -> str:
    return "".join(words(bare(table.name(column))))


def _names(table: Table, column: int) -> list[str]:
    """A paper names a source only in the first of its rows."""
    cells = ["" if is_blank(c) or c in _DITTO else c for c in table.cells(column)]
    given = list(filter(None, cells))
    return _filled_down(cells) if cells[0] and len(given) == len(set(given)) else cells


def _filled_down(cells: list[str]) -> list[str]:
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def find_labels(
    table: Table,
    points: Points | None,
    taken: Collection[int],
    source: int | None,
    observer: int | None,
) -> Labels:
    """A wide catalogue has no `points`."""
    is_stated = observer is not None
    nu = None if points is None else points.nu
    free = [i for i in range(table.width) if i not in (*taken, source, observer)]
    free = [i for i in free if not all(map(is_blank, table.cells(i)))]
    if source is None:
        source = _source(table, points, free)
    sources = None if source is None else _names(table, source)
    if sources is None and nu is not None and not table.is_compiled:
        sources = _positions(table, nu, free) if observer is None else None
    if observer is None and nu is not None:
        observer = _observer(table, [column for column in free if column != source])
        # Each source of a catalogue may have its own papers, which must not each make a channel.
        if observer is not None and len(set(sources or ())) > 1 and _is_reference(table, observer):
            pairs = set(zip(map(str, nu), table.cells(observer), strict=True))
            observer = observer if len(pairs) == len(dict(pairs)) else None
    if observer is None:
        return Labels(sources, None)
    names, label = _instruments(table.cells(observer)), table.label(observer)
    if _is_reference(table, observer) and not is_stated:
        guess = (
            f"rows with the same {label!r} are taken to share a gain. Give that column in "
            "`columns` as `instrument` to confirm that, or add a column of instruments."
        )
        given = list(filter(None, names))
        return Labels(sources, names, guess if len(set(given)) < len(given) else "")
    # A paper names a telescope only in the first of its rows.
    if names[0] and not all(names) and not any(a and a == b for a, b in itertools.pairwise(names)):
        guess = (
            f"an empty cell of {label!r} is taken for the instrument above it, whose gain it "
            "then shares. Fill in those cells, to confirm or to correct that."
        )
        return Labels(sources, _filled_down(names), guess)
    return Labels(sources, names)


def _instruments(cells: list[str]) -> list[str]:
    """Each in its first spelling, since those that differ would not share a gain."""
    first: dict[str, str] = {}
    names: list[str] = []
    for cell in cells:
        cell = names[-1] if cell in _DITTO and names else "" if is_blank(cell) else cell
        key = re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", cell)).rstrip(".")
        names.append(first.setdefault(key.casefold() if len(key) > 1 else key, cell))
    return names


def _source(table: Table, points: Points | None, free: list[int]) -> int | None:
    named = [column for column in free if _names_sources(table, column)]
    likely = [column for column in free if _MAYBE_SOURCE.fullmatch(_key(table, column))]
    likely.sort(key=lambda column: _key(table, column) == "id")
    others = [
        column
        for column in free
        if column not in likely
        and meaning(table.name(column)).kind in (Kind.UNKNOWN, Kind.UNNAMED)
        and not any(map(is_quantity, table.cells(column)))
    ]
    if points is not None:
        named = [i for i in named if not _holds_aliases(table, i, points.nu)]
        likely = [i for i in likely if _holds_sources(table, i, points, is_likely=True)]
        others = [] if named or likely else others
        others = [i for i in others if _holds_sources(table, i, points, is_likely=False)]
    elif not (named or likely or others) and 0 in free:  # whatever heads the names of its rows
        others = [] if any(map(is_quantity, table.cells(0))) else [0]
    # Of a galaxy's name and its cluster's, the first tells more sources apart.
    return max(named + likely or others, key=lambda i: len(set(table.cells(i))), default=None)


def _names_sources(table: Table, column: int) -> bool:
    """Under a name such as AGN there may also be a flux, or a yes or no."""
    is_described = re.fullmatch(r"(?i)(source|object) (name|identifier)", table.subject(column))
    if not (is_described or _SOURCE.fullmatch(_key(table, column))):
        return False
    cells = {cell.lower() for cell in table.cells(column) if not is_blank(cell)}
    is_flux = all(map(is_number, cells)) and not all(map(str.isdigit, cells))
    return not (is_flux or cells <= {"true", "false", "yes", "no", "y", "n"})


def _holds_aliases(table: Table, column: int, nu: Column) -> bool:
    """One source may be spelt in several ways, or have another name in each survey."""
    names = _names(table, column)
    if len(distinct := set(names) - {""}) < 2:
        return False
    if len({re.sub(r"[\s_]", "", name).casefold() for name in distinct}) == 1:
        return True
    if are_aliases := len(distinct) == len(names) == len(set(nu.tolist())) > 2:
        _warn_of_sources(table, column)
    return are_aliases


def _holds_sources(table: Table, column: int, points: Points, is_likely: bool) -> bool:
    """Only where the rows cannot well be one spectrum. Where they may not be, there is a warning.

    Sources are seen at the same frequencies and differ there. Instruments and papers add new
    frequencies, and agree where they overlap.
    """
    names, nu = _names(table, column), points.nu.tolist()
    if len(distinct := set(names) - {""}) < 2:
        return False
    if 2 * sum(bool(_DESIGNATION.match(name)) for name in distinct) >= len(distinct):
        return not _holds_aliases(table, column, points.nu)
    are_observers = 2 * sum(bool(_OBSERVER.search(name)) for name in distinct) >= len(distinct)
    # Rows may each have a label, but those of one spectrum are not all at one frequency.
    if len(distinct) == len(names):
        return is_likely and not are_observers and _key(table, column) != "id" and len(set(nu)) == 1
    pairs = {(name, x) for name, x in zip(names, nu, strict=True) if np.isfinite(x)}
    seen_at = collections.Counter(x for _, x in pairs)
    is_grid = 2 * sum(seen_at[x] > 1 for _, x in pairs) >= len(pairs) > len(distinct)
    is_full = len(seen_at) > 2 and len(pairs) == len(seen_at) * len(distinct)
    discord = _discord(names, points, 0 if is_full and not are_observers else _CALIBRATION)
    differ = 2 * sum(discord) >= len(discord) > 0
    if are_observers:
        is_in_doubt = is_likely and is_grid and differ and len(discord) > 1
    else:
        are_many = len(pairs) > _MOST_OBSERVERS * len(seen_at)
        if is_grid and (differ or are_many) and (is_likely or not table.name(column)):
            return True
        is_in_doubt = is_grid or (is_likely and (differ or _key(table, column) != SECTION))
    if is_in_doubt:
        _warn_of_sources(table, column)
    return False


def _discord(names: list[str], points: Points, allowed: float) -> list[bool]:
    """For each detection at a frequency that another label has had: whether the two differ."""
    last: dict[float, tuple[str, float, float]] = {}
    found = []
    for name, nu, value, sigma in zip(names, *(own.tolist() for own in points), strict=True):
        if np.isnan(value):
            continue
        other, earlier, its_sigma = last.get(nu, (name, value, sigma))
        if other != name:
            room = _DISCORD * np.hypot(sigma, its_sigma), allowed * max(abs(value), abs(earlier))
            found.append(bool(abs(value - earlier) > max(room)))
        last[nu] = name, value, sigma
    return found


def _warn_of_sources(table: Table, column: int) -> None:
    warn(
        f"{table.path}, column {table.label(column)!r} may name several sources, but all rows are "
        "taken for one. Give it in `columns` as `source` if it does, and as `instrument` if it "
        "does not."
    )


def _positions(table: Table, nu: Column, free: list[int]) -> list[str] | None:
    """As names, where sources have none: coordinates far apart, each with several frequencies."""
    axes = [column for column in free if _COORDINATE.fullmatch(_key(table, column))][:2]
    cells = [table.cells(column) for column in axes]
    if len(axes) < 2 or not all(re.fullmatch(r"[+-]?\d+\.?\d*", c) for c in cells[0] + cells[1]):
        return None
    names = [" ".join(pair) for pair in zip(*cells, strict=True)]
    is_spread = np.ptp(np.array(cells, float), axis=1).max() > _FAR
    if not is_spread or 2 * len(set(names)) > len(set(zip(names, map(str, nu), strict=True))):
        return None
    warn(
        f"{table.path}: rows with different coordinates are taken for different sources. Add a "
        "column of names to confirm or to correct that."
    )
    return names


def _is_reference(table: Table, column: int) -> bool:
    return bool(_REFERENCE.fullmatch(_key(table, column))) or table.name(column).startswith("r_")


def _observer(table: Table, free: list[int]) -> int | None:
    def is_named(pattern: re.Pattern[str], column: int) -> bool:
        first = re.split("/| or ", table.name(column))[0]  # as in Telescope/survey
        return bool(pattern.fullmatch("".join(words(bare(first)))))

    named = [i for pattern in _OBSERVERS for i in free if is_named(pattern, i)]
    if named := named + [column for column in free if _is_reference(table, column)]:
        return named[0]
    for column in free:
        is_likely = _MAYBE_SOURCE.fullmatch(_key(table, column))
        if is_likely and any(map(_OBSERVER.search, set(table.cells(column)))):
            return column
    return None
