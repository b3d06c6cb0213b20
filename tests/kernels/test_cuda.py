"""The CUDA executor. Where there is no GPU, a mock driver runs its threads' code on the CPU."""

import mmap
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mock_cuda
import numpy as np
import pytest
import workloads
from hypothesis import HealthCheck, given, settings, strategies as st
from random_programs import BINARY, LENGTHS, UNARY, random_program, random_values

import jaxmoments as jm
from jaxmoments._core import usually
from jaxmoments._kernels import _choice, map_pixels
from jaxmoments._kernels._cuda import _executor, _kernel
from jaxmoments._kernels._cuda._kernel import Kernel
from jaxmoments._kernels._llvm import Frame

PTXAS = shutil.which("ptxas") or shutil.which("/usr/local/cuda/bin/ptxas")
needs_toolkit = pytest.mark.skipif(not PTXAS, reason="there is no CUDA toolkit")
REAL_STREAM = Frame.stream


@pytest.fixture
def driver():
    with mock_cuda.installed() as mock:
        yield mock


@pytest.fixture
def gpu(monkeypatch):
    if jax.default_backend() != "gpu":
        pytest.skip("there is no GPU")
    monkeypatch.setenv("JAXMOMENTS_EXECUTOR", "cuda")


@pytest.fixture(params=["driver", "gpu"], ids=["mock", "gpu"])
def cuda(request):
    """The test runs with the mock driver, and again on a card."""
    return request.getfixturevalue(request.param)


def staged(function, shared, maps):
    return jax.jit(lambda *arguments: map_pixels(function, *arguments))(shared, maps)


def on_cpu(executor, function, *arguments):
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setenv("JAXMOMENTS_EXECUTOR", executor)
        return jax.device_get(function(*arguments))


def check_a_random_program(seed, length, pixels):
    rng = np.random.default_rng(seed)
    function, shared = random_program(rng), random_values(rng, (length,))
    maps = [random_values(rng, (length, pixels)) for _ in range(2)]
    expected = on_cpu("xla", staged, function, shared, maps)
    for ours, theirs in zip(staged(function, shared, maps), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_random_program_gives_the_results_of_xla(cuda):
    check_a_random_program(seed=0, length=7, pixels=33)


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 2**32), st.sampled_from(LENGTHS), st.sampled_from([1, 33, 301]))
def test_random_programs_give_the_results_of_xla(cuda, seed, length, pixels):
    check_a_random_program(seed, length, pixels)


def test_a_fit_with_gaps_gives_the_results_of_the_cpu(cuda):
    arguments = workloads.w1(97).arguments()
    data = arguments.pop("data")
    data[3, 0, 70] = data[:, :, 5] = np.nan

    def fit(spectrum):
        result = jm.fit(**arguments, data=spectrum)
        return result.params, result.errors, result.status

    def fit_all():
        return jax.jit(jax.vmap(fit, -1))(data)

    (values, errors, status), (expected, scales, statuses) = fit_all(), on_cpu("native", fit_all)
    np.testing.assert_array_equal(status, statuses)
    assert (statuses == jm.Status.CONVERGED).sum() == 96
    for name, scale in scales.items():
        np.testing.assert_allclose(values[name] / scale, expected[name] / scale, 0, atol=1e-6)
        np.testing.assert_allclose(errors[name], scale, rtol=1e-6)
    if cuda:
        assert [name for name, *_ in cuda.launches[1::2]] == ["usual_pixels", "general_pixels"]


def walk(shared, pixel):
    """It has a table, a loop that pixels share, and inputs and results of several types."""
    scale = jax.lax.fori_loop(0, shared["count"], lambda _, s: s * shared["factor"], 1.0)
    row = jnp.where(pixel["flags"], pixel["row"] * scale, np.arange(40.0))
    return row, row > 9, row.sum().astype("f4"), pixel["flags"].sum(dtype="i1")


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("pixels", "blocks"), [(1, 1), (33, 1), (64, 1), (65, 2)])
def test_every_pixel_has_one_thread_in_either_layout(cuda, pixels, blocks):
    rng, shared = np.random.default_rng(0), {"count": 3, "factor": 2.0}
    maps = {
        "row": rng.integers(9, size=(40, pixels)) * 1.0,
        "flags": rng.random((40, pixels)) < 0.5,
    }
    row = np.where(maps["flags"], 8 * maps["row"], np.arange(40.0)[:, None])
    expected = row, row > 9, row.sum(axis=0), maps["flags"].sum(axis=0)

    def one(pixel):
        return map_pixels(walk, shared, jax.tree.map(lambda array: array[:, None], pixel))

    pixels_first = jax.jit(jax.vmap(one))(jax.tree.map(np.transpose, maps))
    for last, first, wanted in zip(staged(walk, shared, maps), pixels_first, expected, strict=True):
        np.testing.assert_array_equal(last, wanted)
        np.testing.assert_array_equal(first[..., 0].T, wanted)
    if cuda:
        assert cuda.launches == [("usual_shared", 1, 1), ("usual_pixels", blocks, 64)] * 2


def launch(function, inputs, outputs, axis, pixels):
    """Launch on this thread, without XLA. The arrays have their pixels on that axis."""
    rows = (np.take(array[:1] if axis == 0 else array[..., :1], 0, axis) for array in inputs)
    kernel = Kernel(jax.make_jaxpr(function)(*rows), (axis,) * len(inputs), (axis,) * len(outputs))
    arrays = inputs, [*outputs, np.empty(1, "u1"), np.empty(kernel.workspace_bytes, "u1")]
    addresses = ([array.ctypes.data for array in some] for some in arrays)
    _executor.launch(kernel, pixels, Frame(*addresses, SimpleNamespace()))


@pytest.mark.skipif(sys.platform != "linux", reason="it maps memory that it never touches")
@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(("pixels", "rows"), [(50_000_000, 100), (2**32 + 33, 2)])
def test_indices_have_64_bits(driver, pixels, rows, axis):
    def untouched():
        no_reserve = 0x4000
        try:
            memory = mmap.mmap(-1, 8 * rows * pixels, mmap.MAP_PRIVATE | no_reserve)
        except OSError:
            pytest.skip("this system reserves all the memory that is mapped")
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        return np.frombuffer(memory).reshape((pixels, rows) if axis == 0 else (rows, pixels))

    given, found = untouched(), untouched()
    last = np.s_[-20:] if axis == 0 else np.s_[:, -20:]
    given[last] = np.random.default_rng(0).random(given[last].shape)
    driver.chosen_blocks = lambda blocks: [blocks - 1]
    launch(lambda x: 2 * x[::-1], [given], [found], axis, pixels)
    np.testing.assert_array_equal(found[last], 2 * np.flip(given[last], axis + 1))
    assert driver.launches[-1][1] == -(-pixels // 64)


@pytest.mark.slow
def test_50_million_pixels(gpu):
    def worst(numbers):
        rows = map_pixels(lambda _, x: x + jnp.arange(50.0), None, numbers)
        return jnp.abs(rows - numbers[None] - jnp.arange(50.0)[:, None]).max()

    assert jax.jit(worst)(jnp.arange(5e7)) == 0


def test_a_subnormal_number_has_the_logarithm_that_it_has_on_a_cpu(driver):
    given, found = np.array([1e-310, -1e-310, np.finfo(float).tiny, -1e-300]), np.empty(4)
    launch(jnp.log, [given], [found], -1, 4)
    np.testing.assert_allclose(found, [-np.inf, -np.inf, np.log(given[2]), np.nan], rtol=1e-15)


def root_or_sums(_, x):
    return jnp.where(usually(x[0] > 0), jnp.sqrt(x[0]), jnp.cumsum(x).sum())


def test_a_second_stage_takes_the_pixels_in_which_an_assumption_fails(cuda):
    x = np.random.default_rng(0).uniform(1, 2, (40, 200))
    x[0, [0, 70, 71, 199]] *= -1
    expected = np.where(x[0] > 0, np.sqrt(abs(x[0])), np.cumsum(x, axis=0).sum(axis=0))
    np.testing.assert_allclose(staged(root_or_sums, None, x), expected, rtol=1e-14)
    assert not cuda or len(cuda.launches) == 4


def test_a_small_grid_takes_the_pixels_in_turn(cuda, monkeypatch):
    monkeypatch.setattr(_kernel, "TUNING", _kernel.Tuning(block=32, most_blocks=2))
    x = np.random.default_rng(0).normal(1, 1, (40, 200))
    expected = np.where(x[0] > 0, np.sqrt(abs(x[0])), np.cumsum(x, axis=0).sum(axis=0))
    found = staged(lambda _, x: root_or_sums(None, x), None, x)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert not cuda or cuda.launches[-1] == ("general_pixels", 2, 32)


def doubled(_, x):
    return 2 * x


def test_a_direct_call_goes_in_parts(cuda):
    x, done = np.arange(3000.0 if cuda else 2.0**19 + 5), []
    if cuda and jax.default_backend() != "cpu":
        pytest.skip("the parts would go to the GPU, which the mock driver cannot read")
    np.testing.assert_array_equal(map_pixels(doubled, None, x, progress=done.append), 2 * x)
    assert len(done) == 3 and sum(done) == len(x)


def test_each_card_loads_the_module_once(driver):
    for card in 0, 1, 0, 1:
        driver.stream = mock_cuda.HANDLE + card
        launch(jnp.negative, [np.ones(3)], [found := np.empty(3)], -1, 3)
        assert found.tolist() == [-1] * 3 and not driver.contexts
    assert len({context for context, *_ in driver.modules}) == len(driver.modules) == 2


def test_an_error_of_the_driver_reaches_the_caller(driver):
    driver.failure = mock_cuda.OUT_OF_MEMORY
    message = "cuLaunchKernel failed with CUDA_ERROR_OUT_OF_MEMORY.*MEM_FRACTION"
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        staged(doubled, None, np.ones(3)).block_until_ready()


def test_the_stream_is_asked_of_xla(driver, monkeypatch):
    """A CPU has none, and XLA's answer shows that the right function of its table was called."""
    monkeypatch.setattr(Frame, "stream", REAL_STREAM)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"GPU|[Ss]tream"):
        staged(doubled, None, np.ones(3)).block_until_ready()


def test_a_pixel_too_large_for_a_thread_goes_to_xla(cuda, monkeypatch):
    monkeypatch.setattr(_choice, "_explained", set())
    x = np.random.default_rng(0).random((3000, 2))
    with pytest.warns(UserWarning, match="runs on XLA.*4,096 numbers"):
        found = staged(lambda _, x: jnp.cumsum(x), None, x)
    np.testing.assert_allclose(found, np.cumsum(x, axis=0), rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "platform", "calls"), [("", "cuda", 0), ("cuda", "cuda", 1), ("cuda", "rocm", 0)]
)
def test_a_gpu_gets_the_kernel_only_by_choice(monkeypatch, name, platform, calls):
    monkeypatch.setenv("JAXMOMENTS_EXECUTOR", name)
    function = jax.jit(lambda x: map_pixels(doubled, None, x))
    text = function.trace(np.ones(3)).lower(lowering_platforms=(platform,)).as_text()
    assert text.count("custom_call @jaxmoments_pixels") == calls
    exported = jax.export.export(function, platforms=[platform])(np.ones(3))
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.slow
@needs_toolkit
@pytest.mark.parametrize("length", [3, 7])
def test_the_ptx_of_every_operation_assembles(length):
    names = "acos acosh asin asinh atanh cos cosh erfc exp2 lgamma sin sinh tan".split()

    def function(x, y):
        library = [getattr(jax.lax, name)(x) for name in names] + [x % y]
        return library + [own(x) for own in UNARY] + [own(x, y) for own in BINARY]

    jaxpr = jax.make_jaxpr(function)(np.ones(length), np.ones(length))
    ptx = Kernel(jaxpr, (None, -1), (0,) * len(jaxpr.out_avals)).ptx
    assert ".extern" not in ptx and "ld.global.nc" in ptx
    subprocess.run([PTXAS, "-arch=sm_90", "-o", os.devnull, "-"], input=ptx, text=True, check=True)


def test_the_ptx_fixes_where_each_operation_rounds():
    """Without `.rn`, the driver may fuse a product with a sum, and so change the last digits."""
    jaxpr = jax.make_jaxpr(lambda x: (jnp.exp(x) * x).sum() / jnp.log(x[0]))(np.ones(7))
    ptx = Kernel(jaxpr, (-1,), (-1,)).ptx
    assert all(f"{op}.rn.f64" in ptx and f"{op}.f64" not in ptx for op in ("add", "mul", "fma"))
