"""From emitters, which may have moments of their own, to the moments of their sum."""

import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmoments._core import AnyArray, InputError, Values, append_axes, in_float64, is_traced
from jaxmoments.instrument import Channels
from jaxmoments.model._component import Component
from jaxmoments.moments import VARIABLES, Index, sees_pivot, shifted, spin_quotient, transformed

PerEmitter = Float[Array, "emitter *pixels"]
# Weights that depend on the pivot do so weakly, and so settle fast.
_ITERATIONS = 100


def averaged(
    label: str,
    source: Component,
    target: Component,
    values: Sequence[Values],
    coefficients: Mapping[Index, Values],
    unit: str | None,
    stokes: str,
) -> dict[str, Array]:
    """The target's parameters for emitters that are given in the source's terms.

    `values` are their SEDs' parameters, and `coefficients` their amplitudes and any moments.
    """
    if source._names != target._names:
        raise InputError(
            f"{label!r} has the parameters {source._names} in one model and {target._names} in "
            "the other. Use the same SED in both."
        )
    probe = _probe(label, source, target, unit)
    if len(coefficients) > 1 and (probe is not None or source._variables != target._variables):
        raise InputError(
            f"The moments of {label!r} can move only between pivots with the same SED, nu0, weight "
            "and variables, and not with an SED that sees its pivot. Start from plain emitters."
        )
    pixels = np.shape(next(iter(coefficients.values())))[1:]
    if stokes != "I" and pixels[:1] != (len(stokes),):
        raise InputError(
            f"With stokes={stokes!r}, the amplitudes of {label!r} must be (emitter, "
            f"{len(stokes)}, *pixels), not (emitter, {', '.join(map(str, pixels))})."
        )
    maps = pixels if stokes == "I" else pixels[1:]
    for name in set(target.fixed) & set(target._names):
        if target.params[name] is None:  # a map of the small pixels
            raise InputError(
                f"Give `moments` a model with a pivot for '{label}.{name}' at this nside."
            )
        if np.shape(target.params[name]) not in ((), pixels, maps):
            raise InputError(
                f"The pivot of '{label}.{name}' has the shape {np.shape(target.params[name])}, but "
                f"must be one number or {maps}."
            )
    average = functools.partial(_average, stokes=stokes)
    named, mismatch = in_float64(
        "Moments", average, source, target, list(values), dict(coefficients), probe
    )
    if not is_traced(mismatch) and mismatch > 1e-4:
        raise InputError(f"{label!r} is not the same SED in both models. Use the same.")
    return {f"{label}.{name}": named[name] for name in target._all_names if name in named}


def _probe(label: str, source: Component, target: Component, unit: str | None) -> Channels | None:
    """Where to compare two normalisations of an SED; None if they are the same."""
    same_nu0 = source.nu0 is target.nu0 or _are_equal(source.nu0, target.nu0)
    same_sed = source.sed is target.sed or _are_equal(source.sed, target.sed)
    if same_nu0 and same_sed and not sees_pivot(target.sed):
        return None
    if unit is None and not same_nu0:
        raise InputError(
            f"The amplitude of {label!r} is defined differently in the two models. Give the "
            "channels' `unit`, to convert it."
        )
    nu: AnyArray = next((c.nu0 for c in (target, source) if c.nu0 is not None), 30.0)
    return Channels([nu, 1.2 * nu], unit or "Jy/sr")


def _are_equal(left: PyTree, right: PyTree) -> bool:
    return not is_traced(left, right) and bool(eqx.tree_equal(left, right))


@functools.partial(jax.jit, static_argnames="stokes")
def _average(
    source: Component,
    target: Component,
    values: list[PerEmitter],
    coefficients: dict[Index, PerEmitter],
    probe: Channels | None,
    stokes: str,
) -> tuple[dict[str, Array], Array]:
    zero = (0,) * len(values)
    shape, mismatch = coefficients[zero].shape, jnp.zeros(())
    variables = [VARIABLES[name] for name in target._variables]

    def spread(pivot: list[Array]) -> list[PerEmitter]:
        return [jnp.broadcast_to(centre, shape) for centre in pivot]

    def total(weighted: Mapping[Index, PerEmitter], pivot: list[Array], index: Index) -> Array:
        offsets = [
            v.offset(*pair) for v, *pair in zip(variables, values, spread(pivot), strict=True)
        ]
        scales = [1 + u if v.stretches else 1 for v, u in zip(variables, offsets, strict=True)]
        return transformed(weighted, index, offsets, scales).sum(axis=0)

    def offset(first: Array, amplitude: Array) -> Array:
        """The part of a first moment that the pivot takes: intensity's, or else the real one."""
        if stokes == "I":
            return first / amplitude
        return jnp.broadcast_to(spin_quotient(first, amplitude)[0], first.shape)

    def means(weighted: Mapping[Index, PerEmitter], pivot: list[Array]) -> list[Array]:
        """One step is exact, since a change of pivot is linear in each variable."""
        amplitude = weighted[zero].sum(axis=0)
        return [
            centre
            if name in target.fixed
            else variable.value(
                offset(total(weighted, pivot, shifted(zero, axis, 1)), amplitude), centre
            )
            for axis, (name, variable, centre) in enumerate(
                zip(target._names, variables, pivot, strict=True)
            )
        ]

    def ratio(channels: Channels, pivot: list[Array]) -> Float[Array, "probe emitter *pixels"]:
        unit_factors = channels._unit_factors([source.nu0, target.nu0])
        spectra = source._normalised(channels._nodes, values, values)
        spectra /= target._normalised(channels._nodes, values, spread(pivot))
        return append_axes(unit_factors[0] / unit_factors[1], spectra.ndim) * spectra

    def reweighted(pivot: list[Array]) -> Mapping[Index, PerEmitter]:
        return (
            coefficients if probe is None else {zero: coefficients[zero] * ratio(probe, pivot)[0]}
        )

    def start(value: PerEmitter) -> Array:
        return jnp.broadcast_to(value.mean(axis=0 if stokes == "I" else (0, 1)), shape[1:])

    pivot = [
        jnp.broadcast_to(given, shape[1:]) if name in target.fixed else start(value)
        for (name, given), value in zip(target.params.items(), values, strict=True)
    ]
    rounds = _ITERATIONS if sees_pivot(target.sed) else 1
    pivot = jax.lax.fori_loop(0, rounds, lambda _, pivot: means(reweighted(pivot), pivot), pivot)
    if probe is not None:
        first, second = ratio(probe, pivot)
        mismatch = jnp.nanmax(jnp.abs(second / first - 1))

    weighted = reweighted(pivot)
    named = {
        name: p if stokes == "I" else p[0]
        for name, p in zip(target._names, pivot, strict=True)
        if name not in target.fixed
    }
    named["amplitude"] = weighted[zero].sum(axis=0)
    for moment, index in target.moments.items():
        named[f"coefficient_{moment}"] = total(weighted, pivot, index)
        named[f"omega_{moment}"] = named[f"coefficient_{moment}"] / named["amplitude"]
    return named, mismatch
