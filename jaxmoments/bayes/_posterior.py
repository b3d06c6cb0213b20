"""What sampling returns."""

import zlib
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxmoments._core import (
    InputError,
    Keywords,
    Values,
    append_axes,
    array_module,
    as_float64,
    format_table,
    is_traced,
    is_transformed,
    with_error,
)
from jaxmoments._likelihood import (
    GAINS,
    OFFSETS,
    Observations,
    Problem,
    covariance_names,
    reported_names,
)
from jaxmoments.bayes._diagnostics import Flag, tail_ess
from jaxmoments.bayes._summaries import TAKEN, Summaries
from jaxmoments.fitting import FitResult, chi2_probability, gain_rows, in_words, is_poor, poor_fits
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model import Model

Subscript = tuple[int | EllipsisType, ...]
_Named = dict[str, Float[np.ndarray, "..."]]
_Flags = Int[np.ndarray, "*pixels"]
_Goodness = tuple[Float[Values, "*pixels"], Int[Values, "*pixels"], Float[Values, "*pixels"]]


def _calibration_properties(kind: str) -> list[property]:
    def of(key: str, what: str) -> property:
        return property(
            lambda posterior: posterior._calibration.get(kind, {}).get(key),
            doc=f"The {what} of each channel's {kind}, or None.",
        )

    return [of("mean", "mean"), of("std", "standard deviation"), of("samples", "draws")]


class Posterior(eqx.Module):
    """The posterior of each pixel. Printing it gives a table.

    Values by name are shaped as a fit's are, with moments both as omegas and as coefficients.

    Attributes:
        mean, std: Of each parameter.
        percentiles: At 2.5, 16, 50, 84 and 97.5 per cent, along a first axis.
        r_hat: Rank-normalised split R-hat. It is NaN if any draw is not finite.
        ess: The effective number of draws, in the bulk.
        divergences: The share of trajectories that diverged. In `TensorPosterior` it is a count.
        pareto_k: The tail of the importance weights. Above 0.7, distrust an approximation, or
            the evidence's error.
        log_evidence: With a density of 1 for each parameter in `flat`; and its error.
        chi2, dof, effective_dof: Those of the best fit, from a global search. Where that
            failed, they are NaN and 0.
        flags: For each pixel, the sum of every `Flag` that applies.
        flat: The parameters that had no proper prior.
        gains, gain_errors, gain_samples: With `calibration`, the mean and the standard deviation
            of each channel's gain, and any draws, as `(chain, draw, channel)`. Otherwise None.
        offsets, offset_errors, offset_samples: The same with `offsets`.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> posterior = jm.sample(model, channels, [8.0, 4.0, 2.0], 0.1, key=0, method="auto")
        >>> posterior.samples["radio.alpha"].shape, posterior.predict().shape
        ((4, 1000), (4, 1000, 3))
    """

    _samples: _Named
    mean: _Named
    std: _Named
    percentiles: _Named
    r_hat: _Named
    ess: _Named
    divergences: Float[np.ndarray, "*pixels"]
    pareto_k: Float[np.ndarray, "*pixels"]
    log_evidence: Float[np.ndarray, "*pixels"]
    log_evidence_error: Float[np.ndarray, "*pixels"]
    chi2: Float[np.ndarray, "*pixels"]
    dof: Int[np.ndarray, "*pixels"]
    effective_dof: Float[np.ndarray, "*pixels"]
    flags: Int[np.ndarray, "*pixels"]
    _taken: Int[np.ndarray, "*pixels"]
    model: Model
    channels: Channels
    _shown: tuple[str, ...] = eqx.field(static=True)
    _fingerprint: int | None = eqx.field(static=True)  # of the data and the noise, unless traced
    _unbounded: tuple[str, ...] = eqx.field(static=True)
    flat: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    stokes: str = eqx.field(static=True)
    # The summaries and the draws of "gain" and of "offset", as far as they were sampled.
    _calibration: dict[str, _Named] = eqx.field(default_factory=dict)

    gains, gain_errors, gain_samples = _calibration_properties("gain")
    offsets, offset_errors, offset_samples = _calibration_properties("offset")

    @property
    def samples(self) -> _Named:
        """The draws, each `(chain, draw, *pixels)`, with any Stokes axis before the pixels."""
        if not self._samples:
            raise AttributeError("The draws were not kept. Sample with keep_draws=True.")
        return self._samples

    @property
    def tail_ess(self) -> _Named:
        """The effective number of draws for the 5% or the 95% quantile, whichever is smaller.

        `flags` judge it in any case, but its value needs the draws to have been kept.
        """
        return {name: np.asarray(tail_ess(np.asarray(own))) for name, own in self.samples.items()}

    @property
    def methods(self) -> Shaped[np.ndarray, "*pixels"]:
        """The method that each pixel took. That of "auto" is "importance" or "nuts".

        It is "none" where there are no draws.
        """
        return np.where(
            np.isnan(self.divergences), "none", np.array(TAKEN)[np.asarray(self._taken)]
        )

    @property
    def chi2_probability(self) -> Float[Values, "*pixels"]:
        """The chance that noise alone gives a larger `chi2`. NaN without `effective_dof`."""
        return chi2_probability(self.chi2, self.effective_dof)

    @property
    def converged(self) -> Bool[np.ndarray, "*pixels"]:
        """Where no diagnostic objects."""
        return self.flags == 0

    @property
    def warnings(self) -> list[str]:
        """What the diagnostics object to, and what to do about it."""
        return self._objections(self.flags)

    def predict(
        self,
        channels: Channels | None = None,
        *,
        sigma: Float[ArrayLike, "..."] | None = None,
        key: PRNGKeyArray | None = None,
        pixel: int | tuple[int, ...] | None = None,
    ) -> Float[np.ndarray, "chain draw channel *pixels"]:
        """The spectrum of each draw, in the data's channels or in others of the same unit.

        With `sigma` and a `key`, noise is added, which gives new data. `pixel` picks one. Any gains
        and offsets are applied, unless `channels` are given.
        """
        if (sigma is None) != (key is None):
            raise InputError("To add noise, give both `sigma` and `key`.")
        signals = self._components(self.channels if channels is None else channels, pixel)
        signal = np.sum(list(signals.values()), axis=0)
        for kind, apply in ("gain", np.multiply), ("offset", np.add):
            if channels is None and kind in self._calibration:
                draws = self._calibration[kind]["samples"]
                draws = draws[self._where(pixel)] if self.flags.size > 1 else draws
                signal = apply(signal, append_axes(draws, signal.ndim))
        if sigma is None or key is None:
            return signal
        noise = append_axes(
            np.asarray(as_signal(sigma, "`sigma`", self.channels.unit)), signal.ndim - 2
        )
        return signal + noise * np.asarray(jax.random.normal(key, signal.shape))

    def to_arviz(self) -> Any:  # noqa: ANN401  its class depends on ArviZ's version
        """The draws in ArviZ's container, with the divergences and flags of each pixel."""
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ. Install it with: pip install arviz") from None
        pixels = [f"pixel_{axis}" for axis in range(self.flags.ndim)]
        dims = {k: ["stokes"] * self._has_stokes(k) + pixels for k in self.samples}
        dims |= dict.fromkeys(("divergences", "flags"), pixels)
        groups = {
            "posterior": self.samples,
            "constant_data": {"divergences": self.divergences, "flags": self.flags},
        }
        labels = {"coords": {"stokes": list(self.stokes)}, "dims": dims}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def __repr__(self) -> str:
        if is_transformed(self) or np.ndim(self.channels.frequencies) > 1:
            return f"Posterior of shape {self.flags.shape}, traced or from vmap"
        return "\n".join([*self._table(self.flags), *self.warnings])

    def _objections(self, flags: _Flags, noun: str = "pixel") -> list[str]:
        """Of pixels with those flags, of which these may be a sample."""
        counts = {flag: np.count_nonzero(flags & flag.value) for flag in Flag}
        where = "In {:,} of " + f"{flags.size:,} {noun}s, " if flags.ndim else ""
        named = {Flag.IMPROPER: f" ({', '.join(self._unbounded)})"}
        sentences = (
            f"{where.format(n)}{f.message}{named.get(f, '')}." for f, n in counts.items() if n
        )
        return [sentence[0].upper() + sentence[1:] for sentence in sentences]

    def _table(self, flags: _Flags, noun: str = "pixel") -> list[str]:
        """The summaries, and how many have converged by those flags."""
        good = np.isfinite(self.divergences)
        rows, parts = [], (self.mean, self.std, self.r_hat, self.ess)
        summaries = {
            label: [part[name][at][good] for part in parts]
            + [self.percentiles[name][end][at][good] for end in (0, -1)]
            for label, name, at in self._rows()
        }
        for kind, own in self._calibration.items() if self.flags.size == 1 else ():
            for label, at in gain_rows(kind, own["mean"], own["std"], self.channels, self.stokes):
                arrays = own["mean"], own["std"], own["r_hat"], own["ess"], *own["percentiles"][::4]
                summaries[label] = [array[at] for array in arrays]
        for label, (mean, std, r_hat, ess, *ends) in summaries.items() if good.any() else ():
            ends = list(map(np.median, ends))
            values = [with_error(float(x), float(np.median(std))) for x in (np.median(mean), *ends)]
            checks = f"{r_hat.max():.3f}", f"{ess.min():.0f}"
            rows.append((label, *values[0], values[1][0], values[2][0], *checks))
        checks = ("worst R-hat", "least ESS") if self.flags.ndim else ("R-hat", "ESS")
        first = f"median {noun}" if self.flags.ndim else "parameter"
        lines = format_table((first, "mean", "std", "2.5%", "97.5%", *checks), rows)
        if (has_fit := np.isfinite(self.chi2)).any():
            typical = in_words(
                np.median(self.chi2[has_fit]), np.median(self.effective_dof[has_fit])
            )
            lines.append("median " * bool(good.ndim) + f"best chi2 {typical}")
            if good.ndim and flags.size == good.size:  # which a sample would miss
                lines.append(f"the largest chi2 is {np.nanmax(self.chi2):.2f}")
        if good.any() and self.method == "nuts":
            lines.append(f"divergences {self.divergences[good].mean():.2%}")
        elif good.any() and self.method == "auto":
            counts = zip(*np.unique(self.methods[good], return_counts=True), strict=True)
            lines.append(", ".join(f"{n:,} " * bool(good.ndim) + f"by {way}" for way, n in counts))
        elif good.any():
            lines.append(f"{self.method} approximation; Pareto k {self.pareto_k[good].max():.2f}")
        if converged := np.count_nonzero(flags == 0):
            lines.append(
                f"{converged:,} of {flags.size:,} {noun}s: " * bool(flags.ndim) + "converged"
            )
        return lines

    @property
    def _poor(self) -> int:
        """In how many pixels the best fit is poor."""
        return int(is_poor(self.chi2, self.effective_dof).sum())

    def _misfit(self, noun: str = "pixel") -> list[str]:
        return misfit_warnings(self._poor, int(np.isfinite(self.chi2).sum()), noun)

    def _has_stokes(self, name: str) -> bool:
        return self.mean[name].ndim > self.flags.ndim

    def _rows(self) -> list[tuple[str, str, Subscript]]:
        """Each sampled number's label, its name, and the index that picks its Stokes parameter."""
        return [
            (f"{name}[{self.stokes[i]}]" if self._has_stokes(name) else name, name, where)
            for name in self._shown
            for i in range(len(self.stokes) if self._has_stokes(name) else 1)
            for where in [(i, ...) if self._has_stokes(name) else (...,)]
        ]

    def _where(self, pixel: int | tuple[int, ...] | None) -> Subscript:
        """The index that picks one pixel from the last axes, or all."""
        if pixel is None:
            return (...,)
        where = tuple(np.atleast_1d(pixel).astype(int))
        shape = self.flags.shape
        if len(where) != len(shape) or any(
            not -n <= i < n for i, n in zip(where, shape, strict=True)
        ):
            given = f", not {pixel}" * bool(where)
            raise InputError(
                f"The posterior has the shape {shape}. Choose one of its pixels with "
                f"`pixel`{given}."
            )
        return (..., *where)

    def _components(self, channels: Channels, pixel: int | tuple[int, ...] | None) -> _Named:
        if getattr(channels, "unit", None) != self.channels.unit:
            raise InputError(
                f"`channels` must be Channels in {self.channels.unit}, as the data were."
            )
        where, params = self._where(pixel), {}
        for name, value in self.model._defaults().items():
            params[name] = np.broadcast_to(
                value, np.broadcast_shapes(value.shape, self.flags.shape)
            )[where]
        for name in self._shown:
            draws = self.samples[name][where]
            params[name] = (
                draws if self._has_stokes(name) or self.stokes == "I" else draws[:, :, None]
            )
        parts = self.model._without_maps().predict_components(channels, params)
        return {name: np.moveaxis(np.asarray(part), 0, 2) for name, part in parts.items()}


def misfit_warnings(poor: int, fitted: int, noun: str = "pixel") -> list[str]:
    """Chains converge on a wrong model as well as on the right one, so no flag tells of that."""
    return [f"At the posterior's peak {remark}." for remark in poor_fits(poor, fitted, noun)]


def goodness_of(best: FitResult) -> _Goodness:
    """A posterior's `chi2`, `dof` and `effective_dof`."""
    xp = array_module(best.chi2)
    dof, effective = (xp.where(best.converged, own, 0) for own in (best.dof, best.effective_dof))
    return xp.where(best.converged, best.chi2, xp.nan), dof, effective


def as_posterior(
    model: Model,
    problem: Problem,
    summaries: Summaries,
    goodness: _Goodness,
    observations: Observations,
    method: str,
    flat: Sequence[str],
    unbounded: Iterable[str],
) -> Posterior:
    """Give the flat summaries the shapes of the user's pixels."""
    pixel_shape = observations.pixel_shape
    spectral = {unknown.name for unknown in problem.spectral}

    def named(arrays: _Named) -> _Named:
        def shaped(name: str, array: np.ndarray) -> np.ndarray:
            has_stokes = problem.stokes != "I" and name not in spectral
            return array.reshape(array.shape[: -1 if has_stokes else -2] + pixel_shape)

        return {name: shaped(name, arrays[name]) for name in reported_names(problem) if arrays}

    fields: Keywords = {
        f"_{key}" if key in ("samples", "taken") else key: named(v)
        if isinstance(v, dict)
        else v.reshape(pixel_shape)
        for key, v in summaries._asdict().items()
    }
    for key, values in zip(("chi2", "dof", "effective_dof"), goodness, strict=True):
        fields[key] = values.reshape(pixel_shape)
    calibration, stokes = {}, () if problem.stokes == "I" else (len(problem.stokes),)
    for kind, name, axes in ("gain", GAINS, ()), ("offset", OFFSETS, stokes):
        own = len(problem.channels), *axes, *(pixel_shape if len(summaries.flags) > 1 else ())
        if name in summaries.mean:
            calibration[kind] = {
                key: part[name].reshape(part[name].shape[:-2] + own)
                for key, part in summaries._asdict().items()
                if isinstance(part, dict) and part
            }
    shown = tuple(covariance_names(problem))
    fields |= {"_shown": shown, "flat": tuple(flat), "method": method, "stokes": problem.stokes}
    return Posterior(
        **fields,
        model=model,
        channels=problem.channels,
        _calibration=calibration,
        _unbounded=tuple(sorted(unbounded)),
        _fingerprint=None if is_traced(observations) else _checksum(observations),
    )


def _checksum(observations: Observations) -> int:
    total = 0
    for array in (*observations[:2], observations.covariance, observations.limits):
        for row in () if array is None else array:
            total = zlib.crc32(np.asarray(as_float64(row)).tobytes(), total)
    return total
