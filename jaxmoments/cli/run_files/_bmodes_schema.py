"""The keys of a run file for B modes."""

from typing import Annotated, Literal

import pydantic

from jaxmoments._core import Document
from jaxmoments.cli.run_files._schema import Band
from jaxmoments.io.files import Column, Count, Finite, Positive, Section

_Whole = Annotated[int, pydantic.Field(ge=0)]
_Range = Annotated[list[float], pydantic.Field(min_length=2, max_length=2)]


class SplitMaps(Section):
    """One channel's maps of Q and U, which have the same sky and independent noise."""

    splits: Annotated[list[str], pydantic.Field(min_length=2)]
    frequency: Positive
    name: str | None = None
    bandpass: Band | None = None
    fwhm: Annotated[Finite, pydantic.Field(ge=0)] = 0.0
    unit: str | None = None
    columns: list[Column] | None = None
    fill: Finite | list[Finite] | None = None
    u_convention: Literal["COSMO", "IAU"] | None = None


class Source(Section):
    """One of `dataset`, `sacc` and `maps`, with the keywords of what reads or measures it."""

    dataset: str | None = None
    sacc: str | None = None
    maps: list[SplitMaps] = []
    channels: list[str] | None = None
    likelihood: Literal["gaussian", "hamimeche_lewis"] | None = None
    bins: list[_Whole] | None = None
    unit: str | None = None
    noise: str | None = None
    fiducial: str | None = None
    covariance: str | None = None
    windows: Literal["C_l", "D_l"] | None = None
    response: Literal["intensity", "rayleigh_jeans"] | None = None
    ell_range: _Range | None = None
    edges: list[_Whole] | None = None
    weights: str | None = None
    purify: bool | None = None
    pixel_window: bool | None = None
    binning: Literal["C_l", "D_l"] | None = None
    lmax: Count | None = None


class Templates(Section):
    """A table of the CMB's spectra in uK_CMB^2, whose first column is the multipole."""

    file: str
    spectra: Literal["C_l", "D_l"]
    lensing: Count
    tensor: Count
    lensing_ee: Count | None = None
    tensor_ee: Count | None = None


class Foregrounds(Section):
    """Which likelihood it is, with its keywords."""

    spectra: Literal["power_law", "free"] = "power_law"
    ell0: Positive | None = None
    cross_order: _Whole | Literal["none"] | None = None
    tied: bool | None = None
    truncated: bool | None = None


class Chains(Section):
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**32)] = 0
    draws: Annotated[int, pydantic.Field(ge=20, le=1_000_000)] = 1000
    chains: Annotated[int, pydantic.Field(ge=1, le=256)] = 4


class BModesFile(Section):
    """The whole file. Components and priors are checked as they are built."""

    format: Literal[1] = 1
    data: Source
    cmb: Templates
    components: dict[str, Document]
    foregrounds: Foregrounds = Foregrounds()
    priors: dict[str, Document] = {}
    fixed: dict[str, Finite | dict[str, Finite]] = {}
    sample: Chains = Chains()
