"""Sizes past the limits are refused before anything is compiled."""

import numpy as np
import pytest

import jaxmoments as jm

MANY = {f"p{letter}": 1.0 for letter in "abcdefghijklmnopqrst"}
CHANNELS = jm.Channels(np.linspace(30, 3000, 400), "Jy/sr")


def sed(nu, **params):
    raise AssertionError("It must not even be traced.")


def large_fit():
    model = jm.Model(own=jm.Component(sed, {"a": 1.0, "b": 1.0}, nu0=30.0, order=25))
    return jm.fit(model, CHANNELS, np.ones(400), 1.0)


def long_windows():
    one, windows = np.ones((1, 1, 1)), np.ones((1, 20_002))
    return jm.analysis.BandPowers(jm.Channels([90.0], "K_CMB"), one, windows, covariance=one)


def many_nodes():
    band = jm.Bandpass(np.linspace(90, 110, 10_000), np.ones(10_000), tolerance=0)
    return jm.Channels([band] * 101, "K_CMB")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Synchrotron(order=10**9), "at most 32"),
        (lambda: jm.Synchrotron(order={"beta": 33}), "at most 32"),
        (lambda: jm.derivatives(sed, 30.0, MANY, order=30), "1,000 terms"),
        (lambda: jm.Component(sed, MANY, nu0=30.0, order=30), "1,000 terms"),
        (lambda: jm.Channels(np.ones(20_001), "K_RJ"), "20,000 channels"),
        (lambda: jm.Bandpass(np.ones(200_001), np.ones(200_001)), "200,000 rows"),
        (many_nodes, "1,000,000"),
        (large_fit, "limit is 200"),
        (lambda: jm.analysis.band_windows([2, 10**9]), "multipole 20,000"),
        (lambda: jm.analysis.band_windows([2, 10**30]), "multipole 20,000"),
        (lambda: jm.analysis.band_windows(range(2, 10**12)), "multipole 20,000"),
        (lambda: jm.analysis.band_windows([2, 10], lmax=10**9), "20,000"),
        (lambda: jm.analysis.measure_spectra(np.ones((1, 48)), lmax=10**9), "20,000"),
        (lambda: jm.sky.MixedBlackbodies(np.ones(48)).multipoles(CHANNELS, 10**9), "20,000"),
        (long_windows, "multipole 20,000"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
