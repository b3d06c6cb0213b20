"""`clean`, and the one kind of map that it gives for any method."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import AnyArray, InputError, is_traced
from jaxmoments._likelihood import check_model
from jaxmoments.analysis._band_powers import (
    BandPowers,
    Draw,
    Measurement,
    checked_modes,
    rough_spectra,
    whole,
    with_residuals,
)
from jaxmoments.analysis._cleaned._methods import Method, Result
from jaxmoments.analysis._cleaned._simulations import draws_of_fit, draws_of_ilc
from jaxmoments.analysis._ilc import one_field
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model

# What a fit leaves is far from Gaussian, so its scatter must be sampled. An ILC's loss is steady.
_SIMULATIONS = {"fit": 50, "ilc": 10, "needlet_ilc": 4}
_MOST_SIMULATIONS = 10_000


class CleanedMap:
    """One component's map, as `clean` gives it for a fit or an ILC.

    Attributes:
        sky: The map and any splits as a `SkyMaps` of one channel, with their beam, pixel window,
            transfer matrix and mask. The channel is the component's `nu0`, at which its amplitude
            is its signal.
        result: What the method itself gave: a `FitResult`, an `ILC` or a `NeedletILC`.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels = jm.Channels([30.0, 70.0, 100.0], "uK_CMB")
        >>> like = jm.SkyMaps(channels, nside=8, pixel_window=False, fwhm=600.0, sigma=1.0)
        >>> sky = jm.sky.observe(like, None, seed=0)
        >>> cleaned = jm.analysis.clean(model, sky, method="ilc")
        >>> np.allclose(cleaned.apply(sky.maps), cleaned.map), f"{cleaned.beam[10]:.2f}"
        (True, '0.74')
    """

    def __init__(self, method: Method, observed: SkyMaps) -> None:
        self._method, self._observed, self._weighting = method, observed, method(observed)
        self.result: Result = self._weighting.result
        self._shape = (len(observed.stokes),) * (observed.stokes != "I") + observed._grid.shape
        splits = (
            [self.apply(split) for split in observed._splits] if observed._split_count else None
        )
        values = self.apply(observed) if splits is None else np.mean(splits, axis=0)
        channels = observed.channels
        self.sky: SkyMaps = SkyMaps(
            Channels([float(method.nu0)], channels.unit, solid_angle=channels.solid_angle),
            values[None] if splits is None else None,
            splits=None if splits is None else np.array(splits)[:, None],
            stokes=observed.stokes,
            pixel_window=observed._pixel_window,
            transfer=None if observed.transfer is None else observed.transfer[0],
            mask=np.isfinite(values).reshape(-1, *observed._grid.shape).all(axis=0),
            wcs=observed.wcs,
            **self._weighting.beam,
        )

    @property
    def map(self) -> Float[np.ndarray, "*stokes pixel"]:
        """The component's amplitude, or its Q and U. It is NaN where nothing was cleaned."""
        return self.sky.maps[0]

    @property
    def beam(self) -> Float[np.ndarray, " ell"]:
        """The map's `b_l` from l = 0, without the pixel window."""
        tables = self.sky._beam_tables(self.sky._grid.lmax, 2 * (self.sky.stokes == "QU"))
        return np.nan_to_num(tables[0, 0])

    def apply(
        self, maps: Float[ArrayLike, "channel *stokes pixel"] | SkyMaps
    ) -> Float[np.ndarray, "*stokes pixel"]:
        """The same weights on other maps like the data, such as noise or foregrounds.

        It is linear, and gives `map` for the data. A fit's weights are those with its SEDs held.
        """
        if is_traced(maps):
            raise InputError("Call `apply` outside jit, vmap and grad.")
        given = maps._of_stokes(self._observed.stokes).maps if isinstance(maps, SkyMaps) else maps
        other = self._observed.replace(maps=given, sigma=None, noise_spectra=None, mask=None)
        if other._grids != self._observed._grids:
            raise InputError(
                f"These maps are at {other._grid}, but the data at {self._observed._grid}."
            )
        return self._weighting.apply(other).reshape(self._shape)

    def band_powers(
        self,
        *,
        edges: Sequence[int],
        seed: int | np.random.Generator,
        weights: Float[ArrayLike, " pixel"] | None = None,
        modes: str | None = None,
        purify: bool = False,
        binning: str = "C_l",
        simulations: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> BandPowers:
        """The component's band-powers, without the noise or what adapting the weights did.

        The method is run again on simulations of these maps. Their mean gives the foregrounds that
        the errors of a fit's SEDs leave, and the power that an ILC loses. Both are corrected for,
        and their scatter joins the covariance. Foregrounds that the model or the weights cannot
        remove stay in. Other arguments are as for `measure_band_powers`.

        Args:
            simulations: Their number: by default 50 for a fit, 10 for `ilc`, and 4 for needlets.
            progress: Called after each simulation with its share of the work.
        """
        return self._measurement(
            edges, seed, weights, modes, purify, binning, simulations, progress
        )(self.sky)

    def residual_spectrum(
        self,
        *,
        edges: Sequence[int],
        seed: int | np.random.Generator,
        weights: Float[ArrayLike, " pixel"] | None = None,
        modes: str | None = None,
        purify: bool = False,
        binning: str = "C_l",
        simulations: int | None = None,
    ) -> dict[str, Float[np.ndarray, "mode mode bin"]]:
        """The band-powers that the map has beyond the component's, by cause.

        "noise" is that of the weighted noise. "statistical" is what adapting the weights added,
        which is negative for an ILC. `band_powers` subtracts both, and takes the same arguments.
        """
        measurement = self._measurement(
            edges, seed, weights, modes, purify, binning, simulations, None
        )
        assert measurement.residuals is not None
        noise, statistical = measurement.spectra(self.sky)[1], measurement.residuals.bias
        return {"noise": measurement.values(noise), "statistical": measurement.values(statistical)}

    def __repr__(self) -> str:
        return f"CleanedMap of {self._method.keep!r}, by {self._method.name}, as {self.sky}"

    def _measurement(
        self,
        edges: Sequence[int],
        seed: int | np.random.Generator,
        weights: AnyArray,
        modes: str | None,
        purify: bool,
        binning: str,
        simulations: int | None,
        progress: Callable[[float], object] | None,
    ) -> Measurement:
        if self._observed.sigma is None and not self._observed._split_count:
            raise InputError("Band-powers need the noise. Give the SkyMaps `splits` or `sigma`.")
        given = _SIMULATIONS[self._method.name] if simulations is None else simulations
        count, rng = (
            whole(given, "`simulations`", 2, _MOST_SIMULATIONS),
            np.random.default_rng(seed),
        )
        modes = checked_modes(modes, self.sky.stokes)[0]
        measurement = Measurement.of(self.sky, modes, edges, weights, purify, binning=binning)
        arguments = self._method, self._observed, self._weighting
        if self._method.name == "fit":
            draws = draws_of_fit(*arguments, rng)
        else:
            draws = draws_of_ilc(*arguments, self.sky, rough_spectra(measurement, self.sky), rng)

        def counted() -> Iterator[Draw]:
            for _ in range(count):
                with warnings.catch_warnings(action="ignore"):  # the real maps have given them
                    draw = next(draws)
                yield draw
                if progress is not None:
                    progress(1 / count)

        return with_residuals(measurement, counted(), self.sky, is_ilc=self._method.name != "fit")


def clean(
    model: Model,
    sky: SkyMaps,
    *,
    method: str,
    keep: str = "cmb",
    stokes: str | None = None,
    **options: Any,
) -> CleanedMap:
    """One component's map from a fit or an ILC, in a form that goes on to band-powers and r.

    Args:
        method: "fit", "ilc" or "needlet_ilc".
        keep: The component whose amplitude is wanted.
        stokes: For maps of "IQU", which of "I" and "QU" to clean.
        options: For that method. A fit takes `shared`, `priors`, `search`, `max_steps` and
            `tolerance`.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels, rng = jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), np.random.default_rng(0)
        >>> cmb, sync = 100 * rng.normal(size=(2, 768))
        >>> signal = model.predict(channels, {"cmb.amplitude": cmb, "sync.amplitude": sync})
        >>> sky = jm.SkyMaps(channels, rng.normal(signal), pixel_window=False, sigma=1.0)
        >>> cleaned = jm.analysis.clean(model, sky, method="fit", shared={"sync.beta": "sky"})
        >>> print(f"{np.std(cleaned.map - cmb):.0f} uK")
        1 uK
    """
    check_model(model)
    if not isinstance(sky, SkyMaps) or is_traced(model, sky, options):
        raise InputError("`clean` takes a SkyMaps, outside jit, vmap and grad.")
    return CleanedMap(
        Method.of(method, model, keep, options), sky._of_stokes(one_field(stokes, sky))
    )
