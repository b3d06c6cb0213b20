"""`jaxmoments sky`."""

from pathlib import Path

import numpy as np

from jaxmoments._core import Document, InputError, Keywords, warnings_kept_in
from jaxmoments._version import __version__
from jaxmoments.analysis import SkyFit, fit_sky
from jaxmoments.cli.commands._remarks import progress_bar
from jaxmoments.cli.output import FORMAT, MapWriter, checkpoints, results_folder, write_summary
from jaxmoments.cli.run_files import SkyRun
from jaxmoments.io.saved import write_result


def sky_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Fit, print and write. Tell whether the spectra converged."""
    run, said = SkyRun(path), list[str]()
    options = _options(run)
    with results_folder(folder, overwrite, {"command": "sky"}) as staging:
        with progress_bar("Reading", None):
            sky = run.sky()
        with warnings_kept_in(said), run.within("sky"):
            fit = fit_sky(run.model, sky, checkpoint=staging / checkpoints.FOLDER, **options)
        print(fit)
        with progress_bar("Writing", None):
            _write(staging, run, fit, said)
    return fit.converged


def _options(run: SkyRun) -> Keywords:
    keys = run.keys.sky
    if run.value_files:
        with run.within("components"):
            name = next(iter(run.value_files))
            raise InputError(f"{name} is a map, but this fit finds what varies. Give one number.")
    options = keys.model_dump(include={"lmin", "lmax", "draws"})
    options |= {"key": keys.seed, "a_lens": None if keys.a_lens == "fit" else keys.a_lens}
    if run.keys.cmb is not None and run.keys.cmb.lensing_ee is None:
        with run.within("cmb"):
            raise InputError("This fit needs the E modes too. Give their column as `lensing_ee`.")
    return options | ({} if run.keys.cmb is None else run.templates)


def _write(staging: Path, run: SkyRun, fit: SkyFit, warnings: list[str]) -> None:
    from jaxmoments import plots

    writer = MapWriter(staging, fit.model, fit.channels.unit, fit.stokes, run.geometry)
    shape = (2, -1) if fit.stokes == "QU" else (-1,)
    maps, errors = (
        {name: values.reshape(shape) for name, values in kind.items()}
        for kind in (fit.maps, fit.map_errors)
    )
    writer.write_parameters(maps, errors)
    write_result(staging, fit)
    write_summary(staging, _summary(fit) | {"warnings": list(dict.fromkeys(warnings))})
    residuals = np.atleast_2d(fit.residual_spectrum)
    names = ["residual_TT"] if fit.stokes == "I" else ["residual_EE", "residual_BB"]
    columns = {"ell": np.arange(residuals.shape[1]), "beam": fit.beam[: residuals.shape[1]]}
    columns |= dict(zip(names, residuals, strict=True))
    for name, rows in fit.spectra.items():
        labels = [name] if fit.stokes == "I" else [f"{name}_real", f"{name}_imaginary"]
        columns |= dict(zip(labels, np.atleast_2d(rows), strict=True))
    _write_table(staging / "spectra.txt", columns)
    if "r" in fit.params:
        r = fit.params["r"] + fit.errors["r"] * np.linspace(-5, 15, 401)
        _write_table(staging / "likelihood.txt", {"r": r, "log_likelihood": fit.log_likelihood(r)})
    plots.sky_fit(fit).savefig(staging / "fit.png")
    if run.geometry.car is None:
        shown = [name for name in maps if name.endswith(".amplitude")]
        plots.maps(maps, names=shown).savefig(staging / "maps.png")


def _summary(fit: SkyFit) -> Document:
    params = {n: {"value": value, "error": fit.errors[n]} for n, value in fit.params.items()}
    if "r" in params:
        params["r"] |= {"upper_68": fit.upper_limit(0.68), "upper_95": fit.upper_limit(0.95)}
    goodness = {
        key: getattr(fit.goodness, key) for key in ("probability", "multipoles", "chi2", "dof")
    }
    return {
        "unit": fit.channels.unit,
        "stokes": fit.stokes,
        "converged": fit.converged,
        "params": params,
        "pivots": fit.model._defaults(),
        "goodness": goodness,
    }


def _write_table(path: Path, columns: dict[str, np.ndarray]) -> None:
    names = " ".join("_".join(name.split()) for name in columns)
    header = f"jaxmoments {__version__}, format {FORMAT}\n{names}"
    np.savetxt(path, np.transpose(list(columns.values())), "%.9g", header=header, encoding="utf-8")
