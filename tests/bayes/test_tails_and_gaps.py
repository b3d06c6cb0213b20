"""The diagnostics of draws that are not finite, or whose tails mix slowly, against ArviZ."""

import warnings

import numpy as np
import pytest
from scipy import signal

import jaxmoments as jm
from jaxmoments.analysis import TensorPosterior
from jaxmoments.bayes import Flag, _schedule, r_hat_and_ess, tail_ess

with warnings.catch_warnings(action="ignore"):
    import arviz


def sticky(shape=(4, 1000)):
    """Independent normal draws, but for the highest 5%, which come in two runs in each chain."""
    draws = np.random.default_rng(0).normal(size=shape)
    order = np.argsort(draws < np.quantile(draws, 0.95, axis=-1, keepdims=True), -1, kind="stable")
    return np.take_along_axis(draws, order, -1)[..., np.r_[:25, 50:525, 25:50, 525:1000]]


def tensor_posterior(draws):
    r_hat, ess = r_hat_and_ess(draws)
    return TensorPosterior({"r": draws}, {"r": float(r_hat)}, {"r": float(ess)}, 0, 0 * draws)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_the_tails_effective_size_is_arvizs(memory):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=(4, 1001, 3)), 1)
    expected = [arviz.ess(draws[..., k], method="tail") for k in range(3)]
    np.testing.assert_allclose(tail_ess(draws), expected, rtol=0.03)
    assert tail_ess(np.ones((4, 100))) == arviz.ess(np.ones((4, 100)), method="tail") == 400


@pytest.mark.parametrize("where", [np.s_[2, 7], np.s_[0], np.s_[:]])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_draws_that_are_not_finite_have_no_diagnostics(value, where):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    draws[..., 0][where] = value
    with np.errstate(all="ignore"):
        for own in (*r_hat_and_ess(draws), tail_ess(draws)):
            assert np.isnan(own).tolist() == [True, False]
        assert not tensor_posterior(draws[..., 0]).converged
    assert tensor_posterior(draws[..., 1]).converged


def test_a_limit_on_r_needs_draws_in_its_tail():
    posterior = tensor_posterior(draws := sticky())
    assert posterior.r_hat["r"] < 1.01 and posterior.ess["r"] > 400 and not posterior.converged
    assert posterior.tail_ess["r"] == pytest.approx(arviz.ess(draws, method="tail"), rel=0.03)
    assert "effective draws in a tail" in posterior._faults[0]


@pytest.mark.slow
def test_each_pixel_is_flagged_for_its_own_draws(monkeypatch):
    def spoilt(block, drawn, *rest):
        values = np.array(drawn.values["s.alpha"])
        values[0, block.pixels == 1] = sticky().ravel() / 100 - 1
        values[0, block.pixels == 2, 5] = np.nan
        return diagnosed(block, drawn._replace(values=drawn.values | {"s.alpha": values}), *rest)

    diagnosed = _schedule.diagnosed
    monkeypatch.setattr(_schedule, "diagnosed", spoilt)
    monkeypatch.setitem(_schedule._STAGES, "auto", _schedule._STAGES["auto"][:1])
    model, channels = jm.Model(s=jm.PowerLaw(-1.0)), jm.Channels([15.0, 30.0, 60.0, 120.0], "Jy")
    data = np.tile([[61.0], [30.0], [15.0], [7.5]], 3)
    with pytest.warns(jm.AccuracyWarning):
        posterior = jm.sample(model, channels, data, 0.5, key=0, method="auto")
    assert posterior.flags.tolist() == [0, Flag.FEW_EFFECTIVE, Flag.R_HAT | Flag.FEW_EFFECTIVE]
    assert np.isnan(posterior.r_hat["s.alpha"][2]) and posterior.ess["s.alpha"][1] > 400
    expected = [arviz.ess(posterior.samples["s.alpha"][..., k], method="tail") for k in range(3)]
    np.testing.assert_allclose(posterior.tail_ess["s.alpha"], expected, rtol=0.03)
