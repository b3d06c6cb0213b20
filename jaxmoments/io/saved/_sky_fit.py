"""A whole-sky fit, as it is saved. The keys here are the format's, and never change."""

import numpy as np

from jaxmoments._core import Document, Keywords
from jaxmoments.analysis import Goodness, SkyFit, TensorCurve
from jaxmoments.instrument import Channels
from jaxmoments.io.saved._archive import as_array
from jaxmoments.model import Model

_ARRAYS = "beam", "residual_spectrum", "noise_factors"
_GOODNESS = "multipoles", "chi2", "dof"
_CURVE = "strengths", "powers", "slope", "curvature", "weight"


def describe_sky_fit(fit: SkyFit) -> Document:
    """All of its results, but not the model and the channels."""
    spectra = {(name, name): row for name, row in fit.spectra.items()} | fit.cross_spectra
    return {
        "stokes": fit.stokes,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "parameters": [
            {"name": name, "value": np.array(value), "error": np.array(fit.errors[name])}
            for name, value in fit.params.items()
        ],
        "maps": [
            {"name": n, "value": value, "error": fit.map_errors[n], "draws": fit.draws.get(n)}
            for n, value in fit.maps.items()
        ],
        "spectra": [{"pair": pair, "values": values} for pair, values in spectra.items()],
        **{key: getattr(fit, key) for key in _ARRAYS},
        "goodness": {key: getattr(fit.goodness, key) for key in _GOODNESS},
        "curve": fit._curve and {key: np.asarray(getattr(fit._curve, key)) for key in _CURVE},
    }


def restore_sky_fit(saved: Document, model: Model, channels: Channels) -> SkyFit:
    """The fit that `describe_sky_fit` described."""

    def by_name(part: str, key: str) -> dict[str, np.ndarray]:
        return {e["name"]: as_array(e[key]) for e in saved[part] if e[key] is not None}

    spectra = {tuple(entry["pair"]): as_array(entry["values"]) for entry in saved["spectra"]}
    arrays: Keywords = {key: as_array(saved[key]) for key in _ARRAYS}
    curve = saved["curve"]
    return SkyFit(
        params={name: float(value) for name, value in by_name("parameters", "value").items()},
        errors={name: float(value) for name, value in by_name("parameters", "error").items()},
        maps=by_name("maps", "value"),
        map_errors=by_name("maps", "error"),
        draws=by_name("maps", "draws"),
        spectra={first: row for (first, second), row in spectra.items() if first == second},
        cross_spectra={pair: row for pair, row in spectra.items() if pair[0] != pair[1]},
        **arrays,
        goodness=Goodness(*(as_array(saved["goodness"][key]) for key in _GOODNESS)),
        model=model,
        channels=channels,
        _curve=curve and TensorCurve(*(as_array(curve[key]) for key in _CURVE)),
        stokes=str(saved["stokes"]),
        converged=bool(saved["converged"]),
        warnings=tuple(map(str, saved["warnings"])),
    )
