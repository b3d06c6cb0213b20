"""The local fit of each pixel, by the route that suits its inputs."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxmoments._core import Values, as_float64, is_staged, is_transformed
from jaxmoments.fitting._blocks import fit_chunk
from jaxmoments.fitting._chunks import Job, Progress
from jaxmoments.fitting._compiler._tuning import compiled
from jaxmoments.fitting._devices import across_devices, padded
from jaxmoments.fitting._estimates import Estimates, blank_estimates
from jaxmoments.fitting._identifiable import check_identifiable
from jaxmoments.fitting._problem import Problem
from jaxmoments.fitting._routes import split_inputs
from jaxmoments.fitting._uniform import fit_uniform, is_uniform


def fit_locally(
    problem: Problem,
    inputs: Mapping[str, Values],
    max_steps: int,
    with_covariance: bool,
    progress: Progress | None = None,
) -> Estimates:
    """In the caller's program or on its devices if there are any, and otherwise on all cores."""
    if problem.devices or is_staged(problem, inputs, max_steps):
        return fit_in_graph(problem, inputs, max_steps, with_covariance)
    if is_uniform(problem, inputs):
        found = fit_uniform(problem, inputs, int(max_steps), with_covariance)
        if found is not None:
            if progress is not None:
                progress(len(found.chi2))
            return found
    job = Job(problem, inputs, int(max_steps), with_covariance)
    if not job.first_block_succeeds():
        check_identifiable(problem, inputs)
    return job.finish_on_all_cores(progress)


def fit_in_graph(
    problem: Problem, inputs: Mapping[str, Values], max_steps: int, with_covariance: bool
) -> Estimates:
    """As one JAX program, in which each block waits for its slowest pixel."""
    program: Any = _fit_in_graph
    if not is_transformed(problem, inputs, max_steps):  # only the outermost program takes options
        program = compiled(program, static_argnames="with_covariance")
    return program(problem, jax.tree.map(as_float64, inputs), max_steps, with_covariance)


@functools.partial(jax.jit, static_argnames="with_covariance")
def _fit_in_graph(
    problem: Problem, inputs: Mapping[str, Values], max_steps: int, with_covariance: bool
) -> Estimates:
    def on_device(common: Any, maps: Any) -> Estimates:
        problem, shared, max_steps = common
        pixels = maps["data"].shape[-1]
        block = max(1, min(problem.block_and_chunk[0], pixels))
        maps = jax.tree.map(lambda array: padded(array, block), maps)
        size = maps["data"].shape[-1]
        bookmark = jnp.zeros((problem.size + 2, size))
        into = blank_estimates(problem, size, with_covariance, jnp.zeros), bookmark
        found, _ = fit_chunk(problem, shared, maps, bookmark, into, pixels, 0, max_steps, block)
        return jax.tree.map(lambda array: array[..., :pixels], found)

    shared, maps = split_inputs(inputs)
    return across_devices(on_device, problem.devices, (problem, shared, max_steps), maps)
