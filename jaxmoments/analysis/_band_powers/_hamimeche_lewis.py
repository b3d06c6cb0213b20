"""The transformation of Hamimeche and Lewis (2008), which makes band-powers nearly normal.

With the noise in the model `C`, the data `Chat` and a fiducial `Cf`, and with symmetric roots,

    X = Cf^1/2 g(C^-1/2 Chat C^-1/2) Cf^1/2,    g(e) = sign(e - 1) sqrt(2 (e - ln e - 1)),

in each bin. `X` takes the place of the residuals, with the covariance of the fiducial band-powers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import InputError, Values

Matrices = Float[Values, "bin channel channel"]
_Function = Callable[[Array], Array]
_WithEigenvalues = tuple[Matrices, Float[Array, "bin channel"]]

_SERIES_WITHIN, _SERIES_TERMS = 0.05, 12  # of an eigenvalue about 1


class HamimecheLewis(NamedTuple):
    noise: Matrices
    fiducial: Matrices
    fiducial_root: Matrices  # with the noise

    @classmethod
    def of(cls, noise: Matrices, fiducial: Matrices) -> "HamimecheLewis":
        check_positive(fiducial + noise, "`fiducial`")
        values, vectors = np.linalg.eigh(fiducial + noise)
        return cls(noise, fiducial, (vectors * np.sqrt(values)[:, None]) @ vectors.mT)

    def residuals(self, data: Matrices, model: Matrices) -> tuple[Matrices, Bool[Array, ""]]:
        """`X`, and whether the model is positive definite. If not, `X` means nothing."""
        data, model = data + self.noise, model + self.noise
        root, eigenvalues = _of_matrices(_inverse_root, model)
        transformed, _ = _of_matrices(_g, root @ data @ root)
        return self.fiducial_root @ transformed @ self.fiducial_root, (eigenvalues > 0).all()


def check_positive(total: Matrices, what: str) -> None:
    is_finite = np.isfinite(total).all(axis=(1, 2))
    least = np.linalg.eigvalsh(np.nan_to_num(total)).min(axis=1)
    if (bad := np.flatnonzero(~(is_finite & (least > 0)))).size:
        raise InputError(
            f"For Hamimeche and Lewis's likelihood, {what} plus the noise must be positive "
            f"definite and without gaps, but is not in bin {bad[0]}, counting from 0. Check the "
            "noise, or leave out that bin or a channel."
        )


def _inverse_root(e: Array) -> Array:
    """Finite for any `e`, so that an impossible model spoils no gradient."""
    return jax.lax.rsqrt(jnp.where(e > 0, e, 1))


def _g(e: Array) -> Array:
    """As `u` times a smooth factor, since the root has no derivative at `u = e - 1 = 0`."""
    is_near = jnp.abs(e - 1) < _SERIES_WITHIN
    near, far = jnp.where(is_near, e - 1, 0), jnp.where(is_near, 2, e)
    series = jnp.polyval(2 / jnp.arange(_SERIES_TERMS + 1.0, 1, -1), -near)
    return (e - 1) * jnp.sqrt(
        jnp.where(is_near, series, 2 * (far - 1 - jnp.log(far)) / (far - 1) ** 2)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_matrices(function: _Function, matrices: Matrices) -> _WithEigenvalues:
    """The function of each symmetric matrix, through its eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * function(values)[:, None]) @ vectors.mT, values


@_of_matrices.defjvp
def _(
    function: _Function, point: tuple[Array], change: tuple[Array]
) -> tuple[_WithEigenvalues, _WithEigenvalues]:
    """By divided differences, which exist even where eigenvalues are equal."""
    values, vectors = jnp.linalg.eigh(*point)
    images, derivatives = jax.jvp(function, (values,), (jnp.ones_like(values),))
    left, right = values[:, :, None], values[:, None]
    is_close = jnp.abs(left - right) <= jnp.finfo(values.dtype).eps ** (1 / 3) * jnp.abs(left)
    between = (derivatives[:, :, None] + derivatives[:, None]) / 2
    quotients = (images[:, :, None] - images[:, None]) / jnp.where(is_close, 1, left - right)
    turned = vectors.mT @ ((change[0] + change[0].mT) / 2) @ vectors
    tangent = vectors @ (jnp.where(is_close, between, quotients) * turned) @ vectors.mT
    image = (vectors * images[:, None]) @ vectors.mT
    return (image, values), (tangent, jnp.diagonal(turned, axis1=1, axis2=2))
