"""The run file of `jaxmoments ilc`: its keys, and the arguments of `needlet_ilc` that they give."""

import functools
from pathlib import Path
from typing import Annotated

import numpy as np
import pydantic

from jaxmoments._core import InputError, Keywords
from jaxmoments.cli.run_files._channels import run_channels
from jaxmoments.cli.run_files._components import build_model
from jaxmoments.cli.run_files._files import Files
from jaxmoments.cli.run_files._maps import read_mask, read_pivot, read_whole_maps
from jaxmoments.cli.run_files._schema import (
    Data,
    MapEntry,
    Masked,
    RunFile,
    check_source,
    read_run_file,
    within,
)
from jaxmoments.io import not_excluded
from jaxmoments.io.files import Count, Positive
from jaxmoments.io.healpix import open_map


class ILCMap(MapEntry):
    """One channel. Its `splits` are files that are read as its `file` is."""

    splits: list[str] = []  # noqa: RUF012


class ILCData(Data):
    maps: list[ILCMap] = []  # type: ignore[assignment]  # noqa: RUF012


class ILCOptions(Masked):
    """Keywords of `needlet_ilc`. The mask is that of the covariance."""

    keep: str = "cmb"
    remove: list[str] | dict[str, list[str]] | None = None
    lmax: Count | None = None
    peaks: list[Annotated[int, pydantic.Field(ge=0)]] | None = None
    bias: Positive | None = None
    pixel_window: bool | None = None


class ILCRunFile(RunFile):
    """That of a fit will do, and what only a fit needs is passed over."""

    data: ILCData
    ilc: ILCOptions = ILCOptions()


class ILCRun:
    """What the file describes. All keys are checked before `read` touches a map."""

    def __init__(self, path: Path) -> None:
        self.keys, self._files = read_run_file(path, ILCRunFile), Files(path.parent)
        self.within = functools.partial(within, path)
        self._model, files = build_model(self.keys.components, self._files, path)
        # No weight depends on an amplitude.
        self._pivot_files = {name: file for name, file in files.items() if not name.is_signal}
        spec = self.keys.data
        with self.within("data"):
            if not spec.maps:
                raise InputError("An ILC combines maps. Give [[data.maps]].")
            check_source(spec, needs_data=True)
            nu = np.array([entry.frequency for entry in spec.maps])
            kept = not_excluded(nu, spec.exclude)
            self.channels = run_channels(spec, nu, kept, self._files)
            self._entries = [e for e, is_kept in zip(spec.maps, kept, strict=True) if is_kept]
            if len(counts := {len(entry.splits) for entry in self._entries}) > 1:
                raise InputError("Give every map the same number of `splits`, or none.")
            self.splits = counts.pop()
            self._options: Keywords = {"fwhm": self._beams(), "output_fwhm": spec.fwhm}
        with self.within("ilc"):
            stated = self.keys.ilc.model_dump(exclude_none=True, exclude={"mask", "mask_column"})
            self._options |= stated | {"remove": _by_multipole(self.keys.ilc.remove)}

    def read(self) -> Keywords:
        """The arguments but for `stokes`, with each map as `(stokes, pixel)`. Sets `geometry`."""
        for file in (file for entry in self._entries for file in entry.splits):
            open_map(self._files.path(file))  # so that a wrong name stops the run at once
        maps, self.geometry = read_whole_maps(
            self.keys.data, self._entries, self.channels, self._files
        )
        with self.within("components"):
            pivots = {
                str(name): read_pivot(self._files.path(file), self.geometry, self.channels.unit)
                for name, file in self._pivot_files.items()
            }
            model = self._model._with_values(pivots)
        with self.within("ilc"):
            mask = read_mask(self.keys.ilc, self.geometry, self._files)
        return self._options | {"model": model, "maps": maps, "mask": mask}

    def read_split(self, number: int) -> list[np.ndarray]:
        """The maps of one split, counting from 0."""
        entries = [e.model_copy(update={"file": e.splits[number]}) for e in self._entries]
        return read_whole_maps(self.keys.data, entries, self.channels, self._files)[0]

    def _beams(self) -> list[float]:
        """As in a fit, maps that state no beam are taken to share one."""
        unstated = [entry for entry in self._entries if entry.fwhm is None]
        if unstated and (len(unstated) < len(self._entries) or self.keys.data.fwhm):
            raise InputError(f"Give the entry of {unstated[0].file} its `fwhm`, in arcmin.")
        return [entry.fwhm or 0.0 for entry in self._entries]


def _by_multipole(
    remove: list[str] | dict[str, list[str]] | None,
) -> list[str] | dict[int, list[str]] | None:
    """The keys of a TOML table are text."""
    if not isinstance(remove, dict):
        return remove
    if not all(key.isdecimal() and len(key) < 10 for key in remove):
        raise InputError(
            'The keys of `remove` must be multipoles, as in { 0 = ["dust.*"], 200 = [] }, not '
            f"{', '.join(remove)}."
        )
    return {int(key): names for key, names in remove.items()}
