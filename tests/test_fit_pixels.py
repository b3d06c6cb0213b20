import jax
import numpy as np
import pytest
import skies
from astropy import units

import jaxmoments as jm
from jaxmoments import Status

pytestmark = pytest.mark.usefixtures("executor")


def assert_identical(left, right, left_pixels, right_pixels):
    for name in left.params:
        for part in ("params", "errors"):
            ours, theirs = getattr(left, part)[name], getattr(right, part)[name]
            np.testing.assert_array_equal(ours[left_pixels], theirs[right_pixels])
    np.testing.assert_array_equal(left.chi2[left_pixels], right.chi2[right_pixels])


@pytest.mark.one_in(2)
def test_a_pixel_does_not_depend_on_its_company():
    _, data = skies.simulate(20_000)
    order = np.random.default_rng(1).permutation(20_000)[:777]
    done = []
    whole = skies.fit(data, progress=done.append)
    assert_identical(whole, skies.fit(data[:, order]), order, slice(None))
    assert sum(done) == 20_000


@pytest.mark.one_in(2)
def test_bad_pixels_are_flagged_and_leave_the_others_alone():
    _, data = skies.simulate(300)
    sigma = np.repeat(skies.SIGMA[:, None], 300, axis=1)
    clean = skies.fit(data, sigma)
    data[:, 0] = np.nan
    data[2:, 1] = np.nan
    data[3, 2] = np.inf
    sigma[4, 3] = 0
    sigma[4, 4] = -1
    data[:, 5] = 1e300
    with pytest.warns(UserWarning, match=r"3 of 300 pixels, the first at \[2\]"):
        result = skies.fit(data, sigma)
    assert list(result.status[:5]) == [Status.NO_DATA, Status.DEGENERATE, *[Status.BAD_INPUT] * 3]
    assert not result.converged[:6].any()
    assert np.isnan(result.params["cmb.amplitude"][:6]).all()
    assert_identical(result, clean, slice(6, None), slice(6, None))
    assert "294 of 300 pixels: converged" in str(result)


@pytest.mark.parametrize("mark", ["unseen", "unseen in float32", "mask", "infinite sigma"])
def test_each_mark_of_a_gap_means_what_nan_does(mark):
    data = skies.simulate(300)[1].astype(np.float32).astype(float)
    sigma = np.repeat(skies.SIGMA[:, None], 300, axis=1)
    gaps = np.random.default_rng(0).random(data.shape) < 0.2
    expected = skies.fit(np.where(gaps, np.nan, data), sigma)
    marked = {
        "unseen": (np.where(gaps, -1.6375e30, data), sigma),
        "unseen in float32": (np.where(gaps, -1.6375e30, data).astype(">f4"), sigma),
        "mask": (np.ma.array(data, mask=gaps), sigma),
        "infinite sigma": (data, np.where(gaps, np.inf, sigma)),
    }
    assert_identical(skies.fit(*marked[mark]), expected, ..., ...)
    np.testing.assert_array_equal(expected.dof, (~gaps).sum(axis=0) - 6)


def test_results_take_the_shape_of_the_pixels():
    _, data = skies.simulate((5, 4))
    result = skies.fit(data)
    assert result.chi2.shape == result.params["dust.beta"].shape == (5, 4)
    assert result.covariance.shape == (6, 6, 5, 4)
    residuals = (data - skies.MODEL.predict(skies.CHANNELS, result.params)).T / skies.SIGMA[
        None, None
    ]
    np.testing.assert_allclose((residuals**2).sum(axis=-1).T, result.chi2, atol=1e-4)
    assert skies.fit(data[:, :0]).chi2.shape == (0, 4)


def test_too_few_steps_are_flagged():
    result = skies.fit(skies.simulate(300)[1], max_steps=1)
    assert (result.status == Status.NOT_CONVERGED).all()
    assert "raise max_steps" in str(result)


@pytest.mark.one_in(2)
def test_quantities_are_converted():
    _, data = skies.simulate(())
    result = skies.fit(data / 1e3 * units.mK, skies.SIGMA * units.uK)
    assert result.params["cmb.amplitude"] == pytest.approx(skies.fit(data).params["cmb.amplitude"])


def test_a_spectrum_prints_as_a_table():
    result = skies.fit(skies.simulate(())[1])
    header, _, *rows, fit, status = str(result).splitlines()
    assert header.split() == ["parameter", "value", "error"]
    for name, value, error in map(str.split, rows):
        assert float(value) == pytest.approx(result.params[name], abs=0.06 * result.errors[name])
        assert float(error) == pytest.approx(result.errors[name], rel=0.06)
    assert len(rows) == 6
    assert fit.startswith(f"chi2 {result.chi2:.2f} for 15 degrees")
    assert status == "converged"


def test_float64_is_used_even_if_jax_is_in_float32():
    _, data = skies.simulate(300)
    with jax.enable_x64(False):
        single = skies.fit(data)
    assert_identical(single, skies.fit(data), ..., ...)


def test_an_earlier_use_of_the_same_arrays_in_float32_leaves_no_trace():
    _, data = skies.simulate(300)
    channels = jm.Channels(skies.CHANNELS.frequencies * 1.0001, "uK_CMB")

    def fit():
        return jm.fit(skies.MODEL, channels, data, skies.SIGMA, priors=skies.priors())

    before = fit()
    with jax.enable_x64(False):
        users = jax.jit(lambda: jax.jit(lambda nu: 2 * nu)(channels.frequencies))
        users()
        assert_identical(fit(), before, ..., ...)


def test_under_jit_and_vmap():
    _, data = skies.simulate((3, 5))
    direct = skies.fit(data)
    traced = jax.jit(jax.vmap(skies.fit, in_axes=1))(data)
    assert traced.converged.all()
    for name, value in direct.params.items():
        assert np.all(np.abs(traced.params[name] - value) < 1e-3 * direct.errors[name])
