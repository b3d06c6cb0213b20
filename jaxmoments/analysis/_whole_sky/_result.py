"""The result of a whole-sky fit."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    array_module,
    format_table,
    in_float64,
    with_error,
)
from jaxmoments.analysis._whole_sky._curve import TensorCurve
from jaxmoments.analysis._whole_sky._goodness import Goodness
from jaxmoments.analysis._whole_sky._likelihood import evaluated
from jaxmoments.analysis._whole_sky._maps import Moments, by_name, mean_maps
from jaxmoments.analysis._whole_sky._plan import Plan
from jaxmoments.analysis._whole_sky._statistics import covariances_of, sums_of
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model

_Maps = dict[str, Float[AnyArray, "*stokes pixel"]]


class Applied(NamedTuple):
    """What `SkyFit.apply` gives. The errors are those for known spectra of the moments."""

    params: dict[str, Float[AnyArray, ""]]
    errors: dict[str, Float[AnyArray, ""]]
    maps: _Maps


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """A fit with its spectra held, as a function of the maps, their noise and their channels."""

    plan: Plan
    variances: Float[np.ndarray, " variance"]
    moments: Moments

    def __call__(self, maps: SkyMaps) -> Applied:
        plan, scalars = self.plan, self.plan.places.scalars
        with jax.numpy_rank_promotion("allow"):
            sky = plan.sky(maps)
            found = evaluated(covariances_of(plan, sky), sums_of(plan, sky), self.variances)
            xp, places = array_module(found), np.array(list(scalars.values()), int)
            terms = mean_maps(plan, sky, self.moments, found.means)[2]
            covariance = xp.linalg.inv(found.information[places[:, None], places])
            values = self.variances[places] + covariance @ found.score[places]
            params, errors = (
                dict(zip(scalars, row, strict=True)) for row in (values, xp.diag(covariance) ** 0.5)
            )
            return Applied(params, errors, by_name(plan, terms))


class SkyFit(eqx.Module):
    """What `fit_sky` found. It prints as a summary.

    Attributes:
        params, errors: "r" and "a_lens", where they were fitted. r may be negative.
        maps, map_errors: Each amplitude and coefficient, about the pivots of `model`. They are NaN
            outside the mask, and within half the taper of its edge if the beams differ.
        draws: Draws of the maps from their posterior, along a first axis.
        beam: The `b_l` of the maps, with any pixel window.
        spectra: The `C_l` of each moment over its amplitude, such as "dust.omega_beta1". For Q and
            U there are two rows: the real part, and the imaginary part, which turns the angle.
        cross_spectra: Those between two moments of a component, by the pair of their names.
        residual_spectrum: The expected `C_l` of the CMB map's error: of T, or of E and of B.
        noise_factors: Each channel's noise power over the stated one. They are 1, unless the test
            of fit failed and they were fitted.
        goodness: The test of fit, for the stated noise.
        model: The model, with its pivots fixed where the fit expanded it.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(order={"beta": 1}))
        >>> channels = jm.Channels([100.0, 143.0, 217.0, 353.0], "uK_CMB")
        >>> like = jm.SkyMaps(channels, nside=8, pixel_window=False, sigma=1.0)
        >>> fit = jm.analysis.fit_sky(model, jm.sky.observe(like, None, seed=0))
        >>> list(fit.maps), list(fit.spectra)
        (['cmb.amplitude', 'dust.amplitude', 'dust.coefficient_beta1'], ['dust.omega_beta1'])
    """

    params: dict[str, float]
    errors: dict[str, float]
    maps: _Maps
    map_errors: _Maps
    draws: dict[str, Float[np.ndarray, "draw *stokes pixel"]]
    beam: Float[np.ndarray, " ell"]
    spectra: dict[str, Float[np.ndarray, "*part ell"]]
    cross_spectra: dict[tuple[str, str], Float[np.ndarray, "*part ell"]]
    residual_spectrum: Float[np.ndarray, "*field ell"]
    noise_factors: Float[np.ndarray, "channel ell"]
    goodness: Goodness
    model: Model
    channels: Channels
    _curve: TensorCurve | None
    stokes: str = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    _estimator: Estimator | None = eqx.field(static=True, default=None)

    def log_likelihood(self, r: Float[ArrayLike, "*shape"]) -> Float[AnyArray, "*shape"]:
        """`ln L(r)` less its value at the fitted r, with the foregrounds marginalised."""
        curve = self._tensor_curve()
        return curve(r) - curve(self.params["r"])

    def upper_limit(self, level: float = 0.95) -> float:
        """The r below which this share of the posterior lies, for a flat prior from 0 up."""
        return self._tensor_curve().upper_limit(level, self.params["r"], self.errors["r"])

    def apply(self, sky: SkyMaps) -> Applied:
        """r and the maps for other data, noise or bands, with this fit's spectra and pivots.

        It works under `jit`, `vmap` and `grad`. r is one step of Newton's method from the fitted
        value, so the fit's own maps give it back. The pixels, mask and beams must be the fit's,
        and what it learnt from any intensity is held.
        """
        if self._estimator is None:
            raise InputError("A fit that was loaded cannot be applied. Run fit_sky again.")
        if not isinstance(sky, SkyMaps):
            raise InputError(f"`sky` must be a SkyMaps, not {type(sky).__name__}.")
        sky, survey = sky._of_stokes(self.stokes), self._estimator.plan.survey
        if set(sky._grids) != {survey.grid} or len(sky.channels) != len(self.channels):
            raise InputError(
                f"This fit is of {len(self.channels)} channels at {survey.grid}. Give it maps "
                f"like those, and not {sky}."
            )
        if sky.sigma is None or sky.channels.unit != self.channels.unit:
            raise InputError(f"Give maps in {self.channels.unit} with `sigma`, as the fit had.")
        return in_float64("A whole-sky fit", self._estimator, sky)

    def _tensor_curve(self) -> TensorCurve:
        if self._curve is None:
            raise InputError("This fit has no r. Give fit_sky `lensing` and `tensor`.")
        return self._curve

    def __repr__(self) -> str:
        rows = [
            [name, *with_error(value, self.errors[name])] for name, value in self.params.items()
        ]
        lines = [f"Whole-sky fit of {self.stokes} in {len(self.channels)} channels"]
        if rows:
            lines += format_table(["Parameter", "Value", "Error"], rows)
        if self._curve is not None:
            lines.append(f"r < {self.upper_limit():.2g} at 95%, for r >= 0")
        pivots = (f"{name} {value:.4g}" for name, value in self.model._defaults().items())
        lines += [
            "Pivots: " + ", ".join(pivots),
            f"Test of fit: p = {self.goodness.probability:.2g}",
        ]
        return "\n".join([*lines, *self.warnings])
