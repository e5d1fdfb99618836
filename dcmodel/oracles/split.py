"""One run's view of a compiled model."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ConvexModel, Halt, Point, Ray, SubproblemSolution, Tangent
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.operation import HUGE
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array, Status, Timings
from dcmodel.starts.repair import repairs
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import Linearised, Request, RouteSolution, Unsolved

# Violations that count as none, relative to the size of a constraint's terms.
TRIAL_TOLERANCE = 1e-9  # for a start or a boosted point
SOLVER_TOLERANCE = 1e-5  # for a subproblem's solution, beyond which the solver has failed
DC_TOLERANCE = 1e-7
# A solver's error is harmless below this share of the objective's terms, or of the step's gain.
_ACCURATE = 1e-6
_PLAIN_GAIN = 1e-2
_REFINEMENTS = 2
_EPSILON = 1e-3  # the largest constant that may stand for zero
_UNMET = 1e-3  # the share of a larger constant by which its row may be missed
_VANISHED = 0.1  # of the tolerance, for a row that is judged against its typical size
_ONE_UNIT = 16.0  # Rows within this factor in size share one weight.
_EDGE_VALUE = 1e3  # stands for an infinite h on the edge of its domain
_OVERFLOW = 1e100
_HALVINGS = 20
_NO_STEP = 1e-6  # a share of a step that is only a solver's error
_AT_REST = 1e-12  # the share of a direction below which an entry does not move


class Memo(NamedTuple):
    forward: Pass
    convex_constraints: Array | None


class CompiledOracle:
    """Implements `algorithms.protocol.Oracle`."""

    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        self.compiled, self.conditions = compiled, compiled.conditions
        self.solver, self.options, self.deadline = solver, options, deadline
        self.constant, self.sense, self.convex = compiled.constant, compiled.sense, compiled.convex
        self.origin: Array | float = compiled.layout.origin
        self.penalised = bool(compiled.dc_constraints.size)
        self.boostable = not compiled.layout.integers.size
        self.timings = Timings()
        self.memory: dict[Any, Any] = {}
        self.failures: Counter[Any] = Counter()
        self.constraint_weights = np.ones(compiled.dc_constraints.size)
        self.route = ""

    @cached_property
    def router(self) -> Router:
        return self.compiled.router(self.solver, self.options)

    def start(self, x0: Array) -> Point:
        if self.conditions.conflict:
            raise Halt(Status.INFEASIBLE, self.conditions.conflict)
        x = x0.clip(self.conditions.lower, self.conditions.upper)
        whole = self.compiled.layout.integers
        x[whole] = x[whole].round()
        self.set_constraint_weights(x)
        point = self.evaluate(x)
        # Clipped onto the edge of a domain, a start may have no subgradient, or never leave.
        if math.isfinite(point.objective) and self._inside_domain(x0):
            return point
        for repaired in repairs(self.compiled, x0, self.deadline):
            self.set_constraint_weights(repaired)
            point = self._point(self.compiled.tape.forward(repaired), SOLVER_TOLERANCE)
            if math.isfinite(point.objective):
                break
        return point

    def _inside_domain(self, x: Array) -> bool:
        rows = self.conditions
        edges = rows.bound_rows[rows.kinds.domain[rows.bound_rows]]
        return bool((rows.slope[edges] * x[rows.entry[edges]] + rows.g.offset[edges] <= 0).all())

    def set_constraint_weights(self, x: Array) -> None:
        """Weigh the DC constraints so that typical violations cost a typical objective."""
        if self.penalised:
            compiled = self.compiled
            sizes = compiled.typical(np.maximum(compiled.units.near(x), compiled.units.natural))
            rows = compiled.dc_constraints.sizes(sizes)
            objective = compiled.phi.sizes.dot(sizes) or 1.0
            rows = np.where(rows > 0, rows, 1.0)
            # Rows of about one size are most likely in one unit, and so share one weight.
            usual = np.median(rows)
            rows = usual * _ONE_UNIT ** np.round(np.log2(rows / usual) / 4)
            self.constraint_weights = objective / rows.size / rows

    def evaluate(self, x: Array) -> Point:
        began = perf_counter()
        rows = self.conditions
        point = self._point(self.compiled.tape.forward(x), TRIAL_TOLERANCE)
        if self.compiled.bounded and ((x < rows.lower).any() or (x > rows.upper).any()):
            point.objective = math.inf
        self.timings.evaluation += perf_counter() - began
        return point

    def _point(self, forward: Pass, tolerance: float) -> Point:
        """The point of a forward pass at an x within the bounds."""
        compiled, z = self.compiled, forward.z
        objective, magnitude = compiled.phi(z)
        if not math.isfinite(magnitude):
            used = compiled.phi.sizes > 0  # Zero times infinity must not spoil the rest.
            objective = float(compiled.phi.weights[used].dot(z[used]))
            objective = math.inf if math.isnan(objective) else objective
            z = np.nan_to_num(z, nan=HUGE, posinf=HUGE, neginf=-HUGE)
            magnitude = compiled.phi(np.where(np.abs(z) < HUGE, z, 0.0))[1]
        point = Point(z[: compiled.layout.n].copy(), objective, magnitude)
        convex_constraints = None
        if compiled.convex_constraints.size:
            convex_constraints = compiled.convex_constraints.values(z)
            failing = np.where(
                self.conditions.equality, np.abs(convex_constraints), convex_constraints
            )
            outside = (
                tolerance == TRIAL_TOLERANCE
                and (convex_constraints[self.conditions.convex_domain] > 0).any()
            )
            if outside or not self._within(
                failing, compiled.convex_constraints, tolerance, z, point.x
            ):
                point.objective = math.inf
        if self.penalised:
            failing = np.maximum(compiled.dc_constraints.values(z), 0.0)
            point.excess = float(self.constraint_weights.dot(failing))
            point.satisfied = self._within(
                failing, compiled.dc_constraints, DC_TOLERANCE, z, point.x
            )
        point.memo = Memo(forward, convex_constraints)
        return point

    def _within(self, failing: Array, rows: Any, tolerance: float, z: Array, x: Array) -> bool:
        if failing.max() <= 0:
            return True
        beyond = failing - tolerance * rows.sizes(np.abs(z))
        if beyond.max() <= 0:
            return True
        # Where all of a row's terms vanish, what is left is judged against their typical size.
        typical = self.compiled.typical(self.compiled.units.near(x))
        # A constant does not vanish. Only a tiny one, as in a strict inequality, may go unmet.
        constants = rows.absolute.offset
        missed = (constants > _EPSILON) & (beyond > _UNMET * constants)
        return bool(
            (beyond <= _VANISHED * tolerance * rows.sizes(typical)).all() and not missed.any()
        )

    def tangent(self, point: Point) -> Tangent:
        return self._tangent(point.x, point.memo.forward)

    def tangent_at(self, x: Array) -> Tangent:
        return self._tangent(x, None)

    def _tangent(self, x: Array, forward: Pass | None) -> Tangent:
        began, compiled = perf_counter(), self.compiled
        forward = forward or compiled.tape.forward(x, compiled.beside_h)
        w = compiled.tape.gradient(forward, compiled.h, compiled.h_batches)
        linearised, total = None, w.sum()
        if self.penalised:
            jacobian = compiled.jacobian
            slopes = jacobian(compiled.tape, forward)
            at_x = np.bincount(
                jacobian.rows, slopes * x[jacobian.columns], self.constraint_weights.size
            )
            # A value may be infinite on the edge of its domain, and then a large one will do.
            values = np.nan_to_num(
                compiled.dc_h(forward.z), nan=0.0, posinf=_EDGE_VALUE, neginf=-_EDGE_VALUE
            )
            linearised = Linearised(slopes, values - at_x)
            total += linearised.offsets.sum()
        self.timings.evaluation += perf_counter() - began
        if not math.isfinite(total):
            raise Halt(
                Status.SOLVER_ERROR,
                "h has no finite subgradient at this point, which overflows or is outside its "
                "domain. Start elsewhere, or add bounds.",
            )
        return Tangent(w, linearised)

    def argmin(self, model: ConvexModel) -> SubproblemSolution:
        near, weight = model.centre, model.weight
        began, evaluating = perf_counter(), self.timings.evaluation
        constraint_weights = weight * self.constraint_weights if self.penalised else None
        request = Request(
            w=model.tangent.w,
            near=near.x,
            prox=model.prox,
            loose=model.loose,
            feasible=near.objective < math.inf,
            satisfied=near.satisfied,
            linearised=model.tangent.constraints,
            constraint_weights=constraint_weights,
            deadline=self.deadline,
            memory=self.memory,
            failures=self.failures,
        )
        try:
            answer, point, self.route = self._solve(request, near, weight)
        finally:
            elapsed = perf_counter() - began
            self.timings.subproblem += elapsed - (self.timings.evaluation - evaluating)
        if not self.boostable and near.merit(weight) < point.merit(weight):
            point = near  # Branch and bound that stops at a gap or a limit may not have met it.
        needed = self._needed_weight(answer)
        return SubproblemSolution(
            point, answer.noise, answer.tight, needed, answer.limit, answer.multipliers
        )

    def _solve(
        self, request: Request, near: Point, weight: float
    ) -> tuple[RouteSolution, Point, str]:
        """Solve, and again from the solution wherever the solver's error hides what matters."""
        router, check = self.router, partial(self._checked, near=near)
        try:
            answer, point, route = router.solve(request, check)
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR or not self.boostable:
                raise
            try:
                answer, point, route = router.solve_from(near.x, request, check)
            except Halt as second:
                raise (halt if second.status == Status.SOLVER_ERROR else second) from None
        for _ in range(_REFINEMENTS if self.boostable and answer.tight else 0):
            gain = 0.0 if self.convex else near.merit(weight) - point.merit(weight)
            if answer.noise <= max(_ACCURATE * point.magnitude, _PLAIN_GAIN * gain):
                break
            try:
                refined = router.solve_from(answer.x, request, check)
            except Halt as halt:
                if halt.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                    raise
                break
            if not refined[0].noise < answer.noise:
                break
            answer, point, route = refined
        return answer, point, route

    def _needed_weight(self, answer: RouteSolution) -> float:
        """The two halves of an equality both push, and only their difference needs the weight."""
        rows = self.conditions
        if not self.penalised or answer.multipliers is None or not rows.has_twins:
            return math.inf
        duals = np.append(rows.duals(answer.multipliers()), 0.0)
        net = duals[rows.dc_rows] - duals[rows.kinds.twin[rows.dc_rows]]
        return float((np.abs(net) / self.constraint_weights).max())

    def _checked(self, answer: RouteSolution, near: Point) -> Point:
        began = perf_counter()
        tape, edges = self.compiled.tape, self.conditions.convex_domain
        forward = tape.forward(answer.x)
        if self.penalised and self.boostable and near.objective < math.inf:
            # A nearly flat tangent can send y to where h overflows. Part of the way descends too.
            for _ in range(_HALVINGS):
                if self.compiled.dc_h(forward.z).max() < _OVERFLOW:
                    break
                forward = tape.forward((forward.z[: near.x.size] + near.x) / 2)
        point = self._point(forward, SOLVER_TOLERANCE)
        if edges.any() and near.objective < math.inf:
            # A hair outside a domain, CVXPY's value is NaN. Step back towards `near` that far.
            outside, inside = (
                point.memo.convex_constraints[edges],
                near.memo.convex_constraints[edges],
            )
            crossed = outside > 0
            share = (outside[crossed] / (outside - inside)[crossed]).max(initial=0.0)
            if 0 < share < _NO_STEP and self.boostable:
                x = answer.x + (2 * share + 1e-15) * (near.x - answer.x)
                point = self._point(tape.forward(x), SOLVER_TOLERANCE)
        self.timings.evaluation += perf_counter() - began
        if point.objective == math.inf:
            raise Unsolved("its solution violates a constraint or the domain of g")
        return point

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
            point = self._point(forward, TRIAL_TOLERANCE)
            self.timings.evaluation += perf_counter() - began
            return point

        return Ray(at, limit)

    def sizes(self, x: Array) -> Array:
        return self.compiled.units.spread(self.compiled.units.near(x))

    def expand(self, x: Array) -> Array:
        return self.compiled.layout.expand(x)

    def violation(self, point: Point) -> float:
        return float(self.conditions.violations(point.memo.forward.z).max(initial=0.0))

    def worst_constraint(self, point: Point) -> str:
        violations = self.conditions.violations(point.memo.forward.z)
        if not violations.max(initial=0.0) > 0:
            return ""
        name = self.conditions.name(violations.argmax())
        return f"The worst constraint is {name}, violated by {violations.max():.3g}."
