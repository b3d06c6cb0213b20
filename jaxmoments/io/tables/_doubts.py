"""Reasons to ask. Prose and statistics never change a number, but may put a default in doubt.

Each check raises an error that names a key, and is not made once that key is given.
"""

import collections
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmoments._core import InputError, warn
from jaxmoments.io.tables._cells import LEVEL, level, typed
from jaxmoments.io.tables._names import of_kind
from jaxmoments.io.tables._table import Column, Numbers, Rows, Table
from jaxmoments.io.tables._units import MENTION, Parser, spectral

_OF_LIMITS = re.compile(r"(?i)\b(limits?|ULs?|non-?detections?|not detected|undetected)\b")
_OF_A_LIMIT = re.compile(r"(?i)^(?!.*(\bno |<)).*(upper|lower|sigma|\u03c3).limit\b")
_OF_GAPS = re.compile(r"(?i)missing|null|blank|fill|no[ _]?data|bad[ _]?(val|data)|not (obs|meas)")
_OF_OTHER_UNITS = r"\bW ?/? ?m\^?-?2|\bergs?\b|\b(?:AB|Vega) ?mag|units of 10"
# Nines, the ends of the integers, and sizes that no flux has.
_STAND_IN = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|99\.9+|-?3276[78]|65535|-?1e\+[23]\d|-.*e\+3\d")


def _clauses(table: Table, column: Column) -> Iterator[tuple[str, str]]:
    """The clauses of the comments and of the column's description, each after its place."""
    for line, text in [*table.comments, (0, column.description)]:
        for clause in re.split(r"[;,]|\.\s| and ", typed(text[:2000])):
            yield f"{table.at(line)}: {clause.strip()[:80]!r}", clause


def check_default_unit(table: Table, column: Column, parse: Parser, unit: str, key: str) -> None:
    """Ask for the unit of a column that names none, if the prose mentions another."""
    others = _OF_OTHER_UNITS if parse is not spectral else r"(?i)(?<![\w-])wave(?:length|number)"
    for where, text in _clauses(table, column):
        # A unit after a number is a quantity, as in "the 408 MHz survey".
        said = [m[0] for m in MENTION.finditer(text) if not re.search(r"\d\W?$", text[: m.start()])]
        said = [word for word in said if parse(word) and not parse(word) & parse(unit)]
        is_named = column.name if parse is spectral else key == "sigma_unit"
        for word in said + re.findall(others, "" if is_named else text):
            problem = f"mentions {word}, but {column.origin} would be read in {unit}"
            raise InputError(f"{where} {problem}. Give `{key}`, or put the unit in the header.")


def check_level(table: Table, column: Column, usual: float, key: str) -> bool:
    """Whether the prose confirms the usual significance. Ask if it speaks of another."""
    of_limits, is_confirmed = key == "limit_significance", False
    for where, text in _clauses(table, column):
        is_about = _OF_LIMITS.search(text) if of_limits else re.search(r"(?i)\b(err|uncert)", text)
        for match in LEVEL.finditer(text) if is_about else ():
            if not (is_confirmed := level(match[0], of_limits) == usual):
                raise InputError(f"{where} casts doubt on {usual:g} sigma. Give `{key}`, in sigma.")
    return is_confirmed


def check_unmarked_limits(table: Table, is_marked: Rows) -> None:
    """Ask for the limits, if a remark on a row, or else a comment, speaks of one not marked."""
    unmarked = set(np.asarray(table.lines)[~is_marked].tolist())
    flags = of_kind(table.columns, "flag")
    remarks = [row for column in flags for row in zip(table.lines, column.texts, strict=True)]
    for line, text in [*table.comments, *remarks]:
        is_general = not is_marked.any() and _OF_A_LIMIT.search(text[:2000])
        if is_general or (line in unmarked and _OF_LIMITS.search(text)):
            raise InputError(
                f"{table.at(line)}: {text.strip()[:80]!r} speaks of a limit, but no cell marks it. "
                "Write it as in <5, name a column of flags in `columns` as `limit`, or list the "
                "frequencies in `upper_limits`, which may be []."
            )
    for column in (c for c in flags if "flag" in c.name.lower() and not is_marked.any()):
        if len(set(column.texts)) > 1:
            warn(f"{table.path}: {column.name!r} is unused. For limits, give `upper_limits`.")


def check_stand_ins(table: Table, column: Column, values: Numbers, remedy: str) -> None:
    """Ask about a value that the prose calls missing, or one such as -999 that is out of place."""
    gaps = " ".join(text for _, text in _clauses(table, column) if _OF_GAPS.search(text))
    known = np.unique(values[np.isfinite(values)])
    suspects = [float(x) for x in re.findall(r"(?<![\w.])(?:-\d+\.?\d*|0\b)", gaps)]
    if len(known) > 1:
        is_low, is_high = known[0] < min(3 * known[1], -9), known[-1] > 10 * abs(known[-2])
        suspects += [x for x in known[[0, -1]][[is_low, is_high]] if _STAND_IN.fullmatch(f"{x:g}")]
    for row in np.flatnonzero(np.isin(values, suspects)).tolist():
        problem = f"{values[row]:g} may stand for a missing value."
        raise table.fault(column, f"{problem} {remedy.format(values[row])}", row)


def check_lean(table: Table, above: Numbers, below: Numbers) -> None:
    """Ask about uneven errors that would bias a fit to ten of them by over half of its error."""
    leans = (above - below)[has_error := above + below > 0] / (above + below)[has_error]
    if len(leans) and abs(leans.mean()) * min(len(leans), 10) ** 0.5 > 0.7:
        problem = "the errors lean to one side, so taking their mean for sigma would bias a fit"
        raise InputError(f"{table.path}: {problem}. To accept that, give `error_significance = 1`.")


def check_one_source(table: Table, column: Column, labels: Sequence[str], nu: Numbers) -> None:
    """Ask what a column such as "name" holds, if its labels share most of their frequencies."""
    rows = [(label, x) for label, x in zip(labels, nu.tolist(), strict=True) if label and x > 0]
    labels_at = collections.Counter(x for _, x in set(rows))
    are_row_names = len({label for label, _ in rows}) == len(rows) and len(labels_at) > 1
    if 2 * sum(labels_at[x] > 1 for _, x in rows) >= len(rows) > 1 and not are_row_names:
        remedy = "Give it in `columns` as `source`, or for one spectrum as `instrument`."
        raise table.fault(column, f"this may name several sources. {remedy}")
