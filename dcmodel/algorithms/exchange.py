"""Before a run stops, it tries the pieces of h next to the one that it has frozen on."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile

from dcmodel.algorithms.constraints import FIRM_WEIGHT
from dcmodel.algorithms.oracle import NewtonMethod
from dcmodel.algorithms.protocol import Point, SubproblemSolution, Tactic, norm
from dcmodel.algorithms.refinement import Support
from dcmodel.algorithms.strategy import Escape, RunState, Step, Strategy
from dcmodel.records import Array

_HURRIED = Tactic(warm=True, hurried=True)


@dataclass
class _Tried:
    last: Point | None = None  # where no neighbour was lower
    small_gains: int = 0


@dataclass(frozen=True)
class Exchange(Strategy):
    """Takes the first neighbouring piece whose minimum is lower, or nearer to the constraints.

    Attributes:
        least_weight: Of the penalty, for a convex step from a feasible point.
        stuck_weight: The same at an infeasible point, so that the violation leads.
        clear_gain: Relative to φ's terms, for a Newton solve.
        small_gain: The same, or relative to the penalty. After `most_small_gains`, the run may end.
        same_point: The distance, relative to the model's size, within which two points are one.
        by_newton: The most neighbours that get a Newton solve, where a convex step would not do.
        reserve: The share of a time limit that is kept for the run's proper end.
    """

    newton: NewtonMethod | None
    least_weight: float
    stuck_weight: float = 1e3 * FIRM_WEIGHT
    clear_gain: float = 1e-7
    small_gain: float = 1e-4
    most_small_gains: int = 3
    same_point: float = 1e-6
    by_newton: int = 8
    reserve: float = 0.25

    def escape(self, run: RunState, step: Step) -> Escape | None:
        y, tried, oracle = step.y, run.state(_Tried), run.oracle
        # While the weight is low or a feasible point is known, the penalty has its own remedies.
        stuck = run.weight >= FIRM_WEIGHT and not run.feasible
        if tried.small_gains >= self.most_small_gains or not (y.satisfied or stuck):
            return None
        if run.state(Support).held:
            return None
        if tried.last and norm(y.x - tried.last.x) <= self.same_point * norm(oracle.sizes(y.x)):
            return None
        least = self.least_weight if y.satisfied else self.stuck_weight
        weight = run.weight and max(run.weight, least)
        if self.newton or not oracle.traits.continuous:
            solution = self._by_newton(run, step.solution, weight)
            # A step of branch and bound would cost more than many of these.
            while solution and not oracle.traits.continuous and tried.last is not solution.point:
                further = self._by_newton(run, solution, weight)
                solution, tried.last = further or solution, solution.point
            found = solution and (step.model, solution)
        else:
            shifts = (x - y.x for x in self._neighbours(run, step.solution, weight))
            found = run.prober.descend(y, shifts, weight)
        if found is None:
            tried.last = y
            return None
        size = y.magnitude if y.satisfied else weight * y.excess
        tried.small_gains += y.merit(weight) - found[1].point.merit(weight) < self.small_gain * size
        run.weight = weight
        run.announce("A neighbouring choice leads lower.")
        return found

    def _neighbours(
        self, run: RunState, here: SubproblemSolution, weight: float
    ) -> Iterator[Array]:
        latest = run.began + (1 - self.reserve) * (run.settings.deadline - run.began)
        points = run.oracle.pieces.neighbours(here, weight)
        return takewhile(lambda _: time.perf_counter() < latest, points)

    def _by_newton(
        self, run: RunState, here: SubproblemSolution, weight: float
    ) -> SubproblemSolution | None:
        y = here.point
        ceiling = y.objective - self.clear_gain * y.magnitude
        for x in islice(self._neighbours(run, here, weight), self.by_newton):
            solution = self.newton and self.newton.solve(x, _HURRIED, run.settings.tol)
            solution = solution or SubproblemSolution(run.oracle.evaluate(x))
            if solution.point.feasible and (not y.feasible or solution.point.objective < ceiling):
                return solution
        return None
