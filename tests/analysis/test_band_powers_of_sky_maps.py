"""Band-powers of T, E and B from a `SkyMaps`, against NaMaster and against simulations."""

import json

import healpy
import jax
import namaster
import numpy as np
import pytest
from car import car_wcs
from test_masked_spectra import cap

import jaxmoments as jm
from jaxmoments._sphere import Healpix, Sphere, random_modes
from jaxmoments.analysis import covariance_of, measure_band_powers, measure_transfer, pairs_of

CHANNELS = jm.Channels([jm.Bandpass.top_hat(90.0, fractional_width=0.2), 150.0], "uK_CMB")
LIKE = jm.SkyMaps(
    CHANNELS, nside=16, stokes="IQU", pixel_window=True, fwhm=[200, 100], sigma=[4, 6]
)
ELL, EDGES, SPHERE = np.arange(48), [8, 16, 24, 32], Sphere(Healpix(16), 47)
SHAPE = (ELL >= 2) * (ELL <= 40) * (np.maximum(ELL, 2) / 20) ** -1.0
MIXING = np.array([[10.0, 0, 0], [1.5, 2, 0], [0, 0.3, 1]])  # from unit fields to T, E and B
SPECTRA = np.kron(np.ones((2, 2)), MIXING @ MIXING.T)[..., None] * SHAPE


def observed(seed, like=LIKE, **options):
    rng = np.random.default_rng(seed)
    modes = MIXING @ random_modes(np.array([SHAPE] * 3), rng)
    maps = np.concatenate([SPHERE.maps(modes[:1], 0), SPHERE.maps(modes[1:], 2)])
    return jm.sky.observe(like, np.array([maps[-len(like.stokes) :]] * 2), seed=rng, **options)


def measure(sky, **options):
    return measure_band_powers(sky, **{"edges": EDGES, "weights": cap(16)} | options)


@pytest.fixture(scope="module")
def sky():
    return observed(0)


@pytest.mark.filterwarnings("ignore:All splits of channel")
@pytest.mark.parametrize("purify", [False, True])
@pytest.mark.parametrize("name", namaster.CASES)
def test_all_nine_spectra_equal_namasters(request, name, purify):
    folder = None if name == "car" else request.getfixturevalue("real_data")
    maps, weights, fwhm, edges, wcs = namaster.case(name, folder)
    sky = jm.SkyMaps(
        CHANNELS, splits=[maps] * 2, stokes="IQU", pixel_window=False, fwhm=fwhm, wcs=wcs
    )
    data = measure_band_powers(sky, edges=edges, weights=weights, modes="TEB", purify=purify)
    expected = np.array(json.loads(namaster.RECORD.read_text(encoding="utf-8"))[name][purify])
    errors = np.abs(data.values[:3, 3:] - expected).max(axis=-1)
    assert (errors < 1e-5 * np.abs(expected).max(axis=-1)).all()
    if name == "wmap":  # TT, as NaMaster 2.7 gives it
        np.testing.assert_allclose(data.values[0, 3, [0, 4, 8]], [114.941, 3.24667, 1.10602], 1e-5)


def test_each_channel_stands_once_for_each_mode(sky):
    whole, some = measure(sky, modes="TEB", fiducial=SPECTRA), measure(sky, modes="BT")
    assert (some.modes, some.names) == ("BTBT", ("band1_B", "band1_T", "band2_B", "band2_T"))
    assert [band is None for band in some.channels.bandpasses] == [False, False, True, True]
    rows = np.ix_([2, 0, 5, 3], [2, 0, 5, 3])
    np.testing.assert_allclose(some.values, whole.values[rows], rtol=1e-10)
    np.testing.assert_allclose(measure(sky).values, whole.values[2::3, 2::3], rtol=1e-10)
    intensity = measure(
        sky.replace(splits=sky.splits[:, :, 0], stokes="I"), fiducial=SPECTRA[::3, ::3]
    )
    np.testing.assert_allclose(intensity.values, whole.values[::3, ::3], rtol=1e-10)
    np.testing.assert_allclose(intensity.errors, whole.errors[::3, ::3], rtol=0.1)


@pytest.mark.parametrize("purify", [False, True])
def test_maps_that_carry_their_weights(sky, purify):
    weights = np.array([3 * cap(16), cap(16, 80.0)])
    options = {"weights": weights, "modes": "TEB", "purify": purify}
    gaps = sky.replace(splits=np.where(weights[:, None] > 0, sky.splits, np.nan))
    masked = sky.replace(splits=sky.splits * weights[:, None])
    np.testing.assert_allclose(
        measure(masked, masked=True, **options).values, measure(gaps, **options).values, rtol=1e-9
    )


def test_the_mask_is_the_default_weight_and_hides_all_else(sky):
    mask = cap(16) > 0
    hidden = sky.replace(splits=np.where(mask, sky.splits, 7.0), mask=mask)
    np.testing.assert_allclose(
        measure(hidden, weights=None).values, measure(sky, weights=1.0 * mask).values
    )
    zeros = sky.replace(splits=sky.splits * mask)
    np.testing.assert_allclose(
        measure(hidden, purify=True).values, measure(zeros, purify=True).values
    )


def test_half_the_difference_of_two_splits_is_a_noise_simulation(sky):
    half = (sky.splits[0] - sky.splits[1]) / 2
    found = measure(sky.replace(maps=sky.maps), noise_simulations=iter([half]), modes="TB")
    expected = measure(sky, modes="TB")
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-9)
    np.testing.assert_allclose(found.errors, expected.errors, rtol=1e-6)


def test_a_gentle_taper_needs_no_iteration_of_its_derivatives(monkeypatch):
    splits = np.random.default_rng(0).normal(size=(2, 2, 2, 12 * 32**2))
    sky = jm.SkyMaps(CHANNELS, splits=splits + splits[0], stokes="QU", pixel_window=False)
    found = []
    for scale, least in (1, 0.05), (2, 0.0):
        monkeypatch.setattr("jaxmoments.analysis._band_powers._cut_sky._LEAST_ITERATED", least)
        weights = cap(32, 150.0, 60.0) + 1e-14 * scale * (cap(32) == 1)  # so that none is reused
        found.append(measure(sky, weights=weights, purify=True, edges=range(2, 93, 10)))
    assert 1e-6 < (np.abs(found[0].values - found[1].values) / found[1].errors).max() < 0.05


@pytest.mark.parametrize(
    "likelihood", [pytest.param("gaussian", marks=pytest.mark.slow), "hamimeche_lewis"]
)
def test_gradients_from_maps_to_a_band_power(sky, likelihood):
    splits = np.where(cap(16, 90.0) > 0, sky.splits, np.nan)
    direction = np.random.default_rng(1).normal(size=splits.shape)

    def data(maps):
        return measure(
            sky.replace(splits=maps), modes="TB", purify=True, likelihood=likelihood, iterations=1
        )

    def power(maps):
        return data(maps).values[1, 3, 1] + data(maps).values[0, 3, 2]

    expected = (power(splits + 0.1 * direction) - power(splits - 0.1 * direction)) / 0.2
    gradient = jax.grad(power) if likelihood == "gaussian" else jax.jit(jax.grad(power))
    assert float((gradient(splits) * direction).sum()) == pytest.approx(expected, rel=1e-8)


def test_the_covariance_is_there_under_jit_and_vmap_in_any_precision(sky):
    def log_likelihood(splits):
        return measure(sky.replace(splits=splits), iterations=0).log_likelihood(SPECTRA[2::3, 2::3])

    both = np.array([sky.splits, observed(1).splits])
    expected = [float(log_likelihood(splits)) for splits in both]
    np.testing.assert_allclose(jax.jit(jax.vmap(log_likelihood))(both), expected, rtol=1e-9)
    with jax.enable_x64(False):
        assert float(jax.jit(log_likelihood)(both[0])) == pytest.approx(expected[0], rel=1e-4)


def test_errors_allow_for_e_that_leaks():
    """Two skies that are alike but for E, under a sharp edge that spoils the purification."""
    modes = random_modes(np.array([SHAPE, 1e-6 * SHAPE]), np.random.default_rng(2))
    like = jm.SkyMaps(CHANNELS, nside=16, stokes="QU", pixel_window=False, sigma=0.01)
    sky = jm.sky.observe(like, np.array([SPHERE.maps(modes, 2)] * 2), seed=0)
    with pytest.warns(jm.AccuracyWarning, match="errors were widened"):
        data = measure(sky, weights=1.0 * (cap(16) > 0.5), purify=True)
    assert (np.abs(data.values) < 2.5 * data.errors).all()


WCS = car_wcs(3.0, (60.0, -57.0))
WCS.array_shape = 34, 44
HITS = np.array([1 + 3 * cap(16, 60.0, 60.0), 4 - 3 * cap(16, 60.0, 60.0)])
TRANSFER = np.array([[0.9, 0, 0], [0, 0.8, 0.05], [0, 0.1, 0.7]])[..., None] * np.linspace(
    0.8, 1, 48
)
SET_UPS = {
    "one weight": (LIKE, {}),
    "pure": (LIKE, {"purify": True, "weights": cap(16, 90.0, 50.0)}),
    "two weights": (
        LIKE.replace(sigma=10 / np.sqrt(HITS)[:, None]),
        {"weights": cap(16, 90.0) * HITS},
    ),
    "simulations": (LIKE.replace(sigma=20.0, noise_spectra=1 + 15 / np.maximum(ELL, 1)), {}),
    "car": (
        LIKE.replace(nside=None, wcs=WCS),
        {"weights": np.outer(np.hanning(34), np.hanning(44)) ** 0.5, "lmax": 47},
    ),
    "transfer": (LIKE.replace(transfer=[TRANSFER, TRANSFER**2]), {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:E leaks")  # as it may in any one sky
@pytest.mark.parametrize("name", SET_UPS)
def test_all_spectra_are_unbiased_and_scatter_as_their_errors_say(name):
    (like, options), residuals, variances = SET_UPS[name], [], []
    for seed in range(100):
        sky = observed(seed, like, splits=1 if name == "simulations" else 2)
        if name == "simulations":
            draws = (jm.sky.observe(like, None, seed=[seed, k], splits=1) for k in range(1, 4))
            options = {"noise_simulations": draws}
        data = measure(sky, modes="TEB", iterations=1, **options)
        expected = (data.windows * pairs_of(SPECTRA)[:, None, : data.windows.shape[-1]]).sum(-1)
        residuals.append((pairs_of(data.values) - expected).ravel())
        variances.append(covariance_of(data._root, data._seen))
    covariance, residuals = np.mean(variances, axis=0), np.array(residuals)
    errors = np.sqrt(np.diag(covariance))
    chi2 = np.mean(residuals.T * np.linalg.solve(covariance, residuals.T))
    ratios = (residuals.std(axis=0, ddof=1) / errors).reshape(21, 3).mean(axis=1)
    assert (np.abs(residuals.mean(axis=0)) < 0.4 * errors).all()
    if name != "transfer":  # whose simulation dims the modes, where a filter removes some
        np.testing.assert_allclose(ratios, 1, atol=0.2)
        assert chi2 == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("purify", [False, True])
def test_a_known_transfer_matrix_is_measured(purify):
    """A turn of the polarisation's angle moves sin^2 of the power, in every single sky."""
    like, (cos, sin) = LIKE.replace(stokes="QU", mask=cap(16, 120.0) > 0), (0.8, 0.3)
    options = {"edges": EDGES, "weights": cap(16, 120.0, 60.0), "purify": purify, "simulations": 20}
    matrix = measure_transfer(
        lambda maps: np.array([[cos, -sin], [sin, cos]]) @ maps,
        like,
        spectra=[SHAPE[:41]] * 2,
        seed=0,
        **options,
    )
    for found in matrix[..., 8:32].mean(-1):
        np.testing.assert_allclose(found, [[0.64, 0.09], [0.09, 0.64]], rtol=0.05)


def test_what_a_filter_brings_from_small_scales_is_dimmed_by_the_beam():
    """This filter adds the E modes of l = 30 to the B modes of l = 10."""
    sphere, edges = Sphere(Healpix(16), 32), [6, 14, 24, 33]
    orders = np.arange(11)
    low, high = (healpy.Alm.getidx(32, ell, orders) for ell in (10, 30))

    def mixing(maps):
        modes = sphere.modes(maps, 2)
        moved = np.zeros_like(modes)
        moved[1, low] = modes[0, high]
        return maps + sphere.maps(moved, 2)

    channels = jm.Channels([90.0, 150.0], "uK_CMB")
    like = jm.SkyMaps(channels, nside=16, stokes="QU", pixel_window=False, fwhm=[0.0, 300.0])
    options = {"spectra": np.ones((2, 33)), "edges": edges, "seed": 0, "simulations": 20}
    sharp, dimmed = measure_transfer(mixing, like, **options)[:, 1, 0, 10]
    beam = healpy.gauss_beam(np.radians(5), 32)
    assert sharp == pytest.approx(1 / 8, rel=0.2)
    assert dimmed / sharp == pytest.approx((beam[30] / beam[10]) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"modes": "BB"}, "any of T, E and B"),
        ({}, {"modes": ""}, "any of T, E and B"),
        ({"splits": np.ones((2, 2, 3072)), "stokes": "I"}, {"modes": "TB"}, "have no B"),
        ({}, {"fwhm": 30.0}, "stands for `fwhm`"),
        ({"maps": np.ones((2, 3, 3072))}, {}, "Give the SkyMaps `splits`"),
        ({"nside": 16}, {}, "holds no maps"),
        ({}, {"masked": True, "weights": None}, "Give those too"),
        ({"mask": cap(16) > 0.5}, {}, "that the mask leaves out"),
        ({"mask": cap(16) > 0.5}, {"weights": None, "purify": True}, "apodise"),
        ({}, {"weights": [cap(16)] * 3}, "each of the 2 channels"),
        ({}, {"weights": [cap(16), cap(16) == 0]}, "0 and 1, .* do not overlap"),
        ({}, {"noise_simulations": []}, "is empty"),
        ({}, {"noise_simulations": np.ones((2, 3, 3072))}, "like the maps"),
        ({}, {"noise_simulations": np.ones((1, 2, 3, 768))}, "nside 8"),
        ({}, {"noise_simulations": np.full((1, 2, 3, 3072), np.nan)}, "Noise simulation 0 of"),
        ({"transfer": np.eye(3)[..., None] * (ELL > 9)}, {}, "transfer matrix .* l = 8"),
        ({"splits": [[np.ones((3, 3072)), np.ones((3, 768))]] * 2}, {}, "differ in nside"),
        (
            {"beams": np.ones((2, 2, 48)), "beam_frequencies": [[80, 100], [140, 160]]},
            {},
            "vary within",
        ),
    ],
)
def test_bad_input(sky, changes, options, message):
    with pytest.raises(jm.InputError, match=message):
        measure(sky.replace(**changes), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": LIKE}, "of Q and U"),
        ({"spectra": np.ones(30)}, r"\(EE, BB\)"),
        ({"spectra": [SHAPE, 0 * SHAPE]}, "positive from l = 2"),
        ({"filter": np.ravel}, "finite map of the shape"),
        ({"simulations": 10**5}, "from 1 to 10000"),
    ],
)
def test_bad_input_for_a_transfer_matrix(options, message):
    given = {"filter": np.negative, "like": LIKE.replace(stokes="QU"), "spectra": np.ones((2, 40))}
    with pytest.raises(jm.InputError, match=message):
        measure_transfer(**given | options, edges=EDGES, seed=0)
