"""A needlet ILC saved and loaded, and `jaxmoments ilc` from maps to r."""

import json
import re
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import healpy
import jax
import needlet_sky
import numpy as np
import pytest
import runs
import test_manual
import test_needlets
from astropy.io import fits
from test_needlets import BEAMS, CHANNELS, LATITUDE, LMAX, MODEL, simulated, total

import jaxmoments as jm
from jaxmoments import analysis
from jaxmoments.cli.commands._ilc import ilc_run_file
from jaxmoments.cli.run_files import BModesRun

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

ROOT = Path(__file__).parent.parent
COMPONENTS = """
[components.cmb]
sed = "cmb"
[components.dust]
sed = "modified_blackbody"
order = { beta = 1 }
fixed = "temperature"
[components.sync]
sed = "synchrotron"
"""


@pytest.fixture
def without_figures(monkeypatch):
    for name in ("cleaned_maps", "cleaned_spectra", "scales_and_weights"):
        monkeypatch.setattr(f"jaxmoments.plots._maps.{name}", mock.MagicMock())


def write(name, values, unit="uK_CMB", nest=False):
    values = healpy.reorder(values, r2n=True) if nest else values
    options = {"coord": "G", "column_units": unit, "dtype": float, "overwrite": True}
    healpy.write_map(name, values, nest=nest, **options)


def run_file(maps, data="", ilc=f"lmax = {LMAX}", entry="", fwhm=BEAMS):
    """The second map is nested, and the third in mK_RJ."""
    text = f'[data]\nunit = "uK_CMB"\n{data}\n'
    for place, (nu, own) in enumerate(zip(CHANNELS.frequencies, maps, strict=True)):
        unit = "mK_RJ" if place == 2 else "uK_CMB"
        write(f"{place}.fits", own * float(CHANNELS.factor_to(unit)[place]), unit, place == 1)
        text += f'[[data.maps]]\nfile = "{place}.fits"\nfrequency = {nu}\n{entry}\n'
        text += "" if fwhm is None else f"fwhm = {fwhm[place]}\n"
    return f"{text}{COMPONENTS}[ilc]\n{ilc}\n"


def run(text, overwrite=False):
    Path("run.toml").write_text(text)
    assert ilc_run_file(Path("run.toml"), Path("out"), overwrite)
    return json.loads(Path("out/summary.json").read_text())


def read(name, field=0):
    return healpy.read_map(f"out/maps/{name}.fits", field, dtype=float)


@pytest.mark.parametrize("stokes", ["I", "QU"])
@pytest.mark.usefixtures("transforms_on_one_thread")
def test_a_loaded_result_applies_the_same_weights(stokes):
    _, *parts = simulated(fields=len(stokes), fwhm=BEAMS, nsides=[16] + [32] * 6)
    maps = total(*parts)
    maps[3][..., 100] = np.nan
    channels = jm.Channels(
        [jm.Bandpass.top_hat(30.0, fractional_width=0.2), *CHANNELS.frequencies[1:]], "uK_CMB"
    )
    options = {"fwhm": BEAMS, "lmax": LMAX, "mask": LATITUDE < 70, "bias": 0.1}
    saved = analysis.needlet_ilc(MODEL, channels, maps, stokes=stokes, pixel_window=True, **options)
    jm.io.save(saved, "ilc.jmz")
    loaded = jm.io.load("ilc.jmz")
    assert repr(loaded) == repr(saved) and loaded.channels.bandpasses[0] is not None
    for name in "map e_and_b windows used bias radius rms_penalty response_error".split():
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name), strict=True)
    for ours, theirs in zip(*map(jax.tree.leaves, (loaded, saved)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(loaded.apply(parts[1]), saved.apply(parts[1]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda saved: saved["nsides"].pop(), "do not fit its channels"),
        (lambda saved: saved["scales"][0].update(cell_rows=10**9), "does not fit its scale"),
        (lambda saved: saved["scales"][0].update(rows_per_cell=0.5), "in place of a count"),
        (lambda saved: saved.update(map=saved["flattening"]), "'map' has the shape"),
        (lambda saved: saved["scales"][0].pop("weights"), "lacks 'weights'"),
    ],
)
def test_a_damaged_file_is_refused(change, words):
    jm.io.save(test_needlets.clean(total(*simulated()[1:])), "whole.jmz")
    with zipfile.ZipFile("whole.jmz") as whole, zipfile.ZipFile("bad.jmz", "w") as bad:
        description = json.loads(whole.read("result.json"))
        assert description["format"] == 2
        change(description["needlet_ilc"])
        bad.writestr("result.json", json.dumps(description))
        for name in set(whole.namelist()) - {"result.json"}:
            bad.writestr(name, whole.read(name))
    with pytest.raises(jm.InputError, match=f"damaged.*{words}"):
        jm.io.load("bad.jmz")


def test_a_fit_is_still_saved_in_format_1():
    jm.io.save(jm.io.load(ROOT / "tests/saved/format1/spectrum.jmz"), "again.jmz")
    with zipfile.ZipFile("again.jmz") as archive:
        assert json.loads(archive.read("result.json"))["format"] == 1


@pytest.mark.slow
def test_the_command_gives_what_the_library_does(capsys):
    nsides = [16] + [32] * 6
    intensity, polarised = (total(*simulated(n, n, BEAMS, nsides)[1:]) for n in (1, 2))
    maps = [np.vstack(pair) for pair in zip(intensity, polarised, strict=True)]
    beta, mask = np.linspace(1.5, 1.6, 48), np.linspace(0.5, 1, 768)
    for name, values in {"beta": beta, "counts": mask, "seen": 1.0 * (LATITUDE < 75)}.items():
        write(f"{name}.fits", values, "", nest=True)
    keys = 'lmax = 64\nbias = 0.1\nmask = "counts.fits"\nremove = { 0 = ["dust.*"], 30 = [] }'
    data = 'stokes = "IQU"\nmask = "seen.fits"\nfwhm = 150.0\npixel_window = false'
    text = run_file(maps, data, keys, "sigma = 2.0\nnoise_unit = 'uK_CMB'")
    summary = run(text.replace("order = {", 'beta = "beta.fits"\norder = {'))

    for own in maps[1:]:
        own[:, LATITUDE >= 75] = np.nan
    options = {"fwhm": BEAMS, "output_fwhm": 150, "lmax": 64, "bias": 0.1, "mask": mask}
    options["pixel_window"] = False
    options |= {"model": MODEL.with_pivots({"dust.beta": beta}), "remove": {0: "dust.*", 30: []}}
    first = test_needlets.clean([own[0] for own in maps], **options)
    second = test_needlets.clean([own[1:] for own in maps], stokes="QU", **options)
    for letter, expected in zip("IQUEB", [first.map, *second.map, *second.e_and_b], strict=True):
        found = read(f"cmb.amplitude_{letter}")
        np.testing.assert_allclose(np.where(found < -1e20, np.nan, found), expected, atol=1e-4)
    np.testing.assert_allclose(jm.io.load("out/result_QU.jmz").map, second.map, atol=1e-4)
    assert summary["fwhm"] == 150 and summary["nside"] == 32
    assert summary["scales"]["I"][0]["removed"] and not summary["scales"]["I"][-1]["removed"]
    assert summary["scales"]["QU"][-1]["frequencies"] == CHANNELS.frequencies[1:].tolist()
    assert {"maps.png", "spectra.png", "weights.png", "spectra.txt"} <= set(summary["files"])
    out, err = capsys.readouterr()
    assert "B penalty" in out and "Cleaning QU" in err and "pixel_window" not in err


def test_spectra_and_gaps_from_hits(without_figures):
    truth, *parts = simulated(fwhm=120.0)
    write("hits.fits", 1.0 * (np.arange(len(LATITUDE)) != 5000), "")
    entry = 'hits = "hits.fits"\nsigma_per_hit = 1.0\nnoise_unit = "uK_CMB"'
    run(run_file(total(*parts), entry=entry, fwhm=[120.0] * 7))
    found = read("cmb.amplitude")
    assert np.flatnonzero(~(found > -1e20)).tolist() == [5000]
    assert fits.getval("out/maps/cmb.amplitude.fits", "NU0", ext=1) == 100
    ell, spectrum = np.loadtxt("out/spectra.txt").T
    ratios = spectrum[2:] / healpy.alm2cl(truth[0])[2:]
    assert ell[-1] == LMAX and abs(np.median(ratios) - 1) < 0.03
    with pytest.raises(jm.InputError, match="--overwrite"):
        run(Path("run.toml").read_text())
    assert run(run_file(total(*parts), "nside = 16", "", fwhm=None), True)["nside"] == 16


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fwhm = 200.0", "", "0.fits its `fwhm`"),
        ("lmax = 64", "lmx = 64", "Did you mean 'lmax'"),
        ("lmax = 64", "lmax = 500", r"\[ilc\]: .* from 2 to 95"),
        ("lmax = 64", "remove = { low = [] }", "must be multipoles"),
        ("lmax = 64", "pixel_window = true", r"belongs under \[data\]"),
        ("lmax = 64", 'keep = "CMB"', "Did you mean 'cmb'"),
        ("lmax = 64", 'mask = "absent.fits"', "absent.fits"),
        ("fwhm = 200.0", 'fwhm = 200.0\nsplits = ["1.fits"]', "same number of `splits`"),
        ("fwhm = ", 'splits = ["absent.fits"]\nfwhm = ', "absent.fits"),
    ],
)
def test_refusals_leave_nothing_behind(old, new, message):
    text = run_file(np.random.default_rng(0).normal(size=(7, len(LATITUDE))))
    with pytest.raises(jm.InputError, match=message):
        run(text.replace(old, new))
    assert not Path("out").exists()


R = 0.1
WEIGHTS = np.sin(np.pi / 2 * np.clip((np.abs(LATITUDE) - 10) / 20, 0, 1)) ** 2


@pytest.mark.slow
def test_one_run_file_gives_cleaned_splits_and_r(without_figures, capsys):
    """With the sections of the manual."""
    sky = needlet_sky.simulate(32, seed=3, r=R)
    difference = np.roll(sky.noise, 1000, axis=-1)
    halves = np.array([sky.maps + difference, sky.maps - difference])
    text = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/ilc.md").read_text("utf-8"), re.S)[-1]
    text = text.replace("pixel_window = true", "pixel_window = false")
    maps = ""
    for k, nu in enumerate(needlet_sky.CHANNELS.frequencies):
        for name, rows in {"a": halves[0, k], "b": halves[1, k]}.items():
            write(f"{k}{name}.fits", [0 * rows[0], *rows])
        maps += f'[[data.maps]]\nsplits = ["{k}a.fits", "{k}b.fits"]\nfrequency = {nu}\n'
        maps += f"fwhm = {needlet_sky.FWHM[k]}\n"
    write("weights.fits", WEIGHTS, "")
    shutil.copy(ROOT / "examples/cmb_spectra.txt", ".")
    run(text + maps + COMPONENTS)
    expected = jm.io.load("out/result.jmz").apply(halves[1])
    np.testing.assert_allclose(read("split_2", (0, 1)), expected, atol=1e-6)

    r = runs.run(text + maps + COMPONENTS, command="bmodes", out="bmodes")["params"]["r"]
    assert abs(r["value"] - R) < 2.5 * r["error"] and r["error"] < R / 3
    cleaned = analysis.clean(MODEL, jm.io.read_maps("run.toml"), method="needlet_ilc", lmax=64)
    data = cleaned.band_powers(edges=range(10, 61, 10), seed=0, weights=WEIGHTS, purify=True)
    found = jm.io.read_sacc("bmodes/band_powers.fits")
    np.testing.assert_allclose(found.values, data.values, rtol=1e-5)


def test_b_modes_refuse_splits_that_have_the_ilcs_bias(without_figures):
    maps = np.random.default_rng(0).normal(size=(7, 3, 12 * 16**2))
    entry = 'splits = ["0.fits", "1.fits"]'
    run(run_file(maps, 'stokes = "QU"', "bias = 0.2", entry, fwhm=None))
    shutil.copy(ROOT / "examples/cmb_spectra.txt", ".")
    Path("run.toml").write_text(
        '[data]\nunit = "uK_CMB"\nedges = [10, 20]\npixel_window = false\n[[data.maps]]\n'
        'splits = ["out/maps/split_1.fits", "out/maps/split_2.fits"]\nfrequency = 100.0\n'
        '[cmb]\nfile = "cmb_spectra.txt"\nspectra = "C_l"\nlensing = 3\ntensor = 4\n[components]'
        '\ncmb.sed = "cmb"'
    )
    with pytest.raises(jm.InputError, match="come from `jaxmoments ilc`"):
        BModesRun(Path("run.toml")).likelihood()


@pytest.mark.slow
def test_the_manual():
    names = test_manual.page("docs/ilc.md")
    assert np.std(names["cleaned"].map - names["sky"]["cmb.amplitude"]) < 0.1
    assert names["dust_left"].std() < 0.1 * names["simple"].noise
    assert np.std(names["simple"].map - names["sky"]["cmb.amplitude"]) < 1.1 * names["simple"].noise


def test_the_example(real_data, without_figures):
    Path("data").symlink_to(real_data)
    summary = runs.run((ROOT / "examples/wmap_ilc.toml").read_text(), command="ilc")
    smica = healpy.read_map("data/planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float)
    difference = read("cmb.amplitude") - 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    assert difference.std() < 20.8 and summary["unit"] == "uK_CMB"
