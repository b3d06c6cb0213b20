"""Published data, against least-squares answers found with independent code."""

import json
import shutil

import healpy
import numpy as np
import pytest
from astropy import units
from conftest import ROOT

import jaxmoments as jm
from jaxmoments.cli import main


@pytest.fixture
def run_example(real_data, tmp_path):
    def run(name, command="fit"):
        (tmp_path / "data").symlink_to(real_data)
        main([command, shutil.copy(ROOT / "examples" / name, tmp_path), "--out", f"{tmp_path}/out"])
        return tmp_path / "out", json.loads((tmp_path / "out" / "summary.json").read_text())

    return run


@pytest.fixture
def firas(real_data):
    table = np.loadtxt(real_data / "spectra" / "firas_monopole_spec_v1.txt").T
    return jm.Channels(table[0] / units.cm, "kJy/sr"), table[1] * 1e3, table[2], table[3]


def test_firas_temperature(firas):
    channels, monopole, _, sigma = firas
    result = jm.fit(jm.Model(cmb=jm.Blackbody()), channels, monopole, sigma)
    assert result.params["cmb.temperature"] == pytest.approx(2.725015, abs=5e-7)
    assert result.errors["cmb.temperature"] == pytest.approx(8e-6, abs=5e-7)
    assert (result.chi2, result.dof) == (pytest.approx(45.10, abs=0.005), 42)


@pytest.mark.parametrize(
    ("distortion", "unit", "expected"),
    [(jm.MuDistortion, 1e-5, (-0.88, 3.25, 44.95)), (jm.YDistortion, 1e-6, (-0.07, 2.79, 45.02))],
)
def test_firas_distortions(firas, distortion, unit, expected):
    channels, _, residual, sigma = firas
    result = jm.fit(jm.Model(shift=jm.CMB(), d=distortion()), channels, residual, sigma)
    found = result.params["d.amplitude"] / unit, result.errors["d.amplitude"] / unit, result.chi2
    assert found == pytest.approx(expected, abs=0.005)


def test_perseus(run_example):
    out, summary = run_example("perseus.toml")
    assert (summary["chi2"], summary["dof"]) == (pytest.approx(100.8, abs=0.05), 23 - 8)
    for name, value, error, digits in [
        ("spinning_dust.peak", 24.85, 0.21, 2),
        ("spinning_dust.width", 0.468, 0.009, 3),
        ("dust.beta", 1.938, 0.032, 3),
        ("dust.temperature", 16.68, 0.33, 2),
    ]:
        assert [round(x, digits) for x in summary["params"][name].values()] == [value, error]
    assert (out / "spectrum.png").stat().st_size > 10_000


@pytest.mark.slow
def test_firas_posterior(firas):
    channels, _, residual, sigma = firas
    posterior = jm.sample(
        jm.Model(shift=jm.CMB(), d=jm.MuDistortion()),
        channels,
        residual,
        sigma,
        key=0,
        draws=25_000,
    )
    mu = posterior.samples["d.amplitude"] / 1e-5
    assert mu.mean() == pytest.approx(-0.88, abs=3 * 3.25 / np.sqrt(mu.size))
    assert mu.std() == pytest.approx(3.25, abs=3 * 3.25 / np.sqrt(2 * mu.size))


@pytest.mark.slow
def test_perseus_posterior(run_example):
    out, summary = run_example("perseus_moments.toml", "sample")
    (warning,) = summary["warnings"]  # without calibration errors, even moments do not fit
    assert summary["flags"] == 0 and "the fit is poor" in warning
    assert summary["chi2"] < 100.8
    with np.load(out / "draws.npz") as draws:
        assert draws["format"] == 1
        for name, entry in summary["params"].items():
            assert entry["r_hat"] < 1.01 and entry["ess"] > 1000
            assert draws[name].shape == (4, 1000)
            assert draws[name].mean() == pytest.approx(entry["value"])
    assert {"corner.png", "spectrum.png"} <= set(summary["files"])


def test_wmap(run_example, real_data):
    out, summary = run_example("wmap.toml")
    assert summary["pixels"]["converged"] == 196_608
    cmb = healpy.read_map(out / "maps" / "cmb.amplitude.fits")
    index = healpy.read_map(out / "maps" / "sync.beta.fits")
    smica = healpy.read_map(real_data / "planck2015" / "CMB_I_SMICA_128_R2.00.fits", dtype=float)
    smica = 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    latitude = np.abs(healpy.pix2ang(128, np.arange(cmb.size), lonlat=True)[1])
    high = latitude > 30
    assert np.corrcoef(cmb[high], smica[high])[0, 1] == pytest.approx(0.987, abs=5e-4)
    assert np.std((cmb - smica)[high]) == pytest.approx(10.4, abs=0.05)
    assert np.median(index[high]) == pytest.approx(-2.97, abs=0.005)
    assert np.median(index[latitude < 5]) == pytest.approx(-2.50, abs=0.005)


@pytest.mark.slow
def test_moment_maps_of_the_commander_dust(real_data):
    files = {"dust.amplitude": "IQU", "dust.beta": "beta", "dust.temperature": "temp"}
    maps = {
        k: healpy.read_map(real_data / "commander" / f"dust_{v}_0128.fits", dtype=float)
        for k, v in files.items()
    }
    amplitude, beta, temperature = maps.values()
    nu = np.geomspace(30, 3000, 30)
    channels, x = jm.Channels(nu, "uK_RJ"), jm.seds.H_OVER_K / temperature
    signals = [
        amplitude * (f / 353) ** (beta + 1) * np.expm1(353 * x) / np.expm1(f * x) for f in nu
    ]
    exact = healpy.ud_grade(signals, 16)

    plain = jm.Model(dust=jm.ModifiedBlackbody())
    population = jm.Population.from_maps(plain, maps, 16)
    np.testing.assert_allclose(population.spectrum(channels), exact, rtol=1e-12)
    errors = [
        jm.moments.convergence(model.predict(channels, population.moments(model)), exact)
        for model in map(plain.with_order, (0, 2, 3, 4, 6))
    ]
    assert np.all(np.diff(np.log(np.median(errors, axis=1))) < -1)
    assert np.all(np.diff(np.max(errors, axis=1)) < 0)

    truth, offsets = population.moments(plain.with_order(2)), []
    for model in map(plain.with_order, (0, 2, 4)):
        fitted = jm.fit(model, channels, exact, 1.0, residuals="relative").params
        offsets.append([np.median(np.abs(fitted.get(k, 0) / v - 1)) for k, v in truth.items()])
    assert np.all(np.diff(np.log(offsets), axis=0) < np.log(0.6))
    assert max(offsets[-1]) < 0.03
