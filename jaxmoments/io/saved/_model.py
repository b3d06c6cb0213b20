"""A model in a saved result. The keys and names here are the format's for ever."""

from collections.abc import Mapping
from typing import TypeVar

from jax.tree_util import Partial

from jaxmoments import model, seds
from jaxmoments._core import (
    Document,
    Values,
)
from jaxmoments.instrument import Channels
from jaxmoments.io.saved._archive import as_array
from jaxmoments.io.saved._user_seds import describe_user_sed, restore_user_sed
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
from jaxmoments.moments import SED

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
