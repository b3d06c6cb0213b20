"""A test of whether the model describes the maps, in each scale and region."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import format_table
from jaxmoments._sphere import Healpix, Maps
from jaxmoments.analysis._whole_sky._likelihood import Evaluation
from jaxmoments.analysis._whole_sky._plan import Plan, Sky

_REGIONS = Healpix(1)
_TOLERANCE = 0.015  # of a chi-square, since rows in one class have only nearly equal variances
_FEWEST = 30  # degrees of freedom in a region that is tested


class Goodness(eqx.Module):
    """The chi-square of a whole-sky fit's residuals, in each scale and region.

    The regions are the twelve pixels of HEALPix at nside 1, and then the whole mask. The lowest
    multipoles are not local, and are tested only over the whole mask.

    Attributes:
        multipoles: The first and the last of each scale.
        dof: The expected chi-square. It is 0 where there is no test.

    Example:
        >>> chi2, dof = np.full((1, 13), 1010.0), np.full((1, 13), 1000.0)
        >>> jm.analysis.Goodness(np.array([[2, 16]]), chi2, dof).probability > 0.5
        True
    """

    multipoles: Int[np.ndarray, "scale 2"]
    chi2: Float[np.ndarray, "scale region"]
    dof: Float[np.ndarray, "scale region"]

    @property
    def deviations(self) -> Float[np.ndarray, "scale region"]:
        """How many standard deviations each chi-square is too high, or NaN if it is not tested."""
        dof = np.where(self.dof >= _FEWEST, self.dof, np.nan)
        # Wilson and Hilferty: the cube root of a chi-square is nearly Gaussian.
        variance = (2 / dof + _TOLERANCE**2) / 9
        return (np.cbrt(self.chi2 / dof) - 1 + variance) / np.sqrt(variance)

    @property
    def probability(self) -> float:
        """The chance that a right model has as large a deviation, of either sign, in any test."""
        from scipy.special import ndtr

        tested = np.abs(self.deviations[np.isfinite(self.deviations)])
        return float(min(2 * len(tested) * ndtr(-tested.max()), 1)) if len(tested) else 1.0

    @property
    def worst(self) -> str:
        """The test that deviates most, in words."""
        sizes = np.nan_to_num(np.abs(self.deviations))
        scale, region = np.unravel_index(sizes.argmax(), sizes.shape)
        where = "the whole mask" if region == _REGIONS.size else f"pixel {region} of nside 1"
        return (
            f"From l = {self.multipoles[scale, 0]} to {self.multipoles[scale, 1]}, over {where}, "
            f"chi-square is {self.chi2[scale, region]:,.0f} for {self.dof[scale, region]:,.0f}"
        )

    def __repr__(self) -> str:
        rows = [
            [f"{first} to {last}", *(f"{x:.1f}" if np.isfinite(x) else "" for x in row)]
            for (first, last), row in zip(self.multipoles, self.deviations, strict=True)
        ]
        table = format_table(["Multipoles", *map(str, range(_REGIONS.size)), "All"], rows)
        return "\n".join(["Excess chi-square by region, in standard deviations", *table])


def goodness_of(plan: Plan, sky: Sky, evaluation: Evaluation, cleaned: Maps) -> Goodness:
    """The test of maps from which the fitted modes of the moments have been subtracted."""
    frame, classes, low = plan.frame, plan.classes, plan.frame.low
    rows = frame.rows(cleaned)[0]
    if len(low.tensors):
        tensors = evaluation.means[-1] @ low.tensors
        rows[:, : len(low.matrix)] -= sky.mixing[:, plan.terms.cmb, None] * tensors
    rows, labels = (plan.projection(sky.mixing) @ rows).T, classes.labels
    chi2 = np.zeros(len(rows))
    for label, inverse in enumerate(evaluation.inverses):
        chi2[labels == label] = (rows[labels == label] @ inverse * rows[labels == label]).sum(1)
    fitted = evaluation.expected_chi2 - np.bincount(labels, chi2)
    expected = (rows.shape[1] - classes.is_blind) * classes.modes - fitted
    regions, noise = [np.full(len(low.matrix), _REGIONS.size)], [np.ones(len(low.matrix))]
    for needlet in frame.needlets:
        where = _REGIONS.containing(needlet.sphere.grid.directions(needlet.pixels))
        regions += [where] * plan.survey.components
        noise += list(needlet.factors**2 * needlet.coverage * needlet.noise)
    shares = np.concatenate(noise)  # most directions hold only noise, which varies within a class
    shares *= (expected / np.bincount(labels, shares))[labels]
    sums = np.zeros((2, 1 + len(frame.needlets), _REGIONS.size + 1))
    for total, values in zip(sums, (chi2, shares), strict=True):
        np.add.at(total, (classes.scales[labels], np.concatenate(regions)), values)
    sums[..., -1] = sums.sum(axis=-1)
    spans = [(plan.survey.lmin, low.lmax)] + [
        np.flatnonzero(n.window)[[0, -1]] for n in frame.needlets
    ]
    first = 0 if len(low.matrix) else 1
    return Goodness(np.array(spans)[first:], *sums[:, first:])
