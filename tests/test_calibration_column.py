"""A table's column of calibration errors becomes the gains' covariance."""

import csv
from pathlib import Path

import numpy as np
import pytest
import runs
from scipy import optimize

import jaxmoments as jm

ROWS = ["VLA,1,2.1,0.02", "VLA,4,1.03,0.02", "GBT,16,0.46,0.01", "GBT,64,0.22,0.01"]
RMS = np.array([0.03, 0.03, 0.1, 0.1])
COVARIANCE = np.kron(np.diag([0.03, 0.1]) ** 2, np.ones((2, 2)))
RUN = '[data]\ntable = "t.csv"\nunit = "Jy"\n{}\n'
RUN += '[components.radio]\nsed = "power_law"\nalpha = -1\nnu0 = 10\n'

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]


def write(name, cells, rows=ROWS, header="telescope,nu (GHz),flux (Jy),error (Jy)"):
    lines = [f"{row},{cell}" for row, cell in zip([header, *rows], [name, *cells], strict=True)]
    Path("t.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def read(name, cells, *rest):
    write(name, cells, *rest)
    return jm.io.read_photometry("t.csv", "Jy", columns={"calibration": name})


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("cal (%)", [3, 3, 10, 10]),
        ("cal_pct", [3, 3, 10, 10]),
        ("cal_err", ["3%", "3 %", "10%", "10%"]),
        ("calibration (fraction)", RMS),
        ("rel_sys_err", RMS),
        ("cal_err (mJy)", [63, 30.9, 46, 22]),
        ("sigma_cal (%)", [3, "", 10, "..."]),
    ],
)
def test_it_is_read_however_it_is_written(name, cells):
    table = read(name, cells)
    np.testing.assert_allclose(table.calibration, COVARIANCE, rtol=1e-12)
    np.testing.assert_allclose(table.sigma, [0.02, 0.02, 0.01, 0.01])
    assert "10.0%" in str(table) and not table.notes


@pytest.mark.parametrize("spelling", ["vla", "VLA.", "V L A", "\uff36\uff2c\uff21", "''"])
def test_an_instrument_is_one_however_it_is_spelt(spelling):
    table = read("cal (%)", [3, 3, 10, 10], [ROWS[0], ROWS[1].replace("VLA", spelling), *ROWS[2:]])
    assert table.instruments == ("VLA", "VLA", "GBT", "GBT")
    np.testing.assert_allclose(table.calibration, COVARIANCE)


def test_plain_numbers_need_a_unit():
    with pytest.raises(jm.InputError, match=r"add \(%\), \(fraction\)"):
        read("cal_err", RMS)


def test_without_instruments_each_channel_has_its_own_gain():
    rows = [row.partition(",")[2] for row in ROWS]
    table = read("cal (%)", [3, "", 10, 0], rows, "nu (GHz),flux (Jy),error (Jy)")
    np.testing.assert_allclose(table.calibration, [0.03, 0, 0.1, 0])
    assert "as at 4 GHz, is held at 1" in table.notes[0]


def test_a_catalogue_has_one_for_each_channel():
    rows = [f"{name},{row}" for name in "AB" for row in ROWS[::-1]][:-1]
    header = "object,telescope,nu (GHz),flux (Jy),error (Jy)"
    table = read("cal (%)", [10, 10, 3, 3, 10, 10, 3], rows, header)
    np.testing.assert_allclose(table.calibration, COVARIANCE)
    with pytest.raises(jm.InputError, match=r"at 4 GHz .* from 3\.0% to 9\.0%"):
        read("cal (%)", [10, 10, 3, 3, 10, 10, 9], rows, header)


@pytest.mark.parametrize(
    ("name", "cells", "words"),
    [
        (
            "cal_frac",
            [3, 3, 10, 10],
            "line 2, column 5: a calibration error must be from 0 to under 100%",
        ),
        ("cal (%)", [3, -3, 10, 10], "line 3, column 5: a calibration error"),
        ("cal (%)", [3, 3, "ten", 10], "line 4, column 5"),
        ("cal (mK_RJ)", [3, 3, 10, 10], "not in a unit like"),
    ],
)
def test_what_is_refused(name, cells, words):
    with pytest.raises(jm.InputError, match=words):
        read(name, cells)


def test_it_is_never_dropped_in_silence():
    write("cal_err (%)", [3, 3, 10, 10])
    with pytest.raises(jm.InputError, match="go there as `calibration`"):
        jm.io.read_photometry("t.csv", "Jy")
    with pytest.raises(jm.InputError, match="Use `read_photometry`"):
        jm.io.read_spectrum("t.csv", "Jy", columns={"calibration": 5})
    with pytest.raises(jm.InputError, match="a column of its own"):
        jm.io.read_photometry("t.csv", "Jy", columns={"calibration": 5, "sigma": 5})
    with pytest.raises(jm.InputError, match="a column for each frequency"):
        read("cal (%)", [3], ["A,2,0.1,1,0.1"], "Name,S_1GHz,e_S_1GHz,S_5GHz,e_S_5GHz")


def test_a_fit_and_a_run_agree_with_scipy(capsys, without_figures):
    table = read("cal (%)", [3, 3, 10, 10])
    nu = np.asarray(table.channels.frequencies)

    def residuals(x):
        model = x[0] * (nu / 10) ** x[1] * (1 + RMS * np.repeat(x[2:], 2))
        return np.append((model - table.data) / table.sigma, x[2:])

    found = optimize.least_squares(residuals, [1, -0.5, 0, 0], xtol=1e-14, ftol=1e-14)
    expected = found.x[1], np.linalg.inv(found.jac.T @ found.jac)[1, 1] ** 0.5
    model = jm.Model(radio=jm.PowerLaw(-1.0, nu0=10.0))
    result = jm.fit(model, table.channels, table.data, table.sigma, calibration=table.calibration)
    column = 'columns = { calibration = "cal" }'
    in_run = runs.run(RUN.format(column))["params"]["radio.alpha"]
    for pair in in_run.values(), (result.params["radio.alpha"], result.errors["radio.alpha"]):
        np.testing.assert_allclose(list(pair), expected, atol=2e-3 * expected[1])
    assert "GBT has one gain, for 16 to 64 GHz." in capsys.readouterr().out
    both = RUN.format(column + "\ncalibration = 0.1")
    assert "both as a column and as a key" in runs.failure(capsys, both, "--overwrite")


def test_which_rows_share_a_gain():
    rows = [ROWS[0], ROWS[1].replace("VLA", ""), ROWS[2], ROWS[3].replace("GBT", "...")]
    np.testing.assert_allclose(read("cal (%)", [3, 3, 10, 10], rows).calibration, COVARIANCE)
    assert read("cal (%)", [3, 3, 10, 10], [*ROWS[:3], rows[3]]).instruments[3] == ""
    with pytest.raises(jm.InputError, match="may share a gain"):
        read("cal (%)", [3, 3, 10, 10], ROWS, "Ref,nu (GHz),flux (Jy),error (Jy)")
    table = jm.io.read_photometry("t.csv", "Jy", columns={"calibration": 5, "instrument": "Ref"})
    np.testing.assert_allclose(table.calibration, COVARIANCE)


def test_alone_it_is_not_taken_for_the_noise():
    rows = [row.rpartition(",")[0] for row in ROWS]
    write("Cal. error (%)", [3, 3, 10, 10], rows, "telescope,nu (GHz),flux (Jy)")
    with pytest.raises(jm.InputError, match="no column is named as the errors"):
        jm.io.read_photometry("t.csv", "Jy")


@pytest.mark.parametrize(
    ("cells", "gains"), [([3, 3, 10, 10], "VLA GBT"), ([3, 3, 10, 20], "VLA 16GHz 64GHz")]
)
def test_a_catalogue_lists_a_shared_gain_once(cells, gains, without_figures):
    rows = [f"{name},{row}" for name in "AB" for row in ROWS]
    write("cal (%)", cells * 2, rows, "object,telescope,nu (GHz),flux (Jy),error (Jy)")
    runs.run(RUN.format('columns = { calibration = "cal" }'))
    header = next(csv.reader(Path("out/sources.csv").read_text(encoding="utf-8").splitlines()))
    assert [name[5:] for name in header if name.startswith("gain_")][::2] == gains.split()
