"""A sum of named components."""

import functools
import itertools
import operator
from collections.abc import Collection, Container, Iterable, Mapping
from typing import Never

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxmoments._core import (
    FORMS,
    InputError,
    Module,
    Name,
    Values,
    as_values,
    broadcast,
    common_shape,
    in_float64,
    is_traced,
    new_views,
    replaced,
    unknown_name,
)
from jaxmoments.instrument import Channels
from jaxmoments.model._averaging import averaged
from jaxmoments.model._checks import suited_channels
from jaxmoments.model._component import Component
from jaxmoments.moments import Order, gaussian_closure

Params = Mapping[str, Float[ArrayLike, "..."]]
STOKES = ("I", "QU", "IQU")


class Model(Module):
    """The sum of components, each under the name that its parameters begin with.

    Its signal is `(channel, *pixels)`, for the pixels to which the parameters broadcast.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron(order=2))
        >>> model.parameters
        ('cmb.amplitude', 'sync.amplitude', 'sync.beta', 'sync.omega_beta2')
        >>> params = {"cmb.amplitude": np.zeros(48), "sync.amplitude": 100.0}
        >>> model.predict(jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), params).shape
        (3, 48)
    """

    _components: tuple[Component, ...]
    _labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, /, *unnamed: Never, **components: Component) -> None:
        if unnamed or not components:
            raise InputError(
                "A model needs components, each with a name, as in Model(cmb=CMB()) or "
                "Model(**dictionary)."
            )
        for label, component in components.items():
            if not isinstance(component, Component):
                raise InputError(
                    f"{label!r} must be a component, such as CMB() or Component(sed, params, "
                    f"nu0=...), not {component!r}."
                )
            if not label or set(label) & set(".*") or not label.isprintable():
                raise InputError(
                    f"{label!r} cannot name a component. Use a printable name without . or *."
                )
        self._labels = tuple(components)
        self._components = tuple(components.values())

    def __repr__(self) -> str:
        lines = (f"    {label}={component!r}," for label, component in self.components.items())
        return "\n".join(["Model(", *lines, ")"])

    @property
    def components(self) -> dict[str, Component]:
        """The components by name."""
        return dict(zip(self._labels, self._components, strict=True))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The name of each free parameter. Every `omega_...` has a `coefficient_...` too."""
        return tuple(
            f"{label}.{name}"
            for label, component in self.components.items()
            for name in ("amplitude", *component.params, *(f"omega_{k}" for k in component.moments))
            if name not in component.fixed
        )

    def predict(self, channels: Channels, params: Params) -> Float[Array, "channel *pixels"]:
        """The signal in each channel, shaped like the data of a fit.

        Args:
            channels: Where to predict, and in which unit. Amplitudes are in that unit too.
            params: Values by name, which broadcast against each other. Amplitudes are required.
                An SED's parameter defaults to its pivot, and a moment to zero.
        """
        return functools.reduce(operator.add, self.predict_components(channels, params).values())

    def predict_components(
        self, channels: Channels, params: Params
    ) -> dict[str, Float[Array, "channel *pixels"]]:
        """As `predict`, for each component apart."""
        check_channels(channels)
        model = self._able_to_hold(params)
        values = model._defaults() | model._checked(params, channels.unit)
        shape = common_shape(values)
        channels = suited_channels(model.components, channels, values)
        pivots, coefficients = [], []
        for label, component in model.components.items():
            pivots.append([values[f"{label}.{name}"] for name in component.params])
            coefficients.append(model._coefficients(label, values))
        signals = in_float64(
            "A prediction",
            functools.partial(_signals, shape=shape),
            model._components,
            channels,
            pivots,
            coefficients,
        )
        return dict(zip(self._labels, signals, strict=True))

    def with_order(self, order: int | Mapping[str, Order]) -> "Model":
        """The same model at another order: one for all components, or one for each named."""
        orders = order if isinstance(order, Mapping) else dict.fromkeys(self._labels, order)
        for label in orders:
            if label not in self._labels:
                raise unknown_name("component", label, self._labels)
        changed = {label: self.components[label]._with_order(n) for label, n in orders.items()}
        return Model(**self.components | changed)

    def with_pivots(self, params: Params) -> "Model":
        """The same model with each SED parameter that is in `params` fixed at its value there.

        All else that a fit reports is ignored, so `params` may be those of any fit or posterior:
        amplitudes, moments, and r and the other parameters of band-powers.
        """
        own = self._all_names()
        params = {n: v for n, v in params.items() if n in own or not self._is_of_band_powers(n)}
        self._able_to_hold(params)._check_names(params)
        values = self._checked({n: v for n, v in params.items() if Name(n).role == "spectral"})
        return Model(
            **{
                label: component._with_pivots(
                    {n: values[key] for n in component.params if (key := f"{label}.{n}") in values}
                )
                for label, component in self.components.items()
            }
        )

    def spin_moments(self, params: Params) -> dict[str, Complex[Values, "*pixels"]]:
        """Each polarised moment as its coefficient's `Q + iU` over its amplitude's.

        These do not depend on the frame. Each is under the name of its omega. Amplitudes and
        coefficients need a leading axis of (Q, U) or (I, Q, U), as a fit gives them.
        """
        model = self._able_to_hold(params)
        values = model._defaults() | model._checked(params)
        shape = common_shape(values)
        if shape[:1] not in ((2,), (3,)):
            raise InputError(
                f"The parameters have the shape {shape}. Spin moments need a first axis of "
                "(Q, U) or (I, Q, U)."
            )
        moments = {}
        for label, component in model.components.items():
            rows = (broadcast(value, shape) for value in model._coefficients(label, values))
            amplitude, *terms = (row[-2] + 1j * row[-1] for row in rows)
            with np.errstate(all="ignore"):
                for moment, term in zip(component.moments, terms, strict=True):
                    moments[f"{label}.omega_{moment}"] = term / amplitude
        return moments

    def change_pivot(
        self, params: Params, model: "Model", *, stokes: str = "I"
    ) -> dict[str, Array]:
        """The same moments as the parameters of another `model`, with other fixed pivots or none.

        This turns local moments, about each pixel's mean, into sky-wide ones, and back. It is
        exact for each moment up to this model's order; higher ones are taken to have been zero.
        Polarised parameters need their `stokes`.
        """
        source = self._able_to_hold(params)
        values = source._defaults() | source._checked(params)
        shape = common_shape(values | model._defaults())
        emitters = {name: broadcast(value, shape)[None] for name, value in values.items()}
        return source._averaged(emitters, model, None, stokes)

    def gaussian_closure(self, params: Params) -> dict[str, Values]:
        """The parameters, with the moments above the second set to those of a Gaussian."""
        model = self._able_to_hold(params)
        given = model._checked(params)
        values = model._defaults() | given
        for label, component in model.components.items():
            if max(component._orders, default=0) < 3:
                continue
            amplitude, *terms = model._coefficients(label, values)
            with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
                omegas = {
                    index: values.get(f"{label}.omega_{moment}", term / amplitude)
                    for (moment, index), term in zip(component.moments.items(), terms, strict=True)
                }
                closed = gaussian_closure(omegas, max(component._orders))
            for moment, index in component.moments.items():
                if sum(index) > 2:
                    omega = given[f"{label}.omega_{moment}"] = as_values(closed[index], "A moment")
                    given[f"{label}.coefficient_{moment}"] = _product(amplitude, omega)
        return given

    def _averaged(
        self, emitters: Mapping[str, Values], target: "Model", unit: str | None, stokes: str
    ) -> dict[str, Array]:
        """The target's parameters, for emitters along the first axis."""
        if not isinstance(target, Model) or set(target._labels) != set(self._labels):
            raise InputError(f"`model` must be a Model of the components {self._labels}.")
        params: dict[str, Array] = {}
        target = target._for_stokes(stokes)
        for label, source in self.components.items():
            amplitude, *terms = self._coefficients(label, emitters)
            coefficients = {source._terms[0]: amplitude} | {
                index: term
                for index, term in zip(source._terms[1:], terms, strict=True)
                if term.ndim  # and so was given
            }
            values = [emitters[f"{label}.{name}"] for name in source._names]
            pair = source, target.components[label]
            params |= averaged(label, *pair, values, coefficients, unit, stokes)
        return params

    def _with_values(self, values: Mapping[str, Values]) -> "Model":
        """The model with other pivots and amplitudes, each as free or as fixed as it was."""
        values = {**self._defaults(), **values}
        return Model(
            **{
                label: replaced(
                    component,
                    _pivot=tuple(values[f"{label}.{name}"] for name in component.params),
                    amplitude=values.get(f"{label}.amplitude"),
                )
                for label, component in self.components.items()
            }
        )

    def _for_stokes(self, stokes: str) -> "Model":
        """A real pivot cannot be the mean of complex weights, so first moments remain."""
        if stokes not in STOKES:
            raise unknown_name("`stokes`", stokes, STOKES)
        return self if stokes == "I" else self._with_first_moments()

    def _able_to_hold(self, names: Collection[str]) -> "Model":
        """The model, with first moments of free parameters where these names include any."""
        if not names or not (foreign := set(names) - set(self._all_names())):
            return self
        off_mean = {
            Name.of(label, name)
            for label, component in self.components.items()
            for name in component.params
            if any(Name.of_moment(label, form, f"{name}1") in foreign for form in FORMS)
        }
        return self._with_first_moments(off_mean)

    def _with_first_moments(self, names: Container[str] | None = None) -> "Model":
        """The model in which these free parameters, or all, keep their first moments."""
        changed = {}
        for label, component in self.components.items():
            own = {n for n in component.params if names is None or f"{label}.{n}" in names}
            changed[label] = replaced(component, _off_mean=component._off_mean | own)
        return Model(**changed)

    def _checked(self, params: Params, unit: str | None = None) -> dict[str, Values]:
        """The parameters as arrays. Signals may be quantities if the channels' `unit` is given."""
        self._check_names(params)
        return {
            str(name): self.components[name.label]._as_value(name, params[name], unit)
            for name in map(Name, params)
        }

    def _check_names(self, names: Iterable[str]) -> None:
        known = self._all_names()
        for name in names:
            if name not in known:
                raise unknown_name("parameter", name, known)

    def _is_of_band_powers(self, name: str) -> bool:
        """Whether a likelihood of band-powers has that parameter, beside this model's."""
        if name in ("r", "a_lens") or str(name).startswith(("gain.", "shift.", "angle.")):
            return True
        pairs = itertools.combinations(self._labels, 2)
        laws = [f"{first}_{second}.correlation" for first, second in pairs]
        for label, component in self.components.items():
            starts = f"{label}.", *(f"{label}.{parameter}_" for parameter in component.params)
            laws += [start + end for start in starts for end in ("power", "slope", "ee_over_bb")]
        return name in laws

    def _all_names(self) -> list[str]:
        """Every name that can have a value, free or not."""
        return [
            f"{label}.{name}"
            for label, component in self.components.items()
            for name in component._all_names
        ]

    def _coefficients(self, label: str, values: Mapping[str, Values]) -> list[Values]:
        """What multiplies each of a component's spectra."""
        if (amplitude := values.get(f"{label}.amplitude")) is None:
            raise InputError(f"'{label}.amplitude' has no value. Add it to the parameters.")
        coefficients = [amplitude]
        for moment in self.components[label].moments:
            names = f"{label}.omega_{moment}", f"{label}.coefficient_{moment}"
            omega, coefficient = (values.get(name) for name in names)
            if coefficient is None:
                coefficient = np.zeros(()) if omega is None else _product(amplitude, omega)
            elif omega is not None and _disagree(amplitude, omega, coefficient):
                raise InputError(
                    f"'{names[1]}' is not '{label}.amplitude' times '{names[0]}'. After changing "
                    "one of them, drop either the omegas or the coefficients. If these are a "
                    "posterior's means or percentiles, use `posterior.predict()` and average its "
                    "spectra: the mean of a product is not the product of the means, and the "
                    "spectrum at the mean parameters is not the mean spectrum."
                )
            coefficients.append(coefficient)
        return coefficients

    def _defaults(self) -> dict[str, Values]:
        """The values that the components were given."""
        return {
            f"{label}.{name}": value
            for label, component in self.components.items()
            for name, value in {"amplitude": component.amplitude, **component.params}.items()
            if value is not None
        }

    def _without_maps(self) -> "Model":
        """The model without pivots or amplitudes that are maps, too large to pass around."""
        maps = {id(value) for value in self._defaults().values() if value.ndim}
        return jax.tree.map(lambda leaf: None if id(leaf) in maps else leaf, self) if maps else self


def check_channels(channels: object) -> None:
    """Refuse bare frequencies, which say nothing of the unit."""
    if not isinstance(channels, Channels):
        raise InputError(
            f"`channels` must be Channels(frequencies, unit=...), not {type(channels).__name__}."
        )
    if np.ndim(channels.frequencies) > 1:
        raise InputError(
            "These channels are those of a result from vmap, so they have its axis too. Use your "
            "own model and channels, or pick one fit with jax.tree.map(lambda a: a[0], result)."
        )


def _product(left: Values, right: Values) -> Values:
    with jax.numpy_rank_promotion("allow"):
        return new_views(left) * new_views(right)


def _disagree(amplitude: Values, omega: Values, coefficient: Values) -> bool:
    if is_traced(amplitude, omega, coefficient):
        return False
    with np.errstate(invalid="ignore"):  # omega is infinite where the amplitude is zero
        return bool(np.any(np.abs(amplitude * omega - coefficient) > 1e-5 * np.abs(coefficient)))


@functools.partial(jax.jit, static_argnames="shape")
def _signals(
    components: tuple[Component, ...],
    channels: Channels,
    pivots: list[list[Array]],
    coefficients: list[list[Array]],
    shape: tuple[int, ...],
) -> list[Float[Array, "channel *shape"]]:
    def term(coefficient: Array, spectrum: Array) -> Array:
        padding = tuple(range(1, 2 + len(shape) - spectrum.ndim))
        return jnp.broadcast_to(coefficient, shape)[None] * jnp.expand_dims(spectrum, padding)

    unit_factors = channels._unit_factors([component.nu0 for component in components])
    return [
        functools.reduce(operator.add, map(term, factors, c._spectra(channels, unit_factor, pivot)))
        for c, unit_factor, pivot, factors in zip(
            components, unit_factors, pivots, coefficients, strict=True
        )
    ]
