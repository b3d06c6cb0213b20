"""The numbers of docs/perseus.md, and those of WMAP with Planck's free gains and offsets."""

import json
import re
import shutil
from pathlib import Path

import healpy
import numpy as np
import pytest
from conftest import ROOT
from runs import run
from scipy import constants, optimize

import jaxmoments as jm
from jaxmoments.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

PAGE = (ROOT / "docs" / "perseus.md").read_text(encoding="utf-8")
PLAIN, MOMENTS, BOTH = (
    (ROOT / "examples" / f"perseus{name}.toml").read_text()
    for name in ("", "_moments", "_calibration")
)
EACH, SHARED = re.findall(r"```toml\n(.*?)```", PAGE, re.S)[:2]
FITS = {
    "The table's errors": PLAIN,
    "3% for each row": PLAIN.replace("[data]\n", EACH),
    "3% for each instrument": PLAIN.replace("[data]\n", SHARED),
    "Moments": MOMENTS,
    "Moments, and 3% for each row": BOTH,
}
NAMES = "dust.beta", "dust.temperature", "spinning_dust.peak"


@pytest.fixture(autouse=True)
def data(in_a_new_folder, real_data):
    Path("data").symlink_to(real_data)


def assert_rounds_to(found, cell):
    for value, written in zip(found, re.findall(r"-?[\d.]+(?:e-\d+)?", cell), strict=True):
        digits, _, power = written.partition("e")
        step = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        assert abs(value - float(written)) <= 0.51 * step, (value, cell)


@pytest.mark.parametrize("title", FITS)
def test_the_tutorial_s_table(title, without_figures):
    summary = run(FITS[title])
    cells = re.search(rf"^\| {title} \|(.*)\|$", PAGE, re.M)[1].split("|")
    found = [[summary["chi2"], summary["dof"]], [summary["chi2_probability"]]]
    found += [summary["params"][name].values() for name in NAMES]
    for own, cell in zip(found, cells, strict=True):
        assert_rounds_to(own, cell)


def test_perseus_with_gains_against_scipy(without_figures):
    nu, flux, sigma = np.loadtxt("data/spectra/perseus.txt").T
    np.testing.assert_allclose((sigma / flux)[(nu > 20) & (nu < 300)], 0.01, rtol=1e-4)
    nu, flux, sigma = np.array([nu, flux, sigma])[:, ~np.isin(nu, [100, 217, 4997])]
    summary = run(FITS["3% for each row"])
    model, channels = (result := jm.io.load("out/result.jmz")).model, result.channels
    names = list(summary["params"])

    def residuals(x):
        signal = model.predict(channels, dict(zip(names, x, strict=False)))
        return np.r_[(flux - (1 + 0.03 * x[8:]) * signal) / sigma, x[8:]]

    start = np.r_[5, 18, 25, 0.5, 2700, 1.8, 17, 15, np.zeros(len(nu))]
    best = optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-13)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    for own, value, error in zip(summary["params"].values(), best.x, errors, strict=False):
        assert abs(own["value"] - value) < 0.02 * error and own["error"] == pytest.approx(
            error, 0.02
        )
    gains = np.array([summary["gains"][key] for key in ("value", "error")])
    for frequency in 143, 353:
        written = re.search(rf"(\S+ ± \S+)\sat\s{frequency}", PAGE)[1]
        assert_rounds_to(gains[:, nu == frequency][:, 0], written)


def test_what_a_band_does_to_dust():
    from astropy.io import fits

    band = fits.getdata("data/bandpasses/HFI_RIMO_R1.10_onlybandpasses.fits.gz", "BANDPASS_F353")
    nu = band["WAVENUMBER"].astype(float) * constants.c / 1e7
    nu, weight = np.array([nu, band["TRANSMISSION"]])[:, (nu > 200) & (nu < 600)]

    def dust(nu):
        return nu**4.7 / np.expm1(constants.h * 1e9 * nu / (constants.k * 18))

    ratio = np.trapezoid(weight * dust(nu), nu) / np.trapezoid(weight * 353 / nu, nu) / dust(353)
    assert_rounds_to([100 * (ratio - 1)], re.search(r"(\d+)%\smore", PAGE)[1])


def test_the_tutorial_s_posterior():
    summary = run(BOTH, command="sample")
    assert summary["flags"] == 0
    rows = re.findall(r"^\| `(dust\.\w+)` \| (\S+) ± (\S+) \|", PAGE, re.M)
    assert len(rows) == 3
    for name, mean, std in rows:
        found = summary["params"][name]
        assert abs(found["value"] - float(mean)) < 0.15 * float(std)
        assert found["error"] == pytest.approx(float(std), rel=0.1)


def test_wmap_with_planck_s_gains_and_offsets(without_figures):
    shutil.copy(ROOT / "examples" / "high_latitudes.fits", ".")
    run_file = shutil.copy(ROOT / "examples" / "wmap_planck_calibration.toml", ".")
    main(["fit", run_file, "--out", "out"])
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["pixels"]["converged"] == 94_208 and not summary["warnings"]
    assert summary["chi2"] == pytest.approx(308_566, abs=1)
    np.testing.assert_allclose(summary["gains"]["value"], [1] * 4 + [1.0027, 1.0036, 1], atol=6e-5)
    channels = jm.Channels(summary["channels"]["frequency"], "uK_CMB")
    offsets = np.multiply(summary["offsets"]["value"], channels.factor_to("MJy/sr"))
    np.testing.assert_allclose(offsets, [0] * 5 + [-0.00102, 0.187], rtol=0.01)
    cmb = healpy.read_map("out/maps/cmb.amplitude.fits")
    smica = healpy.read_map("data/planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float)
    smica = 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    assert np.std((cmb - smica)[cmb != healpy.UNSEEN]) == pytest.approx(7.5, abs=0.05)
