"""Calls in a float32 program, against the same calls in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import skies
from skies import CHANNELS, SIGMA

import jaxmoments as jm
from jaxmoments._core import in_float64


def cancelling(x):
    """`x^3`, by a way that leaves no digit in float32, and with a loop and a gather."""
    wide = jax.lax.fori_loop(0, 2, lambda _, y: (y + 1e8) * x - 1e8 * x, x)
    return wide[jnp.arange(len(x))]


def cube(x):
    return in_float64("A cube", cancelling, x)


def total(function):
    return lambda x: (function(x) ** 2).sum()


def scanned(function):
    return lambda x: jax.lax.scan(lambda y, _: (function(y) / 4, None), x, length=2)[0]


TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f, 1, 1)(jnp.outer(x, x)),
    "vmap of jit": lambda f: lambda x: jax.vmap(jax.jit(f))(jnp.outer(x, x)),
    "grad": lambda f: jax.grad(total(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(total(f))),
    "jit of grad": lambda f: jax.jit(jax.grad(total(f))),
    "jacfwd": jax.jacfwd,
    "hessian": lambda f: jax.hessian(jax.jit(total(f))),
    "jacrev twice": lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
    "grad of scan": lambda f: jax.grad(total(scanned(f))),
    "grad of checkpoint": lambda f: jax.grad(total(jax.checkpoint(f))),
    "grad of cond": lambda f: jax.grad(total(lambda x: jax.lax.cond(x[0] > 0, f, jnp.sin, x))),
    "export": lambda f: lambda x: jax.export.export(jax.jit(f))(x).call(x),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_each_transformation_keeps_float64_inside(name):
    x, transform = np.array([1.1, 1.7, 2.3]), TRANSFORMATIONS[name]
    with jax.enable_x64(False):
        found = transform(cube)(jnp.asarray(x))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, transform(lambda x: x**3)(x), rtol=3e-6)


@pytest.mark.parametrize("x", [1.5, np.float64(1.5), np.array(1.5), np.float32(1.5)], ids=repr)
def test_a_gradient_along_any_kind_of_number(x):
    def closed_over(scale):
        return in_float64(
            "A product", lambda own: own(), lambda: (scale + np.float64(1e9)) * 2 - 2e9
        )

    with jax.enable_x64(False):
        assert jax.grad(lambda x: cube(x * jnp.ones(1))[0])(x) == pytest.approx(6.75)
        assert jax.grad(lambda x: in_float64("A sine", jnp.sin, x))(x) == pytest.approx(np.cos(1.5))
        assert jax.value_and_grad(closed_over)(x) == (3, 2)


MODEL = skies.model(2)  # that of the README
PRIORS = skies.priors() | {"*.omega_*": dist.Normal(0.0, 0.05)}
DATA = skies.simulate(24)[1].astype(np.float32)
PARAMS = {"cmb.amplitude": 70.0, "dust.amplitude": 3000.0, "sync.amplitude": 300.0}
PIVOTS = {name: mean for name, (mean, _) in skies.NORMAL.items()}
LINEAR = {"*.coefficient_*": dist.Normal(0.0, 50.0)}


def in_both_precisions(function, *arguments):
    with jax.enable_x64(False):
        narrow = function(*arguments)
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(narrow)} <= {1, 4}
    return narrow, function(*(np.float64(argument) for argument in arguments))


def assert_rounded(narrow, wide):
    for ours, theirs in zip(*map(jax.tree.leaves, (narrow, wide)), strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7 * np.abs(theirs).max())


def fitted(data, model=MODEL, **options):
    priors = PRIORS if model is MODEL else skies.priors()
    result = jm.fit(model, CHANNELS, data, SIGMA, priors=priors, **options)
    return result.params, result.errors, result.chi2, result.status


@pytest.mark.one_in(4)
@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        lambda f: jax.vmap(f, -1, -1),
        lambda f: jax.jit(jax.vmap(f, -1, -1)),
        lambda f: lambda data: jax.jvp(f, (data,), (0 * data,))[0],
    ],
    ids=["jit", "vmap", "jit of vmap", "jvp"],
)
def test_the_readmes_model_is_the_direct_fit_rounded(executor, transform):
    with jax.enable_x64(False):
        found = transform(fitted)(jnp.asarray(DATA))
    expected = fitted(DATA)
    np.testing.assert_array_equal(found[-1], jm.Status.CONVERGED)
    for name, error in expected[1].items():
        assert found[0][name].dtype == np.float32
        np.testing.assert_allclose((found[0][name] - expected[0][name]) / error, 0, atol=2e-3)
        np.testing.assert_allclose(found[1][name], error, rtol=1e-3)


def roughness(params):
    return 100 * (jnp.diff(params["sync.beta"]) ** 2).sum()


OPTIONS = {
    "plain": {},
    "shared": {"shared": {"sync.beta": np.arange(24) % 2}},
    "gains": {"calibration": 0.01 * (np.arange(21) % 10 == 0)},
    "search": {"search": jm.fitting.GlobalSearch(starts=3, minima=2)},
    "penalty": {"penalty": roughness},
    "limits": {"upper_limits": np.arange(21) == 3},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_each_kind_of_fit_and_its_gradient(executor, name):
    def loss(data):
        found = fitted(data, skies.MODEL, **OPTIONS[name])
        return found[0]["sync.beta"].sum() + found[1]["cmb.amplitude"].sum(), found

    assert_rounded(*in_both_precisions(jax.jit(jax.grad(loss, has_aux=True)), DATA))


def laplace(x):
    drawn = jm.sample(MODEL, CHANNELS, x, SIGMA, priors=PRIORS, key=0, method="laplace", draws=20)
    return drawn.mean, drawn.std


CALLS = {
    "predict": lambda x: MODEL.predict(CHANNELS, PARAMS | {"dust.amplitude": x[-1]}),
    "derivatives": lambda x: jm.derivatives(
        jm.seds.modified_blackbody, x[-1, :3], {"beta": 1.5, "temperature": 20.0}, 6
    ),
    "log_likelihood": lambda x: jm.bayes.log_likelihood(
        MODEL, CHANNELS, x, SIGMA, PIVOTS, priors=LINEAR
    ),
    "draw_linear": lambda x: jm.bayes.draw_linear(
        MODEL, CHANNELS, x, SIGMA, PIVOTS, priors=LINEAR, key=jax.random.key(0)
    ),
    "forecast": lambda x: (
        jm.forecast(
            MODEL, CHANNELS, PARAMS | {"dust.amplitude": x[-1]}, SIGMA, priors=PRIORS
        ).errors
    ),
    "scan_orders": lambda x: (
        jm.scan_orders(MODEL, CHANNELS, x, SIGMA, orders=[0, 2], priors=PRIORS).scores
    ),
    "laplace": laplace,
}


@pytest.mark.one_in(4)
@pytest.mark.parametrize("name", CALLS)
def test_each_other_call(executor, name):
    assert_rounded(*in_both_precisions(jax.jit(CALLS[name]), DATA[:, :3]))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_gradient_of_each_other_call(executor, name):
    def loss(x):
        return jax.tree.leaves(CALLS[name](x))[-1].sum()

    assert_rounded(*in_both_precisions(jax.jit(jax.grad(loss)), DATA[:, :3]))


@pytest.mark.slow
def test_a_model_channels_and_priors_that_come_in_as_float32():
    def fit(model, channels, priors, sigma):
        result = jm.fit(model, channels, DATA, sigma, priors=priors)
        return result.params["cmb.amplitude"], result.errors["cmb.amplitude"]

    with jax.enable_x64(False):
        found = jax.jit(fit)(MODEL, CHANNELS, PRIORS, SIGMA)
    expected, error = fit(MODEL, CHANNELS, PRIORS, SIGMA)
    np.testing.assert_allclose((found[0] - expected) / error, 0, atol=0.01)
    np.testing.assert_allclose(found[1], error, rtol=1e-3)


def test_progress_is_reported_once_beside_a_gradient():
    done = []

    def loss(data):
        return fitted(data, skies.MODEL, progress=done.append)[0]["sync.beta"].sum()

    with jax.enable_x64(False):
        jax.jit(jax.value_and_grad(loss))(DATA)
    jax.effects_barrier()
    assert done == [24]
