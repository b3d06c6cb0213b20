"""The time to read a catalogue of 100,000 rows in each format; and to write maps in parts."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
from astropy.table import Table

import jaxmoments as jm
from jaxmoments.io.healpix import write_rows

ROWS, NU = 100_000, np.array([1.4, 5, 8.6, 20, 30, 44, 70, 100, 143, 217])
ASTROPY = {"ECSV": "ascii.ecsv", "IPAC": "ascii.ipac", "FITS": "fits", "VOTable": "votable"}


def write_catalogues(folder: Path) -> np.ndarray:
    """Files named after their formats, and the values that each holds."""
    rng = np.random.default_rng(0)
    flux = rng.lognormal(0, 1, ROWS).round(5) + 0.01
    names = [f"J{row // len(NU):05d}" for row in range(ROWS)]
    header = ["object", "nu (GHz)", "flux (Jy)", "error (Jy)"]
    nu, error = np.resize(NU, ROWS), (0.05 * flux).round(6)
    rows = [
        [name, *map("{:.7g}".format, x)] for name, *x in zip(names, nu, flux, error, strict=True)
    ]

    def text(separator: str, lines: list[list[str]], end: str = "\n") -> str:
        return "".join(separator.join(cells) + end for cells in lines)

    joined = [header[:3], *([a, b, f"{c} +/- {d}"] for a, b, c, d in rows)]
    for name, content in {
        "CSV": text(",", [header, *rows]),
        "spaces": text(" ", [header, *rows]),
        "decimal commas": text(";", [header, *rows]).replace(".", ","),
        "value +- error": text("\t", joined),
        "LaTeX": text(" & ", [header, *rows], " \\\\\n"),
    }.items():
        (folder / name).write_text(content)
    columns = {"object": names, "nu": nu, "flux": flux, "error": error}
    table = Table(columns, units={"nu": "GHz", "flux": "Jy", "error": "Jy"})
    for name, kind in ASTROPY.items():
        table.write(folder / name, format=kind)
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()
    for cells in [header, *([name, *map(float, x)] for name, *x in rows)]:
        page.append(cells)
    book.save(folder / "xlsx")
    return flux


def reading(folder: Path, clock) -> None:
    flux = write_catalogues(folder)
    for path in sorted(folder.iterdir()):
        seconds = []
        for _ in range(2):
            start = clock()
            table = jm.io.read_photometry(path, "Jy")
            seconds.append(clock() - start)
        np.testing.assert_allclose(table.data.T.ravel(), flux, rtol=1e-6)
        print(f"{path.name:15} first {seconds[0]:5.2f} s, again {seconds[1]:5.2f} s", flush=True)


def writing(folder: Path, pixels: int = 12 * 1024**2, part: int = 196_608) -> None:
    """Astropy writes a table at once, so a fit would have to hold every map that it makes."""

    def in_parts() -> None:
        for first in range(0, pixels, part):
            columns = {"value": np.ones(part), "error": np.ones(part)}
            write_rows(folder / "parts.fits", columns, first, pixels, "uK_CMB", [])

    def at_once() -> None:
        columns = {"value": np.ones(pixels), "error": np.ones(pixels)}
        Table(columns, copy=False).write(folder / "whole.fits")

    for name, write in {"In parts": in_parts, "By astropy": at_once}.items():
        tracemalloc.start()
        write()
        print(f"{name}: one map of nside 1024 takes {tracemalloc.get_traced_memory()[1] >> 20} MiB")
        tracemalloc.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reading(Path(scratch), time.process_time if "--cpu" in sys.argv else time.perf_counter)
        writing(Path(scratch))
