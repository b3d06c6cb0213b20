"""An SED whose moments would be wrong is refused, and a smooth one is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxmoments as jm

CHANNELS = jm.Channels([20.0, 30.0, 44.0, 70.0, 100.0, 143.0], "Jy")


def tabulated(nodes):
    grid = np.linspace(-2.0, 0.5, nodes)
    return lambda nu, p: jnp.interp(p, grid, (nu / 30) ** grid)


def spline(nu, p, grid=np.linspace(-0.85, -0.5, 8)):  # noqa: B008
    """A cubic spline of the index, held constant beyond its table."""
    p, pieces = jnp.clip(p, grid[0], grid[-1]), jnp.asarray(CubicSpline(grid, np.sin(grid)).c)
    cell = jnp.clip(jnp.searchsorted(grid, p) - 1, 0, len(grid) - 2)
    return nu ** jnp.polyval(pieces[:, cell], p - jnp.asarray(grid)[cell])


ROUGH = {
    "a coarse table": (tabulated(6), -0.7, 2),
    "a fine table": (tabulated(3000), -0.7, 2),
    "a table of logarithms": (
        lambda nu, p: nu ** jnp.interp(p, *np.array([[-2, -0.8, 0], [-2, -0.9, 0]])),
        -0.7,
        2,
    ),
    "a break": (lambda nu, p: jnp.where(nu < p, (nu / p) ** -0.5, (nu / p) ** -1.2), 60.0, 2),
    "a step": (lambda nu, p: jnp.where(nu < p, 1.0, 0.5), 60.0, 1),
    "an absolute value": (lambda nu, p: nu ** -jnp.abs(p), 0.0, 2),
    "the nearest row": (lambda nu, p: nu ** (jnp.round(10 * p) / 10), -0.7, 1),
    "a cubic spline": (spline, -0.7, 4),
}
SMOOTH = {
    "a smooth break": (lambda nu, p: (1 + (nu / p) ** 20) ** -0.05, 60.0, 4),
    "a narrow line": (lambda nu, p: 1 + jnp.exp(-(((nu - p) / 0.05) ** 2)), 70.02, 2),
    "a table's first moment": (tabulated(30), -0.7, 1),
    "a cubic spline": (spline, -0.7, 2),
    "a break beyond the channels": (
        lambda nu, p: jnp.minimum(p / nu, 1) * nu ** (-p / 900),
        600.0,
        2,
    ),
    "a guard in the Wien tail": (lambda nu, p: nu / jnp.expm1(jnp.minimum(nu / p, 60)), 2.5, 3),
}


def model_of(sed, pivot, order):
    return jm.Model(s=jm.Component(sed, {"p": pivot}, nu0=25.0, order=order, fixed=["p"]))


@pytest.mark.one_in(2)
@pytest.mark.parametrize("name", ROUGH)
def test_a_kink_is_refused(name):
    with pytest.raises(jm.InputError, match=r"moments of 's' along 'p' would be wrong.*smoothly"):
        jm.fit(model_of(*ROUGH[name]), CHANNELS, np.ones(6), 0.1)


@pytest.mark.one_in(2)
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_sed_is_taken(name):
    sed, pivot, _ = SMOOTH[name]
    signal = model_of(*SMOOTH[name]).predict(CHANNELS, {"s.amplitude": 1.0})
    expected = [sed(nu, pivot) / sed(25.0, pivot) for nu in CHANNELS.frequencies]
    np.testing.assert_allclose(signal, expected, rtol=1e-10)


def test_the_refusal_reaches_inside_jit_and_says_where():
    model = model_of(*ROUGH["a break"])
    with pytest.raises(
        jm.InputError, match=r"its slope jumps near p = (44|70)\. Lower its order to 1"
    ):
        jax.jit(lambda a: model.predict(CHANNELS, {"s.amplitude": a}))(1.0)


def test_a_kink_without_moments_is_fitted():
    sed = ROUGH["a break"][0]
    model = jm.Model(s=jm.Component(sed, {"p": 60.0}, nu0=25.0))
    data = sed(CHANNELS.frequencies, 52.0)
    assert jm.fit(model, CHANNELS, data, 1e-3).params["s.p"] == pytest.approx(52.0)
