"""Shared parameters and common gains are unbiased and have the right errors, by simulation."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from shared import CASES, pulls

import jaxmoments as jm
from jaxmoments._core import Density
from jaxmoments._likelihood._simulation import _in_each_pixel, _normal_score, _quantile

DUST, GAINS = CASES["dust"], CASES["gains"]
POWER_LAW = jm.Model(s=jm.Synchrotron(-3.0, nu0=30.0))
FEW = jm.Channels([20.0, 30.0, 44.0, 70.0], "uK_RJ")


def assert_calibrated(found):
    """Both bounds are 3.5 standard deviations of their statistic."""
    assert (abs(found.mean(axis=0)) < 3.5 / len(found) ** 0.5).all(), found.mean(axis=0)
    rms = np.sqrt((found**2).mean(axis=0))
    assert (abs(rms - 1) < 3.5 / (2 * len(found)) ** 0.5).all(), rms


def pull(case, result, truth):
    values, errors = case.estimates(result)
    return (values - truth) / errors


@pytest.mark.parametrize("signal_to_noise", [3, 10])
def test_an_index_beside_each_pixels_temperature(signal_to_noise):
    assert pulls(DUST, 50_000, signal_to_noise, 1, debias=False) > 8
    assert abs(pulls(DUST, 50_000, signal_to_noise, 4).mean()) < 1.5


@pytest.mark.parametrize("scatter", [0.0, 0.4])
def test_a_prior_that_is_wider_than_the_skys_scatter(scatter):
    assert abs(pulls(DUST, 50_000, 3, 4, scatter).mean()) < 1.5


def test_data_without_noise_give_the_truth():
    data = DUST.sky(50_000, np.random.default_rng(0), scatter=0.0)
    assert DUST.estimates(DUST.fit(data, DUST.sigma(3)))[0] == pytest.approx(1.55, abs=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("signal_to_noise", [2, 30])
@pytest.mark.parametrize("name", CASES)
def test_pulls_are_standard_normal(name, signal_to_noise):
    assert_calibrated(pulls(CASES[name], 8000, signal_to_noise, 50))


def test_the_error_allows_for_noise_in_faint_amplitudes():
    """For unit vectors `f` and `g = df / dbeta`, the variance is `(1 + a^2) / (N a^4 |g|^2)`."""
    rng, pixels, shape = np.random.default_rng(0), 40_000, (FEW.frequencies / 30) ** -3.0
    unit = shape / np.linalg.norm(shape)
    slope = unit * np.log(FEW.frequencies / 30)
    slope -= unit * (unit @ slope)
    data = rng.normal(unit[:, None] * rng.choice([-1, 1], pixels), 1)
    result = jm.fit(POWER_LAW, FEW, data, 1.0, shared={"s.beta": "sky"})
    expected = np.sqrt(2 / pixels) / np.linalg.norm(slope)
    assert result.errors["s.beta"][0] == pytest.approx(expected, rel=0.12)  # twice the curvature's
    assert result.params["s.beta"][0] == pytest.approx(-3.0, abs=3 * expected)


@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    "prior", [dist.Normal(0.0, 1.0), dist.HalfNormal(3.0), dist.Normal(5.0, 9.0)]
)
def test_priors_on_amplitudes_do_not_move_the_gains(prior):
    rng, model = np.random.default_rng(0), POWER_LAW.with_pivots({"s.beta": -3.0})
    data = rng.normal(model.predict(FEW, {"s.amplitude": abs(rng.normal(size=3000))}), 0.01)
    result = jm.fit(model, FEW, data, 0.01, calibration=0.02, priors={"s.amplitude": prior})
    np.testing.assert_allclose(result.gains, 1, atol=3e-3)
    np.testing.assert_allclose(result.gain_errors, 0.02 / 2, rtol=0.02)


def other_fits(kind, rng, pixels=30_000):
    """Data and options for what the benchmark's cases leave out."""
    sigma, options = DUST.sigma(4), {}
    temperature, amplitude = rng.normal(20, 2, pixels), np.ones(pixels)
    noise = rng.normal(size=(6, pixels))
    if kind == "skewed":
        temperature = rng.gamma(100, 0.2, pixels)
        options["priors"] = {"dust.temperature": dist.Gamma(100.0, 5.0)}
    elif kind == "prior maps":
        means = rng.uniform(17, 23, pixels)
        temperature += means - 20
        options["priors"] = {"dust.temperature": dist.TruncatedNormal(means, 2.0, low=5.0)}
    elif kind == "no prior":
        sigma, options["priors"] = DUST.sigma(8), {}
    elif kind == "limits":
        amplitude = rng.lognormal(0, 0.3, pixels)
    truth = {"dust.amplitude": amplitude, "dust.beta": 1.55, "dust.temperature": temperature}
    signal = np.asarray(DUST.model.predict(DUST.channels, truth))
    data = signal + sigma[:, None] * noise
    if kind == "limits":
        options["upper_limits"] = data < 3 * sigma[:, None]
        data = np.maximum(data, 3 * sigma[:, None])
    elif kind == "correlated":
        covariance = np.outer(sigma, sigma) * (0.6 * np.eye(6) + 0.4)
        data, sigma = signal + np.linalg.cholesky(covariance) @ noise, jm.Covariance(covariance)
    elif kind == "logarithmic":
        data, sigma, options["residuals"] = signal * np.exp(0.25 * noise), 0.25, kind
    elif kind == "relative":
        sigma, options["residuals"] = sigma[:, None] / abs(data), kind
    return data, sigma, options


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "kind", ["skewed", "prior maps", "no prior", "limits", "correlated", "logarithmic", "relative"]
)
def test_other_priors_and_noise(kind):
    found = []
    for seed in range(4):
        data, sigma, options = other_fits(kind, np.random.default_rng(seed))
        found.append(pull(DUST, DUST.fit(data, sigma, **options), 1.55))
    assert abs(np.mean(found)) < 1.5
    assert pull(DUST, DUST.fit(data, sigma, debias=False, **options), 1.55) > 3


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (dist.Gamma(3.0, 0.1), stats.gamma(3.0, scale=10)),
        (dist.TruncatedNormal(-3.0, 0.3, high=-2.8), stats.truncnorm(-np.inf, 2 / 3, -3, 0.3)),
        (dist.StudentT(4.0, 0.0, 1e-3), stats.t(4.0, 0, 1e-3)),
    ],
)
def test_quantiles_of_priors_are_scipys(prior, reference):
    density, scores = Density("It", prior), np.linspace(-3, 3, 13)
    expected = reference.ppf(stats.norm.cdf(scores))
    found = _in_each_pixel(_quantile, density, scores)
    np.testing.assert_allclose(found, expected, atol=5e-3 * reference.std())
    shares = stats.norm.cdf(_in_each_pixel(_normal_score, density, expected))
    np.testing.assert_allclose(shares, stats.norm.cdf(scores), atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["sky", np.arange(300) // 100], ids=["sky", "regions"])
def test_gradients_include_the_correction(labels):
    rng, sigma = np.random.default_rng(0), DUST.sigma(3)
    data, change = DUST.observe(300, sigma, rng)[0], rng.normal(0, sigma, (300, 6)).T

    def estimates(x):
        priors = {"dust.temperature": dist.Normal(20.0 + x[2], 2.0 + x[3])}
        options = {"priors": priors, "shared": {"dust.beta": labels}, "tolerance": 1e-14}
        result = DUST.fit(data + x[0] * change, sigma * (1 + x[1]), **options)
        values = result.params["dust.beta"][0], result.params["dust.temperature"][5] / 10
        return jax.numpy.stack([*values, 10 * result.errors["dust.beta"][0]])

    steps = 1e-4 * np.eye(4)
    expected = np.transpose([(estimates(step) - estimates(-step)) / 2e-4 for step in steps])
    np.testing.assert_allclose(jax.jit(jax.jacrev(estimates))(np.zeros(4)), expected, atol=2e-5)


def test_a_penalty_is_refused_where_the_joint_minimum_is_biased():
    sigma = DUST.sigma(3)
    data = DUST.observe(50_000, sigma, np.random.default_rng(0))[0]
    with pytest.raises(jm.InputError, match="debias=False"):
        DUST.fit(data, sigma, penalty=lambda params: params["dust.temperature"].var())
