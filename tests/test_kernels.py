"""The layer that runs a function of one pixel over many, against `jax.vmap` and mpmath."""

import functools
import os
import re
import sys

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import mpmath
import numpy as np
import pytest
import random_programs
from conftest import COMPILED
from hypothesis import given, settings, strategies as st
from random_programs import BINARY, LENGTHS, UNARY, random_program, random_values

import jaxmoments as jm
from jaxmoments._core._jaxprs import usually
from jaxmoments._kernels import _choice, _primitive
from jaxmoments._kernels._cpu._kernel import Kernel
from jaxmoments._kernels._cpu._threads import run_on_arrays
from jaxmoments._kernels._llvm import Target, host
from jaxmoments._kernels._mapping import map_pixels


def by_vmap(function, shared, maps):
    return jax.jit(jax.vmap(function, (None, -1), -1))(shared, maps)


def assert_close(found, expected, rtol=1e-9):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-11)


def on_both(function, shared, maps):
    with pytest.MonkeyPatch.context() as patch:
        found = []
        for name in (COMPILED, "xla"):
            patch.setenv("JAXMOMENTS_EXECUTOR", name)
            found.append(jax.jit(lambda *given: map_pixels(function, *given))(shared, maps))
    return found


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from(LENGTHS), st.sampled_from([1, 6, 71, 1301]))
def test_the_executors_agree_on_random_programs(seed, length, pixels):
    rng = np.random.default_rng(seed)
    function, shared = random_program(rng), random_values(rng, (length,))
    maps = [random_values(rng, (length, pixels)) for _ in range(2)]
    assert_close(*on_both(function, shared, maps))


@pytest.mark.parametrize("length", LENGTHS)
def test_every_operation_is_that_of_jax(length):
    def function(_, pixel, part):
        unary = [own(pixel[0]) for own in UNARY[part::parts]]
        return unary + [own(*pixel) for own in BINARY[part::parts]]

    parts = 4 if COMPILED == "cuda" else 1  # a thread has no room for all at once
    rng = np.random.default_rng(length)
    maps = [random_values(rng, (length, 203)) for _ in range(2)]
    for some in (functools.partial(function, part=part) for part in range(parts)):
        assert_close(map_pixels(some, None, maps), by_vmap(some, None, maps))


# Each is a primitive of its own in some versions of JAX.
NEWER = {
    "polynomial": lambda x: jax.lax.polynomial(x, [1.0, x[0], -3.0, 0.5]),
    "one_minus_square": lambda x: jax.lax.one_minus_square(x),
    "exp2m1": lambda x: jax.lax.exp2m1(x),
    "log2p1": lambda x: jax.lax.log2p1(x),
    "fma": lambda x: jax.lax.fma(x, x, -x),
    "fmuladd": lambda x: jax.lax.fmuladd(x, x, -x),
}


def test_operations_that_newer_versions_of_jax_keep_whole():
    def function(_, x):
        whole = [own(x) for name, own in NEWER.items() if hasattr(jax.lax, name)]
        return [*whole, jnp.log2(x), jax.vmap(jax.grad(jnp.arcsin))(x / 9)]

    maps = random_values(np.random.default_rng(0), (5, 203))
    assert_close(map_pixels(function, None, maps), by_vmap(function, None, maps))


@pytest.mark.skipif(not hasattr(jax.lax, "exp2m1"), reason="this JAX has no exp2m1")
def test_exp2m1_keeps_its_digits_at_any_size():
    x = np.append(np.geomspace(1e-20, 1000, 102), -np.geomspace(1e-20, 1000, 101))
    expected = [float(mpmath.powm1(2, each)) for each in x]
    np.testing.assert_allclose(map_pixels(lambda _, x: jax.lax.exp2m1(x), None, x), expected, 1e-15)


def test_clearing_low_bits_is_exact_and_other_uses_of_bits_go_to_xla(nothing_explained):
    def upper_half(_, x):
        bits = jax.lax.bitcast_convert_type(x, jnp.int64)
        return jax.lax.bitcast_convert_type(bits & -(2**27), jnp.float64), bits

    maps = random_values(np.random.default_rng(0), (5, 203))
    expected = (maps.view(np.int64) & -(2**27)).view(float)
    np.testing.assert_array_equal(map_pixels(lambda *x: upper_half(*x)[0], None, maps), expected)
    with pytest.warns(UserWarning, match="runs on XLA.*bitcast"):
        np.testing.assert_array_equal(map_pixels(upper_half, None, maps)[0], expected)


def test_the_normal_distribution_far_into_its_tail():
    x = np.linspace(-37, 8, 203)
    found = map_pixels(lambda _, x: jax.scipy.special.ndtr(x), None, x)
    np.testing.assert_allclose(found, [float(mpmath.ncdf(each)) for each in x], rtol=1e-12)


def slow_and_quick(scale, x):
    """Collatz's walk, whose length is a hundred times longer in some pixels than in others."""

    def step(state):
        n, total = state
        return jnp.where(n % 2 == 0, n / 2, 3 * n + 1), total + scale * jnp.log(n + x[1])

    return jax.lax.while_loop(lambda state: state[0] > 1, step, (x[0], 0 * x[0]))[1]


WALKS = np.array([np.arange(1.0, 9002), np.linspace(0, 1, 9001)])


def test_slow_pixels_are_regrouped_without_a_change(executor):
    found = map_pixels(slow_and_quick, 2.0, WALKS)
    assert_close(found, by_vmap(slow_and_quick, 2.0, WALKS), rtol=1e-13)
    assert_close(jax.jit(lambda x: map_pixels(slow_and_quick, 2.0, x))(WALKS), found, rtol=1e-13)


def smooth(shared, pixel):
    return {"row": jnp.sin(shared * pixel[0]) * pixel[1].sum(), "sum": pixel[0] @ shared}


@pytest.mark.parametrize("pixels", [1, 3])
def test_any_nest_of_vmap_is_one_call(executor, pixels):
    rng = np.random.default_rng(0)
    shared, first, second = (rng.normal(size=s) for s in [(6, 2), (4, 6, pixels, 5), (2, 1, 5)])

    def nested(mapping):
        def inner(shared, first, second):
            return mapping(smooth, shared, (first, jnp.broadcast_to(second, (2, pixels))))

        inner = jax.vmap(jax.vmap(inner, (None, -1, -1), 1), (None, 0, None))
        return jax.jit(jax.vmap(inner, (1, None, None)))

    assert_close(*(nested(own)(shared, first, second) for own in (map_pixels, by_vmap)))
    text = str(jax.make_jaxpr(nested(map_pixels))(shared, first, second))
    assert text.count("over_pixels") == 1 and f"pixels={40 * pixels}" in text


@pytest.mark.one_in(2)
@pytest.mark.parametrize("most", [2**24, 20], ids=["at once", "in parts"])
def test_first_and_second_derivatives(executor, most, monkeypatch):
    monkeypatch.setattr(_primitive, "_MOST_UNSUMMED", most)
    rng = np.random.default_rng(0)
    at = rng.normal(size=6), (rng.normal(size=(6, 11)), rng.normal(size=(2, 11)))

    def derivatives(mapping):
        def loss(*at):
            return sum((leaf**2).sum() for leaf in jax.tree.leaves(mapping(smooth, *at)))

        return jax.jit(lambda *at: (jax.grad(loss, (0, 1))(*at), jax.hessian(loss)(*at)))(*at)

    assert_close(derivatives(map_pixels), derivatives(by_vmap))


def test_a_traced_value_that_the_function_closes_over():
    def total(scale):
        return map_pixels(lambda _, x: scale * x.sum(), None, WALKS).sum()

    assert jax.grad(total)(2.0) == pytest.approx(WALKS.sum())


def test_an_exported_program_needs_no_kernel():
    exported = jax.export.export(jax.jit(lambda x: map_pixels(slow_and_quick, 2.0, x)))(WALKS)
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(WALKS), map_pixels(slow_and_quick, 2.0, WALKS))


def test_only_what_is_used_is_computed():
    def one_result(x):
        return map_pixels(smooth, np.ones(6), (x, x))["sum"]

    text = jax.jit(one_result).lower(np.ones((6, 9))).as_text()
    (call,) = (line for line in text.splitlines() if "custom_call" in line)
    assert re.findall(r"tensor<(\w+)xf64>", call.rpartition("->")[2]) == ["9"]


@pytest.mark.parametrize("kind", [">f4", "<f4", ">f8", "i2", "masked", "strided", "transposed"])
def test_a_map_of_any_type_and_layout(executor, kind):
    plain = np.random.default_rng(0).integers(99, size=(3, 2, 3001)).astype(float)
    special = {
        "masked": np.ma.masked_greater(plain, 90),
        "strided": np.repeat(plain, 2, axis=-1)[::-1, :, ::2][::-1],
        "transposed": np.asfortranarray(plain),
    }
    array = special[kind] if kind in special else plain.astype(kind)
    found = map_pixels(lambda _, x: 2 * x, None, array)
    np.testing.assert_array_equal(found, 2 * np.ma.filled(array, np.nan))


def in_kernel(function, *arrays, target=None):
    jaxpr = jax.make_jaxpr(function)(*(array[..., 0] for array in arrays))
    kernel, pixels = Kernel(jaxpr, [False] * len(arrays), target), arrays[0].shape[-1]
    results = [np.empty((*aval.shape, pixels), aval.dtype) for aval in jaxpr.out_avals]
    run_on_arrays(kernel, arrays, [array.dtype for array in arrays], results, pixels, None)
    return results


GENERIC = host()._replace(cpu="generic", features="")
LIMITS = np.finfo(float)


@pytest.mark.parametrize("target", [None, GENERIC], ids=["this processor", "without AVX2"])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_the_elementary_functions_are_right_to_the_last_digit(name, target):
    rng, ours = np.random.default_rng(0), getattr(jnp, name)
    low, high = np.log(3 * LIMITS.tiny), np.log(LIMITS.max) - 1e-3
    small = rng.normal(0, 1, 2000) * 10.0 ** rng.choice([0, 0, -1, -5, -20], 2000)
    x = np.concatenate([rng.uniform(low, high, 2000), small, [low, high]])
    x = {"log": np.exp(x[abs(x) > 1e-12]), "log1p": np.expm1(x[x > -30])}.get(name, x)
    with mpmath.workdps(30):
        pairs = zip(x.tolist(), in_kernel(ours, x, target=target)[0].tolist(), strict=True)
        assert max(abs(y / getattr(mpmath, name)(at) - 1) for at, y in pairs) < 1.5 * LIMITS.eps
    ends = np.array([-np.inf, -1e30, -746, -1, 0, high + 0.01, 1e30, np.inf, np.nan])
    np.testing.assert_allclose(in_kernel(ours, ends, target=target)[0], ours(ends), rtol=3e-16)


def test_powers_of_unusual_numbers():
    bases = [-np.inf, -2.5, -1, -0.0, 0, 0.3, 1, 7, np.inf, np.nan]
    exponents = [-np.inf, -3, -0.5, 0, 2, 2.5, 5, np.inf, np.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(bases, exponents))
    np.testing.assert_allclose(in_kernel(jnp.power, x, y)[0], jnp.power(x, y), rtol=3e-15)


@pytest.mark.parametrize("seed", range(4))
def test_code_without_avx2_and_code_for_eight_lanes_give_the_same(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    function, maps = random_program(rng), [random_values(rng, (7, 45)) for _ in range(3)]

    def run(target=None):
        return in_kernel(lambda *own: function(own[0], own[1:]), *maps, target=target)

    expected = run()
    assert_close(run(GENERIC), expected)
    monkeypatch.setattr(Target, "lanes", 12 - host().lanes)
    assert_close(run(), expected, rtol=0)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_an_arm_target_compiles(triple):
    def function(x):
        return random_programs.iterated(jnp.exp(x), jnp.log(x))

    kernel = Kernel(
        jax.make_jaxpr(function)(np.ones(7)), [False], Target(triple, "generic", "+neon")
    )
    assert "fmla" in kernel.target.machine().emit_assembly(llvm.parse_assembly(kernel.source))


@pytest.fixture
def nothing_explained(monkeypatch):
    monkeypatch.setattr(_choice, "_explained", set())


NU = np.geomspace(10, 100, 6)


def fit_with(sed, data):
    model = jm.Model(s=jm.Component(sed, {"cut": 25.0}, nu0=30.0))
    return jm.fit(model, jm.Channels(NU, "Jy"), data, 1e-3)


def test_an_operation_that_is_lacking_goes_to_xla_which_is_said_once(nothing_explained):
    def low_pass(nu, cut):
        return jnp.abs(jnp.tanh(1 / (1 + 1j * nu / cut)))

    data = np.asarray(low_pass(NU, 40.0))
    with pytest.warns(UserWarning, match="runs on XLA.*complex") as said:
        result = fit_with(low_pass, data)
        jax.jit(lambda data: fit_with(low_pass, data)).lower(data)
    assert len(said) == 1 and result.params["s.cut"] == pytest.approx(40.0)


def test_without_llvmlite_it_runs_on_xla(nothing_explained, monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxmoments._kernels._cpu", None)
    with pytest.warns(UserWarning, match="runs on XLA.*llvmlite"):
        np.testing.assert_array_equal(map_pixels(lambda _, x: x + 1, None, WALKS), WALKS + 1)


def test_an_unknown_executor_is_refused(monkeypatch):
    monkeypatch.setitem(os.environ, "JAXMOMENTS_EXECUTOR", "xls")
    with pytest.raises(jm.InputError, match="Did you mean 'xla'"):
        map_pixels(slow_and_quick, 1.0, WALKS)


def _root_of_positive(_, x):
    return jnp.where(usually(x > 0), jnp.sqrt(jnp.abs(x)), -1.0)


@pytest.mark.parametrize("first_negative", [0, 40, 29_999, 30_000])
def test_what_usually_holds_need_not(first_negative):
    x = np.arange(1.0, 30_001)
    x[first_negative::7] *= -1
    for run in map_pixels, jax.jit(map_pixels, static_argnums=0):
        expected = np.where(x > 0, np.sqrt(abs(x)), -1)
        np.testing.assert_array_equal(run(_root_of_positive, None, x), expected)
