"""Many polarised pixels at order 0, against a stricter fit and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import workloads
from scipy.optimize import least_squares

import jaxmoments as jm
from jaxmoments import Status
from jaxmoments.fitting._minima._solver import _UNTESTED_UP_TO

pytestmark = pytest.mark.usefixtures("executor")

PIXELS = 1500
W1 = workloads.w1(PIXELS)


def assert_agree(usual, strict):
    np.testing.assert_array_equal(usual.status, strict.status)
    np.testing.assert_array_equal(usual.dof, strict.dof)
    # The objective counts the fall that the last step promises, of which most comes true.
    np.testing.assert_allclose(usual.objective, strict.objective, rtol=0, atol=_UNTESTED_UP_TO / 2)
    np.testing.assert_allclose(usual.chi2, strict.chi2, rtol=0, atol=2e-3)
    for name, error in strict.errors.items():
        assert np.nanmax(abs(usual.params[name] - strict.params[name]) / error) < 5e-4, name
        np.testing.assert_allclose(usual.errors[name], error, rtol=2e-3)
    sizes = np.sqrt(np.einsum("iip->ip", strict.covariance))
    assert (
        np.nanmax(abs(usual.covariance - strict.covariance) / sizes[None] / sizes[:, None]) < 4e-3
    )


def in_intensity_with_maps_of_everything():
    rng = np.random.default_rng(0)
    arguments = W1.arguments() | {"data": W1.data[:, 0], "stokes": "I"}
    arguments["sigma"] = W1.sigma[:, None] * rng.uniform(0.8, 2, (15, PIXELS))
    dust = jm.ModifiedBlackbody(rng.normal(1.55, 0.03, PIXELS), 20.0, nu0=353.0)
    arguments["model"] = jm.Model(**arguments["model"].components | {"dust": dust})
    arguments["priors"] |= {
        "cmb.amplitude": dist.Normal(0.1, 0.5),
        "sync.beta": dist.Normal(rng.normal(-3, 0.05, PIXELS), rng.uniform(0.1, 0.3, PIXELS)),
    }
    return arguments


def in_three_stokes_with_their_own_noise():
    rng = np.random.default_rng(1)
    data = np.concatenate([rng.normal(W1.data[:, :1], 0.3 * W1.sigma[:, None, None]), W1.data], 1)
    arguments = W1.arguments() | {"data": data, "stokes": "IQU"}
    arguments["priors"]["cmb.amplitude"] = dist.Normal(0.0, 1.0)
    return arguments | {"sigma": W1.sigma[:, None, None] * np.array([1.2, 1, 0.9])[None, :, None]}


@jax.custom_jvp
def with_its_own_rule(x):
    return jnp.expm1(x)


with_its_own_rule.defjvps(lambda change, result, x: change * (result + 1))


def own_seds(scale=1.0):
    def dust(nu, beta, temperature):
        return scale * nu ** (beta + 3) / with_its_own_rule(workloads.H_OVER_K * nu / temperature)

    model = jm.Model(
        cmb=jm.CMB(),
        dust=jm.Component(dust, {"beta": 1.55, "temperature": 20}, nu0=353, fixed=("temperature",)),
        sync=jm.Component(lambda nu, beta: jnp.exp((beta + 2) * jnp.log(nu)), {"beta": -3}, nu0=30),
    )
    truth = {
        "cmb.amplitude": W1.cmb,
        "dust.amplitude": 30 * W1.cmb[::-1],
        "sync.amplitude": 9 * W1.cmb[:, ::-1],
    }
    channels = jm.Channels(
        [jm.Bandpass.top_hat(nu, fractional_width=0.1) for nu in W1.nu], unit="uK_CMB"
    )
    signal = model.predict(channels, truth | {"dust.beta": 1.6})
    data = np.random.default_rng(2).normal(signal, W1.sigma[:, None, None])
    priors = {"dust.beta": dist.Normal(1.55, 0.2), "sync.beta": dist.Normal(-3.0, 0.3)}
    return W1.arguments() | {"model": model, "channels": channels, "data": data, "priors": priors}


def with_the_papers_weights_and_moving_pivot():
    dust = jm.ModifiedBlackbody(1.55, 20.0, nu0="thermal", weight="emissivity")
    return W1.arguments() | {
        "model": jm.Model(**W1.arguments()["model"].components | {"dust": dust})
    }


def beyond_the_range_of_float32():
    return own_seds(scale=1e60)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        W1.arguments,
        in_intensity_with_maps_of_everything,
        in_three_stokes_with_their_own_noise,
        own_seds,
        with_the_papers_weights_and_moving_pivot,
        beyond_the_range_of_float32,
    ],
)
def test_it_agrees_with_a_stricter_fit(case):
    arguments = case()
    result = jm.fit(**arguments)
    assert_agree(result, jm.fit(**arguments, tolerance=1e-13))


def test_it_agrees_with_scipy():
    result = jm.fit(**W1.arguments())
    mean, width = np.array(list(workloads.SPECTRAL_PRIORS.values())).T
    names = [*workloads.SPECTRAL_PRIORS, "cmb.amplitude", "dust.amplitude", "sync.amplitude"]

    def residuals(x, data):
        columns = [W1.nu**0, workloads.dust(W1.nu, *x[:2]), workloads.synchrotron(W1.nu, x[2])]
        misfit = (data - np.transpose(columns) @ x[3:].reshape(3, 2)) / W1.sigma[:, None]
        return np.append(misfit, (x[:3] - mean) / width)

    for pixel in range(20):
        ours, errors = (
            np.hstack([p[n][..., pixel] for n in names]) for p in (result.params, result.errors)
        )
        data = W1.data[..., pixel]
        found = least_squares(
            residuals,
            ours + errors,
            "3-point",
            x_scale=errors,
            args=(data,),
            ftol=1e-14,
            xtol=1e-14,
        )
        assert abs((found.x - ours) / errors).max() < 5e-4
        assert result.objective[pixel] == pytest.approx(2 * found.cost, abs=1e-7)
        np.testing.assert_allclose(errors**2, np.diag(np.linalg.inv(found.jac.T @ found.jac)), 4e-3)


def test_hard_pixels_alter_no_other():
    clean = jm.fit(**W1.arguments())
    data = W1.data.copy()
    data[..., 0], data[3, 0, 1], data[4, 1, 2], data[2, 0, 3] = np.nan, np.nan, -1.6375e30, np.inf
    data[..., 4], data[..., 5], data[..., 6], data[2:, :, 7] = 0, 1e300, 1e-300, np.nan
    data[..., 8] = 1e6 * np.random.default_rng(0).normal(size=(15, 2))
    with pytest.warns(UserWarning, match="1 of 1500 pixels"):
        result = jm.fit(**W1.arguments() | {"data": data})
        again = jm.fit(**W1.arguments() | {"data": np.roll(data, 700, axis=-1)})
    np.testing.assert_array_equal(np.roll(again.objective, -700), result.objective)
    np.testing.assert_array_equal(np.roll(again.covariance, -700, axis=-1), result.covariance)
    assert (result.status[0], result.status[3]) == (Status.NO_DATA, Status.BAD_INPUT)
    for name in clean.params:
        np.testing.assert_array_equal(result.params[name][..., 9:], clean.params[name][..., 9:])
    np.testing.assert_array_equal(result.covariance[..., 9:], clean.covariance[..., 9:])


def test_a_pixel_does_not_depend_on_its_company():
    order = np.random.default_rng(1).permutation(PIXELS)[:777]
    whole = jm.fit(**W1.arguments())
    part = jm.fit(**W1.arguments() | {"data": W1.data[..., order]})
    np.testing.assert_array_equal(part.covariance, whole.covariance[..., order])
    np.testing.assert_array_equal(part.objective, whole.objective[order])


@pytest.mark.parametrize("max_steps", [1, 3, 4])
def test_it_keeps_the_limit_on_steps(max_steps):
    result = jm.fit(**W1.arguments(), max_steps=max_steps)
    assert result.steps.max() == max_steps
    assert (result.status == Status.NOT_CONVERGED).any()


def test_data_without_noise_are_fitted_to_rounding():
    arguments = W1.arguments()
    truth = dict.fromkeys(("cmb.amplitude", "dust.amplitude", "sync.amplitude"), 100 + W1.cmb)
    signal = arguments["model"].predict(arguments["channels"], truth)
    result = jm.fit(**arguments | {"data": np.asarray(signal)})
    assert result.converged.all() and 0 <= result.objective.min() <= result.objective.max() < 1e-18
    np.testing.assert_allclose(result.params["cmb.amplitude"], truth["cmb.amplitude"], rtol=1e-11)
