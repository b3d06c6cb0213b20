"""The best fit of a few named parameters to band-powers, and what a fit and a posterior return."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import (
    AccuracyWarning,
    DegenerateError,
    Density,
    Distribution,
    InputError,
    format_table,
    warn,
    with_error,
)
from jaxmoments.analysis._spectra import Pair
from jaxmoments.bayes import LEAST_EFFECTIVE, MOST_DIVERGENCES, MOST_R_HAT, tail_ess
from jaxmoments.fitting import in_words, is_poor
from jaxmoments.model import mean_and_width

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_FAR_BEYOND = {"r": 1.0, "a_lens": 10.0}  # any sky that has been measured
_CHECKS = (
    "Check the band-powers' unit, whether the windows act on C_l or D_l (`windows` in read_sacc), "
    "that the templates are C_l, and the covariance."
)

Residuals = Callable[[Mapping[str, Array]], Float[Array, " row"]]
_Priors = Mapping[str, Distribution]
_AT_BOUND = 1e-3  # in errors, since SciPy's steps stay strictly inside
_MOST_ERROR = 1e6  # for any of these parameters, this is no constraint at all


@dataclasses.dataclass(frozen=True, repr=False)
class TensorFit:
    """The best fit to band-powers. Printing it gives a table.

    Attributes:
        params, errors: By name. The errors are from the Gauss-Newton curvature and the priors.
        covariance: In the order of `params`.
        chi2: The data's term alone.
        dof: The band-powers measured, less all that is fitted.
        spectra: The band-powers of each pair of moment maps, where those are free.
        at_bound: The parameters that ended on a bound of their priors. Such a value and its error
            make no interval, so take one from `sample`.
        warnings: Those that the fit gave. They are printed and saved with it.

    Example:
        >>> lensing, windows = np.full(50, 2e-6), jm.analysis.band_windows([30, 50])
        >>> channels, sky = jm.Channels([150.0], "uK_CMB"), lensing[None, None]
        >>> data = jm.analysis.BandPowers(channels, sky @ windows.T, windows, expected=sky)
        >>> templates = {"lensing": lensing, "tensor": 100 * lensing}
        >>> best = jm.analysis.PowerLawLikelihood(jm.Model(cmb=jm.CMB()), data, **templates).fit()
        >>> print(f"{best.errors['r']:.5f}", best.dof)
        0.00036 0
    """

    params: dict[str, float]
    errors: dict[str, float]
    covariance: Float[np.ndarray, "parameter parameter"]
    chi2: float
    converged: bool
    dof: int
    spectra: dict[Pair, Float[np.ndarray, " bin"]]
    at_bound: tuple[str, ...] = ()
    warnings: list[str] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        rows = [
            (name + " *" * (name in self.at_bound), *with_error(value, self.errors[name]))
            for name, value in self.params.items()
        ]
        lines = format_table(("parameter", "value", "error"), rows)
        state = "" if self.converged else "; not converged"
        lines.append(f"chi2 {in_words(self.chi2, self.dof)}{state}")
        if self.at_bound:
            lines.append("* on a bound of its prior, where the error makes no interval: use sample")
        return "\n".join(lines + self.warnings)


def warned(fit: TensorFit, message: str, category: type[Warning] = AccuracyWarning) -> TensorFit:
    """Warn the caller of a likelihood's `fit`, and keep the message with the result."""
    warn(message, category)
    return dataclasses.replace(fit, warnings=[*fit.warnings, message])


def warn_if_poor(fit: TensorFit) -> TensorFit:
    """Say if the fit cannot be of this sky, or merely leaves more than noise. Pass it on."""
    absurd = [
        f", and {name} = {fit.params[name]:.3g}"
        for name, most in _FAR_BEYOND.items()
        if name in fit.params and abs(fit.params[name]) - 3 * fit.errors[name] > most
    ]
    said = (
        f"The fit of band-powers is poor, so its errors do not hold: it has chi2 {fit.chi2:.4g} "
        f"for {fit.dof} degrees of freedom{''.join(absurd)}."
    )
    if absurd or fit.chi2 > 10 * max(fit.dof, 5):
        remedy = f"{_CHECKS} If those are right, raise the foregrounds' order."
        return warned(fit, f"{said} {remedy}")
    if fit.dof > 0 and is_poor(fit.chi2, fit.dof):
        # This is to be expected of a fit at order 0 that only serves to find the pivots.
        return warned(
            fit, f"{said} The foregrounds may need a higher order. {_CHECKS}", UserWarning
        )
    return fit


@dataclasses.dataclass(frozen=True, repr=False)
class TensorPosterior:
    """Draws from the posterior of band-powers. Printing it gives a table.

    Attributes:
        samples: By name, as `(chain, draw)`.
        r_hat, ess: Rank-normalised split R-hat, and the bulk effective size.
        divergences: The number of kept draws, in all chains, whose trajectory diverged. It is a
            count, whereas `Posterior.divergences` is a share.
        log_density: The logarithm of the posterior at each draw, up to a constant.
        warnings: Those of the chains, and of the fit from which they began.

    Example:
        >>> lensing, windows = np.full(50, 2e-6), jm.analysis.band_windows([30, 50])
        >>> channels, sky = jm.Channels([150.0], "uK_CMB"), lensing[None, None]
        >>> data = jm.analysis.BandPowers(channels, sky @ windows.T, windows, expected=sky)
        >>> templates = {"lensing": lensing, "tensor": 100 * lensing}
        >>> likelihood = jm.analysis.PowerLawLikelihood(jm.Model(cmb=jm.CMB()), data, **templates)
        >>> posterior = likelihood.sample(key=0)
        >>> print(posterior.samples["r"].shape, posterior.converged)
        (4, 1000) True
    """

    samples: dict[str, Float[np.ndarray, "chain draw"]]
    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    log_density: Float[np.ndarray, "chain draw"]
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def mean(self) -> dict[str, float]:
        """Of each parameter."""
        return {name: float(draws.mean()) for name, draws in self.samples.items()}

    @property
    def std(self) -> dict[str, float]:
        """The standard deviation of each."""
        return {name: float(draws.std()) for name, draws in self.samples.items()}

    @property
    def tail_ess(self) -> dict[str, float]:
        """The effective size of each one's 5% or 95% quantile, whichever is smaller."""
        return {name: float(tail_ess(draws)) for name, draws in self.samples.items()}

    @property
    def converged(self) -> bool:
        """R-hat under 1.01, 400 effective draws in bulk and tails, and under 0.5% divergences."""
        return not self._faults

    @property
    def _faults(self) -> list[str]:
        """The worst value of each diagnostic that fails."""
        slowest = max(self.r_hat, key=lambda name: np.nan_to_num(self.r_hat[name], nan=np.inf))
        r_hat, share = self.r_hat[slowest], self.divergences / self.log_density.size
        faults = []
        if not r_hat < MOST_R_HAT:
            faults.append(f"{slowest} has R-hat {r_hat:.3f}, which should be under {MOST_R_HAT}")
        for where, sizes in {"": self.ess, " in a tail": self.tail_ess}.items():
            rarest = list(sizes)[np.nan_to_num(list(sizes.values())).argmin()]
            if not (size := sizes[rarest]) >= LEAST_EFFECTIVE:
                faults.append(
                    f"{rarest} has {size:.0f} effective draws{where}, and needs {LEAST_EFFECTIVE}"
                )
        if share >= MOST_DIVERGENCES:
            faults.append(f"{share:.1%} of the trajectories diverged")
        return faults

    def __repr__(self) -> str:
        rows = [
            (
                name,
                *with_error(self.mean[name], self.std[name]),
                f"{np.percentile(draws, 95):.4g}",
                f"{self.r_hat[name]:.3f}",
                f"{self.ess[name]:.0f}",
                f"{tail_ess(draws):.0f}",
            )
            for name, draws in self.samples.items()
        ]
        heads = "parameter", "mean", "std", "95% below", "R-hat", "ESS", "tail ESS"
        lines = format_table(heads, rows)
        return "\n".join([*lines, f"{self.divergences} divergences", *self.warnings])


def find_minimum(
    residuals: Residuals, starts: Mapping[str, float], priors: _Priors, measured: int
) -> TensorFit:
    """By SciPy's least squares, of that many band-powers.

    Any prior that is not normal or flat is left to a last descent.
    """
    from scipy import optimize

    names, densities = tuple(starts), densities_of(priors)
    low, high = np.transpose([limits_of(densities, name) for name in names])
    normal = [mean_and_width(n, priors[n]) if n in priors else None for n in names]
    mean, width = np.array([pair or (0, np.inf) for pair in normal], float).T
    others = {n: d for n, d in densities.items() if not (mean_and_width(n, priors[n]) or d.is_flat)}

    def rows(x: np.ndarray) -> np.ndarray:
        return np.append(_values(residuals, names, x), (x - mean) / width)

    def jacobian_at(x: np.ndarray) -> np.ndarray:
        return np.vstack([_jacobian(residuals, names, x), np.diag(1 / width)])

    start = np.clip(list(starts.values()), low, high)
    if not np.isfinite(_values(residuals, names, start)).all():
        raise InputError(
            f"At the start of the fit the model is impossible, or not finite. {_CHECKS}"
        )
    found = optimize.least_squares(rows, start, jacobian_at, (low, high), x_scale="jac", ftol=1e-10)
    x, converged, curvature = found.x, found.success, np.zeros(len(names))
    if others:

        def penalty(x: Array) -> Array:
            return -log_prior(others, dict(zip(names, x, strict=True)))

        both = jax.jit(jax.value_and_grad(penalty))
        scale = 1 / np.maximum(np.linalg.norm(jacobian_at(x), axis=0), 1)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), misfit = both(scaled * scale), rows(scaled * scale)
            return value + misfit @ misfit / 2, (
                gradient + misfit @ jacobian_at(scaled * scale)
            ) * scale

        def descend(ends: tuple[tuple[float, float], ...]) -> "OptimizeResult":
            inside = np.array(ends) / scale[:, None] + np.array([[1e-6, -1e-6]])
            first = np.clip(x / scale, *inside.T)
            return optimize.minimize(objective, first, jac=True, bounds=inside, tol=1e-11)

        # Between its kinks each prior is smooth, so a minimum at one lies at the end of a piece.
        pieces = itertools.product(*(_pieces(densities, name) for name in names))
        found = min(map(descend, pieces), key=lambda own: np.nan_to_num(own.fun, nan=np.inf))
        x, converged = found.x * scale, found.success
        curvature = np.maximum(np.diag(jax.hessian(penalty)(x)), 0)
    jacobian = np.vstack([jacobian_at(x), np.diag(np.sqrt(curvature))])
    covariance = _covariance(jacobian, names, x, high - low)
    params, errors = (
        dict(zip(names, v.tolist(), strict=True)) for v in (x, np.diag(covariance) ** 0.5)
    )
    chi2 = float((np.asarray(_values(residuals, names, x)) ** 2).sum())
    is_at_bound = np.minimum(x - low, high - x) < _AT_BOUND * np.diag(covariance) ** 0.5
    at_bound, dof = tuple(itertools.compress(names, is_at_bound)), measured - len(names)
    fit = TensorFit(params, errors, covariance, chi2, bool(converged), dof, {}, at_bound)
    message = "The fit of band-powers did not converge. Fix the pivots, or give them priors."
    return fit if converged else warned(fit, message)


def shift_between(fit: TensorFit, residuals: Residuals, others: Residuals) -> dict[str, float]:
    """How far one Gauss-Newton step moves each value, if the model's residuals become the others.

    Those that are at a bound stay there.
    """
    names, x = tuple(fit.params), np.array(list(fit.params.values()))
    change = np.subtract(_values(others, names, x), _values(residuals, names, x))
    step = -fit.covariance @ (change @ jacobian_of(residuals, fit.params))
    is_held = np.isin(names, fit.at_bound)
    columns = fit.covariance[:, is_held]
    step -= columns @ np.linalg.solve(columns[is_held], step[is_held])
    return dict(zip(names, step.tolist(), strict=True))


def jacobian_of(residuals: Residuals, params: Mapping[str, float]) -> Float[np.ndarray, "row free"]:
    """The derivatives of the residuals along those parameters, at their values."""
    return np.asarray(_jacobian(residuals, tuple(params), np.array(list(params.values()))))


def densities_of(priors: _Priors) -> dict[str, Density]:
    return {name: Density(f"The prior on {name!r}", prior) for name, prior in priors.items()}


def limits_of(densities: Mapping[str, Density], name: str) -> np.ndarray:
    return np.array(densities[name].bounds if name in densities else (-np.inf, np.inf), float)


def _pieces(densities: Mapping[str, Density], name: str) -> list[tuple[float, float]]:
    limits = limits_of(densities, name)
    kinks = np.array(densities[name].kinks if name in densities else [])
    return list(itertools.pairwise(np.unique(np.clip([*limits, *kinks], *limits))))


def _of_vector(residuals: Residuals, names: tuple[str, ...], x: Array) -> Array:
    return residuals(dict(zip(names, x, strict=True)))


_values = jax.jit(_of_vector, static_argnums=1)
_jacobian = jax.jit(jax.jacfwd(_of_vector, 2), static_argnums=1)


def log_prior(priors: Mapping[str, Density], values: Mapping[str, Array]) -> Array:
    return sum((prior.log_density(values[name]) for name, prior in priors.items()), jnp.zeros(()))


def _covariance(
    jacobian: np.ndarray, names: tuple[str, ...], x: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """Where the data leave an error wider than the prior's bounds, those bounds count too."""

    def with_prior_rows(weights: np.ndarray) -> np.ndarray:
        rows = np.vstack([jacobian, np.diag(weights)])
        norms = np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny ** 0.25)
        _, singular, directions = np.linalg.svd(rows / norms, full_matrices=False)
        root = directions / np.maximum(singular, np.finfo(float).eps)[:, None] / norms
        return root.T @ root

    is_wide = np.diag(with_prior_rows(1 / ranges / _MOST_ERROR)) > ranges**2
    covariance = with_prior_rows(is_wide * 12**0.5 / ranges)
    if (is_weak := ~(np.diag(covariance) ** 0.5 < _MOST_ERROR * np.maximum(np.abs(x), 1))).any():
        raise DegenerateError(
            f"The band-powers do not constrain {', '.join(np.array(names)[is_weak])}. Fix or give "
            "a prior to what is named, or lower the order."
        )
    return covariance
