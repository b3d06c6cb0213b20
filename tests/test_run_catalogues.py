"""A table of several sources, from its run file to `sources.csv`."""

import csv

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, strategies as st
from runs import failure, run
from scipy import optimize, special

import jaxmoments as jm
from jaxmoments.cli.output._summary import as_text

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

NU = np.array([1.0, 2, 4, 8, 16, 32])
LABELS = np.repeat(["VLA", "GBT"], 3)
MODEL = '[components.p]\nsed = "power_law"\nalpha = -0.5\nnu0 = 4.0\n'
GAINS = "calibration = { VLA = 0.03, GBT = 0.1 }"
SIGMA = 0.05


def catalogue(names, keys="", rest="", more=()):
    """Its run file, and its values with the truth. The last channel is a limit in every other."""
    rng = np.random.default_rng(0)
    amplitude, index = rng.uniform(1, 3, len(names)), rng.normal(-0.7, 0.2, len(names))
    data = amplitude * (NU[:, None] / 4) ** index + rng.normal(0, SIGMA, (6, len(names)))
    data[-1, ::2] += 3 * SIGMA
    with open("sky.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["object", "instrument", "nu", "flux", "err"])
        for place, name in enumerate(names):
            for label, nu, value in zip(LABELS, NU, data[:, place], strict=True):
                sign = "<" * int(nu == 32 and place % 2 == 0)
                writer.writerow([name, label, nu, f"{sign}{value}", SIGMA])
        writer.writerows(more)
    return f'[data]\nunit = "Jy"\ntable = "sky.csv"\n{keys}\n{MODEL}{rest}', data, index


def rows():
    with open("out/sources.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def by_scipy(data, has_limit):
    def objective(x):
        gains = 1 + np.repeat([0.03, 0.1] * x[2:], 3)
        z = (data - gains * x[0] * (NU / 4) ** x[1]) / SIGMA
        terms = np.where((NU == 32) & has_limit, -2 * special.log_ndtr(z), z**2)
        return terms.sum() + x[2:] @ x[2:]

    return optimize.minimize(objective, [1, -0.5, 0, 0], jac="3-point", tol=1e-9)


BAD = [
    ("one point", "VLA", 1, 2, SIGMA),
    ("no error", "VLA", 1, 2, ""),
    *(("only limits", "VLA", nu, "<1", SIGMA) for nu in (1, 2, 4)),
]


def test_each_source_has_its_own_fit_and_gains(capsys):
    text, data, _ = catalogue(list("ABC"), GAINS, more=BAD)
    summary, found = run(text), rows()
    for place, row in enumerate(found[:3]):
        best = by_scipy(data[:, place], place % 2 == 0)
        names = "p.amplitude", "p.alpha", "gain_VLA", "gain_GBT"
        for name, value in zip(names, [*best.x[:2], *(1 + [0.03, 0.1] * best.x[2:])], strict=True):
            assert abs(float(row[name]) - value) < 0.01 * float(row[f"{name}_error"])
        assert float(row["chi2"]) == pytest.approx(best.fun, abs=1e-4)
        assert (row["dof"], row["upper_limits"]) == (("4", "0") if place % 2 else ("3", "1"))
    statuses = ["converged"] * 3 + ["degenerate", "no_data", "only_limits"]
    assert [row["status"] for row in found] == statuses
    assert {row["p.alpha"] for row in found[3:]} == {""} and found[0]["format"] == "1"
    assert (summary["sources"]["converged"], len(summary["left_out"])) == (3, 1)
    assert "3 of 6 sources: converged" in capsys.readouterr().out
    saved = jm.io.load("out/result.jmz")
    assert (saved.gains.shape, saved.covariance.shape) == ((6, 6), (2, 2, 6))
    assert saved.params["p.alpha"][1] == float(found[1]["p.alpha"])
    assert {"spectrum.png", "sources.csv"} <= set(summary["files"])


NAMES = ["=1+1", "+03", "-3", "@x", "007", "1e5", "a,b", 'say "b"', "two\nlines", "'q", "TRUE"]
NAMES += ["Mar 1", "1-2", "3C 48", "NGC 1333", "\u03b1 Ori", "a;=1+1", "back\\slash"]


def test_names_stay_text(without_figures):
    summary = run(catalogue(NAMES)[0].replace("components.p", 'components."=p"'))
    written = [row["source"] for row in rows()]
    assert [name.removeprefix("'") for name in written] == summary["source_names"] == NAMES
    assert not any(cell[0] in "=+-@" for cell in [*written, *rows()[0]])
    assert {"'007", "'1e5", "'TRUE", "'Mar 1", "'1-2", "3C 48", "NGC 1333"} <= set(written)
    table = Table.read("out/sources.csv")
    assert table["source"].tolist() == written and table["chi2"].dtype == float


@given(st.text() | st.floats().map(str) | st.integers().map(str) | st.dates().map(str))
def test_any_name_can_be_recovered(name):
    assert as_text(name).removeprefix("'") == name
    assert not as_text(name).startswith(tuple("=+-@\t\r\n "))
    with pytest.raises(ValueError):
        float(as_text(name))


def test_correlated_noise_with_gaps(without_figures):
    correlation = 0.7 * np.eye(6) + 0.3
    keys = f"exclude = [32]\ncorrelation = {correlation.tolist()}"
    more = [("C", "VLA", nu, flux, SIGMA) for nu, flux in ((1, 2), (2, 1.5), (4, 1))]
    run(catalogue(list("AB"), keys, more=more)[0])
    expected, _ = optimize.curve_fit(
        lambda nu, a, alpha: a * (nu / 4) ** alpha, NU[:3], [2, 1.5, 1], sigma=correlation[:3, :3]
    )
    assert float(rows()[2]["p.alpha"]) == pytest.approx(expected[1], abs=1e-4)


def test_what_a_catalogue_cannot_do(capsys):
    text, *_ = catalogue(list("AB"), rest='[shared]\n"p.alpha" = "sky"')
    assert "fitted by itself" in failure(capsys, text)


@pytest.mark.slow
def test_a_forecast_is_for_one_source():
    text, data, _ = catalogue(list("ABC"), GAINS)
    summary = run(text, command="forecast")
    assert summary["source"] == "B"
    expected = by_scipy(data[:, 1], False).x[1]
    assert summary["params"]["p.alpha"]["value"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_each_source_has_its_own_posterior():
    rest = '[priors]\n"p.alpha" = { normal = [-0.7, 3.0] }\n[sample]\nkeep_draws = true\n'
    text, data, _ = catalogue(list("ABC"), GAINS, rest, BAD[1:])
    summary, found = run(text, command="sample"), rows()
    for place, row in enumerate(found[:3]):
        error = float(row["p.alpha_error"])
        assert abs(float(row["p.alpha"]) - by_scipy(data[:, place], place != 1).x[1]) < 0.2 * error
        assert float(row["p.alpha_p84"]) - float(row["p.alpha_p16"]) == pytest.approx(
            2 * error, 0.1
        )
    assert [row["status"] for row in found] == ["converged"] * 3 + ["no_fit"] * 2
    assert summary["sources"]["converged"] == 3
    assert np.load("out/draws.npz")["gains"].shape == (4, 1000, 6, 5)
    assert jm.io.load("out/result.jmz").gains[0, 1] == float(found[1]["gain_VLA"])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("command", ["fit", "sample"])
def test_ten_thousand_sources(command):
    rest = '[sample]\nmethod = "laplace"\ndraws = 200\n'
    text, _, index = catalogue([f"S{n}" for n in range(10_000)], "exclude = [32]", rest)
    run(text, command=command)
    table = Table.read("out/sources.csv")
    pulls = (table["p.alpha"] - index) / table["p.alpha_error"]
    assert len(table) == 10_000 and abs(pulls.mean()) < 0.05 and abs(pulls.std() - 1) < 0.03
