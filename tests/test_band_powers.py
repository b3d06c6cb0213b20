"""The band-power likelihood and r, against SciPy, simulated skies and SACC's own writer."""

from pathlib import Path

import bmodes
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxmoments as jm
from jaxmoments import analysis

NU = np.array([30.0, 60.0, 100.0, 150.0])
CHANNELS, (I, J) = jm.Channels(NU, "uK_CMB"), np.triu_indices(4)  # noqa: E741
WINDOWS, ELL = analysis.band_windows([30, 60, 90, 128]), bmodes.ELL
TEMPLATES = {"lensing": bmodes.LENSING, "tensor": bmodes.TENSOR}
MODEL = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())


def sync(beta):
    shape = np.array(jm.Channels(NU, "uK_RJ").factor_to("uK_CMB")) * (NU / 30) ** beta
    return np.outer(shape, shape)[..., None] / shape[0] ** 2


SIGNAL = sync(-3.1) * bmodes.power_law(2.0, -0.8) + bmodes.LENSING + 0.01 * bmodes.TENSOR
TOTAL = SIGNAL + 3e-6 * np.eye(4)[..., None]
_PRODUCTS = TOTAL[I][:, I] * TOTAL[J][:, J] + TOTAL[I][:, J] * TOTAL[J][:, I]
KNOX = _PRODUCTS @ (WINDOWS**2 / (2 * ELL + 1) / 0.5).T
DENSE = np.einsum("pqb,bc->pbqc", KNOX, np.eye(3))
_ROOT = np.linalg.cholesky(DENSE.reshape(30, 30))
_MIXED = (_ROOT @ np.kron(np.eye(10), 0.2 + 0.8 * np.eye(3)) @ _ROOT.T).reshape(DENSE.shape)
VALUES = np.zeros((4, 4, 3))
VALUES[I, J] = VALUES[J, I] = SIGNAL[I, J] @ WINDOWS.T + np.reshape(
    _ROOT @ np.random.default_rng(0).normal(size=30), (10, 3)
)
DATA = analysis.BandPowers(CHANNELS, VALUES, WINDOWS, covariance=KNOX)
NOISES = {
    "knox": ({"expected": TOTAL, "sky_fraction": 0.5}, DENSE),
    "by bin": ({"covariance": KNOX}, DENSE),
    "dense": ({"covariance": _MIXED}, _MIXED),
}


@pytest.mark.parametrize("has_gap", [False, True])
@pytest.mark.parametrize("kind", NOISES)
def test_the_density_is_scipys(kind, has_gap):
    values, (keywords, covariance) = VALUES.copy(), NOISES[kind]
    values[1, 1, :has_gap] = np.nan
    seen = np.isfinite(values[I, J]).ravel()
    root = np.linalg.cholesky(covariance.reshape(30, 30)[np.ix_(seen, seen)])
    residuals = (values - SIGNAL @ WINDOWS.T)[I, J].ravel()[seen]
    expected = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root)).logpdf(residuals)
    found = analysis.BandPowers(CHANNELS, values, WINDOWS, **keywords).log_likelihood(SIGNAL)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["by bin", "dense"])
def test_the_fit_is_that_of_all_parameters_by_scipy(kind):
    keywords, covariance = NOISES[kind]
    root = np.linalg.cholesky(covariance.reshape(30, 30))

    def residuals(x):
        cmb = (x[0] * bmodes.TENSOR + x[1] * bmodes.LENSING) @ WINDOWS.T
        misfit = np.linalg.solve(root, (VALUES - cmb - sync(x[2]) * x[3:])[I, J].ravel())
        return np.append(misfit, (x[1] - 1) / 0.1)

    best = optimize.least_squares(residuals, [0, 1, -3, 2, 2, 2], "3-point", ftol=1e-14, xtol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    data = analysis.BandPowers(CHANNELS, VALUES, WINDOWS, **keywords)
    likelihood = analysis.TensorLikelihood(MODEL, data, fixed=(), **TEMPLATES)
    found = likelihood.fit(priors={"a_lens": dist.Normal(1.0, 0.1)})
    assert likelihood.parameters == ("r", "a_lens", "sync.beta") and found.dof == 24
    ours = [*found.params.values(), *found.spectra["sync.amplitude", "sync.amplitude"]]
    np.testing.assert_array_less(abs(ours - best.x), 1e-3 * errors)
    np.testing.assert_allclose(list(found.errors.values()), errors[:3], rtol=1e-3)
    slopes = jax.grad(likelihood)(found.params)
    assert slopes["a_lens"] == pytest.approx((found.params["a_lens"] - 1) / 0.01, rel=1e-3)
    assert likelihood(found.params) - likelihood({}) > 10 and "chi2" in repr(found)


@pytest.mark.slow
def test_the_unit_of_the_maps_does_not_change_r():
    factors = np.asarray(CHANNELS.factor_to("MJy/sr"))
    squares = np.outer(factors, factors)[..., None]
    other = analysis.BandPowers(
        jm.Channels(NU, "MJy/sr"),
        VALUES * squares,
        WINDOWS,
        expected=TOTAL * squares,
        sky_fraction=0.5,
    )
    ours, theirs = (analysis.TensorLikelihood(MODEL, d, **TEMPLATES).fit() for d in (DATA, other))
    assert ours.params == pytest.approx(theirs.params, rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_bounded_priors_give_the_closed_forms():
    likelihood = analysis.TensorLikelihood(
        MODEL.with_pivots({"sync.beta": -3.1}), DATA, **TEMPLATES
    )
    best = likelihood.fit()
    r, error = best.params["r"], best.errors["r"]
    tilted = likelihood.fit(priors={"r": dist.Exponential(1 / error)})
    assert tilted.params["r"] == pytest.approx(r - error, abs=1e-4 * error)
    posterior = likelihood.sample(key=0, priors={"r": dist.Uniform(r + error / 2, 1.0)})
    exact = stats.truncnorm(0.5, np.inf, r, error)
    assert posterior.converged and "95% below" in repr(posterior)
    assert stats.kstest(posterior.samples["r"][:, ::10].ravel(), exact.cdf).pvalue > 0.01


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of band-powers is poor")
def test_moments_remove_the_bias_of_r_from_litebird_skies():
    means = {
        setting: np.mean([(f.params["r"], f.errors["r"], f.chi2 / f.dof) for f in fits], axis=0)
        for setting, fits in bmodes.fit_skies(12).items()
    }
    plain, narrow, _ = means["order 0"]
    assert plain > 10 * narrow
    moments, wide, quality = means["order 2"]
    assert abs(moments) < 3 * wide / 12**0.5 and quality == pytest.approx(1, abs=0.05)
    tied, error, quality = means["order 4, tied"]
    assert means["order 2, truncated"][0] - tied > error / 2
    assert abs(tied) < 3 * error / 12**0.5 and error < 1.5e-3
    assert quality == pytest.approx(1, abs=0.05)


def likelihood_of(model=MODEL, **keywords):
    return analysis.TensorLikelihood(model, DATA, **TEMPLATES | keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.BandPowers(CHANNELS, VALUES, WINDOWS), "either"),
        (lambda: analysis.BandPowers(CHANNELS, VALUES, WINDOWS, expected=SIGNAL), "noise"),
        (lambda: analysis.BandPowers(CHANNELS, VALUES, WINDOWS, covariance=KNOX.T), "shape"),
        (lambda: DATA.with_values(np.triu(VALUES.T).T), "symmetric"),
        (lambda: DATA.log_likelihood(SIGNAL[..., :50]), "127"),
        (lambda: likelihood_of(tensor=bmodes.TENSOR[:50]), "127"),
        (lambda: likelihood_of(MODEL.with_order(6)), "Lower the order"),
        (lambda: likelihood_of(tensor=bmodes.LENSING, fixed=()).fit(), "constrain r, a_lens"),
        (lambda: likelihood_of().fit(priors={"a_lens": dist.Normal()}), "takes no prior"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def write_sacc(path, unit="uK_CMB", with_covariance=True):
    """With E modes first, the pairs backwards and one left out, and a real band."""
    import sacc

    file, window = sacc.Sacc(), sacc.BandpowerWindow(ELL[2:], WINDOWS[:, 2:].T)
    for place, nu in enumerate(NU):
        grid = nu * np.linspace(0.9, 1.1, 41)
        band = 1.0 * (np.arange(41) == 20) + (place == 3)
        file.add_tracer("NuMap", f"b{place}", 2, grid, band, ELL, ELL**0, map_unit=unit)
    file.add_ell_cl("cl_ee", "b0", "b0", [45, 75, 109], np.ones(3), window)
    for i, j in zip(I[:0:-1], J[:0:-1], strict=True):
        file.add_ell_cl("cl_bb", f"b{j}", f"b{i}", [45, 75, 109], VALUES[i, j], window)
    covariance = np.eye(30)
    covariance[3:, 3:] = _MIXED[:0:-1, :, :0:-1].reshape(27, 27)
    if with_covariance:
        file.add_covariance(covariance)
    file.save_fits(str(path), overwrite=True)
    return Path(path)


def test_a_sacc_file_gives_the_same_likelihood(tmp_path):
    found = jm.io.read_sacc(path := write_sacc(tmp_path / "a.fits"))
    values = VALUES.copy()
    values[0, 0] = np.nan
    expected = analysis.BandPowers(CHANNELS, values, WINDOWS, covariance=_MIXED)
    assert found.log_likelihood(SIGNAL) == pytest.approx(
        float(expected.log_likelihood(SIGNAL)), abs=1e-6
    )
    np.testing.assert_allclose(found.channels.frequencies, NU)
    assert [band is None for band in found.channels.bandpasses] == [True, True, True, False]
    part = jm.io.read_sacc(path, tracers=["b2", "b1"], ell_range=(50, 200))
    np.testing.assert_array_equal(part.values, VALUES[2:0:-1, 2:0:-1, 1:])


def test_doubtful_sacc_files_are_refused(tmp_path):
    path = write_sacc(tmp_path / "a.fits")
    with pytest.raises(jm.InputError, match="disagree"):
        jm.io.read_sacc(path, unit="K_CMB")
    for size in (path.stat().st_size - 3000, 5000, 0):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(jm.InputError, match=r"cut short|empty"):
            jm.io.read_sacc(path)
    with pytest.raises(jm.InputError, match="no unit"):
        jm.io.read_sacc(write_sacc(path, unit="none"))
    with pytest.raises(jm.InputError, match="no covariance"):
        jm.io.read_sacc(write_sacc(path, with_covariance=False))
