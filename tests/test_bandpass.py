"""Bands, against direct integration, closed forms, Planck's table and PySM."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import workloads
from hypothesis import given, strategies as st
from scipy import integrate, optimize

import jaxmoments as jm
from jaxmoments.io import read_bandpass

HFI = {100: 244.0960, 143: 371.7327, 217: 483.6874, 353: 287.4517, 545: 58.0356, 857: 2.2681}
RIMO = "bandpasses/HFI_RIMO_R1.10_onlybandpasses.fits.gz"
MODEL = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.6, 15.0, order=4, fixed=("beta", "temperature")),
    sync=jm.Synchrotron(-3.2, order=4, fixed="beta"),
    ame=jm.SpinningDust(),
)
NAMES = [n.replace("omega", "coefficient") for n in MODEL.parameters if "ame." not in n]
EACH_TERM = dict(zip(NAMES, np.eye(len(NAMES)), strict=True)) | {"ame.amplitude": 0.0}


def top_hats(frequencies, width=0.25, **options):
    return [jm.Bandpass.top_hat(nu, fractional_width=width, **options) for nu in frequencies]


def ragged(centre):
    nu = centre * np.linspace(0.6, 1.5, 400)
    ripples = 1 + 0.3 * np.sin(90 * nu / centre)
    return nu, ripples / (1 + ((nu / centre - 1) / 0.14) ** 8) - 1e-4


@pytest.fixture(scope="module")
def hfi(real_data):
    return [read_bandpass(real_data / RIMO, channel=str(nu)) for nu in HFI]


def test_plancks_published_factors(hfi):
    factors = jm.Channels(hfi, "K_CMB", convention="planck").factor_to("MJy/sr")
    np.testing.assert_allclose(factors, list(HFI.values()), rtol=2e-4)
    assert max(band.nodes for band in hfi) <= 20


def assert_equals_the_trapezoid_rule(bands, tables):
    """For every moment spectrum, to 1e-6 of the integral of its size."""
    found = MODEL.predict(jm.Channels(bands, "uK_RJ"), EACH_TERM)
    every = np.concatenate([nu for nu, _ in tables])
    parts = np.resize(every, (len(every) // 10_000 + 1, 10_000))  # within the limit on channels
    spectra = np.concatenate([MODEL.predict(jm.Channels(nu, "uK_RJ"), EACH_TERM) for nu in parts])
    for row, (nu, to_rj) in zip(found, tables, strict=True):
        own, spectra = spectra[: len(nu)] * to_rj[:, None], spectra[len(nu) :]
        exact, size = (
            np.trapezoid(x, nu, axis=0) / np.trapezoid(to_rj, nu) for x in (own, abs(own))
        )
        assert (abs(row - exact) < 1e-6 * size).all()


@pytest.mark.slow
def test_moment_spectra_in_real_bands(hfi, real_data):
    from astropy.io import fits

    tables = []
    with fits.open(real_data / RIMO) as rimo:
        for name in HFI:
            rows = rimo[f"BANDPASS_F{name}"].data
            nu, t = rows["WAVENUMBER"].astype(float) * 29.9792458, rows["TRANSMISSION"]
            tables.append((np.where(nu > 0, nu, 1e-30), t * nu**2))  # the first row is at zero
    tables.append(tuple(np.loadtxt(lfi := real_data / "bandpasses/LFI_030.txt").T))
    assert_equals_the_trapezoid_rule([*hfi, read_bandpass(lfi, response="rayleigh_jeans")], tables)


def test_moment_spectra_in_made_bands():
    nu, t = ragged(353.0)
    flat, bell = np.linspace(699.125, 898.875, 20001), np.linspace(8, 60, 2000)
    bands = [
        jm.Bandpass(nu[::-1], t[::-1]),
        jm.Bandpass(nu, t, "rayleigh_jeans", shift=4.0),
        *top_hats([799.0]),
        jm.Bandpass.gaussian(30.0, fractional_width=0.2),
    ]
    tables = [(nu, t * nu**2), (nu + 4, t), (flat, flat**2)]
    tables.append((bell, 0.5 ** (((bell - 30) / 3) ** 2) * bell**2))
    assert_equals_the_trapezoid_rule(bands, tables)


@given(st.floats(1, 2000), st.floats(0.01, 1.0), st.floats(-2, 5))
def test_a_power_law_in_a_top_hat_has_its_closed_form(centre, width, alpha):
    (band,) = top_hats([centre], width)
    nodes, weights = jm.Channels([band], "K_RJ")._rule()
    exact = integrate.quad(lambda x: x**alpha, 1 - width / 2, 1 + width / 2)[0] / width
    assert (weights * (nodes / centre) ** alpha).sum() == pytest.approx(exact, rel=1e-6)
    assert band.error <= 3e-7


def test_the_cmb_is_one_in_every_band():
    bands = [jm.Bandpass(*ragged(857.0)), jm.Bandpass(*ragged(30.0), "rayleigh_jeans", shift=1.0)]
    channels = jm.Channels([*bands, 70.0, *top_hats([150.0])], "K_CMB")
    found = jm.Model(cmb=jm.CMB()).predict(channels, {"cmb.amplitude": 1.0})
    np.testing.assert_allclose(found, 1, rtol=1e-14)


@pytest.mark.slow
def test_a_very_narrow_band_is_a_single_frequency():
    nu = [20.0, 150.0, 900.0]
    narrow = jm.Channels(top_hats(nu, 1e-7), "MJy/sr", convention="planck")
    expected = MODEL.predict(jm.Channels(nu, "MJy/sr"), EACH_TERM)
    np.testing.assert_allclose(MODEL.predict(narrow, EACH_TERM), expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("unit", ["uK_CMB", "MJy/sr"])
def test_flat_conversions_are_pysms(unit):
    from pysm3 import bandpass_unit_conversion, units

    tables = [(nu, t + 2e-4) for nu, t in map(ragged, (30.0, 150.0, 545.0))]
    channels = jm.Channels([jm.Bandpass(*table) for table in tables], "uK_RJ", convention="flat")
    expected = [
        bandpass_unit_conversion(nu * units.GHz, t, units.Unit(unit)).value for nu, t in tables
    ]
    np.testing.assert_allclose(channels.factor_to(unit), expected, rtol=1e-6)


def test_colour_corrections_have_their_closed_form():
    channels = jm.Channels([*top_hats([100.0], 0.4), 70.0], "MJy/sr", convention="planck")
    found = channels.colour_correction(lambda nu, alpha: nu**alpha, {"alpha": [-1.0, 4.0]})
    steep = np.log(1.2 / 0.8) / ((1.2**5 - 0.8**5) / 5)
    np.testing.assert_allclose(found, [[1, steep], [1, 1]], rtol=1e-6)


NU = np.array([25.0, 40.0, 70.0, 100.0, 150.0, 220.0, 350.0, 550.0])
SKY = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(fixed="temperature"), sync=jm.Synchrotron())
BANDS = top_hats(NU)


def measured(cmb, dust, beta, sync, index):
    """By Simpson's rule, with the benchmark's own formulas."""
    nu = NU[:, None] * np.linspace(0.875, 1.125, 201)
    signal = cmb + dust * workloads.dust(nu, beta, 20.0) + sync * workloads.synchrotron(nu, index)
    weight = nu**2 / workloads.rj_to_cmb(nu)
    return integrate.simpson(signal * weight, x=nu) / integrate.simpson(weight, x=nu)


DATA = np.random.default_rng(0).normal(measured(70, 900, 1.6, 200, -3.1), 0.5)


@pytest.mark.slow
def test_a_fit_and_a_posterior_are_scipys():
    channels = jm.Channels(BANDS, "uK_CMB")
    best = optimize.least_squares(lambda p: (measured(*p) - DATA) / 0.5, [70, 900, 1.6, 200, -3])
    result = jm.fit(SKY, channels, DATA, 0.5)
    priors = {"*.beta": dist.Normal(0.0, 10.0)}
    posterior = jm.sample(SKY, channels, DATA, 0.5, priors=priors, key=0, method="laplace")
    for name, value in zip(SKY.parameters, best.x, strict=True):
        assert abs(result.params[name] - value) < 1e-2 * result.errors[name]
        assert abs(posterior.mean[name] - value) < 0.1 * result.errors[name]


@pytest.mark.slow
def test_gradients_through_a_fit_along_shift_gain_and_centre():
    def cmb(values):
        moved = BANDS[1].adjusted(shift=values[0], gain=values[1])
        bands = [BANDS[0], moved, *BANDS[2:-1], *top_hats([values[2]])]
        result = jm.fit(SKY, jm.Channels(bands, "uK_CMB"), DATA, 0.5, tolerance=1e-14)
        return result.params["cmb.amplitude"]

    both, at = jax.jit(jax.value_and_grad(cmb)), jnp.array([0.3, 1.01, 551.0])
    differences = [(both(at + h)[0] - both(at - h)[0]) / 2e-4 for h in 1e-4 * jnp.eye(3)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)


def test_a_gain_scales_the_signal_and_not_the_unit():
    plain, scaled = (jm.Channels(top_hats([90.0], gain=g), "uK_CMB") for g in (1, 1.02))
    assert jm.Model(cmb=jm.CMB()).predict(scaled, {"cmb.amplitude": 1.0}) == pytest.approx(1.02)
    assert scaled.factor_to("uK_RJ") == plain.factor_to("uK_RJ")


def test_a_narrow_line_is_not_missed_in_silence():
    model = jm.Model(co=jm.Component(lambda nu: jnp.exp(-((nu - 115) ** 2)), {}, nu0=None))
    nu = np.linspace(90, 130, 401)

    def signal(**options):
        channels = jm.Channels([jm.Bandpass(nu, nu**0, **options)], "Jy/sr", convention="flat")
        return model.predict(channels, {"co.amplitude": 1.0})

    assert signal() == pytest.approx(np.sqrt(np.pi) / 40, rel=1e-10)
    assert signal(tolerance=0) == pytest.approx(np.sqrt(np.pi) / 40, rel=1e-10)


def test_a_coarse_table_warns():
    with pytest.warns(jm.AccuracyWarning, match="too far"):
        jm.Bandpass([90.0, 110.0], [1.0, 1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Channels(BANDS, "MJy/sr"), "convention"),
        (lambda: jm.Channels(BANDS, "K_CMB").factor_to("Jy/sr"), "convention"),
        (lambda: jm.Channels(BANDS, "K_CMB", convention="plank"), "Did you mean 'planck'"),
        (lambda: jm.Channels([jm.Bandpass(*ragged(90))], "Jy", convention="planck"), "nominal"),
        (lambda: jm.Bandpass(*ragged(90), "RJ"), "rayleigh_jeans"),
        (lambda: jm.Bandpass(*ragged(3.3), frequency=100), "unit of its table"),
        (lambda: jm.Bandpass(ragged(90)[0], ragged(90)[1] - 30), "decibels"),
        (lambda: jm.Bandpass([90, 91, 92], [1, np.nan, 1]), "Row 2"),
        (lambda: jm.Bandpass([90, 91, 92], [1, 1]), "one length"),
        (lambda: jm.Bandpass(*ragged(90), shift=1e9), "shift"),
        (lambda: top_hats([100.0], 25), "such as 0.25"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
