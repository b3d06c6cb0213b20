"""A model and its channels in a saved result. The keys and names here are the format's for ever.

A user's SED is code, so a saved result holds only its name and a few of its values.
"""

from collections.abc import Mapping
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmoments import model, seds
from jaxmoments._core import (
    Document,
    InputError,
    Values,
    in_float64,
    replaced,
    typical_value,
    unknown_name,
)
from jaxmoments.instrument import RESPONSES, BandShape, Channels
from jaxmoments.io.saved._archive import as_array
from jaxmoments.model import (
    Closed,
    Component,
    Model,
    Spline,
    Truncated,
    curved_power_law,
    dust_by_emissivity,
    dust_by_emissivity_at_thermal_pivot,
    dust_by_number,
    gray_by_number,
    ionic_free_free,
    log_polynomial_by_name,
    unsuppressed_free_free,
)
from jaxmoments.moments import SED, Snapshot, as_it_is_now, check_signature

KINDS: dict[str, type[model.Component]] = {
    "blackbody": model.Blackbody,
    "cmb": model.CMB,
    "component": model.Component,
    "curved_power_law": model.CurvedPowerLaw,
    "free_free": model.FreeFree,
    "gaussian_scatter": model.GaussianScatter,
    "gray_body": model.GrayBody,
    "ionic_free_free": model.IonicFreeFree,
    "log_polynomial": model.LogPolynomial,
    "modified_blackbody": model.ModifiedBlackbody,
    "mu_distortion": model.MuDistortion,
    "power_law": model.PowerLaw,
    "relativistic_sz": model.RelativisticSZ,
    "spinning_dust": model.SpinningDust,
    "synchrotron": model.Synchrotron,
    "template": model.Template,
    "y_distortion": model.YDistortion,
}

_MOST_FREQUENCIES = 16
_STEP = 0.03
_TOLERANCE = 1e-6  # above the rounding of another machine, or of another way to write it

_PLAIN: dict[str, SED] = {
    "blackbody": seds.blackbody,
    "cmb": seds.cmb,
    "free_free": seds.free_free,
    "free_free_unsuppressed": unsuppressed_free_free,
    "gray_body": seds.gray_body,
    "gray_body_by_number": gray_by_number,
    "ionic_free_free": ionic_free_free,
    "modified_blackbody": seds.modified_blackbody,
    "modified_blackbody_by_number": dust_by_number,
    "modified_blackbody_at_thermal_pivot": dust_by_emissivity_at_thermal_pivot,
    "mu_distortion": seds.mu_distortion,
    "power_law": seds.power_law,
    "relativistic_sz": seds.relativistic_sz,
    "spinning_dust": seds.spinning_dust,
    "synchrotron": seds.synchrotron,
    "y_distortion": seds.y_distortion,
}

# Those whose first argument is a frequency of their own.
_WITH_NU0: dict[str, SED] = {
    "curved_power_law": curved_power_law,
    "log_polynomial": log_polynomial_by_name,
    "modified_blackbody_by_emissivity": dust_by_emissivity,
}


_Known = TypeVar("_Known")


def describe_channels(channels: Channels) -> Document:
    """Arrays may stand anywhere in it."""
    return {
        "frequencies": channels.frequencies,
        "unit": channels.unit,
        "solid_angle": channels.solid_angle,
        "convention": channels.convention,
        "bands": [shape and _describe_band(shape) for shape in channels._shapes] or None,
        # Not within each band: a gradient step on the channels moves a single frequency's too.
        "shifts": channels._shifts,
        "gains": channels._band_gains,
    }


def restore_channels(saved: Document) -> Channels:
    """The reverse. The nodes are the fit's own, however this release would compress a band."""
    channels = Channels(
        saved["frequencies"],
        saved["unit"],
        solid_angle=saved["solid_angle"],
        convention=saved["convention"],
    )
    if saved["bands"] is None:
        return channels
    if len(saved["bands"]) != len(channels):
        raise ValueError(f"it has {len(saved['bands'])} bands for {len(channels)} channels")
    return replaced(
        channels,
        _shapes=tuple(None if band is None else _restore_band(band) for band in saved["bands"]),
        _shifts=_row(saved["shifts"], len(channels)),
        _band_gains=_row(saved["gains"], len(channels)),
    )


def _describe_band(shape: BandShape) -> Document:
    return {
        "response": shape.response,
        "frequency_is_centroid": shape.is_centroid,
        "table": {"ratios": shape.rows, "weights": shape.row_weights},
        "nodes": {"ratios": shape.nodes, "weights": shape.weights},
        "error": np.float64(shape.error),
    }


def _restore_band(saved: Document) -> BandShape:
    if saved["response"] not in RESPONSES:
        raise ValueError(f"{saved['response']!r} is no response of this format")
    rows, row_weights, nodes, weights = (
        _row(saved[rule][key], len(saved[rule]["ratios"]))
        for rule in ("table", "nodes")
        for key in ("ratios", "weights")
    )
    return BandShape(
        rows=rows,
        row_weights=row_weights,
        nodes=nodes,
        weights=weights,
        response=saved["response"],
        error=float(saved["error"]),
        is_centroid=bool(saved["frequency_is_centroid"]),
    )


def _row(value: object, length: int) -> Float[np.ndarray, " entry"]:
    if (array := as_array(value)).shape != (length,):
        raise ValueError(f"an array of its bands has the shape {array.shape}, not ({length},)")
    return array.astype(float)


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


def describe_model(model: Model, channels: Channels) -> list[Document]:
    """Each component. The channels say where a user's SED matters."""
    return [
        {"name": label, **_describe(component, component.params, channels)}
        for label, component in model.components.items()
    ]


def restore_model(saved: list[Document]) -> Model:
    """The reverse, with a stand-in for each SED of the user's."""
    return Model(**{entry["name"]: _restore(entry, entry["name"]) for entry in saved})


def _describe(component: Component, pivots: Mapping[str, Values], channels: Channels) -> Document:
    kinds = {cls: name for name, cls in KINDS.items()}
    columns = component._names, component._pivot, component._orders, component._variables
    return {
        "kind": next(kinds[cls] for cls in type(component).__mro__ if cls in kinds),
        "sed": _describe_sed(component, pivots, channels),
        "nu0": component.nu0,
        "amplitude": component.amplitude,
        "fixed": component.fixed,
        "first_moments": sorted(component._off_mean),
        "parameters": [
            {"name": name, "pivot": pivot, "order": order, "variable": variable}
            for name, pivot, order, variable in zip(*columns, strict=True)
        ],
    }


def _restore(saved: Document, label: str) -> Component:
    parameters = {entry["name"]: entry for entry in saved["parameters"]}
    # No constructor of a kind is called: its defaults and its limits may differ between releases.
    plain = Component(
        _restore_sed(saved["sed"], label),
        dict.fromkeys(parameters, 1.0),
        nu0=saved["nu0"],
        order={name: entry["order"] for name, entry in parameters.items()},
        fixed=saved["fixed"],
        variables={name: entry["variable"] for name, entry in parameters.items()},
        amplitude=saved["amplitude"],
    )
    pivots = (entry["pivot"] for entry in parameters.values())
    component = object.__new__(_known(KINDS, saved["kind"]))
    vars(component).update(
        vars(plain),
        _pivot=tuple(None if pivot is None else as_array(pivot) for pivot in pivots),
        _off_mean=frozenset(saved["first_moments"]),
    )
    return component


def _describe_sed(
    component: Component, pivots: Mapping[str, Values], channels: Channels
) -> Document:
    sed = component.sed
    if isinstance(sed, Partial) and not sed.keywords:
        for form, function in (_WITH_NU0 if sed.args else _PLAIN).items():
            if sed.func is function:
                return {"form": form, **dict(zip(["nu0"], sed.args, strict=False))}
    if isinstance(sed, Truncated):
        return {"form": "ionic_free_free_truncated", "rho_order": sed.order}
    if isinstance(sed, Spline):
        return {
            "form": "spline",
            "starts": sed.starts,
            "coefficients": sed.coefficients,
            "factors": sed.factors,
            "logarithmic": sed.is_logarithm,
            **({} if sed.slopes is None else {"slopes": sed.slopes}),
        }
    if isinstance(sed, Closed):
        inner = _describe(sed.component, pivots, channels)
        return {"form": "gaussian_closure", "component": inner, "scattered": sed.names}
    return {"form": "user", **describe_user_sed(component, pivots, channels)}


def _restore_sed(saved: Document, label: str) -> SED:
    match form := saved["form"]:
        case "user":
            return restore_user_sed(saved, label)
        case "ionic_free_free_truncated":
            return Truncated(int(saved["rho_order"]))
        case "spline":
            starts, coefficients, factors = (
                as_array(saved[key]) for key in ("starts", "coefficients", "factors")
            )
            slopes = as_array(saved["slopes"]) if "slopes" in saved else None
            return Spline(starts, coefficients, factors, bool(saved["logarithmic"]), slopes)
        case "gaussian_closure":
            return Closed(_restore(saved["component"], label), tuple(saved["scattered"]))
    if form in _WITH_NU0:
        return Partial(_WITH_NU0[form], as_array(saved["nu0"]))
    return _known(_PLAIN, form)


def _known(table: Mapping[str, _Known], name: str) -> _Known:
    if name not in table:
        raise ValueError(f"{name!r} is no component or SED of this format")
    return table[name]
