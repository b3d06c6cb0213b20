"""Cross-frequency power spectra: what each moment map adds to each channel, and their products."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    AnyArray,
    InputError,
    Numbers,
    Values,
    array_module,
    as_values,
    common_shape,
    in_float64,
    is_missing,
    is_traced,
    unknown_name,
)
from jaxmoments._likelihood import check_model
from jaxmoments._sphere import Healpix, Sphere, is_healpix, mode_spectra, nside_of
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, Params
from jaxmoments.moments import Index

_Multipoles = TypeVar("_Multipoles", bound=Values)
Pair = tuple[str, str]
PairSpectra = Mapping[Pair, Float[ArrayLike, "*ell"]]


def terms_of(model: Model) -> dict[str, Index]:
    """The powers of each term, with first moments: no pivot is the mean in every direction."""
    check_model(model)
    terms = {}
    for label, component in model._with_first_moments().components.items():
        terms[f"{label}.amplitude"] = component._terms[0]
        terms |= {f"{label}.coefficient_{name}": k for name, k in component.moments.items()}
    return terms


def is_within(left: Index, right: Index, orders: Sequence[int]) -> bool:
    """Whether the product of two moments is within those orders, as one moment would be."""
    totals = [k + n for k, n in zip(left, right, strict=True)]
    is_each = all(total <= order for total, order in zip(totals, orders, strict=True))
    return is_each and sum(totals) <= max(orders, default=0)


def check_term(name: str, terms: Sequence[str]) -> None:
    """Refuse a name that is no moment map of the model."""
    if name not in terms:
        raise unknown_name("amplitude or coefficient", name, terms)


def moment_spectra(
    model: Model, channels: Channels, params: Params | None = None
) -> dict[str, Float[Array, " channel"]]:
    """The spectrum of each amplitude and coefficient, first moments included, over the bands.

    Each is what its parameter multiplies: in the channels' unit, along the expansion variables,
    and with the factorials divided out.

    Args:
        params: Pivots in place of the model's own. Amplitudes and moments in it are ignored.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(0.0, nu0=10.0, order=1))
        >>> spectra = jm.analysis.moment_spectra(model, jm.Channels([10.0, 20.0], "Jy"))
        >>> print(spectra["radio.coefficient_alpha1"].round(4))  # ln(nu / nu0)
        [0.     0.6931]
    """
    return dict(zip(terms_of(model), mixing_matrix(model, channels, params).T, strict=True))


def mixing_matrix(
    model: Model, channels: Channels, params: Params | None = None
) -> Float[Array, "channel term"]:
    """Those spectra as columns."""
    names, fixed = list(terms_of(model)), at_one_pivot(model, params)
    return fixed.predict(channels, dict(zip(names, np.eye(len(names)), strict=True)))


def at_one_pivot(model: Model, params: Params | None) -> Model:
    """The model with its first moments, and with one fixed pivot for the whole sky."""
    fixed = model._with_first_moments().with_pivots(params or {})
    for label, component in fixed.components.items():
        for name, value in component.params.items():
            if value.ndim:
                raise InputError(
                    f"The pivot '{label}.{name}' is a map, but these spectra need one for the "
                    "whole sky. Model.change_pivot turns the variation into moments."
                )
    return fixed


def cross_spectra(
    model: Model, channels: Channels, spectra: PairSpectra, *, params: Params | None = None
) -> Float[Array, "channel channel *ell"]:
    """`C(i, j) = Sum_ab F_ia M_ab F_jb`, where `F` holds the band-averaged moment spectra.

    Args:
        spectra: `M`, by pairs of amplitudes and coefficients, such as `("dust.amplitude",
            "dust.coefficient_beta1")`. They may be of intensity, E or B, binned or not. A pair
            that is left out is zero. One given in a single order stands for both, so for TE or
            EB give both.
        params: Pivots in place of the model's own.

    Example:
        >>> model, channels = jm.Model(sync=jm.Synchrotron()), jm.Channels([30.0, 60.0], "uK_RJ")
        >>> spectra = {("sync.amplitude", "sync.amplitude"): np.full(100, 64.0)}
        >>> print(jm.analysis.cross_spectra(model, channels, spectra)[..., 80])
        [[64.  8.]
         [ 8.  1.]]
    """
    terms = list(terms_of(model))
    if not isinstance(spectra, Mapping) or not spectra:
        raise InputError("`spectra` must map pairs of names to the spectra of those moment maps.")
    for pair in spectra:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"A spectrum needs a pair of names, as in ({pair!r}, {pair!r}).")
        for name in pair:
            check_term(name, terms)
    given = {pair: as_values(value, f"The spectrum {pair}") for pair, value in spectra.items()}
    common_shape({str(pair): value for pair, value in given.items()})
    both = {pair[::-1]: value for pair, value in given.items()} | given
    places = np.array([[terms.index(name) for name in pair] for pair in both])
    mixing = mixing_matrix(model, channels, params)
    return in_float64("A power spectrum", _mixed, mixing, places, list(both.values()))


@jax.jit
def _mixed(mixing: Array, places: Array, spectra: list[Array]) -> Array:
    left, right = mixing[:, places[:, 0]], mixing[:, places[:, 1]]
    return jnp.einsum("ip,jp,p...->ij...", left, right, jnp.stack(jnp.broadcast_arrays(*spectra)))


def d_ell_factor(ell: _Multipoles) -> _Multipoles:
    """What turns `C_l` into `D_l`."""
    return cast(_Multipoles, ell * (ell + 1) / (2 * np.pi))


def band_windows(edges: Sequence[int], *, lmax: int | None = None) -> Float[np.ndarray, "bin ell"]:
    """What turns `C_l`, from l = 0, into the mean of `l (l + 1) C_l / (2 pi)` in each bin.

    A bin runs from its edge to just below the next. `lmax` is by default the last in a bin.

    Example:
        >>> windows = jm.analysis.band_windows([30, 40, 50])
        >>> print(windows.shape, (windows @ np.ones(50)).round(1))
        (2, 50) [196.2 323.6]
    """
    low, high = bin_limits(edges)
    last = int(high[-1]) - 1
    lmax = last if lmax is None else checked_lmax(lmax)
    if lmax < last:
        raise InputError(f"The last bin reaches l = {last}, beyond `lmax`. Raise that.")
    windows, ell = np.zeros((len(low), lmax + 1)), np.arange(low[0], high[-1])
    bins = np.searchsorted(high, ell, side="right")
    windows[bins, ell] = d_ell_factor(ell) / (high - low)[bins]
    return windows


def checked_lmax(lmax: object) -> int:
    number = np.asarray(as_values(lmax, "`lmax`"))
    if number.ndim or not 0 <= number <= MOST_MULTIPOLE or number % 1:
        raise InputError(f"`lmax` must be a whole multipole up to {MOST_MULTIPOLE:,}, not {lmax}.")
    return int(number)


def bin_limits(edges: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The first multipole in each bin, and the first beyond it."""
    limit = InputError(f"Bins may reach the multipole {MOST_MULTIPOLE:,}. Lower the last edge.")
    if isinstance(edges, range) and edges[MOST_MULTIPOLE + 2 :]:  # too long to make an array of
        raise limit
    given = np.asarray(as_values(edges, "The bins' edges"))
    if (given > MOST_MULTIPOLE + 1).any():
        raise limit
    is_valid = given.ndim == 1 and len(given) > 1 and given[0] >= 0 and (np.diff(given) > 0).all()
    if not is_valid or (given % 1).any():
        raise InputError(f"The bins' edges must be rising whole numbers, not {edges!r}.")
    return given[:-1].astype(int), given[1:].astype(int)


def measure_spectra(
    maps: Float[ArrayLike, "map *stokes pixel"] | Mapping[str, Float[ArrayLike, "*stokes pixel"]],
    *,
    lmax: int,
    iterations: int = 3,
) -> Values | dict[Pair, Values]:
    """All auto and cross spectra `C_l` of full-sky HEALPix maps in RING order.

    Maps of `(Q, U)` give `(EE, BB)` on an axis before that of the multipoles. Maps by name give
    spectra by pairs of names, for `cross_spectra`; an array gives `(map, map, ...)`. It works under
    `jit`, `vmap` and `grad`.

    Example:
        >>> spectra = jm.analysis.measure_spectra(np.ones((1, 12 * 8**2)), lmax=8)
        >>> print(spectra.shape, f"{spectra[0, 0, 0]:.3f}")  # a monopole of 4 pi
        (1, 1, 9) 12.566
    """
    lmax = checked_lmax(lmax)
    alms = harmonics(list(maps.values()) if isinstance(maps, Mapping) else maps, lmax, iterations)
    xp = array_module(alms)
    spectra = xp.moveaxis(mode_spectra(xp.moveaxis(alms, 0, -2)), (-3, -2), (0, 1))
    if not isinstance(maps, Mapping):
        return spectra
    pairs = itertools.combinations_with_replacement(enumerate(maps), 2)
    return {(first, second): spectra[i, j] for (i, first), (j, second) in pairs}


def harmonics(maps: Numbers, lmax: int, iterations: int = 3) -> AnyArray:
    """The coefficients of each map, or those of its E and B."""
    rows = as_values(maps, "`maps`")
    if rows.shape[1:-1] not in ((), (2,)) or rows.ndim < 2 or not is_healpix(rows):
        raise InputError(
            f"The maps have the shape {rows.shape}. Give whole HEALPix maps, each of intensity "
            "or of (Q, U)."
        )
    if not 2 <= lmax <= (grid := Healpix(nside_of(rows))).lmax:
        raise InputError(f"At {grid} multipoles run from 2 to {grid.lmax}, not {lmax}.")
    if not is_traced(rows) and (not np.isfinite(rows).all() or is_missing(rows).any()):
        raise InputError("Harmonic transforms need the full sky. Fill the gaps in the maps.")
    sphere, spin = Sphere(grid, lmax, (1.0,) * iterations), 2 * (rows.ndim - 2)
    modes = array_module(rows).stack(
        [sphere.modes(row if spin else row[None], spin) for row in rows]
    )
    return modes if spin else modes[:, 0]
