"""SACC files as other pipelines write them, and the warning when a fit of r is poor."""

import numpy as np
import pytest
import sacc
from astropy import units
from test_band_powers import (
    CHANNELS,
    DATA,
    DENSE,
    ELL,
    KNOX,
    MODEL,
    NU,
    SIGNAL,
    TEMPLATES,
    TOTAL,
    VALUES,
    WINDOWS,
    I,
    J,
)

import jaxmoments as jm
from jaxmoments import analysis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CENTRES = np.array([45.0, 75.0, 109.0])
ON_D_L = (WINDOWS > 0) / (WINDOWS > 0).sum(axis=1, keepdims=True)


def written(folder, windows=WINDOWS, centres=lambda pair: CENTRES, stray=0.0):
    file, window = sacc.Sacc(), sacc.BandpowerWindow(ELL, windows.T)
    for place, nu in enumerate(NU):
        grid, band = np.r_[0.01, nu * np.linspace(0.9, 1.1, 41)], 1.0 * (np.arange(42) == 21)
        if stray and place == 3:
            band = np.r_[stray, np.ones(41)]
        file.add_tracer("NuMap", f"b{place}", 2, grid, band, ELL, ELL**0, map_unit="uK_CMB")
    for pair, (i, j) in enumerate(zip(I, J, strict=True)):
        file.add_ell_cl("cl_bb", f"b{i}", f"b{j}", centres(pair), SIGNAL[i, j] @ WINDOWS.T, window)
    file.add_covariance(DENSE.reshape(30, 30))
    file.save_fits(str(folder / "a.fits"), overwrite=True)
    return folder / "a.fits"


def fit(data):
    return analysis.TensorLikelihood(MODEL, data, **TEMPLATES).fit()


def test_windows_that_act_on_d_l(tmp_path):
    path = written(tmp_path, ON_D_L)
    assert fit(jm.io.read_sacc(path, windows="D_l")).params["r"] == pytest.approx(0.01, rel=1e-5)
    with pytest.warns(jm.AccuracyWarning, match="poor.*C_l or D_l"):
        assert fit(jm.io.read_sacc(path, windows="C_l")).params["r"] > 1
    with pytest.raises(jm.InputError, match="may be C_l or D_l"):
        jm.io.read_sacc(path)
    with pytest.warns(jm.AccuracyWarning, match="poor.*C_l or D_l"):
        fit(jm.io.read_sacc(written(tmp_path), windows="D_l"))
    with pytest.raises(jm.InputError, match='"C_l" or "D_l"'):
        jm.io.read_sacc(path, windows="dl")


def test_a_chi_square_beyond_chance_is_pointed_out():
    tight = analysis.BandPowers(CHANNELS, VALUES, WINDOWS, covariance=KNOX * fit(DATA).chi2 / 125)
    with pytest.warns(UserWarning, match="chi2 125 for 25.*higher order"):
        fit(tight)


@pytest.mark.parametrize("step", [1e-9, 0.01, 0.2])
def test_effective_multipoles_may_differ_between_pairs(tmp_path, step):
    path = written(tmp_path, centres=lambda pair: CENTRES + step * (pair - 4))
    np.testing.assert_allclose(jm.io.read_sacc(path).values, SIGNAL @ WINDOWS.T)
    part = jm.io.read_sacc(path, ell_range=(75, 200))
    np.testing.assert_allclose(part.values, SIGNAL @ WINDOWS[1:].T)


def test_other_bins_stay_apart(tmp_path):
    path = written(tmp_path, centres=lambda pair: CENTRES + 10 * (pair == 0))
    assert jm.io.read_sacc(path).values.shape == (4, 4, 6)


def test_a_range_for_a_tracers_band(tmp_path):
    path = written(tmp_path, stray=0.01)
    with pytest.warns(jm.AccuracyWarning, match="out-of-band"):
        jm.io.read_sacc(path)
    for given in ((10, 500), {"b3": (100, 200)}):
        channels = jm.io.read_sacc(path, frequency_range=given).channels
        np.testing.assert_allclose(channels.frequencies, NU)
    with pytest.raises(jm.InputError, match="Unknown tracer"):
        jm.io.read_sacc(path, frequency_range={"b9": (100, 200)})


def test_a_sky_fraction_is_converted_or_refused():
    half = analysis.BandPowers(
        CHANNELS, VALUES, WINDOWS, expected=TOTAL, sky_fraction=50 * units.percent
    )
    assert half.log_likelihood(SIGNAL) == pytest.approx(float(DATA.log_likelihood(SIGNAL)))
    with pytest.raises(jm.InputError, match="`sky_fraction` is for `expected`"):
        analysis.BandPowers(CHANNELS, VALUES, WINDOWS, covariance=KNOX, sky_fraction=0.5)
    with pytest.raises(jm.InputError, match="has the unit"):
        analysis.measure_spectra(np.ones((1, 48)) * units.uK, lmax=4)
