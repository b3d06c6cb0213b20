"""The global search: local fits from many starts, each as a pixel of its own."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Name,
    Values,
    array_module,
    as_float64,
    is_quantity,
    unknown_name,
)
from jaxmoments._kernels import Progress
from jaxmoments._likelihood import LARGEST_VALUE, Inputs, Problem, Unknown
from jaxmoments.fitting._minima._estimates import Estimates, Settings, Status
from jaxmoments.fitting._minima._solver import fit_pixels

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

    Example:
        >>> search = jm.fitting.GlobalSearch(starts=16, ranges={"radio.alpha": (-3.0, 3.0)})
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> result = jm.fit(model, channels, [8.0, 4.0, 2.0], 0.1, search=search)
        >>> print(f"{result.params['radio.alpha']:.3f}")
        -0.500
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
            if not is_quantity(ends):
                _check_range(name, ends)


def _check_range(name: str, ends: Sequence[float]) -> None:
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
    ranges: dict[str, AnyArray] = {}
    for name, ends in search.ranges.items():
        if name not in names:
            raise unknown_name("free parameter of an SED in `ranges`,", name, names)
        component = problem.model.components[Name(name).label]
        ranges[name] = np.sort(
            component._as_pivot(Name(name).parameter, ends, f"The range of {name!r}")
        )
    if not names:
        return None
    return GlobalSearch(search.starts or 32 * len(names), ranges, search.minima)


def search_pixels(
    problem: Problem,
    inputs: Inputs,
    search: GlobalSearch,
    settings: Settings,
    is_direct: bool,
    progress: Progress | None = None,
) -> list[Estimates]:
    """The minima of each pixel, best first. A direct call leaves out a rank that no pixel has."""

    def minima(part: slice) -> list[Estimates]:
        repeated = with_starts(problem, inputs, search, part)
        return ranked(problem, fit_pixels(problem, repeated, settings), search)

    pixels, ranks = inputs.pixels, list[Estimates]()
    if not (is_direct and pixels):
        return minima(slice(None))
    batch = max(1, _FITS_AT_ONCE // (search.starts or 1))
    for first in range(0, pixels, batch):
        part = slice(first, min(first + batch, pixels))
        for rank, found in enumerate(minima(part)):
            if rank == len(ranks):
                blank = jax.tree.map(lambda a: np.zeros((*a.shape[:-1], pixels), a.dtype), found)
                ranks.append(_only(np.zeros(pixels, bool), blank, np))
            for whole, piece in zip(*map(jax.tree.leaves, (ranks[rank], found)), strict=True):
                whole[..., part] = piece
        if progress is not None:
            progress(part.stop - part.start)
    return ranks


def with_starts(problem: Problem, inputs: Inputs, search: GlobalSearch, part: slice) -> Inputs:
    """The inputs of some pixels, each repeated for every start."""
    xp = array_module(problem, inputs)

    def of_maps(function: Callable[[Values], Values], maps: Inputs) -> Inputs:
        def change(whole: Values, own: Values) -> Values:
            return function(own) if whole.shape[-1] == inputs.pixels else own

        return jax.tree.map(change, inputs, maps)

    own = jax.tree.map(as_float64, of_maps(lambda array: array[..., part], inputs))
    repeated = of_maps(lambda array: xp.repeat(array, search.starts, axis=-1), own)
    shape = own.pixels, search.starts or 1
    starts = spread_starts(problem, own, search)
    return repeated.with_values(
        {n: xp.broadcast_to(a, shape).reshape(1, -1) for n, a in starts.items()}
    )


def spread_starts(
    problem: Problem, inputs: Inputs, search: GlobalSearch
) -> dict[str, Float[Values, "#pixel start"]]:
    """Those of each spectral parameter. The first is the given one."""
    from scipy.stats import qmc

    xp = array_module(problem, inputs)
    count, starts = search.starts or 1, {}
    shares = qmc.Halton(len(problem.spectral), seed=0).random(count).T[:, None]
    for unknown, share in zip(problem.spectral, shares, strict=True):
        given = inputs.values[unknown.name].T
        is_usable = abs(given) < LARGEST_VALUE  # so that a bad pivot fails its pixel here too
        spread = _spread(problem, inputs, unknown, search.ranges.get(unknown.name), share, xp)
        starts[str(unknown.name)] = xp.where(
            (np.arange(count) > 0)[None] & is_usable, spread, given
        )
    return starts


def _spread(
    problem: Problem,
    inputs: Inputs,
    unknown: Unknown,
    chosen: tuple[float, float] | None,
    share: Float[np.ndarray, "1 start"],
    xp: ModuleType,
) -> Float[Values, "#pixel start"]:
    """Values of one parameter, each that share of the way through its range."""
    value, is_relative = inputs.values[unknown.name].T, problem.variable(unknown).relative
    if is_relative:
        low, high = xp.minimum(value / 3, value * 3), xp.maximum(value / 3, value * 3)
    else:
        low, high = value - xp.maximum(abs(value), 3), value + xp.maximum(abs(value), 3)
    if chosen is not None:
        low, high = (xp.full((1, 1), float(end)) for end in chosen)
    elif unknown.prior == "normal":
        mean, width = inputs.means[unknown.name].T, inputs.widths[unknown.name].T
        ends = zip((low, high), (mean - 4 * width, mean + 4 * width), strict=True)
        low, high = (
            xp.where(xp.isfinite(new) & ((new * value > 0) | (not is_relative)), new, old)
            for old, new in ends
        )
    elif unknown.prior == "other":
        limits = problem.density(unknown.name, inputs).bounds.reshape(2, -1, 1)
        low, high = xp.clip(low, *limits), xp.clip(high, *limits)
    with np.errstate(all="ignore"):
        is_geometric = (low * high > 0) & is_relative
        return xp.where(is_geometric, low * (high / low) ** share, low + (high - low) * share)


def ranked(problem: Problem, fits: Estimates, search: GlobalSearch) -> list[Estimates]:
    """The distinct minima among each pixel's fits, best first."""
    xp = array_module(fits)
    pixels = len(fits.status) // (search.starts or 1)
    fits = jax.tree.map(lambda array: array.reshape(*array.shape[:-1], pixels, search.starts), fits)
    values, errors = (xp.concatenate([own[u.name] for u in problem.spectral]) for own in fits[:2])

    def taken(array: Values, choice: AnyArray) -> AnyArray:
        index = choice.reshape((1,) * (array.ndim - 2) + (-1, 1))
        return xp.take_along_axis(array, index, axis=-1)

    is_left = fits.converged
    # A fit that was still descending wins only if it is clearly lower, and keeps its flag.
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


def _only(exists: Values, estimates: Estimates, xp: ModuleType) -> Estimates:
    """The estimates, blanked in the pixels that have no such minimum."""
    status = xp.where(exists, estimates.status, Status.NO_FURTHER_MINIMUM.value)
    return estimates._replace(status=status).unless_failed(xp)
