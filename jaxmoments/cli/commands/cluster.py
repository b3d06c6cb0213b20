"""Several processes, perhaps on several hosts, that share one run."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxmoments._core import InputError


def join(coordinator: str | None, count: int | None, number: int | None) -> None:
    """Meet the others. Without the three, JAX reads them from Slurm's or MPI's variables."""
    given = [value is not None for value in (coordinator, count, number)]
    if any(given) and not all(given):
        raise InputError("Give all of --coordinator, --processes and --process, or none.")
    if count is not None and number is not None and not 0 <= number < count:
        raise InputError(f"--process must be from 0 to {count - 1}, not {number}.")
    is_local = str(coordinator).startswith(("localhost:", "127."))
    try:
        jax.distributed.initialize(
            *(coordinator, count, number),
            cluster_detection_method="deactivate" if all(given) else None,
            coordinator_bind_address=coordinator if is_local else None,
        )
    except ValueError as error:
        raise InputError(
            f"The other processes could not be found ({error}). Start them with srun or mpirun, "
            "or give --coordinator, --processes and --process."
        ) from None


def is_first() -> bool:
    """Whether this is the process that speaks for all."""
    return jax.process_index() == 0


def is_alone() -> bool:
    return jax.process_count() == 1


def own_share(items: list[slice]) -> list[slice]:
    """Every so many, since neighbours on the sky are alike in cost."""
    return items[jax.process_index() :: jax.process_count()]


def gathered(tree: PyTree) -> PyTree:
    """Each process's arrays along a first axis. It waits for them all."""
    if is_alone():
        return jax.tree.map(lambda array: np.asarray(array)[None], tree)
    return multihost_utils.process_allgather(jax.device_get(tree))


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Work at whose end all wait for each other, and all stop if one has failed."""
    try:
        yield
    except Exception:
        gathered(np.int8(False))
        raise
    if not gathered(np.int8(True)).all():
        raise InputError("Another process has stopped. Its own message gives the cause.")
