"""What every command says as it runs: its progress, and remarks on its data."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import rich.console
import rich.progress

from jaxmoments._core import Document
from jaxmoments.cli.output import write_summary
from jaxmoments.cli.run_files import Run
from jaxmoments.fitting import FitResult

_MOST_PRINTED = 20
_MOST_NAMED = 8
_FAR = 5.0  # in the prior's rms


@contextlib.contextmanager
def progress_bar(
    description: str, total: int | None, is_shown: bool = True
) -> Iterator[Callable[[float], None]]:
    """Yields what advances it."""
    columns = (*rich.progress.Progress.get_default_columns()[:3], rich.progress.TimeElapsedColumn())
    console = rich.console.Console(stderr=True, quiet=not is_shown)
    with rich.progress.Progress(*columns, console=console, transient=total is None) as bar:
        task = bar.add_task(description, total=total)
        yield functools.partial(bar.advance, task)
        bar.update(task, completed=total)


def print_remarks(run: Run) -> None:
    """The rows that were left out, what was assumed, and which channels have no gain."""
    if (table := run.table) is not None:
        if count := len(table.left_out):
            print(f"Left out of the table: {count:,} row{'s' * (count > 1)}")
        for row in table.left_out[:_MOST_PRINTED]:
            print(f"  {row}")
        if count > _MOST_PRINTED:
            print(f"  ... and {count - _MOST_PRINTED:,} more, which summary.json lists")
        for note in _notes(run):
            print(note)
        if count := int(np.sum(run.photometry().get("upper_limits", False))):
            print(f"The data have {count:,} upper limit{'s' * (count > 1)}.")
    if run.keys.data.has_gains_by_instrument:
        gains = run.photometry().get("calibration")
        has_none = run.has_values & (True if gains is None else np.diag(gains) == 0)
        nu = np.asarray(run.channels.frequencies)
        for name in [*filter(None, dict.fromkeys(np.array(run.instruments)[~has_none]))][
            :_MOST_PRINTED
        ]:
            own = nu[np.array(run.instruments) == name]
            span = f"{own.min():g} to {own.max():g}" if np.ptp(own) else f"{own[0]:g}"
            print(f"{name} has one gain, for {span} GHz.")
        names = [run.instruments[i] or f"{nu[i]:g} GHz" for i in np.flatnonzero(has_none)]
        if names := list(dict.fromkeys(names)):
            more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            print(f"No calibration error is given for {', '.join(names[:_MOST_NAMED])}{more}.")


def _notes(run: Run) -> list[str]:
    """Those on the table that no warning has given already."""
    notes = run.table.notes if run.table else ()
    return [note for note in notes if not any(note in warning for warning in run.warnings)]


def doubts(run: Run, result: FitResult) -> list[str]:
    """Many pixels outweigh a prior, and no pixel's chi-square shows that they have."""
    found = []
    kinds = ("gain", "calibration", result.gains, 1), ("offset", "offsets", result.offsets, 0)
    for kind, key, values, centre in kinds:
        if values is None:
            continue
        given = run.photometry()[key]
        rms = np.sqrt(np.diag(given)) if given.ndim == 2 else given
        shifts = abs(np.reshape(values, (len(rms), -1)) - centre).max(axis=1)
        deviations = shifts / np.where(rms > 0, rms, np.inf)
        if deviations.max() > _FAR:
            found.append(
                f"The {kind} at {run.channels.frequencies[deviations.argmax()]:g} GHz is "
                f"{deviations.max():.0f} times its rms from {centre}, so it may stand for "
                "something that the model lacks. Mask bright regions, or hold more channels "
                "fixed."
            )
    return found


def add_remarks(folder: Path, run: Run) -> None:
    """To the summary there. `gains` and `offsets` are in the order of its `channels`."""
    channels: Document = {"frequency": np.asarray(run.channels.frequencies)}
    if any(run.instruments):
        channels["instrument"] = run.instruments
    content = json.loads((folder / "summary.json").read_text()) | {"channels": channels}
    if (table := run.table) is not None:
        if run.sources is None:
            limits = run.photometry().get("upper_limits", False)
            channels["upper_limit"] = np.broadcast_to(limits, len(run.channels))
        content["left_out"] = [row._asdict() for row in table.left_out]
        content["notes"] = _notes(run) + run.warnings
    write_summary(folder, content)
