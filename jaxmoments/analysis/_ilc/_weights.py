"""Weights of least variance that keep one spectrum and remove others."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import (
    FORMS,
    AnyArray,
    DegenerateError,
    InputError,
    Name,
    Values,
    append_axes,
    array_module,
    format_table,
    in_float64,
    is_traced,
    suggest,
    unknown_name,
)
from jaxmoments._likelihood import (
    Covariance,
    Noise,
    factorise,
    inverse_root,
    multiply,
    null_space,
    solve_transposed,
)
from jaxmoments.analysis._spectra import mixing_matrix, terms_of
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model import Model, matches

WORST_RESPONSE = 1e-8


def constrained(
    model: Model, terms: list[str], keep: str, remove: Sequence[str] | None
) -> list[str]:
    """The name of the kept amplitude, and then those of the terms to remove."""
    if keep not in model.components:
        raise unknown_name("component to `keep`,", keep, model.components)
    kept = f"{keep}.amplitude"
    if remove is None:
        return [kept, *(name for name in terms if Name(name).label != keep)]
    others, chosen = [name for name in terms if name != kept], set()
    spellings = {str(Name(name).in_form(form)): name for name in others for form in FORMS}
    for pattern in [remove] if isinstance(remove, str) else remove:
        if not (found := {name for spelt, name in spellings.items() if matches(pattern, spelt)}):
            hint = suggest(Name(pattern).in_form("coefficient"), others)
            hint += " A moment needs a component of its order." * Name(pattern).is_moment
            raise InputError(f"{pattern!r} in `remove` matches nothing. {hint}")
        chosen |= found
    return [kept, *(name for name in others if name in chosen)]


def check_independent(columns: Float[np.ndarray, "channel term"], names: list[str]) -> None:
    """Refuse spectra that no weights could tell apart."""
    if not (is_finite := np.isfinite(columns).all(axis=0)).all():
        raise InputError(
            f"The spectrum of {names[is_finite.argmin()]} is not finite. Move its pivot."
        )
    involved, excess = null_space(columns)
    if excess:
        raise DegenerateError(
            f"These spectra are not independent in these channels: "
            f"{', '.join(np.array(names)[involved])}. Leave {excess} of them out of `remove`, or "
            "lower the order."
        )


class Solution(NamedTuple):
    """`miss` is the largest error of a response, where each spectrum's largest value is 1."""

    weights: Float[Array, " channel"]
    variance: Float[Array, ""]
    plain_weights: Float[Array, " channel"]
    plain_variance: Float[Array, ""]
    miss: Float[Array, ""]
    is_positive: Bool[Array, ""]


def least_variance(
    spectra: Float[Array, "term channel"], covariance: Float[Array, "channel channel"]
) -> Solution:
    """The weights whose response is 1 to the first spectrum, and 0 to the others.

    With `C = L L^T` and `L^-1 A = Q R`, they are `L^-T Q R^-T e`. A spectrum of zeros constrains
    nothing. The plain weights heed the first spectrum alone.
    """
    root, is_positive = inverse_root(covariance)
    whitened = (spectra[:, None] * root[None]).sum(axis=-1)
    none = jnp.zeros(len(spectra))
    factors = factorise(whitened, none, jnp.zeros(len(root)), none)
    directions, inverse_lengths, _ = factors.reflections
    is_set = (sizes := jnp.abs(spectra).max(axis=1)) > 0
    basis = (directions * jnp.where(is_set, inverse_lengths, 0)[:, None]).T

    def with_response(wanted: Array) -> Array:
        return multiply(basis, solve_transposed(factors.triangle, wanted))

    wanted = jnp.eye(len(spectra))[0]
    white = with_response(wanted)
    weights = multiply(root.T, white)
    for _ in range(2):  # which mends what rounding left
        step = with_response(wanted - multiply(spectra, weights))
        white, weights = white + step, weights + multiply(root.T, step)

    # Rounding in the sum counts too, since the data will meet it.
    rounding = jnp.finfo(weights.dtype).eps * multiply(jnp.abs(spectra), jnp.abs(weights))
    misses = jnp.abs(multiply(spectra, weights) - wanted) + rounding
    miss = (misses / jnp.where(is_set, sizes, 1) * sizes[0]).max()
    plain = multiply(root.T, basis[:, 0] * inverse_lengths[0])
    return Solution(weights, (white**2).sum(), plain, inverse_lengths[0] ** 2, miss, is_positive)


class ILC(eqx.Module):
    """A constrained internal linear combination. Printing it gives a table.

    Attributes:
        weights: Their sum with the channels' values is the kept amplitude.
        response: To the kept spectrum and to each removed one, by name: 1, and 0.
        variance: Of the combination. In a bin of multipoles it is the mean `C_l`.
        rms_penalty: Its rms over that of the plain ILC, which removes nothing by constraint.
        noise: The rms of the noise alone, if `sigma` was given.
        noise_penalty: That over the plain ILC's.
        map: The combination, if it was made from maps.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels = jm.Channels([30.0, 44.0, 70.0], "uK_CMB")
        >>> found = jm.analysis.ilc_weights(model, channels, np.eye(3))
        >>> print(list(found.response), f"{found.rms_penalty:.2f}")
        ['cmb.amplitude', 'sync.amplitude'] 1.58
    """

    weights: Float[Values, "channel *bins"]
    response: dict[str, Float[Values, "*bins"]]
    variance: Float[Values, "*bins"]
    rms_penalty: Float[Values, "*bins"]
    noise: Float[Values, "*bins"] | None
    noise_penalty: Float[Values, "*bins"] | None
    map: Float[Values, "*pixels"] | None = None

    def __repr__(self) -> str:
        if is_traced(self):
            return f"ILC of shape {self.weights.shape}, traced"
        named: dict[str, AnyArray] = {
            "rms": np.sqrt(self.variance),
            "rms penalty": self.rms_penalty,
        }
        if self.noise is not None:
            named |= {"noise": self.noise, "noise penalty": self.noise_penalty}
        rows = [
            (name, *(f"{x:.4g}" for x in np.nanpercentile(values, (50, 0, 100))))
            for name, values in named.items()
        ]
        kept, *removed = self.response
        summary = f"keeps {kept}; removes {', '.join(removed) or 'nothing by constraint'}"
        return "\n".join([*format_table(("", "median", "least", "most"), rows), summary])


def ilc_weights(
    model: Model,
    channels: Channels,
    covariance: Float[ArrayLike, "channel channel *bins"],
    *,
    keep: str = "cmb",
    remove: Sequence[str] | None = None,
    sigma: Noise | None = None,
) -> ILC:
    """`w = C^-1 A (A^T C^-1 A)^-1 e` (Remazeilles, Rotti & Chluba 2021). It can be differentiated.

    Args:
        model: Whose spectra, at its pivots, are the columns of `A`.
        covariance: Of the channels' whole signal, for each bin of multipoles or each region.
        keep: The component whose amplitude is to be recovered.
        remove: Amplitudes and moments by name, where `*` matches any text. By default, all of
            every other component up to its order, first moments included.
        sigma: The noise: one number, one for each channel or `(channel, *bins)`, or a
            `Covariance`. It serves only to report the noise and its penalty.

    Raises:
        DegenerateError: If the constraints are more than the channels, or not independent.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
        >>> channels = jm.Channels([30.0, 44.0, 70.0], "uK_CMB")
        >>> found = jm.analysis.ilc_weights(model, channels, np.eye(3))
        >>> print(found.weights.round(3))
        [-0.222  0.486  0.736]
    """
    terms = list(terms_of(model))
    names = constrained(model, terms, keep, remove)
    if len(names) > len(channels):
        raise DegenerateError(
            f"{len(names)} constraints are more than {len(channels)} channels can meet. Lower the "
            f"order, or choose at most {len(channels) - 1} to `remove` of {', '.join(names[1:])}."
        )
    columns = mixing_matrix(model, channels)[:, np.array([terms.index(name) for name in names])]
    matrix = as_signal(covariance, "`covariance`", channels.unit, power=2)
    if matrix.shape[:2] != (len(channels),) * 2:
        raise InputError(
            f"`covariance` has the shape {matrix.shape}, but must begin with "
            f"({len(channels)}, {len(channels)})."
        )
    if not is_traced(columns):
        check_independent(np.asarray(columns), names)
    noise = None if sigma is None else _noise_matrix(sigma, matrix.shape, channels.unit)
    found = in_float64("An ILC", _solve, columns, matrix, noise)
    weights, response, *rest, is_met = found if is_traced(found) else jax.device_get(found)
    if not is_traced(is_met) and not np.all(is_met):
        raise _unmet(np.asarray(is_met), np.asarray(matrix))
    return ILC(weights, dict(zip(names, response, strict=True)), *rest)


def _noise_matrix(sigma: Noise, shape: tuple[int, ...], unit: str) -> Values:
    between = sigma.between if isinstance(sigma, Covariance) else None
    is_matrix = between is not None
    given = sigma.matrix if isinstance(sigma, Covariance) else as_signal(sigma, "`sigma`", unit)
    allowed = (shape[:2], shape) if is_matrix else ((), shape[:1], shape[1:])
    if given.shape not in allowed or between not in (None, "channels"):
        raise InputError(f"`sigma` has the shape {given.shape}. Give one of {allowed}.")
    xp = array_module(given)
    if not is_matrix:
        rows = xp.broadcast_to(given, given.shape or shape[:1])
        given = xp.einsum("ij,i...->ij...", np.eye(shape[0]), rows**2)
    return xp.broadcast_to(append_axes(given, len(shape)), shape)


def _unmet(is_met: np.ndarray, matrix: np.ndarray) -> InputError:
    first = np.unravel_index(is_met.argmin(), is_met.shape)
    where = f" in bin or region {', '.join(map(str, first))}" if first else ""
    own = matrix.reshape(*matrix.shape[:2], -1)[..., is_met.argmin()]
    if not (np.isfinite(own).all() and np.allclose(own, own.T, rtol=1e-6, atol=0)):
        return InputError(f"The covariance{where} must be finite and symmetric. Check its axes.")
    return DegenerateError(
        f"The constraints cannot be met{where}: the covariance is singular, or the spectra are "
        "nearly dependent. It needs noise, and more pixels or modes than channels. Widen it, or "
        "remove fewer moments."
    )


@jax.jit
def _solve(columns: Array, covariance: Array, noise: Array | None) -> tuple[Array, ...]:
    def flat(matrix: Array) -> Array:
        return jnp.moveaxis(matrix.reshape(*matrix.shape[:2], -1), -1, 0)

    def shaped(rows: Array) -> Array:
        return jnp.moveaxis(rows, 0, -1).reshape(rows.shape[1:] + covariance.shape[2:])

    found = jax.lax.map(lambda pair: _one(columns, *pair), jax.tree.map(flat, (covariance, noise)))
    return jax.tree.map(shaped, found)


def _one(columns: Array, covariance: Array, noise: Array | None) -> tuple[Array | None, ...]:
    found = least_variance(columns.T, covariance)
    scale = jnp.sqrt(jnp.diag(covariance))
    is_met = found.miss < max(WORST_RESPONSE, 1e3 * jnp.finfo(found.miss.dtype).eps)
    is_met &= found.is_positive
    is_met &= (jnp.abs(covariance - covariance.T) <= 1e-6 * jnp.outer(scale, scale)).all()
    weights, plain = jnp.where(is_met, found.weights, jnp.nan), found.plain_weights
    rms = ratio = None
    if noise is not None:
        rms = jnp.sqrt(weights @ noise @ weights)
        ratio = rms / jnp.sqrt(plain @ noise @ plain)
    penalty = jnp.sqrt(found.variance / found.plain_variance)
    return weights, weights @ columns, found.variance, penalty, rms, ratio, is_met
