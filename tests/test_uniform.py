"""Linear fits as matrix products, against NumPy and against the general solver."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import skies

import jaxmoments as jm

PIXELS = 5000
PIVOTS = {name: mean for name, (mean, _) in skies.NORMAL.items()}
MODEL = skies.model(1).with_pivots(PIVOTS)
NAMES = [name.replace("omega", "coefficient") for name in MODEL.parameters]


def weighted_design():
    design = MODEL.predict(skies.CHANNELS, dict(zip(NAMES, np.eye(len(NAMES)), strict=True)))
    return np.asarray(design) / skies.SIGMA[:, None]


def test_values_are_those_of_least_squares():
    _, data = skies.simulate(PIXELS)
    result = jm.fit(MODEL, skies.CHANNELS, data, skies.SIGMA)
    values, chi2, *_ = np.linalg.lstsq(weighted_design(), data / skies.SIGMA[:, None])
    np.testing.assert_allclose([result.params[name] for name in NAMES], values, atol=1e-8)
    np.testing.assert_allclose(result.chi2, chi2, rtol=1e-8)
    assert not result.dof.flags.writeable  # so it came from the products


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_omegas_and_their_errors_are_right_in_every_pixel_of_a_large_map(stokes):
    pixels = 70_001
    _, data = skies.simulate(pixels if stokes == "I" else (2, pixels))
    result = jm.fit(MODEL, skies.CHANNELS, data, skies.SIGMA, stokes=stokes)
    inverse = np.linalg.pinv(weighted_design())
    values = np.tensordot(inverse / skies.SIGMA, data, 1)
    moments = [(i, name) for i, name in enumerate(MODEL.parameters) if "omega" in name]
    assert len(moments) == 3
    for own, name in moments:
        base = MODEL.parameters.index(name.split(".")[0] + ".amplitude")
        omega = values[own] / values[base]
        slopes = (inverse[own] - omega[..., None] * inverse[base]) / values[base][..., None]
        np.testing.assert_allclose(result.params[name], omega, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(result.errors[name], np.linalg.norm(slopes, axis=-1), rtol=1e-6)
        np.testing.assert_allclose(result.errors[NAMES[own]], np.linalg.norm(inverse[own]))
        assert result.errors[NAMES[own]].strides[-1] == 0  # it takes no memory


def test_slopes_of_values_and_errors_match_finite_differences():
    _, data = skies.simulate(PIXELS)

    def total(scale):
        result = jm.fit(MODEL, skies.CHANNELS, scale * data, scale**2 * skies.SIGMA)
        errors = [result.errors[name][-1] for name in ("cmb.amplitude", "dust.omega_beta1")]
        return jnp.stack([result.params["cmb.amplitude"][-1], *errors])

    values, slopes = jax.jvp(total, (1.0,), (1.0,))
    np.testing.assert_allclose(values, total(1.0), rtol=1e-12)
    np.testing.assert_allclose(slopes, (total(1.001) - total(0.999)) / 0.002, rtol=1e-6)


def test_chi2_keeps_its_digits_beside_a_bright_signal():
    noise = np.random.default_rng(0).normal(0, skies.SIGMA[:, None], (21, PIXELS))
    bright = 10 ** np.linspace(0, 7, PIXELS)
    faint, result = (
        jm.fit(MODEL, skies.CHANNELS, noise + cmb, skies.SIGMA) for cmb in (0, bright[None])
    )
    np.testing.assert_allclose(result.chi2, faint.chi2, rtol=1e-6)


@pytest.mark.one_in(2)
@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_all_else_is_what_the_solver_gives_also_around_gaps(stokes):
    _, data = skies.simulate(PIXELS if stokes == "I" else (2, PIXELS))
    data[..., 0], data[..., 1], data[3, ..., 2], data[4, ..., 3] = (
        np.nan,
        -1.6375e30,
        np.nan,
        -1.6375e30,
    )
    line = jm.Synchrotron(-2.0, amplitude=3.0, fixed=("amplitude", "beta"))
    model = jm.Model(**MODEL.components, line=line)
    options = {"priors": {"*.coefficient_*": dist.Normal(1.0, 30.0)}, "stokes": stokes}
    sigma = np.where(np.arange(21) == 7, np.inf, skies.SIGMA)
    quick = jm.fit(model, skies.CHANNELS, data, sigma, **options)
    solved = jm.fit(model, skies.CHANNELS, data[..., :100], sigma, **options)
    assert list(quick.status[:5]) == [3, 3, 0, 0, 0]
    for part in ("params", "errors"):
        for name, value in getattr(solved, part).items():
            np.testing.assert_allclose(getattr(quick, part)[name][..., :100], value, rtol=1e-7)
    for part in ("chi2", "objective", "dof", "covariance"):
        expected = getattr(solved, part)
        np.testing.assert_allclose(getattr(quick, part)[..., :100], expected, rtol=1e-7, atol=1e-13)
    variances = [quick.errors[name][..., 4] ** 2 for name in MODEL.parameters]
    if stokes == "I":
        np.testing.assert_allclose(np.diag(quick.covariance[..., 4]), variances, rtol=1e-8)
