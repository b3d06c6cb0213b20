"""The likelihood of the variances with the unknowns integrated out, its score and its information.

With `W_c` the inverse of `C_c`, and `S` the prior covariance of the unknowns,

    P = S^-1 + Sum_c (V^T W_c V) (X X^T)_c,        b = Sum_c V^T W_c (d X^T)_c,
    -2 ln L = Sum_c [tr(W_c (d d^T)_c) + modes_c ln det C_c] + ln det(S P) - b^T P^-1 b.

The unknowns' posterior has the mean `P^-1 b` and the covariance `P^-1`. The information is what the
unknowns give plus what the classes give, without the small term between the two. Within a block,
unknowns run over the directions and then over the columns.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmoments._core import AnyArray, array_module, is_traced
from jaxmoments.analysis._whole_sky._statistics import Block, Covariances, Sums

_Matrix = Float[AnyArray, "unknown unknown"]
_Pairs = Float[AnyArray, "direction other_direction column other_column"]
_Unknowns = list[Float[AnyArray, "direction column"]]


class Evaluation(NamedTuple):
    """The likelihood and the posterior at one set of variances.

    Attributes:
        deviance: `-2 ln L`, up to a constant.
        class_information: The diagonal of the part of `information` that the classes give.
        means: The posterior's, for each block.
        lower: The Cholesky factor of `P`.
        inverses: `W_c`.
        expected_chi2: Each class's chi-square, averaged over the posterior.
    """

    deviance: Float[AnyArray, ""]
    score: Float[AnyArray, " variance"]
    information: Float[AnyArray, "variance variance"]
    class_information: Float[AnyArray, " variance"]
    means: _Unknowns
    lower: _Matrix
    inverses: Float[AnyArray, "class rest rest"]
    expected_chi2: Float[AnyArray, " class"]

    def drawn_errors(self, count: int, rng: np.random.Generator) -> list[_Unknowns]:
        """Draws from the unknowns' posterior, less its mean."""
        from scipy.linalg import solve_triangular

        normal = rng.normal(size=(count, len(self.lower))).T
        draws = solve_triangular(self.lower, normal, lower=True, trans="T").T
        return [_by_block(draw, [mean.shape for mean in self.means]) for draw in draws]


def evaluated(
    model: Covariances, sums: Sums, variances: Float[AnyArray, " variance"]
) -> Evaluation:
    """The likelihood at these variances. It may be traced."""
    xp, blocks = array_module(model, sums, variances), model.blocks
    terms = model.terms * xp.exp((model.tilts @ variances)[:, None] * model.slopes)[..., None, None]
    covariances = model.base + xp.tensordot(variances, terms, 1)
    along_tilts = (variances[:, None] * model.slopes)[..., None, None] * terms
    derivatives = terms + xp.tensordot(model.tilts, along_tilts, (0, 0))
    inverses = xp.linalg.inv(covariances)
    priors = [xp.append(variances, np.array([0.0, 1.0]))[block.places] for block in blocks]
    matrix, vector = _normal_equations(blocks, sums, priors, inverses)
    lower, posterior = _factor_and_inverse(matrix)
    shapes = [(block.directions.shape[1], block.cells.shape[1]) for block in blocks]
    means, pairs = _by_block(posterior @ vector, shapes), _by_pair(posterior, shapes)
    scatter = _expected_scatter(blocks, sums, means, pairs)
    deviance = (
        (inverses * sums.scatter).sum()
        + model.modes @ xp.linalg.slogdet(covariances)[1]
        + sum(b.cells.sum(1) @ xp.linalg.slogdet(s)[1] for b, s in zip(blocks, priors, strict=True))
        + 2 * xp.log(xp.diag(lower)).sum()
        - vector @ posterior @ vector
    )
    weighted = inverses @ derivatives
    excess = inverses @ scatter - model.modes[:, None, None] * np.eye(scatter.shape[1])
    score = xp.tensordot(weighted, excess.mT, 3) / 2
    axes = (1, 2, 3), (1, 3, 2)
    information = xp.tensordot(weighted * model.modes[:, None, None], weighted, axes) / 2
    more_score, more_information = _of_unknowns(blocks, priors, means, pairs, len(variances))
    return Evaluation(
        deviance,
        score + more_score,
        information + more_information,
        xp.diag(information),
        means,
        lower,
        inverses,
        (inverses * scatter).sum(axis=(1, 2)),
    )


def _by_block(vector: AnyArray, shapes: Sequence[tuple[int, ...]]) -> _Unknowns:
    ends = itertools.pairwise(np.cumsum([0, *map(np.prod, shapes)]))
    return [vector[slice(*pair)].reshape(shape) for pair, shape in zip(ends, shapes, strict=True)]


def _by_pair(matrix: _Matrix, shapes: list[tuple[int, int]]) -> dict[tuple[int, int], _Pairs]:
    """The parts of a matrix between blocks `a` and `b <= a`."""
    spans = [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *map(np.prod, shapes)]))]
    return {
        (a, b): matrix[spans[a], spans[b]].reshape(*shapes[a], *shapes[b]).swapaxes(1, 2).copy()
        for a in range(len(shapes))
        for b in range(a + 1)
    }


def _on_diagonal(matrices: Float[AnyArray, "cell direction direction"], block: Block) -> _Pairs:
    """The matrix of unknowns whose columns are independent, and have their cell's matrix."""
    each = array_module(matrices).tensordot(matrices, block.cells, (0, 0))
    return each[..., None] * np.eye(block.cells.shape[1])


def _normal_equations(
    blocks: list[Block], sums: Sums, priors: list[AnyArray], inverses: AnyArray
) -> tuple[_Matrix, Float[AnyArray, " unknown"]]:
    """`P` and `b`."""
    xp, lower, vectors = array_module(blocks, sums, priors, inverses), {}, []
    for a, block in enumerate(blocks):
        weights = block.directions.T @ inverses
        vectors.append((weights @ sums.crosses[a]).sum(axis=0).ravel())
        for b, gram in enumerate(sums.grams[a]):
            pairs = xp.tensordot(weights @ blocks[b].directions, gram, (0, 0))
            if a == b:
                pairs += _on_diagonal(xp.linalg.inv(priors[a]), block)
            lower[a, b] = pairs.swapaxes(1, 2).reshape(len(vectors[a]), -1)
    count = range(len(blocks))
    matrix = xp.block([[lower[a, b] if b <= a else lower[b, a].T for b in count] for a in count])
    return matrix, xp.concatenate(vectors)


def _factor_and_inverse(matrix: _Matrix) -> tuple[_Matrix, _Matrix]:
    """JAX lacks LAPACK's inverse from a Cholesky factor, which takes a third of the time."""
    if is_traced(matrix):
        lower = jax.numpy.linalg.cholesky(matrix)
        return lower, jax.scipy.linalg.cho_solve((lower, True), jax.numpy.eye(len(matrix)))
    from scipy.linalg import cholesky, lapack

    lower = cholesky(matrix.T, lower=True, overwrite_a=True)
    half = lapack.dpotri(lower, lower=True)[0]
    half[np.diag_indices(len(half))] /= 2
    return lower, half + half.T


def _expected_scatter(
    blocks: list[Block], sums: Sums, means: _Unknowns, posterior: dict[tuple[int, int], _Pairs]
) -> Float[AnyArray, "class rest rest"]:
    """The sum of `e e^T` over each class, averaged over the unknowns' posterior."""
    xp, half = array_module(sums, means), sums.scatter / 2
    for block, cross, mean in zip(blocks, sums.crosses, means, strict=True):
        half = half - cross @ (block.directions @ mean).T
    for (a, b), pairs in posterior.items():
        second = pairs + means[a][:, None, :, None] * means[b][:, None]
        between = xp.tensordot(sums.grams[a][b], second, ((1, 2), (2, 3)))
        half = half + blocks[a].directions @ between @ blocks[b].directions.T / (1 + (a == b))
    return half + half.mT


def _of_unknowns(
    blocks: list[Block],
    priors: list[AnyArray],
    means: _Unknowns,
    posterior: dict[tuple[int, int], _Pairs],
    size: int,
) -> tuple[Float[AnyArray, " variance"], Float[AnyArray, "variance variance"]]:
    """The score and the information along the unknowns' prior covariance.

    With the mean `x` and `D = S - P^-1`, a change `S A S` of that covariance has the score
    `(x^T A x - tr A D) / 2`, and two changes have the information `tr(A D A' D) / 2`.
    """
    xp, changes = array_module(priors, means), {}
    for a, (block, prior) in enumerate(zip(blocks, priors, strict=True)):
        if block.places.min() < size:
            inverse = xp.linalg.inv(prior)
            changes[a] = inverse @ (block.places == np.arange(size)[:, None, None, None]) @ inverse
    score, information = np.zeros(size), np.zeros((size, size))
    for b, a in itertools.combinations_with_replacement(changes, 2):
        learnt = -posterior[a, b]
        if a == b:
            learnt += _on_diagonal(priors[a], blocks[a])
            excess = means[a][:, None] * means[a] - xp.diagonal(learnt, axis1=2, axis2=3)
            score = score + xp.einsum("spij,ijp->s", changes[a], excess @ blocks[a].cells.T) / 2
        for i, k in np.ndindex(learnt.shape[:2]):
            cells = blocks[a].cells @ ((learnt[i, k] * learnt) @ blocks[b].cells.T)
            left = xp.einsum("spj,jlpq->sql", changes[a][:, :, i], cells)
            term = xp.tensordot(left, changes[b][:, :, k], ((1, 2), (1, 2))) / 2
            information = information + (term if a == b else term + term.T)
    return score, information
