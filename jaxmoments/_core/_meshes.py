"""What `jax.shard_map` needs to know of an array: along which axes of its mesh it varies."""

from contextlib import AbstractContextManager

import jax
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import PyTree


def without_mesh() -> AbstractContextManager[object]:
    """A context for the work of one device, which is the same in any mesh of the caller's."""
    return use_abstract_mesh(AbstractMesh((), ()))


def varying_like(tree: PyTree, *others: PyTree) -> PyTree:
    """The same values, marked as varying along each axis that any of these arrays varies along."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = varying_axes(tree, others)
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree
    )


def varying_axes(*trees: PyTree) -> frozenset[str]:
    """The axes of a `shard_map` along which any of these arrays differs between devices."""
    tracers = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))
