"""The files that a run file names."""

from pathlib import Path


class Files:
    """Finds them beside the run file, and remembers which were asked for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._named: dict[str, Path] = {}

    def path(self, name: str) -> Path:
        return self._named.setdefault(name, self._folder / name)

    def stamps(self) -> dict[str, list[int]]:
        """The size of each, and when it last changed."""
        states = {name: path.stat() for name, path in self._named.items()}
        return {name: [state.st_size, state.st_mtime_ns] for name, state in states.items()}
