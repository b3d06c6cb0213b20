"""The global search: local fits from many starts, each as a pixel of its own."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, Values, as_float64, is_traced, unknown_name
from jaxmoments.fitting._chunks import Job, Progress
from jaxmoments.fitting._estimates import Estimates, blank_estimates, row_slices
from jaxmoments.fitting._identifiable import check_identifiable
from jaxmoments.fitting._local import fit_in_graph
from jaxmoments.fitting._problem import Problem
from jaxmoments.fitting._status import Status
from jaxmoments.model._priors import bounds
from jaxmoments.model._unknowns import Unknown

_FITS_AT_ONCE = 2**15
_MOST_STARTS = 2**16
# Two fits are one if they differ by less than this share of the error that their misfit implies.
_SAME_WITHIN = 0.02


@dataclasses.dataclass(frozen=True)
class GlobalSearch:
    """The settings of `fit(search=...)`. "global" stands for the defaults.

    Attributes:
        starts: How many local fits each pixel gets; by default 32 for each free parameter of an
            SED. The first is from the components' values, and the rest fill the ranges evenly.
        ranges: The lowest and highest start of any such parameter. The default is four widths
            about a Normal prior's mean. Without one, an index or other linear variable ranges by
            3 or by its own size, whichever is more, and any other variable by a factor of 3.
        minima: The most to keep in each pixel, the best included.
    """

    starts: int | None = None
    ranges: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    minima: int = 8

    def __post_init__(self) -> None:
        for name, count in {
            "starts": 2 if self.starts is None else self.starts,
            "minima": self.minima,
        }.items():
            if not isinstance(count, numbers.Integral) or not 1 <= count <= _MOST_STARTS:
                raise InputError(
                    f"`{name}` must be a whole number from 1 to {_MOST_STARTS}, not {count!r}."
                )
        for name, ends in self.ranges.items():
            if np.shape(ends) != (2,) or not -np.inf < ends[0] <= ends[1] < np.inf:
                raise InputError(f"The range of {name!r} must be (low, high), not {ends!r}.")


def as_search(search: str | GlobalSearch, problem: Problem) -> GlobalSearch | None:
    """The settings; None for a local fit, or where there is nothing to search."""
    if not isinstance(search, GlobalSearch):
        if search not in ("local", "global"):
            raise unknown_name("`search`", search, ("local", "global"))
        if search == "local":
            return None
        search = GlobalSearch()
    names = [unknown.name for unknown in problem.spectral]
    for name in search.ranges:
        if name not in names:
            raise unknown_name("free parameter of an SED in `ranges`,", name, names)
    return dataclasses.replace(search, starts=search.starts or 32 * len(names)) if names else None


def search_in_graph(
    problem: Problem,
    inputs: Mapping[str, Values],
    search: GlobalSearch,
    max_steps: int,
    with_covariance: bool,
) -> list[Estimates]:
    """The minima of each pixel, best first, inside a user's `jit` or `vmap`."""
    repeated = with_starts(problem, inputs, search, slice(None))
    return ranked(problem, fit_in_graph(problem, repeated, max_steps, with_covariance), search)


def search_on_all_cores(
    problem: Problem,
    inputs: Mapping[str, Values],
    search: GlobalSearch,
    max_steps: int,
    with_covariance: bool,
    progress: Progress | None,
) -> list[Estimates]:
    """The same in bounded memory. A rank that no pixel has is left out."""
    pixels = inputs["data"].shape[-1]
    ranks = [blank_estimates(problem, pixels, with_covariance, np.empty)]
    batch = max(1, _FITS_AT_ONCE // (search.starts or 1))
    for first in range(0, pixels, batch):
        part = slice(first, min(first + batch, pixels))
        job = Job(problem, with_starts(problem, inputs, search, part), max_steps, with_covariance)
        for rank, found in enumerate(ranked(problem, job.finish_on_all_cores(None), search)):
            if rank == len(ranks):
                blank = blank_estimates(problem, pixels, with_covariance, np.zeros)
                ranks.append(_only(np.zeros(pixels, bool), blank, np))
            for whole, piece in zip(*map(jax.tree.leaves, (ranks[rank], found)), strict=True):
                whole[..., part] = piece
        if not first and not (ranks[0].status[part] <= Status.AT_BOUND).any():
            check_identifiable(problem, inputs)
        if progress is not None:
            progress(part.stop - part.start)
    return ranks


def with_starts(
    problem: Problem, inputs: Mapping[str, Values], search: GlobalSearch, part: slice
) -> dict[str, Values]:
    """The inputs of some pixels, each repeated for every start."""
    from scipy.stats import qmc

    xp: Any = jnp if is_traced(problem, inputs) else np
    own = {
        key: as_float64(array[..., part] if key == "data" or array.shape[-1] != 1 else array)
        for key, array in inputs.items()
    }
    count, pixels, spectral = search.starts or 1, own["data"].shape[-1], problem.spectral
    repeated = {
        key: xp.repeat(array, count, axis=-1)
        if key == "data" or inputs[key].shape[-1] != 1
        else array
        for key, array in own.items()
    }
    shares = qmc.Halton(len(spectral), seed=0).random(count).T[:, None]
    for unknown, share in zip(spectral, shares, strict=True):
        given: Any = own[f"value {unknown.name}"].T
        is_usable = abs(given) < 1e30  # so that a bad pivot fails its pixel here too
        starts = _spread(problem, own, unknown, search.ranges.get(unknown.name), share, xp)
        starts = xp.where((np.arange(count) > 0)[None] & is_usable, starts, given)
        repeated[f"value {unknown.name}"] = xp.broadcast_to(starts, (pixels, count)).reshape(1, -1)
    return repeated


def _spread(
    problem: Problem,
    inputs: Mapping[str, Values],
    unknown: Unknown,
    chosen: tuple[float, float] | None,
    share: Float[np.ndarray, "1 start"],
    xp: Any,
) -> Float[Values, "#pixel start"]:
    """Values of one parameter, each that share of the way through its range."""
    value, is_relative = inputs[f"value {unknown.name}"].T, problem.variable(unknown).relative
    if is_relative:
        low, high = xp.minimum(value / 3, value * 3), xp.maximum(value / 3, value * 3)
    else:
        low, high = value - xp.maximum(abs(value), 3), value + xp.maximum(abs(value), 3)
    if chosen is not None:
        low, high = (xp.full((1, 1), float(end)) for end in chosen)
    elif unknown.prior == "normal":
        mean, width = (inputs[f"{key} {unknown.name}"].T for key in ("mean", "width"))
        ends = zip((low, high), (mean - 4 * width, mean + 4 * width), strict=True)
        low, high = (
            xp.where(xp.isfinite(new) & ((new * value > 0) | (not is_relative)), new, old)
            for old, new in ends
        )
    elif unknown.prior == "other":
        limits = [xp.asarray(end, float) for end in bounds(problem.other_priors[unknown.name])]
        low, high = xp.clip(low, *limits), xp.clip(high, *limits)
    with np.errstate(all="ignore"):
        is_geometric = (low * high > 0) & is_relative
        return xp.where(is_geometric, low * (high / low) ** share, low + (high - low) * share)


def ranked(problem: Problem, fits: Estimates, search: GlobalSearch) -> list[Estimates]:
    """The distinct minima among each pixel's fits, best first."""
    xp: Any = jnp if is_traced(fits) else np
    fits = jax.tree.map(lambda array: array.reshape(*array.shape[:-1], -1, search.starts), fits)
    rows = np.array([row_slices(problem)[unknown.name].start for unknown in problem.spectral])
    values, errors = fits.values[rows], fits.errors[rows]

    def taken(array: Values, choice: Values) -> Any:
        index = choice.reshape((1,) * (array.ndim - 2) + (-1, 1))
        return xp.take_along_axis(array, index, axis=-1)

    is_left = fits.status <= Status.AT_BOUND.value
    # A fit that was still falling wins only if it is clearly lower, and then keeps its flag.
    unfinished = fits.objective + 1e-3 * xp.minimum(fits.chi2, 10) + 1e-9 * abs(fits.objective)
    others = xp.where(fits.status == Status.NOT_CONVERGED.value, unfinished, np.inf)
    ranks: list[Estimates] = []
    for _ in range(search.minima):
        merit = xp.where(is_left, fits.objective, np.inf if ranks else others)
        choice, exists = merit.argmin(axis=-1), merit.min(axis=-1) < np.inf
        if ranks and xp is np and not exists.any():
            break
        found = jax.tree.map(lambda array, choice=choice: taken(array, choice)[..., 0], fits)
        ranks.append(_only(exists, found, xp) if ranks else found)
        centre = taken(values, choice)
        radius = _SAME_WITHIN * taken(errors * fits.chi2[None] ** 0.5, choice) + 1e-6 * abs(centre)
        is_left = is_left & (abs(values - centre) > radius).any(axis=0)
    return ranks


def _only(exists: Values, estimates: Estimates, xp: Any) -> Estimates:
    """The estimates, blanked in the pixels that have no such minimum."""

    def blanked(array: Values) -> Values:
        where = xp.broadcast_to(exists, array.shape)
        return xp.where(where, array, np.nan) if array.dtype.kind == "f" else array

    status = xp.where(exists, estimates.status, Status.NO_FURTHER_MINIMUM.value).astype(np.int8)
    return jax.tree.map(blanked, estimates)._replace(status=status)
