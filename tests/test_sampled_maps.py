"""Maps that are sampled in parts, over more than one run or by more than one process."""

import sys
import warnings
from pathlib import Path

import healpy
import numpy as np
import pytest
from numpyro.distributions import Normal
from runs import NU, free_address, maps_in, run, run_together, synchrotron, write_maps
from test_large_maps import stop_at

import jaxmoments as jm
from jaxmoments.cli.commands import _parts, _sample
from jaxmoments.cli.run_files._run import Run

NSIDE, PIXELS, PART = 4, 192, 48
RNG = np.random.default_rng(0)
DATA = RNG.normal(synchrotron(RNG.normal(0, 100, (3, PIXELS)), RNG.normal(-3, 0.1, PIXELS)), 0.1)
DATA[..., PART : 2 * PART] = np.nan  # a whole part is masked
PRIOR = '[priors]\n"sync.beta" = { normal = [-3.0, 0.3] }\n'
SAMPLE = '[sample]\nmethod = "laplace"\ndraws = 20\nseed = 5\nkeep_draws = true\n'


@pytest.fixture(autouse=True)
def small_parts(in_a_new_folder, without_figures, monkeypatch):
    monkeypatch.setattr(_sample, "_LARGEST_PART", PART)


def sample(text, *flags, out="out"):
    return run(text, *flags, command="sample", out=out)


def failure(capsys, text, code=2, command="sample"):
    """The message with which a run stops."""
    with pytest.raises(SystemExit) as stop:
        run(text, command=command)
    assert stop.value.code == code
    return capsys.readouterr().err


def at_once():
    """The posterior and the fit of the whole of the last run's maps."""
    arguments = Run(Path("run.toml")).arguments()._asdict()
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
        return jm.sample(**arguments, key=5, method="laplace", draws=20), jm.fit(**arguments)


def assert_same_files(first, second):
    files = [path.relative_to(first) for path in Path(first).rglob("*.*")]
    assert Path("draws.npz") in files
    for file in files:
        assert Path(first, file).read_bytes() == Path(second, file).read_bytes(), file


def test_parts_give_what_one_call_does(capsys):
    summary = sample(write_maps(DATA) + PRIOR + SAMPLE)
    (whole, best), maps = at_once(), maps_in("out")
    is_sampled = np.isfinite(whole.mean["sync.beta"])
    assert is_sampled.sum() == PIXELS - PART - 1
    expected = {
        "sync.beta": (whole.mean["sync.beta"], whole.std["sync.beta"]),
        "sync.amplitude_Q": (whole.mean["sync.amplitude"][0], whole.std["sync.amplitude"][0]),
        "sync.amplitude_U": (whole.mean["sync.amplitude"][1], whole.std["sync.amplitude"][1]),
        "chi2": (whole.chi2, best.dof * best.converged),
        "diagnostics": (
            whole.flags,
            np.vstack(list(whole.r_hat.values())).max(axis=0),
            np.vstack(list(whole.ess.values())).min(axis=0),
            whole.divergences,
            whole.log_evidence,
            2 * is_sampled,
        ),
    }
    assert maps.keys() == expected.keys()
    for name, rows in expected.items():
        np.testing.assert_allclose(maps[name], np.nan_to_num(rows, nan=healpy.UNSEEN), rtol=1e-9)
    with np.load("out/draws.npz") as draws:
        assert (list(draws), draws["format"]) == (["format", *whole.samples], 1)
        for name, values in whole.samples.items():
            np.testing.assert_allclose(draws[name], values, rtol=1e-9, strict=True)
    assert f"{whole}\n" in capsys.readouterr().out
    assert summary["warnings"] == whole.warnings
    assert (summary["method"], summary["methods"]) == ("laplace", {"laplace": is_sampled.sum()})
    assert (summary["unit"], summary["stokes"], summary["nside"]) == ("uK_RJ", "QU", NSIDE)
    assert summary["pixels"]["converged"] == whole.converged.sum()
    assert summary["pixels"]["no_fit"] == PART + 1
    assert summary["chi2"] == pytest.approx(best.chi2[best.converged].sum())
    assert summary["dof"] == best.dof[best.converged].sum()
    assert not Path("out/.partial").exists()


def test_a_large_map_is_shown_by_some_pixels_and_counted_by_all(monkeypatch, capsys):
    monkeypatch.setattr(_parts, "_SHOWN_NSIDE", 1)
    summary = sample(write_maps(DATA) + PRIOR + SAMPLE)
    whole, _ = at_once()
    counts = [f"{whole.converged.sum()} of {PIXELS} pixels: converged", *whole.warnings]
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in printed if " pixels" in line] == counts
    assert summary["warnings"] == whole.warnings
    (shown,) = jm.plots.maps.call_args.args
    pixels = healpy.vec2pix(NSIDE, *healpy.pix2vec(1, np.arange(12)))
    for name, means in whole.mean.items():
        np.testing.assert_allclose(shown.mean[name], means[..., pixels], rtol=1e-9)


def test_a_run_goes_on_to_the_same_files(monkeypatch, capsys):
    text = write_maps(DATA) + PRIOR + SAMPLE
    sample(text, out="whole")
    steps = stop_at(monkeypatch, 5, KeyboardInterrupt())  # between a part's draws and its mark
    assert "goes on" in failure(capsys, text, code=130)
    for other in (text.replace("seed = 5", "seed = 6"), text.replace("draws = 20", "draws = 21")):
        assert "unfinished run" in failure(capsys, other)
    sample(text)
    assert "Going on from 2 of 4 parts" in capsys.readouterr().out
    assert sum(str(step).startswith("pixels") for step in steps) == PIXELS // PART
    assert_same_files("whole", "out")


@pytest.mark.parametrize(("first", "second"), [("fit", "sample"), ("sample", "fit")])
def test_one_command_does_not_go_on_from_the_other(monkeypatch, capsys, first, second):
    monkeypatch.setattr(_sample, "_LARGEST_PART", PIXELS)  # as many parts as the fit has
    text = write_maps(DATA) + PRIOR + SAMPLE
    jm.plots.maps.side_effect = KeyboardInterrupt
    failure(capsys, text, code=130, command=first)
    assert "unfinished run" in failure(capsys, text, command=second)


def test_no_fit_is_run_beside_the_sampler(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("A fit was run.")

    # Under every name by which a module has it.
    fit = jm.fit
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxmoments") and vars(module).get("fit") is fit:
            monkeypatch.setattr(module, "fit", refuse)
    monkeypatch.setattr("jaxmoments.fitting._parts.PartFitter.fit", refuse)
    options = PRIOR + SAMPLE.replace("true", "false")
    maps = write_maps(DATA)
    assert sample(maps + options)["dof"] > 0
    np.savetxt("table.txt", np.c_[NU, DATA[:, 0, 0], np.full(4, 0.1)])
    table = '[data]\nunit = "uK_RJ"\ntable = "table.txt"\n' + maps[maps.index("[components") :]
    summary = sample(table + options, out="table")
    model = jm.Model(sync=jm.Synchrotron(-3.0, nu0=20.0))
    priors = {"sync.beta": Normal(-3.0, 0.3)}
    best = fit(model, jm.Channels(NU, "uK_RJ"), DATA[:, 0, 0], 0.1, priors=priors)
    assert (summary["chi2"], summary["dof"]) == (pytest.approx(best.chi2), best.dof)
    assert summary["methods"] == {"laplace": 1}


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (np.nan * DATA, PRIOR + SAMPLE, "no fit to start from"),
        (DATA, "order = 6\n" + SAMPLE, "degenerate"),
        (DATA, PRIOR + SAMPLE.replace("draws = 20", "draws = 0"), "20 or more"),
    ],
)
def test_maps_of_which_nothing_can_be_sampled_are_refused(capsys, data, keys, message):
    assert message in failure(capsys, write_maps(data) + keys)
    assert not Path("out").exists()


def test_one_pixel_that_bounds_the_index_is_enough():
    data = 1e-4 * DATA
    data[..., 1] = DATA[..., 1]
    summary = sample(write_maps(data) + SAMPLE)
    assert summary["methods"] == {"laplace": 1}
    assert summary["warnings"] == at_once()[0].warnings


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        ('method = "nuts"', 768),
        ('method = "nuts"\ndraws = 4000', 192),
        ('method = "laplace"', 3072),
        ('method = "laplace"\nkeep_draws = true\ndraws = 10000', 192),
    ],
)
def test_parts_are_bounded_in_time_and_memory(monkeypatch, keys, size):
    monkeypatch.setattr(_sample, "_LARGEST_PART", 3072)
    Path("run.toml").write_text(f"{write_maps(DATA)}[sample]\n{keys}\n")
    described = Run(Path("run.toml"))
    assert _sample._part_size(described, _sample.sampler_of(described)) == size


PROCESS = f"""
import sys, jax
from jaxmoments.cli import main
from jaxmoments.cli.commands import _sample
jax.config.update("jax_disable_most_optimizations", True)
_sample._LARGEST_PART = {PART}
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_two_processes_give_the_same_files():
    Path("run.toml").write_text(write_maps(DATA) + PRIOR + SAMPLE)
    command = [sys.executable, "-c", PROCESS, "sample", "run.toml", "--out"]
    assert run_together([[*command, "alone"]]) == [0]
    command += ["out", "--coordinator", free_address(), "--processes", "2", "--process"]
    assert run_together([[*command, number] for number in "01"]) == [0, 0]
    assert_same_files("alone", "out")
