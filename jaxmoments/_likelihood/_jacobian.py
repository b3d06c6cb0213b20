"""The prediction in one pixel, and its derivative along each unknown.

The prediction is a sum of spectra, each times a coefficient in every Stokes parameter. The spectra
depend on the SEDs' parameters alone, and the coefficients on the amplitudes and moments alone.
Any gains multiply that sum, and any offsets are added to it.
"""

import copy
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._likelihood._calibration import GAIN_MODES, GAINS, OFFSETS, instrumental
from jaxmoments._likelihood._problem import (
    Inputs,
    Named,
    Problem,
    Unknown,
    as_coefficient,
    fixed_values,
)
from jaxmoments._likelihood._whitening import Signal
from jaxmoments.instrument import Channels
from jaxmoments.model import Component

Terms = Float[Array, "term channel"]


class Spectra:
    """Every component's spectra at given spectral parameters.

    The methods take amplitudes, moments and modes by name, and read one left out as zero.
    """

    def __init__(self, problem: Problem, inputs: Inputs, values: Named) -> None:
        self._problem, self._fixed = problem, fixed_values(problem, inputs)
        self._modes = {name: inputs.values[name] for name in problem.roots}
        self._terms: dict[str, Terms] = {}
        self._derivatives: dict[str, Terms] = {}
        values, components = {**self._fixed, **values}, problem.model.components
        factors = _unit_factors(
            problem.channels, [component.nu0 for component in components.values()]
        )
        for (label, component), unit_factor in zip(components.items(), factors, strict=True):
            pivot = [values[f"{label}.{name}"] for name in component.params]
            self._terms[label], derivatives = _terms_and_derivatives(
                component, problem.channels, unit_factor, pivot
            )
            self._derivatives |= {
                f"{label}.{name}": derivative for name, derivative in derivatives.items()
            }

    def shifted(self, offsets: Named) -> "Spectra":
        """The spectra at offsets from the spectral parameters, to first order."""
        moved = copy.copy(self)
        moved._terms = dict(self._terms)
        for unknown in self._problem.spectral:
            moved._terms[unknown.label] += (
                self._derivatives[unknown.name] * offsets[unknown.name][None]
            )
        return moved

    def prediction(self, values: Named) -> Signal:
        """What the instruments would measure."""
        own, total = self._instrumental(values), self._sky(values)
        total = total * own[GAINS][:, None] if GAINS in own else total
        return total + own[OFFSETS] if OFFSETS in own else total

    def _instrumental(self, values: Named) -> dict[str, Array]:
        modes = {name: values.get(name, fixed) for name, fixed in self._modes.items()}
        return instrumental(self._problem.roots, modes, len(self._problem.stokes))

    def _sky(self, values: Named) -> Signal:
        total = jnp.zeros((len(self._problem.channels), len(self._problem.stokes)))
        for label, terms in self._terms.items():
            if self._own(label, values):
                total += _combined(terms, self._coefficients(label, values))
        return total

    def jacobian(
        self, unknowns: Sequence[Unknown], values: Named
    ) -> Float[Array, "row channel stokes"]:
        """The derivative along each row of those unknowns."""
        problem, columns = self._problem, dict[str, Array]()
        for label, terms in self._terms.items():
            own = [unknown for unknown in unknowns if unknown.label == label]
            if spectral := [unknown.name for unknown in own if unknown.role == "spectral"]:
                coefficients = self._coefficients(label, values)
                columns |= {
                    n: _combined(self._derivatives[n], coefficients)[None] for n in spectral
                }
            if signals := [unknown for unknown in own if unknown.role != "spectral"]:
                derivatives = self._jacobian_of_coefficients(label, signals, values)
                columns |= problem.split(
                    jax.vmap(_combined, (None, 2))(terms, derivatives), signals
                )
        if (gains := self._instrumental(values).get(GAINS)) is not None:
            columns = {name: rows * gains[None, :, None] for name, rows in columns.items()}
        for name in (unknown.name for unknown in unknowns if unknown.role == "calibration"):
            modes = jnp.asarray(problem.roots[name]).T[:, :, None]
            if name == GAIN_MODES:
                columns[name] = modes * self._sky(values)[None]
            else:
                each = modes[:, None] * jnp.eye(len(problem.stokes))[None, :, None]
                columns[name] = each.reshape(-1, *each.shape[2:])
        none = jnp.zeros((0, len(problem.channels), len(problem.stokes)))
        return jnp.concatenate([columns[unknown.name] for unknown in unknowns] or [none])

    def _own(self, label: str, values: Named) -> dict[str, Array]:
        """The component's amplitude and moments, as far as they are given."""
        names = [u.name for u in self._problem.moments if u.label == label] + [f"{label}.amplitude"]
        known = {**self._fixed, **values}
        return {name: known[name] for name in names if name in known}

    def _coefficients(self, label: str, values: Named) -> Float[Array, "term stokes"]:
        own, zero = self._own(label, values), jnp.zeros(len(self._problem.stokes))
        rows = [amplitude := own.get(f"{label}.amplitude", zero)] + [zero] * (
            len(self._terms[label]) - 1
        )
        for moment in self._problem.moments:
            if moment.name in own:
                rows[moment.position] = as_coefficient(
                    self._problem, moment, own[moment.name], amplitude
                )
        return jnp.stack([row if row.shape == zero.shape else row + zero for row in rows])

    def _jacobian_of_coefficients(
        self, label: str, unknowns: Sequence[Unknown], values: Named
    ) -> Float[Array, "term stokes row"]:
        def coefficients(vector: Array) -> Array:
            return self._coefficients(label, {**values, **self._problem.split(vector, unknowns)})

        return jax.jacfwd(coefficients)(self._problem.join(values, unknowns))


@jax.jit
def _combined(terms: Terms, coefficients: Float[Array, "term stokes"]) -> Signal:
    return (terms[:, :, None] * coefficients[:, None]).sum(axis=0)


# These are traced once, however often programs need them.
_unit_factors = jax.jit(Channels._unit_factors)


@jax.jit
def _terms_and_derivatives(
    component: Component, channels: Channels, unit_factor: Array, pivot: list[Array]
) -> tuple[Terms, dict[str, Terms]]:
    terms, derivatives = component._spectra_and_derivatives(
        channels, unit_factor, [value[0] for value in pivot]
    )
    return jnp.stack(terms), {name: jnp.stack(rows) for name, rows in derivatives.items()}
