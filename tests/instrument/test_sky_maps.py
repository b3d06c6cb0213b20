"""`SkyMaps`: what it holds and refuses, and the arrays that a fit takes from it."""

import tracemalloc

import jax
import numpy as np
import pytest
from astropy import units
from astropy.utils.masked import Masked
from car import car_wcs

import jaxmoments as jm
from jaxmoments.fitting._sky_maps import as_arrays

CHANNELS = jm.Channels([30.0, 90.0, 150.0], "uK_CMB")
SPLITS = np.random.default_rng(0).normal(size=(2, 3, 2, 192))
NORTH = np.arange(192) < 100
BANDS = jm.Channels(
    [jm.Bandpass.top_hat(nu, fractional_width=0.2) for nu in (30, 90, 150)], "uK_CMB"
)
VARYING = {
    "channels": BANDS,
    "beams": np.ones((3, 2, 12)),
    "beam_frequencies": np.outer([30, 90, 150], [0.9, 1.1]),
}


def sky_with(**options):
    given = {"channels": CHANNELS, "stokes": "QU", "pixel_window": False}
    return jm.SkyMaps(**given | ({} if "splits" in options else {"maps": SPLITS[0]}) | options)


def arrays(sky, stokes=None, joins_pixels=False):
    return as_arrays(sky, None, None, stokes, joins_pixels=joins_pixels)


def test_the_map_is_the_mean_of_the_splits_in_any_container():
    holed = SPLITS.copy()
    holed[1, 2, 0, 7] = -1.6375e30
    expected = np.where(holed < -1e30, np.nan, holed).mean(axis=0)
    for splits in (
        holed,
        holed.astype(">f4"),
        list(holed),
        [list(split) for split in holed],
        holed.tolist(),
        np.ma.masked_less(holed, -1e30),
        Masked(SPLITS, holed < -1e30) * units.uK,
        np.where(holed < -1e30, np.nan, holed) / 1e3 * units.mK,
    ):
        sky = sky_with(splits=splits)
        np.testing.assert_allclose(sky.maps, expected, atol=1e-6)
        assert sky.splits.shape == SPLITS.shape and sky.nside == 4 and sky.wcs is None


def test_intensity_may_have_a_stokes_axis():
    one = SPLITS[0, :, :1]
    sky = sky_with(maps=one, stokes="I", sigma=np.abs(one))
    assert sky.maps.shape == sky.sigma.shape == (3, 192) and sky.splits is None


def test_channels_may_differ_in_nside():
    sky = sky_with(maps=[*SPLITS[0, :2], SPLITS[0, 2, :, :48]], mask=NORTH)
    assert [own.shape[-1] for own in sky.maps] == [192, 192, 48]
    assert "nside 4 and nside 2" in repr(sky)


def test_car_maps_keep_their_wcs():
    wcs = car_wcs(2.0, (10.0, -20.0))
    sky = sky_with(maps=SPLITS[0].reshape(3, 2, 12, 16), wcs=wcs)
    again = sky.replace(sigma=1.0)
    assert again.nside is None and again._grid == sky._grid
    np.testing.assert_allclose(again.wcs.wcs_pix2world(3, 5, 0), wcs.wcs_pix2world(3, 5, 0))
    blank = jm.SkyMaps(CHANNELS, wcs=sky.wcs, pixel_window=True)
    assert blank.replace(fwhm=60.0)._grid == sky._grid


def test_replace_keeps_the_rest():
    beams = [np.ones(12), np.ones(20), np.ones(15)]
    sky = sky_with(splits=SPLITS, sigma=2.0, beams=beams, noise_spectra=np.full(9, 2.0), mask=NORTH)
    other = sky.replace(maps=SPLITS[0], fwhm=1 * units.deg)
    assert other.splits is None and list(map(len, other.beams)) == [12, 20, 15]
    assert (other.fwhm == 60).all() and (other.mask == NORTH).all()
    np.testing.assert_array_equal(other.noise_spectra, sky.noise_spectra)


def test_it_is_a_pytree_and_can_be_built_under_jit():
    sky = sky_with(splits=SPLITS, sigma=1.0, fwhm=60.0, mask=NORTH)
    np.testing.assert_allclose(jax.jit(lambda own: own.maps)(sky), SPLITS.mean(axis=0))

    def total(splits, width):
        return sky.replace(splits=splits, fwhm=width).maps.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(SPLITS, 60.0), 0.5)


def test_maps_on_disk_are_not_copied(tmp_path):
    maps = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (3, 2, 12 * 256**2))
    mask = np.arange(maps.shape[-1]) % 2 == 0
    tracemalloc.start()
    data = arrays(sky_with(maps=maps, sigma=1.0, mask=mask))[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(data, maps) and peak < maps.nbytes / 4


def test_a_fit_gets_gaps_beyond_the_mask():
    sky = sky_with(splits=SPLITS, sigma=2.0, fwhm=60.0, mask=NORTH)
    found = jm.fit(jm.Model(cmb=jm.CMB()), sky).params["cmb.amplitude"]
    np.testing.assert_allclose(found, np.where(NORTH, SPLITS.mean(axis=(0, 1)), np.nan), atol=1e-12)


@pytest.mark.parametrize("between", ["stokes", "both", None])
def test_polarisation_can_be_taken_from_iqu(between):
    maps, variances = np.random.default_rng(1).normal(size=(3, 3, 48)), np.arange(1.0, 10.0)
    sigma = {
        "stokes": jm.Covariance(variances.reshape(3, 3, 1) * np.eye(3), between="stokes"),
        "both": jm.Covariance(np.diag(variances).reshape(3, 3, 3, 3), between="both"),
        None: np.sqrt(variances).reshape(3, 3),
    }[between]
    sky, weights = sky_with(maps=maps, stokes="IQU", sigma=sigma), 1 / variances.reshape(3, 3, 1)
    expected = (maps * weights).sum(axis=0) / weights.sum(axis=0)
    for stokes, rows in ("QU", slice(1, 3)), ("I", 0):
        found = jm.fit(jm.Model(cmb=jm.CMB()), sky, stokes=stokes).params["cmb.amplitude"]
        np.testing.assert_allclose(found, expected[rows], atol=1e-12)


@pytest.mark.parametrize("wcs", [None, car_wcs(5.0, (0.0, -87.5))], ids=["HEALPix", "CAR"])
def test_a_pixels_error_includes_the_one_over_f_noise(wcs):
    shape, ell = (3072,) if wcs is None else (36, 72), np.maximum(np.arange(200), 1)
    spectra = [[1 + 60 / ell, 1 + (30 / ell) ** 2, 1 + 0 * ell]] * 3
    blank = np.zeros((3, 3, *shape))
    like = sky_with(maps=blank, stokes="IQU", sigma=[1, 2, 3], noise_spectra=spectra, wcs=wcs)
    pulls = [jm.sky.observe(like, None, seed=k, splits=1).maps / arrays(like)[2] for k in range(8)]
    np.testing.assert_allclose(np.swapaxes(pulls, 0, 2).reshape(3, -1).std(axis=1), 1, atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fwhm": [60, 30, 30]}, "differ in `fwhm`"),
        ({"beams": np.outer([1, 1, 0.9], np.ones(12))}, "differ in `beams`"),
        (VARYING, "vary within their bands"),
        ({"maps": [*SPLITS[0, :2], SPLITS[0, 2, :, :48]]}, "differ in nside"),
        ({"transfer": np.arange(1, 13).reshape(3, 2, 2, 1) / 12}, "differ in `transfer`"),
        ({"transfer": np.eye(2)[..., None]}, "wrong errors"),
        ({"noise_spectra": [3.0, 3.0, 3.0, 2.0]}, "wrong errors"),
        ({"sigma": None}, "Give the SkyMaps `sigma`"),
        ({"maps": None, "nside": 4}, "holds no maps"),
    ],
)
def test_what_a_fit_cannot_treat_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        arrays(sky_with(**{"sigma": 1.0} | options), joins_pixels=True)


def test_arrays_beside_a_sky_are_refused():
    with pytest.raises(jm.InputError, match="stands for `sigma` too"):
        as_arrays(sky_with(), None, 1.0, None, joins_pixels=False)
    with pytest.raises(jm.InputError, match="hold QU, not I"):
        arrays(sky_with(), "I")
    with pytest.raises(jm.InputError, match="Give `data` and `sigma`"):
        as_arrays(CHANNELS, SPLITS[0], None, None, joins_pixels=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": [30, 90, 150]}, "must be Channels"),
        ({"stokes": "TEB"}, "Unknown `stokes`"),
        ({"pixel_window": None}, "must be True"),
        ({"maps": None}, "Give one of"),
        ({"splits": SPLITS, "maps": SPLITS[0]}, "Give one of"),
        ({"maps": None, "nside": 2**20}, "`nside` must be"),
        ({"maps": SPLITS[0, :2]}, "each of the 3 channels"),
        ({"maps": SPLITS[0, ..., :100]}, "whole HEALPix"),
        ({"maps": SPLITS[0] * 1j}, "real numbers"),
        ({"maps": SPLITS[0] * units.Jy}, "must be in uK_CMB"),
        ({"stokes": "I"}, 'give stokes="QU"'),
        ({"wcs": car_wcs(1.0, (0, 0))}, "stokes, row, column"),
        ({"splits": SPLITS[:1]}, "two or more"),
        ({"splits": SPLITS[0]}, "second axis"),
        ({"splits": [SPLITS[0], SPLITS[1, ..., :48]]}, "differ in nside"),
        ({"splits": np.broadcast_to(0.0, (1001, 3, 2, 12))}, "1,000 `splits`"),
        ({"sigma": np.ones((3, 192))}, r"sigma\[:, None\]"),
        ({"sigma": [1, 0, 1]}, "must be positive"),
        ({"mask": NORTH[:48]}, "pixels have"),
        ({"mask": NORTH / 2}, "A taper"),
        ({"mask": NORTH * 0}, "leaves no pixel"),
        ({"fwhm": -1.0}, "from 0 to"),
        ({"fwhm": 1 * units.K}, "Give it in arcmin"),
        ({"beams": np.ones((2, 12))}, "each of the 3"),
        ({"beams": np.full(12, np.nan)}, "finite"),
        ({"beams": np.ones(30_000)}, "20,000"),
        ({"beams": np.ones((3, 2, 12))}, "with `beam_frequencies`"),
        (VARYING | {"beams": None}, "both, or neither"),
        (VARYING | {"beam_frequencies": np.ones((3, 2))}, "rising"),
        (VARYING | {"beam_frequencies": np.outer([30, 90, 150], [1, 1.1])}, "50% of the band"),
        ({"noise_spectra": np.ones(9)}, "Give that as `sigma`"),
        ({"sigma": jm.Covariance(np.eye(3)), "noise_spectra": np.ones(9)}, "not as a Covariance"),
        ({"sigma": 1.0, "noise_spectra": np.ones((2, 9))}, "for EB"),
        ({"sigma": 1.0, "noise_spectra": np.full(9, np.inf)}, "positive and finite"),
        ({"sigma": 1.0, "noise_spectra": np.full(9, 1e-6)}, "must end near 1"),
        ({"transfer": np.ones(9)}, "a matrix between EB"),
        ({"transfer": -np.ones((2, 2, 9))}, "nowhere negative"),
        (
            {"maps": np.ones((3, 3, 12)), "stokes": "IQU", "transfer": np.ones((3, 3, 9))},
            "neither with T",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        sky_with(**options)


def test_the_pixel_window_must_be_stated():
    with pytest.raises(TypeError, match="pixel_window"):
        jm.SkyMaps(CHANNELS, SPLITS[0], stokes="QU")


def test_an_experiments_maps():
    sky = jm.experiment("SO").sky_maps("K_CMB", nside=64, pixel_window=True)
    assert sky.fwhm.tolist() == [91, 63, 30, 17, 11, 9]
    np.testing.assert_allclose(sky.sigma[2], 2.6e-6 * 2**0.5 / 54.968, rtol=1e-4)
    np.testing.assert_allclose(sky.noise_spectra[[0, 5], :, [15, 20]], [[2, 2], [9, 9]])
    litebird = jm.experiment("LiteBIRD")
    assert litebird.sky_maps("K_CMB", nside=64, pixel_window=True).noise_spectra is None
    np.testing.assert_allclose(litebird.noise_spectra(30, knee=15)[:, 30], 1.5)
    assert litebird.fwhm[::7] == (70.5, 33.6, 17.9)
    with pytest.raises(jm.InputError, match="Give `fwhm`"):
        jm.experiment("PICO").sky_maps("K_CMB", nside=64, pixel_window=True)
    with pytest.raises(jm.InputError, match="Give `knee` and `slope`"):
        jm.experiment("PICO").noise_spectra(30)
