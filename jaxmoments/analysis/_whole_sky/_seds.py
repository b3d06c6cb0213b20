"""A model's spectra as the columns of one matrix, their natural scales, and the best pivots."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import AnyArray, DegenerateError, InputError, array_module
from jaxmoments.analysis._spectra import at_one_pivot, mixing_matrix, terms_of
from jaxmoments.instrument import Channels
from jaxmoments.model import CMB, Model
from jaxmoments.moments import VARIABLES

_CHANGE = 0.04  # the rms change in an SED's shape that one natural step of a parameter makes
_LARGEST_STEP = 0.3  # relative to the pivot
_MISFIT_MODES = 100  # the independent modes that what one SED leaves unfitted is taken to have


class Terms(NamedTuple):
    """The names of a model's amplitudes and coefficients, and their places among its columns.

    Attributes:
        amplitudes: Those of the foregrounds, and last that of the CMB.
        moments: The coefficients of each foreground.
    """

    names: list[str]
    amplitudes: list[int]
    moments: list[list[int]]

    @property
    def cmb(self) -> int:
        return self.amplitudes[-1]

    @property
    def foregrounds(self) -> list[int]:
        return self.amplitudes[:-1]


def terms_in(model: Model) -> Terms:
    """Refuses a model that this fit cannot take."""
    names, components = list(terms_of(model)), at_one_pivot(model, None).components
    cmb = [label for label, component in components.items() if isinstance(component, CMB)]
    if len(cmb) != 1 or len(components) < 2:
        raise InputError("The model needs exactly one jm.CMB(), and at least one foreground.")
    if fixed := [label for label, c in components.items() if "amplitude" in c.fixed]:
        raise InputError(
            f"'{fixed[0]}.amplitude' is fixed, but this fit finds every amplitude. Free it, or "
            "subtract that component from the maps."
        )
    labels = [label for label in components if label != cmb[0]]
    return Terms(
        names,
        [names.index(f"{label}.amplitude") for label in labels + cmb],
        [
            [k for k, name in enumerate(names) if name.startswith(f"{label}.coefficient_")]
            for label in labels
        ],
    )


def check_separable(seds: Float[np.ndarray, "channel amplitude"], names: list[str]) -> None:
    """Refuse amplitudes that the channels cannot tell apart, given their SEDs over the noise."""
    if len(seds) <= len(names):
        raise DegenerateError(
            f"{len(names)} components leave none of the {len(seds)} channels to measure their "
            "moments. Add channels, or let one component stand for several."
        )
    _, sizes, directions = np.linalg.svd(seds / np.maximum(np.linalg.norm(seds, axis=0), 1e-300))
    if not sizes[-1] > 1e-8:
        alike = [name for name, share in zip(names, directions[-1], strict=True) if share**2 > 0.01]
        raise DegenerateError(
            f"These channels cannot separate {' and '.join(alike)}. Remove one. Its difference "
            "from the others is then fitted as their moments."
        )


def unit_response(
    seds: Float[AnyArray, "channel amplitude"], inverse: Float[AnyArray, "... channel channel"]
) -> tuple[Float[AnyArray, "... amplitude channel"], Float[AnyArray, "... amplitude amplitude"]]:
    """The weights of generalised least squares under this inverse covariance, and their errors'."""
    weighted = seds.T @ inverse
    covariance = array_module(seds, inverse).linalg.inv(weighted @ seds)
    return covariance @ weighted, covariance


def null_space(seds: Float[np.ndarray, "channel amplitude"]) -> Float[np.ndarray, "rest channel"]:
    """Orthonormal combinations of the channels that hold none of these SEDs."""
    return np.linalg.qr(seds, mode="complete")[0][:, seds.shape[1] :].T


class _Pivots:
    """The SEDs at order 0 as functions of their parameters, each moved by a number of steps."""

    def __init__(self, model: Model, channels: Channels, sigma: np.ndarray) -> None:
        self._model, self._channels, self._sigma = model.with_order(0), channels, sigma
        self.start, self._is_relative, self.columns = {}, {}, {}
        for column, (label, component) in enumerate(model.components.items()):
            for (name, value), kind in zip(
                component.params.items(), component._variables, strict=True
            ):
                key = f"{label}.{name}"
                self.start[key], self.columns[key] = float(value), column
                self._is_relative[key] = VARIABLES[kind].relative
        self.steps = {name: self._step(name) for name in self.start}

    def values(self, offsets: dict[str, float]) -> dict[str, float]:
        return self.start | {
            name: self.start[name] * math.exp(u)
            if self._is_relative[name]
            else self.start[name] + u
            for name, u in offsets.items()
        }

    def seds(self, offsets: dict[str, float]) -> Float[np.ndarray, "channel amplitude"]:
        return np.asarray(mixing_matrix(self._model, self._channels, self.values(offsets)))

    def _step(self, name: str) -> float:
        """The offset that changes the SED's shape by `_CHANGE`, in the channels that see it."""
        size = 1.0 if self._is_relative[name] else abs(self.start[name]) or 1.0
        sed, moved = (self.seds({name: u})[:, self.columns[name]] for u in (0.0, 1e-5 * size))
        weights = np.abs(sed) / self._sigma
        slopes = np.divide(moved - sed, 1e-5 * size * sed, np.zeros(len(sed)), where=sed != 0)
        spread = np.cov(slopes, aweights=weights, bias=True) ** 0.5
        return min(_CHANGE / max(float(spread), 1e-300), _LARGEST_STEP * max(size, 1.0))


def natural_scales(
    model: Model, channels: Channels, sigma: Float[np.ndarray, " channel"]
) -> Float[np.ndarray, " term"]:
    """A plausible size for each moment: the product of one step of a parameter for each power.

    It makes moments of different units and orders comparable. Their real sizes are learnt.
    """
    steps, scales = _Pivots(model, channels, sigma).steps, []
    for name, powers in terms_of(model).items():
        label = name.partition(".")[0]
        pairs = zip(model.components[label].params, powers, strict=True)
        scales.append(math.prod(steps[f"{label}.{parameter}"] ** k for parameter, k in pairs))
    return np.array(scales)


def with_best_pivots(
    model: Model,
    channels: Channels,
    scatters: Float[np.ndarray, "scale channel channel"],
    sigma: Float[np.ndarray, "scale channel"],
    modes: float,
) -> Model:
    """The model with its free parameters fixed where single SEDs fit all the `modes` best.

    `scatters` are the sums of the channels' products over each scale. The moments take up what
    this leaves, so it need only be near. A weak pull to the start holds what the data leave free.
    """
    from scipy.optimize import least_squares

    pivots = _Pivots(model, channels, sigma[0])
    free = [name for name in pivots.start if name in model.parameters]
    sizes, vectors = np.linalg.eigh(scatters / sigma[:, :, None] / sigma[:, None])
    roots = vectors * np.sqrt(np.maximum(sizes, 0))[:, None]

    def offsets(steps: np.ndarray) -> dict[str, float]:
        return {name: x * pivots.steps[name] for name, x in zip(free, steps, strict=True)}

    def misfit(steps: np.ndarray) -> np.ndarray:
        whitened = pivots.seds(offsets(steps)) / sigma[:, :, None]
        basis = np.linalg.qr(whitened)[0]
        return (roots - basis @ basis.swapaxes(1, 2) @ roots).ravel()

    steps, expected = np.zeros(len(free)), modes * (len(channels) - len(model.components))
    for _ in range(3 if free else 0):
        unit = max((misfit(steps) @ misfit(steps) - expected) / _MISFIT_MODES, 1.0) ** 0.5
        steps = least_squares(
            lambda x, unit=unit: np.append(misfit(x) / unit, x / 3), steps, ftol=1e-10, xtol=1e-3
        ).x
    return at_one_pivot(model, pivots.values(offsets(steps)))
