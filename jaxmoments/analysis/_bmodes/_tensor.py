"""The likelihood of the tensor-to-scalar ratio, with the spectra of moment maps left free."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmoments._core import (
    DegenerateError,
    Distribution,
    InputError,
    Name,
    Values,
    as_values,
    check_distribution,
    in_float64,
    is_traced,
    new_views,
    replaced,
    unknown_name,
)
from jaxmoments._likelihood import null_space
from jaxmoments.analysis._band_powers import BandPowers
from jaxmoments.analysis._bmodes._free_spectra import (
    Columns,
    Design,
    Solution,
    Tie,
    are_low,
    solve_tied,
    solve_untied,
    ties_of,
)
from jaxmoments.analysis._bmodes._inference import (
    TensorFit,
    TensorPosterior,
    warn_if_poor,
)
from jaxmoments.analysis._bmodes._left_out import left_out
from jaxmoments.analysis._bmodes._linear import Linear, free_pairs
from jaxmoments.analysis._bmodes._sample_variance import best_fit
from jaxmoments.analysis._bmodes._sampling import run_chains
from jaxmoments.analysis._bmodes._signals import (
    CMB_DEFAULTS,
    as_template,
    check_arguments,
    check_switch,
    foregrounds_of,
)
from jaxmoments.analysis._spectra import Pair, mixing_matrix, terms_of
from jaxmoments.model import Model, Priors, checked_fixed, match_priors


class TensorLikelihood(eqx.Module):
    """A Gaussian likelihood of B-mode band-powers: `r tensor + a_lens lensing + F M F^T`.

    `M` holds the spectra of the moment maps. Each is free in every bin, and is solved for
    exactly, so no law in multipole is assumed. Call it with values of `parameters` by name.

    If the model has any moment, the likelihood allows for the terms that it leaves out. It measures
    how much the SEDs vary, and adds terms of the size that this implies to the covariance.

    Args:
        model: The foregrounds; a `CMB` in it is ignored. Pairs of a component's moments count up
            to a total of its order, so decorrelation takes order 2. Fix the pivots from order 1.
        data: The band-powers.
        lensing: The lensed CMB's `C_l` of BB from l = 0, in uK_CMB^2.
        tensor: The same for the tensors of r = 1.
        cross_order: The highest total order of pairs from two components, or None for no such
            pair. By default their amplitudes alone may be correlated.
        fixed: Which of "r" and "a_lens" stay at 0 and at 1.
        tied: Whether a component's pairs of first moments, and those above order 2, share two
            shapes in multipole, which are measured from the data. Order 4 then costs no more
            in the error of r than order 2 on a mild sky. Every pivot must be fixed. Of the
            fit's `spectra`, only the sum that `cross_spectra` gives is then measured.
        truncated: Whether the terms above the model's order are taken to be zero, as in published
            moment analyses. That biases r where the SEDs vary strongly.

    Example:
        >>> channels = jm.Channels([95.0, 150.0, 220.0], "uK_CMB")
        >>> model = jm.Model(dust=jm.ModifiedBlackbody(fixed=["beta", "temperature"]))
        >>> dust = {("dust.amplitude", "dust.amplitude"): np.full(50, 1e-2)}
        >>> lensing, windows = np.full(50, 2e-6), jm.analysis.band_windows([30, 40, 50])
        >>> sky = jm.analysis.cross_spectra(model, channels, dust) + 2 * lensing[None, None]
        >>> noisy = sky + 1e-6 * np.eye(3)[..., None]
        >>> data = jm.analysis.BandPowers(channels, sky @ windows.T, windows, expected=noisy)
        >>> templates = {"lensing": lensing, "tensor": 100 * lensing}
        >>> likelihood = jm.analysis.TensorLikelihood(model, data, **templates)
        >>> print(f"{likelihood.fit().params['r']:.4f}")
        0.0100
    """

    model: Model
    data: BandPowers
    _bb: Float[Values, "2 ell"]  # of the tensors and of lensing
    _left_out: Columns | None
    _ties: tuple[Tie, ...] = eqx.field(static=True)
    pairs: tuple[Pair, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        data: BandPowers,
        *,
        lensing: Float[ArrayLike, " ell"],
        tensor: Float[ArrayLike, " ell"],
        cross_order: int | None = 0,
        fixed: Iterable[str] = ("a_lens",),
        tied: bool = False,
        truncated: bool = False,
    ) -> None:
        check_arguments(model, data)
        if not (foregrounds := foregrounds_of(model)):
            raise InputError("The model has no foreground. Use PowerLawLikelihood instead.")
        self.model, self.data = Model(**foregrounds), data
        if data.likelihood != "gaussian":
            raise InputError(
                "Free spectra of moment maps need a Gaussian likelihood. Build or read the "
                'band-powers with likelihood="gaussian", or give a model to their `log_likelihood`.'
            )
        if len(set(data.modes)) > 1:
            raise InputError("Free spectra need maps of one mode. Keep only those of B.")
        rows = [as_template(*named, data) for named in (("tensor", tensor), ("lensing", lensing))]
        self._bb = as_values(rows, "The templates")
        self.pairs = free_pairs(self.model, cross_order)
        held = checked_fixed(fixed, CMB_DEFAULTS)
        pivots = [name for name in self.model.parameters if name in self._pivots]
        self.parameters = (*(name for name in CMB_DEFAULTS if name not in held), *pivots)
        self._ties = _checked_ties(tied, self.model, self.pairs, pivots)
        self._left_out = None
        if not is_traced(self):
            self._check_independent()
        check_switch("truncated", truncated)
        if not truncated and any(any(own._orders) for own in foregrounds.values()):
            low = tuple(itertools.compress(self.pairs, are_low(self._ties, len(self.pairs))))
            tied_pairs = {self.pairs[k] for tie in self._ties for k in tie.first_moments}
            free = tuple(pair for pair in low if pair not in tied_pairs)
            self._left_out = left_out(replaced(self._linear, pairs=low), free, bool(self._ties))

    def __call__(self, params: Mapping[str, Float[ArrayLike, ""]]) -> Float[Array, ""]:
        """The logarithm of the likelihood at the best `M`. It can be differentiated."""
        for name, value in params.items():
            if name not in self.parameters:
                raise unknown_name("free parameter", name, self.parameters)
            if np.ndim(value):
                raise InputError(f"{name!r} must be one number. Use jax.vmap for many.")
        values = self.model._checked({n: v for n, v in params.items() if n not in CMB_DEFAULTS})
        values |= {
            n: as_values(v, f"Parameter {n!r}") for n, v in params.items() if n in CMB_DEFAULTS
        }
        return in_float64("A likelihood", _log_likelihood, self, values)

    def fit(self, *, priors: Priors | None = None) -> TensorFit:
        """The most probable `parameters`, from the model's pivots. `r` may be negative."""
        start = (CMB_DEFAULTS | self._pivots).get
        starts = {name: float(start(name, 0)) for name in self.parameters}
        if not starts:
            raise InputError("Every parameter is fixed. Call the likelihood with {} instead.")
        with jax.enable_x64(True):
            matched = self._matched(priors)
            found = best_fit(self._residuals(), starts, matched, self.data, self._bb)
            spectra, fitted = jax.device_get(_moment_powers(new_views(self), found.params))
        dof, by_pair = found.dof - round(float(fitted)), dict(zip(self.pairs, spectra, strict=True))
        return warn_if_poor(dataclasses.replace(found, dof=dof, spectra=by_pair))

    def sample(
        self,
        *,
        key: PRNGKeyArray | int,
        priors: Priors | None = None,
        draws: int = 1000,
        chains: int = 4,
        progress: Callable[[float], object] | None = None,
    ) -> TensorPosterior:
        """Draws by NUTS, started from the fit. `M` is integrated out under Jeffreys's prior.

        `progress` is called with the share of the work that was done since its last call.
        """
        return run_chains(self, self.fit(priors=priors), priors, key, draws, chains, progress)

    @property
    def _pivots(self) -> dict[str, Values]:
        return {n: v for n, v in self.model._defaults().items() if not Name(n).is_signal}

    def _matched(self, priors: Priors | None) -> dict[str, Distribution]:
        own = {name: prior for name, prior in (priors or {}).items() if name in CMB_DEFAULTS}
        for name, prior in own.items():
            check_distribution(f"The prior on {name!r}", prior)
        rest = {name: prior for name, prior in (priors or {}).items() if name not in own}
        matched = own | match_priors(self.model, rest)
        if stray := matched.keys() - set(self.parameters):
            raise InputError(
                f"{min(stray)!r} takes no prior here. The free parameters are: "
                f"{', '.join(self.parameters)}."
            )
        for name in (name for name, prior in matched.items() if prior.batch_shape):
            raise InputError(f"The prior on {name!r} holds several values. Give it one.")
        return new_views(matched)

    def _residuals(self) -> jax.tree_util.Partial:
        """A function of the parameters. If no pivot is free, `M` is projected out only once."""
        if set(self.parameters) <= CMB_DEFAULTS.keys():
            return jax.tree_util.Partial(_combined, _projected(new_views(self), {}))
        return jax.tree_util.Partial(_residuals, new_views(self))

    @property
    def _linear(self) -> Linear:
        held = tuple(None if name in self.parameters else v for name, v in CMB_DEFAULTS.items())
        pivots = tuple(name for name in self.parameters if name not in CMB_DEFAULTS)
        return Linear(self.model, self.data, self._bb, held, self.pairs, pivots)

    def _solved(self, params: Mapping[str, ArrayLike]) -> Solution:
        linear = self._linear
        raw = linear.raw(params)
        problem = linear.design(raw.design), linear.signals(raw), self._left_out
        if not self._ties:
            return solve_untied(*problem)
        return solve_tied(*problem, raw, self._ties, linear.held)

    def _best_band_powers(self, best: TensorFit) -> Float[np.ndarray, "pair bin"]:
        spectra = np.array(list(best.spectra.values()))
        return np.asarray(in_float64("A model", _band_powers, self, best.params, spectra))

    def _check_independent(self) -> None:
        mixing_matrix(self.model, self.data.channels)  # which checks the pivots and the bands
        places = np.flatnonzero(are_low(self._ties, len(self.pairs)))
        for block in np.asarray(in_float64("A likelihood", _design, self, {})):
            if not np.isfinite(block).all():
                raise InputError("An SED is not finite at its pivot. Choose another.")
            involved, excess = null_space(block[..., places].reshape(len(block), -1))
            if excess:
                used = places[involved.reshape(-1, len(places)).any(axis=0)]
                listed = ", ".join(" x ".join(self.pairs[k]) for k in used[:6])
                raise DegenerateError(
                    f"These band-powers cannot tell {len(places)} spectra of moment maps apart "
                    f"in every bin, among them {listed}. Lower the order or `cross_order`."
                )


def _checked_ties(
    tied: bool, model: Model, pairs: tuple[Pair, ...], free_pivots: list[str]
) -> tuple[Tie, ...]:
    check_switch("tied", tied)
    if not tied:
        return ()
    if not (ties := ties_of(pairs, terms_of(model))):
        raise InputError("No foreground has spectra to tie. Give one an order of 2 or more, as 4.")
    if free_pivots:
        raise InputError(
            f"Tied spectra need fixed pivots, but these are free: {', '.join(free_pivots)}. Fit "
            "them at order 0, and pass that fit's pivots to `model.with_pivots`."
        )
    return ties


@jax.jit
def _design(likelihood: TensorLikelihood, params: Mapping[str, Array]) -> Design:
    return likelihood._linear.design(likelihood._linear.raw(params).design)


@jax.jit
def _projected(likelihood: TensorLikelihood, params: Mapping[str, Array]) -> Array:
    return likelihood._solved(params).left_over


def _combined(signals: Float[Array, "*rows 3"], params: Mapping[str, Array]) -> Array:
    values = CMB_DEFAULTS | dict(params)
    return signals @ jnp.array([1, -values["r"], -values["a_lens"]])


def _residuals(likelihood: TensorLikelihood, params: Mapping[str, Array]) -> Float[Array, " row"]:
    return _combined(_projected(likelihood, params), params)


@jax.jit
def _log_likelihood(likelihood: TensorLikelihood, params: Mapping[str, Array]) -> Array:
    return likelihood.data._log_norm - (_residuals(likelihood, params) ** 2).sum() / 2


@jax.jit
def _band_powers(
    likelihood: TensorLikelihood, params: Mapping[str, Array], spectra: Array
) -> Array:
    raw = likelihood._linear.raw(params)
    cmb = raw.signals[..., 0] - _combined(raw.signals, params)
    return (cmb + raw.design @ spectra) * likelihood.data._levels


@jax.jit
def _moment_powers(
    likelihood: TensorLikelihood, params: Mapping[str, Array]
) -> tuple[Float[Array, "pair bin"], Float[Array, ""]]:
    """The best `M`, and the number of independent parameters in it."""
    solution = likelihood._solved(params)
    return _combined(solution.spectra, params), solution.fitted
