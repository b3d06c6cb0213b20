"""The axis of a spectrum must show every datum apart from the others."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmoments as jm
from jaxmoments.plots._spectrum import draw_data


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([130, 20, -10, -28, np.nan, 2e6], "asinh"),
        ([-130, -20, -10, -28, 0, -2e6], "asinh"),
        ([130, 20, 10, 28, np.nan, 2e6], "log"),
        ([130, 20, -10, -28, np.nan, 200], "linear"),
    ],
)
def test_faint_data_are_not_flattened_by_a_bright_one(values, scale):
    axes, nu = Figure().subplots(), np.geomspace(20, 900, 6)
    draw_data(axes, nu, np.array(values), np.ones(6), np.zeros(6, bool))
    assert axes.get_yscale() == scale
    axes.figure.draw_without_rendering()
    points = np.transpose([nu, values])[np.isfinite(values)]
    heights = (axes.transData - axes.transAxes).transform(points)[:, 1]
    assert ((heights > 0) & (heights < 1)).all()
    assert np.ptp(heights[:-1]) > 0.1


def test_a_notebook_can_show_a_figure_without_pyplot():
    channels, data = jm.Channels([30.0, 90.0], "uK_CMB"), np.array([1.0, 1.2])
    result = jm.fit(jm.Model(cmb=jm.CMB()), channels, data, 0.1)
    assert jm.plots.spectrum(result, data, 0.1)._repr_png_().startswith(b"\x89PNG")
