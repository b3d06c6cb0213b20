"""Run files with upper limits, rows of no use and calibration errors, against SciPy's fits."""

from pathlib import Path

import numpy as np
import pytest
from runs import failure, run
from scipy import optimize, special

import jaxmoments as jm
from jaxmoments.cli.run_files._run import Run

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

NU = np.array([1.0, 2, 4, 8, 16, 32])
LABELS = ["VLA", "VLA", "VLA", "GBT", "GBT", "GBT"]
DATA = np.array([2.1, 1.5, 1.03, 0.64, 0.46, 0.3])
SIGMA = np.array([0.02, 0.02, 0.01, 0.01, 0.01, 0.05])
IS_LIMIT = NU == 32
RMS = np.repeat([0.03, 0.1], 3)
ROOT = RMS[:, None] * np.repeat(np.eye(2), 3, axis=0)
MODEL = '[components.p]\nsed = "power_law"\nalpha = -0.5\nnu0 = 4.0\n'
BY_INSTRUMENT = "calibration = { VLA = 0.03, GBT = 0.1 }"


def text(keys="", limit="<", labels=LABELS, more="", rest=""):
    rows = zip(labels, NU, IS_LIMIT, DATA, SIGMA, strict=True)
    lines = [f"{name},{nu},{limit * int(is_it)}{x},{e}\n" for name, nu, is_it, x, e in rows]
    Path("sky.csv").write_text("telescope,nu,flux,err\n" + "".join(lines) + more)
    return f'[data]\nunit = "Jy"\ntable = "sky.csv"\n{keys}\n{MODEL}{rest}'


def opened(*keys, **options):
    Path("run.toml").write_text(text(*keys, **options))
    return Run(Path("run.toml"))


def objective(x, root=ROOT, kept=slice(None)):
    z = (DATA - (1 + root @ x[2:]) * x[0] * (NU / 4) ** x[1]) / SIGMA
    return np.where(IS_LIMIT, -2 * special.log_ndtr(z), z**2)[kept].sum() + x[2:] @ x[2:]


def by_scipy(root=ROOT, kept=slice(None)):
    start = np.r_[1, -0.5, np.zeros(root.shape[1])]
    return optimize.minimize(objective, start, (root, kept), jac="3-point", tol=1e-9)


def assert_agrees(summary, expected, within=0.01):
    for found, value in zip(summary["params"].values(), expected, strict=False):
        assert abs(found["value"] - value) < within * found["error"]


def test_limits_gains_and_rows_of_no_use(capsys):
    summary = run(text(BY_INSTRUMENT, more="GBT,9,0.6,\nXMM,1e9,1e-6,1e-7\n"))
    best = by_scipy()
    assert_agrees(summary, best.x)
    assert summary["chi2"] == pytest.approx(best.fun, abs=1e-4)
    np.testing.assert_allclose(summary["gains"]["value"][:6], 1 + ROOT @ best.x[2:], atol=1e-4)
    assert summary["channels"] == {
        "frequency": [*NU, 9],
        "instrument": [*LABELS, "GBT"],
        "upper_limit": [*IS_LIMIT, False],
    }
    assert [row["where"] for row in summary["left_out"]] == ["sky.csv, line 8", "sky.csv, line 9"]
    printed = capsys.readouterr().out
    assert "line 8: it has no error" in printed and "gain of 3 channels, 1 to 4 GHz" in printed
    assert "spectrum.png" in summary["files"]


def test_the_figure_is_told_of_the_limits(without_figures):
    assert_agrees(run(text()), by_scipy(ROOT[:, :0]).x)
    np.testing.assert_array_equal(jm.plots.spectrum.call_args.kwargs["upper_limits"], IS_LIMIT)


def test_a_key_marks_limits(without_figures):
    np.testing.assert_array_equal(
        opened("upper_limits = [32]", limit="").photometry()["upper_limits"], IS_LIMIT
    )
    found = opened("upper_limits = [64]\nlimit_significance = 5", limit="", more="GBT,64,0.5,\n")
    assert found.photometry()["upper_limits"].tolist() == [False] * 6 + [True]
    assert found.arguments().sigma[-1] == pytest.approx(0.1)
    summary = run(text(more="GBT,64,<0.5,\n"))
    assert sum("taken for 3 sigma" in note for note in summary["notes"]) == 1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("calibration = 0.05", np.full(6, 0.05)),
        (f"calibration = {RMS.tolist()}", RMS),
        (f"calibration = {(ROOT @ ROOT.T).tolist()}", ROOT @ ROOT.T),
        ('calibration = "matrix.txt"', ROOT @ ROOT.T),
        ('calibration = "column.txt"', RMS),
        (BY_INSTRUMENT, ROOT @ ROOT.T),
        ('calibration = { VLA = 0.03, "*" = 0.1 }', ROOT @ ROOT.T),
        ('calibration = { "G*" = 0.1, "*" = 0.03 }', ROOT @ ROOT.T),
        ("calibration = { GBT = 0.1 }", np.outer(ROOT[:, 1], ROOT[:, 1])),
        (
            "calibration = { a = 0.03, GBT = 0.1 }\ninstruments = { a = [1, 2, 4] }",
            ROOT @ ROOT.T,
        ),
    ],
)
@pytest.mark.parametrize(
    ("cut", "kept"),
    [
        ("", [0, 1, 2, 3, 4, 5]),
        ("exclude = [2, 16]", [0, 2, 3, 5]),
        ("frequency_range = [8, inf]\nexclude = [16]", [3, 5]),
    ],
)
def test_the_ways_to_give_calibration(keys, expected, cut, kept):
    np.savetxt("matrix.txt", ROOT @ ROOT.T)
    np.savetxt("column.txt", RMS)
    found = opened(f"{keys}\n{cut}")
    np.testing.assert_array_equal(found.channels.frequencies, NU[kept])
    expected = expected[np.ix_(*[kept] * expected.ndim)]
    np.testing.assert_allclose(found.photometry()["calibration"], expected, rtol=1e-12)


def test_channels_without_an_instrument_share_no_gain():
    found = opened('calibration = { "*" = 0.1 }', labels=["a", "a", "b", "b", "", ""])
    group = np.array([0, 0, 1, 1, 2, 3])
    np.testing.assert_allclose(found.photometry()["calibration"], 0.01 * (group[:, None] == group))


def test_an_instrument_without_an_error_is_named(capsys, without_figures):
    summary = run(text("calibration = { GBT = 0.1 }\nexclude = [2]"))
    assert_agrees(summary, by_scipy(ROOT[:, 1:], NU != 2).x)
    assert "No calibration error is given for VLA." in capsys.readouterr().out


def test_what_has_no_effect_leaves_a_plain_fit():
    assert not opened("calibration = 0\nexclude = [32]").photometry()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("calibration = 5", "For 5% give 0.05"),
        ("calibration = -0.1", "from 0 to under 1"),
        ("calibration = { VLA = -0.1 }", "from 0 to under 1"),
        ("calibration = true", "must be a fraction such as 0.05"),
        ("calibration = [0.1, 0.1]", "each of the 6 channels"),
        ("calibration = [[0.1, 0.1], [0.1]]", "each of the 6 channels"),
        (f"calibration = {(0.01 - 0.009 * np.eye(6)).tolist()}", "no covariance"),
        ('calibration = "absent.txt"', "does not exist"),
        ("calibration = { VLAA = 0.1 }", "Did you mean 'VLA'"),
        ("instruments = { a = [1], b = [1] }", "to both 'a' and 'b'"),
        ("instruments = { a = [3] }", "`instruments` names 3 GHz"),
        ("upper_limits = [33]", "the nearest is 32"),
        ("frequency_range = [100, 200]", "leaves no channel"),
        ("offsets = 0.1", "`offset_rms`"),
        ('[fit]\nresiduals = "relative"', "`exclude` the limits"),
    ],
)
def test_refusals(capsys, keys, message):
    assert message in failure(capsys, text(keys))
    assert not Path("out").exists()


def test_calibration_by_instrument_needs_instruments(capsys):
    assert "no channel has one" in failure(capsys, text(BY_INSTRUMENT, labels=[""] * 6))


def test_a_forecast_has_the_errors_of_the_gains():
    keys = f'[data]\nunit = "Jy"\nfrequencies = {NU.tolist()}\nsigma = {SIGMA.tolist()}\n'
    keys += f"instruments = {{ VLA = [1, 2, 4], GBT = [8, 16, 32] }}\n{BY_INSTRUMENT}\n"
    summary = run(f"{keys}{MODEL}amplitude = 1.0\n", command="forecast")
    signal = (NU / 4) ** -0.5
    noise = np.diag(SIGMA**2) + np.outer(signal, signal) * (ROOT @ ROOT.T)
    slopes = np.stack([signal, signal * np.log(NU / 4)], axis=1)
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ np.linalg.solve(noise, slopes))))
    found = [own["error"] for own in summary["params"].values()]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_forecast_starts_from_the_fit_with_limits():
    assert_agrees(run(text(BY_INSTRUMENT), command="forecast"), by_scipy().x)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_posterior_with_limits_and_gains():
    summary = run(text(BY_INSTRUMENT, more="GBT,9,0.6,\n"), command="sample")
    best = by_scipy()
    widths = 1.3 * np.linalg.cholesky(2 * best.hess_inv)
    steps = np.random.default_rng(0).standard_normal((30_000, 4))
    draws = best.x + steps @ widths.T
    weights = np.exp(((steps**2).sum(axis=1) - [objective(x) for x in draws]) / 2)
    assert_agrees(summary, np.average(draws, axis=0, weights=weights), within=0.15)
    assert len(summary["left_out"]) == 1 and len(summary["gains"]["value"]) == 7
