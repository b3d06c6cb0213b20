"""What an observation does to each multipole: beams, the colour of the noise, and filtering."""

import functools

import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    AnyArray,
    InputError,
    Numbers,
    Values,
    array_module,
    as_frequencies,
    as_values,
    is_traced,
    replaced,
)
from jaxmoments.instrument._channels import Channels

FIELDS = {"I": "T", "QU": "EB", "IQU": "TEB"}

_MOST_FREQUENCIES = 200  # at which one channel's beam is tabulated
_MOST_BEYOND_TABLE = 1e-2  # of a band's weight, for which the beam at the table's end stands in
_SPLINE_DEGREE = 5


def spin_parts(stokes: str) -> list[tuple[slice, int]]:
    """The rows of intensity and of polarisation among the Stokes parameters, with their spins."""
    return [(slice(0, 1), 0)] * ("I" in stokes) + [(slice(len(stokes) - 2, None), 2)] * (
        "Q" in stokes
    )


def as_beams(
    given: AnyArray, frequencies: Numbers | None, channels: Channels, stokes: str
) -> tuple[Float[Values, "channel frequency ell"], Float[np.ndarray, "channel frequency"] | None]:
    """Checked tables and their frequencies. Shorter tables are padded with NaN."""
    count, ndim = len(channels), 1 if frequencies is None else 2
    if isinstance(given, list | tuple) and len(given) and np.ndim(given[0]):
        rows = [as_values(row, "`beams`") for row in given]
    else:
        table = as_values(given, "`beams`")
        rows = [table] * count if table.ndim <= 1 else list(table)
    shape = rows[0].shape[:-1] if rows else ()
    if len(rows) != count or any(
        row.ndim != ndim or row.shape[:-1] != shape or row.shape[-1] < 3 for row in rows
    ):
        raise InputError(
            f"`beams` must hold b_l from l = 0 for each of the {count} channels: as (ell,) for "
            "all, as (channel, ell), or as (channel, frequency, ell) with `beam_frequencies`."
        )
    xp, length = array_module(rows), _checked_length(max(row.shape[-1] for row in rows), "`beams`")
    rows = [xp.atleast_2d(row) for row in rows]
    if stokes == "QU":  # tables for polarisation often hold zeros where it has no modes
        rows = [xp.where(np.arange(row.shape[-1])[None] < 2, 1, row) for row in rows]
    if xp is np and not all(np.isfinite(row).all() and (row[:, :3] > 0).all() for row in rows):
        raise InputError("`beams` must be finite, and positive at the lowest multipoles.")
    padded = [xp.pad(r, [(0, 0), (0, length - r.shape[-1])], constant_values=np.nan) for r in rows]
    if frequencies is None:
        return xp.stack(padded), None
    return xp.stack(padded), _checked_frequencies(frequencies, channels, shape[0])


def _checked_frequencies(given: Numbers, channels: Channels, count: int) -> np.ndarray:
    if is_traced(given):
        raise InputError("`beam_frequencies` cannot be traced. Give them as a NumPy array.")
    nu = np.asarray(as_frequencies(given, "`beam_frequencies`"))
    if nu.shape != (len(channels), count) or not (np.diff(nu) > 0).all():
        raise InputError(
            f"`beam_frequencies` has the shape {nu.shape}. Give rising frequencies in GHz as "
            f"(channel, frequency), which is {(len(channels), count)} for these `beams`."
        )
    if not 2 <= count <= _MOST_FREQUENCIES:
        raise InputError(f"A beam may have 2 to {_MOST_FREQUENCIES} frequencies, not {count}.")
    if not is_traced(channels):
        nodes, weights = band_rule(in_full(channels))
        is_beyond = (nodes < nu[:, 0] * (1 - 1e-9)) | (nodes > nu[:, -1] * (1 + 1e-9))
        shares = np.average(is_beyond, axis=0, weights=np.abs(weights))
        if shares[worst := shares.argmax()] > _MOST_BEYOND_TABLE:
            raise InputError(
                f"{shares[worst]:.0%} of the band at {channels.frequencies[worst]:g} GHz lies "
                f"beyond its `beam_frequencies`, {nu[worst, 0]:g} to {nu[worst, -1]:g} GHz. "
                "Tabulate the beam across the band."
            )
    return nu


def in_full(channels: Channels) -> Channels:
    """The channels with a node at every row of each band, as a steep beam needs."""
    return replaced(channels, _shapes=tuple(s and s.in_full for s in channels._shapes))


def band_rule(
    channels: Channels,
) -> tuple[Float[Values, "node channel"], Float[Values, "node channel"]]:
    """The nodes of each band and their weights, also where no channel has a band."""
    if channels._shapes:
        return channels._rule()
    return channels.frequencies[None], np.ones((1, len(channels)))


def beam_shares(
    frequencies: tuple[tuple[float, ...], ...], nodes: Float[Values, "node channel"]
) -> Float[Values, "frequency node channel"]:
    """How much each row of a channel's table counts at each node, by spline interpolation."""
    xp, columns = array_module(nodes), []
    for own, nu in zip(frequencies, nodes.T, strict=True):
        breaks, coefficients = map(xp.asarray, _cardinal_splines(own))
        nu = xp.clip(nu, own[0], own[-1])
        piece = xp.clip(xp.searchsorted(breaks, nu) - 1, 0, len(breaks) - 1)
        total, offset = 0, (nu - breaks[piece])[:, None]
        for coefficient in coefficients:
            total = total * offset + coefficient[piece]
        columns.append(total.T)  # type: ignore[attr-defined]
    return xp.stack(columns, axis=-1)


@functools.lru_cache(maxsize=128)
def _cardinal_splines(frequencies: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The start of each piece, and `(power, piece, frequency)` with the highest power first."""
    from scipy.interpolate import make_interp_spline
    from scipy.special import factorial

    degree = min(_SPLINE_DEGREE, len(frequencies) - 1)
    spline = make_interp_spline(frequencies, np.eye(len(frequencies)), degree)
    breaks = np.unique(spline.t)[:-1]
    return breaks, np.array([spline(breaks, k) / factorial(k) for k in range(degree, -1, -1)])


def as_noise_spectra(given: Numbers, count: int, stokes: str) -> Float[Values, "channel field ell"]:
    """The noise's power over that of white noise, for each of T, E and B that the maps have."""
    spectra, fields = as_values(given, "`noise_spectra`"), len(FIELDS[stokes])
    if spectra.shape[:-1] not in ((), (count,), (count, fields)) or not spectra.ndim * spectra.size:
        raise InputError(
            f"`noise_spectra` has the shape {spectra.shape}. Give it from l = 0, as (ell,), "
            f"({count}, ell), or ({count}, {fields}, ell) for {FIELDS[stokes]}."
        )
    length, xp = _checked_length(spectra.shape[-1], "`noise_spectra`"), array_module(spectra)
    spectra = xp.broadcast_to(
        spectra[:, None] if spectra.ndim == 2 else spectra, (count, fields, length)
    )
    spectra = xp.where(_has_modes(stokes, length)[None], spectra, 1)
    if xp is np and not ((spectra > 0) & (spectra < np.inf)).all():
        raise InputError(
            "`noise_spectra` must be positive and finite. For 1/f noise, start from l = 1, as in "
            "1 + (np.maximum(ell, 1) / knee) ** slope."
        )
    if xp is np and not ((spectra[..., -1] > 0.1) & (spectra[..., -1] < 10)).all():
        raise InputError(
            "`noise_spectra` is the noise's power over that of the white noise of `sigma`, so it "
            "must end near 1. Divide N_l by its white level, or extend it to higher multipoles."
        )
    return spectra


def excess_variance(
    spectra: Float[Values, "channel field ell"], stokes: str, lmax: int
) -> Float[Values, "channel stokes"]:
    """The variance that coloured noise adds, over the white one and the pixel's solid angle."""
    excess = spectra[..., : lmax + 1] - 1
    excess = excess @ (2 * np.arange(excess.shape[-1]) + 1.0) / (4 * np.pi)
    if stokes == "I":
        return excess
    shared = excess[:, -2:].mean(axis=1, keepdims=True)  # Q and U each have half of E and of B
    return array_module(excess).concatenate([excess[:, :-2], shared, shared], axis=1)


def as_transfer(
    given: Numbers, count: int, stokes: str
) -> Float[Values, "channel field field ell"]:
    """The power in each of T, E and B after filtering, for a unit of power in each before."""
    matrix, fields = as_values(given, "`transfer`"), len(FIELDS[stokes])
    if matrix.shape[:-1] not in ((fields, fields), (count, fields, fields)) or not matrix.size:
        raise InputError(
            f"`transfer` has the shape {matrix.shape}. Give a matrix between {FIELDS[stokes]} from "
            f"l = 0, as ({fields}, {fields}, ell) or ({count}, {fields}, {fields}, ell)."
        )
    length, xp = _checked_length(matrix.shape[-1], "`transfer`"), array_module(matrix)
    if xp is np and not ((matrix >= 0) & (matrix < np.inf)).all():
        raise InputError("`transfer` acts on power, so it must be finite and nowhere negative.")
    if xp is np and stokes == "IQU" and (matrix[..., 0, 1:, :] + matrix[..., 1:, 0, :]).any():
        raise InputError("`transfer` may mix E with B, but neither with T. Set those entries to 0.")
    return xp.broadcast_to(matrix, (count, fields, fields, length))


def is_common(rows: Values | None) -> bool:
    """Whether all channels have the same row. Traced rows cannot be checked, and count as equal."""
    if rows is None or is_traced(rows):
        return True
    return np.allclose(rows, rows[:1], rtol=1e-6, atol=1e-9, equal_nan=True)


def _has_modes(stokes: str, length: int) -> np.ndarray:
    return np.array([np.arange(length) >= 2 * (field != "T") for field in FIELDS[stokes]])


def _checked_length(length: int, what: str) -> int:
    if length > MOST_MULTIPOLE + 1:
        raise InputError(f"{what} may reach the multipole {MOST_MULTIPOLE:,}. Cut it there.")
    return length


def up_to(table: AnyArray, lmax: int, beyond: float | None = None) -> AnyArray:
    """The table at the multipoles to `lmax`. Beyond its end it has that value, or else its last."""
    ell = np.arange(lmax + 1)
    values = table[..., np.minimum(ell, table.shape[-1] - 1)]
    is_within = (ell < table.shape[-1]).reshape((1,) * (table.ndim - 1) + (-1,))
    return values if beyond is None else array_module(table).where(is_within, values, beyond)
