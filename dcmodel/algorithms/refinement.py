"""What may lead a run to a better critical point."""

import time
from dataclasses import dataclass, field

import numpy as np

from dcmodel.algorithms.oracle import ExactSplit
from dcmodel.algorithms.probing import NEAR_RADIUS
from dcmodel.algorithms.protocol import ConvexModel, Halt, Point, SubproblemSolution, norm
from dcmodel.algorithms.strategy import Escape, RunState, Step, Strategy
from dcmodel.records import Status

_DISTINCT = 1e-7  # of φ's terms: two critical points closer in value than this are as good
_SOLVER_ERRORS = 1e3  # the same in multiples of the solver's error


def _margin(run: RunState, step: Step) -> float:
    assert run.best is not None
    magnitude = max(step.y.magnitude, run.best.magnitude)
    return _DISTINCT * magnitude + _SOLVER_ERRORS * step.solution.noise


@dataclass(frozen=True)
class ReturnToBest(Strategy):
    """The result holds the best point seen, so that is the one that must be critical.

    Attributes:
        same_point: The distance, relative to the model's size, within which two points are one.
    """

    same_point: float = 1e-6

    def resume(self, run: RunState, step: Step) -> Point | None:
        best, y = run.best, step.y
        assert best is not None
        lower = best.merit(run.weight) < y.merit(run.weight) - _margin(run, step)
        if lower and norm(best.x - y.x) > self.same_point * norm(run.oracle.sizes(y.x)):
            return run.constraints.restart(run)
        return None


@dataclass(frozen=True)
class OtherSubgradients(Strategy):
    """Linearises h at points just beside a critical one, which leaves a kink or a saddle."""

    def escape(self, run: RunState, step: Step) -> Escape | None:
        if not step.y.satisfied or step.solution.residual is not None:
            return None  # Newton's method has left any saddle already.
        shifts = run.prober.nearby(step.y, thorough=not run.history)
        lower = min(step.x, step.y, key=lambda point: point.merit(run.weight))
        return run.prober.descend(lower, shifts, run.weight, radius=NEAR_RADIUS)


@dataclass(frozen=True)
class LeaveOrigin(Strategy):
    """Linearises h far away, where a drawn start has led to x = 0.

    A penalty makes that a local minimum of many models, and it is rarely the answer that is wanted.

    Attributes:
        vanished: The size of x, relative to that of the start, which counts as zero.
        far: The multiple of the start at which to look. A sparse model's is drawn tiny.
        turns: A far tangent frees each entry for one sign, so those left at zero try the other.
        steps: From there, whose first minimiser is dense, and pays for every entry.
    """

    vanished: float = 1e-6
    far: float = 1e5
    turns: int = 3
    steps: int = 4

    def escape(self, run: RunState, step: Step) -> Escape | None:
        y = step.y
        if not y.satisfied or norm(y.x) > self.vanished * norm(run.first.x):
            return None
        shift = far = self.far * run.first.x
        for _ in range(self.turns):
            shift = run.prober.reach(y, far, run.weight)
            far = np.where(shift * np.sign(far) > self.vanished * norm(shift), far, -far)
        for _ in range(self.steps):
            if (found := run.prober.descend(y, [shift], run.weight)) is not None:
                return found
            shift = run.prober.reach(y, shift, run.weight)
        return None


@dataclass
class _Resets:
    values: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class WeightReset(Strategy):
    """Lowers the penalty weight again at a solution, whose constraints may wall off a better one.

    It does so for a small model with time in hand, and once more if that improved the value.

    Attributes:
        reserve: How many times the iterations and seconds used so far must be left.
        only_from_infeasible: Leave a run in the basin of a feasible start.
    """

    only_from_infeasible: bool = False
    most_unknowns: int = 1000
    reserve: int = 5

    def resume(self, run: RunState, step: Step) -> Point | None:
        settings, now, y = run.settings, time.perf_counter(), step.y
        has_budget = (
            y.x.size <= self.most_unknowns
            and self.reserve * len(run.history) < settings.max_iter
            and self.reserve * (now - run.began) < settings.deadline - now
        )
        if self.only_from_infeasible and run.first.feasible:
            return None
        earlier, margin = run.state(_Resets).values, _margin(run, step)
        improved = len(earlier) < 2 and all(y.objective < one - margin for one in earlier)
        if not (has_budget and improved):
            return None
        earlier.append(y.objective)
        run.constraints.reset_weight(run)
        return y


@dataclass
class _Damped:
    values: list[float] = field(default_factory=list)  # of φ, at the points on an edge


@dataclass(frozen=True)
class EdgeDamping(Strategy):
    """Goes only part of the way to a point where a concave term is infinitely steep.

    No later tangent would move an entry off that edge, so the first step would settle the support.

    Attributes:
        share: Of the step.
        most_steps: After these, what is left of an entry is too small to matter.
        settled: The change in φ on the edge, relative to its terms, once the support is found.
        patience: Steps over which that is taken. A vertex stays put while the tangent turns.
    """

    share: float = 0.3
    most_steps: int = 25
    settled: float = 3e-4
    patience: int = 3

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        values, x, oracle = run.state(_Damped).values, step.x, run.oracle
        if len(values) >= self.most_steps or not oracle.pieces.on_steep_edge(point):
            return point
        if oracle.pieces.on_steep_edge(x) or step.solution.residual is not None:
            return point
        last = values[-self.patience :]
        if len(last) == self.patience and max(last) - min(last) <= self.settled * step.y.magnitude:
            return point
        values.append(step.y.merit(run.weight))
        inside = oracle.adopt(x.x + self.share * (step.y.x - x.x))
        return inside if inside.merit(run.weight) < x.merit(run.weight) else point


@dataclass(frozen=True)
class ConvexRelative(Strategy):
    """Begins at the minimum of a convex model that does not depend on a drawn start, or on zero.

    For a capped loss that is the loss without its cap: at a random point every term may be capped,
    and then φ is flat. For a sum of roots it is the plain sum, which favours no entry.

    Attributes:
        radius: Of the step of a local split: so wide that it does not bind.
    """

    radius: float = 100.0
    kind = "probe"

    def propose(self, run: RunState, model: ConvexModel) -> SubproblemSolution | None:
        try:
            guided = run.history or run.guided
            tangent = None if guided else run.oracle.pieces.convex_relative(model.centre)
            if tangent is None:
                return None
            solution = run.oracle.argmin(model._replace(tangent=tangent, radius=self.radius))
        except Halt as halt:
            if halt.status not in (Status.UNBOUNDED, Status.SOLVER_ERROR):
                raise
            return None
        return solution if solution.point.objective < model.centre.objective else None


@dataclass
class Support:
    held: bool = False


@dataclass(frozen=True)
class SupportFit(Strategy):
    """Under a limit on the nonzeros, sets the other entries to exactly zero, and fits the rest."""

    split: ExactSplit

    def resume(self, run: RunState, step: Step) -> Point | None:
        support = run.state(Support)
        if support.held or (found := self.split.on_support(step.y, run.weight)) is None:
            return None
        # An earlier point may be lower, through entries that are not quite zero.
        (oracle, run.best), support.held = found, True
        run.go_on_with(oracle)
        return run.best
