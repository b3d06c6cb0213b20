"""Optax optimisers on all pixels together, against SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import optimize, stats

import jaxmoments as jm

NU, PIXELS = np.array([20.0, 30.0, 44.0, 70.0]), 8
CHANNELS, MODEL = jm.Channels(NU, "uK_RJ"), jm.Model(s=jm.Synchrotron())
RNG = np.random.default_rng(0)
DATA = RNG.normal(20 * (NU[:, None] / 30) ** np.linspace(-3.6, -2.4, PIXELS), 1.0)


def roughness(params):
    return 100 * (jnp.diff(params["s.beta"]) ** 2).sum()


def scipy_minimum(data, prior=lambda index: 0, bounds=(None, None)):
    def objective(x):
        amplitude, index = x.reshape(2, PIXELS)
        chi2 = np.nansum((data - amplitude * (NU[:, None] / 30) ** index) ** 2)
        return chi2 + 100 * (np.diff(index) ** 2).sum() + np.sum(prior(index))

    limits = [(None, None)] * PIXELS + [bounds] * PIXELS
    start, tight = np.repeat([20.0, -3.0], PIXELS), {"ftol": 1e-15, "gtol": 1e-9}
    found = optimize.minimize(objective, start, jac="3-point", bounds=limits, options=tight)
    return dict(zip(MODEL.parameters, found.x.reshape(2, PIXELS), strict=True))


def assert_same(result, expected, pixels=slice(None)):
    assert result.converged[pixels].all()
    for name, value in expected.items():
        assert (np.abs(result.params[name] - value) < 0.01 * result.errors[name])[pixels].all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, optax.adam(0.05)], ids=["L-BFGS", "Adam"])
def test_a_penalty_that_couples_pixels(solver):
    result = jm.fit(MODEL, CHANNELS, DATA, 1.0, solver=solver, penalty=roughness, max_steps=5000)
    assert_same(result, scipy_minimum(DATA))
    alone = jm.fit(MODEL, CHANNELS, DATA, 1.0)
    assert roughness(result.params) < roughness(alone.params) / 3
    residuals = DATA - MODEL.predict(CHANNELS, result.params)
    np.testing.assert_allclose(result.chi2, (residuals**2).sum(axis=0), rtol=1e-10)


def test_the_penalty_passes_through_a_pixel_without_data():
    data = np.where(np.arange(PIXELS) == 3, np.nan, DATA)
    result = jm.fit(MODEL, CHANNELS, data, 1.0, penalty=roughness)
    assert result.status[3] == jm.Status.NO_DATA
    assert_same(result, scipy_minimum(data), np.arange(PIXELS) != 3)


@pytest.mark.slow
def test_bounds_hold_some_values_and_let_go_of_others():
    priors = {"s.beta": dist.Uniform(-3.3, -2.7)}
    result = jm.fit(MODEL, CHANNELS, DATA, 1.0, priors=priors, penalty=roughness)
    expected = scipy_minimum(DATA, bounds=(-3.3, -2.7))
    assert_same(result, expected)
    is_held = np.isin(expected["s.beta"], [-3.3, -2.7])
    np.testing.assert_array_equal(result.status == jm.Status.AT_BOUND, is_held)
    alone = jm.fit(MODEL, CHANNELS, DATA, 1.0, priors=priors)
    assert 0 < is_held.sum() < (alone.status == jm.Status.AT_BOUND).sum()


@pytest.mark.slow
def test_a_heavy_tailed_prior():
    priors = {"s.beta": dist.Cauchy(-3.0, 0.2)}
    result = jm.fit(MODEL, CHANNELS, DATA, 1.0, priors=priors, penalty=roughness)
    assert_same(result, scipy_minimum(DATA, lambda index: -2 * stats.cauchy.logpdf(index, -3, 0.2)))


def test_too_few_steps_are_flagged():
    result = jm.fit(MODEL, CHANNELS, DATA, 1.0, penalty=roughness, max_steps=2)
    assert (result.status == jm.Status.NOT_CONVERGED).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"solver": "adam"}, "optax optimiser"), ({"penalty": lambda p: p["s.beta"]}, "one number")],
)
def test_refusals(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(MODEL, CHANNELS, DATA, 1.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["squares", "heavy tails"])
def test_errors_that_leave_the_penalty_out_are_on_the_safe_side(kind):
    """Skies whose steps in the index are as the penalty expects, 200 times over."""
    rng, shape = np.random.default_rng(0), (200, PIXELS)
    steps = 0.1 * (rng.normal(size=shape) if kind == "squares" else rng.standard_t(3, shape))
    truth = steps.cumsum(axis=1) - steps.cumsum(axis=1).mean(axis=1, keepdims=True) - 3
    data = rng.normal(20 * (NU[:, None, None] / 30) ** truth, 1.0)

    def penalty(params):
        squares = 100 * jnp.diff(params["s.beta"], axis=1) ** 2
        return (squares if kind == "squares" else 4 * jnp.log1p(squares / 3)).sum()

    result = jm.fit(MODEL, CHANNELS, data, 1.0, penalty=penalty)
    assert result.converged.all()
    for name, value in {"s.beta": truth, "s.amplitude": 20}.items():
        pulls = (result.params[name] - value) / result.errors[name]
        assert 0.65 < np.sqrt(np.mean(pulls**2)) < 0.9
