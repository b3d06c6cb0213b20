"""Band-powers from and to SACC files."""

import collections
import contextlib
import itertools
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    InputError,
    Keywords,
    Row,
    Values,
    as_values,
    is_traced,
    pair_numbers,
    unknown_name,
)
from jaxmoments.analysis import BandPowers, covariance_of, d_ell_factor
from jaxmoments.instrument import Bandpass, Channels, parse_unit, power_of
from jaxmoments.io.files import damage_reported, require_file
from jaxmoments.io.saved import atomic

if TYPE_CHECKING:
    from sacc import BaseTracer, DataPoint, Sacc


FORMAT, FORMAT_KEY = 1, "JMFORMAT"  # in the metadata of those that we write
_DATA_TYPES = {"cl_bb": "B", "cmb_polarization_cl_bb": "B", "cl_00": "T"}
_DATA_TYPES |= {"cl_ee": "E", "cmb_polarization_cl_ee": "E", "cmb_temperature_cl": "T"}
_MULTIPOLES = frozenset(range(MOST_MULTIPOLE + 1))
_BRIGHTEST = 1.0  # D_l in uK^2 of the B modes in a channel that is fit to measure r
# Two pairs' effective multipoles are those of one bin if they differ by less than both of these.
_SHARE_OF_SPACING = 0.2
_SHARE_OF_MULTIPOLE = 0.05

_Range = Sequence[float]


def read_sacc(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    response: str = "intensity",
    convention: str | None = None,
    tracers: Sequence[str] | None = None,
    data_type: str = "cl_bb",
    ell_range: tuple[float, float] = (0, np.inf),
    windows: str | None = None,
    frequency_range: _Range | Mapping[str, _Range] | None = None,
    noise: str | os.PathLike[str] | None = None,
    fiducial: str | os.PathLike[str] | None = None,
    covariance: str | os.PathLike[str] | None = None,
) -> BandPowers:
    """The band-powers of a SACC file, with its bands, windows and covariance.

    It needs the `sacc` extra. Beams must already be divided out, or be part of the windows.

    Args:
        unit: Of the maps, if the file names none or a bare "uK". It must not contradict it.
        response, convention: As for `Bandpass` and `Channels`. The default is BBPower's.
        tracers: The channels by name. By default, all that have such spectra.
        data_type: "cl_bb", "cl_ee" or "cl_00", which also find sacc's longer names for them.
        ell_range: The lowest and the highest central multipole to keep.
        windows: What the file's windows act on, which it does not record: "C_l", or "D_l", which
            is `l (l + 1) C_l / (2 pi)`. It is required if the values might be of either.
        frequency_range: As for `Bandpass`: one for all bands, or one for each of some tracers.
        noise, fiducial: SACC files of the same band-powers, as BBPower writes them. With both,
            the likelihood is Hamimeche and Lewis's.
        covariance: A SACC file of the same band-powers, whose covariance is to be used.

    Example:
        >>> channels, spectra = jm.Channels([150.0], "uK_CMB"), np.full((1, 1, 50), 1e-5)
        >>> windows = jm.analysis.band_windows([30, 40, 50])
        >>> data = jm.analysis.BandPowers(channels, spectra @ windows.T, windows, expected=spectra)
        >>> jm.io.write_sacc(data, "bb.fits")
        >>> np.allclose(jm.io.read_sacc("bb.fits").values, data.values)
        True
    """
    if (noise is None) != (fiducial is None):
        raise InputError("Give both `noise` and `fiducial`, or neither.")
    if data_type not in _DATA_TYPES:
        raise unknown_name("`data_type`", data_type, _DATA_TYPES)
    if not isinstance(windows, str | None) or windows not in (None, "C_l", "D_l"):
        raise InputError(f'`windows` is what they act on, "C_l" or "D_l", not {windows!r}.')
    ends = np.asarray(as_values(ell_range, "`ell_range`"))
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise InputError(f"`ell_range` must be a lowest and a highest multipole, not {ell_range}.")
    power_of(response)  # which a file of single frequencies would leave unchecked
    file = _opened(path := Path(path))
    others = {"noise": noise, "fiducial": fiducial, "covariance": covariance}
    companions = {name: _opened(Path(own)) for name, own in others.items() if own is not None}
    try:
        if str(file.metadata.get(FORMAT_KEY, FORMAT)) != str(FORMAT):
            raise InputError("A later jaxmoments wrote it, in another format. Upgrade to read it.")
        mode = _DATA_TYPES[data_type]
        points = {row: p for row, p in enumerate(file.data) if _DATA_TYPES.get(p.data_type) == mode}
        centres = _centres(points)
        points = {row: point for row, point in points.items() if ends[0] <= centres[row] <= ends[1]}
        known = [n for n in file.tracers if any(n in point.tracers for point in points.values())]
        names = list(dict.fromkeys([tracers] if isinstance(tracers, str) else tracers or known))
        ranges: Any = frequency_range
        ranges = ranges if isinstance(ranges, Mapping) else dict.fromkeys(names, ranges)
        for name in (*names, *ranges):
            if name not in known:
                raise unknown_name("tracer", name, known)
        points = {row: point for row, point in points.items() if set(point.tracers) <= set(names)}
        if not points:
            raise InputError(f"It has no {data_type} in that range. Check it and `data_type`.")
        bands = [_band(file.tracers[name], response, ranges.get(name)) for name in names]
        unit = _unit([file.tracers[name] for name in names], unit)
        channels = Channels(bands, unit, convention=convention)
        data = _band_powers(file, points, centres, names, channels, windows == "D_l", companions)
        if windows is None and FORMAT_KEY not in file.metadata:
            _require_c_l(data)
        return data
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def import_sacc() -> ModuleType:
    try:
        import sacc
    except ImportError:
        raise InputError("SACC files need the `sacc` package. Run: pip install sacc") from None
    return sacc


def _opened(path: Path) -> "Sacc":
    sacc = import_sacc()
    require_file(path, "SACC file")
    with damage_reported(path, "SACC file"):
        warnings.filterwarnings("error", message=r"(?s).*(truncated|corrupted)")
        return getattr(sacc.Sacc, "load", sacc.Sacc.load_fits)(str(path))


def _centres(points: Mapping[int, "DataPoint"]) -> dict[int, float]:
    """The multipole of each point's bin. A pair's own depends a little on its beams and mask."""
    ells = {row: point.get_tag("ell") for row, point in points.items()}
    if None in ells.values():
        raise InputError("A band-power has no `ell`. Write each with sacc's add_ell_cl.")
    by_pair = collections.defaultdict(set)
    for row, point in points.items():
        by_pair[tuple(point.tracers)].add(float(ells[row]))
    slack = {ell: max(_SHARE_OF_MULTIPOLE * ell, 0.5) for ell in sorted(map(float, ells.values()))}
    for pair in (pair for own in by_pair.values() for pair in itertools.pairwise(sorted(own))):
        slack |= {ell: min(slack[ell], _SHARE_OF_SPACING * (pair[1] - pair[0])) for ell in pair}
    bins: list[list[float]] = []
    for ell in slack:
        if not bins or ell - bins[-1][0] >= min(slack[ell], slack[bins[-1][0]]):
            bins.append([])
        bins[-1].append(ell)
    middles = {ell: own[len(own) // 2] for own in bins for ell in own}
    return {row: middles[float(ell)] for row, ell in ells.items()}


def _band(tracer: "BaseTracer", response: str, frequency_range: _Range | None) -> Bandpass | float:
    from astropy import units as astropy_units

    if not hasattr(tracer, "bandpass"):
        raise InputError(f"{tracer.name!r} has no band-pass. Write it as a NuMap tracer.")
    nu = np.array(tracer.nu, float, ndmin=1)
    own = astropy_units.Unit(str(tracer.nu_unit), parse_strict="silent")
    if not own.is_equivalent("GHz", astropy_units.spectral()):
        raise InputError(f"{tracer.name!r} has the `nu_unit` {tracer.nu_unit!r}. Use 'GHz'.")
    nu[nu > 0] = own.to("GHz", nu[nu > 0], astropy_units.spectral())
    if len(lit := np.flatnonzero(tracer.bandpass)) == 1:
        return nu[lit[0]]
    return Bandpass(nu, tracer.bandpass, response, frequency_range=frequency_range)


def _unit(tracers: list["BaseTracer"], unit: str | None) -> str:
    stated = {str(tracer.map_unit) for tracer in tracers} - {"none", "None", ""}
    kind = parse_unit(unit).base.removeprefix("K") if unit else ""  # which a bare uK leaves open
    stated = {text + kind * (text.endswith("K") and "_" in kind) for text in stated}
    units = {str(parse_unit(text)) for text in stated | ({unit} if unit else set())}
    if len(units) != 1:
        cause = f"The units {', '.join(sorted(units))} disagree" if units else "It names no unit"
        raise InputError(f'{cause}. Give the one `unit` of all maps, such as "uK_CMB".')
    return units.pop()


def _band_powers(
    file: "Sacc",
    points: dict[int, "DataPoint"],
    centres: Mapping[int, float],
    names: list[str],
    channels: Channels,
    on_d_l: bool,
    companions: Mapping[str, "Sacc"],
) -> BandPowers:
    others = {name: _same_points(name, own, points.values()) for name, own in companions.items()}
    holder, at = companions.get("covariance", file), others.pop("covariance", list(points))
    if not holder.has_covariance():
        raise InputError("It has no covariance. Give the file that has one as `covariance`.")
    bins = {ell: place for place, ell in enumerate(sorted({centres[row] for row in points}))}
    numbers = pair_numbers(len(names))
    tracers = {row: tuple(map(names.index, point.tracers)) for row, point in points.items()}
    places = [(numbers[tracers[row]], bins[centres[row]]) for row in points]
    if len(set(places)) < len(places):
        raise InputError("It holds a band-power twice. Keep one order of each pair of tracers.")
    rows = [_window(point) for point in points.values()]
    shape = numbers.max() + 1, len(bins)
    windows, covariance = np.zeros((*shape, max(map(len, rows)))), np.zeros(shape * 2)
    for place, row in zip(places, rows, strict=True):
        windows[place][: len(row)] = row * (d_ell_factor(np.arange(len(row))) if on_d_l else 1)
    pairs, own = np.transpose(places)
    covariance[pairs[:, None], own[:, None], pairs, own] = holder.covariance.dense[np.ix_(at, at)]

    def arranged(source: "Sacc", rows: list[int]) -> Float[np.ndarray, "channel channel bin"]:
        values = np.full(shape, np.nan)
        values[pairs, own] = source.mean[rows]
        return values[numbers]

    options: Keywords = {name: arranged(companions[name], rows) for name, rows in others.items()}
    options |= {"likelihood": "hamimeche_lewis"} if others else {}
    options |= {"names": names, "modes": _DATA_TYPES[points[min(points)].data_type] * len(names)}
    windows = windows[0] if (windows == windows[0]).all() else windows
    values = arranged(file, list(points))
    return BandPowers(channels, values, windows, covariance=covariance, **options)


def _require_c_l(data: BandPowers) -> None:
    """Windows that average take C_l to C_l or D_l to D_l, and only the values can rule one out."""
    factor = np.asarray(d_ell_factor(data.ell))
    is_average = np.median(np.abs(data.windows).sum(axis=-1) / factor**0.5) < 2
    autos = np.ma.masked_invalid(np.einsum("iib->ib", np.abs(data.values))) * factor
    faintest = np.ma.median(autos, axis=1).min() * (1e6 * parse_unit(data.channels.unit).scale) ** 2
    if is_average and (data.modes[0] != "B" or not faintest < _BRIGHTEST):
        raise InputError('Its values may be C_l or D_l. Give `windows`: "C_l" or "D_l".')


def _same_points(name: str, file: "Sacc", points: Iterable["DataPoint"]) -> list[int]:
    """The rows that another file has for those band-powers."""

    def key(point: "DataPoint") -> tuple[str, frozenset[str], float]:
        return point.data_type, frozenset(point.tracers), round(float(point.get_tag("ell") or 0), 6)

    values = {key(point): row for row, point in enumerate(file.data)}
    for point in (point for point in points if key(point) not in values):
        raise InputError(f"`{name}` lacks {' x '.join(point.tracers)} at l = {key(point)[2]:g}.")
    return [values[key(point)] for point in points]


def _window(point: "DataPoint") -> np.ndarray:
    """From l = 0."""
    window = point.get_tag("window")
    if type(window) is import_sacc().TopHatWindow:  # which leaves its upper end out
        ell = np.arange(np.ceil(window.min), min(window.max, MOST_MULTIPOLE + 2))
        weights = np.ones(len(ell)) / len(ell)
    elif hasattr(window, "nv"):
        ell, weights = np.asarray(window.values), window.weight[:, int(point.get_tag("window_ind"))]
    else:
        raise InputError("A band-power has no window. Give it a BandpowerWindow or a TopHatWindow.")
    if set(np.diff(ell)) - {1} or not (ell.size and {ell[0], ell[-1]} <= _MULTIPOLES):
        raise InputError(f"A window must list every whole multipole, up to {MOST_MULTIPOLE:,}.")
    return np.concatenate([np.zeros(int(ell[0])), weights])


def write_sacc(data: BandPowers, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write band-powers of BB with their bands, windows and covariance, as a FITS file of SACC.

    It needs the `sacc` extra. The tracers have the data's `names`, and responses to
    intensity, and the windows act on `C_l`. For Hamimeche and Lewis's likelihood, `a.fits` is
    joined by `a_noise.fits` and `a_fiducial.fits`, which `read_sacc` takes by those keywords.

    Example:
        >>> channels, spectra = jm.Channels([150.0], "uK_CMB"), np.full((1, 1, 50), 1e-5)
        >>> windows = jm.analysis.band_windows([30, 40, 50])
        >>> data = jm.analysis.BandPowers(channels, spectra @ windows.T, windows, expected=spectra)
        >>> jm.io.write_sacc(data, "bb.fits")
        >>> Path("bb.fits").is_file()
        True
    """
    if not isinstance(data, BandPowers) or is_traced(data):
        raise InputError(
            "Give `write_sacc` BandPowers and then a path, outside jit, vmap and grad."
        )
    files = {(path := Path(path)): _as_sacc(data, data.values)}
    files[path].add_covariance(covariance_of(data._root, data._seen))
    if (others := data._transformation) is not None:
        for name, matrices in {"noise": others.noise, "fiducial": others.fiducial}.items():
            files[path.with_stem(f"{path.stem}_{name}")] = _as_sacc(
                data, matrices.transpose(1, 2, 0)
            )
    try:
        with contextlib.ExitStack() as stack:  # so that none appears unless all were written
            draft = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "draft.fits"
            for target, content in files.items():
                content.save_fits(str(draft), overwrite=True)
                stack.enter_context(atomic(target, overwrite)).write(draft.read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check that its folder exists, its "
            "rights and the free space."
        ) from error


def _as_sacc(data: BandPowers, values: Float[Values, "channel channel bin"]) -> "Sacc":
    sacc, ell = import_sacc(), np.arange(data.windows.shape[-1])
    file, names, centres = sacc.Sacc(), data.names, data.ell
    is_plain = all(re.fullmatch("[!-~]{1,40}", name) for name in names)
    if set(data.modes) != {"B"} or len(set(names)) < len(names) or not is_plain:
        raise InputError(
            "Only maps of B can be written, each with a name of its own, of up to 40 ASCII "
            "characters and no spaces. Change the band-powers' `modes` or `names`."
        )
    file.metadata[FORMAT_KEY] = FORMAT
    for name, table in zip(names, _tables(data.channels), strict=True):
        file.add_tracer(
            "NuMap", name, 2, *table, ell, np.ones(len(ell)), map_unit=data.channels.unit
        )
    if not (np.diff(np.sort(centres)) > 0).all():
        raise InputError("Two bins have one central multipole, so SACC could not tell them apart.")
    windows = [sacc.BandpowerWindow(ell, own.T) for own in data.windows]
    for pair, tracers in enumerate(zip(*np.triu_indices(len(names)), strict=True)):
        for place in np.flatnonzero(data._seen[pair]).tolist():
            window, own = windows[pair % len(windows)], tuple(names[k] for k in tracers)
            tags = {"ell": centres[place], "window": window, "window_ind": place}
            file.add_data_point("cl_bb", own, values[tracers][place], **tags)
    return file


def _tables(channels: Channels) -> list[tuple[Row, Row]]:
    if channels.convention is not None or channels.solid_angle is not None:
        raise InputError(
            "SACC cannot hold the channels' `convention` or `solid_angle`. Convert the band-powers "
            "to uK_CMB first."
        )
    pairs = zip(np.asarray(channels.frequencies), channels.bandpasses, strict=True)
    line = np.array([0.999, 1, 1.001]), np.array([0.0, 1, 0])
    return [(nu * line[0], line[1]) if band is None else _table(band) for nu, band in pairs]


def _table(band: Bandpass) -> tuple[Row, Row]:
    """Frequencies, and the response to intensity to which the trapezoid rule gives its weights."""
    if band.gain != 1:
        raise InputError(
            "SACC cannot hold a band's `gain`. Divide it out of the band-powers first."
        )
    nu = np.asarray(band._shape.rows * band.frequency + band.shift)
    weights = band._shape.row_weights * np.abs(nu) ** power_of(band._shape.response)
    nu, places = np.unique(nu, return_inverse=True)  # a step in a band repeats a frequency
    nu, weights = nu[nu > 0], np.bincount(places, weights)[nu > 0]
    steps = np.diff(nu, prepend=nu[0], append=nu[-1])
    response = weights / (steps[:-1] + steps[1:])
    return nu, response / response.max()
