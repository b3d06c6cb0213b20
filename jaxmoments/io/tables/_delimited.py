"""Tables in plain text: their separator and their comments. The csv module splits the lines."""

import csv
import re

from jaxmoments._core import InputError, warn
from jaxmoments.io.tables._cells import PLUS_MINUS, UNIT, number, reading
from jaxmoments.io.tables._layout import holds_numbers, lay_out
from jaxmoments.io.tables._table import Row, Table

# A spreadsheet's error codes, such as #N/A, begin like a comment.
_HASH = r"#(?!N/A|DIV/0!|[A-Z]+[!?]|#+[,;\t]+[+-]?\d)"
COMMENT = re.compile(rf'^\s*("?)(?:{_HASH}#*|%+|!|//|```\w*|sep=."?\s*$)')
_BEFORE_REMARK = re.compile(rf'(?:"[^"]*"|(?!(?<![A-Za-z#]){_HASH}\D).)*+')
# Between spaces, a word keeps its brackets, and a number its error, its unit and a limit's sign.
_WORD = re.compile(
    rf'"[^"]*"|(?:[<>] +)?(?:\[[^][]*\]|\([^()]*\)| *(?:{PLUS_MINUS.pattern}) *|\S'
    rf"| +(?=[\[(])|(?<=\d) +(?=(?:{UNIT})(?!\S)))++"
)
_JOINS = re.compile(r"""["<>[(\u00b1]|\+ ?/? ?-|\d +[^-+.\d ]""")  # else a plain split is quicker
_SAMPLE = 200  # lines


def from_text(path: str, lines: list[str]) -> Table:
    comments, content = {}, {}
    for place, line in enumerate(lines, start=1):
        if mark := COMMENT.match(line):
            comments[place] = (mark[1] + line[mark.end() :]).strip(" ")
        elif line.strip():
            content[place] = _BEFORE_REMARK.findall(line)[0] if "#" in line else line
    remarks = [(n, lines[n - 1][len(x) :]) for n, x in content.items() if x != lines[n - 1]]
    separator = _separator(list(content.values())[-_SAMPLE:])
    if separator != ";":  # then it begins a comment, as in IDL
        for place in [n for n, line in content.items() if line.lstrip().startswith(";")]:
            comments[place] = content.pop(place).lstrip("; ")
    if separator == "\t" and _is_aligned(path, content):
        content = {n: re.sub(r"\t\s+", "\t", line.strip()) for n, line in content.items()}

    def splits(place: int) -> list[list[str]]:
        line = content.get(place) or re.sub(r"(?i)^(columns|fields):", "", comments[place])
        ways = [_cells(line, separator), _cells(line, ","), re.split(r"\s{2,}|\t", line.strip())]
        is_loose = place in comments or separator == " "
        return [*ways, _cells(line.split(";")[0], " ")] if is_loose else []

    prose: list[Row] = [(place, [text]) for place, text in comments.items()]
    table = lay_out(path, _rows(path, content, separator), prose, splits, "line")
    # Text has no end mark, but a last number that is shorter than all above it is suspect.
    *usual, last = (len(re.sub(r"^[^.,]*", "", x)) for x in table.columns[-1].texts[-_SAMPLE:])
    if table.lines[-1] == len(lines) and len(usual) > 2 and last < min(usual):
        warn(f"{path} stops within a line, at a short number. Check that it is not cut short.")
    return table._replace(comments=[*table.comments, *remarks], separator=separator)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        is_plain = not _JOINS.search(line) or line.lstrip().startswith(("[", "("))
        return line.split() if is_plain else [w.strip('" ') for w in _WORD.findall(line.strip())]
    if separator == "|":  # NED's remarks hold lone quotation marks
        return [cell.strip(' \t"') for cell in line.split("|")]
    return [c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _separator(lines: list[str]) -> str:
    """The first that splits most lines of numbers. Spaces may stand within cells, so are last."""
    data = {s: [line for line in lines if holds_numbers(_cells(line, s))] for s in "\t;|, "}
    count, words = len(set().union(*data.values())), [_cells(line, " ") for line in data[" "]]
    with_commas = [word for cells in words for word in cells if "," in word]
    if len(words) >= len(data[","]) and None not in map(number, with_commas):
        data[","] = []  # they are decimal commas
    are_even = [len({len(_cells(line, s)) for line in data[" "]}) == 1 for s in " \t"]
    if are_even == [True, False] and not any("\t\t" in line for line in lines):
        data["\t"] = []  # some lines have spaces for tabs
    return next((s for s, found in data.items() if found and 2 * len(found) >= count), " ")


def _is_aligned(path: str, content: dict[int, str]) -> bool:
    """Whether runs of tabs only line the columns up, and stand for no empty cells."""
    if not re.search(r"[\n\t] *\t[ \t]*\S", "\n".join(["", *content.values()])):
        return False
    split = [_cells(line, "\t") for line in content.values()]
    first = next(place for place, cells in enumerate(split) if holds_numbers(cells))
    header, rows = max(split[:first], key=len, default=[]), split[first:]
    if len({tuple(map(bool, cells)) for cells in [header, *rows] if sum(map(bool, cells)) > 1}) < 2:
        return False
    closed = [list(filter(None, cells)) for cells in rows]
    shapes = {tuple(i for i, c in enumerate(cells) if reading(c)) for cells in closed} - {()}
    if (names := sum(map(bool, header))) > 1:
        numeric = {i for cells in rows for i, cell in enumerate(cells) if reading(cell)}
        worded = {i for cells in rows for i, cell in enumerate(cells) if cell[:2].isalpha()}
        is_astray = numeric & worded or max(numeric) >= len(header)
        return len(shapes) == 1 and bool(is_astray or set(map(len, closed)) == {names})
    if len(shapes) > 1 and len(set(map(len, rows))) > 1:
        raise InputError(f"{path}: tabs in a row may align cells, or be gaps. Write NaN for a gap.")
    return len(shapes) == 1


def _rows(path: str, content: dict[int, str], separator: str) -> list[Row]:
    """A quoted cell may go on in the next line, as a spreadsheet's wrapped header does."""
    if separator in " |":
        return [(place, tuple(_cells(line, separator))) for place, line in content.items()]
    places, rows, start = list(content), list[Row](), 0
    lines = (f"{line}\n" for line in content.values())
    for cells in (reader := csv.reader(lines, delimiter=separator, skipinitialspace=True)):
        is_wrapped = reader.line_num > start + 1
        if is_wrapped and any(holds_numbers(re.split(f"[\n{separator}]", c)) for c in cells):
            raise InputError(f"{path}, line {places[start]}: a quotation mark is not closed.")
        rows.append((places[start], tuple(map(str.strip, cells))))
        start = reader.line_num
    return rows
