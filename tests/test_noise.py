"""Correlated noise, against dense generalised least squares."""

import jax
import numpy as np
import pytest
import skies
from scipy import linalg, optimize, stats

import jaxmoments as jm

pytestmark = pytest.mark.usefixtures("executor")

NU = np.array([30.0, 44.0, 70.0, 100.0, 143.0, 217.0])
CHANNELS = jm.Channels(NU, "uK_RJ")
MODEL = jm.Model(sync=jm.Synchrotron(), flat=jm.Synchrotron(0.0, fixed="beta"))
PIXELS = 12


def positive(rng, size, *batch):
    root = rng.normal(size=(*batch, size, size + 1))
    return root @ root.swapaxes(-1, -2) / size


def noise_of(between, rng):
    """What a user gives, and each pixel's dense matrix."""
    if between == "channels":
        matrix = positive(rng, len(NU))
        return matrix, [np.kron(matrix, np.eye(2))] * PIXELS
    if between == "stokes":
        blocks = positive(rng, 2, PIXELS, len(NU))
        return np.moveaxis(blocks, 0, -1), [linalg.block_diag(*pixel) for pixel in blocks]
    dense = positive(rng, 2 * len(NU), PIXELS)
    return np.moveaxis(dense, 0, -1).reshape(len(NU), 2, len(NU), 2, PIXELS), dense


def signal(x):
    return (np.outer((NU / 30) ** x[2], x[:2]) + x[3:]).ravel()


def simulate(between):
    rng = np.random.default_rng(0)
    matrix, dense = noise_of(between, rng)
    truth = np.array([100.0, -60.0, -2.8, 5.0, 3.0])
    data = np.array([rng.multivariate_normal(signal(truth), pixel) for pixel in dense]).T
    data[3, ::2] = np.nan
    return truth, data, matrix, dense


@pytest.mark.one_in(2)
@pytest.mark.parametrize("between", ["channels", "stokes", "both"])
def test_fits_and_likelihoods_match_dense_algebra(between):
    truth, data, matrix, dense = simulate(between)
    given = CHANNELS, data.reshape(len(NU), 2, PIXELS), jm.Covariance(matrix, between=between)
    result = jm.fit(MODEL, *given, stokes="QU")
    whole = jm.bayes.log_likelihood(MODEL, *given, result.params, stokes="QU")
    index = {"sync.beta": result.params["sync.beta"]}
    profile = jm.bayes.log_likelihood(MODEL, *given, index, stokes="QU", linear="profile")
    integral = jm.bayes.log_likelihood(MODEL, *given, index, stokes="QU")
    for pixel in range(PIXELS):
        seen = np.isfinite(data[:, pixel])
        own, covariance = data[seen, pixel], dense[pixel][np.ix_(seen, seen)]
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        found = optimize.least_squares(
            lambda x, r=root, d=own, s=seen: r @ (d - signal(x)[s]), truth, "3-point", ftol=1e-14
        )
        expected = np.linalg.inv(found.jac.T @ found.jac)
        values = np.hstack([result.params[name][..., pixel] for name in MODEL.parameters])
        assert (np.abs(values - found.x) < 1e-3 * np.sqrt(np.diag(expected))).all()
        np.testing.assert_allclose(result.covariance[..., pixel], expected, rtol=2e-3, atol=1e-7)
        assert result.chi2[pixel] == pytest.approx(2 * found.cost, abs=1e-6)

        peak = stats.multivariate_normal(signal(found.x)[seen], covariance).logpdf(own)
        linear = np.delete(found.jac, 2, axis=1)
        volume = -np.linalg.slogdet(linear.T @ linear / (2 * np.pi))[1] / 2
        assert [whole[pixel], profile[pixel]] == pytest.approx([peak, peak], abs=1e-6)
        assert integral[pixel] == pytest.approx(peak + volume, abs=1e-4)


def test_a_bad_matrix_fails_its_pixel_alone():
    _, data, matrix, _ = simulate("stokes")
    data = data.reshape(len(NU), 2, PIXELS)
    clean = jm.fit(MODEL, CHANNELS, data, jm.Covariance(matrix, between="stokes"), stokes="QU")
    matrix[0, 0, 1, 0] = matrix[0, 1, 0, 0] = 100
    matrix[0, 0, 1, 1] = np.nan
    matrix[0, 0, 1, 2] += 0.1
    with pytest.warns(UserWarning, match="3 of 12 pixels"):
        result = jm.fit(MODEL, CHANNELS, data, jm.Covariance(matrix, between="stokes"), stokes="QU")
    assert (result.status[:3] == jm.Status.BAD_INPUT).all()
    np.testing.assert_array_equal(result.params["sync.beta"][3:], clean.params["sync.beta"][3:])


@pytest.mark.slow
def test_the_posterior_follows_the_correlations():
    _, data, matrix, _ = simulate("channels")
    given = MODEL, CHANNELS, data[::2, 1], jm.Covariance(matrix / 100)
    priors = skies.priors({"sync.beta": (-3.0, 0.3)})
    best = jm.fit(*given, priors=priors)
    posterior = jm.sample(*given, priors=priors, key=jax.random.key(0))
    for name, error in best.errors.items():
        assert abs(posterior.mean[name] - best.params[name]) < 0.1 * error
        assert posterior.std[name] == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(5), r"must be \(channel, channel\), which is \(6, 6\)"),
        (np.ones((6, 6)), "not positive definite"),
        (np.eye(6) + np.eye(6, k=1) / 2, "symmetric"),
    ],
)
def test_a_bad_matrix_for_all_pixels_is_refused(matrix, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(MODEL, CHANNELS, np.ones(6), jm.Covariance(matrix))
