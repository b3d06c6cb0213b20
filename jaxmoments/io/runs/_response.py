"""A run file's functions of the multipole: beams, noise spectra and transfer matrices."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmoments._core import MOST_MULTIPOLE, InputError, Keywords
from jaxmoments.instrument import FIELDS, as_noise_spectra, up_to
from jaxmoments.io.runs._files import Files
from jaxmoments.io.runs._schema import Data, MapEntry, NoiseSpectrum, Spectra
from jaxmoments.io.tables import multipoles, read_table

Rows = Float[np.ndarray, "column ell"]


def spectra_in(path: Path, columns: Sequence[int] | None) -> tuple[np.ndarray, Rows]:
    """The multipoles of a table, and these of its columns, counting from 1; by default all."""
    table = read_table(path)
    ell, first = multipoles(table)
    if ell[0] not in (0, 1, 2) or (np.diff(ell) != 1).any():
        raise InputError(f"The first column of {path} must list every multipole, from 0, 1 or 2.")
    if columns is None:  # a separator at the end of each line makes an empty column
        columns = [
            c + 1 for c in range(first - 1, table.width) if np.isfinite(table.numbers(c)).any()
        ]
    if wrong := [column for column in columns if not first <= column <= table.width]:
        raise InputError(
            f"The spectra of {path} are in columns {first} to {table.width}, not {wrong[0]}."
        )
    rows = np.reshape([table.numbers(column - 1) for column in columns], (-1, len(ell)))
    return ell[ell <= MOST_MULTIPOLE], rows[:, ell <= MOST_MULTIPOLE]


def _from_zero(path: Path, columns: list[int] | None, key: str, counts: Sequence[int]) -> Rows:
    """One of the allowed numbers of columns. The first row stands for any multipoles below it."""
    ell, rows = spectra_in(path, columns)
    if len(rows) not in counts:
        allowed = " or ".join(map(str, sorted(set(counts))))
        raise InputError(
            f"`{key}` takes {allowed} of the columns of {path}, not {len(rows)}. Choose with "
            "`columns`, counting from 1."
        )
    if not np.isfinite(rows).all():
        raise InputError(f"`{key}` needs a number at every multipole of {path}. Fill its gaps.")
    return np.pad(rows, [(0, 0), (int(ell[0]), 0)], "edge")


def beam_tables(entries: Sequence[MapEntry], lmax: int, files: Files) -> Keywords:
    """`beams` and `beam_frequencies` for a SkyMaps. A map without a table gets ones to `lmax`."""
    if not any(entry.beam for entry in entries):
        return {}
    frequencies = [(entry.beam and entry.beam.frequencies) or [] for entry in entries]
    if len(counts := set(map(len, frequencies))) > 1:
        raise InputError("Give every map's `beam` the same number of `frequencies`, or none.")
    count = counts.pop()
    tables = [
        _from_zero(files.path(beam.file), beam.columns, "beam", [count or 1])
        if (beam := entry.beam)
        else np.ones((1, lmax + 1))
        for entry in entries
    ]
    if count:
        return {"beams": tables, "beam_frequencies": frequencies}
    return {"beams": [table[0] for table in tables]}


def noise_spectra(
    spec: Data, entries: Sequence[MapEntry], lmax: int, files: Files
) -> Float[np.ndarray, "channel field ell"] | None:
    """Each map's `noise_spectrum`, or else the one under [data], or else white noise."""
    given = [entry.noise_spectrum or spec.noise_spectrum for entry in entries]
    if not any(given):
        return None
    spectra = [
        as_noise_spectra(_noise_spectrum(keys, spec.stokes, lmax, files), 1, spec.stokes)[0]
        for keys in given
    ]
    return np.array([up_to(rows, lmax + 1, 1.0) for rows in spectra])


def _noise_spectrum(keys: NoiseSpectrum | None, stokes: str, lmax: int, files: Files) -> np.ndarray:
    if keys is None:
        return np.ones(1)
    if keys.file and keys.knee is None and keys.slope is None:
        counts = 1, len(FIELDS[stokes])
        rows = _from_zero(files.path(keys.file), keys.columns, "noise_spectrum", counts)
        return rows[0] if len(rows) == 1 else rows[None]
    if keys.file or keys.columns or keys.knee is None or keys.slope is None:
        raise InputError("`noise_spectrum` needs either a `file`, or a `knee` and a `slope`.")
    return 1 + (np.arange(max(lmax, keys.knee) + 1).clip(1) / keys.knee) ** keys.slope


def transfer_matrices(
    spec: Data, entries: Sequence[MapEntry], lmax: int, files: Files
) -> Float[np.ndarray, "channel field field ell"] | None:
    """Each map's `transfer`, or else the one under [data], or else the identity."""
    given = [entry.transfer or spec.transfer for entry in entries]
    if not any(given):
        return None
    return np.array([_transfer(keys, len(FIELDS[spec.stokes]), lmax, files) for keys in given])


def _transfer(keys: Spectra | None, fields: int, lmax: int, files: Files) -> np.ndarray:
    """The columns hold one factor for all fields, the diagonal, or the matrix row by row."""
    rows = np.ones((1, 1))
    if keys is not None:
        rows = _from_zero(files.path(keys.file), keys.columns, "transfer", (1, fields, fields**2))
    rows = up_to(rows, lmax)
    if len(rows) == fields**2:
        return rows.reshape(fields, fields, -1)
    return np.eye(fields)[..., None] * rows
