"""Gauss's quadrature for any positive weights."""

import numpy as np
from jaxtyping import Float

Row = Float[np.ndarray, " point"]


def jacobi_matrix(values: Row, weights: Row, count: int) -> Float[np.ndarray, "count count"]:
    """Lanczos's recurrence for the orthogonal polynomials. A leading block serves fewer nodes."""
    mean = weights @ values / weights.sum()
    centred, basis = values - mean, [np.sqrt(weights / weights.sum())]
    while len(basis) < count:
        vector, earlier = centred * basis[-1], np.array(basis)
        for _ in range(2):  # once is not enough in floating point
            vector = vector - (earlier @ vector) @ earlier
        basis.append(vector / np.linalg.norm(vector))
    return np.array(basis) * centred @ np.transpose(basis) + mean * np.eye(count)


def nodes_and_shares(matrix: Float[np.ndarray, "count count"]) -> tuple[Row, Row]:
    """Golub and Welsch's. They average polynomials up to degree `2 count - 1` exactly."""
    nodes, vectors = np.linalg.eigh(matrix)
    return nodes, vectors[0] ** 2
