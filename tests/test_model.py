import math

import jax
import mpmath as mp
import numpy as np
import precise
import pytest
from astropy import units

import jaxmoments as jm

NU = np.array([10.0, 30.0, 100.0, 353.0, 857.0])
CHANNELS = jm.Channels(NU, "uK_CMB")
DUST = jm.Model(dust=jm.ModifiedBlackbody(order=2))


def test_names_follow_the_orders_and_what_is_fixed():
    def names(**options):
        model = jm.Model(d=jm.ModifiedBlackbody(**options))
        return " ".join(model.parameters).replace("d.", "").replace("temperature", "T")

    assert names() == names(order=1) == "amplitude beta T"
    assert names(order=2) == "amplitude beta T omega_beta2 omega_beta1_T1 omega_T2"
    assert names(order=1, fixed=("temperature",)) == "amplitude beta omega_T1"
    assert names(order={"beta": 3}) == "amplitude beta T omega_beta2 omega_beta3"


@pytest.mark.parametrize("order", [2, 6], ids=["sparse", "stacked"])
def test_each_moment_spectrum_agrees_with_mpmath(order):
    def in_kelvin(nu, beta, u):
        return precise.modified_blackbody(nu, beta, 20 / (1 + u)) / precise.cmb(nu)

    def normalised(nu, beta, u):
        return in_kelvin(nu, beta, u) / in_kelvin(mp.mpf(353), beta, u)

    dust = jm.ModifiedBlackbody(order=order, fixed=("beta", "temperature"))
    names = ["dust.amplitude", *(f"dust.coefficient_{label}" for label in dust.moments)]
    spectra = jm.Model(dust=dust).predict(
        CHANNELS, dict(zip(names, np.eye(len(names)), strict=True))
    )
    for spectrum, index in zip(spectra.T, [(0, 0), *dust.moments.values()], strict=True):
        exact = precise.derivative(normalised, NU, [1.55, 0], index)
        exact /= math.prod(map(math.factorial, index))
        assert precise.relative_error(spectrum, exact) < precise.tolerance(index), index


def test_the_cmb_is_flat_in_its_own_unit_and_components_add_up():
    model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())
    params = {"cmb.amplitude": 3.0, "sync.amplitude": 2.0}
    parts = model.predict_components(CHANNELS, params)
    np.testing.assert_allclose(parts["cmb"], 3, rtol=1e-14)
    assert parts["sync"][1] == pytest.approx(2, rel=1e-14)
    np.testing.assert_allclose(model.predict(CHANNELS, params), parts["cmb"] + parts["sync"])


def test_predict_composes_with_jit_vmap_and_grad():
    def signal(beta, model, channels):
        return model.predict(channels, {"dust.amplitude": 2.0, "dust.beta": beta})[0]

    beta = np.array([1.4, 1.7])
    slopes = jax.jit(jax.vmap(jax.grad(signal), (0, None, None)))(beta, DUST, CHANNELS)
    np.testing.assert_allclose(slopes, signal(beta, DUST, CHANNELS) * np.log(10 / 353), rtol=1e-12)


def test_quantities_are_converted():
    dust = jm.ModifiedBlackbody(temperature=20_000 * units.mK, nu0=0.353 * units.THz)
    assert (dust.params["temperature"], dust.nu0) == pytest.approx((20, 353))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.ModifiedBlackbody(fixed=("temprature",)), "Did you mean 'temperature'"),
        (lambda: jm.ModifiedBlackbody(temperature=-1.0), "must be positive"),
        (lambda: jm.ModifiedBlackbody(nu0=0.0), "must be positive"),
        (lambda: jm.Synchrotron(np.nan), "must be finite"),
        (lambda: jm.Synchrotron(order=1.5), "whole number"),
        (lambda: jm.Synchrotron(fixed="amplitude"), "Give `amplitude`"),
        (lambda: jm.Component(lambda nu, a: nu, [1.0], nu0=1.0), "by name"),
        (lambda: jm.Model(), "needs components"),
        (lambda: jm.Model(cmb=jm.CMB), "must be a component"),
        (lambda: DUST.predict(CHANNELS, {}), "'dust.amplitude' has no value"),
        (lambda: DUST.predict(CHANNELS, {"dust.bta": 1.0}), "Did you mean 'dust.beta'"),
        (
            lambda: DUST.predict(
                CHANNELS,
                {"dust.amplitude": 2.0, "dust.omega_beta2": 1.0, "dust.coefficient_beta2": 1.0},
            ),
            "drop either",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_means_of_draws_are_refused_with_the_call_that_is_right():
    amplitude, omega = np.array([1.0, 3.0]), np.array([0.2, 0.1])
    draws = {
        "dust.amplitude": amplitude,
        "dust.omega_beta2": omega,
        "dust.coefficient_beta2": amplitude * omega,
    }
    assert DUST.predict(CHANNELS, draws).shape == (5, 2)
    with pytest.raises(jm.InputError, match=r"`posterior\.predict\(\)`.*product of the means"):
        DUST.predict(CHANNELS, {name: values.mean() for name, values in draws.items()})
