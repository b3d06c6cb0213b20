"""Harmonic coefficients in healpy's order: their multipoles, spectra and coupling by a mask."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmoments._core import AnyArray, array_module, cores, is_traced

# ducc0's numbers for the spins of two fields.
_COUPLINGS = {(0, 0): 0, (0, 2): 1, (2, 0): 1, (2, 2): 4}


def multipoles(lmax: int) -> Int[np.ndarray, " mode"]:
    """The multipole of each mode."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


def lmax_of(modes: AnyArray) -> int:
    """The highest multipole of the modes along the last axis."""
    return (math.isqrt(8 * modes.shape[-1] + 1) - 3) // 2


def places_within(lmax: int, larger: int) -> Int[np.ndarray, " mode"]:
    """Where the modes up to `lmax` lie among those up to a larger one."""
    m = np.arange(lmax + 1)
    return np.arange((lmax + 1) * (lmax + 2) // 2) + np.repeat(m * (larger - lmax), lmax + 1 - m)


def multiplicities(lmax: int) -> Int[np.ndarray, " mode"]:
    """1 for each mode with m = 0, and 2 for the others, which stand for -m as well."""
    return np.repeat(np.array([1, 2], np.int8), [lmax + 1, lmax * (lmax + 1) // 2])


@functools.lru_cache(maxsize=32)
def real_multipoles(lmax: int) -> Int[np.ndarray, " coordinate"]:
    """The multipole of each coordinate of `as_real`."""
    ell = multipoles(lmax)
    return np.concatenate([ell, ell[lmax + 1 :]])


def as_real(modes: Complex[AnyArray, "... mode"]) -> Float[AnyArray, "... coordinate"]:
    """The `(lmax + 1)^2` coordinates along the real, orthonormal harmonics."""
    zonal, others = modes[..., : lmax_of(modes) + 1], 2**0.5 * modes[..., lmax_of(modes) + 1 :]
    return array_module(modes).concatenate([zonal.real, others.real, others.imag], axis=-1)


def as_complex(values: Float[AnyArray, "... coordinate"]) -> Complex[AnyArray, "... mode"]:
    """The modes whose `as_real` coordinates these are."""
    zonal = math.isqrt(values.shape[-1])
    middle = zonal * (zonal + 1) // 2
    others = (values[..., zonal:middle] + 1j * values[..., middle:]) / 2**0.5
    return array_module(values).concatenate([values[..., :zonal], others], axis=-1)


def random_modes(
    spectrum: Float[np.ndarray, "*field ell"], rng: np.random.Generator
) -> Complex[np.ndarray, "*field mode"]:
    """Those of independent Gaussian fields with these `C_l`."""
    lmax = spectrum.shape[-1] - 1
    rms = np.sqrt(spectrum)[..., multipoles(lmax)]
    real, imaginary = rng.normal(size=(2, *rms.shape))
    return rms * np.where(multiplicities(lmax) == 2, (real + 1j * imaginary) / 2**0.5, real)


def mode_spectra(
    modes: Complex[AnyArray, "*field map mode"],
) -> Float[AnyArray, "*field map map ell"]:
    """`C_l` between each pair of maps."""
    lmax = lmax_of(modes)
    if is_traced(modes):
        places, shares = _triangle(lmax)
        rows = modes[..., places] * jnp.expand_dims(
            shares.astype(modes.real.dtype), range(modes.ndim - 1)
        )
        return sum(jnp.einsum("...ilm,...jlm->...ijl", p, p) for p in (rows.real, rows.imag))
    m, known = np.arange(lmax + 1), np.asarray(modes, complex)
    starts, spectra = m * (2 * lmax + 1 - m) // 2, []
    for ell in range(lmax + 1):  # which needs no second copy of all modes
        row = known.take(starts[: ell + 1] + ell, axis=-1)
        row[..., 0] /= np.sqrt(2)  # the others stand for -m as well
        parts = row.view(float)
        spectra.append(parts @ parts.swapaxes(-1, -2) / (ell + 0.5))
    return np.stack(spectra, axis=-1)


@functools.lru_cache(maxsize=2)
def _triangle(lmax: int) -> tuple[Int[np.ndarray, "ell m"], Float[np.ndarray, "ell m"]]:
    """The place of each mode, and the root of its weight in `C_l`."""
    ell, m = np.ogrid[: lmax + 1, : lmax + 1]
    places = np.where(m <= ell, m * (2 * lmax + 1 - m) // 2 + ell, 0)
    return places.astype(np.int32), np.sqrt((m <= ell) * np.where(m, 2, 1) / (2 * ell + 1))


def coupling(
    spectrum: Float[np.ndarray, " any_ell"], lmax: int, spins: tuple[int, int] = (0, 0)
) -> Float[np.ndarray, "parity ell ell"]:
    """`Sum_L (2 L + 1) W_L (l l' L; s -s 0) (l l' L; s' -s' 0) / (4 pi)`.

    The sum is over even `l + l' + L`, and for two fields of spin 2 then over odd ones.
    """
    import ducc0

    padded = np.zeros((1, 2 * lmax + 1))
    padded[0, : len(spectrum)] = spectrum[: 2 * lmax + 1]
    matrices = np.zeros((1 + (spins == (2, 2)), lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect(padded, [_COUPLINGS[spins]], matrices, cores())
    matrices[:, : max(spins)] = matrices[:, :, : max(spins)] = 0
    return matrices
