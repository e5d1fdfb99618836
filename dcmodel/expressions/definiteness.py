"""Whether a symmetric matrix is semidefinite, judged relative to its own size."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

DENSE_LIMIT = 200
_SLACK = 1e-10


def definiteness(matrix: Any) -> tuple[bool, bool]:
    """Whether the matrix is positive semidefinite, and whether it is negative semidefinite."""
    return _is_semidefinite(matrix), _is_semidefinite(-matrix)


def _is_semidefinite(matrix: Any) -> bool:
    diagonal = matrix.diagonal().real
    row_sums = np.asarray(abs(matrix).sum(axis=1)).ravel()
    slack = _SLACK * row_sums.max()
    if diagonal.min() < -slack:
        return False
    if np.all(2 * diagonal >= row_sums - slack):
        return True  # diagonally dominant
    if sp.issparse(matrix) and diagonal.size > DENSE_LIMIT:
        return _lanczos(-matrix)[0] <= slack
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    try:
        scipy.linalg.cholesky(dense + slack * np.eye(diagonal.size), check_finite=False)
    except np.linalg.LinAlgError:
        return False
    return True


def largest_eigenvalue(matrix: Any) -> float:
    """An upper bound, and a close one, on the largest eigenvalue of a Hermitian matrix."""
    if matrix.shape[0] <= DENSE_LIMIT:
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        return float(np.linalg.eigvalsh(dense)[-1])
    estimate, error = _lanczos(matrix)
    return estimate + error


def _lanczos(matrix: Any) -> tuple[float, float]:
    """An estimate from below of the largest eigenvalue, and a bound on its error."""
    size = matrix.shape[0]
    bound = float(abs(matrix).sum(axis=1).max())
    start = np.random.default_rng(0).standard_normal(size)
    # ARPACK's tolerance is relative to the eigenvalue, so move that away from zero.
    operator = sp.linalg.aslinearoperator(matrix) + sp.linalg.aslinearoperator(
        sp.eye_array(size) * bound
    )
    try:
        (value,), vector = eigsh(operator, k=1, which="LA", v0=start, tol=1e-6, maxiter=300)
    except sp.linalg.ArpackError:
        return bound, 0.0
    residual = np.linalg.norm(operator @ vector - value * vector)
    return float(value - bound), float(residual + 1e-4 * bound)
