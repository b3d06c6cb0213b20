"""What a column holds, as its name tells, and which columns a spectrum takes."""

import functools
import re
from collections.abc import Mapping

from jaxmoments._core import InputError, suggest
from jaxmoments.io.tables._cells import PLUS_MINUS, is_blank, reading, typed
from jaxmoments.io.tables._table import Column, Table
from jaxmoments.io.tables._units import BRACKETS, MENTION, brightness, is_unit, spectral, units_in

# The first kind that has one of a name's words is the column's. An error's name often holds the
# value's too, and a value's may hold nu, so the order matters.
_KINDS = {
    "unit": r"units?",
    "calibration": r"cal(ib|ibration|err)?|sys(t|tematics?|err)?",
    "significance": r"significance|nsig(ma)?",
    "flag": r"\w*flags?|type|notes?|remarks?|comments?",
    "sigma": r"sig(mas?)?|\w*err(ors?|eurs?)?|(err|sig|unc)(p|m|hi|lo|up|pos|neg|plus|minus|bar)|e"
    r"|unc(ert\w*)?|noise|x?rms|st?d(d?ev)?|deviation|incert\w*|stat|[es]flux|e[fs](nu)?|\u03c3\w*|\u00b1|\w*fehler",
    "difference": r"\u03b4\w*|delta|d([fist]|flux|[fs]nu)",  # the value, or else its error
    "limit": r"(is)?(u|up|upp|upper|lo|lower)?lim(it)?s?|(is)?ul|censored|(non|un)det\w*",
    "detected": r"(is)?det(ect(ed|ion)?)?",
    "beam": r"beam(size|fwhm)?|fwhm|hpbw|b(maj|min)|resolution",
    "value": r"values?|\w*flux(es|density)?|flu(ss\w*|jo)|intensity|brightness|signal|[is]"
    r"|(nu|\u03bd)?[fisj](nu|\u03bd|lam\w*|\u03bb)|[fs](int|peak|tot)|temp(erature)?",
    "frequency": r"fr[e\u00e9]q\w*|frq|frecuencia|nu|\u03bd",
    "wavelength": r"wave\w*|wellen\w*|lam(b|bda)?|\u03bb|w[lnv]?|wvl|wav|wlen",
    "source": r"(object|target|galaxy)(name|id)?|sourcename",
    "instrument": r"instr(ument)?",
    "telescope": r"tel(escope)?|survey|observatory|facility|experiment",
    "reference": r"refs?|ref(erences?|code)|bibcode|paper",
    "label": r"source|name|id|section|ra|raj|glon",
    "spectrum": r"[btqu]|t(b|a|rj|cmb)|sed|spec(trum)?|amp(litude)?|data|emissi\w+|model",
}
_ONE_WORD = r"(?<![a-z])([a-z](?=.(?:nu|\u03bd|lam))|[fs](?=.(?:int|peak|tot))|non)[\W_]"
_CDS_PREFIXES = {"l": "limit", "x": "unit", "f": "flag", "n": "flag", "r": "reference", "o": ""}
_SIDE = r"[-+]|plus|minus|pos|neg|hi(gh)?|lo(w|wer)?|up(per)?|down|max|min|(?<=err)[pm]"
# Words that do not say whose error, limit or flag a column is.
_QUALIFIER = re.compile(
    rf"{_SIDE}|{_KINDS['sigma']}|{_KINDS['limit']}|{_KINDS['detected']}|is|of|in|on|density|bar"
    r"|tot(al)?|map|image|local|frac\w*|rel\w*|abs\w*|percent|pct|x|two|three|five|sta(t|nd)\w*"
    r"|meas\w*|phot\w*|obs\w*|random|thermal|fit"
)
# Such a column looks like the one that is needed, but holds something else.
_TRANSFORMED = r"(log|lg)\w{0,4}|ln|dex|\w?mags?|magnitudes?|ab|i?var(iance)?|counts?|cgs|ci|cl"


def bare(name: str) -> str:
    """A name without what it has in brackets."""
    return BRACKETS.sub("", name).strip()


def words(name: str) -> list[str]:
    """The words of a name in lower case, without its units."""
    text = MENTION.sub(" ", PLUS_MINUS.sub("\u00b1", bare(typed(name[:200]))))
    text = re.sub(r"(?i)per[ _]beam|(?<=[a-z]{3})([kmg]hz|[mu]?jy)$|s/n", " ", text)
    text = re.sub("(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text).lower()
    text = re.sub(_ONE_WORD, r"\1", text)
    return re.findall(r"[^\W\d_]+|\u00b1", text)


@functools.lru_cache(maxsize=4096)
def kind(name: str) -> str:
    """One of the kinds above; "unnamed" for a placeholder such as col3; or "" for any other."""
    if prefix := re.match(r"([lxfnro])_(?!nu|\u03bd|lam|\u03bb|int|peak|tot|eff|\d)", typed(name)):
        return _CDS_PREFIXES[prefix[1]]
    said = words(name)
    for found, pattern in _KINDS.items():
        # "Target distance" names no source.
        own = ["".join(said)] if found == "source" else said
        if any(re.fullmatch(pattern, word) for word in own):
            return found
    if re.fullmatch(r"(?i)(col(umn)?|unnamed)?\W*\d*|[acfvxy]|dy", bare(name)):
        return "unnamed"
    if any(map(brightness, units_in(name))):
        return "spectrum"
    is_spectral = any(map(spectral, [name, *units_in(name)]))
    return "wavelength" if is_spectral and not re.search("(?i)bw|width", name) else ""


def of_kind(columns: list[Column], *kinds: str) -> list[Column]:
    """The columns of the first of those kinds that has any."""
    return next(filter(None, ([c for c in columns if kind(c.name) == k] for k in kinds)), [])


def is_affix(column: Column) -> bool:
    """Whether a column only stands beside numbers: it is empty, or holds their units."""
    cells = [cell for cell in column.sample if not is_blank(cell)]
    if column.sample and not cells:
        return not (column.name or any(column.cells))
    is_units = all(len(cell) > 1 and cell[0] > "9" and is_unit(cell) for cell in cells)
    return bool(cells) and (is_units or kind(column.name) == "unit")


def has_errors(column: Column) -> bool:
    """Whether its cells are such as 2.5 +/- 0.2, or are all limits."""
    cells = list(filter(None, map(reading, column.sample)))
    return any(x.value and x.above for x in cells) or {x.sign for x in cells} == {"<"}


def belonging_to(columns: list[Column], value: Column, *kinds: str) -> list[Column]:
    """The columns of those kinds that are named after the value, or after no other quantity."""

    def stem(column: Column) -> set[str]:
        said = words(re.sub(r"^[lfn]_" + "|(?<=..)_nu" * ("nu" in value.name), "", column.name))
        return {w for w in said if not (_QUALIFIER.fullmatch(w) or kind(w) in kinds)}

    # Beside S, "flux error" is its error, unless another column is called flux.
    others = [stem(column) for column in of_kind(columns, "value") if column is not value]
    named = {id(c): stem(c) - stem(value) for c in columns if kind(c.name) in kinds}
    own = {i for i, rest in named.items() if all(kind(word) == "value" for word in rest)}
    return [c for c in columns if id(c) in own and not (named[id(c)] and stem(c) in others)]


def chosen(table: Table, choice: int | str) -> Column:
    """The column that `columns` gives by its name, or by its number from 1."""
    if isinstance(choice, int) and 1 <= choice <= table.width:
        return table.columns[choice - 1]
    # Letter case counts first, since in the CDS standard e_S and E_S are two columns.
    for key in (str, bare, lambda name: re.sub(r"[\s_-]+", "", bare(typed(name))).casefold()):
        if len(found := [c for c in table.columns if key(c.name) == key(str(choice))]) == 1:
            return found[0]
    hint = suggest(choice, [c.name or str(n) for n, c in enumerate(table.columns, start=1)])
    raise InputError(f"{table.path} has no single column {choice!r}. {hint}")


def find_columns(table: Table, stated: Mapping[str, Column]) -> dict[str, Column]:
    """By role: as stated, else by name, else by position in a table of three unnamed columns.

    There is no "sigma" if the values' cells hold the errors, and "below" if errors have two sides.
    """
    found, places = dict(stated), [column for column in table.columns if not is_affix(column)]
    is_small = len(places) == 3 or (len(places) == 2 and has_errors(places[1]))
    for place, role in enumerate(("frequency", "value", "sigma")):
        free = [c for c in places if id(c) not in map(id, found.values())]
        if role in found:
            named = [found[role]]
        elif role == "frequency":
            named = of_kind(free, role, "wavelength")
        elif role == "value":
            named = of_kind(free, role) or [*filter(has_errors, free)] or of_kind(free, "spectrum")
            named = named or of_kind(free[:1], "difference")
        else:  # a calibration error is not the noise, but must not be dropped in silence
            named = belonging_to(free, found["value"], role, "difference", "calibration")
            named = named if of_kind(named, role, "difference") else []
            if len(named) == 2 and _are_two_sides(*(column.name for column in named)):
                found["below"] = named.pop()
        usual = [c for c in places[place : place + 1] if is_small and id(c) in map(id, free)]
        if len(named) > 1:
            raise _unclear(table, f"{named[0].name!r} and {named[1].name!r} may each be the {role}")
        for column in named or usual:
            require_itself(table, column, role)
        # A description never gives a role, but may cast doubt on one.
        usual = [c for c in usual if kind(c.description) not in ("reference", "beam", "flag")]
        if named := named or of_kind(usual, "unnamed"):
            found[role] = named[0]
        elif role != "sigma" or not has_errors(found["value"]):
            raise _unclear(table, f"no column is named as the {role.replace('sigma', 'errors')}")
    measured = [id(found[role]) for role in found.keys() - {"source", "instrument"}]
    if len(set(measured)) < len(measured):
        raise _unclear(table, "each role needs a column of its own")
    return found


def _are_two_sides(one: str, other: str) -> bool:
    """Such as err_hi and err_lo, or E_S and e_S in the CDS standard."""
    (rest, sides), (other_rest, others) = (re.subn(_SIDE, "", n.lower()) for n in (one, other))
    return one != other and rest == other_rest and sides == others


def require_itself(table: Table, column: Column, role: str) -> None:
    """Refuse a logarithm, a magnitude or the like, even where `columns` asks for it."""
    for word in (word for word in words(column.name) if re.fullmatch(_TRANSFORMED, word)):
        raise table.fault(column, f"by {word!r}, it is not the {role} itself. Convert the column.")


def _unclear(table: Table, cause: str) -> InputError:
    names = ", ".join(column.name or "no name" for column in table.columns[:30])
    is_wide = "frequency" in cause and len(of_kind(table.columns, "value")) > 1
    return InputError(
        f"{table.path} has {table.width} columns ({names}), and it is not clear which are which: "
        f"{cause}. Give `columns` the name or the number of each that is in doubt, as in "
        "columns = { frequency = 1, value = 2, sigma = 3 }."
        + " If it has a column for each band, give `column_frequencies` instead." * is_wide
        + " If it lies on its side, begin each row with its name." * names.startswith("no name, no")
        + " Calibration errors go there as `calibration`." * bool(re.search("(?i)cal|sys", names))
    )
