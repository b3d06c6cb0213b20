"""The windows of band-powers: their mean multipoles, and beams in them; and their covariance."""

import bmodes
import healpy
import numpy as np
import pytest

import jaxmoments as jm
from jaxmoments import analysis

ELL, EDGES = np.arange(90), [2, 10, 30, 90]
ONE = jm.Channels([100.0], "uK_CMB")


def band_powers(windows):
    count = len(windows)
    return analysis.BandPowers(
        ONE, np.ones((1, 1, count)), windows, covariance=np.ones((1, 1, count))
    )


def test_a_flat_bin_has_its_middle_whichever_spectrum_it_averages():
    of_d_ell = analysis.band_windows(EDGES)
    of_c_ell = (of_d_ell > 0) / np.diff(EDGES)[:, None]
    for windows in of_d_ell, of_c_ell:
        np.testing.assert_allclose(band_powers(windows).ell, [5.5, 19.5, 59.5])


def test_negative_lobes_count_as_negative():
    window = np.zeros(90)
    window[[20, 60, 80]] = 1.0, 0.1, -0.1
    assert band_powers(window[None]).ell == pytest.approx([18.0])


def test_bk15(real_data):
    data = jm.io.read_bicep_keck(real_data / "bk15/BK15_BB.dataset")
    table = np.loadtxt(real_data / "bk15/windows/BK15_bpwf_bin1.txt")
    assert data.ell[0] == pytest.approx(
        np.average(table[:, 0], weights=table[:, 1:].sum(1)), abs=0.3
    )


@pytest.mark.parametrize("binning", ["C_l", "D_l"])
def test_a_purified_bin_lies_within_its_edges(binning):
    z, rng = healpy.pix2vec(16, np.arange(3072))[2], np.random.default_rng(0)
    weights = np.sin(np.pi / 2 * np.clip((abs(z) - 0.3) / 0.4, 0, 1)) ** 2
    data = analysis.measure_band_powers(
        ONE, rng.normal(size=(2, 1, 2, 3072)), edges=[2, 10, 20, 30, 40], weights=weights,
        purify=True, pixel_window=False, binning=binning,
    )  # fmt: skip
    np.testing.assert_allclose(data.ell, [5.5, 14.5, 24.5, 34.5], atol=2)


def test_the_covariance_is_the_one_given():
    root, values = np.random.default_rng(0).normal(size=(3, 5)), np.array([[[1.0, np.nan, 1.0]]])
    given = (root @ root.T).reshape(1, 3, 1, 3)
    data = analysis.BandPowers(ONE, values, analysis.band_windows(EDGES), covariance=given)
    given[:, 1], given[..., 1] = np.nan, np.nan
    np.testing.assert_allclose(data.covariance, given)


@pytest.mark.slow
def test_beams_in_the_windows_do_not_bias_free_spectra():
    """Each pair is scaled by its response to a flat `D_l`, and these foregrounds are not flat."""
    fwhm = [
        70.5,
        58.5,
        51.1,
        47.1,
        43.8,
        41.5,
        37.8,
        33.6,
        30.8,
        28.9,
        28.6,
        24.7,
        22.5,
        20.9,
        17.9,
    ]
    (i, j), ell, model = np.triu_indices(15), bmodes.ELL, bmodes.SKY
    beams = np.exp(-np.outer(np.radians(fwhm) ** 2 / 3600, ell * (ell + 1)) / np.log(2**16))
    laws = {"dust": bmodes.power_law(100.0, -1.0), "sync": bmodes.power_law(2.0, -1.6)}
    spectra = {(f"{label}.amplitude",) * 2: law for label, law in laws.items()}
    sky = np.asarray(analysis.cross_spectra(model, bmodes.CHANNELS, spectra)) + bmodes.LENSING
    smoothed = sky * beams[:, None] * beams[None]
    total = smoothed + bmodes.NOISE
    products = total[i][:, i] * total[j][:, j] + total[i][:, j] * total[j][:, i]
    data = analysis.BandPowers(
        bmodes.CHANNELS,
        smoothed @ bmodes.WINDOWS.T,
        (beams[i] * beams[j])[:, None] * bmodes.WINDOWS[None],
        covariance=products @ (bmodes.WINDOWS**2 / (2 * ell + 1)).T,
    )
    best = bmodes.fit(data)
    assert abs(best.params["r"]) < 0.1 * best.errors["r"]
