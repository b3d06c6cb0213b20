"""The global search with shared parameters.

It descends from each start, and each group of regions keeps its best minimum. One start need not
suit every region and pixel of a group. So each of those then tries all starts by itself, with the
others held, and a last descent follows.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmoments._core import AnyArray
from jaxmoments._kernels import Progress
from jaxmoments.fitting._minima import GlobalSearch, Settings, search_pixels, spread_starts
from jaxmoments.fitting._sharing._pivots import Pivots, find_pivots, repeat
from jaxmoments.fitting._sharing._regions import Vector
from jaxmoments.fitting._sharing._shared import Part

_ROUNDS = 2


def search_shared(
    part: Part,
    search: GlobalSearch,
    settings: Settings,
    is_in_graph: bool,
    progress: Progress | None,
) -> tuple[Part, Pivots]:
    """The best pivots, and the pixels with the starts that lead to their own best minima."""
    xp: ModuleType = jnp if is_in_graph else np
    regions, pixels = part.regions, part.inputs.pixels
    starts = spread_starts(part.problem, part.inputs._replace(data=None).in_doubles(), search)
    starts = jax.tree.map(xp.asarray, starts)
    unmoved = np.zeros((1, search.starts or 1))  # as gains and offsets start
    shared = xp.concatenate([starts.pop(name, unmoved) for name in regions.names])

    def descend(part: Part, start: Vector) -> Pivots:
        sweep = functools.partial(part.sums, settings=settings, progress=progress)
        return find_pivots(part.priors, sweep, settings, is_in_graph, start)

    def best_of_starts(
        attempt: Callable[[Array], Pivots], first: Pivots, total: Callable[[Array], Array]
    ) -> Pivots:
        def step(state: tuple[AnyArray, Pivots]) -> tuple[AnyArray, Pivots]:
            new, old = attempt(state[0]), state[1]
            regained, decrease = total(new.good - old.good), total(old.objective - new.objective)
            is_better = (regained > 0) | ((regained == 0) & (decrease > 0))
            kept = jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(is_better, a.shape), a, b), new, old
            )
            return state[0] + 1, kept

        return repeat(lambda state: state[0] < shared.shape[1], step, (1, first), is_in_graph)[1]

    def from_start(number: Array) -> Pivots:
        own = part.inputs.with_values(
            {name: rows[None, :, number] for name, rows in starts.items()}
        )
        return descend(
            part._replace(inputs=own), xp.repeat(shared[:, number, None], len(regions), 1)
        )

    def with_other_start(pivots: Pivots, level: int, number: Array) -> Pivots:
        values = jnp.asarray(pivots.values).at[level].set(shared[level, number])
        sums, _ = part.priors.added_to(part.sums(values, settings, progress), values)
        return pivots._replace(values=values, good=sums.good, objective=sums.objective)

    given = part.inputs
    values = xp.zeros((len(shared), len(regions)))
    if part.priors.problem.spectral:
        first = descend(part, None)  # type: ignore[arg-type]
        values = (best := best_of_starts(from_start, first, regions.over_groups)).values
    for _ in range(_ROUNDS):
        if starts:
            problem, inputs, *_ = part._replace(inputs=given).about(values)
            alone = GlobalSearch(search.starts, search.ranges, minima=1)
            (found,) = search_pixels(
                problem,
                inputs,
                alone,
                Settings(settings.max_steps, with_covariance=False),
                not is_in_graph,
            )
            own = {
                n: xp.where(
                    found.has_fit[None],
                    found.values[n],
                    xp.broadcast_to(starts[n][:, 0], pixels)[None],
                )
                for n in starts
            }
            part = part._replace(inputs=given.with_values(own))
            best = descend(part, values)
        for level in (level for level, count in enumerate(regions.counts) if count > 1):
            over_region = functools.partial(regions.over_region, level=level)
            best = best_of_starts(
                functools.partial(with_other_start, best, level), best, over_region
            )
        values = (best := descend(part, best.values)).values
    return part, best
