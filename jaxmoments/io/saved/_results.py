"""Each kind of result, as it is saved. The keys here are the format's, and never change."""

import math

import numpy as np
from jaxtyping import Shaped

from jaxmoments._core import AnyArray, Document, Keywords
from jaxmoments.analysis import NeedletILC, TensorFit, TensorPosterior
from jaxmoments.bayes import LEVELS, TAKEN, Posterior
from jaxmoments.fitting import FitResult
from jaxmoments.instrument import Channels
from jaxmoments.io.saved._archive import as_array
from jaxmoments.model import Model

# Each is a public attribute as well.
_OF_A_FIT = ("chi2", "objective", "dof", "effective_dof", "steps", "status")
_CALIBRATION = ("gains", "gain_errors", "offsets", "offset_errors")  # only where they were fitted
_SUMMARIES = ("mean", "std", "percentiles", "r_hat", "ess")
_DIAGNOSTICS = ("divergences", "pareto_k", "log_evidence", "log_evidence_error", "flags")
_GOODNESS = {"chi2": np.array(np.nan), "dof": np.array(0, np.int32)}  # where a file has none


def describe_fit(result: FitResult) -> Document:
    """All but the model and the channels, which its other minima share."""
    return {
        "unit": result.unit,
        "stokes": result.stokes,
        "residuals": result.residuals,
        "parameters": [
            {"name": name, "value": value, "error": result.errors[name]}
            for name, value in result.params.items()
        ],
        **{key: getattr(result, key) for key in _OF_A_FIT},
        **{key: value for key in _CALIBRATION if (value := getattr(result, key)) is not None},
        "fitted": result.covariance_names,
        "covariance": {"names": result._packed_names, "upper_triangle": result._triangle},
        "other_minima": [describe_fit(other) for other in result.other_minima],
    }


def restore_fit(saved: Document, model: Model | None, channels: Channels | None) -> FitResult:
    """The reverse."""
    pixels, fitted = as_array(saved["chi2"]).shape, tuple(saved["fitted"])
    saved = {"effective_dof": saved["dof"]} | saved
    triangle = saved["covariance"]["upper_triangle"]
    if triangle is not None:
        triangle = _ending_in((*pixels, len(fitted) * (len(fitted) + 1) // 2), triangle)
    return FitResult(
        params=_by_name(saved, "value", pixels),
        errors=_by_name(saved, "error", pixels),
        _triangle=triangle,
        **_maps(saved, _OF_A_FIT, pixels),
        **{key: as_array(saved[key]) for key in _CALIBRATION if key in saved},
        other_minima=tuple(restore_fit(other, model, channels) for other in saved["other_minima"]),
        covariance_names=fitted,
        _packed_names=tuple(saved["covariance"]["names"]),
        unit=saved["unit"],
        stokes=saved["stokes"],
        residuals=saved["residuals"],
        model=model,
        channels=channels,
    )


def describe_posterior(posterior: Posterior) -> Document:
    """All but the model and the channels."""
    return {
        "unit": posterior.channels.unit,
        "stokes": posterior.stokes,
        "method": posterior.method,
        "levels": LEVELS,
        "parameters": [
            {
                "name": name,
                **{key: getattr(posterior, key)[name] for key in _SUMMARIES},
                "draws": posterior._samples.get(name),
            }
            for name in posterior.mean
        ],
        **{key: getattr(posterior, key) for key in (*_DIAGNOSTICS, *_GOODNESS, "effective_dof")},
        **({"methods": posterior._taken} if posterior.method == "auto" else {}),
        **({"calibration": posterior._calibration} if posterior._calibration else {}),
        "sampled": posterior._shown,
        "flat": posterior.flat,
        "unbounded": posterior._unbounded,
        "data_checksum": posterior._fingerprint,
    }


def restore_posterior(saved: Document, model: Model, channels: Channels) -> Posterior:
    """The reverse."""
    pixels = as_array(saved["flags"]).shape
    has_draws = any(entry["draws"] is not None for entry in saved["parameters"])
    saved = {key: np.broadcast_to(value, pixels) for key, value in _GOODNESS.items()} | saved
    saved = {"effective_dof": saved["dof"]} | saved
    summaries: Keywords = {key: _by_name(saved, key, pixels) for key in _SUMMARIES}
    return Posterior(
        _samples=_by_name(saved, "draws", pixels) if has_draws else {},
        **summaries,
        **_maps(saved, (*_DIAGNOSTICS, *_GOODNESS, "effective_dof"), pixels),
        _taken=(
            _ending_in(pixels, saved["methods"])
            if saved["method"] == "auto"
            else np.full(pixels, TAKEN.index(saved["method"]), np.int8)
        ),
        model=model,
        channels=channels,
        _calibration={
            kind: {key: as_array(value) for key, value in own.items()}
            for kind, own in saved.get("calibration", {}).items()
        },
        _shown=tuple(saved["sampled"]),
        _fingerprint=saved["data_checksum"],
        _unbounded=tuple(saved["unbounded"]),
        flat=tuple(saved["flat"]),
        method=saved["method"],
        stokes=saved["stokes"],
    )


def _maps(saved: Document, keys: tuple[str, ...], pixels: tuple[int, ...]) -> Keywords:
    return {key: _ending_in(pixels, saved[key]) for key in keys}


def _by_name(saved: Document, key: str, pixels: tuple[int, ...]) -> dict[str, AnyArray]:
    return {entry["name"]: _ending_in(pixels, entry[key]) for entry in saved["parameters"]}


def _ending_in(shape: tuple[int, ...], value: object) -> Shaped[np.ndarray, "..."]:
    array = as_array(value)
    if shape and array.shape[-len(shape) :] != shape:
        raise ValueError(f"an array has the shape {array.shape}, which should end in {shape}")
    return array


def describe_ilc(result: NeedletILC) -> Document:
    """All that `apply` needs. The model is not among that."""
    penalties, errors = np.atleast_2d(result.rms_penalty, result.response_error)
    scales = [
        {
            "window": result.windows[scale],
            "used": result.used[scale],
            "removed": result.removed[scale],
            "weights": weights,
            "cell_rows": int(result._grids[scale, 0]),
            "rows_per_cell": int(result._grids[scale, 1]),
            "radius": result.radius[scale],
            "bias": result.bias[scale],
            "rms_penalty": penalties[:, scale],
            "response_error": errors[:, scale],
        }
        for scale, weights in enumerate(result._weights)
    ]
    return {
        "kept": result.kept,
        "fwhm": result.fwhm,
        "map": result.map,
        "e_and_b": result.e_and_b,
        "nsides": result._nsides,
        "beam_factors": result._factors,
        "flattening": result._tilt,
        "mask": result._counts,
        "scales": scales,
    }


def restore_ilc(saved: Document, channels: Channels) -> NeedletILC:
    """The reverse. Shapes are checked, so that a damaged file fails now and not in `apply`."""
    scales, count = saved["scales"], len(channels)
    nsides = tuple(map(_count, saved["nsides"]))
    pixels, multipoles = 12 * max(nsides) ** 2, len(saved["flattening"])
    fields = 1 if saved["e_and_b"] is None else 2
    if len(nsides) != count or multipoles > 3 * max(nsides) or not scales:
        raise ValueError("its nsides, multipoles or scales do not fit its channels")

    def stacked(key: str, *shape: int) -> np.ndarray:
        return np.stack([_shaped(scale, key, *shape) for scale in scales])

    windows, used = stacked("window", multipoles), stacked("used", count).astype(bool)
    grids = np.array([[_count(s["cell_rows"]), _count(s["rows_per_cell"])] for s in scales])
    weights = []
    for scale, window, is_used, grid in zip(scales, windows, used, grids, strict=True):
        rows, own = math.prod(map(int, grid)), as_array(scale["weights"]).shape[2]
        if not max(np.flatnonzero(window)[-1], own - 1) < rows <= 2 * multipoles + 16:
            raise ValueError(f"a grid of {rows} rows does not fit its scale")
        weights.append(_shaped(scale, "weights", fields, int(is_used.sum()), own, 2 * own))
    mask, per_field = saved["mask"], 0 if fields == 1 else slice(None)
    if mask is not None:
        mask = _shaped(saved, "mask", 12 * math.isqrt(len(mask) // 12) ** 2)
    return NeedletILC(
        map=_shaped(saved, "map", *[2] * (fields - 1), pixels),
        e_and_b=None if fields == 1 else _shaped(saved, "e_and_b", 2, pixels),
        channels=channels,
        windows=windows,
        used=used,
        radius=stacked("radius"),
        bias=stacked("bias"),
        rms_penalty=stacked("rms_penalty", fields).T[per_field],
        response_error=stacked("response_error", fields).T[per_field],
        _weights=tuple(weights),
        _grids=grids,
        _factors=_shaped(saved, "beam_factors", count, multipoles),
        _tilt=_shaped(saved, "flattening", multipoles),
        _counts=mask,
        _nsides=nsides,
        fwhm=float(saved["fwhm"]),
        kept=str(saved["kept"]),
        removed=tuple(tuple(map(str, scale["removed"])) for scale in scales),
    )


def _count(value: object) -> int:
    if type(value) is not int or value < 1:
        raise ValueError(f"{value!r:.40} stands in place of a count")
    return value


def _shaped(saved: Document, key: str, *shape: int) -> np.ndarray:
    if (array := as_array(saved[key])).shape != shape:
        raise ValueError(f"its {key!r} has the shape {array.shape}, not {shape}")
    return array


def describe_tensor_fit(fit: TensorFit) -> Document:
    """The whole of it."""
    return {
        "parameters": [
            {"name": name, "value": np.array(value), "error": np.array(fit.errors[name])}
            for name, value in fit.params.items()
        ],
        "covariance": fit.covariance,
        "chi2": np.array(fit.chi2),
        "dof": fit.dof,
        "converged": fit.converged,
        "at_bound": fit.at_bound,
        "warnings": fit.warnings,
        "spectra": [{"pair": pair, "values": values} for pair, values in fit.spectra.items()],
    }


def restore_tensor_fit(saved: Document) -> TensorFit:
    """The reverse."""
    params = _numbers(saved, "value")
    return TensorFit(
        params=params,
        errors=_numbers(saved, "error"),
        covariance=_shaped(saved, "covariance", len(params), len(params)),
        chi2=float(_shaped(saved, "chi2")),
        converged=bool(saved["converged"]),
        dof=int(saved["dof"]),
        spectra={tuple(own["pair"]): as_array(own["values"]) for own in saved["spectra"]},
        at_bound=tuple(saved["at_bound"]),
        warnings=list(map(str, saved["warnings"])),
    )


def describe_tensor_posterior(posterior: TensorPosterior) -> Document:
    """The whole of it."""
    return {
        "parameters": [
            {
                "name": name,
                "draws": draws,
                "r_hat": np.array(posterior.r_hat[name]),
                "ess": np.array(posterior.ess[name]),
            }
            for name, draws in posterior.samples.items()
        ],
        "divergences": posterior.divergences,
        "log_density": posterior.log_density,
        "warnings": posterior.warnings,
    }


def restore_tensor_posterior(saved: Document) -> TensorPosterior:
    """The reverse."""
    chains, draws = as_array(saved["log_density"]).shape
    return TensorPosterior(
        samples={own["name"]: _shaped(own, "draws", chains, draws) for own in saved["parameters"]},
        r_hat=_numbers(saved, "r_hat"),
        ess=_numbers(saved, "ess"),
        divergences=int(saved["divergences"]),
        log_density=saved["log_density"],
        warnings=list(map(str, saved["warnings"])),
    )


def _numbers(saved: Document, key: str) -> dict[str, float]:
    return {entry["name"]: float(_shaped(entry, key)) for entry in saved["parameters"]}
