"""Arguments, and errors as one line."""

import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import jax
import typer

from jaxmoments._core import InputError
from jaxmoments._version import __version__
from jaxmoments.cli.commands import (
    bmodes_run_file,
    built_in,
    cache,
    cluster,
    fit_run_file,
    forecast_run_file,
    ilc_run_file,
    sample_run_file,
    sky_run_file,
)
from jaxmoments.cli.output import choose_folder, refuse_if_taken, results_folder

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_NOTHING_LOST = "Earlier results are whole, and the same command goes on with unfinished maps."

_RunFile = Annotated[Path, typer.Argument(metavar="RUN.toml")]
_Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to write. Default: a new folder in results/."),
]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results there.")]
_Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the maps among Slurm's or MPI's processes.")
]
_Coordinator = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Without those: where process 0 listens.")
]
_Processes = Annotated[int | None, typer.Option(help="Without those: how many there are.")]
_Process = Annotated[int | None, typer.Option(help="Without those: this one, from 0.")]


@app.callback(invoke_without_command=True)
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Fit moment expansions of foreground spectra to spectra and sky maps."""
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit
    cache.keep_compiled_programs()


@app.command()
def fit(
    run_file: _RunFile,
    out: _Out = None,
    overwrite: _Overwrite = False,
    distributed: _Distributed = False,
    coordinator: _Coordinator = None,
    processes: _Processes = None,
    process: _Process = None,
) -> None:
    """Fit the table or the maps that a run file describes, or go on with an unfinished fit."""
    _join(out, distributed, coordinator, processes, process)
    _run(fit_run_file, run_file, out, overwrite)


@app.command()
def sample(
    run_file: _RunFile,
    out: _Out = None,
    overwrite: _Overwrite = False,
    distributed: _Distributed = False,
    coordinator: _Coordinator = None,
    processes: _Processes = None,
    process: _Process = None,
) -> None:
    """Draw from the posterior of a run file's table or maps, or go on with unfinished maps."""
    _join(out, distributed, coordinator, processes, process)
    _run(sample_run_file, run_file, out, overwrite)


@app.command()
def forecast(run_file: _RunFile, out: _Out = None, overwrite: _Overwrite = False) -> None:
    """Forecast the errors and the bias of the fit that a run file describes."""
    _run(forecast_run_file, run_file, out, overwrite)


@app.command()
def bmodes(run_file: _RunFile, out: _Out = None, overwrite: _Overwrite = False) -> None:
    """Sample the tensor-to-scalar ratio, from a .dataset, a SACC file or maps."""
    _run(bmodes_run_file, run_file, out, overwrite, "The chains have not converged")


@app.command()
def ilc(run_file: _RunFile, out: _Out = None, overwrite: _Overwrite = False) -> None:
    """Clean the maps of a run file with a needlet ILC that removes moments."""
    _run(ilc_run_file, run_file, out, overwrite)


@app.command()
def sky(run_file: _RunFile, out: _Out = None, overwrite: _Overwrite = False) -> None:
    """Fit the whole sky at once for r and the maps, or go on with an unfinished fit."""
    _run(sky_run_file, run_file, out, overwrite, "The spectra have not converged")


def _join(
    out: Path | None,
    distributed: bool,
    coordinator: str | None,
    processes: int | None,
    process: int | None,
) -> None:
    if distributed or (coordinator, processes, process) != (None, None, None):
        if out is None:
            raise InputError("Several processes must write to one folder. Give --out.")
        cluster.join(coordinator, processes, process)


def _run(
    command: Callable[[Path, Path, bool], bool],
    run_file: Path,
    out: Path | None,
    overwrite: bool,
    failure: str = "Nothing converged",
) -> None:
    folder = choose_folder(out, run_file.stem, overwrite)
    refuse_if_taken(folder, overwrite)
    succeeded = command(run_file, folder, overwrite)
    if cluster.is_first():
        print(f"Results are in {folder}")
    if not succeeded:
        _fail(f"{failure}. The lines above give the cause and the remedy.", 1)


@app.command()
def demo(out: _Out = None, overwrite: _Overwrite = False) -> None:
    """Simulate a sky, and fit it without and with moments."""
    folder = choose_folder(out, "demo", overwrite)
    with results_folder(folder, overwrite) as staging:
        built_in.demo(staging)
    print(f"The figure is {folder / 'demo.png'}")


@app.command()
def paper(
    out: _Out = None,
    overwrite: _Overwrite = False,
    realisations: Annotated[
        int, typer.Option(min=3, help="Of the skies of Sect. 7.2. The paper has 100.")
    ] = 10,
) -> None:
    """Recompute the figures and numbers of Chluba, Hill & Abitbol (2017)."""
    folder = choose_folder(out, "paper", overwrite)
    with results_folder(folder, overwrite) as staging:
        built_in.paper(staging, realisations)
    print(f"The figures and the table are in {folder}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, in float64."""
    jax.config.update("jax_enable_x64", True)
    if arguments is None:  # in a process of its own, where looking for garbage would take seconds
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = app(arguments, prog_name="jaxmoments", standalone_mode=False)
        if code == _INTERRUPTED:  # into which Typer turns the interrupt
            raise typer.Abort
        if code:
            sys.exit(code)
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(f"{error}. Check the path, its rights and the free space. {_NOTHING_LOST}", 1)
    except typer.Abort:
        _fail(f"Interrupted. {_NOTHING_LOST}", _INTERRUPTED)
    except Exception as error:
        if not hasattr(error, "format_message"):  # which Typer's complaints about usage have
            raise
        _fail(f"{error.format_message()} See jaxmoments --help.", 2)


def _fail(message: str, code: int) -> NoReturn:
    print(f"Error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(code)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mended(message):
        print(f"Warning: {message}", file=sys.stderr)
