"""Rounds of the method of multipliers, ahead of the loop. They often leave it nothing to do."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from dcmodel.algorithms.divergence import HORIZON
from dcmodel.algorithms.oracle import MultiplierMethod
from dcmodel.algorithms.protocol import ROUNDING, Round, norm
from dcmodel.algorithms.run import Boost
from dcmodel.algorithms.settings import Start
from dcmodel.algorithms.strategy import RunState
from dcmodel.records import Iteration


@dataclass(frozen=True)
class Opening:
    """Runs on the model as typed, and hands over to the run's own oracle where that crawls.

    Attributes:
        tie: The share of φ's terms by which the answer may lie above the best point seen.
        headroom: Times its price: what that point may owe to the tolerance of the constraints.
        promising: The residual below which convex steps go on from an infeasible point.
        returns: To the best point, where the rounds have converged above it.
        firmer: The factor on the first penalties at each return.
        revival: The share of their lengths by which idle entries move for a last try.
        vanished: The size of x, relative to the start, at which `LeaveOrigin` must have a say.
    """

    method: MultiplierMethod
    vanished: float = 0.0
    tie: float = 1e-6
    headroom: float = 3.0
    promising: float = 0.1
    returns: int = 3
    firmer: float = 30.0
    revival: float = 0.3

    def iterations(self, run: RunState) -> Generator[Iteration, None, bool]:
        """Returns whether the run has converged. If not, the loop is to begin at `run.x0`."""
        first, given, tol = run.oracle, run.x0, run.settings.tol
        run.oracle = self.method.oracle
        rounds = self.method.rounds(given, run.settings.start != Start.DRAWN, tol, run.guided)
        start = next(rounds)
        run.consider(start.solution.point)
        last = yield from self._follow(run, start, rounds, start)
        if run.solution is last.solution:
            last = yield from self._revive(run, last, start)
        for turn in range(1, 1 + self.returns):
            if last.price is None or run.solution is last.solution or run.best is None:
                break
            run.announce("Going back to a lower point, which the rounds have passed.")
            rounds = self.method.rounds(run.best.x, self.firmer**turn, tol, guided=True)
            last = yield from self._follow(run, next(rounds), rounds, start)
        if run.solution is last.solution:
            return True
        assert run.best is not None
        by_newton = self.method.hands_over_to_newton
        best, run.oracle, run.best = run.best, run.oracle if by_newton else first, None
        if best.feasible and best is not start.solution.point:
            run.x0 = best.x
            run.consider(run.oracle.adopt(best.x))
        elif last.residual < self.promising and not best.feasible:
            run.x0 = last.solution.point.x
        if run.x0 is not given:  # A soft penalty would throw away what has been reached.
            run.begin_near()
        steps = "Newton" if by_newton else "convex"
        run.announce(
            f"Going on with {steps} steps, as the method of multipliers has not converged."
        )
        return False

    def _revive(
        self, run: RunState, last: Round, start: Round
    ) -> Generator[Iteration, None, Round]:
        """Rounds from points near a possible saddle, until one of them leads lower."""
        for x in self.method.revived(last.solution, self.revival):
            run.announce("Trying again, with the idle entries moved.")
            run.solution, run.residual = None, math.nan
            rounds = self.method.rounds(x, 1.0, run.settings.tol, guided=True)
            new = yield from self._follow(run, next(rounds), rounds, start)
            old = last.solution.point
            if run.best is not old:
                gain = old.objective - new.solution.point.objective
                if run.solution is not new.solution or gain > self.tie * old.magnitude:
                    return new
                last = new
            run.solution, run.residual = last.solution, last.residual
        return last

    def _follow(
        self, run: RunState, last: Round, rounds: Iterator[Round], start: Round
    ) -> Generator[Iteration, None, Round]:
        """Returns the last round, or `start` if they all count for nothing."""
        far = math.sqrt(HORIZON) * norm(run.oracle.sizes(run.x0))
        near = self.vanished * norm(run.x0)
        for _, new in zip(run.iteration_numbers(), rounds):
            x, y = last.solution.point, new.solution.point
            # From a tiny start, even the answer is far. Only a runaway also has growing terms.
            astray = norm(y.x) > far and not y.magnitude < start.solution.point.magnitude
            if astray or not near <= norm(y.x):
                run.best = start.solution.point
                return start
            last = new
            run.consider(y)
            if run.best is None or not run.best.feasible or self._settles(run, new):
                run.best = y
            yield run.record(x, -new.gradient, y, norm(y.x - x.x), Boost(y), kind="proposal")
            if new.price is not None:
                if run.best is y:
                    run.solution, run.residual = new.solution, new.residual
                break
        return last

    def _settles(self, run: RunState, last: Round) -> bool:
        assert run.best is not None
        point = last.solution.point
        if last.price is None or run.oracle.diagnosis.has_lost_digits(point):
            return False
        # Where all terms vanish, only the earlier values tell what is rounding.
        rounding = ROUNDING * max((abs(row.dca_value) for row in run.history), default=0.0)
        rival = run.best.objective + self.headroom * last.price(run.best)
        return point.objective <= rival + self.tie * point.magnitude + rounding
