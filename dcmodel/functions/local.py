"""Local minimisation and differentiation of a plain function."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import optimize

from dcmodel.algorithms.protocol import Halt, norm
from dcmodel.algorithms.settings import check_clock
from dcmodel.records import Array, Status

Objective = Callable[[Array], float]
_ACCURACY = 1e-7  # the paper's TolX and TolFun
_HORIZON = 1e15  # times the size of the start, where a subproblem has clearly fled
_CLEAR_STEP = 10  # times the accuracy
_FRESH_SIMPLICES = (0.05, 0.05, 1e-3, 1e-3)  # their radii, relative to the size of x
_QUASI_NEWTON_STEPS = 2_000
_DIFFERENCE = 1e-6  # near the cube root of rounding, which suits central differences


class Box(Protocol):
    lower: Array
    upper: Array


def _bounds(box: Box) -> optimize.Bounds | None:
    bounded = np.isfinite(box.lower).any() or np.isfinite(box.upper).any()
    return optimize.Bounds(box.lower, box.upper) if bounded else None


def _watched(objective: Objective, x: Array, deadline: float) -> Objective:
    """The objective, which ends the run at the deadline, or once it has clearly fled."""
    horizon, start = _HORIZON * max(norm(x), 1.0), objective(x)

    def watched(u: Array) -> float:
        check_clock(deadline)
        value = objective(u)
        if value < start and norm(u) > horizon:
            raise Halt(Status.UNBOUNDED, "The subproblem falls without bound. Check g and h.")
        return value

    return watched


def nelder_mead(objective: Objective, x: Array, sizes: Array, box: Box, deadline: float) -> Array:
    """Nelder–Mead from x. A simplex can collapse on a kink, so a short step is tried again."""
    objective, size = _watched(objective, x, deadline), float(sizes.max())
    options = {"xatol": _ACCURACY * min(size, 1.0), "fatol": _ACCURACY, "adaptive": x.size > 4}
    best = optimize.minimize(
        objective, x, method="Nelder-Mead", bounds=_bounds(box), options=options
    )
    if norm(best.x - x) > _CLEAR_STEP * options["xatol"]:
        return best.x
    rng = np.random.default_rng(0)
    for radius in _FRESH_SIMPLICES:
        axes = np.linalg.qr(rng.standard_normal((x.size, x.size)))[0] * rng.choice([-1, 1])
        simplex = np.vstack([best.x, best.x + radius * size * axes]).clip(box.lower, box.upper)
        again = optimize.minimize(
            objective, best.x, method="Nelder-Mead", bounds=_bounds(box),
            options={**options, "initial_simplex": simplex},
        )  # fmt: skip
        if again.fun < best.fun and norm(again.x - x) > _CLEAR_STEP * options["xatol"]:
            return again.x
    return best.x


def quasi_newton(
    objective: Objective, gradient: Callable[[Array], Array], x: Array, box: Box, deadline: float
) -> Array:
    options = {"ftol": 0.0, "gtol": 0.0, "maxiter": _QUASI_NEWTON_STEPS}
    watched = _watched(objective, x, deadline)
    return optimize.minimize(
        watched, x, jac=gradient, method="L-BFGS-B", bounds=_bounds(box), options=options
    ).x


def finite_differences(function: Objective, x: Array, sizes: Array, box: Box) -> Array:
    """Central differences, or one-sided ones on the edge of the domain."""
    slopes = np.zeros(x.size)
    for i in range(x.size):
        ends = []
        for sign in (-1.0, 1.0):
            u = x.copy()
            u[i] = min(max(x[i] + sign * _DIFFERENCE * sizes[i], box.lower[i]), box.upper[i])
            value = function(u)
            ends.append((u[i], value) if value < math.inf else (x[i], function(x)))
        (left, low), (right, high) = ends
        slopes[i] = (high - low) / (right - left) if right > left else 0.0
    if not np.isfinite(slopes).all():
        raise Halt(Status.SOLVER_ERROR, "Finite differences of h are not finite at this point.")
    return slopes
