"""Errors of what pixels share, where a run file smooths the maps and so correlates their noise."""

import healpy
import numpy as np
import pytest
from runs import COMPONENT, NU, maps_in, run, synchrotron
from shared import CASES, pulls

from jaxmoments.cli.commands import _fit

NSIDE = 16
HEIGHT = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
SKY = synchrotron(500 + 200 * HEIGHT, -3.1)


@pytest.fixture(autouse=True)
def in_parts(in_a_new_folder, without_figures, monkeypatch):
    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 2**14)


def text(data, keys, beams=(0.0, 0.0, 0.0, 0.0)):
    lines = f'[data]\nunit = "uK_RJ"\ncalibration = [0, 0.05, 0, 0]\n{keys}\n'
    for place, (nu, row, beam) in enumerate(zip(NU, data, beams, strict=True)):
        healpy.write_map(f"{place}.fits", row, column_units="uK_RJ", overwrite=True)
        lines += f'[[data.maps]]\nfile = "{place}.fits"\nfrequency = {nu}\nsigma = 1.0\n'
        lines += f"fwhm = {beam}\n" if "fwhm" in keys else ""
    return lines + "offset_rms = 5.0\n" + COMPONENT + '[shared]\n"sync.beta" = "sky"\n'


def errors(summary, folder):
    index = maps_in(folder)["sync.beta"][1, 0]
    return index, summary["gains"]["error"][1], summary["offsets"]["error"][3]


@pytest.mark.parametrize("keys", ["fwhm = 900.0", "fwhm = 1200.0\nnside = 8"])
def test_smoothing_a_smooth_sky_neither_adds_nor_loses_information(keys):
    data = np.random.default_rng(0).normal(SKY, 1.0)
    expected = errors(run(text(data, ""), out="plain"), "plain")
    np.testing.assert_allclose(errors(run(text(data, keys)), "out"), expected, rtol=0.06)


@pytest.mark.slow
def test_maps_that_are_smoothed_by_different_amounts():
    """The smoothed ones get too much weight, so the errors are not those of the plain maps."""
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        lines = text(rng.normal(SKY, 1.0), "fwhm = 500.0", beams=(500.0, 480.0, 400.0, 0.0))
        summary = run(lines, "--overwrite")
        values = maps_in("out")["sync.beta"][0, 0], summary["gains"]["value"][1]
        found.append([(*values, summary["offsets"]["value"][3]), errors(summary, "out")])
    values, quoted = np.moveaxis(found, 1, 0)
    np.testing.assert_allclose(values.std(axis=0), quoted.mean(axis=0), rtol=0.28)


@pytest.mark.slow
@pytest.mark.optimised
def test_pulls_of_smoothed_maps_with_a_prior_in_each_pixel(monkeypatch):
    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 2**24)
    found = pulls(CASES["gains"], 12 * 32**2, 10, 40, smooth=True)
    assert abs(found.mean(axis=0)).max() < 0.55
    np.testing.assert_allclose(np.sqrt((found**2).mean()), 1, atol=0.25)


def test_a_masked_source_is_not_smoothed_into_its_surroundings():
    data, mask = SKY.copy(), np.ones(len(HEIGHT))
    data[0, 1500], mask[1500] = 1e7, 0
    healpy.write_map("mask.fits", mask)
    run(text(data, 'fwhm = 900.0\nmask = "mask.fits"'))
    index = maps_in("out")["sync.beta"][0]
    assert np.mean(index == healpy.UNSEEN) < 0.02
    np.testing.assert_allclose(index[index != healpy.UNSEEN], -3.1, atol=1e-4)
