"""A smooth program as a solver should see it: from the start, with all its scales near 1."""

import math

import numpy as np

from dcmodel.evaluation.passes.derivatives import Jacobians
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.lengths import scales_at
from dcmodel.oracles.smooth import Pattern, SmoothProgram
from dcmodel.records import Array

_NUDGE = 1e-4  # of the lengths, so that no symmetry holds the run on a saddle
_FLAT_ROW = 1e-2  # of its value: the least slope of a row that happens to be flat at the start


class ScaledProgram:
    """In the step u = (x − start) / lengths. It raises `FloatingPointError` outside its domain."""

    def __init__(self, program: SmoothProgram, start: Pass) -> None:
        compiled = program.compiled
        self.program, self.free = program, np.flatnonzero(program.free)
        self.poles = [batch.span for batch in compiled.graph.batches if batch.operation.pole]
        self.sides = [start.z[span] > 0 for span in self.poles]
        scales = scales_at(compiled, start)
        self.start, self.lengths = start.z[: compiled.layout.n], scales.lengths
        self.box = compiled.conditions.lower, compiled.conditions.upper
        self.lower, self.upper = (
            ((end - self.start) / self.lengths)[self.free] for end in self.box
        )
        slopes = np.abs(program.gradient(start, compiled.g) * self.lengths)[self.free]
        self.unit = max(float(slopes.max()), scales.objective / slopes.size)
        self.base = float(compiled.g.dot(start.z))
        self.row_units = np.ones(program.rows.size)
        self._key, self._forward = np.zeros(self.free.size).tobytes(), start
        self._jacobians: Jacobians | None = None

    def first(self) -> Array:
        nudge = _NUDGE * np.sin(np.arange(1, self.free.size + 1) ** 2)
        return np.where((self.lower < -_NUDGE) & (self.upper > _NUDGE), nudge, 0.0)

    def forward(self, u: Array) -> Pass:
        key = u.tobytes()
        if key != self._key:
            step = np.zeros(self.start.size)
            step[self.free] = u
            x = np.minimum(np.maximum(self.start + self.lengths * step, self.box[0]), self.box[1])
            forward = self.program.tape.forward(x)
            z = forward.z
            crossed = any(
                ((z[span] > 0) != side).any() for span, side in zip(self.poles, self.sides)
            )
            if crossed or not math.isfinite(z.sum()):
                raise FloatingPointError
            self._key, self._forward, self._jacobians = key, forward, None
        return self._forward

    def jacobians(self, u: Array) -> Jacobians:
        forward = self.forward(u)
        self._jacobians = self._jacobians or self.program.derivatives.jacobians(forward)
        return self._jacobians

    def objective(self, u: Array) -> float:
        return (float(self.program.compiled.g.dot(self.forward(u).z)) - self.base) / self.unit

    def gradient(self, u: Array) -> Array:
        forward, cost = self.forward(u), self.program.compiled.g
        if self._jacobians is not None and self.program.derivatives.dense:
            gradient = cost @ self._jacobians.z
        else:
            gradient = self.program.gradient(forward, cost)
        return (gradient * self.lengths)[self.free] / self.unit

    def constraints(self, u: Array) -> Array:
        return self.program.values(self.forward(u).z) / self.row_units

    def jacobian(self, u: Array, pattern: Pattern) -> Array:
        entries = pattern.entries(self.program.matrix @ self.jacobians(u).z)
        return entries * self.lengths[pattern.columns] / self.row_units[pattern.rows]

    def hessian(self, u: Array, objective: float, multipliers: Array, pattern: Pattern) -> Array:
        weights = self.program.weights(objective / self.unit, multipliers / self.row_units)
        hessian = self.program.hessian(self.forward(u), self.jacobians(u), weights)
        return pattern.entries(hessian) * self.lengths[pattern.rows] * self.lengths[pattern.columns]

    def scale_rows(self, pattern: Pattern) -> None:
        """By the largest slope of each, so that no row's units matter."""
        origin = np.zeros(self.free.size)
        steepest = _FLAT_ROW * np.abs(self.constraints(origin))
        np.maximum.at(steepest, pattern.rows, np.abs(self.jacobian(origin, pattern)))
        self.row_units = np.where((steepest > 0) & np.isfinite(steepest), steepest, 1.0)
