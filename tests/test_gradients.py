"""Derivatives through the fit, against finite differences."""

import contextlib
import logging

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
import skies
import workloads
from jax.flatten_util import ravel_pytree

import jaxmoments as jm

NU = np.array([30.0, 70.0, 100.0, 143.0, 217.0, 353.0, 545.0])
PIXELS = 6
RNG = np.random.default_rng(0)
# Two dusts and a synchrotron that the model lacks, so that chi-square is far too high.
SIGNAL = workloads.dust(NU, 1.2, 12.0) + workloads.dust(NU, 2.0, 25.0) + 0.1 * (NU / 30) ** -3
DATA = np.outer(SIGNAL, RNG.uniform(200, 400, PIXELS)) + RNG.normal(50, 1, (len(NU), PIXELS))
START = {
    "data": DATA,
    "sigma": np.array([2, 1, 1, 1, 2, 8, 200.0]),
    "nu": NU,
    "temperature": 18.0,
    "mean": 1.6,
    "width": 0.05,
}


def fit(x, order=0, beta=None, **options):
    dust = jm.ModifiedBlackbody(1.55, x["temperature"], fixed="temperature", order={"beta": order})
    priors = {
        "dust.beta": beta(x) if beta else dist.Normal(x["mean"], x["width"]),
        "*.omega_*": dist.Normal(0.0, x["width"]),
    }
    model, channels = jm.Model(cmb=jm.CMB(), dust=dust), jm.Channels(x["nu"], "uK_CMB")
    return jm.fit(model, channels, x["data"], x["sigma"], priors=priors, **options)


def outputs(result):
    return result.params, result.errors, result.covariance, result.chi2, result.objective


def assert_slopes(function, start, step=1e-3):
    """Along a random direction in each input, forward mode against a fourth-order difference."""
    forward = jax.jit(lambda x, along: jax.jvp(function, (x,), (along,)))
    start, rng = jax.tree.map(lambda x: jnp.asarray(x, float), start), np.random.default_rng(1)
    for name, value in start.items():
        along = jax.tree.map(jnp.zeros_like, start)
        along[name] = jnp.nan_to_num(value) * rng.uniform(-1, 1, value.shape)
        samples = [
            forward(jax.tree.map(lambda x, d, k=k: x + k * step * d, start, along), along)[0]
            for k in (-2, -1, 1, 2)
        ]
        expected = jax.tree.map(lambda a, b, c, d: (a - d + 8 * (c - b)) / (12 * step), *samples)
        trees = forward(start, along)[1], expected, samples[0]
        for ours, theirs, size in zip(*map(jax.tree.leaves, trees), strict=True):
            limit = 1e-4 * np.abs(theirs).max() + 1e-8 * np.abs(size).max()
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=limit, err_msg=name)


def test_every_result_along_every_input_where_the_model_fits_badly():
    assert (fit(START).chi2 > 50).all()
    assert_slopes(lambda x: outputs(fit(x)), START)


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"order": 2}),
        ({"sigma": np.full(7, 0.02)}, {"residuals": "logarithmic"}),
        ({"mean": 1.2}, {"beta": lambda x: dist.StudentT(3, x["mean"], x["width"])}),
        ({"mean": 1.3}, {"beta": lambda x: dist.Uniform(1.0, x["mean"])}),
    ],
    ids=["omegas", "logarithmic", "heavy tail", "on a bound"],
)
def test_other_kinds_of_fit(changes, options):
    assert_slopes(lambda x: fit(x, **options).params, START | changes)


@pytest.mark.slow
def test_polarised_moments_with_correlated_noise():
    turning = np.exp(2j * (0.3 + 0.05 * np.log(NU)))[:, None] * DATA
    start = START | {"data": np.stack([turning.real, turning.imag], axis=1), "correlation": 0.3}

    def params(x):
        block = jnp.eye(2) + x["correlation"] * (1 - jnp.eye(2))
        noise = jm.Covariance(x["sigma"][:, None, None] ** 2 * block[None], between="stokes")
        return fit(x | {"sigma": noise}, order=1, stokes="QU").params

    assert_slopes(params, start)


@pytest.mark.slow
def test_through_shared_parameters():
    shared = {"dust.beta": np.arange(PIXELS) // 3}
    assert_slopes(lambda x: outputs(fit(x, shared=shared)), START)


@pytest.mark.slow
def test_through_a_penalty_and_its_strength():
    def params(x):
        def penalty(params):
            return x["stiffness"] * (jnp.diff(params["dust.beta"]) ** 2).sum()

        return fit(x, penalty=penalty, tolerance=1e-15).params

    assert_slopes(params, START | {"stiffness": 1e3})


def loss(x):
    result = fit(x)
    return jnp.nansum(result.params["cmb.amplitude"] ** 2 + result.errors["dust.beta"])


@pytest.fixture(scope="module")
def gradient():
    return jax.jit(jax.grad(loss))


def test_reverse_mode_equals_forward_mode_with_or_without_jit(gradient):
    along = jax.tree.map(lambda x: x * np.random.default_rng(2).normal(size=np.shape(x)), START)
    expected = jax.jit(lambda x, along: jax.jvp(loss, (x,), (along,))[1])(START, along)
    for found in (gradient(START), jax.grad(loss)(START)):
        assert ravel_pytree(found)[0] @ ravel_pytree(along)[0] == pytest.approx(
            float(expected), rel=1e-8
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_linear_fit_at_order_3_is_proportional_to_its_data():
    model = skies.model(3).with_pivots({name: mean for name, (mean, _) in skies.NORMAL.items()})
    _, data = skies.simulate(3)  # with a condition number of 2e10

    def cmb(scale):
        return jm.fit(model, skies.CHANNELS, scale * data, skies.SIGMA).params["cmb.amplitude"]

    np.testing.assert_allclose(*jax.jvp(cmb, (1.0,), (1.0,)), rtol=1e-5)


def test_slopes_keep_their_digits_where_moments_are_nearly_dependent():
    nu, order = np.linspace(100, 200, 12), 7  # for a condition number of 7e8
    model = jm.Model(line=jm.PowerLaw(-1.0, nu0=30.0, order=order, fixed="alpha"))
    data = 1e5 * (nu / 30) ** -1.2 + np.random.default_rng(0).normal(size=len(nu))

    def amplitude(x):
        channels = jm.Channels(nu + x[1], "Jy/sr")
        return jm.fit(model, channels, (1 + x[0]) * data, 1.0).params["line.amplitude"]

    def exact(shift):
        ratios = [(mp.mpf(f) + shift) / 30 for f in nu]
        design = mp.matrix([[mp.log(r) ** k / r for k in range(order + 1)] for r in ratios])
        return mp.qr_solve(design, mp.matrix(data.tolist()))[0][0]

    with mp.workdps(60):
        expected = [float(exact(0)), float(mp.diff(exact, 0))]
    np.testing.assert_allclose(jax.grad(amplitude)(jnp.zeros(2)), expected, rtol=1e-6)


def test_second_derivatives():
    def slope(x):
        return jax.grad(lambda t: fit(x | {"temperature": t}).params["dust.beta"].sum())(x["t"])

    assert_slopes(lambda x: slope(START | x), {"t": 18.0, "mean": 1.6})


def test_failed_pixels_put_no_nan_into_the_gradient(gradient):
    data = DATA.copy()
    data[:, 0], data[1:, 1], data[2, 2], data[3, 3] = np.nan, np.nan, np.inf, np.nan
    found = gradient(START | {"data": data})
    assert np.isfinite(ravel_pytree(found)[0]).all()
    assert not found["data"][:, :3].any()
    np.testing.assert_allclose(found["data"][:, 4:], gradient(START)["data"][:, 4:], rtol=1e-10)

    def one_by_one(x):
        return jax.vmap(lambda spectrum: loss(x | {"data": spectrum}), 1)(x["data"]).sum()

    mapped = jax.jit(jax.grad(one_by_one))(START | {"data": data})
    np.testing.assert_allclose(ravel_pytree(mapped)[0], ravel_pytree(found)[0], rtol=1e-7)


def test_the_memory_of_a_gradient_does_not_depend_on_the_steps():
    def memory(steps):
        slope = jax.grad(lambda x: fit(x, max_steps=steps).params["cmb.amplitude"].sum())
        _, pull_back = jax.eval_shape(lambda x: jax.vjp(slope, x), START)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert memory(5) == memory(5000) > 0


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    found = []
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield found
    found += [record.message for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize("prior", [None, lambda x: dist.Uniform(1.0, x["mean"] + 1)])
def test_new_data_and_new_priors_are_not_compiled_again(caplog, prior):
    many = START | {"data": np.tile(DATA, 3), "nu": NU[:6], "sigma": 1.0}
    with compilations(caplog) as first:
        fit(many | {"data": many["data"][:6]}, beta=prior)
    with compilations(caplog) as second:
        fit(many | {"data": 2 * many["data"][:6], "mean": 1.4, "width": 0.1}, beta=prior)
    assert first
    assert not second


def test_predict_and_derivatives_under_all_transformations():
    model, channels = jm.Model(dust=jm.ModifiedBlackbody(order=2)), jm.Channels(NU, "uK_CMB")

    def spectra(x):
        def one(beta):
            params = {"dust.amplitude": 1.0, "dust.beta": beta, "dust.omega_beta2": x["omega"]}
            slopes = jm.derivatives(jm.seds.power_law, NU / 100, {"alpha": beta}, order=2)
            return model.predict(channels, params), slopes

        return jax.vmap(one)(x["beta"])

    assert_slopes(spectra, {"beta": np.array([1.4, 1.7]), "omega": 0.02})


@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shared": {"dust.beta": np.arange(PIXELS)}},
        {"penalty": lambda p: 0 * p["dust.beta"][0]},
    ],
    ids=["plain", "shared", "penalty"],
)
def test_an_unconverged_pixel_has_a_gradient_of_nan_unless_it_is_left_out(options):
    model = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(1.55, 18.0, fixed="temperature"))
    betas = np.array([1.55, 1.55, 1.55, 0.2, 0.2, 0.2])  # the first three start at their minimum
    truth = {"cmb.amplitude": 50.0, "dust.amplitude": 1e3, "dust.beta": betas}
    data = np.asarray(model.predict(jm.Channels(NU, "uK_CMB"), truth))

    def cmb(data, sigma, steps):
        result = jm.fit(model, jm.Channels(NU, "uK_CMB"), data, sigma, max_steps=steps, **options)
        return result.params["cmb.amplitude"], result.converged

    @jax.jit
    def gradients(weights, steps):
        _, pull_back, converged = jax.vjp(lambda *x: cmb(*x, steps), data, 1.0, has_aux=True)
        return *pull_back(weights), converged

    along_data, along_sigma, converged = gradients(np.ones(PIXELS), 1)
    np.testing.assert_array_equal(converged, betas == 1.55)
    assert np.isnan(along_data[:, 3:]).all() and np.isnan(along_sigma)
    expected = gradients(1.0 * converged, 500)[0]
    np.testing.assert_allclose(along_data[:, :3], expected[:, :3], rtol=1e-6)
    along_data, along_sigma, _ = gradients(1.0 * converged, 1)
    np.testing.assert_allclose(along_data, expected, rtol=1e-6, atol=1e-12)
    assert np.isfinite(along_sigma)
    forward = jax.jvp(lambda data: cmb(data, 1.0, 1)[0], (data,), (data,))[1]
    np.testing.assert_allclose(forward, np.where(converged, 50, np.nan), rtol=1e-6)
