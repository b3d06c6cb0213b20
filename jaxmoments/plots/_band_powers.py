"""Band-powers, with a model."""

import itertools

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmoments._core import pair_numbers
from jaxmoments.analysis import BandPowers, pairs_of
from jaxmoments.plots._style import COLOURS, new_figure, plain

_MOST_FOR_ALL_PAIRS = 15  # channels
_MOST_CHANNELS = 64
_PANEL = 1.7, 1.25  # inches


def band_powers(data: BandPowers, model: Float[np.ndarray, "pair bin"]) -> Figure:
    """A panel for each pair of channels; or, if those are too many, for each channel."""
    count, numbers = min(len(data.channels), _MOST_CHANNELS), pair_numbers(len(data.channels))
    if count <= _MOST_FOR_ALL_PAIRS:
        pairs = itertools.combinations_with_replacement(range(count), 2)
        places, side = {(i, j): (j, i) for i, j in pairs}, count
    else:
        side = int(np.ceil(count**0.5))
        places = {(i, i): divmod(i, side) for i in range(count)}
    # Whatever the windows' own normalisation, a flat D_l is drawn as its value.
    flat = data._flat_response
    rows = pairs_of(data.values), pairs_of(data.errors), model
    values, errors, model = (own / np.where(flat > 0, flat, np.nan) for own in rows)

    width, height = max(0.9 + side * _PANEL[0], 4.5), max(0.9 + side * _PANEL[1], 3.5)
    figure = new_figure(width, height, is_laid_out=False)
    margins = {"left": 0.8 / width, "right": 0.99, "bottom": 0.55 / height, "top": 1 - 0.3 / height}
    grid = figure.add_gridspec(side, side, wspace=0.35, hspace=0.4, **margins)
    for (i, j), place in places.items():
        axes, pair = figure.add_subplot(grid[place]), numbers[i, j]
        axes.plot(data.ell, model[pair], color=COLOURS[1], lw=1)
        axes.errorbar(data.ell, values[pair], errors[pair], fmt="ko", ms=2, lw=0.8)
        axes.set_title(" x ".join(plain(data.names[k]) for k in (i, j)), size=6.5, y=1, pad=2)
        axes.tick_params(labelsize=6, length=2, pad=1)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(3))
            axis.set_major_formatter("{x:g}")
    figure.supxlabel("Multipole")
    figure.supylabel(f"$D_l$ ({data.channels.unit}$^2$), with the best fit", x=0.1 / width)
    return figure
