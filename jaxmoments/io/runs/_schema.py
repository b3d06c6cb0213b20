"""The keys of a run file's [data] section, and which of them belong to each source of data."""

import contextlib
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal

import pydantic

from jaxmoments._core import InputError, Keywords
from jaxmoments.instrument import Channels
from jaxmoments.io.files import (
    AnySection,
    Column,
    Count,
    Finite,
    Positive,
    Section,
    TableKeys,
    Whole,
    read_text,
    validated,
)

_Noise = Positive | list[Positive] | str | None
_Range = Annotated[list[float], pydantic.Field(min_length=2, max_length=2)]
_NotNegative = Annotated[Finite, pydantic.Field(ge=0)]
_Calibration = Annotated[
    Finite | list[Finite] | list[list[Finite]] | str | dict[str, Finite] | None,
    pydantic.Field(
        description="a fraction such as 0.05, a list or a matrix of numbers, a file's name, or a "
        "fraction for each instrument, as in { VLA = 0.05 }"
    ),
]

_OF_CHANNELS = "unit solid_angle exclude convention bandpass correlation calibration"
_KEYS_OF_SOURCES = {
    "maps": f"{_OF_CHANNELS} stokes mask mask_column nside fwhm pixel_window noise_spectrum "
    "transfer edges weights apodise purify binning lmax likelihood",
    "table": f"{_OF_CHANNELS} sheet frequency_unit value_unit sigma_unit columns bandpasses "
    "column_frequencies fill limit_significance error_significance beam frequency_range "
    "upper_limits instruments",
    "experiment": f"{_OF_CHANNELS} stokes pixel_arcmin bandpasses instruments",
    "frequencies": f"{_OF_CHANNELS} stokes sigma bandpasses instruments",
    "dataset": "channels bins likelihood",
    "sacc": "channels unit windows response ell_range noise fiducial covariance",
}


class Masked(Section):
    """A map that is zero where pixels are left out."""

    mask: str | None = None
    mask_column: Column | None = None


class Band(Section):
    """One of `top_hat`, `gaussian` and `file`; the first two are fractional widths."""

    top_hat: Positive | None = None
    gaussian: Positive | None = None
    file: str | None = None
    channel: str | None = None
    columns: Annotated[list[Count], pydantic.Field(min_length=2, max_length=2)] | None = None
    frequency_unit: str | None = None
    frequency_range: _Range | None = None
    response: Literal["intensity", "rayleigh_jeans"] | None = None
    shift: Finite | None = None
    gain: Positive | None = None
    tolerance: Finite | None = None


class RowBand(Band):
    """The band of a table's rows at one frequency."""

    frequency: Positive


class Spectra(Section):
    """Columns of a table with one row for each multipole."""

    file: str
    columns: list[Count] | None = None


class Beam(Spectra):
    """A table of `b_l`: one column, or one for each of some `frequencies` within the band."""

    frequencies: list[Positive] | None = None


class NoiseSpectrum(Section):
    """The noise's power over that of white noise: a table, or `1 + (l / knee)^slope`."""

    file: str | None = None
    columns: list[Count] | None = None
    knee: Annotated[Positive, pydantic.Field(le=5000)] | None = None
    slope: Annotated[Finite, pydantic.Field(ge=-20, lt=0)] | None = None


class MapEntry(Masked):
    """One channel's map or splits, with their band, beam and noise."""

    file: str | None = None
    splits: list[str] = []
    frequency: Positive
    name: str | None = None
    instrument: str | None = None
    bandpass: Band | None = None
    unit: str | None = None
    columns: list[Column] | None = None
    sigma: _Noise = None
    variance: _Noise = None
    depth: _Noise = None
    covariance: list[Finite] | str | None = None
    inverse_variance: _Noise = None
    hits: str | None = None
    sigma_per_hit: Positive | list[Positive] | None = None
    noise_unit: str | None = None
    noise_columns: list[Column] | None = None
    noise_spectrum: NoiseSpectrum | None = None
    offset: Finite | list[Finite] = 0.0
    offset_rms: _NotNegative | None = None
    offset_unit: str | None = None
    fill: Finite | list[Finite] | None = None
    fwhm: _NotNegative | None = None
    beam: Beam | None = None
    transfer: Spectra | None = None
    u_convention: Literal["COSMO", "IAU"] | None = None

    @property
    def files(self) -> list[str]:
        """The splits if there are two or more, and otherwise the map."""
        if len(self.splits) > 1:
            return self.splits
        if self.file is None:
            raise InputError(
                f"The map at {self.frequency:g} GHz needs a `file`, or two or more `splits`."
            )
        return [self.file]


class Data(Masked, TableKeys):
    """Maps, a table, a file of band-powers, or the channels and noise of a forecast."""

    unit: str = ""  # a file of band-powers needs none
    exclude: list[Positive] = []
    convention: Literal["flat", "planck"] | None = None
    bandpass: Band | None = None
    bandpasses: list[RowBand] = []
    correlation: list[list[Finite]] | str | None = None
    calibration: _Calibration = None
    instruments: dict[str, list[Positive]] = {}

    maps: list[MapEntry] = []
    stokes: Literal["I", "QU", "IQU"] = "I"
    nside: Count | None = None
    fwhm: Positive | None = None
    pixel_window: bool | None = None
    noise_spectrum: NoiseSpectrum | None = None
    transfer: Spectra | None = None

    # How band-powers are measured from the maps.
    edges: list[Whole] | None = None
    weights: str | None = None
    apodise: Positive | None = None
    purify: bool | None = None
    binning: Literal["C_l", "D_l"] | None = None
    lmax: Count | None = None
    likelihood: Literal["gaussian", "hamimeche_lewis"] | None = None

    table: str | None = None
    frequency_range: _Range | None = None

    experiment: str | None = None
    pixel_arcmin: Positive | None = None
    frequencies: list[Positive] = []
    sigma: Positive | list[Positive] | None = None

    dataset: str | None = None
    sacc: str | None = None
    channels: list[str] | None = None
    bins: list[Whole] | None = None
    noise: str | None = None
    fiducial: str | None = None
    covariance: str | None = None
    windows: Literal["C_l", "D_l"] | None = None
    response: Literal["intensity", "rayleigh_jeans"] | None = None
    ell_range: _Range | None = None

    def model_post_init(self, _: object, /) -> None:
        """Band-powers of B modes are those of Q and U."""
        if self.maps and self.edges is not None and "stokes" not in self.model_fields_set:
            self.stokes = "QU"

    @property
    def has_gains_by_instrument(self) -> bool:
        return isinstance(self.calibration, dict) or self.columns.calibration is not None

    def with_entries(self, changes: Callable[[MapEntry], Keywords]) -> "Data":
        """A copy in which some keys of each map have other values."""
        maps = [entry.model_copy(update=changes(entry)) for entry in self.maps]
        return self.model_copy(update={"maps": maps})

    def without_spare_splits(self) -> "Data":
        """A copy in which a map that has a `file` has no `splits`."""
        return self.with_entries(lambda entry: {"splits": []} if entry.file else {})

    def unsmoothed(self) -> "Data":
        """A copy without the common `fwhm`, for a method that treats each map's beam."""
        return self.model_copy(update={"fwhm": None})


def read_run_file(path: Path, section: type[AnySection]) -> AnySection:
    """Parse the TOML, and check it against the keys of `section`."""
    text = read_text(path, "run file")
    try:
        return validated(section, tomllib.loads(text), str(path))
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if pasted := re.search("[\xa0\u2018\u2019\u201c\u201d\u2212]", text):
            line = text.count("\n", 0, pasted.start()) + 1
            hint = f" Line {line} has a {unicodedata.name(pasted[0]).lower()}: type a plain one."
        raise InputError(f"The run file {path} is not valid TOML: {error}.{hint}") from None


@contextlib.contextmanager
def within(path: Path, section: str) -> Iterator[None]:
    """Say in which section of a run file an error lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, [{section}]: {error}") from None


def check_source(data: Data, allowed: Sequence[str]) -> None:
    """Require exactly one of the allowed sources of data, and no key that belongs to another."""
    sources = [key for key in _KEYS_OF_SOURCES if getattr(data, key) not in (None, [])]
    if len(sources) != 1 or (source := sources[0]) not in allowed:
        *others, last = ("[[data.maps]]" if key == "maps" else f"`{key}`" for key in allowed)
        choice = f"exactly one of {', '.join(others)} and" if others else "only"
        raise InputError(f"Give {choice} {last}.")
    known = {*_KEYS_OF_SOURCES, *_KEYS_OF_SOURCES[source].split()}
    if stray := data.model_fields_set - known:
        name = {"maps": "maps", "table": "a table"}.get(source, f"`{source}`")
        raise InputError(f"`{min(stray)}` has no meaning for {name}. Remove it.")
    if source not in ("dataset", "sacc"):
        if "unit" not in data.model_fields_set:
            raise InputError("the key 'data.unit' is missing. Add it.")
        Channels([1.0], data.unit)
