"""The checks and limits of what `fit_sky` is given."""

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import InputError, as_values
from jaxmoments._likelihood import Covariance, check_model
from jaxmoments.analysis._spectra import terms_of
from jaxmoments.analysis._whole_sky._levels import Cosmology
from jaxmoments.instrument import SkyMaps, as_signal
from jaxmoments.model import Model

_LEAST_LMAX, _DEFAULT_LMAX, _MOST_LMAX = 16, 256, 768
_MOST_CHANNELS, _MOST_COMPONENTS, _MOST_MOMENTS = 40, 8, 40
_MOST_VALUES = 2**28  # in all the maps together, and in all the draws
_BB_AT_80 = {"lensing": 2e-6, "tensor": 6e-5}

Spectra = Float[ArrayLike, "2 ell"] | tuple[Float[ArrayLike, " ell"], Float[ArrayLike, " ell"]]


def check_draws(model: Model, sky: SkyMaps, draws: int) -> None:
    most = _MOST_VALUES // (len(sky.stokes) * sky._grid.size * len(terms_of(model)))
    if not isinstance(draws, int | np.integer) or not 0 <= draws <= most:
        raise InputError(f"`draws` must be a whole number from 0 to {most:,} here, not {draws!r}.")


def checked_sky(model: Model, sky: SkyMaps, stokes: str | None) -> SkyMaps:
    check_model(model)
    if not isinstance(sky, SkyMaps):
        raise InputError(f"`sky` must be a SkyMaps, not {type(sky).__name__}.")
    sky = sky._of_stokes(stokes)
    sky._check_maps()
    sky._check_one_grid("fit_sky")
    sky._check_one_filter("fit_sky")
    if sky.sigma is None or isinstance(sky.sigma, Covariance):
        raise InputError("fit_sky needs the maps' `sigma`, in numbers and not as a Covariance.")
    sizes = {
        "channels": (len(sky.channels), _MOST_CHANNELS),
        "components": (len(model.components), _MOST_COMPONENTS),
        "moments": (sum(len(c.moments) for c in model.components.values()), _MOST_MOMENTS),
        "values in its maps": (len(sky.channels) * len(sky.stokes) * sky._grid.size, _MOST_VALUES),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise InputError(f"fit_sky takes up to {most:,} {what}, not {size:,}. Use fewer.")
    return sky


def checked_multipoles(sky: SkyMaps, lmin: int, lmax: int | None) -> tuple[int, int, int]:
    """`lmin`, `lmax`, and the highest multipole whose power can leak into them."""
    held = sky._grid.lmax
    if held < _LEAST_LMAX:
        raise InputError(f"Maps at {sky._grid} are too coarse. fit_sky needs l = {_LEAST_LMAX}.")
    most = min(held, _MOST_LMAX)
    lmax = min(max(2 * (held + 1) // 3, _LEAST_LMAX), _DEFAULT_LMAX) if lmax is None else lmax
    if not isinstance(lmax, int | np.integer) or not _LEAST_LMAX <= lmax <= most:
        raise InputError(
            f"`lmax` must be a whole number from {_LEAST_LMAX} to {most}, not {lmax!r}."
        )
    if not isinstance(lmin, int | np.integer) or not 2 <= lmin <= lmax // 2:
        raise InputError(f"`lmin` must be a whole number from 2 to half of `lmax`, not {lmin!r}.")
    return int(lmin), int(lmax), min(held, 3 * int(lmax) // 2)


def checked_cosmology(
    sky: SkyMaps,
    lensing: Spectra | None,
    tensor: Spectra | None,
    a_lens: float | None,
    multipoles: tuple[int, int, int],
) -> Cosmology:
    if lensing is None:
        if tensor is not None or a_lens != 1:
            raise InputError("r and `a_lens` need the CMB's `lensing=(ee, bb)` too.")
        return Cosmology(None, None, 1.0)
    if sky.stokes == "I":
        raise InputError("`lensing` and `tensor` are for Q and U. In intensity, leave them out.")
    sky.pixel_window  # noqa: B018  (which raises if a run file has left it unstated)
    if a_lens is not None:
        level = np.asarray(as_values(a_lens, "`a_lens`"))
        if level.ndim or not 0 <= level < np.inf:
            raise InputError(
                f"`a_lens` must be a number from 0 up, or None to fit it, not {a_lens}."
            )
    return Cosmology(
        _template("lensing", lensing, *multipoles[1:]),
        None if tensor is None else _template("tensor", tensor, *multipoles[1:]),
        None if a_lens is None else float(level),
    )


def _template(name: str, given: Spectra, lmax: int, top: int) -> Float[np.ndarray, "2 ell"]:
    """`(EE, BB)` up to `top`, with the last value held beyond the table's end."""
    spectra = np.asarray(as_signal(given, f"`{name}`", "uK_CMB", power=2))
    if spectra.shape[:-1] != (2,) or spectra.shape[1] <= lmax:
        raise InputError(
            f"`{name}` has the shape {spectra.shape}. Give the two rows (EE, BB), each of `C_l` "
            f"from l = 0 to {lmax} or more. In CAMB's arrays they are [:, 1] and [:, 2]."
        )
    spectra = spectra[:, np.minimum(np.arange(top + 1), spectra.shape[1] - 1)]
    spectra[:, :2] = 0
    if not ((spectra >= 0) & (spectra < np.inf)).all() or not spectra[-(name == "tensor")].any():
        raise InputError(f"`{name}` must hold finite `C_l` that are not negative, nor all zero.")
    ell = min(80, lmax)
    if spectra[1, ell] and not 1e-4 < spectra[1, ell] / _BB_AT_80[name] < 30:
        raise InputError(
            f"`{name}` has the BB {spectra[1, ell]:.2g} at l = {ell}, where the CMB's is about "
            f"{_BB_AT_80[name]:.0e}. Give C_l in uK_CMB^2, with EE first; divide a D_l by "
            "l (l + 1) / (2 pi)."
        )
    return spectra
