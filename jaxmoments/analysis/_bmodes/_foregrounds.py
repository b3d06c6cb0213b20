"""Foregrounds whose amplitudes and SEDs' parameters are Gaussian fields with power-law spectra.

Let `G_n` be the mean over the sky of an SED's n-th derivative, and `xi` the correlation function of
the parameter. By Mehler's formula, the channels i and j then have the amplitude's correlation
function times `Sum_n G_ni G_nj xi^n / n!`. Each `G_n` is a series in the parameter's variance.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import InputError, Name, Values, safe_sqrt
from jaxmoments.analysis._band_powers import pairs_of
from jaxmoments.analysis._bmodes._multipoles import Correlations, Grid
from jaxmoments.analysis._bmodes._signals import Named, Parameter, foregrounds_of
from jaxmoments.analysis._spectra import d_ell_factor, is_within, mixing_matrix, terms_of
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.moments import Index

MOST_MULTIPOLE_WITH_MOMENTS = 5000
_LEAST_ORDER = 6  # of the derivatives in a sum that is not truncated
_HIGHEST_TRIED = 8  # as the next order, since higher ones take long to compile
_FIELDS_REACH = 2  # times the windows', since a product mixes higher multipoles into those


class _Part(NamedTuple):
    """Spectra, each of which has one shape across the channels."""

    shapes: Float[Array, "part channel channel"]
    c_ell: Float[Array, "part node"]
    ee_over_bb: Float[Array, ""]


class PowerLaws(eqx.Module):
    """The foregrounds' spectra. Unless `truncated`, an order only says that a parameter varies."""

    model: Model
    grid: Grid
    _correlations: Correlations | None
    _ell0: Float[Values, ""]
    _truncated: bool = eqx.field(static=True)

    def __init__(self, model: Model, lmax: int, ell0: Float[Values, ""], truncated: bool) -> None:
        self.model, self._ell0, self._truncated = model, ell0, truncated
        self.grid = Grid.up_to(lmax)
        orders = [order for own in model.components.values() for order in own._orders]
        if 1 in orders:
            raise InputError("A Gaussian field changes spectra from order 2. Give order 0 or 2.")
        if any(orders) and lmax > MOST_MULTIPOLE_WITH_MOMENTS:
            raise InputError(
                f"With moments, the windows may reach l = {MOST_MULTIPOLE_WITH_MOMENTS:,}, not "
                f"{lmax:,}. Leave out the highest bins."
            )
        self._correlations = None
        if any(orders):
            fields, links = Grid.up_to(_FIELDS_REACH * max(lmax, 2)), self._links(max(orders))
            self._correlations = Correlations.of(fields, self.grid, 1 + links)

    def parameters(self) -> Iterator[tuple[str, Parameter]]:
        """All but the SEDs' own."""
        for label in foregrounds_of(self.model):
            yield f"{label}.power", Parameter(1.0, bounds=(0, np.inf))
            yield f"{label}.slope", Parameter(-0.5, bounds=(-4, 2))
            yield f"{label}.ee_over_bb", Parameter(2.0, is_free=False)
            for name in self._varying(label):
                yield f"{name}_power", Parameter(0.0, bounds=(0, np.inf))
                yield f"{name}_slope", Parameter(-3.5, bounds=(-6, -2))
        for first, second in itertools.combinations(self.model.components, 2):
            yield f"{first}_{second}.correlation", Parameter(0.0, bounds=(-1, 1))

    def at_next_order(self, lmax: int) -> "PowerLaws | None":
        """With the next even order in each parameter that varies. None if that adds nothing."""
        orders = [self._summed(k) for own in self.model.components.values() for k in own._orders]
        if not any(0 < order < _HIGHEST_TRIED for order in orders):
            return None
        return PowerLaws(self._at_summed_order(2), lmax, self._ell0, self._truncated)

    def spectra(self, channels: Channels, values: Named) -> list[Float[Array, "pair node"]]:
        """`C_l` of EE and of BB."""
        if not (labels := foregrounds_of(self.model)):
            return [jnp.zeros((1, len(self.grid.ell)))] * 2
        model = self._at_summed_order()
        pivots = {name: values[name] for name in model._defaults() if name in values}
        mixing, terms = mixing_matrix(model, channels, pivots), terms_of(model)
        parts, means = [], {}
        for label in labels:
            own = {k: i for k, (name, i) in enumerate(terms.items()) if Name(name).label == label}
            part, means[label] = self._own(label, values, mixing[:, list(own)], list(own.values()))
            parts.append(part)
        parts += self._correlated(values, means)
        shapes = pairs_of(jnp.concatenate([part.shapes for part in parts]).transpose(1, 2, 0))
        bb = jnp.concatenate([part.c_ell for part in parts])
        ee = jnp.concatenate([part.c_ell * part.ee_over_bb for part in parts])
        return [shapes @ ee, shapes @ bb]

    def _summed(self, order: int) -> int:
        """The highest derivative that is taken along a parameter of that order."""
        return order // 2 * 2 if self._truncated or not order else max(order, _LEAST_ORDER)

    def _links(self, order: int) -> int:
        """The highest power of the correlation functions."""
        return self._summed(order) // 2 + (bool(order) and not self._truncated)

    def _at_summed_order(self, beyond: int = 0) -> Model:
        return self.model.with_order(
            {
                label: {
                    name: self._summed(order) + beyond * bool(order)
                    for name, order in zip(own.params, own._orders, strict=True)
                }
                for label, own in self.model.components.items()
            }
        )

    def _varying(self, label: str) -> list[Name]:
        component = self.model.components[label]
        orders = zip(component.params, component._orders, strict=True)
        return [Name.of(label, name) for name, order in orders if order]

    def _law(self, ell: Values, power: Array, slope: Array) -> Array:
        return power * jnp.exp(slope * jnp.log(ell / self._ell0))

    def _amplitude(self, ell: Values, power: Array, slope: Array) -> Array:
        return self._law(ell, power, slope) / jnp.asarray(d_ell_factor(ell))

    def _own(
        self, label: str, values: Named, mixing: Float[Array, "channel term"], terms: list[Index]
    ) -> tuple[_Part, Float[Array, " channel"]]:
        """One component's spectra, and the SED through which it correlates with the others."""
        *law, ratio = (values[f"{label}.{key}"] for key in ("power", "slope", "ee_over_bb"))
        varying, transform = self._varying(label), self._correlations
        plain, sed = self._amplitude(self.grid.ell, *law)[None], mixing[:, 0]
        if not varying or transform is None:
            return _Part(jnp.outer(sed, sed)[None], plain, ratio), sed
        orders = self.model.components[label]._orders
        indices = np.array(terms)[:, np.flatnonzero(orders)]
        links = indices[indices.sum(axis=1) <= self._links(max(orders))]
        fields = [
            self._law(transform.ell, values[f"{name}_power"], values[f"{name}_slope"])
            for name in varying
        ]
        factors = _mean_factors(links, indices, [transform.variance @ field for field in fields])
        weighted = mixing[None] * factors[:, None]
        if self._truncated:
            is_kept = np.array([[is_within(a, b, orders) for b in terms] for a in terms], float)
            shapes = weighted @ is_kept @ weighted.mT
        else:
            means = weighted.sum(axis=-1)
            shapes, sed = means[:, :, None] * means[:, None], means[0]
        functions = [transform.of_spectrum @ field for field in fields]
        products = _monomials(functions, links[1:])
        products *= (transform.of_spectrum @ self._amplitude(transform.ell, *law))[None]
        c_ell = jnp.concatenate([plain, products @ transform.to_spectrum.T])
        return _Part(shapes, c_ell, ratio), sed

    def _correlated(self, values: Named, seds: dict[str, Array]) -> Iterator[_Part]:
        """The spectrum between each pair of components."""
        for labels in itertools.combinations(seds, 2):
            power, slope, ratio = (
                jnp.stack([values[f"{label}.{key}"] for label in labels])
                for key in ("power", "slope", "ee_over_bb")
            )
            power = values[f"{'_'.join(labels)}.correlation"] * _geometric_mean(power)
            c_ell = self._amplitude(self.grid.ell, power, slope.mean())
            shape = jnp.outer(seds[labels[0]], seds[labels[1]])
            yield _Part((shape + shape.T)[None], c_ell[None], _geometric_mean(ratio))


def _mean_factors(
    links: np.ndarray, indices: np.ndarray, variances: Sequence[Values]
) -> Float[Array, "link term"]:
    """What multiplies each term's spectrum in `G_n / sqrt(n!)`, for each index `n` of `links`."""

    def count(n: int, k: int) -> float:
        """The ways to pick `n` of `k` offsets and pair the rest, times `sqrt(n!)`."""
        is_possible = k >= n and (k - n) % 2 == 0
        return (
            is_possible
            * math.comb(k, n)
            * math.prod(range(k - n - 1, 0, -2))
            * math.factorial(n) ** 0.5
        )

    counts = np.vectorize(count)(links[:, None], indices[None]).prod(axis=-1)
    return counts * _monomials(variances, (indices[None] - links[:, None]).clip(0) // 2)


def _monomials(bases: Sequence[Values], powers: np.ndarray) -> Array:
    """The product of the bases to each of those powers, with right derivatives at zero."""
    tables = (jnp.stack([base**k for k in range(powers.max() + 1)]) for base in bases)
    return math.prod(
        (table[powers[..., axis]] for axis, table in enumerate(tables)), start=jnp.ones(())
    )


def _geometric_mean(pair: Float[Array, "2"]) -> Float[Array, ""]:
    """Zero if either is not positive, as a prior may let it be."""
    return safe_sqrt(jnp.maximum(pair, 0)).prod()
