"""One pixel's problem: its unknowns, what all pixels share, and what each adds.

The solver holds a moment in one form. It is reported in both, as an omega and as a coefficient.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import FORMS, AnyArray, Density, Name, Role, Values, as_float64
from jaxmoments._likelihood._calibration import Root, instrumental
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.moments import (
    VARIABLES,
    Index,
    Variable,
    direction,
    first_axis,
    spin_product,
    spin_quotient,
)

Rows = Float[Array, "#stokes"]


class Unknown(NamedTuple):
    """A free parameter. All but a spectral one have a row for each Stokes parameter."""

    name: Name
    label: str  # of its component
    role: Role | Literal["calibration"]
    # Among the SED's parameters if spectral, and otherwise among the terms. For the modes of gains
    # or offsets, which have no component, it is the number of their rows.
    position: int
    prior: Literal["flat", "normal", "other"]
    is_linear: bool
    # In place of Q and U it has the parts along and across the amplitude's own Q + iU.
    is_aligned: bool = False
    # A first moment whose first row is zero, because the free pivot takes that part.
    is_pinned: bool = False

    @property
    def is_moment(self) -> bool:
        return self.role in ("omega", "coefficient")


def list_unknowns(
    model: Model,
    stokes: str,
    normal: Collection[str],
    other: Collection[str],
    given: Collection[str] = (),
    shared: Sequence[str] = (),
) -> tuple[Unknown, ...]:
    """The unknowns, from the names that have normal priors, other priors, and given values.

    A moment is solved for as a coefficient, unless its prior names the omega. A product of
    amplitude and omega is linear in only one of them, and then the many omegas take precedence.
    Those that pixels share come last, in the order given.
    """
    components = tuple(
        _Structure(label, c._names, c.fixed, tuple(c.moments.items()))
        for label, c in model.components.items()
    )
    names = frozenset(normal), frozenset(other), frozenset(given)
    return _listed(components, stokes, *names, tuple(shared))


class _Structure(NamedTuple):
    """All of a component that decides its unknowns."""

    label: str
    params: tuple[str, ...]
    fixed: tuple[str, ...]
    moments: tuple[tuple[str, Index], ...]


@functools.lru_cache(maxsize=256)
def _listed(
    components: tuple[_Structure, ...],
    stokes: str,
    normal: frozenset[str],
    other: frozenset[str],
    given: frozenset[str],
    shared: tuple[str, ...],
) -> tuple[Unknown, ...]:
    def unknown(label: str, own: str, role: Role, position: int, can_be_linear: bool) -> Unknown:
        name = Name.of(label, own)
        if name in other or name in given:
            return Unknown(name, label, role, position, "other", False)
        prior: Literal["flat", "normal"] = "normal" if name in normal else "flat"
        return Unknown(name, label, role, position, prior, can_be_linear)

    unknowns = []
    for component in components:
        label, moments = component.label, []
        for term, (moment, index) in enumerate(component.moments, start=1):
            is_omega = f"{label}.omega_{moment}" in {*normal, *other, *given}
            role: Role = "omega" if is_omega else "coefficient"
            found = unknown(label, f"{role}_{moment}", role, term, True)
            first = component.params[first_axis(index)]
            is_mean = first not in component.fixed and f"{label}.{first}" not in shared
            is_pinned = sum(index) == 1 and is_mean and found.name not in given
            is_aligned = (is_omega and stokes != "I") or (is_pinned and stokes == "QU")
            moments.append(found._replace(is_aligned=is_aligned, is_pinned=is_pinned))
        if "amplitude" not in component.fixed:
            is_linear = not any(
                moment.is_linear if moment.role == "omega" else moment.is_aligned
                for moment in moments
            )
            unknowns.append(unknown(label, "amplitude", "amplitude", 0, is_linear))
        for position, name in enumerate(component.params):
            if name not in component.fixed:
                unknowns.append(unknown(label, name, "spectral", position, False))
        unknowns += moments
    places = {name: place for place, name in enumerate(shared, start=1)}
    return tuple(sorted(unknowns, key=lambda unknown: places.get(unknown.name, 0)))


# Parameters by name. Each has a row for every Stokes parameter, or one for all.
Named = Mapping[str, Float[Array, "#stokes"]]
Vector = Float[Array, " row"]

_STATIC = {"static": True}


class Inputs(NamedTuple):
    """A pixel's data and priors. In a map, each array ends in an axis of pixels, or of one."""

    data: Float[AnyArray, "channel stokes"]
    sigma: Float[AnyArray, "channel stokes"]
    covariance: Float[AnyArray, "row row rest"]  # or None, if the noise is independent
    values: dict[str, Float[AnyArray, "#stokes"]]  # of pivots, and of all that is fixed or given
    means: dict[str, Float[AnyArray, "#stokes"]]  # of Normal priors
    widths: dict[str, Float[AnyArray, "#stokes"]]
    densities: dict[str, Density]  # the other priors, if they are maps; arrays end in (stokes,)
    limits: Float[AnyArray, "channel stokes"] = None  # not zero where the datum is an upper limit

    @property
    def pixels(self) -> int:
        return int(self.data.shape[-1])

    def with_values(self, values: Mapping[str, Values]) -> "Inputs":
        return self._replace(values={**self.values, **values})

    def in_doubles(self) -> "Inputs":
        """As doubles, with NaN for what is masked, which is how a jitted function needs them."""
        return jax.tree.map(as_float64, self)

    def of_parameters(self, names: Sequence[str]) -> "Inputs":
        """Without data or maps of densities, and with only those names."""
        own = ({n: array for n, array in named.items() if n in names} for named in self[3:6])
        return Inputs._make([None, None, None, *own, {}, None])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class InInputs:
    """Stands for a density that each pixel has for itself."""

    is_flat: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All that pixels share. Only its static part decides what is compiled."""

    model: Model  # its values are read from the inputs
    channels: Channels
    densities: dict[str, Density | InInputs]  # the priors that are not Normal
    unknowns: tuple[Unknown, ...] = dataclasses.field(metadata=_STATIC)
    stokes: str = dataclasses.field(metadata=_STATIC)
    residuals: str = dataclasses.field(metadata=_STATIC)
    correlated: str = dataclasses.field(metadata=_STATIC)  # between what the noise is, if at all
    devices: tuple[Device, ...] = dataclasses.field(
        default=(), metadata=_STATIC
    )  # that share out the pixels
    roots: dict[str, Root] = dataclasses.field(default_factory=dict)  # of gains and offsets

    @property
    def linear(self) -> list[Unknown]:
        """The unknowns that are solved for exactly."""
        return [unknown for unknown in self.unknowns if unknown.is_linear]

    @property
    def nonlinear(self) -> list[Unknown]:
        """The unknowns that are found by iteration."""
        return [unknown for unknown in self.unknowns if not unknown.is_linear]

    @property
    def spectral(self) -> list[Unknown]:
        """The free parameters of the SEDs."""
        return [unknown for unknown in self.unknowns if unknown.role == "spectral"]

    @property
    def moments(self) -> list[Unknown]:
        """The omegas and the coefficients."""
        return [unknown for unknown in self.unknowns if unknown.is_moment]

    @property
    def of_model(self) -> list[Unknown]:
        """The unknowns other than gains and offsets."""
        return [unknown for unknown in self.unknowns if unknown.role != "calibration"]

    @property
    def calibration(self) -> list[Unknown]:
        """The modes of gains and offsets, which come last."""
        return [unknown for unknown in self.unknowns if unknown.role == "calibration"]

    @property
    def couples_stokes(self) -> bool:
        """Whether one Stokes parameter's linear unknowns reach the data of another."""
        return self.correlated in ("stokes", "both") or any(u.is_aligned for u in self.unknowns)

    @property
    def has_curved_priors(self) -> bool:
        """Whether any is neither Normal nor flat."""
        return any(not density.is_flat for density in self.densities.values())

    def density(self, name: str, inputs: Inputs) -> Density:
        """The prior of that name, from wherever it is kept."""
        own = self.densities[name]
        return inputs.densities[name] if isinstance(own, InInputs) else own

    def only(self, unknowns: Sequence[Unknown]) -> "Problem":
        """The problem with these unknowns, and their priors."""
        densities = {str(u.name): self.densities[u.name] for u in unknowns if u.prior == "other"}
        return dataclasses.replace(self, unknowns=tuple(unknowns), densities=densities)

    def with_nothing_linear(self) -> "Problem":
        return self.only([unknown._replace(is_linear=False) for unknown in self.unknowns])

    def width_of(self, unknown: Unknown) -> int:
        """How many numbers the unknown holds in each pixel."""
        if unknown.role == "calibration":
            return unknown.position
        return 1 if unknown.role == "spectral" else len(self.stokes)

    def rows_of(self, unknowns: Sequence[Unknown]) -> list[Unknown]:
        """The unknown to which each row of their vector belongs."""
        return [unknown for unknown in unknowns for _ in range(self.width_of(unknown))]

    @property
    def rows(self) -> list[Unknown]:
        """The unknown of each row of the non-linear vector."""
        return self.rows_of(self.nonlinear)

    @property
    def size(self) -> int:
        """How many numbers all unknowns hold in each pixel."""
        return sum(map(self.width_of, self.unknowns))

    @property
    def freedom(self) -> int:
        """The number of fitted values. Gains do not count, as each prior adds a datum."""
        return sum(self.width_of(unknown) - unknown.is_pinned for unknown in self.of_model)

    def variable(self, unknown: Unknown) -> Variable:
        """The expansion variable of an SED's parameter. For anything else, the linear one."""
        if unknown.role != "spectral":
            return VARIABLES["linear"]
        return VARIABLES[self.model.components[unknown.label]._variables[unknown.position]]

    def split(self, vector: Array, unknowns: Sequence[Unknown] | None = None) -> dict[str, Array]:
        """The rows of a vector by name. By default it is that of the non-linear unknowns."""
        unknowns = self.nonlinear if unknowns is None else unknowns
        ends = np.cumsum([self.width_of(unknown) for unknown in unknowns], dtype=int)
        parts = jnp.split(vector, ends[:-1]) if unknowns else []
        return {str(unknown.name): part for unknown, part in zip(unknowns, parts, strict=True)}

    def join(
        self, values: Mapping[Any, Values], unknowns: Sequence[Unknown] | None = None
    ) -> Vector:
        """Concatenate values by name into a vector, with zeros for those not given."""

        def rows(unknown: Unknown) -> ArrayLike:
            value, shape = values.get(unknown.name, 0.0), (self.width_of(unknown),)
            if isinstance(value, float):
                return np.full(shape, value)
            return value if value.shape == shape else jnp.broadcast_to(value, shape)

        unknowns = self.nonlinear if unknowns is None else unknowns
        return jnp.concatenate(list(map(rows, unknowns)), dtype=float) if unknowns else jnp.zeros(0)


def fixed_values(problem: Problem, inputs: Inputs) -> dict[str, Array]:
    """The parameters that are not fitted."""
    names = (f"{label}.{n}" for label, c in problem.model.components.items() for n in c.fixed)
    return {name: inputs.values[name] for name in names}


def used_rows(problem: Problem, unknown: Unknown) -> Float[np.ndarray, " row"]:
    """One for each row of the unknown, but zero for a row that is pinned."""
    return np.array([not unknown.is_pinned] + [True] * (problem.width_of(unknown) - 1), float)


def as_coefficient(problem: Problem, moment: Unknown, value: Rows, amplitude: Rows) -> Rows:
    """What multiplies the moment's spectrum."""
    if moment.is_pinned:
        value = value * used_rows(problem, moment)
    if moment.is_aligned:
        return spin_product(*_factors(problem, moment, value, amplitude))
    return amplitude * value if moment.role == "omega" else value


def _factors(problem: Problem, moment: Unknown, value: Rows, amplitude: Rows) -> list[Rows]:
    """An aligned omega is in units of the amplitude; a coefficient has only its direction."""
    value, amplitude = (jnp.broadcast_to(x, len(problem.stokes)) for x in (value, amplitude))
    return [value, amplitude if moment.role == "omega" else direction(amplitude)]


def in_both_forms(problem: Problem, inputs: Inputs, values: Named) -> dict[str, Rows]:
    """The unknowns as they are reported. In each Stokes parameter, omega is a plain ratio."""
    known, both = fixed_values(problem, inputs) | dict(values), dict(values)
    for moment in problem.moments:
        amplitude = known[moment.name.amplitude]
        coefficient = as_coefficient(problem, moment, values[moment.name], amplitude)
        both[str(moment.name.in_form("coefficient"))] = coefficient
        if moment.role != "omega" or moment.is_aligned:
            is_zero = amplitude == 0  # where no NaN may reach a gradient
            ratio = coefficient / jnp.where(is_zero, 1, amplitude)
            infinite = jax.lax.stop_gradient(coefficient / jnp.zeros_like(coefficient))
            both[str(moment.name.in_form("omega"))] = jnp.where(is_zero, infinite, ratio)
    found = instrumental(problem.roots, values, len(problem.stokes))
    return both | {name: rows.ravel() for name, rows in found.items()}


def as_unknowns(problem: Problem, inputs: Inputs, reported: Named) -> dict[str, Rows]:
    """Convert reported values to the solver's form."""
    known = fixed_values(problem, inputs) | dict(reported)
    values = {str(unknown.name): reported[unknown.name] for unknown in problem.unknowns}
    for moment in problem.moments:
        if moment.is_aligned:
            pair = reported[moment.name.in_form("coefficient")], known[moment.name.amplitude]
            quotient = spin_quotient(*_factors(problem, moment, *pair))
            values[moment.name] = quotient * used_rows(problem, moment)
    return values


def reported_names(problem: Problem) -> tuple[str, ...]:
    """The free parameters in the model's order, with each moment in both of its forms."""
    return _reported_names(tuple(problem.of_model), tuple(problem.model.components))


@functools.lru_cache(maxsize=256)
def _reported_names(unknowns: tuple[Unknown, ...], labels: tuple[str, ...]) -> tuple[str, ...]:
    roles = "amplitude", "spectral", *FORMS
    places = {
        str(name): (labels.index(unknown.label), roles.index(name.role), unknown.position)
        for unknown in unknowns
        for name in map(unknown.name.in_form, FORMS)
    }
    return tuple(sorted(places, key=places.__getitem__))
