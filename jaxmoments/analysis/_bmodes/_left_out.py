"""The covariance that stands for the terms which a moment expansion leaves out of band-powers.

A moment map is the amplitude times a product of the parameters' offsets, so the spectrum of a pair
of them is about the amplitude's times a power of the offsets' variances. The data measure those
variances, through the decorrelation of the channels and the curvature of the mean SED. Each pair
that the model leaves out then gets a normal prior of zero mean, four times as wide as its value
for Gaussian offsets. Where nothing varies the priors have no width, and cost nothing.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmoments._core import (
    Name,
    Values,
    array_module,
    in_float64,
    is_traced,
    safe_divide,
    safe_sqrt,
)
from jaxmoments.analysis._bmodes._free_spectra import (
    Columns,
    Design,
    Signals,
    solve_free,
    with_equal_weights,
    with_spectra,
)
from jaxmoments.analysis._bmodes._linear import Linear, regression
from jaxmoments.analysis._bmodes._signals import pair_shapes
from jaxmoments.analysis._spectra import Pair, terms_of
from jaxmoments.moments import Index

# These were chosen on the skies of benchmarks/bmodes.py.
# A prior's width over the largest value that Gaussian offsets allow; and the same for each cosine
# in ln l by which a spectrum may depart from its shape.
_WIDTHS = 4.0, 0.06, 0.03
# In a component without moments, the offsets' shape is poorly measured beside the others' misfit.
_PLAIN_WIDTHS = 4.0, 2.0, 1.0
# This many times an estimate's variance comes off its square, so that noise seldom costs anything.
# That doubt fades with the evidence that the foregrounds vary at all, on the second scale.
_DOUBT, _CONVINCING = 2.0, 30.0

_NEGLIGIBLE = 0.01  # a column's norm, in errors
_COLUMNS_AT_ONCE = 32  # their count is a multiple of this, so that few programs are compiled


class _Variation(NamedTuple):
    """How much one component varies over the sky, if one of its parameters alone does."""

    squares: Float[Array, "*parameter 2"]  # from the mean SED's curvature, and from decorrelation
    evidence: Float[Array, "*parameter 2"]  # the square of each over its error
    chi2: Float[Array, "*parameter"]
    shapes: Float[Array, "*parameter 2 bin"]  # the amplitude's spectrum, and the first moment's


class _Column(NamedTuple):
    pair: int  # among all that the design holds
    left: int  # among the terms
    right: int
    shape: int  # among two for each component, and then the spectra between amplitudes
    kind: int = 0  # 1 for the offsets' shape
    wave: int = 0
    width: float = _WIDTHS[0]


def left_out(linear: Linear, free: tuple[Pair, ...], is_tied: bool = False) -> Columns:
    """A root of the covariance of the pairs of moment maps that `linear` lacks.

    Args:
        free: Pairs that the likelihood fits in every bin. What they take up needs no column.
        is_tied: Whether the likelihood also fits higher pairs, with tied spectra.
    """
    of_problem = functools.partial(_columns, free=free, is_tied=is_tied)
    measured = functools.partial(in_float64, "A likelihood", of_problem)
    if is_traced(linear):
        return measured(linear)[0]
    with jax.core.eval_context():  # under jit, known data are measured once and not in each call
        columns, unfitted = measured(linear)
    _, singular, directions = np.linalg.svd(np.linalg.qr(unfitted, mode="r"), full_matrices=False)
    count = _COLUMNS_AT_ONCE * (1 + np.count_nonzero(singular > _NEGLIGIBLE) // _COLUMNS_AT_ONCE)
    return np.asarray(columns) @ directions[:count].T


def with_prior_rows(columns: Columns) -> Float[Values, "row column"]:
    """An orthonormal basis of those columns, each with the row of its standard normal prior."""
    xp, count = array_module(columns), columns.shape[-1]
    return xp.linalg.qr(xp.vstack([columns.reshape(-1, count), np.eye(count)]))[0]


@functools.partial(jax.jit, static_argnames=("free", "is_tied"))
def _columns(
    linear: Linear, free: tuple[Pair, ...], is_tied: bool
) -> tuple[Signals, Float[Array, "row column"]]:
    expansion = _Expansion(linear, is_tied)
    columns = expansion.columns()
    if not free:
        return columns, columns.reshape(-1, columns.shape[-1])
    return columns, solve_free(expansion.design_of(free), columns).left_over


class _Expansion:
    """A model's pairs of moment maps, with those of the next orders, in whitened band-powers."""

    def __init__(self, linear: Linear, is_tied: bool) -> None:
        model, data, free, pivots = linear.model, linear.data, linear.pairs, linear.mean_pivots()
        self._components, self._ell = model.components, data.ell
        self._free, self._pivots, self._is_tied = free, pivots, is_tied
        self._raw = linear.raw(pivots)
        self._signals = linear.unknown(self._raw)
        self._highest = max(4, *(1 + k for own in model.components.values() for k in own._orders))
        orders = {
            label: {n: self._highest if k else 2 for n, k in zip(c.params, c._orders, strict=True)}
            for label, c in self._components.items()
        }
        wider = model.with_order(orders)
        self._terms = terms_of(wider)
        every = itertools.combinations_with_replacement(self._terms, 2)
        pairs = [pair for pair in every if pair in free or self._is_near(pair)]
        self._places = {pair: place for place, pair in enumerate(pairs)}
        # An SED need not have derivatives along a parameter that the model does not expand.
        shapes = pair_shapes(wider, data.channels, pairs, pivots)
        self._shapes = jnp.where(jnp.isfinite(shapes), shapes, 0)
        self._design = linear.design(self._shapes)

    def columns(self) -> Signals:
        """A root of the covariance of all that is left out."""
        found = {label: self._variation(label) for label in self._components}
        evidence = jnp.concatenate([own.evidence for own in found.values()]).max()
        doubt = _DOUBT * jnp.exp(-((evidence / _CONVINCING) ** 2))
        rms = [self._rms(label, own, doubt) for label, own in found.items()]
        shapes = [own.shapes[own.chi2.argmin()] for own in found.values()]
        amplitudes = [pair for pair in self._free if not self._order(pair)]
        if len(amplitudes) > len(self._components):
            shapes.append(self._fitted(self.design_of(amplitudes))[0])
        table = zip(*self._table(amplitudes), strict=True)
        place, left, right, shape, kind, wave, width = map(np.array, table)
        logs, sizes = jnp.log(jnp.maximum(self._ell, 1)), jnp.hstack(rms)
        phases = np.pi * safe_divide(logs - logs.min(), jnp.ptp(logs))
        widths = width * sizes[kind, left] * sizes[kind, right]
        spectra = jnp.vstack(shapes)[shape] * jnp.cos(jnp.outer(wave, phases))
        return with_spectra(self._design[..., place], widths[:, None] * spectra)

    def _table(self, amplitudes: Sequence[Pair]) -> Iterator[_Column]:
        """Each pair has a part shaped like the amplitude's spectrum, and one like the offsets'."""
        labels, terms = list(self._components), list(self._terms)
        for pair, place in self._places.items():
            if pair in self._free or self._is_a_pivot(pair):
                continue
            (label, other), (left, right) = _labels(pair), map(terms.index, pair)
            shape = 2 * labels.index(label)
            if label != other:
                shape = 2 * len(labels) + amplitudes.index(_amplitudes(pair))
            yield _Column(place, left, right, shape)
            if label == other and all(any(self._terms[name]) for name in pair):
                is_plain = not any(self._components[label]._orders)
                for wave, width in enumerate(_PLAIN_WIDTHS if is_plain else _WIDTHS):
                    kind = 0 if is_plain and wave else 1
                    yield _Column(place, left, right, shape + kind, kind, wave, width)

    def _is_near(self, pair: Pair) -> bool:
        """Whether a pair is of an order low enough to matter."""
        if len(set(_labels(pair))) > 1:
            return self._order(pair) <= 2 and _amplitudes(pair) in self._free
        return self._order(pair) <= max(6, self._highest + 1) and self._in_constants(pair) <= 2

    def _is_a_pivot(self, pair: Pair) -> bool:
        """Whether a free pivot has the effect of this pair."""
        label, other = _labels(pair)
        if label != other or self._order(pair) != 1:
            return False
        axis = self._terms[pair[1]].index(1)
        return f"{label}.{self._components[label]._names[axis]}" in self._pivots

    def _order(self, pair: Pair) -> int:
        return sum(self._terms[pair[0]] + self._terms[pair[1]])

    def _in_constants(self, pair: Pair) -> int:
        """A pair's order in the parameters that the model does not expand."""
        orders = [k for label in _labels(pair) for k in self._components[label]._orders]
        powers = self._terms[pair[0]] + self._terms[pair[1]]
        return sum(power for power, order in zip(powers, orders, strict=True) if not order)

    def _variation(self, label: str) -> _Variation:
        """Each parameter gets the variance with which it alone would explain the data.

        Parameters with similar effects, as an index and a temperature, cannot be measured apart.
        """
        own = self._terms_of(label)
        others = [p for p in self._free if set(_labels(p)) != {label} and self._order(p) <= 2]
        choices = []
        for axis in range(len(self._components[label].params)):
            zeroth, first, second = (name for name, k in own.items() if k[axis] == sum(k) <= 2)
            pairs = [(zeroth, second), (first, first), (zeroth, zeroth), (zeroth, first)]
            choices.append([self._places[pair] for pair in pairs + others])
        if not choices:
            return _Variation(*map(jnp.zeros, [(1, 2), (1, 2), 1, (1, 2, len(self._ell))]))
        return jax.lax.map(self._of_one_parameter, jnp.array(choices))

    def _of_one_parameter(self, places: Int[Array, " pair"]) -> _Variation:
        """From the pairs (0, 2), (1, 1), (0, 0) and (0, 1), and then those of other components."""
        design, raw = self._design[..., places], self._raw._replace(design=self._shapes[:, places])
        spectra, chi2 = self._fitted(design)
        # The pair (0, 0) alone is noisy where nu0 lies outside the channels. This sum is not.
        overlaps = jnp.einsum("nrbk,nrb->k", design[..., :4], design[..., 2])
        overlaps = safe_divide(overlaps, overlaps[2])
        amplitude = overlaps @ spectra[:4]
        columns = with_spectra(design[..., :2], jnp.stack([amplitude] * 2))
        signals = jnp.concatenate([self._signals, columns], axis=-1)
        left_over = solve_free(design[..., 2:], signals, is_damped=True).left_over
        squares, variances = (own[-2:] for own in regression(left_over))

        # With each bin's weights, higher orders bend the shapes toward the tensors'. A tied fit has
        # those orders already. The others need that freedom, or their r is over half an error off.
        if self._is_tied:
            powers = jnp.where(raw.seen, raw.signals[..., 0], raw.design @ spectra)
            spectra = with_equal_weights(raw, jnp.eye(len(places)), powers)
        shapes = jnp.stack([overlaps @ spectra[:4], spectra[1]])
        weights = (design[..., 1] ** 2).sum(axis=1).ravel() * abs(amplitude)
        levels = safe_divide(weights @ abs(amplitude), abs(shapes) @ weights)
        return _Variation(abs(squares), squares**2 / variances, chi2, levels[:, None] * shapes)

    def _rms(self, label: str, found: _Variation, doubt: Array) -> Float[Array, "2 term"]:
        """The rms of each moment map, and of its varying part, in units of the amplitude's."""
        from scipy.special import factorial2

        indices = np.array([index or (0,) for index in self._terms_of(label).values()])
        squares = found.squares * jnp.maximum(1 - safe_divide(doubt, found.evidence), 0)
        # The first moments' maps are measured. Higher ones take the larger of the two estimates.
        first, larger, is_first = squares[:, 1], squares.max(axis=1), indices.sum(axis=1) == 1
        variances = jnp.where(is_first[:, None], first[None], larger[None])
        powers = (jnp.where(indices > 0, variances, 1) ** indices).prod(axis=1)
        whole = powers * factorial2((2 * indices - 1).clip(1)).prod(axis=1)
        share = jnp.where(is_first, 1, safe_divide(first, larger)[found.chi2.argmin()])
        return safe_sqrt(jnp.stack([whole, whole * share]))

    def _terms_of(self, label: str) -> dict[str, Index]:
        return {name: index for name, index in self._terms.items() if Name(name).label == label}

    def _fitted(self, design: Design) -> tuple[Float[Array, "pair bin"], Float[Array, ""]]:
        """The spectra that fit the data best beside the templates, and their chi-square."""
        solution = solve_free(design, self._signals, is_damped=True)
        weights = jnp.append(1, -regression(solution.left_over)[0])
        return solution.spectra @ weights, ((solution.left_over @ weights) ** 2).sum()

    def design_of(self, pairs: Sequence[Pair]) -> Design:
        return self._design[..., np.array([self._places[pair] for pair in pairs])]


def _labels(pair: Pair) -> list[str]:
    return [Name(name).label for name in pair]


def _amplitudes(pair: Pair) -> tuple[str, ...]:
    return tuple(f"{label}.amplitude" for label in _labels(pair))
