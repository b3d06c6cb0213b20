"""Posteriors, forecasts and figures with upper limits, gains and offsets."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from photometry import (
    CHANNELS,
    IS_LIMIT,
    MODEL,
    NAMES,
    NU,
    SHARED_GAINS,
    SIGMA,
    TRUTH,
    listed,
    observed,
    spectrum,
)
from scipy import stats

import jaxmoments as jm
from jaxmoments import plots
from jaxmoments._likelihood import Arguments
from jaxmoments.bayes._parts import PartSampler
from jaxmoments.cli.output._posterior import write_spectrum_posterior

# A faint power law, of which one instrument has detections and the other limits.
FEW = jm.Channels([10.0, 20.0, 40.0, 80.0, 160.0], "Jy")
POWER_LAW = jm.Model(a=jm.PowerLaw(-0.5, nu0=20.0))
PRIORS = {"a.alpha": dist.Normal(-0.5, 0.5), "a.amplitude": dist.Normal(1.0, 2.0)}
FAINT, NOISE = np.array([1.5, 1.2, 0.6, 0.35, 0.4]), 0.15
ARE_LIMITS = np.array([False, False, True, True, True])
FIRST = 1.0 * ~ARE_LIMITS
ONE_GAIN = 0.1**2 * np.outer(FIRST, FIRST)


def on_a_grid(is_limit, count, predict):
    """The evidence, and the mean and width of amplitude, index and first mode, by quadrature.

    `predict` takes the model and that many modes, of which each has a standard Normal prior.
    """
    axes = np.linspace(0.2, 2.4, 56), np.linspace(-2.8, 0.8, 61), *[np.linspace(-5, 5, 21)] * count
    amplitude, alpha, *modes = grids = np.meshgrid(*axes, indexing="ij", sparse=True)
    model = amplitude[..., None] * (FEW.frequencies / 20) ** alpha[..., None]
    z = (FAINT - predict(model, *(mode[..., None] for mode in modes))) / NOISE
    density = np.where(is_limit, stats.norm.cdf(z), stats.norm.pdf(z) / NOISE).prod(axis=-1)
    density *= stats.norm.pdf(amplitude, 1, 2) * stats.norm.pdf(alpha, -0.5, 0.5)
    for mode in modes:
        density *= stats.norm.pdf(mode)
    means = np.array([(density * grid).sum() for grid in grids]) / density.sum()
    squares = np.array([(density * grid**2).sum() for grid in grids]) / density.sum()
    volume = np.prod([axis[1] - axis[0] for axis in axes])
    return np.log(density.sum() * volume), means[:3], np.sqrt(squares - means**2)[:3]


CASES = {
    "limits and a gain": (
        {"upper_limits": ARE_LIMITS, "calibration": ONE_GAIN},
        (1, lambda model, u: model * (1 + 0.1 * FIRST * u)),
    ),
    "gains integrated out": (
        {"calibration": [0.1, 0, 0, 0.2, 0]},
        (2, lambda m, u, v: m * (1 + 0.1 * np.eye(5)[0] * u + 0.2 * np.eye(5)[3] * v)),
    ),
    "a gain and an offset": (
        {"calibration": ONE_GAIN, "offsets": [0, 0, 0, 0, 0.2]},
        (2, lambda m, u, v: m * (1 + 0.1 * FIRST * u) + 0.2 * np.eye(5)[4] * v),
    ),
}
SLOW = ("nuts", "laplace", "svi")


@pytest.mark.one_in(3)
@pytest.mark.filterwarnings("ignore:.*approximation is poor")
@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in SLOW)]
)
@pytest.mark.parametrize("case", CASES)
def test_posteriors_agree_with_quadrature(case, method):
    options, modes = CASES[case]
    evidence, means, widths = on_a_grid(options.get("upper_limits", False), *modes)
    found = jm.sample(POWER_LAW, FEW, FAINT, NOISE, key=0, priors=PRIORS, method=method, **options)
    names, is_exact = ("a.amplitude", "a.alpha"), method in ("auto", "nuts")
    own = np.append(listed(found.mean, names), (found.gains[0] - 1) / 0.1)
    assert (abs(own - means) < (0.08 if is_exact else 0.35) * widths).all()
    own = np.append(listed(found.std, names), found.gain_errors[0] / 0.1)
    np.testing.assert_allclose(own, widths, rtol=0.06 if is_exact else 0.2)
    assert found.log_evidence == pytest.approx(evidence, abs=0.05 if is_exact else 0.15)
    assert found.converged or not is_exact


@pytest.mark.slow
def test_limits_alone_bound_an_amplitude_with_a_prior():
    model, priors = (
        POWER_LAW.with_pivots({"a.alpha": -0.5}),
        {"a.amplitude": dist.Uniform(0.0, 10.0)},
    )
    found = jm.sample(
        model, FEW, FAINT, NOISE, key=0, priors=priors, upper_limits=True, method="auto"
    )
    grid = np.linspace(0, 3, 3001)
    shape = (FEW.frequencies / 20) ** -0.5
    total = stats.norm.cdf((FAINT - grid[:, None] * shape) / NOISE).prod(axis=1).cumsum()
    expected = np.interp([0.5, 0.975], total / total[-1], grid)
    np.testing.assert_allclose(found.percentiles["a.amplitude"][2::2], expected, atol=0.04)
    with pytest.raises(jm.InputError, match="only upper limits"):
        jm.sample(model, FEW, FAINT, NOISE, key=0, upper_limits=True, method="auto")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*approximation is poor")
def test_laplace_under_vmap_gives_each_spectrum_its_own_gains():
    def gains(data):
        options = CASES["limits and a gain"][0] | {"priors": PRIORS, "method": "laplace"}
        return jm.sample(POWER_LAW, FEW, data, NOISE, key=0, **options).gains

    data = np.array([FAINT, FAINT * (1 + FIRST)])
    np.testing.assert_allclose(jax.vmap(gains)(data), list(map(gains, data)), rtol=1e-4)


@pytest.fixture(scope="module")
def sampled():
    sampler = PartSampler(method="auto", **CASES["limits and a gain"][0])
    return sampler.sample(Arguments(POWER_LAW, FEW, FAINT, NOISE, PRIORS, "I"))


def test_drawn_gains_are_printed_saved_and_applied(sampled, tmp_path):
    posterior = sampled
    assert "gain of 2 channels, 10 to 20 GHz" in repr(posterior) and posterior.offsets is None
    sky = posterior.predict(FEW)
    np.testing.assert_allclose(posterior.predict(), sky * posterior.gain_samples, rtol=1e-12)
    jm.io.save(posterior, tmp_path / "posterior.jmz")
    loaded = jm.io.load(tmp_path / "posterior.jmz")
    assert repr(loaded) == repr(posterior)
    np.testing.assert_array_equal(loaded.gain_samples, posterior.gain_samples)
    write_spectrum_posterior(tmp_path, sampled)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["gains"]["error"] == list(posterior.gain_errors)
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npz")["gains"], posterior.gain_samples)


def test_pixels_with_common_gains_are_not_sampled_apart():
    with pytest.raises(jm.InputError, match="common to all pixels"):
        jm.sample(POWER_LAW, FEW, np.c_[FAINT, FAINT], NOISE, key=0, calibration=0.1)


def lines_of(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_figures_draw_limits_and_the_model_with_its_gains(sampled):
    data = observed(0, np.repeat([1.08, 0.9, 1.05], 4))[1]
    result = jm.fit(MODEL, CHANNELS, data, SIGMA, upper_limits=IS_LIMIT, calibration=SHARED_GAINS)
    figure = plots.spectrum(result, data, SIGMA, upper_limits=IS_LIMIT)
    lines, model = lines_of(figure), result.gains * spectrum(listed(result.params))
    np.testing.assert_array_equal(lines["upper limit"], np.c_[NU, data][IS_LIMIT])
    np.testing.assert_allclose(lines["with gains"][:, 1], model, rtol=1e-6)
    expected = np.where(IS_LIMIT, np.nan, (data - model) / SIGMA)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected, atol=1e-4)
    lines = lines_of(plots.spectrum(sampled, FAINT, NOISE, upper_limits=ARE_LIMITS))
    assert len(lines["upper limit"]) == 3 and len(lines["with gains"]) == 5


@pytest.mark.parametrize("pixels", [1, 3])
def test_a_forecast_has_the_errors_of_noise_that_gains_and_offsets_correlate(pixels):
    sources = TRUTH[:, None] * np.random.default_rng(0).uniform(0.9, 1.1, (5, pixels))
    signal = np.transpose([spectrum(own) for own in sources.T])
    offsets, excess = np.where(NU < 30, 0.05, 0), 1e-3 * signal * np.cos(NU)[:, None]
    jacobian = np.zeros((len(NU), pixels, 5, pixels))
    for row, pixel in np.ndindex(5, pixels):
        ends = [spectrum(sources[:, pixel] + k * 1e-5 * np.eye(5)[row]) for k in (1, -1)]
        jacobian[:, pixel, row, pixel] = (ends[0] - ends[1]) / 2e-5
    jacobian, ones = jacobian.reshape(signal.size, -1), np.ones((pixels, pixels))
    noise = np.kron(SHARED_GAINS, ones) * np.outer(signal, signal) + np.kron(
        np.diag(offsets**2), ones
    )
    precision = np.linalg.inv(noise + np.diag(np.repeat(SIGMA**2, pixels)))
    covariance = np.linalg.inv(jacobian.T @ precision @ jacobian)
    bias = covariance @ jacobian.T @ precision @ excess.ravel()
    left = excess.ravel() - jacobian @ bias

    def forecast(calibration):
        params = dict(zip(NAMES, sources, strict=True))
        options = {"calibration": calibration, "offsets": offsets, "truth": signal + excess}
        return jm.analysis.forecast(MODEL, CHANNELS, params, SIGMA, **options)

    found = forecast(SHARED_GAINS)
    np.testing.assert_allclose(listed(found.errors).ravel(), np.diag(covariance) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(listed(found.bias).ravel(), bias, rtol=1e-5)
    assert found.chi2.sum() == pytest.approx(left @ precision @ left, rel=1e-5)
    assert (found.gain_errors < 0.1).all() and "offset at 5 GHz" in repr(found)


@pytest.mark.slow
def test_a_forecast_of_a_map_has_a_gradient_along_the_calibration():
    params = dict(zip(NAMES, TRUTH[:, None] * [[1.0, 1.1]], strict=True))

    def error(rms):
        found = jm.analysis.forecast(MODEL, CHANNELS, params, SIGMA, calibration=rms)
        return found.errors["dust.beta"][0]

    expected = (error(0.0501) - error(0.0499)) / 2e-4
    assert jax.grad(error)(0.05) == pytest.approx(expected, rel=1e-4)
