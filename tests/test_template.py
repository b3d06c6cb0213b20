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
