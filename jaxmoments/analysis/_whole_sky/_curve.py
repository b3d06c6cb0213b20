"""The likelihood of r, which is far from Gaussian when a few large-scale modes decide it."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import AnyArray, InputError, array_module, as_values
from jaxmoments.analysis._whole_sky._spectra import Optimum


class TensorCurve(eqx.Module):
    """`ln L(r) = Sum_i [r p_i / (1 + r s_i) - ln(1 + r s_i)] / 2 + slope r - curvature r^2 / 2`.

    The sum is the exact likelihood of the lowest multipoles, with the foregrounds integrated out.
    The quadratic stands for the many modes above them. All is multiplied by `weight`, the share of
    the information that the uncertain spectra leave. Below 0 the curve goes on as a parabola.
    """

    strengths: Float[np.ndarray, " mode"]
    powers: Float[np.ndarray, " mode"]
    slope: Float[np.ndarray, ""]
    curvature: Float[np.ndarray, ""]
    weight: Float[np.ndarray, ""]

    def __call__(self, r: Float[ArrayLike, "*shape"]) -> Float[AnyArray, "*shape"]:
        r = as_values(r, "`r`")
        xp, row = array_module(self, r), (1,) * r.ndim + (-1,)
        strengths, powers = self.strengths.reshape(row), self.powers.reshape(row)
        above, below = xp.maximum(r, 0)[..., None], xp.minimum(r, 0)[..., None]
        exact = above * powers / (1 + above * strengths) - xp.log1p(above * strengths)
        exact += below * (powers - strengths) - (below * strengths) ** 2 / 2
        return self.weight * (exact.sum(axis=-1) / 2 + self.slope * r - self.curvature * r**2 / 2)

    def upper_limit(self, level: float, peak: float, error: float) -> float:
        """The quantile of the posterior, under a flat prior from 0 up."""
        if not 0 < (level := float(as_values(level, "`level`"))) < 1:
            raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
        r = (max(peak, 0) + 100 * error) * np.linspace(0, 1, 4001) ** 2
        density = np.exp(self(r) - self(r).max())
        mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(r)))
        return float(np.interp(level * mass[-1], mass, r))


def curve_of(optimum: Optimum, place: int, has_modes: bool) -> TensorCurve:
    """The curve that peaks at the fitted r, and has the fit's information there."""
    evaluation, r = optimum.evaluation, optimum.variances[place]
    strengths = powers = np.zeros(0)
    if has_modes:
        # The tensors' block is the last, so this corner is its precision with the rest left free.
        (mean,) = evaluation.means[-1]
        root = evaluation.lower[-len(mean) :, -len(mean) :]
        precisions, vectors = np.linalg.eigh(root @ root.T)
        strengths, powers = (precisions - 1 / r).clip(0), (mean @ vectors * precisions) ** 2
    information = optimum.errors["r"] ** -2
    weight, curvature = (
        information / evaluation.information[place, place],
        evaluation.class_information[place],
    )
    exact = (powers / (1 + r * strengths) ** 2 - strengths / (1 + r * strengths)).sum() / 2
    slope = (optimum.params["r"] - r) * information / weight - exact + curvature * r
    return TensorCurve(strengths, powers, *map(np.asarray, (slope, curvature, weight)))
