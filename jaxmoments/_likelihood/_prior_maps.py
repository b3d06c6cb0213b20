"""A prior whose parameters are maps, as a `Density` whose arrays end in (stokes, pixel)."""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxmoments._core import (
    Density,
    Distribution,
    InputError,
    Numbers,
    Values,
    array_module,
    as_values,
    float64_if,
    is_missing,
    is_staged,
    is_traced,
    unwrapped,
)
from jaxmoments._likelihood._pixelwise import only_if_good
from jaxmoments._likelihood._priors import along_last_axis

ByPixel = Callable[[Values], Values]  # from the user's shape to (stokes or 1, pixel or 1)


def map_shapes(prior: Distribution) -> list[tuple[int, ...]]:
    """Those of its parameters that are maps. Under `vmap`, `batch_shape` is out of date."""
    from numpyro.distributions import ImproperUniform

    own, shapes = unwrapped(prior), []
    if own.batch_shape or isinstance(own, ImproperUniform):  # whose shape ignores its bounds
        _of_one_number(own, lambda leaf, axes: shapes.append(_apart(np.shape(leaf), axes)[0]))
    return [shape for shape in shapes if shape]


def as_density(what: str, prior: Distribution) -> Density:
    """Of a prior that is the same everywhere, whatever shape it claims."""
    if prior.batch_shape or prior.event_shape or map_shapes(prior):
        prior = _of_one_number(
            unwrapped(prior),
            lambda leaf, axes: as_values(leaf, what).reshape(_apart(np.shape(leaf), axes)[1]),
        )
    return Density(what, prior)


def as_density_maps(what: str, prior: Distribution, by_pixel: ByPixel) -> Density:
    """Where the prior cannot be used, its bounds are NaN."""

    def as_maps(leaf: Numbers, axes: int) -> Values:
        values = as_values(leaf, what)
        if not (own := _apart(values.shape, axes)[1]):
            return by_pixel(values)
        maps = [by_pixel(values[(..., *index)]) for index in np.ndindex(own)]
        return array_module(values).stack(maps).reshape(own + maps[0].shape)

    maps = _of_one_number(unwrapped(prior), as_maps)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-2], float), maps)
    Density.check_form(what, one)
    with float64_if(not is_staged(maps)):
        found = _supports(what, maps)
    (bounds, inner, kinks), flaws = found if is_traced(found) else jax.tree.map(np.array, found)
    for message, is_flawed in flaws.items():
        if not is_traced(is_flawed) and is_flawed.any():
            raise InputError(message)
    return Density.of_support(maps, bounds, inner, kinks if len(kinks) else np.zeros((0, 1, 1)))


def _apart(shape: tuple[int, ...], axes: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the map, and that of the last axes, which each pixel has to itself."""
    place = max(len(shape) - axes, 0)
    return shape[:place], shape[place:]


def _of_one_number(node: PyTree, change: Callable[[Numbers, int], object], axes: int = 0) -> PyTree:
    """Without a batch shape, and with `change(array, number of its own axes)` for each array."""
    if not _is_distribution(node):
        return jax.tree.map(
            lambda own: (
                _of_one_number(own, change, axes) if _is_distribution(own) else change(own, axes)
            ),
            node,
            is_leaf=_is_distribution,
        )
    one = copy.copy(node)
    one._batch_shape = _apart(node.batch_shape, axes)[1]
    for name, field in vars(node).items():
        is_mask = name == "_mask" and not isinstance(field, bool)
        if is_mask or name in node.gather_pytree_data_fields():
            vars(one)[name] = _of_one_number(field, change, axes + _own_axes(node, name))
    return one


def _own_axes(distribution: Distribution, field: str) -> int:
    """A mixture's parts and their weights lie along one."""
    from numpyro.distributions import MixtureSameFamily, constraints

    if isinstance(distribution, MixtureSameFamily) and field == "_component_distribution":
        return 1
    constraint = distribution.arg_constraints.get(field)
    return 0 if constraint is None or constraints.is_dependent(constraint) else constraint.event_dim


def _is_distribution(node: object) -> bool:
    from numpyro import distributions

    return isinstance(node, distributions.Distribution)


@functools.partial(jax.jit, static_argnums=0)
def _supports(what: str, maps: Distribution) -> tuple[tuple[Array, ...], dict[str, Array]]:
    """Found once, so that all programs agree on whether a value is on a bound."""

    def of_one(prior: Distribution) -> tuple[tuple[Values, ...], dict[str, Array]]:
        still = jax.lax.stop_gradient(prior)
        density, flaws = Density.with_flaws(what, still)
        leaves = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(still)])
        level = density.log_density(density.middle)
        is_valid = ~is_missing(leaves).any() & _meets_constraints(still)
        flaws = {message: is_flawed & is_valid for message, is_flawed in flaws.items()}
        # A finite prior may vanish at that point by underflow alone.
        has_density = jnp.isfinite(level) | ((level < 0) & jnp.isfinite(leaves).all())
        is_usable = is_valid & has_density & (density.bounds[0] < density.bounds[1])
        is_usable &= ~jnp.array([False, *flaws.values()]).any()
        own = Density.with_flaws(what, only_if_good(is_usable, prior))[0]
        return (jnp.where(is_usable, own.bounds, jnp.nan), own.inner, own.kinks), flaws

    return along_last_axis(functools.partial(along_last_axis, of_one), maps)


def _meets_constraints(distribution: Distribution) -> Bool[Array, ""]:
    """NumPyro's own validation. An infinite bound may pass, since it is no bound."""
    from numpyro.distributions import constraints

    fields, is_met = vars(distribution), jnp.array(True)
    for name, constraint in distribution.arg_constraints.items():
        is_free = constraints.is_dependent(constraint) or constraint is constraints.real
        if fields.get(name) is not None and not is_free:
            is_met &= jnp.all(constraint(fields[name]))
    for part in jax.tree.leaves(list(fields.values()), is_leaf=_is_distribution):
        if _is_distribution(part):
            is_met &= _meets_constraints(part)
    return is_met
