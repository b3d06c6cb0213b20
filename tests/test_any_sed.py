"""Every route to the derivative spectra, held to nested `jacfwd` of awkward and random SEDs."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from jax import lax

import jaxmoments as jm
from jaxmoments.moments._derivatives import nested_coefficients, on_grid
from jaxmoments.moments._taylor import taylor_coefficients
from jaxmoments.moments._terms import index_factorial, multi_indices

NU = np.array([11.0, 32.0, 47.0])  # 32 divides exactly, so no fused rounding moves it off a kink
PIVOT = {"a": 1.0, "b": 2.0}


def by_jacfwd(sed, indices):
    """The definition, which uses none of the package."""

    @functools.cache
    def partial(index):
        if not any(index):
            return jax.jit(sed)
        axis = int(index[1] > 0)
        below = (index[0] - 1 + axis, index[1] - axis)
        return jax.jit(jax.jacfwd(partial(below), argnums=1 + axis))

    def at(nu):
        return jnp.stack(
            [partial(index)(nu, *map(jnp.asarray, PIVOT.values())) for index in indices]
        )

    return np.asarray(jax.jit(jax.vmap(at, out_axes=1))(NU))


def by_coefficients(method, sed, order):
    indices = multi_indices((order, order))

    def of_offsets(u, v):
        return on_grid(sed, jnp.asarray(NU), {"a": PIVOT["a"] + u, "b": PIVOT["b"] + v}, {})

    terms = jax.jit(lambda: method(of_offsets, indices))()
    return [term * index_factorial(k) for k, term in zip(indices, terms, strict=True)]


def by_predict(sed, order):
    """One pixel for each term. A term that is not finite spoils them all."""
    component = jm.Component(sed, PIVOT, nu0=None, order=order, fixed=PIVOT)
    names = ["amplitude", *(f"coefficient_{label}" for label in component.moments)]
    scales = np.diag([float(index_factorial(k)) for k in multi_indices((order, order))])
    params = {f"x.{name}": row for name, row in zip(names, scales, strict=True)}
    with mock.patch("jaxmoments.model._checks.check_smooth"):  # many of these have kinks
        return jm.Model(x=component).predict(jm.Channels(NU, "Jy/sr"), params).T


ROUTES = {
    "nested": functools.partial(by_coefficients, nested_coefficients),
    "dense": functools.partial(by_coefficients, taylor_coefficients),
    "sparse": functools.partial(
        by_coefficients, functools.partial(taylor_coefficients, sparse=True)
    ),
    "derivatives": lambda sed, order: list(jm.derivatives(sed, NU, PIVOT, order).values()),
    "predict": by_predict,
}


def check(sed, order, routes=ROUTES):
    indices = multi_indices((order, order))
    expected = by_jacfwd(sed, indices)
    # A derivative exists only where all those that it derives from do.
    lower = [(np.array(indices) <= index).all(axis=1) for index in indices]
    finite = np.array([np.isfinite(expected[rows]).all(axis=0) for rows in lower])
    assert finite[0].all()
    floor = 1e-10 * (1 + np.abs(expected[finite]).max())
    for route in routes:
        where = finite & finite.all(axis=0) if route == "predict" else finite
        found = np.asarray(ROUTES[route](sed, order))
        np.testing.assert_allclose(found[where], expected[where], 1e-9, floor, err_msg=route)


def clipped(nu, a):
    """Zero and flat at the first frequency, and zero on its kink at the second."""
    return jnp.maximum(nu / 32 - a, 0)


def doubling(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.sin(s[1])), (0, x))[1]


@jax.custom_jvp
def steeper(x):
    """Its rule is not the derivative of its value, and is the one that counts."""
    return jnp.sin(x)


steeper.defjvp(lambda x, dx: (steeper(*x), 2 * steeper(*x) * dx[0]))


def on_the_host(x, **options):
    return jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), x.dtype), x, **options)


@jax.custom_vjp
def backwards(x):
    return jnp.cos(x)


backwards.defvjp(lambda x: (jnp.cos(x), x), lambda x, slope: (-slope * jnp.sin(x),))

AWKWARD = {
    "complex modulus and phase": lambda nu, a, b: (
        abs(1 / (b + 1j * nu / (30 * a))) + jnp.angle(a - 3 + 1j * b)
    ),
    "complex powers": lambda nu, a, b: (
        (
            (a + 1j * nu / 30) ** 1.7 + (1j * nu - 2) ** b + (1j - a) ** (b + 0.5j) + b ** (1j * a)
        ).imag
    ),
    "complex roots, logarithm and sign": lambda nu, a, b: (
        (jnp.sqrt(1j * b - a) * jnp.log(1j * a - nu).conj() * jnp.sign(a + 1j * b)).real
    ),
    "clipped bases": lambda nu, a, b: (
        b * clipped(nu, a) ** 1.5 + clipped(nu, a) ** 3.5 + clipped(nu, a) ** jnp.asarray(2)
    ),
    "clipped base and free exponent": lambda nu, a, b: (
        clipped(nu, 1.1 * a) ** b + clipped(nu, a) ** (b + 1.5)
    ),
    "base through zero": lambda nu, a, b: (
        abs(jnp.log(nu / 32 / a)) ** (b + 2.5) + b * (nu / 32 - a) ** jnp.round(nu / 16)
    ),
    "root of zero beside a smooth term": lambda nu, a, b: jnp.sqrt(clipped(nu, a)) + jnp.exp(b),
    "zero and negative constants": lambda nu, a, b: (
        clipped(nu, 1.0) ** b + (-a) ** jnp.round(nu / 10) + jnp.cbrt(-b)
    ),
    "steps": lambda nu, a, b: b * jnp.sqrt(jnp.floor(a * nu / 40)),
    "arrays of powers": lambda nu, a, b: jnp.sum(
        a ** jnp.array([0.5, 2.0, -1.0]) + (b * jnp.arange(3.0)) ** a + b ** (a * jnp.ones(3))
    ),
    "control flow": lambda nu, a, b: lax.cond(
        nu > 20,
        lambda: doubling(a * b),
        lambda: lax.scan(lambda x, k: (x * b + k, None), a * nu, jnp.arange(2.0))[0],
    ),
    "custom rule": lambda nu, a, b: steeper(a * nu / 30 + b),
    "no derivative where none is needed": lambda nu, a, b: (
        a * backwards(nu) + b * on_the_host(lax.stop_gradient(a * nu), vmap_method="sequential")
    ),
}


@pytest.mark.one_in(4)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_seds(name):
    check(AWKWARD[name], 2, ["dense", "predict"] + ["sparse"] * ("base" in name))


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_seds_by_every_route_at_a_higher_order(name):
    check(AWKWARD[name], 4)


def test_the_modulus_of_a_low_pass_filter():
    computed = jm.derivatives(lambda nu, c: abs(1 / (1 + 1j * nu / c)), 30.0, {"c": 30.0}, 4)
    assert computed[2,] == pytest.approx(-3 / 2**2.5 / 900, rel=1e-12)  # -5.893e-4


@pytest.mark.parametrize("sparse", [False, True])
def test_a_derivative_that_does_not_exist_is_not_finite(sparse):
    def cusp(u, v):
        return u**1.5 + (v - 2) ** (3 + v)

    terms = taylor_coefficients(cusp, multi_indices((2, 1)), sparse=sparse)
    assert np.isfinite(terms).tolist() == [True, True, False, False, True]


@pytest.mark.parametrize("sparse", [False, True])
def test_a_free_exponent_that_starts_at_a_whole_number(sparse):
    terms = taylor_coefficients(lambda u, v: u ** (2 + v), multi_indices((2, 2)), sparse=sparse)
    np.testing.assert_array_equal(terms, [0, 0, 0, 1, 0, 0])


def test_a_threshold_is_fitted_and_its_moments_are_refused_with_the_remedy():
    def rising(nu, t):
        return 1 + jnp.maximum(nu / t - 1, 0) ** 1.5

    def guarded(nu, t):
        return 1 + jnp.where(nu > t, jnp.where(nu > t, nu / t - 1, 1) ** 1.5, 0)

    nu = np.geomspace(10, 300, 8)

    def fit(sed, order):
        model = jm.Model(x=jm.Component(sed, {"t": 50.0}, nu0=None, order=order))
        return jm.fit(model, jm.Channels(nu, "Jy/sr"), np.asarray(2 * rising(nu, 60.0)), 0.01)

    assert fit(rising, 0).params["x.t"] == pytest.approx(60.0)
    with pytest.raises(jm.InputError, match=r"not finite.*jnp\.where\(x > 0, x, 1\)"):
        fit(rising, 2)
    second = [jm.derivatives(sed, nu, {"t": 50.0}, 4)[2,] for sed in (guarded, rising)]
    np.testing.assert_allclose(second[0], np.where(nu > 50, second[1], 0), rtol=1e-12)


@pytest.mark.parametrize(
    ("route", "order"), [("derivatives", 2), ("derivatives", 4), ("predict", 2)]
)
@pytest.mark.parametrize(
    ("part", "words"),
    [
        (backwards, "custom_vjp function.*jax.custom_jvp instead"),
        (lambda x: lax.scan(lambda y, _: (backwards(y), None), x, length=2)[0], "custom_vjp"),
        (functools.partial(on_the_host, vmap_method="sequential"), "callback.*jax.custom_jvp"),
        (on_the_host, 'vmap_method="sequential"'),
        (lambda x: jax.scipy.special.gammainc(x, 1.0), "lacks a derivative.*igamma"),
    ],
    ids=["custom_vjp", "custom_vjp in a loop", "callback", "callback for one value", "no rule"],
)
def test_what_jax_cannot_differentiate_is_named(part, words, route, order):
    with pytest.raises(jm.InputError, match=words):
        ROUTES[route](lambda nu, a, b: part(a * nu) * b, order)


@pytest.mark.parametrize("order", [1, 4])
def test_a_parameter_that_is_not_expanded_needs_no_derivative(order):
    def sed(nu, a, b):
        return jnp.exp(a) * backwards(b)

    computed = jm.derivatives(sed, 30.0, PIVOT, {"a": order})
    np.testing.assert_allclose(list(computed.values()), np.e * np.cos(2), rtol=1e-13)


# Each keeps moderate values moderate, and off the poles and branch cuts.
OF_ONE = {
    "exp": lambda z: jnp.exp(z / (1 + squared(z))),
    "sin": lambda z: jnp.sin(z / (2 + squared(z))),
    "log": lambda z: jnp.log(away(z)),
    "log1p": lambda z: jnp.log1p(squared(z)),
    "sqrt": lambda z: jnp.sqrt(away(z)),
    "rsqrt": lambda z: lax.rsqrt(away(z)),
    "power": lambda z: away(z) ** -1.3,
    "complex power": lambda z: away(z) ** (0.4 - 0.7j),
    "cube": lambda z: z**3 / 4,
    "rotate": lambda z: z * (0.6 + 0.8j) - 0.3j,
    "abs": lambda z: abs(z - 0.123),
    "sign": lambda z: z * jnp.sign(z - 0.123),
    "angle": lambda z: jnp.angle(z + 0.37j),
    "conj": jnp.conj,
    "real": jnp.real,
    "imag": lambda z: jnp.imag(z * (1 + 2j)),
    "clip": lambda z: jnp.maximum(z.real - 0.77, 0) ** 4.5,
    "tanh": lambda z: jnp.tanh(z.real),
    "custom rule": lambda z: steeper(z.real),
}
OF_TWO = {
    "add": jnp.add,
    "subtract": jnp.subtract,
    "multiply": jnp.multiply,
    "divide": lambda y, z: y / away(z),
    "power": lambda y, z: away(y) ** (z / (1 + squared(z))),
    "complex": lambda y, z: y + 1j * z,
    "where": lambda y, z: jnp.where(y.real > 0.789, y, z),
    "cond": lambda y, z: lax.cond(z.real > 0.789, lambda: y * z, lambda: y - z),
}


def squared(z):
    return (z * z.conj()).real


def away(z):
    return z + 1 + squared(z)


def evaluate(steps, nu, a, b):
    """Each step acts on the one before it, and perhaps on any earlier value."""
    values = [a, b, nu / 20 / b, a * nu / 30 + 0.1 * b]
    for name, other in steps:
        if other is None:
            values.append(OF_ONE[name](values[-1]))
        else:
            values.append(OF_TWO[name](values[-1], values[other % len(values)]))
    return values[-1].real + 0.7 * jnp.imag(values[-1])


@st.composite
def random_seds(draw):
    """From a seed, since Hypothesis would spend a few examples on the simplest programs."""
    choose = np.random.default_rng(draw(st.integers(0, 2**32)))
    steps = [("complex", int(choose.integers(4)))] * int(choose.random() < 0.7)
    for _ in range(5):
        table = OF_ONE if choose.random() < 0.6 else OF_TWO
        other = None if table is OF_ONE else int(choose.integers(100))
        steps.append((str(choose.choice(list(table))), other))
    return functools.partial(evaluate, tuple(steps))


@pytest.mark.slow
@settings(max_examples=4)
@given(random_seds())
def test_random_seds(sed):
    check(sed, 2)


@pytest.mark.slow
@settings(max_examples=12)
@given(random_seds(), st.sampled_from([2, 3, 4]))
def test_many_random_seds(sed, order):
    check(sed, order)
    jax.clear_caches()
