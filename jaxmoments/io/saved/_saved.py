"""Saving a result whole, and loading it again. docs/results.md gives the format."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmoments._core import Document, InputError, Values, is_transformed
from jaxmoments.analysis import NeedletILC, SkyFit, TensorFit, TensorPosterior
from jaxmoments.bayes import Posterior
from jaxmoments.fitting import FitResult
from jaxmoments.io.saved._archive import damage_reported, read_archive, write_archive
from jaxmoments.io.saved._channels import describe_channels, restore_channels
from jaxmoments.io.saved._model import describe_model, restore_model
from jaxmoments.io.saved._results import (
    describe_fit,
    describe_ilc,
    describe_posterior,
    describe_tensor_fit,
    describe_tensor_posterior,
    restore_fit,
    restore_ilc,
    restore_posterior,
    restore_tensor_fit,
    restore_tensor_posterior,
)
from jaxmoments.io.saved._sky_fit import describe_sky_fit, restore_sky_fit
from jaxmoments.io.saved._user_seds import with_user_seds
from jaxmoments.moments import SED

_Result = FitResult | Posterior | NeedletILC | SkyFit | TensorFit | TensorPosterior
_WITHOUT_MODEL: Document = {"model": None, "channels": None}


def save(
    result: FitResult | Posterior | NeedletILC | SkyFit | TensorFit | TensorPosterior,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a fit, a posterior or a needlet ILC to one file, with any model and channels it has.

    The file appears only once it is complete, and every later release can load it.

    Args:
        result: What `fit`, `sample`, `fit_sky`, `needlet_ilc` or a likelihood of r returned.
        path: The file's whole name, which by custom ends in `.jmz`.
        overwrite: Whether to replace a file that is already there.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> result = jm.fit(model, jm.Channels([10.0, 40.0, 160.0], "Jy"), [8.0, 4.0, 2.0], 0.1)
        >>> jm.io.save(result, "radio.jmz")
        >>> Path("radio.jmz").is_file()
        True
    """
    description, file = _describe(result), _as_path(path)
    try:
        write_archive(file, description, overwrite, _format_of(result))
    except OSError as error:
        raise InputError(
            f"Cannot write {file}: {error.strerror or error}. Check that its folder exists, its "
            "rights and the free space. Any earlier file is as it was."
        ) from error


def load(
    path: str | os.PathLike[str], *, seds: Mapping[str, SED] | None = None
) -> FitResult | Posterior | NeedletILC | SkyFit | TensorFit | TensorPosterior:
    """Read what `save` wrote. No code in or named by the file is run.

    Args:
        path: The file.
        seds: Your own SEDs, which are not saved, by the names of their components. Each is
            checked against saved values. Only predictions need them.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> jm.io.save(jm.fit(model, channels, [8.0, 4.0, 2.0], 0.1), "radio.jmz")
        >>> print(f"{jm.io.load('radio.jmz').params['radio.alpha']:.3f}")
        -0.500
    """
    if not isinstance(seds, Mapping | None):
        raise InputError(
            f"`seds` must name each function's component, as in {{'dust': function}}, not {seds!r}."
        )
    file = _as_path(path)
    saved = read_archive(file)
    with damage_reported(file):
        model: Any = saved["model"] and restore_model(saved["model"])
        channels: Any = saved["channels"] and restore_channels(saved["channels"])
    if seds and model is not None:
        model = with_user_seds(model, seds)  # whose errors are not the file's
    with damage_reported(file):
        if "tensor_fit" in saved:
            return restore_tensor_fit(saved["tensor_fit"])
        if "tensor_posterior" in saved:
            return restore_tensor_posterior(saved["tensor_posterior"])
        if "needlet_ilc" in saved:
            return restore_ilc(saved["needlet_ilc"], channels)
        if "sky_fit" in saved:
            return restore_sky_fit(saved["sky_fit"], model, channels)
        if "posterior" in saved:
            return restore_posterior(saved["posterior"], model, channels)
        return restore_fit(saved["fit"], model, channels)


def write_result(folder: Path, result: _Result, name: str = "result") -> None:
    """A run's `result.jmz`. A full disk stays an OSError, as for the run's other files."""
    write_archive(folder / f"{name}.jmz", _describe(result), False, _format_of(result))


def _format_of(result: _Result) -> int:
    """The first that could hold it, so that as many releases as possible can load it."""
    if isinstance(result, FitResult | Posterior):
        return 1
    return 3 if isinstance(result, SkyFit) else 2


def _as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"`path` must name a file, such as 'result.jmz', not {path!r:.60}.")
    return Path(os.path.expanduser(path))


def _describe(result: _Result) -> Document:
    if not isinstance(result, _Result):
        raise InputError(
            f"Only a fit or a posterior can be saved, or a needlet ILC; not a "
            f"{type(result).__name__}. Call save(result, path) with what jm.fit, jm.sample or "
            "needlet_ilc returned, or with one of a scan's fits. For band-powers, use write_sacc."
        )
    if isinstance(result, TensorFit):
        return _WITHOUT_MODEL | {"tensor_fit": describe_tensor_fit(result)}
    if isinstance(result, TensorPosterior):
        return _WITHOUT_MODEL | {"tensor_posterior": describe_tensor_posterior(result)}
    if is_transformed(result):
        raise InputError("Nothing can be saved inside jit, vmap or grad. Return the result first.")
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(result)):
        raise InputError(
            "This result lies on several hosts. Gather its arrays with "
            "jax.experimental.multihost_utils.process_allgather, and save it on one."
        )
    if isinstance(result, NeedletILC):
        described = describe_channels(jax.device_get(result.channels))
        return {"model": None, "channels": described, "needlet_ilc": describe_ilc(result)}
    if isinstance(result, FitResult):
        result = _unbatched(result)
        content = {"fit": describe_fit(result)}
    elif isinstance(result, SkyFit):
        content = {"sky_fit": describe_sky_fit(result)}
    else:
        content = {"posterior": describe_posterior(result)}
    if result.model is None or result.channels is None:
        return _WITHOUT_MODEL | content
    model, channels = jax.device_get((result.model, result.channels))
    return {
        "model": describe_model(model, channels),
        "channels": describe_channels(channels),
        **content,
    }


def _unbatched(result: FitResult) -> FitResult:
    """Fits that `vmap` stacked are one fit of more pixels, if their model is the same."""
    if result.channels is None or not (axes := result.channels.frequencies.ndim - 1):
        return result

    def first(leaf: Values) -> np.ndarray:
        stack = np.asarray(leaf)
        one = stack[(0,) * axes + (...,)]
        is_same = np.array_equal(stack, np.broadcast_to(one, stack.shape), equal_nan=True)
        if not is_same or result.stokes != "I":  # the Stokes axis would not come first
            raise InputError(
                "These fits from vmap are polarised, or differ in their model or channels. Save "
                "each alone, as jax.tree.map(lambda array: array[i], result)."
            )
        return one

    model, channels = jax.tree.map(first, (result.model, result.channels))
    return dataclasses.replace(result, model=model, channels=channels)
