"""Draws without a Markov chain: importance sampling, with a transport for each minimum.

Proposals come from a mixture of those transports. Where their weights are too uneven, the mixture
is learnt anew from the weighted proposals. The draws are the proposals, each repeated in proportion
to its Pareto-smoothed weight.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxmoments.bayes._block import Block, at_least_two, perturbed_fits
from jaxmoments.bayes._diagnostics import Flag, are_even, evidence, pareto_smoothed
from jaxmoments.bayes._proposals import Drawn, evaluated, log_student, student
from jaxmoments.bayes._transport import Draws, PerDraw, Transport, learn

_PERTURBED_FITS = 256
_LEAST_PROPOSALS = 4000
_ROUNDS = (1, 1, 2, 4, 8)  # how many times that number each proposes
_LEAST_KEPT = 0.45  # the weights' effective number, over that of the first round's proposals
_LEAST_SHARE = 0.05  # of the proposals, for a minimum


class _Mixture(NamedTuple):
    transports: list[Transport]
    shares: Float[np.ndarray, "minimum pixel"]

    def propose(
        self, z: Draws, choice: PerDraw
    ) -> tuple[Draws, Float[np.ndarray, "minimum pixel draw"]]:
        """The coordinates, and each minimum's term of their density. `choice` is uniform."""
        x, log_jacobian = self.transports[0](z)
        if len(self.transports) == 1:
            return x, (log_student(z) - log_jacobian)[None]
        for transport, start in zip(self.transports[1:], self.shares.cumsum(axis=0), strict=False):
            x = np.where((choice >= start[:, None])[:, None], transport(z)[0], x)
        undone = (transport.inverse(x) for transport in self.transports)
        terms = np.array([log_student(own) - log_jacobian for own, log_jacobian in undone])
        return x, np.where(np.isnan(terms), -np.inf, terms) + np.log(self.shares)[..., None]

    @classmethod
    def learnt(cls, draws: list[tuple[Draws, PerDraw]], masses: np.ndarray) -> "_Mixture":
        shares = np.nan_to_num(masses / masses.sum(axis=0)) + _LEAST_SHARE
        return cls([learn(*own)[0] for own in draws], shares / shares.sum(axis=0))


@np.errstate(all="ignore")
def by_importance(block: Block) -> Drawn:
    """A pixel whose weights stay too uneven is flagged as a poor approximation."""
    counts, whole = np.count_nonzero(block.survey.mass * block.is_usable, axis=0).clip(1), None
    for count in np.unique(counts):  # so that pixels with one minimum pay for no other
        places = at_least_two(np.flatnonzero(counts == count))
        for own, drawn in _rounds(block.only(places), count):
            whole = whole or _for_all(drawn, len(counts))
            for name, values in drawn.values.items():
                whole.values[name][:, places[own]] = values
            for array, part in zip(whole[1:], drawn[1:], strict=True):
                array[places[own]] = part
    assert whole is not None
    return whole


def _for_all(drawn: Drawn, pixels: int) -> Drawn:
    values = {name: np.empty((len(v), pixels, v.shape[2])) for name, v in drawn.values.items()}
    return Drawn(values, *(np.empty(pixels, part.dtype) for part in drawn[1:]))


def _rounds(block: Block, minima: int) -> list[tuple[Int[np.ndarray, " place"], Drawn]]:
    """The draws of each round, with the places of the pixels that it was for."""
    settings, places, found = block.settings, np.arange(len(block.pixels)), []
    ranks = np.argsort(block.survey.mass == 0, axis=0, kind="stable")[:minima]
    fits = [
        perturbed_fits(block, np.repeat(own[:, None], _PERTURBED_FITS, axis=1)) for own in ranks
    ]
    mixture = _Mixture.learnt(fits, np.take_along_axis(block.survey.mass, ranks, axis=0))
    least = settings.chains * max(settings.draws, -(-_LEAST_PROPOSALS // settings.chains))
    for attempt, factor in enumerate(_ROUNDS):
        rngs, count = block.generators("importance", attempt), factor * least
        z = np.array([student(rng, settings.size, count) for rng in rngs])
        noise = np.array([rng.standard_normal((settings.linear_size, count)) for rng in rngs])
        x, terms = mixture.propose(z, np.array([rng.random(count) for rng in rngs]))
        log_proposal = logsumexp(terms, axis=0) if minima > 1 else terms[0]
        values, log_density = evaluated(
            settings.problem, block.inputs, block.is_usable, x, noise, settings.realisable
        )
        log_weights = np.where(np.isfinite(log_proposal), log_density - log_proposal, -np.inf)
        weights, shape = pareto_smoothed(log_weights)
        log_evidence, error, kept = evidence(log_weights)
        is_poor = ~are_even(kept, shape, _LEAST_KEPT / factor)
        chosen = _resampled(weights, settings.chains, settings.draws, rngs)
        values = {name: rows.reshape(len(rows), -1)[:, chosen] for name, rows in values.items()}
        flags = Flag.POOR_APPROXIMATION.value * is_poor
        found.append((places, Drawn(values, log_evidence, error, shape, np.zeros(len(x)), flags)))
        again = np.flatnonzero(is_poor & block.is_usable)
        if not again.size or attempt + 1 == len(_ROUNDS):
            break
        again = at_least_two(again)
        shares = np.nan_to_num(np.exp(terms - log_proposal) * _tempered(weights))[:, again]
        mixture = _Mixture.learnt([(x[again], own) for own in shares], shares.sum(axis=2))
        block, places = block.only(again), places[again]
    return found


def _tempered(weights: PerDraw) -> PerDraw:
    """Truncated (Ionides 2008), so that a few proposals do not decide what is learnt."""
    return np.minimum(weights, 1 / np.sqrt(weights.shape[1]))


def _resampled(
    weights: PerDraw, chains: int, draws: int, rngs: list[np.random.Generator]
) -> Int[np.ndarray, "pixel draw"]:
    """Places among all pixels' proposals, by systematic resampling within each chain's own.

    Repeats stay side by side, so that the usual diagnostics of chains count them.
    """
    totals = (np.nan_to_num(weights) + 1e-300).reshape(len(rngs), chains, -1).cumsum(axis=2)
    starts = np.array([rng.random((chains, 1)) for rng in rngs])
    ends = np.floor(totals / totals[..., -1:] * draws + starts).astype(int).clip(max=draws)
    repeats = np.diff(ends, axis=2, prepend=0)
    return np.arange(weights.size).repeat(repeats.ravel()).reshape(len(rngs), -1)
