"""The priors of a run file."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import numpy as np

from jaxmoments._core import Distribution, Document, InputError, Name, Values, unknown_name, warn
from jaxmoments.bayes import scatter_priors
from jaxmoments.cli.run_files._schema import RunFile, flattened
from jaxmoments.model import Model, match_priors

ReadMap = Callable[[str, int], np.ndarray]  # from a file and the number of a column

_PRIORS = {
    "normal": ("Normal", "mean", "width"),
    "uniform": ("Uniform", "low", "high"),
    "log_normal": ("LogNormal", "mean of the logarithm", "width"),
    "half_normal": ("HalfNormal", "width"),
}
_FAR = 5.0
_SWITCH = threading.Lock()  # NumPyro's for validation is shared by all threads


def run_priors(
    run: RunFile, model: Model, read: ReadMap, within: Callable[[str], AbstractContextManager[None]]
) -> dict[str, Distribution]:
    """Those of [priors], and those that [scatter] implies for the moments that have none."""
    model = model._for_stokes(run.data.stokes)._with_first_moments(flattened(run.shared))
    with within("scatter"):
        implied = scatter_priors(model, flattened(run.scatter)) if run.scatter else {}
    with within("priors"):
        priors = {name: _prior(name, entry, read) for name, entry in _by_name(run.priors)}
        matched = match_priors(model, priors)
    for name, pivot in model._defaults().items():
        _check_log_normal(name, matched.get(name), pivot)
    taken = {Name(name).in_form("omega") for name in matched}
    return priors | {name: prior for name, prior in implied.items() if name not in taken}


def _check_log_normal(name: str, prior: Distribution | None, pivot: Values) -> None:
    """Its first number is easily taken for the parameter's own mean."""
    if prior is None or type(prior).__name__ != "LogNormal" or prior.batch_shape or pivot.ndim:
        return
    if pivot > 0 and (distance := abs(np.log(pivot) - prior.loc) / prior.scale) > _FAR:
        warn(
            f"{name!r} starts at {pivot:g}, which is {distance:.0f} widths from its prior. "
            f"`log_normal` takes the mean of the logarithm, which for {pivot:g} is "
            f"{np.log(pivot):.3g}."
        )


def distributions_of(table: Document) -> dict[str, Distribution]:
    """Of a table that is written as [priors] is, but holds numbers alone."""

    def refuse(file: str, _: int) -> np.ndarray:
        raise InputError(f"{file!r} would be a map. Give a number.")

    return {name: _prior(name, entry, refuse) for name, entry in _by_name(table)}


def _by_name(table: Document, prefix: str = "") -> Iterator[tuple[str, Document]]:
    """TOML reads `sync.beta` without quotes as a table within a table."""
    for key, entry in table.items():
        if isinstance(entry, dict) and entry and all(isinstance(v, dict) for v in entry.values()):
            yield from _by_name(entry, f"{prefix}{key}.")
        else:
            yield prefix + key, entry


def _prior(name: str, entry: Document, read: ReadMap) -> Distribution:
    from numpyro import distributions

    if len(entry) != 1:
        raise InputError(f"{name!r} needs one distribution, as in {{ normal = [-3.0, 0.3] }}.")
    ((kind, given),) = entry.items()
    if kind not in _PRIORS:
        raise unknown_name(f"distribution for {name!r},", kind, _PRIORS)
    distribution, *meanings = _PRIORS[kind]
    if isinstance(given, str):  # one file holds all in its first columns, as a fit's does
        return _of_maps(distribution, [read(given, 1 + k) for k in range(len(meanings))])
    numbers = given if isinstance(given, list) else [given]
    if len(numbers) == len(meanings) and str in map(type, numbers):
        if not all(type(own) in (str, int, float) for own in numbers):
            raise InputError(f"{name!r} needs numbers or files for its {kind}, not {given!r}.")
        if kind == "log_normal" and not isinstance(numbers[-1], str) and not numbers[-1] > 0:
            raise InputError(f"The prior on {name!r} needs a positive width, but has {given!r}.")
        maps = [read(own, 1) if isinstance(own, str) else float(own) for own in numbers]
        return _of_maps(distribution, maps)
    are_numbers = all(type(number) in (int, float) and np.isfinite(number) for number in numbers)
    if len(numbers) != len(meanings) or not are_numbers:
        raise InputError(f"{name!r} needs {kind} = [{', '.join(meanings)}], not {given!r}.")
    if numbers[-1] <= (numbers[0] if kind == "uniform" else 0):
        raise InputError(f"The prior on {name!r} needs a positive width, but has {given!r}.")
    return getattr(distributions, distribution)(*map(float, numbers))


def _of_maps(kind: str, maps: list[np.ndarray | float]) -> Distribution:
    """Without NumPyro's validation, which would refuse all pixels for one that is bad."""
    from numpyro import distributions, validation_enabled

    with _SWITCH, validation_enabled(False):  # `validate_args` does not reach a LogNormal's base
        return getattr(distributions, kind)(*maps, validate_args=False)
