"""Shared parameters with a penalty and with the global search, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import jaxmoments as jm
from jaxmoments.fitting import GlobalSearch

NU, PIXELS = np.linspace(10, 100, 46), 6
CHANNELS, REGIONS = jm.Channels(NU, "Jy/sr"), np.arange(PIXELS) // 3


def line(nu, centre, width, xp=jnp):
    return xp.exp(-0.5 * ((nu - centre) / width) ** 2)


def sky(centres, widths=4.0):
    signal = np.linspace(8, 12, PIXELS) * line(NU[:, None], centres, widths, np)
    return np.random.default_rng(0).normal(signal, 1.0)


def fit(data, centre=50.0, **options):
    model = jm.Model(s=jm.Component(line, {"centre": centre, "width": 4.0}, nu0=None))
    priors = {"s.width": dist.Normal(4.0, 0.5), "s.amplitude": dist.Normal(10.0, 5.0)}
    return jm.fit(model, CHANNELS, data, 1.0, priors=priors | options.pop("priors", {}), **options)


def roughness(params, xp=jnp):
    return 3 * (xp.diff(params["s.amplitude"]) ** 2).sum()


def scipy_minimum(data, labels, start, penalty=lambda *_: 0, bounds=(None, None)):
    counts = [PIXELS, *(own.max() + 1 for own in labels)]

    def parts(x):
        return np.split(x, np.cumsum(counts)[:-1])

    def objective(x):
        amplitude, centre, width = parts(x)
        model = amplitude * line(NU[:, None], centre[labels[0]], width[labels[1]], np)
        priors = (((width - 4) / 0.5) ** 2).sum() + (((amplitude - 10) / 5) ** 2).sum()
        return ((data - model) ** 2).sum() + priors + penalty({"s.amplitude": amplitude}, np)

    first = np.r_[np.full(PIXELS, 10.0), start, np.full(counts[2], 4.0)]
    limits = [(None, None)] * PIXELS + [bounds] * counts[1] + [(None, None)] * counts[2]
    tight = {"ftol": 1e-15, "gtol": 1e-9}
    amplitude, centre, width = parts(
        optimize.minimize(
            objective, first, jac="3-point", bounds=limits, method="L-BFGS-B", options=tight
        ).x
    )
    return {"s.amplitude": amplitude, "s.centre": centre[labels[0]], "s.width": width[labels[1]]}


def assert_same(result, expected):
    assert result.converged.all()
    for name, value in expected.items():
        assert (np.abs(result.params[name] - value) < 0.01 * result.errors[name]).all(), name


OWN, ONE = np.arange(PIXELS), 0 * REGIONS
SEARCH = GlobalSearch(starts=12, ranges={"s.centre": (15.0, 95.0)})


@pytest.mark.slow
@pytest.mark.parametrize("upper", [np.inf, 51.0], ids=["free", "on a bound"])
def test_a_penalty_moves_the_shared_parameters_too(upper):
    data = sky(np.array([49.0, 52.0])[REGIONS])
    priors = {"s.centre": dist.Uniform(40.0, upper)} if upper < np.inf else {}
    result = fit(data, shared={"s.centre": REGIONS}, penalty=roughness, priors=priors)
    assert_same(result, scipy_minimum(data, (REGIONS, OWN), [50, 50], roughness, (40, upper)))
    np.testing.assert_array_equal(result.status == jm.Status.AT_BOUND, REGIONS * (upper < np.inf))
    assert len(np.unique(result.params["s.centre"])) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "centres"),
    [
        ((REGIONS, OWN), [22.0, 81.0]),
        ((REGIONS, ONE), [22.0, 81.0]),
        ((OWN, ONE), [22, 81, 35] * 2),
    ],
    ids=["regions apart", "regions with a common width", "pixels with a common width"],
)
def test_the_search_finds_lines_far_from_the_start(labels, centres):
    data = sky(np.array(centres, float)[labels[0]])
    shared = {
        n: own for n, own in zip(("s.centre", "s.width"), labels, strict=True) if own is not OWN
    }
    expected = scipy_minimum(data, labels, centres)
    assert_same(fit(data, shared=shared, search=SEARCH, debias=False), expected)
    found = fit(data, shared=shared, search=SEARCH)
    assert (abs(found.params["s.centre"] - expected["s.centre"]) < found.errors["s.centre"]).all()
    assert abs(fit(data, shared=shared).params["s.centre"] - np.array(centres)[labels[0]]).max() > 9


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda own: own, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_all_three_together(wrap):
    data = sky(np.array([22.0, 81.0])[REGIONS])
    options = {"shared": {"s.centre": REGIONS}, "search": SEARCH, "penalty": roughness}
    result = wrap(lambda data: fit(data, **options))(data)
    assert_same(result, scipy_minimum(data, (REGIONS, OWN), [22, 81], roughness))


@pytest.mark.slow
def test_a_label_that_ends_like_another_has_no_bearing_on_it():
    warm = jm.ModifiedBlackbody(np.linspace(1.4, 1.6, PIXELS), 40.0, fixed=("beta", "temperature"))
    model = jm.Model(**{"dust": jm.ModifiedBlackbody(fixed="temperature"), "warm dust": warm})
    channels = jm.Channels(np.geomspace(100, 3000, 8), "MJy/sr")
    data = model.predict(
        channels, {"dust.amplitude": 1, "dust.beta": 1.7, "warm dust.amplitude": 1}
    )
    result = jm.fit(model, channels, data, 0.01, shared={"dust.beta": "sky"})
    np.testing.assert_allclose(result.params["dust.beta"], 1.7, rtol=1e-6)


STIFFNESS = [100.0]


@pytest.mark.slow
def test_a_penalty_is_taken_as_it_is_at_each_call():
    def penalty(params):
        return STIFFNESS[0] * roughness(params)

    data = sky(50.0)
    stiff = fit(data, penalty=penalty).params
    STIFFNESS[0] = 0.0
    assert roughness(stiff) < roughness(fit(data, penalty=penalty).params) / 10
