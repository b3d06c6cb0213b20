"""SACC files that we write, as sacc and as we read them."""

import numpy as np
import pytest
import sacc
from test_bicep_keck import random_problem

import jaxmoments as jm
from jaxmoments.analysis import BandPowers, band_windows

WINDOWS = band_windows([20, 50, 90])
BANDS = [
    30.0,
    jm.Bandpass.top_hat(90.0, fractional_width=0.3, response="rayleigh_jeans", shift=1.5),
    jm.Bandpass.gaussian(220.0, fractional_width=0.2),
]
CHANNELS = jm.Channels(BANDS, "uK_CMB")
VALUES, NOISE, FIDUCIAL, COVARIANCE, _ = random_problem(0)
SPECTRA = np.eye(3)[..., None] * np.full(90, 0.02)
APART = np.diagonal(COVARIANCE, axis1=1, axis2=3)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [COVARIANCE, APART], ids=["dense", "by bin"])
def test_a_file_with_gaps_holds_the_same_likelihood_and_bands(covariance, tmp_path):
    values = VALUES.copy()
    values[0, 2, 1] = values[2, 0, 1] = np.nan
    data = BandPowers(CHANNELS, values, WINDOWS, covariance=covariance)
    jm.io.write_sacc(data, path := tmp_path / "a.fits")

    file = sacc.Sacc.load_fits(str(path))
    _, powers, block = file.get_ell_cl("cl_bb", "band2", "band3", return_cov=True)
    np.testing.assert_array_equal(powers, VALUES[1, 2])
    np.testing.assert_allclose(np.diag(block), APART[4, 4], rtol=1e-12)

    again = jm.io.read_sacc(path)
    np.testing.assert_allclose(again.log_likelihood(SPECTRA), data.log_likelihood(SPECTRA), 1e-11)
    dust = jm.Model(d=jm.ModifiedBlackbody())
    signals = (dust.predict(own.channels, {"d.amplitude": 1.0}) for own in (again, data))
    np.testing.assert_allclose(*signals, rtol=1e-7)


def test_noise_and_fiducial_files(tmp_path):
    others = {"likelihood": "hamimeche_lewis", "noise": NOISE, "fiducial": FIDUCIAL}
    data = BandPowers(CHANNELS, VALUES, WINDOWS, covariance=COVARIANCE, **others)
    (tmp_path / "a_fiducial.fits").write_text("mine")
    with pytest.raises(jm.InputError, match="overwrite"):
        jm.io.write_sacc(data, path := tmp_path / "a.fits")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]

    jm.io.write_sacc(data, path, overwrite=True)
    beside = {name: tmp_path / f"a_{name}.fits" for name in ("noise", "fiducial")}
    again = jm.io.read_sacc(path, tracers=["band3", "band1", "band2"], **beside)
    np.testing.assert_allclose(again.log_likelihood(SPECTRA), data.log_likelihood(SPECTRA), 1e-11)

    other = BandPowers(CHANNELS, VALUES, band_windows([20, 60, 90]), covariance=COVARIANCE)
    jm.io.write_sacc(other, beside["noise"], overwrite=True)
    with pytest.raises(jm.InputError, match="`noise` lacks band1 x band1"):
        jm.io.read_sacc(path, **beside)


def test_bk15_survives(real_data, tmp_path):
    maps = ["BK15_95_B", "W023_B", "P353_B"]
    data = jm.io.read_bicep_keck(real_data / "bk15/BK15_BB.dataset", maps=maps)
    jm.io.write_sacc(data, tmp_path / "a.fits")
    beside = {name: tmp_path / f"a_{name}.fits" for name in ("noise", "fiducial")}
    again, spectra = jm.io.read_sacc(tmp_path / "a.fits", **beside), np.full((3, 3, 601), 2e-6)
    np.testing.assert_allclose(again.log_likelihood(spectra), data.log_likelihood(spectra), 1e-10)


def test_a_gain_is_refused(tmp_path):
    channels = jm.Channels([*BANDS[:2], BANDS[2].adjusted(gain=1.1)], "uK_CMB")
    with pytest.raises(jm.InputError, match="cannot hold a band's `gain`"):
        jm.io.write_sacc(BandPowers(channels, VALUES, WINDOWS, covariance=APART), tmp_path / "a")
