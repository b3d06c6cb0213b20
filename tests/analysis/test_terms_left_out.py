"""That r allows for the terms which an expansion leaves out, on skies that no series has made."""

import bmodes
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from bmodes import CHANNELS, ELL, LENSING, NOISE, TENSOR, WINDOWS, field, power_law
from scipy import special

import jaxmoments as jm
from jaxmoments import analysis

pytestmark = pytest.mark.filterwarnings("ignore:The fit of band-powers is poor")

NU, TEMPLATES = np.asarray(CHANNELS.frequencies), {"lensing": LENSING, "tensor": TENSOR}
TO_CMB = np.asarray(jm.Channels(NU, "uK_RJ").factor_to("uK_CMB"))
DUST = jm.Model(dust=jm.ModifiedBlackbody(1.55, 20.0, nu0=353.0, fixed=["beta", "temperature"]))
AMPLITUDE, MODES = power_law(100.0, -0.5), (2 * ELL + 1) / (4 * np.pi)


def dust(beta=1.55, temperature=20.0):
    sed = TO_CMB * (NU / 353) ** (beta + 1) / np.expm1(0.04799243 * NU / temperature)
    return sed * np.expm1(0.04799243 * 353 / temperature) / 12.9


def sync(beta=-3.0):
    return TO_CMB * (NU / 30) ** beta


def varying(sed, amplitude=AMPLITUDE):
    """The spectra for `sed(g)` of a Gaussian field of unit rms, by Mehler's formula; its mean."""
    nodes, weights = special.roots_hermitenorm(21)
    seds = np.array([sed(g) for g in nodes]) * weights[:, None] / weights.sum()
    cosines, areas = special.roots_legendre(700)
    legendre = np.polynomial.legendre.legvander(cosines, len(ELL) - 1)
    function, correlation = (legendre @ (MODES * own) for own in (amplitude, field(1.0)))
    total = 0.0
    for n in range(9):
        part = special.eval_hermitenorm(n, nodes) @ seds / special.factorial(n) ** 0.5
        spectrum = 2 * np.pi * (areas * function * correlation**n) @ legendre
        total = total + np.outer(part, part)[..., None] * spectrum * (ELL >= 2)
    return total, seds.sum(axis=0)


def index_varies(rms):
    return varying(lambda g: dust(1.55 + rms * g))[0]


def band_powers(foregrounds, r=0.0):
    signal = foregrounds + LENSING + r * TENSOR
    return analysis.BandPowers(CHANNELS, signal @ WINDOWS.T, WINDOWS, expected=signal + NOISE)


def free(data, model, **options):
    return analysis.TensorLikelihood(model, data, **TEMPLATES, **options)


def laws(data, model, **options):
    return analysis.PowerLawLikelihood(model, data, **TEMPLATES, **options)


def pull(likelihood, r=0.0):
    best = likelihood.fit()
    return (best.params["r"] - r) / best.errors["r"]


@pytest.mark.parametrize("rms", [0.15, 0.2])
def test_an_index_that_varies_gives_no_false_r(rms):
    assert abs(pull(free(band_powers(index_varies(rms)), DUST.with_order(2)))) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("rms", [0.1, 0.15, 0.2])
@pytest.mark.parametrize("order", [2, {"beta": 2}])
def test_only_the_plain_truncation_is_biased(order, rms):
    data, model = band_powers(index_varies(rms), 0.002), DUST.with_order({"dust": order})
    assert pull(free(data, model, truncated=True), 0.002) > 0.7
    assert abs(pull(free(data, model), 0.002)) < 0.5
    assert free(data, model).fit().errors["r"] < 0.017 * rms


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [free, laws])
def test_where_nothing_varies_nothing_is_lost(likelihood):
    data, model = band_powers(index_varies(0.0)), DUST.with_order({"dust": {"beta": 2}})
    ours, plain = (likelihood(data, model, truncated=choice).fit() for choice in (False, True))
    assert ours.errors["r"] == pytest.approx(plain.errors["r"], rel=1e-3) and ours.dof == plain.dof


@pytest.mark.slow
@pytest.mark.parametrize("rms", [0.0, 0.2])
def test_the_error_is_the_scatter(rms):
    data, rng = band_powers(index_varies(rms), 0.003), np.random.default_rng(0)
    model, pulls, excess = DUST.with_order({"dust": {"beta": 2}}), [], []
    for _ in range(60):
        scatter = np.linalg.solve(data._root[..., 0], rng.normal(size=(9, 120, 1)))[..., 0].T
        best = free(data.with_values(data.values + data._as_matrices(scatter)), model).fit()
        pulls.append((best.params["r"] - 0.003) / best.errors["r"])
        excess.append(best.chi2 - best.dof)
    assert abs(np.mean(pulls)) < 0.5 and 0.75 < np.std(pulls) < 1.25 and abs(np.mean(excess)) < 20


SKIES = {
    "gaussian": lambda g: dust(1.55 + 0.2 * g),
    "skewed": lambda g: dust(1.55 + 0.15 * (np.exp(0.3 * g) - 1.046) / 0.321),
    "bounded": lambda g: dust(1.55 + 0.2 * np.tanh(g)),
    "temperature": lambda g: dust(1.55, 20 * np.exp(0.15 * g)),
    "anticorrelated": lambda g: dust(1.55 + 0.2 * g, 20 * np.exp(-0.12 * g)),
}


@pytest.mark.slow
@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("likelihood", [free, laws])
def test_other_distributions_and_parameters(likelihood, sky):
    """Also where the model expands the index alone."""
    model = DUST.with_order({"dust": {"beta": 2}})
    assert abs(pull(likelihood(band_powers(varying(SKIES[sky])[0]), model))) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 2])
def test_a_correlated_synchrotron_whose_index_varies_from_a_poor_start(order):
    amplitude = power_law(2.0, -0.8)
    (high, mean), (low, other) = (
        varying(SKIES["gaussian"]),
        varying(lambda g: sync(-3 + 0.2 * g), amplitude),
    )
    cross = np.outer(mean, other)[..., None] * 0.5 * np.sqrt(AMPLITUDE * amplitude)
    start = jm.Synchrotron(-3.0 if order else -3.4, nu0=30.0, order=order, fixed=["beta"][:order])
    model = jm.Model(**DUST.with_order(2).components, sync=start)
    assert abs(pull(free(band_powers(high + low + cross + cross.swapaxes(0, 1)), model))) < 0.5


@pytest.mark.slow
def test_an_sed_of_ones_own():
    def aged(nu, cut):
        return nu**3.5 * jnp.exp(-nu / cut)

    def sed(g):
        return TO_CMB * (NU / 353) ** 1.5 * np.exp((353 - NU) / (500 * np.exp(0.3 * g))) / 12.9

    component = jm.Component(
        aged, {"cut": 500.0}, nu0=353.0, order=2, fixed="cut", variables={"cut": "logarithmic"}
    )
    data, model = band_powers(varying(sed)[0]), jm.Model(dust=component)
    assert abs(pull(free(data, model))) < 0.5 < 1 < abs(pull(free(data, model, truncated=True)))


@pytest.mark.slow
def test_tied_spectra_allow_for_the_orders_above_theirs():
    data, model = band_powers(index_varies(0.2)), DUST.with_order({"dust": {"beta": 4}})
    assert abs(pull(free(data, model, tied=True))) < 0.5
    assert pull(free(data, model, tied=True, truncated=True)) > 1


@pytest.mark.slow
def test_power_laws_sum_a_gaussian_fields_terms():
    """The fields of this model end at twice the windows' reach, and so must the sky's."""
    windows = analysis.band_windows([2, 20, 40, 64])
    zeros, lmax = np.zeros((15, 15, 64)), 126
    data = analysis.BandPowers(CHANNELS, zeros[..., :3], windows, expected=zeros + NOISE)
    ell = np.arange(2, lmax + 1)
    power = 0.2**2 / (MODES[ell] @ (ell / 80) ** -2.5)
    spectra = {"dust.amplitude": AMPLITUDE[: lmax + 1]}
    spectra["dust.beta"] = np.append([0, 0], power * (ell / 80) ** -2.5)
    whole = DUST.with_order({"dust": {"beta": 14}})
    expected = analysis.cross_spectra(whole, CHANNELS, analysis.gaussian_spectra(whole, spectra))
    point = {"dust.power": 100.0, "dust.beta_power": power, "dust.beta_slope": -2.5, "a_lens": 0.0}
    found = laws(data, DUST.with_order({"dust": {"beta": 2}})).spectra(point)
    np.testing.assert_allclose(found[..., 2:], expected[..., 2:64], rtol=2e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_posterior_of_power_laws_holds_the_truth():
    likelihood = laws(band_powers(index_varies(0.2)), DUST.with_order({"dust": {"beta": 2}}))
    priors = {"dust.beta_power": dist.Uniform(0, 1e-5), "dust.beta_slope": dist.Normal(-2.5, 0.3)}
    posterior = likelihood.sample(key=0, priors=priors, chains=2)
    assert posterior.converged and abs(posterior.mean["r"]) < 0.5 * posterior.std["r"]


@pytest.mark.slow
def test_traced_data_give_the_same_likelihood_and_its_gradient():
    data, model = band_powers(index_varies(0.2)), DUST.with_order({"dust": {"beta": 2}})

    def of(factor):
        return free(data.with_values(factor * data.values), model)({"r": 0.002})

    value, slope = jax.jit(jax.value_and_grad(of))(1.0)
    assert value == pytest.approx(float(of(1.0)), abs=1e-3)
    assert slope == pytest.approx(float(of(1.001) - of(0.999)) / 0.002, rel=0.02)


@pytest.mark.slow
def test_traced_templates_give_the_same_likelihood():
    data, model = band_powers(index_varies(0.2)), DUST.with_order({"dust": {"beta": 2}})
    point = {"dust.power": 100.0, "dust.beta_power": 1e-6}

    @jax.jit
    def of(spectrum):
        return analysis.PowerLawLikelihood(model, data, lensing=spectrum, tensor=0 * TENSOR)(point)

    assert of(LENSING + 0.01 * TENSOR) == pytest.approx(laws(data, model)(point | {"r": 0.01}))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [analysis.TensorLikelihood, analysis.PowerLawLikelihood])
@pytest.mark.parametrize("order", [0, 2])
def test_the_simons_observatorys_skies(real_data, likelihood, order):
    def fits(sky):
        data, templates, _ = bmodes.so_challenge(real_data / "so_challenge", sky)
        model = bmodes.SO_SKY.with_order({"sync": order})
        if likelihood is analysis.TensorLikelihood:
            model = model.with_pivots(
                likelihood(model.with_order(0), data, **templates).fit().params
            )
        return [likelihood(model, data, truncated=k, **templates).fit() for k in (False, True)]

    (ours, plain), (calm, narrow) = fits("d10s5"), fits("gauss")
    assert abs(ours.params["r"]) < ours.errors["r"] and plain.params["r"] > 3e-3
    assert calm.errors["r"] < 1.05 * narrow.errors["r"]


@pytest.mark.parametrize("likelihood", [free, laws])
def test_the_choice_must_be_a_boolean(likelihood):
    with pytest.raises(jm.InputError, match="`truncated` must be True or False"):
        likelihood(band_powers(index_varies(0.0)), DUST, truncated="no")


def test_a_fits_parameters_give_the_pivots():
    model = jm.Model(dust=jm.ModifiedBlackbody(order=2), sync=jm.Synchrotron())
    names = [name for name, _ in laws(band_powers(0 * NOISE), model, truncated=True)._known]
    found = model.with_pivots(dict.fromkeys(names, 1.7)).components
    assert found["dust"].params == {"beta": 1.7, "temperature": 1.7}
    assert found["sync"].fixed == ("beta",) and {"r", "dust_sync.correlation"} < set(names)
    for slip in ("dust.bta", "rr", "dst.power"):
        with pytest.raises(jm.InputError, match=slip):
            model.with_pivots({"r": 0.0, slip: 1.0})
