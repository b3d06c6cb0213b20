"""What an unfinished run on maps has done, so that it can go on from there."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxmoments._core import Document, InputError, Keywords

FOLDER = "progress"
_PLAN = "plan.json"
_FORMAT = 1

Arrays = Keywords  # of `numpy.savez`


def has_progress(staging: Path) -> bool:
    """Whether there is finished work to keep."""
    return any((staging / FOLDER).glob("*.npz"))


def prepare(staging: Path, plan: Document | None, overwrite: bool, spared: str) -> None:
    """Keep what was done to the same plan. Work to another is lost only if that is asked for."""
    text, path = json.dumps({"format": _FORMAT, "plan": plan}), staging / FOLDER / _PLAN
    if has_progress(staging):
        if path.is_file() and path.read_text() == text:
            return
        if not overwrite:
            raise InputError(
                f"{staging.parent} holds an unfinished run, whose command, run file, data or "
                "version of jaxmoments were not these. Choose another --out, or pass --overwrite "
                "to drop it."
            )
    for entry in staging.iterdir():
        if entry.name != spared:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    path.parent.mkdir()
    with _whole(path) as file:
        file.write(text.encode())


def is_done(staging: Path, step: str) -> bool:
    return (staging / FOLDER / f"{step}.npz").is_file()


def record(staging: Path, step: str, arrays: Arrays) -> None:
    """Mark a step as done, with what it found."""
    with _whole(staging / FOLDER / f"{step}.npz") as file:
        np.savez(file, **arrays)


def recall(staging: Path, step: str, *names: str) -> Arrays:
    """What a step found: all of it, or only what is named."""
    with np.load(staging / FOLDER / f"{step}.npz") as file:
        return {name: file[name] for name in names or file}


def forget(staging: Path) -> None:
    """Drop work that is not worth going on from."""
    shutil.rmtree(staging / FOLDER)


@contextlib.contextmanager
def _whole(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
