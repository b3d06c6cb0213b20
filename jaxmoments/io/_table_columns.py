"""Which of a table's columns hold the frequency, the value and its error."""

import re

from jaxmoments._core import InputError, suggest
from jaxmoments.io._table_cells import Table
from jaxmoments.io._table_units import names_a_frequency

ROLES = ("frequency", "value", "sigma")
_SIGMA = re.compile(
    r"sig(mas?)?|\w*err(ors?)?|e|unc(ert\w*)?|noise|rms|st?d(d?ev)?|d(flux|[sity])|\u03c3"
)
_FREQUENCY = re.compile(r"freq\w*|wave\w*|lambda")
_VALUE = re.compile(r"values?|flux\w*|intensity|brightness|signal|data|temp(erature)?|[is]|[fis]nu")
# Such a column looks like the one that is needed, but holds something else.
_DERIVED = re.compile(r"log|lg|ln|db|i?var(iance)?|weights?|snr|rel(ative)?|frac\w*|percent\w*|pct")


def find_columns(table: Table, stated: dict[str, int | str]) -> dict[str, int]:
    """By role, from 0: as stated, else by name, else in the usual order if there are three."""
    table.require_clear_count([choice for choice in stated.values() if isinstance(choice, int)])
    columns = {role: _column(table, choice) for role, choice in stated.items()}
    roles = [_role(table.name(column)) for column in range(table.width)]
    for usual, role in enumerate(ROLES):
        named = [place for place, other in enumerate(roles) if other == role]
        if role not in columns and len(named) == 1:
            columns[role] = named[0]
        elif role not in columns and table.width == 3 and not roles[usual]:
            columns[role] = usual
    if len(set(columns.values())) < 3:
        header = f" ({', '.join(table.names)})" if table.names else ""
        raise InputError(
            f"{table.path} has {table.width} columns{header}, and it is not clear which three are "
            "which. Give `columns`; in a run file, under [data], as columns = { frequency = 1, "
            "value = 2, sigma = 3 }."
            + " If each of its rows is one of those, transpose it."
            * (len(table.rows) == 3)
        )
    for role, column in columns.items():
        if word := next(filter(_DERIVED.fullmatch, _words(table.name(column))), None):
            raise InputError(
                f"{table.path}, column {table.name(column)!r}: {word!r} says that this is not the "
                f"{role} itself. Convert the column, and rename it."
            )
    return columns


def _words(name: str) -> list[str]:
    spaced = re.sub("(?<=[a-z]{3})(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def _role(name: str) -> str | None:
    words = _words(_bare(name))
    is_sigma, is_frequency, is_value = (
        any(map(pattern.fullmatch, words)) for pattern in (_SIGMA, _FREQUENCY, _VALUE)
    )
    # An error's name often holds the value's too, and a value's may hold nu, as in S_nu.
    if is_sigma:
        return "frequency error" if is_frequency else "sigma"
    if is_value and not is_frequency:
        return "value"
    return "frequency" if names_a_frequency(name) else None


def _bare(name: str) -> str:
    return re.split(r"\s*[\[(]", name)[0]


def _column(table: Table, choice: int | str) -> int:
    if isinstance(choice, int):
        if choice > table.width:
            raise InputError(f"{table.path} has {table.width} columns, so none is number {choice}.")
        return choice - 1
    for names in (table.names, list(map(_bare, table.names))):
        matches = [i for i, name in enumerate(names) if _key(name) == _key(choice)]
        if len(matches) == 1:
            return matches[0]
    hint = suggest(choice, table.names) if table.names and not matches else "Give its number."
    raise InputError(f"{table.path} has no single column named {choice!r}. {hint}")


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
