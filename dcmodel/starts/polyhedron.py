"""The nearest point of a small polyhedron, at a tenth of the cost of setting up a conic solver."""

import numpy as np
from scipy.optimize import nnls

from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem

_SMALL = 400  # unknowns and rows together
_ON_FACE = 1e-11  # of a row's terms


def nearest_in_polyhedron(subproblem: ConvexSubproblem, x: Array) -> Array | None:
    """By Lawson and Hanson's least-distance method. None if it does not apply, or falls short."""
    (matrix, offset), n = subproblem.convex_constraints, subproblem.n
    if n + offset.size > _SMALL or matrix.indices.max(initial=0) >= n:
        return None
    rows, equal, identity = matrix.toarray()[:, :n], subproblem.equality, np.eye(n)
    normals = np.vstack([rows, -rows[equal], identity, -identity])
    levels = np.concatenate([offset, -offset[equal], -subproblem.upper, subproblem.lower])
    normals, levels = normals[np.isfinite(levels)], levels[np.isfinite(levels)]
    lengths = np.linalg.norm(normals, axis=1)
    distances = (normals @ x + levels) / lengths
    unit = distances.max(initial=0.0)
    if not 0 < unit < np.inf:
        return None
    system, last = np.vstack([-normals.T / lengths, distances / unit]), np.eye(1, n + 1, n)[0]
    try:
        residual = system @ nnls(system, last)[0] - last
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    y = (x - unit * residual[:n] / residual[n]).clip(subproblem.lower, subproblem.upper)
    inside = normals @ y + levels <= _ON_FACE * (
        np.abs(normals) @ np.abs(y) + np.abs(levels) + unit * lengths
    )
    return y if residual[n] < 0 and np.isfinite(y).all() and inside.all() else None
