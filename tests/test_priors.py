"""Every NumPyro distribution means what it means in NumPyro, or is refused."""

import inspect

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units
from hypothesis import given, settings, strategies as st
from numpyro.distributions import constraints, transforms as tf
from scipy import stats

import jaxmoments as jm
from jaxmoments import Status, analysis

NU = np.geomspace(30, 300, 5)
LOGS = np.log(NU / 100)
CHANNELS = jm.Channels(NU, "Jy")
MODEL = jm.Model(s=jm.PowerLaw(1.5, nu0=100.0))


def fit(prior, truth, sigma=0.02, **options):
    data = np.exp(np.multiply.outer(LOGS, truth))
    return jm.fit(MODEL, CHANNELS, data, sigma, priors={"s.alpha": prior}, **options)


def chi2(alpha, truth, sigma):
    """With the amplitude at its best."""
    shapes, data = np.exp(np.multiply.outer(alpha, LOGS)), np.exp(LOGS * truth)
    amplitude = (shapes @ data / (shapes**2).sum(axis=-1))[..., None]
    return (((data - amplitude * shapes) / sigma) ** 2).sum(axis=-1)


def moved(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def flat(constraint):
    return dist.ImproperUniform(constraint, (), ())


HALVES, REAL = dist.Categorical(np.array([0.4, 0.6])), (-np.inf, np.inf)
# Each with SciPy's twin; or else with its bounds, and then NumPyro's own density is the reference.
CASES = {
    "AsymmetricLaplace": ((1.2, 0.1, 2.0), stats.laplace_asymmetric(2.0, 1.2, 0.1)),
    "AsymmetricLaplaceQuantile": ((1.2, 0.05, 0.3), REAL),
    "Beta": ((1.0, 3.0), stats.beta(1, 3)),
    "BetaProportion": ((0.5, 6.0), stats.beta(3, 3)),
    "Cauchy": ((1.2, 0.5), stats.cauchy(1.2, 0.5)),
    "Chi2": ((2.0,), stats.chi2(2)),
    "Dagum": ((2.0, 3.0, 1.0), stats.burr(3, 2)),
    "DoublyTruncatedPowerLaw": ((-2.0, 0.8, 1.7), stats.truncpareto(1, 1.7 / 0.8, scale=0.8)),
    "Exponential": ((2.0,), stats.expon(scale=0.5)),
    "FoldedDistribution": ((dist.Normal(1.0, 0.7),), stats.foldnorm(1 / 0.7, scale=0.7)),
    "Gamma": ((1.0, 2.0), stats.gamma(1, scale=0.5)),
    "Gompertz": ((0.5, 1.0), stats.gompertz(0.5)),
    "Gumbel": ((1.2, 0.5), stats.gumbel_r(1.2, 0.5)),
    "HalfCauchy": ((1.0,), stats.halfcauchy()),
    "HalfNormal": ((1.0,), stats.halfnorm()),
    "ImproperUniform": ((constraints.interval(1.3, 1.7), (), ()), (1.3, 1.7)),
    "InverseGamma": ((3.0, 2.0), stats.invgamma(3, scale=2)),
    "Kumaraswamy": ((2.0, 1.0), stats.beta(2, 1)),
    "Laplace": ((1.2, 0.03), stats.laplace(1.2, 0.03)),
    "LeftTruncatedDistribution": ((dist.Laplace(1.2, 0.05), 1.0), (1.0, np.inf)),
    "LeftTruncatedGamma": ((dist.Gamma(3.0, 2.0), 1.0), (1.0, np.inf)),
    "Levy": ((0.2, 1.0), stats.levy(0.2, 1.0)),
    "LogNormal": ((0.0, 0.5), stats.lognorm(0.5)),
    "LogUniform": ((1e-20, 1.7), stats.loguniform(1e-20, 1.7)),
    "Logistic": ((1.2, 0.3), stats.logistic(1.2, 0.3)),
    "LowerTruncatedPowerLaw": ((-2.5, 0.8), stats.pareto(1.5, scale=0.8)),
    "MixtureGeneral": ((HALVES, [dist.Normal(1.0, 0.5), dist.Laplace(1.2, 0.1)]), REAL),
    "MixtureSameFamily": ((HALVES, dist.Gamma(np.array([2.0, 5.0]), 2.0)), (0, np.inf)),
    "Normal": ((1.2, 0.1), stats.norm(1.2, 0.1)),
    "Pareto": ((0.8, 2.0), stats.pareto(2, scale=0.8)),
    "RelaxedBernoulliLogits": ((3.0, 0.5), (0, 1)),
    "RightTruncatedDistribution": (
        (dist.Normal(1.0, 0.5), 1.5),
        stats.truncnorm(-np.inf, 1, 1, 0.5),
    ),
    "RightTruncatedGamma": ((dist.Gamma(3.0, 2.0), 1.5), (0, 1.5)),
    "SoftLaplace": ((1.2, 0.3), stats.hypsecant(1.2, 0.3)),
    "StudentT": ((3.0, 1.2, 0.3), stats.t(3, 1.2, 0.3)),
    "TransformedDistribution": (
        (dist.Uniform(), tf.AffineTransform(1.3, 0.4)),
        stats.uniform(1.3, 0.4),
    ),
    "TruncatedPolyaGamma": ((), (0, 2.5)),
    "TwoSidedTruncatedDistribution": (
        (dist.Normal(1.0, 0.5), 0.5, 1.5),
        stats.truncnorm(-1, 1, 1, 0.5),
    ),
    "TwoSidedTruncatedGamma": ((dist.Gamma(3.0, 2.0), 0.5, 1.5), (0.5, 1.5)),
    "Uniform": ((1.3, 1.7), stats.uniform(1.3, 0.4)),
    "VonMises": ((1.0, 4.0), stats.vonmises(4, 1.0)),
    "Weibull": ((1.0, 1.5), stats.weibull_min(1.5)),
}
PRIORS = {
    n: (getattr(dist, n)(*given), twin) for n, (given, twin) in CASES.items() if hasattr(dist, n)
}
PRIORS |= {
    "exp of uniform": (
        moved(dist.Uniform(0.0, 0.5), tf.ExpTransform()),
        stats.loguniform(1, np.exp(0.5)),
    ),
    "reflected": (moved(dist.Exponential(2.0), tf.AffineTransform(1.6, -1.0)), (-np.inf, 1.6)),
    "stretched beta": (
        moved(dist.Beta(1.0, 2.0), tf.AffineTransform(-1.0, 2.4)),
        stats.beta(1, 2, -1, 2.4),
    ),
    "composed": (
        moved(dist.Uniform(), tf.ComposeTransform([tf.ExpTransform(), tf.PowerTransform(-1.0)])),
        stats.loguniform(1 / np.e, 1),
    ),
    "log-Laplace": (
        moved(dist.Laplace(0.2, 0.03), tf.ExpTransform()),
        stats.loglaplace(1 / 0.03, scale=np.exp(0.2)),
    ),
    "positive": (flat(constraints.positive), (0, np.inf)),
    "less than": (flat(constraints.less_than(1.0)), (-np.inf, 1.0)),
    "masked": (dist.Uniform(1.3, 1.7).mask(False), (1.3, 1.7)),
    "expanded": (dist.Uniform(1.3, 1.7).expand(()).to_event(0), stats.uniform(1.3, 0.4)),
    "unvalidated": (dist.Exponential(2.0, validate_args=False), stats.expon(scale=0.5)),
}


def scipy_minima(prior, twin, truth, sigma):
    """Each local minimum on a fine grid, polished."""
    (low, high), log_density = (
        (twin, prior.log_prob) if type(twin) is tuple else (twin.support(), twin.logpdf)
    )
    grid = np.linspace(max(low, -3) + 1e-11, min(high, 3.1) - 1e-11, 4001)

    def objective(alpha):
        with jax.numpy_rank_promotion("allow"):
            return chi2(alpha, truth, sigma) - 2 * np.asarray(log_density(alpha))

    values = np.r_[np.inf, np.nan_to_num(objective(grid), nan=np.inf), np.inf]
    for dip in np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])):
        ends = grid[max(dip - 1, 0)], grid[min(dip + 1, 4000)]
        for _ in range(5):
            finer = np.linspace(*ends, 41)
            place = np.argmin(objective(finer))
            ends = finer[max(place - 1, 0)], finer[min(place + 1, 40)]
        yield finer[place], min(finer[place] - low, high - finer[place]) < 1e-9


@pytest.mark.one_in(15)
@pytest.mark.filterwarnings("ignore:This runs on XLA")
@pytest.mark.parametrize("name", PRIORS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_each_distribution_gives_scipys_minimum(name, seed):
    rng, (prior, twin) = np.random.default_rng(seed), PRIORS[name]
    truths = np.r_[rng.uniform(-0.5, 2.2, 3), rng.normal(1.2, 0.02), -0.3]
    result = fit(prior, truths, sigma := rng.uniform(0.02, 0.1))
    assert result.converged.all()
    for pixel, truth in enumerate(truths):
        found, error = result.params["s.alpha"][pixel], result.errors["s.alpha"][pixel]
        value, is_on_bound = min(
            scipy_minima(prior, twin, truth, sigma), key=lambda own: abs(own[0] - found)
        )
        assert abs(found - value) < 1e-3 * error
        assert (result.status[pixel] == Status.AT_BOUND) == is_on_bound


class Forgetful(dist.Distribution):
    support = constraints.real

    def __init__(self):
        self.centre = 1.0
        super().__init__()

    def log_prob(self, value):
        return -((value - self.centre) ** 2)


REFUSED = [
    (lambda: dist.Delta(1.5), "`fixed`"),
    (lambda: dist.Unit(0.0), "continuous distribution of one number"),
    (lambda: dist.HurdleGamma(0.3, 2.0, 1.0), "continuous distribution of one number"),
    (lambda: dist.HurdleLogNormal(0.3, 0.0, 1.0), "continuous distribution of one number"),
    (lambda: dist.LeftCensoredDistribution(dist.Normal(), True), "continuous distribution"),
    (
        lambda: dist.MixtureGeneral(
            HALVES,
            [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)],
            support=constraints.interval(0.0, 3.0),
        ),
        "different bounds",
    ),
    (
        lambda: dist.MixtureGeneral(
            HALVES, [dist.Normal(), dist.HalfNormal()], support=constraints.real
        ),
        "different bounds",
    ),
    (lambda: dist.FoldedDistribution(dist.Uniform(1.0, 2.0)), "folds a bounded"),
    (lambda: moved(dist.Normal(), tf.AbsTransform()), "FoldedDistribution"),
    (lambda: dist.Uniform(1.7, 1.3, validate_args=False), "lower one first"),
    (lambda: dist.Uniform(10 * units.K, 30 * units.K, validate_args=False), "holds a quantity"),
    (Forgetful, "pytree_data_fields"),
]


@pytest.mark.parametrize(("make", "message"), REFUSED)
def test_what_has_no_plain_density_is_refused(make, message):
    try:
        prior = make()
    except AttributeError as lack:
        if lack.obj is not dist:
            raise
        pytest.skip(f"this NumPyro has no {lack.name}")
    with pytest.raises(jm.InputError, match=message):
        fit(prior, 1.0)


def test_no_distribution_of_numpyro_is_left_out():
    """All others are of several numbers or of whole ones, wrap those above, or have atoms."""
    others = (
        "Bernoulli Binomial CAR Categorical Censored Circulant Copula Delta Dirichlet Discrete "
        "Euler Expanded GaussianRandom GaussianState Geometric Hurdle Independent LKJ Masked "
        "Matrix Multi Ordered Poisson Projected Sine Unit Wishart Zero"
    ).split()
    classes = inspect.getmembers(
        dist, lambda own: inspect.isclass(own) and issubclass(own, dist.Distribution)
    )
    left = {name for name, _ in classes if not any(word in name for word in others)}
    assert left - CASES.keys() == {"Distribution"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ImproperUniform", "TransformedDistribution", "Uniform"])
def test_a_bound_is_reached_exactly_however_it_is_called(name):
    prior = PRIORS[name][0]
    results = [
        fit(prior, 1.0),
        jax.jit(lambda prior: fit(prior, 1.0))(prior),
        fit(prior, 1.0, search="global"),
        fit(prior, np.ones(3), shared={"s.alpha": "sky"}),
    ]
    for result in results:
        assert np.all(result.params["s.alpha"] == 1.3) and np.all(result.status == Status.AT_BOUND)


def test_a_positive_amplitude_ends_at_zero():
    model, priors = MODEL.with_pivots({"s.alpha": 1.0}), {"s.amplitude": flat(constraints.positive)}
    result = jm.fit(model, CHANNELS, -3 * np.exp(LOGS), 0.1, priors=priors)
    assert (result.params["s.amplitude"], result.status) == (0, Status.AT_BOUND)


@pytest.mark.slow
def test_a_minimum_at_a_kink_is_converged_and_moves_with_the_kink():
    def alpha(centre, **options):
        result = fit(dist.Laplace(centre, 0.003), np.full(2, 1.21), 0.1, **options)
        return result.params["s.alpha"][0], result.status[0]

    for options in ({}, {"shared": {"s.alpha": "sky"}}):
        assert alpha(1.2, **options) == (1.2, Status.CONVERGED)
        assert jax.grad(alpha, has_aux=True)(1.2, **options)[0] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TransformedDistribution", "ImproperUniform"])
def test_draws_stay_within_the_true_bounds(name):
    data, priors = np.exp(1.2 * LOGS), {"s.alpha": PRIORS[name][0]}
    draws = jm.sample(MODEL, CHANNELS, data, 0.2, priors=priors, key=0).samples["s.alpha"]
    grid = np.linspace(1.3, 1.7, 2001)
    weights = np.exp(-chi2(grid, 1.2, 0.2) / 2) / np.linalg.norm(
        np.exp(np.outer(grid, LOGS)), axis=1
    )
    assert draws.min() >= 1.3 and draws.max() <= 1.7
    assert draws.mean() == pytest.approx(np.average(grid, weights=weights), abs=0.1 * draws.std())


def test_a_population_has_the_true_bounds_too():
    spread = {"s.alpha": PRIORS["TransformedDistribution"][0], "s.amplitude": 1.0}
    found = jm.Population.from_distributions(MODEL.with_order(2), spread).moments()
    assert (found["s.alpha"], found["s.omega_alpha2"]) == pytest.approx((1.5, 0.4**2 / 12))


def forecast(prior, alpha, sigma):
    params = {"s.amplitude": 1.0, "s.alpha": alpha}
    return jm.forecast(MODEL, CHANNELS, params, sigma, priors={"s.alpha": prior})


@pytest.mark.parametrize(
    ("name", "alpha", "sigma"),
    [
        ("Uniform", 1.5, 2.0),
        ("Uniform", 1.0, 0.01),
        ("positive", -0.1, 0.01),
        ("Laplace", 1.21, 0.1),
    ],
)
def test_a_forecast_says_where_a_bound_or_a_kink_matters(name, alpha, sigma):
    with pytest.warns(jm.AccuracyWarning, match=r"For s\.alpha,.* bound.*`sample`"):
        assert forecast(PRIORS[name][0], alpha, sigma).status == Status.AT_BOUND


def test_a_forecast_far_from_the_bounds_is_that_without_them():
    bounded, free = (
        forecast(own, 1.5, 0.01) for own in (dist.Uniform(1.3, 1.7), flat(constraints.real))
    )
    assert bounded.status == Status.CONVERGED
    assert bounded.errors["s.alpha"] == pytest.approx(free.errors["s.alpha"])


@pytest.fixture(scope="module")
def negative_r():
    channels, power = jm.Channels([90.0, 150.0], "uK_CMB"), 1 / np.arange(1.0, 201)
    windows, ones = analysis.band_windows([30, 100, 200]), np.ones((2, 2, 1))
    signal = power * (1 - 0.01 * 30)
    expected = ones * signal + np.eye(2)[..., None] * 1e-3
    values = ones * (windows @ signal[: windows.shape[-1]])[None, None]
    data = analysis.BandPowers(channels, values, windows, expected=expected)
    dust = jm.ModifiedBlackbody(fixed=("beta", "temperature"))
    return analysis.TensorLikelihood(
        jm.Model(dust=dust), data, lensing=power, tensor=30 * power, fixed="a_lens"
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (flat(constraints.real), -0.01),
        (flat(constraints.positive), 0.0),
        (moved(dist.Uniform(), tf.AffineTransform(0.002, 1.0)), 0.002),
        (dist.Gamma(1.0, 2.0), 0.0),
        (dist.Laplace(0.0, 1e-6), 0.0),
    ],
)
def test_r_keeps_to_its_prior(negative_r, prior, expected):
    result = negative_r.fit(priors={"r": prior})
    assert result.converged and result.params["r"] == pytest.approx(expected, abs=1e-7)
