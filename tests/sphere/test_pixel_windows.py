"""Pixel windows, against HEALPix's tables and against averaging over finer pixels."""

import healpy
import numpy as np
import pytest
from car import car_wcs

from jaxmoments._sphere import Healpix, Sphere, grid_of, pixel_window, random_modes

# HEALPix's pixel_window_n*.fits at l = 2, nside, 2 nside and 3 nside - 1: T, and polarisation.
TABLES = {
    4: [[0.9827826, 0.9435346, 0.8085555, 0.6722005], [0.994249, 0.9546315, 0.8183706, 0.680699]],
    32: [[0.9997271, 0.9529074, 0.8249176, 0.6494766], [0.999909, 0.9530823, 0.825073, 0.649605]],
    128: [
        [0.9999829, 0.9539387, 0.8267345, 0.6471217],
        [0.9999943, 0.9539496, 0.8267442, 0.6471297],
    ],
    1024: [
        [0.9999998, 0.9542451, 0.8272798, 0.6464505],
        [0.9999999, 0.9542452, 0.8272799, 0.6464506],
    ],
}


@pytest.mark.parametrize("nside", TABLES)
@pytest.mark.parametrize("spin", [0, 2])
def test_healpixs_tables(nside, spin):
    window = pixel_window(Healpix(nside), 3 * nside - 1, spin)[[2, nside, 2 * nside, -1]]
    np.testing.assert_allclose(window**2, np.square(TABLES[nside][spin // 2]), rtol=1e-4)


def test_the_healpix_window_is_what_averaging_does():
    modes = random_modes(np.ones(65), np.random.default_rng(8))
    averaged = healpy.ud_grade(healpy.alm2map(modes, 512), 32)
    ratios = healpy.alm2cl(healpy.map2alm(averaged, 64), modes) / healpy.alm2cl(modes)
    window = pixel_window(Healpix(32), 64)
    found, expected = (each[5:].reshape(6, 10).mean(1) for each in (ratios, window))
    np.testing.assert_allclose(found, expected, rtol=3e-3)


@pytest.mark.parametrize("latitude", [0.0, 60.0])
def test_the_car_window_is_the_variance_that_averaging_leaves(latitude):
    """Summed over all modes of one multipole, in a pixel that is divided 40 times each way."""
    ell, grid = 30, grid_of((1, 1), car_wcs(4.0, (0.0, latitude)))
    fine = grid_of((40, 40), car_wcs(0.1, (1.95, latitude - 1.95)))
    modes = np.zeros((2, ell + 1, 1, healpy.Alm.getsize(ell)), complex)
    for m in range(ell + 1):
        modes[:, m, 0, healpy.Alm.getidx(ell, ell, m)] = np.array([1, 1j]) / 2**0.5 if m else [1, 0]
    means = np.average(Sphere(fine, ell).maps(modes, 0), -1, fine.areas)
    expected = (means**2).sum() * 4 * np.pi / (2 * ell + 1)
    assert pixel_window(grid, ell)[ell] ** 2 == pytest.approx(expected, rel=1e-3)
