import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import least_squares

import jaxmoments as jm

pytestmark = pytest.mark.usefixtures("executor")

NU = np.geomspace(10, 1000, 20)
CHANNELS = jm.Channels(NU, "Jy")
LOGS = np.log(NU / 100)
RESIDUALS = {"relative": lambda ratio: ratio - 1, "logarithmic": np.log}


@pytest.mark.parametrize(
    ("residuals", "width"), [("relative", np.inf), ("logarithmic", np.inf), ("logarithmic", 0.05)]
)
def test_against_scipy_where_the_model_fits_badly(residuals, width):
    rng = np.random.default_rng(0)
    data = (np.exp(-2 * LOGS) + np.exp(0.5 * LOGS))[:, None] * rng.lognormal(0, 0.4, (20, 8))
    data[5, 1], data[6, 0] = np.nan, 0.0
    priors = {"s.omega_*": dist.Normal(0.0, width)} if width < np.inf else {}
    model = jm.Model(s=jm.PowerLaw(-1.0, nu0=100.0, order=2))
    with pytest.warns(UserWarning, match=r"first at \[0\].*is not positive, for"):
        result = jm.fit(model, CHANNELS, data, 0.1, priors=priors, residuals=residuals)
    for pixel in range(1, 8):

        def misfit(p, spectrum=data[:, pixel]):
            ratio = p[0] * np.exp(p[1] * LOGS) * (1 + p[2] * LOGS**2 / 2) / spectrum
            return np.r_[RESIDUALS[residuals](ratio[~np.isnan(ratio)]) / 0.1, p[2] / width]

        peer = least_squares(misfit, [2, -0.75, 0.5], "3-point", ftol=1e-15, xtol=1e-15)
        errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
        for name, value, error in zip(model.parameters, peer.x, errors, strict=True):
            assert result.params[name][pixel] == pytest.approx(value, abs=1e-3 * error)
            assert result.errors[name][pixel] == pytest.approx(error, rel=1e-3)
        assert result.objective[pixel] == pytest.approx(2 * peer.cost, abs=1e-6)


def test_a_model_with_nothing_linear_in_logarithms():
    channels = jm.Channels(NU, "Jy/sr")
    data = np.asarray(jm.seds.blackbody(NU, 3.0))
    result = jm.fit(jm.Model(b=jm.Blackbody()), channels, data, 0.1, residuals="logarithmic")
    x = jm.seds.H_OVER_K * NU / 3
    assert result.params["b.temperature"] == pytest.approx(3, rel=1e-10)
    assert result.errors["b.temperature"] == pytest.approx(0.3 / np.linalg.norm(x / np.expm1(-x)))


def test_an_unknown_kind():
    with pytest.raises(jm.InputError, match="Did you mean 'logarithmic'"):
        jm.fit(jm.Model(b=jm.CMB()), CHANNELS, np.ones(20), 1.0, residuals="logarithm")
