"""`jaxmoments sky`, on simulated files and on WMAP with Planck."""

import json
import shutil
from pathlib import Path

import healpy
import numpy as np
import pytest
from conftest import ROOT
from runs import run

import jaxmoments as jm
from jaxmoments.analysis._whole_sky import _solution
from jaxmoments.cli import main

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

NU = [40.0, 90.0, 150.0, 220.0, 280.0, 353.0]
MODEL = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(nu0=353.0, order={"beta": 1}))
REST = """
[components.cmb]
sed = "cmb"
[components.dust]
sed = "modified_blackbody"
nu0 = 353
order = { beta = 1 }
[cmb]
file = "cmb_spectra.txt"
spectra = "C_l"
lensing_ee = 2
lensing = 3
tensor = 4
"""


@pytest.fixture
def text():
    table = np.loadtxt(shutil.copy(ROOT / "examples/cmb_spectra.txt", "."))[:24].T
    red = (table[0] > 1) / np.maximum(table[0], 1) ** 2.6
    spectra = {
        "cmb.amplitude": table[1:3],
        "dust.amplitude": [3e3 * red] * 2,
        "dust.beta": red / 50,
    }
    like = jm.SkyMaps(
        jm.Channels(NU, "uK_CMB"), nside=8, stokes="QU", pixel_window=False, sigma=0.01
    )
    signal = MODEL.predict(like.channels, jm.sky.gaussian_sky(MODEL, spectra, nside=8, seed=0))
    lines = '[data]\nunit = "uK_CMB"\nstokes = "QU"\npixel_window = false\n'
    for nu, rows in zip(NU, jm.sky.observe(like, signal, seed=1, splits=1).maps, strict=True):
        healpy.write_map(f"{nu}.fits", [rows[0], *rows], column_units="uK_CMB", dtype=float)
        lines += f'[[data.maps]]\nfile = "{nu}.fits"\nfrequency = {nu}\nsigma = 0.01\n'
    return lines + REST


def test_an_interrupted_run_goes_on_and_writes_what_the_call_gives(text, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(_solution, "goodness_of", interrupt)
        run(text, command="sky")
    with monkeypatch.context() as patch:
        patch.setattr(_solution, "sums_of", None)
        summary = run(text, command="sky")
    _, ee, lensing, tensor = np.loadtxt("cmb_spectra.txt").T
    sky = jm.io.read_maps("run.toml")
    fit = jm.analysis.fit_sky(MODEL, sky, lensing=(ee, lensing), tensor=(0 * ee, tensor))
    assert summary["params"]["r"]["value"] == pytest.approx(fit.params["r"])
    assert summary["params"]["r"]["upper_95"] == pytest.approx(fit.upper_limit())
    assert jm.io.load("out/result.jmz").errors == pytest.approx(fit.errors)
    written = healpy.read_map("out/maps/cmb.amplitude_U.fits", None)
    expected = [fit.maps["cmb.amplitude"][1], fit.map_errors["cmb.amplitude"][1]]
    np.testing.assert_allclose(written, expected, rtol=1e-5)
    r, curve = np.loadtxt("out/likelihood.txt").T
    np.testing.assert_allclose(curve, fit.log_likelihood(r), atol=1e-5)
    np.testing.assert_allclose(np.loadtxt("out/spectra.txt")[:, 3], fit.residual_spectrum[1], 1e-6)
    assert {"fit.png", "maps.png"} < set(summary["files"]) and not Path("out/.partial").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lensing_ee = 2\n", "", "needs the E modes too"),
        ("pixel_window = false\n", "", "`pixel_window`"),
        ("[cmb]", "[sky]\nlmax = 300\n[cmb]", "`lmax` must be"),
        ("[cmb]", "[sky]\na_lens = 'free'\n[cmb]", "a_lens"),
        ("nu0 = 353", 'nu0 = 353\nbeta = "40.0.fits"', "dust.beta is a map"),
    ],
)
def test_what_is_missing_or_wrong_is_named(text, capsys, old, new, message):
    with pytest.raises(SystemExit, match="2"):
        run(text.replace(old, new), command="sky")
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model does not describe")
def test_on_wmap_with_planck_the_cmb_stays_near_smica_toward_the_plane(real_data):
    Path("data").symlink_to(real_data)
    main(["sky", shutil.copy(ROOT / "examples/wmap_planck_sky.toml", "."), "--out", "out"])
    assert "does not describe" in json.loads(Path("out/summary.json").read_text())["warnings"][0]
    cmb = healpy.read_map("out/maps/cmb.amplitude.fits")
    smica = healpy.read_map("data/planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float)
    difference = cmb - 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    latitude = np.abs(healpy.pix2ang(128, np.arange(cmb.size), lonlat=True)[1])
    print([difference[latitude > limit].std() for limit in (30, 15, 5)])
    # Against the CMB's 70 uK. The pixel fit of wmap_planck.toml has 117 uK above 15 degrees.
    assert difference[latitude > 30].std() < 10 and difference[latitude > 15].std() < 20
