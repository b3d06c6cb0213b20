"""Measured cross-frequency band-powers, and their likelihood."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    AnyArray,
    InputError,
    Numbers,
    Values,
    array_module,
    as_values,
    in_float64,
    is_traced,
    pair_numbers,
    replaced,
    safe_divide,
    unknown_name,
    warn,
)
from jaxmoments.analysis._band_powers._hamimeche_lewis import (
    HamimecheLewis,
    Matrices,
    check_positive,
)
from jaxmoments.analysis._band_powers._noise import (
    Root,
    covariance_of,
    errors_of,
    knox_root,
    root_of,
    without_unseen,
)
from jaxmoments.analysis._spectra import d_ell_factor
from jaxmoments.instrument import Channels
from jaxmoments.model import check_channels

LIKELIHOODS = ("gaussian", "hamimeche_lewis")


class BandPowers(eqx.Module):
    """The band-powers of every pair of channels, in the square of their unit.

    Pairs are numbered as by `numpy.triu_indices`. Give either `covariance` or `expected`.

    Args:
        values: `(channel, channel, bin)`, symmetric, and without the bias of the noise. NaN marks
            what was not measured.
        windows: What turns `C_l`, from l = 0, into each band-power: `(bin, ell)` as from
            `band_windows`, or `(pair, bin, ell)`.
        covariance: `(pair, bin, pair, bin)`; or, for independent bins, `(pair, pair, bin)`.
        expected: The `C_l` of signal and noise together, which give Knox's covariance.
        sky_fraction: The share of the modes that are observed, for `expected`.
        likelihood: "gaussian"; or "hamimeche_lewis", which is right also for bins with few modes.
        noise: For Hamimeche and Lewis's, the band-powers of the noise, shaped like `values`.
        fiducial: For the same, those of the signal alone for which the covariance holds.
        names: One for each channel. By default they are "band1", "band2" and so on.
        modes: Which of "B", "E" and "T" each channel's map is, as in "EBEB". By default, all B.

    Example:
        >>> channels, spectra = jm.Channels([150.0], "uK_CMB"), np.full((1, 1, 50), 1e-5)
        >>> windows = jm.analysis.band_windows([30, 40, 50])
        >>> data = jm.analysis.BandPowers(channels, spectra @ windows.T, windows, expected=spectra)
        >>> print(f"{data.log_likelihood(spectra) - data.log_likelihood(1.1 * spectra):.2f}")
        3.98
    """

    channels: Channels
    values: Float[Values, "channel channel bin"]
    windows: Float[np.ndarray, "#pair bin ell"]
    _seen: Bool[np.ndarray, "pair bin"]
    _root: Root
    _log_norm: Float[np.ndarray, ""]
    _sky_fraction: Float[np.ndarray, ""]  # or 1 if it is not known
    _transformation: HamimecheLewis | None
    names: tuple[str, ...] = eqx.field(static=True)
    modes: str = eqx.field(static=True)

    def __init__(
        self,
        channels: Channels,
        values: Float[ArrayLike, "channel channel bin"],
        windows: Float[ArrayLike, "... bin ell"],
        *,
        covariance: Float[ArrayLike, "..."] | None = None,
        expected: Float[ArrayLike, "channel channel ell"] | None = None,
        sky_fraction: float = 1.0,
        likelihood: str = "gaussian",
        noise: Float[ArrayLike, "channel channel bin"] | None = None,
        fiducial: Float[ArrayLike, "channel channel bin"] | None = None,
        names: Sequence[str] | None = None,
        modes: str | None = None,
    ) -> None:
        check_channels(channels)
        self.names, self.modes = (
            _checked_names(names, len(channels)),
            _checked_modes(modes, len(channels)),
        )
        if is_traced(values, windows, covariance, expected, noise, fiducial):
            raise InputError("Build BandPowers outside jit, vmap and grad, and use `with_values`.")
        self.channels, self.values = channels, _checked_values(values, len(channels))
        self._seen = np.isfinite(pairs_of(self.values))
        self.windows = _checked_windows(windows, *self._seen.shape)
        if (covariance is None) == (expected is None):
            raise InputError("Give either `covariance` or `expected`, and only one of them.")
        self._sky_fraction = share = np.asarray(as_values(sky_fraction, "`sky_fraction`"))
        if expected is None:
            if (share != 1).any():
                raise InputError("`sky_fraction` is for `expected`, not `covariance`. Remove it.")
            root = root_of(np.asarray(as_values(covariance, "`covariance`")), self._seen)
        else:
            total = self._reaching(as_values(expected, "`expected`"), "`expected`")
            root = knox_root(np.asarray(total), self.windows, share)
            self._warn_if_d_ell(np.asarray(total))
        self._root, log_determinant = without_unseen(root, self._seen)
        self._log_norm = np.asarray(log_determinant - self._seen.sum() * math.log(2 * math.pi) / 2)
        self._transformation = _transformation(likelihood, self.values, noise, fiducial)

    def __check_init__(self) -> None:
        if self._transformation is not None and not is_traced(self):
            check_positive(_by_bin(self.values) + self._transformation.noise, "`values`")

    @property
    def likelihood(self) -> str:
        """Either "gaussian" or "hamimeche_lewis"."""
        return LIKELIHOODS[self._transformation is not None]

    def with_values(self, values: Float[ArrayLike, "channel channel bin"]) -> "BandPowers":
        """Other values of the same band-powers, with the same covariance. They may be traced."""
        checked = _checked_values(values, len(self.channels))
        if checked.shape != self.values.shape:
            raise InputError(f"`values` has the shape {checked.shape}, not {self.values.shape}.")
        if not is_traced(checked, self) and (np.isfinite(pairs_of(checked)) != self._seen).any():
            raise InputError("These values have other gaps. Build new BandPowers from them.")
        return replaced(self, values=checked)

    def log_likelihood(self, spectra: Float[ArrayLike, "channel channel ell"]) -> Float[Array, ""]:
        """The logarithm of the likelihood of any `C_l` without noise, such as `cross_spectra`'s.

        The Gaussian is a density of the values. Hamimeche and Lewis's has no constant, and is minus
        infinity where the model and the noise are not positive definite.
        """
        theory = self._reaching(as_values(spectra, "`spectra`"), "`spectra`")
        return in_float64("A likelihood", _log_likelihood, self, theory)

    @property
    def errors(self) -> Float[np.ndarray, "channel channel bin"]:
        """The standard deviation of each of `values`, or NaN where that was not measured."""
        return errors_of(self._root, self._seen)[pair_numbers(len(self.channels))]

    @property
    def covariance(self) -> Float[np.ndarray, "pair bin pair bin"]:
        """That of `values`, by pairs of channels. It is NaN for what was not measured."""
        matrix, seen = np.full((self._seen.size,) * 2, np.nan), self._seen.ravel()
        matrix[np.ix_(seen, seen)] = covariance_of(self._root, self._seen)
        return matrix.reshape(2 * self._seen.shape)

    @property
    def ell(self) -> Float[Values, " bin"]:
        """The mean multipole of each bin's window, in the spectrum that its values measure.

        That is `C_l` or `D_l`, whichever of the two the windows average with weights that add up
        more nearly to one. A window's negative parts count as negative.
        """
        xp, ell = array_module(self.windows), np.arange(self.windows.shape[-1], dtype=float)
        to_d_ell = np.where(ell > 0, 1 / d_ell_factor(ell.clip(1)), 0)
        both = xp.stack([self.windows, self.windows * to_d_ell[None, None]])
        totals = abs(both.sum(axis=-1)).max(axis=1)  # of the pair that its beams lower least
        distances = abs(xp.log(xp.where(totals > 0, totals, 1))).sum(axis=1)
        weights = both[distances.argmin()].sum(axis=0)
        return weights @ ell / weights.sum(axis=1)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"BandPowers of shape {self.values.shape}, traced"
        return (
            f"BandPowers of {', '.join(self.names)}, in {self.channels.unit}^2: {len(self.ell)} "
            f"bins from l = {self.ell[0]:.0f} to {self.ell[-1]:.0f}; likelihood {self.likelihood}"
        )

    @property
    def _flat_response(self) -> Float[Values, "#pair bin"]:
        """The band-powers of a `D_l` of one."""
        return self.windows[..., 2:] @ (1 / d_ell_factor(np.arange(2.0, self.windows.shape[-1])))

    @property
    def _levels(self) -> Float[Array, "#pair bin"]:
        """Each pair's response, over the mean in its bin. Beams in the windows make them differ."""
        response = jnp.where(self._seen, self._flat_response, 0)
        mean = safe_divide(response.sum(axis=0), self._seen.sum(axis=0))[None]
        return jnp.where(response * mean == 0, 1, safe_divide(response, mean))

    def _levelled(self) -> "BandPowers":
        """Gaussian band-powers, scaled so that one sky gives every pair the same in a bin."""
        if len(self.windows) == 1:
            return self
        levels = self._levels
        return replaced(
            self,
            values=self.values / self._as_matrices(levels),
            windows=self.windows / levels[..., None],
            _root=self._root
            * levels.reshape(len(levels), len(self._root), -1).swapaxes(0, 1)[:, None],
        )

    def _warn_if_d_ell(self, expected: Float[np.ndarray, "channel channel ell"]) -> None:
        """Taken for `D_l`, it would cover every channel's own power, and just about equal one's."""
        factor = d_ell_factor(np.arange(expected.shape[-1]).clip(1))
        is_high = self.ell > 20  # where the two differ by a large factor
        totals = (np.diagonal(expected).T / factor) @ self.windows[0, is_high].T
        with np.errstate(all="ignore"):
            shares = np.diagonal(self.values).T[:, is_high] / totals
        if is_high.sum() > 1 and not (shares > 2).any() and (shares > 0.5).all(axis=1).any():
            warn(
                "`expected` is far above the values, as if it were D_l, and so are the errors. "
                "Give C_l: divide a D_l by l (l + 1) / (2 pi)."
            )

    def _reaching(self, spectra: Values, what: str) -> Values:
        """Spectra of all channels, cut to the windows' multipoles."""
        count, reach = len(self.channels), self.windows.shape[-1]
        if spectra.shape[:-1] != (count, count) or spectra.shape[-1] < reach:
            raise InputError(
                f"{what} has the shape {spectra.shape}. Give `C_l` as ({count}, {count}, ell), "
                f"from l = 0 to {reach - 1} or more."
            )
        return spectra[..., :reach]

    def _binned(self, spectra: Float[Array, "pair ell"]) -> Float[Array, "pair bin"]:
        return (self.windows * spectra[:, None]).sum(axis=-1)

    def _whitened(self, powers: Float[Array, "pair bin"]) -> Float[Array, "block row"]:
        blocks = jnp.where(self._seen, powers, 0).reshape(len(powers), len(self._root), -1)
        root = self._root.reshape(*self._root.shape[:2], -1)  # or XLA would transpose it each time
        return jnp.einsum("nrk,nk->nr", root, blocks.swapaxes(0, 1).reshape(len(root), -1))

    def _as_matrices(self, rows: Float[Array, "pair n"]) -> Float[Array, "channel channel n"]:
        return rows[pair_numbers(len(self.channels))]

    def _residuals(
        self, model: Float[Array, "pair bin"]
    ) -> tuple[Float[Array, " row"], Bool[Array, ""] | bool]:
        """Independent and of unit variance; and whether the model is possible at all."""
        if self._transformation is None:
            return self._whitened(pairs_of(self.values) - model).ravel(), True
        matrices = map(_by_bin, (self.values, self._as_matrices(model)))
        residuals, is_positive = self._transformation.residuals(*matrices)
        return self._whitened(pairs_of(residuals.transpose(1, 2, 0))).ravel(), is_positive

    def _log_density(
        self, residuals: Float[Array, " row"], is_possible: Bool[Array, ""] | bool
    ) -> Float[Array, ""]:
        constant = self._log_norm if self._transformation is None else 0
        return jnp.where(is_possible, constant - (residuals**2).sum() / 2, -jnp.inf)


def pairs_of(matrix: AnyArray) -> AnyArray:
    """The upper triangle of the first two axes."""
    return matrix[np.triu_indices(len(matrix))]


@jax.jit
def _log_likelihood(data: BandPowers, spectra: Array) -> Array:
    return data._log_density(*data._residuals(data._binned(pairs_of(spectra))))


def _by_bin(powers: Float[Values, "channel channel bin"]) -> Matrices:
    return powers.transpose(2, 0, 1)


def _transformation(
    likelihood: str, values: Values, noise: Numbers | None, fiducial: Numbers | None
) -> HamimecheLewis | None:
    if likelihood not in LIKELIHOODS:
        raise unknown_name("`likelihood`", likelihood, LIKELIHOODS)
    if {noise is None, fiducial is None} != {likelihood == "gaussian"}:
        raise InputError(
            'Give `noise` and `fiducial` with likelihood="hamimeche_lewis", and only so.'
        )
    if likelihood == "gaussian":
        return None
    matrices = []
    for what, given in {"`noise`": noise, "`fiducial`": fiducial}.items():
        if (own := _checked_values(given, len(values), what)).shape != values.shape:
            raise InputError(f"{what} has the shape {own.shape}, not {values.shape}. Bin it.")
        matrices.append(_by_bin(own))
    return HamimecheLewis.of(*matrices)


def _checked_names(given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    names = [f"band{k + 1}" for k in range(count)] if given is None else given
    is_listed = isinstance(names, list | tuple | np.ndarray) and len(names) == count
    if not (is_listed and all(isinstance(name, str) and name for name in names)):
        raise InputError(f"`names` must list one text for each of the {count} channels.")
    return tuple(map(str, names))


def _checked_modes(given: str | None, count: int) -> str:
    modes = "B" * count if given is None else given
    if not isinstance(modes, str) or len(modes) != count or modes.strip("BET"):
        raise InputError(
            f"`modes` needs B, E or T for each channel, as in {'B' * count!r}, not {modes!r}."
        )
    return modes


def _checked_values(given: Numbers, count: int, what: str = "`values`") -> Values:
    values = as_values(given, what)
    if values.ndim != 3 or values.shape[:2] != (count, count):
        raise InputError(f"{what} has the shape {values.shape}, not ({count}, {count}, bin).")
    if not is_traced(values):
        if np.isinf(values).any() or not np.isfinite(values).any():
            raise InputError(f"{what} must be finite. Use NaN for those that were not measured.")
        if not np.allclose(values, values.swapaxes(0, 1), rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(f"{what} must be symmetric in the channels. Fill both triangles.")
    return values


def _checked_windows(given: Numbers, pairs: int, bins: int) -> np.ndarray:
    windows = np.asarray(as_values(given, "`windows`"))
    is_shaped = windows.shape[:-1] in ((bins,), (pairs, bins))
    if not (is_shaped and np.isfinite(windows).all() and windows.any()):
        raise InputError(
            f"`windows` has the shape {windows.shape}. It must be finite, not all zero, and "
            f"({bins}, ell) or ({pairs}, {bins}, ell)."
        )
    reach = np.flatnonzero(windows.reshape(-1, windows.shape[-1]).any(axis=0))[-1] + 1
    if reach > MOST_MULTIPOLE + 1:
        raise InputError(f"`windows` may reach the multipole {MOST_MULTIPOLE:,}. Cut them there.")
    return windows.reshape(-1, bins, windows.shape[-1])[..., :reach]
