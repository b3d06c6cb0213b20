"""One pixel's spectrum: its data, with a fit or with a posterior's credible bands."""

import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter, SymmetricalLogLocator

from jaxmoments._core import InputError, Numbers, as_float64, is_missing, warn
from jaxmoments._likelihood import Noise, as_observations
from jaxmoments.bayes import LEVELS, Posterior
from jaxmoments.fitting import FitResult
from jaxmoments.instrument import Channels
from jaxmoments.model import check_channels
from jaxmoments.plots._style import COLOURS, new_figure, plain

HIGHEST_LIMIT = 5  # among the residuals, which one far above the model would flatten
_WIDE_RATIO = 20
_ARROW = Path(
    [(-0.3, 0), (0.3, 0), (0, 0), (0, -1), (-0.25, -0.65), (0, -1), (0.25, -0.65)],
    [Path.MOVETO, Path.LINETO] * 3 + [Path.LINETO],
)

Pixel = int | tuple[int, ...]


def observed_in(
    channels: Channels,
    data: Numbers,
    sigma: Noise,
    stokes: str,
    residuals: str,
    pixel: int | tuple[int, ...],
    upper_limits: Numbers | None,
) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, "channel stokes"]]:
    """One pixel's data and noise, with NaN where nothing was observed; and which are limits."""
    observed = as_observations(channels, data, sigma, stokes, residuals, False, upper_limits)
    where = tuple(np.atleast_1d(pixel).astype(int))
    if len(where) != len(observed.pixel_shape):
        raise InputError(
            f"The data's pixels have the shape {observed.pixel_shape}. Choose one with `pixel`."
        )
    flat = int(np.arange(observed.data.shape[-1]).reshape(observed.pixel_shape)[where])
    values = as_float64(observed.data[..., flat])
    errors = as_float64(observed.sigma[..., flat if observed.sigma.shape[-1] > 1 else 0])
    unobserved = is_missing(values) | ~((errors > 0) & (errors < np.inf))
    limits = np.zeros((1, 1, 1), bool) if observed.limits is None else np.asarray(observed.limits)
    values, errors = np.where(unobserved, np.nan, [values, errors])
    return values, errors, limits[..., flat % limits.shape[-1]] & ~unobserved


def draw_limits(axes: Axes, nu: np.ndarray, values: np.ndarray, label: str | None = None) -> None:
    """A bar at each, with an arrow below it that has one length on any scale."""
    if len(nu):
        axes.plot(
            nu, values, ls="", marker=_ARROW, ms=18, mfc="none", color="k", zorder=3, label=label
        )
        axes.margins(y=0.2)


def draw_data(
    axes: Axes, nu: np.ndarray, values: np.ndarray, errors: np.ndarray, is_limit: np.ndarray
) -> bool:
    """On a logarithmic axis if they span decades. Tell whether it has no room for negatives."""
    axes.set_xscale("log")
    measured = np.where(is_limit, np.nan, values)
    axes.errorbar(nu, measured, errors, fmt="o", color="k", ms=3, label="data", zorder=3)
    draw_limits(axes, nu[is_limit], values[is_limit], label="upper limit")
    seen = values[np.isfinite(values)]
    if (seen <= 0).any():
        _compress_both_signs(axes, values, errors)
        return False
    if not seen.size or seen.max() < _WIDE_RATIO * seen.min():
        return False
    axes.set(yscale="log", ylim=(seen.min() / 30, np.nanmax(values + errors) * 3))
    return True


def draw_calibrated(axes: Axes, nu: np.ndarray, values: np.ndarray, kinds: Iterable[str]) -> None:
    """The model in each channel, if gains or offsets take it off its curve."""
    if label := " and ".join(f"{kind}s" for kind in kinds):
        axes.plot(nu, values, "s", color="0.4", mfc="none", ms=6, label=f"with {label}")


def _compress_both_signs(axes: Axes, values: np.ndarray, errors: np.ndarray) -> None:
    """Logarithmic beyond the typical size, if a few data would otherwise flatten the rest."""
    sizes = abs(values) + errors
    if np.nanmax(sizes) < _WIDE_RATIO * (typical := np.nanmedian(sizes)):
        return
    first_tick = 10 ** np.floor(np.log10(typical))
    axes.set_yscale("asinh", linear_width=first_tick / 2)
    axes.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=first_tick, base=10))
    axes.tick_params(axis="y", which="minor", left=False)
    ends = np.append(values - errors, [*(values + errors), -typical, typical])
    axes.set_ylim(3 * np.nanmin(ends), 3 * np.nanmax(ends))


def label_residuals(axes: Axes) -> None:
    """Frequencies as plain numbers, since powers of ten run into each other."""
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Frequency (GHz)", ylabel=r"Residual ($\sigma$)")


def credible_spectrum(
    posterior: Posterior,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    pixel: Pixel,
    upper_limits: ArrayLike | None,
) -> Figure:
    """The data, with 68% and 95% credible bands of the spectrum and of each component.

    Below, the data and the bands are shown less the median, in units of the noise.
    """
    check_channels(posterior.channels)
    sampled_pixel(posterior, pixel)
    channels, stokes = posterior.channels, posterior.stokes
    values, errors, is_limit = observed_in(
        channels, data, sigma, stokes, "absolute", pixel, upper_limits
    )
    nu = np.asarray(channels.frequencies)
    grid = np.geomspace(nu.min() / 1.1, nu.max() * 1.1, 150)

    def percentiles(draws: np.ndarray) -> Float[np.ndarray, "5 channel stokes"]:
        found = np.percentile(draws, LEVELS, axis=(0, 1))
        return found.reshape(5, -1, len(stokes))

    parts = posterior._components(
        Channels(grid, channels.unit, solid_angle=channels.solid_angle), pixel
    )
    curves = [("total", percentiles(np.sum(list(parts.values()), axis=0)))]
    curves += [(f"{plain(name)} ", percentiles(part)) for name, part in parts.items()]
    at_data, order = percentiles(posterior.predict(pixel=pixel)), np.argsort(nu)

    figure = new_figure(2 + 5 * len(stokes), 5.5)
    axes = figure.subplots(2, len(stokes), sharex=True, height_ratios=(3, 1), squeeze=False)
    for i, (top, bottom) in enumerate(axes.T):
        is_logarithmic = draw_data(top, nu, values[:, i], errors[:, i], limits := is_limit[:, i])
        draw_calibrated(top, nu, at_data[2, :, i], posterior._calibration)
        for (name, curve), colour in zip(
            curves, itertools.chain("k", itertools.cycle(COLOURS)), strict=False
        ):
            is_flipped = is_logarithmic and np.median(curve[2, :, i]) < 0
            band = -curve[..., i] if is_flipped else curve[..., i]
            top.plot(
                grid, band[2], color=colour, lw=0.8, label=name + "(negative)" * int(is_flipped)
            )
            for inner in (0, 1):
                top.fill_between(grid, band[inner], band[4 - inner], color=colour, alpha=0.2, lw=0)
        top.set(ylabel=f"{stokes[i]} ({channels.unit})")
        bands = ((at_data[..., i] - at_data[2, :, i][None]) / errors[:, i][None])[:, order]
        for inner in (0, 1):
            bottom.fill_between(
                nu[order], bands[inner], bands[4 - inner], color="k", alpha=0.15, lw=0
            )
        residuals = (values[:, i] - at_data[2, :, i]) / errors[:, i]
        bottom.errorbar(nu, np.where(limits, np.nan, residuals), 1, fmt="ko", ms=3)
        draw_limits(bottom, nu[limits], np.minimum(residuals[limits], HIGHEST_LIMIT))
        label_residuals(bottom)
    axes[0, 0].legend(frameon=False)
    figure.suptitle("Median, with 68% and 95% credible bands")
    return figure


def sampled_pixel(posterior: Posterior, pixel: Pixel) -> tuple:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"This plot needs a posterior from jm.sample, not a {type(posterior).__name__}."
        )
    where = posterior._where(pixel)
    if np.isnan(posterior.divergences[where]):
        raise InputError("That pixel has no draws, as its flags explain. Choose another `pixel`.")
    return where


def spectrum(
    result: FitResult | Posterior,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    *,
    pixel: int | tuple[int, ...] = (),
    upper_limits: Bool[ArrayLike, "channel *#pixels"] | None = None,
) -> Figure:
    """The data with the model and its components, over the residuals.

    A posterior is drawn with 68% and 95% credible bands. `data`, `sigma` and `upper_limits` are
    those that were fitted or sampled. If they are of many pixels, `pixel` picks one. Limits are
    drawn as arrows. The curves are the sky's; with gains or offsets, squares show what the model
    gives in each channel, and the residuals are about those.

    Example:
        >>> model, data = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0)), [8.0, 4.0, 2.0]
        >>> result = jm.fit(model, jm.Channels([10.0, 40.0, 160.0], "Jy"), data, 0.1)
        >>> jm.plots.spectrum(result, data, 0.1).savefig("spectrum.png")
    """
    if isinstance(result, Posterior):
        return credible_spectrum(result, data, sigma, pixel, upper_limits)
    model, channels = result.model, result.channels
    assert model is not None and channels is not None
    check_channels(channels)
    values, errors, is_limit = observed_in(
        channels, data, sigma, result.stokes, result.residuals, pixel, upper_limits
    )
    where = tuple(np.atleast_1d(pixel).astype(int))
    if (np.isfinite(values) & ~is_limit).sum() > result.dof[where] + len(result.covariance_names):
        warn(
            "These data have more detections than were fitted. If some are limits, give the figure "
            "the fit's `upper_limits`."
        )
    maps = {
        name: np.broadcast_to(value, np.broadcast_shapes(value.shape, result.chi2.shape))
        for name, value in (model._defaults() | result.params).items()
    }
    params = {name: value[(..., *where)] for name, value in maps.items()}
    nu = np.asarray(channels.frequencies)
    grid = np.geomspace(nu.min() / 1.1, nu.max() * 1.1, 400)
    fine = Channels(grid, channels.unit, solid_angle=channels.solid_angle)
    parts = {
        name: np.reshape(part, (len(grid), -1))
        for name, part in model.predict_components(fine, params).items()
    }
    fitted = np.reshape(model.predict(channels, params), values.shape)
    calibration = {"gain": result.gains, "offset": result.offsets}
    for own, apply in zip(calibration.values(), (np.multiply, np.add), strict=True):
        fitted = fitted if own is None else apply(fitted, np.reshape(own, (len(nu), -1)))
    if result.residuals != "absolute":
        errors = errors * np.abs(values)
    with np.errstate(all="ignore"):
        is_in_log = result.residuals == "logarithmic"
        residuals = (values * np.log(values / fitted) if is_in_log else values - fitted) / errors

    figure = new_figure(2 + 5 * len(result.stokes), 5.5)
    axes = figure.subplots(2, len(result.stokes), sharex=True, height_ratios=(3, 1), squeeze=False)
    for i, (top, bottom) in enumerate(axes.T):
        top.plot(grid, np.sum(list(parts.values()), axis=0)[:, i], color="k", lw=1, label="fit")
        is_logarithmic = draw_data(top, nu, values[:, i], errors[:, i], limits := is_limit[:, i])
        draw_calibrated(
            top, nu, fitted[:, i], [k for k, own in calibration.items() if own is not None]
        )
        for (name, part), colour in zip(parts.items(), itertools.cycle(COLOURS)):
            is_flipped = is_logarithmic and np.median(part[:, i]) < 0
            curve = -part[:, i] if is_flipped else part[:, i]
            top.plot(
                grid, curve, "--", color=colour, label=plain(name) + " (negative)" * int(is_flipped)
            )
        top.set(ylabel=f"{result.stokes[i]} ({channels.unit})")
        bottom.axhspan(-1, 1, color="0.9")
        bottom.plot(nu, np.where(limits, np.nan, residuals[:, i]), "o", color="k", ms=3)
        draw_limits(bottom, nu[limits], np.minimum(residuals[limits, i], HIGHEST_LIMIT))
        label_residuals(bottom)
    axes[0, 0].legend(frameon=False)
    dof = round(float(result.effective_dof[where]), 1)
    figure.suptitle(rf"$\chi^2$ = {result.chi2[where]:.1f} for {dof:g} degrees of freedom")
    return figure
