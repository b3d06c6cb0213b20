"""Band-powers from SACC files."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmoments._core import MOST_MULTIPOLE, InputError, unknown_name
from jaxmoments.analysis import BandPowers
from jaxmoments.instrument import Bandpass, Channels
from jaxmoments.instrument._units import parse_unit
from jaxmoments.io._text import require_file
from jaxmoments.io.tables import in_gigahertz


def read_sacc(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    response: str = "intensity",
    convention: str | None = None,
    tracers: Sequence[str] | None = None,
    data_type: str = "cl_bb",
    ell_range: tuple[float, float] = (0, np.inf),
) -> BandPowers:
    """The band-powers of a SACC file, with its bands, windows and covariance.

    It needs the `sacc` extra. Beams must already be divided out, or be part of the windows.

    Args:
        unit: Of the maps, if the file names none. One that contradicts the file is an error.
        response, convention: As for `Bandpass` and `Channels`. The default is BBPower's.
        tracers: The channels by name. By default, all that have such spectra.
        data_type: "cl_bb", "cl_ee" or "cl_00".
        ell_range: The lowest and the highest central multipole to keep.
    """
    if data_type not in (kinds := ("cl_bb", "cl_ee", "cl_00")):
        raise unknown_name("`data_type`", data_type, kinds)
    file = _opened(path := Path(path))
    try:
        points = {
            row: point
            for row, point in enumerate(file.data)
            if point.data_type == data_type and ell_range[0] <= point.get_tag("ell") <= ell_range[1]
        }
        known = [n for n in file.tracers if any(n in point.tracers for point in points.values())]
        for name in tracers or ():
            if name not in known:
                raise unknown_name("tracer", name, known)
        names = list(dict.fromkeys(tracers or known))
        points = {row: point for row, point in points.items() if set(point.tracers) <= set(names)}
        if not points:
            raise InputError(f"It has no {data_type} in that range. Check it and `data_type`.")
        channels = _channels([file.tracers[name] for name in names], unit, response, convention)
        return _band_powers(file, points, names, channels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _opened(path: Path) -> Any:
    try:
        import sacc
    except ImportError:
        raise InputError("SACC files need the `sacc` package. Run: pip install sacc") from None
    require_file(path, "SACC file")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message=r"(?s).*(truncated|corrupted)")
            return getattr(sacc.Sacc, "load", sacc.Sacc.load_fits)(str(path))
    except Exception as error:  # it passes on whatever its own readers raise
        raise InputError(
            f"{path} is no SACC file, or is cut short ({error}). Copy or write it again."
        ) from error


def _channels(tracers: list[Any], unit: str | None, response: str, convention: Any) -> Channels:
    from astropy import units as astropy_units

    bands: list[Any] = []
    for tracer in tracers:
        if not hasattr(tracer, "bandpass"):
            raise InputError(f"{tracer.name!r} has no band-pass. Write it as a NuMap tracer.")
        nu = np.array(tracer.nu, float, ndmin=1)
        own = astropy_units.Unit(str(tracer.nu_unit), parse_strict="silent")
        if not own.is_equivalent("GHz", astropy_units.spectral()):
            raise InputError(f"{tracer.name!r} has the `nu_unit` {tracer.nu_unit!r}. Use 'GHz'.")
        nu[nu > 0] = in_gigahertz(nu[nu > 0], str(own))
        lit = np.flatnonzero(tracer.bandpass)
        bands.append(nu[lit[0]] if len(lit) == 1 else Bandpass(nu, tracer.bandpass, response))
    stated = {str(tracer.map_unit) for tracer in tracers} - {"none", "None", ""}
    units = {str(parse_unit(text)) for text in stated | ({unit} if unit else set())}
    if len(units) != 1:
        cause = f"The units {', '.join(sorted(units))} disagree" if units else "It names no unit"
        raise InputError(f'{cause}. Give the one `unit` of all maps, such as "uK_CMB".')
    return Channels(bands, units.pop(), convention=convention)


def _band_powers(
    file: Any, points: dict[int, Any], names: list[str], channels: Channels
) -> BandPowers:
    if not file.has_covariance():
        raise InputError("It has no covariance. Use the file that holds data and covariance.")
    centres = sorted({point.get_tag("ell") for point in points.values()})
    first, second = np.triu_indices(len(names))
    numbers = np.zeros((len(names),) * 2, int)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    places = [
        (numbers[tuple(map(names.index, point.tracers))], centres.index(point.get_tag("ell")))
        for point in points.values()
    ]
    if len(set(places)) < len(places):
        raise InputError("It holds a band-power twice. Keep one order of each pair of tracers.")
    rows = [_window(point) for point in points.values()]
    values = np.full((len(first), len(centres)), np.nan)
    windows = np.zeros((*values.shape, max(map(len, rows))))
    for place, point, row in zip(places, points.values(), rows, strict=True):
        values[place], windows[place][: len(row)] = point.value, row
    flat = np.ravel_multi_index(np.transpose(places), values.shape)
    covariance = np.zeros((values.size,) * 2)
    covariance[np.ix_(flat, flat)] = file.covariance.dense[np.ix_(list(points), list(points))]
    windows = windows[0] if (windows == windows[0]).all() else windows
    covariance = covariance.reshape(values.shape * 2)
    return BandPowers(channels, values[numbers], windows, covariance=covariance)


def _window(point: Any) -> np.ndarray:
    """From l = 0."""
    window = point.get_tag("window")
    if not hasattr(window, "nv"):
        raise InputError("A band-power has no window. Write each with a sacc.BandpowerWindow.")
    ell, weights = np.asarray(window.values), window.weight[:, int(point.get_tag("window_ind"))]
    if (np.diff(ell) != 1).any() or ell[0] % 1 or not 0 <= ell[0] <= ell[-1] <= MOST_MULTIPOLE:
        raise InputError(f"A window must list every whole multipole, up to {MOST_MULTIPOLE:,}.")
    return np.concatenate([np.zeros(int(ell[0])), weights])
