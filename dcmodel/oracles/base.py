"""What the oracles of both forms of a model share: points, their feasibility, and rays."""

import math
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dcmodel.algorithms.oracle import Frame, Oracle, Traits
from dcmodel.algorithms.protocol import (
    Halt,
    Point,
    Ray,
)
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.operation import HUGE, finite
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.feasibility import (
    DC_TOLERANCE,
    SOLVER_TOLERANCE,
    TRIAL_TOLERANCE,
    are_met,
    constraint_weights,
    dc_violations,
    keeps_domain_bounds,
)
from dcmodel.oracles.infinities import (
    is_truly_infinite,
    objective_at,
)
from dcmodel.records import Array, Status, Timings
from dcmodel.starts.repair import repairs

_NO_STEP = 1e-6  # a share of a step that is only a solver's error
_AT_REST = 1e-12  # the share of a direction below which an entry does not move


class Memo(NamedTuple):
    forward: Pass
    convex_constraints: Array | None


class CompiledOracle(Oracle):
    """One run's view of a compiled model."""

    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        self.compiled, self.conditions = compiled, compiled.conditions
        self.solver, self.options, self.deadline = solver, options, deadline
        layout, penalised = compiled.layout, bool(compiled.dc_constraints.size)
        constrained = penalised or bool(compiled.convex_constraints.size)
        self.frame = Frame(compiled.constant, compiled.sense, layout.origin, layout.expand)
        self.traits = Traits(compiled.convex, penalised, constrained, not layout.integers.size)
        self.timings, self.route = Timings(), ""
        self.memory: dict[Any, Any] = {}
        self.constraint_weights = np.ones(compiled.dc_constraints.size)
        self.typed: Callable[[], Compiled] = lambda: compiled  # A split's oracle replaces it.
        self.held: Array | None = None  # the entries of the start that the user gave, if only some

    def start(self, x0: Array) -> Point:
        return self.weighed_at(self.repaired(x0))

    def weighed_at(self, point: Point) -> Point:
        """The point, under the weights of the DC constraints that the run takes from it."""
        self.constraint_weights = constraint_weights(self.compiled, point.x)
        if self.traits.penalised:
            missed = dc_violations(self.compiled, finite(point.memo.forward.z))
            point.excess = float(self.constraint_weights.dot(missed))
        return point

    def boxed(self, x: Array) -> Array:
        """The nearest point that meets the bounds, and whose integer entries are whole."""
        x, whole = x.clip(self.conditions.lower, self.conditions.upper), self.conditions.integers
        x[whole] = x[whole].round()
        return x

    def repaired(self, x0: Array) -> Point:
        if self.conditions.conflict:
            raise Halt(Status.INFEASIBLE, self.conditions.conflict)
        point = self.evaluate(self.boxed(x0))
        # Clipped onto the edge of a domain, a start may have no subgradient, or never leave.
        if math.isfinite(point.objective) and keeps_domain_bounds(self.compiled, x0):
            return point
        for x in repairs(self.compiled, x0, self.deadline, self.held):
            if math.isfinite((point := self.adopt(x)).objective):
                break
        return point

    def evaluate(self, x: Array, near: Point | None = None) -> Point:
        began = perf_counter()
        rows = self.conditions
        point = self.point_of(self.compiled.tape.forward(x), TRIAL_TOLERANCE, near)
        if self.compiled.bounded and ((x < rows.lower).any() or (x > rows.upper).any()):
            point.objective = math.inf
        self.timings.evaluation += perf_counter() - began
        return point

    def adopt(self, x: Array) -> Point:
        return self.point_of(self.compiled.tape.forward(x), SOLVER_TOLERANCE)

    def point_of(self, forward: Pass, tolerance: float, near: Point | None = None) -> Point:
        """The point of a forward pass at an x within the bounds."""
        compiled, z = self.compiled, forward.z
        objective, magnitude = compiled.phi(z)
        if not math.isfinite(magnitude):
            objective = objective_at(compiled, z)
            lost = objective == -math.inf and not is_truly_infinite(compiled, forward)
            objective = math.inf if lost or math.isnan(objective) else objective
            z = finite(z)
            magnitude = compiled.phi(np.where(np.abs(z) < HUGE, z, 0.0))[1]
        point = Point(z[: compiled.layout.n].copy(), objective, magnitude, regardless=objective)
        values, rows = None, compiled.convex_constraints
        if rows.size:
            values = rows.values(z)
            missed = misses(values, self.conditions.equality)
            outside = tolerance == TRIAL_TOLERANCE and missed[self.conditions.convex_domain].any()
            if outside or not are_met(compiled, rows, missed, z, tolerance):
                point.objective = math.inf
        if self.traits.penalised:
            missed = dc_violations(compiled, z)
            point.excess = float(self.constraint_weights.dot(missed))
            point.satisfied = are_met(compiled, compiled.dc_constraints, missed, z, DC_TOLERANCE)
        point.memo = Memo(forward, values)
        return point

    def back_inside(self, point: Point, near: Point) -> Point:
        """A hair outside a domain, CVXPY's value is NaN. Step back towards `near` that far."""
        edges = self.conditions.convex_domain
        if not (np.count_nonzero(edges) and near.objective < math.inf and self.traits.continuous):
            return point
        outside, inside = point.memo.convex_constraints[edges], near.memo.convex_constraints[edges]
        crossed = outside > 0
        share = (outside[crossed] / (outside - inside)[crossed]).max(initial=0.0)
        if not 0 < share < _NO_STEP:
            return point
        x = point.x + (2 * share + 1e-15) * (near.x - point.x)
        return self.point_of(self.compiled.tape.forward(x), SOLVER_TOLERANCE, near)

    def ray(self, x: Point, y: Point) -> Ray:
        compiled, rows, d = self.compiled, self.conditions, y.x - x.x
        limit = math.inf
        if compiled.convex_constraints.size:
            # A convex row rises at least as fast beyond y as it did from x to y.
            rise, room = (
                y.memo.convex_constraints - x.memo.convex_constraints,
                -y.memo.convex_constraints,
            )
            noise = TRIAL_TOLERANCE * compiled.convex_constraints.sizes(np.abs(y.memo.forward.z))
            rising = (rise > noise) & ~rows.equality
            limit = float((room[rising] / rise[rising]).min(initial=math.inf))
        project = compiled.bounded and not rows.equality.any()
        if compiled.bounded and not project:  # Projecting on the bounds would leave an equality.
            moving = np.abs(d) > _AT_REST * np.abs(d).max()
            room = np.where(d > 0, rows.upper, rows.lower)[moving] - y.x[moving]
            limit = min(limit, float((room / d[moving]).min(initial=math.inf)))
        if limit < _NO_STEP:
            limit = 0.0
        direction = None

        def at(step: float) -> Point:
            nonlocal direction
            began = perf_counter()
            trial = free = y.x + step * d
            if compiled.bounded:
                trial = np.minimum(np.maximum(free, rows.lower), rows.upper)
            if compiled.tape.costly and (trial is free or np.array_equal(trial, free)):
                direction = direction or compiled.tape.direction(d)
                forward = compiled.tape.along(y.memo.forward, direction, step)
            else:
                forward = compiled.tape.forward(trial)
            point = self.point_of(forward, TRIAL_TOLERANCE, x)
            self.timings.evaluation += perf_counter() - began
            return point

        return Ray(at, limit)

    def sizes(self, x: Array) -> Array:
        return self.compiled.units.spread(self.compiled.units.near(x))
