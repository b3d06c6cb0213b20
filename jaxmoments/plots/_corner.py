"""The corner plot of a posterior."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxmoments._core import Name, unknown_name
from jaxmoments.analysis import TensorPosterior
from jaxmoments.bayes import Posterior
from jaxmoments.plots._spectrum import Pixel, sampled_pixel
from jaxmoments.plots._style import COLOURS, new_figure, plain

_TICKS = "{x:.9g}"  # each in full, since a common factor would be drawn over another panel


def corner(
    posterior: Posterior | TensorPosterior,
    *,
    names: Sequence[str] | None = None,
    pixel: Pixel = (),
) -> Figure:
    """Each parameter's histogram, and each pair's 68% and 95% regions.

    Args:
        names: The parameters to show. By default, all.
        pixel: Which one, if the posterior is of several.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> posterior = jm.sample(model, channels, [8.0, 4.0, 2.0], 0.1, key=0, method="auto")
        >>> jm.plots.corner(posterior).savefig("corner.png")
    """
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's, of itself
        from corner import corner as draw_corner  # late, since it loads pyplot and any ArviZ

    if isinstance(posterior, TensorPosterior):
        known = {name: draws.ravel() for name, draws in posterior.samples.items()}
    else:
        where = sampled_pixel(posterior, pixel)
        known = {
            label: posterior.samples[name][where][:, :, *np.index_exp[stokes]].ravel()
            for label, name, stokes in posterior._rows()
        }
    names = list(known) if names is None else [names] if isinstance(names, str) else names
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    draws = np.stack([known[name] for name in names], axis=1)
    # corner refuses fewer draws than parameters, and repeating them changes no density.
    draws = np.tile(draws, (-(-len(names) // len(draws)), 1))
    # NumPy widens the range of a parameter that does not vary.
    ranges = [np.histogram_bin_edges(ends, 1) for ends in np.percentile(draws, [0.1, 99.9], 0).T]

    side = 1.5 + 1.25 * len(names)
    # An automatic layout takes long for so many panels, and corner makes its own.
    figure = new_figure(side, side, is_laid_out=False)
    draw_corner(
        draws,
        bins=40,
        range=ranges,
        fig=figure,
        color=COLOURS[0],
        smooth=1.0,
        levels=(0.68, 0.95),
        fill_contours=True,
        plot_datapoints=False,
        quiet=True,
        max_n_ticks=3,
    )
    figure.subplots_adjust(left=1.1 / side, bottom=1.1 / side, right=0.98, top=0.98)
    # corner would put labels at a fixed distance, where long numbers run into them.
    panels = np.reshape(np.array(figure.axes), (len(names), len(names)))
    for place, name in enumerate(names):
        panels[-1, place].set_xlabel(label := _in_lines(Name(plain(name))), size=8)
        panels[-1, place].xaxis.set_major_formatter(_TICKS)
        if place:
            panels[place, 0].yaxis.set_major_formatter(_TICKS)
            panels[place, 0].set_ylabel(label, size=8)
    for axes in figure.axes:
        axes.tick_params(labelsize=7)
    return figure


def _in_lines(name: Name) -> str:
    own = (name.role, name.moment) if name.is_moment else (name.parameter,)
    return "\n".join([name.label, *own]).rstrip()
