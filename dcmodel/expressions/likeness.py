"""Whether two expressions are the same, though typed twice."""

from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.expressions.constants import dense


def typed_alike(a: cp.Expression, b: cp.Expression, depth: int = 4) -> bool:
    """Whether two short expressions are typed alike. False where it cannot tell."""
    if a is b:
        return True
    if type(a) is not type(b) or a.shape != b.shape or len(a.args) != len(b.args) or depth == 0:
        return False
    if isinstance(a, cp.Constant):
        return a.ndim < 2 and np.array_equal(dense(a.value), dense(b.value))
    if not a.args or not a.is_affine() or not _same_data(a.get_data(), b.get_data()):
        return False
    return all(typed_alike(one, other, depth - 1) for one, other in zip(a.args, b.args))


def _same_data(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # arrays of indices
        return False
