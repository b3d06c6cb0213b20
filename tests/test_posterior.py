import warnings

import calibration
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxmoments as jm
from jaxmoments.bayes import Flag

NU = np.array([15.0, 20.0, 30.0, 45.0, 70.0, 100.0])
LOGS = np.log(NU / 30)
CHANNELS = jm.Channels(NU, "Jy")
POWER = jm.Model(s=jm.PowerLaw(-1.0))
ALPHA = {"s.alpha": dist.Uniform(-2.0, 0.0)}
# A faint pixel, whose index reaches the prior's bounds, and a bright one.
DATA = np.random.default_rng(0).normal(np.exp(-1.2 * LOGS)[:, None] * np.array([[0.8, 30.0]]), 1.0)


def assert_follows(draws, grid, density):
    """Kolmogorov's distance, for about as many independent draws as there are."""
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    distance = stats.kstest(np.ravel(draws), lambda x: np.interp(x, grid, cumulative)).statistic
    assert distance < 2.5 / np.sqrt(np.size(draws))


@pytest.mark.parametrize("method", ["nuts", "laplace", "auto"])
def test_a_linear_model_matches_the_closed_form(method):
    model = jm.Model(s=jm.PowerLaw(-1.0, order=2, fixed="alpha"))
    mean, width = np.array([1.0, 0.0, 0.5]), np.array([3.0, 1.0, 0.2])
    names = ["s.amplitude", "s.coefficient_alpha1", "s.coefficient_alpha2"]
    priors = dict(zip(names, map(dist.Normal, mean, width), strict=True))
    posterior = jm.sample(
        model, CHANNELS, DATA, 0.5, priors=priors, key=0, stokes="QU", draws=5000, method=method
    )
    design = np.exp(-LOGS)[:, None] * np.c_[np.ones(6), LOGS, LOGS**2 / 2]
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.diag(width**-2))
    for stokes, data in enumerate(DATA.T):
        best = covariance @ (design.T @ data / 0.25 + mean / width**2)
        draws = np.array([posterior.samples[name][..., stokes].ravel() for name in names])
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws - best[:, None])
        np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=4 / np.sqrt(20_000))
        np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=5 / np.sqrt(20_000))
    marginal = stats.multivariate_normal(
        design @ mean, design * width[None] ** 2 @ design.T + np.eye(6) / 4
    )
    assert posterior.log_evidence == pytest.approx(marginal.logpdf(DATA.T).sum(), abs=1e-9)
    assert posterior.predict().shape == (4, 5000, 6, 2)
    assert "s.amplitude[U]" in str(posterior)


def sample(data=DATA, **options):
    return jm.sample(POWER, CHANNELS, data, 1.0, **{"priors": ALPHA, "key": 0} | options)


@pytest.fixture(scope="module")
def posterior():
    return sample(draws=4000)


def on_a_grid(data):
    amplitude, alpha = np.linspace(-5, 35, 2001), np.linspace(-2, 0, 1001)[1::2]
    signal = amplitude[:, None, None] * np.exp(alpha[:, None] * LOGS)
    return amplitude, alpha, np.exp(stats.norm.logpdf(data, signal).sum(axis=-1)) / 2


@pytest.mark.slow
@pytest.mark.parametrize("pixel", [0, 1])
def test_a_non_linear_model_matches_a_grid(posterior, pixel):
    amplitude, alpha, density = on_a_grid(DATA[:, pixel])
    assert_follows(posterior.samples["s.amplitude"][..., pixel], amplitude, density.sum(axis=1))
    assert_follows(posterior.samples["s.alpha"][..., pixel], alpha, density.sum(axis=0))
    evidence = np.log(density.sum() * 0.02 * 0.004)
    assert (
        abs(posterior.log_evidence[pixel] - evidence)
        < 4 * posterior.log_evidence_error[pixel]
        < 0.04
    )


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_approximations_are_right_or_flagged(posterior, method):
    data = np.c_[30 * np.exp(-2.05 * LOGS), DATA[:, 1]]  # the first lies against a bound
    with warnings.catch_warnings(action="ignore"):
        found = sample(data, method=method)
    if method == "laplace":
        assert found.flags[0] == Flag.POOR_APPROXIMATION
    elif found.converged[0]:
        exact = sample(data)
        assert abs(found.mean["s.alpha"] - exact.mean["s.alpha"])[0] < 0.3 * exact.std["s.alpha"][0]
    assert found.converged[1]
    for name, std in posterior.std.items():
        assert found.mean[name][1] == pytest.approx(posterior.mean[name][1], abs=0.1 * std[1])
        assert found.std[name][1] == pytest.approx(std[1], rel=0.1)


def test_the_same_key_gives_the_same_draws_whatever_the_other_pixels_hold():
    first = sample().samples["s.amplitude"]
    np.testing.assert_array_equal(sample(key=jax.random.key(0)).samples["s.amplitude"], first)
    assert not np.any(sample(key=1).samples["s.amplitude"] == first)
    with pytest.warns(jm.AccuracyWarning, match="In 1 of 2 pixels, there are no data"):
        spoilt = sample(np.c_[np.full(6, np.inf), DATA[:, 1]])
    np.testing.assert_array_equal(spoilt.samples["s.amplitude"][..., 1], first[..., 1])
    assert spoilt.flags[0] == Flag.NO_FIT and np.isnan(spoilt.mean["s.alpha"][0])


def test_only_summaries():
    done = []
    summary = sample(keep_draws=False, progress=done.append)
    np.testing.assert_array_equal(summary.mean["s.alpha"], sample().mean["s.alpha"])
    assert sum(done) == pytest.approx(2)
    with pytest.raises(AttributeError, match="keep_draws=True"):
        _ = summary.samples


def test_diagnostics_agree_with_arviz(posterior):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    exported = posterior.to_arviz()
    for name in POWER.parameters:
        np.testing.assert_allclose(arviz.rhat(exported)[name], posterior.r_hat[name], rtol=1e-6)
        np.testing.assert_allclose(arviz.ess(exported)[name], posterior.ess[name], rtol=0.03)


def test_pareto_k_recovers_a_known_tail():
    from jaxmoments.bayes._diagnostics import pareto_k

    shapes = np.array([0.2, 0.5, 0.9])
    weights = stats.genpareto(shapes).rvs((4, 100_000, 3), random_state=0)
    np.testing.assert_allclose(pareto_k(np.log(weights.reshape(-1, 3).T)), shapes, atol=0.1)


def test_predictions(posterior):
    draws = {name: value[..., 1, None] for name, value in posterior.samples.items()}
    signal = posterior.predict(pixel=1)
    np.testing.assert_allclose(signal, draws["s.amplitude"] * np.exp(draws["s.alpha"] * LOGS))
    noisy = posterior.predict(sigma=NU, key=jax.random.key(0))[..., 1]
    np.testing.assert_allclose((noisy - signal).std(axis=(0, 1)), NU, rtol=0.03)


@pytest.mark.slow
def test_comparison(posterior):
    def flat_spectrum(data, **options):
        return jm.sample(
            jm.Model(s=jm.PowerLaw(-1.0, fixed="alpha", **options)), CHANNELS, data, 1.0, key=0
        )

    simple = flat_spectrum(DATA)
    comparison = jm.bayes.compare({"fixed": simple, "free": posterior})
    odds = simple.log_evidence - posterior.log_evidence
    np.testing.assert_allclose(comparison.probability[0], special.expit(odds))
    assert comparison.probability[1, 1] > 0.99
    assert "Bayes factor" in str(comparison)
    with pytest.raises(jm.InputError, match="different data"):
        jm.bayes.compare({0: flat_spectrum(DATA + 1), 1: posterior})
    with pytest.raises(jm.InputError, match=r"s\.coefficient_alpha1 must have a prior"):
        jm.bayes.compare({0: flat_spectrum(DATA, order=1), 1: posterior})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "auto"])
def test_realisable_moments_match_a_grid(method):
    model = jm.Model(s=jm.PowerLaw(-1.0, order=2))
    priors = {"s.alpha": dist.Normal(-1.0, 0.3), "s.omega_*": dist.Normal(0.0, 0.3)}
    data = np.c_[
        10 * np.exp(-LOGS) * (1 - 0.05 * LOGS**2), 1e3 * np.exp(-LOGS) * (1 - 0.4 * LOGS**2)
    ]
    with pytest.warns(jm.AccuracyWarning, match="In 1 of 2 pixels, the data leave almost no room"):
        found = jm.sample(
            model,
            CHANNELS,
            data,
            1.0,
            priors=priors,
            key=0,
            realisable=True,
            draws=500,
            method=method,
        )
    amplitude, alpha = np.linspace(6, 13, 100), np.linspace(-1.6, -0.4, 100)
    omega = np.linspace(0, 1, 401)[1::2]
    a, b, w = np.ix_(amplitude, alpha, omega)
    chi2 = sum(
        (d - a * np.exp(b * x) * (1 + w * x**2 / 2)) ** 2
        for d, x in zip(data[:, 0], LOGS, strict=True)
    )
    density = np.exp(-0.5 * (chi2 + ((b + 1) / 0.3) ** 2 + (w / 0.3) ** 2))
    assert_follows(found.samples["s.omega_alpha2"][..., 0], omega, density.sum(axis=(0, 1)))
    assert_follows(found.samples["s.alpha"][..., 0], alpha, density.sum(axis=(0, 2)))
    assert found.samples["s.omega_alpha2"][..., 0].min() > 0


@pytest.mark.slow
def test_two_minima_are_visited_in_proportion_or_flagged():
    mirrored = jm.Component(
        lambda nu, root: jnp.exp(-(root**2) * jnp.log(nu)), {"root": 1.0}, nu0=30.0
    )
    data = np.exp(-LOGS)[:, None] * np.array([[8.0, 200.0]])
    with pytest.warns(jm.AccuracyWarning, match="In 1 of 2 pixels"):
        found = jm.sample(
            jm.Model(s=mirrored),
            CHANNELS,
            data,
            1.0,
            priors={"s.root": dist.Normal(0.4, 1.0)},
            key=0,
        )
    assert list(found.flags) == [0, Flag.MISSED_MINIMUM]
    assert np.mean(found.samples["s.root"][..., 0] > 0) == pytest.approx(
        special.expit(0.8), abs=0.04
    )


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "auto"])
def test_simulation_based_calibration(method):
    p_values, flags = calibration.p_values(128, 100, method=method)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values
    assert not np.any(flags & ~Flag.R_HAT.value)  # which is noisy in so few draws


def test_improper_posteriors_are_refused():
    with pytest.raises(jm.InputError, match=r"improper: the data do not bound s\.alpha\. Give it"):
        sample(np.array([3.0, 0.5, 0, 0, 0, 0]), priors={}, method="laplace")
    with pytest.warns(jm.AccuracyWarning, match=r"In 1 of 2 pixels, .* not bound .*s\.alpha"):
        partly = sample(np.c_[[3.0, 0.5, 0, 0, 0, 0], DATA[:, 1]], priors={}, method="laplace")
    assert list(partly.flags) == [Flag.IMPROPER, 0]
    twins = jm.Model(a=jm.PowerLaw(-1.0, fixed="alpha"), b=jm.Synchrotron(fixed="beta"))
    with pytest.raises(jm.InputError, match=r"degenerate: a\.amplitude, b\.amplitude"):
        jm.sample(twins, CHANNELS, DATA, 1.0, key=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"draws": 1.5}, "whole number"),
        ({"key": "zero"}, "one JAX key"),
        ({"realisable": True, "method": "svi"}, 'needs method="nuts"'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jm.InputError, match=message):
        sample(**options)
