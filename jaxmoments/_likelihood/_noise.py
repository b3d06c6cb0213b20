"""Noise that is correlated between channels, between Stokes parameters, or both."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Values,
    array_module,
    as_float64,
    is_missing,
    is_quantity,
    unknown_name,
)
from jaxmoments._likelihood._triangular import inverse_root, solve_transposed

# The rows are what is correlated. The rest, of which there may be one for all, are independent.
Folded = Float[Array, "row row #rest"]
AXES = {
    "channels": ("channel", "channel"),
    "stokes": ("channel", "stokes", "stokes"),
    "both": ("channel", "stokes", "channel", "stokes"),
}


class Covariance(eqx.Module):
    """Correlated noise, to give in place of `sigma`. Pixels stay independent.

    Args:
        matrix: In the square of the channels' unit. The data's pixel axes may follow its own.
        between: "channels", for `(channel, channel)`, the same in each Stokes parameter;
            "stokes", for `(channel, stokes, stokes)`; or "both", for
            `(channel, stokes, channel, stokes)`.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> noise = jm.Covariance(0.1**2 * (np.eye(3) + 0.5))
        >>> result = jm.fit(model, jm.Channels([10.0, 40.0, 160.0], "Jy"), [8.0, 4.0, 2.0], noise)
        >>> print(f"{result.errors['radio.amplitude']:.3f}")
        0.120
    """

    matrix: Float[Values, "..."]
    between: str = eqx.field(static=True)

    def __init__(self, matrix: Float[ArrayLike, "..."], *, between: str = "channels") -> None:
        if between not in AXES:
            raise unknown_name("`between`", between, AXES)
        if is_quantity(matrix):
            raise InputError("Give a covariance as plain numbers, in the channels' unit squared.")
        self.matrix, self.between = as_float64(cast(Values, matrix)), between


def sigma_and_matrix(
    noise: Covariance, channels: int, stokes: int, pixel_shape: tuple[int, ...]
) -> tuple[Float[Values, "channel stokes #pixel"], Values]:
    """The roots of the diagonal, and the checked matrix, folded."""
    axes, matrix = AXES[noise.between], noise.matrix
    own = tuple({"channel": channels, "stokes": stokes}[axis] for axis in axes)
    if matrix.shape not in (own, own + pixel_shape):
        raise InputError(
            f"The covariance has the shape {matrix.shape}. With between={noise.between!r} it must "
            f"be ({', '.join(axes)}), which is {own}, with or without the pixels {pixel_shape}."
        )
    xp = array_module(matrix)
    pixels = math.prod(matrix.shape[len(own) :])
    if noise.between == "stokes":
        folded = xp.moveaxis(matrix.reshape(*own, pixels), 0, 2)
    else:
        rows = math.isqrt(math.prod(own))
        folded = matrix.reshape(rows, rows, 1, pixels)
    if pixels == 1 and xp is np:
        _check_positive(folded[..., 0])
    variance = xp.moveaxis(xp.diagonal(folded), -1, 0)
    root = xp.sqrt(xp.where(variance > 0, variance, 1))
    sigma = _unfolded(xp.where(variance > 0, root, variance), noise.between, channels)
    return xp.broadcast_to(sigma, (channels, stokes, pixels)), folded


def _check_positive(folded: np.ndarray) -> None:
    for matrix in np.moveaxis(folded, -1, 0):
        variance = np.diag(matrix)
        seen = ~is_missing(variance) & (variance != np.inf)
        with np.errstate(all="ignore"):
            scaled = (matrix / np.sqrt(np.abs(np.outer(variance, variance))))[np.ix_(seen, seen)]
        if not np.isfinite(scaled).all() or not np.allclose(scaled, scaled.T, rtol=0, atol=1e-6):
            raise InputError(
                "The covariance must be finite and symmetric, with no variance of zero. Check "
                "the order of its axes."
            )
        if seen.any() and np.linalg.eigvalsh(scaled)[0] < 1e-13:
            raise InputError(
                "The covariance is not positive definite. Check its correlations, or drop a "
                "channel that repeats others."
            )


class Decorrelation(eqx.Module):
    """Makes data of unit variance independent."""

    root: Folded  # of the inverse correlation, and lower triangular
    between: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, covariance: Folded, weight: Float[Array, "channel stokes"], between: str
    ) -> tuple["Decorrelation", Bool[Array, ""]]:
        """What was not observed is integrated out. Also tells if the matrix cannot be used."""
        weight = _folded(weight, between)
        scale = weight[:, None] * weight[None]
        is_finite = jnp.abs(covariance) < 1e30
        correlation = jnp.where(is_finite, covariance, 0) * scale
        is_faulty = (~is_finite & (scale > 0)) | (
            jnp.abs(correlation - correlation.swapaxes(0, 1)) > 1e-6
        )
        identity = jnp.eye(len(weight))[..., None]
        symmetric = (correlation + correlation.swapaxes(0, 1)) / 2
        root, is_positive = inverse_root(jnp.where(identity == 1, 1, symmetric))
        is_bad = is_faulty.any() | ~is_positive.all()
        return cls(jnp.where(is_bad, identity, root), between), is_bad

    def __call__(self, signal: Float[Array, "channel stokes"]) -> Float[Array, "channel stokes"]:
        mixed = (self.root * _folded(signal, self.between)[None]).sum(axis=1)
        return _unfolded(mixed, self.between, len(signal))

    def inverse(self, white: Float[Array, "channel stokes"]) -> Float[Array, "channel stokes"]:
        """Give independent numbers the noise's correlations."""
        rows = _folded(white, self.between)
        upper = jnp.broadcast_to(self.root.swapaxes(0, 1), (len(rows), *rows.shape))
        return _unfolded(jax.vmap(solve_transposed, -1, -1)(upper, rows), self.between, len(white))

    @property
    def log_determinant(self) -> Float[Array, ""]:
        identity = jnp.eye(len(self.root))[..., None]
        return jnp.log((self.root * identity).sum(axis=1)).sum()


def is_correlated(covariance: Values, is_used: Values, between: str) -> Values:
    """Which of one pixel's data, by channel and Stokes parameter, covary with another in use."""
    is_apart = ~np.eye(len(covariance), dtype=bool)[..., None]
    links = is_apart & (covariance != 0) & _folded(is_used, between)[None]
    return _unfolded(links.any(axis=1), between, len(is_used))


def correlated(
    white: Float[np.ndarray, "channel stokes pixel"], covariance: np.ndarray, between: str
) -> np.ndarray:
    """Noise with that covariance, from standard normal noise. Unusable entries count as zero."""
    matrices = np.where(abs(covariance) < 1e30, covariance, 0).transpose(2, 3, 0, 1)
    variances, directions = np.linalg.eigh(matrices)
    roots = directions * np.sqrt(variances.clip(0))[..., None, :]
    noise = roots @ _folded(white, between).transpose(1, 2, 0)[..., None]
    return _unfolded(noise[..., 0].transpose(2, 0, 1), between, len(white))


def _folded(signal: AnyArray, between: str) -> AnyArray:
    if between == "both":
        return signal.reshape(-1, 1, *signal.shape[2:])
    return signal.swapaxes(0, 1) if between == "stokes" else signal


def _unfolded(rows: AnyArray, between: str, channels: int) -> AnyArray:
    if between == "both":
        return rows.reshape(channels, -1, *rows.shape[2:])
    return _folded(rows, between)
