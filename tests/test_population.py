import healpy
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats

import jaxmoments as jm
from jaxmoments import moments

CHANNELS = jm.Channels(np.geomspace(30, 900, 12), "uK_RJ")
DUST = jm.Model(dust=jm.ModifiedBlackbody(order=4))
SKY_WIDE = jm.Model(dust=jm.ModifiedBlackbody(1.6, 19.0, order=4, fixed=("beta", "temperature")))
POWER = jm.Model(s=jm.PowerLaw(-1.0, order=6))


def layers(seed, shape=(5, 3)):
    rng = np.random.default_rng(seed)
    ranges = {"dust.amplitude": (1, 3), "dust.beta": (1.4, 1.7), "dust.temperature": (17, 23)}
    return {name: rng.uniform(*ends, shape) for name, ends in ranges.items()}


def assert_same(left, right, **tolerances):
    assert left.keys() == right.keys()
    for name in left:
        np.testing.assert_allclose(
            left[name], right[name], **{"atol": 1e-13} | tolerances, err_msg=name
        )


@given(st.integers(0, 2**31))
def test_moments_are_weighted_averages(seed):
    weight, beta, temperature = layers(seed).values()
    found = jm.Population(DUST, layers(seed)).moments()
    mean_beta, mean_temperature = (
        np.average(beta, 0, weight),
        1 / np.average(1 / temperature, 0, weight),
    )
    np.testing.assert_allclose(found["dust.amplitude"], weight.sum(axis=0))
    np.testing.assert_allclose(found["dust.temperature"], mean_temperature, rtol=1e-13)
    for label, (k, m) in DUST.components["dust"].moments.items():
        powers = (beta - mean_beta) ** k * (mean_temperature / temperature - 1) ** m
        np.testing.assert_allclose(
            found[f"dust.omega_{label}"], np.average(powers, 0, weight), atol=1e-15
        )


@given(st.integers(0, 2**31))
def test_a_change_of_pivot_is_exact_both_ways(seed):
    population = jm.Population(DUST, layers(seed))
    local, sky_wide = population.moments(), population.moments(SKY_WIDE)
    assert_same(DUST.change_pivot(local, SKY_WIDE), sky_wide)
    assert_same(SKY_WIDE.change_pivot(sky_wide, DUST), local)
    np.testing.assert_allclose(sky_wide["dust.omega_beta1"], local["dust.beta"] - 1.6, atol=1e-14)


def aged(nu, slope, cutoff):
    return nu**slope * jnp.exp(-nu / cutoff)


WEIGHTINGS = {
    "signal elsewhere": jm.ModifiedBlackbody(nu0=100.0),
    "emissivity": jm.ModifiedBlackbody(weight="emissivity"),
    "moving pivot": jm.ModifiedBlackbody(weight="emissivity", nu0="thermal"),
    "number": jm.ModifiedBlackbody(weight="number"),
}


def errors_by_order(population, target):
    exact = population.spectrum(CHANNELS)
    model = target.with_order(4)
    found = population.moments(model, unit=CHANNELS.unit)
    (label,) = model.components

    def up_to(order):
        high = [k for k, index in model.components[label].moments.items() if sum(index) > order]
        return {name: v for name, v in found.items() if name.partition("_")[2] not in high}

    return [np.abs(model.predict(CHANNELS, up_to(n)) / exact - 1).max() for n in (0, 2, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHTINGS)
def test_every_weighting_converges_to_the_exact_spectrum(name):
    errors = errors_by_order(jm.Population(DUST, layers(0)), jm.Model(dust=WEIGHTINGS[name]))
    assert errors[2] < errors[1] / 10 < errors[0] / 100


@pytest.mark.slow
def test_a_users_sed_and_ions_converge_too():
    user = jm.Component(
        aged, {"slope": -0.7, "cutoff": 900.0}, nu0=30.0, variables={"cutoff": "inverse"}
    )
    cases = [
        (user, {"c.slope": [-0.8, -0.7, -0.65], "c.cutoff": [800, 900, 1100]}),
        (jm.model.IonicFreeFree(500.0), {"c.nu_ff": [300, 500, 700], "c.charge": [1, 2, 1]}),
    ]
    for component, samples in cases:
        model = jm.Model(c=component)
        errors = errors_by_order(jm.Population(model, samples), model)
        assert errors[2] < errors[1] / 10 < errors[0] / 100


def test_samples_share_the_components_amplitude():
    model = jm.Model(cmb=jm.Blackbody())
    same = jm.Population(model, {"cmb.temperature": [2.7255] * 3})
    np.testing.assert_allclose(same.spectrum(CHANNELS), model.predict(CHANNELS, {}))


def test_moments_compose_with_jit_and_grad():
    def variance(alpha):
        return jm.Population(POWER, {"s.alpha": alpha}).moments()["s.omega_alpha2"]

    alpha = np.array([-1.0, -0.4, 0.2])
    np.testing.assert_allclose(
        jax.jit(jax.grad(variance))(alpha), 2 * (alpha + 0.4) / 3, atol=1e-14
    )


@pytest.mark.one_in(4)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Uniform(-2.0, 0.5), stats.uniform(-2, 2.5)),
        (dist.Gamma(3.0, 10.0), stats.gamma(3, scale=0.1)),
        (dist.TruncatedNormal(-1.0, 0.3, low=-1.2), stats.truncnorm(-2 / 3, np.inf, -1, 0.3)),
    ],
)
def test_distributions_against_quadrature(ours, theirs):
    population = jm.Population.from_distributions(POWER, {"s.amplitude": 2.0, "s.alpha": ours})
    found, ends = population.moments(), (theirs.support()[0], min(theirs.support()[1], 20))

    def average(function):
        return integrate.quad(lambda a: function(a) * theirs.pdf(a), *ends, epsabs=1e-13)[0]

    assert found["s.alpha"] == pytest.approx(theirs.mean(), rel=1e-9)
    assert found["s.omega_alpha6"] == pytest.approx(average(lambda a: (a - theirs.mean()) ** 6))
    assert population.spectrum(jm.Channels([90.0], "Jy"))[0] == pytest.approx(
        2 * average(lambda a: 3**a)
    )


def test_gaussian_indices_make_a_curved_power_law():
    population = jm.Population.from_distributions(POWER, {"s.alpha": dist.Normal(-0.9, 0.2)})
    curved = jm.Model(s=jm.model.CurvedPowerLaw(-0.9, 0.04))
    np.testing.assert_allclose(
        population.spectrum(CHANNELS), curved.predict(CHANNELS, {"s.amplitude": 1.0}), rtol=1e-12
    )


@pytest.mark.parametrize("fixed", [(), ("beta", "temperature")], ids=["local", "sky-wide"])
def test_gaussian_closure(fixed):
    dust = jm.ModifiedBlackbody(order=4, fixed=fixed, variables={"temperature": "fractional"})
    model = jm.Model(dust=dust)
    joint = dist.MultivariateNormal(np.array([1.6, 19.0]), np.array([[0.01, -0.1], [-0.1, 4.0]]))
    population = jm.Population.from_distributions(model, {("dust.beta", "dust.temperature"): joint})
    closed = model.gaussian_closure(population.moments(model.with_order(2)))
    assert_same(closed, population.moments())


@given(st.floats(0.1, 3))
def test_cumulants_of_a_poisson_distribution(rate):
    raw = {(k,): stats.poisson(rate).moment(k) for k in range(1, 5)}
    np.testing.assert_allclose(list(moments.to_cumulants(raw).values()), rate, rtol=1e-10)
    assert_same(moments.from_cumulants(dict.fromkeys(raw, rate)), raw)


def test_cumulants_are_the_log_polynomials_coefficients():
    population = jm.Population(POWER, {"s.alpha": [-1.1, -1.0, -0.8], "s.amplitude": [1, 3, 2]})
    found = population.moments()
    cumulants = moments.to_cumulants({(k,): found[f"s.omega_alpha{k}"] for k in range(2, 7)})
    params = {f"s.cumulant{k}": cumulants[k,] for k in range(2, 7)} | {"s.amplitude": 6.0}
    polynomial = jm.Model(s=jm.model.LogPolynomial(found["s.alpha"], degree=6))
    assert (
        moments.convergence(polynomial.predict(CHANNELS, params), population.spectrum(CHANNELS))
        < 1e-5
    )


@pytest.mark.parametrize("nest", [False, True])
def test_lowering_the_resolution_agrees_with_healpy(nest):
    maps = layers(0, 12 * 8**2)
    signal = np.array(DUST.predict(CHANNELS, maps))
    gaps = np.arange(768) % 7 == 0
    maps["dust.beta"][gaps], signal[:, gaps] = healpy.UNSEEN, healpy.UNSEEN
    population = jm.Population.from_maps(DUST, maps, 2, nest=nest)
    expected = healpy.ud_grade(signal, 2, order_in="NESTED" if nest else "RING")
    np.testing.assert_allclose(population.spectrum(CHANNELS), expected, rtol=1e-12)


def test_moment_maps_can_be_lowered_again_and_an_empty_pixel_stays_alone():
    maps = layers(0, 12 * 8**2)
    maps["dust.temperature"] = np.ma.array(maps["dust.temperature"], mask=np.arange(768) < 64)
    direct = jm.Population.from_maps(DUST, maps, 1, nest=True).moments()
    halfway = jm.Population.from_maps(DUST, maps, 4, nest=True).moments()
    assert_same(jm.Population.from_maps(DUST, halfway, 1, nest=True).moments(), direct)
    assert list(np.flatnonzero(np.isnan(direct["dust.beta"]))) == [0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Population(DUST, {"dust.bta": [1.0]}), "Did you mean 'dust.beta'"),
        (lambda: jm.Population(DUST, layers(0) | {"dust.beta": [1.0, 2.0]}), "do not match"),
        (lambda: jm.Population(DUST, {"dust.beta": []}), "no emitters"),
        (lambda: jm.Population(DUST, {}).moments(POWER), "Model of the components"),
        (lambda: jm.Population(DUST, {}).moments(jm.Model(dust=WEIGHTINGS["number"])), "`unit`"),
        (
            lambda: jm.Population(jm.Model(c=jm.GrayBody(9.0)), {}).moments(
                jm.Model(c=jm.FreeFree(nu0=100.0))
            ),
            "not the same SED",
        ),
        (
            lambda: DUST.change_pivot(
                {"dust.amplitude": 1.0, "dust.omega_beta2": 0.1},
                jm.Model(dust=jm.ModifiedBlackbody(variables={"temperature": "linear"})),
            ),
            "same SED, nu0, weight and variables",
        ),
        (
            lambda: jm.Population.from_distributions(
                DUST, {"dust.temperature": dist.Normal(20, 9)}
            ),
            "reaches zero.*Truncate",
        ),
        (
            lambda: jm.Population.from_distributions(DUST, {"dust.beta": dist.Cauchy(1.5, 0.1)}),
            "tails too heavy",
        ),
        (lambda: jm.Population.from_maps(DUST, layers(0, 48), 4), "up to the maps' 2"),
        (lambda: jm.Population.from_maps(DUST, layers(0, 50), 1), "whole HEALPix maps"),
        (lambda: moments.to_cumulants({2: 0.1}), "by its power of every parameter"),
        (lambda: jm.ModifiedBlackbody(nu0="thermal"), 'with weight="emissivity"'),
        (lambda: jm.GrayBody(3.0, weight="photons"), "Choose from: signal"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
