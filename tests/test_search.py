import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxmoments as jm
from jaxmoments.fitting import GlobalSearch

pytestmark = pytest.mark.usefixtures("executor")

NU = np.geomspace(30, 6000, 40)
CHANNELS = jm.Channels(NU, "Jy/sr")
LOGS = np.log(NU / 300)
ORDER = 4
MODEL = jm.Model(s=jm.PowerLaw(-1.0, nu0=300.0, order=ORDER))


def mixtures(count):
    rng = np.random.default_rng(0)
    shares, indices = rng.dirichlet(np.ones(4), count), rng.uniform(-3, 1, (count, 4))
    return (shares * np.exp(indices * LOGS[:, None, None])).sum(axis=-1)


def search(data, settings="global"):
    return jm.fit(MODEL, CHANNELS, data, 0.01, residuals="relative", search=settings)


def scanned_minima(spectrum):
    """The linear parameters by QR, for a dense grid of indices; then each dip is polished."""

    def chi2(alpha):
        shapes = np.exp(np.multiply.outer(alpha, LOGS)) / spectrum
        q = np.linalg.qr(shapes[..., None] * LOGS[:, None] ** [0, *range(2, ORDER + 1)])[0]
        return ((1 - (q * q.sum(axis=-2, keepdims=True)).sum(axis=-1)) ** 2).sum(axis=-1) / 1e-4

    grid = np.linspace(-4, 2, 3001)
    values = chi2(grid)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    found = [minimize_scalar(chi2, tuple(grid[i : i + 3]), tol=1e-12) for i in dips]
    return sorted((dip.fun, dip.x) for dip in found)


def test_random_mixtures_of_power_laws_match_a_dense_scan():
    data = mixtures(100)
    result = search(data)
    assert result.converged.all()
    with_several = 0
    for pixel, spectrum in enumerate(data.T):
        expected = scanned_minima(spectrum)
        ours = [r for r in (result, *result.other_minima) if r.converged[pixel]]
        found = [(r.chi2[pixel], r.params["s.alpha"][pixel]) for r in ours]
        assert found[0][0] == pytest.approx(expected[0][0], rel=1e-7, abs=1e-7)
        np.testing.assert_allclose(
            [f for f in found if -4 < f[1] < 2], expected, rtol=1e-4, atol=1e-4
        )
        with_several += len(expected) > 1
    assert with_several > 5
    assert (search(data, "local").chi2 > 1.01 * result.chi2).any()


@pytest.mark.optimised
@pytest.mark.slow
def test_bad_pixels_batches_and_settings():
    data = mixtures(1100)  # more than one batch
    clean = search(data)
    data[:, 3] = np.nan
    result = search(data.reshape(40, 2, 550), GlobalSearch(minima=2))
    assert result.status[0, 3] == jm.Status.NO_DATA
    (second,) = result.other_minima
    for ours, theirs in (result, clean), (second, clean.other_minima[0]):
        np.testing.assert_array_equal(np.delete(ours.chi2, 3), np.delete(theirs.chi2, 3))
    assert set(np.unique(second.status)) == {jm.Status.CONVERGED, jm.Status.NO_FURTHER_MINIMUM}
    assert "have other minima" in str(result)

    pixel = np.flatnonzero(clean.other_minima[0].converged)[0]
    alpha = clean.other_minima[0].params["s.alpha"][pixel]
    near = search(mixtures(1100)[:, [pixel] * 9], GlobalSearch(2, {"s.alpha": (alpha, alpha)}))
    assert any(
        np.allclose(r.params["s.alpha"], alpha, atol=1e-4) for r in (near, *near.other_minima)
    )


def test_under_jit():
    data = mixtures(100)[:, :20]
    np.testing.assert_allclose(jax.jit(search)(data).chi2, search(data).chi2, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: "globl", "Did you mean 'global'"),
        (lambda: GlobalSearch(starts=0), "whole number from 1"),
        (lambda: GlobalSearch(ranges={"s.alpha": (1, 0)}), r"\(low, high\)"),
        (lambda: GlobalSearch(ranges={"s.alfa": (0, 1)}), "Did you mean 's.alpha'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(jm.InputError, match=message):
        search(mixtures(1), settings())
