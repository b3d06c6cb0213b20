"""What an unfinished fit of maps has done, so that it can go on from there."""

import io
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmoments._core import InputError

FOLDER = "progress"
_PLAN = "plan.json"
_FORMAT = 1

Arrays = Mapping[str, Any]


def has_progress(staging: Path) -> bool:
    """Whether there is finished work to keep."""
    return any((staging / FOLDER).glob("*.npz"))


def prepare(staging: Path, plan: dict[str, Any] | None, overwrite: bool, spared: str) -> None:
    """Keep what was done to the same plan. Work to another is lost only if that is asked for."""
    text, path = json.dumps({"format": _FORMAT, "plan": plan}), staging / FOLDER / _PLAN
    if has_progress(staging):
        if path.is_file() and path.read_text() == text:
            return
        if not overwrite:
            raise InputError(
                f"{staging.parent} holds an unfinished run, whose run file, data or version of "
                "jaxmoments were not these. Choose another --out, or pass --overwrite to drop it."
            )
    for entry in staging.iterdir():
        if entry.name != spared:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    path.parent.mkdir()
    _write_whole(path, text.encode())


def is_done(staging: Path, step: str) -> bool:
    return (staging / FOLDER / f"{step}.npz").is_file()


def record(staging: Path, step: str, arrays: Arrays) -> None:
    """Mark a step as done, with what it found."""
    content = io.BytesIO()
    np.savez(content, **arrays)
    _write_whole(staging / FOLDER / f"{step}.npz", content.getvalue())


def recall(staging: Path, step: str) -> Arrays:
    with np.load(staging / FOLDER / f"{step}.npz") as file:
        return dict(file)


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
