"""Power spectra of moments, against 3j symbols, a log-normal closed form and simulated maps."""

import functools
import math
from fractions import Fraction

import healpy
import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special

import jaxmoments as jm
from jaxmoments import analysis

A, FIRST, SECOND = "sync.amplitude", "sync.coefficient_beta1", "sync.coefficient_beta2"
MODEL = jm.Model(sync=jm.Synchrotron(order=2))
NU = np.array([10.0, 30.0, 70.0])
CHANNELS, LOG = jm.Channels(NU, "uK_RJ"), np.log(NU / 30)
SHAPE = np.outer((NU / 30) ** -3, (NU / 30) ** -3)[..., None]


@functools.cache
def three_j_squared(a, b, c, m):
    """(a b c; m 0 -m), by Racah's sum in whole numbers."""
    if not abs(a - b) <= c <= a + b or min(a, c) < m:
        return 0.0
    f = math.factorial
    lows = range(max(0, b - c - m, a - c), min(a + b - c, a - m, b) + 1)
    total = sum(
        Fraction(
            (-1) ** k,
            math.prod(map(f, (k, a + b - c - k, a - m - k, b - k, c - b + m + k, c - a + k))),
        )
        for k in lows
    )
    front = math.prod(map(f, (a + b - c, a - b + c, b + c - a, a + m, a - m, b, b, c + m, c - m)))
    return float(total**2 * Fraction(front, f(a + b + c + 1)))


@given(st.integers(0, 2**16), st.booleans())
def test_the_product_of_two_fields_is_the_sum_over_3j_symbols(seed, is_polarised):
    rng = np.random.default_rng(seed)
    amplitude, index = rng.random((2, 9)), rng.random(7)
    expected = np.zeros((2, 13))
    for a, b, c in np.ndindex(9, 7, 13):
        rows = amplitude[::-1] if (a + b + c) % 2 else amplitude
        weight = (2 * a + 1) * (2 * b + 1) * three_j_squared(a, b, c, 2 * is_polarised)
        expected[:, c] += weight * rows[:, a] * index[b] / (4 * np.pi)
    rows = slice(None) if is_polarised else 0
    found = analysis.gaussian_spectra(MODEL, {A: amplitude[rows], "sync.beta": index}, lmax=12)
    np.testing.assert_allclose(found[FIRST, FIRST], expected[rows], atol=1e-12)
    variance = (2 * np.arange(7) + 1) @ index / (4 * np.pi)
    np.testing.assert_allclose(found[A, SECOND][..., :9], variance * amplitude[rows])
    assert set(found) == {(A, A), (FIRST, FIRST), (A, SECOND)}


@pytest.mark.parametrize("is_polarised", [False, True])
def test_a_uniform_index_keeps_a_steep_spectrum_to_multipole_2000(is_polarised):
    amplitude = (np.arange(2001) > 1) * np.maximum(np.arange(2001), 1.0) ** -2.7
    amplitude = np.array([amplitude, amplitude / 2]) if is_polarised else amplitude
    found = analysis.gaussian_spectra(MODEL, {A: amplitude, "sync.beta": [4 * np.pi, 0, 0]})
    np.testing.assert_allclose(found[FIRST, FIRST][..., 2:], amplitude[..., 2:], rtol=1e-6)


@pytest.mark.slow
def test_high_orders_reach_the_log_normal_closed_form():
    """For two parameters at once: each is an index, so that their variances add."""
    ell = np.arange(12)
    amplitude, first, second = 1 / (1.0 + ell) ** 2, 0.01 / (1.0 + ell) ** 3, 0.002 / (1.0 + ell)

    def sed(nu, a, b):
        return nu ** (a + b)

    model = jm.Model(x=jm.Component(sed, {"a": -0.5, "b": -0.5}, nu0=30.0, order=10))
    fields = {"x.amplitude": amplitude, "x.a": first, "x.b": second}
    found = analysis.cross_spectra(model, CHANNELS, analysis.gaussian_spectra(model, fields))
    x, weights = special.roots_legendre(100)
    legendre = special.eval_legendre(ell[:, None], np.append(x, 1.0))
    own, index = ((2 * ell + 1) * c @ legendre / (4 * np.pi) for c in (amplitude, first + second))
    squares = np.add.outer(LOG**2, LOG**2)[..., None] * index[-1] / 2
    product = own[:-1] * np.exp(squares + np.outer(LOG, LOG)[..., None] * index[:-1])
    np.testing.assert_allclose(
        found, SHAPE * (2 * np.pi * weights * product @ legendre[:, :-1].T), 1e-9
    )


def test_the_spectra_of_moment_maps_give_those_of_the_channels():
    model, ell = MODEL.with_order(6), np.arange(24)
    fields = {
        A: [1 / (1.0 + ell) ** 2, 0.3 / (1.0 + ell) ** 2],
        "sync.beta": 0.01 / (1.0 + ell) ** 2,
    }
    sky = jm.sky.gaussian_sky(model, fields, nside=16, seed=0)
    maps = np.array(model.with_order(0).predict(CHANNELS, sky))
    names = analysis.moment_spectra(model, CHANNELS)
    moments = {name: sky[A] * (sky["sync.beta"] + 3) ** k for k, name in enumerate(names)}
    found = analysis.cross_spectra(model, CHANNELS, analysis.measure_spectra(moments, lmax=30))
    first, last = ([0 * q, q, u] for q, u in maps[::2])
    expected = healpy.anafast(first, last, lmax=30)[1:3]
    np.testing.assert_allclose(found[0, 2], expected, rtol=1e-5)
    np.testing.assert_allclose(analysis.measure_spectra(maps, lmax=30)[2, 0], expected, rtol=1e-10)


@pytest.mark.slow
def test_simulated_skies_have_the_closed_form_in_e_and_b():
    ell = np.arange(12)
    fields = {A: [(ell > 1) / (1.0 + ell), 0 * ell], "sync.beta": 0.01 / (1.0 + ell)}
    skies = (jm.sky.gaussian_sky(MODEL, fields, nside=16, seed=seed) for seed in range(300))
    products = [[sky[A] * (sky["sync.beta"] + 3)] for sky in skies]
    measured = np.array(
        [analysis.measure_spectra(m, lmax=20, iterations=1)[0, 0] for m in products]
    )
    expected = analysis.gaussian_spectra(MODEL, fields, lmax=20)[FIRST, FIRST]
    misses = (measured.mean(axis=0) - expected)[:, 2:] / measured.std(axis=0)[:, 2:] * 300**0.5
    assert np.abs(misses).max() < 3.5


def test_a_pair_in_both_orders_is_not_symmetrised():
    found = analysis.cross_spectra(MODEL, CHANNELS, {(A, FIRST): 2.0, (FIRST, A): 5.0})
    np.testing.assert_allclose(found, SHAPE[..., 0] * np.add.outer(5 * LOG, 2 * LOG), atol=1e-12)


def test_the_gradient_along_the_index_and_the_pivot():
    def power(scale, pivot):
        spectra = analysis.gaussian_spectra(MODEL, {A: np.ones(6), "sync.beta": scale * np.ones(4)})
        return analysis.cross_spectra(MODEL, CHANNELS, spectra, params={"sync.beta": pivot})[
            0, 0, 3
        ]

    along_scale, along_pivot = jax.jit(jax.grad(power, (0, 1)))(0.01, -3.0)
    assert along_scale == pytest.approx((power(0.01, -3.0) - power(0.0, -3.0)) / 0.01)
    assert along_pivot == pytest.approx(2 * LOG[0] * power(0.01, -3.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.cross_spectra(MODEL, CHANNELS, {A: 1.0}), "pair of names"),
        (lambda: analysis.cross_spectra(MODEL, CHANNELS, {(A, "sync.omega_beta1"): 1}), FIRST),
        (lambda: analysis.gaussian_spectra(MODEL, {"sync.beta": np.ones(5)}), "has none"),
        (lambda: analysis.gaussian_spectra(MODEL, {A: [np.inf, 1, 1]}), "l = 0"),
        (
            lambda: analysis.gaussian_spectra(MODEL.with_order(1), {A: NU, "sync.beta": NU}),
            "order 2",
        ),
        (lambda: analysis.measure_spectra(np.full((1, 48), np.nan), lmax=3), "full sky"),
        (lambda: analysis.measure_spectra(np.ones((1, 48)), lmax=9), "2 to 5"),
        (lambda: analysis.band_windows([2, 9, 9]), "rising"),
        (lambda: analysis.moment_spectra(jm.Model(s=jm.Synchrotron(-NU)), CHANNELS), "is a map"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
