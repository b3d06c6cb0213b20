"""The unit of a column: what its table says, against the keys and the defaults."""

import re
import warnings
from pathlib import Path

from jaxmoments._core import InputError, suggest, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._cells import Table
from jaxmoments.io.tables._units import (
    BRIGHTNESS,
    FREQUENCY,
    FREQUENCY_UNITS,
    SCALE,
    WAVELENGTH,
    Spelling,
    in_name,
    names_a_frequency,
    plain,
)

_FOREIGN = re.compile(
    r"(?<![^\s_(\[])(W ?[/.]? ?m\^?-?2|ergs?\b|(AB|Vega) ?mag|in mag(nitude)?s?\b)", re.IGNORECASE
)
_TEMPERATURES = {
    "K_RJ": re.compile(
        r"(?<![a-z])(t[\W_]*(b|a|rj|ant)|rj|(brightness|antenna)[\W_]*temp\w*)(?![a-z])", re.I
    ),
    "K_CMB": re.compile(r"(?<![a-z])(t[\W_]*cmb|thermo\w*)(?![a-z])", re.IGNORECASE),
    "K": re.compile(r"^(d|delta[\W_]*)?t$|(?<![a-z])temperature", re.IGNORECASE),
}


def _agreed(path: Path, name: str, kind: Spelling, given: str | None, key: str) -> set[str]:
    """What the header leaves open, narrowed by the key. Empty if neither says anything."""
    found, unknown = in_name(name, kind)
    where = f"{path}, column {name!r}"
    if unknown and (not given or _has_a_meaning(unknown)):
        usual = "GHz, 1/cm or um" if kind is FREQUENCY else "Jy, MJy/sr or uK_CMB"
        remedy = "Convert the column" if _has_a_meaning(unknown) else f"Give `{key}`"
        raise InputError(
            f"{where}: the unit {unknown!r} is unknown. {remedy}, or mend the header to name one "
            f"unit, such as {usual}."
        )
    if unknown:
        warn(f"{where}: {unknown!r} is taken to be {given}.")
    if given and found and given not in found:
        raise InputError(
            f"{where}: the header says {' or '.join(sorted(found))}, but `{key}` is {given}. "
            "Remove the key, or mend the header."
        )
    return {given} if given else found


def _has_a_meaning(text: str) -> bool:
    """Whether it is some other unit or a scaled one, which no key may overrule."""
    from astropy import units

    with warnings.catch_warnings(action="ignore"):
        is_unknown = isinstance(units.Unit(text, parse_strict="silent"), units.UnrecognizedUnit)
    has_unit = any(
        k.meanings(m[0]) for k in (FREQUENCY, BRIGHTNESS) for m in k.pattern.finditer(text)
    )
    return not is_unknown or has_unit or bool(SCALE.search(text))


def _require_no_doubt(
    table: Table, column: int | None, kind: Spelling, default: str | None, key: str
) -> None:
    """A default must not stand against a unit that the title or a comment mentions.

    A template's default is None: any unit will do that is not a temperature.
    """
    about = [] if column is None else [(0, [table.about(column)])]
    for number, cells in [*table.notes, *about]:
        text = plain(" ".join(cells))
        mentions = [
            match for match in kind.pattern.finditer(text) if _is_other(match, kind, default)
        ]
        if kind is BRIGHTNESS and default and key == "value_unit" and not mentions:
            mentions = [] if default in text else list(_FOREIGN.finditer(text))
        if mentions:
            raise InputError(
                f"{table.at(number)}: this mentions {mentions[0][0]}, but the column names no "
                f"unit and would be read in {default or 'Jy/sr'}. Give `{key}`, or put the unit in "
                "the header."
            )


def _is_other(match: re.Match[str], kind: Spelling, default: str | None) -> bool:
    before = match.string[: match.start()]
    meanings = (
        kind.meanings(re.sub(r"(?i)\W*(per)?\W*beam.*", "", match[0]))
        if len(match[0]) > 1
        else set()
    )
    is_quantity = bool(re.search(r"\d\W?$", before))  # as in "the 408 MHz survey"
    if default is None:
        return any("K_" in unit for unit in meanings) and not is_quantity
    is_scaled = re.search(
        r"(?i)(units? of|units? ?[:=]|[\[(]|\bin) *(10\W{0,3}\d+\}?|1e\W?\d+) ?$", before
    )
    return bool(meanings and (is_scaled or (default not in meanings and not is_quantity)))


def require_no_other_brightness(table: Table, column: int, default: str | None, key: str) -> None:
    """Refuse a default for values that the table says, short of a unit, to be something else."""
    _require_no_doubt(table, column, BRIGHTNESS, default, key)
    for base, pattern in _TEMPERATURES.items():
        if any(map(pattern.search, (table.name(column), table.subject(column)))):
            if base in (default or "") or (
                base == "K" and len(table.name(column)) == 1 and not default
            ):
                return
            raise InputError(
                f"{table.path}, column {table.label(column)!r}: this names a temperature"
                f"{f' in {base}' * (base != 'K')}, but would be read in {default or 'Jy/sr'}. Give "
                f"`{key}`, or put the unit in the header."
            )


def require_no_wavelength(table: Table, column: int) -> None:
    """Refuse GHz for a column without a unit that the table says to hold wavelengths."""
    name = table.name(column)
    if any(in_name(name, FREQUENCY)):
        return
    text = " ".join(cell for _, cells in table.notes for cell in cells)
    in_notes = re.search(r"(?i)(?<![\w-])wave(length|number)", text) and not re.search(
        "(?i)freq|GHz", f"{text} {name}"
    )
    is_named = WAVELENGTH.search(f"{name} {table.subject(column)}") or name.lower() in list("kwl")
    if is_named or (in_notes and not names_a_frequency(name)):
        raise InputError(
            f"{table.path}, column {table.label(column)!r} seems to hold wavelengths or "
            "wavenumbers. Give its unit as `frequency_unit`, or put the unit in the header."
        )


def brightness_unit(
    table: Table, column: int, stated: str | None, key: str, default: str | None
) -> str | None:
    """The unit in the header or under `key`, or else the default."""
    given = None if stated is None else str(parse_unit(stated))
    name = table.name(column)
    found = _agreed(table.path, name, BRIGHTNESS, given, key)
    if not found and default:
        _require_no_doubt(table, column, BRIGHTNESS, default, key)
    if len(found) > 1 and key == "sigma_unit":  # an error in mK is of its value's kind
        same = {unit for unit in found if "K_" in unit and unit[-2:] == str(default)[-2:]}
        found = same or found
    if len(found) > 1:
        raise InputError(
            f"{table.path}, column {name!r}: the unit may be {' or '.join(sorted(found))}. Write "
            f"which in the header{'' if key == 'unit' else f', or give `{key}`'}."
        )
    return min(found, default=default)


def frequency_unit(
    path: Path, name: str, stated: str | None, table: Table | None = None, column: int | None = None
) -> str:
    """The unit in the column's name or under `frequency_unit`, or else GHz."""
    if stated is not None and not FREQUENCY.meanings(stated):
        hint = suggest(stated, FREQUENCY_UNITS.values())
        raise InputError(f"Unknown frequency unit {stated!r}. {hint}")
    given = None if stated is None else min(FREQUENCY.meanings(stated))
    if found := _agreed(path, name, FREQUENCY, given, "frequency_unit"):
        return min(found)
    if WAVELENGTH.search(name):
        raise InputError(f"{path}, column {name!r}: give its unit as `frequency_unit`.")
    if table is not None:
        _require_no_doubt(table, column, FREQUENCY, "GHz", "frequency_unit")
    return "GHz"
