"""Which of a table's columns hold the frequency, the value and its error."""

import re
from collections.abc import Mapping, Sequence

from jaxmoments._core import InputError, suggest, warn
from jaxmoments.io.tables._cells import Table, is_quantity, limit_hint
from jaxmoments.io.tables._names import (
    Kind,
    Meaning,
    bare,
    has_own_errors,
    is_magnitude,
    meaning,
    meanings,
    owner,
    words,
)
from jaxmoments.io.tables._notation import reading
from jaxmoments.io.tables._row_units import is_affix
from jaxmoments.io.tables._units import has_brightness

ROLES = ("frequency", "value", "sigma")
_TRANSMISSION = re.compile(r"trans|respon|weight|throughput|gain|tau|\(nu\)", re.IGNORECASE)
# Such a column looks like the one that is needed, but holds something else.
_LOGARITHM = re.compile(r"(log|lg)(f|s|flux|[fisj]?nu|freq\w*|lam\w*|wave\w*|t)?|ln|db[mi]?|dex")
_NOT_ABSOLUTE = re.compile(
    r"i?var(iance)?|weights?|wt|snr|rel(ative|err\w*)?|frac\w*|perc(ent\w*)?|pct|sq(uared)?"
)
_NOT_AN_ERROR = re.compile(r"i?var(iance)?|weights?|wt|snr|sq(uared)?")
_PERCENT = re.compile(r"(?<![\d ]) *%|[a-z] +%|^%|per[ _]?cent|(?<![a-z])(pct|perc)(?![a-z])", re.I)
_ABOVE = re.compile(
    r"(?i:\+|plus|pos(?!i)|hi(gh)?|up(p|per)?|max|(?<=err)[pu]|(?<=_)[pu](?![a-z]))"
)
_BELOW = re.compile(r"(?i:-|minus|neg|lo(w|wer)?|down|dn|min|(?<=err)[mnl]|(?<=_)[mnl](?![a-z]))")
_NOT_A_FLUX = re.compile(r"lum(inosity)?|counts?|cts|adu|cgs|ergs?|sfu|n?mgy|(nano)?maggies|ratio")
_NOT_PER_HERTZ = re.compile(
    r"(?<![a-z])((nu|\u03bd|lam(bda)?|\u03bb)[\W_]*[fsilj][\W_]*(nu|\u03bd|lam(bda)?|\u03bb)"
    r"|(f|i|flux)[\W_]*(lam(bda)?|\u03bb)|w[\W_]*m[\W_]*2)(?![a-z])",
    re.IGNORECASE,
)
_NOT_TRANSMITTED = re.compile(r"absor[bp]\w*|reflect\w*|loss|atten\w*|opacity|depth")
_EXAMPLE = (
    "Give `columns` the name or the number of each that is in doubt; in a run file, under [data], "
    "in the form columns = { frequency = 1, value = 2, sigma = 3 }."
)


def find_columns(
    table: Table,
    stated: Mapping[str, int | str],
    needs_errors: bool = True,
    calibration: int | None = None,
) -> dict[str, int]:
    """By role, from 0: as stated, else by name, else in the usual order if there are three.

    There is no "sigma" if the values' cells hold the errors, and "below" if errors have two sides.
    The column of the calibration errors takes none of these roles.
    """
    columns = stated_columns(table, stated)
    found, places = meanings(table), [place for place in _places(table) if place != calibration]
    if calibration in columns.values():
        raise _unclear(table, "the calibration errors need a column of their own")
    if calibration is not None:
        found[calibration] = Meaning(Kind.OTHER)
    if any(has_own_errors(table, column) for column in places if found[column].kind is Kind.VALUE):
        places = [column for column in places if any(map(is_quantity, table.cells(column)))]
    guessed = []
    for usual, role in enumerate(ROLES):
        if role in columns:
            continue
        named = _candidates(table, found, role, columns)
        if role == "sigma" and "value" in columns and has_own_errors(table, columns["value"]):
            needs_errors, named = False, _noise_beside(table, columns["value"], named)
        if role == "sigma" and (sides := _two_sides(table, named)):
            named, columns["below"] = sides[:1], sides[1]
        if len(named) > 1:
            listed = " and ".join(repr(table.label(column)) for column in named)
            raise _unclear(table, f"{listed} may each be the {role}")
        has_order = len(places) == 3 or (len(places) == 2 and has_own_errors(table, places[1]))
        if named:
            columns[role] = named[0]
        elif role == "sigma" and not needs_errors:
            continue
        elif has_order and places[usual:] and places[usual] not in columns.values():
            columns[role] = places[usual]
            guessed.append(role)
    for role, column in columns.items():
        is_relative = role in ("sigma", "below") and fraction_of_value(table, column)
        _require_itself(table, column, role, _NOT_AN_ERROR if is_relative else _NOT_ABSOLUTE)
    needed = set(ROLES[: 3 if needs_errors else 2])
    if needed - columns.keys() or len(set(columns.values())) < len(columns):
        lacking = [role.replace("sigma", "errors") for role in needed - columns.keys()]
        raise _unclear(
            table, f"no column is named as the {lacking[0]}" if len(lacking) == 1 else ""
        )
    for role in guessed:
        if _is_against(table, found, columns[role], role):
            what = "errors" if role == "sigma" else role
            raise _unclear(
                table,
                f"no column holds the {what}, as {table.label(columns[role])!r} "
                "names something else",
            )
    doubtful = {role: columns[role] for role in guessed}
    for role in ("value", "sigma") if len(places) > 3 else ("sigma",):
        if role in columns and role not in stated and not found[columns[role]].rank:
            doubtful[role] = columns[role]
    if "sigma" in columns and "sigma" not in stated:
        said = " ".join(_said(table, columns["sigma"]))
        if re.search(r"\b(cal|sys)", said) and not re.search(r"\b(tot|incl|stat|rms)", said):
            doubtful["sigma"] = columns["sigma"]
    _warn_of_guesses(table, found, doubtful, "Give `columns`, or rename")
    return columns


def stated_columns(table: Table, stated: Mapping[str, int | str]) -> dict[str, int]:
    """From 0, those that were chosen by name or by number."""
    table.require_clear_count([choice for choice in stated.values() if isinstance(choice, int)])
    return {role: _column(table, choice) for role, choice in stated.items()}


def fraction_of_value(table: Table, column: int) -> float | None:
    """What an error of 1 is of its value, if the column's errors are relative."""
    label = f"{table.name(column)} {table.subject(column)}"
    if _PERCENT.search(label):
        return 0.01
    return 1.0 if any(word.startswith("frac") for word in words(label)) else None


def _noise_beside(table: Table, value: int, named: list[int]) -> list[int]:
    """The column, if there is one alone, for the rows whose value has no error in its cell."""
    named = [i for i in named if meaning(table.name(i)).kind is Kind.SIGMA]
    named = [i for i in named if not re.search("(?i)cal|sys", table.name(i))]
    cells = (reading(cell) for cell in table.cells(value))
    is_needed = any(cell and (cell.is_aside or not cell.above) for cell in cells)
    return named if is_needed and len(named) == 1 else []


def _two_sides(table: Table, columns: list[int]) -> list[int]:
    """The columns of the errors above and below the value, if that is what these two are."""
    for above, below in (columns, columns[::-1]) if len(columns) == 2 else ():
        one, other = table.name(above), table.name(below)
        if bare(one)[:2] == "E_" and bare(other) == "e_" + bare(one)[2:]:  # the CDS standard
            return [above, below]
        for texts in ((one, other), (table.subject(above), table.subject(below))):
            ups, downs = (
                {text[: m.start()] + text[m.end() :] for m in side.finditer(text)}
                for side, text in zip((_ABOVE, _BELOW), texts, strict=True)
            )
            if ups & downs:
                return [above, below]
    return []


def find_template_columns(table: Table) -> tuple[int, int]:
    """Those of frequency and value, from 0."""
    places = _places(table)
    if len(places) == 3 and "free-free" in table.name(places[2]):  # which SpDust adds if asked
        places.pop()
    if len(places) != 2:
        raise InputError(
            f"{table.path} has {table.width} columns. A template has frequency and value."
        )
    first, second = _pair(table, places, "value", "Rename the columns.")
    _require_itself(table, second, "value", None)
    return first, second


def find_band_columns(table: Table, columns: Sequence[int] | None) -> tuple[int, int]:
    """Those of frequency and transmission, from 0. `columns` counts from 1."""
    table.require_clear_count(columns or ())
    remedy = "Say which two hold the frequency and the transmission, as in `columns = [1, 2]`."
    found, places = meanings(table), _places(table)
    if columns is not None:
        chosen = [column - 1 for column in columns]
    elif len(places) == 2:
        chosen = list(_pair(table, places, "transmission", remedy))
    else:
        usable = [i for i in places if found[i].kind is not Kind.SIGMA]
        passed = [i for i in usable if _TRANSMISSION.search(table.label(i))]
        named = [i for i in usable if found[i].kind is Kind.FREQUENCY and i not in passed]
        named = _likeliest(found, named)
        chosen = named + passed if len(named) == len(passed) else []
    if len(chosen) != 2 or len(set(chosen) & set(range(table.width))) != 2:
        raise InputError(f"{table.path} has {table.width} columns. {remedy}")
    first, second = chosen
    _require_itself(table, first, "frequency", None)
    where, said = f"{table.path}, column {table.label(second)!r}", _said(table, second)
    if re.search(r"(?i)(?<![a-z])db[mi]?(?![a-z])", f"{table.name(second)} {table.about(second)}"):
        raise InputError(f"{where}: give 10 ** (dB / 10), not decibels.")
    for word in said:
        if _LOGARITHM.fullmatch(word) or (columns is None and _NOT_TRANSMITTED.fullmatch(word)):
            raise _not_itself(table, second, word, "transmission")
    return first, second


def _places(table: Table) -> list[int]:
    """The columns that are more than a unit or a sign beside a number."""
    return [column for column in range(table.width) if not is_affix(table, column)]


def _candidates(
    table: Table, found: list[Meaning], role: str, taken: Mapping[str, int]
) -> list[int]:
    named = [i for i, (kind, _) in enumerate(found) if kind.value == role]
    named = [column for column in named if column not in taken.values()]
    if role == "value" and not named and len(_places(table)) > 3:
        unknown = (i for i, (kind, _) in enumerate(found) if kind is Kind.UNKNOWN)
        named = [column for column in unknown if has_brightness(table.name(column))]
    if role == "sigma":
        named = [i for i in named if owner(table, found, i) in (None, taken.get("value"))]
    if len(named) > 1:
        named = [i for i in named if any(map(is_quantity, table.cells(i)))] or named
    # Any part of an error may be the one that is wanted.
    return named if role == "sigma" else _likeliest(found, named)


def _likeliest(found: list[Meaning], columns: list[int]) -> list[int]:
    best = max((found[column].rank for column in columns), default=0)
    return [column for column in columns if found[column].rank == best]


def _pair(table: Table, places: list[int], role: str, remedy: str) -> tuple[int, int]:
    """The frequency and a function of it, which may be named after anything that it is of."""
    found, (first, second) = meanings(table), places
    is_frequency = [found[column].kind is Kind.FREQUENCY for column in places]
    if is_frequency == [False, True] and not _TRANSMISSION.search(table.name(second)):
        first, second = second, first
    _require_itself(table, first, "frequency", None)
    is_error = found[second] == Meaning(Kind.SIGMA) and not table.may_have_no_header
    if is_error or _is_against(table, found, first, "frequency"):
        column, what = (second, role) if is_error else (first, "frequency")
        raise InputError(
            f"{table.path}: no column holds the {what}, as {table.label(column)!r} names "
            f"something else. {remedy}"
        )
    is_other = found[second].kind in (Kind.OTHER, Kind.FLAG, Kind.LIMIT)
    is_doubtful = is_other and not _TRANSMISSION.search(table.name(second))
    doubtful = {role: second} if is_doubtful else {}
    if found[first].kind is not Kind.FREQUENCY:
        doubtful["frequency"] = first
    _warn_of_guesses(table, found, doubtful, "Rename")
    return first, second


def _is_against(table: Table, found: list[Meaning], column: int, role: str) -> bool:
    """Whether its name gives the column another job. The words of a title give it none."""
    is_title = table.may_have_no_header and found[0].kind is Kind.UNKNOWN
    is_open = found[column].kind in (Kind.UNNAMED, Kind.UNKNOWN)
    is_own = found[column].kind.value == role and role != "sigma"  # else it is another's error
    return not (is_title or is_open or is_own)


def _warn_of_guesses(
    table: Table, found: list[Meaning], columns: Mapping[str, int], remedy: str
) -> None:
    if table.may_have_no_header and all(kind is Kind.UNKNOWN for kind, _ in found):
        return
    doubts = [
        f"{table.label(column)!r} for the {role}"
        for role, column in columns.items()
        if found[column].kind is not Kind.UNNAMED
        and not (role == "value" and has_brightness(table.name(column)))
        and not (role == "frequency" and re.fullmatch("[kwl]", table.name(column).lower()))
    ]
    if doubts:
        warn(
            f"{table.path}: the names leave the columns in doubt, so this takes "
            f"{' and '.join(doubts)}. {remedy} the columns, to confirm or to correct that."
        )


def _unclear(table: Table, cause: str) -> InputError:
    header = f" ({', '.join(table.names)})" if table.names else ""
    return InputError(
        f"{table.path} has {table.width} columns{header}, and it is not clear which three are "
        f"which{f': {cause}' if cause else ''}. {_EXAMPLE}"
        + " A column of calibration errors goes there as `calibration`."
        * bool(re.search("(?i)cal|sys", cause))
        + " Add a column of errors if there is none." * ("the errors" in cause)
        + " If each of its rows is one of those, begin each with its name."
        * (len(table.rows) == 3 > len(cause))
        + limit_hint(table.rows, table.row_word)
    )


def _said(table: Table, column: int) -> list[str]:
    return words(f"{table.name(column)} {table.subject(column)}")


def _require_itself(table: Table, column: int, role: str, also: re.Pattern[str] | None) -> None:
    """Refuse a logarithm or the like, even where `columns` asks for it."""
    name = table.name(column)
    for word in _said(table, column):
        if _LOGARITHM.fullmatch(word) or (also and also.fullmatch(word)):
            raise _not_itself(table, column, word, role)
    if role == "frequency" or has_brightness(name):
        return
    label = f"{name} {table.subject(column)}"
    if is_magnitude(label):
        raise InputError(
            f"{table.path}, column {table.label(column)!r} holds magnitudes. Convert them and "
            "their errors to flux densities, and rename the columns."
        )
    if match := _NOT_PER_HERTZ.search(label):
        raise _not_itself(table, column, match[0], role)
    # Only the shape of a template matters.
    if also and (word := next(filter(_NOT_A_FLUX.fullmatch, words(bare(name))), "")):
        raise _not_itself(table, column, word, role)


def _not_itself(table: Table, column: int, word: str, role: str) -> InputError:
    return InputError(
        f"{table.path}, column {table.label(column)!r}: {word!r} says that this is not the "
        f"{role} itself. Convert the column, and rename it."
    )


def _column(table: Table, choice: int | str) -> int:
    if isinstance(choice, int):
        if choice > table.width:
            raise InputError(f"{table.path} has {table.width} columns, so none is number {choice}.")
        return choice - 1
    # In the CDS standard, e_S and E_S are two columns.
    for key in (str, _key):
        for names in (table.names, list(map(bare, table.names))):
            matches = [i for i, name in enumerate(names) if key(name) == key(choice)]
            if len(matches) == 1:
                return matches[0]
    hint = suggest(choice, table.names) if table.names and not matches else "Give its number."
    raise InputError(f"{table.path} has no single column named {choice!r}. {hint}")


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
