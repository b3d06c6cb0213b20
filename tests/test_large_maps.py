"""Maps that are fitted in parts, over more than one run or by more than one process."""

import errno
import sys
from pathlib import Path

import healpy
import numpy as np
import pytest
from runs import NU, failure, free_address, maps_in, run, run_together, synchrotron, write_maps

import jaxmoments as jm
from jaxmoments.cli.commands import _fit
from jaxmoments.cli.output import checkpoints

NSIDE, PIXELS, PARTS = 8, 768, 4
RNG = np.random.default_rng(0)
INDEX = RNG.normal(-3, 0.1, PIXELS)
DATA = RNG.normal(synchrotron(RNG.normal(0, 100, (3, PIXELS)), INDEX), 0.1)
DATA[1:, :, :192] = np.nan  # a whole part that one channel alone has seen
SEEN = np.where(np.arange(PIXELS) == 7, np.nan, DATA[:, 1:])
MODEL, CHANNELS = jm.Model(sync=jm.Synchrotron(nu0=20.0)), jm.Channels(NU, "uK_RJ")
SHARED = '[shared]\n"sync.beta" = 1\n'


@pytest.fixture(autouse=True)
def small_parts(in_a_new_folder, without_figures, monkeypatch):
    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 1)


def assert_maps(folder, result):
    maps = maps_in(folder)
    expected = {
        "sync.beta": (result.params["sync.beta"], result.errors["sync.beta"]),
        "sync.amplitude_U": (
            result.params["sync.amplitude"][1],
            result.errors["sync.amplitude"][1],
        ),
        "chi2": (result.chi2, result.objective),
    }
    for name, rows in expected.items():
        rows = np.nan_to_num(rows, nan=healpy.UNSEEN)
        np.testing.assert_allclose(maps[name], rows, rtol=1e-6, atol=1e-7)
    np.testing.assert_array_equal(maps["status"][0], result.status)


def stop_at(monkeypatch, count, error):
    """Stop a run as it records that step. The list holds the steps that it has recorded."""
    done, record = [], checkpoints.record

    def stopping(staging, step, arrays):
        if len(done) == count:
            done.append(None)
            raise error
        done.append(step)
        record(staging, step, arrays)

    monkeypatch.setattr(checkpoints, "record", stopping)
    return done


def test_parts_give_what_one_fit_does():
    summary, whole = run(write_maps(DATA)), jm.fit(MODEL, CHANNELS, SEEN, 0.1, stokes="QU")
    assert_maps("out", whole)
    assert summary["pixels"]["degenerate"] == 191
    assert summary["chi2"] == pytest.approx(whole.chi2[whole.converged].sum())
    assert not Path("out/.partial").exists()


@pytest.mark.slow
@pytest.mark.parametrize("choice", ['"sky"', "2", '"labels.fits"'])
def test_shared_parameters_are_summed_over_the_parts(choice):
    labels = {'"sky"': "sky", "2": jm.fitting.healpix_regions(NSIDE, 2, nest=False)}
    labels = labels.get(choice, np.arange(PIXELS) % 48)
    healpy.write_map("labels.fits", healpy.reorder(np.arange(PIXELS) % 48, r2n=True), nest=True)
    data = np.where(np.isnan(DATA), synchrotron(np.ones((3, PIXELS)), INDEX), DATA)
    run(write_maps(data, noise="sigma = 0.1\nfill = []") + f"[shared]\nsync.beta = {choice}\n")
    data[..., 7] = np.nan
    shared = {"sync.beta": labels}
    assert_maps("out", jm.fit(MODEL, CHANNELS, data[:, 1:], 0.1, stokes="QU", shared=shared))


def test_one_run_gives_the_pivots_of_the_next():
    text = write_maps(DATA)
    run(text, out="first")
    pivots = text.replace("-3.0", '"first/maps/sync.beta.fits"\nfixed = ["beta"]')
    assert run(pivots)["pixels"]["bad_input"] == 191  # which have no pivot
    first, second = (maps_in(folder)["sync.amplitude_Q"][0] for folder in ("first", "out"))
    np.testing.assert_allclose(second, first, rtol=1e-6)


def test_correlated_noise():
    between_channels = 0.4 ** abs(np.subtract.outer(range(4), range(4)))
    run(write_maps(DATA, keys=f"correlation = {between_channels.tolist()}"))
    noise = jm.Covariance(0.01 * between_channels)
    assert_maps("out", jm.fit(MODEL, CHANNELS, SEEN, noise, stokes="QU"))
    run(write_maps(DATA, noise="covariance = [0.01, 0.004, 0.02]"), "--overwrite")
    noise = jm.Covariance(np.tile([[0.01, 0.004], [0.004, 0.02]], (4, 1, 1)), between="stokes")
    assert_maps("out", jm.fit(MODEL, CHANNELS, SEEN, noise, stokes="QU"))


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("section", "error", "code", "message"),
    [
        ("", KeyboardInterrupt(), 130, "Interrupted"),
        ("", OSError(errno.ENOSPC, "No space left on device"), 1, "free space"),
        (SHARED, KeyboardInterrupt(), 130, "goes on"),
    ],
)
def test_a_run_goes_on_to_the_same_files(monkeypatch, capsys, section, error, code, message):
    text = write_maps(DATA) + section
    expected = run(text, out="whole")
    earlier = run(text.replace("sigma = 0.1", "sigma = 0.2"))
    earlier_maps = maps_in("out")
    steps = stop_at(monkeypatch, 2, error)
    assert message in failure(capsys, text, "--overwrite", code=code)
    np.testing.assert_equal(maps_in("out"), earlier_maps)

    assert run(text, "--overwrite") == expected != earlier
    assert len(set(steps)) == len(steps)  # none was taken twice
    assert sum(str(step).startswith("pixels") for step in steps) == PARTS
    for path in Path("whole/maps").iterdir():
        assert path.read_bytes() == Path("out/maps", path.name).read_bytes()


def test_a_run_does_not_go_on_from_other_inputs(monkeypatch, capsys):
    text = write_maps(DATA)
    stop_at(monkeypatch, 1, KeyboardInterrupt())
    failure(capsys, text, code=130)
    assert "unfinished run" in failure(capsys, text.replace("0.1", "0.2"))
    write_maps(2 * DATA)
    assert "unfinished run" in failure(capsys, text)
    run(text, "--overwrite")
    assert_maps("out", jm.fit(MODEL, CHANNELS, 2 * SEEN, 0.1, stokes="QU"))


def test_a_model_that_no_pixel_constrains_is_refused_at_once(capsys):
    text = write_maps(DATA) + "order = 6\n"
    assert "degenerate" in failure(capsys, text)
    assert not Path("out").exists()


PROCESS = """
import sys, jax
from jaxmoments.cli import main
from jaxmoments.cli.commands import _fit
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)
_fit._VALUES_IN_A_PART = 1
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_same_maps():
    run(write_maps(DATA) + SHARED, out="alone")
    command = [sys.executable, "-c", PROCESS, "fit", "run.toml", "--out", "out"]
    command += ["--coordinator", free_address(), "--processes", "2", "--process"]
    assert run_together([[*command, number] for number in "01"]) == [0, 0]
    together = maps_in("out")
    for name, rows in maps_in("alone").items():
        np.testing.assert_allclose(together[name], rows, rtol=1e-7, atol=1e-7, err_msg=name)
