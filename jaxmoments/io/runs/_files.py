"""The files that a run file names. Python's are run, and an error in one is given its line."""

import contextlib
import hashlib
import importlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from jaxmoments._core import MOST_TEXT_BYTES, Document, InputError


class UserCode:
    """A file of the user's, with the modules beside it that it imports.

    They are in `sys.modules` only while it is `running`, so each run reads them again.
    """

    def __init__(self, path: Path) -> None:
        self._shown, self._path = path, path.absolute()
        if not path.is_file():
            raise InputError(f"There is no file {path}. Give its path from the run file's folder.")
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise InputError(f"{path} is over {MOST_TEXT_BYTES >> 20} MiB. Keep tables apart.")
        source = path.read_bytes()
        self.module = ModuleType(f"<{path.name}>")  # a name that hides no other module
        self.module.__file__ = str(self._path)
        self._modules = {self.module.__name__: self.module}
        self.digests: dict[str, str | None] = {path.name: _digest(source)}
        with self.running():
            exec(compile(source, self._path, "exec", dont_inherit=True), vars(self.module))

    def __str__(self) -> str:
        return str(self._shown)

    @contextlib.contextmanager
    def running(self, line: int | None = None) -> Iterator[None]:
        """A context for calling its code. An error from none of its lines is reported at `line`."""
        path, no_bytecode, before = list(sys.path), sys.dont_write_bytecode, set(sys.modules)
        sys.path.insert(0, str(self._path.parent))
        sys.dont_write_bytecode = True
        sys.modules.update(self._modules)
        importlib.invalidate_caches()
        try:
            yield
        except (Exception, SystemExit) as error:
            raise InputError(f"{self._place(error, line)}: {_in_one_line(error)}") from error
        finally:
            sys.path[:], sys.dont_write_bytecode = path, no_bytecode
            for name in sorted(sys.modules.keys() - before - self._modules.keys()):
                if self._is_beside(contents := getattr(sys.modules[name], "__dict__", {})):
                    self._modules[name] = sys.modules[name]
                    if file := contents.get("__file__"):
                        self.digests[name] = _digest(Path(file).read_bytes())
            for name in self._modules:
                sys.modules.pop(name, None)

    def _is_beside(self, module: Document) -> bool:
        """Whether it was imported from this folder, which may hold a whole environment too."""
        top = str(module.get("__name__")).partition(".")[0]
        place = Path(module.get("__file__") or next(iter(module.get("__path__", ())), ""))
        homes = self._path.parent / top, self._path.parent / f"{top}.py"
        return top != "jaxmoments" and any(map(place.is_relative_to, homes))

    def _place(self, error: BaseException, line: int | None) -> str:
        """The innermost line of the user's code, in the error or in what caused it."""
        lines: list[tuple[str, int | None]] = [(str(self._path), line)]
        for each in filter(None, (error.__cause__, error)):
            lines += [
                (frame.f_code.co_filename, number)
                for frame, number in traceback.walk_tb(each.__traceback__)
                if frame.f_globals is vars(self.module) or self._is_beside(frame.f_globals)
            ]
            if isinstance(each, SyntaxError) and each.filename:
                lines.append((each.filename, each.lineno))
        folder = self._path.parent
        file, line = next(pair for pair in lines[::-1] if Path(pair[0]).is_relative_to(folder))
        shown = self._shown.parent / Path(file).relative_to(folder)
        return f"{shown}, line {line}" if line else str(shown)


def _digest(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()


def _in_one_line(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, SystemExit):
        return 'It ends the program. Put what a script does under `if __name__ == "__main__":`.'
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    words = [type(error).__name__, *text.strip().splitlines()[:1]]
    return f"{': '.join(words).rstrip('.')}. Correct that, and run again."


class Files:
    """Finds files beside the run file, and remembers which were asked for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._named: dict[str, tuple[int, ...]] = {}
        self._code: dict[str, UserCode] = {}

    def path(self, name: str) -> Path:
        if name not in self._named:
            self._named[name] = _state(self._folder / name)
        return self._folder / name

    def code(self, name: str) -> UserCode:
        """A Python file, which is run once however many components it serves."""
        if name not in self._code:
            self._code[name] = UserCode(self._folder / name)
        return self._code[name]

    def stamps(self) -> Document:
        """The size and the date of each file. Code is identified by a hash of its content."""
        stamps = {name: list(state[:2]) for name, state in self._named.items()}
        return stamps | {name: code.digests for name, code in self._code.items()}

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """A context for reading files, which raises if one has changed since it was first named."""
        try:
            yield
        finally:  # a file that is being written may also fail to be read
            for name, state in list(self._named.items()):
                if _state(self._folder / name) != state:
                    raise InputError(
                        f"{self._folder / name} has changed since the run began. Once it is "
                        "complete, run again with --overwrite."
                    )


def _state(path: Path) -> tuple[int, ...]:
    """A signature that changes if the file is rewritten, even with the same size and date."""
    if not path.exists():
        return ()
    state = path.stat()
    return state.st_size, state.st_mtime_ns, state.st_ctime_ns, state.st_ino
