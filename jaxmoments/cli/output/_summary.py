"""The summary of a run, and `sources.csv`, which has a row for each source of a catalogue."""

import csv
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from jaxmoments._core import Document
from jaxmoments._version import __version__
from jaxmoments.fitting import FitResult, Status

FORMAT = 1

NAME = "sources.csv"

_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?"
)
# What a spreadsheet or a reader of CSV takes for a formula, a number, a date, a time or a gap.
_NOT_TEXT = re.compile(
    rf"[\W_].*|([\W\d_edtz]|[ap]m|{_MONTH})*\d([\W\d_]|[ap]m|z|{_MONTH})*"
    r"|true|false|nan|inf(inity)?|n/?a|null|none",
    re.IGNORECASE | re.DOTALL,
)


if TYPE_CHECKING:
    from jaxmoments.bayes import Posterior


def write_summary(folder: Path, content: Document) -> None:
    """`summary.json`, with null for what is not finite."""

    def plain(value: object) -> PyTree:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    summary = {"format": FORMAT, "version": __version__, **plain(content)}
    (folder / "summary.json").write_text(json.dumps(summary))


def calibration_summary(result: "FitResult | Posterior") -> Document:
    """The entries `gains` and `offsets`, if they were fitted, in the order of the channels."""
    pairs = {
        "gains": (result.gains, result.gain_errors),
        "offsets": (result.offsets, result.offset_errors),
    }
    return {
        key: {"value": np.asarray(value), "error": np.asarray(error)}
        for key, (value, error) in pairs.items()
        if value is not None
    }


def write_spectrum_fit(folder: Path, result: FitResult) -> None:
    """The summary of a fit to one spectrum."""

    def params(fit: FitResult) -> Document:
        return {name: {"value": v, "error": fit.errors[name]} for name, v in fit.params.items()}

    content = {
        "unit": result.unit,
        "status": Status(int(result.status)).name.lower(),
        "chi2": result.chi2,
        "dof": result.dof,
        "effective_dof": result.effective_dof,
        "chi2_probability": result.chi2_probability,
        "params": params(result),
        **calibration_summary(result),
        "other_minima": [{"chi2": fit.chi2, "params": params(fit)} for fit in result.other_minima],
        "covariance": {"names": result.covariance_names, "matrix": result.covariance},
    }
    write_summary(folder, content)


def write_source_table(folder: Path, columns: Sequence[tuple[str, Iterable[str | float]]]) -> None:
    """Plain CSV, whose last column is the format's version. What is not finite is left empty."""
    # Only a mark of byte order would tell Excel of UTF-8, but it would enter astropy's first name.
    with (folder / NAME).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow([*(as_text(name) for name, _ in columns), "format"])
        for row in zip(*(_cells(values) for _, values in columns), strict=True):
            writer.writerow([*row, FORMAT])


def _cells(values: Iterable[str | float]) -> list[str | float]:
    plain = values.tolist() if isinstance(values, np.ndarray) else values
    return [as_text(v) if isinstance(v, str) else v if math.isfinite(v) else "" for v in plain]


def as_text(text: str) -> str:
    """With an apostrophe before it, if it would not stay text. Removing one gives it back."""
    return "'" * bool(_NOT_TEXT.fullmatch(text)) + text
