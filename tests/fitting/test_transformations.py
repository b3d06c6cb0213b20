"""What the manual says of jit, vmap, grad and shard_map, on each executor and in each precision.

The reference is SciPy's fit of a power law, and finite differences of it.
"""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from conftest import ROOT
from scipy import optimize

import jaxmoments as jm

NU, PIXELS = np.array([20.0, 30.0, 44.0, 70.0]), 6
CHANNELS, MODEL = jm.Channels(NU, "uK_RJ"), jm.Model(s=jm.Synchrotron())
RNG = np.random.default_rng(0)
DATA = RNG.normal(50 * (NU[:, None] / 30) ** np.linspace(-3.4, -2.6, PIXELS), 1.0).astype("f4")
DIRECTION = RNG.normal(size=DATA.shape)
WEIGHTS = np.linspace(1, 2, PIXELS)

pytestmark = pytest.mark.usefixtures("executor")


@pytest.fixture(autouse=True, params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def by_scipy(data=DATA, sigma=1.0, nu=NU, mean=-3.0, stiffness=0.0):
    """The indices, their errors without the penalty, and chi-square."""

    def residuals(x):
        amplitude, index = x.reshape(2, PIXELS)
        misfit = (amplitude * (nu[:, None] / 30) ** index - data) / sigma
        return np.concatenate(
            [misfit.ravel(), (index - mean) / 0.3, stiffness**0.5 * np.diff(index)]
        )

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    found = optimize.least_squares(residuals, np.repeat([50.0, -3.0], PIXELS), "cs", **tight)
    jacobian = found.jac[: 1 - PIXELS]
    errors = np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    chi2 = (found.fun[: data.size].reshape(data.shape) ** 2).sum(axis=0)
    return np.array([found.x[PIXELS:], errors[PIXELS:], chi2])


def result_of(data=DATA, sigma=1.0, nu=NU, mean=-3.0, **options):
    priors = {"s.beta": dist.Normal(mean, 0.3)}
    return jm.fit(MODEL, jm.Channels(nu, "uK_RJ"), data, sigma, priors=priors, **options)


def ours(*arguments, **options):
    result = result_of(*arguments, tolerance=1e-13, **options)
    return jnp.stack([result.params["s.beta"], result.errors["s.beta"], result.chi2])


def along_every_input(function, x, **options):
    moved = DATA + x[0] * DIRECTION, 1 + x[1], NU + x[2] * np.arange(4), x[3] - 3
    return function(*moved, **options)


def differences(function, size, step=1e-3):
    ends = [[function(sign * step * row) for row in np.eye(size)] for sign in (1, -1)]
    return np.moveaxis(np.subtract(*ends) / (2 * step), 0, -1)


def assert_close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.one_in(3)
def test_jit_and_any_nest_of_vmap(precision):
    nested = jax.vmap(jax.vmap(ours, 1, 1), 1, 1)
    for found in jax.jit(ours)(DATA), jax.jit(nested)(DATA.reshape(4, 2, 3)).reshape(3, -1):
        assert found.dtype == precision
        np.testing.assert_allclose(found, by_scipy(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_values_errors_and_chi2_along_data_noise_frequencies_and_priors(mode):
    found = jax.jit(mode(functools.partial(along_every_input, ours)))(np.zeros(4))
    expected = differences(functools.partial(along_every_input, by_scipy), 4)
    for row in range(3):
        assert_close(found[row], expected[row], 2e-4)


@pytest.mark.slow
def test_a_gradient_without_jit_and_second_derivatives():
    def total(function, x):
        return function(DATA + x[0] * DIRECTION, 1 + x[1])[0] @ WEIGHTS

    def slopes(x):
        return differences(lambda y: total(by_scipy, x + y), 2, 1e-2)

    own = functools.partial(total, ours)
    assert_close(jax.grad(own)(np.zeros(2)), slopes(np.zeros(2)), 1e-3)
    assert_close(jax.jit(jax.hessian(own))(np.zeros(2)), differences(slopes, 2, 1e-2), 2e-3)


def penalised(x, **options):
    def roughness(params):
        return 300 * (1 + x[1]) * (jnp.diff(params["s.beta"]) ** 2).sum()

    return ours(DATA + x[0] * DIRECTION, penalty=roughness, **options)[0] @ WEIGHTS**2


def penalised_by_scipy(x):
    return by_scipy(DATA + x[0] * DIRECTION, stiffness=300 * (1 + x[1]))[0] @ WEIGHTS**2


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))], ids=["", "jit"])
def test_a_gradient_through_a_penalty_and_along_its_strength(transform):
    found = transform(penalised)(np.zeros(2))
    np.testing.assert_allclose(found, differences(penalised_by_scipy, 2), rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_through_a_penalty():
    def slopes(x):
        return differences(lambda y: penalised_by_scipy(x + y), 2, 1e-2)

    assert_close(jax.jit(jax.hessian(penalised))(np.zeros(2)), differences(slopes, 2, 1e-2), 2e-3)


@pytest.mark.slow
def test_a_gradient_through_a_solver_of_the_users():
    def total(function, x, **options):
        return along_every_input(function, x, **options)[0] @ WEIGHTS

    found = jax.jit(jax.grad(lambda x: total(ours, x, solver=optax.adam(0.01))))(np.zeros(4))
    assert_close(found, differences(functools.partial(total, by_scipy), 4), 2e-4)


@pytest.mark.slow
def test_shared_parameters_in_forward_reverse_and_second_order():
    def index(x):
        result = result_of(DATA + x[0] * DIRECTION, 1 + x[1], shared={"s.beta": "sky"})
        return result.params["s.beta"][0]

    def slopes(x):
        return differences(lambda y: index(x + y), 2, 2e-2)

    for mode in jax.jacfwd, jax.jacrev:
        assert_close(jax.jit(mode(index))(np.zeros(2)), slopes(np.zeros(2)), 2e-3)
    assert_close(jax.jit(jax.hessian(index))(np.zeros(2)), differences(slopes, 2, 2e-2), 1e-2)


@pytest.mark.slow
def test_a_failed_pixel_puts_no_nan_into_the_gradient():
    def loss(data):
        result = result_of(data)
        return jnp.where(result.converged, result.params["s.beta"], 0).sum()

    gradient, is_empty = jax.jit(jax.grad(loss)), np.arange(PIXELS) == 2
    expected = np.where(is_empty[None], 0, gradient(DATA))
    np.testing.assert_array_equal(gradient(np.where(is_empty[None], np.nan, DATA)), expected)


@pytest.mark.slow
def test_a_whole_result_from_vmap():
    def one(spectrum):
        result = result_of(spectrum, stokes="QU")
        return result, result.covariance

    data = np.stack([DATA, -DATA / 2], axis=1)
    results, covariances = jax.jit(jax.vmap(one, -1))(data)
    direct = result_of(data, stokes="QU")
    np.testing.assert_allclose(results.params["s.amplitude"].T, direct.params["s.amplitude"], 1e-5)
    assert_close(results.covariance, direct.covariance, 1e-3)
    np.testing.assert_allclose(np.moveaxis(covariances, 0, -1), results.covariance, 1e-6)
    with pytest.raises(jm.InputError, match="vmap"):
        results.model.predict(results.channels, results.params)
    assert "converged" in repr(jax.tree.map(lambda array: array[2], results))


@pytest.mark.slow
def test_each_source_has_gains_and_limits_of_its_own_under_vmap():
    def one(data, limits):
        result = result_of(data, upper_limits=limits, calibration=0.02)
        return result.gains, result.params["s.beta"]

    limits = np.arange(4)[:, None] == np.arange(PIXELS)[None]
    gains, indices = jax.vmap(one, 1)(DATA, limits)
    for source in 1, 5:
        expected = one(DATA[:, source], limits[:, source])
        np.testing.assert_allclose(gains[source], expected[0], rtol=1e-5)
        np.testing.assert_allclose(indices[source], expected[1], rtol=1e-5)


@pytest.mark.slow
def test_new_data_and_priors_are_traced_once_and_progress_is_reported_in_each_run():
    done, traces = [], []

    @jax.jit
    def fit(data, prior):
        traces.append(data)
        result = jm.fit(MODEL, CHANNELS, data, 1.0, priors={"s.beta": prior}, progress=done.append)
        return result.params["s.beta"]

    fit(2 * DATA, dist.Normal(-2.0, 0.1))
    np.testing.assert_allclose(fit(DATA, dist.Normal(-3.0, 0.3)), by_scipy()[0], rtol=1e-5)
    jax.effects_barrier()
    assert (len(traces), done) == (1, [PIXELS, PIXELS])


@pytest.mark.slow
def test_an_exported_fit():
    exported = jax.export.export(jax.jit(ours))(DATA)
    again = exported.call(DATA)
    assert "jaxmoments_pixels" not in exported.mlir_module()
    np.testing.assert_allclose(again, by_scipy(), rtol=1e-4)


@pytest.mark.slow
def test_laplace_gives_a_direct_calls_draws_and_their_gradient():
    def draws(sigma):
        posterior = jm.sample(MODEL, CHANNELS, DATA[:, 0], sigma, key=0, method="laplace", draws=20)
        return posterior.samples["s.beta"]

    np.testing.assert_allclose(jax.jit(jax.vmap(draws))(np.ones(2))[1], draws(1.0), rtol=1e-5)
    expected = differences(lambda x: draws(1 + x[0]).std(), 1, 1e-2)
    assert_close(jax.jit(jax.grad(lambda sigma: draws(sigma).std()))(1.0), expected, 2e-3)


@pytest.mark.slow
def test_the_log_likelihood_against_its_closed_form():
    def closed_form(x):
        column, data = (NU / 30) ** (x[0] - 3) / (1 + x[1]), DATA[:, 3] / (1 + x[1])
        chi2 = data @ data - (column @ data) ** 2 / (column @ column)
        return -(chi2 + np.log(column @ column) + 3 * np.log(2 * np.pi)) / 2 - 4 * np.log1p(x[1])

    def density(x):
        return jm.bayes.log_likelihood(MODEL, CHANNELS, DATA[:, 3], 1 + x[1], {"s.beta": x[0] - 3})

    def slopes(x):
        return differences(lambda y: closed_form(np.float64(x + y)), 2, 1e-4)

    points = np.array([[0.0, 0.0], [0.125, 0.25]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(density)))(points)
    assert_close(values, list(map(closed_form, points)), 1e-5)
    assert_close(gradients, list(map(slopes, points)))
    assert_close(jax.jit(jax.hessian(density))(points[0]), differences(slopes, 2, 1e-4))


@pytest.mark.slow
def test_a_forecast_against_the_fisher_matrix():
    def error(amplitude):
        found = jm.forecast(MODEL, CHANNELS, {"s.amplitude": amplitude}, 1.0)
        return found.errors["s.beta"], found.status

    jacobian = (NU / 30) ** -3 * np.array([np.ones(4), np.log(NU / 30)])
    unit, amplitudes = np.linalg.inv(jacobian @ jacobian.T)[1, 1] ** 0.5, np.array([2.0, 5.0, 0.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(error, has_aux=True)))
    (errors, status), slopes = both(amplitudes)
    np.testing.assert_allclose(errors[:2], unit / amplitudes[:2], rtol=1e-6)
    np.testing.assert_allclose(slopes[:2], -unit / amplitudes[:2] ** 2, rtol=1e-6)
    assert status[2] == jm.Status.DEGENERATE


@pytest.mark.slow
def test_inside_shard_map(precision):
    script = ROOT / "tests" / "fitting" / "inside_shard_map.py"
    settings = {"JAX_ENABLE_X64": str(precision == "float64")}
    subprocess.run([sys.executable, script], env=os.environ | settings, check=True)
