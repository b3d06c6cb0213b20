"""Band-powers as a sum of the CMB's templates and of free spectra of moment maps."""

import itertools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import Name, Values, replaced, safe_sqrt
from jaxmoments.analysis._band_powers import BandPowers, pairs_of
from jaxmoments.analysis._bmodes._free_spectra import Design, Raw, Signals, solve_free
from jaxmoments.analysis._bmodes._signals import cmb_shape, pair_shapes
from jaxmoments.analysis._spectra import Pair, is_within, terms_of
from jaxmoments.model import Model

_PIVOT_STEPS = 8


class Linear(eqx.Module):
    """The least-squares problem for those `pairs`, at any values of the free `pivots`."""

    model: Model
    data: BandPowers
    templates: Float[Values, "template ell"]
    held: tuple[float | None, ...] = eqx.field(static=True)  # each one's factor, unless fitted
    pairs: tuple[Pair, ...] = eqx.field(static=True)
    pivots: tuple[str, ...] = eqx.field(static=True)

    def raw(self, params: Mapping[str, ArrayLike]) -> Raw:
        """What each of the spectra adds to each pair of channels; the data and the templates."""
        data, shape = self.data._levelled(), cmb_shape(self.data.channels)
        pivots = {name: params[name] for name in self.pivots if name in params}
        both = pair_shapes(self.model, data.channels, self.pairs, pivots)
        templates = jnp.einsum("pbl,tl->pbt", data.windows, self.templates) * shape[:, None, None]
        values = jnp.where(data._seen, pairs_of(data.values), 0)
        signals = jnp.concatenate([values[..., None], templates], axis=-1)
        return Raw(both, shape, signals, data._seen, data._root[0, ..., 0])

    def design(self, shapes: Float[Array, "channels pair"]) -> Design:
        """The whitened band-powers of a spectrum that has each of those shapes, bin by bin."""
        return jnp.einsum("nrpb,pk->nrbk", self.data._levelled()._root, shapes)

    def signals(self, raw: Raw) -> Signals:
        """The whitened data and templates."""
        return jax.vmap(self.data._levelled()._whitened, -1, -1)(raw.signals)

    def unknown(self, raw: Raw) -> Signals:
        """The whitened data less the templates that are held, and then the other templates."""
        signals = self.signals(raw)
        rest = signals @ jnp.array([1.0, *(-(factor or 0.0) for factor in self.held)])
        fitted = signals[..., 1 + np.flatnonzero([factor is None for factor in self.held])]
        return jnp.concatenate([rest[..., None], fitted], axis=-1)

    def mean_pivots(self) -> dict[str, Array]:
        """The free pivots at order 0, by Gauss-Newton steps under a wide prior about the start."""
        starts = {n: v for n, v in self.model._defaults().items() if n in self.pivots}
        if not starts:
            return {}
        model = self.model.with_order(0)
        plain = replaced(self, model=model, pairs=free_pairs(model, 0))
        start = jnp.stack(list(starts.values()))
        widths = jnp.maximum(abs(start), 1) / 5

        def rows(x: Array) -> tuple[Array, Array]:
            raw = plain.raw(dict(zip(starts, x, strict=True)))
            left_over = solve_free(plain.design(raw.design), plain.unknown(raw), is_damped=True)[0]
            misfit = left_over @ jnp.append(1, -regression(left_over)[0])
            both = jnp.append(misfit, (x - start) / widths)
            return both, both

        def step(_: int, x: Array) -> Array:
            jacobian, misfit = jax.jacfwd(rows, has_aux=True)(x)
            change = jnp.linalg.solve(jacobian.T @ jacobian, misfit @ jacobian)
            return x - jnp.clip(jnp.nan_to_num(change), -widths / 2, widths / 2)

        return dict(zip(starts, jax.lax.fori_loop(0, _PIVOT_STEPS, step, start), strict=True))


def regression(
    signals: Float[Array, "row signal"],
) -> tuple[Float[Array, " factor"], Float[Array, " factor"]]:
    """The least-squares fit of the first signal by the others, and the variances of its factors."""
    norms = safe_sqrt((signals[:, 1:] ** 2).sum(axis=0))
    norms = jnp.where(norms > 0, norms, 1)
    scaled = signals[:, 1:] / norms[None]
    covariance = jnp.linalg.inv(scaled.T @ scaled + 1e-12 * jnp.eye(len(norms)))
    return covariance @ (signals[:, 0] @ scaled) / norms, jnp.diag(covariance) / norms**2


def free_pairs(model: Model, cross_order: int | None) -> tuple[Pair, ...]:
    """Those within each component's order, and those between components within `cross_order`."""
    terms = terms_of(model)

    def is_free(first: str, second: str) -> bool:
        label, other = Name(first).label, Name(second).label
        if label == other:
            return is_within(terms[first], terms[second], model.components[label]._orders)
        return cross_order is not None and sum(terms[first] + terms[second]) <= cross_order

    return tuple(p for p in itertools.combinations_with_replacement(terms, 2) if is_free(*p))
