"""Forecasts, against simulated fits, 40-digit algebra and finite differences."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import precise
import pytest
from conftest import ROOT
from runs import COMPONENT, NU, run, synchrotron, write_maps

import jaxmoments as jm

PICO = jm.experiment("PICO")
CHANNELS, SIGMA = PICO.channels("uK_CMB"), PICO.sigma("uK_CMB", pixel_arcmin=55)
MODEL = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(), sync=jm.Synchrotron())
SKY = {"cmb.amplitude": 70.0, "dust.amplitude": 500.0, "sync.amplitude": 200.0}
TRUTH = MODEL.with_order(2).predict(CHANNELS, SKY | {"dust.omega_beta2": 3e-3})
FITS = 4000


def test_errors_and_bias_are_those_of_simulated_fits():
    priors = {"sync.beta": dist.Normal(-3.0, 0.3)}
    found = jm.forecast(MODEL, CHANNELS, SKY, SIGMA, priors=priors, truth=TRUTH)
    data = np.random.default_rng(0).normal(TRUTH, SIGMA, (FITS, len(SIGMA))).T
    fits = jm.fit(MODEL, CHANNELS, data, SIGMA, priors=priors)
    assert max(abs(found.bias[name] / found.errors[name]) for name in found.params) > 1
    for name, values in fits.params.items():
        assert values.std() == pytest.approx(found.errors[name], rel=0.05)
        offset = values.mean() - found.params[name]
        assert abs(offset - found.bias[name]) < 3.5 * values.std() / FITS**0.5, name
    assert (fits.chi2 - fits.dof).mean() == pytest.approx(found.chi2, abs=0.4)
    assert "bias / error" in repr(found)


def test_a_large_bias_is_that_of_a_full_fit():
    truth = MODEL.with_order(2).predict(CHANNELS, SKY | {"dust.omega_beta2": 0.1})
    with pytest.warns(jm.AccuracyWarning, match="refit=True"):
        default = jm.forecast(MODEL, CHANNELS, SKY, SIGMA, truth=truth)
    found = jm.forecast(MODEL, CHANNELS, SKY, SIGMA, truth=truth, refit=True)
    assert (default.bias, default.chi2) == (found.bias, found.chi2)
    moved = {name: value + found.bias[name] for name, value in found.params.items()}
    again = jm.forecast(MODEL, CHANNELS, moved, SIGMA, truth=truth)
    for name, error in found.errors.items():
        assert abs(again.bias[name]) < 1e-3 * error
        assert again.errors[name] == pytest.approx(error, rel=1e-5)


@pytest.mark.slow
def test_a_large_bias_under_jit_beside_a_small_one():
    truth = MODEL.with_order(2).predict(CHANNELS, SKY | {"dust.omega_beta2": np.array([1e-3, 0.1])})
    found = jax.jit(lambda truth: jm.forecast(MODEL, CHANNELS, SKY, SIGMA, truth=truth))(truth)
    assert found.nonlinearity[0] < 1 < found.nonlinearity[1]
    for pixel, refit in enumerate([False, True]):
        alone = jm.forecast(MODEL, CHANNELS, SKY, SIGMA, truth=truth[:, pixel], refit=refit)
        for name, bias in alone.bias.items():
            assert found.bias[name][pixel] == pytest.approx(bias, rel=1e-6)


@pytest.mark.slow
def test_400_channels_and_20_parameters_keep_their_digits():
    """The Fisher matrix has a condition number above 1e20, even with its diagonal at one."""
    nu, fixed = jm.experiment("PIXIE").frequencies, ("beta", "temperature")
    dust = jm.ModifiedBlackbody(order=4, fixed=fixed, nu0=None)
    model = jm.Model(mu=jm.MuDistortion(), y=jm.YDistortion(), dust=dust)
    model = jm.Model(**model.components, sync=jm.Synchrotron(order=2, fixed="beta", nu0=None))
    sky = {name: 1.0 for name in model.parameters if name.endswith("amplitude")}
    found = jm.forecast(model, channels := jm.Channels(nu, "Jy/sr"), sky, 5.0)
    spectra = jm.analysis.moment_spectra(model, channels)
    assert len(spectra) == 20
    np.testing.assert_allclose(spectra["y.amplitude"][7], float(precise.y_distortion(nu[7])), 1e-12)
    design = np.transpose(list(spectra.values())) / 5
    norms = np.linalg.norm(design, axis=0)
    assert np.linalg.cond(design / norms) > 1e10
    with mp.workdps(60):
        scaled = mp.matrix(design / norms)
        inverse = (scaled.T * scaled) ** -1
        exact = [float(mp.sqrt(inverse[k, k])) for k in range(20)] / norms
    np.testing.assert_allclose([found.errors[name] for name in spectra], exact, rtol=1e-4)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    def score(x):
        channels = jm.Channels(CHANNELS.frequencies * x[0], "uK_CMB")
        priors = {"dust.beta": dist.Normal(1.55, 0.01 * x[1])}
        sky = SKY | {"dust.amplitude": 500 * x[2]}
        found = jm.forecast(MODEL, channels, sky, SIGMA * x[3], priors=priors, truth=TRUTH)
        return jnp.stack([found.errors["cmb.amplitude"], found.bias["cmb.amplitude"]])

    at, sizes = jnp.ones(4), np.array([1e-6, 1e-3, 1e-3, 1e-3])  # above each one's rounding
    ends = jax.jit(jax.vmap(score))(1 + np.vstack([np.diag(sizes), -np.diag(sizes)]))
    differences = (ends[:4] - ends[4:]) / (2 * sizes[:, None])
    np.testing.assert_allclose(jax.jit(jax.jacrev(score))(at).T, differences, rtol=1e-5)


@pytest.mark.slow
def test_polarised_moments_and_correlated_noise_are_the_fits():
    model = jm.Model(sync=jm.Synchrotron(order=2))
    sky = {"sync.amplitude": np.array([300.0, -100.0]), "sync.omega_beta2": 0.02}
    noise = jm.Covariance(np.outer(SIGMA, SIGMA) * (0.3 + 0.7 * np.eye(len(SIGMA))))
    found = jm.forecast(model, CHANNELS, sky, noise, stokes="QU")
    best = jm.fit(model, CHANNELS, model.predict(CHANNELS, sky), noise, stokes="QU")
    assert found.covariance_names == best.covariance_names
    np.testing.assert_allclose(found.covariance, best.covariance, rtol=1e-4, atol=1e-12)


def test_what_is_unconstrained_is_named():
    with pytest.raises(jm.InputError, match=r"constrain sync\.beta\. "):
        jm.forecast(MODEL, CHANNELS, SKY | {"sync.amplitude": 0.0}, SIGMA)
    twins = jm.Model(
        cmb=jm.CMB(), a=jm.PowerLaw(1.0, fixed="alpha"), b=jm.PowerLaw(1.0, fixed="alpha")
    )
    with pytest.raises(jm.InputError, match=r"1 combination of .\.amplitude, .\.amplitude\. "):
        jm.forecast(twins, CHANNELS, dict.fromkeys(twins.parameters, 1.0), SIGMA)


def test_a_bad_pixel_leaves_the_others():
    sky = SKY | {"sync.amplitude": np.array([200.0, 0.0, np.nan])}
    with pytest.warns(jm.AccuracyWarning, match=r"\[1\].*sync\.beta"):
        found = jm.forecast(MODEL, CHANNELS, sky, SIGMA)
    alone = jm.forecast(MODEL, CHANNELS, SKY, SIGMA).errors["cmb.amplitude"]
    np.testing.assert_allclose(found.errors["cmb.amplitude"], [alone, np.nan, np.nan], rtol=1e-10)


def test_orders_trade_bias_for_error_until_the_channels_run_out():
    model, channels = jm.Model(sync=jm.Synchrotron(fixed="beta")), jm.Channels(NU[:3], "uK_RJ")
    truth = synchrotron(100, -2.9)[:3]
    scan = jm.analysis.forecast_orders(model, channels, {"sync.amplitude": 30.0}, 1.0, truth=truth)
    assert scan.orders == (0, 1, 2) and "ended at order 3" in repr(scan)
    design = np.transpose([(NU[:3] / 30) ** -3 * np.log(NU[:3] / 30) ** k for k in range(3)])
    for order, found in zip(scan.orders, scan.forecasts, strict=True):
        weights = np.linalg.pinv(design[:, : order + 1])[0]
        assert found.bias["sync.amplitude"] == pytest.approx(weights @ truth - 30)
        assert found.errors["sync.amplitude"] == pytest.approx(np.linalg.norm(weights))


command = functools.partial(run, command="forecast")


@pytest.mark.usefixtures("in_a_new_folder")
class TestTheCommand:
    @pytest.mark.slow
    def test_the_pixie_example(self):
        text = (ROOT / "examples" / "pixie.toml").read_text()
        summary = command(text.replace("[0, 2, 3, 4]", "[0, 3]"))
        plain, third = (entry["params"]["mu.amplitude"] for entry in summary["orders"])
        assert abs(plain["bias"]) > 100 * plain["error"] and abs(third["bias"]) < third["error"]
        assert "forecast.png" in summary["files"]

    def test_frequencies_and_a_component_that_the_model_lacks(self):
        text = f'[data]\nunit = "uK_RJ"\nfrequencies = {NU.tolist()}\nsigma = 2.0\n{COMPONENT}'
        extra = '[forecast.extra.flat]\nsed = "synchrotron"\nbeta = 0.0\namplitude = 1.0'
        found = command(f'{text}amplitude = 5.0\nfixed = ["beta"]\n{extra}')["params"]
        shape = synchrotron(1.0, -3.0)
        expected = {
            "value": 5,
            "error": 2 / (shape @ shape) ** 0.5,
            "bias": shape.sum() / (shape @ shape),
        }
        assert found["sync.amplitude"] == pytest.approx(expected)

    def test_maps_give_their_typical_pixel(self):
        signal = synchrotron(np.full((3, 12), 50.0), -2.8)
        found = command(write_maps(signal))["params"]
        assert found["sync.beta"]["value"] == pytest.approx(-2.8)
        assert found["sync.amplitude"]["value"] == pytest.approx([50, 50])

    @pytest.mark.parametrize(
        ("keys", "name", "message"),
        [
            ("frequencies = [1.0, 2.0]\nsigma = 1.0", "forecast", "Give its component an"),
            ("frequencies = [1.0, 2.0]\nsigma = [1.0]", "forecast", "each of 2"),
            ('experiment = "PICO"', "forecast", "pixel_arcmin"),
            ('experiment = "PICO"\npixel_arcmin = 5.0', "fit", "exactly one of `table`"),
        ],
    )
    def test_refusals(self, capsys, keys, name, message):
        with pytest.raises(SystemExit):
            run(f'[data]\nunit = "uK_RJ"\n{keys}\n{COMPONENT}', command=name)
        assert message in capsys.readouterr().err
