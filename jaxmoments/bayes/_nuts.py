"""Draws by Markov chains, from their warm-up to their last iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoments.bayes._block import Block, perturbed_fits
from jaxmoments.bayes._chains import (
    DEEPEST,
    SEGMENT,
    Chains,
    Controls,
    Randomness,
    Record,
    Target,
    run_segment,
)
from jaxmoments.bayes._diagnostics import MOST_DIVERGENCES, Flag, evidence, pareto_k
from jaxmoments.bayes._proposals import Drawn, reported
from jaxmoments.bayes._transport import Draws, Transport, learn

PERTURBED_FITS = 1024
_DRAWS_TO_LEARN_FROM = 1200
_WARM_UP = 2  # segments


class Effort(NamedTuple):
    """How hard the chains try."""

    rounds: int  # of learning the transport anew from the chains' own draws
    acceptance: float
    depth: int
    thinning: int


# A pixel that fails its diagnostics starts again with the next.
EFFORTS = (Effort(0, 0.97, 3, 1), Effort(2, 0.98, 5, 1), Effort(4, 0.99, DEEPEST, 4))


def by_chains(block: Block, attempt: int, progress: Callable[[float], object]) -> Drawn:
    """A first attempt starts from the best minimum, and later ones from all."""
    settings, effort, rngs = block.settings, EFFORTS[attempt], block.generators("chains", attempt)
    masses = block.survey.mass if attempt else block.survey.mass[:1]
    ranks = [
        rng.choice(len(p), PERTURBED_FITS, p=p / p.sum())
        for rng, p in zip(rngs, masses.T, strict=True)
    ]
    x, holds = perturbed_fits(block, np.array(ranks))
    lengths = [-(-_DRAWS_TO_LEARN_FROM // settings.chains)] * effort.rounds
    lengths.append(settings.draws * effort.thinning)
    total = sum(_WARM_UP + -(-length // SEGMENT) for length in lengths)
    for length in lengths:
        transport, z = learn(x, holds)
        last = np.argsort(holds, axis=1, kind="stable")[
            :, None, np.arange(-settings.chains, 0) % z.shape[2]
        ]
        start = np.take_along_axis(z, last, axis=2)
        record = _run(block, transport, start, effort, length, rngs, lambda: progress(1 / total))
        x = transport(record.z.swapaxes(0, 1))[0]
        holds = np.isfinite(x).all(axis=1) & block.is_usable[:, None]

    log_evidence, error, _ = evidence(record.log_weight)
    divergences = record.diverged.mean(axis=1)
    flags = Flag.DIVERGENCES.value * (divergences >= MOST_DIVERGENCES)
    flags |= Flag.NOT_REALISABLE.value * (settings.realisable & ~record.is_allowed.all(axis=1))
    values = reported(settings.problem, block.inputs, record.unknowns[..., :: effort.thinning])
    return Drawn(values, log_evidence, error, pareto_k(record.log_weight), divergences, flags)


def _run(
    block: Block,
    transport: Transport,
    start: Draws,
    effort: Effort,
    length: int,
    rngs: list[np.random.Generator],
    advance: Callable[[], object],
) -> Record:
    """Each array of the record ends in the axes (pixel, draw)."""
    settings, target, records = block.settings, Target.of(block, transport), []
    chains = Chains.at(settings.problem, np.concatenate(start, axis=1))
    depth = np.repeat(effort.depth * block.is_usable, settings.chains)
    for segment in range(_WARM_UP + -(-length // SEGMENT)):
        controls = Controls(segment < _WARM_UP, effort.acceptance, depth)
        randomness = _randomness(block, rngs)
        chains, record = run_segment(target, chains, randomness, controls, settings.realisable)
        records.append(jax.device_get(record))
        advance()

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(parts)[:length], 0, -1)
        return whole.reshape(*whole.shape[:-2], len(rngs), settings.chains * length)

    return jax.tree.map(joined, *records[_WARM_UP:])


def _randomness(block: Block, rngs: list[np.random.Generator]) -> Randomness:
    settings = block.settings
    own = (Randomness.of(r, settings.problem, settings.realisable, settings.chains) for r in rngs)
    return Randomness(*(np.concatenate(parts, axis=-1) for parts in zip(*own, strict=True)))


def compile_chains(block: Block) -> None:
    """Have their program ready. It needs no survey, so another thread can make that meanwhile."""
    settings, rngs = block.settings, block.generators("chains", 0)
    target = Target.of(block, Transport.identity(len(rngs), settings.size))
    chains = Chains.at(settings.problem, np.zeros((settings.size, len(rngs) * settings.chains)))
    controls = Controls(True, 1.0, np.zeros(len(rngs) * settings.chains, int))
    run_segment(target, chains, _randomness(block, rngs), controls, settings.realisable)
