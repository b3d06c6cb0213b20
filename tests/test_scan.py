import numpy as np
import numpyro.distributions as dist
import pytest

import jaxmoments as jm

NU = np.geomspace(10, 1000, 20)
CHANNELS = jm.Channels(NU, "Jy")
MODEL = jm.Model(s=jm.PowerLaw(-1.0, nu0=100.0))


def simulate(curvature, skew):
    params = {"s.amplitude": 100.0, "s.omega_alpha2": curvature, "s.omega_alpha3": skew}
    return np.random.default_rng(0).normal(MODEL.with_order(3).predict(CHANNELS, params), 0.1)


def test_it_finds_the_order_that_made_each_pixel():
    truth = np.repeat([0, 2, 3], 100)
    data = simulate(0.05 * (truth >= 2), 0.02 * (truth == 3))
    data[:, -1] = np.nan
    scan = jm.scan_orders(MODEL, CHANNELS, data, 0.1, orders=range(4))
    assert scan.orders == (0, 2, 3)
    assert np.mean(scan.supported == truth) > 0.85
    assert (scan.supported >= truth)[:-1].all()
    assert scan.supported[-1] == -1
    np.testing.assert_allclose(scan.scores, scan.chi2 + np.log(20) * np.array([[2], [3], [4]]))
    moves = np.abs(scan.shifts["s.alpha"][:, 100:200])
    assert np.median(moves[1]) < 1 < 50 < np.median(moves[0])
    assert np.isnan(scan.shifts["s.omega_alpha2"][0]).all()
    assert str(scan).splitlines()[0].split()[-2:] == ["order", "3"]


def test_it_ends_where_the_data_do():
    data = simulate(np.full(9, 0.05), 0.0)
    data[np.arange(20) % 9 > 0] = np.nan
    scan = jm.scan_orders(MODEL, CHANNELS, data, 0.1)
    assert scan.orders == (0, 2)
    assert "ended at order 3" in str(scan)


def test_a_parameter_that_its_prior_decides_costs_nothing():
    priors = {"s.coefficient_alpha2": dist.Normal(0.0, 1e-9)}
    data = simulate(np.zeros(9), 0.0)
    scan = jm.scan_orders(MODEL, CHANNELS, data, 0.1, orders=(0, 2), priors=priors, criterion="aic")
    np.testing.assert_allclose(scan.scores - scan.chi2, 4, atol=1e-6)


def test_bad_input():
    with pytest.raises(jm.InputError, match="Unknown component 'dust'"):
        jm.scan_orders(MODEL, CHANNELS, np.ones(20), 1.0, components=["dust"])
    with pytest.raises(jm.InputError, match="as in range"):
        jm.scan_orders(MODEL, CHANNELS, np.ones(20), 1.0, orders=3)
