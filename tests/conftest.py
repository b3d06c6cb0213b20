import collections
import gc
import itertools
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # which saves some compile time
# The command would keep its programs in the user's own folder.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
COMPILED = "cuda" if os.environ.get("JAXMOMENTS_EXECUTOR") == "cuda" else "native"
MAPPINGS = Path("/proc/self/maps")


def pytest_collection_modifyitems(items):
    """Mark the cases that only `make test-all` runs.

    XLA takes ten times as long to compile a fit, so `make test` runs only some files on it.
    """
    quick = "test_devices.py", "test_fit_pixels.py", "test_kernels.py"
    cases = collections.defaultdict(itertools.count)
    for item in items:
        is_on_xla = (
            getattr(item, "callspec", None) and item.callspec.params.get("executor") == "xla"
        )
        if item.get_closest_marker("slow"):
            continue
        share = item.get_closest_marker("one_in")
        if (is_on_xla and item.path.name not in quick) or (
            share and next(cases[item.function]) % share.args[0]
        ):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Looking for garbage among all that is imported and traced would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(100_000)


def pytest_runtest_setup(item):
    """`make test` compiles as for users. A slow test that computes little skips XLA's optimiser."""
    is_quick = not item.get_closest_marker("slow")
    as_for_users = (
        is_quick or item.get_closest_marker("optimised") or "executor" in item.fixturenames
    )
    jax.config.update("jax_disable_most_optimizations", not as_for_users)


def pytest_runtest_teardown():
    """Each fit that XLA compiles holds some 700 of the 65,530 memory mappings that Linux allows."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def _cuda_without_a_card():
    """With JAXMOMENTS_EXECUTOR=cuda and no GPU, all tests run the CUDA kernels' code on the CPU."""
    if COMPILED == "cuda" and jax.default_backend() == "cpu":
        import mock_cuda

        with mock_cuda.installed():
            yield
    else:
        yield


@pytest.fixture(params=[COMPILED, "xla"])
def executor(request, monkeypatch):
    """A test that names this runs on each, compiled as it is for users."""
    monkeypatch.setenv("JAXMOMENTS_EXECUTOR", request.param)
    return request.param


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXMOMENTS_TEST_DATA", ROOT / ".." / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("real data not found: set JAXMOMENTS_TEST_DATA to its folder")
    return folder.resolve()


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def transforms_on_one_thread(monkeypatch):
    """For comparisons to the last bit, in which ducc0's threaded transforms now and then differ."""
    monkeypatch.setattr("jaxmoments._sphere._transforms.cores", lambda: 1)


@pytest.fixture
def without_figures(monkeypatch):
    """They would take most of a small run's time."""
    for name in ("maps", "spectrum"):
        monkeypatch.setattr(f"jaxmoments.plots.{name}", mock.MagicMock())
