"""The sections of a run file. One file may serve several commands."""

from typing import Annotated, Literal

import pydantic

from jaxmoments._core import Document
from jaxmoments.io.files import Column, Count, Finite, Positive, Section, Whole
from jaxmoments.io.runs import Data, Masked

Value = Finite | list[Finite]
_Seed = Annotated[int, pydantic.Field(ge=0, lt=2**32)]


class FitOptions(Section):
    """Keywords of `fit`."""

    residuals: Literal["absolute", "relative", "logarithmic"] | None = None
    search: Literal["local", "global"] | None = None
    max_steps: Count | None = None
    tolerance: Annotated[float, pydantic.Field(gt=0, le=1e-4)] | None = None


class SampleOptions(Section):
    """Keywords of `sample`. Draws are kept for one spectrum, and for more only if asked."""

    seed: _Seed = 0
    draws: int | None = None
    chains: int | None = None
    method: str | None = None
    realisable: bool | None = None
    keep_draws: bool | None = None


class Chains(Section):
    """The keys of [sample] that `bmodes` takes, with their limits there."""

    seed: _Seed = 0
    draws: Annotated[int, pydantic.Field(ge=20, le=1_000_000)] = 1000
    chains: Annotated[int, pydantic.Field(ge=1, le=256)] = 4


class ForecastOptions(Section):
    """Keywords of `forecast_orders`, what to show, and the fiducial and the true sky."""

    orders: list[int] | None = None
    components: list[str] | None = None
    refit: bool = False
    parameters: list[str] | None = None
    params: dict[str, Value | dict[str, Value]] = {}
    emitters: dict[str, Document] = {}
    extra: dict[str, Document] = {}


class ILCOptions(Masked):
    """Keywords of `needlet_ilc`, whose mask weights the covariance, and of its band-powers."""

    keep: str = "cmb"
    remove: list[str] | dict[str, list[str]] | None = None
    lmax: Count | None = None
    peaks: list[Whole] | None = None
    bias: Positive | None = None
    simulations: Count | None = None


class SkyOptions(Section):
    """Keywords of `fit_sky`."""

    lmin: Count = 2
    lmax: Count | None = None
    a_lens: Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)] | Literal["fit"] = 1.0
    draws: Whole = 0
    seed: _Seed = 0


class Templates(Section):
    """A table of the CMB's spectra in uK_CMB^2, whose first column is the multipole."""

    file: str
    spectra: Literal["C_l", "D_l"]
    lensing: Count
    tensor: Count
    lensing_ee: Count | None = None
    tensor_ee: Count | None = None


class Foregrounds(Section):
    """The likelihood of r and its keywords. `left` is a component for what an ILC leaves."""

    spectra: Literal["power_law", "free"] = "power_law"
    ell0: Positive | None = None
    cross_order: Whole | Literal["none"] | None = None
    tied: bool | None = None
    truncated: bool | None = None
    left: Document | None = None


class RunFile(Section):
    """The whole file. Components and priors are checked as they are built."""

    # For keys that no spelling would lead from to the right one.
    hints = {
        "offsets": "To fit a map's zero level, give `offset_rms` in its [[data.maps]].",
        "calibration": "It belongs under [data] itself, as in calibration = { VLA = 0.05 }, and is "
        "no column. Rows or maps with the same `instrument` have one gain.",
        "upper_limits": "It belongs under [data].",
        "pixel_window": "It belongs under [data].",
    }
    format: Literal[1] = 1
    data: Data
    components: dict[str, Document]
    priors: dict[str, Document] = {}
    scatter: dict[str, Positive | dict[str, Positive]] = {}
    shared: dict[str, Column | dict[str, Column]] = {}
    fit: FitOptions = FitOptions()
    sample: SampleOptions = SampleOptions()
    forecast: ForecastOptions = ForecastOptions()
    ilc: ILCOptions | None = None
    sky: SkyOptions = SkyOptions()
    cmb: Templates | None = None
    foregrounds: Foregrounds = Foregrounds()
    fixed: dict[str, Finite | dict[str, Finite]] = {}


def flattened(table: Document) -> Document:
    """The entries by full name. TOML reads `sync.beta` without quotes as a table in a table."""
    flat: Document = {}
    for key, entry in table.items():
        is_nested = isinstance(entry, dict)
        flat |= {f"{key}.{k}": v for k, v in entry.items()} if is_nested else {key: entry}
    return flat
