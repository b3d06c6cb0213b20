"""One fit called directly, under transformations, from threads and in other processes."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skies
import workloads
from conftest import ROOT

import jaxmoments as jm
from jaxmoments._kernels._cpu import _threads

W2 = workloads.w2(3001)


def fit(data=W2.data, **options):
    result = jm.fit(**W2.arguments() | {"data": data}, **options)
    return result.params, result.errors, result.objective, result.steps, result.status


def assert_identical(found, expected, pixels=...):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(ours, theirs[pixels])


def test_every_way_gives_the_same_bits():
    expected = fit()
    assert_identical(jax.jit(fit)(W2.data), expected)
    assert_identical(jax.jit(jax.vmap(fit, in_axes=-1))(W2.data), expected)
    assert_identical(jax.vmap(fit)(W2.data.T), expected)
    nested = jax.jit(jax.vmap(jax.vmap(fit, in_axes=1), in_axes=1))(
        W2.data[:, 1:].reshape(21, 5, 6, 100)
    )
    assert_identical(jax.tree.map(jnp.ravel, nested), expected, slice(1, None))
    for pixel in (0, 1, 2, 3, 3000):  # in each lane, and alone
        assert_identical(fit(W2.data[:, pixel]), expected, pixel)


@pytest.mark.parametrize("cores", [1, 5])
def test_the_number_of_threads_changes_nothing(cores, monkeypatch):
    data, seen, work = np.tile(W2.data, 20), set(), _threads._Job.work

    def spy(job, between_chunks):
        seen.add(threading.current_thread())
        work(job, between_chunks)

    expected = fit(data)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(_threads._Job, "work", spy)
    assert_identical(fit(data), expected)
    assert cores <= len(seen) <= 2 * cores - 1  # a few pixels are tried first


def test_fits_from_several_threads_at_once():
    def job(number):
        order, data = number % 3, np.roll(W2.data, number, axis=1)

        def own(data):
            return jm.fit(**W2.arguments(order) | {"data": data}, max_steps=499).objective

        return np.roll((jax.jit(own) if number % 2 else own)(data), -number)

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(job, range(12)))
    for number, objective in enumerate(found):
        expected = jm.fit(**W2.arguments(number % 3)).objective
        np.testing.assert_array_equal(objective, expected)


INTERRUPTED = """
import signal, numpy, workloads, jaxmoments
signal.signal(signal.SIGINT, signal.default_int_handler)
arguments, done = workloads.w2(2).arguments(), []
arguments["data"] = numpy.broadcast_to(arguments["data"][:, :1], (21, 10**7))
def report(count):
    done or print("running", flush=True)
    done.append(count)
try:
    jaxmoments.fit(**arguments, keep_covariance=False, progress=report)
except KeyboardInterrupt:
    print(sum(done))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
def test_an_interrupt_does_not_wait_for_the_sky(executor):
    command = [sys.executable, "-c", INTERRUPTED]
    with subprocess.Popen(command, cwd=ROOT / "benchmarks", stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"running"
        process.send_signal(signal.SIGINT)
        assert int(process.stdout.read()) < 10**6


CACHED = """
import jax, workloads, jaxmoments
jax.config.update("jax_enable_x64", True)
arguments = workloads.w1(9).arguments()
print(jax.jit(lambda data: jaxmoments.fit(**arguments | {"data": data}).chi2)(arguments["data"]))
"""


@pytest.mark.slow
def test_a_program_from_the_cache_on_disk_finds_its_kernel(tmp_path):
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        command, folder = [sys.executable, "-c", CACHED], ROOT / "benchmarks"
        output = subprocess.check_output(command, cwd=folder, env=os.environ | settings)
        return output, {path.name for path in tmp_path.glob("*lambda*-cache")}

    first = run()
    assert first[1] and run() == first


@pytest.mark.slow
def test_500_models_in_one_process():
    nu = np.geomspace(10, 100, 6)
    for number in range(500):
        bend = number / 1000

        def sed(nu, slope, bend=bend):
            return nu**slope * jnp.exp(-bend * nu / 100)

        model = jm.Model(s=jm.Component(sed, {"slope": -1.0}, nu0=30.0))
        data = nu**-0.7 * np.exp(-bend * nu / 100)
        result = jm.fit(model, jm.Channels(nu, "Jy"), data, 1e-3)
        assert result.params["s.slope"] == pytest.approx(-0.7)


def smoothness(params):
    return (jnp.diff(params["sync.beta"]) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"search": jm.fitting.GlobalSearch(starts=3)},
        {"shared": {"dust.beta": "sky"}},
        {"penalty": smoothness},
        {
            "shared": {"dust.beta": "sky"},
            "penalty": smoothness,
            "search": jm.fitting.GlobalSearch(2),
        },
    ],
    ids=" and ".join,
)
def test_progress_adds_up_to_the_pixels(options):
    done = []
    skies.fit(skies.simulate(200)[1], progress=done.append, **options)
    assert sum(done) == 200 and min(done) > 0 and len(done) > 1 - ("search" in options)


def test_a_compiled_fit_reports_each_time_that_it_runs():
    done = []
    compiled = jax.jit(lambda data: fit(data, progress=done.append))
    for _ in range(2):
        compiled(W2.data)
    jax.effects_barrier()
    assert done == [3001, 3001]


@pytest.mark.one_in(2)
@pytest.mark.parametrize("sky", [workloads.w1(2000), W2], ids=["Q and U", "moments"])
def test_a_gap_changes_no_bit_of_another_pixel(sky):
    """Without gaps a simpler kernel runs, and from the first one on the general kernel."""

    def own(data):
        result = jm.fit(**sky.arguments() | {"data": data})
        return result.params, result.errors, result.covariance, result.chi2, result.status

    expected, gappy = own(sky.data), sky.data.copy()
    gappy[3, ..., 1000], gappy[..., 7] = np.nan, np.nan
    others = np.delete(np.arange(gappy.shape[-1]), [7, 1000])
    for found in own(gappy), jax.jit(own)(gappy):
        assert_identical(jax.tree.map(lambda a: a[..., others], found), expected, (..., others))
        assert found[-1][7] == jm.fitting.Status.NO_DATA
        without = sky._replace(**{k: np.delete(getattr(sky, k), 3, 0) for k in ("sigma", "data")})
        channels = jm.Channels(np.delete(sky.nu, 3), "uK_CMB")
        alone = jm.fit(**without.arguments() | {"channels": channels})
        assert found[3][1000] == pytest.approx(alone.chi2[1000], abs=1e-5)


@pytest.mark.slow
def test_the_covariance_is_unpacked_alike_under_vmap_and_has_a_gradient():
    def covariance(data):
        return jm.fit(**W2.arguments(0) | {"data": data}).covariance

    data = W2.data[:, :50]
    np.testing.assert_array_equal(jax.jit(jax.vmap(covariance, -1, -1))(data), covariance(data))
    slope = jax.grad(lambda scale: covariance(scale * data)[2, 3].sum())(1.0)
    ends = [covariance(scale * data)[2, 3].sum() for scale in (1 - 1e-4, 1 + 1e-4)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-2)
