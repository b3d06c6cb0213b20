"""From a block's draws to what is reported of each pixel."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._likelihood import in_both_forms, reported_names
from jaxmoments.bayes._block import Block
from jaxmoments.bayes._chains import Record
from jaxmoments.bayes._diagnostics import evidence, pareto_k, r_hat_and_ess
from jaxmoments.bayes._flags import LEAST_EFFECTIVE, MOST_DIVERGENCES, MOST_R_HAT, Flag
from jaxmoments.bayes._posterior import LEVELS
from jaxmoments.bayes._starts import Arrays

_MOST_PARETO_K = 0.7
_LEAST_KEPT = 0.3  # of an approximation's draws, by their importance weights

_PerPixel = Float[np.ndarray, " pixel"]


class Summaries(NamedTuple):
    """Arrays by name end in the axes (stokes or 1, pixel)."""

    samples: Arrays
    mean: Arrays
    std: Arrays
    percentiles: Arrays
    r_hat: Arrays
    ess: Arrays
    divergences: _PerPixel
    pareto_k: _PerPixel
    log_evidence: _PerPixel
    log_evidence_error: _PerPixel
    flags: Int[np.ndarray, " pixel"]


def summarise(block: Block, record: Record, is_exact: bool, keep_draws: bool) -> Summaries:
    """Summaries and diagnostics. A pixel that could not be sampled gets NaN."""
    blank = np.where(block.is_usable, 1.0, np.nan)
    samples = {name: draws * blank for name, draws in _in_both_forms(block, record).items()}
    both = {name: r_hat_and_ess(np.nan_to_num(draws)) for name, draws in samples.items()}
    r_hat, ess = ({name: pair[i] * blank for name, pair in both.items()} for i in (0, 1))
    log_evidence, error, kept = evidence(record.log_weight)
    divergences, shape = record.diverged.mean(axis=(0, 1)), pareto_k(record.log_weight)
    enough = min(LEAST_EFFECTIVE, block.settings.draws * block.settings.chains / 4)

    faults: dict[Flag, Any] = {Flag.MISSED_MINIMUM: _misses_a_minimum(block, samples)}
    if is_exact:
        faults[Flag.R_HAT] = ~(np.concatenate(list(r_hat.values())) < MOST_R_HAT).all(axis=0)
        faults[Flag.FEW_EFFECTIVE] = ~(np.concatenate(list(ess.values())) >= enough).all(axis=0)
        faults[Flag.DIVERGENCES] = divergences >= MOST_DIVERGENCES
        faults[Flag.NOT_REALISABLE] = (
            ~record.is_allowed.all(axis=(0, 1)) & block.settings.realisable
        )
    else:
        # The tail's shape means nothing where the weights are all but equal.
        is_good = (kept > 0.95) | ((kept > _LEAST_KEPT) & (shape < _MOST_PARETO_K))
        faults[Flag.POOR_APPROXIMATION] = ~is_good
    flags = sum(flag.value * holds for flag, holds in faults.items())
    flags = np.where(
        block.is_usable, flags, np.where(block.survey.has_fit, Flag.IMPROPER, Flag.NO_FIT)
    )
    if block.settings.realisable:  # the prior's normalisation is not known
        log_evidence = log_evidence * np.nan
    return Summaries(
        samples=samples if keep_draws else {},
        mean={name: draws.mean(axis=(0, 1)) for name, draws in samples.items()},
        std={name: draws.std(axis=(0, 1), ddof=1) for name, draws in samples.items()},
        percentiles={name: np.percentile(d, LEVELS, axis=(0, 1)) for name, d in samples.items()},
        r_hat=r_hat,
        ess=ess,
        divergences=divergences * blank,
        pareto_k=shape * blank,
        log_evidence=log_evidence * blank,
        log_evidence_error=error * blank,
        flags=flags.astype(np.int16),
    )


def _in_both_forms(block: Block, record: Record) -> Arrays:
    problem = block.settings.problem
    in_one_pixel = jax.vmap(
        jax.vmap(functools.partial(in_both_forms, problem), (None, 0)), (None, 0)
    )
    fixed = jax.tree.map(
        lambda array: np.broadcast_to(array, (len(array), len(block.is_usable))),
        block.inputs.of_parameters(list(block.inputs.values)),
    )
    values = jax.vmap(in_one_pixel, -1, -1)(fixed, record.values)
    return {name: np.asarray(values[name]) for name in reported_names(problem)}


def _misses_a_minimum(block: Block, samples: Arrays) -> Bool[np.ndarray, " pixel"]:
    """Whether no draw lies within a minimum that matters, by that minimum's own covariance."""
    names = [u.name for u in block.settings.problem.spectral]
    missed = np.zeros(len(block.is_usable), bool)
    for rank, pixel in zip(*np.nonzero(block.survey.mass * block.is_usable), strict=True):
        if not (names and block.survey.mass[1:, pixel].any()):
            continue
        if not rank and block.settings.problem.densities:  # which may exclude the stand-ins' best
            continue
        minimum = block.survey.minima[rank]
        rows = [minimum.covariance_names.index(name) for name in names]
        centre = np.array([minimum.params[name][pixel] for name in names])
        offsets = (
            np.array([samples[name][..., 0, pixel].ravel() for name in names]) - centre[:, None]
        )
        precision = np.linalg.pinv(minimum.covariance[..., pixel][np.ix_(rows, rows)], rcond=0)
        missed[pixel] |= (
            not (offsets * (precision @ offsets)).sum(axis=0).min() < 2 * len(names) + 4
        )
    return missed
