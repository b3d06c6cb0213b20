import functools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import precise
import pytest
from hypothesis import given, strategies as st

import jaxmoments as jm
from jaxmoments import seds
from jaxmoments.moments._derivatives import nested_coefficients
from jaxmoments.moments._taylor import taylor_coefficients
from jaxmoments.moments._terms import multi_indices

# 10 MHz to 6 THz, with points on both sides of where the Planck function changes its form.
NU = np.sort([*np.geomspace(0.01, 6000, 19), 5.6, 5.75, 41.0, 42.5])


def aged_synchrotron(nu, slope, cutoff):
    return nu**slope * jnp.exp(-nu / cutoff)


CASES = {
    "power_law": (seds.power_law, {"alpha": -0.9}),
    "synchrotron": (seds.synchrotron, {"beta": -3.1}),
    "gray_body": (seds.gray_body, {"temperature": 2.7}),
    "blackbody": (seds.blackbody, {"temperature": 300.0}),
    "modified_blackbody": (seds.modified_blackbody, {"beta": 1.55, "temperature": 20.0}),
    "free_free": (seds.free_free, {"temperature": 7000.0}),
    "unsuppressed_free_free": (
        functools.partial(seds.free_free, suppressed=False),
        {"temperature": 7000.0},
    ),
    "spinning_dust": (seds.spinning_dust, {"peak": 25.0, "width": 0.5}),
    "cmb": (seds.cmb, {"temperature": 2.7255}),
    "y_distortion": (seds.y_distortion, {"temperature": 2.7255}),
    "mu_distortion": (seds.mu_distortion, {"temperature": 2.7255}),
    "aged_synchrotron": (aged_synchrotron, {"slope": -0.7, "cutoff": 90.0}),
}


@functools.cache
def exact_derivative(name, index):
    return precise.derivative(getattr(precise, name), NU, CASES[name][1].values(), index)


@pytest.mark.one_in(6)
@pytest.mark.parametrize("order", [3, 10], ids=["nested", "series"])
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_mpmath(name, order):
    sed, params = CASES[name]
    computed = jm.derivatives(sed, NU, params, order)
    assert len(computed) == math.comb(order + len(params), order)
    for index, spectrum in computed.items():
        error = precise.relative_error(spectrum, exact_derivative(name, index))
        assert error < precise.tolerance(index), index


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, 10], ids=["nested", "series"])
@pytest.mark.parametrize("name", CASES)
def test_float64_is_used_even_if_jax_is_in_float32(name, order):
    sed, params = CASES[name]
    with jax.enable_x64(False):
        computed = jm.derivatives(sed, np.geomspace(0.01, 6000, 500), params, order)
    for index, spectrum in jm.derivatives(
        sed, np.geomspace(0.01, 6000, 500), params, order
    ).items():
        assert np.isfinite(spectrum).all(), index
        np.testing.assert_array_equal(computed[index], spectrum)


def test_a_users_naive_planck_function_is_right_in_the_wien_tail():
    def naive(nu, temperature):
        return nu**3 / jnp.expm1(seds.H_OVER_K * nu / temperature)

    computed = jm.derivatives(naive, NU[-3:], {"temperature": 2.7}, 8)
    for index, spectrum in computed.items():
        np.testing.assert_allclose(spectrum, exact_derivative("gray_body", index)[-3:], rtol=1e-10)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize(
    ("variable", "temperature"),
    [
        ("inverse", lambda u: 20 / (1 + u)),
        ("fractional", lambda u: 20 * (1 + u)),
        ("logarithmic", lambda u: 20 * mp.exp(u)),
        ("log_nu_ff", lambda u: 20 * mp.exp(2 * u / 3)),
    ],
)
def test_expansion_variables(variable, temperature, order):
    computed = jm.derivatives(
        seds.gray_body, NU, {"temperature": 20.0}, order, variables={"temperature": variable}
    )
    exact = precise.derivative(
        lambda nu, u: precise.gray_body(nu, temperature(u)), NU, [0], [order]
    )
    assert precise.relative_error(computed[order,], exact) < 1e-10


@jax.custom_jvp
def opaque_exp(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


opaque_exp.defjvp(lambda x, dx: (opaque_exp(*x), opaque_exp(*x) * dx[0]))

AWKWARD = {
    "trigonometric": lambda a, b: jnp.sin(a * b + 1) * jnp.tanh(a - b + 0.3),
    "special": lambda a, b: (
        jax.scipy.special.erf(a + b * b + 0.2) + jax.scipy.special.gammaln(2 + b)
    ),
    "custom rule": lambda a, b: jnp.logaddexp(a, 2 * b),
    "callback with a custom rule": lambda a, b: opaque_exp(a * b + a),
    "two arguments": lambda a, b: jnp.arctan2(1 + a, 2 + b),
    "powers": lambda a, b: (2 + a) ** (1 + b) + (a - 2) ** 3.0 + a**5 + jnp.sqrt(1 + b) / (3 + a),
    "arrays": lambda a, b: jnp.exp(jnp.stack([a, b])) @ jnp.cumsum(jnp.stack([b, a * b]) + 1),
    "branch": lambda a, b: jax.lax.cond(a > -1, lambda: jnp.exp(a * b + b), lambda: b),
    "loop": lambda a, b: jax.lax.fori_loop(0, 3, lambda _, x: x * (x + b), a + 0.5),
    "constant": lambda a, b: jnp.ones(()),
}


@pytest.mark.one_in(3)
@pytest.mark.parametrize("name", AWKWARD)
def test_series_equal_nested_jacfwd_for_any_jax_function(name):
    indices = multi_indices((4, 4))
    nested = jax.jit(lambda: nested_coefficients(AWKWARD[name], indices))()
    for sparse in (False, True):
        series = functools.partial(taylor_coefficients, AWKWARD[name], indices, sparse=sparse)
        np.testing.assert_allclose(jax.jit(series)(), nested, rtol=1e-11, atol=1e-13)


def test_a_whole_power_of_zero_is_a_polynomial():
    computed = jm.derivatives(lambda nu, a: nu * a**2.0, 3.0, {"a": 0.0}, 5)
    assert [float(value) for value in computed.values()] == [0, 0, 6, 0, 0, 0]


def three_parameters(nu, a, b, c):
    return jnp.exp(nu * (a + 2 * b - 3 * c))


@given(st.tuples(*[st.floats(-1, 1)] * 3))
def test_three_parameters_against_a_closed_form(point):
    params = dict(zip("abc", point, strict=True))
    computed = jm.derivatives(three_parameters, 1.5, params, {"a": 5, "b": 2, "c": 1})
    assert set(computed) == {k for k in np.ndindex(6, 3, 2) if sum(k) <= 5}
    for (i, j, k), value in computed.items():
        exact = 1.5**i * 3.0**j * (-4.5) ** k * three_parameters(1.5, *point)
        assert value == pytest.approx(float(exact), rel=1e-12)


@pytest.mark.parametrize("order", [2, 5])
def test_composes_with_jit_vmap_and_grad(order):
    def top(alpha):
        return jm.derivatives(seds.power_law, 3.0, {"alpha": alpha}, order)[order,]

    alpha = np.array([-1.0, 0.5])
    exact = 3**alpha * np.log(3) ** order
    np.testing.assert_allclose(top(alpha), exact, rtol=1e-13)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(top)))(alpha), exact * np.log(3), rtol=1e-13
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"slop": 1.0, "cutoff": 1.0}}, "Did you mean 'slope'"),
        ({"params": {"slope": 1.0}}, "cutoff"),
        ({"params": {"slope": np.ones(2), "cutoff": np.ones(3)}}, r"slope is \(2,\)"),
        ({"order": -1}, "0 or more"),
        ({"order": {"cutof": 1}}, "Did you mean 'cutoff'"),
        ({"variables": {"cutoff": "logarithm"}}, "Did you mean 'logarithmic'"),
        ({"nu": [1.0, 0.0]}, "must be positive"),
        ({"sed": lambda nu, slope, cutoff: np.exp(nu * slope)}, "jax.numpy"),
    ],
)
def test_bad_input(change, message):
    good = {"sed": aged_synchrotron, "nu": NU, "params": CASES["aged_synchrotron"][1], "order": 1}
    with pytest.raises(jm.InputError, match=message):
        jm.derivatives(**good | change)


def test_a_fit_without_moments_has_exact_slopes_far_into_the_rayleigh_jeans_tail():
    """It leaves out the Planck function's series, which only higher derivatives need."""
    nu, truth = np.geomspace(1e-4, 3000, 12), {"beta": 1.5, "temperature": 20.0}
    dust, channels = jm.ModifiedBlackbody(**truth, nu0=353.0), jm.Channels(nu, "Jy/sr")

    def normalised(nu, temperature):
        at_nu, at_nu0 = (precise.modified_blackbody(mp.mpf(x), 1.5, temperature) for x in (nu, 353))
        return at_nu / at_nu0

    terms, slopes = dust._spectra_and_derivatives(
        channels, np.ones(12), list(map(jnp.array, truth.values()))
    )
    np.testing.assert_allclose(terms[0], [float(normalised(x, 20)) for x in nu], rtol=2e-14)
    exact = [float(mp.diff(lambda t, x=x: normalised(x, t), 20)) for x in nu]
    np.testing.assert_allclose(slopes["temperature"][0], exact, rtol=1e-13)
