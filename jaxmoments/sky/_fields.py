"""Skies whose amplitudes and spectral parameters are Gaussian fields."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import MOST_NSIDE, InputError, in_float64
from jaxmoments._sphere import Healpix, Sphere, random_modes
from jaxmoments.model import Model, field_spectra
from jaxmoments.moments import VARIABLES


def gaussian_sky(
    model: Model,
    spectra: Mapping[str, Float[ArrayLike, "... ell"]],
    *,
    nside: int,
    seed: int | np.random.Generator,
) -> dict[str, Float[np.ndarray, "... pixel"]]:
    """Independent Gaussian maps in RING order, as parameters for `Model.predict`.

    Args:
        spectra: `C_l` from l = 0, of each amplitude and of any SED's parameter in its expansion
            variable. An amplitude with the rows `(EE, BB)` gives `(Q, U)`. Multipoles beyond
            `3 nside - 1` are left out, and there is neither a beam nor a pixel window.

    Example:
        >>> spectra = {"sync.amplitude": np.ones((2, 24)), "sync.beta": np.full(24, 1e-4)}
        >>> sky = jm.sky.gaussian_sky(jm.Model(sync=jm.Synchrotron()), spectra, nside=8, seed=0)
        >>> sky["sync.amplitude"].shape, sky["sync.beta"].shape
        ((2, 768), (768,))
    """
    if not isinstance(nside, int | np.integer) or not 1 <= nside <= MOST_NSIDE:
        raise InputError(f"`nside` must be a whole number from 1 to {MOST_NSIDE}, not {nside!r}.")
    rng = np.random.default_rng(seed)
    maps = {
        name: _drawn(np.asarray(spectrum)[..., : 3 * nside], nside, rng)
        for name, spectrum in field_spectra(model, spectra).items()
    }
    for label, component in model.components.items():
        for (own, pivot), kind in zip(component.params.items(), component._variables, strict=True):
            if (name := f"{label}.{own}") in maps:
                value = in_float64("A sky", VARIABLES[kind].value, maps[name], pivot)
                maps[name] = np.asarray(value)
    return maps


def _drawn(spectrum: np.ndarray, nside: int, rng: np.random.Generator) -> np.ndarray:
    sphere, modes = Sphere(Healpix(nside), spectrum.shape[-1] - 1), random_modes(spectrum, rng)
    return sphere.maps(modes[None], 0)[0] if spectrum.ndim == 1 else sphere.maps(modes, 2)
