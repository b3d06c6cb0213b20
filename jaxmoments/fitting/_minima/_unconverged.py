"""The derivative of a pixel that did not converge, which is NaN wherever it is used.

Its values are finite but are no minimum, so the conditions at a minimum say nothing of how they
move. Zero would pass for an answer.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxmoments._core import is_traced, varying_like
from jaxmoments.fitting._minima._estimates import Estimates, Status


def undefined_if_unconverged(found: Estimates, maps: PyTree, shared: PyTree) -> Estimates:
    """The same estimates. They depend on the `maps`, pixel by pixel, and on what is `shared`."""
    maps, shared = (
        [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
        for tree in (maps, shared)
    )
    is_unconverged = found.status == Status.NOT_CONVERGED.value
    if not (maps or shared) or not (is_traced(is_unconverged) or is_unconverged.any()):
        return found
    return Estimates._make([*_jitted(found[:5], is_unconverged, maps, shared), *found[5:]])


@jax.custom_jvp
def _marked(results: PyTree, _: Bool[Array, " pixel"], __: list[Array], ___: list[Array]) -> PyTree:
    return results


@functools.partial(_marked.defjvp, symbolic_zeros=True)
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    is_unconverged = primals[1]
    maps, shared = ([t for t in own if not isinstance(t, SymbolicZero)] for own in tangents[2:])
    changes = [t.sum(axis=tuple(range(t.ndim - 1))) for t in maps] + [t.sum() for t in shared]
    if not changes:
        return _marked(*primals), tangents[0]
    total = sum(changes, jnp.zeros(is_unconverged.shape))

    def marked(tangent: Array) -> Array:
        unknown = _unknown(is_unconverged, jnp.broadcast_to(total, tangent.shape))
        return unknown if isinstance(tangent, SymbolicZero) else tangent + unknown

    return _marked(*primals), jax.tree.map(marked, tangents[0])


_jitted = jax.jit(_marked)  # so that its rule is traced once


def _unknown(where: Bool[Array, " pixel"], change: Float[Array, "*rows pixel"]) -> Array:
    """A linear map that is NaN in those pixels and zero in the others.

    Backwards it is NaN only where the cotangent is not zero, so a loss may leave those pixels out.
    """
    where, change = varying_like((jnp.broadcast_to(where, change.shape), change))

    def backwards(_: object, cotangent: Array) -> Array:
        return jnp.where(where & (cotangent != 0), jnp.nan, jnp.zeros_like(cotangent))

    def forwards(_: object, tangent: Array) -> Array:
        return jnp.where(where, jnp.nan, jnp.zeros_like(tangent))

    return jax.lax.custom_linear_solve(lambda x: x, change, forwards, backwards)
