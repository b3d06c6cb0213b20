"""The native executor, for CPUs: a jaxpr becomes vector code, with one pixel in each lane."""

from jaxmoments._kernels._cpu._executor import NativeExecutor

__all__ = ["NativeExecutor"]
