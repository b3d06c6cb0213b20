"""Letting go of what was compiled for a user's earlier functions.

JAX keeps thousands of programs for each compiled function, at some megabytes each, and a loop over
SEDs makes new ones in each pass. So after every few new SEDs this package's caches are emptied.
An SED counts only once, so a loop over the same ones soon stops compiling.
"""

import gc
import sys

import jax

MOST_NEW_FUNCTIONS = 16

_seen: set[str] = set()
_new: list[str] = []


def note_traced(digest: str) -> None:
    """Count a user's function that goes into a program."""
    if digest not in _seen:
        _seen.add(digest)
        _new.append(digest)


def drop_old_programs() -> None:
    """Empty the caches of this package's compiled functions, if it is time."""
    if len(_new) < MOST_NEW_FUNCTIONS:
        return
    _new.clear()
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxmoments.") and module is not None:
            for member in list(vars(module).values()):
                if isinstance(member, _Jitted):
                    member.clear_cache()  # type: ignore[attr-defined]
    gc.collect()  # a program and its kernels refer to each other


_Jitted = type(jax.jit(abs))
