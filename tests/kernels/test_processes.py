"""A process that exits, forks, makes many SEDs, or has a JAX that refuses the native executor."""

import gc
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT

import jaxmoments as jm
from jaxmoments._core._caches import MOST_NEW_FUNCTIONS
from jaxmoments._kernels import _choice
from jaxmoments._kernels._cpu._kernel import Kernel
from jaxmoments._kernels._llvm import _ffi

NU = np.geomspace(10, 100, 6)
CHANNELS = jm.Channels(NU, "Jy")

# Fits that would take hours, with more of them waiting behind.
RUNNING = """
import signal, sys, time, jax, numpy as np, jaxmoments as jm
signal.signal(signal.SIGINT, signal.default_int_handler)
nu = np.geomspace(10, 100, 6)
model, channels = jm.Model(s=jm.PowerLaw(-1.0)), jm.Channels(nu, "Jy")
@jax.jit
def long(data):
    def again(_, data):
        return data + 1e-9 * jm.fit(model, channels, data, 0.01).chi2[None]
    return jax.lax.fori_loop(0, 10**6, again, data)
results = [long(np.outer(nu**-0.7, np.ones(10**5)))]
results.append(long(results[0]))
time.sleep(0.3)
print("running", flush=True)
"""
ENDINGS = {
    "its end": ("", 0),
    "sys.exit": ("sys.exit(3)", 3),
    "an exception": ("1 / 0", 1),
    "Ctrl-C": ("results[1].block_until_ready()", -signal.SIGINT),
}


def started(program, **options):
    return subprocess.Popen(
        [sys.executable, "-c", program], cwd=ROOT, stdout=subprocess.PIPE, text=True, **options
    )


def finished(process):
    """The limit is there to turn a hang into a failure."""
    try:
        return process.communicate(timeout=120)[0], process.returncode
    finally:
        process.kill()


@pytest.mark.one_in(4)
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_process_exits_while_a_compiled_fit_runs(ending):
    last_line, code = ENDINGS[ending]
    process = started(RUNNING + last_line)
    assert process.stdout.readline() == "running\n"
    if ending == "Ctrl-C":
        process.send_signal(signal.SIGINT)
    assert finished(process)[1] == code


ENDING_WITH_WORK = """
import atexit, jax, numpy as np, jaxmoments as jm
nu = np.geomspace(10, 100, 6)
model, channels = jm.Model(s=jm.PowerLaw(-1.0)), jm.Channels(nu, "Jy")
def index(data):
    return jm.fit(model, channels, data, 0.01).params["s.alpha"]
atexit.register(lambda: print(f"{jax.jit(index)(nu**-0.5):.1f}"))
report = jax.jit(lambda data: jax.debug.print("{:.1f}", index(data).mean()))
report(np.outer(nu**-0.7, np.ones(2 * 10**6)))
"""


@pytest.mark.slow
def test_callbacks_and_the_users_exit_handlers_still_get_their_fits():
    output, code = finished(started(ENDING_WITH_WORK))
    assert (sorted(output.split()), code) == (["-0.5", "-0.7"], 0)


FORKING = """
import os, signal, numpy as np, jaxmoments as jm
nu = np.geomspace(10, 100, 6)
model, channels = jm.Model(s=jm.PowerLaw(-1.0)), jm.Channels(nu, "Jy")
calls = [
    lambda: model.predict(channels, {"s.amplitude": np.ones(5000)}),
    lambda: jm.derivatives(jm.seds.power_law, nu, {"alpha": -1.0}, 2),
    lambda: jm.fit(model, channels, np.outer(nu**-0.7, [1, 2]), 0.01, shared={"s.alpha": "sky"}),
    lambda: jm.fit(model, channels, nu**-0.7, 0.01),
]
def in_a_child(call):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            call()
            print("done", flush=True)
        except RuntimeError as error:
            print("refused" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    os.waitpid(child, 0)
in_a_child(calls[0])
for call in calls:
    call()
for call in calls:
    in_a_child(call)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it cannot fork")
def test_a_forked_child_refuses_what_would_hang_and_does_the_rest():
    output, _ = finished(started(FORKING))
    assert output.split() == ["done", "refused", "refused", "refused", "done"]


def fit_of_a_new_sed(bend):
    def sed(nu, slope):
        return nu**slope * jnp.exp(-bend * nu / 100)

    model = jm.Model(s=jm.Component(sed, {"slope": -1.0}, nu0=30.0))
    return lambda data: jm.fit(model, CHANNELS, data, 1e-3).params["s.slope"]


@pytest.mark.slow
def test_the_kernels_of_old_seds_are_freed_unless_a_compiled_program_needs_them():
    def kernels():
        gc.collect()
        return sum(type(each) is Kernel for each in gc.get_objects())

    kept = jax.jit(fit_of_a_new_sed(0.0)).lower(NU).compile()
    before = kernels()
    for bend in np.linspace(0.01, 0.5, 4 * MOST_NEW_FUNCTIONS).tolist():
        slope = jax.jit(fit_of_a_new_sed(bend))(NU**-0.7 * np.exp(-bend * NU / 100))
        assert slope == pytest.approx(-0.7)
    assert kernels() - before <= MOST_NEW_FUNCTIONS + 1
    assert kept(NU**-0.7) == pytest.approx(-0.7)


def refuse(*_, **__):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: unsupported version of the FFI")


@pytest.mark.parametrize("register", [refuse, lambda *_, **__: None], ids=["refused", "ignored"])
def test_a_refused_handler_leaves_the_program_to_xla(monkeypatch, request, register):
    monkeypatch.setattr(jax.ffi, "register_ffi_target", register)
    monkeypatch.setattr(_ffi, "_TARGET", "not_registered")
    monkeypatch.setattr(_choice, "_explained", set())
    monkeypatch.setattr(_ffi, "_register", _ffi._register.__wrapped__)
    _ffi.is_accepted_on_cpu.cache_clear()
    request.addfinalizer(_ffi.is_accepted_on_cpu.cache_clear)
    with pytest.warns(UserWarning, match="runs on XLA.*refuses"):
        slope = jax.jit(fit_of_a_new_sed(float(register is refuse) * 1e-12))(NU**-0.7)
    assert slope == pytest.approx(-0.7)
