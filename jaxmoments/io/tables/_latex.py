"""Tables in LaTeX and AASTeX. Astropy's readers take one line of header, and leave TeX in cells."""

import re
from collections.abc import Sequence

from jaxmoments._core import InputError
from jaxmoments.io.tables._cells import is_blank, reading, without_tex
from jaxmoments.io.tables._layout import holds_numbers, require_no_total
from jaxmoments.io.tables._table import Column, Row, Table, choose_sheet, from_rows, with_unit
from jaxmoments.io.tables._units import is_unit

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\})*+\}"
_BEGIN = re.compile(
    r"\\begin\{(?:tabular[xy]?|longtable|supertabular|\w*deluxetable)\*?\}"
    rf"((?:\s*(?:\[[^][]*\]|{_GROUP})){{0,3}})"
)
_END = re.compile(r"\\end(?:data|\{(?:tabular|longtable|supertabular))")
_PROSE = rf"\\(?:table)?(?:caption|comments|foot|footnote)\*?\s*{_GROUP}"
_UNPRINTED = re.compile(
    r"\\(?:hline|tableline|(?:top|mid|bottom)rule|addlinespace|(?:small|med|big)skip"
    rf"|end(?:first|last)?(?:head|foot))(?![a-z])(?:\[[^][]*\])?|{_PROSE}"
    r"|\\(?:cline|cmidrule|noalign|label|tablenotemark|tablefootmark|tnote|textsuperscript)"
    rf"(?:\([lr]*\))?\s*{_GROUP}|\\multirow\s*{_GROUP}\s*(?:\*|{_GROUP})"
)
_BREAK = re.compile(r"\\\\\*?(?:\[[-\d.]+ ?[a-z]{2}\])?|\\(?:tabularnewline|cr|nl)(?![a-z])")
_MULTICOLUMN = re.compile(rf"\\multicolumn\s*\{{(\d\d?)\}}\s*{_GROUP}\s*({_GROUP})")
_RAISED_MARK = re.compile(r" ?\^ ?\(?[a-z*]{1,2}(, ?[a-z*])*\)?(?![\w+-])")
_SPAN = '"'  # stands for each further column of a cell that spans several


def from_latex(path: str, text: str, sheet: int | str | None) -> Table | None:
    """None for other text. `sheet` chooses among several tables, from 1."""
    text = re.sub(r"(?<!\\)%.*", "", text) if "&" in text and "\\\\" in text else ""
    begins = list(_BEGIN.finditer(text))
    if not begins and not re.search(r"(?m)\\\\ *(\\hline *)?$", text):
        return None
    start, before, layout = 0, "", ""
    if begins:  # or else the rows were copied out of their table
        names = [f"table {place}" for place, _ in enumerate(begins, start=1)]
        begin = begins[choose_sheet(path, names, list(range(len(begins))), sheet)]
        start, layout = begin.end(), begin[1]
        before = re.split(r"\\begin\{table|\\end\{", text[:start])[-1]
    own = re.split(r"\\end\{(?:table|\w*deluxetable)|\\begin\{tab", text[start:])[0]
    head, _, rest = own.rpartition("\\startdata")
    body, *after = _END.split(rest, maxsplit=1)
    if begins and not after:
        raise InputError(f"{path} has a table without an end, or within another. Is it cut short?")
    if re.search(r"@\{\$?[.,]\$?\}", layout):
        raise InputError(f"{path} splits numbers at the point, by @{{.}}. Join those columns.")
    header = "".join(re.findall(rf"\\tablehead\s*({_GROUP})", head))[1:-1]
    line = 1 + text.count("\n", 0, start) + head.count("\n")
    table = _table(path, _rows(header, 0) + _rows(body, line))
    prose = re.findall(_PROSE, before + head + body) + "".join(after).split("\\table")
    return table._replace(comments=[*table.comments, *((0, without_tex(x)) for x in prose)])


def _rows(text: str, line: int) -> list[Row]:
    """Cells in plain text, with the line on which each row begins."""
    text = _UNPRINTED.sub(lambda match: "\n" * match[0].count("\n"), text)
    text = re.sub(rf"\\(?:cutinhead|sidehead)\s*({_GROUP})", r"\1\\\\", text)
    text = re.sub(rf"\\(makecell|shortstack|thead){_GROUP}", lambda m: _BREAK.sub(" ", m[0]), text)
    text = text.replace("\\twocolhead", "\\multicolumn{2}{c}")
    text = _MULTICOLUMN.sub(lambda match: match[2] + f"&{_SPAN}" * (int(match[1]) - 1), text)
    rows: list[Row] = []
    for whole in _BREAK.split(text):
        plain = _RAISED_MARK.sub("", without_tex(whole.replace("\\&", "\0"))).replace("--", "-")
        parts = (cell.strip().replace("\0", "&") for cell in plain.split("&"))
        if any(cells := tuple("" if is_blank(cell) else cell for cell in parts)):
            rows.append((line + whole.count("\n", 0, len(whole) - len(whole.lstrip())), cells))
        line += whole.count("\n")
    return rows


def _table(path: str, rows: list[Row]) -> Table:
    """Headings between the rows become the column "section"."""
    header: list[Sequence[str]] = []
    body, sections, prose = list[Row](), [], [(0, "")]
    for line, cells in rows:
        if not set(cells[1:]) - {"", _SPAN} and not reading(cells[0]):
            prose.append((0, cells[0]))
        elif not body and not holds_numbers(cells):
            header.append(cells)
        elif cells not in header:  # which a long table repeats
            body.append((line, [c.strip(_SPAN) for c in cells] if _SPAN in cells else cells))
            sections.append(prose[-1][1])
    table = from_rows(path, names := _names(header), body)._replace(comments=prose)
    for line in (line for line, cells in body if len(cells) > len(names or body[0][1])):
        raise InputError(f"{path}, line {line}: it has too many columns. End each row with \\\\.")
    require_no_total(table, body)
    table.columns.extend([Column("section", sections, "the headings")] * (len(set(sections)) > 1))
    return table


def _names(header: list[Sequence[str]]) -> list[str]:
    """The lines of the header, joined. A name that spans others is the first word of each."""
    names = [""] * max(map(len, header), default=0)
    for place, cells in enumerate(header):
        text = ""
        for column, cell in enumerate(cells):
            has_more = any(row[column:] and row[column] for row in header[place + 1 :])
            text = text * has_more if cell == _SPAN else re.sub(r"^\(\d+\)$", "", cell)
            joined = f"{names[column]} {text}".strip()
            names[column] = with_unit(names[column], text) if is_unit(text) else joined
    return names
