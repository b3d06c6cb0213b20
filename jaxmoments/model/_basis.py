"""A component's moment spectra, made orthonormal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    InputError,
    Name,
    append_axes,
    as_frequencies,
    as_values,
    in_float64,
    is_traced,
    replaced,
)
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model._component import Component
from jaxmoments.model._model import Model, Params, check_channels

_DEPENDENT_BELOW = 1e-11  # of a spectrum's norm
_NODES, _PANELS_PER_E_FOLD = 16, 8


class Basis(eqx.Module):
    """Gram-Schmidt combinations of a component's spectra at its pivot, lowest order first.

    The first moments are among them, since every parameter is taken as fixed.

    Args:
        component: With a single value for each parameter.
        channels: The product of two spectra is the sum over these, each divided by `sigma`.
        sigma: One number, or one for each channel.

    Attributes:
        norms: Those of the spectra `F`, in the order of `names`.
        matrix: The orthonormal spectra are `H = matrix @ F`. It is lower triangular.

    Example:
        >>> channels = jm.Channels([10.0, 20.0, 40.0, 80.0], "Jy")
        >>> spectra = jm.model.Basis(jm.PowerLaw(-0.5, order=2), channels).spectra(channels)
        >>> spectra.shape, np.allclose(spectra.T @ spectra, np.eye(3))
        ((4, 3), True)
    """

    component: Component
    norms: Float[Array, " term"]
    matrix: Float[Array, "term term"]
    _inverse: Float[Array, "term term"]
    unit: str = eqx.field(static=True)

    def __init__(
        self, component: Component, channels: Channels, sigma: Float[ArrayLike, "#channel"] = 1.0
    ) -> None:
        check_channels(channels)
        if not isinstance(component, Component) or any(map(np.ndim, component.params.values())):
            raise InputError("A basis needs one component, with a single value for each parameter.")
        noise = as_signal(sigma, "`sigma`", channels.unit)
        if noise.shape not in ((), (len(channels),)) or not (is_traced(noise) or (noise > 0).all()):
            raise InputError(f"`sigma` must be positive: one number, or {len(channels)} of them.")
        self.component = replaced(component, fixed=component._names)
        self.unit = channels.unit
        if len(self.names) > len(channels):
            raise InputError(
                f"{len(self.names)} spectra cannot be independent in {len(channels)} channels. "
                "Lower the order."
            )
        self.norms, self.matrix, self._inverse = in_float64(
            "A basis", _orthonormalise, self._moment_spectra(channels), noise
        )

    def __check_init__(self) -> None:
        if is_traced(self.norms):
            return
        if not np.isfinite(self.norms).all():
            raise InputError(f"The SED is not finite. {self.component._advice_if_not_finite}")
        is_new = np.diag(self._inverse) > _DEPENDENT_BELOW * np.asarray(self.norms)
        if not is_new.all():
            raise InputError(
                f"The spectrum of {self.names[is_new.argmin()]} is a combination of those before "
                "it. Lower the order of that parameter, or widen the range of frequencies."
            )

    @classmethod
    def on_interval(cls, component: Component, low: float, high: float, unit: str) -> "Basis":
        """The basis in which the product is an integral over frequency, in GHz."""
        start, end = np.log(as_frequencies(low, "`low`")), np.log(as_frequencies(high, "`high`"))
        if not start < end:
            raise InputError(f"`low` must be below `high`, but they are {low} and {high}.")
        edges = np.linspace(start, end, 9 + int(_PANELS_PER_E_FOLD * (end - start)))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        half = (edges[1] - edges[0]) / 2
        nu = np.exp(edges[:-1, None] + half * (1 + nodes))
        return cls(component, Channels(nu.ravel(), unit), (half * weights * nu).ravel() ** -0.5)

    @property
    def names(self) -> tuple[str, ...]:
        """ "amplitude", then the `coefficient_...` of each spectrum `F`."""
        return ("amplitude", *(f"coefficient_{label}" for label in self.component.moments))

    def spectra(self, channels: Channels) -> Float[ArrayLike, "channel term"]:
        """The orthonormal spectra `H`, at any frequencies."""
        check_channels(channels)
        if channels.unit != self.unit:
            raise InputError(f"The basis is in {self.unit}. Give the channels that unit.")
        return self._moment_spectra(channels) @ self.matrix.T

    def from_moments(self, params: Params) -> Float[ArrayLike, "term *pixels"]:
        """The coordinates along each `H`, from "amplitude" and omegas or coefficients.

        The names come without a component's, and the moments are about the basis's pivot.
        """
        if stray := [
            name for name in params if name in self.component.params or Name(name).parameter
        ]:
            raise InputError(
                f"Leave out {stray[0]!r}: a basis takes 'amplitude' and moments about its own "
                "pivot, without the component's name. Model.change_pivot moves them there."
            )
        model = Model(basis=self.component)
        values = model._checked(
            {f"basis.{name}": value for name, value in params.items()}, self.unit
        )
        terms = model._coefficients("basis", values)
        ndim = max(term.ndim for term in terms)
        rows = zip(self._inverse, terms, strict=True)
        return sum(
            append_axes(row, ndim + 1) * term.reshape((1,) * (ndim + 1 - term.ndim) + term.shape)
            for row, term in rows
        )

    def to_moments(self, coordinates: Float[ArrayLike, "term *pixels"]) -> dict[str, ArrayLike]:
        """The reverse of `from_moments`, with each moment in both forms."""
        values = as_values(coordinates, "`coordinates`")
        if values.shape[:1] != (len(self.names),):
            raise InputError(f"`coordinates` is {values.shape}, not ({len(self.names)}, *pixels).")
        terms = (self.matrix.T @ values.reshape(len(values), -1)).reshape(values.shape)
        named = dict(zip(self.names, terms, strict=True))
        moments = zip(self.component.moments, terms[1:], strict=True)
        return named | {f"omega_{label}": term / terms[0] for label, term in moments}

    def _moment_spectra(self, channels: Channels) -> Float[Array, "channel term"]:
        units = zip(self.names, np.eye(len(self.names)), strict=True)
        return Model(f=self.component).predict(channels, {f"f.{name}": row for name, row in units})


@jax.jit
def _orthonormalise(spectra: Array, sigma: Array) -> tuple[Array, Array, Array]:
    whitened = spectra / append_axes(sigma, 2)
    upper = jnp.linalg.qr(whitened, mode="r")
    lower = (jnp.where(jnp.diag(upper) < 0, -1, 1)[:, None] * upper).T
    inverse = jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    return jnp.linalg.norm(whitened, axis=0), inverse, lower
