"""From a model, priors and observations to a problem and its inputs, all checked."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    MOST_UNKNOWNS,
    AnyArray,
    Density,
    InputError,
    Name,
    Numbers,
    Values,
    array_module,
    broadcast,
    is_missing,
    new_views,
    unknown_name,
)
from jaxmoments._likelihood._calibration import OFFSET_MODES, as_roots
from jaxmoments._likelihood._noise import Covariance
from jaxmoments._likelihood._observations import Observations
from jaxmoments._likelihood._prior_maps import as_density, as_density_maps, map_shapes
from jaxmoments._likelihood._problem import InInputs, Inputs, Problem, Unknown, list_unknowns
from jaxmoments.instrument import Channels
from jaxmoments.model import (
    Model,
    Params,
    Priors,
    match_priors,
    mean_and_width,
    suited_channels,
)


class Arguments(NamedTuple):
    """What `fit` and `sample` have in common, as their caller gave it."""

    model: Model
    channels: Channels
    data: Float[AnyArray, "channel *pixels"]
    sigma: Float[AnyArray, "..."] | Covariance
    priors: Priors
    stokes: str


def pose(
    model: Model,
    channels: Channels,
    observations: Observations,
    priors: Priors,
    stokes: str,
    residuals: str,
    given: Params | None = None,
    shared: Sequence[str] = (),
) -> tuple[Problem, Inputs]:
    """The problem, and its inputs. `given` parameters have values, and so count as not linear."""
    check_model(model)
    model = model._for_stokes(stokes)._able_to_hold(given or {})
    if shared:  # such a pivot is not the mean of any one pixel
        model = model._with_first_moments(shared)

    def flattened(what: str, name: str, value: Values) -> Values:
        leading = () if Name(name).role == "spectral" or stokes == "I" else (len(stokes),)
        return by_pixel(f"{what} {name!r}", value, leading, observations.pixel_shape)

    data, sigma, _, covariance, _, limits = observations
    inputs = Inputs(data, sigma, covariance, {}, {}, {}, {}, limits)
    values = _free(model, given or {}, stokes, channels.unit)
    for name, value in (model._defaults() | values).items():
        inputs.values[name] = flattened("The value of", name, value)

    densities: dict[str, Density | InInputs] = {}
    for name, prior in match_priors(model, priors).items():
        if name in values:
            raise InputError(f"{name!r} has both a value and a prior. Leave it out of `priors`.")
        if (moments := mean_and_width(name, prior)) is not None:
            for named, value in zip((inputs.means, inputs.widths), moments, strict=True):
                named[name] = flattened("The prior on", name, value)
        elif any(name not in shared or math.prod(shape) != 1 for shape in map_shapes(prior)):
            as_rows = functools.partial(flattened, "The prior on", name)
            inputs.densities[name] = as_density_maps(f"The prior on {name!r}", prior, as_rows)
            densities[name] = InInputs(inputs.densities[name].is_flat)
        else:
            densities[name] = as_density(f"The prior on {name!r}", prior)

    unknowns = list_unknowns(model, stokes, inputs.means, densities, values, shared)
    _check_shared(shared, unknowns, inputs)
    if not unknowns:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use `predict`.")
    for name in (unknown.name for unknown in unknowns if unknown.is_aligned):
        for kind, named in zip(("value", "mean", "width"), inputs[3:6], strict=True):
            if name in named:
                named[name] = _as_spin(kind, name, named[name], len(stokes))
        if name in inputs.densities:
            inputs.densities[name] = _alike_in_q_and_u(name, inputs.densities[name])
    seen = model._without_maps(), channels
    problem = Problem(*seen, densities, unknowns, stokes, residuals, observations.correlated)
    if problem.size > MOST_UNKNOWNS:
        raise InputError(
            f"This model has {problem.size:,} free numbers in each pixel, and the limit is "
            f"{MOST_UNKNOWNS}. Lower the order, or fix some parameters."
        )
    channels = suited_channels(model.components, channels, model._defaults())
    if channels is not problem.channels:
        problem = dataclasses.replace(problem, channels=channels)
    if residuals == "logarithmic" and problem.couples_stokes:
        raise InputError(
            "These polarised moments mix Q and U, which logarithmic residuals cannot follow. Use "
            "absolute or relative ones."
        )
    return new_views(problem), inputs


def with_calibration(
    problem: Problem, inputs: Inputs, calibration: Numbers | None, offsets: Numbers | None
) -> tuple[Problem, Inputs]:
    """Append the gains and offsets to the unknowns. Offsets differ between Stokes parameters."""
    if calibration is None and offsets is None:
        return problem, inputs
    roots = as_roots(problem.channels, calibration, offsets)
    for name, root in roots.items():
        rows = root.shape[1] * (len(problem.stokes) if name == OFFSET_MODES else 1)
        modes = Unknown(Name(name), "", "calibration", rows, "normal", is_linear=False)
        problem = dataclasses.replace(problem, unknowns=(*problem.unknowns, modes), roots=roots)
        inputs = inputs.with_values({name: np.zeros((1, 1))})._replace(
            means=inputs.means | {name: np.zeros((1, 1))},
            widths=inputs.widths | {name: np.ones((1, 1))},
        )
    if problem.size > MOST_UNKNOWNS:
        raise InputError(
            f"With its gains and offsets this fit has {problem.size} free numbers, and the limit "
            f"is {MOST_UNKNOWNS}. Give a covariance in which an instrument's channels share one."
        )
    return problem, inputs


def check_model(model: object) -> None:
    """Refuse a bare component, or anything else."""
    if not isinstance(model, Model):
        raise InputError(
            f"`model` must be a Model(name=component, ...), not {type(model).__name__}."
        )


def _check_shared(shared: Sequence[str], unknowns: Sequence[Unknown], inputs: Inputs) -> None:
    spectral = [unknown.name for unknown in unknowns if unknown.role == "spectral"]
    for name in shared:
        if name not in spectral:
            raise unknown_name("free parameter of an SED in `shared`,", name, spectral)
        is_map = any(name in named and named[name].size > 1 for named in inputs[3:6])
        if is_map or name in inputs.densities:
            raise InputError(
                f"{name!r} is shared, so its start and its prior cannot be maps. Give numbers."
            )
    if shared and len(shared) == len(unknowns):
        raise InputError("Every free parameter is shared. Free an amplitude too.")


def _free(model: Model, given: Params, stokes: str, unit: str) -> dict[str, Values]:
    """The given values, each moment once. A fit's `params` hold both of its forms."""
    if not given:
        return {}
    values = model._checked(given, unit)
    for name in values:
        if Name(name).in_form("omega") not in model.parameters:
            raise InputError(f"{name!r} is fixed. Give its value to the component, or free it.")
    known = model._defaults() | values
    for label, component in model.components.items():
        amplitude = f"{label}.amplitude"
        is_known = amplitude in values or "amplitude" in component.fixed
        for term, moment in enumerate(component.moments, start=1):
            omega, coefficient = f"{label}.omega_{moment}", f"{label}.coefficient_{moment}"
            if omega in values and is_known and (coefficient in values or stokes != "I"):
                values[coefficient] = model._coefficients(label, known)[term]
                del values[omega]
            elif omega in values and coefficient in values:
                raise InputError(f"{omega!r} and {coefficient!r} are one parameter. Give only one.")
    return values


def _as_spin(kind: str, name: str, rows: Values, stokes: int) -> Values:
    """What Q and U share is the real part of a moment, or the width of both parts."""
    xp = array_module(rows)
    if xp is np and len(rows) > 1 and not np.array_equal(rows[-2], rows[-1], equal_nan=True):
        raise _depends_on_frame(kind, name)
    return rows if kind == "width" else rows * xp.append(xp.ones(stokes - 1), 0)[:, None]


def _alike_in_q_and_u(name: str, density: Density) -> Density:
    """One prior holds for both parts of a spin moment. If traced, a pixel with two is flagged."""
    xp = array_module(density)
    differs = xp.zeros(1, bool)
    for leaf in jax.tree.leaves(density.distribution):
        if leaf.shape[-2] > 1:
            q, u = leaf[..., -2, :], leaf[..., -1, :]
            is_apart = (q != u) & ~(is_missing(q) | is_missing(u))
            differs = differs | is_apart.any(axis=tuple(range(q.ndim - 1)))
    if xp is np and differs.any():
        raise _depends_on_frame("prior", name)
    bounds = xp.where(differs[None, None], np.nan, density.bounds)
    return Density.of_support(density.distribution, bounds, density.inner, density.kinks)


def _depends_on_frame(kind: str, name: str) -> InputError:
    return InputError(
        f"The {kind} given for {name!r} differs between Q and U, so it would depend on the "
        "frame. Give both the same, or fix the pivot and name the coefficient."
    )


def by_pixel(
    what: str, value: Values, leading: tuple[int, ...], pixel_shape: tuple[int, ...]
) -> Values:
    """The value as (stokes or 1, pixel or 1)."""
    if value.size == 1:
        return value.reshape(1, 1)
    shape = leading + pixel_shape
    fits = value.ndim <= len(shape) and all(
        mine in (1, theirs) for mine, theirs in zip(value.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"{what} has the shape {value.shape}, but must be one number or {shape}.")
    return broadcast(value, shape).reshape(math.prod(leading), math.prod(pixel_shape))
