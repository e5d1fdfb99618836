"""One run on a model's global split."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from dcmodel.algorithms.oracle import ExactSplit
from dcmodel.algorithms.protocol import (
    ConvexModel,
    Halt,
    Point,
    RejectedStep,
    SubproblemSolution,
    Tangent,
    largest,
)
from dcmodel.cache import Cache
from dcmodel.compiled.cardinality import cardinalities
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.diagnosis import CompiledDiagnosis
from dcmodel.oracles.feasibility import (
    DC_TOLERANCE,
    SOLVER_TOLERANCE,
    are_met,
    constraint_weights,
    dc_violations,
)
from dcmodel.oracles.local import LocalOracle
from dcmodel.oracles.pieces import CompiledPieces
from dcmodel.oracles.roots import steep_concave_terms
from dcmodel.oracles.rounds import Rounds
from dcmodel.oracles.routes import folding_of, is_slow, unpenalised
from dcmodel.oracles.split_check import ACCURATE, residual_by_gain
from dcmodel.records import Array, Status
from dcmodel.solvers.choice import (
    Solver,
    first_for_split,
    has_envelopes,
    is_beyond_one_conic_solve,
    is_small,
    is_smooth_in_a_box,
    is_stiff,
    kinks,
)
from dcmodel.solvers.work import jacobian_work
from dcmodel.subproblem.choice import Router, is_quick
from dcmodel.subproblem.convex import Linearised, Request, RouteSolution, Unsolved
from dcmodel.subproblem.folded import FoldedPenalty
from dcmodel.subproblem.relaxed import RelaxedRoute

_PLAIN_GAIN = 1e-2  # of the step's gain: a solver's error that is harmless
_FINE = 1e-8  # in place of `ACCURATE`, where that would cast doubt on a gain that may be real
_REFINEMENTS = 2
_FEASIBLE = 1e-8  # Large multipliers turn any more violation than this into a wrong value.
_EDGE_VALUE = 1e3  # stands for an infinite h on the edge of its domain
_OVERFLOW = 1e100
_HALVINGS = 20
_MOST_SLOPES = 5e7  # entries of the Jacobians of a local split
_APEX_SHARES = (1e-9, 1e-7)  # of the way back from a solution


class SplitOracle(CompiledOracle, ExactSplit):
    """Takes the tangents of h, and sends the subproblem down the routes compiled for it.

    Args:
        typed: Compiles the model as typed, which judges whatever the split claims.
        rewritten: The split has terms that the user never typed.
    """

    def __init__(
        self,
        compiled: Compiled,
        solver: str | None,
        options: Mapping[str, Any],
        deadline: float,
        typed: Callable[[], Compiled],
        rewritten: bool,
    ) -> None:
        super().__init__(compiled, solver, options, deadline)
        self.typed, self.rewritten = typed, rewritten
        self.failures: Counter[Any] = Counter()
        self.was_accurate = False  # the last subproblem's first solution
        self.relax = False

    @cached_property
    def router(self) -> Router:
        return self.compiled.router(self.solver, self.options)

    @cached_property
    def judge(self) -> LocalOracle:
        # A named solver has had the whole of a convex model. If its answer fails the check, it
        # would only crawl from there.
        spent = self.traits.convex and self.traits.continuous
        solver, options = (None, {}) if spent else (self.solver, self.options)
        judge = LocalOracle(self.typed(), solver, options, self.deadline)
        judge.timings = self.timings
        return judge

    @cached_property
    def folding(self) -> FoldedPenalty | None:
        return self.compiled.derived(folding_of) if self.solver is None else None

    @property
    def diagnosis(self) -> CompiledDiagnosis:
        return CompiledDiagnosis(self)

    @property
    def pieces(self) -> CompiledPieces:
        return CompiledPieces(self)

    @property
    def split(self) -> ExactSplit:
        return self

    @property
    def multipliers(self) -> Rounds | None:
        first = self.first_solver() is Solver.MULTIPLIERS
        return Rounds(self.judge, self.compiled) if first else None

    @property
    def has_kinks(self) -> bool:
        return bool(self.compiled.derived(kinks))

    def as_typed(self, x: Array) -> LocalOracle | None:
        """A local split writes out every map, and those of a large blur would not fit."""
        if self.judge.compiled.structural(jacobian_work) > _MOST_SLOPES:
            return None
        self.judge.constraint_weights = constraint_weights(self.judge.compiled, x)
        return self.judge

    @property
    def relaxed_route(self) -> RelaxedRoute | None:
        compiled = self.compiled
        if self.solver is not None or self.traits.convex or compiled.conditions.conflict:
            return None
        route = unpenalised(compiled, self.router).relaxed
        return None if route is None or is_slow(route.loosest(), compiled) else route

    def relaxed(self, x0: Array) -> "SplitOracle | None":
        if (route := self.relaxed_route) is None or route.route_near(self.boxed(x0)) is None:
            return None
        view = copy(self)
        view.relax, view.failures = True, Counter()
        return view

    def first_solver(self) -> Solver:
        """A small split keeps its convex steps, and so does one with a quick route for them."""
        compiled, small = self.compiled, self.compiled.derived(is_small)
        if self.solver is not None or not self.traits.continuous or small:
            return Solver.CONVEX_STEPS
        route = unpenalised(compiled, self.router).structured
        if self.traits.convex:
            slow = route is None and is_beyond_one_conic_solve(compiled)
        else:
            slow = is_slow(route, compiled)
        if slow and is_smooth_in_a_box(self.typed()) and self.typed().derived(is_stiff):
            return Solver.NEWTON
        if slow:
            return Solver.MULTIPLIERS if has_envelopes(self.typed()) else Solver.CONVEX_STEPS
        if self.traits.convex or is_quick(route):
            return Solver.CONVEX_STEPS
        return first_for_split(compiled, self.typed())

    def on_support(self, point: Point, weight: float) -> tuple["SplitOracle", Point] | None:
        limits = self.compiled.derived(cardinalities) if self.traits.penalised else []
        if not limits:
            return None
        subproblem = self.compiled.subproblem
        lower, upper = subproblem.lower.copy(), subproblem.upper.copy()
        for limit in limits:
            entries, zeros = limit.left_out(point.x)
            lower[entries] = upper[entries] = zeros
        if (lower < subproblem.lower).any() or (upper > subproblem.upper).any():
            return None
        others = subproblem.dc_constraints if len(limits) < self.constraint_weights.size else None
        subproblem = replace(subproblem, lower=lower, upper=upper, dc_constraints=others)
        held = copy(self)
        held.router, held.folding = Router(subproblem, self.solver, self.options, Cache()), None
        near = self.evaluate(point.x.clip(lower, upper))
        try:
            fitted = held.argmin(ConvexModel(near, self.tangent(point), weight=weight)).point
        except Halt as halt:
            if halt.status not in (Status.INFEASIBLE, Status.SOLVER_ERROR):
                raise
            return None
        return (held, fitted) if fitted.feasible else None

    def doubts(self, halt: Halt) -> bool:
        if halt.status == Status.UNBOUNDED:
            return self.rewritten or self.traits.penalised
        chosen = self.solver is not None  # Then its failure is what the user needs to hear of.
        return isinstance(halt, RejectedStep) or (halt.status == Status.SOLVER_ERROR and not chosen)

    def point_of(self, forward: Pass, tolerance: float, near: Point | None = None) -> Point:
        point = super().point_of(forward, tolerance)
        if self.traits.penalised and self.rewritten and point.feasible:
            # g and h can be far larger than the user's terms, and so can their tolerance.
            typed = self.typed()
            if (rows := typed.dc_constraints).size:
                z = typed.tape.forward(point.x).z
                point.satisfied = are_met(typed, rows, dc_violations(typed, z), z, DC_TOLERANCE)
        return point

    def residual(self, x: Point, solution: SubproblemSolution, enough: float) -> float:
        if not self.traits.continuous and self.traits.convex:
            return 0.0  # Branch and bound has its own proof.
        # Rewritten kinks have affine terms that only cancel others: |u| = 2 max(u, 0) − u.
        typed = self.typed if self.rewritten and self.has_kinks else None
        if (bound := residual_by_gain(self, x, solution, enough, typed)) is not None:
            return bound
        point = self.judge.adopt(solution.point.x)
        return self.judge.residual(point, SubproblemSolution(point), enough)

    def h(self, x: Array) -> float:
        read = np.flatnonzero(self.compiled.h)
        return float(self.compiled.h[read].dot(self.compiled.tape.forward(x).z[read]))

    def tangent(self, at: Point | Array) -> Tangent:
        began, compiled = perf_counter(), self.compiled
        if isinstance(at, Point):
            x, forward = at.x, at.memo.forward
        else:
            # Beyond a bound a root may be outside its domain, where its slope means nothing.
            x = self.boxed(at) if compiled.derived(steep_concave_terms) else at
            forward = compiled.tape.forward(x, compiled.beside_h)
        w = compiled.tape.gradient(forward, compiled.h, compiled.h_batches)
        linearised, total = None, largest(w)
        if self.traits.penalised:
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
        linearised = self.router.subproblem.dc_constraints and model.tangent.constraints
        began, evaluating = perf_counter(), self.timings.evaluation
        constraint_weights = weight * self.constraint_weights if linearised else None
        request = Request(
            w=model.tangent.w,
            near=near.x,
            prox=model.prox,
            loose=model.loose,
            feasible=near.objective < math.inf,
            satisfied=near.satisfied,
            linearised=linearised,
            constraint_weights=constraint_weights,
            deadline=self.deadline,
            memory=self.memory,
            failures=self.failures,
            relax=self.relax,
        )
        folded = self.folding.fold(request) if linearised and self.folding else None
        router, request = folded or (self.router, request)
        try:
            answer, point, self.route = self._solve(router, request, near, weight)
        finally:
            elapsed = perf_counter() - began
            self.timings.subproblem += elapsed - (self.timings.evaluation - evaluating)
        if not self.traits.continuous and near.merit(weight) < point.merit(weight):
            point = near  # Branch and bound that stops at a gap or a limit may not have met it.
        needed = self._needed_weight(answer)
        return SubproblemSolution(
            point, answer.noise, answer.tight, needed, answer.limit, answer.multipliers,
            certain=answer.certain, conic=router.structured is None and not self.relax,
        )  # fmt: skip

    def _solve(
        self, router: Router, request: Request, near: Point, weight: float
    ) -> tuple[RouteSolution, Point, str]:
        """Solve, and again from the solution wherever the solver's error hides what matters."""
        check = partial(self._checked, near=near)
        try:
            answer, point, route = router.solve(request, check)
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR or not self.traits.continuous:
                raise
            try:
                answer, point, route = router.solve_from(near.x, request, check)
            except Halt as second:
                raise (halt if second.status == Status.SOLVER_ERROR else second) from None
        for refinement in range(_REFINEMENTS if self.traits.continuous and answer.tight else 0):
            gain = 0.0 if self.traits.convex else near.merit(weight) - point.merit(weight)
            miss = self._miss(point) if self.traits.convex else 0.0
            in_doubt = request.loose and gain > answer.noise
            harmless = (_FINE if in_doubt else ACCURATE) * point.magnitude
            accurate = answer.noise <= max(harmless, _PLAIN_GAIN * gain) and not miss
            # Bad scaling spoils every solve. One rough step that descends does no harm.
            stumbled = self.was_accurate and gain > 0 and not in_doubt
            self.was_accurate = accurate and not refinement
            if accurate or stumbled:
                break
            try:
                refined = router.solve_from(answer.x, request, check)
            except Halt as halt:
                if halt.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                    raise
                break
            if not (refined[0].noise < answer.noise or self._miss(refined[1]) < miss):
                break
            answer, point, route = refined
        return answer, point, route

    def _miss(self, point: Point) -> float:
        """The largest violation of a convex constraint that is more than a good solver leaves."""
        values, rows = point.memo.convex_constraints, self.compiled.convex_constraints
        if values is None:
            return 0.0
        failing = misses(values, self.conditions.equality)
        beyond = failing - _FEASIBLE * (1 + rows.sizes(np.abs(point.memo.forward.z)))
        return float(beyond.max(initial=0.0))

    def _needed_weight(self, answer: RouteSolution) -> float:
        """The two halves of an equality both push, and only their difference needs the weight."""
        rows = self.conditions
        if not self.traits.penalised or answer.multipliers is None or not rows.has_twins:
            return math.inf
        duals = np.append(rows.duals(answer.multipliers()), 0.0)
        net = duals[rows.dc_rows] - duals[rows.kinds.twin[rows.dc_rows]]
        return float((np.abs(net) / self.constraint_weights).max())

    def _checked(self, answer: RouteSolution, near: Point) -> Point:
        began = perf_counter()
        tape = self.compiled.tape
        forward = tape.forward(answer.x)
        if self.traits.penalised and self.traits.continuous and near.objective < math.inf:
            # A nearly flat tangent can send y to where h overflows. Part of the way descends too.
            limit = max(_OVERFLOW, self.compiled.dc_h(near.memo.forward.z).max())
            for _ in range(_HALVINGS):
                if self.compiled.dc_h(forward.z).max() <= limit:
                    break
                forward = tape.forward((forward.z[: near.x.size] + near.x) / 2)
        point = self.back_inside(self.point_of(forward, SOLVER_TOLERANCE), near)
        both_finite = max(point.objective, near.objective) < math.inf
        if self.traits.convex and self.traits.continuous and both_finite:
            point = self._off_apex(point, near)
        self.timings.evaluation += perf_counter() - began
        if point.objective == math.inf:
            raise Unsolved("its solution violates a constraint or the domain of g")
        return point

    def _off_apex(self, point: Point, near: Point) -> Point:
        """At 0/0 a quotient's value is all rounding. A hair towards `near`, it is right again."""
        if any(batch.operation.steep for batch in self.compiled.graph.batches):
            for share in _APEX_SHARES:
                inside = self.adopt(point.x + share * (near.x - point.x))
                if inside.objective < point.objective - ACCURATE * point.magnitude:
                    point = inside
        return point
