"""The likelihood of the tensor-to-scalar ratio, with foregrounds that are power laws in l."""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmoments._core import (
    Distribution,
    InputError,
    Name,
    Values,
    array_module,
    as_values,
    in_float64,
    is_traced,
    new_views,
    replaced,
    unknown_name,
)
from jaxmoments.analysis._band_powers import BandPowers, pairs_of
from jaxmoments.analysis._bmodes._foregrounds import PowerLaws
from jaxmoments.analysis._bmodes._inference import (
    TensorFit,
    TensorPosterior,
    shift_between,
    warn_if_poor,
    warned,
)
from jaxmoments.analysis._bmodes._left_out import left_out, with_prior_rows
from jaxmoments.analysis._bmodes._linear import Linear, free_pairs
from jaxmoments.analysis._bmodes._parameters import list_parameters, priors_by_name
from jaxmoments.analysis._bmodes._sample_variance import best_fit
from jaxmoments.analysis._bmodes._sampling import run_chains
from jaxmoments.analysis._bmodes._signals import (
    CMB_DEFAULTS,
    Named,
    Parameter,
    Systematics,
    as_template,
    check_arguments,
    check_switch,
    cmb_shape,
    foregrounds_of,
)
from jaxmoments.analysis._spectra import mixing_matrix
from jaxmoments.model import CMB, Model, Priors

Params = Mapping[str, Float[ArrayLike, ""]]

_NOTABLE_SHIFT = 0.5  # of r, in its errors


class PowerLawLikelihood(eqx.Module):
    """The likelihood of B-mode band-powers, with foregrounds that are power laws in multipole.

    With `x = l / ell0`, and `f` each foreground's SED over the bands, which is 1 at its `nu0`::

        D_l(i, j) = r tensor + a_lens lensing + Sum_c power_c f_ci f_cj x^slope_c
            + Sum_cd correlation_cd sqrt(power_c power_d) f_ci f_dj x^((slope_c + slope_d) / 2).

    That is the model of BICEP/Keck. Where an SED's parameter has order 2 or more, it varies over
    the sky as a Gaussian field with `C_l = beta_power x^beta_slope`, as in Azzoni et al. (2021).
    That field's terms of higher order need no further parameter, and are added. The covariance
    allows for those that another distribution would give, as in `TensorLikelihood`.
    The likelihood is the one that `data` has. Call it with values by name, as in
    `likelihood({"r": 0, "dust.power": 4})`.

    Args:
        model: The foregrounds. A `CMB` in it is ignored, and may stand alone for a cleaned map.
        data: The band-powers.
        lensing: The lensed CMB's `C_l` of BB from l = 0, in uK_CMB^2, which may be traced. E maps
            and angles need the rows `(EE, BB)`.
        tensor: The same for the tensors of r = 1.
        ell0: The multipole at which the power laws have their `power`.
        fixed: Values of parameters that are held still.
        truncated: Whether the terms above the model's order are left out, as in that paper. That
            biases r where the SEDs vary strongly.

    Attributes:
        parameters: Those that are free. A prior frees the others too: "a_lens", each foreground's
            "ee_over_bb", and for each of the data's `names`, "gain.NAME", "shift.NAME" in GHz
            and "angle.NAME" in degrees.

    Example:
        >>> ell, windows = np.arange(120.0).clip(1), jm.analysis.band_windows([30, 60, 90, 120])
        >>> lensing, tensor = np.full(120, 2e-6), 0.3 / ell**2
        >>> sky = (lensing + 0.01 * tensor)[None, None]
        >>> channels = jm.Channels([150.0], "uK_CMB")
        >>> data = jm.analysis.BandPowers(channels, sky @ windows.T, windows, expected=sky)
        >>> model = jm.Model(cmb=jm.CMB())
        >>> likelihood = jm.analysis.PowerLawLikelihood(model, data, lensing=lensing, tensor=tensor)
        >>> print(f"{likelihood.fit().params['r']:.4f}")
        0.0100
    """

    data: BandPowers
    _foregrounds: PowerLaws
    _systematics: Systematics
    _templates: Float[Values, "2 #mode ell"]
    _binned_templates: Float[Values, "2 #mode #pair bin"]
    _windows: Float[Values, "#pair bin node"]
    _fixed: dict[str, Values]
    _left_out: Float[Values, "row column"] | None  # orthonormal, with the rows of their priors
    _known: tuple[tuple[str, Parameter], ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        data: BandPowers,
        *,
        lensing: Float[ArrayLike, "*mode ell"],
        tensor: Float[ArrayLike, "*mode ell"],
        ell0: float = 80.0,
        fixed: Params | None = None,
        truncated: bool = False,
    ) -> None:
        check_arguments(model, data)
        check_switch("truncated", truncated)
        model, pivot = Model(**foregrounds_of(model) or {"cmb": CMB()}), as_values(ell0, "`ell0`")
        if pivot.ndim or not (is_traced(pivot) or 0 < pivot < np.inf):
            raise InputError(f"`ell0` must be one positive multipole, not {ell0}.")
        self.data, self._systematics = data, Systematics(data)
        self._foregrounds = PowerLaws(model, data.windows.shape[-1] - 1, pivot, bool(truncated))
        self._windows = data.windows @ self._foregrounds.grid.interpolation
        rows = [
            as_template(*named, data, may_have_ee=True)
            for named in (("tensor", tensor), ("lensing", lensing))
        ]
        if rows[0].shape != rows[1].shape:
            raise InputError("Give the rows (EE, BB) for both `lensing` and `tensor`, or neither.")
        xp = array_module(rows, data.windows)
        self._templates = xp.stack(rows).reshape(2, -1, rows[0].shape[-1])
        self._binned_templates = xp.tensordot(self._templates, data.windows, (-1, -1))
        self._known = list_parameters(self._foregrounds, self._systematics, self._pivots)
        if not isinstance(fixed, Mapping | None):
            raise InputError(f"`fixed` must give values by name, as in {{'r': 0}}, not {fixed!r}.")
        self._fixed = self._checked(fixed or {})
        self.parameters = tuple(n for n, p in self._known if p.is_free and n not in self._fixed)
        if not is_traced(model, data.channels):
            mixing = mixing_matrix(model, data.channels)  # which checks the pivots and the bands
            if not (is_traced(mixing) or np.isfinite(mixing).all()):
                raise InputError("An SED is not finite at its pivot. Choose another.")
        is_expanded = any(any(own._orders) for own in model.components.values())
        self._left_out = None
        if is_expanded and not truncated and set(data.modes) == {"B"}:
            self._left_out = with_prior_rows(left_out(self._linear(), ()))

    @property
    def model(self) -> Model:
        """The foregrounds."""
        return self._foregrounds.model

    def __call__(self, params: Params) -> Float[Array, ""]:
        """The logarithm of the likelihood, which can be differentiated.

        Each foreground's "power" is required. Any other parameter has a default.
        """
        return in_float64("A likelihood", _log_likelihood, self, self._given(params))

    def spectra(self, params: Params) -> Float[Array, "channel channel ell"]:
        """The model's `C_l`, without noise, from l = 0 to the end of the windows."""
        return in_float64("A power spectrum", _spectra, self, self._given(params))

    def fit(self, *, priors: Priors | None = None) -> TensorFit:
        """The most probable values. `priors` are NumPyro's, by name, where `*` matches any text."""
        matched = self._matched(priors)
        known = dict(self._known)
        free = [name for name in known if name in self.parameters or name in matched]
        if not free:
            raise InputError("Every parameter is fixed. Call the likelihood with {} instead.")
        with jax.enable_x64(True):
            starts = {name: known[name].default for name in free}
            starts |= {n: float(v) for n, v in self._pivots.items() if n in starts}
            starts |= self._rough_powers(starts)
            found = best_fit(self._residuals(), starts, matched, self.data, self._bb)
            found = self._warn_if_truncated(found)
        if (basis := self._left_out) is not None:
            fitted = round(float((basis[: -basis.shape[1]] ** 2).sum()))
            found = dataclasses.replace(found, dof=found.dof - fitted)
        return warn_if_poor(found)

    def sample(
        self,
        *,
        key: PRNGKeyArray | int,
        priors: Priors | None = None,
        draws: int = 1000,
        chains: int = 4,
        progress: Callable[[float], object] | None = None,
    ) -> TensorPosterior:
        """Draws by NumPyro's NUTS, started from the fit, with the chains on all cores.

        Args:
            draws: How many to keep from each chain, after a warm-up that tunes itself.
            progress: Called with the share of the work that was done since its last call.
        """
        return run_chains(self, self.fit(priors=priors), priors, key, draws, chains, progress)

    def _best_band_powers(self, best: TensorFit) -> Float[np.ndarray, "pair bin"]:
        return np.asarray(in_float64("A model", _band_powers, self, best.params))

    @property
    def _bb(self) -> Float[Values, "2 ell"]:
        """The BB of the tensors and of lensing, the second with any factor that is fixed."""
        return self._templates[:, -1] * np.array([[1.0], [self._fixed.get("a_lens", 1.0)]])

    @property
    def _pivots(self) -> dict[str, Values]:
        defaults = self.model._defaults()
        return {n: defaults[n] for n in self.model.parameters if Name(n).role == "spectral"}

    def _linear(self) -> Linear:
        """Free spectra up to order 2, from which the terms of any other distribution are sized.

        The CMB is free in every bin too, so that the result does not depend on the templates.
        """
        orders = {
            label: {name: min(order, 2) for name, order in zip(c.params, c._orders, strict=True)}
            for label, c in self.model.components.items()
        }
        model = self.model.with_order(orders).with_pivots(self._fixed)
        bins, pivots = (
            self.data.windows.sum(axis=0),
            tuple(self._pivots.keys() - self._fixed.keys()),
        )
        held, pairs = (None,) * len(bins), free_pairs(model, 0)
        return Linear(model, self.data, bins, held, pairs, tuple(sorted(pivots)))

    def _checked(self, params: Params) -> dict[str, Values]:
        known = dict(self._known)
        values: dict[str, Values] = {}
        for name, value in params.items():
            if name not in known:
                raise unknown_name("parameter", name, known)
            if np.ndim(value):
                raise InputError(f"{name!r} must be one number. Use jax.vmap for many.")
            is_pivot = name in self._pivots
            what = f"Parameter {name!r}"
            values |= (
                self.model._checked({name: value}) if is_pivot else {name: as_values(value, what)}
            )
        return values

    def _given(self, params: Params) -> dict[str, Values]:
        if both := params.keys() & self._fixed.keys():
            raise InputError(f"{min(both)!r} is fixed. Leave it out here, or out of `fixed`.")
        values = self._checked(params)
        for name in (f"{label}.power" for label in foregrounds_of(self.model)):
            if name not in values | self._fixed:
                raise InputError(f"{name!r} has no value. Add it to the parameters.")
        return values

    def _matched(self, priors: Priors | None) -> dict[str, Distribution]:
        """The prior of each parameter that has one."""
        known = {name: entry for name, entry in self._known if name not in self._fixed}
        fixed = (self._fixed.keys() | self.model._defaults().keys()) - known.keys()
        return new_views(priors_by_name(priors or {}, known, fixed))

    def _rough_powers(self, starts: Mapping[str, float]) -> dict[str, float]:
        """By linear least squares, so that a fit starts near them in any unit."""
        names = [n for label in foregrounds_of(self.model) if (n := f"{label}.power") in starts]
        if not names:
            return {}
        zero, units = dict(starts) | dict.fromkeys(names, 0.0), np.eye(len(names))
        points = [zero, *(zero | dict(zip(names, row.tolist(), strict=True)) for row in units)]
        columns = {name: np.array([point[name] for point in points]) for name in zero}
        misfit, *others = np.asarray(_gaussian_residuals(new_views(self), columns))
        inverse = np.linalg.pinv(misfit[:, None] - np.reshape(others, (-1, len(misfit))).T)
        powers = np.maximum(inverse @ misfit, np.linalg.norm(inverse, axis=1))
        return dict(zip(names, powers.tolist(), strict=True))

    def _warn_if_truncated(self, fit: TensorFit) -> TensorFit:
        """The fields that were found fix the next terms too, whose effect chi2 need not show."""
        higher = self._foregrounds.at_next_order(self.data.windows.shape[-1] - 1)
        if higher is None or "r" not in fit.params:
            return fit
        others = replaced(self, _foregrounds=higher)._residuals()
        shift = shift_between(fit, self._residuals(), others)["r"]
        if (in_errors := abs(shift) / fit.errors["r"]) > _NOTABLE_SHIFT:
            return warned(
                fit,
                "The SEDs' parameters vary too much for this order: the next terms would move r by "
                f"about {shift:.2g}, which is {in_errors:.1f} errors. Leave out `truncated`, or "
                "raise their order to 8. Neither adds a parameter.",
            )
        return fit

    def _residuals(self) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(_residuals, jax.device_put(new_views(self)))

    def _sky(
        self, params: Named, templates: Float[Values, "2 #mode #pair column"]
    ) -> tuple[Float[Array, "pair column"], Float[Array, "pair node"]]:
        """What the maps see of the CMB, in the templates' columns, and of the foregrounds."""
        given = self._fixed | dict(params)
        own = CMB_DEFAULTS | {n: p.default for n, p in self._foregrounds.parameters()}
        values = jax.tree.map(jnp.asarray, own | self._pivots | given)
        channels = self._systematics.shifted(self.data.channels, values)
        cmb = values["r"] * templates[0] + values["a_lens"] * templates[1]
        foregrounds = self._foregrounds.spectra(channels, values)
        responses = jax.vmap(pairs_of)(self._systematics.responses(values))[..., None]
        if not self._systematics.sees_e_modes(values):
            responses, cmb, foregrounds = responses[1:], cmb[-1:], foregrounds[1:]
        elif len(cmb) < 2:
            raise InputError("E maps and angles need `lensing` and `tensor` as the rows (EE, BB).")
        seen = (responses * cmb).sum(axis=0) * cmb_shape(channels)[:, None]
        return seen, (responses * jnp.stack(foregrounds)).sum(axis=0)

    def _band_powers(self, params: Named) -> Float[Array, "pair bin"]:
        cmb, foregrounds = self._sky(params, self._binned_templates)
        return cmb + jnp.einsum("...bk,...k->...b", self._windows, foregrounds)


_band_powers = jax.jit(PowerLawLikelihood._band_powers)


@jax.jit
def _spectra(likelihood: PowerLawLikelihood, params: Named) -> Array:
    cmb, foregrounds = likelihood._sky(params, likelihood._templates[:, :, None])
    return likelihood.data._as_matrices(
        cmb + foregrounds @ likelihood._foregrounds.grid.interpolation.T
    )


def _misfit(likelihood: PowerLawLikelihood, params: Named) -> tuple[Array, Array | bool]:
    """The residuals with the terms that are left out integrated over, and if they are possible."""
    residuals, is_possible = likelihood.data._residuals(likelihood._band_powers(params))
    if (basis := likelihood._left_out) is not None:
        residuals = jnp.pad(residuals, (0, basis.shape[1]))
        residuals -= basis @ (residuals @ basis)
    return residuals, is_possible


@jax.jit
def _log_likelihood(likelihood: PowerLawLikelihood, params: Named) -> Array:
    return likelihood.data._log_density(*_misfit(likelihood, params))


def _residuals(likelihood: PowerLawLikelihood, params: Named) -> Float[Array, " row"]:
    residuals, is_possible = _misfit(likelihood, params)
    return jnp.where(is_possible, residuals, jnp.inf)


@jax.jit
def _gaussian_residuals(likelihood: PowerLawLikelihood, columns: Named) -> Array:
    def at(params: Named) -> Array:
        data = likelihood.data
        return data._whitened(pairs_of(data.values) - likelihood._band_powers(params)).ravel()

    return jax.lax.map(at, columns)
