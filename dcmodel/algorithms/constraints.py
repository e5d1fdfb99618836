"""How DC constraints are met: by an exact penalty, with its weight and its restarts.

The weight is a pure number. The model scales each constraint so that a weight of 1 makes a typical
violation cost about as much as a typical change of the objective.
"""

import math
from dataclasses import dataclass

from dcmodel.algorithms.divergence import Flight
from dcmodel.algorithms.protocol import ConvexModel, Halt, Point, SubproblemSolution, norm
from dcmodel.algorithms.strategy import Escape, RunState, Step, Unconstrained
from dcmodel.algorithms.termination import Progress
from dcmodel.records import Status

FIRST_WEIGHT = 0.01  # low, so that the objective steers the early steps
FIRM_WEIGHT = 1e3  # high enough to hold nearly any model to its constraints


@dataclass
class PenaltyState:
    worst: float = 0.0  # the largest violation of an iterate
    violation_limit: float = math.inf
    cuts: int = 0
    restarts: int = 0
    began_firm: bool = False
    hopeless: bool = False


@dataclass(frozen=True)
class ExactPenalty(Unconstrained):
    """Adds the weight times the violations to φ, and adapts the weight as the run goes.

    Attributes:
        first: The first weight.
        first_if_feasible: The same from a start that meets the constraints.
        creep: The factor of an increase while the run still moves.
        leap: That of an increase once it has stalled.
        headroom: How far above the multipliers the weight should stay. Much more shortens the
            steps along a curved equality.
        deepest_cut: The factor by which one cut may lower the weight.
        most_cuts: So that the weight cannot go up and down for ever.
        dead_end: The share of the worst violation, above which a firm weight has clearly failed.
        tightening: By which each restart shrinks the violation that a step may have.
        stalling: The share of the penalty, below which a step's gain is too slow to remove it.
        outweighed: The share of the weight at which a multiplier has reached its cap.
        damping: The proximal term that bounds a subproblem, relative to φ over the model's size.
    """

    first: float = FIRST_WEIGHT
    first_if_feasible: float = FIRST_WEIGHT
    smallest: float = 1e-3
    largest: float = 1e7
    creep: float = 2.0
    leap: float = 10.0
    headroom: float = 3.0
    deepest_cut: float = 30.0
    most_cuts: int = 40
    dead_end: float = 0.01
    tightening: float = 0.01
    stalling: float = 0.1
    outweighed: float = 0.9
    damping: float = 1e-3

    def begin(self, run: RunState, x: Point) -> None:
        run.weight = self.first_if_feasible if x.feasible else self.first
        run.state(PenaltyState).began_firm = run.weight >= FIRM_WEIGHT

    def solve(self, run: RunState, model: ConvexModel) -> SubproblemSolution:
        """Solve the subproblem, raising a weight that is too low to bound it."""
        while True:
            model = model._replace(weight=run.weight)
            try:
                solution = run.oracle.argmin(model)
            except Halt as halt:
                if halt.status != Status.UNBOUNDED:
                    raise
                if not self._increase(run, self.leap):
                    return self._bounded_step(run, model, halt)
                continue
            # A local model can be wrong although it meets its own rows. No weight mends that.
            local = solution.predicted is not None
            blameless = local and solution.needed < self.outweighed * run.weight
            traded = self._trades(run, model.centre, solution)
            fine = self.admits(run, solution.point) and not traded
            if blameless or fine or not self._increase(run, self.leap):
                return solution

    def _trades(self, run: RunState, x: Point, solution: SubproblemSolution) -> bool:
        """Whether a run that should keep to its constraints would sell them for a lower φ."""
        y, state = solution.point, run.state(PenaltyState)
        firm = run.feasible and (state.restarts or state.began_firm)
        outweighed = solution.predicted is not None and solution.needed == math.inf
        return bool(firm and outweighed and not y.satisfied and y.excess >= x.excess)

    def _bounded_step(self, run: RunState, model: ConvexModel, halt: Halt) -> SubproblemSolution:
        """Handle a penalised subproblem that no weight bounds.

        From a feasible x, the ray stays inside the linearised constraints, and so inside the
        true ones. Otherwise nothing is proved yet, so take a short step towards feasibility.
        """
        x = model.centre
        if x.feasible:
            raise halt
        reach = norm(run.oracle.sizes(x.x))
        prox = model.prox + (x.magnitude + run.weight * x.excess) / reach**2 * self.damping
        return run.oracle.argmin(model._replace(prox=prox, loose=False))

    def admits(self, run: RunState, point: Point) -> bool:
        limit = run.state(PenaltyState).violation_limit
        return point.satisfied or not (point.objective == -math.inf or point.excess > limit)

    def escape(self, run: RunState, step: Step) -> Escape | None:
        """If a restart has stalled while infeasible too, linearise at a few distant points."""
        if step.y.satisfied or not run.state(PenaltyState).restarts:
            return None
        lower = min(step.x, step.y, key=lambda point: point.merit(run.weight))
        return run.prober.descend(lower, run.prober.far(step.y), run.weight)

    def resume(self, run: RunState, step: Step) -> Point | None:
        y = step.y
        if step.solution.residual is not None:
            return None  # Newton's method does not depend on the weight.
        if y.satisfied:
            return y if self._lower_weight(run, step.solution.needed) else None
        if self._increase_if_infeasible(run, y, self.leap):
            return y
        assert run.best is not None
        state = run.state(PenaltyState)
        if state.restarts >= (4 if run.best.feasible else 0 if state.hopeless else 1):
            return None
        # The low early weight may have let the objective pull the run into a dead end.
        return self.restart(run)

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        if step.solution.residual is None and self._adapt(run, step):
            run.state(Progress).forget()
        if point.satisfied or run.state(PenaltyState).restarts:
            return point
        # Far out, where the violation levels off, no weight brings the run back.
        return self.restart(run) if run.state(Flight).is_far(point) else point

    def restart(self, run: RunState) -> Point:
        """Go back to the best feasible point, or else the start, with a firm weight.

        Steps to points far less feasible than that are refused from now on, more so each time.
        """
        x = run.best if run.best is not None and run.best.feasible else run.first
        state = run.state(PenaltyState)
        place = "start" if x is run.first else "best point"
        run.announce(f"Restart from the {place}, with a firm weight.")
        state.restarts += 1
        state.violation_limit = max(x.excess, self.tightening**state.restarts * x.magnitude)
        run.weight = FIRM_WEIGHT
        run.state(Progress).forget()
        return x

    def reset_weight(self, run: RunState) -> None:
        run.announce("Restart from here with a low weight, in search of a better point.")
        run.weight = FIRST_WEIGHT
        vars(run.state(PenaltyState)).update(vars(PenaltyState()))

    def hold_firm(self, run: RunState) -> None:
        run.weight, run.state(PenaltyState).hopeless = self.largest, True

    def _increase(self, run: RunState, factor: float) -> bool:
        if not run.weight < self.largest:
            return False
        run.weight *= factor
        return True

    def _increase_if_infeasible(self, run: RunState, y: Point, factor: float) -> bool:
        """Raise the weight, unless the first path has reached a dead end.

        There the constraints are nearly flat, and a higher weight would only fling the run away.
        """
        state = run.state(PenaltyState)
        stuck = run.weight >= FIRM_WEIGHT and y.excess > self.dead_end * state.worst
        return not (stuck and not state.restarts) and self._increase(run, factor)

    def _lower_weight(self, run: RunState, needed: float) -> bool:
        state = run.state(PenaltyState)
        target = max(self.headroom * needed, self.smallest)
        if not run.weight > self.headroom * target or state.cuts >= self.most_cuts:
            return False
        run.weight = max(target, run.weight / self.deepest_cut)
        state.cuts += 1
        return True

    def _adapt(self, run: RunState, step: Step) -> bool:
        """Change the weight if the step shows that it is wrong.

        A violation alone does not show that it is too low, as a step along a curved equality always
        leaves it a little.
        """
        state, y, needed = run.state(PenaltyState), step.y, step.solution.needed
        state.worst = max(state.worst, step.x.excess)
        if self._lower_weight(run, needed):
            return True
        stalling = step.gain < self.stalling * run.weight * y.excess
        drifting = y.excess > state.worst
        outweighed = needed >= self.outweighed * run.weight
        too_low = not y.satisfied and outweighed and (stalling or drifting)
        return too_low and self._increase_if_infeasible(run, y, self.creep)
