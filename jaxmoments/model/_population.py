"""The emitters that make up a spectrum: listed, from a distribution, or from finer maps."""

import functools
import itertools
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    Density,
    Distribution,
    InputError,
    Keywords,
    Name,
    Numbers,
    Values,
    append_axes,
    broadcast,
    common_shape,
    is_missing,
    is_quantity,
    jacobi_matrix,
    nodes_and_shares,
)
from jaxmoments.instrument import Channels
from jaxmoments.model._model import Model, Params
from jaxmoments.moments import VARIABLES

_GRID = 8001
_NEGLIGIBLE = 150.0  # in the logarithm of the density, so that high powers converge too

Rule = tuple[Float[np.ndarray, "parameter node"], Float[np.ndarray, " node"]]


class Population(eqx.Module):
    """Emitters whose signals add up, and from them the moments and the exact spectrum.

    Args:
        model: The components that the emitters belong to.
        params: Values by name, as for `Model.predict`, with emitters along the first axis:
            `(emitter, *pixels)`, `(emitter,)` or one number for all. Each component has its own
            number of emitters. Without an amplitude they are samples, which share the
            component's own amplitude, or 1. Amplitudes are plain numbers, in the unit of the
            channels that they will meet.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, order=2))
        >>> two = jm.Population(model, {"radio.amplitude": [1.0, 1.0], "radio.alpha": [-0.9, 0.1]})
        >>> moments = two.moments()
        >>> print(f"{moments['radio.alpha']:.2f} {moments['radio.omega_alpha2']:.2f}")
        -0.40 0.25
    """

    model: Model
    params: dict[str, Values]

    def __init__(self, model: Model, params: Params) -> None:
        model = model._able_to_hold(params)
        given = model._checked(params)
        values = model._defaults() | given
        self.model, self.params = model, {}
        for label in model.components:
            own = _of_component(label, values)
            ndim = max([1, *(value.ndim for value in own.values())])
            for name, value in own.items():
                if 1 < value.ndim < ndim:
                    raise InputError(
                        f"{name!r} has the shape {value.shape}, but another parameter has {ndim} "
                        "axes. Give each (emitter, *pixels), (emitter,) or one number."
                    )
            own = {name: append_axes(value, ndim) for name, value in own.items()}
            shape = common_shape(own) or (1,)
            if not shape[0]:
                raise InputError(f"{label!r} has no emitters. Give it some, or drop it.")
            if (name := f"{label}.amplitude") not in given:
                own = _shared_out({name: np.ones(()), **own}, 1 / shape[0])
            self.params |= {name: broadcast(value, shape) for name, value in own.items()}

    @classmethod
    def from_distributions(
        cls,
        model: Model,
        params: Mapping[Any, Numbers | Distribution],
        *,
        nodes: int = 16,
    ) -> "Population":
        """Emitters that stand for NumPyro distributions, by Gauss's quadrature with `nodes` each.

        A value is a number or a distribution, which says how the total amplitude is shared out.
        A tuple of names takes a MultivariateNormal.
        """
        if not isinstance(nodes, int) or not 1 <= nodes <= 200:
            raise InputError(f"`nodes` must be a whole number from 1 to 200, not {nodes!r}.")
        spread = {
            (key,) if isinstance(key, str) else key: value
            for key, value in params.items()
            if hasattr(value, "log_prob")
        }
        plain: Keywords = {
            key: value for key, value in params.items() if not hasattr(value, "log_prob")
        }
        model = model._able_to_hold(plain)
        values, varied = model._checked(plain), [name for names in spread for name in names]
        model._check_names(varied)
        for name in varied:
            if name in plain or varied.count(name) > 1:
                raise InputError(f"{name!r} is given twice. Keep one value or distribution.")
        for label, component in model.components.items():
            own = {names: d for names, d in spread.items() if Name(names[0]).label == label}
            names = [name for group in own for name in group]
            variables = {
                f"{label}.{n}": v
                for n, v in zip(component._names, component._variables, strict=True)
            }
            if stray := [name for name in names if name not in variables]:
                raise InputError(
                    f"{stray[0]!r} cannot have a distribution here. Only the parameters of "
                    f"{label!r}'s SED can; give the total amplitude as a number."
                )
            shares = np.ones(1)
            if own:
                points, shares = product_rule([gauss_rule(*pair, nodes) for pair in own.items()])
                values |= dict(zip(names, points, strict=True))
            for name in names:
                if VARIABLES[variables[name]].relative and np.ptp(np.sign(values[name])):
                    raise InputError(
                        f"The distribution of {name!r} reaches zero, where its {variables[name]} "
                        "variable fails. Truncate it, as with TruncatedNormal(..., low=...)."
                    )
            totals = {f"{label}.amplitude": np.ones(())} | model._defaults() | values
            totals = {n: v for n, v in _of_component(label, totals).items() if Name(n).is_signal}
            for name, total in totals.items():
                if total.ndim:
                    raise InputError(f"{name!r} must be one number, the total.")
            values |= _shared_out(totals, shares)
        return cls(model, values)

    @classmethod
    def from_maps(
        cls, model: Model, maps: Params, nside: int, *, nest: bool = False
    ) -> "Population":
        """The small pixels of HEALPix maps, as the emitters of the large pixels at `nside`.

        The maps are parameters by name, such as a fit's. A small pixel that is missing from any of
        them is left out of the average. The large pixels keep the maps' ordering.
        """
        model = model._able_to_hold(maps)
        values = model._defaults() | model._checked(maps)
        emitters, shares = as_subpixels(values, nside, nest)
        for label in model.components:
            emitters.setdefault(f"{label}.amplitude", np.ones(()))
        return cls(model._without_maps(), _shared_out(emitters, shares))

    def moments(
        self, model: Model | None = None, *, unit: str | None = None, stokes: str = "I"
    ) -> dict[str, Array]:
        """The total amplitude, the mean parameters and the moments, named as a fit names them.

        Args:
            model: Whose parameters to give, if not those of the population's own model. It may
                differ in its orders, in its fixed pivots and in how it weighs the emitters.
            unit: The channels' unit, if amplitudes have to be converted to another `nu0`.
            stokes: "QU" or "IQU" if the amplitudes are `(emitter, stokes, *pixels)`.
        """
        target = self.model if model is None else model
        return self.model._averaged(self.params, target, unit, stokes)

    def spectrum(self, channels: Channels) -> Float[ArrayLike, "channel *pixels"]:
        """The exact sum of the emitters' signals."""
        signals = []
        for label, component in self.model.components.items():
            own = _of_component(label, self.params)
            has_moments = len(own) > len(component.params) + 1
            alone = Model(**{label: component if has_moments else component._with_order(0)})
            signals.append(alone._without_maps().predict(channels, own).sum(axis=1))
        ndim = max(signal.ndim for signal in signals)
        return functools.reduce(operator.add, (append_axes(signal, ndim) for signal in signals))


def _of_component(label: str, values: Mapping[str, Values]) -> dict[str, Values]:
    return {name: value for name, value in values.items() if Name(name).label == label}


def _shared_out(values: Mapping[str, Values], shares: Values | float) -> dict[str, Values]:
    """Each emitter takes its share of a signal, and the whole of anything else."""
    return {name: v * shares if Name(name).is_signal else v for name, v in values.items()}


def gauss_rule(names: tuple[str, ...], distribution: Distribution, count: int) -> Rule:
    """Nodes and weights that average polynomials up to degree `2 count - 1` exactly."""
    from numpyro.distributions import MultivariateNormal

    if is_quantity(jax.tree.leaves(distribution)):
        raise InputError(
            f"The distribution of {', '.join(names)} holds quantities, whose units NumPyro "
            "ignores. Give it plain numbers, in GHz and K."
        )
    if isinstance(distribution, MultivariateNormal) and distribution.shape() == (len(names),):
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        standard, shares = product_rule([(nodes[None], weights / weights.sum())] * len(names))
        mean, root = np.asarray(distribution.loc), np.asarray(distribution.scale_tril)
        return mean[:, None] + root @ standard, shares
    if len(names) > 1 or distribution.shape() or distribution.is_discrete:
        raise InputError(
            f"The distribution of {', '.join(names)} must be a continuous one of a single number, "
            "or a MultivariateNormal of that many. For any other, give Population its samples."
        )
    nodes, shares = nodes_and_shares(jacobi_matrix(*_on_a_fine_grid(names[0], distribution), count))
    return nodes[None], shares


def product_rule(rules: list[Rule]) -> Rule:
    """The rule for independent parameters."""
    picks = np.array(list(itertools.product(*(range(len(weights)) for _, weights in rules)))).T
    chosen = [
        (nodes[:, pick], weights[pick]) for (nodes, weights), pick in zip(rules, picks, strict=True)
    ]
    return np.concatenate([n for n, _ in chosen]), np.prod([w for _, w in chosen], axis=0)


def _on_a_fine_grid(name: str, distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule where the support is the whole line, which converges exponentially."""
    own = Density(f"The distribution of {name!r}", distribution)
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        transform = own.bijection
        samples = np.asarray(transform.inv(distribution.sample(jax.random.key(0), (1000,))))
        low, middle, high = np.percentile(samples, [5, 50, 95])
        steps = np.linspace(-5, 5, _GRID)
        line = middle + (high - low) * np.sinh(steps)
        values = np.asarray(transform(line))
        density = own.log_density(values) + transform.log_abs_det_jacobian(line, values)
    density = np.asarray(density) + np.log(np.cosh(steps))
    density = np.where(np.isfinite(density) & np.isfinite(values), density, -np.inf)
    kept = density > density.max() - _NEGLIGIBLE
    weights = np.exp(density - density.max())
    spread = np.where(kept, weights * (np.where(kept, values, 0) - values[_GRID // 2]) ** 2, 0)
    if spread[[0, -1]].max() > 1e-20 * spread.max():
        raise InputError(
            f"The distribution of {name!r} has tails too heavy to have moments. Truncate it."
        )
    return values[kept], weights[kept] / weights[kept].sum()


def as_subpixels(
    maps: Mapping[str, Values], nside: int, nest: bool
) -> tuple[dict[str, Values], Float[np.ndarray, "small large"]]:
    """Each map as `(small, large)`, and each small pixel's share in its large one.

    A missing pixel has no share, and holds a neighbour's values so that it spreads no NaN.
    """
    import healpy  # which is slow to load

    shapes = {value.shape for value in maps.values() if value.ndim}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not healpy.isnpixok(shape[0]):
        listed = (
            ", ".join(f"{name} is {v.shape}" for name, v in maps.items() if v.ndim) or "none is"
        )
        raise InputError(f"Give whole HEALPix maps of one nside, or numbers: {listed}.")
    given = healpy.npix2nside(shape[0])
    if not (healpy.isnsideok([nside, given], nest=True).all() and nside <= given):
        raise InputError(f"`nside` must be a power of two, up to the maps' {given}, not {nside}.")

    pixels = np.arange(shape[0]).reshape(12 * nside**2, -1)
    if not nest:
        pixels = healpy.nest2ring(given, pixels[healpy.ring2nest(nside, np.arange(len(pixels)))])
    pixels = pixels.T
    seen = ~np.any([is_missing(value)[pixels] for value in maps.values() if value.ndim], axis=0)
    pixels = np.where(seen, pixels, np.take_along_axis(pixels, seen.argmax(axis=0)[None], 0))
    count = seen.sum(axis=0)
    grouped = {name: value[pixels] if value.ndim else value for name, value in maps.items()}
    return grouped, seen / np.where(count, count, np.nan)
