"""The parameters of any prior may be maps."""

import tomllib
from contextlib import nullcontext

import healpy
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms as tf
from runs import run, synchrotron, write_maps
from scipy import optimize, stats

import jaxmoments as jm
from jaxmoments import Status
from jaxmoments.cli.run_files._priors import run_priors
from jaxmoments.cli.run_files._schema import RunFile
from jaxmoments.io.runs import Data

NU = np.geomspace(30, 300, 5)
LOGS = np.log(NU / 100)
CHANNELS = jm.Channels(NU, "Jy")
MODEL = jm.Model(s=jm.PowerLaw(1.5, nu0=100.0))
UNSEEN, SIGMA = -1.6375e30, 0.1
A, B = np.array([1.0, 1.3, 0.6, 1.19]), np.array([0.4, 0.2, 0.3, 0.01])
DATA = np.exp(np.outer(LOGS, [1.2, 1.1, 1.25, 1.2]))


@pytest.fixture(autouse=True)
def without_validation():
    with numpyro.validation_enabled(False):
        yield


def fit(prior, data=DATA, **options):
    return jm.fit(MODEL, CHANNELS, data, SIGMA, priors={"s.alpha": prior}, **options)


def chi2(alpha, data, sigma=SIGMA):
    """With the amplitude at its best."""
    shapes = np.exp(np.multiply.outer(alpha, LOGS))
    amplitude = (shapes @ data / (shapes**2).sum(axis=-1))[..., None]
    return (((data - amplitude * shapes) / sigma) ** 2).sum(axis=-1)


def mixture(a, b):
    weights = dist.Categorical(np.stack([b, 1 - b], axis=-1))
    return dist.MixtureSameFamily(weights, dist.Normal(np.stack([a, a + 0.1], axis=-1), 0.3))


# Each with SciPy's logarithm of the density.
PRIORS = {
    "uniform": (lambda a, b: dist.Uniform(a, a + b), stats.uniform.logpdf),
    "log-normal": (
        lambda a, b: dist.LogNormal(a - 1, b),
        lambda x, a, b: stats.lognorm.logpdf(x, b, scale=np.exp(a - 1)),
    ),
    "truncated": (
        lambda a, b: dist.TruncatedNormal(a, b, low=1.15),
        lambda x, a, b: stats.truncnorm.logpdf(x, (1.15 - a) / b, np.inf, a, b),
    ),
    "Student": (lambda a, b: dist.StudentT(4, a, b), lambda x, a, b: stats.t.logpdf(x, 4, a, b)),
    "Laplace": (dist.Laplace, stats.laplace.logpdf),
    "transformed": (
        lambda a, b: dist.TransformedDistribution(dist.Uniform(), tf.AffineTransform(a, b)),
        stats.uniform.logpdf,
    ),
    "improper": (
        lambda a, b: dist.ImproperUniform(constraints.interval(a, a + b), (), ()),
        lambda x, a, b: stats.uniform.logpdf(x, a, b) + np.log(b),
    ),
    "mixture": (
        mixture,
        lambda x, a, b: np.log(
            b * stats.norm.pdf(x, a, 0.3) + (1 - b) * stats.norm.pdf(x, a + 0.1, 0.3)
        ),
    ),
}


@pytest.mark.one_in(2)
@pytest.mark.parametrize("name", PRIORS)
def test_each_pixel_has_scipys_minimum_unless_its_prior_is_bad(name):
    make, log_density = PRIORS[name]
    a, b = np.r_[A, np.nan, UNSEEN, 1.0], np.r_[B, 0.3, 0.3, -0.3]
    if name == "transformed":  # for which a negative scale is a reflection
        b[-1] = 0
    with pytest.warns(UserWarning, match=r"3 of 7 pixels, the first at \[4\].*a prior"):
        result = fit(make(a, b), np.c_[DATA, DATA[:, :3]])
    assert result.converged[:4].all() and (result.status[4:] == Status.BAD_INPUT).all()
    for pixel in range(4):
        grid = np.linspace(0.5, 2, 3001)
        for _ in range(4):
            objective = chi2(grid, DATA[:, pixel]) - 2 * log_density(grid, A[pixel], B[pixel])
            best, step = grid[objective.argmin()], grid[1] - grid[0]
            grid = np.linspace(best - step, best + step, 201)
        assert result.params["s.alpha"][pixel] == pytest.approx(best, abs=1e-6)
        assert result.objective[pixel] == pytest.approx(objective.min(), abs=1e-5)


@pytest.mark.slow
def test_a_search_and_a_solver_keep_to_each_pixels_bounds():
    expected = np.clip([1.2, 1.1, 1.25, 1.2], A, A + 1.5 * B)
    for options in ({"search": "global"}, {"penalty": lambda params: 0.0}):
        result = fit(dist.Uniform(A, A + 1.5 * B), **options)
        np.testing.assert_allclose(result.params["s.alpha"], expected, atol=1e-5)
        assert list(result.status == Status.AT_BOUND) == [False, True, True, False]


def test_maps_broadcast_as_a_normals_do():
    low = np.array([[1.3], [1.4]])
    result = fit(dist.Uniform(low, 2.0), DATA.reshape(5, 2, 2))
    np.testing.assert_array_equal(result.params["s.alpha"], np.broadcast_to(low, (2, 2)))
    result = fit(dist.Uniform(low[0], 2.0), DATA[:, :1], search="global")
    np.testing.assert_array_equal(result.params["s.alpha"], [1.3])


@pytest.mark.slow
def test_jit_and_vmap_take_the_prior_as_an_argument():
    prior = dist.Uniform(A, A + B)
    direct = fit(prior)
    for result in jax.jit(fit)(prior), jax.vmap(fit, (0, 1))(prior, DATA):
        np.testing.assert_allclose(result.params["s.alpha"], direct.params["s.alpha"], atol=1e-7)
        np.testing.assert_array_equal(result.status, direct.status)


@pytest.mark.one_in(2)
@pytest.mark.filterwarnings("ignore:1 of 5 pixels")
@pytest.mark.parametrize("name", ["Laplace", "transformed"])
def test_slopes_along_the_prior_are_not_spoilt_by_a_bad_pixel(name):
    def total(a, factor):
        prior = PRIORS[name][0](a, factor * np.r_[0.9 * B, 0.3])
        result = fit(prior, np.c_[DATA, DATA[:, 0]], tolerance=1e-12)
        return result.params["s.alpha"][:4].sum()

    a, h = np.r_[A, np.nan], 1e-4
    along_a, along_factor = jax.grad(total, (0, 1))(a, 1.0)
    differences = [(total(a + e, 1.0) - total(a - e, 1.0)) / (2 * h) for e in h * np.eye(5)]
    np.testing.assert_allclose(along_a, differences, atol=1e-5)
    difference = (total(a, 1 + h) - total(a, 1 - h)) / (2 * h)
    assert along_factor == pytest.approx(difference, abs=1e-5)


def test_each_stokes_parameter_has_its_own_bounds():
    model, amplitudes = MODEL.with_pivots({"s.alpha": 1.2}), np.array([[1, 2, 3], [-1, -2, -3.0]])
    data = np.exp(1.2 * LOGS)[:, None, None] * amplitudes
    low, high = np.array([[1.5], [-2.5]]), np.array([4.0, 1.8, 2.5])
    priors = {"s.amplitude": dist.Uniform(low, high)}
    result = jm.fit(model, CHANNELS, data, SIGMA, priors=priors, stokes="QU")
    np.testing.assert_allclose(result.params["s.amplitude"], np.clip(amplitudes, low, high))


def test_another_parameter_may_be_shared():
    low = np.array([1.1, 0.5, 1.2, 0.5])
    priors = {"s.amplitude": dist.Uniform(low, 3.0), "s.alpha": dist.Uniform(np.zeros(1), 2.0)}
    options = {"priors": priors, "shared": {"s.alpha": "sky"}, "debias": False}
    result = jm.fit(MODEL, CHANNELS, DATA, SIGMA, **options)
    best = optimize.least_squares(
        lambda x: (np.outer(np.exp(x[0] * LOGS), x[1:]) - DATA).ravel(),
        np.full(5, 1.5),
        bounds=(np.r_[0, low], 3),
        gtol=1e-14,
        ftol=1e-14,
    ).x
    np.testing.assert_allclose(result.params["s.alpha"], best[0], atol=1e-5)
    np.testing.assert_allclose(result.params["s.amplitude"], best[1:], atol=1e-5)


def test_a_forecast_is_that_of_each_pixel_alone():
    def forecast(alpha, a, b):
        params, priors = {"s.amplitude": 1.0, "s.alpha": alpha}, {"s.alpha": dist.StudentT(4, a, b)}
        return jm.forecast(MODEL, CHANNELS, params, SIGMA, priors=priors)

    a, b = np.array([1.19, 1.25, 1.2]), np.array([0.1, 0.3, -0.1])
    with pytest.warns(UserWarning):
        whole = forecast(np.full(3, 1.2), a, b)
    assert whole.status[2] == Status.BAD_INPUT
    for pixel in range(2):
        alone = forecast(1.2, a[pixel], b[pixel])
        assert whole.errors["s.alpha"][pixel] == pytest.approx(alone.errors["s.alpha"])
        assert whole.bias["s.alpha"][pixel] == pytest.approx(alone.bias["s.alpha"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmoments.AccuracyWarning")
@pytest.mark.parametrize("method", ["nuts", "laplace", "svi"])
def test_draws_follow_each_pixels_posterior(method):
    """Pixels have two bounds, one, or none that can be used."""
    low, high = np.array([1.0, 0.9, 1.05, 1.4]), np.array([1.4, 1.3, np.inf, 1.0])
    priors = {"s.alpha": dist.TruncatedNormal(A / 4 + 0.9, 0.1, low=low, high=high)}
    posterior = jm.sample(MODEL, CHANNELS, DATA, 0.2, priors=priors, key=0, method=method)
    assert posterior.flags[3] == jm.bayes.Flag.NO_FIT
    for pixel in range(3):
        draws = posterior.samples["s.alpha"][..., pixel]
        grid = np.linspace(low[pixel], min(high[pixel], 2), 2001)
        weights = np.exp(-chi2(grid, DATA[:, pixel], 0.2) / 2)
        weights *= stats.norm.pdf(grid, A[pixel] / 4 + 0.9, 0.1)
        assert low[pixel] <= draws.min() and draws.max() <= high[pixel]
        if method == "laplace":  # a Gaussian about the peak, which its transform keeps as median
            assert np.median(draws) == pytest.approx(grid[weights.argmax()], abs=0.1 * draws.std())
            continue
        weights /= np.linalg.norm(np.exp(np.outer(grid, LOGS)), axis=1)
        mean = np.average(grid, weights=weights)
        width = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        within = 0.1 if method == "nuts" else 0.3  # which is Gaussian in its coordinates
        assert draws.mean() == pytest.approx(mean, abs=within * width)
        assert draws.std() == pytest.approx(width, rel=within)


@pytest.mark.parametrize(
    ("entry", "prior"),
    [
        ('uniform = "two.fits"', lambda a, b: dist.Uniform(a, b)),
        ('uniform = ["two.fits", 2]', lambda a, _: dist.Uniform(a, 2.0)),
        ('log_normal = ["two.fits", 0.1]', lambda a, _: dist.LogNormal(a, 0.1)),
        ('half_normal = ["two.fits"]', lambda a, _: dist.HalfNormal(a)),
        ('half_normal = "two.fits"', lambda a, _: dist.HalfNormal(a)),
    ],
)
def test_a_run_file_reads_them(entry, prior):
    columns = np.r_[A, np.nan], np.r_[A + B, 1.0]
    keys = RunFile.model_construct(
        priors={"s.alpha": tomllib.loads(entry)}, data=Data.model_construct()
    )
    with numpyro.validation_enabled(True):
        found = run_priors(keys, MODEL, lambda _, k: columns[k - 1], lambda _: nullcontext())
    expected = prior(*columns)
    assert type(found["s.alpha"]) is type(expected)
    np.testing.assert_array_equal(found["s.alpha"].log_prob(1.195), expected.log_prob(1.195))


@pytest.mark.filterwarnings("ignore:.*are flagged")
@pytest.mark.usefixtures("in_a_new_folder", "without_figures")
def test_the_command_keeps_to_a_map_of_bounds():
    low = np.linspace(-2.9, -2.8, 48)
    healpy.write_map("low.fits", np.r_[UNSEEN, -1.0, low[2:]], dtype=float)
    text = write_maps(synchrotron(np.full((3, 48), 100.0), -3.0))
    summary = run(text + '[priors]\n"sync.beta" = { uniform = ["low.fits", -2] }\n')
    assert summary["pixels"]["bad_input"] == 2
    found = healpy.read_map("out/maps/sync.beta.fits")
    np.testing.assert_allclose(np.delete(found - low, [0, 1, 7]), 0, atol=1e-6)


class Hidden(dist.Distribution):
    support = constraints.real
    pytree_data_fields = ("centre",)

    def __init__(self, centre):
        self.centre = centre
        super().__init__(centre.shape)

    def log_prob(self, value):
        return -((value - self.centre) ** 2) / B


def spin_moment():
    model = jm.Model(s=jm.PowerLaw(1.5, nu0=100.0, order=2))
    priors = {"s.omega_alpha2": dist.Laplace(0.0, np.array([[0.1], [0.2]]))}
    jm.fit(model, CHANNELS, np.stack([DATA, DATA], axis=1), SIGMA, priors=priors, stokes="QU")


def with_gaps():
    parts, halves = [dist.Uniform(A, 2.0), dist.Uniform(A + B, 2.0)], np.array([0.5, 0.5])
    fit(dist.MixtureGeneral(dist.Categorical(halves), parts, support=constraints.real))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(dist.Uniform(A[:3], 2.0)), r"'s.alpha' has the shape \(3,\).*\(4,\)"),
        (lambda: fit(dist.Uniform(A, 2.0), shared={"s.alpha": "sky"}), "cannot be maps"),
        (lambda: fit(dist.FoldedDistribution(dist.Uniform(A, 2.0))), "folds a bounded"),
        (lambda: fit(Hidden(A)), "cannot be taken apart into pixels"),
        (spin_moment, "differs between Q and U"),
        (with_gaps, "different bounds"),
    ],
)
def test_what_cannot_be_a_map_is_refused(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
