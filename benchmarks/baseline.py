"""The peer: `vmap` of Optimistix's Levenberg-Marquardt, with the amplitudes solved linearly.

Its moment spectra are closed forms, so it spends no time on deriving them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from workloads import H_OVER_K, OMEGA_WIDTH, SPECTRAL_PRIORS, Workload, dust, synchrotron

# Small batches wait less for their slowest pixel, and so are the fastest way to run it.
BATCH = 64


def prior(order: int) -> np.ndarray:
    """The means and widths of the non-linear parameters."""
    return np.array([*SPECTRAL_PRIORS.values(), *[(0.0, OMEGA_WIDTH)] * (4 if order else 0)]).T


def mixing_matrix(nu, params, xp=jnp):
    beta, temperature, index, *omegas = params
    dusty, radio = dust(nu, beta, temperature, xp), synchrotron(nu, index, xp)
    if omegas:

        def log_slopes(frequency):
            x = H_OVER_K * frequency / temperature
            first = x / xp.expm1(-x)
            return first, first**2 * xp.exp(-x)

        along_beta = xp.log(nu / 353)
        along_t, curvature = (a - b for a, b in zip(log_slopes(nu), log_slopes(353.0), strict=True))
        dusty *= (
            1
            + omegas[0] * along_beta**2 / 2
            + omegas[1] * along_beta * along_t
            + omegas[2] * (along_t**2 + curvature) / 2
        )
        radio *= 1 + omegas[3] * xp.log(nu / 30) ** 2 / 2
    return xp.stack([xp.ones_like(nu), dusty, radio], axis=1)


def residuals(params, arguments, xp=jnp):
    nu, sigma, data, (mean, width) = arguments
    matrix, whitened = mixing_matrix(nu, params, xp) / sigma[:, None], data / sigma[:, None]
    amplitudes = xp.linalg.solve(matrix.T @ matrix, matrix.T @ whitened)
    return xp.concatenate([(whitened - matrix @ amplitudes).ravel(), (params - mean) / width])


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 2, None))
def fit_batch(nu, sigma, data, moments):
    arguments = nu, sigma, data, moments
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    solution = optimistix.least_squares(residuals, solver, moments[0], arguments, throw=False)
    return (residuals(solution.value, arguments) ** 2).sum()


def fit(workload: Workload) -> np.ndarray:
    """The minimum of chi-square plus the priors' terms, in each pixel."""
    nu, sigma, moments = workload.nu, workload.sigma, prior(workload.order)
    data = workload.data.reshape(len(nu), len(workload.stokes), -1)
    batches = np.split(data, data.shape[-1] // BATCH, axis=-1)
    return np.concatenate([np.asarray(fit_batch(nu, sigma, part, moments)) for part in batches])
