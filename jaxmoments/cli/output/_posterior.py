"""The files of a posterior, and the excerpts of a map's parts from which its report is made."""

import json
import operator
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib import format as npy

from jaxmoments._core import Document, Keywords
from jaxmoments.bayes import LEVELS, TAKEN, Flag, Posterior
from jaxmoments.cli.output._maps import MapWriter
from jaxmoments.cli.output._summary import FORMAT, calibration_summary, write_summary
from jaxmoments.cli.output.checkpoints import Arrays
from jaxmoments.instrument import Channels
from jaxmoments.io.healpix import Geometry
from jaxmoments.io.saved import describe_posterior, restore_posterior
from jaxmoments.model import Model

# As diagnostics.fits has them. A pixel that was not sampled has 0.
_METHOD_CODES = {name: code for code, name in enumerate(TAKEN, start=1)}

_PREFIX = "excerpt-"


class Totals(NamedTuple):
    """Sums over pixels. `chi2` and `dof` are those of the best fits."""

    flags: Int[np.ndarray, " sum_of_flags"]  # how many pixels have each
    methods: Int[np.ndarray, " method"]
    chi2: float
    dof: int
    poor: int  # how many of them are

    @classmethod
    def of(cls, posterior: Posterior) -> "Totals":
        codes = _method_codes(posterior)
        return cls(
            np.bincount(np.ravel(posterior.flags), minlength=2 * max(Flag)),
            np.array([np.count_nonzero(codes == code) for code in _METHOD_CODES.values()]),
            float(np.nansum(posterior.chi2)),
            int(posterior.dof.sum()),
            posterior._poor,
        )

    @classmethod
    def among(cls, arrays: Arrays) -> "Totals":
        return cls(*(arrays[field] for field in cls._fields))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*map(operator.add, self, other))

    def flagged(self, flag: Flag) -> int:
        """How many pixels have that flag, with others or alone."""
        return int(self.flags[np.arange(len(self.flags)) & flag.value > 0].sum())


def write_spectrum_posterior(folder: Path, posterior: Posterior) -> None:
    """The summary of one spectrum, and any draws."""
    warnings = posterior.warnings + posterior._misfit()
    content = _in_every_summary(posterior, Totals.of(posterior), warnings)
    content["params"] = {
        name: {
            "value": mean,
            "error": posterior.std[name],
            "percentiles": dict(zip(map(str, LEVELS), posterior.percentiles[name], strict=True)),
            "r_hat": posterior.r_hat[name],
            "ess": posterior.ess[name],
        }
        for name, mean in posterior.mean.items()
    }
    content["effective_dof"] = posterior.effective_dof
    content["chi2_probability"] = posterior.chi2_probability
    content |= calibration_summary(posterior)
    for key in ("flags", "divergences", "log_evidence", "log_evidence_error"):
        content[key] = getattr(posterior, key)
    if posterior._samples:
        arrays: Keywords = {"format": FORMAT, **posterior.samples}
        arrays |= {f"{kind}s": own["samples"] for kind, own in posterior._calibration.items()}
        np.savez(folder / "draws.npz", **arrays)
    write_summary(folder, content)


def write_posterior_maps(maps: MapWriter, posterior: Posterior, first: int) -> None:
    """The pixels from `first` on."""
    maps.write_parameters(posterior.mean, posterior.std, first)
    diagnostics = {
        "flags": posterior.flags,
        "r_hat": np.vstack(list(posterior.r_hat.values())).max(axis=0),
        "ess": np.vstack(list(posterior.ess.values())).min(axis=0),
        "divergences": posterior.divergences,
        "log_evidence": posterior.log_evidence,
        "method": _method_codes(posterior),
    }
    maps.write("diagnostics", diagnostics, first)
    maps.write("chi2", {"chi2": posterior.chi2, "dof": posterior.dof}, first)


def write_map_summary(
    folder: Path, posterior: Posterior, totals: Totals, warnings: list[str], geometry: Geometry
) -> None:
    """The posterior may be of any pixels. The totals and the warnings are those of all."""
    flagged = {str(flag.name).lower(): totals.flagged(flag) for flag in Flag}
    content = _in_every_summary(posterior, totals, warnings)
    content |= {"stokes": posterior.stokes, "nside": geometry.nside or None}
    write_summary(folder, content | {"pixels": {"converged": totals.flags[0], **flagged}})


def join_draws(
    folder: Path,
    names: list[str],
    parts: list[slice],
    read: Callable[[slice, str], Float[np.ndarray, "chain draw *stokes pixel"]],
) -> None:
    """`draws.npz`, with one parameter of one part in memory at a time."""
    with zipfile.ZipFile(folder / "draws.npz", "w") as archive:
        with archive.open("format.npy", "w") as member:
            npy.write_array(member, np.asarray(FORMAT))
        for name in names:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                for part in parts:
                    draws = read(part, name)
                    if not part.start:
                        # In Fortran's order the pixels vary slowest, so part follows part.
                        header = {"descr": draws.dtype.str, "fortran_order": True}
                        shape = (*draws.shape[:-1], parts[-1].stop)
                        npy.write_array_header_1_0(member, header | {"shape": shape})
                    member.write(draws.tobytes("F"))


def _in_every_summary(posterior: Posterior, totals: Totals, warnings: list[str]) -> Document:
    counts = zip(_METHOD_CODES, totals.methods, strict=True)
    return {
        "unit": posterior.channels.unit,
        "method": posterior.method,
        "methods": {method: count for method, count in counts if count},
        "chi2": totals.chi2,
        "dof": totals.dof,
        "warnings": warnings,
    }


def _method_codes(posterior: Posterior) -> Int[np.ndarray, " pixel"]:
    is_sampled = np.ravel(posterior.flags) & (Flag.NO_FIT | Flag.IMPROPER).value == 0
    codes = np.zeros(len(is_sampled), np.int32)
    codes[is_sampled] = [_METHOD_CODES[name] for name in np.ravel(posterior.methods)[is_sampled]]
    return codes


def excerpt_of(posterior: Posterior, chosen: Int[np.ndarray, " chosen"]) -> Arrays:
    """One part's share. `chosen` counts from its first pixel, and may lie outside it."""
    places = np.flatnonzero((chosen >= 0) & (chosen < posterior.flags.size))
    arrays: Keywords = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        arrays[key := f"{_PREFIX}{len(arrays)}"] = array[..., chosen[places]]
        return {"array": key}

    description = describe_posterior(posterior)
    for parameter in description["parameters"]:
        parameter["draws"] = None
    layout = json.dumps(description, default=set_aside)
    return {"layout": layout, "places": places, **arrays}


class Excerpt:
    """Gathers the parts' shares of `size` chosen pixels."""

    def __init__(self, size: int) -> None:
        self._size, self._layout = size, ""
        self._arrays: dict[str, np.ndarray] = {}
        self._unbounded: set[str] = set()

    def add(self, kept: Arrays) -> None:
        """Take in what `excerpt_of` gave for one part."""
        self._layout = str(kept["layout"])
        self._unbounded.update(json.loads(self._layout)["unbounded"])
        for key, share in kept.items():
            if key.startswith(_PREFIX):
                if key not in self._arrays:
                    self._arrays[key] = np.empty((*share.shape[:-1], self._size), share.dtype)
                self._arrays[key][..., kept["places"]] = share

    def posterior(self, model: Model, channels: Channels) -> Posterior:
        """The posterior of these pixels, without draws. Every part must have been added."""

        def put_back(entry: Document) -> np.ndarray | Document:
            return self._arrays[entry["array"]] if "array" in entry else entry

        description = json.loads(self._layout, object_hook=put_back)
        description["unbounded"] = sorted(self._unbounded)
        return restore_posterior(description, model, channels)
