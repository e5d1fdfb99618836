"""A quadratic under linear equalities, on one cached factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dcmodel.algorithms.protocol import Multipliers, norm
from dcmodel.cache import Cache
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths
from dcmodel.subproblem.convex import Request, RouteSolution, Unsolved
from dcmodel.subproblem.smooth import Smooth

_RIDGE = 1e-11
_SMALL = 300
_FILL = 20  # times the entries of a factor, which its square may have
_REFINEMENTS = 12
# Refinement ends at this residual or this step. Otherwise the last residual must be acceptable.
_EXACT = 1e-15
_SETTLED = 1e-12
_ACCEPTABLE = 1e-10
# SuperLU's usual ordering fills in where some unknowns enter many rows.
_HUBS, _SHORT = 100, 10  # entries in the row of the average entry, and in the median row
_SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


class FactorisedRoute:
    name = "factorisation"
    reason = "g is a quadratic under at most linear equalities, so its matrix is factorised once"

    def __init__(self, smooth: Smooth, equalities: Rows | None, cache: Cache) -> None:
        self.smooth, self.n = smooth, smooth.graph.n
        self.equalities = equalities or Rows(sp.csr_array((0, self.n)), np.zeros(0))
        self.cache = cache

    def solve(self, request: Request) -> RouteSolution:
        dependencies = self.smooth.hessian, self.equalities.matrix, request.prox
        system = self.cache.get(
            "system", lambda: _System(*self._matrix(request.prox)), *dependencies
        )
        n, m = self.n, self.equalities.size
        right, start = np.zeros(system.size), np.zeros(system.size)
        right[:n] = request.linear_term() - self.smooth.gradient_at_zero
        right[n : n + m] = -self.equalities.offset
        start[:n] = request.near
        solution = system.solve(right, start)
        return RouteSolution(solution[:n], lambda: Multipliers(solution[n : n + m], np.zeros(n)))

    def _matrix(self, prox: float) -> tuple[Any, Array]:
        """The KKT matrix, and the diagonal of the Hessian."""
        smooth, n, a = self.smooth, self.n, self.equalities.matrix
        stored = sum(batch.stored for batch in smooth.graph.batches) + a.nnz
        if n + a.shape[0] <= _SMALL or (n + a.shape[0]) ** 2 <= 4 * stored:
            hessian, dense = smooth.hessian.whole + prox * np.eye(n), a.toarray()
            corner = np.zeros((len(dense), len(dense)))
            return np.block([[hessian, dense.T], [dense, corner]]), hessian.diagonal()
        hessian, lifted = sp.diags_array(smooth.diagonal + prox), [a]
        for factor, weights in smooth.hessian.factors(np.arange(n)):
            factor, weights = sp.csr_array(factor), sp.csr_array(weights)
            filled = (row_lengths(factor.indptr).astype(float) ** 2).sum()
            if weights.nnz > weights.shape[0] or filled <= _FILL * factor.nnz:
                hessian = hessian + factor.T @ weights @ factor
            else:
                # FᵀF would fill in, so keep the residuals as unknowns of their own.
                lifted.append(weights.sqrt() @ factor)
        below = sp.vstack(lifted)
        corner = sp.diags_array(-1.0 * (np.arange(below.shape[0]) >= a.shape[0]))
        matrix = (
            sp.block_array([[hessian, below.T], [below, corner]]) if below.shape[0] else hessian
        )
        return sp.csr_array(matrix), smooth.hessian.curvature + prox


class _System:
    """A balanced KKT system. A ridge lets a singular one be factorised; refinement undoes it."""

    def __init__(self, matrix: Any, curvature: Array) -> None:
        self.size, n = matrix.shape[0], curvature.size
        curved = curvature[curvature > 0]
        scale = 1 / np.sqrt(np.where(curvature > 0, curvature, curved.mean() if curved.size else 1))
        rows = np.sqrt((matrix[n:, :n] * matrix[n:, :n]) @ scale**2)
        self.scale = np.concatenate([scale, 1 / np.where(rows > 0, rows, 1.0)])
        self.matrix = matrix * self.scale[:, None] * self.scale
        ridge = np.where(np.arange(self.size) < n, _RIDGE, -_RIDGE)
        self.inverse: Callable[[Array], Array]
        if sp.issparse(matrix):
            self.matrix = sp.csr_array(self.matrix)
            try:
                ridged = sp.csc_array(self.matrix + sp.diags_array(ridge))
                counts = row_lengths(ridged.indptr).astype(float)
                has_hubs = counts.dot(counts) > _HUBS * ridged.nnz and np.median(counts) <= _SHORT
                self.inverse = splu(ridged, **(_SYMMETRIC if has_hubs else {})).solve
            except RuntimeError as error:
                raise Unsolved(str(error)) from error
        else:
            lu, pivots, _ = scipy.linalg.lapack.dgetrf(self.matrix + np.diag(ridge))
            self.inverse = lambda right: scipy.linalg.lapack.dgetrs(lu, pivots, right)[0]

    def solve(self, right: Array, start: Array) -> Array:
        right, solution = right * self.scale, start / self.scale
        size = norm(right) + norm(solution)
        for _ in range(_REFINEMENTS):
            residual = right - self.matrix @ solution
            if norm(residual) <= _EXACT * norm(right):
                return solution * self.scale
            step = self.inverse(residual)
            solution = solution + step
            if norm(step) <= _SETTLED * norm(solution):
                return solution * self.scale
        if norm(right - self.matrix @ solution) <= _ACCEPTABLE * size:
            return solution * self.scale
        raise Unsolved("the quadratic is singular, or the equalities conflict")
