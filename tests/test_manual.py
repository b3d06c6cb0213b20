"""The notebooks and the manual's examples run as they stand."""

import json
import re

import jax
import numpy as np
import pytest
from conftest import ROOT

import jaxmoments as jm
from jaxmoments.cli import main


def run(cells):
    names = {}
    with jax.numpy_rank_promotion("allow"):
        for cell in cells:
            exec(cell, names)
    return names


def notebook(name):
    cells = json.loads((ROOT / "notebooks" / name).read_text(encoding="utf-8"))["cells"]
    return run("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def page(name):
    return run(re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.S))


@pytest.fixture(autouse=True)
def without_a_screen(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.slow
def test_the_paper_notebook():
    best = notebook("paper.ipynb")["best"]
    rms = [(minimum.chi2 / 200) ** 0.5 for minimum in (best, best.other_minima[0])]
    assert rms == pytest.approx([0.518, 1.096], abs=5e-4)


@pytest.mark.slow
def test_the_posterior_notebook():
    names = notebook("posterior.ipynb")
    assert names["posterior"].converged
    assert names["comparison"].probability[1] > 0.99


@pytest.mark.slow
def test_the_map_notebook(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAXMOMENTS_TEST_DATA", str(tmp_path))
    names = notebook("map.ipynb")
    assert "The WMAP maps are not in" in capsys.readouterr().out
    assert names["posterior"].converged.all()
    draws = names["mcmc"].get_samples()
    for name, truth in {"mean": -3.1, "scatter": 0.1, "gain": 1.02}.items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std() < 0.07, name


@pytest.mark.slow
@pytest.mark.optimised
def test_the_map_notebook_on_wmap(monkeypatch, real_data):
    monkeypatch.setenv("JAXMOMENTS_TEST_DATA", str(real_data))
    names = notebook("map.ipynb")
    assert names["is_converged"] and names["sky"].shape[1] > 1000
    learnt = names["learnt"]
    assert -3.3 < learnt["mean"].mean() < -2.8 and learnt["mean"].std() < 0.05
    assert 5 * learnt["scatter"].std() < learnt["scatter"].mean() < 0.3
    np.testing.assert_allclose(names["misfit"], 1, atol=0.2)


@pytest.mark.slow
def test_the_notebook_on_band_centres():
    names = notebook("bands.ipynb")
    assert names["after"] < 0.8 * names["before"]


@pytest.mark.slow
def test_the_pixie_notebook():
    plain, *_, last = notebook("pixie.ipynb")["scan"].forecasts
    for name in ("mu.amplitude", "y.amplitude"):
        assert abs(plain.bias[name]) > 10 * plain.errors[name]
        assert abs(last.bias[name]) < last.errors[name]
    assert last.errors["mu.amplitude"] > 4e-8 and last.errors["y.amplitude"] < 1e-7


@pytest.mark.slow
def test_the_notebook_on_b_modes(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    names = notebook("bmodes.ipynb")
    plain, best = (names[k].params["r"] / names[k].errors["r"] for k in ("plain", "best"))
    assert plain > 5 and abs(best) < 2 and names["posterior"].converged


@pytest.mark.slow
def test_the_notebook_on_the_whole_sky(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    names = notebook("whole_sky.ipynb")
    fit = names["fit"]
    assert abs(fit.params["r"] - 0.003) < 3 * fit.errors["r"] and 0.6 < names["covered"] < 0.76


@pytest.mark.slow
@pytest.mark.optimised
def test_the_page_on_the_whole_sky(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = page("docs/whole-sky.md")
    assert abs(names["fit"].params["r"]) < 3 * names["fit"].errors["r"]
    assert (names["gradient"] > 0).all()


def test_the_readme():
    result = page("README.md")["result"]
    assert abs(result.params["cmb.amplitude"] - 70) < 3 * result.errors["cmb.amplitude"]


@pytest.mark.slow
def test_the_first_steps(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    names = page("docs/first-steps.md")
    assert names["posterior"].converged and (names["gradient"] > 0).all()
    pulls = (names["cmb"] - names["truth"]["cmb.amplitude"]) / names["sky"].errors["cmb.amplitude"]
    assert 0.5 < pulls.std() < 1.1
    main(["fit", "examples/spectrum.toml", "--out", str(tmp_path / "first")])
    assert jm.io.load(tmp_path / "first/result.jmz").chi2 == pytest.approx(names["result"].chi2)


def test_the_page_on_conventions():
    names = page("docs/conventions.md")
    np.testing.assert_allclose(names["ours"], names["by_hand"], rtol=1e-13)


def test_the_page_on_seds():
    names = page("docs/seds.md")
    assert len(names["spectra"]) == len(names["plain"]) == 10


def test_the_page_on_bands():
    names = page("docs/bands.md")
    assert names["correction"][0] == 1 and names["slope"] > 0


@pytest.mark.slow
def test_the_page_on_populations():
    assert page("docs/populations.md")["error"] < 1e-4


def test_the_page_on_polarisation():
    names = page("docs/polarisation.md")
    np.testing.assert_allclose(names["found"], names["expected"], atol=0.02)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("has_float64", [False, True])
def test_the_page_on_gradients(executor, has_float64):
    with jax.enable_x64(has_float64):
        names = page("docs/gradients.md")
    assert np.isfinite(names["per_ghz"]).all() and names["smooth"].converged.all()
    assert names["covariances"].shape == (5, 3, 3) == names["results"].covariance.shape[::-1]
    rounding = 1e-7 if has_float64 else 1e-6
    np.testing.assert_allclose(names["third"].covariance, names["covariances"][2], rounding)
    assert (names["gradient"][:, 0] != 0).all() and (names["gradient"][:, 1] == 0).all()


@pytest.mark.slow
def test_the_page_on_other_tools():
    result = page("docs/other-tools.md")["result"]
    assert abs(result.params["dust.beta"] - 1.6).max() < 3 * result.errors["dust.beta"].max() < 0.02


@pytest.mark.slow
def test_the_page_on_maps():
    names = page("docs/maps.md")
    index = names["pivots"].params["sync.beta"] + names["moments"].params["sync.omega_beta1"]
    np.testing.assert_allclose(index, names["index"], atol=2e-3)


@pytest.mark.slow
def test_the_page_on_forecasts():
    plain, moments = page("docs/forecasts.md")["scan"].forecasts
    assert abs(plain.bias["cmb.amplitude"]) > 10 * abs(moments.bias["cmb.amplitude"])


def test_the_page_on_power_spectra():
    names = page("docs/power-spectra.md")
    assert 0.9 < names["correlation"] < 0.999


@pytest.mark.slow
def test_the_page_on_b_modes():
    names = page("docs/b-modes.md")
    for name, value in names["truth"].items():
        assert abs(names["best"].params[name] - value) < 1e-3 * names["best"].errors[name]


def test_the_page_on_the_method():
    errors = page("docs/method.md")["errors"]
    assert errors[0].max() > 9 * errors[2].max() > 81 * errors[4].max()


def test_the_page_on_models():
    params = page("docs/models.md")["result"].params
    assert params["sz.omega_electron_temperature2"] == pytest.approx(25, rel=0.05)


@pytest.mark.slow
def test_the_page_on_limits_and_calibration():
    names = page("docs/limits-and-calibration.md")
    found = names["found"]
    assert (np.abs(found.gains - names["gains"]) < 3 * found.gain_errors).all()
