"""`BandPowers.ell` is the mean of each window, and `covariance` is the one that was given."""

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
