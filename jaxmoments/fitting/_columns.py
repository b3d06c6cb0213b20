"""The prediction in a block of pixels, and its derivative along each unknown."""

import copy
import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._core import append_axes
from jaxmoments.fitting._compiler._tuning import call_tuned
from jaxmoments.fitting._forms import Named, as_coefficient, fixed_values, used_rows
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.instrument import Channels
from jaxmoments.model import Component
from jaxmoments.model._unknowns import Unknown

Signal = Float[Array, "channel #stokes #pixel"]


class Spectra:
    """Every component's spectra at given spectral parameters.

    The methods take amplitudes and moments by name, and read one that is left out as zero.
    """

    def __init__(self, problem: Problem, inputs: Inputs, values: Named) -> None:
        self._problem, self._unknowns = problem, problem.unknowns
        self._fixed = fixed_values(problem, inputs)
        self._terms: dict[str, list[Signal]] = {}
        self._slopes: dict[str, list[Signal]] = {}
        values = {**self._fixed, **values}
        for label, component in problem.model.components.items():
            pivot = [values[f"{label}.{name}"][0] for name in component.params]
            seen = component, problem.channels, problem.gains[label]
            self._terms[label], slopes = _spectra_and_slopes(*seen, pivot)
            self._slopes |= {f"{label}.{name}": slope for name, slope in slopes.items()}

    def shifted(self, offsets: Named) -> "Spectra":
        """The spectra at offsets from the spectral parameters, to first order."""
        moved = copy.copy(self)
        moved._terms = dict(self._terms)
        for unknown in self._unknowns:
            if unknown.role == "spectral":
                pairs = zip(moved._terms[unknown.label], self._slopes[unknown.name], strict=True)
                offset = offsets[unknown.name][None]
                moved._terms[unknown.label] = [term + slope * offset for term, slope in pairs]
        return moved

    def prediction(self, values: Named) -> Signal:
        """The sum of all components."""
        return _sum(self._weighted(label, terms, values) for label, terms in self._terms.items())

    def column(self, unknown: Unknown, values: Named) -> Signal:
        """The derivative along one unknown, in each Stokes parameter along its own row."""
        terms = self._terms[unknown.label]
        if unknown.role == "spectral":
            return self._weighted(unknown.label, self._slopes[unknown.name], values)
        if unknown.role == "amplitude":
            return terms[0] + self._moments(unknown.label, "omega", terms, values)
        term = terms[unknown.position]
        if unknown.is_pinned:
            term = term * used_rows(self._problem, unknown)[None]
        if unknown.role == "omega":
            return {**self._fixed, **values}[f"{unknown.label}.amplitude"][None] * term
        return term

    def row_columns(self, unknown: Unknown, values: Named) -> list[Signal]:
        """The derivative along each row of an unknown, which may reach both Q and U."""
        if self._problem.width_of(unknown) == 1:
            return [self.column(unknown, values)]
        problem, terms = self._problem, self._terms[unknown.label]
        units = list(jnp.eye(len(problem.stokes))[..., None])
        amplitude = {**self._fixed, **values}.get(f"{unknown.label}.amplitude", 0 * units[0])
        if unknown.is_aligned:
            coefficients = (as_coefficient(problem, unknown, unit, amplitude) for unit in units)
            return [terms[unknown.position] * coefficient[None] for coefficient in coefficients]
        columns = [self.column(unknown, values) * unit[None] for unit in units]
        if unknown.role != "amplitude":
            return columns
        aligned = functools.partial(self._aligned, unknown.label, terms, values)
        tangents = (jnp.broadcast_arrays(amplitude, unit) for unit in units)
        return [
            column + jax.jvp(aligned, (at,), (along,))[1]
            for column, (at, along) in zip(columns, tangents, strict=True)
        ]

    def _weighted(self, label: str, terms: list[Signal], values: Named) -> Signal:
        total = self._moments(label, "coefficient", terms, values)
        if (amplitude := {**self._fixed, **values}.get(f"{label}.amplitude")) is None:
            return total
        if self._problem.couples_stokes:
            total += self._aligned(label, terms, values, amplitude)
        return total + amplitude[None] * (terms[0] + self._moments(label, "omega", terms, values))

    def _moments(self, label: str, role: str, terms: list[Signal], values: Named) -> Signal:
        return _sum(
            as_coefficient(self._problem, u, values[u.name], jnp.ones((1, 1)))[None]
            * terms[u.position]
            for u in self._unknowns
            if (u.label, u.role) == (label, role) and u.name in values and not u.is_aligned
        )

    def _aligned(self, label: str, terms: list[Signal], values: Named, amplitude: Array) -> Signal:
        return _sum(
            as_coefficient(self._problem, u, values[u.name], amplitude)[None] * terms[u.position]
            for u in self._unknowns
            if u.label == label and u.name in values and u.is_aligned
        )


def _sum(signals: Iterable[Signal]) -> Signal:
    return functools.reduce(operator.add, signals, jnp.zeros((1, 1, 1)))


@jax.jit  # so that it is traced once, however often a program needs it
def _spectra_and_slopes(
    component: Component, channels: Channels, gain: Array, pivot: list[Array]
) -> tuple[list[Signal], dict[str, list[Signal]]]:
    tuned = call_tuned(lambda pivot: component._spectra_and_slopes(channels, gain, pivot), pivot)
    return jax.tree.map(lambda term: append_axes(term, 2)[:, None], tuned)
