"""Workbooks, FITS tables, damaged files and run files."""

import bz2
import datetime
import gzip
import io
import json
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from astropy.io import fits
from conftest import ROOT
from runs import COMPONENT
from scipy import constants
from tables import FORMATS, NAMES, ROWS, assert_clean, read, refusal, saved, text, workbook

import jaxmoments as jm
from jaxmoments.cli import main
from jaxmoments.cli.run_files._run import Run
from jaxmoments.cli.run_files._schema import RunFile
from jaxmoments.io.runs import read_run_file

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

# Unsorted, and with one frequency twice.


def test_workbooks():
    as_text = [[None, *(str(x) for x in row)] for row in ROWS]
    placed = [["Perseus"], [], ["# a comment"], [None, *NAMES], *as_text[:2], [], *as_text[2:]]
    assert_clean(read(workbook(notes=[["Read me"]], sky=placed)))
    assert_clean(read(workbook(sky=placed), columns={"frequency": 2}))
    two = workbook(old=[[1, 2, 3]], New=[NAMES, *ROWS])
    assert_clean(read(two, sheet="new"))
    assert_clean(read(two, sheet=2))
    assert "(1 'old', 2 'New'). Choose one with `sheet`" in refusal(two)
    assert "Did you mean 'New'" in refusal(two, sheet="news")
    for cell in ("=A2", datetime.date(2024, 5, 1), True, "#DIV/0!"):
        assert "row 6, column 2" in refusal(workbook(sky=[NAMES, *ROWS, [5, cell, 1]]))


def test_fits_tables():
    def columns(form, shape):
        parts = zip(("FREQ", "FLUX", "ERR"), ("GHz", "mJy", "uJy"), np.transpose(ROWS), strict=True)
        return [fits.Column(name, form, unit, array=x.reshape(shape)) for name, unit, x in parts]

    tables = [
        fits.BinTableHDU.from_columns(columns("E", 4), name="SINGLE"),
        fits.BinTableHDU.from_columns(columns("4D", (1, 4)), name="ARRAYS"),
        fits.TableHDU.from_columns(columns("D20.10", 4), name="TEXT"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(file := io.BytesIO())
    for sheet in ("single", 2, "TEXT"):
        assert_clean(read(file.getvalue(), sheet=sheet))
    assert "several tables" in refusal(file.getvalue())


def test_empty_and_truncated_files():
    for content in (b"", b"\xef\xbb\xbf", b" \r\n", gzip.compress(b"")):
        assert "is empty" in refusal(content)
    whole = saved("fits")
    cuts = [whole[:size] for size in (100, 2880, 4000, 5760, 5800)]
    cuts += [saved(kind)[:size] for kind in FORMATS[:2] for size in (30, 100)]
    cuts += [gzip.compress(whole)[:-20], workbook(sky=ROWS)[:-50], text().encode("utf-16")[:-1]]
    for content in (*cuts, text()[:20], text()[:-6]):
        assert "cut short" in refusal(content)
    with pytest.warns(UserWarning, match="stops within a line"):
        read(text(spell="{:.4f}".format)[:-4])


def test_other_formats_are_named():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("sky.csv", text())
    assert "not an xlsx workbook" in refusal(file.getvalue())
    assert "not with gzip" in refusal(bz2.compress(text().encode()))
    assert "old or encrypted Excel" in refusal(b"\xd0\xcf\x11\xe0" + bytes(100))
    assert "web page" in refusal("<!DOCTYPE html>\n1 2 3\n")
    assert "not text" in refusal(bytes(range(256)))


def test_the_size_is_limited_after_unpacking(monkeypatch):
    monkeypatch.setattr("jaxmoments.io.files._text.MOST_TEXT_BYTES", 30_000)
    long = text(rows=ROWS * 500).encode()
    for content in (long, gzip.compress(long), workbook(sky=ROWS * 100)):
        assert content is long or len(content) < 30_000
        assert "over 30,000 bytes" in refusal(content)


def test_the_rows_are_limited():
    assert "over 200,000 rows" in refusal("1 1 1\n" * 300_000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_run_file_from_windows(encoding):
    keys = '[data]\nunit = "µK_RJ"\ntable = "sky"\n' + COMPONENT
    Path("plain.toml").write_bytes(keys.encode())
    Path("run.toml").write_bytes(keys.replace("\n", "\r\n").encode(encoding))
    assert read_run_file(Path("run.toml"), RunFile) == read_run_file(Path("plain.toml"), RunFile)


def test_a_run_file_from_a_web_page():
    Path("run.toml").write_bytes('[data]\nunit =\xa0"Jy"\n'.encode())
    with pytest.raises(jm.InputError, match="Line 2 has a no-break space"):
        read_run_file(Path("run.toml"), RunFile)


def test_a_run_converts_values_and_errors():
    Path("sky").write_bytes(workbook(other=[[1, 2, 3]], sky=ROWS))
    keys = 'unit = "Jy"\ntable = "sky"\nsheet = "sky"\nvalue_unit = "mJy"\nsigma_unit = "uJy"\n'
    Path("run.toml").write_text("[data]\n" + keys + COMPONENT)
    found = Run(Path("run.toml")).arguments()
    expected = np.transpose(ROWS)[1:] * [[1e-3], [1e-6]]
    np.testing.assert_allclose([found.data, found.sigma], expected, rtol=1e-14)


@pytest.mark.parametrize("has_float64", [True, False])
def test_from_python_in_another_unit(has_float64):
    Path("sky").write_text(text())
    with jax.enable_x64(has_float64):
        channels, data, sigma = jm.io.read_spectrum("sky", "K_RJ", solid_angle=1e-4)
    nu, flux, error = np.transpose(ROWS)
    kelvin_per_jansky = 1e-26 / 1e-4 * constants.c**2 / (2 * constants.k * (1e9 * nu) ** 2)
    assert channels.unit == "K_RJ"
    np.testing.assert_array_equal(channels.frequencies, nu)
    np.testing.assert_allclose(data, 1e-3 * flux * kelvin_per_jansky, rtol=1e-13)
    np.testing.assert_allclose(sigma, 1e-6 * error * kelvin_per_jansky, rtol=1e-13)


def test_from_python_with_every_key():
    Path("sky").write_bytes(workbook(other=[[1, 2, 3]], sky=[row[::-1] for row in ROWS]))
    channels, *found = jm.io.read_spectrum(
        Path("sky"),
        "Jy",
        columns={"frequency": 3, "value": 2, "sigma": 1},
        sheet="sky",
        frequency_unit="MHz",
        value_unit="mJy",
        sigma_unit="uJy",
    )
    expected = np.transpose(ROWS) * [[1e-3], [1e-3], [1e-6]]
    np.testing.assert_allclose([channels.frequencies, *found], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"freq": 1}}, "Did you mean 'frequency'"),
        ({"columns": {"frequency": 0}}, "columns.frequency"),
        ({"columns": [1, 2, 3]}, "keys and values"),
        ({"value_unit": "Jy"}, "the header says mJy"),
        ({"unit": "K_RJ"}, "solid_angle"),
        ({"path": "absent"}, "absent"),
    ],
)
def test_from_python_with_a_wrong_key(keys, message):
    Path("sky").write_text(text())
    with pytest.raises(jm.InputError, match=message):
        jm.io.read_spectrum(**{"path": "sky", "unit": "Jy"} | keys)


def test_firas_as_it_stands(real_data, tmp_path, without_figures):
    (tmp_path / "data").symlink_to(real_data)
    main(["fit", shutil.copy(ROOT / "examples" / "firas.toml", tmp_path), "--out", "out"])
    summary = json.loads(Path("out/summary.json").read_text())
    temperature = summary["params"]["cmb.temperature"]
    assert list(temperature.values()) == pytest.approx([2.725015, 8e-6], abs=5e-7)
    assert (summary["chi2"], summary["dof"]) == (pytest.approx(45.10, abs=0.005), 42)
