"""Turning float64 on after a run in float32.

While a trace in float32 holds a NumPy array, JAX answers with that copy even in float64.
"""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxmoments as jm
from jaxmoments import analysis

CALLS = {
    "fit": lambda a, x: jm.fit(a.model, a.channels, a.data, x, priors=a.priors),
    "fit of bands": lambda a, x: jm.fit(a.fixed, a.bands, x * jnp.ones(7), a.noise),
    "shared fit": lambda a, x: jm.fit(
        a.model, a.channels, x * jnp.ones((7, 2)), a.sigma, shared={"dust.beta": "sky"}
    ),
    "predict": lambda a, x: a.model.predict(a.bands, a.params | {"cmb.amplitude": x}),
    "held amplitude": lambda a, x: a.held.predict(a.channels, {"dust.omega_beta2": x}),
    "change_pivot": lambda a, x: a.model.change_pivot(a.params | {"dust.beta": x}, a.fixed),
    "derivatives": lambda a, x: jm.derivatives(a.template.sed, a.nu, {"shift": x}, 1),
    "forecast": lambda a, x: jm.forecast(
        a.fixed, a.bands, a.params | {"cmb.amplitude": x}, a.noise, truth=a.data
    ),
    "log_likelihood": lambda a, x: jm.bayes.log_likelihood(
        a.model, a.channels, a.data, a.noise, {"dust.beta": x}, gains=a.sigma
    ),
    "factor_to": lambda a, x: x * a.bands.factor_to("K_RJ"),
    "basis": lambda a, x: a.basis.to_moments(a.basis.from_moments({"amplitude": x})),
    "population": lambda a, x: x * a.population.spectrum(a.channels),
    "ilc_weights": lambda a, x: analysis.ilc_weights(a.fixed, a.channels, a.noise.matrix, sigma=x),
    "gaussian_spectra": lambda a, x: analysis.gaussian_spectra(
        a.fixed, {"dust.amplitude": a.power, "dust.beta": x * jnp.ones(5)}
    ),
    "band-powers": lambda a, x: a.tensor.data.log_likelihood(x * jnp.ones((7, 7, 11))),
    "tensor": lambda a, x: a.tensor({"r": x}),
}


@functools.cache
def originals():
    nu, power = np.geomspace(30, 800, 7), 1 / np.arange(1.0, 12)
    channels = jm.Channels(nu, "uK_CMB")
    model = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(fixed="temperature"))
    fixed = model.with_order({"dust": {"beta": 2}}).with_pivots({"dust.beta": 1.5})
    params = {"cmb.amplitude": np.array([9.0, 8.0]), "dust.amplitude": np.array([700.0, 900.0])}
    windows, expected = analysis.band_windows([2, 6, 11]), np.eye(7)[..., None] * power
    powers = analysis.BandPowers(channels, np.ones((7, 7, 2)), windows, expected=expected)
    return {
        "nu": nu,
        "channels": channels,
        "bands": jm.Channels([jm.Bandpass.top_hat(f, fractional_width=0.1) for f in nu], "uK_CMB"),
        "model": model,
        "fixed": fixed,
        "held": jm.Model(dust=jm.ModifiedBlackbody(order=2, amplitude=0.1, fixed="amplitude")),
        "template": jm.Template(np.geomspace(20, 900, 9), np.geomspace(1, 50, 9), nu0=100.0),
        "params": params,
        "data": np.array(model.predict(channels, params)),
        "sigma": np.linspace(1, 2, 7),
        "noise": jm.Covariance(np.eye(7)),
        "priors": {"dust.beta": dist.Uniform(np.array(1.1), np.array(2.1))},
        "basis": jm.model.Basis(fixed.components["dust"], channels),
        "population": jm.Population(model, params),
        "power": power,
        "tensor": analysis.TensorLikelihood(model, powers, lensing=power, tensor=power**2),
    }


@pytest.fixture
def given():
    """What a user keeps between calls, in NumPy arrays that JAX has never seen."""
    return types.SimpleNamespace(**jax.tree.map(np.array, originals()))


def held_in_float32(given):
    """A trace of the user's own. The copies last as long as it does."""
    with jax.enable_x64(False):
        return jax.make_jaxpr(lambda: jax.tree.map(jnp.asarray, vars(given)))()


@pytest.mark.one_in(3)
@pytest.mark.parametrize("name", CALLS)
def test_no_float32_is_left_in_the_users_arrays_or_in_our_program(given, name):
    call = functools.partial(CALLS[name], given)
    with jax.enable_x64(False):
        traces = [jax.make_jaxpr(call)(1.5)]
    arrays = jax.tree.leaves_with_path(vars(given))
    assert not [path for path, array in arrays if jnp.asarray(array).dtype != array.dtype]
    with jax.enable_x64(False):
        narrow = jax.jit(call)(1.5)
    for ours, theirs in zip(*map(jax.tree.leaves, (narrow, call(1.5))), strict=True):
        size = max(np.nanmax(abs(theirs)), 1e-9)  # some are zero but for rounding
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * size)
    traces.append(held_in_float32(given))
    # Only in types, since a kernel's digest may hold these letters.
    widths = set(re.findall(r"[<x]f(\d+)>", jax.jit(call).lower(1.5).as_text()))
    assert widths == {"64"}


def test_a_slope_through_a_fit_has_all_its_digits(given):
    def amplitude(scale):
        data = scale * given.data.copy()
        return jm.fit(given.fixed, given.channels, data, given.sigma).params["cmb.amplitude"]

    with jax.enable_x64(False):
        _trace = jax.make_jaxpr(amplitude)(1.0)
    np.testing.assert_allclose(jax.jvp(amplitude, (1.0,), (1.0,))[1], amplitude(1.0), rtol=1e-10)


@pytest.mark.slow
def test_a_fit_of_band_powers_is_unchanged(given):
    before = given.tensor.fit()
    _trace = held_in_float32(given)
    assert given.tensor.fit().params == before.params
