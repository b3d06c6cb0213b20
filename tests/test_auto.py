"""Importance sampling, and its hand-over to NUTS."""

import warnings

import calibration
import numpy as np
import numpyro.distributions as dist
import pytest
import workloads
from hypothesis import given, strategies as st
from scipy import special, stats
from test_posterior import ALPHA, CHANNELS, DATA, LOGS, POWER, assert_follows, on_a_grid

import jaxmoments as jm
from jaxmoments.bayes import Flag, _importance
from jaxmoments.bayes._diagnostics import pareto_smoothed
from jaxmoments.bayes._proposals import evaluated
from jaxmoments.bayes._transport import learn


def sample(data=DATA, **options):
    options = {"priors": ALPHA, "key": 0, "method": "auto"} | options
    return jm.sample(POWER, CHANNELS, data, 1.0, **options)


@pytest.mark.parametrize("pixel", [0, 1])
def test_draws_and_evidence_match_a_grid(pixel):
    found, (amplitude, alpha, density) = sample(draws=4000), on_a_grid(DATA[:, pixel])
    assert list(found.methods) == ["importance"] * 2 and "2 by importance" in str(found)
    assert_follows(found.samples["s.amplitude"][..., pixel], amplitude, density.sum(axis=1))
    assert_follows(found.samples["s.alpha"][..., pixel], alpha, density.sum(axis=0))
    evidence = np.log(density.sum() * 0.02 * 0.004)
    assert abs(found.log_evidence[pixel] - evidence) < 4 * found.log_evidence_error[pixel] < 0.04


def test_narrow_minima_are_visited_in_proportion():
    model, *_ = calibration.two_minima()
    data, priors = np.exp(-LOGS)[:, None] * np.array([[8.0, 2e3]]), {"s.root": dist.Normal(0.4, 1)}
    found = jm.sample(model, CHANNELS, data, 1.0, priors=priors, key=0, method="auto")
    assert list(found.methods) == ["importance"] * 2
    shares = np.mean(found.samples["s.root"] > 0, axis=(0, 1))
    np.testing.assert_allclose(shares, special.expit(0.8), atol=0.03)


@pytest.mark.slow
def test_calibration_with_two_minima():
    p_values, flags = calibration.p_values(256, 1000, method="auto", case=calibration.two_minima)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values
    assert not flags.any()


@pytest.mark.slow
def test_a_pixel_with_uneven_weights_goes_on_to_nuts(monkeypatch, tmp_path):
    def spoilt_in_the_faint_pixel(problem, inputs, *others):
        values, log_density = evaluated(problem, inputs, *others)
        noise = np.random.default_rng(0).normal(0, 5, log_density.shape)
        return values, log_density + noise * (inputs.data[0, 0, :, None] < 10)

    monkeypatch.setattr(_importance, "evaluated", spoilt_in_the_faint_pixel)
    found = sample()
    assert list(found.methods) == ["nuts", "importance"] and found.converged.all()
    _, alpha, density = on_a_grid(DATA[:, 0])
    assert_follows(found.samples["s.alpha"][..., 0], alpha, density.sum(axis=0))
    jm.io.save(found, tmp_path / "posterior.zip")
    assert list(jm.io.load(tmp_path / "posterior.zip").methods) == ["nuts", "importance"]


def test_a_pixel_does_not_depend_on_the_others():
    sky = workloads.w2(40)

    def own(data):
        with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
            return jm.sample(**sky.arguments() | {"data": data}, key=0, method="auto")

    whole, spoilt = own(sky.data), sky.data[:, :33].copy()
    spoilt[:, 3], spoilt[4, 5] = np.inf, np.nan
    found, others = own(spoilt), np.delete(np.arange(33), [3, 5])
    assert whole.converged.all() and list(found.flags[[3, 5]]) == [Flag.NO_FIT, 0]
    for name, draws in found.samples.items():
        np.testing.assert_array_equal(draws[..., others], whole.samples[name][..., others])


def test_smoothed_weights_agree_with_arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    log_weights = np.log(stats.genpareto([[0.2], [0.8]]).rvs((2, 4000), random_state=0))
    (weights, shape), (expected, k) = pareto_smoothed(log_weights), arviz.psislw(log_weights.copy())
    np.testing.assert_allclose(shape, k, atol=0.01)
    np.testing.assert_allclose(weights, np.exp(expected), rtol=0.03)


@given(st.integers(0, 2**31), st.integers(1, 7))
def test_a_transport_is_undone_by_its_inverse_and_has_the_right_jacobian(seed, size):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, size, 600))
    x[:, 1:] = 0.1 * x[:, 1:] * np.exp(0.3 * x[:, :1]) + x[:, :1] ** 2
    transport, z = learn(x, np.ones((2, 600)))
    np.testing.assert_allclose(z.std(axis=2), 1, atol=0.1)
    found, log_jacobian = transport(z)
    np.testing.assert_allclose(found, x, atol=1e-10)
    np.testing.assert_allclose(transport.inverse(x)[1], log_jacobian, atol=1e-10)
    steps = 1e-6 * np.eye(size)[None]
    slopes = (transport(z[..., :1] + steps)[0] - transport(z[..., :1] - steps)[0]) / 2e-6
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobian[:, 0], atol=1e-6)
