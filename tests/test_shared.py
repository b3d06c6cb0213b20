"""Parameters that regions share, against SciPy on all pixels at once."""

import healpy
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import skies
import workloads
from hypothesis import given, strategies as st
from scipy.optimize import least_squares

import jaxmoments as jm
from jaxmoments.fitting import healpix_regions
from jaxmoments.fitting._sharing._regions import as_regions

NU, PIXELS = np.array(skies.PICO.frequencies, float), 24
OWN = np.arange(PIXELS)
LAYOUTS = {
    "nested": {"dust.beta": OWN // 2, "dust.temperature": OWN // 8, "sync.beta": "sky"},
    "crossing": {"dust.beta": OWN // 4, "sync.beta": OWN % 3},
}


def simulate():
    truth, _ = skies.simulate(PIXELS)
    rng = np.random.default_rng(1)
    truth |= {
        name: rng.normal(mean, width / 10, PIXELS) for name, (mean, width) in skies.NORMAL.items()
    }
    return rng.normal(np.asarray(skies.MODEL.predict(skies.CHANNELS, truth)).T, skies.SIGMA).T


def dense(data, shared):
    """Every pixel's parameters and errors, from one least-squares problem."""
    labels = {name: shared.get(name, OWN) for name in skies.MODEL.parameters}
    labels = {name: 0 * OWN if isinstance(own, str) else own for name, own in labels.items()}
    counts = [own.max() + 1 for own in labels.values()]
    starts = np.cumsum([0, *counts])
    places = {name: first + own for (name, own), first in zip(labels.items(), starts, strict=False)}

    def residuals(x):
        cmb, dust, beta, temperature, sync, index = (x[place] for place in places.values())
        model = cmb + dust * workloads.dust(NU[:, None], beta, temperature)
        model += sync * workloads.synchrotron(NU[:, None], index)
        priors = [(x[np.unique(places[n])] - m) / w for n, (m, w) in skies.NORMAL.items()]
        return np.concatenate([((data - model) / skies.SIGMA[:, None]).ravel(), *priors])

    start = np.repeat([0, 1000, 1.55, 20, 100, -3], counts)
    found = least_squares(residuals, start, "3-point", x_scale="jac", ftol=1e-15, xtol=1e-15)
    root = np.linalg.inv(np.linalg.qr(found.jac, mode="r"))[np.array(list(places.values()))]
    values = {name: found.x[place] for name, place in places.items()}
    return values, np.einsum("ipk,jpk->ijp", root, root), 2 * found.cost


@pytest.mark.one_in(2)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_and_covariance_are_those_of_a_dense_fit(layout):
    data = simulate()
    result = skies.fit(data, shared=LAYOUTS[layout], debias=False)
    values, covariance, objective = dense(data, LAYOUTS[layout])
    assert result.converged.all()
    assert result.objective.sum() == pytest.approx(objective, abs=1e-5)
    errors = np.sqrt(np.diagonal(covariance).T)
    for (name, value), error in zip(values.items(), errors, strict=True):
        assert (np.abs(result.params[name] - value) < 2e-3 * error).all(), name
        np.testing.assert_allclose(result.errors[name], error, rtol=1e-4)
    scale = errors[:, None] * errors
    np.testing.assert_allclose(result.covariance / scale, covariance / scale, atol=1e-4)


def test_bad_and_unlabelled_pixels_count_for_nothing():
    data, shared = simulate(), LAYOUTS["nested"]
    gaps = np.where(OWN < 3, np.nan, data)
    expected = skies.fit(gaps, shared=shared)
    gaps[:, 2], gaps[0, 2] = data[:, 2], np.inf
    with pytest.warns(UserWarning, match="1 of 24 pixels"):
        result = skies.fit(gaps, shared=shared)
    assert list(result.status[:4]) == [3, 3, 5, 0]
    np.testing.assert_array_equal(result.params["sync.beta"], expected.params["sync.beta"])
    unlabelled = skies.fit(data, shared=shared | {"dust.beta": np.where(OWN < 3, -1, OWN // 2)})
    assert (unlabelled.status[:3] == jm.Status.NO_DATA).all()
    np.testing.assert_allclose(unlabelled.params["sync.beta"], expected.params["sync.beta"], 1e-8)


POWER_LAW = jm.Model(s=jm.Synchrotron())
FEW = jm.Channels([20.0, 30.0, 44.0, 70.0], "uK_RJ")


def power_laws(indices):
    return 100 * (FEW.frequencies[:, None] / 30) ** indices


def test_a_region_without_signal_is_flagged_and_leaves_the_others_alone():
    data = power_laws(np.array([-2.8, -2.8, -3.2, -3.2, -3, -3])) * [1, 1, 1, 1, 0, 0]
    result = jm.fit(POWER_LAW, FEW, data, 1.0, shared={"s.beta": np.arange(6) // 2})
    assert list(result.status) == [0, 0, 0, 0, 4, 4]
    np.testing.assert_allclose(result.params["s.beta"][:4], [-2.8, -2.8, -3.2, -3.2], atol=1e-7)


def test_a_bound_holds_a_shared_parameter_also_under_jit():
    def fit(data):
        priors = {"s.beta": dist.Uniform(-3.1, -2.0)}
        return jm.fit(
            POWER_LAW, FEW, data, 1.0, shared={"s.beta": np.arange(4) // 2}, priors=priors
        )

    result = jax.jit(fit)(power_laws(np.array([-2.8, -2.8, -3.2, -3.2])))
    assert list(result.status) == [0, 0, 1, 1]
    np.testing.assert_allclose(result.params["s.beta"], [-2.8, -2.8, -3.1, -3.1], atol=1e-6)


@pytest.mark.slow
def test_moment_maps_about_one_pivot_give_each_pixels_own_index():
    indices = np.random.default_rng(0).normal(-2.9, 0.02, 6)
    data, shared = power_laws(indices), {"s.beta": "sky"}
    pivots = jm.fit(POWER_LAW, FEW, data, 1e-3, shared=shared)
    about = jm.fit(POWER_LAW.with_pivots(pivots.params).with_order(2), FEW, data, 1e-3)
    priors = {"s.coefficient_*": dist.Normal(0.0, 5.0)}
    at_once = jm.fit(POWER_LAW.with_order(2), FEW, data, 1e-3, shared=shared, priors=priors)
    for result in (about, at_once):
        pivot = (pivots.params | result.params)["s.beta"]
        assert pivot == pytest.approx(indices.mean(), abs=1e-3)
        np.testing.assert_allclose(pivot + result.params["s.omega_beta1"], indices, atol=1e-5)


@given(st.integers(0, 2**31), st.booleans(), st.booleans())
def test_the_sparse_solution_is_the_dense_one(seed, is_nested, is_symmetric):
    rng = np.random.default_rng(seed)
    own = rng.permutation(12)
    labels = {"a": own // 2, "b": own // 4 if is_nested else own // 2 % 3 * 7, "c": own // 12}
    regions, _ = as_regions(labels | ({} if is_nested else {"c": own // 6}), (12,))
    roots, pull = rng.normal(size=(3, 4, len(regions))), rng.normal(size=(3, len(regions)))
    matrix = np.einsum("ikc,jkc->ijc", roots, roots)
    twist = rng.normal(0, 0.0 if is_symmetric else 0.3, matrix.shape)
    matrix += twist - twist.swapaxes(0, 1)
    found = jax.jit(type(regions).solve)(regions, matrix, pull)

    places = regions.index + np.cumsum([0, *regions.counts[:-1]])[:, None]
    whole = np.zeros((sum(regions.counts),) * 2)
    np.add.at(whole, (places[:, None], places[None]), matrix)
    inverse = np.linalg.inv(whole)
    step = inverse @ np.bincount(places.ravel(), pull.ravel())
    np.testing.assert_allclose(found.step, step[places], rtol=1e-8, atol=1e-10)
    if is_symmetric:
        np.testing.assert_allclose(found.covariance, inverse[places[:, None], places], atol=1e-10)


@pytest.mark.parametrize("nest", [False, True])
def test_healpix_regions_are_the_pixels_under_each_centre(nest):
    centres = healpy.pix2ang(8, np.arange(768), nest=nest)
    expected = healpy.ang2pix(2, *centres, nest=nest)
    np.testing.assert_array_equal(healpix_regions(8, 2, nest=nest), expected)


def test_labels_that_would_not_fit_in_memory_are_refused_at_once():
    with pytest.raises(jm.InputError, match="48 GiB"):
        healpix_regions(32768, 1, nest=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": {"dust.beta": 8}}, "healpix_regions"),
        ({"shared": {"dust.bta": "sky"}}, "Did you mean 'dust.beta'"),
        ({"shared": {"dust.beta": OWN / 2}}, "whole numbers"),
        ({"shared": {"dust.beta": OWN - 99}}, "No pixel has a label"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jm.InputError, match=message):
        skies.fit(simulate(), **options)
