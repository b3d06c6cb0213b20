"""The spectra of moment maps, where the SEDs' parameters are Gaussian fields.

By Isserlis's theorem, the mean of a product of such maps in two directions is a sum over the
number of links between them. Each link brings one power of the field's correlation function, and
each other pair its variance. Spectra and correlation functions are related by exact quadrature,
with Wigner's functions from their recurrence, a multipole at a time.
"""

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    AnyArray,
    InputError,
    Name,
    Values,
    as_values,
    in_float64,
    new_views,
)
from jaxmoments.analysis._spectra._power import Pair, is_within, terms_of
from jaxmoments.model import Model, field_spectra
from jaxmoments.moments import Index

# The second index of d^l_{2, +-2}, or 0 for Legendre's polynomials.
Spin = int
Nodes = Float[Array, " node"]


def gaussian_pairs(
    model: Model, label: str, varying: Collection[str]
) -> dict[Pair, tuple[Index, Index]]:
    """A component's pairs that do not vanish, with their powers of each parameter that varies."""
    component = model.components[label]
    axes = [axis for axis, name in enumerate(component.params) if f"{label}.{name}" in varying]
    terms = {
        name: tuple(index[axis] for axis in axes)
        for name, index in terms_of(model).items()
        if Name(name).label == label and sum(index) == sum(index[axis] for axis in axes)
    }
    return {
        (first, second): (left, right)
        for (first, left), (second, right) in itertools.combinations_with_replacement(
            terms.items(), 2
        )
        if not any((k + n) % 2 for k, n in zip(left, right, strict=True))
        and is_within(left, right, [component._orders[axis] for axis in axes])
    }


def link_weights(left: Index, right: Index, variances: Sequence[AnyArray]) -> dict[Index, AnyArray]:
    """The coefficient of each power of the fields' correlation functions."""
    possible = (range(k % 2, min(k, n) + 1, 2) for k, n in zip(left, right, strict=True))
    return {
        links: math.prod(map(_weight, left, right, links, variances))
        for links in itertools.product(*possible)
    }


def _weight(left: int, right: int, links: int, variance: Values) -> Values:
    """The ways to link that many pairs across, and to pair the rest within each direction."""
    within = (math.comb(k, links) * math.prod(range(k - links - 1, 0, -2)) for k in (left, right))
    return math.factorial(links) * math.prod(within) * variance ** ((left + right) // 2 - links)


@functools.lru_cache(maxsize=8)
def quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and weights that integrate a polynomial of that degree over the sphere."""
    import ducc0  # SciPy's weights lose digits near the poles, which a steep spectrum would show

    count = degree // 2 + 1
    return -np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1)


def to_correlation(spectrum: Float[Array, " ell"], cosines: Nodes, spin: Spin = 0) -> Nodes:
    """`Sum_l (2 l + 1) C_l d_l / (4 pi)`."""

    def add(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        pair, total = carry
        return (_raised(pair, row[0], cosines), total + row[1] * pair[1]), None

    first = abs(spin)
    weighted = (spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi))[first:]
    start = _lowest(cosines, spin), jnp.zeros_like(cosines)
    return jax.lax.scan(add, start, (_recurrence(len(spectrum), spin), weighted))[0][1]


def to_spectra(
    weighted: Float[Array, "function node"], cosines: Nodes, count: int, spin: Spin = 0
) -> Float[Array, "function ell"]:
    """The spectrum of correlation functions that carry the quadrature's weights."""

    def project(pair: Array, factors: Array) -> tuple[Array, Array]:
        return _raised(pair, factors, cosines), weighted @ pair[1]

    spectra = jax.lax.scan(project, _lowest(cosines, spin), _recurrence(count, spin))[1]
    return jnp.pad(spectra.T, ((0, 0), (abs(spin), 0)))


def _lowest(cosines: Nodes, spin: Spin) -> Float[Array, "2 node"]:
    value = ((1 + np.sign(spin) * cosines) / 2) ** 2 if spin else jnp.ones_like(cosines)
    return jnp.stack([jnp.zeros_like(cosines), value])


def _raised(pair: Array, factors: Array, cosines: Nodes) -> Float[Array, "2 node"]:
    below, current = pair
    return jnp.stack([current, (factors[0] * cosines - factors[1]) * current - factors[2] * below])


def _recurrence(count: int, spin: Spin) -> Float[Array, "ell 3"]:
    """`d_{l+1} = (a x - b) d_l - c d_{l-1}`."""
    ell = np.arange(abs(spin), count, dtype=float)
    safe = np.maximum(ell, 1)
    scale = (ell + 1) / ((ell + 1) ** 2 - spin**2)
    slope = scale * (2 * ell + 1)
    shift = slope * spin * abs(spin) / (safe * (ell + 1))
    return jnp.stack([slope, shift, scale * (ell**2 - spin**2) / safe], axis=1)


def gaussian_spectra(
    model: Model,
    spectra: Mapping[str, Float[ArrayLike, "... ell"]],
    *,
    lmax: int | None = None,
    variances: Mapping[str, Float[ArrayLike, ""]] | None = None,
) -> dict[Pair, Float[Array, "... ell"]]:
    """The expected spectra of the moment maps, for `cross_spectra`, in closed form.

    Each parameter's offset from its pivot is a Gaussian field, independent of the amplitude and
    of the others. Pairs count up to a total of the component's order, so the first effect is at
    order 2. Time grows as the square of the multipole, and memory in proportion to it.

    Args:
        spectra: `C_l` from l = 0, of each amplitude and of any SED's parameter in its expansion
            variable. A polarised amplitude has two rows, `(EE, BB)`, and so then has the result.
        lmax: Of the result. By default, that of the shortest amplitude's spectrum.
        variances: For a parameter with power beyond the end of its spectrum, its whole variance.

    Example:
        >>> spectra = {"sync.amplitude": np.ones(20), "sync.beta": np.full(20, 1e-3)}
        >>> found = jm.analysis.gaussian_spectra(jm.Model(sync=jm.Synchrotron(order=2)), spectra)
        >>> print(f"{found['sync.amplitude', 'sync.coefficient_beta2'][10]:.4f}")  # var(beta)
        0.0318
    """
    given = field_spectra(model, spectra)
    totals = {n: as_values(v, f"The variance of {n!r}") for n, v in (variances or {}).items()}
    if stray := totals.keys() - {name for name in given if not Name(name).is_signal}:
        raise InputError(f"{min(stray)!r} has a variance, but is no parameter with a spectrum.")
    lengths = [value.shape[-1] for name, value in given.items() if Name(name).is_signal]
    lmax = min(lengths) - 1 if lmax is None else lmax
    if not 2 <= lmax <= MOST_MULTIPOLE:
        raise InputError(f"`lmax` must be from 2 to {MOST_MULTIPOLE:,}, not {lmax}.")
    found: dict[Pair, Array] = {}
    for label, component in model.components.items():
        if f"{label}.amplitude" not in given:
            continue
        names = [f"{label}.{name}" for name in component.params]
        for name, order in zip(names, component._orders, strict=True):
            if name in given and order < 2:
                raise InputError(
                    f"{name!r} varies, which changes spectra from order 2. Give it that order or "
                    "more, or leave its spectrum out."
                )
        varying = [name for name in names if name in given]
        pairs = gaussian_pairs(model, label, varying)
        fields = [(given[name], totals.get(name)) for name in varying]
        function = functools.partial(_of_pairs, pairs=tuple(pairs.values()), count=lmax + 1)
        rows = in_float64("A power spectrum", function, given[f"{label}.amplitude"], fields)
        found |= zip(pairs, rows, strict=True)
    return found


@functools.partial(jax.jit, static_argnames=("pairs", "count"))
def _of_pairs(
    amplitude: Array,
    fields: list[tuple[Array, Values | None]],
    pairs: tuple[tuple[Index, Index], ...],
    count: int,
) -> list[Array]:
    variances: list[Values] = [
        (2 * np.arange(len(field)) + 1) @ field / (4 * np.pi) if variance is None else variance
        for field, variance in fields
    ]
    links = [link_weights(*pair, variances) for pair in pairs]
    powers = sorted({power for own in links for power in own if any(power)})
    products = _products(amplitude, [field for field, _ in fields], powers, count)
    padding = [(0, 0)] * (amplitude.ndim - 1) + [(0, count)]
    products[(0,) * len(fields)] = jnp.pad(amplitude, padding)[..., :count]
    return [
        sum((weight * products[power] for power, weight in own.items()), jnp.zeros(()))
        for own in links
    ]


def _products(
    amplitude: Array, fields: list[Array], powers: list[Index], count: int
) -> dict[Index, Array]:
    """The spectrum of the amplitude's correlation function times those powers of the fields'."""
    if not powers:
        return {}
    reach = max(sum(n * len(field) for n, field in zip(p, fields, strict=True)) for p in powers)
    cosines, weights = map(jnp.asarray, new_views(quadrature(amplitude.shape[-1] + reach + count)))
    own = [to_correlation(field, cosines) for field in fields]
    factors = jnp.stack([math.prod(map(pow, own, power), start=weights) for power in powers])

    def convolved(spectrum: Array, spin: int) -> Array:
        function = to_correlation(spectrum, cosines, spin)
        return to_spectra(factors * function[None], cosines, count, spin)

    if amplitude.ndim == 1:
        return dict(zip(powers, convolved(amplitude, 0), strict=True))
    ee, bb = amplitude
    total, difference = convolved(ee + bb, 2), convolved(ee - bb, -2)
    return dict(
        zip(powers, jnp.stack([total + difference, total - difference], 1) / 2, strict=True)
    )
