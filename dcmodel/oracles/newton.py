"""The solvers of a whole smooth model, as one run sees them."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from dcmodel.algorithms.checks import ACCEPTABLE, AIM
from dcmodel.algorithms.oracle import NewtonMethod
from dcmodel.algorithms.protocol import Draw, Halt, Point, SubproblemSolution, Tactic
from dcmodel.evaluation.conditions import misses
from dcmodel.oracles.feasibility import DC_TOLERANCE, TRIAL_TOLERANCE, keeps_domain_bounds
from dcmodel.oracles.revival import revived
from dcmodel.oracles.typed import TypedOracle
from dcmodel.records import Array, Status
from dcmodel.reductions.elastic import loosened
from dcmodel.solvers.control import Control
from dcmodel.solvers.whole import WholeSolvers
from dcmodel.starts.drawn import drawn


class NewtonSteps(NewtonMethod):
    def __init__(self, oracle: TypedOracle, whole: WholeSolvers) -> None:
        self.oracle, self.compiled, self.whole = oracle, oracle.compiled, whole

    def gains_from_repair(self, drawn: bool) -> bool:
        return self.whole.gains_from_repair(drawn)

    def start(self, x0: Array) -> Point:
        return self.oracle.weighed_at(self._inside_domain(x0))

    def _inside_domain(self, x0: Array) -> Point:
        compiled, rows = self.compiled, self.compiled.conditions
        forward = compiled.tape.forward(self.oracle.boxed(x0))
        edges = compiled.convex_constraints.values(forward.z)[rows.convex_domain]
        others = compiled.dc_constraints.values(forward.z)[rows.dc_domain]
        inside = keeps_domain_bounds(compiled, x0) and (edges < 0).all() and (others <= 0).all()
        if rows.conflict or not (inside and np.isfinite(forward.z).all()):
            return self.oracle.repaired(x0)
        return self.oracle.point_of(forward, TRIAL_TOLERANCE)

    def draw(self, rng: np.random.Generator, kind: Draw) -> Point | None:
        repairs = kind is Draw.RANDOM and self.gains_from_repair(drawn=True)
        try:
            x = drawn(self.compiled, rng, kind)
            return self.oracle.repaired(x) if repairs else self._inside_domain(x)
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR:
                raise
            return None

    def solve(
        self,
        x: Point | Array,
        tactic: Tactic,
        tol: float,
        report: Callable[[Point], None] | None = None,
    ) -> SubproblemSolution | None:
        began, oracle = perf_counter(), self.oracle
        near, control = (
            x if isinstance(x, Point) else oracle.adopt(x),
            Control(tol, oracle.deadline),
        )
        point_of = partial(oracle.point_of, tolerance=DC_TOLERANCE, near=near)
        if report is not None:
            control = control._replace(report=lambda at: report(point_of(at)))
        try:
            found = self.whole.solve(near.memo.forward, tactic, control, oracle.memory)
        finally:
            oracle.timings.subproblem += perf_counter() - began
        if found is None:
            return None
        exact = (point_of(self.compiled.tape.forward(x)) for x in found.snapped)
        point = next((one for one in exact if one.feasible), None) or point_of(found.forward)
        oracle.route, multipliers = found.route, found.multipliers
        noise = found.noise
        if near.feasible and self.compiled.convex_constraints.size:
            # The start may owe so much of its value to the tolerance of the convex rows.
            missed = misses(near.memo.convex_constraints, self.compiled.conditions.equality)
            noise += float(np.abs(multipliers.convex_constraints).dot(missed))
        return SubproblemSolution(
            point=oracle.back_inside(point, near),
            noise=noise,
            needed=oracle.needed_weight(multipliers.dc_constraints),
            multipliers=lambda: multipliers,
            residual=found.residual,
            at_rest=found.at_rest,
        )

    def loosened(self, x: Array, tol: float) -> tuple[float, Point] | None:
        if (elastic := self.compiled.derived(loosened)) is None:
            return None
        own = self.oracle
        oracle = type(own)(elastic.compiled, own.solver, own.options, own.deadline)
        oracle.timings, newton = own.timings, oracle.newton
        found = None if newton is None else newton.solve(elastic.inward(x), Tactic(warm=False), tol)
        if found is None or not found.point.feasible:
            return None
        move = found.point.objective
        least = move <= AIM or (found.residual or 0.0) <= ACCEPTABLE
        return move if least else math.nan, own.adopt(own.boxed(found.point.x[: x.size]))

    def revived(self, solution: SubproblemSolution, share: float) -> list[Array]:
        return revived(self.compiled, solution, share)
