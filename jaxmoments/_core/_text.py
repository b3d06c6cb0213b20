"""Numbers and tables as plain text, and as the trees that JSON and TOML hold."""

import math
from collections.abc import Sequence
from typing import Any

# A table of JSON or TOML, whose values may be of any of their types, or arrays.
Document = dict[str, Any]
# Arguments by name, on their way to a call.
Keywords = dict[str, Any]


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        return "  ".join([cells[0].ljust(widths[0]), *padded[1:]])

    return [line(header), line(["-" * width for width in widths]), *map(line, rows)]


def with_error(value: float, error: float) -> tuple[str, str]:
    """A value and its error, both rounded to the error's second digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", f"{error:.2g}"
    place = math.floor(math.log10(error)) - 1
    largest = math.floor(math.log10(max(abs(value), error)))
    if largest - place > 12:
        return f"{value:.12g}", f"{error:.2g}"
    if -4 <= largest < 7:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{max(digits, 0)}e}", f"{error:.1e}"
