"""Maps that are brought to one resolution, and the maps that a fit writes."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import healpy
import numpy as np
import pytest
from astropy.io import fits
from conftest import ROOT
from runs import COMPONENT, NU, failure, run, synchrotron
from test_map_files import (
    GAPS,
    IAU,
    NOISE,
    SKY,
    assert_close,
    read,
    refusal,
    write,
    write_table,
)

from jaxmoments.cli import main
from jaxmoments.plots._style import plain

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

AMPLITUDE = np.random.default_rng(0).uniform(50, 100, 48)


def seen_with(fwhm, nside=32):
    """One sky of I, Q and U under a beam in arcmin."""
    ell = healpy.Alm.getlm(24)[0]
    alm = np.random.default_rng(0).normal(size=(3, len(ell))) * (ell > 1)[None] + 0j
    return healpy.alm2map(alm, nside, fwhm=np.radians(fwhm / 60))


def test_what_differs_is_refused_unless_asked():
    write(coord="G"), write(seen_with(0), "b.fits")
    assert "give `nside`" in refusal("", "")
    assert "give `nside`" in refusal('mask = "b.fits"\nmask_column = 1')
    assert "same pixels as the data" in refusal('sigma = "b.fits"')
    assert "no higher `nside`" in refusal("", "", keys="nside = 32")
    assert "powers of two" in refusal(keys="nside = 12")
    assert "give `fwhm`" in refusal("fwhm = 500", "fwhm = 600", keys="nside = 16")
    assert "the `fwhm` that it has" in refusal(keys="fwhm = 600")
    assert "700 or more" in refusal("fwhm = 700", keys="fwhm = 600")
    for cards in ({"COORDSYS": "EQUATORIAL"}, {"COORDSYS": "J2000"}, {"SKYCOORD": "Celestial"}):
        write(SKY[0], "b.fits", cards=cards)
        for entries in (("", ""), ['mask = "b.fits"'], ['sigma = "b.fits"']):
            assert "in celestial coordinates" in refusal(*entries)
    write(cards={"COORDSYS": "HORIZON"})
    assert "unknown coordinates" in refusal()


def test_an_absurd_header_is_refused_before_anything_is_allocated(monkeypatch):
    for nside in (2**29, 0, -16, 16.5, "many", 32, 16384):
        write_table(("T", "E", SKY[0]), NSIDE=nside)
        assert "NSIDE" in refusal()
    write_table(("T", "E", SKY[0]), ORDERING="")
    assert "how it is ordered" in refusal()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**9))
    monkeypatch.setattr("jaxmoments.io.healpix._resolution._memory", lambda: 10**9)
    write(name="b.fits"), write_table(("PIXEL", "K", [5]), ("T", "E", [1]), NSIDE=16384)
    assert "has 16384" in refusal("", "")
    assert "26 GB" in refusal()
    assert "GB of memory" in refusal(keys="nside = 16")


def test_larger_pixels_are_means_with_their_noise():
    write(np.where(np.arange(3072) == 99, np.nan, SKY)), write(NOISE, "n.fits", nest=True)
    write(healpy.ud_grade(SKY, 8), "b.fits", nest=True)
    found = read('sigma = "n.fits"', "sigma = 3", keys="nside = 4", stokes="IQU")
    expected = np.array([healpy.ud_grade(SKY, 4)] * 2)
    expected[0, :, healpy.vec2pix(4, *healpy.pix2vec(16, 99))] = np.nan
    assert_close(found.data, expected)
    assert_close(found.sigma[0], np.sqrt(healpy.ud_grade(NOISE**2, 4) / 16), rtol=1e-9)
    assert_close(found.sigma[1], 3 / 2, rtol=1e-9)
    assert_close(read("depth = 9", keys="nside = 4").sigma, 9 / healpy.nside2resol(4, True), 1e-9)


@pytest.mark.parametrize("nside", [4, 16])
def test_a_mask_keeps_only_whole_pixels(nside):
    mask = np.arange(12 * nside**2) % 11 > 0
    write(), write(mask, "m.fits", None)
    data = read(keys='nside = 8\nmask = "m.fits"').data[0]
    np.testing.assert_array_equal(np.isfinite(data), healpy.ud_grade(1.0 * mask, 8) == 1)


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_beams_are_made_equal(stokes):
    write(seen_with(100))
    write(seen_with(300) * np.c_[[1, 1, -1]], "b.fits", nest=True, cards=IAU)
    entries = 'fwhm = 100\nu_convention = "COSMO"', "fwhm = 300"
    expected = seen_with(500)[["IQU".index(letter) for letter in stokes]]
    for rows in read(*entries, keys="fwhm = 500", stokes=stokes).data:
        assert np.abs(rows - expected.squeeze()).max() < 1e-4 * expected.std()


def test_a_gap_does_not_leak_into_a_smoothed_map():
    hole = healpy.query_disc(32, [1, 0, 0], 0.2)
    sky = seen_with(100)[0] + 1000
    sky[hole] = healpy.UNSEEN
    write(sky)
    data, expected = read("fwhm = 100", keys="fwhm = 300").data[0], seen_with(300)[0] + 1000
    assert np.isnan(data[hole]).all() and len(hole) < np.isnan(data).sum() < 3 * len(hole)
    assert np.nanmax(np.abs(data - expected)) < 0.05 * expected.std()


@pytest.mark.parametrize(("beam", "fwhm", "nside"), [(149, 150, 64), (0, 150, 64), (0, 120, 32)])
def test_smoothed_white_noise_has_the_stated_sigma(beam, fwhm, nside):
    write(np.random.default_rng(0).normal(0, 3, 12 * 64**2))
    found = read(f"fwhm = {beam}\nsigma = 3", keys=f"fwhm = {fwhm}\nnside = {nside}")
    assert found.data.std() == pytest.approx(found.sigma.item(), rel=0.03)


@pytest.mark.parametrize("fwhm", [500, 1600])
def test_smoothing_spreads_uneven_noise(fwhm):
    """The exact variance is the sum over pixels of each one's own, times its weight squared."""
    noisy, radians = healpy.query_disc(16, [1, 1, 0], 0.25), np.radians(fwhm / 60)
    variance, impulse = np.ones(3072), np.arange(3072)
    variance[noisy] = 30
    write(), write(variance, "n.fits", None)
    found = read('fwhm = 0\nvariance = "n.fits"', keys=f"fwhm = {fwhm}").sigma[0]
    pixels = healpy.ang2pix(16, np.arange(45, 90, 3), 0, lonlat=True)
    weights = np.array([healpy.smoothing(1.0 * (impulse == p), fwhm=radians) for p in pixels])
    assert_close(found[pixels], np.sqrt(weights**2 @ variance), rtol=0.1)


def test_bad_noise_does_not_hide_in_a_mean():
    write(), write(np.where(GAPS, 0, NOISE[0]), "n.fits")
    sigma = read('sigma = "n.fits"\nfwhm = 0', keys="nside = 8\nfwhm = 600").sigma[0]
    np.testing.assert_array_equal(sigma > 0, healpy.ud_grade(1.0 * GAPS, 8) == 0)


def small_run(sigma=1):
    """Nested celestial maps, of which every fifth pixel is masked."""
    text = '[data]\nunit = "µK_RJ"\nmask = "mask.fits"\n'
    write(np.arange(48) % 5 > 0, "mask.fits", None)
    for nu, row in zip(NU, synchrotron(AMPLITUDE, -3.0), strict=True):
        write(row, f"{nu}.fits", "uK_RJ", nest=nu < 30, coord="C")
        text += f'[[data.maps]]\nfile = "{nu}.fits"\nfrequency = {nu}\nsigma = {sigma}\n'
    return text.replace("µ", r"\u00b5") + COMPONENT + 'fixed = ["beta"]\n'


# Those of a missing glyph or a collapsed layout; but not pyparsing's about an older Matplotlib.
@pytest.mark.filterwarnings("error::UserWarning", "ignore:.* deprecated")
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("/_up/\\'$\\frac$\" é塵", "%2F_up%2F%5C%27%24%5Cfrac%24%22%20é塵."),
        ("塵" * 300, "塵"),
    ],
    ids=["odd", "long"],
)
def test_output_opens_in_healpy_whatever_the_name(name, start):
    summary = run(small_run().replace("components.sync", f"components.{json.dumps(name)}"))
    (path,) = Path("out/maps").glob("*.amplitude.fits")
    assert path.name.startswith(start)
    assert set(Path("out").rglob("*.*")) == {Path("out", file) for file in summary["files"]}
    assert list(summary["parameters"]) == [f"{name}.amplitude"]
    masked = np.arange(48) % 5 == 0
    (value, error), cards = healpy.read_map(path, None, h=True)
    assert_close(value, np.where(masked, healpy.UNSEEN, AMPLITUDE), rtol=1e-9)
    for row in (error, healpy.read_map("out/maps/chi2.fits")):
        np.testing.assert_array_equal(row == healpy.UNSEEN, masked)
    assert [dict(cards)[key] for key in ("ORDERING", "COORDSYS", "TUNIT1")] == [
        *("NESTED", "C", "uK_RJ")
    ]
    with fits.open(path) as file:
        file.verify("exception")


@pytest.mark.parametrize("name", ["../../up", "a\n\0"], ids=["climbing", "unprintable"])
def test_a_name_that_could_do_harm_is_refused(name, capsys):
    text = small_run().replace("components.sync", f"components.{json.dumps(name)}")
    assert "cannot name a component" in failure(capsys, text)
    assert not Path("out").exists()


def test_labels_stay_text():
    assert plain("_a$b$.beta") == r" _a\$b\$.beta"
    assert plain("é\n.beta") == r"é\n.beta"
    assert plain("a" * 99 + "z.beta") == "a" * 15 + "…aaaaaaaz.beta"


@pytest.fixture
def interruptible():
    """A shell starts a background job with interrupts ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("without_figures", "interruptible")
@pytest.mark.parametrize(
    ("call", "is_interrupt"), [("fsync", False), ("fsync", True), ("replace", False)]
)
def test_a_failure_leaves_earlier_results_whole(monkeypatch, capsys, call, is_interrupt):
    def contents():
        return {p: p.read_bytes() for p in (*Path("out").glob("maps/*"), Path("out/summary.json"))}

    run(small_run())
    earlier, text, failures = contents(), small_run(sigma=2), []
    owner = os if call == "fsync" else Path
    original = getattr(owner, call)

    def failing(*arguments):
        """Once: as the first map is written, or as the last one gets its name."""
        is_due = any(Path("out/.partial").glob("maps/*"))
        if call == "replace":
            is_due = arguments[1] == Path("out/maps/sync.amplitude.fits")
        if is_due and not failures:
            failures.append(call)
            if not is_interrupt:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, call, failing)
    line = failure(capsys, text, "--overwrite", code=130 if is_interrupt else 1)
    assert ("Interrupted" if is_interrupt else "No space left") in line
    assert contents() == earlier
    run(text, "--overwrite")
    assert contents().keys() == earlier.keys() and contents() != earlier
    assert not Path("out/.partial").exists()


@pytest.mark.usefixtures("without_figures")
def test_wmap_with_planck(real_data):
    Path("data").symlink_to(real_data)
    main(["fit", shutil.copy(ROOT / "examples" / "wmap_planck.toml", "."), "--out", "out"])
    assert json.loads(Path("out/summary.json").read_text())["pixels"]["converged"] == 196_608
    cmb = healpy.read_map("out/maps/cmb.amplitude.fits")
    smica = healpy.read_map("data/planck2015/CMB_I_SMICA_128_R2.00.fits", dtype=float)
    smica = 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    high = np.abs(healpy.pix2ang(128, np.arange(cmb.size), lonlat=True)[1]) > 30
    assert np.corrcoef(cmb[high], smica[high])[0, 1] >= 0.98
    assert np.std((cmb - smica)[high]) == pytest.approx(7.1, abs=0.05)
