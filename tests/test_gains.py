"""Fits with calibration errors: gains and offsets, of one spectrum or common to many."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units
from hypothesis import given, strategies as st
from photometry import (
    CHANNELS,
    IS_LIMIT,
    MODEL,
    NAMES,
    NU,
    SHARED_GAINS,
    SIGMA,
    TRUTH,
    assert_agrees,
    listed,
    minimum,
    observed,
    root_of,
    spectrum,
)
from scipy import stats

import jaxmoments as jm
from jaxmoments._likelihood import Arguments
from jaxmoments._likelihood._calibration import as_roots
from jaxmoments.bayes._parts import PartSampler
from jaxmoments.cli.output._summary import write_spectrum_fit
from jaxmoments.fitting._parts import PartFitter
from jaxmoments.fitting._sharing import estimate_shared

GAINS = np.repeat([1.08, 0.9, 1.05], 4)
DATA, CENSORED = observed(0, GAINS)
OFFSETS = np.where(np.isin(NU, (23, 353)), 0.2, 0)
SOURCES = TRUTH * np.array([[1, 1, 1, 1, 1], [3, 0.8, 0.5, 1, 0.9], [0.5, 1.1, 4, 1, 1.2]])
SKY = np.transpose([GAINS * spectrum(source) for source in SOURCES])
SKY += OFFSETS[:, None] + SIGMA[:, None] * np.random.default_rng(0).normal(size=SKY.shape)


def assert_as_scipy(result, data, calibration, offsets=0 * NU, is_limit=False, shares_beta=False):
    """All pixels, gains and offsets are fitted at once, as one dense problem."""
    data = data.reshape(len(NU), -1)
    roots = [root_of(c if c.ndim == 2 else np.diag(c**2)) for c in (calibration, offsets)]
    places = np.arange(5 * data.shape[1]).reshape(-1, 5)
    if shares_beta:
        places[:, 3] = 3
    places = np.unique(places, return_inverse=True)[1].reshape(-1, 5)
    count = places.max() + 1
    modes = np.eye(count + sum(root.shape[1] for root in roots))
    to_gains, to_offsets = map(np.matmul, roots, np.split(modes[count:], [roots[0].shape[1]]))

    def predict(values):
        sky = np.transpose([spectrum(own) for own in values[places]])
        return sky * (1 + to_gains @ values)[:, None] + (to_offsets @ values)[:, None]

    start = np.zeros(len(modes))
    start[places] = SOURCES[: len(places)]
    arguments = data, SIGMA[:, None], np.reshape(is_limit, (-1, 1))
    best, covariance, objective = minimum(predict, start, *arguments, lambda v: v[count:])
    assert result.converged.all()
    assert np.sum(result.objective) == pytest.approx(objective, abs=1e-5)
    assert np.sum(result.chi2) == pytest.approx(objective, abs=1e-5)
    for pixel, own in enumerate(places):
        found = (listed(named).reshape(5, -1)[:, pixel] for named in (result.params, result.errors))
        assert_agrees(*found, best[own], block := covariance[np.ix_(own, own)])
        scale = np.outer(*[np.diag(block) ** 0.5] * 2)
        matrix = result.covariance.reshape(5, 5, -1)[..., pixel]
        np.testing.assert_allclose(matrix / scale, block / scale, atol=3e-3)
    assert_agrees(
        result.gains, result.gain_errors, 1 + to_gains @ best, to_gains @ covariance @ to_gains.T
    )
    if offsets.any():
        expected = to_offsets @ best, to_offsets @ covariance @ to_offsets.T
        assert_agrees(result.offsets, result.offset_errors, *expected)


@pytest.fixture(scope="module")
def fitted():
    return jm.fit(MODEL, CHANNELS, DATA, SIGMA, calibration=SHARED_GAINS)


def test_gains_that_instruments_share(executor):
    result = jm.fit(MODEL, CHANNELS, DATA, SIGMA, calibration=SHARED_GAINS)
    assert_as_scipy(result, DATA, SHARED_GAINS)
    assert result.dof == len(NU) - 5 and result.offsets is None


@pytest.mark.slow
def test_independent_gains_with_offsets_limits_and_a_gap():
    rms, data = np.where(NU > 1000, 0, 0.1), np.where(NU == 11, np.nan, CENSORED)
    options = {"calibration": rms, "offsets": 1e3 * OFFSETS * units.mJy, "upper_limits": IS_LIMIT}
    result = jm.fit(MODEL, CHANNELS, data, SIGMA, **options)
    assert_as_scipy(result, data, rms, OFFSETS, IS_LIMIT)
    assert (result.gains[-1], result.gain_errors[-1]) == (1, 0)


def test_one_gain_for_all_channels_is_an_error_of_the_amplitudes_alone():
    """Gains on the data would bias them low (Peelle's puzzle)."""
    plain = jm.fit(MODEL, CHANNELS, DATA, SIGMA)
    result = jm.fit(MODEL, CHANNELS, DATA, SIGMA, calibration=np.full((12, 12), 0.3**2))
    scales = listed(plain.params) * [1, 0, 1, 0, 0]
    expected = listed(plain.params), plain.covariance + 0.3**2 * np.outer(scales, scales)
    assert_agrees(listed(result.params), listed(result.errors), *expected)
    assert jm.fit(MODEL, CHANNELS, DATA, SIGMA, calibration=0.0).params == plain.params


def test_pixels_have_their_gains_and_offsets_in_common():
    options = {"calibration": SHARED_GAINS, "offsets": OFFSETS, "debias": False}
    result = jm.fit(MODEL, CHANNELS, SKY, SIGMA, **options)
    assert_as_scipy(result, SKY, SHARED_GAINS, OFFSETS)
    assert "offset at 353 GHz" in repr(result)

    spoilt = np.c_[NU * np.nan, np.where(NU == 70, np.inf, DATA), SKY]
    with pytest.warns(UserWarning, match="1 of 5 pixels"):
        others = jm.fit(MODEL, CHANNELS, spoilt, SIGMA, **options)
    np.testing.assert_allclose(others.gains, result.gains, rtol=1e-9)
    np.testing.assert_allclose(listed(others.errors)[:, 2:], listed(result.errors), rtol=1e-9)


def test_parts_of_a_map_give_the_fit_of_the_whole(monkeypatch):
    sky, options = np.tile(SKY, 2), {"calibration": SHARED_GAINS, "offsets": OFFSETS}
    whole, fitter = jm.fit(MODEL, CHANNELS, sky, SIGMA, **options), PartFitter(**options)
    maps = sky[:, :3], sky[:, 3:], SKY * np.nan
    parts = [fitter.with_shared((MODEL, CHANNELS, own, SIGMA, {}, "I")) for own in maps]
    parts = [part._replace(first=first) for part, first in zip(parts, (0, 3, 6), strict=True)]

    def sweep(function):
        return jax.tree.map(lambda *own: sum(own), *map(function, parts))

    pivots = estimate_shared(parts[0], 6, sweep, fitter.settings, False)
    first, _, empty = (fitter.fit_about(part, pivots) for part in parts)
    np.testing.assert_allclose(listed(first.errors), listed(whole.errors)[:, :3], rtol=1e-7)
    monkeypatch.setattr("jaxmoments.fitting._sharing._shared._MOST_IN_A_PIECE", 100)
    in_pieces = jm.fit(MODEL, CHANNELS, sky, SIGMA, **options)
    np.testing.assert_allclose(in_pieces.covariance, whole.covariance, rtol=1e-7)
    for field in ("gains", "gain_errors", "offsets", "offset_errors"):
        for result in (empty, in_pieces):
            np.testing.assert_allclose(getattr(result, field), getattr(whole, field), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["local", jm.fitting.GlobalSearch(starts=4)])
@pytest.mark.parametrize("shared", [None, {"dust.beta": "sky"}])
def test_common_gains_with_shared_parameters_limits_and_a_search(shared, search):
    options = {"calibration": SHARED_GAINS, "upper_limits": NU == 3000, "search": search}
    result = jm.fit(MODEL, CHANNELS, SKY, SIGMA, shared=shared, debias=False, **options)
    assert_as_scipy(result, SKY, SHARED_GAINS, is_limit=NU == 3000, shares_beta=bool(shared))


@pytest.mark.slow
def test_gains_link_regions_that_would_be_fitted_apart():
    """A region of one pixel is no constraint."""
    shared = {"dust.beta": np.arange(3)}
    result = jm.fit(
        MODEL, CHANNELS, SKY, SIGMA, shared=shared, calibration=SHARED_GAINS, debias=False
    )
    assert_as_scipy(result, SKY, SHARED_GAINS)


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA, SKY], ids=["spectrum", "map"])
def test_an_optimiser_and_a_bounded_prior_keep_the_minimum(data):
    options = {"calibration": SHARED_GAINS, "penalty": lambda params: 0.0}
    assert_as_scipy(jm.fit(MODEL, CHANNELS, data, SIGMA, **options), data, SHARED_GAINS)
    priors = {"*.amplitude": dist.Uniform(0.0, 200.0)}
    result = jm.fit(MODEL, CHANNELS, data, SIGMA, priors=priors, calibration=SHARED_GAINS)
    plain = jm.fit(MODEL, CHANNELS, data, SIGMA, calibration=SHARED_GAINS)
    np.testing.assert_allclose(result.gains, plain.gains, rtol=1e-4)


def test_under_vmap_each_spectrum_has_its_own_gains():
    each = jax.vmap(lambda d: jm.fit(MODEL, CHANNELS, d, SIGMA, calibration=SHARED_GAINS), 1)(SKY)
    for pixel in range(3):
        alone = jm.fit(MODEL, CHANNELS, SKY[:, pixel], SIGMA, calibration=SHARED_GAINS)
        np.testing.assert_allclose(each.gains[pixel], alone.gains, rtol=1e-9)
    assert "3 of 3 pixels: converged" in repr(each)


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA, SKY], ids=["spectrum", "map"])
def test_gradients_along_the_data_and_the_calibration(data):
    def outputs(scale, shift):
        moved = data + shift * (SIGMA * np.cos(NU)).reshape(-1, *[1] * (data.ndim - 1))
        result = jm.fit(
            MODEL, CHANNELS, moved, SIGMA, calibration=scale * SHARED_GAINS, tolerance=1e-14
        )
        own = result.params["dust.beta"], result.errors["dust.amplitude"], result.chi2
        return jax.numpy.array([*map(jax.numpy.sum, own), result.gains[0], result.gain_errors[5]])

    slopes = jax.jit(jax.jacrev(outputs, (0, 1)))(1.0, 0.0)
    for slope, (a, b) in zip(slopes, 1e-3 * np.eye(2), strict=True):
        expected = (outputs(1 + a, b) - outputs(1 - a, -b)) / 2e-3
        np.testing.assert_allclose(slope, expected, rtol=1e-3)


@pytest.mark.slow
def test_stokes_parameters_share_gains_and_have_their_own_offsets():
    data = SKY[:, :2] * [[1, -1]]
    model = MODEL.with_pivots({"radio.alpha": -0.8, "dust.beta": 1.7, "dust.temperature": 22.0})
    result = jm.fit(
        model, CHANNELS, data, SIGMA, stokes="QU", calibration=SHARED_GAINS, offsets=OFFSETS
    )
    root, where = root_of(SHARED_GAINS), np.flatnonzero(OFFSETS)
    shapes = np.transpose([spectrum([a, -0.8, 1 - a, 1.7, 22.0]) for a in (1, 0)])

    def predict(values):
        signal = shapes @ values[:4].reshape(2, 2) * (1 + root @ values[4:7])[:, None]
        signal[where] += 0.2 * values[7:].reshape(2, 2)
        return signal

    best, covariance, _ = minimum(predict, np.ones(11), data, SIGMA[:, None], prior=lambda v: v[4:])
    found = (own[where].ravel() / 0.2 for own in (result.offsets, result.offset_errors))
    assert_agrees(*found, best[7:], covariance[7:, 7:])
    found = (own["dust.amplitude"] for own in (result.params, result.errors))
    assert_agrees(*found, best[2:4], covariance[2:4, 2:4])
    assert "offset[U] at 23 GHz" in repr(result)


def test_hundreds_of_channels_cost_one_unknown_for_each_instrument():
    nu, instrument = np.geomspace(10, 1000, 400), np.arange(400) // 100
    gains, model = (
        np.array([1.02, 0.97, 1.0, 1.01])[instrument],
        jm.Model(a=jm.PowerLaw(-1.0, nu0=100.0)),
    )
    calibration = 0.03**2 * (instrument[:, None] == instrument[None])
    result = jm.fit(
        model, jm.Channels(nu, "Jy"), gains * (nu / 100) ** -0.7, 1e-4, calibration=calibration
    )
    np.testing.assert_allclose(result.gains / result.gains[0], gains / gains[0], rtol=1e-6)
    assert result.errors["a.amplitude"] == pytest.approx(0.03 / 2, rel=1e-2)
    assert repr(result).count("gain of 100 channels") == 4


@given(st.integers(0, 1000), st.integers(0, 12))
def test_the_root_of_a_covariance_has_its_rank(seed, rank):
    rng = np.random.default_rng(seed)
    factor = 0.01 * rng.normal(size=(12, rank)) * rng.uniform(size=(12, 1)) ** 3
    root = as_roots(CHANNELS, factor @ factor.T, None).get(".gain_modes", factor)
    assert root.shape == factor.shape
    np.testing.assert_allclose(root @ root.T, factor @ factor.T, atol=1e-15)
    rounded = as_roots(CHANNELS, np.float32(factor @ factor.T), None).get(".gain_modes", factor)
    np.testing.assert_allclose(rounded @ rounded.T, factor @ factor.T, atol=1e-8)


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        (np.full(11, 0.1), "has the shape"),
        (np.full(12, 5.0), "For 5% give 0.05"),
        (-OFFSETS, "no negative"),
        (NU * np.nan, "must be finite"),
        (np.triu(SHARED_GAINS), "symmetric"),
        (2 * SHARED_GAINS - 0.01 * np.eye(12), "negative eigenvalue"),
        (SHARED_GAINS - 0.01 * np.eye(12), "negative eigenvalue"),
    ],
)
def test_a_calibration_that_is_none_is_refused(calibration, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(MODEL, CHANNELS, DATA, SIGMA, calibration=calibration)


def test_too_many_gains_are_refused():
    channels = jm.Channels(np.geomspace(10, 1000, 300), "Jy")
    with pytest.raises(jm.InputError, match="limit"):
        jm.fit(MODEL, channels, np.ones(300), 1.0, calibration=0.1)


def test_gains_are_printed_saved_and_summarised(fitted, tmp_path):
    assert "gain of 4 channels, 70 to 353 GHz" in repr(fitted)
    jm.io.save(fitted, tmp_path / "fit.jmz")
    assert repr(jm.io.load(tmp_path / "fit.jmz")) == repr(fitted)
    write_spectrum_fit(tmp_path, fitted)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["gains"] == {"value": list(fitted.gains), "error": list(fitted.gain_errors)}
    assert summary["chi2_probability"] == pytest.approx(stats.chi2.sf(fitted.chi2, 7))


def test_the_probability_of_chi_square_is_uniform_with_gains():
    rng, root = np.random.default_rng(0), root_of(SHARED_GAINS)
    data = spectrum(TRUTH)[:, None] * (1 + root @ rng.normal(size=(3, 1000)))
    data += SIGMA[:, None] * rng.normal(size=data.shape)
    result = PartFitter(calibration=SHARED_GAINS).fit((MODEL, CHANNELS, data, SIGMA, {}, "I"))
    assert stats.kstest(result.chi2_probability, "uniform").pvalue > 0.01
    assert "poor" not in repr(result)


def test_a_fit_says_when_it_is_poor():
    values = observed(0)[0]
    chi2 = jm.fit(MODEL, CHANNELS, values, SIGMA).chi2

    def with_chance(chance):
        return SIGMA * np.sqrt(chi2 / stats.chi2.isf(chance, 7))

    fair, poor = (jm.fit(MODEL, CHANNELS, values, with_chance(p)) for p in (0.012, 0.00034))
    assert "probability 0.012;" in repr(fair) and "poor" not in repr(fair)
    assert "probability 0.00034;" in repr(poor) and "the fit is poor" in repr(poor)
    sigma = np.transpose([SIGMA] * 8 + [with_chance(1e-5)] * 2)
    assert "poor in 20% of the pixels" in repr(
        jm.fit(MODEL, CHANNELS, np.c_[(values,) * 10], sigma)
    )
    exact = jm.fit(
        MODEL, CHANNELS, np.where(np.isin(NU, (5, 23, 353, 857, 3000)), values, np.nan), SIGMA
    )
    assert np.isnan(exact.chi2_probability) and "probability" not in repr(exact)
    traced = jax.jit(lambda result: result.chi2_probability)(poor)
    assert traced == pytest.approx(0.00034, rel=1e-4)


@pytest.mark.slow
def test_the_posteriors_of_a_thousand_spectra_cover_the_truth():
    """With 10% gains, and a third of the data censored."""
    rng, count = np.random.default_rng(0), 1000
    truth = TRUTH[:, None] * rng.normal(1, 0.1, (5, count))
    priors = dict(zip(NAMES, map(dist.Normal, TRUTH, 0.1 * abs(TRUTH)), strict=True))
    priors = {name: prior for name, prior in priors.items() if "amplitude" not in name}
    sigma = spectrum(TRUTH)[:, None] / rng.lognormal(np.log(4.5), 0.9, (len(NU), count))
    gains = 1 + root_of(SHARED_GAINS) @ rng.normal(size=(3, count))
    data = gains * np.transpose(list(map(spectrum, truth.T))) + rng.normal(0, sigma)
    is_limit = data < 3 * sigma
    sampler = PartSampler(
        method="auto",
        keep_draws=False,
        upper_limits=is_limit,
        calibration=SHARED_GAINS,
        has_own_gains=True,
    )
    arguments = Arguments(MODEL, CHANNELS, np.maximum(data, 3 * sigma), sigma, priors, "I")
    found = sampler.sample(arguments)
    is_within = abs(listed(found.mean) - truth) < listed(found.std)
    assert is_limit.mean() == pytest.approx(1 / 3, abs=0.02) and found.converged.mean() > 0.99
    np.testing.assert_allclose(is_within.mean(axis=1), 0.68, atol=0.04)
    assert np.mean(abs(found.gains - gains) < found.gain_errors) == pytest.approx(0.68, abs=0.04)


@pytest.mark.slow
def test_sources_without_a_minimum_do_not_stop_the_others():
    rng, model = np.random.default_rng(0), jm.Model(dust=MODEL.components["dust"])
    signal = GAINS[:, None] * model.predict(
        CHANNELS, {"dust.amplitude": rng.lognormal(2, 1.5, 500)}
    )
    sigma = 3 + 0.05 * spectrum(TRUTH)
    data = signal + sigma[:, None] * rng.normal(size=signal.shape)
    is_limit, data = data < 3 * sigma[:, None], np.maximum(data, 3 * sigma[:, None])

    def fit(pixels, debias=False):
        options = {"upper_limits": is_limit[:, pixels], "calibration": SHARED_GAINS}
        return jm.fit(model, CHANNELS, data[:, pixels], sigma, debias=debias, **options)

    result = fit(slice(None))
    assert 0.3 < result.converged.mean() < 0.7
    alone = fit(result.converged)
    assert_agrees(result.gains, result.gain_errors, alone.gains, np.diag(alone.gain_errors**2))
    default = fit(slice(None), debias=True)
    assert 0.3 < default.converged.mean() < 0.7
    assert (abs(default.gains - GAINS) < 3 * default.gain_errors).all()


def test_gains_of_channels_at_one_frequency_are_told_apart():
    model, channels = jm.Model(cmb=jm.CMB()), jm.Channels([30.0, 30.0, 90.0], "uK_CMB")
    result = jm.fit(model, channels, np.array([9.0, 11.0, 10.0]), 0.1, calibration=0.1)
    for label in "at 30 GHz (channel 0)", "at 30 GHz (channel 1)", "at 90 GHz  ":
        assert f"gain {label}" in repr(result)


@pytest.mark.slow
def test_a_few_pixels_stay_near_their_joint_minimum():
    options = {"calibration": SHARED_GAINS, "upper_limits": NU == 3000}
    result, plain = (
        jm.fit(MODEL, CHANNELS, SKY, SIGMA, debias=d, **options) for d in (True, False)
    )
    assert result.objective.sum() - plain.objective.sum() < 0.1
    assert (result.gain_errors < 1.25 * plain.gain_errors).all()
