"""Which of a table's columns hold the frequency, the value and its error."""

import re
from collections.abc import Sequence

from jaxmoments._core import InputError, suggest
from jaxmoments.io.tables._cells import Table
from jaxmoments.io.tables._units import names_a_frequency

_TRANSMISSION = re.compile(r"trans|respon|weight|throughput|gain|tau|\(nu\)", re.IGNORECASE)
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


def find_band_columns(table: Table, columns: Sequence[int] | None) -> tuple[int, int]:
    """Those of frequency and transmission, from 0."""
    path = table.path
    names = table.names or [""] * table.width
    table.require_clear_count(columns or ())
    columns = _by_name(names) if columns is None else columns
    if columns is None or len(set(columns) & set(range(1, table.width + 1))) != 2:
        raise InputError(
            f"{path} has {table.width} columns. Say which two hold the frequency and the "
            "transmission, as in `columns = [1, 2]`."
        )
    first, second = (column - 1 for column in columns)
    if re.search(r"\bdb\b|_db\b", names[second], re.IGNORECASE):
        raise InputError(f"{path}, column {names[second]!r}: give 10 ** (dB / 10), not decibels.")
    return first, second


def _by_name(names: list[str]) -> tuple[int, int] | None:
    """The columns of frequency and transmission, from 1, if the header leaves no doubt."""
    transmissions = [i for i, name in enumerate(names, 1) if _TRANSMISSION.search(name)]
    frequencies = [i for i, name in enumerate(names, 1) if names_a_frequency(name)]
    frequencies = [i for i in frequencies if i not in transmissions]
    if len(names) == 2:
        return (2, 1) if frequencies == [2] else (1, 2)
    is_clear = len(frequencies) == len(transmissions) == 1
    return (frequencies[0], transmissions[0]) if is_clear else None
