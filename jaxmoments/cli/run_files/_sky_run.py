"""A run file as a model and a `SkyMaps`, for the commands that work on the whole sky at once."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments.analysis import d_ell_factor
from jaxmoments.cli.run_files._components import build_model
from jaxmoments.cli.run_files._schema import RunFile
from jaxmoments.instrument import SkyMaps
from jaxmoments.io.healpix import Geometry, open_like, open_map
from jaxmoments.io.runs import (
    Data,
    Files,
    MapFiles,
    check_source,
    read_run_file,
    sky_maps,
    spectra_in,
    within,
)
from jaxmoments.model import Model


class SkyRun:
    """The keys are checked at once. Maps are read when they are first needed, and not smoothed.

    Attributes:
        model: That of [components], with a stand-in for each value that is a map.
        value_files: The files of those values, by name.
    """

    def __init__(self, path: Path, sources: Sequence[str] = ("maps",)) -> None:
        self.keys, self.files = read_run_file(path, RunFile), Files(path.parent)
        self.within = functools.partial(within, path)
        self.model, self.value_files = build_model(self.keys.components, self.files, path)
        self.spec: Data = self.keys.data.unsmoothed()
        with self.within("data"):
            check_source(self.keys.data, sources)

    @functools.cached_property
    def maps(self) -> MapFiles:
        """The opened files."""
        with self.within("data"):
            return MapFiles(self.spec, self.files)

    @property
    def geometry(self) -> Geometry:
        """The pixels of the finest map in RING order, in which results are written."""
        return self.maps.geometry._replace(nest=False)

    def sky(self, *, with_noise: bool = True) -> SkyMaps:
        """Read all the maps."""
        maps = self.maps
        with self.within("data"):
            return sky_maps(maps, with_noise=with_noise)

    def model_with_pivots(self) -> Model:
        """The model with its maps of pivots, each at the nside of its file."""
        pivots, geometry, unit = {}, self.geometry, self.maps.channels.unit
        with self.within("components"):
            for name, file in self.value_files.items():
                if not name.is_signal:
                    path = self.files.path(file)
                    like = geometry._replace(nside=open_map(path).geometry.nside)
                    pivots[str(name)] = open_like(path, 1, like, unit).read(slice(None), False)[0]
            return self.model._with_values(pivots)

    @functools.cached_property
    def templates(self) -> dict[str, Float[np.ndarray, "*mode ell"]]:
        """`lensing` and `tensor` as `C_l` from l = 0, with the rows (EE, BB) if there is any EE."""
        with self.within("cmb"):
            if (keys := self.keys.cmb) is None:
                raise InputError("The section is missing. Name the file of the CMB's spectra.")
            columns = [keys.lensing_ee, keys.lensing, keys.tensor_ee, keys.tensor]
            if len(set(given := list(filter(None, columns)))) < len(given):
                raise InputError("Two spectra are given one column. Give each another, from 1.")
            if keys.lensing_ee is None and keys.tensor_ee is not None:
                raise InputError("`tensor_ee` needs `lensing_ee` too. Add it.")
            ell, rows = spectra_in(self.files.path(keys.file), given)
        factor = d_ell_factor(np.maximum(ell, 1)) if keys.spectra == "D_l" else 1
        spectra = np.zeros((4, int(ell[-1]) + 1))
        spectra[list(map(bool, columns)), int(ell[0]) :] = rows / factor
        lensing, tensor = spectra.reshape(2, 2, -1) if keys.lensing_ee else spectra[1::2]
        return {"lensing": lensing, "tensor": tensor}
