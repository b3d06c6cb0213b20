"""The one place that decides which executor runs a program."""

import os

from jaxmoments._core import Program, unknown_name, warn
from jaxmoments._kernels._interface import Axes, Executor
from jaxmoments._kernels._xla import XlaExecutor

EXECUTORS = ("native", "xla", "cuda")
_explained: set[str] = set()


def chosen_executor() -> str:
    """The name that the environment variable JAXMOMENTS_EXECUTOR gives, or the default."""
    if (name := os.environ.get("JAXMOMENTS_EXECUTOR") or "native") not in EXECUTORS:
        raise unknown_name("JAXMOMENTS_EXECUTOR", name, EXECUTORS)
    return name


def executor_for(
    program: Program, in_axes: Axes, out_axes: Axes, name: str, platform: str, is_staged: bool
) -> Executor:
    """The executor that `name` chooses on that platform, or XLA's if it cannot take the program.

    Args:
        is_staged: Whether XLA will have to call it, as it does for all but a direct call.
    """

    def make() -> Executor:
        kind, compiled = _on_platform(name, platform), None
        if kind != "xla":
            compiled = _compiled(kind, program, in_axes, out_axes, is_staged and platform == "cpu")
        return compiled or XlaExecutor(program, in_axes, out_axes, platform == "cpu")

    return program.derived(("executor", in_axes, out_axes, name, platform, is_staged), make)


def _on_platform(name: str, platform: str) -> str:
    """On a GPU, XLA is the default until the CUDA executor has been checked on one."""
    if platform == "cpu":
        return "xla" if name == "xla" else "native"
    return "cuda" if name == "cuda" and platform in ("cuda", "gpu") else "xla"


def _compiled(
    kind: str, program: Program, in_axes: Axes, out_axes: Axes, needs_cpu_handler: bool
) -> Executor | None:
    """An executor with a kernel, or None after a warning. LLVM is imported only now."""
    try:
        from jaxmoments._kernels._cpu import NativeExecutor
        from jaxmoments._kernels._cuda import CudaExecutor
        from jaxmoments._kernels._graph import Unsupported
        from jaxmoments._kernels._llvm import is_accepted_on_cpu
    except (ImportError, OSError):
        _explain("llvmlite cannot be imported. Install it")
        return None
    if needs_cpu_handler and not is_accepted_on_cpu():
        _explain("this version of JAX refuses the native executor inside `jit`. Call it directly")
        return None
    try:
        return (CudaExecutor if kind == "cuda" else NativeExecutor)(program, in_axes, out_axes)
    except Unsupported as lack:
        _explain(f"the {kind} executor lacks {lack}. If you can, avoid that in your SED or prior")
        return None


def _explain(cause: str) -> None:
    """Warn that XLA takes over, once for each cause."""
    if cause not in _explained:
        _explained.add(cause)
        warn(
            f"This runs on XLA, which is as accurate but can be many times slower, because "
            f"{cause}. JAXMOMENTS_EXECUTOR=xla chooses XLA without this warning."
        )
