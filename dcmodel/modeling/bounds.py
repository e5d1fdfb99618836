"""A variable's own bounds, read as numbers. Stating each as a constraint would be far slower."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.expressions.printing import show, show_data

_NUMBERS = np.ndarray, float, int


@dataclass(eq=False)
class Bound:
    """side·(variable − limit) ≤ 0."""

    variable: cp.Variable
    side: float
    limit: Any

    def __str__(self) -> str:
        return f"{show(self.variable)} {'<=' if self.side > 0 else '>='} {show_data(self.limit)}"


def plain_bounds(variable: cp.Variable) -> list[Bound] | None:
    """The variable's whole domain, or None if that is more than numbers for each entry."""
    attributes, bounds = variable.attributes, []
    special = attributes["boolean"] is not False or attributes["PSD"] or attributes["NSD"]
    if special or variable.is_complex() or 0 in variable.shape:
        return None
    if attributes["nonneg"] or attributes["pos"]:
        bounds.append(Bound(variable, -1.0, 0.0))
    if attributes["nonpos"] or attributes["neg"]:
        bounds.append(Bound(variable, 1.0, 0.0))
    for side, limit in zip((-1.0, 1.0), variable.bounds or ()):
        if not isinstance(limit, _NUMBERS):
            return None
        limit = np.asarray(limit, dtype=float)
        if limit.item() != side * np.inf if limit.size == 1 else (limit != side * np.inf).any():
            bounds.append(Bound(variable, side, limit))
    return bounds
