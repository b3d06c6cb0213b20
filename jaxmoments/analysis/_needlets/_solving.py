"""The weights of one scale in every cell, from its covariance and the spectra there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import ABSURD, InputError, pair_numbers
from jaxmoments._kernels import map_pixels
from jaxmoments._sphere import is_healpix, nside_of
from jaxmoments.analysis._ilc import WORST_RESPONSE, least_variance
from jaxmoments.analysis._needlets._grids import from_healpix, refined
from jaxmoments.analysis._spectra import mixing_matrix, terms_of
from jaxmoments.instrument import Channels
from jaxmoments.model import Component, Model

# Shares of each variance that are added to it. The first is what rounding leaves unknown, and each
# of the others is tried only where the one before has failed.
_RIDGES = (1e-13, 1e-10, 1e-7, 1e-4)
_NUMBERS_AT_A_TIME = 2**22


class Spectra:
    """The spectra of the named terms, at pivots that may be maps."""

    def __init__(self, model: Model, channels: Channels, names: Sequence[str]) -> None:
        self.names, self._channels = list(names), channels
        self._places = tuple(list(terms_of(model)).index(name) for name in names)
        labels = {name.partition(".")[0] for name in names}
        self._maps: dict[str, np.ndarray] = {}
        medians = {}
        for label, component in model.components.items():
            for own, values in component.params.items():
                if values.ndim:
                    name = f"{label}.{own}"
                    filled, medians[name] = _without_gaps(np.asarray(values), name)
                    self._maps |= {name: filled} if label in labels else {}
        self._model = model._with_first_moments().with_pivots(medians)
        self.typical = np.asarray(mixing_matrix(self._model, channels), float).T[list(self._places)]

    def rows(self, cells: int, needlets: int) -> int:
        """Of the weights' grid: at least two for each pixel of a pivot, as far as needlets go."""
        finest = max(map(nside_of, self._maps.values()), default=0)
        return min(max(cells, 6 * finest), needlets)

    def pivots(self, rows: int) -> dict[str, Float[np.ndarray, "row column"]]:
        return {name: from_healpix(values, rows) for name, values in self._maps.items()}

    def at(self, pivots: dict[str, np.ndarray]) -> Float[np.ndarray, "term channel #cell"]:
        """Where a spectrum is not finite, the typical one stands in."""
        typical = self.typical[..., None]
        if not pivots:
            return typical
        shared = self._model.components, self._channels
        labels = tuple(self._model.components)
        found = map_pixels(_spectra_at, shared, pivots, labels=labels, places=self._places)
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, typical)


def _without_gaps(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    if values.ndim != 1 or not is_healpix(values):
        raise InputError(
            f"The pivot {name!r} has the shape {values.shape}. Give one number, or a whole "
            "HEALPix map in RING order."
        )
    if not (is_good := np.abs(values) < ABSURD).any():
        raise InputError(f"The pivot {name!r} has no finite value. Give it one.")
    median = np.asarray(np.median(values[is_good]))
    return np.where(is_good, values, median), median


def _spectra_at(
    shared: tuple[dict[str, Component], Channels],
    pivots: dict[str, Array],
    *,
    labels: tuple[str, ...],
    places: tuple[int, ...],
) -> Float[Array, "term channel"]:
    components, channels = shared
    unit_factors, spectra = channels._unit_factors([components[label].nu0 for label in labels]), []
    for label, unit_factor in zip(labels, unit_factors, strict=True):
        own = components[label].params
        pivot = [pivots.get(f"{label}.{name}", value) for name, value in own.items()]
        spectra += components[label]._spectra(channels, unit_factor, pivot)
    return jnp.stack([spectra[place] for place in places])


class Weights(NamedTuple):
    """Of the channels that take part. The miss is infinite if any cell has no solution."""

    values: Float[np.ndarray, "channel row column"]
    worst_miss: float
    rms_penalty: float


def local_weights(
    covariance: Float[np.ndarray, "pair few_rows few_columns"],
    spectra: Spectra,
    pivots: dict[str, Float[np.ndarray, "row column"]],
    is_used: Bool[np.ndarray, " channel"],
    is_constrained: Bool[np.ndarray, " term"],
) -> Weights:
    """Every scale runs one program, in which unused channels and terms have zeros for spectra."""
    rows, count = len(next(iter(pivots.values()), covariance[0])), len(is_used)
    numbers = np.full((count, count), len(covariance))  # that of a pair of zeros
    numbers[np.ix_(is_used, is_used)] = pair_numbers(int(is_used.sum()))
    weights, misses, ratios = np.empty((int(is_used.sum()), rows, 2 * rows)), [], []
    parts = min(rows, math.ceil(2 * (rows * count) ** 2 / _NUMBERS_AT_A_TIME))
    for part in np.array_split(np.arange(rows), parts):
        pairs = refined(covariance, rows, part)
        pairs = np.concatenate([pairs, np.zeros_like(pairs[:1])])
        # An FFT's rounding is a share of the largest value on its ring.
        floors = _RIDGES[0] * pairs[np.diag(numbers)].max(axis=-1).repeat(2 * rows, axis=-1)
        own = spectra.at({name: values[part].ravel() for name, values in pivots.items()})
        own = own * np.outer(is_constrained, is_used)[..., None]
        found, miss, ratio = _solved(pairs.reshape(len(pairs), -1)[numbers], floors, own)
        weights[:, part] = found[is_used].reshape(-1, len(part), 2 * rows)
        misses.append(miss.max())
        ratios.append(ratio[:: max(rows // 64, 1)])
    return Weights(weights, float(max(misses)), math.sqrt(np.median(np.concatenate(ratios))))


def _solved(*maps: np.ndarray) -> list[np.ndarray]:
    found = list(map_pixels(_in_one_cell, _RIDGES[0], maps))
    for ridge in _RIDGES[1:]:
        if not (failed := np.flatnonzero(found[1] >= WORST_RESPONSE)).size:
            break
        again = tuple(each if each.shape[-1] == 1 else each[..., failed] for each in maps)
        for whole, part in zip(found, map_pixels(_in_one_cell, ridge, again), strict=True):
            whole[..., failed] = part
    return found


def _in_one_cell(ridge: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    covariance, floors, spectra = cell
    added = jnp.where(floors[None] > 0, floors[None] + ridge * jnp.abs(covariance), 1)
    found = least_variance(spectra, covariance + jnp.eye(len(floors)) * added)
    miss = jnp.where(found.is_positive & jnp.isfinite(found.miss), found.miss, jnp.inf)
    return found.weights, miss, found.variance / found.plain_variance
