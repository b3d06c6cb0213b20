"""The whole-sky likelihood, against the Gaussian density of all rows written out in full."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from jaxmoments._sphere import as_complex, as_real, multipoles, real_multipoles
from jaxmoments.analysis._whole_sky._likelihood import evaluated
from jaxmoments.analysis._whole_sky._statistics import Block, Covariances, Sums

ROWS, CHANNELS, SIZE = (5, 7), 3, 9


def problem(seed):
    """Two classes, a block of two cells and two directions, a fixed block, and one of one cell."""
    rng = np.random.default_rng(seed)
    places = [np.array([[[0, 1], [1, 2]], [[3, 4], [4, 5]]]), np.array([[[SIZE + 1]]])]
    places.append(np.array([[[6]]]))
    cells = [np.eye(2)[[0, 0, 1]].T, np.ones((1, 2)), np.ones((1, 4))]
    blocks = [
        Block(rng.normal(size=(CHANNELS, where.shape[1])), own, where)
        for own, where in zip(cells, places, strict=True)
    ]
    roots = rng.normal(size=(2, len(ROWS), CHANNELS, CHANNELS))
    terms = np.zeros((SIZE, len(ROWS), CHANNELS, CHANNELS))
    base, terms[7] = roots @ roots.mT
    tilts, slopes = np.zeros((SIZE, SIZE)), np.tile([-0.3, 0.5], (SIZE, 1))
    tilts[7, 8] = 1
    model = Covariances(np.array(ROWS, float), base, terms, tilts, slopes, blocks)
    columns = [rng.normal(size=(own.shape[1], sum(ROWS))) for own in cells]
    data, classes = (
        3 * rng.normal(size=(CHANNELS, sum(ROWS))),
        [slice(ROWS[0]), slice(ROWS[0], None)],
    )

    def summed(left, right):
        return np.array([left[:, rows] @ right[:, rows].T for rows in classes])

    grams = [[summed(a, b) for b in columns[: k + 1]] for k, a in enumerate(columns)]
    sums = Sums(summed(data, data), [summed(data, own) for own in columns], grams)

    def covariance(variances):
        each = base + variances[7] * terms[7] * np.exp(variances[8] * slopes[7])[:, None, None]
        total = block_diag(*np.repeat(each, ROWS, axis=0))
        for block, own in zip(blocks, columns, strict=True):
            priors = np.append(variances, [0, 1])[block.places]
            for column, cell in zip(own, block.cells.argmax(axis=0), strict=True):
                spectral = block.directions @ priors[cell] @ block.directions.T
                total += np.kron(np.outer(column, column), spectral)
        return total

    return model, sums, data.T.ravel(), covariance


@pytest.mark.parametrize("seed", range(3))
def test_the_deviance_score_and_information_are_those_of_the_full_gaussian(seed):
    model, sums, data, covariance = problem(seed)
    variances = np.array([2, 0.5, 1, 0.3, -0.1, 0.4, 0.7, 0.2, -0.6])
    found, inverse = evaluated(model, sums, variances), np.linalg.inv(covariance(variances))
    density = multivariate_normal(cov=covariance(variances)).logpdf(data)
    assert found.deviance == pytest.approx(-2 * density - len(data) * np.log(2 * np.pi), rel=1e-10)
    changes = np.array([covariance(variances + 1e-20j * e).imag * 1e20 for e in np.eye(SIZE)])
    weighted = inverse @ changes
    score = (weighted @ inverse @ data @ data - np.trace(weighted, axis1=1, axis2=2)) / 2
    np.testing.assert_allclose(found.score, score, rtol=1e-8)
    information = np.einsum("aij,bji->ab", weighted, weighted) / 2
    np.testing.assert_allclose(found.information[:7, :7], information[:7, :7], rtol=1e-7)


def test_real_coordinates_keep_the_modes_and_their_power():
    values = np.random.default_rng(0).normal(size=(2, 36))
    modes = as_complex(values)
    np.testing.assert_allclose(as_real(modes), values)
    power = np.abs(modes[0]) ** 2 * np.where(np.arange(21) < 6, 1, 2)
    np.testing.assert_allclose(
        np.bincount(multipoles(5), power), np.bincount(real_multipoles(5), values[0] ** 2)
    )
