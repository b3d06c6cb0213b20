"""Section 6: thermal dust."""

import numpy as np
from matplotlib.axes import Axes
from numpyro import distributions

import jaxmoments as jm
from jaxmoments.paper._orders import (
    Frequencies,
    Orders,
    emitters,
    fit_orders,
    jansky,
    spectrum,
    worst,
)
from jaxmoments.paper._report import FREQUENCY, Report, picked

PIXIE_NOISE = 5.0  # Jy/sr
_SHOWN = np.geomspace(30, 3000, 300)
_SIZES = {0: 3, 2: 6, 3: 10}  # the number of parameters at each order
_EMITTER = jm.ModifiedBlackbody(nu0=3000.0, weight="emissivity")
_TWO_TEMPERATURES = emitters(
    _EMITTER, amplitude=[0.34188, 1 - 0.34188], beta=[1.63, 2.82], temperature=[9.75, 15.7]
)


def scaled(sky: jm.Population, nu: Frequencies, at_100_ghz: float) -> np.ndarray:
    return spectrum(sky, nu) * at_100_ghz / spectrum(sky, [100.0])


def fit_dust(sky: jm.Population, at_100_ghz: float, top: float) -> Orders:
    """The paper's expansion, from 100 GHz to `top`."""
    nu = np.geomspace(100, top, 200)
    component = jm.ModifiedBlackbody(nu0="thermal", weight="emissivity", order=3)
    return fit_orders(component, nu, scaled(sky, nu, at_100_ghz), list(_SIZES), search="global")


def draw(axes: Axes, exact: np.ndarray, curves: dict[str, np.ndarray], top: float) -> None:
    axes.loglog(_SHOWN, exact, "k", lw=2.5, label="input")
    for label, curve in curves.items():
        (line,) = axes.loglog(_SHOWN, np.where(curve > 0, curve, np.nan), lw=1, label=label)
        axes.loglog(_SHOWN, np.abs(curve - exact), "--", lw=1, color=line.get_color())
    axes.axhline(PIXIE_NOISE, color="k", ls=":", label="PIXIE's noise")
    axes.axvspan(100, top, color="0.95", zorder=0)
    axes.set(xlabel=FREQUENCY, ylabel="Jy/sr; dashed, the residual", ylim=(1e-3, 5 * exact.max()))


def draw_orders(
    axes: Axes, sky: jm.Population, at_100_ghz: float, fits: Orders, top: float
) -> None:
    labels = (f"{size} parameters" for size in _SIZES.values())
    draw(
        axes,
        scaled(sky, _SHOWN, at_100_ghz),
        dict(zip(labels, fits.predict(_SHOWN), strict=True)),
        top,
    )


def rms_by_order(fits: Orders) -> dict[str, float]:
    return {
        f"order {k}": np.sqrt(chi2 / 200) for k, chi2 in zip(_SIZES, fits.result.chi2, strict=True)
    }


def two_temperatures(report: Report) -> None:
    fits = {top: fit_dust(_TWO_TEMPERATURES, 3388.0, top * 1e3) for top in (3, 2)}
    third = "2.057 13.33 0.002363 -0.4189 0.3789 -0.004326 0.5326 -0.2657 0.08050 -"
    for top, order, rank, published in [
        (3, 0, 0, "1.819 18.45 -"),
        (3, 2, 0, "1.270 15.27 -0.4438 0.1695 0.2094 -"),
        (2, 2, 0, "1.412 14.84 -0.2793 0.05132 0.2191 -"),
        (2, 3, 1, third),
        (2, 3, 0, " -" * 10),
    ]:
        ours = picked(fits[top].at(order, rank=rank), _SIZES[order])
        del ours["amplitude"]
        result = (fits[top].result, *fits[top].result.other_minima)[rank]
        ours["rms in Jy/sr"] = float(result.chi2[fits[top].orders.index(order)] / 200) ** 0.5
        report.add(f"Dust to {top} THz, order {order}{', second minimum' * rank}", ours, published)

    panels = report.figure("figure6_two_temperature_dust", "Figure 6: two-temperature dust", 2)
    for axes, (top, found) in zip(panels, fits.items(), strict=True):
        draw_orders(axes, _TWO_TEMPERATURES, 3388.0, found, top * 1e3)
        axes.set_title(f"Fitted from 100 GHz to {top} THz")


def rayleigh_jeans(report: Report) -> None:
    synchrotron = emitters(jm.PowerLaw(-0.9, nu0=30.0), amplitude=2000.0)
    for name, top, order, share in ("Dust", 500, 5, 0), ("Dust and synchrotron", 200, 7, 1):
        nu = np.geomspace(30, top, 200)
        exact = scaled(_TWO_TEMPERATURES, nu, 3388.0) + share * spectrum(synchrotron, nu)
        component = jm.PowerLaw(2.0, nu0=100.0, order=7)
        fits = fit_orders(component, nu, exact, [5, 7], residuals="relative", search="global")
        error = worst(fits.predict(nu)[fits.orders.index(order)], exact)
        case = f"{name} from 30 to {top} GHz, as {order - 1} power-law moments"
        report.add(case, {"worst error in %": error})


def _imitations() -> dict[str, tuple[jm.Population, float]]:
    """Our own distributions, in place of K1 and K2, with the paper's signals at 100 GHz."""
    gaussians = jm.Population.from_distributions(
        jm.Model(cold=_EMITTER, warm=_EMITTER),
        {
            "cold.amplitude": 0.8,
            "cold.beta": 1.6,
            "cold.temperature": distributions.Normal(8.0, 1.0),
            "warm.amplitude": 0.2,
            "warm.beta": 1.6,
            "warm.temperature": distributions.Normal(17.0, 2.0),
        },
    )
    kelvin = np.geomspace(17, 100, 200)
    tail = emitters(_EMITTER, amplitude=(kelvin / 17) ** -6, beta=1.7, temperature=kelvin)
    return {"two Gaussians": (gaussians, 156.61), "a hot tail": (tail, 220.11)}


def temperature_distributions(report: Report) -> None:
    title = "Figure 7: our own temperature distributions, in place of K1 and K2"
    panels = report.figure("figure7_dust_distributions", title, 2)
    for axes, (name, (sky, at_100_ghz)) in zip(panels, _imitations().items(), strict=True):
        fits = fit_dust(sky, at_100_ghz, 2000.0)
        report.add(f"Our dust with {name}, rms in Jy/sr", rms_by_order(fits))
        draw_orders(axes, sky, at_100_ghz, fits, 2000.0)
        axes.set_title(f"With {name}")


def two_expansions(report: Report) -> None:
    """About two fixed pivots, the fit is linear."""
    sky, at_100_ghz = _imitations()["two Gaussians"]
    nu = np.geomspace(100, 3000, 200)

    def expansion(temperature: float) -> jm.Component:
        return jm.ModifiedBlackbody(
            1.6, temperature, order={"temperature": 4}, fixed=("beta", "temperature")
        )

    model = jm.Model(cold=expansion(9.0), warm=expansion(18.0))
    result = jm.fit(model, jansky(nu), scaled(sky, nu, at_100_ghz), 1.0)
    errors = {
        "one expansion": rms_by_order(fit_dust(sky, at_100_ghz, 3000.0))["order 3"],
        "two side by side": np.sqrt(result.chi2 / 200),
    }
    report.add("Our dust with two Gaussians to 3 THz, 10 parameters, rms in Jy/sr", errors)
