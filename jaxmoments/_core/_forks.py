"""An error in place of a hang, in a process that was forked after JAX had started.

Such a child has JAX's thread pools without their threads, so XLA would wait for ever. What needs
no XLA, such as a plain fit on the native executor, still works there.
"""

import os

import jax

# The event that begins each compilation. Even that stage has threads.
_COMPILING = "/jax/core/compile/jaxpr_to_mlir_module_duration"


class _Process:
    parent_had_started = False
    has_inherited_programs = False


def forget_inherited_programs() -> None:
    """In such a child, make the next use of XLA compile, and so be refused."""
    if _Process.has_inherited_programs:
        _Process.has_inherited_programs = False
        jax.clear_caches()


def _before_fork() -> None:
    """JAX refuses to change the number of CPU devices just when it has started."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        _Process.parent_had_started = True
    else:
        jax.config.update("jax_num_cpu_devices", count)


def _in_child() -> None:
    if _Process.parent_had_started:
        _Process.has_inherited_programs = True
        jax.monitoring.register_scalar_listener(_refuse_to_compile)


def _refuse_to_compile(event: str, value: float, **_: object) -> None:
    if event == _COMPILING:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with multiprocessing.get_context("spawn"), or use threads. A fit of many pixels uses '
            "every core by itself."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
