"""`jaxmoments forecast`."""

from pathlib import Path

import jax
import numpy as np

from jaxmoments._core import Document, InputError, Keywords, Name, Values
from jaxmoments._likelihood import AXES, Arguments, Covariance
from jaxmoments.analysis import Forecast, OrderForecasts, forecast, forecast_orders
from jaxmoments.cli.commands._parts import median_pixel, spread_pixels
from jaxmoments.cli.commands._remarks import add_remarks, print_remarks, progress_bar
from jaxmoments.cli.output import calibration_summary, results_folder, write_summary
from jaxmoments.cli.run_files import Run, flattened, stated_params, true_sky
from jaxmoments.fitting import fit

_SAMPLED_NSIDE = 16


def forecast_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Forecast, print and write."""
    run = Run(path, needs_data=False)
    if run.shared or run.fit_options.get("residuals", "absolute") != "absolute":
        raise InputError(
            f"{path}: a forecast is for one spectrum and absolute residuals. Remove [shared] and "
            "`residuals`."
        )
    if run.keys.forecast.components and run.keys.forecast.orders is None:
        raise InputError(
            f"{path}: `components` in [forecast] says whose order changes. Give `orders` too, or "
            "remove it."
        )
    with results_folder(folder, overwrite) as staging:
        print_remarks(run)
        source = _typical_source(run) if run.sources else slice(None)
        with progress_bar("Forecasting", None):
            scan = _forecasts(run, source)
        names, last = run.keys.forecast.parameters, scan.forecasts[-1]
        print(last if run.keys.forecast.orders is None and not names else scan.table(names))

        from jaxmoments import plots

        pairs = zip(scan.orders, scan.forecasts, strict=True)
        orders = [{"order": order, **_summary(one)} for order, one in pairs]
        content = {"unit": run.channels.unit, **_summary(last), "orders": orders, "note": scan.note}
        content |= {"source": run.sources[source]} if run.sources else {}
        write_summary(staging, content)
        add_remarks(staging, run)
        plots.bias_and_error(scan, names=names).savefig(staging / "forecast.png")
    return True


def _forecasts(run: Run, source: int | slice) -> OrderForecasts:
    keys, arguments = run.keys.forecast, _one_spectrum(run, source)
    photometry = run.photometry(source)
    model, channels, data, sigma, priors, stokes = arguments
    params = stated_params(run, model)
    if missing := [n for n in model.parameters if Name(n).is_signal and n not in params]:
        if not run.has_data:
            raise InputError(f"{missing[0]!r} has no value. Give its component an `amplitude`.")
        best = fit(**arguments._asdict(), **run.fit_options, **photometry)
        if not best.converged:
            raise InputError("The fit for the fiducial sky failed. Give each `amplitude` instead.")
        fitted = {n: value for n, value in best.params.items() if Name(n).role != "coefficient"}
        params |= fitted | flattened(keys.params)
    truth, params = true_sky(run, arguments, params)
    if run.has_data and np.isnan(data).any():  # what was not observed will not be
        own = np.asarray(model.predict(channels, params)) if truth is None else truth
        truth = np.where(np.isnan(data).T, np.nan, own.T).T
    options: Keywords = {"priors": priors, "stokes": stokes, "truth": truth}
    options |= photometry | {"refit": keys.refit}
    options.pop("upper_limits", None)  # a limit's channel is measured again, with the same noise
    if keys.orders is None:
        order = max(max(c._orders, default=0) for c in model.components.values())
        return OrderForecasts((forecast(model, channels, params, sigma, **options),), (order,), "")
    options |= {"orders": keys.orders, "components": keys.components}
    return forecast_orders(model, channels, params, sigma, **options)


def _typical_source(run: Run) -> int:
    """Of those with the most detections, the one of median brightness."""
    data = np.where(run.photometry().get("upper_limits", False), np.nan, run.arguments().data)
    counts = np.isfinite(data).sum(axis=0)
    best = np.flatnonzero(counts == counts.max())
    source = int(median_pixel(best, np.nansum(data[:, best] ** 2, axis=0))[0])
    print(f"The forecast is for {(run.sources or ())[source]!r}, a source of median brightness.")
    return source


def _one_spectrum(run: Run, source: int | slice) -> Arguments:
    """Of maps, the pixel of median brightness stands for all."""
    if run.geometry is None:
        return run.arguments(source)
    pixels = spread_pixels(run.geometry, _SAMPLED_NSIDE)
    data = run.arguments(pixels).data
    brightness = np.sum(data.reshape(-1, len(pixels)) ** 2, axis=0)
    if not (seen := np.flatnonzero(np.isfinite(brightness))).size:
        raise InputError("Hardly any pixel is in all maps. Give `frequencies` and `sigma` instead.")
    typical = run.arguments(median_pixel(pixels[seen], brightness[seen]))
    noise = typical.sigma
    if isinstance(noise, Covariance):
        has_pixels = noise.matrix.ndim > len(AXES[noise.between])
        noise = Covariance(noise.matrix[..., 0], between=noise.between) if has_pixels else noise
    else:
        noise = noise[..., 0]
    model, priors = jax.tree.map(_without_pixel, (typical.model, typical.priors))
    return typical._replace(model=model, data=typical.data[..., 0], sigma=noise, priors=priors)


def _without_pixel(leaf: Values) -> Values:
    return leaf.reshape(()) if np.shape(leaf) == (1,) else leaf


def _summary(one: Forecast) -> Document:
    parts = {"value": one.params, "error": one.errors, "bias": one.bias}
    params = {name: {key: np.asarray(parts[key][name]) for key in parts} for name in one.params}
    return {
        "chi2": float(one.chi2),
        "dof": int(one._fit.dof),
        "params": params,
        **calibration_summary(one._fit),
    }
