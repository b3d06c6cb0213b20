"""A parameter's name means the same everywhere, and no argument is dropped."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import MultivariateNormal, Normal

import jaxmoments as jm
from jaxmoments import analysis
from jaxmoments._core._names import Name
from jaxmoments.cli.commands._forecast import forecast_run_file
from jaxmoments.model import GaussianScatter

CHANNELS = jm.Channels([30.0, 44.0, 70.0, 100.0, 217.0, 353.0], "Jy/sr")
AWKWARD = ["amplitude_ratio", "omega", "coeff", "coefficient", "my_omega_x", "x1"]


def power_law(name, value=0.5, **options):
    def sed(nu, **params):
        return nu ** params[name]

    return jm.Component(sed, {name: value}, nu0=30.0, **options)


@pytest.mark.parametrize(
    ("text", "role", "powers"),
    [
        ("warm dust.amplitude", "amplitude", None),
        ("omega_dust.amplitude_ratio", "spectral", None),
        ("dust.omega", "spectral", None),
        ("dust.omega_omega2", "omega", (2, 0)),
        ("dust.coefficient_omega1_x_y12", "coefficient", (1, 12)),
        ("dust.omega_x_y1_omega1", "omega", None),
        ("dust.omega_omega0", "omega", None),
    ],
)
def test_what_a_name_says(text, role, powers):
    assert (Name(text).role, Name(text).powers(["omega", "x_y"])) == (role, powers)


@pytest.mark.parametrize("name", AWKWARD)
def test_maps_of_an_seds_parameter_are_averaged(name):
    model = jm.Model(**{"a b": power_law(name), "a": power_law(name), "b": power_law(name, 2.0)})
    maps = {"a b.amplitude": np.full(48, 3.0), f"a.{name}": np.tile([0.2, 0.4], 24)}
    population = jm.Population.from_maps(model, maps, 1, nest=True)
    found = population.moments()
    expected = {"a b.amplitude": 3, f"a b.{name}": 0.5, f"a.{name}": 0.3, f"b.{name}": 2}
    for key, value in expected.items():
        assert_allclose(found[key], value)
    assert {type(key) for key in [*found, *population.params]} == {str}


@pytest.mark.parametrize("name", ["amplitude_ratio", "coeff"])
def test_a_polarised_forecast_with_a_fixed_map(name):
    model = jm.Model(sky=power_law(name, np.array([0.5, 0.6, 0.7]), fixed=name))
    params = {"sky.amplitude": np.ones((2, 3))}
    found = jm.forecast(model, CHANNELS, params, 1.0, stokes="QU")
    shapes = (CHANNELS.frequencies[:, None] / 30) ** np.array([[0.5, 0.6, 0.7]])
    assert_allclose(found.errors["sky.amplitude"][0], (shapes**2).sum(axis=0) ** -0.5)


def test_an_ilc_removes_what_is_named():
    model = jm.Model(cmb=jm.CMB(), omega_dust=power_law("my_omega_x", order=1))

    def removed(pattern):
        return list(analysis.ilc_weights(model, CHANNELS, np.eye(6), remove=pattern).response)[1:]

    assert removed("omega_dust.amplitude") == ["omega_dust.amplitude"]
    for pattern in ("omega_dust.omega_my_omega_x1", "*.coefficient_my_omega_x1", "*.omega_*"):
        assert removed(pattern) == ["omega_dust.coefficient_my_omega_x1"]


def test_a_table_of_forecasts_shows_what_is_named():
    component = jm.Component(lambda nu, a, a_hi: nu**a + nu**a_hi, {"a": -1, "a_hi": 1}, nu0=30.0)
    scan = analysis.forecast_orders(
        jm.Model(sky=component), CHANNELS, {"sky.amplitude": 1.0}, 1.0, orders=[0]
    )
    assert "sky.a: bias" in scan.table(["sky.a"])
    assert "a_hi" not in scan.table(["sky.a"])


@pytest.fixture(scope="module")
def shared():
    model = jm.Model(sky=jm.PowerLaw(0.5, order=3))
    truth = {"sky.amplitude": 10.0, "sky.alpha": np.linspace(0.45, 0.55, 48)}
    data = model.predict(CHANNELS, truth)
    priors, pivot = {"sky.omega_*": Normal(0.0, 0.1)}, {"sky.alpha": "sky"}
    params = jm.fit(model, CHANNELS, data, 1e-3, shared=pivot, priors=priors).params
    assert np.ptp(params["sky.omega_alpha1"]) > 0.09
    return model, params


@pytest.mark.slow
def test_a_shared_fit_is_averaged_over_pixels(shared):
    model, params = shared
    population = jm.Population.from_maps(model, params, 1, nest=True)
    signal = np.reshape(model.predict(CHANNELS, params), (6, 12, 4))
    assert_allclose(population.spectrum(CHANNELS), signal.mean(axis=-1))
    means = np.linspace(0.45, 0.55, 48).reshape(12, 4).mean(axis=1)
    assert_allclose(population.moments(model)["sky.alpha"], means, atol=1e-3)


def test_a_shared_fit_is_closed(shared):
    model, params = shared
    first, second = params["sky.omega_alpha1"], params["sky.omega_alpha2"]
    closed = model.gaussian_closure(params)
    assert_allclose(closed["sky.omega_alpha3"], 3 * first * second - 2 * first**3, atol=1e-15)
    assert_allclose(closed["sky.omega_alpha1"], first)


def test_first_moments_are_the_bias_of_a_forecast():
    model = jm.Model(sky=jm.PowerLaw(0.5, order=1))
    params = {"sky.amplitude": 10.0, "sky.omega_alpha1": 0.01}
    scan = analysis.forecast_orders(model, CHANNELS, params, 1.0, orders=[1])
    for found in (jm.forecast(model, CHANNELS, params, 1.0), *scan.forecasts):
        assert found.bias["sky.alpha"] == pytest.approx(0.01)


def test_first_moments_beside_a_distribution():
    model = jm.Model(dust=jm.ModifiedBlackbody(order=1))
    given = {"dust.amplitude": 2.0, "dust.temperature": Normal(20.0, 0.5)}
    for moment in ({"dust.omega_beta1": 0.1}, {"dust.coefficient_beta1": 0.2}):
        found = jm.Population.from_distributions(model, given | moment, nodes=4).moments()
        assert found["dust.beta"] == pytest.approx(1.65)


def test_samples_share_coefficients_as_they_do_the_amplitude():
    model = jm.Model(sky=jm.PowerLaw(0.5, order=2, fixed="amplitude", amplitude=2.0))
    found = jm.Population(model, {"sky.coefficient_alpha2": [0.2, 0.4]}).moments()
    assert found["sky.omega_alpha2"] == pytest.approx(0.15)


DUST = jm.Model(dust=jm.ModifiedBlackbody(order=2))
BOTH = {("dust.beta", "dust.temperature"): MultivariateNormal(np.array([1.5, 20]), np.eye(2) / 99)}


def scan(name):
    return analysis.forecast_orders(DUST, CHANNELS, {"dust.amplitude": 1.0, name: 0.1}, 1.0)


def clash(nu, a, scatter_a):
    return nu**a + scatter_a


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.GrayBody(18.0, nu0=50, weight="emissivity"), "`nu0` has no effect"),
        (lambda: jm.GrayBody(18.0, nu0=50, weight="number"), "`nu0` has no effect"),
        (lambda: jm.ModifiedBlackbody(nu0=545.0, weight="number"), "`nu0` has no effect"),
        (lambda: jm.ModifiedBlackbody(fixed={"beta": 1.7}), "cannot set 'beta' to 1.7"),
        (lambda: jm.Blackbody(fixed={"temperature": 3.0}), "cannot set 'temperature'"),
        (lambda: jm.CMB(fixed={"amplitude": 3.0}), "cannot set 'amplitude'"),
        (
            lambda: GaussianScatter(
                DUST.components["dust"], {"beta": 0.1}, fixed={"scatter_beta": 0.2}
            ),
            "cannot set 'scatter_beta'",
        ),
        (
            lambda: GaussianScatter(
                jm.Component(clash, {"a": 1.0, "scatter_a": 1.0}, nu0=30.0, order=2), {"a": 0.1}
            ),
            "the name of another parameter",
        ),
        (
            lambda: jm.Population.from_distributions(DUST, BOTH | {"dust.beta": 1.6}),
            "'dust.beta' is given twice",
        ),
        (
            lambda: jm.Population.from_distributions(DUST, BOTH | {"dust.beta": Normal(1.6, 0.1)}),
            "'dust.beta' is given twice",
        ),
        (lambda: scan("dust.omega_bta2"), "Unknown parameter 'dust.omega_bta2'"),
        (lambda: scan("dusty.omega_beta2"), "Unknown parameter 'dusty.omega_beta2'"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_refused(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_arguments_that_agree_with_what_is_done_pass():
    for nu0 in (None, 100):
        assert jm.GrayBody(18.0, nu0=nu0, weight="emissivity").nu0 is None
    assert jm.ModifiedBlackbody(1.7, fixed={"beta": 1.7}).fixed == ("beta",)


def test_a_run_files_components_need_orders(tmp_path):
    (path := tmp_path / "run.toml").write_text(
        '[data]\nexperiment = "PICO"\nunit = "uK_CMB"\npixel_arcmin = 55\n'
        '[components.cmb]\nsed = "cmb"\namplitude = 1\n[forecast]\ncomponents = ["cmb"]\n'
    )
    with pytest.raises(jm.InputError, match="Give `orders` too"):
        forecast_run_file(path, tmp_path / "out", overwrite=False)
