"""The checks behind a run's status, each made on the model as typed."""

import math
from dataclasses import dataclass, field

from dcmodel.algorithms.divergence import HORIZON
from dcmodel.algorithms.oracle import ExactSplit
from dcmodel.algorithms.protocol import ROUNDING, Halt, Point
from dcmodel.algorithms.strategy import RunState, Step, Strategy
from dcmodel.records import Status

AIM = 1e-4  # A residual r leaves about r² of the objective's size to gain.
ACCEPTABLE = 1e-3  # where the run can get no further
NOT_NEARBY = "The constraints cannot be met near this point. Try another x0, or search()."
_PER_TOL = 0.1  # of tol: the gain that a looser tolerance may leave


def aim_for(tol: float) -> float:
    return max(AIM, math.sqrt(_PER_TOL * tol))


def _refuse_pole(run: RunState, point: Point) -> None:
    """Where no step can go on from a point this low, it is beside a pole."""
    low = point.feasible and point.objective < -HORIZON * run.first.magnitude < 0
    if low and run.oracle.diagnosis.is_beside_infinity(point):
        raise Halt(Status.UNBOUNDED, "The objective falls without limit towards a pole.")


@dataclass
class _Failures:
    """The value at the last failed check, and how many in a row have come with no progress."""

    value: float = math.inf
    count: int = 0

    def is_stuck(self, value: float, margin: float, patience: int) -> bool:
        self.count = 0 if value < self.value - margin else self.count + 1
        self.value = min(value, self.value)
        return self.count >= patience


class _ViolationFailures(_Failures):
    pass


@dataclass(frozen=True)
class FirstOrderCheck(Strategy):
    """A short step ends a run only if the first-order conditions hold there too.

    Attributes:
        patience: Further tries that bring no progress.
        progress: The gain, relative to the terms of φ, that earns a run another try.
    """

    aim: float
    patience: int = 0
    progress: float = 1e-11

    def resume(self, run: RunState, step: Step) -> Point | None:
        y = step.y
        if y.objective + run.oracle.frame.constant >= run.settings.check_below:
            return None
        if run.oracle.diagnosis.has_lost_digits(y):
            _refuse_pole(run, y)
            raise Halt(
                Status.STALLED,
                "The objective has lost its digits here, to underflow or cancellation. Try "
                "another x0, or rewrite it, as with a sum of logarithms for a product.",
            )
        run.residual = run.oracle.residual(step.x, step.solution, self.aim)
        if run.residual > self.aim:
            if (point := run.switch(y)) is not None:
                return point
            margin = (self.progress + ROUNDING) * y.magnitude
            stuck = run.state(_Failures).is_stuck(y.objective, margin, self.patience)
            if not stuck:
                return y
        if run.residual > max(self.aim, ACCEPTABLE):
            _refuse_pole(run, y)
            raise Halt(
                Status.STALLED,
                "No step makes progress, but the first-order conditions are missed by "
                f"{run.residual:.2g}. The point is feasible. Try another x0, or search().",
            )
        self.passed(run, y)
        return None

    def passed(self, run: RunState, y: Point) -> None:
        """Called with the point that has passed."""


@dataclass(frozen=True)
class SplitCheck(FirstOrderCheck):
    """Where a split has failed, the run goes on with local ones, which are scaled at each point."""

    split: ExactSplit = field(kw_only=True)

    def recover(self, run: RunState, halt: Halt) -> Point | None:
        """A split can fail, or seem unbounded, through rounding in g and h alone."""
        if run.best is None or not self.split.doubts(halt):
            return None
        if halt.status == Status.UNBOUNDED:
            run.best = None
        return run.switch(run.best or run.first)


@dataclass(frozen=True)
class LocalCheck(FirstOrderCheck):
    """A local split is made anew for each try, so it may get further."""

    patience: int = 2

    def passed(self, run: RunState, y: Point) -> None:
        if run.oracle.traits.penalised:
            run.best = y  # Any other is lower only by its violation, and has not been checked.

    def recover(self, run: RunState, halt: Halt) -> Point | None:
        if halt.status == Status.SOLVER_ERROR and run.best is not None:
            _refuse_pole(run, run.best)
        return None


@dataclass(frozen=True)
class InfeasibilityCheck(Strategy):
    """Ends a run that the penalty has given up on, if the violation itself cannot fall there.

    Attributes:
        progress: The share of the violation whose removal earns a run another try.
    """

    patience: int = 3
    progress: float = 1e-3

    def resume(self, run: RunState, step: Step) -> Point | None:
        if step.y.satisfied:
            return None
        best = run.best
        assert best is not None
        if (point := run.switch(best)) is not None:
            return point
        stuck = run.state(_ViolationFailures).is_stuck
        if best.feasible:
            raise Halt(
                Status.STALLED,
                "Every step from the best feasible point leaves the constraints. Try search().",
            )
        if run.oracle.diagnosis.violation_residual(best) <= math.sqrt(self.progress) / 2:
            raise Halt(Status.LOCALLY_INFEASIBLE, NOT_NEARBY)
        if stuck(best.excess, self.progress * best.excess, self.patience):
            raise Halt(
                Status.SOLVER_ERROR,
                "No step lowers the violation, although it has a slope. Try another x0.",
            )
        return best
