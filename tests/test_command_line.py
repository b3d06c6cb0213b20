import json

import healpy
import numpy as np
import pytest
from runs import COMPONENT, NU, failure, run, synchrotron, write_maps

from jaxmoments.cli import main

TABLE_RUN = '[data]\nunit = "uK_RJ"\ntable = "sky.txt"\n' + COMPONENT
ROWS = [(nu, 100.25 * (nu / 20) ** -2.0, 0.5) for nu in NU]


def table(header="frequency value sigma", separator=" ", rows=ROWS):
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n"


@pytest.fixture(autouse=True)
def a_table(in_a_new_folder, tmp_path):
    (tmp_path / "sky.txt").write_text(table())


@pytest.fixture
def refusal(capsys, tmp_path):
    def refusal(text):
        line = failure(capsys, text)
        assert not list(tmp_path.glob("out/.partial*"))
        return line

    return refusal


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table("nu;flux;error", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        ("My cloud\n\n" + table("freq,I (µK_RJ),err", ",")).encode("cp1252"),
        table(
            "# err nu[MHz] flux[mK_RJ]", rows=[(e / 1e3, n * 1e3, v / 1e3) for n, v, e in ROWS]
        ).encode(),
    ],
    ids=["plain", "spreadsheet", "title", "other units"],
)
def test_a_table(tmp_path, content):
    (tmp_path / "sky.txt").write_bytes(content)
    summary = run(TABLE_RUN)
    assert (summary["format"], summary["dof"]) == (1, 2)
    slopes = np.array([[1, 100.25 * np.log(nu / 20)] for nu in NU]) * (NU[:, None] / 20) ** -2 / 0.5
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    for found, *expected in zip(summary["params"].values(), (100.25, -2), errors, strict=True):
        assert list(found.values()) == pytest.approx(expected, rel=1e-7)


def test_results_are_replaced_only_when_asked(refusal, tmp_path):
    first = run(TABLE_RUN)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    assert "--overwrite" in refusal(TABLE_RUN)
    assert run(TABLE_RUN.replace("20\n", "10\n"), "--overwrite") != first
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("table =", "tabel =", "Did you mean 'table'"),
        ("uK_RJ", "uK_JR", "Did you mean 'uK_RJ'"),
        ('unit = "uK_RJ"', "", "'data.unit' is missing"),
        ("beta", "betta", "Did you mean 'beta'"),
        ('"synchrotron"', '"synchroton"', "Did you mean 'synchrotron'"),
        ("-3.0", '"steep"', "'beta' must be"),
        ("sky.txt", "absent.txt", "does not exist"),
        ("[data]", "[data", "not valid TOML"),
        ("20\n", '20\n[priors]\n"sync.bet" = { normal = [0, 1] }', "Did you mean 'sync.beta'"),
        ("20\n", '20\n[priors]\n"sync.beta" = { normal = [0, 0] }', "positive width"),
    ],
)
def test_a_bad_run_file_gets_one_line(refusal, old, new, message):
    assert message in refusal(TABLE_RUN.replace(old, new))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("5 1,234 1", "decimals or thousands"),
        ("5 one 1", "line 6, column 2: 'one' is not a number"),
        ("#N/A 1 1", "line 6, column 1: '#N/A' is not a number"),
        ("5 1", "line 6: 2 columns"),
    ],
)
def test_a_bad_row_is_named(refusal, tmp_path, row, message):
    (tmp_path / "sky.txt").write_text(table() + row)
    assert message in refusal(TABLE_RUN)


def test_maps(tmp_path):
    rng = np.random.default_rng(0)
    amplitude, index = rng.normal(0, 100, (3, 48)), rng.normal(-3, 0.2, 48)
    summary = run(write_maps(synchrotron(amplitude, index)))
    assert (summary["pixels"]["converged"], summary["pixels"]["no_data"]) == (47, 1)
    for name, truth in {
        "beta": index,
        "amplitude_Q": amplitude[1],
        "amplitude_U": amplitude[2],
    }.items():
        (value, error), header = healpy.read_map(f"out/maps/sync.{name}.fits", (0, 1), h=True)
        truth[7] = healpy.UNSEEN
        np.testing.assert_allclose(value, truth, rtol=1e-7)
        assert (np.delete(error, 7) > 0).all()
        assert [dict(header)[key] for key in ("ORDERING", "COORDSYS", "JMFORMAT")] == [
            "RING",
            "G",
            1,
        ]
        assert dict(header).get("NU0") == (None if name == "beta" else 20)
    assert {"maps.png", "spectrum.png"} <= set(summary["files"])


def test_a_posterior_of_maps_with_a_prior_from_a_map(tmp_path):
    rng = np.random.default_rng(0)
    amplitude, outside = rng.normal(0, 100, (3, 48)), rng.normal(-3, 1e-5, 48)
    healpy.write_map(
        "outside.fits", healpy.reorder([outside, np.full(48, 1e-7)], r2n=True), nest=True
    )
    text = write_maps(synchrotron(amplitude, -3.0))
    text += '[priors]\n"sync.beta" = { normal = "outside.fits" }\n[sample]\nmethod = "laplace"\n'
    summary = run(text, command="sample")
    assert (summary["pixels"]["converged"], summary["pixels"]["no_fit"]) == (47, 1)
    mean, std = np.delete(healpy.read_map("out/maps/sync.beta.fits", (0, 1)), 7, axis=1)
    np.testing.assert_allclose(mean, np.delete(outside, 7), atol=1e-8, rtol=0)
    np.testing.assert_allclose(std, 1e-7, rtol=0.05)
    found = healpy.read_map("out/maps/sync.amplitude_U.fits")
    np.testing.assert_allclose(np.delete(found - amplitude[2], 7), 0, atol=0.01)
    assert healpy.read_map("out/maps/diagnostics.fits")[7] == 1
    assert "draws.npz" not in summary["files"]


def test_maps_that_cannot_be_combined(refusal, tmp_path):
    text = write_maps(np.ones((4, 3, 48)))
    assert "says that it is in mK_RJ" in refusal(text.replace("0.1\n", '0.1\nunit = "K_RJ"\n'))
    for options, message in [
        ({"m": np.ones((3, 192)), "column_units": "K_RJ"}, "nside 4"),
        ({"m": np.ones((3, 48)), "column_units": "K_RJ", "coord": "C"}, "celestial"),
        ({"m": np.ones((3, 48))}, "no unit"),
    ]:
        healpy.write_map(tmp_path / "2.fits", **options, dtype=float, overwrite=True)
        assert message in refusal(text)
    (tmp_path / "2.fits").write_bytes((tmp_path / "0.fits").read_bytes()[:6000])
    assert "not a whole HEALPix" in refusal(text)


def test_the_demo_makes_its_point(tmp_path, capsys):
    main(["demo", "--out", str(tmp_path)])
    plain, moments = json.loads((tmp_path / "summary.json").read_text())["fits"].values()
    assert moments["chi2"] < 21 < plain["chi2"] / 50
    assert moments["cmb_error"] < plain["cmb_error"] / 3
    assert "with moments" in capsys.readouterr().out
    assert (tmp_path / "demo.png").stat().st_size > 10_000
