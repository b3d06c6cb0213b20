"""Whether draws can be trusted, and the flags that say why not."""

import enum
import functools
from types import ModuleType
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmoments._core import AnyArray, Values

MOST_R_HAT = 1.01
LEAST_EFFECTIVE = 400
MOST_DIVERGENCES = 0.005  # as a share of the draws

Draws = Float[np.ndarray, "chain draw *rest"]
Summary = Float[Values, "*rest"]
Weights = Float[AnyArray, "*rest proposal"]

_MOST_PARETO_K = 0.7
_TAILS = 0.05, 0.95


class Flag(enum.IntFlag):
    """Reasons to distrust a pixel's draws. With either of the first two, they are NaN.

    `Posterior.flags` holds the sum of those that apply.

    Example:
        >>> [flag.name for flag in jm.bayes.Flag(12)]
        ['R_HAT', 'FEW_EFFECTIVE']
    """

    NO_FIT = 1
    IMPROPER = 2
    R_HAT = 4
    FEW_EFFECTIVE = 8
    DIVERGENCES = 16
    MISSED_MINIMUM = 32
    NOT_REALISABLE = 64
    POOR_APPROXIMATION = 128

    @classmethod
    def _missing_(cls, value: object) -> "Flag":
        """An entry of an array is no `int`."""
        return (
            cls(int(value)) if isinstance(value, Array | np.integer) else super()._missing_(value)
        )

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return "; ".join(_MESSAGES[flag] for flag in self) or "converged"


_MESSAGES = {
    Flag.NO_FIT: "there are no data, or no fit to start from: a fit's status tells which",
    Flag.IMPROPER: "the data do not bound a parameter that has no prior: give it one",
    Flag.R_HAT: "the chains disagree (R-hat of 1.01 or more), or a draw is not finite: take more "
    "draws, or tighten priors",
    Flag.FEW_EFFECTIVE: "too few effective draws, in the bulk or in a tail: take more draws, or "
    "tighten priors",
    Flag.DIVERGENCES: "trajectories diverged, so a narrow region may be missed: tighten priors",
    Flag.MISSED_MINIMUM: "another minimum holds 1% or more of the posterior but was not visited: "
    'find it with search="global", and choose between them with priors',
    Flag.NOT_REALISABLE: "the data leave almost no room for moments that a population could have: "
    "check the model, or sample without realisable",
    Flag.POOR_APPROXIMATION: 'the approximation is poor: use method="nuts"',
}


def r_hat_and_ess(draws: Draws) -> tuple[Summary, Summary]:
    """Rank-normalised split R-hat, and the bulk effective size (Vehtari et al. 2021).

    Both are NaN where any draw is not finite, since its rank would look like any other.
    """
    from numpyro import diagnostics  # which is slow to load

    half, chains = draws.shape[1] // 2, np.moveaxis(draws, (0, 1), (-2, -1))
    rows = np.stack([chains[..., :half], chains[..., -half:]], -2).reshape(
        -1, 2 * len(draws) * half
    )
    order = _order(rows)
    ordered = rows.ravel()[order]
    middle = ordered[:, rows.shape[1] // 2 - 1 :][:, :2].mean(axis=1, keepdims=True)
    distances = abs(ordered - middle)
    again = _order(distances, "stable")  # which only has to merge two runs
    pairs = (ordered, order), (distances.ravel()[again], order.ravel()[again])
    bulk, folded = (
        np.moveaxis(_normal_scores(*pair).reshape(*draws.shape[2:], -1, half), (-2, -1), (0, 1))
        for pair in pairs
    )
    with np.errstate(all="ignore"):
        r_hat = np.maximum(diagnostics.gelman_rubin(bulk), diagnostics.gelman_rubin(folded))
    is_finite = np.isfinite(draws).all(axis=(0, 1))
    return np.where(is_finite, r_hat, np.nan), np.where(is_finite, _effective_size(bulk), np.nan)


@np.errstate(all="ignore")
def tail_ess(draws: Draws) -> Summary:
    """The smaller of the effective sizes of the 5% and 95% quantiles (Vehtari et al. 2021)."""
    half, sizes = draws.shape[1] // 2, []
    for quantile in np.quantile(draws, _TAILS, axis=(0, 1)):
        is_below = np.concatenate([draws[:, :half], draws[:, -half:]]) <= quantile
        is_tied = is_below.all(axis=(0, 1))  # as for a constant, whose quantile is exact
        size = _effective_size(is_below.astype(float))
        sizes.append(np.where(is_tied, len(is_below) * half, size))
    return np.where(np.isfinite(draws).all(axis=(0, 1)), np.minimum(*sizes), np.nan)


@np.errstate(all="ignore")
def _effective_size(halves: Draws) -> Summary:
    """From the autocorrelations of the halves of the chains."""
    from numpyro import diagnostics

    ess, count = diagnostics.effective_sample_size(halves), halves.shape[0] * halves.shape[1]
    most = count * np.log10(count)
    return np.where((ess < 0) | (ess > most), most, ess)  # as few draws may give


def _order(
    rows: Float[np.ndarray, "row draw"], kind: Literal["stable"] | None = None
) -> Int[np.ndarray, "row draw"]:
    """That of each row, as places in the flattened array."""
    return rows.argsort(axis=1, kind=kind) + np.arange(0, rows.size, rows.shape[1])[:, None]


def _normal_scores(
    ordered: Float[np.ndarray, "row draw"], order: Int[np.ndarray, "row draw"]
) -> Float[np.ndarray, " row*draw"]:
    """Those of the ranks, of which equal draws share the mean.

    SciPy's `rankdata` would take longer than the draws did.
    """
    count, values, is_first = order.shape[1], ordered.ravel(), np.ones(order.size + 1, bool)
    np.not_equal(values[1:], values[:-1], out=is_first[1:-1])
    is_first[::count] = True
    ends, scores = np.flatnonzero(is_first), np.empty(order.size)
    lengths = np.diff(ends)
    scores[order.ravel()] = _score_table(count)[2 * (ends[:-1] % count) + lengths].repeat(lengths)
    return scores


@functools.lru_cache(maxsize=8)
def _score_table(count: int) -> np.ndarray:
    """For the ranks 1/2, 1, 3/2 and so on."""
    from scipy import special

    return special.ndtri((np.arange(1, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


@np.errstate(all="ignore")
def evidence(log_weights: Weights) -> tuple[Summary, Summary, Summary]:
    """The logarithm of the mean weight, its error, and the share of draws that the weights keep."""
    xp: ModuleType = np if isinstance(log_weights, np.ndarray) else jnp
    largest = log_weights.max(axis=-1)
    weights = xp.exp(log_weights - largest[..., None])
    mean, square = weights.mean(axis=-1), (weights**2).mean(axis=-1)
    error = xp.sqrt(xp.maximum(square / mean**2 - 1, 0) / weights.shape[-1])
    return largest + xp.log(mean), error, mean**2 / square


def are_even(kept: Summary, shape: Summary, least_kept: float) -> Bool[Values, "*rest"]:
    """Whether weights can be trusted. Their tail means nothing where they are all but equal."""
    return (kept > 0.95) | ((kept > least_kept) & (shape < _MOST_PARETO_K))


def pareto_k(log_weights: Weights) -> Summary:
    """The shape of the weights' tail."""
    xp: ModuleType = np if isinstance(log_weights, np.ndarray) else jnp
    return _tail(xp.sort(log_weights, axis=-1), xp)[0]


@np.errstate(all="ignore")
def pareto_smoothed(log_weights: Weights) -> tuple[Weights, Summary]:
    """Weights of which the largest are the quantiles of their fitted tail, and its shape.

    This is the method of Vehtari et al. (2024). They add up to one, or are NaN if none is positive.
    """
    order = log_weights.argsort(axis=-1)
    ordered = np.take_along_axis(log_weights, order, axis=-1)
    weights, count = np.exp(log_weights - ordered[..., -1:]), _tail_length(ordered)
    shape, scale = _tail(ordered, np)
    log_survival = np.log1p(-(np.arange(count) + 0.5) / count)
    excess = (scale / shape)[..., None] * np.expm1(-shape[..., None] * log_survival)
    rough = np.take_along_axis(weights, order[..., -count - 1 :], axis=-1)
    smooth = np.where(np.isfinite(excess), np.minimum(rough[..., :1] + excess, 1), rough[..., 1:])
    np.put_along_axis(weights, order[..., -count:], smooth, axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True), shape


def _tail_length(weights: Weights) -> int:
    return int(np.ceil(min(weights.shape[-1] / 5, 3 * np.sqrt(weights.shape[-1]))))


@np.errstate(all="ignore")
def _tail(ordered: Weights, xp: ModuleType) -> tuple[Summary, Summary]:
    """The shape and scale of a generalised Pareto, by Zhang and Stephens's estimate."""
    count = _tail_length(ordered)
    weights = xp.exp(ordered[..., -count - 1 :] - ordered[..., -1:])
    tail, size = weights[..., 1:] - weights[..., :1], 30 + int(np.sqrt(count))
    grid = xp.broadcast_to(1 - np.sqrt(size / (np.arange(size) + 0.5)), (*tail.shape[:-1], size))
    rates = 1 / tail[..., -1:] + grid / (3 * tail[..., int(count / 4 + 0.5) - 1, None])
    shapes = xp.log1p(-rates[..., None] * tail[..., None, :]).mean(axis=-1)
    log_odds = count * (xp.log(-rates / shapes) - shapes - 1)
    odds = xp.exp(log_odds - log_odds.max(axis=-1, keepdims=True))
    rate = (odds * rates).sum(axis=-1) / odds.sum(axis=-1)
    shape = xp.log1p(-rate[..., None] * tail).mean(axis=-1)
    is_exact = ordered[..., -1] - ordered[..., 0] < 1e-6
    return xp.where(is_exact, -np.inf, (count * shape + 5) / (count + 10)), -shape / rate
