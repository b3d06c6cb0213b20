"""Maps as an experiment delivers them, with all that is needed to interpret them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxmoments._core import (
    ABSURD,
    AnyArray,
    InputError,
    Keywords,
    Values,
    array_module,
    as_float64,
    is_missing,
    is_traced,
    unknown_name,
)
from jaxmoments._sphere import Grid, Healpix, checked_widths
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._pixels import (
    CorrelatedNoise,
    as_mask,
    as_pixels,
    as_sigma,
    sigma_of_stokes,
)
from jaxmoments.instrument._response import (
    FIELDS,
    as_beams,
    as_noise_spectra,
    as_transfer,
)
from jaxmoments.instrument._telescope import Telescope

if TYPE_CHECKING:
    from astropy.wcs import WCS

# For `pixel_window`, where a run file or a call on arrays has left it out. Only the methods that
# depend on the window then refuse the maps.
UNSTATED: Any = ...

# The arguments that a SkyMaps has as attributes, but for its maps.
_DESCRIPTION = (
    "channels stokes sigma fwhm beams beam_frequencies noise_spectra transfer mask wcs"
).split()


class SkyMaps(Telescope):
    """Maps of the sky in several channels, with their beams, noise and mask.

    It stands for the channels and the arrays in `fit`, the ILCs and `measure_band_powers`. Maps
    are not copied, so they may be float32 or mapped from files. NaN marks what was not observed.

    Args:
        channels: The frequencies or bands, and the unit of the maps and of `sigma`.
        maps: `(channel, stokes, pixel)` in HEALPix's RING order, or `(channel, stokes, row,
            column)` with `wcs`. Intensity needs no Stokes axis. In a list, channels may differ
            in nside. Q and U follow HEALPix's convention.
        splits: In place of `maps`, two or more with independent noise, along a first axis. Their
            mean is the map.
        stokes: "I", "QU" or "IQU".
        pixel_window: Whether a pixel holds the sky's mean over its area, as in observed maps, and
            not its value at the centre, as in maps synthesised from harmonics.
        sigma: The white noise of the map, in any form that `fit` takes.
        fwhm: The width of one Gaussian beam, or of each channel's, in arcmin.
        beams: Tabulated `b_l` from l = 0, which multiply the Gaussians: `(ell,)`, `(channel,
            ell)`, or `(channel, frequency, ell)` for beams that vary within a band.
        beam_frequencies: The `(channel, frequency)` in GHz of such beams. A spline of up to the
            fifth degree joins them.
        noise_spectra: The noise's power over that of white noise, from l = 0: `(ell,)`,
            `(channel, ell)`, or `(channel, field, ell)` for the maps' T, E and B. The noise is
            `sigma` times a field with this spectrum, which is 1 beyond the table's end.
        transfer: What filtering did to the signal's power, from l = 0: `(field, field, ell)`, or
            one for each channel. For Q and U, `transfer[1, 0]` is the share of E that became B.
        mask: True where a pixel is used.
        wcs: The astropy WCS of maps in the plate carrée projection.
        nside: Without maps, the pixels of an observation that is yet to be simulated. With `wcs`,
            its `array_shape` gives them.

    Example:
        >>> channels, splits = jm.Channels([90.0, 150.0], "uK_CMB"), np.ones((2, 2, 2, 768))
        >>> sky = jm.SkyMaps(channels, splits=splits, stokes="QU", pixel_window=True, fwhm=[30, 20])
        >>> print(sky)
        SkyMaps of QU in 2 channels, in uK_CMB, at nside 8: 2 splits, beams, a pixel window
        >>> sky.maps.shape
        (2, 2, 768)
    """

    _maps: AnyArray
    _splits: AnyArray
    sigma: Values | CorrelatedNoise | None
    noise_spectra: Float[Values, "channel field ell"] | None
    mask: Bool[Values, "*pixels"] | None
    stokes: str = eqx.field(static=True)
    _pixel_window: bool = eqx.field(static=True)
    _header: str | None = eqx.field(static=True)  # the WCS, in a form that compares by value

    def __init__(
        self,
        channels: Channels,
        maps: Float[ArrayLike, "channel *stokes pixel"] | Sequence[ArrayLike] | None = None,
        *,
        splits: Float[ArrayLike, "split channel *stokes pixel"] | Sequence[Any] | None = None,
        stokes: str = "I",
        pixel_window: bool,
        sigma: Float[ArrayLike, "..."] | CorrelatedNoise | None = None,
        fwhm: Float[ArrayLike, "#channel"] | None = None,
        beams: Float[ArrayLike, "... ell"] | Sequence[ArrayLike] | None = None,
        beam_frequencies: Float[ArrayLike, "channel frequency"] | None = None,
        noise_spectra: Float[ArrayLike, "... ell"] | None = None,
        transfer: Float[ArrayLike, "*channel field field ell"] | None = None,
        mask: Bool[ArrayLike, "*pixels"] | None = None,
        wcs: "WCS | None" = None,
        nside: int | None = None,
    ) -> None:
        if not isinstance(channels, Channels):
            raise InputError(
                "`channels` must be Channels(frequencies, unit=...), not "
                f"{type(channels).__name__}."
            )
        if not isinstance(stokes, str) or stokes not in FIELDS:
            raise unknown_name("`stokes`", stokes, FIELDS)
        if pixel_window is not UNSTATED and not isinstance(pixel_window, bool | np.bool_):
            raise InputError(
                "`pixel_window` must be True, if a pixel holds the sky's mean over its area as in "
                "observed maps, or False, if it holds the value at its centre. It is "
                f"{pixel_window!r:.40}."
            )
        count = len(channels)
        self.channels, self.stokes = channels, stokes
        self._pixel_window = pixel_window if pixel_window is UNSTATED else bool(pixel_window)
        self._maps, self._splits, self._grids = as_pixels(
            maps, splits, nside, channels, stokes, wcs
        )
        self._header = None if wcs is None else wcs.celestial.to_header_string()
        self.mask = None if mask is None else as_mask(mask, self._grid)
        self.sigma = None if sigma is None else as_sigma(sigma, channels, stokes, self._grids)
        self.fwhm = checked_widths(0.0 if fwhm is None else fwhm, "`fwhm`", count)
        self._beams = self._beam_frequencies = self.noise_spectra = None
        if beams is not None:
            self._beams, nu = as_beams(beams, beam_frequencies, channels, stokes)
            self._beam_frequencies = None if nu is None else tuple(map(tuple, nu.tolist()))
        elif beam_frequencies is not None:
            raise InputError("`beam_frequencies` are those of `beams`. Give both, or neither.")
        if noise_spectra is not None:
            if sigma is None or isinstance(sigma, CorrelatedNoise):
                raise InputError(
                    "`noise_spectra` is relative to white noise that is independent between "
                    "channels. Give that as `sigma`, in numbers and not as a Covariance."
                )
            self.noise_spectra = as_noise_spectra(noise_spectra, count, stokes)
        self.transfer = None if transfer is None else as_transfer(transfer, count, stokes)

    @property
    def maps(self) -> AnyArray:
        """The maps, which are the mean of any splits. A list if the channels differ in nside."""
        if self._splits is None:
            return self._stacked(self._maps)
        rows = (self._map(k).reshape(self._shape(k)) for k in range(len(self.channels)))
        return self._stacked(tuple(rows))

    @property
    def splits(self) -> AnyArray:
        """The splits along a first axis, or None."""
        if not isinstance(self._splits, tuple):
            return self._splits
        return self._stacked(tuple(map(self._stacked, self._splits)))

    @property
    def pixel_window(self) -> bool:
        """Whether a pixel holds the sky's mean over its area."""
        if self._pixel_window is UNSTATED:
            raise InputError(
                "This depends on the pixel window, which is 30% of the power at l = 2 nside. Set "
                "`pixel_window`: true if a pixel holds the mean over its area, as in observed "
                "maps, or false for maps synthesised from harmonics."
            )
        return self._pixel_window

    @property
    def beams(self) -> AnyArray:
        """The tabulated beam of each channel, as a list; or None."""
        if self._beams is None:
            return None
        rows = [row if is_traced(row) else row[:, ~np.isnan(row[0])] for row in self._beams]
        return rows if self._beam_frequencies else [row[0] for row in rows]

    @property
    def beam_frequencies(self) -> Float[np.ndarray, "channel frequency"] | None:
        """The frequencies at which the beams are tabulated within their bands, or None."""
        return None if self._beam_frequencies is None else np.array(self._beam_frequencies)

    @property
    def nside(self) -> int | None:
        """The nside of the finest maps, or None for CAR maps."""
        return self._grid.nside if isinstance(self._grid, Healpix) else None

    @property
    def wcs(self) -> "WCS | None":
        """The WCS of CAR maps, or None."""
        if self._header is None:
            return None
        from astropy.wcs import WCS

        wcs = WCS(self._header, fix=False)
        wcs.array_shape = self._grid.shape
        return wcs

    def replace(self, **changes: Any) -> "SkyMaps":
        """A copy with other values for these arguments. New `maps` or `splits` replace either."""
        kept: Keywords = {name: getattr(self, name) for name in _DESCRIPTION}
        kept["pixel_window"] = self._pixel_window
        if not changes.keys() & {"maps", "splits", "nside"}:
            kept |= {"maps": self._maps, "splits": self._splits}
        if (kept | changes).get("maps") is None and (kept | changes).get("splits") is None:
            kept["nside"] = self.nside
        return SkyMaps(**kept | changes)

    def __repr__(self) -> str:
        count = len(self._grids)
        parts = {
            "no maps yet": self._maps is None and self._splits is None,
            f"{self._split_count} splits": self._splits is not None,
            "white noise": self.sigma is not None,
            "noise spectra": self.noise_spectra is not None,
            "beams": self._beams is not None or is_traced(self.fwhm) or np.any(self.fwhm),
            "a pixel window": self._pixel_window is True,
            "a transfer matrix": self.transfer is not None,
            "a mask": self.mask is not None,
        }
        listed = ", ".join(name for name, is_there in parts.items() if is_there)
        grids = " and ".join(map(str, dict.fromkeys(self._grids)))
        channels = "1 channel" if count == 1 else f"{count} channels"
        text = f"SkyMaps of {self.stokes} in {channels}, in {self.channels.unit}, at {grids}"
        return f"{text}: {listed}" if listed else text

    @property
    def _grid(self) -> Grid:
        """The finest of the channels' grids."""
        return max(self._grids, key=lambda grid: grid.size)

    @property
    def _split_count(self) -> int:
        return 0 if self._splits is None else len(self._splits)

    def _shape(self, channel: int) -> tuple[int, ...]:
        return (len(self.stokes),) * (self.stokes != "I") + self._grids[channel].shape

    def _stacked(self, rows: AnyArray) -> AnyArray:
        if not isinstance(rows, tuple):
            return rows
        if len(set(self._grids)) > 1:
            return list(rows)
        return (np.ma if any(map(np.ma.isMaskedArray, rows)) else array_module(rows)).stack(rows)

    def _map(self, channel: int, split: int | None = None) -> Float[Values, "stokes pixel"]:
        """One channel's map, or one split of it, in doubles and without the mask."""
        if split is not None or self._splits is None:
            self._check_maps()
            maps = self._maps if split is None else self._splits[split]
            return as_float64(maps[channel]).reshape(len(self.stokes), -1)
        total: AnyArray = 0
        for number in range(self._split_count):
            values = self._map(channel, number)
            total = total + array_module(values).where(is_missing(values), np.nan, values)
        return total / self._split_count

    def _masked_maps(self) -> AnyArray:
        """The maps with gaps beyond the mask. A view, so that maps larger than memory stream."""
        self._check_maps()
        if self.mask is None:
            return self.maps
        maps = self.maps
        is_out = ~self.mask.reshape((1,) * (maps.ndim - self.mask.ndim) + self.mask.shape)
        if is_traced(maps, is_out):
            return array_module(maps, is_out).where(is_out, np.nan, maps)
        return np.ma.masked_array(maps, np.broadcast_to(is_out, maps.shape))

    def _observed(self) -> Bool[np.ndarray, " pixel"]:
        """The pixels within the mask that every map has. The channels must share a grid."""
        is_used = np.ones(self._grid.size, bool) if self.mask is None else np.ravel(self.mask)
        if self._maps is not None or self._splits is not None:
            for channel in range(len(self.channels)):
                is_used = is_used & (np.abs(self._map(channel)) < ABSURD).all(axis=0)
        return is_used

    def _of_stokes(self, stokes: str | None) -> "SkyMaps":
        """The intensity or the polarisation alone. None stands for all that there is."""
        if stokes in (None, self.stokes):
            return self
        if self.stokes != "IQU" or stokes not in FIELDS:
            raise InputError(f"These maps hold {self.stokes}, not {stokes}. Leave `stokes` out.")
        part, channels = slice(0, 1) if stokes == "I" else slice(1, 3), range(len(self.channels))
        changes: Keywords = {"stokes": stokes, "sigma": sigma_of_stokes(self.sigma, stokes)}
        if self._maps is not None:
            changes["maps"] = [self._maps[k][part] for k in channels]
        if self._splits is not None:
            changes["splits"] = [[split[k][part] for k in channels] for split in self._splits]
        if self.noise_spectra is not None:
            changes["noise_spectra"] = self.noise_spectra[:, part]
        if self.transfer is not None:
            changes["transfer"] = self.transfer[:, part, part]
        return self.replace(**changes)

    def _check_maps(self) -> None:
        if self._maps is None and self._splits is None:
            raise InputError(
                "This SkyMaps holds no maps. Give it `maps` or `splits`, or simulate them with "
                "jm.sky.observe."
            )


def as_sky_maps(channels: Channels | SkyMaps, **arrays: Any) -> SkyMaps | None:
    """The first argument of a call if it is a SkyMaps, beside which the `arrays` must be None."""
    if not isinstance(channels, SkyMaps):
        return None
    if given := [name for name, value in arrays.items() if value is not None]:
        raise InputError(f"A SkyMaps stands for `{given[0]}` too. Give it only to SkyMaps.")
    return channels
