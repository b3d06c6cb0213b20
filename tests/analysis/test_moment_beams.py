"""Beams that vary within a band, against direct sums over frequency."""

import jax
import numpy as np
import pytest
from scipy import constants

import jaxmoments as jm
from jaxmoments._sphere import Healpix, Sphere, random_modes

CENTRES, WIDTHS = np.array([100.0, 280.0]), np.array([60.0, 25.0])
CHANNELS = jm.Channels([jm.Bandpass.top_hat(nu, fractional_width=0.25) for nu in CENTRES], "uK_RJ")
MODEL = jm.Model(
    dust=jm.ModifiedBlackbody(1.54, 20.0, nu0=353.0, order={"beta": 2, "temperature": 1})
)
H_OVER_K = constants.h * 1e9 / constants.k


def beam(ratio, widths, lmax):
    """As `(channel, frequency, ell)`, with a width that scales as 1 / nu."""
    sigma = np.radians(np.outer(widths, 1 / ratio) / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-(sigma[..., None] ** 2) * np.arange(lmax + 1) * np.arange(1, lmax + 2) / 2)


def instrument(widths, lmax, nside):
    ratio = np.linspace(0.875, 1.125, 21)
    tables = {"beams": beam(ratio, widths, lmax), "beam_frequencies": np.outer(CENTRES, ratio)}
    return jm.SkyMaps(CHANNELS, nside=nside, pixel_window=False, **tables)


def direct_sum(widths, lmax, factor=lambda nu: 1.0):
    points, weights = np.polynomial.legendre.leggauss(300)
    nu = np.outer(CENTRES, 1 + points / 8)
    dust = (nu / 353) ** 2.54 * np.expm1(H_OVER_K * 353 / 20) / np.expm1(H_OVER_K * nu / 20)
    shares = weights * nu**2 / (weights * nu**2).sum(axis=1, keepdims=True)
    return np.einsum("cf,cfl->cl", shares * dust * factor(nu), beam(1 + points / 8, widths, lmax))


def along_temperature(nu):
    """The derivative of the logarithm with respect to `T0 / T`."""

    def slope(x):
        return x / np.expm1(-x)

    return slope(H_OVER_K * nu / 20) - slope(H_OVER_K * 353 / 20)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("amplitude", lambda nu: 1.0),
        ("coefficient_beta1", lambda nu: np.log(nu / 353)),
        ("coefficient_beta2", lambda nu: np.log(nu / 353) ** 2 / 2),
        ("coefficient_temperature1", along_temperature),
    ],
)
def test_each_moment_has_its_own_beam(name, factor):
    """Down to where the wider beam is a thousandth."""
    found = jm.analysis.moment_beams(MODEL, instrument(WIDTHS, 500, 256), lmax=500)[f"dust.{name}"]
    np.testing.assert_allclose(found, direct_sum(WIDTHS, 500, factor), rtol=1e-6)


def test_one_beam_for_a_band_multiplies_the_spectra():
    sky = jm.SkyMaps(CHANNELS, nside=64, pixel_window=True, fwhm=WIDTHS)
    found, spectra = (
        jm.analysis.moment_beams(MODEL, sky, lmax=99),
        jm.analysis.moment_spectra(MODEL, CHANNELS),
    )
    for name, spectrum in spectra.items():
        np.testing.assert_allclose(
            found[name], spectrum[:, None] * beam(np.ones(1), WIDTHS, 99)[:, 0]
        )


def test_the_gradient_along_a_pivot_is_the_next_moment():
    sky, model = instrument(WIDTHS, 99, 64), MODEL.with_order(0)

    def amplitude(beta):
        return jm.analysis.moment_beams(model, sky, {"dust.beta": beta}, lmax=99)["dust.amplitude"]

    expected = direct_sum(WIDTHS, 99, lambda nu: np.log(nu / 353))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(amplitude))(1.54), expected, rtol=1e-6)


def test_a_simulation_has_those_beams():
    widths, sphere = 40 * WIDTHS, Sphere(Healpix(32), 10)
    modes = random_modes(np.ones((2, 1, 11)), np.random.default_rng(0))
    params = dict(
        zip(["dust.amplitude", "dust.coefficient_beta1"], sphere.maps(modes, 0)[:, 0], strict=True)
    )
    like = instrument(widths, 95, 32)
    sky = jm.sky.observe(like, lambda channels: MODEL.predict(channels, params), seed=0)
    beams = np.array(
        [direct_sum(widths, 10, f) for f in (np.ones_like, lambda nu: np.log(nu / 353))]
    )
    expected = sphere.maps((modes * beams[..., sphere.ell]).sum(axis=0)[:, None], 0)[:, 0]
    assert ((sky.maps - expected).std(axis=1) < 1e-6 * expected.std(axis=1)).all()
    with pytest.raises(jm.InputError, match="Give it as a function"):
        jm.sky.observe(like, MODEL.predict(CHANNELS, params), seed=0)


def test_a_table_that_is_too_short_is_refused():
    with pytest.raises(jm.InputError, match="ends at l = 99"):
        jm.analysis.moment_beams(MODEL, instrument(WIDTHS, 99, 64), lmax=100)
