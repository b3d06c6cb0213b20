"""Laplace's approximation inside a user's program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from test_posterior import CHANNELS, LOGS, POWER

import jaxmoments as jm
from jaxmoments.bayes import Flag

DATA = np.random.default_rng(0).normal(np.exp(-1.2 * LOGS)[:, None] * np.array([[30, 50, 90]]), 1.0)


def sample(data, sigma=1.0, key=0, prior=None, **options):
    priors = {"s.alpha": prior or dist.Normal(-1.0, 0.5)}
    options = {"method": "laplace", "draws": 500} | options
    return jm.sample(POWER, CHANNELS, data, sigma, priors=priors, key=key, **options)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, dist.Uniform(-2.0, 0.0)], ids=["normal", "bounded"])
def test_jit_gives_the_direct_calls_draws(prior):
    direct = sample(DATA, prior=prior)
    staged = jax.jit(lambda data, key: sample(data, key=key, prior=prior))(DATA, jax.random.key(0))
    for name, std in direct.std.items():
        for field in ("samples", "mean", "std", "percentiles"):
            found, expected = (getattr(own, field)[name] for own in (staged, direct))
            np.testing.assert_allclose(found, expected, atol=3e-3 * std.min())
    np.testing.assert_allclose(staged.log_evidence, direct.log_evidence, atol=1e-3)
    assert staged.converged.all() and staged.flat == direct.flat == ("s.amplitude",)
    assert "converged" in str(staged) and list(staged.methods) == ["laplace"] * 3
    np.testing.assert_allclose(staged.predict(pixel=1), direct.predict(pixel=1), rtol=1e-4)


@pytest.mark.slow
def test_vmap_over_pixels_and_keys_gives_the_fits_errors():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jax.vmap(lambda data, key: sample(data, key=key))(DATA.T, keys)
    best = jm.fit(POWER, CHANNELS, DATA, 1.0, priors={"s.alpha": dist.Normal(-1.0, 0.5)})
    assert found.samples["s.alpha"].shape == (3, 4, 500) and "vmap" in str(found)
    for name, error in best.errors.items():
        np.testing.assert_allclose(found.std[name], error, rtol=0.06)
        assert (abs(found.mean[name] - best.params[name]) < 0.1 * error).all()


@pytest.mark.slow
def test_gradients_match_finite_differences_beside_a_bad_pixel():
    def summary(point):
        data = jnp.c_[DATA * point[0] ** LOGS[:, None], np.full(6, np.inf)]
        found = sample(data, point[1], prior=dist.Normal(-1.0, point[2]))
        parts = found.std["s.alpha"], found.mean["s.amplitude"], found.percentiles["s.alpha"][0]
        return jnp.array([part[:3].sum() for part in (*parts, found.log_evidence)]), found.flags

    point, value = np.array([1.02, 1.1, 0.05]), jax.jit(summary)
    slopes, flags = jax.jit(jax.jacrev(summary, has_aux=True))(point)
    assert list(flags) == [0, 0, 0, Flag.NO_FIT]
    expected = [(value(point + h)[0] - value(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(slopes, np.transpose(expected), rtol=3e-3)


def test_other_methods_name_the_one_that_can_be_traced():
    with pytest.raises(jm.InputError, match='Use method="laplace"'):
        jax.jit(lambda data: sample(data, method="auto").mean)(DATA)
