import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import peer
import pytest
import skies
from hypothesis import given, strategies as st

import jaxmoments as jm

pytestmark = pytest.mark.usefixtures("executor")

CHANNELS = jm.Channels(np.geomspace(5, 1500, 30), "MJy/sr")


def aged_synchrotron(nu, slope, cutoff):
    return nu**slope * jnp.exp(-nu / cutoff)


LOW = [
    (jm.Component, {"sed": aged_synchrotron, "params": {"slope": -0.7, "cutoff": 90.0}, "nu0": 30}),
    (jm.SpinningDust, {}),
    (jm.Synchrotron, {}),
    (jm.PowerLaw, {"alpha": -0.5}),
]
HIGH = [(jm.ModifiedBlackbody, {}), (jm.GrayBody, {"temperature": 15.0, "nu0": 600.0})]


def random_problem(seed):
    """Random orders, fixed pivots, priors and gaps. The seed also steps through the SEDs."""
    rng = np.random.default_rng(seed)
    stokes = ["I", "QU", "I", "IQU"][seed % 4]
    components = {"cmb": jm.CMB()}
    for label, (kind, keys) in {"low": LOW[seed % 4], "high": HIGH[seed // 2 % 2]}.items():
        fixed = [name for name in kind(**keys).params if rng.random() < 0.35]
        order = int(rng.integers(1, 3))
        components[label] = kind(**keys, order=order, fixed=fixed)
    model = jm.Model(**components)
    if stokes != "I":  # where free pivots and omegas have tests of their own
        pivots = {f"low.{name}": value for name, value in components["low"].params.items()}
        model = model.with_pivots(pivots).with_order({"high": 0})

    shape = () if stokes == "I" else (len(stokes),)
    form = "omega" if rng.random() < 0.5 and stokes == "I" else "coefficient"
    truth, normal = {}, {}
    for name in model.parameters:
        label, own = name.split(".")
        if own == "amplitude":
            truth[name] = rng.uniform(1, 3, shape) * rng.choice([-1, 1], shape)
        elif own.startswith("omega"):
            name = name.replace("omega", form)
            width = 0.02 * (90.0 ** own.count("cutoff"))
            truth[name], normal[name] = rng.normal(0, width / 2, shape), (0.0, width)
        else:
            pivot = float(model.components[label].params[own])
            truth[name] = pivot * rng.normal(1, 0.03)
            if model.components[label].moments or rng.random() < 0.5:
                normal[name] = pivot, 0.1 * abs(pivot)
    signal = np.asarray(model.predict(CHANNELS, truth))
    sigma = 0.003 * np.abs(signal) + rng.uniform(0.002, 0.01, signal.shape)
    data = np.where(rng.random(signal.shape) < 0.1, np.nan, rng.normal(signal, sigma))
    return model, stokes, data, sigma, truth, normal


@pytest.mark.one_in(3)
@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed):
    model, stokes, data, sigma, truth, normal = random_problem(seed)
    result = jm.fit(model, CHANNELS, data, sigma, priors=skies.priors(normal), stokes=stokes)
    solution = peer.solve(model, CHANNELS, data, sigma, truth, normal=normal)
    peer.assert_same(result, solution)
    assert result.objective == pytest.approx(solution.objective, abs=1e-6)
    assert result.dof == np.isfinite(data).sum() - len(solution.covariance)


@given(st.integers(0, 2**31))
def test_random_skies_with_their_covariance(seed):
    truth, data = skies.simulate((), seed)
    truth = {name: truth[name] for name in skies.MODEL.parameters}
    result = skies.fit(data)
    solution = peer.solve(
        skies.MODEL, skies.CHANNELS, data, skies.SIGMA, truth, normal=skies.NORMAL
    )
    peer.assert_same(result, solution)
    assert result.covariance_names == tuple(truth)
    scale = np.outer(*[list(solution.errors.values())] * 2)
    np.testing.assert_allclose(result.covariance / scale, solution.covariance / scale, atol=1e-3)


def test_errors_are_calibrated():
    truth, data = skies.simulate(20_000)
    result = skies.fit(data)
    assert result.converged.all()
    offsets = np.array([result.params[name] - truth[name] for name in result.covariance_names])
    pulls = offsets / np.array([result.errors[name] for name in result.covariance_names])
    np.testing.assert_allclose(pulls.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(pulls.std(axis=1), 1, atol=0.02)
    whitened = np.linalg.solve(result.covariance.T, offsets.T[..., None])[..., 0]
    assert np.median((whitened * offsets.T).sum(axis=1)) == pytest.approx(5.348, rel=0.03)
    assert result.objective.mean() == pytest.approx(21 - 3, rel=0.01)


def test_bright_dust_far_from_its_pivot_does_not_end_in_a_false_minimum():
    truth, _ = skies.simulate(5000)
    truth["dust.amplitude"] *= 3
    signal = np.asarray(skies.MODEL.predict(skies.CHANNELS, truth))
    data = np.random.default_rng(1).normal(signal.T, skies.SIGMA).T
    priors = skies.priors() | {"*.omega_*": dist.Normal(0.0, 0.05)}
    result = jm.fit(skies.model(2), skies.CHANNELS, data, skies.SIGMA, priors=priors)
    assert np.mean(result.objective > 100) < 0.002


def test_a_linear_model_of_many_terms_in_400_channels_keeps_its_digits():
    channels = jm.experiment("PIXIE").channels("Jy/sr")
    dust = jm.ModifiedBlackbody(order=4, fixed=("beta", "temperature"))
    model = jm.Model(dust=dust, y=jm.YDistortion(), mu=jm.MuDistortion())
    names = [name.replace("omega", "coefficient") for name in model.parameters]
    design = np.asarray(model.predict(channels, dict(zip(names, np.eye(len(names)), strict=True))))
    norms = np.linalg.norm(design, axis=0)
    truth = np.random.default_rng(0).normal(size=len(names)) * 1e6 / norms
    result = jm.fit(model, channels, design @ truth, 5.0)
    assert np.linalg.cond(design / norms) > 1e8  # too much for normal equations
    errors = 5 * np.linalg.norm(np.linalg.pinv(design / norms, rcond=0), axis=1) / norms
    np.testing.assert_allclose([result.errors[name] for name in names], errors, rtol=1e-4)
    assert np.all(np.abs([result.params[name] for name in names] - truth) < 1e-6 * errors)


@pytest.mark.slow
def test_priors_that_are_not_normal():
    truth, data = skies.simulate(2, seed=3)
    betas = np.sort(truth["dust.beta"])
    bounds = {"dust.beta": (0.0, betas.mean())}
    priors = {
        "dust.beta": dist.Uniform(*bounds["dust.beta"]),
        "sync.amplitude": dist.StudentT(3.0, 100.0, 0.5),
    }
    result = jm.fit(skies.MODEL, skies.CHANNELS, data, skies.SIGMA, priors=priors)

    def student(params):
        offset = (params["sync.amplitude"] - 100) / 0.5
        return np.sign(offset) * np.sqrt(4 * np.log1p(offset**2 / 3))

    for pixel, beta in enumerate(truth["dust.beta"]):
        start = {name: value[pixel] for name, value in truth.items()} | {"dust.beta": betas[0]}
        arguments = skies.MODEL, skies.CHANNELS, data[:, pixel], skies.SIGMA, start
        solution = peer.solve(*arguments, bounds=bounds, penalty=student)
        for name, value in solution.params.items():
            assert abs(result.params[name][pixel] - value) < 0.01 * solution.errors[name], name
        is_inside = beta == betas[0]
        assert result.status[pixel] == (jm.Status.CONVERGED if is_inside else jm.Status.AT_BOUND)


def test_pivots_priors_and_noise_may_be_maps():
    truth, data = skies.simulate((2, 2))
    temperature, index = truth.pop("dust.temperature"), truth["sync.beta"] + 0.01
    sigma = skies.SIGMA[:, None, None] * np.array([[1, 2], [3, 4]])[None]

    def model(temperature):
        dust = jm.ModifiedBlackbody(temperature=temperature, fixed="temperature")
        return jm.Model(cmb=jm.CMB(), dust=dust, sync=jm.Synchrotron())

    priors = {"sync.beta": dist.Normal(index, 0.002)}
    result = jm.fit(model(temperature), skies.CHANNELS, data, sigma, priors=priors)
    for pixel in np.ndindex(2, 2):
        start = {name: value[pixel] for name, value in truth.items()}
        seen = skies.CHANNELS, data[:, *pixel], sigma[:, *pixel]
        normal = {"sync.beta": (index[pixel], 0.002)}
        solution = peer.solve(model(temperature[pixel]), *seen, start, normal=normal)
        peer.assert_same(result, solution, pixel)
