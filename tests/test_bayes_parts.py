import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot, rcParams
from scipy import stats

import jaxmoments as jm
from jaxmoments._kernels._mapping import map_pixels
from jaxmoments._likelihood import as_observations, pose
from jaxmoments._likelihood._objective import marginal_gradient, marginalise
from jaxmoments._likelihood._whitening import whiten
from jaxmoments.bayes._priors import is_realisable

NU = np.geomspace(15, 100, 6)
LOGS = np.log(NU / 30)
CHANNELS = jm.Channels(NU, "Jy")
MODEL = jm.Model(s=jm.PowerLaw(-1.0, order=3))
DATA = np.random.default_rng(0).normal(5 * np.exp(-1.2 * LOGS), 0.3)


def ours(point, data=DATA):
    amplitude, alpha, width, gain = point
    params, priors = (
        {"s.amplitude": amplitude, "s.alpha": alpha},
        {"s.omega_*": dist.Normal(0.1, width)},
    )
    gains = jnp.ones(6).at[2].set(gain)
    return jm.bayes.log_likelihood(MODEL, CHANNELS, data, 0.3, params, priors=priors, gains=gains)


def scipys(point):
    amplitude, alpha, width, gain = point
    plain = amplitude * np.exp(alpha * LOGS) * np.r_[1, 1, gain, 1, 1, 1]
    design = plain[:, None] * np.c_[LOGS**2 / 2, LOGS**3 / 6]
    covariance = 0.09 * np.eye(6) + width**2 * design @ design.T
    return stats.multivariate_normal(plain + 0.1 * design.sum(axis=1), covariance).logpdf(DATA)


def test_the_likelihood_and_its_gradient_against_scipy():
    point = np.array([5.2, -1.1, 0.4, 1.05])
    slopes = [(scipys(point + step) - scipys(point - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    with_an_empty_pixel = np.c_[DATA, np.full(6, np.nan)]
    value, gradient = jax.jit(jax.value_and_grad(lambda p: ours(p, with_an_empty_pixel).sum()))(
        point
    )
    assert value == pytest.approx(scipys(point), rel=1e-12)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-7)


def differences(function, point, step=1e-5):
    """Central ones, with the point's axis last."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in moves], -1)


def every_way(function, point):
    """The slopes of a function with a value for each pixel equal its differences."""
    expected = differences(jax.jit(function), point)
    assert np.abs(expected).max(axis=0).min() > 1e-3
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(function))(point), expected, rtol=1e-6, atol=1e-7)


def kernels(function, point):
    """How many a compiled value and gradient calls."""
    text = jax.jit(jax.value_and_grad(function)).lower(point).as_text()
    return text.count("stablehlo.custom_call")


def test_a_value_and_its_gradient_take_one_kernel(monkeypatch):
    monkeypatch.setenv("JAXMOMENTS_EXECUTOR", "native")
    point = np.array([5.2, -1.1, 0.4, 1.05])
    assert kernels(ours, point) == kernels(jax.jit(ours), point) == 1
    assert kernels(lambda p: ours(p, p[0] * DATA), point) == 2


@pytest.mark.slow
def test_second_derivatives_and_batches_against_scipy():
    point = np.array([5.2, -1.1, 0.4, 1.05])
    with_an_empty_pixel = np.c_[DATA, np.full(6, np.nan)]

    def total(point):
        return ours(point, with_an_empty_pixel).sum()

    expected = differences(lambda p: differences(scipys, p, 1e-4), point, 1e-4)
    for second in (jax.hessian(total), jax.jacrev(jax.grad(total))):
        np.testing.assert_allclose(jax.jit(second)(point), expected, rtol=1e-5)
    points = point[None] * np.array([[1.0], [1.02], [0.97]])
    slopes = [differences(scipys, own, 1e-6) for own in points]
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(points), slopes, rtol=1e-6)
    summed = jax.grad(lambda points: jax.vmap(total)(points).sum())
    np.testing.assert_allclose(summed(points), slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(total)(point), slopes[0], rtol=1e-6)


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("stokes", "linear", "is_correlated"),
    [("I", "profile", False), ("QU", "integrate", True), ("IQU", "profile", False)],
)
def test_slopes_along_maps_of_values_and_priors(stokes, linear, is_correlated):
    model = jm.Model(c=jm.CMB(), s=jm.PowerLaw(-1.0, order=2))
    rng = np.random.default_rng(2)
    data = rng.normal(DATA[:, None, None], 0.3, (6, len(stokes), 3))
    data[1, 0, 0] = np.nan
    data, ramp = data[:, 0] if stokes == "I" else data, np.array([1.0, 1.1, 0.8])
    sigma = jm.Covariance(0.09 * np.eye(6) + 0.02) if is_correlated else 0.3

    def density(point):
        amplitude, alpha, mean, width, cmb_width, gain = point
        params = {"s.amplitude": amplitude * ramp, "s.alpha": alpha}
        priors = {
            "s.omega_*": dist.Normal(mean * ramp, width),
            "c.amplitude": dist.Normal(0.0, cmb_width * ramp),
        }
        options = {"priors": priors, "stokes": stokes, "gains": gain, "linear": linear}
        return jm.bayes.log_likelihood(model, CHANNELS, data, sigma, params, **options)

    every_way(density, np.array([5.2, -1.1, 0.1, 0.4, 0.7, 1.05]))


@pytest.mark.parametrize("left_out", [(), ("s.amplitude",)], ids=["nothing linear", "amplitude"])
def test_slopes_along_given_moments(left_out):
    def density(point):
        params = dict(zip(MODEL.parameters, point, strict=True))
        given = {name: value for name, value in params.items() if name not in left_out}
        data = np.c_[DATA, 1.1 * DATA]
        return jm.bayes.log_likelihood(MODEL, CHANNELS, data, 0.3, given) + point[0]

    every_way(density, np.array([5.2, -1.1, 0.1, -0.05]))


def test_slopes_along_data_noise_frequencies_and_fixed_pivots():
    def density(point):
        alpha, scale, sigma, shift, pivot = point
        model = jm.Model(s=jm.PowerLaw(-1.0), t=jm.PowerLaw(pivot, fixed="alpha"))
        data, channels = scale * np.c_[DATA, 1.1 * DATA], jm.Channels(NU + shift, "Jy")
        return jm.bayes.log_likelihood(model, channels, data, sigma, {"s.alpha": alpha})

    point = np.array([-1.1, 1.0, 0.3, 0.5, 1.0])
    every_way(density, point)

    def along_alpha(point):  # the inner derivative is the quick one, and the outer is not
        return jax.jacrev(lambda alpha: density([alpha, *point[1:]]))(point[0])

    every_way(along_alpha, point)


@pytest.mark.parametrize("width", [1e-9, 1e7])
def test_slopes_along_a_prior_keep_their_digits_however_tight_or_wide(width):
    shape = np.exp(-1.1 * LOGS) / 0.3
    best, variance = shape @ DATA / 0.3 / (shape @ shape), 1 / (shape @ shape) + width**2
    model = jm.Model(s=jm.PowerLaw(-1.1, nu0=30.0, fixed="alpha"))

    def density(mean, width):
        priors = {"s.amplitude": dist.Normal(mean, width)}
        return jm.bayes.log_likelihood(model, CHANNELS, DATA, 0.3, {}, priors=priors)

    pull = (best - 4.0) / variance
    expected = pull, width * (pull**2 - 1 / variance)
    np.testing.assert_allclose(jax.grad(density, (0, 1))(4.0, width), expected, rtol=1e-10)


def test_empty_and_bad_pixels_have_no_slope(executor):
    data = np.c_[DATA, np.full(6, np.nan), np.r_[np.inf, DATA[1:]]]

    def density(alpha, gain):
        return jm.bayes.log_likelihood(
            jm.Model(s=jm.PowerLaw(-1.0)), CHANNELS, data, 0.3, {"s.alpha": alpha}, gains=gain
        )

    at = np.array([-1.1, np.nan, -1.1]), 1.0
    value, change = jax.jvp(density, at, (at[0], 1.0))
    assert value[1] == 0 and np.isnan(value[2]) and change[0] != 0 and not change[1:].any()
    along_alpha, along_gain = jax.grad(lambda *at: density(*at).sum(), (0, 1))(*at)
    assert along_alpha[0] != 0 and not along_alpha[1:].any()
    assert along_gain == pytest.approx(-1)  # a flat amplitude absorbs it, but for the volume


def test_linear_draws_have_the_fits_mean_and_errors():
    data, fixed = (
        np.repeat(DATA[:, None], 20_000, axis=1),
        jm.Model(s=jm.PowerLaw(-1.1, fixed="alpha")),
    )
    drawn = jm.bayes.draw_linear(
        jm.Model(s=jm.PowerLaw(-1.0)), CHANNELS, data, 0.3, {"s.alpha": -1.1}, key=jax.random.key(0)
    )
    shape = np.asarray(fixed.predict(CHANNELS, {"s.amplitude": 1.0}))
    expected = stats.norm(shape @ DATA / (shape @ shape), 0.3 / np.linalg.norm(shape))
    assert stats.kstest(drawn["s.amplitude"], expected.cdf).pvalue > 0.01


def test_what_cannot_be_integrated_is_named():
    with pytest.raises(jm.InputError, match=r"s\.alpha cannot be integrated out"):
        jm.bayes.log_likelihood(MODEL, CHANNELS, DATA, 0.3, {})


def posed(model, priors, stokes="I", nu=NU):
    channels = jm.Channels(nu, "Jy")
    data = np.random.default_rng(0).normal(size=(len(nu), len(stokes), 3))
    observations = as_observations(
        channels, data[:, 0] if stokes == "I" else data, 0.3, stokes, "absolute"
    )
    return pose(model, channels, observations, priors, stokes, "absolute")


@pytest.mark.parametrize(
    ("order", "stokes"),
    [(2, "I"), (2, "IQU"), (16, "I")],
    ids=["unrolled", "polarised", "in a loop"],
)
def test_the_samplers_gradient_equals_plain_differentiation(order, stokes):
    model = jm.Model(a=jm.PowerLaw(-1.0, order=2), b=jm.PowerLaw(1.0, order=order))
    form = {"I": "omega", "IQU": "coefficient"}[stokes]
    priors = {f"a.{form}_*": dist.Laplace(0.0, 1.0), f"b.{form}_*": dist.Normal(0.1, 0.3)}
    problem, inputs = posed(model, priors, stokes)
    point = np.random.default_rng(1).normal(size=(len(problem.rows), 3))

    def both_ways(problem, pixel):
        x, inputs = pixel
        data, values = whiten(problem, inputs), problem.split(x)
        marginal = marginalise(problem, inputs, data, values)
        plain = jax.grad(lambda x: marginalise(problem, inputs, data, problem.split(x))[0])(x)
        return problem.join(marginal_gradient(problem, inputs, data, values, marginal)), plain

    np.testing.assert_allclose(*map_pixels(both_ways, problem, (point, inputs)), rtol=1e-9)


def test_real_populations_are_realisable_and_the_bounds_are_sharp():
    model = jm.Model(d=jm.ModifiedBlackbody(order=4))
    problem, inputs = posed(model, {})
    rng = np.random.default_rng(0)
    emitters = {
        "d.beta": rng.normal(1.5, 0.2, (12, 50)),
        "d.temperature": rng.uniform(15, 25, (12, 50)),
    }
    found = {
        k: v[None] for k, v in jm.Population(model, emitters).moments().items() if "coef" not in k
    }
    assert is_realisable(problem, inputs, found).all()
    second, third = found["d.omega_beta2"], found["d.omega_beta3"]
    pearsons_bound = second**2 + third**2 / second
    assert not is_realisable(
        problem, inputs, found | {"d.omega_beta4": 0.999 * pearsons_bound}
    ).any()
    too_correlated = 1.001 * np.sqrt(second * found["d.omega_temperature2"])
    assert not is_realisable(
        problem, inputs, found | {"d.omega_beta1_temperature1": too_correlated}
    ).any()


def test_scatter_priors_have_the_mean_and_width_of_powers_of_the_offsets():
    model = jm.Model(d=jm.ModifiedBlackbody(order=3, fixed="beta"))
    priors = jm.bayes.scatter_priors(model, {"d.beta": 0.15, "d.temperature": 2.0})
    offsets = np.random.default_rng(0).normal(0, [0.15, 2 / 20], (1_000_000, 2))
    for label, index in model.components["d"].moments.items():
        prior, power = priors[f"d.omega_{label}"], np.prod(offsets ** np.array(index)[None], axis=1)
        assert prior.loc == pytest.approx(power.mean(), abs=0.005 * power.std())
        assert prior.scale == pytest.approx(power.std(), rel=0.02)
    with pytest.raises(jm.InputError, match=r"'d\.temperature' has moments too"):
        jm.bayes.scatter_priors(model, {"d.beta": 0.15})


def test_gaussian_closure_as_a_model_recovers_the_scatter():
    dust = jm.ModifiedBlackbody(order=4, variables={"temperature": "linear"})
    channels = jm.Channels(np.geomspace(30, 2000, 30), "MJy/sr")
    joint = dist.MultivariateNormal(
        np.array([1.6, 19.0]), np.array([[0.0025, -0.02], [-0.02, 1.0]])
    )
    sky = jm.Population.from_distributions(jm.Model(d=dust), {("d.beta", "d.temperature"): joint})
    closed = jm.Model(d=jm.model.GaussianScatter(dust, {"beta": 0.1, "temperature": 2.0}))
    truth = dict(zip(closed.parameters, (1.0, 1.6, 19.0, 0.05, 1.0, -0.4), strict=True))
    expansion = jm.Model(d=dust).predict(channels, sky.moments())
    np.testing.assert_allclose(closed.predict(channels, truth), expansion, rtol=1e-12)

    index = jm.model.GaussianScatter(jm.PowerLaw(-1.0, order=8), {"alpha": 0.3})
    result = jm.fit(jm.Model(s=index), CHANNELS, np.exp(-0.8 * LOGS + 0.02 * LOGS**2), 0.01)
    assert list(result.params.values()) == pytest.approx([1, -0.8, 0.2], rel=1e-6)


@pytest.mark.filterwarnings("ignore::jaxmoments.AccuracyWarning", "error:This figure")
def test_the_corner_plot_takes_any_name_and_leaves_pyplot_alone():
    model = jm.Model(**{"_$a^$": jm.PowerLaw(-1.0)})
    priors = {"*.alpha": dist.Normal(-1.0, 0.5)}
    posterior = jm.sample(model, CHANNELS, DATA, 0.3, priors=priors, key=0, method="laplace")
    before = pyplot.get_fignums(), rcParams.copy()
    both, one = jm.plots.corner(posterior), jm.plots.corner(posterior, names="_$a^$.alpha")
    for figure in (both, one):
        figure.savefig(io.BytesIO())
    assert (pyplot.get_fignums(), rcParams.copy()) == before
    pair, label = both.axes[2], " _\\$a^\\$\n"
    assert (pair.get_xlabel(), pair.get_ylabel()) == (label + "amplitude", label + "alpha")
    assert [axes.get_xlabel() for axes in one.axes] == [label + "alpha"]
    ends = np.percentile(posterior.samples["_$a^$.alpha"], [0.1, 99.9])
    np.testing.assert_allclose(pair.get_ylim(), ends)
