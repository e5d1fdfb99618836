"""Whether a symmetric matrix is semidefinite, judged relative to its own size."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

DENSE_LIMIT = 200
_SLACK = 1e-10
_LANCZOS_TOLERANCE = 1e-3  # A looser bound only makes a split a little less tight.
_LANCZOS_RESTARTS = 300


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
        estimate, error = _lanczos(-matrix)
        if estimate > slack or estimate + error < 0:
            return estimate <= slack
        return _has_positive_pivots(matrix + slack * sp.eye_array(diagonal.size))
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    try:
        scipy.linalg.cholesky(dense + slack * np.eye(diagonal.size), check_finite=False)
    except np.linalg.LinAlgError:
        return False
    return True


def _has_positive_pivots(matrix: Any) -> bool:
    """SciPy has no sparse Cholesky, but an LU without pivoting tells the same."""
    try:
        lu = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())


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
        (value,), vector = eigsh(
            operator, k=1, which="LA", v0=start, tol=_LANCZOS_TOLERANCE, maxiter=_LANCZOS_RESTARTS
        )
    except sp.linalg.ArpackError:
        return -bound, 2 * bound
    residual = np.linalg.norm(operator @ vector - value * vector)
    return float(value - bound), float(2 * residual + _LANCZOS_TOLERANCE * bound)
