"""What the process may use."""

import atexit
import contextlib
import ctypes
import os

import jax  # noqa: F401  so that its own handlers run after this one

# Registered on import, so that it runs after any handler that the user's program adds.
AT_EXIT = contextlib.ExitStack()
atexit.register(AT_EXIT.close)


def cores() -> int:
    """Those of its affinity, where the system has one."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def release_memory() -> None:
    """The GNU C library keeps what each thread has freed, so new threads make a process grow."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # any other library
        ctypes.CDLL(None).malloc_trim(0)
