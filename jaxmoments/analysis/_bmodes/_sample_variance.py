"""The sample variance of tensors that a fit has found, and that a Gaussian's covariance lacks.

A covariance is computed for some r, usually 0. In bins of few modes, the tensors of a larger r
scatter by far more than it says. Hamimeche and Lewis's likelihood allows for that by itself.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import Distribution, Values
from jaxmoments.analysis._band_powers import BandPowers
from jaxmoments.analysis._bmodes._inference import Residuals, TensorFit, find_minimum, jacobian_of
from jaxmoments.analysis._bmodes._signals import CMB_DEFAULTS, cmb_shape

_SURE = 2.0  # errors by which r is lowered before it is held against the covariance


def best_fit(
    residuals: Residuals,
    starts: Mapping[str, float],
    priors: Mapping[str, Distribution],
    data: BandPowers,
    templates: Float[Values, "2 ell"],
) -> TensorFit:
    """The minimum, which is found again if its tensors add to the covariance."""
    found = find_minimum(residuals, starts, priors, measured := int(data._seen.sum()))
    wider = with_sample_variance(residuals, found.params, data, templates)
    return found if wider is residuals else find_minimum(wider, found.params, priors, measured)


def with_sample_variance(
    residuals: Residuals,
    params: Mapping[str, float],
    data: BandPowers,
    templates: Float[Values, "2 ell"],
) -> Residuals:
    """The same residuals, or others in which the error of r includes the tensors' variance.

    They change only if the CMB of that fit would alone scatter r by more than its error. That
    proves the covariance to be one for a lower r, whatever the noise and the foregrounds are.

    Args:
        templates: `C_l` of the tensors and of lensing.
    """
    if data.likelihood != "gaussian" or set(data.modes) != {"B"} or params.get("r", 0) <= 0:
        return residuals
    jacobian, place = jacobian_of(residuals, params), list(params).index("r")
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), np.finfo(float).tiny ** 0.25)
    influence = np.linalg.pinv(jacobian / norms[None])[place] / norms[place]  # of each row on r
    root, error = np.asarray(data._root), np.linalg.norm(influence)
    by_row = influence[: root[..., 0, 0].size].reshape(root.shape[:2])
    by_pair = np.einsum("nrpb,nr->pnb", root, by_row).reshape(data._seen.shape) * data._seen
    weights = np.einsum("p,pb,pbl->l", cmb_shape(data.channels), by_pair, data.windows)
    modes = (2 * np.arange(len(weights)) + 1) * data._sky_fraction

    def variance(r: float) -> float:
        spectrum = np.array([max(r, 0), (CMB_DEFAULTS | dict(params))["a_lens"]]) @ templates
        return float((2 * (weights * spectrum) ** 2 / modes).sum())

    if not variance(0) <= error**2 < variance(params["r"] - _SURE * error):
        return residuals
    extra, direction = variance(params["r"]) - variance(0), jacobian[:, place] / norms[place]
    share = 1 - (1 + extra * norms[place] ** 2) ** -0.5
    return jax.tree_util.Partial(_shrunk, residuals, direction * share**0.5)


def _shrunk(
    residuals: Residuals, direction: Float[Array, " row"], params: Mapping[str, Array]
) -> Float[Array, " row"]:
    rows = residuals(params)
    return rows - direction * jnp.dot(direction, rows)
