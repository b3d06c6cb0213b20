"""Random spectra, written in every format and dialect, are read back."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from tables import C, workbook

import jaxmoments as jm

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

PER_GIGAHERTZ = {"GHz": 1, "MHz": 1e3, "Hz": 1e9, "THz": 1e-3, "cm-1": 1 / C}
PER_JANSKY = {"Jy": 1, "mJy": 1e3, "uJy": 1e6}
NAMES = [("freq", "flux", "error"), ("nu", "S", "e_S"), ("Frequency", "Flux_density", "rms")]
PROSE = ["A cloud in Perseus", "Observed from 2019 to 2021", "Errors are 1 sigma", "See Table 2"]
ASTROPY = ["ecsv", "ipac", "mrt", "latex", "aastex", "csv", "tab", "commented_header", "fits"]


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def spectrum(rng):
    """The truth in GHz and Jy; and a table of it with other columns, in any order and units."""
    size = rng.integers(2, 12)
    flux = 10 ** rng.uniform(-2, 2, size) * rng.choice([1, 1, 1, -1], size)
    truth = np.array([10 ** rng.uniform(-1, 3, size), flux, abs(flux) * rng.uniform(0.01, 1, size)])
    units = [pick(rng, PER_GIGAHERTZ), pick(rng, PER_JANSKY), pick(rng, PER_JANSKY)]
    scales = [(PER_GIGAHERTZ | PER_JANSKY)[unit] for unit in units]
    table = Table(list(truth * np.c_[scales]), names=pick(rng, NAMES), units=units)
    others = {"Telescope": rng.choice(["VLA", "GBT"], size), "year": rng.integers(1990, 2020, size)}
    for name in (name for name in others if rng.random() < 0.5):
        table[name] = others[name]
    return truth, table[list(rng.permutation(table.colnames))]


def header(rng, table):
    form = pick(rng, ["{} [{}]", "{} ({})", "{}_{}", "row"])
    if form == "row" and all(column.unit for column in table.itercols()):
        return [table.colnames, [c.unit.to_string("cds") for c in table.itercols()]]
    form = form.replace("row", "{}[{}]")
    names = [
        form.format(c.name, c.unit.to_string("cds")) if c.unit else c.name for c in table.itercols()
    ]
    return [names]


def assert_read(source, truth, is_limit=False, rtol=1e-12, **keys):
    if isinstance(source, bytes):
        Path("sky").write_bytes(source)
    found = jm.io.read_photometry("sky" if isinstance(source, bytes) else source, "Jy", **keys)
    np.testing.assert_allclose([found.channels.frequencies, found.data, found.sigma], truth, rtol)
    np.testing.assert_array_equal(found.upper_limits, is_limit)
    assert found.sources is None


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " "])
def test_text_in_any_dialect(separator):
    for seed in range(30):
        truth, table = spectrum(rng := np.random.default_rng(seed))
        mark, exponent = pick(rng, ".,"), pick(rng, "eED")

        def spelt(cell, mark=mark, exponent=exponent):
            is_float = isinstance(cell, float)
            return f"{cell:.15e}".replace("e", exponent).replace(".", mark) if is_float else cell

        rows = [*header(rng, table), *([spelt(cell) for cell in row] for row in table)]
        quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(file := io.StringIO(), delimiter=separator, quoting=quoting).writerows(rows)
        above = pick(rng, ["", "{}\r\n\r\n", "# {}\r\n", "% {}\r\n"]).format(pick(rng, PROSE))
        text = (above + file.getvalue()).replace("\r\n", pick(rng, ["\n", "\r\n", "\r", "\n\n"]))
        encoding = pick(rng, ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        text = text.replace("uJy", pick(rng, ["uJy", "\N{MICRO SIGN}Jy"]))
        assert_read(pick(rng, [bytes, gzip.compress])(text.encode(encoding)), truth)


@pytest.mark.parametrize("kind", [*ASTROPY, "votable", "binary2", "xlsx", "Table"])
def test_every_format(kind):
    for seed in range(6):
        truth, table = spectrum(np.random.default_rng(seed))
        if kind in ("csv", "tab", "commented_header", "xlsx"):
            for column in [column for column in table.itercols() if column.unit]:
                column.name += f"_{column.unit:cds}"
        if kind in ("ecsv", "ipac", "fits", "votable", "binary2", "Table"):  # which keep a mask
            (name,) = {names[1] for names in NAMES} & set(table.colnames)
            table[name] = MaskedColumn(table[name], mask=np.arange(len(table)) == 0)
            truth = truth[:, 1:]
        if kind == "xlsx":
            assert_read(workbook(sky=[table.colnames, *table.as_array().tolist()]), truth)
        elif kind == "Table":
            assert_read(table, truth)
        else:
            options = {"format": "votable", "tabledata_format": kind} if kind == "binary2" else {}
            form = kind if kind in ("fits", "votable") else f"ascii.{kind}"
            table.write("saved", overwrite=True, **options or {"format": form})
            assert_read("saved", truth, rtol=1e-9)


@pytest.mark.parametrize(
    "form", ["{} +/- {}", "{}\u00b1{}", "${}\\pm{}$", "{} ({})", "{0}^{{+{1}}}_{{-{1}}}"]
)
@pytest.mark.parametrize("separator", [",", "\t", " ", " & "])
def test_errors_and_limits_within_cells(form, separator):
    for seed in range(4):
        truth = abs(spectrum(rng := np.random.default_rng(seed))[0]).round(6)
        is_limit = (rng.random(truth.shape[1]) < 0.3) & (np.arange(truth.shape[1]) > 0)
        truth[2, is_limit] = truth[1, is_limit] / 5
        rows = [["nu", "flux"]]
        for (nu, flux, error), is_it in zip(truth.T, is_limit, strict=True):
            rows.append([str(nu), f"<{flux}" if is_it else form.format(flux, f"{error:f}")])
        end = " \\\\\n" if "&" in separator else "\n"
        text = "".join(separator.join(row) + end for row in rows)
        assert_read(text.encode(), truth, is_limit, limit_significance=5)


@pytest.mark.parametrize("shape", ["long", "wide", "by letter"])
def test_catalogues(shape):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        nu = np.sort(rng.choice(np.arange(10, 9000), rng.integers(2, 6), replace=False)) / 10
        flux = rng.uniform(1, 9, (len(nu), rng.integers(2, 6)))
        flux[1:][rng.random(flux[1:].shape) < 0.2] = np.nan
        flux[:, 0], names = 5, [f"J{n:04} A" for n in range(flux.shape[1])]
        letters, keys = rng.permutation(["K", "Ka", "Q", "S", "L", "U"]), {}
        if shape == "long":
            rows = [[names[j], nu[i], x, x / 9] for (i, j), x in np.ndenumerate(flux) if x > 0]
            table = Table(rows=rows, names=["object", "nu", "S", "e_S"])
        else:
            bands = [f"S_{x}GHz" for x in nu] if shape == "wide" else [f"S_{x}" for x in letters]
            table = Table([names], names=["Name"])
            for place in rng.permutation(len(nu)):
                table[bands[place]], table[f"e_{bands[place]}"] = flux[place], flux[place] / 9
            keys = {} if shape == "wide" else {"column_frequencies": dict(zip(bands, nu.tolist()))}  # noqa: B905
        table.write("sky", format="ascii.csv", delimiter=pick(rng, ",;\t|"), overwrite=True)
        found = jm.io.read_photometry("sky", "Jy", **keys)
        assert found.sources == tuple(names)
        np.testing.assert_allclose(found.channels.frequencies, nu)
        np.testing.assert_allclose([found.data, found.sigma], [flux, flux / 9])
