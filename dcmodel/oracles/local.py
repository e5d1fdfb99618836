"""One run on the model as typed, split anew at each point."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial, wraps
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import (
    ConvexModel,
    Draw,
    Halt,
    Multipliers,
    Point,
    Round,
    SubproblemSolution,
    Tactic,
    Tangent,
)
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.base import DC_TOLERANCE, SOLVER_TOLERANCE, TRIAL_TOLERANCE, CompiledOracle
from dcmodel.oracles.local_check import CHECK_RADIUS, StepCheck
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import StepProblem, StepSolution, solve_step
from dcmodel.oracles.revival import revived
from dcmodel.oracles.roots import blunted, on_cusps
from dcmodel.records import Array, Status
from dcmodel.reductions.elastic import loosened
from dcmodel.reductions.smooth import relaxed_program
from dcmodel.solvers.choice import Solver, first_solver
from dcmodel.solvers.control import Control
from dcmodel.solvers.lagrangian.solver import MethodOfMultipliers, Progress
from dcmodel.solvers.newton import newton_solution
from dcmodel.solvers.whole import WholeSolvers
from dcmodel.starts.drawn import drawn, sampler_for

Found = TypeVar("Found")

_INSIDE = 1e-2  # of its distance from the edge of a nonconvex domain, which a step must leave
_DOMAIN_STEPS = 20
_DOMAIN_DRAWS = 20
_DOMAIN_MARGIN = 0.1  # of a domain row's terms, by which a repair aims inside
_SHRINKING = 0.3  # from one start to the next, for as long as the values overflow
_ANCHOR = 1e-3  # a proximal weight, so that no step drifts along a direction that gains nothing


def _excursion(method: Callable[..., Found]) -> Callable[..., Found]:
    """For a method that sets out from another point, perhaps on the other side of a pole."""

    @wraps(method)
    def and_back(oracle: "LocalOracle", *arguments: Any, **options: Any) -> Found:
        sides = oracle.sides
        try:
            return method(oracle, *arguments, **options)
        finally:
            oracle.sides = sides

    return and_back


class LocalOracle(CompiledOracle):
    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        super().__init__(compiled, solver, options, deadline)
        batches = compiled.graph.batches
        self.poles = [batch.span for batch in batches if batch.operation.pole]
        self.sides: list[Array] = []  # the signs of the quotients that the run must keep
        self.duals = np.zeros(compiled.dc_constraints.size)
        self.weighted, self.whole = False, WholeSolvers(self.compiled)

    def set_constraint_weights(self, x: Array) -> None:
        super().set_constraint_weights(x)
        self.weighted = True

    def adopt(self, x: Array) -> Point:
        if not self.weighted:
            self.set_constraint_weights(x)
        self.sides = []
        return super().adopt(x)

    def meets_constraints(self, x: Array) -> bool:
        if not self.penalised:
            return True
        z = self.compiled.tape.forward(x).z
        return self._within(self.dc_violations(z), self.compiled.dc_constraints, DC_TOLERANCE, z, x)

    def _point(self, forward: Pass, tolerance: float) -> Point:
        point, z = super()._point(forward, tolerance), forward.z
        domain = self.conditions.dc_domain & ~self.conditions.dc_equality
        outside = domain.any() and not (self.compiled.dc_constraints.values(z)[domain] <= 0).all()
        crossed = any(((z[span] > 0) != side).any() for span, side in zip(self.poles, self.sides))
        undefined = point.objective > -math.inf and not np.isfinite(z).all()
        if outside or crossed or undefined:
            point.objective = math.inf
        return point

    def _keep_sides(self, forward: Pass) -> None:
        self.sides = [forward.z[span] > 0 for span in self.poles]

    def start(self, x0: Array) -> Point:
        self.sides = []
        for point in self._starts(x0):
            if point.objective < math.inf or (not self.boostable and self._is_defined(point)):
                self._keep_sides(point.memo.forward)
                return point
        raise Halt(
            Status.SOLVER_ERROR,
            "No point was found at which every term is finite and inside its domain. Give an x0 "
            "that is.",
        )

    def _is_defined(self, point: Point) -> bool:
        return bool(np.isfinite(point.memo.forward.z).all())

    def _starts(self, x0: Array) -> Iterator[Point]:
        """x0 and its repairs, and then the same for points ever further from it."""
        rng, x = np.random.default_rng(0), x0
        for attempt in range(_DOMAIN_DRAWS):
            point = super().start(x)
            yield point
            yield from self._towards_domain(point)
            if attempt == 0:  # Perhaps it only sits on a pole.
                x = point.x + _INSIDE * self.sizes(point.x) * rng.standard_normal(x.size)
            else:
                x = self.compiled.derived(sampler_for).draw(rng) * _SHRINKING ** (
                    attempt // 2 * (attempt % 2)
                )

    def _towards_domain(self, point: Point) -> Iterator[Point]:
        """Gauss–Newton steps on the nonconvex domains that the point is outside of."""
        conditions, measured = self.conditions, self.compiled.dc_constraints
        domain = np.flatnonzero(conditions.dc_domain & ~conditions.dc_equality)
        for _ in range(_DOMAIN_STEPS if domain.size else 0):
            split = LocalSplit(self.compiled, point.memo.forward)
            matrix, offset = conditions.difference.take(domain)
            if not (matrix @ split.z + offset >= 0).any():
                return
            sizes = measured.sizes(np.abs(split.z))[domain]
            sizes = np.where(sizes > 0, sizes, 1.0)
            problem = StepProblem(
                split=split,
                objective=0 * self.compiled.g,
                factor=sp.diags_array(_INSIDE / split.scales.lengths, format="csr"),
                rows=Rows(matrix, offset + _DOMAIN_MARGIN * sizes),
                equality=np.zeros(domain.size, dtype=bool),
                weights=1 / sizes,
                reach=2 * split.scales.lengths,
            )
            try:
                step = self._solve(problem)
            except Halt as halt:
                if halt.status != Status.SOLVER_ERROR:
                    raise
                return
            point = self.adopt(step.x)
            yield point
            if step.predicted <= _INSIDE**2:
                return

    @_excursion
    def draw(self, rng: np.random.Generator, kind: Draw) -> Point | None:
        weights = self.constraint_weights
        repairs = kind is Draw.RANDOM and self.whole.gains_from_repair
        try:
            return (self.start if repairs else self.newton_start)(drawn(self.compiled, rng, kind))
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR:
                raise
            return None
        finally:
            self.constraint_weights = weights

    def tangent(self, point: Point) -> Tangent:
        self._keep_sides(point.memo.forward)
        return self._tangent(point.memo.forward)

    def tangent_at(self, x: Array) -> Tangent:
        x, whole = x.clip(self.conditions.lower, self.conditions.upper), self.conditions.integers
        x[whole] = x[whole].round()
        forward = self.compiled.tape.forward(x)
        if not np.isfinite(forward.z).all():
            raise Halt(Status.SOLVER_ERROR, "A term is not finite at this point.")
        return self._tangent(forward)

    def _tangent(self, forward: Pass) -> Tangent:
        compiled = self.compiled
        backwards = list(reversed(range(len(compiled.graph.batches))))
        gradient = compiled.tape.gradient(forward, compiled.g, backwards)
        return Tangent(-gradient, LocalSplit(compiled, forward))

    def _solve(self, problem: StepProblem) -> StepSolution:
        began = perf_counter()
        try:
            return solve_step(problem, self.solver, self.options, self.deadline)
        finally:
            self.timings.subproblem += perf_counter() - began

    def _dc_rows(self, split: LocalSplit, weights: Array) -> tuple[Rows, Array]:
        """The DC constraints with their weights. A domain is firm, and keeps a margin."""
        matrix, offset = self.conditions.difference
        values = matrix @ split.z + offset
        firm = self.conditions.dc_domain & ~self.conditions.dc_equality & (values <= 0)
        return Rows(matrix, offset - _INSIDE * values * firm), np.where(firm, np.inf, weights)

    def argmin(self, model: ConvexModel) -> SubproblemSolution:
        split, compiled, x = model.tangent.constraints, self.compiled, model.centre
        lengths, feasible = split.scales.lengths, x.objective < math.inf
        (matrix, offset), weights = self._dc_rows(split, model.weight * self.constraint_weights)
        if model.correction is not None:
            split = split.corrected_at(model.correction.memo.forward)
        factor = split.convex_curvature(compiled.g + self.duals @ matrix)
        anchor = np.sqrt(model.prox + _ANCHOR * split.scales.objective / lengths.size / lengths**2)
        factor = sp.vstack([factor, sp.diags_array(anchor)], format="csr")
        whole, reach = compiled.layout.integers, model.radius * lengths
        if whole.size:
            factor = (
                sp.csr_array((0, x.x.size)) if reach[whole].max() >= 1 or not feasible else factor
            )
        problem = StepProblem(
            split=split,
            objective=compiled.g * feasible,
            factor=factor,
            rows=Rows(matrix, offset),
            equality=self.conditions.dc_equality,
            weights=weights,
            reach=reach if feasible else np.full(reach.size, np.inf),
            feasible=feasible and split.forward is x.memo.forward,
            integers=whole,
        )
        if whole.size and feasible and reach[whole].max() < 1:
            reach[whole], problem.integers = 0.0, whole[:0]
        try:
            step = self._solve(problem)
        except Halt as halt:
            if feasible and halt.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                raise Halt(Status.SOLVER_ERROR, "The local subproblem was not solved.") from None
            raise
        self.route = step.route
        point = self._point(compiled.tape.forward(on_cusps(compiled, step.x)), SOLVER_TOLERANCE)
        return self._solution(self._back_inside(point, x), step, split)

    def _solution(self, point: Point, step: StepSolution, split: LocalSplit) -> SubproblemSolution:
        multipliers, needed = step.multipliers, math.inf
        if multipliers is not None:
            self.duals = multipliers.dc_constraints
            # Both sides of an equality may be at their caps, although they cancel.
            needed = math.inf if step.outweighed else self._needed_weight(self.duals)
        return SubproblemSolution(
            point=point,
            noise=step.noise,
            needed=needed,
            limit=step.limit,
            multipliers=None if multipliers is None else lambda: multipliers,
            predicted=step.predicted,
            reach=float(np.abs((point.x - split.x) / split.scales.lengths).max()),
        )

    @_excursion
    def from_relaxation(self, x: Array, weight: float, tol: float) -> Point | None:
        program = self.compiled.derived(relaxed_program)
        if program is None:
            return None
        start = self.adopt(x).memo.forward
        found = newton_solution(program, start, Tactic(warm=False), Control(tol, self.deadline))
        if found is None:
            return None
        split = LocalSplit(self.compiled, found.forward)
        rows, weights = self._dc_rows(split, weight * self.constraint_weights)
        problem = StepProblem(
            split=split,
            objective=self.compiled.g,
            factor=sp.csr_array((0, x.size)),
            rows=rows,
            equality=self.conditions.dc_equality,
            weights=weights,
            reach=np.full(x.size, np.inf),
            feasible=False,
            integers=self.compiled.layout.integers,
        )
        problem.reach[problem.integers] = 1.0  # Each is rounded one way or the other.
        problem.reach = np.minimum(
            problem.reach, CHECK_RADIUS * np.maximum(split.scales.lengths, 1.0)
        )
        try:
            return self.adopt(self._solve(problem).x)
        except Halt as halt:
            if halt.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                raise
            return None

    def _needed_weight(self, duals: Array) -> float:
        return float((np.abs(duals) / self.constraint_weights).max(initial=0.0))

    def prefers_multipliers(self) -> bool:
        return self.solver is None and self.compiled.derived(first_solver) is Solver.MULTIPLIERS

    def rounds(self, x0: Array, near: float, tol: float, uncapped: bool = False) -> Iterator[Round]:
        def point_of(forward: Pass) -> Point:
            return self._point(forward, DC_TOLERANCE)

        def round_of(found: Progress) -> Round:
            duals = found.multipliers
            solution = SubproblemSolution(
                point_of(found.forward), multipliers=duals and (lambda: duals)
            )
            price = duals and partial(self._price_of_misses, duals)
            return Round(solution, found.gradient, found.residual, price)

        x = x0.clip(self.conditions.lower, self.conditions.upper)
        yield round_of(Progress(self.adopt(x).memo.forward, 0 * x))
        self.route = "augmented Lagrangian"
        method = MethodOfMultipliers(self.compiled, x, near, uncapped)
        began = perf_counter()
        for found in method.rounds(tol, self.deadline, lambda forward: point_of(forward).feasible):
            self.timings.subproblem += perf_counter() - began
            yield round_of(found)
            began = perf_counter()

    def _price_of_misses(self, duals: Multipliers, point: Point) -> float:
        z = point.memo.forward.z
        values = self.compiled.convex_constraints.values(z)
        misses = np.where(self.conditions.equality, np.abs(values), values.clip(0))
        price = np.abs(duals.convex_constraints).dot(misses)
        return float(price + np.abs(duals.dc_constraints).dot(self.dc_violations(z)))

    def has_newton(self) -> bool:
        return self.whole.apply()

    def newton_start(self, x0: Array) -> Point:
        rows = self.conditions
        x = x0.clip(rows.lower, rows.upper)
        x[rows.integers] = x[rows.integers].round()
        forward = self.compiled.tape.forward(x)
        edges = self.compiled.convex_constraints.values(forward.z)[rows.convex_domain]
        others = self.compiled.dc_constraints.values(forward.z)[rows.dc_domain]
        inside = self._inside_domain(x0) and (edges < 0).all() and (others <= 0).all()
        if rows.conflict or not (inside and np.isfinite(forward.z).all()):
            return self.start(x0)
        self.set_constraint_weights(x)
        self._keep_sides(forward)
        return self._point(forward, TRIAL_TOLERANCE)

    @_excursion
    def loosened(self, x: Array, tol: float) -> tuple[float, Point] | None:
        if (elastic := self.compiled.derived(loosened)) is None:
            return None
        oracle = LocalOracle(elastic.compiled, self.solver, self.options, self.deadline)
        oracle.timings = self.timings
        found = oracle.newton(elastic.inward(x), Tactic(warm=False), tol)
        if found is None or not found.point.feasible:
            return None
        x = found.point.x[: x.size].clip(self.conditions.lower, self.conditions.upper)
        return found.point.objective, self.adopt(x)

    def gains_from_repair(self) -> bool:
        return self.whole.gains_from_repair

    def revived(self, solution: SubproblemSolution, share: float) -> list[Array]:
        return revived(self.compiled, solution, share)

    @_excursion
    def newton(
        self, x: Array, tactic: Tactic, tol: float, report: Callable[[Point], None] | None = None
    ) -> SubproblemSolution | None:
        if not self.has_newton():
            return None
        began, near = perf_counter(), self.adopt(x)
        self._keep_sides(near.memo.forward)
        control = Control(tol, self.deadline)
        if report is not None:
            control = control._replace(report=lambda at: report(self._point(at, DC_TOLERANCE)))
        try:
            found = self.whole.solve(near.memo.forward, tactic, control, self.memory)
        finally:
            self.timings.subproblem += perf_counter() - began
        if found is None:
            return None
        exact = (self._point(self.compiled.tape.forward(x), DC_TOLERANCE) for x in found.snapped)
        point = next((one for one in exact if one.feasible), None)
        point = point or self._point(found.forward, DC_TOLERANCE)
        point = self._back_inside(point, near)
        self.route, multipliers = found.route, found.multipliers
        return SubproblemSolution(
            point=point,
            noise=found.noise,
            needed=self._needed_weight(multipliers.dc_constraints),
            multipliers=lambda: multipliers,
            residual=found.residual,
            at_rest=found.at_rest,
        )

    def residual(self, x: Point, solution: SubproblemSolution, enough: float) -> float:
        if solution.residual is not None and solution.residual <= enough:
            return solution.residual
        split = LocalSplit(self.compiled, blunted(self.compiled, solution.point.memo.forward))
        slopes = self._tangent(split.forward).w * split.scales.lengths
        if (unaided := float(np.linalg.norm(slopes)) / split.scales.objective) <= enough:
            return unaided  # No multiplier is needed, and so no solver.
        check = StepCheck(self.compiled, split, self.deadline)
        rate = check.of_objective(solution.point.magnitude, enough)
        return min(rate, solution.residual or math.inf)

    def violation_residual(self, point: Point) -> float:
        split = LocalSplit(self.compiled, point.memo.forward)
        rows, weights = self._dc_rows(split, self.constraint_weights)
        check = StepCheck(self.compiled, split, self.deadline)
        return check.of_violation(rows, weights, point.excess)
