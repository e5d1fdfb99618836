"""One run on the model as typed, split anew at each point."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import (
    ConvexModel,
    Halt,
    Point,
    SubproblemSolution,
    Tangent,
)
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.diagnosis import LocalDiagnosis
from dcmodel.oracles.feasibility import SOLVER_TOLERANCE
from dcmodel.oracles.local_check import StepCheck
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import StepProblem, StepSolution, dc_rows
from dcmodel.oracles.newton import NewtonSteps
from dcmodel.oracles.pieces import TypedPieces
from dcmodel.oracles.roots import blunted, on_cusps
from dcmodel.oracles.rounds import Rounds
from dcmodel.oracles.typed import TypedOracle
from dcmodel.records import Array, Status
from dcmodel.solvers.choice import Solver, first_solver
from dcmodel.solvers.whole import WholeSolvers

_ANCHOR = 1e-3  # a proximal weight, so that no step drifts along a direction that gains nothing


class LocalOracle(TypedOracle):
    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        super().__init__(compiled, solver, options, deadline)
        self.duals = np.zeros(compiled.dc_constraints.size)  # of the last step, for its curvature
        self.whole = WholeSolvers(compiled)

    @property
    def diagnosis(self) -> LocalDiagnosis:
        return LocalDiagnosis(self)

    @property
    def pieces(self) -> TypedPieces:
        return TypedPieces(self)

    @property
    def split(self) -> None:
        return None

    @property
    def newton(self) -> NewtonSteps | None:
        return NewtonSteps(self, self.whole) if self.whole.apply() else None

    @property
    def multipliers(self) -> Rounds | None:
        first = self.solver is None and self.compiled.derived(first_solver) is Solver.MULTIPLIERS
        return Rounds(self, self.compiled) if first else None

    def tangent(self, at: Point | Array) -> Tangent:
        if isinstance(at, Point):
            return self._tangent(at.memo.forward)
        forward = self.compiled.tape.forward(self.boxed(at))
        if not np.isfinite(forward.z).all():
            raise Halt(Status.SOLVER_ERROR, "A term is not finite at this point.")
        return self._tangent(forward)

    def _tangent(self, forward: Pass) -> Tangent:
        compiled = self.compiled
        backwards = list(reversed(range(len(compiled.graph.batches))))
        w = partial(compiled.tape.gradient, forward, -compiled.g, backwards)
        return Tangent(w, LocalSplit(compiled, forward))

    def argmin(self, model: ConvexModel) -> SubproblemSolution:
        split, compiled, x = model.tangent.constraints, self.compiled, model.centre
        lengths, feasible = split.scales.lengths, x.objective < math.inf
        (matrix, offset), weights = dc_rows(split, model.weight * self.constraint_weights)
        if model.correction is not None:
            split = split.corrected_at(model.correction.memo.forward)
        factors = split.convex_curvature(compiled.g + self.duals @ matrix)
        anchor = np.sqrt(model.prox + _ANCHOR * split.scales.objective / lengths.size / lengths**2)
        factors.append(sp.diags_array(anchor, format="csr"))
        whole, reach = compiled.layout.integers, model.radius * lengths
        if whole.size and (reach[whole].max() >= 1 or not feasible):
            factors = []
        problem = StepProblem(
            split=split,
            objective=compiled.g * feasible,
            factors=factors,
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
            step = self.step(problem)
        except Halt as halt:
            if feasible and halt.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                raise Halt(Status.SOLVER_ERROR, "The local subproblem was not solved.") from None
            raise
        self.route = step.route
        forward = compiled.tape.forward(on_cusps(compiled, step.x))
        point = self.point_of(forward, SOLVER_TOLERANCE, x)
        return self._solution(self.back_inside(point, x), step, split)

    def _solution(self, point: Point, step: StepSolution, split: LocalSplit) -> SubproblemSolution:
        multipliers, needed = step.multipliers, math.inf
        if multipliers is not None:
            self.duals = multipliers.dc_constraints
            # Both sides of an equality may be at their caps, although they cancel.
            needed = math.inf if step.outweighed else self.needed_weight(self.duals)
        return SubproblemSolution(
            point=point,
            noise=step.noise,
            needed=needed,
            limit=step.limit,
            multipliers=None if multipliers is None else lambda: multipliers,
            predicted=step.predicted,
            reach=float(np.abs((point.x - split.x) / split.scales.lengths).max()),
        )

    def residual(self, x: Point, solution: SubproblemSolution, enough: float) -> float:
        if solution.residual is not None and solution.residual <= enough:
            return solution.residual
        split = LocalSplit(self.compiled, blunted(self.compiled, solution.point.memo.forward))
        slopes = self._tangent(split.forward).w * split.scales.lengths
        slopes[self.conditions.integers] = 0.0
        if (unaided := float(np.linalg.norm(slopes)) / split.scales.objective) <= enough:
            return unaided  # No multiplier is needed, and so no solver.
        check = StepCheck(self.compiled, split, self.deadline)
        rate = check.of_objective(solution.point.magnitude, enough)
        return min(rate, solution.residual or math.inf)
