"""Gains and offsets of maps, which a run finds in sweeps over its parts."""

import json
import sys
from pathlib import Path

import healpy
import numpy as np
import pytest
from runs import (
    COMPONENT,
    NU,
    failure,
    free_address,
    maps_in,
    run,
    run_together,
    synchrotron,
    write_maps,
)
from scipy import linalg, optimize
from test_large_maps import PROCESS, stop_at

import jaxmoments as jm
from jaxmoments.cli import main
from jaxmoments.cli.commands import _fit

PIXELS, SIGMA = 768, 0.5
RNG = np.random.default_rng(0)
GAINS, OFFSETS = np.array([1, 1, 1.04, 1.04]), np.array([0, 0, 0, 0.7])
SKY = synchrotron(RNG.uniform(100, 1000, PIXELS), -3.1)
DATA = RNG.normal(GAINS[:, None] * SKY + OFFSETS[:, None], SIGMA)
DATA[:, :200] = np.nan  # all of the first part
SHARED = '[shared]\n"sync.beta" = "sky"\n'
FIXED = 'fixed = ["beta"]\n'


@pytest.fixture(autouse=True)
def small_parts(in_a_new_folder, without_figures, monkeypatch):
    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 1)


def text(rest):
    """With a map that is excluded, and an offset that is partly known, in another unit."""
    lines = '[data]\nunit = "uK_RJ"\nexclude = [5]\ncalibration = { high = 0.05, other = 0.1 }\n'
    entries = [(0, 5.0, "other"), *zip(range(4), NU, ["low", "low", "high", "high"], strict=True)]
    for place, nu, instrument in entries:
        healpy.write_map(f"{place}.fits", DATA[place], column_units="uK_RJ", overwrite=True)
        lines += f'[[data.maps]]\nfile = "{place}.fits"\nfrequency = {nu}\nsigma = {SIGMA}\n'
        lines += f'instrument = "{instrument}"\n'
    lines += 'offset = 0.0002\noffset_rms = 0.002\noffset_unit = "mK_RJ"\n'
    return lines + COMPONENT.replace("-3.0", "-3.1") + rest


def jointly(has_free_index):
    """SciPy's fit of the gain, the offset, perhaps the index, and every pixel's amplitude."""
    data = DATA[:, 200:] - np.array([0, 0, 0, 0.2])[:, None]
    count = 2 + has_free_index

    def parts(x):
        spectrum = (NU / 20) ** (x[2] if has_free_index else -3.1) * np.repeat([1, x[0]], 2)
        rest = data - np.array([0, 0, 0, x[1]])[:, None]
        return spectrum, rest, spectrum @ rest / (spectrum @ spectrum)

    def residuals(x, amplitudes=None):
        spectrum, rest, best = parts(x)
        misfit = rest - np.outer(spectrum, best if amplitudes is None else amplitudes)
        return np.r_[misfit.T.ravel() / SIGMA, (x[0] - 1) / 0.05, x[1] / 2]

    best = optimize.least_squares(residuals, [1, 0, -3.1][:count], "3-point", xtol=1e-14, ftol=None)
    spectrum, _, amplitudes = parts(best.x)
    common = optimize.approx_fprime(best.x, residuals, 1e-8, amplitudes)
    own = linalg.block_diag(*[-spectrum[:, None] / SIGMA] * len(amplitudes))
    slopes = np.c_[common, np.pad(own, [(0, 2), (0, 0)])]
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    return best.x, amplitudes, errors[count:], errors[:2], 2 * best.cost


@pytest.mark.slow
@pytest.mark.parametrize("rest", [FIXED, SHARED], ids=["alone", "with a shared index"])
def test_all_pixels_have_the_gains_and_their_errors(rest, capsys):
    summary = run(text(rest))
    (gain, offset, *_), amplitudes, errors, common_errors, chi2 = jointly(rest == SHARED)
    np.testing.assert_allclose(summary["gains"]["value"], [1, 1, gain, gain], atol=1e-6)
    np.testing.assert_allclose(summary["offsets"]["value"], [0, 0, 0, offset], atol=1e-5)
    found = [summary[kind]["error"][3] for kind in ("gains", "offsets")]
    np.testing.assert_allclose(found, common_errors, rtol=1e-4)
    assert abs(gain - 1.04) < 3 * found[0] < 0.01 and abs(offset - 0.5) < 3 * found[1]
    value, error = maps_in("out")["sync.amplitude"][:, 200:]
    np.testing.assert_allclose(value, amplitudes, rtol=1e-6)
    np.testing.assert_allclose(error, errors, rtol=1e-4)
    assert summary["chi2"] == pytest.approx(chi2, abs=1e-3)
    assert summary["channels"]["instrument"] == ["low", "low", "high", "high"]
    assert not summary["warnings"]
    printed = capsys.readouterr().out
    assert "gain of 2 channels, 40 to 80 GHz" in printed and "offset at 80 GHz" in printed
    np.testing.assert_array_equal(
        jm.plots.spectrum.call_args[0][0].gains, summary["gains"]["value"]
    )


def test_a_run_goes_on_from_its_sweeps(monkeypatch, capsys):
    expected = run(lines := text(FIXED), out="whole")
    steps = stop_at(monkeypatch, 2, KeyboardInterrupt())
    assert "goes on" in failure(capsys, lines, code=130)
    assert steps == ["sweep-0", "sweep-1", None]
    assert "unfinished run" in failure(capsys, lines.replace("0.05", "0.06"))
    assert run(lines) == expected and len(set(steps)) == len(steps)
    np.testing.assert_equal(maps_in("out"), maps_in("whole"))


def test_q_and_u_have_one_gain_and_their_own_offsets():
    sky = synchrotron(np.random.default_rng(1).normal(0, 300, (3, PIXELS)), -3.0)
    data = GAINS[:, None, None] * sky + np.multiply.outer(OFFSETS, [0, 1, -2])[..., None]
    lines = write_maps(data, keys="calibration = [0, 0, 0.05, 0.05]")
    summary = run(lines.replace("frequency = 80.0", "frequency = 80.0\noffset_rms = 5") + FIXED)
    np.testing.assert_allclose(summary["gains"]["value"], GAINS, atol=1e-5)
    np.testing.assert_allclose(summary["offsets"]["value"], np.outer(OFFSETS, [1, -2]), atol=1e-5)


def test_a_gain_far_from_its_prior_is_doubted(capsys):
    (warning,) = run(text(FIXED).replace("high = 0.05", "high = 0.002"))["warnings"]
    assert warning.startswith("The gain at 40 GHz is 1") and warning in capsys.readouterr().out


def test_what_cannot_be_done(capsys):
    assert "Remove `search`" in failure(capsys, text('[fit]\nsearch = "global"'))
    assert "no meaning for maps" in failure(
        capsys, text("").replace("exclude", "upper_limits = [10]\nexclude")
    )
    Path("run.toml").write_text(text(""))
    with pytest.raises(SystemExit):
        main(["sample", "run.toml", "--out", "out"])
    assert "Use `jaxmoments fit`" in capsys.readouterr().err


@pytest.mark.slow
def test_a_forecast_of_maps_has_the_gains():
    summary = run(text(FIXED), command="forecast")
    assert summary["gains"]["error"][0] == 0 < summary["gains"]["error"][3] < 0.05


@pytest.mark.slow
def test_two_processes_find_the_same_gains():
    alone = run(text(SHARED), out="alone")
    command = [sys.executable, "-c", PROCESS, "fit", "run.toml", "--out", "out"]
    command += ["--coordinator", free_address(), "--processes", "2", "--process"]
    assert run_together([[*command, number] for number in "01"]) == [0, 0]
    together = json.loads(Path("out/summary.json").read_text())
    for key in "value", "error":
        np.testing.assert_allclose(together["gains"][key], alone["gains"][key], rtol=1e-6)
    found, expected = (maps_in(folder)["sync.amplitude"] for folder in ("out", "alone"))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
