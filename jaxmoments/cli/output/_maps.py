"""Results as FITS maps, on the pixels of the data."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import EllipsisType

import numpy as np
from jaxtyping import Int

from jaxmoments._core import Document, InputError, Name, Values
from jaxmoments._version import __version__
from jaxmoments.cli.output._summary import FORMAT
from jaxmoments.fitting import FitResult
from jaxmoments.io.healpix import Geometry, open_map, write_planes, write_rows
from jaxmoments.model import Model

_OF_A_FIT = {
    "chi2": ("chi2", "objective"),
    "status": ("status", "dof", "steps"),
    "effective_dof": ("effective_dof",),
}
_LONGEST_LABEL = 100  # bytes of a file name, of which file systems take 255


class Sample:
    """Some pixels of each map that is written, so that a report need not read all maps again."""

    def __init__(self, pixels: Int[np.ndarray, " pixel"]) -> None:
        self.pixels = pixels
        self._places: dict[tuple[int, int], np.ndarray] = {}  # of each part's pixels
        self._rows: dict[str, np.ndarray] = {}

    def keep(self, file: str, columns: list[np.ndarray], first: int) -> None:
        if (part := (first, first + len(columns[0]))) not in self._places:
            self._places[part] = np.flatnonzero((self.pixels >= part[0]) & (self.pixels < part[1]))
        if file not in self._rows:
            self._rows[file] = np.empty((len(columns), len(self.pixels)))
        places = self._places[part]
        self._rows[file][:, places] = [column[self.pixels[places] - first] for column in columns]

    def of(self, file: str) -> np.ndarray | None:
        """None if some part was written by another process, or before an interruption."""
        is_whole = sum(map(len, self._places.values())) == len(self.pixels)
        return self._rows[file] if is_whole else None


class MapWriter:
    """Writes into `maps`, all pixels at once or those from `first` on."""

    def __init__(
        self,
        folder: Path,
        model: Model,
        unit: str,
        stokes: str,
        geometry: Geometry,
        sample: Sample | None = None,
    ) -> None:
        if len({label.casefold() for label in model.components}) < len(model.components):
            raise InputError(
                "Two components' names differ only in case, so on some disks their maps would "
                "be one file. Rename one."
            )
        self._folder, self._geometry, self.nside = folder, geometry, geometry.nside
        self._model, self._unit, self._stokes, self._sample = model, unit, stokes, sample
        self._cards: list[tuple] = [
            *(geometry.wcs_cards or _healpix_cards(geometry)),
            *([] if stokes == "I" else [("POLCCONV", "COSMO")]),
            *[("JMFORMAT", FORMAT, "jaxmoments file format"), ("JMVERS", __version__)],
        ]
        (folder / "maps").mkdir(exist_ok=True)

    def write(
        self, file: str, columns: Mapping[str, Values], first: int = 0, *, of: Name | None = None
    ) -> None:
        """The header of a map `of` a parameter has its unit and any reference frequency."""
        arrays = {key.upper(): np.asarray(array) for key, array in columns.items()}
        unit, cards = "" if of is None else self.unit_of(of), self._cards
        if of and of.is_signal and (nu0 := self._model.components[of.label].nu0) is not None:
            cards = [*cards, ("NU0", float(nu0), "[GHz] reference frequency")]
        path, geometry = _path(self._folder, file), self._geometry
        if geometry.car is None:
            write_rows(path, arrays, first, geometry.pixels, unit, cards)
        else:
            write_planes(path, arrays, first, geometry.car.shape, unit, cards)
        if self._sample is not None:
            self._sample.keep(file, list(arrays.values()), first)

    def unit_of(self, name: Name) -> str:
        component = self._model.components[name.label]
        if name.is_signal:
            return "" if component.nu0 is None else self._unit
        return "" if name.is_moment else component._unit_of(name.parameter) or ""

    def write_parameters(
        self, values: Mapping[str, Values], errors: Mapping[str, Values], first: int = 0
    ) -> None:
        for name, value in values.items():
            for file, row in _files(name, self._stokes if value.ndim > 1 else ""):
                columns = {"value": value[row], "error": errors[name][row]}
                self.write(file, columns, first, of=Name(name))

    def write_fit(self, result: FitResult, first: int) -> None:
        self.write_parameters(result.params, result.errors, first)
        for file, fields in _OF_A_FIT.items():
            self.write(file, {field: getattr(result, field) for field in fields}, first)


def _healpix_cards(geometry: Geometry) -> list[tuple]:
    return [
        ("PIXTYPE", "HEALPIX"),
        ("ORDERING", "NESTED" if geometry.nest else "RING"),
        *([("COORDSYS", geometry.frame)] if geometry.frame else []),
        *[("NSIDE", geometry.nside), ("FIRSTPIX", 0), ("LASTPIX", geometry.pixels - 1)],
        *[("INDXSCHM", "IMPLICIT"), ("OBJECT", "FULLSKY")],
    ]


def layout_of(result: FitResult) -> Document:
    """The description that `read_map_fit` needs to rebuild a fit from its maps."""
    return {
        "unit": result.unit,
        "stokes": result.stokes,
        "residuals": result.residuals,
        "parameters": {n: result.stokes * (v.ndim > 1) for n, v in result.params.items()},
        "fitted": list(result.covariance_names),
    }


def read_map_fit(folder: Path, layout: Document, sample: Sample) -> FitResult:
    """Read the sampled pixels of a fit from the files of a `MapWriter`."""

    def read(file: str, columns: tuple[str, ...]) -> np.ndarray:
        if (kept := sample.of(file)) is not None:
            return kept
        sky = open_map(_path(folder, file)).choose(columns, columns).whole()
        return sky.read(sample.pixels, sky.geometry.nest)

    pairs = {}
    for name, stokes in layout["parameters"].items():
        rows = [read(file, ("value", "error")) for file, _ in _files(name, stokes)]
        pairs[name] = np.stack(rows, axis=1) if stokes else rows[0]
    (chi2, objective), (status, dof, steps), (effective_dof,) = (
        read(*entry) for entry in _OF_A_FIT.items()
    )
    return FitResult(
        params={name: pair[0] for name, pair in pairs.items()},
        errors={name: pair[1] for name, pair in pairs.items()},
        _triangle=None,
        chi2=chi2,
        objective=objective,
        dof=dof.astype(np.int32),
        effective_dof=effective_dof,
        steps=steps.astype(np.int32),
        status=status.astype(np.int8),
        other_minima=(),
        covariance_names=tuple(layout["fitted"]),
        _packed_names=tuple(layout["fitted"]),
        **{key: layout[key] for key in ("unit", "stokes", "residuals")},
    )


def _files(name: str, stokes: str) -> Iterator[tuple[str, int | EllipsisType]]:
    """Each file of a parameter, and the index of what it holds."""
    if not stokes:
        yield name, ...
    for row, letter in enumerate(stokes):
        yield f"{name}_{letter}", row


def _path(folder: Path, name: str) -> Path:
    """Letters of any script stay. All else in a component's name is escaped, as in a URL."""
    if not (parameter := Name(name).parameter):
        return folder / "maps" / f"{name}.fits"
    label = Name(name).label
    safe = re.sub(r"[^\w-]", lambda found: "%" + found[0].encode().hex("%").upper(), label)
    if len(safe.encode()) > _LONGEST_LABEL:
        start = safe.encode()[: _LONGEST_LABEL - 13].decode(errors="ignore")
        safe = f"{start}~{hashlib.sha256(label.encode()).hexdigest()[:12]}"
    return folder / "maps" / f"{Name.of(safe, parameter)}.fits"
