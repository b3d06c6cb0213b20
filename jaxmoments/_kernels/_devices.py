"""Sharing pixels out among devices, which may belong to several processes."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxmoments._core import InputError, Values, as_float64, is_traced

_AXIS = "jaxmoments_pixels"


def choose_devices(devices: Sequence[Device] | None, data: object) -> tuple[Device, ...]:
    """The devices that were given, or else those that the data are sharded over, if any."""
    if devices is None:
        mesh = _mesh_of(data)
        return () if mesh is None else tuple(mesh.devices.flat)
    chosen = tuple(np.ravel(devices))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(
            f"`devices` must list JAX devices, as jax.devices() does, not {devices!r}."
        )
    return chosen


def _mesh_of(array: object) -> Mesh | None:
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
        return None
    return getattr(array.sharding, "mesh", None) if is_traced(array) else None


def with_automatic_axes(tree: PyTree) -> PyTree:
    """Put the arrays on a mesh in which the compiler may move pixels between devices."""

    def relaxed(array: PyTree) -> Array:
        if isinstance(array, jax.core.Tracer) and jax.typeof(array).sharding.mesh.explicit_axes:
            raise InputError(
                "Inside jit, a fit needs a mesh with automatic axes. Make yours with "
                "axis_types=(jax.sharding.AxisType.Auto,), or call `fit` directly."
            )
        if (mesh := _mesh_of(array)) is None or not mesh.explicit_axes:
            return array
        automatic = Mesh(mesh.devices, mesh.axis_names)
        return jax.device_put(array, NamedSharding(automatic, array.sharding.spec))

    return jax.tree.map(relaxed, tree)


def placed(maps: PyTree, devices: tuple[Device, ...]) -> PyTree:
    """Send each device its share of NumPy maps, if their pixels divide evenly."""

    def place(array: Values) -> Values:
        if is_traced(array) or array.shape[-1] % len(devices) or array.shape[-1] <= 1:
            return as_float64(array)
        sharding = NamedSharding(Mesh(devices, (_AXIS,)), _last_axis(array))
        return jax.make_array_from_callback(array.shape, sharding, lambda i: as_float64(array[i]))

    return jax.tree.map(place, maps) if devices else maps


def across_devices(
    function: Callable[[PyTree, PyTree], PyTree],
    devices: tuple[Device, ...],
    shared: PyTree,
    maps: PyTree,
) -> PyTree:
    """`function(shared, maps)`, where each device takes some pixels of the maps and the results."""
    if not devices:
        return function(shared, maps)
    pixels = jax.tree.leaves(maps)[0].shape[-1]
    maps = jax.tree.map(lambda array: _padded(array, len(devices)), maps)

    # One rule for all results is simplest if their pixels come first.
    def turned(shared: PyTree, maps: PyTree) -> PyTree:
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), function(shared, maps))

    results = jax.shard_map(
        turned,
        mesh=Mesh(devices, (_AXIS,)),
        in_specs=(PartitionSpec(), jax.tree.map(_last_axis, maps)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(shared, maps)
    return jax.tree.map(lambda array: jnp.moveaxis(array[:pixels], 0, -1), results)


def _padded(array: Array, multiple: int) -> jax.Array:
    """Pad the pixels' axis with zeros, to a positive multiple of `multiple`."""
    extra = -array.shape[-1] % multiple if array.shape[-1] else multiple
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)])


def _last_axis(array: Values) -> PartitionSpec:
    return PartitionSpec(*[None] * (array.ndim - 1), _AXIS)
