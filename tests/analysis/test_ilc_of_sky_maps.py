"""Both ILCs on a `SkyMaps`, and gradients through an ILC."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from car import car_wcs

import jaxmoments as jm
from jaxmoments.analysis import ilc, needlet_ilc

CHANNELS = jm.Channels([30.0, 70.0, 143.0, 353.0], "uK_CMB")
MODEL = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody())
RNG, PIXELS = np.random.default_rng(0), np.arange(3072)
AMPLITUDES = dict(
    zip(["cmb.amplitude", "dust.amplitude"], RNG.normal(0, 5, (2, 3, 3072)), strict=True)
)
SPLITS = RNG.normal(MODEL.predict(CHANNELS, AMPLITUDES), 1.0, (2, 4, 3, 3072))
MAPS, MASK = SPLITS.mean(axis=0), PIXELS < 2500


def sky_with(**options):
    return jm.SkyMaps(
        CHANNELS, **{"splits": SPLITS, "stokes": "IQU", "pixel_window": True} | options
    )


@pytest.mark.parametrize(("stokes", "rows"), [("I", 0), ("QU", slice(1, 3))])
def test_a_sky_stands_for_the_arrays_and_its_mask_for_gaps(stokes, rows):
    sky, holed = (
        sky_with(splits=np.where(MASK, SPLITS, 1e9), mask=MASK),
        np.where(MASK, MAPS, np.nan),
    )
    expected = ilc(MODEL, CHANNELS, holed[:, rows], stokes=stokes)
    np.testing.assert_allclose(ilc(MODEL, sky, stokes=stokes).map, expected.map, atol=1e-10)
    fwhm = [200.0, 150.0, 120.0, 100.0]
    found = needlet_ilc(MODEL, sky.replace(fwhm=fwhm), stokes=stokes)
    expected = needlet_ilc(MODEL, CHANNELS, holed[:, rows], stokes=stokes, fwhm=fwhm)
    np.testing.assert_allclose(found.map, expected.map, atol=1e-8)


def test_car_pixels_count_by_their_area():
    maps, wcs = MAPS[:, 0].reshape(4, 48, 64), car_wcs(2.0, (0.0, -20.3))
    found = ilc(MODEL, jm.SkyMaps(CHANNELS, maps, wcs=wcs, pixel_window=True))
    areas = np.cos(np.radians(2 * np.arange(48) - 20.3))[:, None] * np.ones(64)
    np.testing.assert_allclose(found.map, ilc(MODEL, CHANNELS, maps, mask=areas).map, atol=1e-10)


@pytest.mark.one_in(4)
@pytest.mark.parametrize(("stokes", "rows"), [("I", 0), ("QU", slice(1, 3))])
@pytest.mark.parametrize(
    "options",
    [{"regions": PIXELS // 1000 - 1}, {"bins": [2, 10, 20], "mask": 1.0 * MASK}],
    ids=list,
)
def test_gradients_through_an_ilc_match_finite_differences(stokes, rows, options):
    maps, direction = (
        MAPS[:, rows].copy(),
        np.random.default_rng(1).normal(size=MAPS[:, rows].shape),
    )
    if "regions" in options:
        maps[1, ..., 1500] = np.nan

    def power(values):
        sky = jm.SkyMaps(CHANNELS, values, stokes=stokes, pixel_window=False)
        return (jnp.nan_to_num(ilc(MODEL, sky, **options).map) ** 2).sum()

    value, gradient = jax.jit(jax.value_and_grad(power))(maps)
    assert value == pytest.approx(float(power(maps)), rel=1e-10)
    expected = (power(maps + 1e-4 * direction) - power(maps - 1e-4 * direction)) / 2e-4
    assert (gradient * direction).sum() == pytest.approx(float(expected), rel=1e-6)


VARYING = {
    "beams": np.ones((4, 2, 48)),
    "beam_frequencies": np.outer(CHANNELS.frequencies, [0.9, 1.1]),
}
CAR = {"splits": SPLITS.reshape(2, 4, 3, 48, 64), "wcs": car_wcs(1.0, (0.0, 0.0))}
FILTERS = {"transfer": np.multiply.outer([1, 1, 1, 0.9], np.eye(3))[..., None]}


@pytest.mark.parametrize(
    ("call", "sky", "options", "message"),
    [
        (ilc, {"fwhm": [90, 60, 60, 60]}, {}, "differ in `fwhm`.*needlet_ilc"),
        (ilc, CAR, {"bins": [2, 9]}, "use `regions`"),
        (ilc, {}, {"data": MAPS}, "stands for `data`"),
        (needlet_ilc, {}, {"fwhm": 60.0}, "stands for `fwhm`"),
        (needlet_ilc, CAR, {}, "takes HEALPix maps"),
        *[
            (call, *case)
            for call in (ilc, needlet_ilc)
            for case in (
                ({}, {"stokes": None}, "one call for each"),
                (VARYING, {}, "vary within their bands"),
                (FILTERS, {}, "differ in `transfer`"),
                ({"splits": None, "nside": 16}, {}, "holds no maps"),
            )
        ],
    ],
)
def test_what_an_ilc_cannot_treat_is_refused(call, sky, options, message):
    with pytest.raises(jm.InputError, match=message):
        call(MODEL, sky_with(**sky), **{"stokes": "QU"} | options)
