"""From a block's draws to what is reported of each pixel."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import AnyArray, Values, array_module, safe_sqrt
from jaxmoments._likelihood import GAINS, OFFSETS
from jaxmoments.bayes._block import Block
from jaxmoments.bayes._diagnostics import LEAST_EFFECTIVE, MOST_R_HAT, Flag, r_hat_and_ess, tail_ess
from jaxmoments.bayes._proposals import Drawn
from jaxmoments.bayes._starts import Arrays

_PerPixel = Float[Values, " pixel"]

LEVELS = (2.5, 16.0, 50.0, 84.0, 97.5)  # of the percentiles
TAKEN = ("nuts", "laplace", "svi", "importance")  # the methods. Files hold places in this list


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
    flags: Int[Values, " pixel"]
    taken: Int[Values, " pixel"]  # the method's place in `TAKEN`


def summarise(
    drawn: Drawn, is_usable: Bool[Values, " pixel"], method: str, chains: int, keep_draws: bool
) -> Summaries:
    """Summaries, and the method's own flags. A pixel that could not be sampled gets NaN."""
    xp = array_module(drawn)

    def blanked(array: Values) -> Values:
        return xp.where(xp.broadcast_to(is_usable, array.shape), array, xp.nan)

    def of_one(draws: Float[AnyArray, "stokes pixel draw"]) -> list[AnyArray]:
        by_chain = _by_chain(draws, chains)
        ordered, mean = xp.sort(draws, axis=-1), draws.mean(axis=-1)
        variance = ((draws - mean[..., None]) ** 2).sum(axis=-1) / (draws.shape[-1] - 1)
        if xp is np:
            checks: tuple[Values, Values] = r_hat_and_ess(by_chain)
        else:  # where they are Laplace's, and so independent
            one = xp.where(xp.isfinite(mean), 1.0, xp.nan)
            checks = one, one * draws.shape[-1]
        std = np.sqrt(variance) if xp is np else safe_sqrt(variance)
        found = by_chain if keep_draws else mean, mean, std, _percentiles(ordered, xp), *checks
        return list(map(blanked, found))

    with np.errstate(all="ignore"):
        columns = zip(*map(of_one, drawn.values.values()), strict=True)
    samples, *named = (dict(zip(drawn.values, column, strict=True)) for column in columns)
    _, std, _, r_hat, ess = named
    for name in {GAINS, OFFSETS} & drawn.values.keys():  # of channels that are known exactly
        r_hat[name] = xp.where(std[name] == 0, 1, r_hat[name])
        ess[name] = xp.where(std[name] == 0, drawn.values[name].shape[-1], ess[name])
    others = drawn.divergences, drawn.pareto_k, drawn.log_evidence, drawn.log_evidence_error
    flags = xp.where(is_usable, drawn.flags, Flag.NO_FIT.value).astype(np.int16)
    taken = xp.full(len(flags), TAKEN.index(method), np.int8)
    return Summaries._make(
        [samples if keep_draws else {}, *named, *map(blanked, others), flags, taken]
    )


def _by_chain(
    draws: Float[AnyArray, "stokes pixel draw"], chains: int
) -> Float[AnyArray, "chain draw stokes pixel"]:
    return draws.reshape(*draws.shape[:2], chains, -1).transpose(2, 3, 0, 1)


def _percentiles(
    ordered: Float[Values, "*rest draw"], xp: ModuleType
) -> Float[Values, "level *rest"]:
    """NumPy's own would order the draws again, and more slowly."""
    shares, places = np.modf(np.array(LEVELS) / 100 * (ordered.shape[-1] - 1))
    return xp.stack(
        [
            (1 - share) * ordered[..., place] + share * ordered[..., place + 1]
            for share, place in zip(shares.tolist(), places.astype(int).tolist(), strict=True)
        ]
    )


def diagnosed(block: Block, drawn: Drawn, method: str, keep_draws: bool) -> Summaries:
    """The summaries, with the flags of the checks that all methods share."""
    settings = block.settings
    found = summarise(drawn, block.is_usable, method, settings.chains, keep_draws)
    faults: dict[Flag, AnyArray] = {Flag.MISSED_MINIMUM: _misses_a_minimum(block, drawn.values)}
    r_hat, ess = (np.concatenate(list(own.values())) for own in (found.r_hat, found.ess))
    if method in ("nuts", "importance"):
        tails = [tail_ess(_by_chain(np.asarray(v), settings.chains)) for v in drawn.values.values()]
        enough = min(LEAST_EFFECTIVE, settings.draws * settings.chains / 4)
        faults[Flag.R_HAT] = ~(r_hat < MOST_R_HAT).all(axis=0)
        faults[Flag.FEW_EFFECTIVE] = ~(np.concatenate([ess, *tails]) >= enough).all(axis=0)
    else:
        faults[Flag.POOR_APPROXIMATION] = np.isnan(r_hat).any(axis=0)
    for flag, holds in faults.items():
        found.flags[holds & block.is_usable] |= flag.value
    found.flags[block.survey.has_fit & ~block.is_usable] = Flag.IMPROPER
    if settings.realisable:  # the prior's normalisation is not known
        found.log_evidence[:] = np.nan
    return found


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
        offsets = np.array([samples[name][0, pixel] for name in names]) - centre[:, None]
        precision = np.linalg.pinv(minimum.covariance[..., pixel][np.ix_(rows, rows)], rcond=0)
        missed[pixel] |= (
            not (offsets * (precision @ offsets)).sum(axis=0).min() < 2 * len(names) + 4
        )
    return missed
