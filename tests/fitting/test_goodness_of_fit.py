"""Chi-square's probability beside priors and upper limits, by simulation."""

import numpy as np
import numpyro.distributions as dist
import pytest
import skies

import jaxmoments as jm

CHANNELS = jm.Channels([20.0, 30.0, 44.0, 70.0, 100.0], "uK_RJ")
MODEL = jm.Model(s=jm.Synchrotron(-3.0, nu0=30.0))


def assert_honest(result):
    """A probability may err on the safe side: chi-square is a sum with weights under 1."""
    good = result.converged
    assert result.chi2[good].mean() == pytest.approx(result.effective_dof[good].mean(), rel=0.06)
    chance = result.chi2_probability[good]
    assert 0.02 < np.mean(chance < 0.05) < 0.06


def test_with_priors_that_hold_most_moments():
    rng, model = np.random.default_rng(0), skies.model(2)
    truth = skies.simulate(4000)[0]
    truth |= {name: rng.normal(0, 0.02, 4000) for name in model.parameters if "omega" in name}
    data = rng.normal(np.asarray(model.predict(skies.CHANNELS, truth)).T, skies.SIGMA).T
    priors = skies.priors() | {"*.omega_*": dist.Normal(0.0, 0.02)}
    result = jm.fit(model, skies.CHANNELS, data, skies.SIGMA, priors=priors)
    assert result.chi2.mean() > result.dof.mean() + 2
    assert_honest(result)


def test_with_upper_limits():
    rng = np.random.default_rng(0)
    data = rng.normal(MODEL.predict(CHANNELS, {"s.amplitude": rng.uniform(10, 60, 8000)}), 1)
    is_limit = data < 3
    result = jm.fit(MODEL, CHANNELS, np.maximum(data, 3), 1.0, upper_limits=is_limit)
    good = result.converged
    assert is_limit.mean() > 0.3
    assert result.chi2[good].mean() == pytest.approx(result.effective_dof[good].mean(), rel=0.2)
    assert np.mean(result.chi2_probability[good] < 0.05) < 0.06


def test_a_linear_fit_has_the_trace_of_its_residuals_covariance():
    model, width = MODEL.with_pivots({"s.beta": -3.0}), 0.2
    spectrum = np.asarray(model.predict(CHANNELS, {"s.amplitude": 1.0}))
    leverage = spectrum @ spectrum / (spectrum @ spectrum + width**-2)
    data = np.ones((5, 5000))
    data[:, 0] = np.nan
    result = jm.fit(model, CHANNELS, data, 1.0, priors={"s.amplitude": dist.Normal(0.0, width)})
    np.testing.assert_allclose(result.effective_dof[1:], 5 - leverage, rtol=1e-12)
    assert (result.dof[0], result.effective_dof[0]) == (0, 0)
