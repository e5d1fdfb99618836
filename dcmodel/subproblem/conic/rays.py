"""Checks a solver's claim that the subproblem is unbounded, by walking along its ray."""

import math
from functools import cached_property

import numpy as np

from dcmodel.evaluation.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.spec import Request, Spec

HORIZON = 1e9  # times the sizes of the variables, or the model's own lengths if those are larger


class RayWalker:
    """A solver also says "unbounded" when the solution is merely far beyond its scale."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.spec.graph)

    def lowest(self, request: Request, ray: Array, sizes: Array) -> Array | None:
        """The lowest point found along a ray, or None if the objective falls to the horizon."""
        ray = ray / sizes
        if not np.isfinite(ray).all() or not ray.any():
            return request.near
        ray = ray / np.abs(ray).max()
        units = self.spec.units
        horizon = HORIZON * max(1.0, float((units.spread(units.natural) / sizes).max()))
        best, best_value = request.near, self._objective(request, request.near)
        for cutoff in (
            0.0,
            1e-6,
            1e-3,
        ):  # Small entries of a ray are often only the solver's noise.
            direction = np.where(np.abs(ray) > cutoff, ray, 0.0) * sizes
            last, last_drop, length = math.inf, 0.0, 1.0
            while length <= horizon:
                x = (request.near + length * direction).clip(self.spec.lower, self.spec.upper)
                value = self._objective(request, x)
                # Drops that dwindle mean a finite infimum.
                if not last - value > (0.9 * last_drop if last_drop < math.inf else 0.0):
                    break
                if value < best_value:
                    best, best_value = x, value
                last, last_drop, length = value, last - value, 10 * length
            else:
                return None
        return best

    def _objective(self, request: Request, x: Array) -> float:
        spec, z = self.spec, self.tape.forward(x).z
        rows = spec.hard.matrix @ z + spec.hard.offset
        slack = 1e-6 * (abs(spec.hard.matrix) @ np.abs(z) + np.abs(spec.hard.offset))
        if not (np.where(spec.equality, np.abs(rows), rows) <= slack).all():
            return math.inf
        value = spec.cost @ z - request.pull() @ x + request.prox / 2 * (x @ x)
        if spec.relaxed is not None and request.linearised is not None:
            (matrix, offset), rows, columns, _ = spec.relaxed
            slopes, offsets = request.linearised
            tangents = offsets + np.bincount(rows, slopes * x[columns], offset.size)
            value += request.prices @ (matrix @ z + offset - tangents).clip(0)
        return float(value)
