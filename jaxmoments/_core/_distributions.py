"""What one of NumPyro's distributions says of one number: where it may lie, and how likely it is.

A distribution's own `support` is not enough. It may be wrapped, it ignores the base of a
transformed distribution, and `log_prob` heeds it only while validation is on.
"""

import contextlib
import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core._arrays import Values, array_module, is_staged, is_traced, new_views
from jaxmoments._core._errors import InputError
from jaxmoments._core._modules import Module
from jaxmoments._core._quantities import AnyArray, is_quantity

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint
    from numpyro.distributions.transforms import Transform
else:
    Distribution = Constraint = Transform = object  # NumPyro is imported only once it is used


_WITH_ATOMS = ("Hurdle", "ZeroInflated")
_FOLDS_BOUNDS = "folds a bounded distribution. Give the result as it is."
_HAS_GAPS = (
    "mixes distributions with different bounds, so its density jumps. Truncate all to the same "
    "bounds, or use smooth ones."
)

Sides = tuple[bool, bool]  # whether there is a lower bound, and an upper one


class Density(Module):
    """A continuous distribution of one number, with its true bounds and its kinks.

    That of a map has further axes at the end of every array, and its methods need them mapped.
    """

    distribution: Distribution
    bounds: Float[Values, "2 *maps"]
    inner: Float[Values, "2 *maps"]  # just within the bounds, where the density can be evaluated
    kinks: Float[Values, "kink *maps"]
    is_flat: bool = eqx.field(static=True)
    sides: tuple[Sides, ...] = eqx.field(static=True)  # all that occur, where that is known

    def __init__(self, what: str, distribution: Distribution) -> None:
        """`what` names it in messages."""
        check_distribution(what, distribution)
        _check_it_can_be_traced(what, distribution)
        with contextlib.nullcontext() if is_staged(distribution) else jax.enable_x64(True):
            found = _support(_Checks(what), new_views(distribution))
            self.bounds, self.inner, self.kinks = (
                found if is_traced(found) else map(np.array, found)
            )
        self.distribution = distribution
        self.is_flat = _is_flat(distribution)
        self.sides = () if is_traced(found) else _sides(self.bounds)
        if not (is_traced(self.bounds) or self.bounds[0] < self.bounds[1]):
            raise InputError(
                f"{what} has the bounds {self.bounds[0]:g} and {self.bounds[1]:g}. Put the lower "
                "one first. To hold a parameter still, use `fixed`."
            )

    @classmethod
    def of_support(
        cls, distribution: Distribution, bounds: Values, inner: Values, kinks: Values
    ) -> "Density":
        """With nothing checked."""
        known = {"is_flat": _is_flat(distribution), "sides": _sides(bounds)}
        return cls._of(distribution=distribution, bounds=bounds, inner=inner, kinks=kinks, **known)

    @classmethod
    def with_flaws(
        cls, what: str, distribution: Distribution
    ) -> tuple["Density", dict[str, Bool[Array, ""]]]:
        """That of one traced pixel; and by their messages, whether it has each possible flaw."""
        checks = _Checks(what, is_of_map=True)
        return cls.of_support(distribution, *_support(checks, distribution)), checks.flaws

    @staticmethod
    def check_form(what: str, one_pixel: Distribution) -> None:
        """Refuse a map whose pixels are not distributions of one number. Shapes are enough."""
        if shape := _check_it_can_be_traced(what, one_pixel).shape:
            raise InputError(
                f"{what} cannot be taken apart into pixels: one alone still has densities of the "
                f"shape {shape}. A class of your own must name its maps in `pytree_data_fields`, "
                "and `log_prob` must take its shape from those."
            )

    def within(self, x: Float[Values, "*shape"]) -> Float[Array, "*shape"]:
        """The nearest value at which the density can be evaluated. Its derivative stays 1."""
        low, high = jax.lax.stop_gradient(self.inner)
        return jnp.clip(still := jax.lax.stop_gradient(x), low, high) + (x - still)

    def log_density(self, x: Float[Values, "*shape"]) -> Float[Array, "*shape"]:
        """On a bound it is the limit from within, and beyond it minus infinity."""
        is_beyond = (x < self.bounds[0]) | (x > self.bounds[1])
        with jax.numpy_rank_promotion("allow"):
            return jnp.where(is_beyond, -jnp.inf, self.distribution.log_prob(self.within(x)))

    @property
    def middle(self) -> Float[Array, ""]:
        """A value well within the bounds."""
        low, high = jnp.asarray(self.bounds)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        beside = jnp.where(has_low, low + 1, jnp.where(has_high, high - 1, 0))
        middle = jnp.where(has_low & has_high, (low + high) / 2, beside)
        with contextlib.suppress(NotImplementedError), jax.numpy_rank_promotion("allow"):
            mean = self.distribution.mean
            middle = jnp.where((low < mean) & (mean < high), mean, middle)
        return middle

    @property
    def is_bounded(self) -> bool:
        return not self.sides or any(map(any, self.sides))

    @property
    def bijection(self) -> Transform:
        """NumPyro's transform of the real line onto the support."""
        (sides,) = self.sides
        return self.onto(self.bounds, sides)

    @staticmethod
    def onto(bounds: AnyArray, sides: Sides) -> Transform:
        """The same for any bounds, of which only those on these sides count."""
        from numpyro.distributions import biject_to, constraints

        (low, high), (has_low, has_high) = bounds, sides
        if has_low and has_high:
            return biject_to(constraints.interval(low, high))
        if has_low or has_high:
            return biject_to(
                constraints.greater_than(low) if has_low else constraints.less_than(high)
            )
        return biject_to(constraints.real)


def _is_flat(distribution: Distribution) -> bool:
    return type(unwrapped(distribution)).__name__ in ("Uniform", "ImproperUniform")


def _sides(bounds: Float[Values, "2 *maps"]) -> tuple[Sides, ...]:
    if is_traced(bounds):
        return ()
    low, high = np.asarray(bounds)
    kinds = (2 * np.isfinite(low) + np.isfinite(high))[low < high]
    return tuple((kind >= 2, kind % 2 == 1) for kind in range(4) if (kinds == kind).any())


def unwrapped(distribution: Distribution) -> Distribution:
    """Without what only changes its shape."""
    from numpyro.distributions import ExpandedDistribution, Independent

    while isinstance(distribution, ExpandedDistribution | Independent):
        distribution = distribution.base_dist
    return distribution


def check_distribution(what: str, distribution: Distribution) -> None:
    """Refuse all but a continuous distribution of one number."""
    from numpyro import distributions

    if type(distribution) is distributions.Normal and not is_quantity(
        [distribution.loc, distribution.scale]
    ):
        return  # the usual case, quickly
    if not isinstance(distribution, distributions.Distribution):
        raise InputError(
            f"{what} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(mean, sigma), not {distribution!r}."
        )
    if is_quantity(jax.tree.leaves(distribution)):
        raise InputError(
            f"{what} holds a quantity, whose unit NumPyro ignores. Give plain numbers: in K, in "
            "GHz, or in the channels' unit."
        )
    name = type(own := unwrapped(distribution)).__name__
    if isinstance(own, distributions.Delta):
        raise InputError(
            f"{what} is a Delta, which has no density. To hold a parameter still, give the "
            "component its value and name it in `fixed`."
        )
    if (
        own.event_shape
        or _constraint(own).is_discrete
        or name.startswith(_WITH_ATOMS)
        or "Censored" in name
    ):
        raise InputError(
            f"{what} must be a continuous distribution of one number, which {name} is not."
        )


def _check_it_can_be_traced(what: str, distribution: Distribution) -> jax.ShapeDtypeStruct:
    """A class of the user's own may lose attributes as a pytree, or lack a density."""
    try:
        return _log_prob.eval_shape(distribution, 1.0)
    except (AttributeError, NotImplementedError, TypeError) as error:
        raise InputError(
            f"{what} has no `log_prob` that JAX can trace ({error!r}). A class of your own must "
            "name its arrays in `pytree_data_fields`. For an absolute value, use "
            "FoldedDistribution."
        ) from error


@jax.jit
def _log_prob(distribution: Distribution, x: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return distribution.log_prob(x)


class _Checks:
    """Refuses what is known to be flawed, and notes what is traced."""

    def __init__(self, what: str, *, is_of_map: bool = False) -> None:
        self.what, self.is_of_map = what, is_of_map
        self.flaws: dict[str, Array] = {}

    def refuse_if(self, is_flawed: AnyArray, flaw: str) -> None:
        message = f"{self.what} {flaw}"
        if is_traced(is_flawed):
            self.flaws[message] = self.flaws.get(message, False) | is_flawed
        elif is_flawed:
            raise InputError(message)


class _Support(NamedTuple):
    bounds: Values
    inner: Values
    kinks: AnyArray


def _support(checks: _Checks, distribution: Distribution) -> _Support:
    from numpyro import distributions as known

    check_distribution(checks.what, distribution)
    own, xp = unwrapped(distribution), array_module(distribution)
    if isinstance(own, known.MaskedDistribution):
        return _support(checks, own.base_dist)
    if isinstance(own, known.FoldedDistribution):
        base = _support(checks, own.base_dist)
        checks.refuse_if(array_module(base.bounds).isfinite(base.bounds).any(), _FOLDS_BOUNDS)
        return _between(checks, own.support, abs(base.kinks))
    if isinstance(own, known.TransformedDistribution):
        base = _support(checks, own.base_dist)
        found = functools.reduce(functools.partial(_transformed, checks), own.transforms, base)
        # The named ones know their bounds to the last digit.
        is_named = type(own) in (known.LogUniform, known.Pareto)
        return _between(checks, own.support, found.kinks) if is_named else found
    if isinstance(own, known.MixtureSameFamily | known.MixtureGeneral):
        parts = getattr(own, "component_distributions", None) or [own.component_distribution]
        supports = [_support(checks, part) for part in parts]
        bounds = xp.stack([support.bounds for support in supports])
        checks.refuse_if((bounds != bounds[:1]).any(), _HAS_GAPS)
        return supports[0]._replace(kinks=xp.concatenate([support.kinks for support in supports]))
    kinks = xp.zeros(0)
    if isinstance(own, known.Laplace | known.AsymmetricLaplace | known.AsymmetricLaplaceQuantile):
        kinks = xp.ravel(xp.asarray(own.loc, float))
    elif isinstance(getattr(own, "base_dist", None), known.Distribution):  # a truncated one
        kinks = _support(checks, own.base_dist).kinks
    return _between(checks, _constraint(own), kinks)


def _constraint(distribution: Distribution) -> Constraint:
    from numpyro.distributions import Levy, constraints

    if isinstance(distribution, Levy):  # which loses its own as a pytree
        return constraints.greater_than(distribution.loc)
    return distribution.support or constraints.real


def _between(checks: _Checks, constraint: Constraint, kinks: Values) -> _Support:
    from numpyro.distributions import constraints

    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.softplus_positive)):
        constraint = constraints.positive
    ends = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
    if all(end is None for end in ends) and not isinstance(constraint, type(constraints.real)):
        raise InputError(
            f"{checks.what} has the support {constraint!r}. Give one that is an interval."
        )
    xp = array_module(ends)
    rows = [
        xp.ravel(xp.asarray(far if end is None else end, float))
        for end, far in zip(ends, (-np.inf, np.inf), strict=True)
    ]
    for row in (row for row in rows if len(row) > 1):
        is_unknown = xp is jnp and not checks.is_of_map  # only a map's flaws can flag a pixel
        checks.refuse_if(is_unknown or (row != row[0]).any(), _HAS_GAPS)
    bounds = xp.stack([row[0] for row in rows])
    return _Support(bounds, _inside(bounds), kinks)


def _inside(bounds: Values) -> Values:
    """Beside zero, far enough for a second derivative of the logarithm to be finite."""
    xp, kind = array_module(bounds), np.finfo(bounds.dtype)
    margin = 8 * kind.eps * xp.where(xp.isfinite(bounds), abs(bounds), 0) + kind.tiny**0.2
    return bounds + margin * xp.array([1.0, -1.0])


def _transformed(checks: _Checks, base: _Support, transform: Transform) -> _Support:
    """The image under a transform, which as a bijection of the line is monotonic."""
    if hasattr(transform, "parts"):
        return functools.reduce(functools.partial(_transformed, checks), transform.parts, base)
    domain = _between(checks, transform.domain, base.kinks)

    def image(x: Array) -> Array:
        """No infinity may reach a derivative."""
        is_finite = jnp.isfinite(x)
        usual = transform(jnp.where(is_finite, x, jnp.clip(0.5, *domain.inner)))
        return jnp.where(
            is_finite, usual, jax.lax.stop_gradient(transform)(jax.lax.stop_gradient(x))
        )

    bounds, inner = (
        jnp.sort(image(jnp.clip(own, *ends)))
        for own, ends in zip(base[:2], domain[:2], strict=True)
    )
    return _Support(bounds, jnp.clip(inner, *_inside(bounds)), image(base.kinks))
