"""How far a point and its multipliers are from optimal, in the units of the objective."""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.lengths import Scales
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.function import Lagrangian
from dcmodel.solvers.lagrangian.quasi_newton import Sample


class Errors(NamedTuple):
    """By weak duality, the gaps and the slopes bound what a step near the point can gain.

    Attributes:
        gaps: For each envelope, by how much its slopes fail to be subgradients.
        slack: For each row, its multiplier times its value.
        violations: Of each row.
        slopes: The squared norm of the Lagrangian's gradient over the lengths, over twice the size.
    """

    gaps: dict[int, float]
    slack: Array
    violations: Array
    slopes: float
    size: float

    @property
    def gap(self) -> float:
        return sum(self.gaps.values()) + float(self.slack.sum())

    @property
    def residual(self) -> float:
        """At least that of the first-order check, which finds the best multipliers."""
        return math.sqrt(2 * (self.slopes + self.gap) / self.size)


def errors_at(function: Lagrangian, at: Sample, exact: Pass, scales: Scales) -> Errors:
    program, (forward, adjoint, slopes, duals, _) = function.program, at.memo
    gaps = {}
    for index, envelope in function.envelopes.items():
        span, u = envelope.batch.span, forward.inputs[index]
        if (weights := np.abs(adjoint[span])).any():
            inner_changed = not np.array_equal(u, exact.inputs[index])
            value = envelope.exact(u) if inner_changed or envelope.replaces else exact.z[span]
            each = envelope.gaps(u, forward.z[span], slopes[index], value)
            gaps[index] = float(np.fmin(abs(weights.dot(each * (weights > 0))), scales.objective))
    z = exact.z.copy() if function.roots else exact.z
    for root in function.roots.values():  # The root of a hair is not small, and a hair is to go.
        z[root.batch.span] = forward.z[root.batch.span]
    values, conditions = program.values(finite(z)), program.compiled.conditions
    violations = program.excused(misses(values, program.equality)) * ~function.waived
    # A bound takes the slope that points at it, at the price of the distance left.
    distance = np.where(at.gradient > 0, at.x - conditions.lower, conditions.upper - at.x)
    left = at.gradient * np.minimum(scales.lengths, distance)
    squared = float(left.dot(left)) / (2 * scales.objective)
    return Errors(gaps, np.abs(duals * at.memo.values), violations, squared, scales.objective)
