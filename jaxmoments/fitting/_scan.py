"""Fits at successive orders, and the order that the data support."""

from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmoments._core import (
    DegenerateError,
    InputError,
    Values,
    array_module,
    computed_in_float64,
    format_table,
    is_traced,
    unknown_name,
    with_error,
)
from jaxmoments._likelihood import Noise, Unknown, list_unknowns
from jaxmoments.fitting._fit import fit
from jaxmoments.fitting._result import FitResult
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model, Priors, match_priors, mean_and_width

Result = TypeVar("Result")


def at_each_order(
    work: Callable[[Model, Priors], Result],
    model: Model,
    orders: Iterable[int],
    components: Sequence[str] | None,
    priors: Priors | None,
    stokes: str,
) -> tuple[dict[int, Result], str]:
    """The results by order, and a note if a degenerate order ended them."""
    if not isinstance(orders, Iterable) or not (orders := sorted(orders)):
        raise InputError("`orders` must list the orders to try, as in range(5).")
    labels = [components] if isinstance(components, str) else components or model.components
    models = {n: model.with_order(dict.fromkeys(labels, n))._for_stokes(stokes) for n in orders}
    matched = match_priors(models[orders[-1]], priors or {})
    results: dict[int, Result] = {}
    seen = set()
    for order, current in models.items():
        if current.parameters in seen:
            continue
        seen.add(current.parameters)
        own = {name: prior for name, prior in matched.items() if name in current._all_names()}
        try:
            results[order] = work(current, own)
        except DegenerateError as error:
            if not results:
                raise
            return results, f"The scan ended at order {order}. {error}"
    return results, ""


class OrderScan(eqx.Module):
    """Fits of one model at rising orders. Printing it gives a table.

    Attributes:
        orders: Those that were fitted.
        fits: The result at each.
        criterion: "BIC" or "AIC".
        scores: For each order, `chi2 + k ln n` (BIC) or `chi2 + 2 k` (AIC), for `n` data and `k`
            parameters. One with a Normal prior counts only as far as the data constrain it.
        note: Why the scan ended before the last order, if it did.

    Example:
        >>> nu = np.geomspace(1, 100, 10)
        >>> model, data = jm.Model(radio=jm.PowerLaw(-0.5)), nu**-0.7 + nu**-0.3
        >>> scan = jm.scan_orders(model, jm.Channels(nu, "Jy"), data, 0.01, orders=[0, 2])
        >>> print(scan.orders, scan.chi2.round(1))
        (0, 2) [52.7  0.8]
    """

    fits: tuple[FitResult, ...]
    scores: Float[Values, "order *pixels"]
    orders: tuple[int, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def chi2(self) -> Float[Values, "order *pixels"]:
        """The data's term at each order."""
        return self._xp.stack([result.chi2 for result in self.fits])

    @property
    def supported(self) -> Int[Values, "*pixels"]:
        """The order with the lowest score among those that converged; -1 if none did."""
        xp = self._xp
        converged = xp.stack([result.converged for result in self.fits])
        best = xp.where(converged, self.scores, np.inf).argmin(axis=0)
        return xp.where(converged.any(axis=0), xp.asarray(self.orders)[best], -1)

    @property
    def shifts(self) -> dict[str, Float[Values, "step ..."]]:
        """How far each parameter moves from one order to the next, in units of its new error.

        It is NaN until the parameter is in both fits.
        """
        steps = list(zip(self.fits, self.fits[1:], strict=False))
        return {
            name: self._xp.stack(
                [
                    (after.params[name] - before.params[name]) / after.errors[name]
                    if name in before.params
                    else value * np.nan
                    for before, after in steps
                ]
            )
            for name, value in (self.fits[-1].params if steps else {}).items()
        }

    @property
    def _xp(self) -> ModuleType:
        return jnp if is_traced(self.scores) else np

    def __repr__(self) -> str:
        if is_traced(self):
            return f"OrderScan of the orders {self.orders}, traced"
        is_map, supported = self.scores.ndim > 1, np.asarray(self.supported)

        def typical(values: Values, result: FitResult) -> float:
            good = np.asarray(values)[np.asarray(result.converged) | (not is_map)]
            return float(np.median(good)) if good.size else np.nan

        columns = []
        for order, result, score in zip(self.orders, self.fits, self.scores, strict=True):
            column = {
                "chi2": f"{typical(result.chi2, result):.6g}",
                "dof": f"{typical(result.dof, result):g}",
                self.criterion: f"{typical(score, result):.6g}",
                "converged": f"{np.mean(result.converged):.0%}",
                "supported": f"{np.mean(supported == order):.0%}",
            }
            for name, *pair in result._rows():
                column[name] = " +- ".join(with_error(*(typical(x, result) for x in pair)))
            columns.append(column)
        rows = [(name, *(column.get(name, "") for column in columns)) for name in columns[-1]]
        header = ("median pixel" if is_map else "", *(f"order {order}" for order in self.orders))
        verdict = f"The data support order {supported}." if not is_map and supported >= 0 else ""
        return "\n".join([*format_table(header, rows), *filter(None, (verdict, self.note))])


@computed_in_float64
def scan_orders(
    model: Model,
    channels: Channels | SkyMaps,
    data: Float[ArrayLike, "channel *pixels"] | None = None,
    sigma: Noise | None = None,
    *,
    orders: Iterable[int] = range(5),
    components: Sequence[str] | None = None,
    criterion: str = "BIC",
    priors: Priors | None = None,
    **options: Any,
) -> OrderScan:
    """Fit at each order in turn, until one is more than the data and priors can constrain.

    Args:
        orders: One that adds no parameter, as 1 does where all pivots are free, is skipped.
        components: Those whose order changes; by default all.
        criterion: "BIC" or "AIC".
        priors: As for `fit`. Each applies at the orders that have its parameter.
        options: Other keywords of `fit`, whose first four arguments these are too.

    Example:
        >>> nu = np.geomspace(1, 100, 10)
        >>> model, data = jm.Model(radio=jm.PowerLaw(-0.5)), nu**-0.7 + nu**-0.3
        >>> print(jm.scan_orders(model, jm.Channels(nu, "Jy"), data, 0.01, orders=[0, 2]).supported)
        2
    """
    if (name := str(criterion).upper()) not in ("BIC", "AIC"):
        raise unknown_name("criterion", criterion, ("BIC", "AIC"))
    if options.get("shared"):
        raise InputError(
            "A scan judges each pixel alone. Fit the shared pivots first, and scan "
            "model.with_pivots(result.params)."
        )

    def one(current: Model, own: Priors) -> tuple[FitResult, Values]:
        result = fit(current, channels, data, sigma, priors=own, **options)
        return result, _score(name, current, result, own)

    stokes = options.get("stokes") or (channels.stokes if isinstance(channels, SkyMaps) else "I")
    found, note = at_each_order(one, model, orders, components, priors, stokes)
    fits, scores = zip(*found.values(), strict=True)
    stacked = array_module(scores).stack(scores)
    return OrderScan(fits, stacked, tuple(found), name, note)


def _score(name: str, model: Model, result: FitResult, priors: Priors) -> Values:
    xp = array_module(result)
    unknowns = list_unknowns(model, result.stokes, priors, ())
    count = size = len(result.covariance_names) - sum(unknown.is_pinned for unknown in unknowns)
    for unknown in (unknown for unknown in unknowns if unknown.name in priors):
        if (normal := mean_and_width(unknown.name, priors[unknown.name])) is not None:
            variance = _variance(model, result, unknown, xp)
            from_prior = variance / xp.broadcast_to(normal[1], variance.shape) ** 2
            count = count - from_prior.sum(axis=tuple(range(variance.ndim - result.chi2.ndim)))
    return result.chi2 + count * (xp.log(xp.maximum(result.dof + size, 1)) if name == "BIC" else 2)


def _variance(model: Model, result: FitResult, unknown: Unknown, xp: ModuleType) -> Values:
    """Of what the prior constrains. That of a spin moment neglects the amplitude's own error."""
    if not (unknown.is_aligned and unknown.role == "omega"):
        return xp.asarray(result.errors[unknown.name]) ** 2
    variance = result.errors[unknown.name.in_form("coefficient")] ** 2
    amplitude = (model._defaults() | result.params)[f"{unknown.label}.amplitude"]
    *intensity, q, u = xp.broadcast_to(amplitude, variance.shape) ** 2
    return variance / xp.stack([*intensity, q + u, q + u])
