"""What an instrument measures of a spectrum."""

import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    MOST_CHANNELS,
    MOST_NODES,
    InputError,
    Module,
    Values,
    append_axes,
    array_module,
    as_frequencies,
    as_parameter,
    as_values,
    common_shape,
    in_float64,
    replaced,
    unknown_name,
)
from jaxmoments.instrument._band_shape import RESPONSES, BandShape
from jaxmoments.instrument._bandpass import Bandpass
from jaxmoments.instrument._units import Unit, parse_unit
from jaxmoments.moments import SED, as_it_is_now, check_signature, on_grid

CONVENTIONS = ("flat", "planck")


class Channels(Module):
    """The frequencies or bands of the data, and their unit.

    Args:
        frequencies: For each channel a `Bandpass`, or a frequency: in GHz, or an astropy
            frequency, wavelength or wavenumber. Any order will do, and one may repeat.
        unit: K_CMB, K_RJ, Jy/sr or Jy, with any prefix, such as "uK_CMB" or "MJy/sr".
        solid_angle: In sr. Needed only to convert between Jy and an intensity.
        convention: The spectrum that one Jy/sr or Jy stands for in a band: "flat", as in PySM, or
            "planck", which falls as `1 / nu`. Needed only where bands meet those units.

    Example:
        >>> channels = jm.Channels([30.0, 143.0, 353.0], "uK_CMB")
        >>> print(channels.factor_to("uK_RJ").round(4))
        [0.9771 0.6047 0.0775]
    """

    frequencies: Values
    solid_angle: Values | None
    _shifts: Values | None
    _band_gains: Values | None
    _shapes: tuple[BandShape | None, ...] = eqx.field(static=True)  # empty without any band
    unit: str = eqx.field(static=True)
    convention: str | None = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Float[ArrayLike, " channel"] | Sequence[float | Bandpass],
        unit: str,
        *,
        solid_angle: Float[ArrayLike, ""] | None = None,
        convention: str | None = None,
    ) -> None:
        entries: Sequence[object] = frequencies if isinstance(frequencies, list | tuple) else ()
        bands = [entry if isinstance(entry, Bandpass) else None for entry in entries]
        self._shapes, self._shifts, self._band_gains = (), None, None
        if any(bands):
            self._shapes = tuple(band._shape if band else None for band in bands)
            self._shifts = as_values([band.shift if band else 0 for band in bands], "Shifts")
            self._band_gains = as_values([band.gain if band else 1 for band in bands], "Gains")
            entries = [
                band.frequency if band else as_frequencies(entry, "Frequencies")
                for band, entry in zip(bands, entries, strict=True)
            ]
        self.frequencies = as_frequencies(entries or frequencies, "Frequencies")
        if self.frequencies.ndim != 1 or not self.frequencies.size:
            raise InputError(
                "Frequencies must be a list with one entry for each channel, but have the shape "
                f"{self.frequencies.shape}."
            )
        self.unit = str(parse_unit(unit))
        self.solid_angle = None if solid_angle is None else _as_solid_angle(solid_angle)
        self.convention = _checked_convention(convention, bands)
        self._require_convention(parse_unit(unit))
        _check_size(len(self), self._depth)

    def __len__(self) -> int:
        return len(self.frequencies)

    @property
    def bandpasses(self) -> tuple[Bandpass | None, ...]:
        """Each channel's band, or None for a single frequency."""
        if self._shifts is None or self._band_gains is None:
            return (None,) * len(self)
        parts = zip(self._shapes, self.frequencies, self._shifts, self._band_gains, strict=True)
        return tuple(Bandpass._of(shape, *numbers) if shape else None for shape, *numbers in parts)

    def factor_to(self, unit: str) -> Float[Array, " channel"]:
        """What to multiply each channel's value by, to express it in `unit`."""
        self._require_convention(theirs := parse_unit(unit))
        return in_float64("A conversion of units", functools.partial(_factor, theirs=theirs), self)

    def colour_correction(
        self, sed: SED, params: Mapping[str, Float[ArrayLike, "*pixels"]]
    ) -> Float[Array, "channel *pixels"]:
        """What turns a measurement of `sed(nu, **params)` into its value at the nominal frequency.

        Both are in the channels' unit, and the SED is an intensity in any normalisation.
        """
        check_signature(sed, tuple(params))
        sed = as_it_is_now(sed, tuple(params))
        values = {name: as_parameter(value, name) for name, value in params.items()}
        shape = common_shape(values)

        def correction(channels: Channels, values: dict[str, Array]) -> Array:
            values = {name: jnp.broadcast_to(value, shape) for name, value in values.items()}
            ideal, real = (
                seen._measure(
                    on_grid(sed, jnp.asarray(seen._nodes), values, values), seen._per_unit()
                )
                for seen in (replaced(channels, _shapes=()), channels)
            )
            return ideal / real

        return in_float64("A colour correction", jax.jit(correction), self, values)

    def _take(self, places: np.ndarray) -> "Channels":
        """These channels, in that order. One may repeat."""
        arrays = {
            "frequencies": self.frequencies,
            "_shifts": self._shifts,
            "_band_gains": self._band_gains,
        }
        taken = {name: array[places] for name, array in arrays.items() if array is not None}
        shapes = tuple(self._shapes[place] for place in places) if self._shapes else ()
        return replaced(self, _shapes=shapes, **taken)

    def _require_convention(self, unit: Unit) -> None:
        if self._shapes and unit.base.startswith("Jy") and self.convention is None:
            raise InputError(
                f"In a band, one {unit} depends on a convention, by some per cent. Give "
                '`convention`: "planck" for Planck\'s and IRAS\'s maps, or "flat" for PySM\'s.'
            )

    def _aperture(self, unit: Unit) -> Float[ArrayLike, ""]:
        """What turns an intensity into the kind of quantity that `unit` measures."""
        if not unit.is_flux:
            return 1.0
        if self.solid_angle is None:
            raise InputError(
                f"It takes a solid angle to convert between {unit} and an intensity. Give the "
                "channels `solid_angle`, in sr, or give every component a `nu0`."
            )
        return self.solid_angle

    @property
    def _depth(self) -> int:
        """The number of nodes in each channel. Those that need fewer have some of no weight."""
        return max((len(shape.nodes) for shape in self._shapes if shape), default=1)

    def _rule(self) -> tuple[Float[Values, "depth channel"], Float[Values, "depth channel"]]:
        """The nodes, and their weights for an intensity."""
        xp = array_module(self)
        ratios, weights = np.ones((2, self._depth, len(self)))
        weights[1:], powers = 0, np.zeros((1, len(self)))
        for place, shape in enumerate(self._shapes):
            if shape is not None:
                count, powers[0, place] = len(shape.nodes), RESPONSES[shape.response]
                ratios[:count, place], weights[:count, place] = shape.nodes, shape.weights
        centres = self.frequencies[None]
        nodes = ratios * centres + xp.asarray(self._shifts)[None]
        is_real = nodes > 0  # a far wing may be shifted below zero
        nodes = xp.where(is_real, nodes, centres)
        return nodes, is_real * weights * (nodes / centres) ** powers

    @property
    def _nodes(self) -> Values:
        """The frequencies at which a spectrum is needed."""
        return self._rule()[0].ravel() if self._shapes else self.frequencies

    def _intensity_of(self, unit: Unit) -> Float[Array, " channel"]:
        """One of that unit, as each channel weighs it."""
        if not self._shapes:
            return unit.intensity(self.frequencies)
        nodes, weights = self._rule()
        if unit.base.startswith("Jy") and self.convention == "planck":
            weights = weights * self.frequencies[None] / nodes
        return (weights * unit.intensity(nodes)).sum(axis=0)

    def _per_unit(self) -> Float[Array, " node"]:
        """What one Jy/sr at each node, or one Jy for a flux, adds to its channel's value."""
        inverse = 1 / self._intensity_of(parse_unit(self.unit))
        if not self._shapes or self._band_gains is None:
            return inverse
        return jnp.ravel(self._rule()[1] * (self._band_gains * inverse)[None])

    def _unit_factors(self, nu0s: Sequence[Values | None]) -> list[Float[Array, " node"]]:
        """For each `nu0`, what turns a spectrum that is 1 there into the channels' unit.

        Without a `nu0`, the spectrum is in Jy/sr.
        """
        unit, per_unit = parse_unit(self.unit), self._per_unit()
        at_pivots = iter(unit.intensity(jnp.array([n for n in nu0s if n is not None], float)))
        return [per_unit * (self._aperture(unit) if n is None else next(at_pivots)) for n in nu0s]

    def _measure(
        self, spectrum: Float[Array, "node *pixels"], unit_factor: Float[Array, " node"]
    ) -> Float[Array, "channel *pixels"]:
        """What the channels record of a spectrum."""
        if not self._shapes:
            return append_axes(unit_factor, spectrum.ndim) * spectrum
        unit_factor, spectrum = (
            a.reshape(self._depth, len(self), *a.shape[1:]) for a in (unit_factor, spectrum)
        )
        return (append_axes(unit_factor, spectrum.ndim) * spectrum).sum(axis=0)


@functools.partial(jax.jit, static_argnames="theirs")
def _factor(channels: Channels, theirs: Unit) -> Float[Array, " channel"]:
    mine = parse_unit(channels.unit)
    if mine.base == theirs.base:  # exactly, even where the CMB's spectrum underflows
        return jnp.full(len(channels), mine.scale / theirs.scale)
    ratio = channels._intensity_of(mine) / channels._intensity_of(theirs)
    if mine.is_flux == theirs.is_flux:
        return ratio
    return ratio * channels._aperture(theirs) / channels._aperture(mine)


def _checked_convention(convention: str | None, bands: Sequence[Bandpass | None]) -> str | None:
    if convention not in (None, *CONVENTIONS):
        raise unknown_name("`convention`", convention, CONVENTIONS)
    if convention == "planck" and any(band and band._shape.is_centroid for band in bands):
        raise InputError(
            "Planck's convention refers to each band's nominal frequency, such as 857 GHz. Give "
            "each Bandpass its `frequency`."
        )
    return convention


def _check_size(channels: int, depth: int) -> None:
    if channels > MOST_CHANNELS:
        raise InputError(f"There may be {MOST_CHANNELS:,} channels, not {channels:,}. Bin them.")
    if channels * depth > MOST_NODES:
        raise InputError(
            f"{channels} channels of up to {depth:,} nodes exceed the limit of {MOST_NODES:,} in "
            "all. Raise the bands' `tolerance`, or bin their tables."
        )


def _as_solid_angle(value: object) -> Values:
    angle = as_values(value, "`solid_angle`", "sr")
    if angle.ndim or (isinstance(angle, np.ndarray) and not 0 < angle < np.inf):
        raise InputError(f"`solid_angle` must be one positive number, in sr, not {value!r}.")
    return angle
