"""Maps of the whole sky: fitted parameters, and a needlet ILC with its spectra and weights."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Bbox, BboxTransformTo

from jaxmoments._core import InputError, Name, as_float64, unknown_name
from jaxmoments.analysis import NeedletILC, d_ell_factor
from jaxmoments.bayes import Posterior
from jaxmoments.fitting import FitResult
from jaxmoments.plots._style import COLOURS, new_figure, plain

_Mapped = FitResult | Posterior | NeedletILC | Mapping[str, Float[ArrayLike, "*stokes pixel"]]

_WIDTH = 600  # of each projection, in image pixels
_HEADING = 0.3  # inches
_MAP_BOX, _SCALE_BOX = (0.02, 0.19, 0.96, 0.69), (0.15, 0.11, 0.7, 0.05)  # within one panel


def maps(result: _Mapped, *, names: Sequence[str] | None = None, nest: bool = False) -> Figure:
    """Mollweide projections of each parameter, with chi2 and a posterior's flags.

    Args:
        result: A fit, a posterior or a needlet ILC of whole HEALPix maps; or any such maps by name,
            such as `result.errors` or `posterior.std`.
        names: The maps to show; by default, all. "dust.amplitude[Q]" picks one Stokes parameter.
        nest: Whether the pixels are in NESTED order, and not in RING.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> data = np.random.default_rng(0).normal([8.0, 4.0, 2.0], 0.1, (48, 3)).T
        >>> result = jm.fit(model, jm.Channels([10.0, 40.0, 160.0], "Jy"), data, 0.1)
        >>> jm.plots.maps(result, names=["radio.alpha"]).savefig("index.png")
    """
    import healpy  # which is slow to load

    known, heading = _named_maps(result)
    shapes = {values.shape for values in known.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1 or not healpy.isnpixok(shape[0]):
        listed = " and ".join(map(str, sorted(shapes)))
        raise InputError(f"A result of shape {listed} is not a whole HEALPix map.")
    names = [
        label
        for name in (known if names is None else [names] if isinstance(names, str) else names)
        for label in [own for own in known if name in (own, Name(own).without_stokes)] or [name]
    ]
    for name in names:
        if name not in known:
            raise unknown_name("map", name, known)

    pixels, inside = mollweide(healpy.npix2nside(shape[0]), nest)
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    # Placed by hand, since a layout engine would draw everything twice.
    figure = new_figure(4.2 * columns, 2.9 * rows + _HEADING, is_laid_out=False)
    top = 1 - _HEADING / figure.get_figheight()
    for place, name in enumerate(names):
        row, column = divmod(place, columns)
        cell = Bbox.from_bounds(
            column / columns, top * (1 - (row + 1) / rows), 1 / columns, top / rows
        )
        axes, scale = (
            figure.add_axes(Bbox.from_bounds(*box).transformed(BboxTransformTo(cell)).bounds)
            for box in (_MAP_BOX, _SCALE_BOX)
        )
        norm, colours = colour_scale(known[name])
        axes.add_patch(
            Ellipse(
                (0.5, 0.5), 0.995, 0.99, color="gray", lw=0, transform=axes.transAxes, zorder=-1
            )
        )
        image = np.where(inside, known[name][pixels], np.nan)
        drawn = axes.imshow(image, norm=norm, cmap=colours, interpolation="nearest")
        axes.set_title(plain(name), y=1)
        axes.set_axis_off()
        bar = figure.colorbar(
            drawn, scale, orientation="horizontal", extend=_clipped_ends(known[name], norm)
        )
        bar.set_ticks(list(norm.inverse(np.linspace(0, 1, 5)).round(12)))
        bar.ax.xaxis.set_major_formatter(lambda x, _: f"{float(f'{x:.3g}'):g}")
        bar.minorticks_off()
    figure.suptitle(heading, y=top, va="bottom")
    return figure


def _named_maps(result: _Mapped) -> tuple[dict[str, np.ndarray], str]:
    """One for each Stokes parameter; and the figure's heading."""
    if isinstance(result, Posterior):
        known = {label: result.mean[name][stokes] for label, name, stokes in result._rows()}
        known |= {"chi2": result.chi2} if np.isfinite(result.chi2).any() else {}
        known["flags"], unit = result.flags.astype(float), result.channels.unit
    elif isinstance(result, FitResult):
        known = {label: values for label, values, _ in result._rows()}
        known["chi2"], unit = np.asarray(result.chi2), result.unit
    elif isinstance(result, NeedletILC):
        known = _named_maps({f"{result.kept}.amplitude": result.map})[0]
        return known, f"Channels in {result.channels.unit}; gray in the gaps"
    elif isinstance(result, Mapping):
        known = {}
        for name, given in result.items():
            rows = np.asarray(as_float64(np.asanyarray(given)))
            stokes = {(2,): "QU", (3,): "IQU"}.get(rows.shape[:-1], "")
            known |= {f"{name}[{s}]": rows[k] for k, s in enumerate(stokes)} or {name: rows}
        return known, "Gray where there is no value"
    else:
        raise InputError(
            "`maps` draws a fit, a posterior, a needlet ILC, or maps by name as in "
            f"{{'cmb': array}}; not a {type(result).__name__}."
        )
    return known, f"Channels in {unit}; gray where there is no fit"


def mollweide(nside: int, nest: bool) -> tuple[np.ndarray, np.ndarray]:
    """The HEALPix pixel under each image pixel, and which of those lie on the sky."""
    import healpy

    x, y = np.meshgrid(np.linspace(-1, 1, _WIDTH), np.linspace(0.999, -0.999, _WIDTH // 2))
    angle = np.arcsin(y)
    latitude = np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi)
    longitude = -np.pi * x / np.cos(angle)
    return healpy.ang2pix(nside, np.pi / 2 - latitude, longitude, nest=nest), x**2 + y**2 <= 1


def colour_scale(values: np.ndarray) -> tuple[Normalize, str]:
    """Linear, unless a bright Galactic plane would hide the rest."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 0)
    if low == high:
        return Normalize(low - 1, high + 1), "viridis"
    typical, largest = np.median(np.abs(finite)), max(-low, high)
    colours = "viridis"
    if 0.25 < np.mean(finite < 0) < 0.75:
        largest = max(np.percentile(np.abs(finite), 97), typical) or largest
        low, high, colours = -largest, largest, "RdBu_r"
    if largest > 10 * typical > 0:
        return AsinhNorm(typical, low, high), colours
    return Normalize(low, high), colours


def _clipped_ends(values: np.ndarray, norm: Normalize) -> str:
    """Those of a colour bar that get an arrow."""
    is_below, is_above = np.any(values < norm.vmin), np.any(values > norm.vmax)
    return ("neither", "min", "max", "both")[is_below + 2 * is_above]


def cleaned_maps(maps: Mapping[str, np.ndarray], unit: str) -> Figure:
    """Mollweide projections of maps in RING order, two in a row."""
    import healpy  # which is slow to load

    columns, rows = min(len(maps), 2), -(-len(maps) // 2)
    figure = new_figure(6.0 * columns, 3.9 * rows)
    for place, (name, values) in enumerate(maps.items(), start=1):
        pixels, inside = mollweide(healpy.npix2nside(len(values)), nest=False)
        axes, (norm, colours) = figure.add_subplot(rows, columns, place), colour_scale(values)
        axes.imshow(np.where(inside, 0.5, np.nan), cmap="gray", vmin=0, vmax=1)  # under the gaps
        image = np.where(inside, values[pixels], np.nan)
        drawn = axes.imshow(image, norm=norm, cmap=colours, interpolation="nearest")
        axes.set_title(plain(name))
        axes.set_axis_off()
        figure.colorbar(
            drawn,
            orientation="horizontal",
            shrink=0.6,
            aspect=30,
            label=unit,
            extend=_clipped_ends(values, norm),
        )
    return figure


def cleaned_spectra(spectra: Mapping[str, np.ndarray], unit: str) -> Figure:
    """Each `C_l`, from l = 0, as `D_l`."""
    figure = new_figure(6.4, 4.2)
    axes = figure.add_subplot(xlabel="Multipole", ylabel=f"l (l + 1) C_l / (2 pi), in {unit}^2")
    for (name, spectrum), colour in zip(spectra.items(), COLOURS, strict=False):
        ell = np.arange(2, len(spectrum))
        axes.semilogy(ell, d_ell_factor(ell) * spectrum[2:], color=colour, label=name)
    axes.set_title("With the noise and any pixel window, and without the beam")
    axes.legend(frameon=False)
    return figure


def scales_and_weights(results: Mapping[str, NeedletILC]) -> Figure:
    """For each field, the needlets, and each scale's mean weights in the same colours."""
    fields = [
        (name, result, field)
        for stokes, result in results.items()
        for field, name in enumerate("I" if stokes == "I" else "EB")
    ]
    figure = new_figure(10.0, 3.2 * len(fields))
    for (name, result, field), (left, right) in zip(
        fields, figure.subplots(len(fields), 2, squeeze=False), strict=True
    ):
        nu = np.asarray(result.channels.frequencies)
        order = np.argsort(nu)
        for scale, window in enumerate(result.windows):
            weights = result.weights(scale, nside=16).mean(axis=-1).reshape(len(nu), -1)[:, field]
            shown, colour = order[result.used[scale, order]], COLOURS[scale % len(COLOURS)]
            left.plot(np.where(window > 0, window, np.nan), color=colour)
            right.semilogx(nu[shown], weights[shown], "o-", color=colour, ms=3, lw=1)
        left.set(xlabel="Multipole", title=f"Needlets of {name}")
        right.set(xlabel="Frequency (GHz)", title=f"Mean weights of {name}")
        right.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        right.xaxis.set_major_formatter("{x:g}")
        right.xaxis.set_minor_formatter("")
    return figure
