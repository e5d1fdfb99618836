"""Newton steps on the model as typed, which the loop takes only if the model agrees."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcmodel.algorithms.protocol import ConvexModel, Point, SubproblemSolution
from dcmodel.algorithms.strategy import Step, Strategy

if TYPE_CHECKING:
    from dcmodel.algorithms.descent import Descent


@dataclass
class _Attempts:
    due: int = 0  # the iteration from which the next may be made
    made: int = 0
    last: SubproblemSolution | None = None


@dataclass(frozen=True)
class Newton(Strategy):
    """Proposes the point at which a Newton method ends, in place of the convex model's minimiser.

    Attributes:
        aim: The residual at which that point is critical.
        restarts: From random points, made while no feasible point is known.
        rest: Iterations between two attempts. It doubles each time.
        headroom: How far above the multipliers the penalty weight is then set.
    """

    aim: float
    restarts: int = 0
    rest: int = 4
    headroom: float = 3.0

    def propose(self, run: "Descent", model: ConvexModel) -> SubproblemSolution | None:
        attempts, x, k = run.state(_Attempts), model.centre, len(run.history)
        last = attempts.last
        if last is not None and last.point is x and self._is_critical(last):
            return last  # A point that meets the first-order conditions minimises its own model.
        if k < attempts.due or x.objective == math.inf:
            return None
        attempts.due = k + self.rest * 2**attempts.made
        attempts.made += 1
        found = self._from(run, x, warm=x.feasible and (k > 0 or run.settings.keep_basin))
        assert run.best is not None
        for _ in range(self.restarts if attempts.made == 1 and not run.best.feasible else 0):
            if found is None or found.point.feasible:
                break
            start = run.oracle.draw(run.prober.rng)
            found = found if start is None else self._from(run, start, warm=False) or found
        run.oracle.tangent(x)
        if found is None or not self._improves(found, x):
            return None
        if run.weight and self._is_critical(found):
            run.weight = max(run.weight, self.headroom * found.needed)
        attempts.last = found
        return found

    def _from(self, run: "Descent", x: Point, warm: bool) -> SubproblemSolution | None:
        """One method, and the other if that falls short."""
        oracle, tol = run.oracle, run.settings.tol
        first = oracle.newton(x.x, warm, tol)
        if first is None or (self._is_critical(first) and self._improves(first, x)):
            return first
        y = first.point
        nearer = self._improves(first, x) or (
            not x.feasible and y.objective < math.inf and y.excess < x.excess
        )
        second = oracle.newton(y.x if nearer else x.x, nearer or not warm, tol)
        if second is not None and self._improves(second, y if y.feasible else x):
            return second
        return first

    def _is_critical(self, solution: SubproblemSolution) -> bool:
        return solution.residual is not None and solution.residual <= self.aim

    def _improves(self, solution: SubproblemSolution, x: Point) -> bool:
        y = solution.point
        return y.feasible and (not x.feasible or y.objective <= x.objective + solution.noise)


@dataclass(frozen=True)
class LeaveSlowSplit(Strategy):
    """Hands a smooth model over to Newton steps, once its split has crawled for long enough."""

    patience: int = 200

    def advance(self, run: "Descent", step: Step, point: Point) -> Point:
        if len(run.history) == self.patience and run.oracle.has_newton():
            return run.switch(point) or point
        return point
