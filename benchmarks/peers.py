"""The other peers. Each gives the objective at the point where it ends, in each pixel."""

import functools

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import optax
from furax import DiagonalOperator
from furax.obs import negative_log_likelihood
from furax.obs.stokes import StokesQU
from scipy.optimize import least_squares
from workloads import Workload

MOST_STEPS = 1000
LEAST_SLOPE = 1e-3  # along a prior's width, which is far inside the 0.01 that a pixel is allowed


def _pixels(workload: Workload) -> np.ndarray:
    return workload.data.reshape(len(workload.nu), len(workload.stokes), -1)


def scipy_loop(workload: Workload) -> np.ndarray:
    """`least_squares` in each pixel, with the amplitudes solved linearly."""
    mean, width = prior = baseline.prior(workload.order)

    def minimum(data: np.ndarray) -> float:
        arguments = (workload.nu, workload.sigma, data, prior), np
        return (
            2
            * least_squares(
                baseline.residuals, mean, x_scale=width, method="lm", args=arguments
            ).cost
        )

    return np.array([minimum(data) for data in np.moveaxis(_pixels(workload), -1, 0)])


def _lbfgs(objective, start):
    """The loop of optax's manual. It also ends once the objective has stopped falling."""
    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry):
        x, state, _ = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(x, updates), state, value

    def goes_on(carry):
        count, grad, value = (optax.tree.get(carry[1], key) for key in ("count", "grad", "value"))
        is_steep = jnp.abs(grad).max() > LEAST_SLOPE
        return (count == 0) | ((count < MOST_STEPS) & is_steep & (value < carry[2]))

    return jax.lax.while_loop(goes_on, step, (start, solver.init(start), jnp.inf))[0]


def _objective(scaled, nu, sigma, data, prior):
    """The parameters are in units of their priors' widths, since L-BFGS is slow without that."""
    return (baseline.residuals(prior[0] + scaled * prior[1], (nu, sigma, data, prior)) ** 2).sum()


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 2, None))
def _optax_batch(nu, sigma, data, prior):
    def objective(scaled):
        return _objective(scaled, nu, sigma, data, prior)

    return objective(_lbfgs(objective, jnp.zeros(prior.shape[1])))


def optax_lbfgs(workload: Workload) -> np.ndarray:
    """`vmap` of L-BFGS, with the amplitudes solved linearly, in the baseline's batches."""
    data, prior = _pixels(workload), baseline.prior(workload.order)
    batches = np.split(data, data.shape[-1] // baseline.BATCH, axis=-1)
    return np.concatenate([_optax_batch(workload.nu, workload.sigma, b, prior) for b in batches])


@jax.jit
def _furax_map(nu, sigma, data, prior):
    names, count = ("beta_dust", "temp_dust", "beta_pl"), data.shape[-1]
    maps = StokesQU(data[:, 0], data[:, 1])
    noise = DiagonalOperator(sigma**2, axis_destination=-2, in_structure=maps.structure)
    patches = {f"{name}_patches": jnp.arange(count) for name in names}

    def objective(scaled):
        params = dict(zip(names, prior[0][:, None] + scaled * prior[1][:, None], strict=True))
        misfit = negative_log_likelihood(
            params, nu, noise, maps, 353.0, 30.0, patches, analytical_gradient=True
        )
        return misfit + (scaled**2).sum()

    found = _lbfgs(objective, jnp.zeros((3, count)))
    return jax.vmap(_objective, (1, None, None, 2, None))(found, nu, sigma, data, prior)


def furax(workload: Workload) -> np.ndarray:
    """Its spectral likelihood with a patch for each pixel, and L-BFGS. It has no moments."""
    return np.asarray(_furax_map(workload.nu, workload.sigma, workload.data, baseline.prior(0)))
