"""The files of a posterior."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmoments.bayes import Flag, Posterior
from jaxmoments.bayes._posterior import LEVELS
from jaxmoments.io._output import FORMAT, write_summary
from jaxmoments.io.healpix import Geometry, MapWriter


def write_posterior(
    folder: Path, posterior: Posterior, geometry: Geometry | None, chi2: Any, dof: Any
) -> None:
    """The summary, any maps, and any draws. `chi2` and `dof` are the best fit's."""
    content: dict[str, Any] = {
        "unit": posterior.channels.unit,
        "method": posterior.method,
        "chi2": chi2,
        "dof": dof,
        "warnings": posterior.warnings,
    }
    if geometry is None:
        content["params"] = {
            name: {
                "value": mean,
                "error": posterior.std[name],
                "percentiles": dict(
                    zip(map(str, LEVELS), posterior.percentiles[name], strict=True)
                ),
                "r_hat": posterior.r_hat[name],
                "ess": posterior.ess[name],
            }
            for name, mean in posterior.mean.items()
        }
        for key in ("flags", "divergences", "log_evidence", "log_evidence_error"):
            content[key] = getattr(posterior, key)
    else:
        maps = MapWriter(
            folder, posterior.model, posterior.channels.unit, posterior.stokes, geometry
        )
        maps.write_parameters(posterior.mean, posterior.std)
        diagnostics = {
            "flags": posterior.flags,
            "r_hat": np.vstack(list(posterior.r_hat.values())).max(axis=0),
            "ess": np.vstack(list(posterior.ess.values())).min(axis=0),
            "divergences": posterior.divergences,
            "log_evidence": posterior.log_evidence,
        }
        maps.write("diagnostics", "", diagnostics)
        flagged = {
            str(flag.name).lower(): np.count_nonzero(posterior.flags & flag.value) for flag in Flag
        }
        content |= {"stokes": posterior.stokes, "nside": geometry.nside}
        content["pixels"] = {"converged": posterior.converged.sum(), **flagged}
    if posterior._samples:
        arrays: dict[str, Any] = {"format": FORMAT, **posterior.samples}
        np.savez(folder / "draws.npz", **arrays)
    write_summary(folder, content)
