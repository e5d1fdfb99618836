"""Either-or, if-then and counting conditions, each as one DC inequality with no big M."""

from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from dcmodel.errors import ModelError
from dcmodel.expressions.naming import named
from dcmodel.modeling.constraints import as_constraints, rows_of
from dcmodel.modeling.terms import check_count, sum_of_largest


def _misses(constraints: Any) -> list[cp.Expression]:
    """Expressions that are all at most zero just where the constraints hold."""
    misses = []
    for constraint in as_constraints(constraints):
        if isinstance(constraint, cp.FiniteSet):
            column = cp.reshape(constraint.expre, (constraint.expre.size, 1), order="F")
            distances = cp.abs(column - cp.reshape(constraint.vec, (1, -1), order="F"))
            misses.append(cp.reshape(cp.min(distances, axis=1), constraint.expre.shape, order="F"))
        else:
            misses += [cp.abs(row) if equal else row for row, equal, _ in rows_of(constraint)]
    return misses or [cp.Constant(-1.0)]


def _worst(misses: list[cp.Expression]) -> cp.Expression:
    entries = cp.hstack([cp.vec(miss, order="F") for miss in misses])
    return cp.max(entries) if entries.size > 1 else entries[0]


def _miss_of_inequality(constraint: Any, name: str) -> cp.Expression:
    if not isinstance(constraint, kinds.Inequality | kinds.NonPos | kinds.NonNeg):
        raise ModelError(
            f"{name} must be one inequality, such as x <= 1, but it is of the type "
            f"{type(constraint).__name__}."
        )
    return -constraint.expr if isinstance(constraint, kinds.NonNeg) else constraint.expr


@named
def either(*alternatives: Any) -> cp.Constraint:
    """The constraint that at least one of the alternatives holds.

    Args:
        *alternatives: Each is a constraint or a list of them, and holds if all its entries do.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> x = cp.Variable()
        >>> lot = dc.either(x == 0, [x >= 2, x <= 5])
        >>> round(cp.Problem(cp.Minimize((x - 1.2) ** 2), [lot]).solve(method="dc", budget=9), 5)
        0.64
    """
    if not alternatives:
        raise ModelError("either needs at least one alternative.")
    misses = [_worst(_misses(one)) for one in alternatives]
    return (cp.minimum(*misses) if len(misses) > 1 else misses[0]) <= 0


@named
def implies(condition: cp.Constraint, then: Any) -> cp.Constraint:
    """The constraint that wherever the inequality `condition` holds strictly, so does `then`.

    Args:
        condition: An inequality. If it is an array, each entry governs the same entry of `then`.
        then: A constraint or a list of them.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> x = cp.Variable(3, value=[0, 1, 3])
        >>> abs(dc.implies(x >= 0, x >= 2).residual).tolist()
        [0.0, 1.0, 0.0]
    """
    margin, misses = -_miss_of_inequality(condition, "The condition"), _misses(then)
    if margin.size == 1:
        return cp.minimum(margin, _worst(misses)) <= 0
    for miss in misses:
        try:
            np.broadcast_shapes(margin.shape, miss.shape)
        except ValueError:
            raise ModelError(
                f"The condition has the shape {margin.shape}, so what follows from it must fit "
                f"that, entry by entry. It has the shape {miss.shape}."
            ) from None
    return cp.minimum(margin, reduce(cp.maximum, misses)) <= 0


@named
def all_but(k: Any, inequality: cp.Constraint) -> cp.Constraint:
    """The constraint that at most k entries of the inequality are violated.

    Over scenarios, that is a chance constraint, or a limit on the value at risk.

    Args:
        k: A whole number, or a scalar parameter.
        inequality: One inequality between arrays.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> stock, demand = cp.Variable(), [3, 9, 4, 20, 5]
        >>> enough = dc.all_but(1, stock >= demand)
        >>> round(cp.Problem(cp.Minimize(stock), [enough]).solve(method="dc"), 5)
        9.0
    """
    check_count("k", k)
    misses = cp.vec(_miss_of_inequality(inequality, "The second argument"), order="F")
    if not isinstance(k, cp.Expression) and k >= misses.size:
        return 0 * cp.sum(misses) <= 1
    return sum_of_largest(misses, k + 1) <= sum_of_largest(misses, k)
