"""The nearest point of a polyhedron, where that is far cheaper than setting up a conic solver."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem

_SMALL = 180  # unknowns and rows together
_FEW_EACH = 4  # entries in a row, as in dynamics, whose factors stay sparse
_ON_FACE = 1e-11  # of a row's terms


def nearest_in_polyhedron(subproblem: ConvexSubproblem, x: Array) -> Array | None:
    """None if neither quick way applies, or it falls short."""
    matrix, n = subproblem.convex_constraints.matrix, subproblem.n
    if matrix.indices.max(initial=0) >= n:
        return None
    if not matrix.shape[0]:
        return x.clip(subproblem.lower, subproblem.upper)
    if n + matrix.shape[0] <= _SMALL:
        return _by_least_distance(subproblem, x)
    banded = matrix.nnz <= _FEW_EACH * matrix.shape[0]
    return _on_equalities(subproblem, x) if banded and subproblem.equality.all() else None


def _on_equalities(subproblem: ConvexSubproblem, x: Array) -> Array | None:
    """By one sparse solve, which is the answer if it breaks no bound."""
    (matrix, offset), lower, upper = (
        subproblem.convex_constraints,
        subproblem.lower,
        subproblem.upper,
    )
    rows, x = matrix[:, : x.size], x.clip(lower, upper)
    free = rows @ sp.diags_array((lower < upper) * 1.0)
    system = sp.block_array([[sp.eye_array(x.size), free.T], [free, None]], format="csc")
    try:
        y = x - splu(system).solve(np.append(0 * x, rows @ x + offset))[: x.size]
    except RuntimeError:  # The rows depend on each other.
        return None
    return y if ((lower <= y) & (y <= upper)).all() else None


def _by_least_distance(subproblem: ConvexSubproblem, x: Array) -> Array | None:
    """Lawson and Hanson's method, which is one nonnegative least-squares problem."""
    (matrix, offset), n = subproblem.convex_constraints, subproblem.n
    rows, equal, identity = matrix.toarray()[:, :n], subproblem.equality, np.eye(n)
    normals = np.concatenate([rows, -rows[equal], identity, -identity])
    levels = np.concatenate([offset, -offset[equal], -subproblem.upper, subproblem.lower])
    normals, levels = normals[np.isfinite(levels)], levels[np.isfinite(levels)]
    lengths = np.sqrt((normals * normals).sum(axis=1))
    distances = (normals @ x + levels) / lengths
    unit = distances.max(initial=0.0)
    if not 0 < unit < np.inf:
        return None if unit else x
    system, last = (
        np.concatenate([-normals.T / lengths, [distances / unit]]),
        np.eye(1, n + 1, n)[0],
    )
    try:
        residual = system @ nnls(system, last)[0] - last
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    y = (x - unit * residual[:n] / residual[n]).clip(subproblem.lower, subproblem.upper)
    inside = normals @ y + levels <= _ON_FACE * (
        np.abs(normals) @ np.abs(y) + np.abs(levels) + unit * lengths
    )
    return y if residual[n] < 0 and np.isfinite(y).all() and inside.all() else None
