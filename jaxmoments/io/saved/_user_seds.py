"""A user's SED is code, so a saved result holds only its name and a few of its values."""

from collections.abc import Mapping
from typing import NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import (
    Document,
    InputError,
    Values,
    in_float64,
    replaced,
    typical_value,
    unknown_name,
)
from jaxmoments.instrument import Channels
from jaxmoments.io.saved._archive import as_array
from jaxmoments.model import (
    Closed,
    Component,
    Model,
)
from jaxmoments.moments import SED, Snapshot, as_it_is_now, check_signature

_MOST_FREQUENCIES = 16
_STEP = 0.03
_TOLERANCE = 1e-6  # above the rounding of another machine, or of another way to write it


class _Absent(eqx.Module):
    """Stands in for the SED, and keeps what it takes to check one, or to save it again."""

    frequencies: Float[np.ndarray, " frequency"]
    points: Float[np.ndarray, "parameter point"]
    values: Float[np.ndarray, "frequency point"]
    name: str = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def __call__(self, nu: Array, /, **params: Array) -> NoReturn:
        raise InputError(
            f"The SED of {self.label!r} is your own function {self.name!r}, and code is not "
            f"saved. Give it when loading: load(path, seds={{{self.label!r}: function}})."
        )


def describe_user_sed(
    component: Component, pivots: Mapping[str, Values], channels: Channels
) -> Document:
    """Its values at a typical pivot, and a step from there along each parameter."""
    sed = component.sed
    if isinstance(sed, _Absent):
        name, nu, points, values = sed.name, sed.frequencies, sed.points, sed.values
    else:
        sed = sed.__wrapped__ if isinstance(sed, Snapshot) else sed
        while hasattr(sed, "func"):
            sed = sed.func
        name = str(getattr(sed, "__name__", type(sed).__name__))
        nu = np.unique(channels.frequencies).astype(float)
        nu = nu[np.linspace(0, len(nu) - 1, min(len(nu), _MOST_FREQUENCIES)).astype(int)]
        centre = np.array(
            [typical_value(pivots[key], most=None) for key in component.params], float
        )[:, None]
        steps = _STEP * np.where(centre == 0, 1, centre)
        points = centre + steps * np.eye(len(centre), len(centre) + 1, 1)
        values = _values(component, nu, points)
    return {"name": name, "frequencies": nu, "points": points, "values": values}


def restore_user_sed(saved: Document, label: str) -> SED:
    """A stand-in, until `with_user_seds` replaces it."""
    nu, points, values = (as_array(saved[key]) for key in ("frequencies", "points", "values"))
    return _Absent(nu, points, values, str(saved["name"]), label)


def with_user_seds(model: Model, seds: Mapping[str, SED]) -> Model:
    """The model with these functions, each checked, in place of their stand-ins."""
    components = model.components
    for label, sed in seds.items():
        if label not in components:
            raise unknown_name("component in `seds`,", label, components)
        components[label] = _supplied(components[label], sed, label)
    return Model(**components)


def _supplied(component: Component, sed: SED, label: str) -> Component:
    saved = component.sed
    if isinstance(saved, Closed):
        inner = _supplied(saved.component, sed, label)
        return replaced(component, sed=Closed(inner, saved.names))
    if not isinstance(saved, _Absent):
        raise InputError(f"The SED of {label!r} is built in, and was saved. Drop it from `seds`.")
    advice = f"Give the function {saved.name!r} as it was when the result was saved."
    try:
        check_signature(sed, component._names)
    except InputError as error:
        raise InputError(f"That is not the SED of {label!r}. {error} {advice}") from None
    component = replaced(component, sed=as_it_is_now(sed, component._names))
    values = _values(component, saved.frequencies, saved.points)
    floor = 1e-12 * np.abs(saved.values[np.isfinite(saved.values)]).max(initial=0)
    agrees = np.isclose(values, saved.values, _TOLERANCE, floor, equal_nan=True)
    if not agrees.all():
        row, point = np.argwhere(~agrees)[0]
        pairs = zip(component._names, saved.points[:, point], strict=True)
        where = ", ".join([f"{saved.frequencies[row]:g} GHz", *(f"{n}={v:g}" for n, v in pairs)])
        raise InputError(
            f"That is not the SED of {label!r}: at {where} its spectrum is "
            f"{values[row, point]:.8g}, where it was {saved.values[row, point]:.8g}. {advice}"
        )
    return component


def _values(
    component: Component,
    nu: Float[np.ndarray, " frequency"],
    points: Float[np.ndarray, "parameter point"],
) -> Float[np.ndarray, "frequency point"]:
    """Divided by the value at any `nu0`, since the normalisation then does not matter."""
    pivot = np.repeat(points[:, :1], points.shape[1], axis=1)
    values = in_float64("An SED", _normalised, component, nu, list(points), list(pivot))
    return np.asarray(values).reshape(len(nu), points.shape[1])


_normalised = jax.jit(Component._normalised)
