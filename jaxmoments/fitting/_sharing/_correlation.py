"""What noise that is correlated between pixels adds to the variance of the shared score.

The score is a sum of `g . n` over pixels, where `n` is a pixel's whitened noise and `g` the shared
parameters' Jacobian with the pixel's other unknowns projected out. Smoothing correlates `n` over an
area of `A` pixels. Here that correlation is the same within each larger HEALPix pixel and zero
between them, in a mixture of the two sizes that enclose `A`. This is exact where `g` is smooth. If
`g` varies as fast as the noise, the error is up to a tenth too small.

The scatter of unknowns about their priors counts as further noise, with the area of the sky's beam.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._likelihood import (
    Inputs,
    Misfit,
    Named,
    Problem,
    as_unknowns,
    map_good_pixels,
    prior_weights,
    solve_upper,
    whiten,
)
from jaxmoments.fitting._minima import Good, Settings
from jaxmoments.fitting._sharing._colour import ScoreNoise, score_noise
from jaxmoments.fitting._sharing._regions import Matrix, Vector
from jaxmoments.fitting._sharing._shared import Part, linearise_pixel
from jaxmoments.fitting._sharing._simulations import Scales


def correlated_variance(part: Part, reported: Named, is_good: Good, scales: Scales) -> Matrix:
    """The sum over pairs of different pixels, for a part that is in NESTED order.

    `scales` are the variances of the unknowns with priors, in units of the priors'.
    """
    assert part.areas is not None
    problem, count = part.in_pixels, len(part.regions.names)
    rows = np.asarray(
        map_good_pixels(_response, problem, (part.inputs, reported), is_good, count=count)
    )
    local = [unknown for unknown in (*problem.linear, *problem.nonlinear) if unknown in part.local]
    of_priors = [np.ravel(scales.get(u.name, np.zeros(problem.width_of(u)))) for u in local]
    of_noise = np.repeat(part.areas.noise, len(problem.stokes))
    variances = np.concatenate([np.ones(len(of_noise)), *of_priors])
    areas = np.concatenate([of_noise, np.full(len(variances) - len(of_noise), part.areas.sky)])

    neighbours, pixels = np.zeros_like(rows), part.first + np.arange(rows.shape[-1])
    for level in range(1, int(np.ceil(np.log(areas.max()) / np.log(4))) + 1):
        sizes = 4.0 ** np.arange(level - 1, level + 2)
        weights = variances * np.interp(areas, sizes, [0, 1, 0])
        if weights.any():
            block = (pixels >> 2 * level) - (part.first >> 2 * level)
            sums = np.add.reduceat(rows, np.flatnonzero(np.diff(block, prepend=-1)), axis=-1)
            neighbours += weights[None, :, None] * (sums[..., block] - rows)
    if len(part.regions) == 1:
        pairs = np.tensordot(rows, neighbours, ([1, 2], [1, 2]))[..., None]
    else:
        pairs = part.over_cells(np.einsum("irp,jrp->ijp", rows, neighbours))
    return (pairs + pairs.swapaxes(0, 1)) / 2


def coloured_noise(part: Part, pivots: Vector, settings: Settings) -> ScoreNoise | None:
    """What the noise's spectrum adds to the variance, for a part that is the whole map."""
    if part.colour is None:
        return None
    given, shape = part.about(pivots), part.inputs.data.shape
    found = given.fit(settings)
    maps = given.inputs, given.reported(found)
    rows = map_good_pixels(_response, given.joint, maps, found.converged, count=len(pivots))
    response = rows[:, : shape[0] * shape[1]].reshape(len(pivots), *shape)
    return score_noise(part.colour, response, part.regions, part.cell)


def _response(
    problem: Problem, inputs: Inputs, reported: Named, count: int
) -> Float[Array, "shared row"]:
    """The score's response to each datum's noise, and then to each offset from a prior."""
    values = as_unknowns(problem, inputs, reported)
    point = linearise_pixel(problem, inputs, values)
    triangle = point.whole_triangle
    following = solve_upper(triangle[:-count, :-count], triangle[:-count, -count:])
    columns = Misfit(problem, inputs, whiten(problem, inputs), values).columns()
    columns = columns.reshape(len(columns), -1)
    of_data = columns[-count:] - (following[:, :, None] * columns[:-count, None]).sum(axis=0)
    weights = prior_weights(problem, inputs, point.piece)
    response = jnp.concatenate([of_data, following.T * weights[None, :-count]], axis=1)
    return jnp.where(jnp.isfinite(response.sum()), response, 0)
