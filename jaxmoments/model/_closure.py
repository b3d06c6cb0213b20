"""Gaussian closure as a model: the scatter is fitted, and every moment follows from it."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments._core import AnyArray, InputError, Values, as_values, replaced, unknown_name
from jaxmoments.model._built_in import Pivot
from jaxmoments.model._component import Component, checked_fixed
from jaxmoments.moments import (
    VARIABLES,
    Index,
    expansion_terms,
    from_cumulants,
    multi_indices,
    shifted,
    with_all_below,
)


class GaussianScatter(Component):
    """A component whose emitters are Gaussian in its expansion variables, up to its order.

    In place of the moments it has `scatter_NAME`, the rms of each parameter in its own unit, and
    `correlation_NAME_OTHER` for each pair. Those start at zero.

    Args:
        component: Of order 2 or more in each parameter that scatters.
        scatter: Where each of those starts.
        fixed: Any of the new parameters, to hold still.

    Example:
        >>> sync = jm.model.GaussianScatter(jm.Synchrotron(order=4), {"beta": 0.2})
        >>> jm.Model(sync=sync).parameters
        ('sync.amplitude', 'sync.beta', 'sync.scatter_beta')
    """

    def __init__(
        self, component: Component, scatter: Mapping[str, Pivot], *, fixed: Iterable[str] = ()
    ) -> None:
        for name in scatter:
            if name not in component.params:
                raise unknown_name("parameter in `scatter`,", name, component.params)
        names = tuple(name for name in component.params if name in scatter)
        orders = dict(zip(component._names, component._orders, strict=True))
        if not names or min(orders[name] for name in names) < 2:
            raise InputError(
                "Gaussian closure needs a parameter that scatters, and order 2 or more in each."
            )
        widths = {
            f"scatter_{name}": component._as_offset(name, scatter[name], f"The scatter of {name!r}")
            for name in names
        }
        pairs = {f"correlation_{a}_{b}": 0.0 for a, b in itertools.combinations(names, 2)}
        params = component.params | widths | pairs
        if len(params) < len(orders) + math.comb(len(names) + 1, 2):
            raise InputError(
                f"A scatter or a correlation of {', '.join(names)} would have the name of another "
                "parameter. Rename the SED's parameters."
            )
        held = checked_fixed(fixed, {"amplitude": component.amplitude, **params})
        plain = replaced(component, _pivot=(None,) * len(orders), amplitude=None, fixed=())
        super().__init__(
            Closed(plain, names),
            params,
            nu0=component.nu0,
            fixed=(*component.fixed, *held),
            variables=dict(zip(component._names, component._variables, strict=True))
            | dict.fromkeys(widths, "logarithmic"),
            amplitude=component.amplitude,
        )

    def _as_pivot(self, parameter: str, value: object, what: str) -> Values:
        closed = cast("Closed", self.sed)
        if parameter in closed.component._names:
            return closed.component._as_pivot(parameter, value, what)
        if scattered := {f"scatter_{name}": name for name in closed.names}.get(parameter):
            return closed.component._as_offset(scattered, value, what)
        return as_values(value, what)


class Closed(eqx.Module):
    component: Component
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, nu: Array, **params: Array) -> Array:
        inner = self.component
        pivot, zero = [params[name] for name in inner._names], (0,) * len(inner._names)
        axes = {name: inner._names.index(name) for name in self.names}
        widths = {
            name: params[f"scatter_{name}"] * VARIABLES[inner._variables[axis]].drift(pivot[axis])
            for name, axis in axes.items()
        }
        covariance: dict[Index, Array] = {
            shifted(shifted(zero, axes[a], 1), axes[b], 1): widths[a]
            * widths[b]
            * params.get(f"correlation_{a}_{b}", 1.0)
            for a, b in itertools.combinations_with_replacement(self.names, 2)
        }
        orders = tuple(
            n * (name in axes) for name, n in zip(inner._names, inner._orders, strict=True)
        )
        even = [index for index in multi_indices(orders) if sum(index) % 2 == 0]
        moments, indices = (
            {zero: 1.0, **from_cumulants(covariance, max(orders))},
            with_all_below(even),
        )

        def spectrum(*values: Array) -> Array:
            return inner._normalised(jnp.reshape(nu, 1), values, pivot)[0]

        terms: list[AnyArray] = expansion_terms(
            spectrum, pivot, inner._variables, indices, in_a_loop=True
        )
        return sum(
            (moments[k] * term for k, term in zip(indices, terms, strict=True) if k in even),
            jnp.zeros(()),
        )
