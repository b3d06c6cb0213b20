"""Everything that is recomputed, in the paper's order."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from jaxmoments.paper import _band_powers, _dust, _free_free, _gray_bodies, _other, _power_laws
from jaxmoments.paper._report import Report

# Most of the time goes on compiling. Groups do that side by side, and share nothing compiled.
_GROUPS = (
    (_power_laws.table_1, _power_laws.convergence),
    (_free_free.as_power_laws, _free_free.table_2),
    (_gray_bodies.mixtures, _gray_bodies.departures, _gray_bodies.basis),
    (
        _dust.two_temperatures,
        _dust.rayleigh_jeans,
        _dust.temperature_distributions,
        _dust.two_expansions,
        _other.mixed_blackbodies,
        _other.other_components,
    ),
)
STEPS = sum(map(len, _GROUPS)) + 1


def recompute(progress: Callable[[int], object], realisations: int) -> Report:
    """The whole report. `progress` is called after each of its `STEPS`."""

    def run(sections: Sequence[Callable[[Report], None]]) -> Report:
        report = Report()
        for section in sections:
            section(report)
            progress(1)
        return report

    groups = [*_GROUPS, [functools.partial(_band_powers.varying_index, realisations=realisations)]]
    whole = Report()
    with ThreadPoolExecutor(len(groups)) as pool:
        for part in pool.map(run, groups):
            whole.extend(part)
    return whole
