"""Forecasts at successive orders: what moments buy in bias, and cost in error."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxmoments._core import Name, format_table, is_traced, unknown_name
from jaxmoments._likelihood import Noise
from jaxmoments.analysis._forecast._forecast import Forecast, forecast
from jaxmoments.fitting import at_each_order
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, Params, Priors


class OrderForecasts(eqx.Module):
    """Forecasts of one model at rising orders. Printing it gives a table.

    Attributes:
        orders: Those that were forecast.
        forecasts: The result at each.
        note: Why they ended before the last order, if they did.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> params = {"radio.amplitude": 8.0}
        >>> scan = jm.analysis.forecast_orders(model, channels, params, 0.1, orders=[0, 2])
        >>> print(scan.table(["radio.amplitude"]))
                               order 0  order 2
        ---------------------  -------  -------
        chi2 grows by                0        0
        radio.amplitude: bias        0        0
          error                 0.0985      0.1
          bias / error            0.00     0.00
    """

    forecasts: tuple[Forecast, ...]
    orders: tuple[int, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)

    def table(self, names: Sequence[str] | None = None) -> str:
        """Bias and error by order, of these parameters or of all at the lowest order."""
        excess = (round(np.nanmedian(one.chi2), 6) for one in self.forecasts)
        rows = [("chi2 grows by", *(f"{value:.3g}" for value in excess))]
        for name, (biases, errors) in self._series(names).items():
            rows.append((f"{name}: bias", *(f"{bias:.3g}" for bias in biases)))
            rows.append(("  error", *(f"{error:.3g}" for error in errors)))
            rows.append(("  bias / error", *(f"{ratio:.2f}" for ratio in biases / errors)))
        header = ("", *(f"order {order}" for order in self.orders))
        return "\n".join([*format_table(header, rows), *filter(None, [self.note])])

    def _series(self, names: Sequence[str] | str | None) -> dict[str, np.ndarray]:
        """Biases and errors by order, for each Stokes parameter apart."""
        tables = [one._rows() for one in self.forecasts]
        labels = list(tables[0]) if names is None else []
        for name in [names] if isinstance(names, str) else names or ():
            if not (
                own := [label for label in tables[0] if name in (label, Name(label).without_stokes)]
            ):
                raise unknown_name("parameter of the lowest order", name, tables[0])
            labels += own
        return {label: np.array([table[label][:0:-1] for table in tables]).T for label in labels}

    def __repr__(self) -> str:
        return f"OrderForecasts at {self.orders}, traced" if is_traced(self) else self.table()


def forecast_orders(
    model: Model,
    channels: Channels,
    params: Params,
    sigma: Noise,
    *,
    orders: Iterable[int] = range(5),
    components: Sequence[str] | None = None,
    priors: Priors | None = None,
    **options: Any,
) -> OrderForecasts:
    """Forecast at each order in turn, until one is more than the data and priors can constrain.

    Args:
        params: The fiducial sky. Each moment in it counts at the orders that have it.
        orders: One that adds no parameter, as 1 does where all pivots are free, is skipped.
        components: Those whose order changes; by default all.
        priors: As for `fit`. Each applies at the orders that have its parameter.
        options: Other keywords of `forecast`, such as `truth`.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> params = {"radio.amplitude": 8.0}
        >>> scan = jm.analysis.forecast_orders(model, channels, params, 0.1, orders=[0, 2])
        >>> [f"{one.errors['radio.alpha']:.3f}" for one in scan.forecasts]
        ['0.014', '0.043']
    """

    def one(current: Model, own: Priors) -> Forecast:
        values = {name: v for name, v in params.items() if not _is_beyond(Name(name), current)}
        return forecast(current, channels, values, sigma, priors=own, **options)

    found, note = at_each_order(one, model, orders, components, priors, options.get("stokes", "I"))
    return OrderForecasts(tuple(found.values()), tuple(found), note)


def _is_beyond(name: Name, model: Model) -> bool:
    """Whether this is a moment that the model would have at a higher order."""
    component = model.components.get(name.label)
    if component is None or name.powers(component._names) is None:
        return False
    return name not in model._with_first_moments()._all_names()
