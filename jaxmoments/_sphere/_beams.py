"""Gaussian beams and pixel windows."""

import functools
import math

import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    AccuracyWarning,
    AnyArray,
    InputError,
    array_module,
    as_values,
    is_traced,
    warn,
)
from jaxmoments._sphere._grids import Car, Grid, unit_vectors

_NARROWEST, _WIDEST = 0.2, 3600.0  # arcmin

_TERMS = 24  # of the window's series, which then holds every multipole of the grid to rounding
_FINEST = 128  # the nside up to which every pixel is integrated

Moments = Float[np.ndarray, "... power"]


def checked_widths(given: AnyArray, what: str, count: int) -> Float[AnyArray, " channel"]:
    """Full widths at half maximum in arcmin, one for each of `count` channels."""
    widths = as_values(given, what, "arcmin")
    is_known = not is_traced(widths)
    if widths.shape not in ((), (1,), (count,)) or (
        is_known and not ((widths >= 0) & (widths <= _WIDEST)).all()
    ):
        many = f", or one for each of the {count} channels" * (count > 1)
        raise InputError(
            f"{what} must be one width from 0 to {_WIDEST:,.0f} arcmin{many}, not {given}."
        )
    if is_known and 0 < widths.max() < _NARROWEST:
        warn(
            f"{what} is in arcmin, but {widths.max():.3g} is less than any pixel. If that is in "
            "radians, multiply it by 3,437.75.",
            AccuracyWarning,
        )
    return array_module(widths).broadcast_to(widths, (count,))


def log_gaussians(
    fwhm: Float[AnyArray, " beam"], lmax: int, spin: int
) -> Float[AnyArray, "beam ell"]:
    """`ln b_l = -(l (l + 1) - spin^2) sigma^2 / 2`, for widths in arcmin."""
    ell, variance = np.arange(lmax + 1.0), (fwhm * np.pi / 10800) ** 2 / (8 * np.log(2))
    return -variance[:, None] * np.maximum(ell * (ell + 1) - spin**2, 0)[None] / 2


def pixel_window(
    grid: Grid, lmax: int, spin: int = 0, weights: Float[np.ndarray, " pixel"] | None = None
) -> Float[np.ndarray, " ell"]:
    """The factor by which taking the mean over each pixel lowers the modes of an isotropic field.

    Its square is the mean of Wigner's `d^l_ss` between two points of one pixel. That is
    `(1 - x)^s F(s - l, l + s + 1; 1; x)`, a polynomial in `x = sin^2(angle / 2)`, so it follows
    from the moments of `x`.

    Args:
        weights: How much each pixel counts on a CAR grid, where pixels narrow toward the poles.
            HEALPix's window is by convention that of the whole sphere.
    """
    if isinstance(grid, Car):
        shares = grid.row_areas * (1 if weights is None else weights.reshape(grid.shape).sum(1))
        moments = shares @ _car_moments(grid) / shares.sum()
    else:
        moments = _healpix_moments(grid.nside)
    for _ in range(spin):
        moments = moments[:-1] - moments[1:]
    ell, k = np.maximum(np.arange(lmax + 1.0), spin)[:, None], np.arange(len(moments) - 1)
    terms = np.cumprod((spin + k - ell) * (ell + spin + k + 1) / (k + 1) ** 2, axis=1)
    return np.where(np.arange(lmax + 1) < spin, 1, np.sqrt(moments[0] + terms @ moments[1:]))


def _square_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's points `(x, y)` in the unit square, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x, y = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)
    return x.ravel(), y.ravel(), np.outer(weights, weights).ravel() / 4


def _moments(
    points: Float[np.ndarray, "pixel point 3"], weights: Float[np.ndarray, "#pixel point"]
) -> Moments:
    """Those of `x` between two points of each pixel."""
    first, second = np.triu_indices(points.shape[1], 1)
    x = ((points[:, first] - points[:, second]) ** 2).sum(axis=-1) / 4
    term = np.broadcast_to(2 * weights[:, first] * weights[:, second], x.shape)
    moments = [np.ones(len(x))]
    for _ in range(_TERMS):
        term = term * x
        moments.append(term.sum(axis=1))
    return np.stack(moments, axis=-1)


@functools.lru_cache(maxsize=4)
def _car_moments(grid: Car) -> Moments:
    x, y, weights = _square_rule(6)
    edges = np.clip(grid.colatitudes[:, None] + np.array([-0.5, 0.5]) * grid.row_step, 0, np.pi)
    theta = edges[:, :1] + np.diff(edges) * y
    areas = weights * np.sin(theta)
    return _moments(unit_vectors(theta, x * 2 * np.pi / grid.turn), areas / areas.sum(1)[:, None])


@functools.lru_cache(maxsize=32)
def _healpix_moments(nside: int) -> Moments:
    """The mean over all pixels, of which symmetry leaves half of a polar face and one of each ring.

    Smaller pixels have the same shapes, so their scaled moments tend to a limit as `1 / nside`.
    """
    if nside > _FINEST:
        coarse, fine = (
            _healpix_moments(n) * (n / nside) ** (2 * np.arange(_TERMS + 1.0))
            for n in (_FINEST // 2, _FINEST)
        )
        return fine + (fine - coarse) * (1 - _FINEST / nside)
    x, y, weights = _square_rule(min(max(5, round(40 / math.sqrt(nside))), 20))
    i, j = np.tril_indices(nside)
    ring = np.arange(2 * nside - 1)  # of an equatorial face, which starts half a face further on
    corners = np.append(i, (ring + nside) / 2), np.append(j, (ring + nside) / 2)
    counts = np.append(np.where(i == j, 8, 16), 4 * np.minimum(ring + 1, 2 * nside - 1 - ring))
    a, b = ((corner[:, None] + own) / nside for corner, own in zip(corners, (x, y), strict=True))
    t = a + b  # from the pole, in sides of a face
    theta = np.where(
        t < 1, 2 * np.arcsin(t.clip(0, 1) / 6**0.5), np.arccos(2 / 3 * (2 - t.clip(1)))
    )
    phi = np.pi / 4 * (a - b) / np.minimum(t, 1)
    parts = np.array_split(unit_vectors(theta, phi), 1 + len(t) // 256)
    return counts @ np.concatenate([_moments(p, weights[None]) for p in parts]) / counts.sum()
