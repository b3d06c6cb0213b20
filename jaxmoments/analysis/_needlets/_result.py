"""What a needlet ILC gives: a map, the weights that made it, and a first look at its power."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxmoments._core import MOST_NSIDE, InputError, format_table
from jaxmoments._sphere import (
    Healpix,
    Modes,
    Sphere,
    lmax_of,
    log_gaussians,
    mode_spectra,
    nside_of,
)
from jaxmoments.analysis._ilc import as_counts
from jaxmoments.analysis._needlets._grids import to_healpix
from jaxmoments.analysis._needlets._scale import Needlets, areas
from jaxmoments.analysis._needlets._sky import (
    Gaps,
    Rows,
    analysed,
    at_nside,
    channel_modes,
    gaps_in,
)
from jaxmoments.instrument import Channels, SkyMaps

_FAINTEST = 1e-2  # of the beam


class NeedletILC(eqx.Module):
    """A map that `needlet_ilc` has cleaned. Printing it gives a table of its scales.

    Attributes:
        map: The kept amplitude, or its Q and U, in RING order at the finest nside of the channels.
        e_and_b: The same as maps of E and B; or None for intensity.
        fwhm: The Gaussian beam of those maps, in arcmin.
        windows: Each scale's needlet. Their squares add up to 1.
        used: Which channels take part in each scale.
        kept, removed: The component that is kept, and the terms that each scale removes.
        radius: How far each scale's covariance reaches where nothing is masked, in degrees.
        bias: The most that chance correlations take from the kept component's power, as a share
            of it, on average over each scale's modes.
        rms_penalty: The rms of the whole map, the kept signal included, over that of an ILC with no
            constraint. It is the median over the sky.
        response_error: The furthest that any response in any cell is from 1 or 0.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> maps = np.random.default_rng(0).normal(size=(3, 12 * 16**2))
        >>> channels = jm.Channels([30.0, 44.0, 70.0], "uK_CMB")
        >>> cleaned = jm.analysis.needlet_ilc(model, channels, maps, fwhm=0.0)
        >>> np.allclose(cleaned.apply(maps), cleaned.map), cleaned.weights(0, nside=4).shape
        (True, (3, 192))
    """

    map: Float[np.ndarray, "*stokes pixel"]
    e_and_b: Float[np.ndarray, "2 pixel"] | None
    channels: Channels
    windows: Float[np.ndarray, "scale ell"]
    used: Bool[np.ndarray, "scale channel"]
    radius: Float[np.ndarray, " scale"]
    bias: Float[np.ndarray, " scale"]
    rms_penalty: Float[np.ndarray, "*field scale"]
    response_error: Float[np.ndarray, "*field scale"]
    _weights: tuple[Float[np.ndarray, "field used row column"], ...]
    _grids: Int[np.ndarray, "scale 2"]  # the rows of cells, and the needlets' rows in each
    _factors: Float[np.ndarray, "channel ell"]
    _tilt: Float[np.ndarray, " ell"]
    _counts: Float[np.ndarray, " any_pixel"] | None  # the mask, for the mean intensity
    _nsides: tuple[int, ...] = eqx.field(static=True)
    fwhm: float = eqx.field(static=True)
    kept: str = eqx.field(static=True)
    removed: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @property
    def stokes(self) -> str:
        """Whether the maps hold "I" or "QU"."""
        return "I" if self.e_and_b is None else "QU"

    def apply(
        self, maps: Float[ArrayLike, "*split channel pixel"] | Sequence[ArrayLike]
    ) -> Float[np.ndarray, "*split pixel"]:
        """The same weights on other maps with the same beams, such as splits, noise or foregrounds.

        It is linear, and gives `map` for the data. An array may have a first axis of splits. The
        result is NaN in the gaps of the data, and in those of these maps.
        """
        if getattr(maps, "ndim", 0) == self.map.ndim + 2:
            return np.stack([self.apply(split) for split in maps])  # type: ignore[union-attr]
        rows = Rows(SkyMaps(self.channels, maps, stokes=self.stokes, pixel_window=False))
        if (nsides := rows.nsides) != self._nsides:
            raise InputError(
                f"These maps have the nsides {nsides}, but the weights are for {self._nsides}."
            )
        gaps = gaps_in(rows, self.channels, np.isnan(np.atleast_2d(self.map)[0]))
        modes, means = channel_modes(rows, self._factors, gaps, self._counts)
        total = no_modes(len(self.stokes), self.windows.shape[1] - 1)
        for scale, weights in enumerate(self._weights):
            for field, own in enumerate(weights):
                used = [modes[place][field] for place in np.flatnonzero(self.used[scale])]
                needlets = Needlets(used, self.windows[scale], self._tilt, *self._grids[scale])
                needlets.add_weighted(own, total[field])
        return sky_map(total, mean_of(self._weights[0][0], means[self.used[0]]), gaps)

    def weights(self, scale: int, *, nside: int = 64) -> Float[np.ndarray, "channel *field pixel"]:
        """One scale's weights as maps in RING order: for I, or for E and for B.

        They act on maps at the common beam, and are zero for a channel that takes no part.
        """
        count = len(self._weights)
        if not isinstance(scale, int | np.integer) or not -count <= scale < count:
            raise InputError(f"`scale` must be a whole number below {count}, not {scale!r}.")
        if not isinstance(nside, int | np.integer) or not 1 <= nside <= MOST_NSIDE:
            raise InputError(f"`nside` must be a whole number up to {MOST_NSIDE}, not {nside!r}.")
        maps = np.zeros((len(self.channels), len(self.stokes), 12 * nside**2))
        maps[self.used[scale]] = to_healpix(self._weights[scale], nside).swapaxes(0, 1)
        return maps[:, 0] if self.stokes == "I" else maps

    def __repr__(self) -> str:
        fields = ["rms penalty"] if self.stokes == "I" else ["E penalty", "B penalty"]
        rows = [
            (
                span_of(window),
                *map(str, (self.used[scale].sum(), len(self.removed[scale]))),
                f"{self.radius[scale]:.1f}",
                f"{self.bias[scale]:.2%}",
                *(f"{penalty:.3g}" for penalty in np.atleast_2d(self.rms_penalty)[:, scale]),
            )
            for scale, window in enumerate(self.windows)
        ]
        header = ("multipoles", "channels", "removed", "radius (deg)", "bias", *fields)
        names = dict.fromkeys(name for own in self.removed for name in own)
        summary = (
            f"keeps {self.kept}, with a beam of {self.fwhm:g} arcmin; "
            f"removes {', '.join(names) or 'nothing by constraint'}"
        )
        return "\n".join([*format_table(header, rows), summary])


def span_of(window: Float[np.ndarray, " ell"]) -> str:
    return "{} to {}".format(*np.flatnonzero(window)[[0, -1]])


def no_modes(fields: int, lmax: int) -> Modes:
    return np.zeros((fields, (lmax + 1) * (lmax + 2) // 2), complex)


def mean_of(weights: Float[np.ndarray, "used row column"], means: np.ndarray) -> float:
    """The channels' means meet the mean weights, so that a zero level leaves no pattern."""
    return float((weights * areas(weights.shape[1])).sum(axis=(1, 2)) @ means)


def sky_map(modes: Modes, mean: float, gaps: Gaps) -> Float[np.ndarray, "*stokes pixel"]:
    """Intensity from one field, or Q and U from E and B."""
    values = Sphere(Healpix(nside_of(gaps)), lmax_of(modes)).maps(modes, 2 * (len(modes) - 1))
    values += mean
    values[:, gaps] = np.nan
    return values[0] if len(values) == 1 else values


def pseudo_spectra(
    cleaned: NeedletILC, mask: Float[np.ndarray, " any_pixel"] | None
) -> Float[np.ndarray, "field ell"]:
    """TT, or EE and BB, under the mask: over its mean square and the beam, and not decoupled.

    They end at `2 nside`, or where the beam falls to 1%. E and B are masked as scalar maps.
    """
    maps = cleaned.map[None] if cleaned.e_and_b is None else cleaned.e_and_b
    nside, spin = nside_of(maps), 2 * (len(maps) - 1)
    weights = np.isfinite(maps[0]) * (1.0 if mask is None else at_nside(as_counts(mask), nside))
    lmax = min(cleaned.windows.shape[1] - 1, 2 * nside)
    beam = np.exp(log_gaussians(np.array([cleaned.fwhm]), lmax, spin)[0])
    maps = np.nan_to_num(maps)
    if not spin:
        maps -= np.average(maps[0], weights=weights)
    modes = np.array([analysed(row[None] * weights, lmax) for row in maps])
    spectra = mode_spectra(modes)[:, 0, 0] / np.mean(weights**2)
    return spectra[:, beam >= _FAINTEST] / beam[beam >= _FAINTEST] ** 2
