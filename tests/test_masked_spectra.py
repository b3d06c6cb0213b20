"""Band-powers from maps of a cut sky."""

import re
import runpy
from pathlib import Path

import healpy
import jax
import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings, strategies as st

import jaxmoments as jm
from jaxmoments._sphere import Healpix, pixel_window
from jaxmoments.analysis import measure_band_powers
from jaxmoments.analysis._band_powers._band_powers import pairs_of
from jaxmoments.analysis._band_powers._noise import covariance_of

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.filterwarnings("ignore:All splits of channel")

# NaMaster 2.7 on WMAP's V x W, in uK^2, in bins of ten from l = 2: EE, BB and purified BB.
NAMASTER = np.array(
    [
        [6.54239e-01, 2.99318e-01, 2.45550e-01],
        [-1.49133e-02, -5.87327e-03, 2.62725e-03],
        [-3.71350e-04, 3.97682e-03, 4.87183e-03],
        [8.37795e-04, -2.37795e-03, -2.80293e-03],
        [-3.93181e-03, 2.33926e-04, 2.00340e-04],
        [2.04116e-03, 2.00669e-03, 2.10188e-03],
        [-1.52874e-03, 8.49940e-04, 9.08801e-04],
        [7.31350e-04, 1.78839e-03, 1.81763e-03],
        [1.37522e-03, 2.85469e-03, 2.80262e-03],
    ]
).T


def channels_of(count):
    return jm.Channels(np.linspace(90.0, 280.0, count), unit="uK_CMB")


@pytest.mark.parametrize("as_splits", [True, False])
@pytest.mark.parametrize(
    "row", [pytest.param(0, marks=pytest.mark.filterwarnings("ignore:E leaks")), 1, 2]
)
def test_wmap_agrees_with_namaster(real_data, as_splits, row):
    name = "wmap7/wmap_band_iqumap_r9_7yr_{}_v4_udgraded32.fits"
    maps = 1e3 * np.array([healpy.read_map(real_data / name.format(b), (1, 2)) for b in "VW"])
    if row == 0:  # a turn by 45 degrees makes B of E
        maps = np.stack([-maps[:, 1], maps[:, 0]], axis=1)
    latitude = healpy.pix2ang(32, np.arange(maps.shape[-1]), lonlat=True)[1]
    weights = np.sin(np.pi / 2 * np.clip((np.abs(latitude) - 20) / 15, 0, 1)) ** 2
    splits = maps[:, None] if as_splits else np.array([maps, maps])
    data = measure_band_powers(
        channels_of(splits.shape[1]),
        splits,
        edges=range(2, 93, 10),
        weights=weights,
        purify=row == 2,
    )
    assert np.abs(data.values[0, -1] - NAMASTER[row]).max() < 1e-5 * NAMASTER[row].max()


def cap(nside, radius=70.0, taper=30.0):
    angle = np.degrees(np.arccos(healpy.pix2vec(nside, np.arange(12 * nside**2))[0]))
    inside = np.clip((radius - angle) / taper, 0, 1)
    return inside - np.sin(2 * np.pi * inside) / (2 * np.pi)


def beam(fwhm, lmax):
    return healpy.gauss_beam(np.radians(fwhm / 60), lmax, pol=True)[:, 2]


def field(rng, nside, ee, bb, fwhm=(0.0,)):
    """One sky through each beam."""
    lmax = len(bb) - 1
    ell, m = healpy.Alm.getlm(lmax)
    real, imaginary = rng.normal(size=(2, 2, len(m)))
    modes = np.where(m > 0, (real + 1j * imaginary) / 2**0.5, real) * np.sqrt([ee, bb])[:, ell]
    return np.array([healpy.alm2map_spin(modes * beam(w, lmax)[ell], nside, 2, lmax) for w in fwhm])


def errors_of(data):
    return np.sqrt(np.diag(covariance_of(data._root, data._seen))).reshape(data._seen.shape)


def expected_of(data, spectra):
    return (data.windows * pairs_of(spectra)[:, None]).sum(axis=-1)


EDGES, RED = [8, 16, 24, 32], (np.arange(48) >= 2) * (np.maximum(np.arange(48), 2) / 20) ** -2.4


@pytest.fixture(scope="module")
def splits():
    rng = np.random.default_rng(0)
    return rng.normal(field(rng, 16, RED, RED, [120.0, 60.0]), 5.0, (3, 2, 2, 3072))


def measure(splits, **options):
    options = {"edges": EDGES, "weights": cap(16), "pixel_window": False} | options
    return measure_band_powers(channels_of(np.shape(splits)[1]), splits, **options)


@pytest.mark.parametrize("binning", ["C_l", "D_l"])
def test_the_full_sky_gives_healpys_cross_spectra(splits, binning):
    def cross(s, t):
        first, second = ([0 * splits[0, 0, 0], *splits[n, c]] for c, n in enumerate((s, t)))
        return healpy.anafast(first, second)[2]

    mean = np.mean([cross(s, t) for s in range(3) for t in range(3) if s != t], axis=0)
    windows = jm.analysis.band_windows(EDGES, lmax=47)
    windows = windows if binning == "D_l" else (windows > 0) / 8
    data = measure(splits, weights=None, binning=binning)
    np.testing.assert_allclose(data.values[0, 1], windows @ mean, rtol=1e-4)
    np.testing.assert_allclose(data.windows[0], windows, atol=1e-4 * windows.max())


def test_the_full_sky_gives_knoxs_covariance():
    rng, sigma, count = np.random.default_rng(1), 20.0, 2
    maps = rng.normal(field(rng, 16, RED, RED), sigma, (count, 1, 2, 3072))
    data = measure(maps, weights=None, fiducial=RED[None, None])
    noise, ell = sigma**2 * 4 * np.pi / 3072 / count, np.arange(48)
    variance = 2 * ((RED + noise) ** 2 + noise**2 / (count - 1)) / (2 * ell + 1)
    np.testing.assert_allclose(errors_of(data)[0], np.sqrt(data.windows[0] ** 2 @ variance), 0.1)


@pytest.mark.filterwarnings("ignore:E leaks")
@pytest.mark.parametrize("purify", [False, True])
def test_windows_are_the_mean_response_to_a_multipole(purify):
    """The sum over an orthonormal basis of one multipole's modes is the exact mean."""
    ell, fwhm, total = 12, [300.0, 100.0], 0
    for m, phase in [(0, 1), *((m, p / 2**0.5) for m in range(1, ell + 1) for p in (1, 1j))]:
        modes = np.zeros((2, healpy.Alm.getsize(ell)), complex)
        modes[1, healpy.Alm.getidx(ell, ell, m)] = phase
        sky = np.array(healpy.alm2map_spin(modes, 16, 2, ell))
        maps = [sky * beam(width, ell)[ell] for width in fwhm]
        data = measure([maps, maps], fwhm=fwhm, purify=purify, iterations=1)
        total += pairs_of(data.values)
    np.testing.assert_allclose(total, data.windows[..., ell], atol=1e-3 * total.max())


def test_pure_b_holds_no_e():
    rng = np.random.default_rng(2)
    maps = rng.normal(field(rng, 32, RED, 0 * RED), 0.3, (2, 1, 2, 12288))
    plain, pure = (measure(maps, weights=cap(32), purify=purify) for purify in (False, True))
    assert np.abs(pure.values).max() < 1e-4 < 1e-3 < np.abs(plain.values).max()
    assert (errors_of(pure) < errors_of(plain) / 30).all()


@pytest.mark.filterwarnings("ignore:E leaks")  # as it may in any one sky
def test_e_from_beyond_the_bins_is_taken_out():
    """It is flat there, so the mean that it leaves is zero."""
    ee = (np.arange(48) >= 32) * 1.0
    rng = np.random.default_rng(3)
    skies = [field(rng, 16, ee, 0 * ee) for _ in range(30)]
    weights = cap(16, 60.0, 20.0)
    values = np.array([measure([sky, sky], weights=weights).values[0, 0] for sky in skies])
    assert (np.abs(values.mean(axis=0)) < 3.5 * values.std(axis=0) / 30**0.5).all()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"purify": True, "weights": 1.0 * (cap(32) > 0.5)}, "fall smoothly to zero over more"),
        ({"weights": cap(32), "edges": [40, 59, 78]}, "purify=True"),
    ],
)
def test_leaked_e_gives_a_warning(options, remedy):
    rng, ell = np.random.default_rng(4), np.arange(96)
    ee = 1.0 * (ell >= 2) if "purify" in options else 1.0 * (np.abs(ell - 60) < 2)
    maps = rng.normal(field(rng, 32, ee, 0 * ee), 0.1, (2, 1, 2, 12288))
    with pytest.warns(jm.AccuracyWarning, match=remedy):
        measure(maps, **options)


@pytest.mark.slow
@pytest.mark.parametrize("purify", [False, True])
def test_errors_match_the_scatter_also_where_foregrounds_cancel(purify):
    """With bright dust, and noise that grows towards the edge as the weight falls."""
    rng, weights, dust, white = np.random.default_rng(5), cap(16, 80.0, 50.0), [30, 90], RED > 0
    sigma, cleaning = 10 / np.sqrt(np.maximum(weights, 0.05)), np.array([9, -6, 1]) / 4
    truth = np.outer(dust, dust)[..., None] * RED + white
    residuals, variances = [], []
    for _ in range(80):
        sky = field(rng, 16, white, white) + np.multiply.outer(dust, field(rng, 16, RED, RED)[0])
        maps = rng.normal(sky, sigma, (2, *sky.shape))
        data = measure(maps, weights=weights, purify=purify, iterations=0, edges=[10, 18, 26, 34])
        rows = np.kron([*np.eye(3), cleaning], np.eye(3))
        residuals.append(rows @ (pairs_of(data.values) - expected_of(data, truth)).ravel())
        variances.append(np.diag(rows @ covariance_of(data._root, data._seen) @ rows.T))
    errors = np.sqrt(np.mean(variances, axis=0))
    ratios = (np.std(residuals, axis=0, ddof=1) / errors).reshape(4, 3)
    np.testing.assert_allclose(ratios.mean(axis=1), 1, atol=0.2)
    assert (np.abs(np.mean(residuals, axis=0)) < 0.4 * errors).all()


def test_a_bins_own_power_hardly_sets_its_error():
    """If it did, low bins would weigh more and pull r down."""
    flat, ell = 1.0 * (np.arange(48) >= 2), np.arange(48)
    found = []
    for bb in (flat, flat * np.where(ell // 4 == 6, 0.5, 1)):
        sky = field(np.random.default_rng(6), 16, flat, bb)
        data = measure([sky, sky], weights=None, edges=range(4, 41, 4))
        found.append([data.values[0, 0, 5], errors_of(data)[0, 5]])
    np.testing.assert_allclose(np.divide(*found), [2, 1], rtol=0.03)


@settings(max_examples=8)
@given(
    st.integers(1, 4), st.sampled_from([0, 1e-9, 1e-3, 1, 1e3]), st.booleans(), st.integers(-9, 9)
)
@pytest.mark.filterwarnings("ignore:E leaks")
def test_any_noise_and_any_unit_give_a_covariance(count, sigma, purify, exponent):
    rng = np.random.default_rng(7)
    sky = field(rng, 16, RED, RED) * 10.0 ** np.arange(count)[:, None, None]
    maps = rng.normal(sky, sigma, (2, *sky.shape))
    data = measure(maps, purify=purify, iterations=0)
    other = measure(maps[::-1] * 10.0**exponent, purify=purify, iterations=0, weights=7 * cap(16))
    np.testing.assert_allclose(other.values, data.values * 100.0**exponent, rtol=1e-8)
    np.testing.assert_allclose(errors_of(other), errors_of(data) * 100.0**exponent, rtol=1e-2)


@pytest.mark.parametrize("purify", [False, True])
@pytest.mark.parametrize("filling", [np.nan, healpy.UNSEEN, np.inf, 1e6])
def test_what_has_no_weight_may_be_anything(splits, purify, filling):
    zeros, filled = (
        measure(np.where(cap(16) > 0, splits, value), purify=purify) for value in (0, filling)
    )
    np.testing.assert_allclose(filled.values, zeros.values, rtol=1e-12)


def test_other_containers(splits):
    masked = np.ma.masked_array(splits, np.broadcast_to(cap(16) == 0, splits.shape))
    for maps in (masked, splits.astype(">f4"), list(splits), splits / 1e3 * units.mK):
        data = measure(maps, fwhm=[2, 1] * units.deg)
        np.testing.assert_allclose(data.values, measure(splits, fwhm=[120, 60]).values, rtol=1e-5)


def test_tabulated_beams_multiply_the_others(splits):
    tables = np.array([beam(120.0, 60), beam(60.0, 60)])[:, :48] * pixel_window(Healpix(16), 47, 2)
    first, second = (
        measure(splits, beams=tables),
        measure(splits, fwhm=[120, 60], pixel_window=True),
    )
    np.testing.assert_allclose(first.values, second.values, rtol=1e-10)


def test_the_noise_is_that_of_the_mean_map(splits):
    data = measure(splits, likelihood="hamimeche_lewis", weights=None)
    noise = data._transformation.noise
    np.testing.assert_allclose(np.diagonal(noise.mean(0)), 25 / 3 * 4 * np.pi / 3072, rtol=0.15)
    mean = measure([splits.mean(axis=0)] * 2, weights=None)
    np.testing.assert_allclose(data.values + noise.transpose(1, 2, 0), mean.values, rtol=1e-10)


@pytest.mark.parametrize("likelihood", ["gaussian", "hamimeche_lewis"])
def test_a_sacc_file_keeps_the_likelihood(splits, likelihood, tmp_path):
    pytest.importorskip("sacc")
    data = measure(splits, fwhm=[120, 60], purify=True, likelihood=likelihood)
    jm.io.write_sacc(data, tmp_path / "a.fits")
    others = [] if likelihood == "gaussian" else ["noise", "fiducial"]
    read = jm.io.read_sacc(tmp_path / "a.fits", **{k: tmp_path / f"a_{k}.fits" for k in others})
    truth = np.broadcast_to(RED, (2, 2, 48))
    assert read.log_likelihood(truth) == pytest.approx(float(data.log_likelihood(truth)), rel=1e-8)
    assert data.log_likelihood(truth) > data.log_likelihood(2 * truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [0, 10]}, "within 2 and 47"),
        ({"edges": [2, 49]}, "within 2 and 47"),
        ({"lmax": 20}, "within 2 and 20"),
        ({"lmax": 48}, "`lmax` must be a whole number from 2 to 47"),
        ({"iterations": 0.5}, "`iterations`"),
        ({"edges": range(2, 49), "weights": cap(16, 20.0, 10.0)}, "cannot tell these bins apart"),
        ({"weights": np.ones(48)}, "one map of 3,072 pixels"),
        ({"weights": -cap(16)}, "nowhere negative"),
        ({"weights": np.zeros(3072)}, "somewhere positive"),
        ({"fwhm": [1.0, 2.0, 3.0]}, "one for each of the 2 channels"),
        ({"fwhm": np.nan}, "one for each of the 2 channels"),
        ({"fwhm": 60.0, "pixel_window": None}, "Set `pixel_window`"),
        ({"fwhm": 3500.0}, "leaves nothing at l = 27"),
        ({"beams": np.ones(40)}, "to 47 or more"),
        ({"binning": "Dl"}, "Did you mean 'D_l'"),
        ({"likelihood": "hamimeche"}, "Did you mean"),
        ({"fiducial": np.ones((2, 2, 9))}, "to 47 or more"),
        ({"fiducial": -np.ones((2, 2, 48))}, "negative eigenvalues"),
    ],
)
def test_bad_options(splits, options, message):
    with pytest.raises(jm.InputError, match=message):
        measure(splits, **options)


def test_bad_maps(splits):
    holed, empty = splits.copy(), splits * np.array([1, 0])[:, None, None]
    holed[2, 1, 0, pixel := cap(16).argmax()] = healpy.UNSEEN
    cases = {
        f"Split 2 of channel 1 .* pixel {pixel};": holed,
        "Channel 1, counting from 0, is zero": empty,
        "two or more splits": splits[:1],
        "whole HEALPix maps": splits[..., :-1],
        "must be .stokes, pixel": splits[:, :, :1],
    }
    for message, maps in cases.items():
        with pytest.raises(jm.InputError, match=message):
            measure(maps)
    with pytest.raises(jm.InputError, match="Only the maps"):
        jax.jit(lambda weights: measure(splits, weights=weights))(cap(16))
    with pytest.warns(UserWarning, match="All splits of channel 0"):
        measure(splits[[0, 0], :1])


@pytest.mark.slow
def test_the_manuals_page(in_a_new_folder):
    page, names = (ROOT / "docs" / "masked-spectra.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert abs(names["best"].params["r"]) < 3 * names["best"].errors["r"]


@pytest.mark.slow
def test_r_is_recovered_from_simulated_skies():
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "masked.py"))
    fits = [benchmark["fit"](benchmark["measure"](0.01, seed, True)) for seed in range(100)]
    r, error = np.array([(fit.params["r"], fit.errors["r"]) for fit in fits]).T
    assert abs(r.mean() - 0.01) < 0.3 * error.mean()
    assert r.std(ddof=1) == pytest.approx(error.mean(), rel=0.2)
