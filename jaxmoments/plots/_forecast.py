"""Bias against error."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxmoments.analysis import OrderForecasts
from jaxmoments.plots._style import COLOURS, new_figure, plain

_COLUMNS = 3


def bias_and_error(forecasts: OrderForecasts, *, names: Sequence[str] | None = None) -> Figure:
    """A panel for each parameter, with a point for each order. Below the diagonal bias is small.

    Args:
        names: By default, all parameters of the lowest order.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> params = {"radio.amplitude": 8.0}
        >>> scan = jm.analysis.forecast_orders(model, channels, params, 0.1, orders=[0, 2])
        >>> jm.plots.bias_and_error(scan).savefig("forecast.png")
    """
    series = forecasts._series(names)
    rows, columns = -(-len(series) // _COLUMNS), min(len(series), _COLUMNS)
    figure = new_figure(4.2 * columns, 3.7 * rows)
    for place, (name, (biases, errors)) in enumerate(series.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        is_shown = np.isfinite(biases) & np.isfinite(errors) & (errors > 0)
        axes.set(title=plain(name), xlabel="Error", ylabel="Size of the bias")
        if not is_shown.any():
            continue
        biases, errors = np.abs(biases[is_shown]), errors[is_shown]
        floor = errors.min() / 100
        heights, ends = np.maximum(biases, floor), np.array([errors.min() / 2, errors.max() * 2])
        axes.loglog(errors, heights, color=COLOURS[0], lw=1)
        axes.plot(ends, ends, "--", color=COLOURS[-1], lw=1, label="bias = error")
        for order, x, y in zip(np.array(forecasts.orders)[is_shown], errors, heights, strict=True):
            axes.plot(x, y, "v" if y == floor else "o", color=COLOURS[0])  # or an upper limit
            axes.annotate(f"order {order}", (x, y), (5, 4), textcoords="offset points")
        axes.margins(0.12)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend(frameon=False)
    return figure
