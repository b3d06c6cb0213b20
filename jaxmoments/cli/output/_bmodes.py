"""The files of a posterior of band-powers."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmoments._core import Density, Distribution
from jaxmoments.analysis import BandPowers, TensorFit, TensorPosterior, pairs_of
from jaxmoments.bayes import LEVELS
from jaxmoments.cli.output._summary import FORMAT, write_summary


def write_posterior_summary(
    folder: Path, data: BandPowers, best: TensorFit, posterior: TensorPosterior
) -> None:
    tails = posterior.tail_ess
    params = {
        name: {
            "value": draws.mean(),
            "error": draws.std(),
            "best_fit": best.params[name],
            "upper_95": np.percentile(draws, 95),
            "percentiles": {f"{q:g}": np.percentile(draws, q) for q in LEVELS},
            "r_hat": posterior.r_hat[name],
            "ess": posterior.ess[name],
            "tail_ess": tails[name],
        }
        for name, draws in posterior.samples.items()
    }
    content = {
        "unit": data.channels.unit,
        "channels": data.names,
        "likelihood": data.likelihood,
        "converged": posterior.converged,
        "divergences": posterior.divergences,
        "warnings": posterior.warnings,
        "chi2": best.chi2,
        "dof": best.dof,
        "params": params,
    }
    write_summary(folder, content)


def write_chains(
    root: Path, posterior: TensorPosterior, priors: Mapping[str, Distribution]
) -> None:
    """As GetDist reads them: `ROOT_1.txt` and so on, `ROOT.paramnames` and `ROOT.ranges`."""
    root.parent.mkdir()
    names = plain_names(list(posterior.samples))
    columns = [np.ones_like(posterior.log_density), -posterior.log_density]
    header = f"jaxmoments format {FORMAT}: weight minuslogpost {' '.join(names.values())}"
    for number, rows in enumerate(np.stack([*columns, *posterior.samples.values()], -1), start=1):
        np.savetxt(f"{root}_{number}.txt", rows, "%.9e", header=header)
    labels = (rf"{plain} \mathrm{{{plain.replace('_', '~')}}}" for plain in names.values())
    Path(f"{root}.paramnames").write_text("".join(f"{label}\n" for label in labels))
    lines = []
    for name, prior in priors.items():
        ends = (
            repr(float(end)) if np.isfinite(end) else "N" for end in Density(name, prior).bounds
        )
        lines.append(" ".join([names[name], *ends]) + "\n")
    Path(f"{root}.ranges").write_text("".join(lines))


def plain_names(names: list[str]) -> dict[str, str]:
    """Identifiers, as GetDist and Cobaya need: `dust.beta` becomes `dust_beta`."""
    plain: dict[str, str] = {}
    for name in names:
        own = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
        while own in plain.values():
            own += "_"
        plain[name] = own
    return plain


def write_band_powers(path: Path, data: BandPowers, model: Float[np.ndarray, "pair bin"]) -> None:
    """One row for each that was measured. Channels are numbered from 1, as in the summary."""
    pair, place = np.nonzero(data._seen)
    first, second = np.array(np.triu_indices(len(data.channels)))[:, pair] + 1
    measured = [own[data._seen] for own in (pairs_of(data.values), pairs_of(data.errors), model)]
    header = f"jaxmoments format {FORMAT}\nfirst second ell value error model"
    rows = np.transpose([first, second, data.ell[place], *measured])
    np.savetxt(path, rows, "%d %d %.2f %.9e %.9e %.9e", header=header)
