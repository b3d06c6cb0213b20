"""Solving for the spectra of moment maps: each free in every bin, or tied to two shapes in l."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import Name, Values, safe_sqrt
from jaxmoments.analysis._spectra import Pair
from jaxmoments.moments import Index

# What each band-power of each pair adds to the whitened data. A block holds one bin, or all.
Design = Float[Array, "block row bin_in_block pair"]
Signals = Float[Array, "block row signal"]
# Whitened band-powers, each of which has a factor with a standard normal prior.
Columns = Float[Values, "block row column"]

# Pairs of high order are nearly dependent. A combination this weak is left to rounding, unfitted.
_RIDGE = 1e-8


class Solution(NamedTuple):
    """The least-squares fit to each signal. That to a sum of signals is the sum of theirs."""

    left_over: Float[Array, "row signal"]
    spectra: Float[Array, "pair bin signal"]
    fitted: Float[Array, ""]  # the number of independent parameters


class Raw(NamedTuple):
    """The least-squares problem before it is whitened, by pairs of channels."""

    design: Float[Array, "channels pair"]
    cmb: Float[Array, " channels"]
    signals: Float[Array, "channels bin signal"]
    seen: Bool[ArrayLike, "channels bin"]
    root: Float[ArrayLike, "row channels"]  # what whitens the first bin


class Tie(NamedTuple):
    """The places among all pairs of one component's."""

    amplitude: int  # with itself
    first_moments: tuple[int, ...]  # with each other
    higher: tuple[int, ...]  # of a total order over 2


def ties_of(pairs: Sequence[Pair], terms: Mapping[str, Index]) -> tuple[Tie, ...]:
    """One for each component of order 2 or more."""
    orders: dict[str, dict[int, tuple[int, int]]] = {}
    for place, (first, second) in enumerate(pairs):
        if (label := Name(first).label) == Name(second).label:
            orders.setdefault(label, {})[place] = sum(terms[first]), sum(terms[second])
    ties = (
        Tie(
            next(place for place, order in own.items() if order == (0, 0)),
            tuple(place for place, order in own.items() if order == (1, 1)),
            tuple(place for place, order in own.items() if sum(order) > 2),
        )
        for own in orders.values()
    )
    return tuple(tie for tie in ties if tie.first_moments)


def are_low(ties: Sequence[Tie], count: int) -> Bool[np.ndarray, " pair"]:
    """Which pairs the data must tell apart in every bin."""
    return ~np.isin(np.arange(count), [place for tie in ties for place in tie.higher])


def solve_free(
    design: Design,
    signals: Signals,
    mixes: Float[ArrayLike, "pair mix"] | None = None,
    *,
    is_damped: bool = False,
) -> Solution:
    """Each pair, or each of those mixes of pairs, has a band-power of its own in every bin.

    With `is_damped`, the data need not tell them all apart.
    """

    def solve(block: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = block[0].reshape(len(block[0]), -1)
        if is_damped:
            norms = safe_sqrt((rows**2).sum(axis=0))
            rows = jnp.vstack([rows, jnp.diag(jnp.where(norms > 0, _RIDGE * norms, 1))])
        basis, triangle = jnp.linalg.qr(rows)
        basis = basis[: len(block[1])]
        rhs = basis.T @ block[1]
        return block[1] - basis @ rhs, jax.scipy.linalg.solve_triangular(triangle, rhs)

    mixed = design if mixes is None else design @ mixes
    left_over, powers = jax.lax.map(solve, (mixed, signals))
    powers = powers.reshape(-1, mixed.shape[-1], signals.shape[-1])
    spectra = powers if mixes is None else mixes @ powers
    fitted = jnp.asarray(powers[..., 0].size)
    return Solution(left_over.reshape(-1, signals.shape[-1]), spectra.swapaxes(0, 1), fitted)


def solve_untied(design: Design, signals: Signals, left_out: Columns | None) -> Solution:
    """Every pair is free in every bin, beside the columns that stand for those left out."""
    if left_out is None:
        return solve_free(design, signals)
    return _solve_shared(design, signals, np.eye(design.shape[-1]), [], left_out)


def solve_tied(
    design: Design,
    signals: Signals,
    left_out: Columns | None,
    raw: Raw,
    ties: Sequence[Tie],
    held: Sequence[float | None],
) -> Solution:
    """A component's pairs are sums of two shapes, with factors that are the same in all bins.

    A moment map is the amplitude times a power of the parameters' offsets. Where one factor varies
    on larger scales than the other, a product has the spectrum of the other. So each pair has a
    part shaped like the amplitude's spectrum, and a part shaped like the offsets', whatever their
    distribution. The shapes are measured first, from the amplitude and the first moments: fitted
    along with the factors, the second could take up the tensors wherever the offsets are small.

    Args:
        signals: The data, and then the templates.
        held: The factor of each template, or None if it is fitted.
    """
    each = np.eye(design.shape[-1])
    is_low = are_low(ties, len(each))
    is_free = is_low & ~each[[p for tie in ties for p in tie.first_moments]].any(axis=0)
    order_2 = solve_free(design, signals, each[:, is_low])
    weights = _best_weights(order_2, held)
    rough = order_2.spectra @ weights

    # The data tell the pairs of first moments apart poorly, so they vary by bin in one mix alone.
    shared = [(tie.first_moments, rough[tie.amplitude]) for tie in ties]
    alike = _solve_shared(design, signals, each[:, is_free], shared)
    found = alike.spectra @ _best_weights(alike, held)
    own = [_mix(found @ shape, places) for places, shape in shared]
    mixes = jnp.column_stack([each[:, is_free], *own])

    foregrounds = jnp.where(raw.seen, raw.signals @ weights, raw.design @ rough)
    shapes = with_equal_weights(raw, mixes, foregrounds)
    # As the mixes stay free in each bin, the shapes' errors count in those of the templates.
    shared = [
        (tie.first_moments + tie.higher, shape)
        for tie, mix in zip(ties, own, strict=True)
        for shape in (shapes[tie.amplitude], mix @ shapes)
    ]
    plain = _solve_shared(design, signals, mixes, shared)
    if left_out is None:
        return plain
    # The factors are fitted without those columns for the spectra, which must add up to the data.
    return _solve_shared(design, signals, mixes, shared, left_out)._replace(spectra=plain.spectra)


def with_equal_weights(
    raw: Raw, mixes: Float[Array, "pair mix"], powers: Float[Array, "channels bin"]
) -> Float[Array, "pair bin"]:
    """The spectra of those mixes beside a free CMB, with the first bin's weights in every bin.

    Higher orders leak into them. With equal weights the leak is the same sum of the two shapes in
    every bin, and does no harm. The first bin has the brightest foregrounds, and so the least leak.
    """
    columns = raw.root @ jnp.column_stack([raw.design @ mixes, raw.cmb])
    norms = jnp.linalg.norm(columns, axis=0, keepdims=True)
    return mixes @ (jnp.linalg.lstsq(columns / norms, raw.root @ powers)[0] / norms.T)[:-1]


def _solve_shared(
    design: Design,
    signals: Signals,
    mixes: Float[ArrayLike, "pair mix"],
    shared: Sequence[tuple[tuple[int, ...], Float[Array, " bin"]]],
    left_out: Columns | None = None,
) -> Solution:
    """Beside the free mixes, each pair in `shared` has one factor times the shape given with it.

    Each column of `left_out` has a factor with a standard normal prior, which is integrated out.
    The free spectra take up what they can of those columns.
    """
    places = np.array([place for own, _ in shared for place in own], int)
    count, bins = len(places), design.shape[0] * design.shape[2]
    shapes = jnp.array([shape for own, shape in shared for _ in own]).reshape(count, bins)
    tied = with_spectra(design[..., places], shapes)
    norms = jnp.linalg.norm(tied, axis=(0, 1))
    norms = jnp.where(norms > 0, norms, 1)
    extra = [] if left_out is None else [left_out]
    columns = jnp.concatenate([tied / norms[None, None], *extra], -1)
    free = solve_free(design, jnp.concatenate([columns, signals], axis=-1), mixes)

    total = columns.shape[-1]
    priors = np.where(np.arange(total) < count, _RIDGE, 1)[:, None]
    rows = jnp.vstack([free.left_over, priors * np.eye(total, free.left_over.shape[1])])
    basis, triangle = jnp.linalg.qr(rows[:, :total])
    rhs = basis.T @ rows[:, total:]
    factors = jax.scipy.linalg.solve_triangular(triangle, rhs)[:count]
    spectra = free.spectra[..., total:] - free.spectra[..., :count] @ factors
    spectra = spectra.at[places].add((shapes / norms[:, None])[..., None] * factors[:, None])
    fitted = free.fitted + (basis[:-total] ** 2).sum()
    return Solution(rows[:, total:] - basis @ rhs, spectra, fitted)


def with_spectra(design: Design, spectra: Float[Array, "pair bin"]) -> Signals:
    """What each pair adds to the whitened data if it has that spectrum."""
    by_block = spectra.T.reshape(design.shape[0], *design.shape[2:])
    return jnp.einsum("nrbk,nbk->nrk", design, by_block)


def _best_weights(solution: Solution, held: Sequence[float | None]) -> Float[Array, " signal"]:
    """What combines the signals into the data less the templates that fit them best."""
    weights = jnp.array([1.0, *(-(factor or 0.0) for factor in held)])
    if (free := np.flatnonzero([factor is None for factor in held]) + 1).size:
        found = jnp.linalg.lstsq(solution.left_over[:, free], solution.left_over @ weights)[0]
        weights = weights.at[free].set(-found)
    return weights


def _mix(powers: Float[Array, " pair"], places: tuple[int, ...]) -> Float[Array, " pair"]:
    """The unit vector along those pairs' powers. If they have none, any will do."""
    is_own = np.isin(np.arange(len(powers)), places)
    vector = jnp.where((powers * is_own).any(), powers, 1) * is_own
    return vector / jnp.linalg.norm(vector)
