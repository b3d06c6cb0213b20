"""Gains and offsets, as independent modes with standard Normal priors.

With a root `L` of their covariance, the gains are `1 + L modes` and the offsets `L modes`. There
are as many modes as the covariance has rank, so channels that share a gain cost one unknown.
"""

from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import (
    MOST_UNKNOWNS,
    AnyArray,
    InputError,
    Name,
    Numbers,
    Values,
    array_module,
    as_values,
    is_traced,
)
from jaxmoments._likelihood._triangular import factorise, solve_upper
from jaxmoments.instrument import Channels, as_signal

# No component has an empty label, so these are no parameter's names.
GAIN_MODES, OFFSET_MODES = Name(".gain_modes"), Name(".offset_modes")
GAINS, OFFSETS = ".gains", ".offsets"

Root = Float[Values, "channel mode"]

_ROUNDING = 1e-6  # of correlations, as in a matrix that was kept in float32


def as_roots(
    channels: Channels, calibration: Numbers | None, offsets: Numbers | None
) -> dict[str, Root]:
    """By the name of the modes. What is absent or zero has none."""
    roots = {}
    if isinstance(calibration, Mapping):
        raise InputError(
            "Channels have no instruments, so `calibration` must be an array. With each channel's "
            "`rms` and instrument `names`, give np.outer(rms, rms) * (names[:, None] == names); "
            "or read a table's column of them, with `columns`."
        )
    if calibration is not None:
        rms = as_values(calibration, "`calibration`")
        roots[str(GAIN_MODES)] = root = _root("calibration", rms, len(channels))
        if not is_traced(root) and (largest := np.linalg.norm(root, axis=1).max()) >= 1:
            raise InputError(
                f"`calibration` gives a gain the rms {largest:g}, but is a fraction and must be "
                "under 1. For 5% give 0.05, or 0.0025 in a covariance."
            )
    if offsets is not None:
        power = 2 if _is_matrix(offsets) else 1
        rms = as_signal(offsets, "`offsets`", channels.unit, power)
        roots[str(OFFSET_MODES)] = _root("offsets", rms, len(channels))
    return {name: root for name, root in roots.items() if root.shape[1]}


def _is_matrix(given: Numbers) -> bool:
    """NumPy cannot tell the shape of a list of quantities."""
    if isinstance(given, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) for row in given)
    return np.ndim(given) == 2


def _root(keyword: str, given: Values, count: int) -> Root:
    """Where the values are traced, every channel has a mode, and what is invalid gives NaN."""
    if given.shape not in ((), (count,), (count, count)):
        raise InputError(
            f"`{keyword}` has the shape {given.shape}. Give each channel's rms, as {(count,)}, or "
            f"their covariance, as {(count, count)}."
        )
    xp = array_module(given)
    sizes = xp.diagonal(given) if given.ndim == 2 else xp.broadcast_to(given, (count,))
    is_valid = xp.isfinite(given).all() & (sizes >= 0).all()
    if xp is np and not is_valid:
        raise InputError(
            f"`{keyword}` must be finite, with no negative rms or variance. Give 0 for a channel "
            "that has no such error."
        )
    if given.ndim == 2:
        root, is_covariance = _cholesky(keyword, given, xp)
        if xp is np and not is_covariance:
            raise InputError(
                f"`{keyword}` is no covariance: it must be symmetric, with no negative eigenvalue. "
                "For channels that share an error, give rms[:, None] * rms * is_same_instrument."
            )
        is_valid &= is_covariance
    else:
        modes = np.flatnonzero(sizes) if xp is np else np.arange(count)
        _check_count(keyword, len(modes))
        root = sizes[:, None] * (np.arange(count)[:, None] == modes[None])
    return xp.where(is_valid, root, np.nan)


def _cholesky(keyword: str, covariance: Values, xp: ModuleType) -> tuple[Root, Values]:
    """With pivoting, which ends at the rank; and whether that root accounts for the matrix."""
    variances = xp.diagonal(covariance)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    rest = covariance / scale[:, None] / scale[None]
    least = 100 * xp.finfo(rest.dtype).eps

    def eliminate(rest: AnyArray, _: None = None) -> tuple[AnyArray, AnyArray]:
        place = xp.diagonal(rest).argmax()
        pivot, row = rest[place, place], (rest[place] + rest[:, place]) / 2
        # A row that its own variance cannot account for is rounding error.
        is_mode = (pivot > least) & (abs(row).max() <= pivot * (1 + _ROUNDING))
        column = xp.where(is_mode, row / xp.sqrt(xp.where(is_mode, pivot, 1)), 0)
        return rest - column[:, None] * column[None], column

    if xp is jnp:
        _check_count(keyword, len(rest))
        rest, columns = jax.lax.scan(eliminate, rest, length=len(rest))
    else:
        found: list[np.ndarray] = []
        while (step := eliminate(rest))[1].any():
            rest, found = step[0], [*found, step[1]]
            _check_count(keyword, len(found))
        columns = np.reshape(found, (len(found), len(rest)))
    return scale[:, None] * columns.T, abs(rest).max() <= max(_ROUNDING, least)


def _check_count(keyword: str, modes: int) -> None:
    if modes > MOST_UNKNOWNS:
        raise InputError(
            f"`{keyword}` has more than {MOST_UNKNOWNS} independent errors, which is the limit. "
            "Give a covariance in which each instrument's channels share one, as a NumPy array."
        )


def instrumental(
    roots: Mapping[str, Root], modes: Mapping[str, Array], stokes: int
) -> dict[str, Array]:
    """The gains, as (channel,), and the offsets, as (channel, stokes), of those modes given."""
    found = {}
    if GAIN_MODES in modes:
        found[GAINS] = 1 + (roots[GAIN_MODES] * modes[GAIN_MODES][None]).sum(axis=1)
    if OFFSET_MODES in modes:
        root = roots[OFFSET_MODES]
        rows = jnp.broadcast_to(modes[OFFSET_MODES], root.shape[1] * stokes).reshape(-1, stokes)
        found[OFFSETS] = (root[:, :, None] * rows[None]).sum(axis=1)
    return found


def as_modes(roots: Mapping[str, Root], reported: Mapping[str, Array]) -> dict[str, Array]:
    """The reverse, from their rows."""

    def solved(root: Root, target: Float[Array, " channel"]) -> Float[Array, " mode"]:
        is_empty = (root == 0).all(axis=0)
        found = factorise(root.T, is_empty.astype(float), target, jnp.zeros(len(is_empty)))
        return solve_upper(found.triangle, found.rhs)

    modes = {}
    for name, root in roots.items():
        shifts = reported[GAINS] - 1 if name == GAIN_MODES else reported[OFFSETS]
        modes[name] = jax.vmap(solved, (None, 1), 1)(root, shifts.reshape(len(root), -1)).ravel()
    return modes
