"""A Gaussian likelihood on bins of few modes, against skies whose power is drawn exactly."""

import numpy as np
import pytest
from bmodes import ELL, LENSING, TENSOR, WINDOWS
from scipy import stats

import jaxmoments as jm
from jaxmoments import analysis

CHANNELS, NOISE, SHARE = jm.Channels([100.0], "uK_CMB"), np.radians(2 / 60) ** 2, 0.6
MODES = (2 * ELL + 1) * SHARE


def likelihood_of(spectrum, assumed_r, windows):
    expected = (LENSING + NOISE + assumed_r * TENSOR)[None, None]
    values = (windows @ spectrum)[None, None]
    data = analysis.BandPowers(CHANNELS, values, windows, expected=expected, sky_fraction=SHARE)
    return analysis.PowerLawLikelihood(jm.Model(cmb=jm.CMB()), data, lensing=LENSING, tensor=TENSOR)


def pulls(r, assumed_r, windows, count):
    rng, total = np.random.default_rng(0), LENSING + NOISE + r * TENSOR
    skies = total[None] * rng.chisquare(MODES, (count, len(ELL))) / MODES[None] - NOISE
    fits = (likelihood_of(sky, assumed_r, windows).fit() for sky in skies)
    return np.array([(fit.params["r"] - r) / fit.errors["r"] for fit in fits])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of band-powers is poor")
@pytest.mark.parametrize(("r", "assumed_r"), [(0, 0), (0.01, 0.01), (0.01, 0)])
def test_the_95_per_cent_limit_holds_the_truth(r, assumed_r):
    found = pulls(r, assumed_r, WINDOWS, 300)
    assert np.mean(found > stats.norm.ppf(0.05)) > (0.93 if r == assumed_r else 0.88)
    assert 0.85 < found.std() < 1.25


def test_the_error_includes_the_variance_of_the_tensors_that_are_found():
    sky, window = LENSING + 0.02 * TENSOR, WINDOWS[:1]
    exact = np.sqrt(window[0] ** 2 @ (2 * (sky + NOISE) ** 2 / MODES)) / (window[0] @ TENSOR)
    for assumed_r, tolerance in (0.02, 1e-6), (0, 0.03):
        best = likelihood_of(sky, assumed_r, window).fit()
        assert best.params["r"] == pytest.approx(0.02)
        assert best.errors["r"] == pytest.approx(exact, rel=tolerance)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_posterior_is_as_wide_as_the_fit():
    likelihood = likelihood_of(LENSING + 0.02 * TENSOR, 0, WINDOWS)
    width = likelihood.sample(key=0).std["r"]
    assert width == pytest.approx(likelihood.fit().errors["r"], rel=0.1) and width > 3e-3
