"""Normal priors whose means and widths are learnt from a map, by its marginal likelihood.

Each pixel's unknowns are integrated out about their minimum. In units of the priors' widths, let
`z` be their offsets from the priors' means, and `K` the identity less their covariance. The
log-likelihood's gradient is then `z` along a mean and `(z^2 - K) / 2` along the logarithm of a
variance, and the Fisher matrices are `K` and `K^2 / 2`, element by element. That is exact for a
linear model. For any other, the gradient's mean in simulations of the map is subtracted.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import (
    AccuracyWarning,
    AnyArray,
    Distribution,
    InputError,
    as_float64,
    computed_in_float64,
    is_missing,
    is_staged,
    unknown_name,
    warn,
)
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Noise,
    Problem,
    Unknown,
    as_observations,
    as_unknowns,
    check_identifiable,
    map_good_pixels,
    pose,
    require_no_gains,
    share_matrix,
    used_rows,
)
from jaxmoments.fitting._minima import Good, Settings
from jaxmoments.fitting._sharing import Conditional, antithetic, normals_of, with_distributions
from jaxmoments.fitting._sky_maps import as_arrays
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model, Priors, check_channels, match_priors, matches, mean_and_width

_MOST_PIXELS = 2**16
_PAIRS = 2  # of simulations, whose noise adds half to the variance of a width
_MOST_STEPS = 40
_ENOUGH = 0.05  # the square of the last step, in units of the errors
# Wide priors let bright pixels run along curved valleys, which misleads the steps. So the variances
# start at this share of the given ones, where the model is nearly linear, and grow from there.
_FIRST_VARIANCE = 1e-6
_MOST_CHANGE = 10.0  # the factor by which one step may change a variance

Vector = Float[AnyArray, " prior"]


class _Slopes(NamedTuple):
    """The log-likelihood's gradient and Fisher matrix, in units of the present widths."""

    means: Vector
    variances: Vector
    mean_fisher: Float[AnyArray, "prior prior"]
    variance_fisher: Float[AnyArray, "prior prior"]


@computed_in_float64
def learn_priors(
    model: Model,
    channels: Channels | SkyMaps,
    data: Float[ArrayLike, "channel *pixels"] | None = None,
    sigma: Noise | None = None,
    *,
    priors: Priors,
    fixed: Iterable[str] = (),
    stokes: str | None = None,
    upper_limits: Bool[ArrayLike, "channel *#pixels"] | None = None,
    residuals: str = "absolute",
) -> dict[str, Distribution]:
    """Find the means and widths of Normal priors that describe how a map's pixels scatter.

    The width of every Normal prior on a moment or an SED's parameter is learnt, by the marginal
    likelihood of up to 65,536 observed pixels. So are the means, but for those of second and higher
    moments. A given prior remains where the data say nothing. A parameter that does not vary gets
    the least width that the map can tell from zero. Call this outside `jit`, `vmap` and `grad`.

    Args:
        priors: As for `fit`, like the other arguments. A mean that is a map is shifted as a whole,
            and a width that is a map is scaled.
        fixed: The names of priors to leave as they are, where `*` matches any text.

    Returns:
        `priors` with a Normal for each learnt name, for `fit`, `sample` or `forecast`.

    Example:
        >>> model, rng = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0)), np.random.default_rng(0)
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> sky = {"radio.amplitude": 8.0, "radio.alpha": rng.normal(-0.7, 0.1, 4000)}
        >>> data = rng.normal(model.predict(channels, sky), 0.3)
        >>> start = {"radio.alpha": dist.Normal(-0.5, 1.0)}
        >>> learnt = jm.learn_priors(model, channels, data, 0.3, priors=start)["radio.alpha"]
        >>> print(f"{learnt.loc:.2f} +- {learnt.scale:.2f}")
        -0.70 +- 0.10
    """
    from numpyro.distributions import Normal

    channels, data, sigma, stokes = as_arrays(channels, data, sigma, stokes, joins_pixels=False)
    check_channels(channels)
    require_no_gains(data)
    seen = as_observations(channels, data, sigma, stokes, residuals, False, upper_limits)
    problem, inputs = pose(model, channels, seen, priors, stokes, residuals)
    if is_staged(problem, inputs):
        raise InputError(
            "Call `learn_priors` outside jit, vmap and grad, on arrays that are not sharded."
        )
    learnt = _to_learn(problem, [fixed] if isinstance(fixed, str) else list(fixed))
    shifts, variances = _maximise(problem, _sample_of(inputs), learnt)

    found, matched = dict(priors), match_priors(model._for_stokes(stokes), priors)
    for unknown, shift, variance in zip(learnt, shifts, variances, strict=True):
        name = str(unknown.name)
        mean, width = mean_and_width(name, matched[name])  # type: ignore[misc]
        found[name] = Normal(mean + shift * _finite(width), width * variance**0.5)
    return found


def _to_learn(problem: Problem, fixed: list[str]) -> tuple[Unknown, ...]:
    """An amplitude's prior is a rough scale. Learnt, it would shrink the map that is measured."""
    with_priors = [str(u.name) for u in problem.unknowns if u.prior != "flat"]
    for pattern in fixed:
        if not any(matches(pattern, name) for name in with_priors):
            raise unknown_name("prior in `fixed`,", pattern, with_priors)
    normal = [u for u in problem.unknowns if u.prior == "normal" and u.role != "amplitude"]
    if learnt := tuple(u for u in normal if not any(matches(f, u.name) for f in fixed)):
        return learnt
    raise InputError(
        "There is no prior to learn. Give a moment or an SED's parameter a rough Normal prior."
    )


def _sample_of(inputs: Inputs) -> Inputs:
    """The observed pixels, or a fixed random choice of them."""
    rows = (~is_missing(as_float64(row)).all(axis=0) for row in inputs.data)
    pixels = np.flatnonzero(functools.reduce(np.logical_or, rows))
    if len(pixels) < 2:
        raise InputError("Priors are learnt from many pixels. Give a map, and not one spectrum.")
    if len(pixels) > _MOST_PIXELS:
        pixels = np.sort(np.random.default_rng(0).choice(pixels, _MOST_PIXELS, replace=False))
    return jax.tree.map(lambda a: a if a.shape[-1] == 1 else a[..., pixels], inputs).in_doubles()


def _finite(width: AnyArray) -> AnyArray:
    return np.where(np.isfinite(width), width, 0)


def _direction(problem: Problem, unknown: Unknown) -> Float[np.ndarray, " row"]:
    """The rows whose mean is learnt. In polarisation, only a real part can have a mean.

    The means of second and higher moments stay, since the pivots' can nearly stand in for them.
    """
    indices = [(), *problem.model.components[unknown.label].moments.values()]
    is_higher = unknown.is_moment and sum(indices[unknown.position]) > 1
    rows = used_rows(problem, unknown) * (not is_higher)
    if len(rows) == 1:
        return rows
    return rows * (np.arange(len(rows)) < len(rows) - 1) * unknown.is_aligned


def _maximise(
    problem: Problem, inputs: Inputs, learnt: tuple[Unknown, ...]
) -> tuple[Vector, Vector]:
    """The means' shifts and the variances, in units of the given widths, by Fisher scoring.

    A shift has a standard normal prior. Its uncertainty is included in the variance.
    """
    count = len(learnt)
    shifts, variances = np.zeros(count), np.full(count, _FIRST_VARIANCE)
    last, length = np.zeros((2, count)), 1.0
    for _ in range(_MOST_STEPS):
        roots = variances**0.5
        slopes = _unbiased_slopes(
            problem, _with_priors(problem, inputs, learnt, shifts, roots), learnt
        )
        precision = slopes.mean_fisher / np.outer(roots, roots) + np.eye(count)
        metric = np.stack([precision, slopes.variance_fisher + np.eye(count)])
        shift = np.linalg.solve(precision, slopes.means / roots - shifts)
        step = np.stack([shift, np.log(_variance_ratios(slopes, variances))])
        is_done = np.einsum("ki,kij,kj", step, metric, step) < _ENOUGH * count

        step[0] /= max(1, (abs(shift) / np.maximum(roots, 1)).max())  # to a width at most
        step[1] = step[1].clip(-np.log(_MOST_CHANGE), np.log(_MOST_CHANGE))
        # Fisher's matrix does not link means with variances, so steps can overshoot and turn back.
        has_turned = np.einsum("ki,kij,kj", step, metric, last) < 0
        last, length = step, length / 2 if has_turned else min(1.5 * length, 1)
        shifts, variances = shifts + length * step[0], variances * np.exp(length * step[1])
        if is_done:
            break
    else:
        warn(
            "The priors have not settled. Check that the model fits the map, or lower its order.",
            AccuracyWarning,
        )
    has_mean = [_direction(problem, unknown).any() for unknown in learnt]
    return shifts, variances + has_mean * np.diag(np.linalg.inv(precision))


def _with_priors(
    problem: Problem, inputs: Inputs, learnt: tuple[Unknown, ...], shifts: Vector, factors: Vector
) -> Inputs:
    """The inputs with each learnt prior's mean shifted, and its width multiplied."""
    means, widths = dict(inputs.means), dict(inputs.widths)
    for unknown, shift, factor in zip(learnt, shifts, factors, strict=True):
        name, rows = unknown.name, _direction(problem, unknown)[:, None]
        means[name] = means[name] + shift * rows * _finite(widths[name])
        widths[name] = factor * widths[name]
    return inputs._replace(means=means, widths=widths)


def _variance_ratios(slopes: _Slopes, variances: Vector) -> Vector:
    """The factors on the variances `v` that maximise the quadratic model plus `ln v - 2 ln(1 + v)`.

    That term leaves a variance at 1 without data. It also keeps one that is not detected at about
    its own error, and not at zero, which would claim that the parameter is known exactly.
    """
    x, fisher = np.ones(len(variances)), slopes.variance_fisher
    for _ in range(100):  # Newton's steps, which stop short of zero
        gradient = slopes.variances - fisher @ (x - 1) + 1 / x - 2 / (1 / variances + x)
        step = np.linalg.solve(fisher + np.diag(x**-2), gradient)
        x += step / max(1, (-step / x).max() / 0.9)
    return x


def _unbiased_slopes(problem: Problem, inputs: Inputs, learnt: tuple[Unknown, ...]) -> _Slopes:
    """The slopes for the data, less the gradient's mean in simulations from the priors."""

    def fitted(given: Conditional) -> tuple[_Slopes, Named, Good]:
        found = given.minima(Settings())
        maps, is_good = (given.inputs, found.values), found.converged
        each, values = map_good_pixels(_slopes, given.joint, maps, is_good, learnt=learnt)
        return _Slopes._make(array.sum(axis=-1) for array in each), values, is_good

    given = Conditional.of(problem, inputs)
    slopes, values, is_good = fitted(given)
    if not is_good.any():
        check_identifiable(problem, inputs)
        raise InputError("No pixel could be fitted. `jm.fit` with the same arguments tells why.")
    if not problem.nonlinear and inputs.limits is None and problem.residuals != "logarithmic":
        return slopes
    drawn = {
        str(u.name): np.ones((1, 1)) for u in with_distributions(problem) if u.role != "amplitude"
    }
    for stream in range(_PAIRS):
        pair = antithetic(given, values, is_good, normals_of(given, 0, stream), drawn)
        means, variances = (total / (2 * _PAIRS) for total in fitted(given.simulated(*pair))[0][:2])
        slopes = slopes._replace(means=slopes.means - means, variances=slopes.variances - variances)
    return slopes


def _slopes(
    problem: Problem, inputs: Inputs, reported: Named, learnt: tuple[Unknown, ...]
) -> tuple[_Slopes, Named]:
    """One pixel's slopes, and its unknowns in the solver's form."""
    values, unknowns = as_unknowns(problem, inputs, reported), [*problem.linear, *problem.nonlinear]
    shares = share_matrix(problem, inputs, values)

    def by_prior(rows: Iterable[AnyArray]) -> Float[Array, "prior row"]:
        pairs = zip(learnt, rows, strict=True)
        return jnp.stack([problem.join({u.name: row}, unknowns) for u, row in pairs])

    weights = [used_rows(problem, u) / inputs.widths[u.name] for u in learnt]
    offsets = by_prior(
        (values[u.name] - inputs.means[u.name]) * w for u, w in zip(learnt, weights, strict=True)
    )
    rows = (by_prior(weights) > 0).astype(float)
    moved = rows * by_prior(_direction(problem, u) for u in learnt)
    slopes = _Slopes(
        (moved * offsets).sum(axis=1),
        ((offsets**2).sum(axis=1) - rows @ (shares * jnp.eye(len(shares))).sum(axis=1)) / 2,
        moved @ shares @ moved.T,
        rows @ shares**2 @ rows.T / 2,
    )
    is_finite = jnp.isfinite(sum(array.sum() for array in slopes))
    return jax.tree.map(lambda array: jnp.where(is_finite, array, 0), slopes), values
