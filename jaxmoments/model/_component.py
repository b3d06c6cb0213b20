"""One emission mechanism, expanded in moments."""

import functools
import inspect
import numbers
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Module,
    Name,
    Values,
    as_frequencies,
    as_values,
    in_parameter_unit,
    is_quantity,
    is_traced,
    replaced,
    unit_by_name,
    unknown_name,
    warn,
)
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.moments import (
    SED,
    VARIABLES,
    Index,
    Order,
    as_it_is_now,
    check_signature,
    expansion_terms,
    first_axis,
    index_label,
    multi_indices,
    on_grid,
    orders_by_parameter,
    sees_pivot,
    shifted,
    variables_by_parameter,
    with_all_below,
)

_Pivot = Sequence[Float[ArrayLike, "*#pixels"]]
_Spectrum = Float[Array, "channel *pixels"]


class Component(Module):
    """An SED averaged over emitters: `amplitude * Sum_k omega_k (d^k f) / k!`.

    Here `f = sed(nu) / sed(nu0)`, its derivatives are taken at the pivot, and `omega_0 = 1`.

    Args:
        sed: A JAX function `sed(nu, **params)` of one frequency in GHz, which returns an
            intensity in any normalisation. If it has a keyword-only `pivot`, it gets the pivot
            there as a dict, which the expansion holds still and a fit moves.
        params: The pivot, where a fit starts. Each value is a number or a map.
        nu0: The frequency at which `amplitude` is the signal, in the channels' unit. With
            `None` the SED is taken to be in Jy/sr, and `amplitude` multiplies it as it is. It is
            not passed to the SED, whose other arguments keep their defaults.
        order: The highest order of the moments, or the highest for each parameter.
        fixed: Parameters that stay at the pivot, and so have a first moment. A free parameter
            is the mean, and has none. "amplitude" may be fixed too.
        variables: For any parameter, the variable that its moments average: "linear",
            "logarithmic", "fractional" (`p / pbar - 1`) or "inverse" (`pbar / p - 1`). The
            default is inverse for one named `temperature`, and otherwise linear.
        amplitude: The value of a fixed amplitude, or the default of a free one in a prediction.
            It is a plain number, in the unit of whichever channels the component meets.

    Example:
        >>> def aged(nu, alpha, cutoff):
        ...     return nu**alpha * jnp.exp(-nu / cutoff)
        >>> radio = jm.Component(aged, {"alpha": -0.7, "cutoff": 200.0}, nu0=30.0, order=2)
        >>> list(radio.moments)
        ['alpha2', 'alpha1_cutoff1', 'cutoff2']
    """

    sed: SED
    nu0: Values | None
    amplitude: Values | None
    _pivot: tuple[Values, ...]
    _names: tuple[str, ...] = eqx.field(static=True)
    _orders: Index = eqx.field(static=True)
    _variables: tuple[str, ...] = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True)
    _off_mean: frozenset[str] = eqx.field(static=True)  # free, and yet with a first moment

    def __init__(
        self,
        sed: SED,
        params: Mapping[str, Float[ArrayLike, "*pixels"]],
        *,
        nu0: Float[ArrayLike, ""] | None,
        order: Order = 0,
        fixed: Iterable[str] = (),
        variables: Mapping[str, str] | None = None,
        amplitude: Float[ArrayLike, "*pixels"] | None = None,
    ) -> None:
        names = _checked_names(params)
        check_signature(sed, names)
        self.sed = as_it_is_now(sed, names)
        self.nu0 = None if nu0 is None else as_frequencies(nu0, "`nu0`")
        if self.nu0 is not None and self.nu0.ndim:
            raise InputError(f"`nu0` must be one frequency, but has the shape {self.nu0.shape}.")
        if type(self) is Component and "nu0" not in names:
            _warn_of_another_nu0(sed, self.nu0)
        self.amplitude = None if amplitude is None else as_values(amplitude, "`amplitude`")
        self._names = names
        self._pivot = tuple(self._as_pivot(n, params[n], f"Parameter {n!r}") for n in names)
        self._orders = orders_by_parameter(order, names)
        defaults = {"temperature": "inverse"} if "temperature" in names else {}
        self._variables = variables_by_parameter({**defaults, **(variables or {})}, names)
        self.fixed = checked_fixed(fixed, {"amplitude": self.amplitude, **self.params})
        self._off_mean = frozenset()

    def __check_init__(self) -> None:
        if "amplitude" in self.fixed and self.amplitude is None:
            raise InputError("A fixed amplitude needs a value. Give `amplitude`.")
        if len(self.moments) != len(
            _moments_of(self._orders, self._names, self.fixed, self._off_mean)
        ):
            raise InputError(
                f"Two moments of {', '.join(self._names)} would have the same name. Rename the "
                "parameters that end in a digit."
            )
        for name, value, variable in zip(self._names, self._pivot, self._variables, strict=True):
            # A bad value in a map fails its own pixel only.
            if not isinstance(value, np.ndarray) or value.ndim:
                continue
            if not np.isfinite(value):
                raise InputError(f"Parameter {name!r} must be finite, not {value}.")
            if name == "temperature" and value <= 0:
                raise InputError(f"A temperature must be positive, in K, not {value:g}.")
            if VARIABLES[variable].relative and value == 0:
                raise InputError(
                    f"Parameter {name!r} cannot be zero, since its variable is {variable}. "
                    "Choose another pivot, or the linear variable."
                )

    @property
    def params(self) -> dict[str, Values]:
        """The pivot."""
        return dict(zip(self._names, self._pivot, strict=True))

    @property
    def moments(self) -> dict[str, Index]:
        """The powers of each moment by its label, such as `(2, 0)` for "beta2"."""
        return dict(_moments_of(self._orders, self._names, self.fixed, self._off_mean))

    def __repr__(self) -> str:
        given = self.params | {"nu0": self.nu0}
        given |= {} if self.amplitude is None else {"amplitude": self.amplitude}
        parts = [f"{name}={_shown(value)}" for name, value in given.items()]
        if type(self) is Component:
            parts.insert(0, getattr(getattr(self.sed, "func", None), "__name__", "<SED>"))
        if any(self._orders):
            parts.append(f"order={dict(zip(self._names, self._orders, strict=True))}")
            parts.append(f"variables={dict(zip(self._names, self._variables, strict=True))}")
        parts += [f"fixed={self.fixed}"] * bool(self.fixed)
        return f"{type(self).__name__}({', '.join(parts)})"

    def _unit_of(self, parameter: str) -> str | None:
        """That of an SED's parameter: "" for a pure number, and None if it is not known."""
        return unit_by_name(parameter)

    def _as_pivot(self, parameter: str, value: object, what: str) -> Values:
        """A value of an SED's parameter, which may be a quantity."""
        return as_values(in_parameter_unit(value, what, self._unit_of(parameter)), what)

    def _as_offset(self, parameter: str, value: object, what: str) -> Values:
        """A difference or an rms of one, which no wavelength or Celsius scale can give."""
        unit = self._unit_of(parameter)
        return as_values(in_parameter_unit(value, what, unit, absolute=False), what)

    def _as_value(self, name: Name, value: object, unit: str | None) -> Values:
        """The value of any name. A signal may be a quantity if the channels' `unit` is known."""
        what = f"Parameter {name!r}"
        if name.role == "spectral":
            return self._as_pivot(name.parameter, value, what)
        if name.is_signal and unit is not None and self.nu0 is not None:
            return as_signal(value, what, unit)
        if name.role == "omega" and is_quantity(value):
            # Only a linear variable has its parameter's unit.
            parts = zip(self._names, self._variables, name.powers(self._names) or (), strict=True)
            factors = [
                n for n, variable, power in parts if variable == "linear" for _ in range(power)
            ]
            if len(with_unit := [n for n in factors if self._unit_of(n) != ""]) == 1:
                return self._as_offset(with_unit[0], value, what)
        return as_values(value, what)

    def _with_order(self, order: Order) -> "Component":
        return replaced(self, _orders=orders_by_parameter(order, self._names))

    def _with_pivots(self, pivots: Mapping[str, Values]) -> "Component":
        return replaced(
            self,
            _pivot=tuple((self.params | dict(pivots)).values()),
            fixed=tuple(n for n in ("amplitude", *self._names) if n in (*self.fixed, *pivots)),
        )

    @property
    def _all_names(self) -> list[str]:
        """Every name that can have a value, free or not."""
        moments = (f"{form}_{k}" for form in ("omega", "coefficient") for k in self.moments)
        return ["amplitude", *self._names, *moments]

    @property
    def _advice_if_not_finite(self) -> str:
        return (
            "Choose a pivot where it is, and a nu0 where it is not zero. Write a clipped power or "
            "root as jnp.where(x > 0, jnp.where(x > 0, x, 1) ** p, 0)."
        )

    @property
    def _terms(self) -> tuple[Index, ...]:
        """The index of each term of the sum, from the SED itself upwards."""
        return ((0,) * len(self._names), *self.moments.values())

    def _spectra(self, channels: Channels, unit_factor: Array, pivot: _Pivot) -> list[_Spectrum]:
        """The spectrum of each term for a coefficient of one, in the channels' unit."""
        terms = self._expand(channels, unit_factor, pivot, self._terms)
        return [terms[index] for index in self._terms]

    def _spectra_and_derivatives(
        self, channels: Channels, unit_factor: Array, pivot: _Pivot
    ) -> tuple[list[_Spectrum], dict[str, list[_Spectrum]]]:
        """Those, and their derivatives along each free pivot, which are terms of the next order."""
        free = [axis for axis, name in enumerate(self._names) if name not in self.fixed]
        if sees_pivot(self.sed):
            return self._spectra(channels, unit_factor, pivot), {
                self._names[axis]: self._derivatives_by_jvp(channels, unit_factor, pivot, axis)
                for axis in free
            }
        raised = [shifted(index, axis, 1) for index in self._terms for axis in free]
        terms = self._expand(channels, unit_factor, pivot, [*self._terms, *raised])

        def derivative(index: Index, axis: int) -> _Spectrum:
            variable, power = VARIABLES[self._variables[axis]], index[axis]
            total = (power + 1) * terms[shifted(index, axis, 1)]
            if power and variable.stretches:
                total += power * terms[index]
            return total * jnp.expand_dims(variable.drift(jnp.asarray(pivot[axis])), 0)

        derivatives = {
            self._names[axis]: [derivative(k, axis) for k in self._terms] for axis in free
        }
        return [terms[index] for index in self._terms], derivatives

    def _derivatives_by_jvp(
        self, channels: Channels, unit_factor: Array, pivot: _Pivot, axis: int
    ) -> list[_Spectrum]:
        """An SED that sees its pivot changes with it by more than the next order says."""

        def spectra(value: Array) -> list[_Spectrum]:
            return self._spectra(channels, unit_factor, [*pivot[:axis], value, *pivot[axis + 1 :]])

        value = jnp.asarray(pivot[axis])
        return jax.jvp(spectra, (value,), (jnp.ones_like(value),))[1]

    def _normalised(
        self, nu: Float[ArrayLike, " node"], values: Sequence[Array], pivot: Sequence[Array]
    ) -> Float[Array, "node *pixels"]:
        """`f` for emitters with these values, in an expansion about that pivot."""
        spectrum, at_nu0 = self._with_that_at_nu0(nu, values, pivot)
        return spectrum * (1 / at_nu0)

    def _with_that_at_nu0(
        self, nu: Float[ArrayLike, " node"], values: Sequence[Array], pivot: Sequence[Array]
    ) -> tuple[Float[Array, "node *pixels"], Float[Array, "1 *pixels"] | float]:
        nodes = jnp.asarray(nu) if self.nu0 is None else jnp.append(nu, self.nu0)
        named = (dict(zip(self._names, part, strict=True)) for part in (values, pivot))
        spectrum = on_grid(self.sed, nodes, *named)
        return (spectrum, 1.0) if self.nu0 is None else (spectrum[:-1], spectrum[-1:])

    def _expand(
        self, channels: Channels, unit_factor: Array, pivot: _Pivot, wanted: Sequence[Index]
    ) -> dict[Index, _Spectrum]:
        indices = with_all_below(wanted)
        centre = jnp.broadcast_arrays(*pivot) if pivot else []

        def measured(*values: Array) -> Array:
            spectrum, at_nu0 = self._with_that_at_nu0(channels._nodes, values, centre)
            # A band's sum is cheaper to divide than its nodes, but higher orders would lose digits.
            if sum(indices[-1]) <= 1:
                return channels._measure(spectrum, unit_factor) * (1 / at_nu0)
            return channels._measure(spectrum * (1 / at_nu0), unit_factor)

        terms = expansion_terms(measured, centre, self._variables, indices, in_a_loop=True)
        return dict(zip(indices, terms, strict=True))


@functools.lru_cache(maxsize=1024)
def _moments_of(
    orders: Index, names: tuple[str, ...], fixed: tuple[str, ...], off_mean: frozenset[str]
) -> tuple[tuple[str, Index], ...]:
    return tuple(
        (index_label(index, names), index)
        for index in multi_indices(orders)[1:]
        if sum(index) != 1 or names[first_axis(index)] in (*fixed, *off_mean)
    )


def _warn_of_another_nu0(sed: SED, nu0: Values | None) -> None:
    """A run file passes its `nu0` on to the function, so users expect that here too."""
    try:
        own = inspect.signature(sed).parameters["nu0"].default
    except (KeyError, ValueError):
        return
    is_chosen = "nu0" in getattr(sed, "keywords", ())  # by functools.partial
    if (
        isinstance(own, numbers.Real)
        and isinstance(nu0, np.ndarray)
        and own != nu0
        and not is_chosen
    ):
        warn(
            f"The SED keeps its own default nu0={own:g}, since the component's nu0={nu0:g} only "
            f"says where the amplitude is the signal. To set both, or to confirm that, give "
            f"functools.partial(sed, nu0=...)."
        )


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"<map of shape {value.shape}>" if value.ndim else f"{value:g}"
    return repr(value)


def _checked_names(params: object) -> tuple[str, ...]:
    if not isinstance(params, Mapping):
        raise InputError(
            f"An SED's parameters must be given by name, as in {{'beta': 1.5}}, not as {params!r}."
        )
    for name in params:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{name!r} cannot name a parameter. Use the SED's argument name.")
        if Name.of("", name).role != "spectral":
            raise InputError(
                f"An SED's parameter cannot be called {name!r}: every component has an amplitude, "
                "and moments named omega_... and coefficient_..., of its own. Rename or drop it."
            )
    return tuple(params)


def checked_fixed(fixed: Iterable[str], values: Mapping[str, AnyArray]) -> tuple[str, ...]:
    """The names in `fixed`, in the order of the `values` at which they would stay."""
    chosen = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    for name in chosen:
        if name not in values:
            raise unknown_name("parameter in `fixed`,", name, values)
    for name, value in fixed.items() if isinstance(fixed, Mapping) else ():
        held = values[name]
        if not (value is True or is_traced(value, held) or np.array_equal(value, held)):
            raise InputError(
                f"`fixed` only names parameters, and cannot set {name!r} to {value}. It would "
                f"stay at {held}. List the names alone, and give a component its values itself."
            )
    return tuple(name for name in values if name in chosen)
