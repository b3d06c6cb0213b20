"""What a fit returns."""

import functools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import (
    AnyArray,
    Keywords,
    Module,
    Name,
    Values,
    array_module,
    format_table,
    is_traced,
    is_transformed,
    pair_numbers,
    with_error,
)
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    GAINS,
    OFFSETS,
    Named,
    Problem,
    covariance_names,
    packed_covariance_names,
    reported_names,
)
from jaxmoments.fitting._minima import Estimates, Status
from jaxmoments.fitting._printing import chi2_probability, gain_rows, in_words, is_poor, poor_fits
from jaxmoments.instrument import Channels
from jaxmoments.model import Model

_MOST_JUDGED = 100_000  # pixels, for a remark on a map
_IMPOSSIBLE = 4  # errors below zero


class FitResult(Module):
    """The best fit in each pixel. Printing it gives a table.

    Attributes:
        params: Each free parameter by name, with moments both as omegas and as coefficients.
            In polarisation, amplitudes and moments have a leading Stokes axis.
        errors: The same for the marginal errors, from the Gauss-Newton curvature and the priors.
        chi2: The data's term alone, with those of upper limits and of the calibration.
        objective: What was minimised: `chi2`, plus `((value - mean) / width)^2` for each
            Normal prior and `-2 ln p` for any other.
        dof: The number of data observed, less that of free parameters. Upper limits, priors,
            gains and offsets do not count.
        effective_dof: The mean of `chi2` if the model is right. It is `dof`, plus the share of
            each parameter that its prior determines, plus what the limits near the model add.
        steps: How often the model was evaluated.
        status: The number of a `Status` for each pixel.
        covariance_names: The parameter of each row of `covariance`.
        other_minima: After a global search, the next best minima, each as a result of its own.
        model, channels: Those that were fitted: `model.predict(channels, params)` is the best
            fit's signal. After `vmap` their arrays have its axis too, so use your own.
        gains, gain_errors: With `calibration`, each channel's factor on that signal. Else None.
        offsets, offset_errors: With `offsets`, what is then added to it, in each channel and
            Stokes parameter. Else None.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> data = np.outer([8.0, 4.0, 2.0], np.ones(5))  # of five sources
        >>> result = jm.fit(model, jm.Channels([10.0, 40.0, 160.0], "Jy"), data, 0.1)
        >>> result.params["radio.alpha"].shape, result.covariance.shape
        ((5,), (2, 2, 5))
    """

    params: dict[str, Float[Values, "..."]]
    errors: dict[str, Float[Values, "..."]]
    _triangle: Float[Values, "*pixels pair"] | None  # of the covariance, to halve its memory
    chi2: Float[Values, "*pixels"]
    objective: Float[Values, "*pixels"]
    dof: Int[Values, "*pixels"]
    effective_dof: Float[Values, "*pixels"]
    steps: Int[Values, "*pixels"]
    status: Int[Values, "*pixels"]
    other_minima: tuple["FitResult", ...]
    covariance_names: tuple[str, ...] = eqx.field(static=True)
    _packed_names: tuple[str, ...] = eqx.field(static=True)
    unit: str = eqx.field(static=True)
    stokes: str = eqx.field(static=True)
    residuals: str = eqx.field(static=True)
    model: Model | None = None
    channels: Channels | None = None
    gains: Float[Values, " channel"] | None = None
    gain_errors: Float[Values, " channel"] | None = None
    offsets: Float[Values, "channel *stokes"] | None = None
    offset_errors: Float[Values, "channel *stokes"] | None = None

    @property
    def chi2_probability(self) -> Float[Values, "*pixels"]:
        """The chance that noise alone gives a larger `chi2`. NaN without `effective_dof`."""
        return chi2_probability(self.chi2, self.effective_dof)

    @property
    def converged(self) -> Bool[Values, "*pixels"]:
        """Where the minimum was reached."""
        return self.status <= Status.AT_BOUND.value

    @property
    def covariance(self) -> Float[Values, "parameter parameter *pixels"]:
        """Between the `covariance_names`, as `(parameter, parameter, *pixels)`.

        Each call unpacks it anew. Outside a `vmap`, the mapped axes count as pixels and come last.
        """
        if self._triangle is None:
            raise AttributeError("The covariance was not kept. Fit with keep_covariance=True.")
        matrix = _unpacked(self._triangle, len(self.covariance_names))
        if self._packed_names == self.covariance_names:
            return matrix
        return self._as_omegas(self._as_omegas(matrix).swapaxes(0, 1))

    def _as_omegas(self, rows: Values) -> Values:
        """Rows that belong to the packed coefficients, turned into those of the omegas."""
        xp = array_module(self)
        turned = list(rows)
        for place, name in enumerate(self.covariance_names):
            if name != self._packed_names[place]:
                amplitude = Name(name).amplitude
                own = self.params[name][None] * rows[self._packed_names.index(amplitude)]
                with np.errstate(all="ignore"):
                    turned[place] = (rows[place] - own) / self.params[amplitude][None]
        return xp.stack(turned)

    def __repr__(self) -> str:
        if is_transformed(self) or not getattr(self.chi2, "is_fully_addressable", True):
            return f"FitResult of shape {self.chi2.shape}, traced or on several hosts"
        if is_traced(self):
            return repr(jax.device_get(self))
        return "\n".join(self._describe_map() if self.chi2.ndim else self._describe_spectrum())

    def _rows(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each fitted number's label, values and errors."""
        rows = []
        # `vmap` puts its own axes in front of the Stokes axis, as it does of the channels'.
        axis = 0 if self.channels is None else np.ndim(self.channels.frequencies) - 1
        for label in self.covariance_names:
            name, stokes = label, None
            if label not in self.params:
                name, stokes = Name(label).without_stokes, self.stokes.index(label[-2])
            value, error = np.asarray(self.params[name]), np.asarray(self.errors[name])
            if stokes is not None:
                value, error = value.take(stokes, axis), error.take(stokes, axis)
            rows.append((label, value, error))
        return rows

    def _describe_spectrum(self) -> list[str]:
        rows = [(name, *with_error(float(v), float(e))) for name, v, e in self._rows()]
        others = [f"{other.chi2:.6g}" for other in self.other_minima if other.converged]
        return [
            *format_table(("parameter", "value", "error"), rows + self._calibration_rows()),
            f"chi2 {in_words(self.chi2, self.effective_dof)}; channels in {self.unit}",
            Status(int(self.status)).message,
            *poor_fits(int(is_poor(self.chi2, self.effective_dof)), 1),
            *self._negative_variances(),
            *[f"other minima have chi2 {', '.join(others)}"] * bool(others),
        ]

    def _negative_variances(self) -> Iterator[str]:
        """No emitters of intensity have one, so it tells of a false minimum or a wrong model."""
        if self.model is None or self.stokes != "I":
            return
        remedy = "priors on the moments" if self.other_minima else 'search="global", or priors'
        for label, component in self.model.components.items():
            for moment, powers in component.moments.items():
                name = Name.of_moment(label, "omega", moment)
                is_variance = max(powers) == sum(powers) == 2 and name in self.params
                if is_variance and self.params[name] < -_IMPOSSIBLE * self.errors[name]:
                    yield f"{name} is a variance, but is far below zero: try {remedy}"

    def _calibration_rows(self) -> list[tuple[str, str, str]]:
        """None where each pixel has its own, as after `vmap`."""
        rows = []
        kinds: tuple[tuple[str, AnyArray, AnyArray], ...] = (
            ("gain", self.gains, self.gain_errors),
            ("offset", self.offsets, self.offset_errors),
        )
        for kind, values, errors in kinds:
            if np.ndim(values) == 1 + (kind == "offset" and self.stokes != "I"):
                for label, at in gain_rows(kind, values, errors, self.channels, self.stokes):
                    rows.append((label, *with_error(float(values[at]), float(errors[at]))))
        return rows

    def _describe_map(self, counts: np.ndarray | None = None, noun: str = "pixel") -> list[str]:
        """If these pixels are a sample, `counts` has the number with each status among all."""
        good = np.asarray(self.converged)
        lines = []
        if good.any():
            rows = [
                (
                    name,
                    *(
                        f"{x:.4g}"
                        for x in (*np.percentile(v[good], (50, 16, 84)), np.median(e[good]))
                    ),
                )
                for name, v, e in self._rows()
            ]
            lines = format_table(("parameter", "median", "16%", "84%", "median error"), rows)
            if common := self._calibration_rows():
                lines += format_table(("in all pixels", "value", "error"), common)
            chi2, dof = (np.asarray(own)[good] for own in (self.chi2, self.effective_dof))
            typical = in_words(np.median(chi2), np.median(dof))
            lines.append(f"median chi2 {typical}; channels in {self.unit}")
            if counts is None or counts.sum() == good.size:  # which a sample would miss
                lines.append(f"the largest chi2 is {chi2.max():.2f}")
            some = np.s_[:: 1 + len(chi2) // _MOST_JUDGED]
            lines += poor_fits(is_poor(chi2[some], dof[some]).sum(), len(chi2[some]), noun)
        counts = np.bincount(np.ravel(self.status)) if counts is None else counts
        for code in np.flatnonzero(counts).tolist():
            lines.append(f"{counts[code]:,} of {counts.sum():,} {noun}s: {Status(code).message}")
        if self.other_minima:
            lines.append(f"{np.sum(self.other_minima[0].converged):,} have other minima")
        return lines or ["no pixels"]


def _unpacked(triangle: Float[Values, "*pixels pair"], size: int) -> Values:
    """On a CPU, XLA would take longer to do this to a map than its fit took."""
    shape = triangle.shape[:-1]
    if is_traced(triangle) and [device.platform for device in jax.devices()] == ["cpu"]:
        rows = triangle.reshape(-1, triangle.shape[-1]).T
        return map_pixels(_symmetric, None, rows, size=size).reshape(size, size, *shape)
    return _symmetric(None, triangle.transpose(-1, *range(len(shape))), size)


def _symmetric(_: None, triangle: Float[Values, "pair *pixels"], size: int) -> Values:
    return triangle[pair_numbers(size)]


def as_result(
    problem: Problem,
    minima: list[Estimates],
    pixel_shape: tuple[int, ...],
    model: Model | None = None,
    is_one_sky: bool = False,
) -> FitResult:
    """Give flat estimates, of which the first are the best, the shapes of the user's pixels.

    `model` is the user's own, since the problem's has lost its maps. The pixels of one sky have
    the same gains and offsets, which are given once.
    """
    estimates, *others = minima

    def shaped(array: Values) -> Values:
        return array.reshape(pixel_shape)

    triangle = estimates.covariance
    covariance_labels, packed_labels = (
        _with_stokes(tuple(names(problem)), problem.stokes)
        for names in (covariance_names, packed_covariance_names)
    )
    calibration: tuple[Named, Named] = estimates.values, estimates.errors
    if is_one_sky and problem.roots:
        calibration = _of_best_pixel(estimates)
    return FitResult._of(
        params=by_name(problem, estimates.values, pixel_shape),
        errors=by_name(problem, estimates.errors, pixel_shape),
        _triangle=None if triangle is None else triangle.T.reshape(*pixel_shape, len(triangle)),
        chi2=shaped(estimates.chi2),
        objective=shaped(estimates.objective),
        dof=shaped(estimates.dof),
        effective_dof=shaped(estimates.effective_dof),
        steps=shaped(estimates.steps),
        status=shaped(estimates.status),
        other_minima=tuple(
            as_result(problem, [other], pixel_shape, model, is_one_sky) for other in others
        ),
        covariance_names=covariance_labels,
        _packed_names=packed_labels,
        unit=problem.channels.unit,
        stokes=problem.stokes,
        residuals=problem.residuals,
        model=model,
        channels=None if model is None else problem.channels,
        **calibration_fields(problem, *calibration, () if is_one_sky else pixel_shape),
    )


def _of_best_pixel(estimates: Estimates) -> tuple[Named, Named]:
    """Gains and offsets, and their errors, from one that has a fit and derivatives if any has."""

    def taken(rows: AnyArray) -> AnyArray:
        if not rows.shape[-1]:
            return np.full(len(rows), np.nan)
        return rows.take(estimates.status.argmin(), axis=-1)

    values, errors = (
        {n: taken(own[n]) for n in (GAINS, OFFSETS) if n in own} for own in estimates[:2]
    )
    return values, errors


def calibration_fields(
    problem: Problem, values: Named, errors: Named, pixel_shape: tuple[int, ...] = ()
) -> Keywords:
    """Those of a result, from rows by name."""
    fields: Keywords = dict.fromkeys(("gains", "gain_errors", "offsets", "offset_errors"))
    stokes = () if problem.stokes == "I" else (len(problem.stokes),)
    for kind, name, axes in ("gain", GAINS, ()), ("offset", OFFSETS, stokes):
        if name in values:
            shape = len(problem.channels), *axes, *pixel_shape
            fields[f"{kind}s"] = values[name].reshape(shape)
            fields[f"{kind}_errors"] = errors[name].reshape(shape)
    return fields


def by_name(problem: Problem, named: Named, pixel_shape: tuple[int, ...]) -> dict[str, AnyArray]:
    """Values or errors in the model's order, and shaped as the user's parameters."""
    stokes = (len(problem.stokes),)
    return {
        name: named[name].reshape(stokes * _has_stokes(name, problem.stokes) + pixel_shape)
        for name in reported_names(problem)
    }


@functools.lru_cache(maxsize=256)
def _with_stokes(names: tuple[str, ...], stokes: str) -> tuple[str, ...]:
    return tuple(
        label
        for name in names
        for label in ([f"{name}[{s}]" for s in stokes] if _has_stokes(name, stokes) else [name])
    )


def _has_stokes(name: str, stokes: str) -> bool:
    return stokes != "I" and Name(name).role != "spectral"
