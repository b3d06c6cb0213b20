"""A table of several sources, each of which is fitted or sampled by itself, with its own gains."""

import collections
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmoments._core import Document, InputError, Keywords, Values, replaced
from jaxmoments.bayes import LEVELS, Flag, Posterior
from jaxmoments.cli.commands._parts import median_pixel
from jaxmoments.cli.commands._remarks import add_remarks, print_remarks, progress_bar
from jaxmoments.cli.output import FORMAT, NAME, results_folder, write_source_table, write_summary
from jaxmoments.cli.run_files import Run, sampler_of
from jaxmoments.fitting import FitResult, PartFitter, Settings, Status, fit
from jaxmoments.io.saved import write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_DRAWS = 2**28  # numbers that are kept, of all parameters and sources

_Column = tuple[str, Iterable[str | float]]


class _Fitter(PartFitter):
    """Unlike a map's, a catalogue's covariance is small enough to keep."""

    @property
    def settings(self) -> Settings:
        return Settings(self.max_steps, self.tolerance, with_covariance=True)


def fit_catalogue(run: Run, folder: Path, overwrite: bool) -> bool:
    """Fit, print and write. Tell whether any source converged."""
    arguments = run.arguments()
    with results_folder(folder, overwrite) as staging:
        print_remarks(run)
        with progress_bar("Fitting", None):
            result = _Fitter(**run.fit_options, **run.photometry()).fit(arguments)
        result = replaced(result, model=arguments.model, channels=arguments.channels)
        _print_of_sources(result._describe_map(noun="source"))
        good = np.flatnonzero(result.converged)
        content = {
            "sources": {code.name.lower(): np.sum(result.status == code) for code in Status},
            "chi2": result.chi2[good].sum(),
            "dof": result.dof[good].sum(),
        }
        statuses = [Status(code).name.lower() for code in result.status.tolist()]
        columns = _goodness(run, statuses, result)
        columns += [*_with_errors(result.params, result.errors), *_gains(run, result)]
        _write(staging, run, result, columns, content)
        if good.size:
            typical = int(median_pixel(good, result.chi2[good])[0])
            _spectrum_of(run, typical).savefig(staging / "spectrum.png")
    return bool(good.size)


def sample_catalogue(run: Run, folder: Path, overwrite: bool) -> bool:
    """Sample, print and write. Tell whether any source converged."""
    sampler, arguments = sampler_of(run)._replace(has_own_gains=True), run.arguments()
    count = arguments.data.shape[-1]
    names = len(run.model._all_names()) + len(run.channels) * ("calibration" in run.photometry())
    if sampler.keep_draws and sampler.draws * sampler.chains * names * count > _MOST_DRAWS:
        raise InputError(
            f"{run.path}: the draws of {count:,} sources would pass 2 GiB. Remove `keep_draws`, "
            "take fewer `draws`, or split the table."
        )
    with results_folder(folder, overwrite) as staging:
        print_remarks(run)
        with progress_bar("Sampling", count) as advance:
            posterior = sampler.sample(arguments, 0, advance)
        objections = posterior._objections(posterior.flags, "source") + posterior._misfit("source")
        _print_of_sources(posterior._table(posterior.flags, "source") + objections)
        flagged = {str(f.name).lower(): posterior.flags & f.value > 0 for f in Flag}
        content = {
            "sources": {"converged": posterior.converged.sum()}
            | {name: has_it.sum() for name, has_it in flagged.items()},
            "method": posterior.method,
            "chi2": np.nansum(posterior.chi2),
            "dof": posterior.dof.sum(),
            "warnings": objections,
        }
        statuses = [
            " ".join(name for name, has_it in flagged.items() if has_it[source]) or "converged"
            for source in range(count)
        ]
        columns = _goodness(run, statuses, posterior)
        columns += [*_with_errors(posterior.mean, posterior.std), *_gains(run, posterior)]
        columns += [
            (f"{name}_p{level:g}", ends[place])
            for name, ends in posterior.percentiles.items()
            for place, level in enumerate(LEVELS)
        ]
        columns += [
            ("r_hat", np.max(list(posterior.r_hat.values()), axis=0)),
            ("ess", np.min(list(posterior.ess.values()), axis=0)),
            ("log_evidence", posterior.log_evidence),
        ]
        _write(staging, run, posterior, columns, content)
        if sampler.keep_draws:
            arrays: Keywords = {"format": FORMAT, **posterior.samples}
            arrays |= {} if posterior.gains is None else {"gains": posterior.gain_samples}
            np.savez(staging / "draws.npz", **arrays)
    return bool(posterior.converged.any())


def _print_of_sources(lines: list[str]) -> None:
    print(*lines, f"{NAME} has a row for each source.", sep="\n")


def _goodness(run: Run, statuses: list[str], result: FitResult | Posterior) -> list[_Column]:
    is_seen = np.isfinite(run.arguments().data)
    is_limit = is_seen & run.photometry().get("upper_limits", False)
    pairs = zip(result.chi2, result.dof.tolist(), strict=True)
    return [
        ("source", run.sources or ()),
        ("status", statuses),
        ("detections", (is_seen & ~is_limit).sum(axis=0)),
        ("upper_limits", is_limit.sum(axis=0)),
        ("chi2", result.chi2),
        ("dof", [dof if np.isfinite(chi2) else np.nan for chi2, dof in pairs]),
        ("chi2_probability", result.chi2_probability),
    ]


def _with_errors(values: Mapping[str, Values], errors: Mapping[str, Values]) -> Iterator[_Column]:
    for name, value in values.items():
        yield from ((name, value), (f"{name}_error", errors[name]))


def _gains(run: Run, result: FitResult | Posterior) -> Iterator[_Column]:
    """One for each that the channels of an instrument share; or else for each channel."""
    if result.gains is None or result.gain_errors is None:
        return
    given = run.photometry()["calibration"]
    variances, names = np.diag(given) if given.ndim == 2 else given, np.array(run.instruments)
    channels: dict[str, int] = {}
    seen: collections.Counter[str] = collections.Counter()
    for channel in np.flatnonzero(variances).tolist():
        own = variances[(names == (name := run.instruments[channel])) & (variances > 0)]
        if not (run.keys.data.has_gains_by_instrument and name and not np.ptp(own)):
            name = f"{run.channels.frequencies[channel]:g}GHz"
            seen[name] += 1
            name += f"_{seen[name]}" * (seen[name] > 1)
        channels.setdefault(f"gain_{name}", channel)
    yield from _with_errors(
        {name: result.gains[channel] for name, channel in channels.items()},
        {name: result.gain_errors[channel] for name, channel in channels.items()},
    )


def _write(
    folder: Path,
    run: Run,
    result: FitResult | Posterior,
    columns: list[_Column],
    content: Document,
) -> None:
    unit, names = run.channels.unit, run.sources or ()
    write_source_table(folder, [*columns, ("unit", [unit] * len(names))])
    write_result(folder, result)
    write_summary(folder, {"unit": unit, **content, "source_names": names})
    add_remarks(folder, run)


def _spectrum_of(run: Run, source: int) -> "Figure":
    from jaxmoments import plots

    name = (run.sources or ())[source]
    print(f"spectrum.png shows {name!r}, whose chi2 is the median.")
    arguments, photometry = run.arguments(source), run.photometry(source)
    result = fit(**arguments._asdict(), **run.fit_options, **photometry)
    limits = photometry.get("upper_limits")
    figure = plots.spectrum(result, arguments.data, arguments.sigma, upper_limits=limits)
    figure.suptitle(f"{plots.plain(name)}: {figure.get_suptitle()}")
    return figure
