"""Cleaned maps of one kind, and their band-powers against the component that was put in."""

import numpy as np
import numpyro.distributions as dist
import pytest
from car import car_wcs
from test_manual import page
from test_masked_spectra import cap

import jaxmoments as jm
from jaxmoments.analysis import clean, measure_band_powers

CHANNELS = jm.Channels([40.0, 70.0, 100.0, 140.0, 200.0, 280.0, 400.0], "uK_CMB")
MODEL = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(fixed="temperature"))
LIKE = jm.SkyMaps(
    CHANNELS, nside=16, stokes="QU", pixel_window=True, fwhm=120.0, sigma=[8, 6, 4, 4, 8, 30, 200]
)
ELL, EDGES = np.arange(33), [4, 14, 24, 33]
CMB = (ELL >= 2) * np.array([[0.2], [0.02]])
DUST = jm.sky.gaussian_sky(
    MODEL, {"dust.amplitude": 3e4 * CMB[[0, 0]] / ELL.clip(1) ** 2}, nside=16, seed=0
)
PATCHES = jm.fitting.healpix_regions(16, 4, nest=False)
METHODS = {
    "fit": {
        "method": "fit",
        "shared": {"dust.beta": PATCHES},
        "priors": {"dust.beta": dist.Normal(1.55, 0.3)},
    },
    "regions": {"method": "ilc", "regions": PATCHES // 4},
    "bins": {"method": "ilc", "bins": [2, 8, 14, 20, 26, 33]},
    "needlets": {"method": "needlet_ilc", "lmax": 32, "bias": 0.15},
}


def simulated(seed, like=LIKE, **options):
    """The CMB alone without noise, and the whole sky."""
    rng = np.random.default_rng(seed)
    cmb = jm.sky.gaussian_sky(MODEL, {"cmb.amplitude": CMB}, nside=16, seed=rng)
    alone = MODEL.predict(CHANNELS, cmb | {"dust.amplitude": 0.0})
    quiet = jm.sky.observe(like.replace(sigma=None), alone, seed=0)
    return quiet, jm.sky.observe(like, MODEL.predict(CHANNELS, cmb | DUST), seed=rng, **options)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_gives_its_own_map_and_keeps_the_cmb(name):
    cmb, sky = simulated(0)
    cleaned = clean(MODEL, sky, **METHODS[name])
    own = cleaned.result.params["cmb.amplitude"] if name == "fit" else cleaned.result.map
    np.testing.assert_allclose(cleaned.map, own, atol=1e-6)
    np.testing.assert_allclose(cleaned.apply(cmb), cmb.maps[0], atol=2e-2)
    np.testing.assert_allclose(cleaned.apply(sky.splits[1]), cleaned.sky.splits[1, 0], atol=1e-10)
    np.testing.assert_allclose(
        cleaned.apply(2 * sky.maps - cmb.maps), 2 * cleaned.map - cleaned.apply(cmb), atol=1e-8
    )
    sigma = np.radians(2) / np.sqrt(8 * np.log(2))
    assert cleaned.beam[20] == pytest.approx(np.exp(-416 * sigma**2 / 2))
    assert (cleaned.beam[40] < 1e-50) == (name in ("bins", "needlets"))
    assert cleaned.sky.pixel_window and cleaned.sky.channels.frequencies == [100.0]


def test_a_foreground_can_be_kept_on_a_masked_car_patch():
    wcs, mask = car_wcs(3.0, (0.0, -30.0)), np.arange(400).reshape(20, 20) >= 30
    dust = np.random.default_rng(0).normal(500, 100, (20, 20))
    maps = np.array(MODEL.predict(CHANNELS, {"cmb.amplitude": 3.0, "dust.amplitude": dust}))
    maps[0, 10, 10] = np.nan
    sky = jm.SkyMaps(CHANNELS, maps, wcs=wcs, pixel_window=True, sigma=1.0, mask=mask)
    cleaned = clean(MODEL, sky, method="fit", keep="dust")
    np.testing.assert_allclose(cleaned.map, np.where(mask, dust, np.nan), rtol=1e-6)
    assert (cleaned.sky.mask == mask).all() and cleaned.sky.channels.frequencies == [353.0]


def test_a_patch_without_a_fit_is_a_gap(recwarn):
    cleaned = clean(MODEL, simulated(0)[1], method="fit", shared={"dust.beta": PATCHES - 1})
    assert not cleaned.sky.mask[PATCHES == 0].any() and cleaned.sky.mask.mean() > 0.9
    assert not recwarn.list


def test_moments_may_have_priors():
    model = jm.Model(
        cmb=jm.CMB(), dust=jm.ModifiedBlackbody(order={"beta": 1}, fixed=("beta", "temperature"))
    )
    sky, priors = simulated(0)[1], {"dust.coefficient_*": dist.Normal(0, 20)}
    cleaned = clean(model, sky, method="fit", priors=priors)
    np.testing.assert_allclose(
        cleaned.map, jm.fit(model, sky, priors=priors).params["cmb.amplitude"], atol=1e-8
    )


def test_a_fit_without_free_seds_has_noise_and_no_other_residual():
    model, sky = (
        MODEL.with_pivots({"dust.beta": MODEL.components["dust"].params["beta"]}),
        simulated(0, splits=1)[1],
    )
    cleaned, steps = clean(model, sky.replace(fwhm=0.0, pixel_window=False), method="fit"), []
    found = cleaned.residual_spectrum(edges=EDGES, seed=0, simulations=10, modes="EB")
    white = cleaned.result.errors["cmb.amplitude"][0, 0] ** 2 * 4 * np.pi / 3072
    np.testing.assert_allclose(np.diagonal(found["noise"]), white, rtol=0.1)
    assert np.abs(found["statistical"]).max() < 1e-10 * white
    data = cleaned.band_powers(edges=EDGES, seed=0, simulations=2, progress=steps.append)
    assert steps == [0.5, 0.5] and data.modes == "B"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:E leaks", "ignore:All splits")
@pytest.mark.parametrize("name", METHODS)
def test_band_powers_are_unbiased_and_scatter_as_their_errors_say(name):
    """Each sky is compared with its own CMB, so that a bias shows in few of them."""
    options, found = {"edges": EDGES, "weights": cap(16, 150.0, 60.0)}, []
    for seed in range(30):
        cmb, sky = simulated(seed)
        cleaned = clean(MODEL, sky, **METHODS[name])
        data = cleaned.band_powers(seed=100 + seed, simulations=4, **options)
        truth, plain = (
            measure_band_powers(own, **options).values[0, 0]
            for own in (cleaned.sky.replace(splits=cmb.splits[:, :1]), cleaned.sky)
        )
        values, expected = data.values[0, 0], data.windows[0, :, :33] @ CMB[1]
        found.append([values - truth, plain - truth, values - expected, data.errors[0, 0]])
    corrected, plain, residuals, errors = np.swapaxes(found, 0, 1)
    weights = errors.mean(axis=0) ** -2
    scatter = np.std(corrected @ weights) / 30**0.5
    assert abs(np.mean(corrected @ weights)) < 2.5 * scatter
    assert name == "fit" or np.mean(plain @ weights) < -2.5 * scatter  # this fit's bias is slight
    assert np.std(residuals / errors) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "needlets"}, "Did you mean 'needlet_ilc'"),
        ({"keep": "CMB"}, "Did you mean 'cmb'"),
        ({"sky": CHANNELS}, "takes a SkyMaps"),
        ({"sky": LIKE}, "holds no maps"),
        ({"calibration": 0.01}, "takes no `calibration`"),
        ({"priors": {"cmb.amplitude": dist.Normal(0, 1)}}, "no unbiased sum"),
        ({"priors": {"dust.amplitude": dist.HalfNormal(1)}}, "no unbiased sum"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        clean(**{"model": MODEL, "sky": simulated(0)[1], "method": "fit"} | options)


def test_bad_input_to_a_cleaned_map():
    sky = simulated(0)[1]
    cleaned = clean(MODEL, sky.replace(maps=sky.maps, sigma=None), method="ilc")
    with pytest.raises(jm.InputError, match="need the noise"):
        cleaned.band_powers(edges=EDGES, seed=0)
    with pytest.raises(jm.InputError, match="nside 8, but the data at nside 16"):
        cleaned.apply(sky.maps[..., :768])
    with pytest.raises(jm.InputError, match="from 2 to"):
        clean(MODEL, sky, method="ilc").band_powers(edges=EDGES, seed=0, simulations=1)


@pytest.mark.slow
def test_the_manuals_page():
    for best in page("docs/cleaned-maps.md")["fits"].values():
        assert abs(best.params["r"]) < 3 * best.errors["r"]
