"""The relativistic SZ effect, against SZpack, a separate integral, sum rules and its series."""

import functools
import itertools
import math
import runpy

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units
from conftest import ROOT
from hypothesis import given, strategies as st
from numpy.polynomial import Polynomial
from runs import run
from scipy import constants, integrate, optimize, special

import jaxmoments as jm
from jaxmoments.model import RelativisticSZ
from jaxmoments.seds import _relativistic_sz, relativistic_sz

MASS = 510.99895  # keV
GHZ = constants.k * 2.7255 / constants.h / 1e9  # at x = 1
I0 = 2 * (constants.k * 2.7255) ** 3 / (constants.h * constants.c) ** 2 * 1e26  # Jy/sr
NU = np.array([30.0, 70.0, 100.0, 143.0, 217.0, 353.0, 545.0, 857.0])
CHANNELS = jm.Channels(NU, "Jy/sr")
TEMPERATURE, VARIANCE = "sz.electron_temperature", "sz.omega_electron_temperature2"

# Delta I / (I0 y) at NU, from SZpack 2.0 (Chluba et al. 2012).
# fmt: off
SZPACK = {
    1: [-0.53073037, -2.33821491, -3.61088613, -3.95959182,
        -0.07245484, 6.59905851, 3.29258399, 0.18545716],
    10: [-0.51361639, -2.23437725, -3.41366251, -3.72531589,
         -0.34102255, 5.74003681, 3.67364179, 0.46547964],
    50: [-0.44801108, -1.86169430, -2.77055686, -3.05163495,
         -0.95580084, 3.42695146, 3.58543518, 1.48317373],
}
# fmt: on


def spectrum(x, temperature):
    return np.asarray(relativistic_sz(x * GHZ, temperature)) / I0


def by_integral(x, temperature):
    """Over the electron's momentum and the photon's two directions, with no kernel in between."""
    theta, (mu, weights) = temperature / MASS, special.roots_legendre(160)
    before, after = mu[:, None], mu[None, :]
    thomson = 3 / 16 * (1 + before**2 * after**2 + (1 - before**2) * (1 - after**2) / 2)

    def occupation(x):
        return np.exp(-x) / -np.expm1(-x)

    def at_momentum(p):
        gamma = np.hypot(1, p)
        doppler = 1 - p / gamma * before
        shares = np.outer(weights, weights) * thomson / (gamma**4 * doppler**3)
        ratio = (1 + p / gamma * after) / doppler
        changes = [(shares * (occupation(own * ratio) - occupation(own))).sum() for own in x]
        electrons = p**2 * np.exp((1 - gamma) / theta) / (theta * special.kve(2, 1 / theta))
        return x**3 * np.array(changes) * electrons / theta

    highest = np.sqrt((1 + 45 * theta) ** 2 - 1)
    return integrate.quad_vec(at_momentum, 0, highest, epsabs=1e-10)[0]


@functools.cache
@mp.workdps(40)
def series(xs, order):
    """The terms of the power series in keV, from the mean of `exp(z s)` with `z = d / d ln x`."""
    count, z = order + 2, Polynomial(np.array([mp.mpf(0), mp.mpf(1)]))

    def binomial(top, n):
        return math.prod(((top - k) / (k + 1) for k in range(n)), start=z**0)

    def angles(a, b):
        a0, a2, b0, b2 = (mp.mpf(2 * (n % 2 == 0)) / (n + 1) for n in (a, a + 2, b, b + 2))
        return 3 * (a0 * b0 + a2 * b2 + (a0 - a2) * (b0 - b2) / 2) / 16

    def thermal(function):
        """Its sum over electrons, as a series in theta. Its argument is gamma."""
        terms = mp.taylor(lambda e: function(1 + e) * (1 + e) * mp.sqrt(2 + e), 0, count - 1)
        return [term * mp.gamma(j + 1.5) for j, term in enumerate(terms)]

    total, means = thermal(lambda g: 1), [0 * z] * count
    for m in range(count):  # the power of beta^2
        pairs = [(a, 2 * m - a) for a in range(2 * m + 1)]
        factor = sum(binomial(z, a) * binomial(-3 - z, b) * angles(a, b) for a, b in pairs)
        speeds = thermal(lambda g, m=m: (1 - g**-2) ** m / g**4)
        means = [mean + factor * speed for mean, speed in zip(means, speeds, strict=True)]
    for j in range(count):  # divided by the number of electrons
        means[j] = (means[j] - sum(means[i] * total[j - i] for i in range(j))) / total[0]

    def at(x):
        slopes = list(mp.diffs(lambda s: 1 / mp.expm1(x * mp.exp(s)), 0, 2 * count))
        return [x**3 * mp.fdot(mean.coef, slopes) / MASS**j for j, mean in enumerate(means[1:])]

    return np.array([at(mp.mpf(x)) for x in xs], float).T


SERIES_X = 0.01, 0.5, 2.0, 3.8, 6.0, 9.0, 15.0, 25.0


def terms(temperature, order, x=SERIES_X):
    pivot = {"electron_temperature": temperature}
    found = jm.derivatives(relativistic_sz, np.array(x) * GHZ, pivot, order)
    return np.array([found[k,] / math.factorial(k) for k in range(order + 1)]) / I0


# The spectrum


@pytest.mark.parametrize("temperature", SZPACK)
def test_it_is_szpacks(temperature):
    np.testing.assert_allclose(spectrum(NU / GHZ, temperature), SZPACK[temperature], 0, 6e-9)


@pytest.mark.parametrize("temperature", [0.3, 4.0, 25.0, 50.0, 100.0])
def test_it_is_the_scattering_integral(temperature):
    x = np.array([1e-4, 0.1, 1.0, 2.3, 3.8, 6.5, 12.0, 25.0, 60.0, 200.0, 1500.0, 2e4])
    found, expected = spectrum(x, temperature), by_integral(x, temperature)
    np.testing.assert_allclose(found, expected, 0, 1e-11 * expected.max())
    np.testing.assert_allclose(found[:3], expected[:3], 1e-10)


def test_cold_gas_gives_the_y_distortion():
    nu = np.geomspace(1e-3, 1e7, 200)
    np.testing.assert_allclose(relativistic_sz(nu, 0), jm.seds.y_distortion(nu), 1e-13)


@given(st.floats(0.01, 100))
def test_photons_are_conserved_and_gain_the_known_energy(temperature):
    x, theta = np.exp(np.arange(-30, 10, 0.05)), temperature / MASS
    change = spectrum(x, temperature) * 0.05
    assert abs(change.sum()) < 1e-11 * np.abs(change).sum()
    # The mean of 4 p^2 / 3, over theta.
    gain = 4 * special.kve(3, 1 / theta) / special.kve(2, 1 / theta)
    assert (x * change).sum() / (np.pi**4 / 15) == pytest.approx(gain, rel=1e-9)


def test_derivatives_at_zero_are_the_power_series():
    exact = series(SERIES_X, 10)
    errors = np.abs(terms(0.0, 10) - exact).max(axis=1) / np.abs(exact).max(axis=1)
    np.testing.assert_array_less(
        errors[:9], [1e-14, 1e-12, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3]
    )


@pytest.mark.parametrize("temperature", [5.0, 50.0, 100.0])
def test_derivatives_of_hot_gas_are_the_integrals(temperature):
    """By Cauchy's formula, on a circle of complex temperatures."""
    x, order, radius = np.array([0.5, 3.8, 9.0, 25.0]), 6, 0.4 * temperature
    circle = np.exp(2j * np.pi * np.arange(48) / 48)
    thetas, (mu, weights) = (temperature + radius * circle) / MASS, special.roots_legendre(120)
    before, after = mu[:, None], mu[None, :]
    thomson = 3 / 16 * (1 + before**2 * after**2 + (1 - before**2) * (1 - after**2) / 2)
    values = np.zeros((len(thetas), len(x)), complex)
    step = np.arccosh(1 + 70 * temperature / MASS) / 100
    for rapidity in step * np.arange(1, 101):
        gamma, doppler = np.cosh(rapidity), 1 - np.tanh(rapidity) * before
        shares = np.outer(weights, weights) * thomson / (gamma**4 * doppler**3)
        shifted = np.multiply.outer(x, (1 + np.tanh(rapidity) * after) / doppler)
        change = np.exp(-shifted) / -np.expm1(-shifted) - 1 / np.expm1(x)[:, None, None]
        electrons = step * (gamma**2 - 1) * gamma * np.exp((1 - gamma) / thetas)
        values += np.outer(electrons, x**3 * (shares * change).sum(axis=(1, 2)))
    values /= (thetas**2 * special.kve(2, 1 / thetas))[:, None]
    exact = np.fft.fft(values, axis=0).real[: order + 1] / 48 / radius ** np.c_[: order + 1]
    errors = np.abs(terms(temperature, order, x) - exact).max(axis=1) / np.abs(exact).max(axis=1)
    np.testing.assert_array_less(errors, np.logspace(-12, -6, order + 1))


def test_below_zero_it_follows_the_series():
    exact = series(SERIES_X, 10)
    for temperature, tolerance in {-0.1: 1e-11, -1.0: 1e-9, -5.0: 1e-5}.items():
        expected = temperature ** np.arange(11) @ exact
        np.testing.assert_allclose(
            spectrum(np.array(SERIES_X), temperature), expected, 0, tolerance
        )


@pytest.mark.parametrize("temperature", [-100.0, -5.001, 100.001, 1e8, np.inf, np.nan])
def test_beyond_its_range_it_is_nan_and_so_are_its_derivatives(temperature):
    assert np.isnan(terms(temperature, 2, [1.0, 2e4])).all()
    with pytest.raises(jm.InputError, match=r"in keV, and must be from -5 to 100|finite"):
        RelativisticSZ(temperature)


def test_its_slope_in_frequency():
    nu = np.array([1.0, 217.0, 3000.0, 1e7])
    slope = jax.vmap(jax.grad(relativistic_sz), (0, None))(nu, 20.0)
    higher, lower = (relativistic_sz(nu * (1 + step), 20.0) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (higher - lower) / (2e-5 * nu), 1e-7)


def test_arguments_broadcast_and_may_be_quantities():
    table = relativistic_sz(NU, np.array([[1], [10]]))
    np.testing.assert_allclose(table / I0, [SZPACK[1], SZPACK[10]], 0, 6e-9)
    np.testing.assert_allclose(relativistic_sz(NU * units.GHz, 1e4 * units.eV), table[1], 1e-13)
    assert RelativisticSZ(8e3 * units.eV).params == {"electron_temperature": 8.0}
    for call in (RelativisticSZ, functools.partial(relativistic_sz, 100.0)):
        with pytest.raises(jm.InputError, match="Give it in keV"):
            call(1e8 * units.K)


def test_float32_is_accurate_and_does_not_spoil_float64():
    nu, temperatures = np.geomspace(0.1, 1e7, 77), np.array([[0.0], [7.0], [100.0]])
    with jax.enable_x64(False):
        narrow = relativistic_sz(nu, temperatures)
    wide = np.asarray(relativistic_sz(nu, temperatures))
    assert narrow.dtype == jnp.float32
    np.testing.assert_allclose(narrow, wide, 0, 3e-6 * wide.max())
    np.testing.assert_allclose(spectrum(NU[:7] / GHZ, 50), SZPACK[50][:7], 0, 6e-9)


def test_the_script_makes_the_table():
    script = runpy.run_path(str(ROOT / "tools" / "fit_relativistic_sz.py"))
    if not script["IS_PRECISE"]:
        pytest.skip("NumPy's long double is float64 here")
    np.testing.assert_allclose(script["coefficients"](), _relativistic_sz._coefficients(), 0, 1e-14)


# The component


def test_second_moments_fit_two_temperatures_far_better(executor):
    data = 1e-4 * (relativistic_sz(NU, 5.0) + relativistic_sz(NU, 15.0)) / 2
    one, two = (jm.fit(jm.Model(sz=RelativisticSZ(order=n)), CHANNELS, data, 1.0) for n in (0, 2))
    assert one.converged and two.converged
    assert np.sqrt(one.chi2 / two.chi2) > 10
    assert two.params["sz.amplitude"] == pytest.approx(1e-4, rel=1e-3)
    assert two.params[TEMPERATURE] == pytest.approx(10, rel=0.01)
    assert two.params[VARIANCE] == pytest.approx(25, rel=0.1)


@pytest.mark.slow
def test_moments_are_weighted_by_y_and_converge():
    temperatures, y = np.array([5.0, 15.0]), np.array([3e-5, 1e-5])
    exact, errors = y @ relativistic_sz(NU, temperatures[:, None]), []
    for order in (0, 2, 4, 6):
        moments = {
            f"sz.omega_electron_temperature{k}": y @ (temperatures - 7.5) ** k / y.sum()
            for k in range(2, order + 1)
        }
        model = jm.Model(sz=RelativisticSZ(7.5, order=order, amplitude=y.sum()))
        errors.append(np.abs(model.predict(CHANNELS, moments) - exact).max())
    assert all(later < earlier / 5 for earlier, later in itertools.pairwise(errors))


def test_a_noisy_map_crosses_zero_and_a_bad_pivot_fails_alone():
    truth = np.r_[np.zeros(20), np.linspace(1, 90, 20)]
    data = np.random.default_rng(0).normal(1e-4 * relativistic_sz(NU[:, None], truth), 2e3)
    starts = np.r_[np.full(39, 5.0), 101.0]
    result = jm.fit(jm.Model(sz=RelativisticSZ(starts)), CHANNELS, data, 2e3)
    assert result.converged[:-1].all() and result.status[-1] == jm.fitting.Status.NOT_FINITE
    assert 5 < (result.params[TEMPERATURE] < 0).sum() < 15
    for pixel in range(0, 39, 3):

        def residuals(p, pixel=pixel):
            return (1e-4 * p[0] * np.asarray(relativistic_sz(NU, p[1])) - data[:, pixel]) / 2e3

        best = optimize.least_squares(residuals, [1, truth[pixel] + 1], xtol=1e-12, ftol=1e-12)
        difference = result.params[TEMPERATURE][pixel] - best.x[1]
        assert abs(difference) < 0.01 * result.errors[TEMPERATURE][pixel]


def test_a_fit_that_meets_the_end_of_the_range_says_so():
    edge, slope = jax.jvp(functools.partial(relativistic_sz, NU), (100.0,), (30.0,))
    data = np.tile(1e-4 * (edge + slope)[:, None], 2)
    assert not jm.fit(jm.Model(sz=RelativisticSZ()), CHANNELS, data, 2e3).converged.any()


@pytest.mark.slow
def test_through_bands():
    channels = jm.Channels(
        [jm.Bandpass.top_hat(nu, fractional_width=0.3) for nu in NU[2:7]], "uK_CMB"
    )
    model = jm.Model(sz=RelativisticSZ(12.0, amplitude=1e-4))
    data = model.predict(channels, {})
    assert np.abs(data / model.predict(jm.Channels(NU[2:7], "uK_CMB"), {}) - 1).min() > 1e-3
    result = jm.fit(jm.Model(sz=RelativisticSZ()), channels, data, 0.01)
    assert result.params[TEMPERATURE] == pytest.approx(12.0, rel=1e-6)


@pytest.mark.slow
def test_a_posterior_is_that_on_a_grid():
    data, sigma = 1e-4 * np.asarray(relativistic_sz(NU, 2.0)), 1e4
    priors = {TEMPERATURE: dist.Uniform(0.0, 30.0), "sz.amplitude": dist.Normal(1e-4, 1e-4)}
    model = jm.Model(sz=RelativisticSZ())
    posterior = jm.sample(model, CHANNELS, data, sigma, key=0, priors=priors)
    grid, y = np.arange(0.025, 30, 0.05), np.linspace(0.7e-4, 1.3e-4, 201)
    misfit = (np.multiply.outer(y, relativistic_sz(NU, grid[:, None])) - data) / sigma
    density = np.exp(-((misfit**2).sum(axis=-1) + (y[:, None] / 1e-4 - 1) ** 2) / 2).sum(axis=0)
    mean = np.average(grid, weights=density)
    width = np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert posterior.converged
    assert posterior.mean[TEMPERATURE] == pytest.approx(mean, abs=0.1 * width)
    assert posterior.std[TEMPERATURE] == pytest.approx(width, rel=0.1)


def test_it_is_saved_and_loaded(tmp_path):
    data = 1e-4 * relativistic_sz(NU, 9.0)
    result = jm.fit(jm.Model(sz=RelativisticSZ(order=2)), CHANNELS, data, 1.0)
    jm.io.save(result, tmp_path / "sz.jmz")
    again = jm.io.load(tmp_path / "sz.jmz")
    assert type(again.model.components["sz"]) is RelativisticSZ
    np.testing.assert_allclose(again.model.predict(CHANNELS, again.params), data, 1e-6)


def test_in_a_run_file(in_a_new_folder, without_figures):
    np.savetxt("cluster.txt", np.c_[NU, 1e-4 * I0 * np.array(SZPACK[10]), np.ones(8)])
    text = '[data]\ntable = "cluster.txt"\nunit = "Jy/sr"\n'
    text += '[components.sz]\nsed = "relativistic_sz"\nelectron_temperature = 4\norder = 2\n'
    found = {name: entry["value"] for name, entry in run(text)["params"].items()}
    assert [found[TEMPERATURE], found[VARIANCE]] == pytest.approx([10, 0], abs=1e-3)
    assert found["sz.amplitude"] == pytest.approx(1e-4, rel=1e-6)
