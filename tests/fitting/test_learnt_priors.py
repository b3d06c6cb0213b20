"""Priors that are learnt from a map, against SciPy's marginal likelihood and simulated skies."""

import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import ROOT
from learnt_priors import DUST, PLANCK, START, TRUTH, dust_sky, rms_pull
from scipy import optimize, stats

import jaxmoments as jm

NU = np.array([20.0, 30.0, 44.0, 70.0, 100.0])
CHANNELS = jm.Channels(NU, "uK_RJ")
LINEAR = jm.Model(s=jm.Synchrotron(-3.0, nu0=30.0, order=2)).with_pivots({"s.beta": -3.0})
WIDE = {"s.coefficient_*": dist.Normal(0.0, 10.0)}
FIRST, SECOND = "s.coefficient_beta1", "s.coefficient_beta2"


def linear_sky(pixels=3000, widths=(2.0, 6.0)):
    rng = np.random.default_rng(0)
    truth = {FIRST: rng.normal(1.5, widths[0], pixels), SECOND: rng.normal(0, widths[1], pixels)}
    return rng.normal(LINEAR.predict(CHANNELS, truth | {"s.amplitude": 100.0}), 0.3)


def test_a_linear_model_has_the_maximum_of_the_marginal_likelihood():
    data, logs = linear_sky(), np.log(NU / 30)
    shape = (NU / 30) ** -3.0
    across = np.linalg.svd(shape[None])[2][1:]  # the combinations that no amplitude reaches
    first, second = across @ (shape * logs), across @ (shape * logs**2 / 2)

    def misfit(x):
        covariance = np.outer(first, first) * x[1] ** 2 + np.outer(second, second) * x[2] ** 2
        density = stats.multivariate_normal(x[0] * first, covariance + 0.09 * np.eye(4))
        return -density.logpdf((across @ data).T).sum()

    expected = optimize.minimize(misfit, [1.0, 1.0, 1.0], method="Nelder-Mead").x
    found = jm.learn_priors(LINEAR, CHANNELS, data, 0.3, priors=WIDE)
    values = found[FIRST].loc, found[FIRST].scale, found[SECOND].scale
    np.testing.assert_allclose(values, abs(expected), rtol=3e-3)
    assert found[SECOND].loc == 0 and found["s.coefficient_*"] is WIDE["s.coefficient_*"]


def test_gaps_count_for_nothing_and_a_large_map_is_sampled(monkeypatch):
    data = linear_sky()
    gaps = np.ma.masked_array(np.tile(data, 2), np.tile(np.arange(6000) >= 3000, (5, 1)))
    whole = jm.learn_priors(LINEAR, CHANNELS, data, 0.3, priors=WIDE)[FIRST].scale
    assert jm.learn_priors(LINEAR, CHANNELS, gaps, 0.3, priors=WIDE)[FIRST].scale == whole
    monkeypatch.setattr("jaxmoments.fitting._learning._MOST_PIXELS", 1000)
    sampled = jm.learn_priors(LINEAR, CHANNELS, gaps, 0.3, priors=WIDE)[FIRST].scale
    assert sampled != whole and sampled == pytest.approx(whole, rel=0.1)


def test_a_prior_remains_if_the_data_say_nothing():
    blind = jm.learn_priors(LINEAR, CHANNELS, linear_sky(), 1e5, priors=WIDE)
    assert blind[SECOND].scale == pytest.approx(10.0, rel=0.05)
    assert blind[FIRST].loc == pytest.approx(0.0, abs=0.01)


@pytest.mark.slow
def test_fixed_priors_and_those_of_amplitudes_are_kept():
    priors = WIDE | {"s.amplitude": dist.Normal(0.0, 1e3)}
    found = jm.learn_priors(LINEAR, CHANNELS, linear_sky(), 0.3, priors=priors, fixed="*beta2")
    assert found.keys() - priors.keys() == {FIRST} and found["s.amplitude"].scale == 1e3


@pytest.mark.slow
@pytest.mark.parametrize("signal_to_noise", [2, 30])
@pytest.mark.parametrize("factor", [0.1, 1, 3])
def test_the_scatter_is_recovered_from_any_start(signal_to_noise, factor):
    truth, *maps = dust_sky(30_000, signal_to_noise, 0)
    start = {name: dist.Normal(prior.loc, factor * prior.scale) for name, prior in START.items()}
    priors = jm.learn_priors(DUST, PLANCK, *maps, priors=start)
    result = jm.fit(DUST, PLANCK, *maps, priors=priors)
    for name, (mean, rms) in TRUTH.items():
        assert priors[name].loc == pytest.approx(mean, abs=0.15 * rms)
        assert priors[name].scale == pytest.approx(rms, rel=0.1)
        assert rms_pull(result, truth, name) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_parameter_that_does_not_vary_costs_nothing():
    _, *maps = dust_sky(30_000, 10, 0, scatter=0.0)
    priors = jm.learn_priors(DUST, PLANCK, *maps, priors=START)
    known = DUST.with_pivots({name: mean for name, (mean, _) in TRUTH.items()})
    learnt, guessed, least = (
        np.median(jm.fit(model, PLANCK, *maps, priors=own).errors["dust.amplitude"])
        for model, own in ((DUST, priors), (DUST, START), (known, {}))
    )
    assert learnt < 1.01 * least and guessed > 1.1 * least


@pytest.mark.slow
def test_polarised_moments_have_a_real_mean_and_one_width():
    rng, model = np.random.default_rng(0), LINEAR.with_order(1)
    amplitude = [1, 1j] @ rng.normal(0, 10, (2, 10_000))
    coefficient = amplitude * (0.1 + [1, 1j] @ rng.normal(0, 0.15, (2, 10_000)))
    truth = {"s.amplitude": amplitude, FIRST: coefficient}
    signal = model.predict(CHANNELS, {n: np.stack([z.real, z.imag]) for n, z in truth.items()})
    start = {"s.omega_beta1": dist.Normal(0.0, 1.0)}
    data = rng.normal(signal, 1.0)
    found = jm.learn_priors(model, CHANNELS, data, 1.0, priors=start, stokes="QU")["s.omega_beta1"]
    assert (found.loc, found.scale) == pytest.approx((0.1, 0.15), abs=0.008)


@pytest.mark.slow
def test_a_map_of_means_is_shifted_also_beside_upper_limits():
    truth, data, sigma = dust_sky(20_000, 4, 0)
    other = truth["dust.temperature"] + np.random.default_rng(1).normal(1.0, 0.3, 20_000)
    start = START | {"dust.temperature": dist.Normal(other, 2.0)}
    limits = 2 * sigma[:, None]
    options = {"priors": start, "upper_limits": data < limits}
    found = jm.learn_priors(DUST, PLANCK, np.maximum(data, limits), sigma, **options)
    np.testing.assert_allclose(found["dust.temperature"].loc, other - 1, atol=0.15)
    np.testing.assert_allclose(found["dust.temperature"].scale, 0.3, atol=0.08)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {"s.amplitude": dist.Normal(0.0, 1.0)}}, "no prior to learn"),
        ({"priors": {FIRST: dist.Uniform(-1.0, 1.0)}}, "no prior to learn"),
        ({"fixed": ["dust.*"]}, "`fixed`"),
        ({"data": np.ones(5)}, "many pixels"),
        ({"data": np.full((5, 9), np.nan)}, "many pixels"),
        ({"data": np.full((5, 9), np.inf)}, "No pixel could be fitted"),
    ],
)
def test_refusals(changes, message):
    arguments = {"data": np.ones((5, 9)), "sigma": 0.3, "priors": WIDE} | changes
    with pytest.raises(jm.InputError, match=message):
        jm.learn_priors(LINEAR, CHANNELS, **arguments)


@pytest.mark.slow
def test_the_manuals_example():
    text, names = (ROOT / "docs/order-and-priors.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    assert rms_pull(names["result"], names["sky"], "radio.alpha") == pytest.approx(1, abs=0.05)


def test_it_is_refused_under_jit():
    with pytest.raises(jm.InputError, match="outside jit"):
        jax.jit(lambda data: jm.learn_priors(LINEAR, CHANNELS, data, 0.3, priors=WIDE))(
            np.ones((5, 9))
        )
