"""Newton steps on the model as typed, which the loop takes only if the model agrees."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcmodel.algorithms.constraints import FIRM_WEIGHT
from dcmodel.algorithms.protocol import ConvexModel, Point, SubproblemSolution, Tactic
from dcmodel.algorithms.settings import Start
from dcmodel.algorithms.strategy import Escape, Step, Strategy

if TYPE_CHECKING:
    from dcmodel.algorithms.descent import Descent


@dataclass
class _Attempts:
    due: int = 0  # the iteration from which the next may be made
    made: int = 0
    restarts: int = 0
    last: SubproblemSolution | None = None


@dataclass(frozen=True)
class Newton(Strategy):
    """Proposes the point at which a Newton method ends, in place of the convex model's minimiser.

    Attributes:
        aim: The residual at which that point is critical.
        restarts: From random points. They are made only while no feasible point is known: one
            after each attempt, and the rest before the run gives up.
        persistent: Try the slower interior method where steps near the start have failed.
        rounds: Of an attempt. Each is scaled anew where the last one ended.
        rest: Iterations between two attempts. It doubles each time.
        headroom: How far above the multipliers the penalty weight is then set.
        tie: The share of φ's terms by which an accepted point may be higher.
        dearest: The most that feasibility alone may cost, as a penalty weight.
        revival: The share of their lengths by which idle entries leave their bounds for a last try.
    """

    aim: float
    restarts: int = 0
    persistent: bool = True
    rounds: int = 3
    rest: int = 4
    headroom: float = 3.0
    tie: float = 1e-8
    dearest: float = 1e6
    revival: float = 0.3

    def propose(self, run: "Descent", model: ConvexModel) -> SubproblemSolution | None:
        attempts, x, k = run.state(_Attempts), model.centre, len(run.history)
        last = attempts.last
        if (
            last is not None
            and last.point is x
            and self._is_critical(last)
            and run.oracle.boostable
        ):
            return last  # A point that meets the first-order conditions minimises its own model.
        if k < attempts.due or x.objective == math.inf or not run.oracle.has_newton():
            return None
        attempts.due = k + self.rest * 2**attempts.made
        attempts.made += 1
        start = run.settings.start
        at_first = start == Start.INHERITED or (start == Start.GIVEN and x.feasible)
        warm = x.feasible if k else at_first
        found = self._attempt(run, x, warm)
        if found is None:
            run.announce("Newton steps found no better feasible point.")
        found = found or self._restart(run)
        run.oracle.tangent(x)
        return found and self._accept(run, found)

    def escape(self, run: "Descent", step: Step) -> Escape | None:
        y, tol = step.y, run.settings.tol
        if not (self.persistent and y.feasible and self._is_critical(step.solution)):
            return None
        if (start := run.oracle.revived(step.solution, self.revival)) is None:
            return None
        found = run.oracle.newton(start, Tactic(warm=True), tol)
        run.oracle.tangent(y)
        if found is None or not found.point.feasible:
            return None
        gain = y.objective - found.point.objective
        if gain <= self.aim * y.magnitude:
            return None
        return step.model, self._accept(run, found)

    def resume(self, run: "Descent", step: Step) -> Point | None:
        assert run.best is not None
        while not run.best.feasible and run.state(_Attempts).restarts < self.restarts:
            if (found := self._restart(run)) is not None:
                run.consider(found.point)
                return self._accept(run, found).point
        return None

    def _accept(self, run: "Descent", found: SubproblemSolution) -> SubproblemSolution:
        if run.weight:
            needed = found.needed if self._is_critical(found) else FIRM_WEIGHT
            run.weight = max(run.weight, self.headroom * needed)
        run.announce(f"A point from {run.oracle.route}, accepted.")
        run.state(_Attempts).last = found
        return found

    def _restart(self, run: "Descent") -> SubproblemSolution | None:
        attempts = run.state(_Attempts)
        if (run.best is not None and run.best.feasible) or attempts.restarts >= self.restarts:
            return None
        attempts.restarts += 1
        run.announce("Restart of Newton steps from a random point.")
        start = run.oracle.draw(run.prober.rng.spawn(1)[0]) if run.oracle.has_newton() else None
        return None if start is None else self._attempt(run, start, warm=False)

    def _attempt(self, run: "Descent", x: Point, warm: bool) -> SubproblemSolution | None:
        """The best feasible point of a few rounds, if it is no worse than x."""
        best, start, cold = None, x, False
        for _ in range(self.rounds):
            found = run.oracle.newton(start.x, Tactic(warm), run.settings.tol)
            if found is None:
                break
            y, cold = found.point, cold or not warm
            # A solve that has diverged can end feasible too, at a value beyond all reason.
            sane = y.objective < (math.inf if self._is_critical(found) else x.merit(self.dearest))
            if (sane or x.feasible) and self._improves(y, x if best is None else best.point):
                best = found
                run.consider(y)  # The time may be up before the next round.
                if self._is_critical(found):
                    break
            nearer = sane and not start.feasible and y.excess < start.excess / 2
            if (
                nearer
                or (best is found and not (warm and start.feasible))
                or not (warm or y.feasible)
            ):
                start, warm = y, True
            elif warm and (cold or not self.persistent):
                break
            else:
                warm = not warm
        return best

    def _is_critical(self, solution: SubproblemSolution) -> bool:
        return solution.residual is not None and solution.residual <= self.aim

    def _improves(self, y: Point, x: Point) -> bool:
        higher = x.feasible and y.objective > x.objective + self.tie * x.magnitude
        return y.feasible and not higher


@dataclass(frozen=True)
class LeaveSlowSplit(Strategy):
    """Hands a smooth model over to Newton steps, once its split has crawled for long enough.

    Attributes:
        patience: Iterations, where each calls a conic solver and so costs about a Newton step.
        cheap_patience: The same on any other route.
    """

    patience: int = 60
    cheap_patience: int = 1_000

    def advance(self, run: "Descent", step: Step, point: Point) -> Point:
        patience = self.patience if run.oracle.costly else self.cheap_patience
        if len(run.history) % patience == 0 and run.oracle.has_newton():
            return run.switch(point) or point
        return point


@dataclass(frozen=True)
class RoundRelaxation(Strategy):
    """Begins a model with integer variables beside a solution that ignores their being whole."""

    def propose(self, run: "Descent", model: ConvexModel) -> SubproblemSolution | None:
        if run.history:
            return None
        x, tol = model.centre, run.settings.tol
        rounded = run.oracle.from_relaxation(x.x, FIRM_WEIGHT, tol)
        found = None if rounded is None else run.oracle.newton(rounded.x, Tactic(warm=False), tol)
        run.oracle.tangent(x)
        if found is not None and found.point.feasible:
            rounded = found.point
        if rounded is None or not rounded.merit(FIRM_WEIGHT) < x.merit(FIRM_WEIGHT):
            return None
        run.weight = run.weight and FIRM_WEIGHT
        return SubproblemSolution(rounded)
