"""Every entry converts an astropy quantity rightly, or refuses it."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from numpyro.distributions import Normal

import jaxmoments as jm
from jaxmoments import analysis, sky
from jaxmoments.model import Basis, GaussianScatter, IonicFreeFree

NU = np.array([30.0, 100.0, 217.0, 353.0])
CHANNELS = jm.Channels(NU, "uK_CMB")
CMB = jm.Model(cmb=jm.CMB())
DUST = jm.Model(dust=jm.ModifiedBlackbody(order=2))
UNSEEN = -1.6375e30


def line(nu, centre, width=1.0):
    return 1 / (1 + ((nu - centre) / width) ** 2)


@pytest.mark.parametrize(
    ("amplitude", "expected"),
    [
        (70 * u.uK, 70),
        (0.07 * u.mK, 70),
        (70 * u.one, 70),
        ([70 * u.uK, 1 * u.mK, 3.0], [70, 1000, 3]),
        ([[[1, 2] * u.mK], [[3, 4] * u.uK]], [[[1000, 2000]], [[3, 4]]]),
        (Column([1, 2], unit="mK"), [1000, 2000]),
        (Column([1, 2], unit="mK_CMB"), [1000, 2000]),
        (Column([1, 2]), [1, 2]),
        (MaskedColumn([1, 2], unit="mK", mask=[False, True]), [1000, np.nan]),
        (Masked([1, 2] * u.mK, mask=[False, True]), [1000, np.nan]),
        ([np.ma.array([1, 2], mask=[False, True])], [[1, np.nan]]),
        ([1, UNSEEN] * u.mK, [1000, np.nan]),
        (0.07 * u.def_unit("mK_CMB"), 70),
    ],
)
def test_an_amplitude_goes_to_the_channels_unit(amplitude, expected):
    signal = CMB.predict(CHANNELS, {"cmb.amplitude": amplitude})
    assert_allclose(signal[1], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("unit", "amplitude", "expected"),
    [("K_RJ", 70 * u.uK, 7e-5), ("MJy/sr", 5 * u.kJy / u.sr, 5e-3), ("mJy", 2 * u.Jy, 2e3)],
)
def test_so_it_does_in_other_units(unit, amplitude, expected):
    signal = CMB.predict(jm.Channels([100.0], unit), {"cmb.amplitude": amplitude})
    assert_allclose(signal, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "unit", [u.Jy, u.MJy / u.sr, u.GHz, u.deg_C, u.ABmag, u.dex(u.K), u.def_unit("uK_RJ")], ids=str
)
def test_a_signal_of_another_kind_is_refused(unit):
    with pytest.raises(jm.InputError, match=r"'cmb\.amplitude' is in .* must be in uK_CMB"):
        CMB.predict(CHANNELS, {"cmb.amplitude": 1 * unit})


def test_each_parameter_has_its_own_unit():
    model = jm.Model(
        dust=jm.ModifiedBlackbody(order=2, variables={"temperature": "linear"}),
        ame=jm.SpinningDust(),
        y=jm.YDistortion(),
    )
    pairs = {
        "dust.amplitude": (2 * u.mK, 2000.0),
        "dust.beta": (160 * u.percent, 1.6),
        "dust.temperature": (-253.15 * u.deg_C, 20.0),
        "dust.omega_temperature1": (500 * u.mK, 0.5),
        "dust.coefficient_beta2": (0.1 * u.mK, 100.0),
        "ame.amplitude": (3 * u.uK, 3.0),
        "ame.peak": (1 * u.cm, 29.9792458),
        "y.amplitude": (1e-4 * u.percent, 1e-6),
    }
    given, plain = ({name: pair[i] for name, pair in pairs.items()} for i in (0, 1))
    assert_allclose(model.predict(CHANNELS, given), model.predict(CHANNELS, plain), rtol=1e-10)
    assert model.with_pivots(given).components["ame"].params["peak"] == pytest.approx(29.9792458)


def test_parameters_of_components():
    own = jm.Component(line, {"centre": 0.1 * u.THz, "width": 500 * u.MHz}, nu0=3 * u.mm)
    assert own.params == pytest.approx({"centre": 100, "width": 0.5})
    broken = jm.Component(lambda nu, nu_b: nu / nu_b, {"nu_b": 1 * u.cm}, nu0=30.0)
    assert broken.params["nu_b"] == pytest.approx(29.9792458)
    assert IonicFreeFree(2 * u.THz).params["nu_ff"] == pytest.approx(2000)
    assert_allclose(jm.GrayBody([2e4 * u.mK, 21 * u.K]).params["temperature"], [20, 21])
    closed = GaussianScatter(DUST.components["dust"], {"temperature": 2000 * u.mK})
    assert closed.params["scatter_temperature"] == pytest.approx(2)


def scattered(value):
    model = jm.Model(ame=GaussianScatter(jm.SpinningDust(order=2), {"peak": 2.0}))
    return model.predict(CHANNELS, {"ame.amplitude": 1.0, "ame.scatter_peak": value})


SPECTRA = {"dust.amplitude": np.ones(6), "dust.beta": np.ones(6)}
WARM = {"dust.amplitude": [1, 2] * u.uK}
REFUSED = {
    "amplitude=": lambda: jm.CMB(amplitude=70 * u.uK),
    "y": lambda: jm.Model(y=jm.YDistortion()).predict(CHANNELS, {"y.amplitude": 1 * u.uK}),
    "temperature": lambda: jm.GrayBody(20 * u.GHz),
    "index": lambda: jm.PowerLaw(2 * u.K),
    "peak": lambda: jm.SpinningDust(peak=20 * u.K),
    "logarithmic width": lambda: jm.SpinningDust(width=5 * u.GHz),
    "shift": lambda: jm.Template(np.arange(1.0, 20), np.ones(19), 2 * u.GHz, nu0=5.0),
    "nu0": lambda: jm.CMB(nu0=3 * u.K),
    "length": lambda: jm.Component(line, {"centre": 200 * u.um}, nu0=30.0),
    "energy": lambda: jm.Component(line, {"centre": 5 * u.keV}, nu0=30.0),
    "omega": lambda: DUST.predict(
        CHANNELS, {"dust.amplitude": 1.0, "dust.omega_temperature1": 2 * u.K}
    ),
    "scatter": lambda: GaussianScatter(DUST.components["dust"], {"temperature": 2 * u.deg_C}),
    "scatter as a value": lambda: scattered(1 * u.mm),
    "population": lambda: jm.Population(DUST, WARM),
    "maps": lambda: jm.Population.from_maps(DUST, {"dust.amplitude": np.ones(12) * u.uK}, 1),
    "change_pivot": lambda: DUST.change_pivot(WARM, DUST),
    "closure": lambda: DUST.gaussian_closure(WARM),
    "spin": lambda: DUST.spin_moments(WARM),
    "frequencies": lambda: jm.Channels([30 * u.GHz, 3 * u.K], "uK_CMB"),
    "sed": lambda: jm.seds.blackbody(100.0, 20 * u.GHz),
    "derivatives": lambda: jm.derivatives(jm.seds.blackbody, NU, {"temperature": 2 * u.GHz}, 1),
    "convergence": lambda: jm.moments.convergence(np.ones(2), np.ones(2) * u.uK),
    "measured maps": lambda: analysis.measure_spectra([np.ones(48) * u.uK], lmax=2),
    "variances": lambda: analysis.gaussian_spectra(DUST, SPECTRA, variances={"dust.beta": u.K * 1}),
    "sky": lambda: sky.gaussian_sky(DUST, {"dust.amplitude": NU * u.uK**2}, nside=1, seed=0),
    "blackbodies": lambda: sky.MixedBlackbodies(np.ones(12) * u.GHz),
}


ENABLED = {
    "none": [],
    "many": u.spectral() + u.temperature() + u.thermodynamic_temperature(100 * u.GHz),
}


@pytest.mark.parametrize("enabled", ENABLED)
@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_converted_is_refused(case, enabled):
    """PySM leaves equivalencies enabled for the whole program."""
    refusal = pytest.raises(jm.InputError, match=r"has the unit '.+'\. .*Give")
    with u.set_enabled_equivalencies(ENABLED[enabled]), refusal:
        REFUSED[case]()


def test_enabled_equivalencies_convert_no_brightness():
    with u.set_enabled_equivalencies(ENABLED["many"]):
        with pytest.raises(jm.InputError, match="Give it in K"):
            jm.GrayBody(20 * u.MJy / u.sr)
        with pytest.raises(jm.InputError, match="must be in uK_CMB"):
            jm.fit(DUST, jm.Channels(NU, "uK_CMB"), NU * u.MJy / u.sr, sigma=1.0)
        assert jm.Channels([1 * u.mm], "uK_CMB").frequencies == pytest.approx([299.792458])


def test_a_distribution_of_quantities_is_refused():
    spread = Normal(np.array(2e4) * u.mK, np.array(1e3) * u.mK, validate_args=False)
    with pytest.raises(jm.InputError, match="holds quantities"):
        jm.Population.from_distributions(DUST, {"dust.temperature": spread})


def test_plain_seds():
    assert_allclose(jm.seds.blackbody(NU / 1e3 * u.THz, 2e4 * u.mK), jm.seds.blackbody(NU, 20.0))
    assert_allclose(jm.seds.cmb(NU * u.GHz, temperature=3e3 * u.mK), jm.seds.cmb(NU, 3.0))
    assert_allclose(jm.seds.log_polynomial(0.06 * u.THz, 3e4 * u.MHz, 200 * u.percent), 4)
    assert_allclose(jm.seds.spinning_dust(1 * u.cm, 29.9792458 * u.GHz, 0.5), 1)
    assert_allclose(jm.seds.electron_temperature(255_330 * u.MHz), 1000)


def test_functions_of_seds():
    given = jm.derivatives(jm.seds.blackbody, NU, {"temperature": 2e4 * u.mK}, 0)
    assert_allclose(given[0,], jm.seds.blackbody(NU, 20.0))
    assert_allclose(jm.moments.single_gray_body(1.0, [2e4, 2e4] * u.mK), (2, 20))
    assert jm.moments.convergence([1.1, 2.2] * u.mK, [1e3, 2e3] * u.uK) == pytest.approx(0.1)
    mixed = sky.MixedBlackbodies([2700, 2800, UNSEEN] * u.mK)
    assert mixed.mean == pytest.approx(2.75)


def test_instruments():
    band = jm.Bandpass(np.linspace(0.09, 0.11, 9) * u.THz, np.ones(9))
    assert band.frequency == pytest.approx(100)
    pico = jm.experiment("PICO")
    sigma = pico.sigma("uK_CMB", pixel_arcmin=1 * u.deg)
    assert type(sigma) is np.ndarray
    assert_allclose(sigma, pico.sigma("uK_CMB", pixel_arcmin=60))


def test_ilc_weights():
    covariance = np.eye(4) * 1e-6 * u.mK**2
    found = analysis.ilc_weights(CMB, CHANNELS, covariance, sigma=[2 * u.uK] * 3 + [2e-3 * u.mK])
    assert_allclose([found.noise, found.variance], [1, 0.25])
    with pytest.raises(jm.InputError, match=r"must be in uK_CMB\^2"):
        analysis.ilc_weights(CMB, CHANNELS, np.eye(4) * u.uK)


def test_ilc_of_maps():
    rng = np.random.default_rng(0)
    data, mask = rng.normal(size=(4, 48)), rng.uniform(size=48)
    plain = analysis.ilc(CMB, CHANNELS, data, sigma=2.0, mask=mask)
    rows = list(data / 1e3 * u.mK)
    found = analysis.ilc(CMB, CHANNELS, rows, sigma=2 * u.uK, mask=mask / u.uK**2)
    assert_allclose(found.map, plain.map)
    assert_allclose(found.noise, plain.noise)


def test_basis():
    plain, given = (Basis(jm.PowerLaw(1.0, order=1), CHANNELS, s) for s in (500.0, 0.5 * u.mK))
    assert_allclose(given.norms, plain.norms)
    assert_allclose(
        given.from_moments({"amplitude": 2 * u.mK}), plain.from_moments({"amplitude": 2000.0})
    )


def test_forecast():
    found = jm.forecast(CMB, CHANNELS, {"cmb.amplitude": 70 * u.uK}, 2 * u.uK)
    assert_allclose([found.params["cmb.amplitude"], found.errors["cmb.amplitude"]], [70, 1])


def test_nested_lists_of_data_and_noise():
    rows = [[np.ones(1) * u.mK, np.ones(1) * 2 * u.mK]] * 4
    result = jm.fit(CMB, CHANNELS, rows, 1.0, stokes="QU")
    assert_allclose(result.params["cmb.amplitude"], [[1000], [2000]])


def test_tensor_likelihood():
    windows, flat = analysis.band_windows([2, 5, 8]), np.ones(8)
    expected = np.eye(4)[..., None] * flat
    data = analysis.BandPowers(CHANNELS, np.ones((4, 4, 2)), windows, expected=expected)
    model = jm.Model(dust=jm.ModifiedBlackbody())
    plain = analysis.TensorLikelihood(model, data, lensing=flat, tensor=flat)
    given = analysis.TensorLikelihood(
        model, data, lensing=flat * u.uK**2, tensor=flat * 1e-12 * u.K**2
    )
    assert_allclose(
        given({"r": 10 * u.percent, "dust.temperature": 1.8e4 * u.mK}),
        plain({"r": 0.1, "dust.temperature": 18.0}),
    )
    with pytest.raises(jm.InputError, match=r"cannot set 'a_lens' to 0\.3"):
        analysis.TensorLikelihood(model, data, lensing=flat, tensor=flat, fixed={"a_lens": 0.3})
