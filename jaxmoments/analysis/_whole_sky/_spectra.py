"""Learning the fields' spectra and r together, by Fisher scoring.

The covariance of the data is linear in the variances, so the likelihood is nearly quadratic in
them. Each step maximises that quadratic, times a weak prior, over parameters that keep every
spectrum positive and smooth. Only the expansion needs the data, and a few steps are enough.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments.analysis._whole_sky._likelihood import Evaluation
from jaxmoments.analysis._whole_sky._plan import Places

# A field's covariance is U D^2 U^T in each octave, with U unit lower triangular. These are the
# priors' widths for the level of ln D and of U, their slopes, and the changes of the slopes.
_LOGARITHMS = 1.0, 0.3, 0.2
_MIXING = 1.0, 0.2, 0.2
# The mean of the level of ln D, and what its width is multiplied by. A moment's D is in natural
# steps of the SED's parameters, and may vanish. That of the CMB or the noise is near its guess.
_MOMENTS, _FACTORS = (-1.0, 5.0), (0.0, 0.5)

_LEAST = {"r": 1e-7, "a_lens": 0.0}  # the likelihood is expanded about no less
MOST_STEPS = 30
_REACH = 0.6  # of one step, in the priors' widths
_UNDAMPED = 8  # steps, after each run of which their length is halved
_SLACK = 2.0  # in -2 ln L
_CONVERGED = 0.02  # the gain in ln L that another step promises, for each parameter
_SETTLED = 0.05  # the last step of r, and twice that of its error, over the error


class Optimum(NamedTuple):
    """The variances about which the likelihood was last expanded, and the scalars' estimates."""

    variances: Float[np.ndarray, " variance"]
    evaluation: Evaluation
    params: dict[str, float]
    errors: dict[str, float]
    converged: bool


def _smooth(count: int, widths: tuple[float, float, float]) -> Float[np.ndarray, "cell cell"]:
    """Columns that turn standard normal numbers into a level, a slope and bends."""
    line = np.vander(np.arange(count) - min(2.5, count / 2), 2, increasing=True)
    bends = np.maximum(np.arange(count)[:, None] - np.arange(1, count - 1), 0.0)
    bends -= line @ np.linalg.pinv(line) @ bends
    return np.hstack([line * widths[:2], bends * widths[2]])[:, :count]


@jax.jit
def _variances(
    parameters: Float[Array, " variance"], fields: list[Array], levels: list[np.ndarray]
) -> Float[Array, " variance"]:
    """Each parameter has the place of a variance. Outside the fields, the two are equal."""
    variances = parameters
    for places, level in zip(fields, levels, strict=True):
        own, (_, count, size, _) = parameters[places], places.shape
        basis = _smooth(count, _LOGARITHMS) * jnp.ones(count).at[0].set(level[1])
        logarithms = jnp.einsum("on,pnii->poi", basis, own) + level[0]
        mixing = jnp.tril(jnp.einsum("on,pnij->poij", _smooth(count, _MIXING), own), -1)
        root = (mixing + np.eye(size)[None, None]) * jnp.exp(logarithms)[:, :, None]
        variances = variances.at[places].set(root @ root.mT)
    return variances


_jacobian = jax.jit(jax.jacfwd(_variances))


def learnt(
    evaluate: Callable[[np.ndarray], Evaluation],
    places: Places,
    state: list[np.ndarray] | None,
    report: Callable[[list[np.ndarray]], object],
) -> Optimum:
    """The maximum of the posterior. Before each step, `report` gets the `state` that resumes it."""
    moments = [own for index in range(len(places.tilts)) for own in places.fields_of(index)]
    fields = moments + [own for own in (places.cmb, places.noise) if own.size]
    levels = [np.array(_MOMENTS if k < len(moments) else _FACTORS) for k in range(len(fields))]
    variances_at, jacobian = (
        functools.partial(f, fields=fields, levels=levels) for f in (_variances, _jacobian)
    )
    scalars = np.array(list(places.scalars.values()), int)
    has_prior = ~np.isin(np.arange(places.size), scalars)
    least, start = np.full(places.size, -np.inf), np.zeros(places.size)
    for name, place in places.scalars.items():
        least[place], start[place] = _LEAST[name], name == "a_lens"
    parameters, last_errors, reach, steps = state or (start, 0 * start[scalars], _REACH, 0)
    variances = np.maximum(variances_at(parameters), least)
    evaluation = evaluate(variances)
    while True:
        report(list(map(np.asarray, (parameters, last_errors, reach, steps))))
        bounds = np.where(has_prior, reach, np.inf)
        stepped, gain, covariance = _step(
            evaluation, variances, parameters, bounds, variances_at, jacobian
        )
        errors, change = np.sqrt(np.diag(covariance))[scalars], (stepped - parameters)[scalars]
        moved = np.maximum(np.abs(change), 2 * np.abs(errors - last_errors))
        is_done = bool(gain < _CONVERGED * places.size and (moved < _SETTLED * errors).all())
        if is_done or steps >= MOST_STEPS:
            params = dict(zip(places.scalars, stepped[scalars].tolist(), strict=True))
            named = dict(zip(places.scalars, errors.tolist(), strict=True))
            return Optimum(variances, evaluation, params, named, is_done)
        # Where few modes decide a variance, full steps can swing back and forth for ever.
        stepped -= (stepped - parameters) * (1 - 0.5 ** (steps // _UNDAMPED))
        try:
            trial = evaluate(tried := np.maximum(variances_at(stepped), least))
            rise = trial.deviance - evaluation.deviance + has_prior @ (stepped**2 - parameters**2)
        except np.linalg.LinAlgError:  # variances so far apart that rounding matters
            rise = np.inf
        # A negative r is not evaluated, so a good step may seem to lose a little.
        is_better, is_as_promised = rise < _SLACK, rise < _SLACK - gain / 2
        reach, steps = min(2 * reach, _REACH) if is_as_promised else reach / 4, steps + 1
        if is_better:
            parameters, variances, evaluation, last_errors = stepped, tried, trial, errors


def _step(
    evaluation: Evaluation,
    centre: np.ndarray,
    parameters: np.ndarray,
    reach: np.ndarray,
    variances: Callable[[np.ndarray], Array],
    jacobian: Callable[[np.ndarray], Array],
) -> tuple[np.ndarray, float, np.ndarray]:
    """The maximum of the quadratic about `centre`, the gain in ln L, and the covariance there."""
    from scipy.optimize import least_squares

    units = np.sqrt(np.maximum(np.diag(evaluation.information), 1e-300))
    sizes, vectors = np.linalg.eigh(evaluation.information / units / units[:, None])
    vectors, roots = vectors[:, sizes > 1e-12].T, np.sqrt(sizes[sizes > 1e-12])
    root, target = roots[:, None] * vectors * units, vectors @ (evaluation.score / units) / roots
    has_prior = np.isfinite(reach)
    prior = np.eye(len(centre))[has_prior]

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.append(root @ (np.asarray(variances(x)) - centre) - target, prior @ x)

    start = residuals(parameters) @ residuals(parameters) / 2
    found = least_squares(
        residuals,
        parameters,
        lambda x: np.vstack([root @ np.asarray(jacobian(x)), prior]),
        (parameters - reach, parameters + reach),
        x_scale=np.where(has_prior, 1, 1 / units),
        ftol=0.003 / max(start, 1),
        xtol=None,
        max_nfev=40,
    )
    return found.x, start - found.cost, np.linalg.inv(found.jac.T @ found.jac)
