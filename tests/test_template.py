import json

import numpy as np
import pytest

import jaxmoments as jm
from jaxmoments.cli import main

TABLE = np.geomspace(2, 300, 150)
NU = np.geomspace(8, 80, 15)
CHANNELS = jm.Channels(NU, "Jy")


def shape(nu):
    return np.exp(-(np.log(nu / 25) ** 2) / 0.5) / (1 + nu / 40)


def three_digits(values):
    return np.array([float(f"{value:.2e}") for value in values])


def predict(template, channels=CHANNELS, **params):
    named = {f"t.{name}": value for name, value in ({"amplitude": 1.0} | params).items()}
    return np.asarray(jm.Model(t=template).predict(channels, named))


@pytest.mark.parametrize(
    ("values", "tolerance", "accuracy"),
    [(shape(TABLE), 0.0, 1e-7), (three_digits(shape(TABLE)), 2e-3, 1e-2)],
    ids=["exact", "rounded"],
)
def test_moment_spectra_are_those_of_the_function_behind_the_table(values, tolerance, accuracy):
    def sed(nu, shift):
        return jm.seds.spinning_dust(nu / shift, 25.0, 0.5) / (1 + nu / shift / 40)

    options = {"nu0": 25.0, "order": 4, "variables": {"shift": "logarithmic"}}
    moments = {f"omega_shift{k}": row for k, row in zip((2, 3, 4), np.eye(4)[1:], strict=True)}
    expected = predict(jm.Component(sed, {"shift": 1.1}, **options), **moments)
    template = jm.Template(TABLE[::-1], values[::-1], 1.1, tolerance=tolerance, **options)
    errors = np.abs(predict(template, **moments) - expected).max(axis=0)
    assert np.all(errors < accuracy * np.abs(expected).max(axis=0))


def test_lines_with_zeros_between_them_can_be_fitted():
    def lines(nu):
        return np.exp(-(((nu - 115) / 9) ** 2)) + 2 * np.exp(-(((nu - 230) / 18) ** 2))

    table, nu = np.linspace(60, 330, 400), np.linspace(40, 400, 60)
    template = jm.Template(table, lines(table).round(6), nu0=115.0, tolerance=1e-6)
    result = jm.fit(jm.Model(co=template), jm.Channels(nu, "Jy"), 3 * lines(nu / 0.98), 0.01)
    assert result.params["co.shift"] == pytest.approx(0.98, abs=1e-6)
    assert result.chi2 < 1e-3


FINE = np.geomspace(1, 500, 400)


def log_normal(nu):
    return np.exp(-(np.log(nu / 30) ** 2) / 0.5)


def spoilt(rows, value=0.0):
    values = log_normal(FINE)
    values[rows] = value
    return values


@pytest.mark.parametrize(
    "values",
    [
        spoilt(0),
        spoilt([0, -1]),
        spoilt(np.r_[:95, 330:400]),
        spoilt([3, 110, 111, 300]),
        spoilt([0, 40, -1], -1e-6),
        spoilt(0, -0.01),
        spoilt(np.r_[:50], 1e-99),
        -spoilt(0),
        log_normal(FINE).round(6),
        log_normal(FINE) + np.random.default_rng(0).normal(0, 1e-7, 400),
    ],
    ids="first ends runs middle negative stray placeholders absorption rounded noisy".split(),
)
def test_zeros_leave_the_wings_and_their_moments_alone(values):
    nu = np.array([5.0, 12.0, 30.0, 70.0, 143.0])
    template = jm.Template(FINE, values, nu0=30.0, order=2)
    found = predict(template, jm.Channels(nu, "Jy"), omega_shift2=np.array([0.0, 0.1]))
    curvature = 16 * np.log(nu / 30) ** 2  # of the spectrum over that at nu0
    np.testing.assert_allclose(found[:, 0], log_normal(nu), rtol=1e-3)
    np.testing.assert_allclose(found[:, 1], log_normal(nu) * (1 + 0.05 * curvature), rtol=3e-3)


def test_a_template_goes_straight_to_its_zeros_and_is_saved_so(tmp_path):
    values = spoilt(np.r_[:150, 260:270, 380:400])
    nu = np.r_[0.5, FINE, np.sqrt(FINE[149] * FINE[150]), 900.0]
    model = jm.Model(t=jm.Template(FINE, values, nu0=30.0, fixed="shift"))
    expected = np.r_[0, values, values[150] / 2, 0]
    jm.io.save(jm.fit(model, jm.Channels(nu, "Jy"), expected, 1.0), tmp_path / "t.jmz")
    for each in (model, jm.io.load(tmp_path / "t.jmz").model):
        found = predict(each.components["t"], jm.Channels(nu, "Jy"))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_change_of_sign_is_smooth():
    template = jm.Template(FINE, np.log(FINE / 30) ** 3, nu0=100.0, order=3)
    nu = np.array([29.9, 30.0, 30.1])
    third = jm.derivatives(template.sed, nu, {"shift": 1.0}, 3, variables={"shift": "logarithmic"})
    np.testing.assert_allclose(third[3,], -6, rtol=1e-8)


def test_beyond_the_table():
    table, beyond = np.geomspace(10, 100, 20), jm.Channels([5.0, 10.0, 100.0, 200.0], "Jy")
    in_kelvin = {"nu": table, "values": table**-3, "nu0": 10.0, "unit": "K_RJ"}
    np.testing.assert_allclose(predict(jm.Template(**in_kelvin), beyond), [np.nan, 1, 0.1, np.nan])
    extended = predict(jm.Template(**in_kelvin, extrapolate=True), beyond)
    np.testing.assert_allclose(extended, [2, 1, 0.1, 0.05])
    assert predict(jm.Template(TABLE, shape(TABLE), nu0=25.0), jm.Channels([900.0], "Jy")) == 0


def test_a_run_file_with_a_template_and_a_global_search(tmp_path):
    np.savetxt(
        tmp_path / "ame.txt", np.c_[TABLE * 1e3, shape(TABLE) / TABLE**2], header="nu[MHz] T[K_RJ]"
    )
    np.savetxt(tmp_path / "sky.txt", np.c_[NU, 7 * shape(NU / 1.6), np.full(15, 0.01)])
    (tmp_path / "run.toml").write_text(
        '[data]\nunit = "Jy"\ntable = "sky.txt"\n[fit]\nsearch = "global"\n'
        '[components.ame]\nsed = "template"\ntable = "ame.txt"\nnu0 = 40.0\ntolerance = 1e-7\n'
    )
    main(["fit", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out")])
    params = json.loads((tmp_path / "out" / "summary.json").read_text())["params"]
    assert [entry["value"] for entry in params.values()] == pytest.approx(
        [7 * shape(25), 1.6], rel=1e-5
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 6}, "up to order 5"),
        ({"nu": np.r_[TABLE[:-1], 2.0]}, "2 GHz twice"),
        ({"nu": TABLE[:5], "values": np.ones(5)}, "at least 8 rows"),
        ({"values": np.r_[np.nan, np.ones(149)]}, "finite value"),
        ({"values": 1.0 * (np.arange(150) == 2)}, "too coarse"),
        ({"values": shape(TABLE) - 0.1, "extrapolate": True}, "positive throughout"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Template(**{"nu": TABLE, "values": shape(TABLE), "nu0": 25.0} | change)
