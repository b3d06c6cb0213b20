"""The keys of a run file, and which of them belong to each source of data."""

import contextlib
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pydantic

from jaxmoments._core import Document, InputError
from jaxmoments.instrument import Channels, experiment
from jaxmoments.io import Spectrum
from jaxmoments.io.files import (
    AnySection,
    Column,
    Count,
    Finite,
    Positive,
    Section,
    TableKeys,
    read_text,
    validated,
)

Value = Finite | list[Finite]
Noise = Positive | list[Positive] | str | None
Calibration = Annotated[
    Finite | list[Finite] | list[list[Finite]] | str | dict[str, Finite] | None,
    pydantic.Field(
        description="a fraction such as 0.05, a list or a matrix of numbers, a file's name, or a "
        "fraction for each instrument, as in { VLA = 0.05 }"
    ),
]


# Keywords of `fit` that no spelling would lead from to their keys.
_ELSEWHERE = {
    "offsets": "To fit a map's zero level, give `offset_rms` in its [[data.maps]].",
    "calibration": "It belongs under [data] itself, as in calibration = { VLA = 0.05 }, and is no "
    "column. Rows or maps with the same `instrument` have one gain.",
    "upper_limits": "It belongs under [data].",
}

_OWN_KEYS = {
    "maps": {"stokes", "mask", "mask_column", "nside", "fwhm"},
    "table": {
        "sheet",
        "frequency_unit",
        "value_unit",
        "sigma_unit",
        "columns",
        "bandpasses",
        "column_frequencies",
        "fill",
        "limit_significance",
        "error_significance",
        "beam",
        "frequency_range",
        "upper_limits",
        "instruments",
    },
    "experiment": {"stokes", "pixel_arcmin", "bandpasses", "instruments"},
    "frequencies": {"stokes", "sigma", "bandpasses", "instruments"},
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
    frequency_range: Annotated[list[float], pydantic.Field(min_length=2, max_length=2)] | None = (
        None
    )
    response: Literal["intensity", "rayleigh_jeans"] | None = None
    shift: Finite | None = None
    gain: Positive | None = None
    tolerance: Finite | None = None


class RowBand(Band):
    """The band of a table's rows at one frequency."""

    frequency: Positive


class MapEntry(Masked):
    """One channel of a fit to maps."""

    file: str
    frequency: Positive
    instrument: str | None = None
    bandpass: Band | None = None
    unit: str | None = None
    columns: list[Column] | None = None
    sigma: Noise = None
    variance: Noise = None
    depth: Noise = None
    covariance: list[Finite] | str | None = None
    inverse_variance: Noise = None
    hits: str | None = None
    sigma_per_hit: Positive | list[Positive] | None = None
    noise_unit: str | None = None
    noise_columns: list[Column] | None = None
    offset: Finite | list[Finite] = 0.0
    offset_rms: Annotated[Finite, pydantic.Field(ge=0)] | None = None
    offset_unit: str | None = None
    fill: Finite | list[Finite] | None = None
    fwhm: Annotated[Finite, pydantic.Field(ge=0)] | None = None
    u_convention: Literal["COSMO", "IAU"] | None = None


class Data(Masked, TableKeys):
    """Maps or a table; or, for a forecast, channels and noise alone."""

    exclude: list[Positive] = []
    convention: Literal["flat", "planck"] | None = None
    bandpass: Band | None = None
    bandpasses: list[RowBand] = []
    correlation: list[list[Finite]] | str | None = None
    calibration: Calibration = None
    instruments: dict[str, list[Positive]] = {}
    maps: list[MapEntry] = []
    nside: Count | None = None
    fwhm: Positive | None = None
    stokes: Literal["I", "QU", "IQU"] = "I"
    table: str | None = None
    frequency_range: Annotated[list[float], pydantic.Field(min_length=2, max_length=2)] | None = (
        None
    )
    experiment: str | None = None
    pixel_arcmin: Positive | None = None
    frequencies: list[Positive] = []
    sigma: Positive | list[Positive] | None = None

    @property
    def has_gains_by_instrument(self) -> bool:
        return isinstance(self.calibration, dict) or self.columns.calibration is not None


class FitOptions(Section):
    """Keywords of `fit`."""

    residuals: Literal["absolute", "relative", "logarithmic"] | None = None
    search: Literal["local", "global"] | None = None
    max_steps: Count | None = None
    tolerance: Annotated[float, pydantic.Field(gt=0, le=1e-4)] | None = None


class SampleOptions(Section):
    """Keywords of `sample`. Draws are kept for one spectrum, and for more only if asked."""

    seed: Annotated[int, pydantic.Field(ge=0, lt=2**32)] = 0
    draws: int | None = None
    chains: int | None = None
    method: str | None = None
    realisable: bool | None = None
    keep_draws: bool | None = None


class ForecastOptions(Section):
    """Keywords of `forecast_orders`, what to show, and the fiducial and the true sky."""

    orders: list[int] | None = None
    components: list[str] | None = None
    refit: bool = False
    parameters: list[str] | None = None
    params: dict[str, Value | dict[str, Value]] = {}
    emitters: dict[str, Document] = {}
    extra: dict[str, Document] = {}


class RunFile(Section):
    """The whole file. Components and priors are checked as they are built."""

    hints = _ELSEWHERE
    format: Literal[1] = 1
    data: Data
    components: dict[str, Document]
    priors: dict[str, Document] = {}
    scatter: dict[str, Positive | dict[str, Positive]] = {}
    shared: dict[str, Column | dict[str, Column]] = {}
    fit: FitOptions = FitOptions()
    sample: SampleOptions = SampleOptions()
    forecast: ForecastOptions = ForecastOptions()


def flattened(table: Document) -> Document:
    """By a parameter's full name. TOML reads `sync.beta` without quotes as a table in a table."""
    flat: Document = {}
    for key, entry in table.items():
        is_nested = isinstance(entry, dict)
        flat |= {f"{key}.{k}": v for k, v in entry.items()} if is_nested else {key: entry}
    return flat


def read_run_file(path: Path, section: type[AnySection]) -> AnySection:
    """Parse and check it."""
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


def check_source(data: Data, needs_data: bool) -> None:
    """Refuse all but one source, and keys that belong to another."""
    Channels([1.0], data.unit)
    sources = [key for key in _OWN_KEYS if getattr(data, key) not in (None, [])]
    if needs_data and sources not in (["maps"], ["table"]):
        raise InputError("Give either `table` or [[data.maps]], and only one of them.")
    if len(sources) != 1:
        raise InputError("Give one of `experiment`, `frequencies`, `table` and [[data.maps]].")
    foreign = set().union(*_OWN_KEYS.values()) - _OWN_KEYS[sources[0]]
    if stray := sorted(foreign & data.model_fields_set):
        source = {"maps": "maps", "table": "a table"}.get(sources[0], f"`{sources[0]}`")
        raise InputError(f"`{stray[0]}` has no meaning for {source}.")


def planned_spectrum(data: Data) -> Spectrum:
    """Channels and noise, with zeros for values."""
    if data.experiment is None:
        nu, unit = np.array(data.frequencies), data.unit
        if data.sigma is None or np.shape(data.sigma) not in ((), nu.shape):
            raise InputError(f"Give `sigma`: one number, or one for each of {len(nu)} frequencies.")
        rows = [np.broadcast_to(data.sigma, nu.shape) for _ in data.stokes]
    else:
        known = experiment(data.experiment)
        nu, unit = np.array(known.frequencies), "Jy/sr" if known.monopole_sigma else "uK_CMB"
        rows = [
            known.sigma(unit, pixel_arcmin=data.pixel_arcmin, polarisation=stokes != "I")
            for stokes in data.stokes
        ]
    sigma = rows[0] if data.stokes == "I" else np.transpose(rows)
    return Spectrum(nu, 0 * sigma, sigma, unit, np.zeros(len(nu), bool))
