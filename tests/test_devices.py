"""Several devices and processes, and what can be checked of a GPU without one."""

import re
import sys

import jax
import numpy as np
import pytest
import workloads
from conftest import ROOT
from runs import free_address, run_together

import jaxmoments as jm
from jaxmoments._kernels import _xla

SCRIPT = [sys.executable, str(ROOT / "tests" / "on_devices.py")]


@pytest.mark.slow
def test_four_devices(executor):
    assert run_together([SCRIPT]) == [0]


@pytest.mark.slow
def test_two_processes(executor):
    address = free_address()
    assert run_together([[*SCRIPT, address, number] for number in "01"]) == [0, 0]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def switch():
        run_on_xla = _xla.run_on_xla
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(_xla, "run_on_xla", lambda *given: run_on_xla(*given[:-1], False))
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.slow
def test_the_sizes_and_algebra_of_a_gpu_give_the_same_fit(as_on_a_gpu):
    arguments = workloads.w1(300).arguments()
    expected = jm.fit(**arguments)
    as_on_a_gpu()
    found = jm.fit(**arguments)
    for name, error in expected.errors.items():
        np.testing.assert_allclose(
            (found.params[name] - expected.params[name]) / error, 0, atol=1e-3
        )
        np.testing.assert_allclose(found.errors[name], error, rtol=1e-3)


def test_the_fit_and_its_gradient_lower_for_cuda_with_no_call_to_the_host():
    arguments = workloads.w1(300).arguments()

    def loss(data):
        return jm.fit(**arguments | {"data": data}).params["cmb.amplitude"].sum()

    traced = jax.jit(jax.value_and_grad(loss)).trace(arguments["data"])
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search("callback|custom_call|infeed|outfeed|stablehlo.send", text)
