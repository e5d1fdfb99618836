"""What a strategy is, the moments of a run at which it may act, and what it sees of that run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.probing import Prober
from dcmodel.algorithms.protocol import ConvexModel, Halt, Point, SubproblemSolution, norm
from dcmodel.algorithms.run import Boost, Runner
from dcmodel.algorithms.settings import Settings, Start, check_clock
from dcmodel.records import Array

Remembered = TypeVar("Remembered")


@dataclass(slots=True)
class Step:
    """A DCA step, from the centre x of a convex model to its minimiser y.

    Attributes:
        length: ‖y − x‖.
        gain: φ(x) − φ(y), with the penalty of the DC constraints.
        critical: Whether the step counts as zero.
        kind: As in `Iteration`, if it is not a plain step on the run's split.
    """

    model: ConvexModel
    solution: SubproblemSolution
    length: float
    gain: float
    critical: bool = False
    kind: str | None = None
    x: Point = field(init=False)
    y: Point = field(init=False)

    def __post_init__(self) -> None:
        self.x, self.y = self.model.centre, self.solution.point


Escape = tuple[ConvexModel, SubproblemSolution]


class Strategy:
    """One policy of a method: a frozen dataclass whose fields are its thresholds.

    The run calls each of these hooks on every strategy of its preset, in order, and a strategy
    overrides those that it needs. What it must remember goes in `run.state`, so one strategy can
    serve many runs at once.
    """

    kind = "proposal"  # of a step that it proposes

    def begin(self, run: "RunState", x: Point) -> None:
        """Called once with the start."""

    def propose(self, run: "RunState", model: ConvexModel) -> SubproblemSolution | None:
        """A point to take in place of the convex model's minimiser."""
        return None

    def escape(self, run: "RunState", step: Step) -> Escape | None:
        """Another convex model whose minimiser is lower, where this step has vanished."""
        return None

    def resume(self, run: "RunState", step: Step) -> Point | None:
        """Where to go on from a critical point, or None to let it stand. It may raise `Halt`."""
        return None

    def advance(self, run: "RunState", step: Step, point: Point) -> Point:
        """The next iterate, given the one that the line search chose. It may raise `Halt`."""
        return point

    def recover(self, run: "RunState", halt: Halt) -> Point | None:
        """Where to go on from, if this need not be the end of the run."""
        return None


@dataclass(frozen=True)
class Unconstrained(Strategy):
    """For a model without DC constraints."""

    def solve(self, run: "RunState", model: ConvexModel) -> SubproblemSolution:
        return run.oracle.argmin(model)

    def admits(self, run: "RunState", point: Point) -> bool:
        """Whether the run may step to this point."""
        return True

    def restart(self, run: "RunState") -> Point:
        """Go back to the best point."""
        assert run.best is not None
        run.announce("Restart from the best point.")
        return run.best

    def reset_weight(self, run: "RunState") -> None:
        """Begin again with a low weight."""

    def hold_firm(self, run: "RunState") -> None:
        """Go straight to the least violation nearby, as no feasible point is expected."""


class RunState(Runner, ABC):
    """What a strategy may know of a descent, and ask of it.

    Attributes:
        weight: That of the penalty on the DC constraints, or 0 without any.
        values: φ at each iterate so far.
    """

    first: Point  # the start

    def __init__(self, oracle: Oracle, x0: Array, settings: Settings) -> None:
        super().__init__(oracle, x0, settings)
        self.weight, self.began = 0.0, time.perf_counter()
        self.values: list[float] = []
        self._states: dict[type, Any] = {}

    def state(self, kind: type[Remembered]) -> Remembered:
        """This run's one instance of a strategy's class of state."""
        try:
            return self._states[kind]
        except KeyError:
            return self._states.setdefault(kind, kind())

    @property
    def guided(self) -> bool:
        """Whether the start tells of the basin that is wanted. Zero tells no more than a draw."""
        return self.settings.start != Start.DRAWN and bool(self.x0.any())

    def reporter(self, x: Point) -> Callable[[Point], None]:
        """Records how far a long solve from x has come, and gives the user a chance to end it."""

        def report(y: Point) -> None:
            nonlocal x
            self.consider(y, self.weight)
            if len(self.history) + 1 < self.settings.max_iter:  # The last row is for its end.
                row = self.record(x, 0 * x.x, y, norm(y.x - x.x), Boost(y), self.weight, "proposal")
                x = y
                self.heed(row)

        return report

    def iteration_numbers(self) -> Iterator[int]:
        while (k := len(self.history)) < self.settings.max_iter:
            check_clock(self.settings.deadline)
            yield k
        raise self.out_of_iterations()

    @property
    @abstractmethod
    def constraints(self) -> Unconstrained: ...

    @property
    @abstractmethod
    def prober(self) -> Prober: ...

    @property
    @abstractmethod
    def solved_once(self) -> bool:
        """Whether the first subproblem is the whole problem."""

    @abstractmethod
    def measure(self, model: ConvexModel, solution: SubproblemSolution) -> Step: ...

    @abstractmethod
    def begin_near(self) -> None:
        """Keep to the basin of `x0`, as if the user had given it."""

    @abstractmethod
    def go_on_with(self, oracle: Oracle) -> None:
        """Take another view of the same model."""

    @abstractmethod
    def switch(self, x: Point) -> Point | None:
        """Go on with local splits of the model as typed. Give x as that sees it, if it can."""
