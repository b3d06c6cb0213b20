"""`jaxmoments ilc`."""

from pathlib import Path

import numpy as np

from jaxmoments._core import Document, InputError, Name, warnings_kept_in
from jaxmoments._version import __version__
from jaxmoments.analysis import NeedletILC, needlet_ilc, pseudo_spectra
from jaxmoments.cli.commands._remarks import progress_bar
from jaxmoments.cli.output import FORMAT, MapWriter, results_folder, write_summary
from jaxmoments.cli.run_files import SkyRun, ilc_options
from jaxmoments.io.files import require_file
from jaxmoments.io.runs import Data, MapFiles, sky_maps
from jaxmoments.io.saved import write_result
from jaxmoments.model import Model

_SPECTRA = {"I": ("TT",), "QU": ("EE", "BB")}


def ilc_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Clean, print and write. Intensity and polarisation are cleaned apart."""
    run = SkyRun(path)
    spec, run.spec = run.spec, run.spec.without_spare_splits()
    with results_folder(folder, overwrite) as staging:
        with progress_bar("Reading", None):
            model, options = run.model_with_pivots(), ilc_options(run)
            splits, sky = _split_files(run, spec), run.sky(with_noise=False)
        results, said = {}, list[str]()
        for part in (part for part in _SPECTRA if part in sky.stokes):
            with (
                warnings_kept_in(said),
                progress_bar(f"Cleaning {part}", 1) as advance,
                run.within("ilc"),
            ):
                results[part] = needlet_ilc(model, sky, stokes=part, progress=advance, **options)
            print(results[part])
        writer = MapWriter(staging, model, sky.channels.unit, sky.stokes, run.geometry)
        del sky
        with progress_bar("Cleaning the splits", len(splits), bool(splits)) as advance:
            for number, split in enumerate(splits, 1):
                with run.within("data"):
                    _clean_split(MapFiles(split, run.files), number, writer, results)
                advance(1)
        with progress_bar("Writing", None):
            _write(staging, writer, results, options.get("mask"), model, said)
    return True


def _split_files(run: SkyRun, spec: Data) -> list[Data]:
    """For each split, the [data] in which it takes the place of the map."""
    entries = [entry for entry, kept in zip(spec.maps, run.maps.kept, strict=True) if kept]
    with run.within("data"):
        if len(counts := {len(entry.splits) for entry in entries}) > 1:
            raise InputError("Give every map the same number of `splits`, or none.")
        for name in (name for entry in entries for name in entry.splits):
            require_file(run.files.path(name), "split")  # before the long work

    def split(number: int) -> Data:
        return spec.with_entries(
            lambda e: {"file": e.splits[number], "splits": []} if e in entries else {}
        )

    return list(map(split, range(counts.pop())))


def _clean_split(
    files: MapFiles, number: int, writer: MapWriter, results: dict[str, NeedletILC]
) -> None:
    """Write one file with all Stokes parameters, as an experiment would."""
    sky, columns = sky_maps(files, with_noise=False), dict[str, np.ndarray]()
    for part, result in results.items():
        rows = np.atleast_2d(result.apply(sky._of_stokes(part)._maps))
        columns |= {f"{letter}_stokes": row for letter, row in zip(part, rows, strict=True)}
    writer.write(f"split_{number}", columns, of=Name.of(result.kept, "amplitude"))


def _write(
    staging: Path,
    writer: MapWriter,
    results: dict[str, NeedletILC],
    mask: np.ndarray | None,
    model: Model,
    warnings: list[str],
) -> None:
    from jaxmoments.plots import cleaned_maps, cleaned_spectra, scales_and_weights

    first = next(iter(results.values()))
    name = Name.of(first.kept, "amplitude")
    maps, spectra, unit = {}, dict[str, np.ndarray](), writer.unit_of(name)
    for part, result in results.items():
        if result.e_and_b is None:
            maps[f"{name}_I" if len(results) > 1 else str(name)] = result.map
        else:
            rows = zip("QUEB", [*result.map, *result.e_and_b], strict=True)
            maps |= {f"{name}_{letter}": values for letter, values in rows}
        spectra |= dict(zip(_SPECTRA[part], pseudo_spectra(result, mask), strict=True))
        write_result(staging, result, "result" if len(results) == 1 else f"result_{part}")
    for file, values in maps.items():
        writer.write(file, {"value": values}, of=name)
    nu0 = model.components[first.kept].nu0
    where = "" if nu0 is None else f" at {nu0:g} GHz"
    print(f"The maps hold {name}, in {unit}{where}." if unit else f"The maps hold {name}{where}.")
    length = min(map(len, spectra.values()))
    np.savetxt(
        staging / "spectra.txt",
        np.transpose([np.arange(length), *(row[:length] for row in spectra.values())]),
        fmt=["%d", *["%.8e"] * len(spectra)],
        header=f"jaxmoments {__version__}, format {FORMAT}\n"
        f"C_l in ({unit or '1'})^2{where}, with the noise and without the beam\n"
        f"ell {' '.join(spectra)}",
    )
    content = {"unit": unit, "stokes": "".join(results), "kept": first.kept, "fwhm": first.fwhm}
    content |= {"nside": writer.nside, "scales": {p: _scales(r) for p, r in results.items()}}
    write_summary(staging, content | {"nu0": nu0, "warnings": list(dict.fromkeys(warnings))})
    cleaned_maps(maps, unit).savefig(staging / "maps.png")
    cleaned_spectra(spectra, unit or "1").savefig(staging / "spectra.png")
    scales_and_weights(results).savefig(staging / "weights.png")


def _scales(result: NeedletILC) -> list[Document]:
    return [
        {
            "multipoles": np.flatnonzero(window)[[0, -1]],
            "frequencies": np.asarray(result.channels.frequencies)[result.used[scale]],
            "removed": result.removed[scale],
            "radius": result.radius[scale],
            "bias": result.bias[scale],
            "rms_penalty": result.rms_penalty[..., scale],
            "response_error": result.response_error[..., scale],
        }
        for scale, window in enumerate(result.windows)
    ]
