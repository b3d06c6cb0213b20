"""The arguments of a measurement of band-powers, checked: bins, weights, beams and fields."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, Numbers, as_values, is_missing, unknown_name
from jaxmoments._sphere import pixel_window
from jaxmoments.analysis._band_powers._cut_sky import CutSky
from jaxmoments.analysis._band_powers._decoupling import Bins, Rows
from jaxmoments.analysis._spectra import bin_limits, d_ell_factor
from jaxmoments.instrument import FIELDS, SkyMaps, up_to

MOST_ITERATIONS = 20
_MOST_MULTIPOLE = 6143  # that of nside 2048
_MOST_BAND_POWERS = 12_000  # whose covariance takes 1.2 GB
_LEAST_RESPONSE = 1e-30
_BINNINGS = ("C_l", "D_l")


def whole(given: object, what: str, low: int, high: int) -> int:
    """A whole number within those bounds."""
    number = np.asarray(as_values(given, what))
    if number.ndim or not low <= number <= high or number % 1:
        raise InputError(f"{what} must be a whole number from {low} to {high} here, not {given}.")
    return int(number)


def checked_lmax(sky: SkyMaps, lmax: int | None) -> int:
    """By default, all that the pixels hold."""
    if (grid := sky._grid).lmax > _MOST_MULTIPOLE:
        raise InputError(f"The maps have {grid}. Degrade them to nside 2048, or 1.8 arcmin.")
    return whole(grid.lmax if lmax is None else lmax, "`lmax`", 2, grid.lmax)


def checked_modes(modes: str | None, stokes: str) -> tuple[str, str]:
    """The fields to measure, and the Stokes parameters that they need."""
    modes = ("T" if stokes == "I" else "B") if modes is None else modes
    if not isinstance(modes, str) or not 0 < len(modes) == len(set(modes) & set("TEB")):
        raise InputError(f'`modes` must be any of T, E and B, such as "B" or "TEB", not {modes!r}.')
    if lacking := set(modes) - set(FIELDS[stokes]):
        raise InputError(f"Maps of {stokes} have no {min(lacking)}. Take it out of `modes`.")
    return modes, "I" * ("T" in modes) + "QU" * (modes != "T")


def checked_bins(given: Sequence[int], binning: str, lmax: int, rows: int) -> Bins:
    """For the spectra between that many rows."""
    if binning not in _BINNINGS:
        raise unknown_name("`binning`", binning, _BINNINGS)
    low, high = bin_limits(given)
    if low[0] < 2 or high[-1] > lmax + 1:
        raise InputError(
            f"The bins run from l = {low[0]} to {high[-1] - 1}, but must lie within 2 and {lmax}, "
            "which is `lmax` or the most that the pixels hold. Change `edges`."
        )
    if (size := len(low) * math.comb(rows + 1, 2)) > _MOST_BAND_POWERS:
        raise InputError(
            f"That makes {size:,} band-powers, and a covariance may have {_MOST_BAND_POWERS:,}. "
            "Take fewer bins, channels or `modes`."
        )
    ell = np.maximum(np.arange(lmax + 1), 1)
    factor = d_ell_factor(ell) if binning == "D_l" else np.ones(lmax + 1)
    return Bins.of(np.append(low, high[-1]), factor)


def checked_weights(
    given: Numbers | None, sky: SkyMaps, purify: bool
) -> Float[np.ndarray, "#channel pixel"]:
    """One map for all channels, or one for each. By default it is the mask."""
    grid, count = sky._grid, len(sky.channels)
    is_used = np.ones(grid.size, bool) if sky.mask is None else np.ravel(sky.mask)
    if given is None:
        if purify and grid.mean(1.0 * is_used) < 1 - 1e-6:
            raise InputError(
                "Pure B modes need `weights` that fall smoothly to zero at the edges. Give those "
                "of jm.analysis.apodise(sky, degrees)."
            )
        return 1.0 * is_used[None]
    weights = np.asarray(as_values(given, "`weights`"))
    if weights.shape not in (grid.shape, (count, *grid.shape)):
        raise InputError(
            f"`weights` has the shape {weights.shape}. Give one map of {grid.size:,} pixels, as "
            f"{grid.shape}, or one for each of the {count} channels."
        )
    weights = np.where(is_missing(weights), 0, weights).reshape(-1, grid.size)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any(axis=1).all()):
        raise InputError("`weights` must be finite, nowhere negative, and somewhere positive.")
    if len(weights) > 1 and not (overlaps := weights @ weights.T > 0).all():
        raise InputError(
            "The `weights` of channels {} and {}, counting from 0, do not overlap. Measure them "
            "apart.".format(*np.argwhere(~overlaps)[0])
        )
    if beyond := np.count_nonzero(weights.any(axis=0) & ~is_used):
        raise InputError(
            f"`weights` is not zero in {beyond:,} pixels that the mask leaves out. Multiply it by "
            "jm.analysis.apodise(sky, degrees)."
        )
    return weights


def rows_of(sky: SkyMaps, cuts: list[CutSky], modes: str, bins: Bins) -> Rows:
    """Every field that the maps have, of which `modes` are chosen in each channel."""
    fields, count, lmax = FIELDS[sky.stokes], len(cuts), len(bins.factor) - 1
    beams = []
    for field in fields:
        spin = 2 * (field != "T")
        tables = np.asarray(sky._whole_beam_tables(lmax, spin))[:, 0]
        if sky.pixel_window:
            windows = {c: pixel_window(sky._grid, lmax, spin, c.weights**2) for c in set(cuts)}
            tables = tables * [windows[cut] for cut in cuts]
        beams.append(tables)
    transfer = np.eye(len(fields))[..., None] if sky.transfer is None else sky.transfer
    roots = np.broadcast_to(
        np.sqrt(up_to(transfer, lmax)), (count, *transfer.shape[-3:-1], lmax + 1)
    )
    kept = np.moveaxis(np.diagonal(roots, axis1=1, axis2=2), -1, 1)
    leaked = (roots * (1 - np.eye(len(fields)))[..., None]).sum(axis=2)
    rows = Rows(
        fields * count,
        [cut for cut in cuts for _ in fields],
        *(each.reshape(-1, lmax + 1) for each in (np.stack(beams, axis=1), kept, leaked)),
        (len(fields) * np.arange(count)[:, None] + [fields.index(mode) for mode in modes]).ravel(),  # type: ignore[call-arg]
    )
    first, end = bins.edges[[0, -1]]
    for what, response in {"beam": rows.beams, "transfer matrix": rows.kept}.items():
        if (lost := np.argwhere(response[:, first:end].T < _LEAST_RESPONSE)).size:
            raise InputError(
                f"The {what} of channel {lost[0, 1] // len(fields)}, counting from 0, leaves "
                f"nothing at l = {first + lost[0, 0]}. Keep the bins clear of that"
                + (", and give `fwhm` in arcmin." if what == "beam" else ".")
            )
    return rows


def checked_fiducial(given: Numbers, rows: int, lmax: int) -> np.ndarray:
    """A model's `C_l` between the chosen rows."""
    spectra = np.asarray(as_values(given, "`fiducial`"))
    if spectra.shape[:-1] != (rows, rows) or spectra.shape[-1] <= lmax:
        raise InputError(
            f"`fiducial` has the shape {spectra.shape}. Give `C_l` as ({rows}, {rows}, "
            f"ell), from l = 0 to {lmax} or more."
        )
    spectra = np.where(np.arange(lmax + 1) >= 2, spectra[..., : lmax + 1], 0)
    if np.isfinite(spectra).all() and np.allclose(spectra, spectra.swapaxes(0, 1), atol=0):
        values = np.linalg.eigvalsh(spectra.T)
        if (values[:, 0] >= -1e-6 * values[:, -1]).all():
            return spectra
    raise InputError(
        "`fiducial` must be finite, symmetric in the channels, and without negative eigenvalues. "
        "Give a model's spectra, such as those of `cross_spectra`."
    )
