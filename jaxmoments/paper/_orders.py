"""Several orders of one expansion in a single fit, so that only the highest is compiled."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float
from numpyro.distributions import Normal

import jaxmoments as jm

_PINNED = 1e-30  # the width of a prior that holds a term at zero

Frequencies = Float[np.ndarray, " channel"] | Sequence[float]


class Orders(NamedTuple):
    """A fit whose first pixel axis runs over `orders`."""

    model: jm.Model
    orders: list[int]
    result: jm.FitResult

    def predict(self, nu: Frequencies) -> Float[np.ndarray, "order channel *pixels"]:
        return np.moveaxis(np.asarray(self.model.predict(jansky(nu), self.result.params)), 1, 0)

    def at(self, order: int, *pixel: int, rank: int = 0) -> dict[str, float]:
        """The parameters at one order, by their own names, at the minimum of that rank."""
        result = (self.result, *self.result.other_minima)[rank]
        where = (self.orders.index(order), *pixel)
        return own_names({name: value[where] for name, value in result.params.items()})


def fit_orders(
    component: jm.Component,
    nu: Frequencies,
    data: np.ndarray,
    orders: Sequence[int],
    **options: Any,
) -> Orders:
    """Fit spectra in Jy/sr with equal weights. `component` has the highest of the orders."""
    terms = {f"coefficient_{label}": sum(index) for label, index in component.moments.items()}
    if isinstance(component, jm.model.LogPolynomial):
        terms |= {name: k for k, name in enumerate(component.params, start=1) if k > 1}
    shape = (len(orders), *np.shape(data)[1:])
    column = np.reshape(orders, (-1,) + (1,) * (len(shape) - 1))
    priors = {
        f"sky.{name}": Normal(
            0.0, np.broadcast_to(np.where(column < order, _PINNED, np.inf), shape)
        )
        for name, order in terms.items()
    }
    model, repeated = jm.Model(sky=component), np.stack([data] * len(orders), axis=1)
    result = jm.fit(model, jansky(nu), repeated, 1.0, priors=priors, **options)
    if not result.converged.all():
        raise RuntimeError(f"A fit of the paper did not converge:\n{result}")
    return Orders(model, list(orders), result)


def jansky(nu: Frequencies) -> jm.Channels:
    return jm.Channels(nu, "Jy/sr")


def emitters(component: jm.Component, **params: npt.ArrayLike) -> jm.Population:
    return jm.Population(
        jm.Model(sky=component), {f"sky.{k}": np.asarray(v) for k, v in params.items()}
    )


def spectrum(population: jm.Population, nu: Frequencies) -> Float[np.ndarray, "channel *pixels"]:
    return np.asarray(population.spectrum(jansky(nu)))


def own_names(params: Mapping[str, Array | np.ndarray]) -> dict[str, float]:
    return {name.removeprefix("sky."): float(value) for name, value in params.items()}


def worst(prediction: Array | np.ndarray, truth: np.ndarray) -> float:
    """The largest relative error, in per cent."""
    return 100 * float(np.abs(prediction / truth - 1).max())
