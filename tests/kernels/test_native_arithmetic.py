"""The native executor against XLA, where types, overflow and the sign of zero matter."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmoments as jm
from jaxmoments._kernels import _choice, map_pixels

EDGES = [-np.inf, -2.0, -1.0, -0.4, -0.0, 0.0, 0.4, 1.0, 3.0, np.inf, np.nan]
PAIRS = np.array(list(itertools.product(EDGES, EDGES))).T


def assert_as_on_xla(functions, maps, rtol=0.0):
    def every(_, pixel):
        return {name: function(pixel) for name, function in functions.items()}

    found, expected = map_pixels(every, None, maps), jax.jit(jax.vmap(every, -1, -1))(None, maps)
    for name in functions:
        ours, theirs = found[name], np.asarray(expected[name])
        assert ours.dtype == theirs.dtype, name
        np.testing.assert_allclose(ours, theirs, rtol=rtol, err_msg=name)
        if ours.dtype.kind == "f":
            signs = (np.signbit(own)[theirs == 0] for own in (ours, theirs))
            np.testing.assert_array_equal(*signs, err_msg=name)


def test_the_sign_of_zero_and_nan():
    unary = "abs arcsinh arctan cbrt ceil expm1 floor log1p negative round sign sin sqrt tanh trunc"
    binary = "add arctan2 divide fmod maximum minimum multiply power remainder subtract"
    functions = {name: lambda x, n=name: getattr(jnp, n)(x[0]) for name in unary.split()}
    functions |= {name: lambda x, n=name: getattr(jnp, n)(*x) for name in binary.split()}
    functions |= {
        "0 * x": lambda x: 0.0 * x[0],
        "x * -0": lambda x: x * -0.0,
        "0 - x": lambda x: 0.0 - x[0],
        "x + 0": lambda x: x[0] + 0.0,
        "x - x": lambda x: x[0] - x[0],
        "1 / (0 * x)": lambda x: 1 / (0 * x[0]),
        "an angle": lambda x: jnp.arctan2(0 * x[0], -1.0),
        "above zero": lambda x: jnp.maximum(x[0], 0.0),
        "below zero": lambda x: jnp.minimum(0.0, x[0]),
        "clip": lambda x: jnp.clip(x[0], 0.0, 1.0),
        "an integer": lambda x: (-jnp.clip(x[0], -9, 9).astype(int)).astype(float),
        "a cube": lambda x: x**3,
    }
    assert_as_on_xla(functions, PAIRS, rtol=1e-13)  # XLA's log1p is off by 1e-14


@pytest.mark.parametrize("length", [2, 40])
def test_sums_and_products_of_truths(length):
    functions = {
        "sum": lambda x: jnp.sum(x > 0, dtype=bool),
        "count": lambda x: jnp.sum(x > 0),
        "prod": lambda x: jnp.prod(x < 2, dtype=bool),
        "max": lambda x: jnp.max(x > 1),
        "min": lambda x: jnp.min(x < 2),
        "add": lambda x: (x > 0) + (x > 1),
        "mul": lambda x: (x > 0) * (x < 1),
        "dot": lambda x: ((x > 0) @ (x > 1)) & (x[0] > 0),
        "dot as a number": lambda x: ((x > 0) @ (x > 1)).astype(float),
        "cumsum": lambda x: jnp.cumsum(x > 1, dtype=bool),
        "of none": lambda x: jnp.any(x[:0] > 0) | jnp.all(x[:0] > 0),
    }
    assert_as_on_xla(functions, np.random.default_rng(0).normal(size=(length, 99)))


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4"])
def test_narrow_integers_wrap(kind):
    operations = {
        "add": lambda n: n[0] + n[1],
        "sub": lambda n: n[0] - n[1],
        "neg": lambda n: -n,
        "abs": jnp.abs,
        "mul": lambda n: n * 101,
        "div": lambda n: lax.div(n[0], n[1]),
        "rem": lambda n: lax.rem(n[0], n[1]),
        "floor": lambda n: n[0] // n[1],
        "sum": lambda n: n.sum(dtype=kind),
        "cumsum": lambda n: n.cumsum(dtype=kind),
        "narrower": lambda n: n.astype("i1"),
        "unsigned": lambda n: n.astype("u2"),
        "from 64 bits": lambda n: (n.astype(int) * 1001).astype(kind),
        "in a loop": lambda n: lax.fori_loop(0, 50, lambda _, m: m * 5 + 3, n),
    }
    limits, rng = np.iinfo(kind), np.random.default_rng(0)
    ends = [limits.min, limits.max, 0, 1, -1, 1e30, -1e30, np.nan, 2.7]
    maps = np.hstack(
        [rng.uniform(*ends[:2], (2, 50)), np.transpose([*itertools.product(ends, ends)])]
    )
    assert_as_on_xla({k: lambda x, f=f: f(x.astype(kind)) for k, f in operations.items()}, maps)


def test_float32_is_rounded_after_each_operation():
    functions = {
        "sum": lambda x: ((x[0].astype("f4") + 1e4) * x[1].astype("f4")).astype(float),
        "quotient": lambda x: (x[0].astype("f4") / x[1].astype("f4")).astype(float),
        "integer": lambda x: (1e9 * x).astype("i4").astype("f4").astype(float),
    }
    assert_as_on_xla(functions, np.random.default_rng(0).normal(size=(2, 99)))


def generator(n):
    return lax.fori_loop(0, 40, lambda _, m: m * 6364136223 + 1442695, n)


TOO_WIDE = {
    "a product": lambda n: n * n * n,
    "a power": lambda n: jnp.clip(n, 0, 10**6) ** 4,
    "a constant": lambda n: n + (2**62 + 1),
    "a generator": generator,
    "doubling": lambda n: lax.fori_loop(0, 70, lambda _, m: m + m + 1, jnp.clip(n, 0, 3)),
    "32 bits": lambda n: n.astype("u4") * np.uint32(2654435761),
    "unsigned": lambda n: (n - 10**8).astype("u8"),
    "a long product": lambda n: jnp.prod(jnp.clip(n, 0, 99) + jnp.arange(30)),
}


@pytest.mark.parametrize("name", TOO_WIDE)
def test_integers_that_a_double_cannot_hold_go_to_xla(name, monkeypatch):
    monkeypatch.setattr(_choice, "_explained", set())
    functions = {name: lambda x: (TOO_WIDE[name](x.astype(int)) % 1000).astype(float)}
    with pytest.warns(UserWarning, match="runs on XLA.*integers"):
        assert_as_on_xla(functions, np.random.default_rng(0).uniform(0, 1e7, 20))


def test_indices_and_counters_stay_native():
    table = np.arange(60.0) ** 2

    def flat_index(x):
        row, column = (jnp.clip(jnp.floor(own).astype(int), 0, 5) for own in x)
        return jnp.asarray(table)[10 * row + column + 1]

    functions = {
        "flat index": flat_index,
        "unclipped": lambda x: jnp.asarray(table)[x[0].astype(int) + 1],
        "series": lambda x: lax.fori_loop(1, 99, lambda k, s: s + x / (k * (2 * k + 1)), x),
        "search": lambda x: jnp.searchsorted(table, x) * 3,
    }
    assert_as_on_xla(functions, np.random.default_rng(0).uniform(0, 7, (2, 30)), rtol=1e-14)


def bent(nu, slope):
    """Its loop ends after a number of steps that depends on the frequency."""
    halved = lax.while_loop(lambda s: s[0] > 15, lambda s: (s[0] / 2, s[1] * 0.9), (nu, 1.0))
    return nu**slope * halved[1]


def series(nu, slope):
    """The same kind of loop, with the parameter inside it."""

    def step(state):
        k, term, total = state
        return k + 1, term * slope * jnp.log(nu) / k, total + term

    return lax.while_loop(lambda state: state[0] < 30 + nu / 10, step, (1.0, 1.0, 0.0))[2]


def until_small(nu, slope):
    """One whose end depends on the parameter too."""

    def step(state):
        k, term, total = state
        return k + 1, term * slope * jnp.log(nu) / k, total + term

    return lax.while_loop(lambda state: abs(state[1]) > 1e-18, step, (1.0, 1.0, 0.0))[2]


@pytest.mark.parametrize("sed", [bent, series, until_small])
@pytest.mark.one_in(3)
def test_an_sed_with_a_loop_that_depends_on_the_frequency(executor, sed):
    nu, slopes = np.geomspace(10, 100, 6), np.linspace(-0.9, -0.5, 3)
    halvings = np.ceil(np.log2(nu / 15)).clip(0) * (sed is bent)
    data = nu[:, None] ** slopes * 0.9 ** halvings[:, None]
    model = jm.Model(s=jm.Component(sed, {"slope": -1.0}, nu0=30.0))

    def fit(data):
        return jm.fit(model, jm.Channels(nu, "Jy"), data, 1e-3).params["s.slope"]

    np.testing.assert_allclose(fit(data), slopes, rtol=1e-6)
    tilt = data * np.log(nu)[:, None]
    found = jax.jit(lambda data: jax.jvp(fit, (data,), (tilt,)))(data)
    np.testing.assert_allclose(found, [slopes, np.ones(3)], rtol=1e-6)
