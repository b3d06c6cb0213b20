"""Keeping the costly steps of a fit on disk, so that one that is killed goes on where it was."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmoments._core import InputError

_Tree = TypeVar("_Tree")


class Checkpoint:
    """Files in a folder, named for a digest of `inputs`. Without a folder, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None, inputs: PyTree) -> None:
        self._folder, digest = None if folder is None else Path(folder), hashlib.sha256()
        if self._folder is not None:
            for leaf in jax.tree.leaves(inputs):
                digest.update(np.asarray(leaf).tobytes())
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"`checkpoint` must be a folder that can be made: {error}"
                ) from None
        self._prefix = f"fit_sky_{digest.hexdigest()[:16]}"

    def read(self, name: str) -> list[np.ndarray] | None:
        """The arrays that were written under this name, if any."""
        if self._folder is None or not (path := self._path(name)).exists():
            return None
        with np.load(path) as arrays:
            return list(arrays.values())

    def write(self, name: str, arrays: list[np.ndarray]) -> None:
        """The file appears only once it is whole."""
        if self._folder is not None:
            np.savez(self._path("partial"), *arrays)
            self._path("partial").replace(self._path(name))

    def kept(self, name: str, like: _Tree, compute: Callable[[], _Tree]) -> _Tree:
        """`compute()`, or what it gave before. That has the structure of `like`."""
        if (arrays := self.read(name)) is not None:
            return jax.tree.unflatten(jax.tree.structure(like), arrays)
        self.write(name, jax.tree.leaves(found := compute()))
        return found

    def clear(self) -> None:
        """Remove this fit's files."""
        for path in self._folder.glob(f"{self._prefix}_*.npz") if self._folder else ():
            path.unlink()

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._prefix}_{name}.npz"
