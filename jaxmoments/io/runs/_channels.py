"""The channels of a run file: their bands, instruments, calibration errors and correlation."""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import MOST_UNKNOWNS, InputError, Keywords, unknown_name
from jaxmoments._likelihood import Covariance
from jaxmoments.instrument import Bandpass, Channels
from jaxmoments.io.files import read_text
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._schema import Band, Data
from jaxmoments.io.spectra import gain_covariance, not_excluded, read_bandpass, rows_at
from jaxmoments.io.tables import read_table
from jaxmoments.model import matches

_SHAPES = {"top_hat": Bandpass.top_hat, "gaussian": Bandpass.gaussian}

_PerChannel = Bool[np.ndarray, " channel"]


def _in_range(nu: np.ndarray, kept: np.ndarray, ends: list[float] | None) -> np.ndarray:
    """Which of the kept channels lie within `frequency_range`."""
    if ends is None:
        return kept
    kept = kept & (nu >= ends[0] * (1 - 1e-4)) & (nu <= ends[1] * (1 + 1e-4))
    if not (kept.any() and ends[0] <= ends[1]):
        raise InputError(
            f"`frequency_range` leaves no channel. Give the lowest and the highest frequency in "
            f"GHz: the table's are {nu.min():g} and {nu.max():g}."
        )
    return kept


def _numbers_in(given: float | list | str, files: Files) -> np.ndarray:
    """The numbers that a key holds, or those in the file that it names."""
    if isinstance(given, str):
        path = files.path(given)
        with contextlib.suppress(ValueError, InputError):  # one column of text is no table
            lines = read_text(path, "table").splitlines()
            return np.array([float(x) for line in lines if (x := line.partition("#")[0].strip())])
        table = read_table(path)
        return np.squeeze(np.transpose([table.numbers(column) for column in range(table.width)]))
    is_ragged = isinstance(given, list) and len(set(map(np.shape, given))) > 1
    return np.array([] if is_ragged else given, float)


def run_channels(spec: Data, nu: np.ndarray, files: Files) -> tuple[Channels, _PerChannel]:
    """The channels that are kept, and which those are. The band under [data] is the default."""
    kept = _in_range(nu, not_excluded(nu, spec.exclude), spec.frequency_range)
    if spec.bandpass is not None and spec.bandpass.file is not None:
        raise InputError("One file cannot be the band of every channel. Give one for each.")
    bands: list[Band | None] = [entry.bandpass for entry in spec.maps] or [None] * len(nu)
    for band in spec.bandpasses:
        for row in np.flatnonzero(rows_at(nu, band.frequency, "bandpasses")):
            if bands[row] is not None:
                raise InputError(f"`bandpasses` names {band.frequency:g} GHz twice. Remove one.")
            bands[row] = band
    entries = [_channel(nu[i], bands[i] or spec.bandpass, files) for i in np.flatnonzero(kept)]
    options: Keywords = {"solid_angle": spec.solid_angle, "convention": spec.convention}
    return Channels(entries, spec.unit, **options), kept


def _channel(frequency: float, band: Band | None, files: Files) -> float | Bandpass:
    if band is None:
        return frequency
    keys: Keywords = band.model_dump(exclude_none=True) | {"frequency": frequency}
    where = f"The band at {frequency:g} GHz"
    if len(kinds := keys.keys() & {"file", *_SHAPES}) != 1:
        raise InputError(f"{where} needs exactly one of `top_hat`, `gaussian` and `file`.")
    if "file" in kinds:
        return read_bandpass(files.path(keys.pop("file")), **keys)
    if stray := keys.keys() & {"channel", "columns", "frequency_unit", "frequency_range"}:
        raise InputError(f"{where} has no file, so `{min(stray)}` has no meaning. Remove it.")
    kind = kinds.pop()
    return _SHAPES[kind](fractional_width=keys.pop(kind), **keys)


def run_instruments(spec: Data, nu: np.ndarray, in_table: Sequence[str] | None) -> list[str]:
    """The instrument of each channel, excluded ones too, or "". The key overrules the table."""
    labels = [entry.instrument or "" for entry in spec.maps] or list(in_table or [""] * len(nu))
    stated: dict[int, str] = {}
    for name, frequencies in spec.instruments.items():
        for frequency in frequencies:
            for row in np.flatnonzero(rows_at(nu, frequency, "instruments")).tolist():
                if stated.setdefault(row, name) != name:
                    raise InputError(
                        f"`instruments` gives {frequency:g} GHz to both {stated[row]!r} and "
                        f"{name!r}. To tell rows at one frequency apart, give the table a column "
                        "`instrument`."
                    )
    return [stated.get(row, label) for row, label in enumerate(labels)]


def run_calibration(
    spec: Data,
    in_table: Float[np.ndarray, " channel"] | None,
    instruments: Sequence[str],
    kept: _PerChannel,
    has_data: _PerChannel,
    files: Files,
) -> Float[np.ndarray, "*kept"] | None:
    """The rms of each gain, or their covariance. A channel without data needs no gain."""
    if in_table is not None:
        if spec.calibration is not None:
            raise InputError("`calibration` is given both as a column and as a key. Remove one.")
        return _shared_by_instrument(in_table * has_data, instruments, kept)
    if spec.calibration is None:
        return None
    if isinstance(spec.calibration, dict):
        rms = _by_instrument(spec.calibration, instruments)
        return _shared_by_instrument(rms * has_data, instruments, kept)
    if isinstance(spec.calibration, str) and not files.path(spec.calibration).exists():
        raise InputError(
            f"`calibration` names the file {files.path(spec.calibration)}, which does not exist. "
            f'For a column of the table, write columns = {{ calibration = "{spec.calibration}" }}.'
        )
    given = _numbers_in(spec.calibration, files)
    if given.shape not in ((), kept.shape, kept.shape * 2):
        raise InputError(
            f"`calibration` needs one rms, or one for each of the {len(kept)} channels, excluded "
            "ones too, or a covariance with a row and a column for each. It may be simpler to "
            "give it by instrument, as in { VLA = 0.05 }."
        )
    if given.ndim == 2:
        _check_gains(np.sqrt(abs(np.diag(given))), 0)
        found = (given * np.outer(has_data, has_data))[np.ix_(kept, kept)]
    else:
        found = (given * has_data)[kept]
        _check_gains(given, int(np.count_nonzero(found)))
    return found if found.any() else None


def run_offsets(
    spec: Data, channels: Channels, kept: _PerChannel
) -> Float[np.ndarray, " kept"] | None:
    """The rms of each map's zero level, in the run's unit."""
    rms = np.zeros(len(channels))
    for place, row in enumerate(np.flatnonzero(kept) if spec.maps else ()):
        if (entry := spec.maps[row]).offset_rms:
            factors = np.asarray(channels.factor_to(entry.offset_unit or spec.unit))
            rms[place] = entry.offset_rms / factors[place]
    return rms if rms.any() else None


def run_correlation(
    spec: Data, kept: _PerChannel, files: Files
) -> Float[np.ndarray, "kept kept"] | None:
    """The correlation of the noise between the channels that are kept."""
    if spec.correlation is None:
        return None
    matrix = np.atleast_2d(_numbers_in(spec.correlation, files))
    if matrix.shape != kept.shape * 2 or not np.allclose(np.diag(matrix), 1):
        raise InputError(
            f"`correlation` needs a row and a column for each of the {len(kept)} channels, "
            "excluded ones too, and ones on its diagonal."
        )
    return matrix[np.ix_(kept, kept)]


def correlated(
    sigma: np.ndarray | Covariance, correlation: np.ndarray | None
) -> np.ndarray | Covariance:
    """The noise with that correlation between channels, within each Stokes parameter."""
    if correlation is None:
        return sigma
    if isinstance(sigma, Covariance):
        raise InputError("Give `correlation` or `covariance`, but not both.")
    has_stokes = sigma.ndim == 3
    if sigma.ndim > 1 and sigma.shape[-1] == 1:  # the same in all pixels
        sigma = sigma[..., 0]
    # The signs keep a negative sigma's variance negative, for the fit to flag.
    matrix = np.einsum("ij,i...,j...->ij...", correlation, sigma, np.abs(sigma))
    if not has_stokes:
        return Covariance(matrix)
    both = np.zeros(sigma.shape[:2] + sigma.shape)
    for stokes in range(sigma.shape[1]):
        both[:, stokes, :, stokes] = matrix[:, :, stokes]
    return Covariance(both, between="both")


def _shared_by_instrument(
    rms: Float[np.ndarray, " channel"], instruments: Sequence[str], kept: _PerChannel
) -> Float[np.ndarray, "kept kept"] | None:
    rows = np.flatnonzero(kept).tolist()
    _check_gains(rms, len({instruments[row] or row for row in rows if rms[row]}))
    names = [instruments[row] for row in rows]
    return gain_covariance(rms[kept], names) if rms[kept].any() else None


def _by_instrument(given: Mapping[str, float], instruments: Sequence[str]) -> np.ndarray:
    """Each channel's rms. A full name overrules a pattern, and a longer pattern a shorter."""
    if given and not any(instruments):
        raise InputError(
            "`calibration` is given by instrument, but no channel has one. Give the table a column "
            "`instrument`, list frequencies as in instruments = { VLA = [1.4, 5] }, or give each "
            "map an `instrument`."
        )
    known, rms = dict.fromkeys(instruments), dict[str, float]()
    for key in sorted(given, key=lambda key: ("*" not in key, len(key))):
        if not (names := [name for name in known if matches(key, name)]):
            raise unknown_name("instrument in `calibration`,", key, filter(None, known))
        rms |= dict.fromkeys(names, given[key])
    return np.array([rms.get(name, 0.0) for name in instruments])


def _check_gains(rms: np.ndarray, count: int) -> None:
    if (is_bad := ~((rms >= 0) & (rms < 1))).any():
        raise InputError(
            f"`calibration` gives a gain the rms {rms[is_bad][0]:g}, but that is a fraction from 0 "
            "to under 1. For 5% give 0.05, or 0.0025 in a matrix, which is a covariance."
        )
    if count > MOST_UNKNOWNS:
        raise InputError(
            f"`calibration` gives {count:,} gains, and a fit may have {MOST_UNKNOWNS} unknowns. "
            "Give it by instrument, as in { VLA = 0.05 }, or use fewer channels."
        )
