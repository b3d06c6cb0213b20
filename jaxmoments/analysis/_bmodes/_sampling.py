"""NumPyro's NUTS for a few named parameters, given their whitened residuals and their fit."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmoments._core import AccuracyWarning, Density, Distribution, Values, cores, warn
from jaxmoments.analysis._band_powers import BandPowers
from jaxmoments.analysis._bmodes._inference import (
    Residuals,
    TensorFit,
    TensorPosterior,
    densities_of,
    limits_of,
    log_prior,
)
from jaxmoments.analysis._bmodes._sample_variance import with_sample_variance
from jaxmoments.bayes import MOST_DIVERGENCES, check_counts, seed_words
from jaxmoments.model import Priors

if TYPE_CHECKING:
    from numpyro.infer.hmc import HMCState


_WARM_UP = 300
_SEGMENT = 100  # draws between reports of progress
_SEGMENTS_TO_JUDGE, _MOST_HALVINGS = 2, 3
_ACCEPTANCE = 0.85


class _Coordinates(NamedTuple):
    """Coordinates that are free of bounds, and in which the fit's errors are about one."""

    centre: Float[Array, " parameter"]
    root: Float[Array, "parameter parameter"]
    bounds: Float[Array, "2 parameter"]

    @classmethod
    def about(cls, best: TensorFit, priors: Mapping[str, Density]) -> "_Coordinates":
        from scipy import special

        low, high = bounds = np.transpose([limits_of(priors, name) for name in best.params])
        values, errors = (np.array(list(own.values())) for own in (best.params, best.errors))
        width = np.minimum(errors, (high - low) / 4)
        inside = np.clip(values, low + width / 2, high - width / 2)
        with np.errstate(all="ignore"):
            centre = np.select(
                [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
                [
                    special.ndtri((inside - low) / (high - low)),
                    *np.log([inside - low, high - inside]),
                ],
                inside,
            )
        signs, log_derivatives = (
            np.where(np.isinf(low) & np.isfinite(high), -1, 1),
            _bounded(centre, bounds)[1],
        )
        stretch = signs * np.exp(-np.asarray(log_derivatives)) * width / errors
        root = stretch[:, None] * np.linalg.cholesky(best.covariance)
        return cls(*map(jnp.asarray, (centre, root, bounds)))

    def values(self, z: Array) -> tuple[Float[Array, " parameter"], Float[Array, ""]]:
        """The parameters, and the logarithm of the Jacobian's determinant."""
        values, log_derivatives = _bounded(self.centre + self.root @ z, self.bounds)
        return values, log_derivatives.sum()


@jax.jit
def _bounded(u: Array, bounds: Array) -> tuple[Array, Array]:
    """Values within bounds, and the logarithms of their derivatives.

    Between two bounds this is the normal distribution's integral. It makes a flat prior a normal
    one, in which NUTS takes fewer steps than in the long tails that a logistic function leaves.
    """
    (has_low, has_high), (low, high) = (
        jnp.isfinite(bounds),
        jnp.where(jnp.isfinite(bounds), bounds, 0),
    )
    has_both, has_one = has_low & has_high, has_low ^ has_high
    distance, span = jnp.exp(jnp.where(has_one, u, 0)), jnp.where(has_both, high - low, 1)
    between = jnp.clip(low + span * jax.scipy.special.ndtr(u), low, high)
    values = jnp.select(
        [has_both, has_low, has_high], [between, low + distance, high - distance], u
    )
    log_derivatives = jnp.log(span) + jax.scipy.stats.norm.logpdf(u)
    return values, jnp.select([has_both, has_one], [log_derivatives, u], 0.0)


class _Draws(NamedTuple):
    values: Float[Values, "*chain draw parameter"]
    log_density: Float[Values, "*chain draw"]
    diverged: Bool[Values, "*chain draw"]


class _Likelihood(Protocol):
    @property
    def data(self) -> BandPowers: ...

    @property
    def _bb(self) -> Float[Values, "2 ell"]: ...

    def _residuals(self) -> Residuals: ...

    def _matched(self, priors: Priors | None) -> dict[str, Distribution]: ...


@jax.enable_x64(True)
def run_chains(
    likelihood: _Likelihood,
    best: TensorFit,
    priors: Priors | None,
    key: PRNGKeyArray | int,
    draws: int,
    chains: int,
    progress: Callable[[float], object] | None = None,
) -> TensorPosterior:
    """Each chain runs in a thread, since XLA keeps a loop on one core."""
    from jaxmoments.bayes import r_hat_and_ess

    check_counts(draws, chains)
    densities, names = densities_of(likelihood._matched(priors)), tuple(best.params)
    residuals = with_sample_variance(
        likelihood._residuals(), best.params, likelihood.data, likelihood._bb
    )
    target = _Target(
        residuals, jax.device_put(densities), _Coordinates.about(best, densities), names
    )
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(seed_words(key))), chains)
    with ThreadPoolExecutor(min(chains, cores())) as pool:
        first = _begin.lower(target, keys[0])
        compiling = pool.submit(first.compile)
        advance, begin = _advance.lower(target, first.out_info).compile(), compiling.result()

        def of_one(state: "HMCState") -> tuple["HMCState", _Draws]:
            with jax.enable_x64(True):
                state, drawn = advance(target, state)
                return state, jax.device_get(drawn)

        def of_all(states: list["HMCState"]) -> tuple[list["HMCState"], _Draws]:
            later, drawn = zip(*pool.map(of_one, states), strict=True)
            return list(later), jax.tree.map(lambda *rows: np.stack(rows), *drawn)

        segments = _kept_segments(of_all, [begin(target, key) for key in keys], draws, progress)
    values, log_density, diverging = (
        np.hstack(rows)[:, :draws] for rows in zip(*segments, strict=True)
    )
    r_hat, ess = (dict(zip(names, own.tolist(), strict=True)) for own in r_hat_and_ess(values))
    samples = dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
    posterior = TensorPosterior(samples, r_hat, ess, int(diverging.sum()), log_density)
    posterior.warnings.extend(best.warnings)
    if not posterior.converged:
        posterior.warnings.append(
            f"The chains have not converged: {'; '.join(posterior._faults)}. Raise `draws`; or, "
            "if the data barely constrain a parameter, narrow its prior or fix it."
        )
        warn(posterior.warnings[-1], AccuracyWarning)
    return posterior


def _kept_segments(
    advance: Callable[[list["HMCState"]], tuple[list["HMCState"], _Draws]],
    states: list["HMCState"],
    draws: int,
    progress: Callable[[float], object] | None,
) -> list[_Draws]:
    """If too many trajectories diverge, the draws so far are dropped and the step is halved."""
    warm_up, wanted = _WARM_UP // _SEGMENT, -(-draws // _SEGMENT)
    segments: list[_Draws] = []
    halvings = reported = 0
    while len(segments) < warm_up + wanted:
        states, drawn = advance(states)
        segments.append(drawn)
        if progress is not None and len(segments) > reported:
            reported += 1
            progress(1 / (warm_up + wanted))
        kept = [segment.diverged for segment in segments[warm_up:]]
        counted = len(states) * min(draws, max(len(kept), _SEGMENTS_TO_JUDGE) * _SEGMENT)
        if np.sum(kept) >= MOST_DIVERGENCES * counted and halvings < _MOST_HALVINGS:
            segments, halvings, states = (
                segments[:warm_up],
                halvings + 1,
                list(map(_halved, states)),
            )
    return segments[warm_up:]


def _halved(state: "HMCState") -> "HMCState":
    tuned = state.adapt_state
    return state._replace(adapt_state=tuned._replace(step_size=tuned.step_size / 2))


class _Target(eqx.Module):
    residuals: Residuals
    priors: dict[str, Density]
    coordinates: _Coordinates
    names: tuple[str, ...] = eqx.field(static=True)


@jax.jit
def _potential(target: _Target, z: Array) -> Float[Array, ""]:
    values, volume = target.coordinates.values(z)
    named = dict(zip(target.names, values, strict=True))
    return (target.residuals(named) ** 2).sum() / 2 - log_prior(target.priors, named) - volume


def _kernel(
    target: _Target, start: Array, key: PRNGKeyArray
) -> tuple["HMCState", Callable[["HMCState"], "HMCState"]]:
    """The first state, and the function that gives each next one."""
    from numpyro.infer.hmc import hmc

    begin, step = hmc(functools.partial(_potential, target))
    options = {"dense_mass": True, "target_accept_prob": _ACCEPTANCE, "step_size": 0.5}
    return begin(start, _WARM_UP, rng_key=key, **options), step


@jax.jit
def _begin(target: _Target, key: PRNGKeyArray) -> "HMCState":
    """A start at which the model is impossible moves towards the fit."""
    first, rest = jax.random.split(key)
    start = jax.lax.while_loop(
        lambda z: ~jnp.isfinite(_potential(target, z)) & (z @ z > 1e-6),
        lambda z: z / 2,
        jax.random.normal(first, (len(target.names),)),
    )
    return _kernel(target, start, rest)[0]


@jax.jit
def _advance(target: _Target, state: "HMCState") -> tuple["HMCState", _Draws]:
    _, step = _kernel(target, state.z, state.rng_key)

    def draw(state: "HMCState", _: None) -> tuple["HMCState", _Draws]:
        state = step(state)
        values, volume = target.coordinates.values(state.z)
        return state, _Draws(values, -state.potential_energy - volume, state.diverging)

    return jax.lax.scan(draw, state, length=_SEGMENT)
