"""The CUDA executor, for NVIDIA's GPUs: a jaxpr becomes PTX, with one pixel in each thread."""

from jaxmoments._kernels._cuda._executor import CudaExecutor

__all__ = ["CudaExecutor"]
