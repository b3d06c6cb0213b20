"""Spin moments, against sums over emitters and against SciPy with complex arithmetic."""

import numpy as np
import numpyro.distributions as dist
import pytest
import skies
import workloads
from hypothesis import given, strategies as st
from scipy.optimize import least_squares

import jaxmoments as jm

pytestmark = pytest.mark.usefixtures("executor")

NU = np.array(skies.PICO.frequencies, float)
CHANNELS, PIXELS = skies.CHANNELS, 200
SIGMA = skies.SIGMA / 20


def rows(polarisation, axis=0):
    return np.stack([polarisation.real, polarisation.imag], axis=axis)


def as_complex(rows):
    return rows[-2] + 1j * rows[-1]


class Clouds:
    """Two on each line of sight, with their own angles and temperatures."""

    def __init__(self, seed=0, spread=1.5, second=None):
        rng = np.random.default_rng(seed)
        angles = rng.uniform(0, np.pi, PIXELS) + rng.uniform(-0.5, 0.5, (2, PIXELS))
        self.weights = rng.uniform(200, 400, (2, PIXELS)) * np.exp(2j * angles)
        if second is not None:
            self.weights[1] = second * self.weights[0]
        self.temperatures = 20 + spread * np.array([[-1], [1]]) * rng.uniform(0.5, 1, (2, PIXELS))
        self.cmb = rng.normal(0, 0.5, PIXELS) + 1j * rng.normal(0, 0.5, PIXELS)
        spectra = workloads.dust(NU[:, None, None], 1.55, self.temperatures)
        self.signal = (self.weights * spectra).sum(axis=1) + self.cmb
        self.noise = SIGMA[:, None] * as_complex(rng.normal(size=(2, len(NU), PIXELS)))

    def coefficient(self, power, pivot=20.0):
        return (self.weights * (pivot / self.temperatures - 1) ** power).sum(axis=0)


def model(order, fixed=("beta", "temperature")):
    dust = jm.ModifiedBlackbody(order={"temperature": order}, fixed=fixed)
    return jm.Model(cmb=jm.CMB(), dust=dust)


FREE = model(2, ("beta",))
PRIORS = {
    "flat": {"dust.temperature": dist.Normal(20.0, 3.0)},
    "omega": {"dust.temperature": dist.Normal(20.0, 3.0), "*.omega_*": dist.Normal(0.01, 0.1)},
}


def fit(model, polarisation, priors=None):
    return jm.fit(model, CHANNELS, rows(polarisation, 1), SIGMA, stokes="QU", priors=priors)


def test_moments_about_a_fixed_pivot_are_the_sums_over_the_clouds():
    sky = Clouds()
    result = fit(model(6), sky.signal)
    spin = model(6).spin_moments(result.params)
    for power in (1, 2):
        found = as_complex(result.params[f"dust.coefficient_temperature{power}"])
        np.testing.assert_allclose(found, sky.coefficient(power), atol=1e-4)
        expected = sky.coefficient(power) / sky.coefficient(0)
        np.testing.assert_allclose(spin[f"dust.omega_temperature{power}"], expected, atol=1e-6)


def test_a_free_pivot_takes_the_real_part_and_the_first_moment_turns_the_angle():
    sky = Clouds()
    result = fit(FREE, sky.signal, {"dust.temperature": dist.Normal(20.0, 1e3)})
    mean = 1 / ((sky.weights / sky.temperatures).sum(axis=0) / sky.coefficient(0)).real
    np.testing.assert_allclose(result.params["dust.temperature"], mean, atol=5e-3)
    first = FREE.spin_moments(result.params)["dust.omega_temperature1"]
    expected = sky.coefficient(1, mean) / sky.coefficient(0)
    assert np.abs(expected.imag).mean() > 0.01
    np.testing.assert_allclose(first, 1j * expected.imag, atol=2e-4)
    assert np.abs(first.real).max() < 1e-14
    assert (result.dof == 2 * len(NU) - 8).all()

    emitters = {
        "dust.amplitude": rows(sky.weights, 1),
        "dust.temperature": sky.temperatures[:, None],
    }
    known = jm.Population(jm.Model(dust=FREE.components["dust"]), emitters).moments(stokes="QU")
    np.testing.assert_allclose(known["dust.temperature"], mean, rtol=1e-12)
    first = as_complex(known["dust.coefficient_temperature1"])
    np.testing.assert_allclose(first, sky.coefficient(1, mean), atol=1e-10)


@pytest.mark.one_in(2)
@pytest.mark.parametrize("priors", PRIORS)
def test_moments_remove_the_bias_that_order_0_leaves(priors):
    sky = Clouds(spread=2)

    def pulls(model, priors):
        result = fit(model, sky.signal + sky.noise, priors)
        assert result.converged.all()
        pulls = (result.params["cmb.amplitude"] - rows(sky.cmb)) / result.errors["cmb.amplitude"]
        return np.sqrt(np.mean(pulls**2, axis=1))

    assert (pulls(FREE.with_order(0), PRIORS["flat"]) > 10).all()
    np.testing.assert_allclose(pulls(FREE, PRIORS[priors]), 1, atol=0.15)


@pytest.mark.parametrize("priors", PRIORS)
@given(st.floats(0, np.pi))
def test_rotating_the_frame_rotates_the_results(priors, angle):
    sky, turn = Clouds(), np.exp(2j * angle)
    first, second = (fit(FREE, t * (sky.signal + sky.noise), PRIORS[priors]) for t in (1, turn))
    np.testing.assert_allclose(first.objective, second.objective, atol=1e-6)
    for name, value in first.params.items():
        if "omega" not in name:
            expected = value if value.ndim == 1 else rows(turn * as_complex(value))
            error = np.sqrt((np.atleast_2d(second.errors[name]) ** 2).sum(axis=0))
            assert (np.abs(second.params[name] - expected) < 1e-3 * error).all(), name


@pytest.mark.parametrize(("stokes", "chosen"), [("QU", model(4)), ("IQU", model(4, ("beta",)))])
def test_coefficients_stay_finite_where_the_polarisation_cancels(stokes, chosen):
    sky = Clouds(second=-1)
    data = rows(sky.signal + sky.noise, 1)
    if stokes == "IQU":
        intensity = 4000 * workloads.dust(NU[:, None, None], 1.55, sky.temperatures).sum(axis=1)
        data = np.concatenate([(intensity + sky.noise.real[:, ::-1])[:, None], data], axis=1)
    priors = PRIORS["flat"] if stokes == "IQU" else None
    result = jm.fit(chosen, CHANNELS, data, SIGMA, stokes=stokes, priors=priors)
    assert result.converged.all()
    assert result.chi2.mean() < result.dof[0] + 3
    pivot = result.params.get("dust.temperature", 20.0)
    for name, power in {"dust.amplitude": 0, "dust.coefficient_temperature1": 1}.items():
        offset = result.params[name][-2:] - rows(sky.coefficient(power, pivot))
        error = result.errors[name][-2:]
        assert (np.abs(offset) < 5 * error).all()
    assert np.median(error / np.abs(sky.coefficient(1, pivot))) < 0.01


def test_a_free_pivot_has_no_mean_there_but_stays_finite():
    sky = Clouds(second=-1)
    result = fit(FREE, sky.signal + sky.noise, PRIORS["flat"])
    assert result.chi2.mean() < result.dof[0] + 3
    first = as_complex(result.params["dust.coefficient_temperature1"])
    np.testing.assert_allclose(first, sky.coefficient(1), rtol=0.2)


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("stokes", "form"), [("QU", "omega"), ("QU", "coefficient"), ("IQU", "omega")]
)
def test_the_minimum_and_its_errors_are_scipys(stokes, form):
    sky, has_intensity = Clouds(), stokes == "IQU"
    data = rows(sky.signal + sky.noise, 1)[..., 0]
    if has_intensity:
        emitted = [3000, 5000] * workloads.dust(NU[:, None], 1.55, sky.temperatures[:, 0])
        data = np.column_stack([emitted.sum(axis=1) + sky.noise.real[:, 1], data])
    result = jm.fit(
        FREE,
        CHANNELS,
        data,
        SIGMA,
        stokes=stokes,
        priors=PRIORS["omega" if form == "omega" else "flat"],
    )

    def params(x):
        temperature = x[0]
        cmb, amplitude, second, first = np.insert(x[1:], 3 * len(stokes), 0).reshape(4, -1)
        named = {"dust.temperature": temperature, "cmb.amplitude": cmb, "dust.amplitude": amplitude}
        for power, omega in {1: first, 2: second}.items():
            product = rows(as_complex(amplitude) * as_complex(omega))
            named[f"dust.coefficient_temperature{power}"] = np.r_[(amplitude * omega)[:-2], product]
        return named, first[1:], second

    def residuals(x):
        named, first, second = params(x)
        misfit = (data - model(2).predict(CHANNELS, named)) / SIGMA[:, None]
        omegas = np.r_[first[:-1] - 0.01, first[-1], second[:-1] - 0.01, second[-1]] / 0.1
        return np.r_[np.ravel(misfit), (x[0] - 20) / 3, omegas * (form == "omega")]

    start = np.r_[20, np.zeros(len(stokes)), data[-5], np.zeros(2 * len(stokes) - 1)]
    found = least_squares(residuals, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14)
    assert result.objective == pytest.approx(2 * found.cost, abs=1e-6)
    root = np.linalg.inv(np.linalg.qr(found.jac, mode="r"))
    for name, value in params(found.x)[0].items():
        slopes = [params(found.x + 1e-6 * column)[0][name] - value for column in root.T]
        error = 1e6 * np.linalg.norm(slopes, axis=0)
        assert np.all(np.abs(result.params[name] - value) <= 0.01 * error), name
        np.testing.assert_allclose(result.errors[name], error, rtol=1e-3, err_msg=name)
    np.testing.assert_allclose(
        (((data - FREE.predict(CHANNELS, result.params)) / SIGMA[:, None]) ** 2).sum(),
        result.chi2,
        atol=1e-4,
    )


def test_a_prior_that_would_depend_on_the_frame_is_refused():
    priors = {"*.omega_*": dist.Normal(0.0, np.array([[0.1], [0.2]]))}
    with pytest.raises(jm.InputError, match="differs between Q and U"):
        fit(FREE, Clouds().signal, priors)


@pytest.mark.slow
def test_the_posterior_agrees_with_the_fit_where_the_signal_is_bright():
    sky = Clouds()
    data = rows(sky.signal + sky.noise, 1)[..., 0]
    arguments = {"priors": PRIORS["omega"], "stokes": "QU"}
    best = jm.fit(FREE, CHANNELS, data, SIGMA, **arguments)
    posterior = jm.sample(FREE, CHANNELS, data, SIGMA, key=0, method="laplace", **arguments)
    for name in ("cmb.amplitude", "dust.temperature", "dust.coefficient_temperature1"):
        assert np.all(np.abs(posterior.mean[name] - best.params[name]) < 0.1 * best.errors[name])
        np.testing.assert_allclose(posterior.std[name], best.errors[name], rtol=0.06)
    assert posterior.predict().shape == (4, 1000, len(NU), 2)
