"""The folder of results, which is locked during a run, and changes only when that is complete."""

import contextlib
import errno
import importlib
import itertools
import json
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from jaxmoments._core import Document, InputError
from jaxmoments.cli.output import checkpoints

STAGING = ".partial"
_ASIDE = "earlier"  # within it: results that are being replaced
_LOCK = "lock"


def choose_folder(out: Path | None, name: str, overwrite: bool) -> Path:
    """`out`, or else the first of results/NAME, results/NAME-2, ... that is free or unfinished."""
    if out is None:
        numbered = (Path("results", f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
        return next(f for f in numbered if overwrite or not f.exists() or _is_unfinished(f))
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    return out


def _is_unfinished(folder: Path) -> bool:
    return folder.is_dir() and [entry.name for entry in folder.iterdir()] == [STAGING]


def refuse_if_taken(
    folder: Path, overwrite: bool, names: Iterable[str | Path] = ("summary.json",)
) -> None:
    """Earlier results are never replaced unasked."""
    if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {taken[0]}. Choose another --out, or pass --overwrite."
        )


@contextlib.contextmanager
def results_folder(folder: Path, overwrite: bool, plan: Document | None = None) -> Iterator[Path]:
    """A place to write, whose files move into `folder` only if all went well.

    After a failure it stays if it records progress, for a run of the same `plan` to go on from.
    """
    refuse_if_taken(folder, overwrite)
    is_new, staging = not folder.exists(), folder / STAGING
    staging.mkdir(parents=True, exist_ok=True)
    with open(staging / _LOCK, "ab") as lock:
        if not try_lock(lock):
            raise InputError(f"Another run is writing to {folder}. Choose another --out.")
        try:
            checkpoints.prepare(staging, plan, overwrite, spared=_LOCK)
            yield staging
            _publish(staging, folder, overwrite)
        finally:
            if not checkpoints.has_progress(staging):
                shutil.rmtree(staging, ignore_errors=True)  # which must not hide why a run stopped
                if (staging / _LOCK).exists():  # Windows removes no file that is open
                    lock.close()
                    shutil.rmtree(staging, ignore_errors=True)
                if is_new and not any(folder.iterdir()):
                    folder.rmdir()


def _publish(staging: Path, folder: Path, overwrite: bool) -> None:
    files = sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
    files = [file for file in files if file.parts[0] not in (checkpoints.FOLDER, _ASIDE, _LOCK)]
    refuse_if_taken(folder, overwrite, files)
    summary = json.loads((staging / "summary.json").read_text())
    summary["files"] = [file.as_posix() for file in files]
    (staging / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    for file in files:  # all that needs room comes before anything is removed
        (folder / file).parent.mkdir(exist_ok=True)
    replaced = [folder / file for file in files if (folder / file).is_file()]
    leaving = dict.fromkeys([staging / checkpoints.FOLDER, *_earlier_results(folder), *replaced])
    (aside := staging / _ASIDE).mkdir(exist_ok=True)
    moves = [(path, aside / str(place)) for place, path in enumerate(leaving)]
    # The summary comes last, so that it vouches for the rest.
    files.sort(key=lambda file: file.name == "summary.json")
    with _uninterrupted():
        _move_all_or_none([*moves, *((staging / file, folder / file) for file in files)])


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    """Even a new name can fail for want of room or of rights."""
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


def _earlier_results(folder: Path) -> list[Path]:
    """Only what an earlier summary lists, so that no stale map passes for a new one."""
    try:
        listed = list(json.loads((folder / "summary.json").read_text())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
    paths = (folder / str(name) for name in ("summary.json", *listed))
    return [p for p in paths if p.is_file() and p.resolve().is_relative_to(folder.resolve())]


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """A request to stop is moot once the work is done and only needs its name."""
    is_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)


def try_lock(file: IO[bytes]) -> bool:
    """Whether no other holds it. The lock lasts until the file is closed."""
    try:
        try:
            fcntl = importlib.import_module("fcntl")
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except ImportError:
            msvcrt = importlib.import_module("msvcrt")  # Windows
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    except (ImportError, OSError) as error:
        # Some clusters' file systems have no locks, which must not stop a run.
        return getattr(error, "errno", None) not in (errno.EAGAIN, errno.EACCES)
    return True
