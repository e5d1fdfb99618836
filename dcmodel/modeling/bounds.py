"""A variable's own bounds, read as numbers. Stating each as a constraint would be far slower."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.expressions.printing import show, show_data


@dataclass(frozen=True, eq=False)
class Bound:
    """side·(variable − limit) ≤ 0."""

    variable: cp.Variable
    side: float
    limit: Any

    def __str__(self) -> str:
        return f"{show(self.variable)} {'<=' if self.side > 0 else '>='} {show_data(self.limit)}"


def plain_bounds(variable: cp.Variable) -> list[Bound] | None:
    """The variable's whole domain, or None if that is more than numbers for each entry."""
    attributes, limits = variable.attributes, variable.bounds or ()
    special = attributes["boolean"] is not False or attributes["PSD"] or attributes["NSD"]
    dense = all(isinstance(limit, np.ndarray | float | int) for limit in limits)
    if special or not dense or variable.is_complex() or not variable.size:
        return None
    bounds = []
    if attributes["nonneg"] or attributes["pos"]:
        bounds.append(Bound(variable, -1.0, 0.0))
    if attributes["nonpos"] or attributes["neg"]:
        bounds.append(Bound(variable, 1.0, 0.0))
    for side, limit in zip((-1.0, 1.0), limits):
        limit = np.asarray(limit, dtype=float)
        if limit.item() != side * np.inf if limit.size == 1 else (limit != side * np.inf).any():
            bounds.append(Bound(variable, side, limit))
    return bounds
