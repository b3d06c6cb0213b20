"""Fits with upper limits."""

import jax
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from photometry import (
    CHANNELS,
    IS_LIMIT,
    MODEL,
    NAMES,
    NU,
    SIGMA,
    TRUTH,
    assert_agrees,
    listed,
    minimum,
    observed,
    spectrum,
    terms,
)

import jaxmoments as jm
from jaxmoments._likelihood._limits import limit_terms
from jaxmoments.fitting import Covariance, Status

DATA = observed(0)[1]


def fit(data=DATA, sigma=SIGMA, upper_limits=IS_LIMIT, model=MODEL, **options):
    return jm.fit(model, CHANNELS, data, sigma, upper_limits=upper_limits, **options)


def assert_as_scipy(result, data=DATA, sigma=SIGMA, is_limit=IS_LIMIT, **options):
    best, covariance, objective = minimum(spectrum, TRUTH, data, sigma, is_limit, **options)
    assert result.status == Status.CONVERGED
    assert_agrees(listed(result.params), listed(result.errors), best, covariance)
    assert result.objective == pytest.approx(objective, abs=1e-5)


def test_the_term_keeps_its_digits_in_both_tails():
    def exact(z):
        ratio = mpmath.npdf(z) / mpmath.ncdf(z)
        return [float(own) for own in (-2 * mpmath.log(mpmath.ncdf(z)), ratio, ratio + z)]

    z = np.r_[-np.geomspace(1e-3, 1e12, 60), np.linspace(0, 6.4, 33), 7, 10, 50, 1e3]
    with mpmath.workdps(80):
        terms, ratio, shifted = np.transpose([exact(mpmath.mpf(own)) for own in z])
    total, weight, misfit = jax.jit(jax.vmap(limit_terms))(z)
    np.testing.assert_allclose(total, terms, rtol=2e-13, atol=1e-15)
    np.testing.assert_allclose(weight**2, np.where(z < 7, ratio * shifted, 0), rtol=2e-13)
    np.testing.assert_allclose(weight * misfit, np.where(z < 7, ratio, 0), rtol=2e-13)
    for some in np.s_[:], np.s_[40:70], np.s_[30:60]:  # whose logarithms are taken together
        total, slopes = jax.jit(jax.value_and_grad(lambda z: limit_terms(z)[0]))(z[some])
        assert total == pytest.approx(terms[some].sum(), rel=1e-13)
        np.testing.assert_allclose(slopes, -2 * ratio[some], rtol=1e-11, atol=1e-14)


def test_a_fit_agrees_with_scipy(executor):
    result = fit()
    assert_as_scipy(result)
    assert result.dof == np.count_nonzero(~IS_LIMIT) - len(NAMES)
    chi2 = terms(spectrum(listed(result.params)), DATA, SIGMA, IS_LIMIT).sum()
    assert result.chi2 == pytest.approx(chi2, abs=1e-6)


@given(st.integers(0, 1000), st.floats(-8, 8), st.sampled_from([1.0, 0.1, 1e-3]))
def test_limits_at_any_height_and_of_any_sharpness(seed, height, sharpness):
    data = observed(seed)[0]
    data[NU == 143] += height * SIGMA[NU == 143]
    sigma = np.where(IS_LIMIT, sharpness * SIGMA, SIGMA)
    result = fit(data, sigma)
    best, covariance, objective = minimum(spectrum, listed(result.params), data, sigma, IS_LIMIT)
    assert result.converged and result.objective == pytest.approx(objective, abs=1e-5)
    assert_agrees(listed(result.params), listed(result.errors), best, covariance, within=0.01)


def test_limits_that_are_far_away_or_missing_change_nothing():
    without = jm.fit(MODEL, CHANNELS, np.where(IS_LIMIT, np.nan, DATA), SIGMA)
    for limit in (1e9, np.nan):
        result = fit(np.where(IS_LIMIT, limit, DATA))
        assert_agrees(
            listed(result.params), listed(result.errors), listed(without.params), without.covariance
        )
        assert (result.dof, result.chi2) == (without.dof, pytest.approx(without.chi2, abs=1e-6))
    plain, flagged = jm.fit(MODEL, CHANNELS, DATA, SIGMA), fit(upper_limits=0 * IS_LIMIT)
    assert plain.params == flagged.params


def test_each_spectrum_has_its_own_limits_and_status():
    data = np.transpose([observed(seed)[1] for seed in range(5)])
    is_limit = np.transpose([IS_LIMIT, NU > 2000, NU < 0, NU > 0, NU != 545])
    result = fit(data, upper_limits=is_limit)
    assert list(result.status[3:]) == [Status.ONLY_LIMITS, Status.DEGENERATE]
    assert np.isnan(listed(result.params)[:, 3:]).all()
    for pixel in range(3):
        best, covariance, _ = minimum(spectrum, TRUTH, data[:, pixel], SIGMA, is_limit[:, pixel])
        found = (listed(own)[:, pixel] for own in (result.params, result.errors))
        assert_agrees(*found, best, covariance)
    assert "only upper limits" in repr(fit(upper_limits=NU > 0))


def test_priors_give_limits_alone_a_minimum():
    widths = 0.2 * abs(TRUTH)
    priors = dict(zip(NAMES, map(dist.Normal, TRUTH, widths), strict=True))
    result = fit(upper_limits=NU > 0, priors=priors)
    assert_as_scipy(result, is_limit=NU > 0, prior=lambda values: (values - TRUTH) / widths)


def test_an_amplitude_that_is_not_linear_and_a_global_search():
    assert_as_scipy(fit(search="global"))
    bounded = fit(priors={"*.amplitude": dist.Uniform(0.0, 100.0)})
    best, covariance, _ = minimum(spectrum, TRUTH, DATA, SIGMA, IS_LIMIT)
    assert_agrees(listed(bounded.params), listed(bounded.errors), best, covariance)


@pytest.mark.slow
def test_moments_of_bright_sources_converge_against_their_limits():
    rng, model = np.random.default_rng(0), MODEL.with_order({"dust": 2})
    sigma = 1e-3 * SIGMA[:, None] * rng.lognormal(size=(len(NU), 300))
    is_limit = rng.random(sigma.shape) < 0.25
    data = spectrum(TRUTH)[:, None] * np.where(is_limit, rng.uniform(0.99, 1.5, sigma.shape), 1)
    priors = {"dust.omega_*": dist.Normal(0.0, 0.05), "radio.alpha": dist.Normal(-0.7, 0.3)}
    priors |= {"dust.beta": dist.Normal(1.6, 0.2), "dust.temperature": dist.Normal(20.0, 3.0)}
    result = fit(data, sigma, is_limit, model, priors=priors)
    assert result.converged.mean() > 0.99
    chi2 = terms(np.asarray(model.predict(CHANNELS, result.params)), data, sigma, is_limit)
    good = result.converged
    np.testing.assert_allclose(result.chi2[good], chi2.sum(axis=0)[good], rtol=1e-6, atol=1e-4)


@pytest.mark.slow
def test_shared_parameters():
    data = np.transpose([observed(seed)[1] for seed in range(3)])
    result = fit(data, shared={"dust.beta": "sky"}, debias=False)

    def predict(values):
        return np.transpose(
            [spectrum(np.insert(v, 3, values[-1])) for v in values[:-1].reshape(3, 4)]
        )

    start = np.append(np.tile(np.delete(TRUTH, 3), 3), TRUTH[3])
    best, covariance, _ = minimum(predict, start, data, SIGMA[:, None], IS_LIMIT[:, None])
    found = (
        np.append(np.delete(rows := listed(own), 3, 0).T, rows[3, 0])
        for own in (result.params, result.errors)
    )
    assert_agrees(*found, best, covariance)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_equal_differences():
    def outputs(data, sigma, is_limit):
        result = fit(data, sigma, is_limit, tolerance=1e-14)
        return result.params["dust.beta"] + result.errors["radio.amplitude"] + 0.1 * result.chi2

    both = jax.jit(jax.vmap(jax.grad(outputs, (0, 1)), (None, None, 0)))
    flags = np.array([IS_LIMIT, NU > 2000])
    slopes = both(DATA, SIGMA, flags)
    step = 1e-4 * SIGMA * np.random.default_rng(0).normal(size=(2, len(NU)))[0]
    for row, is_limit in enumerate(flags):
        ends = [outputs(DATA + k * step, SIGMA - k * step, is_limit) for k in (1, -1)]
        change = (slopes[0][row] - slopes[1][row]) @ step
        assert change == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


def test_correlated_noise_may_leave_the_limits_out():
    pair = np.isin(NU, (353, 545))
    matrix = np.outer(SIGMA, SIGMA) * np.where(np.eye(len(NU)), 1, 0.6 * np.outer(pair, pair))
    mix = np.linalg.inv(np.linalg.cholesky(matrix))
    best, covariance, _ = minimum(lambda v: mix @ spectrum(v), TRUTH, mix @ DATA, 1.0, IS_LIMIT)
    result = fit(sigma=Covariance(matrix))
    assert_agrees(listed(result.params), listed(result.errors), best, covariance)
    with pytest.raises(jm.InputError, match=r"limit at 353 GHz .* correlated"):
        fit(sigma=Covariance(matrix), upper_limits=NU == 353)
    with pytest.warns(UserWarning, match="upper limit whose noise is correlated"):
        two = fit(np.c_[DATA, DATA], Covariance(matrix), np.c_[IS_LIMIT, NU == 353])
    assert list(two.status) == [Status.CONVERGED, Status.BAD_INPUT]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residuals": "relative"}, "absolute residuals"),
        ({"upper_limits": IS_LIMIT[1:]}, "one boolean for each channel"),
        ({"upper_limits": DATA}, "must be booleans"),
        ({"upper_limits": [3, 4]}, "must be booleans"),
        ({"upper_limits": ["<"] * len(NU)}, "must be booleans"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        fit(**options)
