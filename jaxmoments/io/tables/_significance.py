"""How many standard deviations a table's errors and limits stand for."""

import re
import statistics
import unicodedata
from collections.abc import Collection, Iterable

from jaxmoments._core import InputError, warn
from jaxmoments.io.tables._cells import Table, is_blank, is_number
from jaxmoments.io.tables._names import bare

_SPELT = {"one": "1", "two": "2", "three": "3", "four": "4", "five": "5"}
_MULTIPLE = re.compile(
    r"(?:(?<![a-z\d.])|(?<=err)|(?<=error)|(?<=unc)|(?<=\be))"
    rf"(10|\d(?:[.p]\d+)?|{'|'.join(_SPELT)})[\s_*x\u00d7{{$\\-]*(?:times )?(?:the )?"
    r"(?:sig(?:mas?)?|\u03c3|rms|noise|s\.?[de]\.?|std(?:ev)?"
    r"|standard[ _](?:dev|err)\w*|(?<=\d)s)(?![a-z])"
    r"|(?:sig(?:ma)?|\u03c3|rms|err(?:or)?)[\s_]*[*x\u00d7][\s_]*(\d(?:\.\d+)?)(?![\d.])"
)
_LEVEL = r"(?<![\d.])(?:90|95|99)(?:\.\d+)?(?!\d)"
_INTERVAL = re.compile(
    rf"{_LEVEL}\s*(%|per ?cent)?[\s_]*(c\.?[il]\b|conf|cred)|(?<![a-z])c[il][\s_(]*{_LEVEL}"
    rf"|(confidence|credible)[a-z ]*\(?{_LEVEL}"
)
_ERRORS = re.compile(r"\berr(ors?)?\b|uncertaint")
_NOT_OF_ERRORS = re.compile(
    r"limit|detect|clip|thresh|\bcut|outlier|reject|above|below|within|[<>]"
)


_PERCENTILE = re.compile(r"(?<![\d.])((?:68|9\d)(?:\.\d+)?) ?(?:%|per ?cent)")
_OF_LIMITS = re.compile(r"limit|non-?detect|(un|not )detected|<")
_COUNT = re.compile(
    r"(n|ul|(up(per)?)?lim(it)?|err(or)?)[\W_]*n?sig(ma|nificance)?s?|significance|sig(ma)?[\W_]*level"
)


def counts_sigmas(name: str) -> bool:
    """Whether a column of this name may give the significance of a row's limit."""
    return bool(_COUNT.fullmatch(bare(name).lower()))


def stated_multiple(texts: Iterable[str], is_one_sided: bool) -> float | None:
    """The first that is given, as "3 sigma" or as "95%". NaN if that text gives several."""
    for text in map(_plain, texts):
        shares = [float(level) / 100 for level in _PERCENTILE.findall(text)]
        shares = shares if is_one_sided else [(1 + share) / 2 for share in shares]
        found = set(_multiples(text)) or set(map(statistics.NormalDist().inv_cdf, shares))
        if found := found - {0}:
            return found.pop() if len(found) == 1 else float("nan")
    return None


def significance_of_limits(
    table: Table, value: int, said: dict[int, list[str]]
) -> dict[int, float | None]:
    """By row: from what is `said` of it, else its cells, else the header, else the notes."""
    rows = {number for number, _ in table.rows}
    remarks = {number: " ".join(cells) for number, cells in table.notes if number in rows}
    notes = [" ".join(cells) for number, cells in table.notes if number not in rows]
    general = [_about_limits([table.name(value), *table.descriptions]), _about_limits(notes)]
    counts = [i for i, name in enumerate(table.names) if counts_sigmas(name)]
    # Where detections have such numbers too, they are each row's ratio of signal to noise.
    for column in list(counts):
        others = {cell for row, cell in enumerate(table.cells(column)) if row not in said}
        if len({cell for cell in others if is_number(cell)}) > 1:
            counts.remove(column)
    usual, found = stated_multiple(general, is_one_sided=True), {}
    for row, texts in said.items():
        number, cells = table.rows[row]
        own = [f"{cells[i]} sigma" if is_number(cells[i]) else cells[i] for i in counts]
        own += [c for c in cells if _multiples(_plain(c)) and not re.search(r"\ds\b", c)]
        found[row] = stated_multiple([*texts, *own, remarks.get(number, "")], True) or usual
    return found


def _about_limits(texts: Iterable[str]) -> str:
    ends = r";|\.\s|(?:,|\sand|\swhile)\s(?=[\w -]{0,20}?(?:limit|upper|err|uncert))"
    clauses = (clause for text in texts for clause in re.split(ends, _without_numbering(text)))
    return "; ".join(clause for clause in clauses if _OF_LIMITS.search(clause))


def significance_by_row(table: Table) -> list[float | None] | None:
    """Of each row's error, if a column says that it gives those."""
    if "error significance" not in table.names:
        return None
    cells = table.cells(table.names.index("error significance"))
    texts = {cell: f"{cell} sigma" if is_number(cell) else cell for cell in cells}
    found = {
        cell: None if is_blank(cell) else stated_multiple([text], is_one_sided=False)
        for cell, text in texts.items()
    }
    return [found[cell] for cell in cells]


def significance(table: Table, sigma: int, value: int, limits: Collection[int]) -> float:
    """From the column's name, else its description, else the notes; and else 1."""
    name = _plain(table.name(sigma))
    if re.search(r"\d$", of_value := _plain(bare(table.name(value)))):
        name = name.replace(of_value, " ")  # the digit in flux2_sigma counts columns
    where = f"{table.path}, column {table.label(sigma)!r}"
    suffix = re.fullmatch(r"(?:sig(?:ma)?|\u03c3|err(?:or)?|unc)[_^*]*([2-5])", bare(name))
    if suffix and not any(
        re.search(r"\d$", bare(other)) for other in table.names if other != table.name(sigma)
    ):
        raise InputError(
            f"{where} may be {suffix[1]} sigma, or a power of sigma. Name it sigma or "
            f"{suffix[1]}sigma, and convert it if it is neither."
        )
    notes = [(table.at(number), " ".join(cells)) for number, cells in table.notes]
    rows = {table.at(number) for number, _ in table.rows} if notes else set()
    sources = [
        [(where, name)],
        [(where, clause) for clause in _clauses(table.about(sigma))],
        [
            (place, clause)
            for place, text in notes
            for clause in _clauses(text)
            if _ERRORS.search(clause) and place not in rows and not _describes(table, clause)
        ],
    ]
    for source in sources:
        multiples = {n: place for place, text in source for n in _multiples(text)}
        for place, text in source if not multiples else ():
            if _INTERVAL.search(text) or (text is name and re.search(_LEVEL, name)):
                raise InputError(
                    f"{place}: the errors seem to be a confidence interval. Convert them to one "
                    "standard deviation, and name their column error_1sigma."
                )
        if len(multiples) > 1 or 0 in multiples:
            listed = " or ".join(f"{n:g}" for n in sorted(multiples))
            raise InputError(
                f"{max(multiples.values())}: the errors may be {listed} sigma. Say which in their "
                "column's name, as in error_1sigma."
            )
        for multiple, place in multiples.items():
            if multiple != 1 and place != where:
                warn(
                    f"{place}: the errors are said to be {multiple:g} sigma, and are divided by "
                    f"{multiple:g}. If that is wrong, name their column error_1sigma."
                )
            return multiple
    _warn_of_multiples_in_rows(table, limits)
    return 1.0


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()


def _without_numbering(text: str) -> str:
    return _plain(re.sub(r"(?i)\b(table|fig(ure)?|col(umn)?|section|eq|band)\.? *\d+", "", text))


def _clauses(text: str) -> list[str]:
    """Those that may be about the size of the errors."""
    ends = r";|\.\s|,\s(?=[a-z ]*(?:limit|upper))|\sand\s(?=upper|limit)"
    clauses = re.split(ends, _without_numbering(text))
    return [clause for clause in clauses if not _NOT_OF_ERRORS.search(clause)]


def _describes(table: Table, clause: str) -> bool:
    """Whether the note is the description of a column, and so says nothing of the others."""
    return any(about and _plain(about)[:30] in clause for about in table.descriptions)


def _multiples(text: str) -> list[float]:
    found = (one or other for one, other in _MULTIPLE.findall(text))
    return [float(_SPELT.get(number, number).replace("p", ".")) for number in found]


def _warn_of_multiples_in_rows(table: Table, limits: Collection[int]) -> None:
    """These may be the significance of a detection as well as that of an error."""
    for column in range(table.width):
        is_count = re.fullmatch(r"n_?sig(ma)?s?", table.name(column), re.IGNORECASE)
        for row, cell in enumerate(table.cells(column)):
            match = _MULTIPLE.fullmatch(f"{cell} sigma" if is_count else cell.lower())
            if match and _multiples(match[0]) != [1] and row not in limits:
                warn(
                    f"{table.where(row)} says {match[0]}, but its error is read as 1 sigma. Divide "
                    "the error if it is more."
                )
                return
