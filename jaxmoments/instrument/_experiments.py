"""Published frequencies, sensitivities and beams.

Depths are as compiled in dpole/cmbdb, and the Simons Observatory's beams and knees as in BROOM.
"""

import dataclasses
import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmoments._core import MOST_MULTIPOLE, InputError, as_values, unknown_name
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._sky_maps import SkyMaps


@dataclasses.dataclass(frozen=True)
class Experiment:
    """An experiment's channels, beams and noise.

    Depths are in uK_CMB arcmin. A spectrometer has none, but a `monopole_sigma` in Jy/sr.

    Attributes:
        fwhm: Each channel's Gaussian beam in arcmin, for LiteBIRD and the Simons Observatory.
        knee, slope: The noise's power in polarisation is white times `1 + (l / knee)^slope`.
            LiteBIRD's knees are 0, since its published depths are those of white noise.

    Example:
        >>> print(jm.experiment("Planck").sigma("uK_CMB", pixel_arcmin=60).round(2))
        [2.5  2.7  3.5  1.29 0.55 0.78 2.57]
    """

    name: str
    reference: str
    frequencies: tuple[float, ...]
    intensity_depth: tuple[float, ...] | None = None
    polarisation_depth: tuple[float, ...] | None = None
    monopole_sigma: float | None = None
    fwhm: tuple[float, ...] | None = None
    knee: tuple[float, ...] | None = None
    slope: tuple[float, ...] | None = None

    def channels(self, unit: str) -> Channels:
        """Its channels, each at its central frequency."""
        return Channels(self.frequencies, unit)

    def sigma(
        self, unit: str, *, pixel_arcmin: float | None = None, polarisation: bool = False
    ) -> Float[np.ndarray, " channel"]:
        """The noise of each channel in a square pixel, or a spectrometer's in the monopole."""
        if self.monopole_sigma is not None:
            if pixel_arcmin is not None or polarisation:
                raise InputError(
                    f"{self.name}'s noise is that of the sky-averaged intensity. Leave out "
                    "`pixel_arcmin` and `polarisation`."
                )
            return self.monopole_sigma * np.asarray(self.channels("Jy/sr").factor_to(unit))
        side = as_values(0 if pixel_arcmin is None else pixel_arcmin, "`pixel_arcmin`", "arcmin")
        if not side > 0:
            raise InputError(
                f"{self.name}'s noise depends on the pixel. Give its side as a positive "
                "`pixel_arcmin`: 55 for HEALPix nside 64."
            )
        depth = np.array(self.polarisation_depth if polarisation else self.intensity_depth)
        return depth / side * np.asarray(self.channels("uK_CMB").factor_to(unit))

    def noise_spectra(
        self, lmax: int, *, knee: float | None = None, slope: float | None = None
    ) -> Float[np.ndarray, "channel ell"]:
        """`1 + (l / knee)^slope` from l = 0, for `SkyMaps`. By default as published."""
        if not isinstance(lmax, int | np.integer) or not 2 <= lmax <= MOST_MULTIPOLE:
            raise InputError(f"`lmax` must be from 2 to {MOST_MULTIPOLE:,}, not {lmax!r}.")
        given = self.knee if knee is None else knee, self.slope if slope is None else slope
        if any(each is None for each in given):
            raise InputError(f"{self.name} has no published 1/f noise. Give `knee` and `slope`.")
        knees, slopes = (np.asarray(as_values(each, "`knee` and `slope`")) for each in given)
        count = len(self.frequencies)
        if {knees.shape, slopes.shape} - {(), (count,)} or not (knees.min() >= 0 > slopes.max()):
            raise InputError(
                f"Give a `knee` of 0 or more and a negative `slope`: one, or {count} of each."
            )
        ratios = knees[..., None] / np.maximum(np.arange(lmax + 1), 1)
        return np.broadcast_to(1 + ratios ** -slopes[..., None], (count, lmax + 1)).copy()

    def sky_maps(self, unit: str, *, nside: int, pixel_window: bool, **options: Any) -> SkyMaps:
        """Its Q and U maps before they are observed, with its beams, depths and 1/f noise.

        Any `options` are arguments of `SkyMaps`, and take the place of the experiment's values.
        """
        if options.setdefault("stokes", "QU") != "QU":
            raise InputError("These figures are for Q and U. For intensity, build a SkyMaps.")
        if self.fwhm is None and not options.keys() & {"fwhm", "beams"}:
            raise InputError(f"{self.name}'s beams are not listed here. Give `fwhm`, in arcmin.")
        blank = SkyMaps(self.channels(unit), nside=nside, stokes="QU", pixel_window=pixel_window)
        side = 10800 / math.sqrt(3 * math.pi) / nside
        own = {"sigma": self.sigma(unit, pixel_arcmin=side, polarisation=True)}
        own |= {} if "beams" in options else {"fwhm": np.array(self.fwhm or 0.0)}
        if any(self.knee or ()) and options.get("sigma", True) is not None:
            own["noise_spectra"] = self.noise_spectra(min(max(3 * nside, 300), MOST_MULTIPOLE))
        return blank.replace(**own | options)


def _imager(
    name: str,
    reference: str,
    frequencies: str,
    *,
    intensity: str | None = None,
    polarisation: str | None = None,
    **others: str,
) -> Experiment:
    """Where one depth is published, polarisation is noisier by the square root of 2."""

    def numbers(row: str | None, factor: float = 1.0) -> tuple[float, ...]:
        return tuple(float(entry) * factor for entry in (row or "").split())

    return Experiment(
        name,
        reference,
        numbers(frequencies),
        numbers(intensity) or numbers(polarisation, 1 / math.sqrt(2)),
        numbers(polarisation) or numbers(intensity, math.sqrt(2)),
        **{name: numbers(row) for name, row in others.items()},  # type: ignore[arg-type]
    )


_EXPERIMENTS = (
    _imager(
        "LiteBIRD",
        "arXiv:2202.02773, Table 13, with equal frequencies combined",
        "40 50 60 68 78 89 100 119 140 166 195 235 280 337 402",
        polarisation="37.42 33.46 21.31 16.87 12.07 11.30 6.56 4.58 4.79 5.57 5.85 10.79 13.8 "
        "21.95 47.45",
        fwhm="70.5 58.5 51.1 47.1 43.8 41.5 37.8 33.6 30.8 28.9 28.6 24.7 22.5 20.9 17.9",
        knee="0 " * 15,
        slope="-1 " * 15,
    ),
    _imager(
        "PICO",
        "arXiv:1902.10541",
        "21 25 30 36 43 52 62 75 90 108 129 155 186 223 268 321 385 462 555 666 799",
        intensity="16.9 13.0 8.8 5.6 5.6 4.0 3.8 3.0 2.0 1.6 1.5 1.3 2.8 3.2 2.2 3.0 3.2 6.4 "
        "32.4 125.2 742.5",
    ),
    _imager(
        "Simons Observatory",
        "JCAP 2019, 02, 056: small-aperture telescopes, baseline",
        "27 39 93 145 225 280",
        intensity="35 21 2.6 3.3 6.3 16",
        fwhm="91 63 30 17 11 9",
        knee="15 15 25 25 35 40",
        slope="-2.4 -2.4 -2.5 -3 -3 -3",
    ),
    _imager(
        "Planck",
        "arXiv:1807.06205",
        "28.4 44.1 70.4 100 143 217 353",
        intensity="150 162 210 77.4 33 46.8 154",
        polarisation="210 240 300 118 70.2 105 439",
    ),
    Experiment(
        "PIXIE",
        "as used by Chluba, Hill & Abitbol 2017",
        tuple(map(float, range(30, 6001, 15))),
        monopole_sigma=5.0,
    ),
)


def experiment(name: str) -> Experiment:
    """The channels and noise of LiteBIRD, PICO, Simons Observatory (or SO), Planck or PIXIE.

    Example:
        >>> jm.experiment("SO").frequencies
        (27.0, 39.0, 93.0, 145.0, 225.0, 280.0)
    """

    def letters(text: str) -> str:
        return re.sub("[^a-z]", "", str(text).lower())

    wanted = "simonsobservatory" if letters(name) == "so" else letters(name)
    for known in _EXPERIMENTS:
        if letters(known.name) == wanted:
            return known
    raise unknown_name("experiment", name, [known.name for known in _EXPERIMENTS])
