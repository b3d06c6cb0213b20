"""A whole-sky fit: the likelihood of r, the residual, the learnt spectra and the test of fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmoments._core import InputError
from jaxmoments.analysis import SkyFit, d_ell_factor
from jaxmoments.plots._style import COLOURS, new_figure, plain

_WIDEST = 5.0  # standard deviations on the colour scale


def sky_fit(fit: SkyFit) -> Figure:
    """The likelihood of any r, the CMB's residual, the first moments' spectra, and the test of fit.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(order={"beta": 1}))
        >>> channels = jm.Channels([100.0, 143.0, 217.0, 353.0], "uK_CMB")
        >>> like = jm.SkyMaps(channels, nside=8, pixel_window=False, sigma=1.0)
        >>> fit = jm.analysis.fit_sky(model, jm.sky.observe(like, None, seed=0))
        >>> jm.plots.sky_fit(fit).savefig("sky.png")
    """
    if not isinstance(fit, SkyFit):
        raise InputError(f"Give what fit_sky returned, not a {type(fit).__name__}.")
    panels = [_likelihood] * ("r" in fit.params) + [_residual, _spectra, _goodness]
    figure = new_figure(*((9.0, 6.6) if len(panels) == 4 else (13.0, 3.6)))
    grid = figure.subplots(*((2, 2) if len(panels) == 4 else (1, 3)))
    for panel, axes in zip(panels, np.ravel(grid), strict=True):
        panel(axes, fit)
    return figure


def _likelihood(axes: Axes, fit: SkyFit) -> None:
    value, error = fit.params["r"], fit.errors["r"]
    r = value + error * np.linspace(-3.5, 6, 200)
    axes.plot(1e3 * r, np.exp(fit.log_likelihood(r)), color=COLOURS[0])
    axes.axvline(1e3 * fit.upper_limit(), color=COLOURS[1], ls="--", label="95% limit, $r \\geq 0$")
    axes.axvline(0, color="gray", lw=0.6)
    axes.set(xlabel="$10^3 r$", ylabel="Likelihood", ylim=(0, None))
    axes.set_title(f"$10^3 r = {1e3 * value:.2f} \\pm {1e3 * error:.2f}$")
    axes.legend()


def _residual(axes: Axes, fit: SkyFit) -> None:
    rows = np.atleast_2d(fit.residual_spectrum)[:, 2:]
    for row, name, colour in zip(
        rows, ["TT"] if len(rows) == 1 else ["EE", "BB"], COLOURS, strict=False
    ):
        axes.loglog(np.arange(len(row)) + 2, row, color=colour, label=name)
    axes.set(xlabel="Multipole", ylabel=f"$C_l$ ({fit.channels.unit}$^2$)")
    axes.tick_params(which="minor", labelbottom=False)
    axes.set_title("Noise and foregrounds left in the CMB")
    axes.legend()


def _spectra(axes: Axes, fit: SkyFit) -> None:
    first = [
        f"{label}.omega_{moment}"
        for label, component in fit.model.components.items()
        for moment, powers in component.moments.items()
        if sum(powers) == 1
    ]
    for number, name in enumerate(first):
        rows, colour = np.atleast_2d(fit.spectra[name])[:, 1:], COLOURS[number % len(COLOURS)]
        ell = np.arange(rows.shape[1]) + 1
        for row, style, label in zip(rows, ["-", ":"], [plain(name), None], strict=False):
            axes.loglog(ell, np.sqrt(d_ell_factor(ell) * row), style, color=colour, label=label)
    axes.set(xlabel="Multipole", ylabel="$D_l^{1/2}$")
    axes.set_title("Learnt spectra" + "; imaginary parts dotted" * (fit.stokes == "QU"))
    axes.tick_params(which="minor", labelbottom=False)
    if first:
        axes.legend(fontsize="small")


def _goodness(axes: Axes, fit: SkyFit) -> None:
    deviations = fit.goodness.deviations
    image = axes.imshow(deviations, "RdBu_r", vmin=-_WIDEST, vmax=_WIDEST, aspect="auto")
    regions = [*map(str, range(deviations.shape[1] - 1)), "All"]
    axes.set_xticks(range(len(regions)), regions)
    axes.set_yticks(range(len(deviations)), [f"{a} to {b}" for a, b in fit.goodness.multipoles])
    axes.set(xlabel="HEALPix pixel at nside 1", ylabel="Multipoles")
    axes.set_title(f"Test of fit: p = {fit.goodness.probability:.2g}")
    axes.figure.colorbar(image, label="Excess chi-square, in standard deviations")
