"""The model as a part of a user's own NumPyro model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxmoments._core import (
    AnyArray,
    InputError,
    Name,
    Numbers,
    append_axes,
    as_values,
    computed_in_float64,
    unknown_name,
)
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Marginal,
    Noise,
    Problem,
    Whitened,
    as_observations,
    in_both_forms,
    marginalise,
    only_if_good,
    pose,
    whiten,
)
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, Params, Priors, check_channels


@computed_in_float64
def log_likelihood(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    params: Params,
    *,
    priors: Priors | None = None,
    stokes: str = "I",
    gains: Float[ArrayLike, " channel"] | None = None,
    linear: str = "integrate",
) -> Float[Array, "*pixels"]:
    """The logarithm of each pixel's density of data, at some or all of the parameters.

    It is a pure function, for `numpyro.factor` or any other use under `jit`, `vmap` and `grad`.
    A pixel without data gives zero, and one with bad input NaN.

    Args:
        params: Values by name. They must include every free parameter that is not linear.
        priors: Normal priors of the others, which are otherwise flat with a density of 1.
        gains: The factor by which each channel multiplies the true signal.
        linear: What to do with those left out: "integrate" over them, or "profile", which takes
            the peak of the density times their priors.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> params = {"radio.alpha": -0.5}  # so the amplitude is integrated out
        >>> print(f"{jm.bayes.log_likelihood(model, channels, [8.0, 4.0, 2.0], 0.1, params):.4f}")
        2.6313
    """
    if linear not in ("integrate", "profile"):
        raise unknown_name("`linear`", linear, ("integrate", "profile"))
    shared, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    return _with_analytic_gradient(shared, inputs, linear == "profile").reshape(shape)


@computed_in_float64
def draw_linear(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    params: Params,
    *,
    key: PRNGKeyArray,
    priors: Priors | None = None,
    stokes: str = "I",
    gains: Float[ArrayLike, " channel"] | None = None,
) -> dict[str, Float[Array, "..."]]:
    """One exact draw of all that `log_likelihood` integrates out, given the same arguments.

    At given values of the others, the linear parameters have a Gaussian posterior. Their draws are
    named and shaped as a fit's values are.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels, key = jm.Channels([10.0, 40.0, 160.0], "Jy"), jax.random.key(0)
        >>> params = {"radio.alpha": -0.5}
        >>> drawn = jm.bayes.draw_linear(model, channels, [8.0, 4.0, 2.0], 0.1, params, key=key)
        >>> print(f"{drawn['radio.amplitude']:.0f}")
        8
    """
    shared, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    noise_shape = len(shared[0].rows_of(shared[0].linear)), inputs.pixels
    drawn = _in_each_pixel(_draw, shared, (inputs, jax.random.normal(key, noise_shape)))
    shape = shape if stokes == "I" else (len(stokes), *shape)
    return {name: rows.reshape(shape) for name, rows in drawn.items()}


def _pose(
    model: Model,
    channels: Channels,
    data: Numbers,
    sigma: Noise,
    params: Params,
    priors: Priors | None,
    stokes: str,
    gains: Numbers | None,
) -> tuple[tuple[Problem, AnyArray], Inputs, tuple[int, ...]]:
    check_channels(channels)
    observations = as_observations(channels, data, sigma, stokes, "absolute")
    problem, inputs = pose(model, channels, observations, priors or {}, stokes, "absolute", params)
    given = {Name(name).in_form("omega") for name in params}
    if missing := [u.name for u in problem.nonlinear if u.name.in_form("omega") not in given]:
        raise InputError(
            f"{', '.join(missing)} cannot be integrated out: only what is linear and has a Normal "
            "or flat prior can. Sample each, and put its value in `params`."
        )
    factors = as_values(1.0 if gains is None else gains, "`gains`")
    if factors.shape not in ((), (len(channels),)):
        raise InputError(f"`gains` has the shape {factors.shape}. Give one for each channel.")
    return (problem, factors.reshape(-1)), inputs, observations.pixel_shape


def _in_each_pixel(
    function: Callable[..., PyTree], shared: PyTree, maps: PyTree, **options: Any
) -> PyTree:
    return jax.tree.map(jnp.asarray, map_pixels(function, shared, maps, **options))


def _with_analytic_gradient(
    shared: tuple[Problem, Array], inputs: Inputs, is_profile: bool
) -> Float[Array, " pixel"]:
    """The log-likelihood, whose derivative is one kernel if `Marginal.gradient` has all that moves.

    That kernel's gradient is a plain function of its arguments, so JAX differentiates it in turn.
    """
    leaves, tree = jax.tree.flatten((shared, inputs))
    # Constants stay outside the rule, where they would be traced.
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}

    def arguments(changed: dict[int, Array]) -> tuple[tuple[Problem, Array], Inputs]:
        return jax.tree.unflatten(tree, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])

    def plain(changed: dict[int, Array]) -> Array:
        return _in_each_pixel(_log_likelihood, *arguments(changed), is_profile=is_profile)

    if not traced:
        return plain({})
    (_, gains), places = jax.tree.unflatten(tree, range(len(leaves)))
    known = {gains: ("gains", "")}  # each leaf's field and name in the gradient, by its place
    known |= {place: ("values", name) for name, place in _given(shared[0], places).items()}
    known |= {place: ("means", name) for name, place in places.means.items()}
    known |= {place: ("widths", name) for name, place in places.widths.items()}

    def rule(
        primals: tuple[dict[int, Array]], tangents: tuple[dict[int, Array]]
    ) -> tuple[Array, Array]:
        (at,), (changes,) = primals, tangents
        moving = {k: v for k, v in changes.items() if not isinstance(v, SymbolicZero)}
        if not moving.keys() <= known.keys():
            return jax.jvp(lambda own: plain(at | own), ({k: at[k] for k in moving},), (moving,))
        wanted = tuple(known[place] for place in moving)
        value, is_usable, gradients = _in_each_pixel(
            _value_and_gradient, *arguments(at), is_profile=is_profile, wanted=wanted
        )
        total = jnp.zeros_like(value)
        for gradient, change in zip(gradients, moving.values(), strict=True):
            total += (gradient * append_axes(change, 2)).sum(axis=0)
        return value, jnp.where(is_usable, total, 0)  # an empty pixel's changes may be NaN

    function = jax.custom_jvp(plain)
    function.defjvp(rule, symbolic_zeros=True)
    return function(traced)


class _Pixel(NamedTuple):
    """The arguments of `marginalise`, and its result."""

    arguments: tuple[Problem, Inputs, Whitened, dict[str, Array], Array]
    marginal: Marginal
    is_usable: Bool[Array, ""]
    is_bad: Bool[Array, ""]

    @classmethod
    def of(cls, shared: tuple[Problem, Array], inputs: Inputs) -> "_Pixel":
        seen = whiten(shared[0], inputs)
        is_usable = (seen.observed > 0) & ~seen.is_bad
        (problem, gains), inputs = only_if_good(is_usable, (shared, inputs))
        arguments = problem, inputs, whiten(problem, inputs), _given(problem, inputs), gains
        return cls(arguments, marginalise(*arguments), is_usable, seen.is_bad)

    def value(self, is_profile: bool) -> Float[Array, ""]:
        value = self.marginal.log_likelihood
        if is_profile:  # a pinned row's own prior must leave no trace
            pinned = sum(unknown.is_pinned for unknown in self.arguments[0].linear)
            value = value - self.marginal.log_volume + pinned * math.log(2 * math.pi) / 2
        return jnp.where(self.is_usable, value, jnp.where(self.is_bad, jnp.nan, 0))


def _given(problem: Problem, inputs: Inputs) -> dict[str, Array]:
    return {str(unknown.name): inputs.values[unknown.name] for unknown in problem.nonlinear}


def _log_likelihood(shared: tuple[Problem, Array], inputs: Inputs, is_profile: bool) -> Array:
    return _Pixel.of(shared, inputs).value(is_profile)


def _value_and_gradient(
    shared: tuple[Problem, Array],
    inputs: Inputs,
    is_profile: bool,
    wanted: tuple[tuple[str, str], ...],
) -> tuple[Float[Array, ""], Bool[Array, ""], list[Float[Array, " _rows"]]]:
    """`wanted` has a field of the gradient, and a name in it, for each that is wanted."""
    pixel = _Pixel.of(shared, inputs)
    every = pixel.marginal.gradient(*pixel.arguments, is_profile)
    gradients: list[AnyArray] = [
        getattr(every, field)[name] if name else every.gains for field, name in wanted
    ]
    kept = [jnp.where(pixel.is_usable, gradient, 0) for gradient in gradients]
    return pixel.value(is_profile), pixel.is_usable, kept


def _draw(shared: tuple[Problem, Array], pixel: tuple[Inputs, Array]) -> dict[str, Array]:
    (problem, _), (inputs, noise) = shared, pixel
    _, marginal, is_usable, _ = _Pixel.of(shared, inputs)
    both = in_both_forms(
        problem, inputs, _given(problem, inputs) | dict(marginal.draw(problem, noise))
    )
    names = [u.name.in_form("coefficient") if u.is_aligned else u.name for u in problem.linear]
    return {str(name): jnp.where(is_usable, both[name], jnp.nan) for name in names}
