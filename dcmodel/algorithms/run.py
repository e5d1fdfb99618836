"""What every iterative method shares: its history, its best point, and how it ends."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from dcmodel.algorithms import log
from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.protocol import ROUNDING, Halt, Point, SubproblemSolution
from dcmodel.algorithms.settings import Settings
from dcmodel.records import Array, History, Iteration, Status, Trial

CRITICAL = "Reached a critical point."


class Boost(NamedTuple):
    """The outcome of a search: the next point, λ (0 if none was found), ν, and the trials."""

    point: Point
    step: float = 0.0
    nu: float = 0.0
    trials: tuple[Trial, ...] = ()

    @property
    def backtracks(self) -> int:
        return len(self.trials) - (self.step > 0)


class Runner:
    """Drives `iterations`, and turns whatever ends them into a status."""

    def __init__(self, oracle: Oracle, x0: Array, settings: Settings) -> None:
        self.oracle = oracle
        self.x0 = x0
        self.settings = settings
        self.history = History()
        self.best: Point | None = None
        self.solution: SubproblemSolution | None = None  # the last one, on convergence
        self.weight_used = 0.0
        self.own = True  # whether the steps are still those of the method itself
        self.residual = math.nan  # of the first-order check, where one was made
        self.status = Status.STOPPED
        self.message = "The caller stopped iterating."
        self._log_violations = oracle.traits.penalised

    @property
    def feasible(self) -> bool:
        """Whether a feasible point is known."""
        return self.best is not None and self.best.feasible

    def iterations(self) -> Iterator[Iteration]:
        """Yield each iteration. Return on convergence; raise `Halt` for any other end."""
        raise NotImplementedError

    def __iter__(self) -> Iterator[Iteration]:
        settings = self.settings
        rows, shown = self.iterations(), 0
        if settings.verbose:
            print(log.header(self._log_violations))
        try:
            while True:
                # Overflow at a trial point is expected, and is read as +∞.
                with np.errstate(all="ignore"):
                    row = next(rows, None)
                if row is None:
                    break
                self.heed(row)
                while shown < len(self.history):  # A long step has recorded rows of its own.
                    yield self.history[(shown := shown + 1) - 1]
            self.status, self.message = Status.CONVERGED, CRITICAL
        except Halt as halt:
            self.status, self.message = halt.status, halt.message
        except KeyboardInterrupt:
            self.status, self.message = Status.INTERRUPTED, "Interrupted by Ctrl-C."
        yield from self.history[shown:]
        if self.best is not None and self.best.feasible:
            with np.errstate(all="ignore"):
                self.best = self.oracle.pieces.with_exact_zeros(self.best)
        elif self.best is not None:
            worst = self.oracle.diagnosis.worst_constraint(self.best)
            self.message = f"{self.message} {worst}".rstrip()
        if settings.verbose:
            print(f"{self.status}: {self.message}")

    def heed(self, row: Iteration) -> None:
        if self.settings.callback is not None and self.settings.callback(row):
            raise Halt(Status.STOPPED, "The callback asked to stop.")

    def run(self) -> Self:
        for _ in self:
            pass
        return self

    def announce(self, text: str) -> None:
        """Tell of something other than a plain step, if the run is verbose."""
        if self.settings.verbose:
            print(log.event(text))

    def out_of_iterations(self) -> Halt:
        return Halt(
            Status.MAX_ITER,
            f"No critical point within {self.settings.max_iter} iterations. Raise max_iter, or "
            "solve again to go on from here.",
        )

    def consider(self, point: Point, weight: float = 0.0, solved: bool = False) -> None:
        """Keep the point if it is the best so far. A feasible point beats an infeasible one."""
        best = self.best
        if best is None or (point.feasible and not best.feasible):
            self.best = point
        elif point.feasible:
            # A subproblem's solution wins a tie, since it is the one with exact zeros.
            margin = ROUNDING * point.magnitude if solved else 0.0
            if point.merit(weight) <= best.merit(weight) + margin:
                self.best = point
        elif not best.feasible and point.objective < math.inf:
            nearer = best.objective == math.inf or point.excess <= best.excess
            self.best = point if nearer else best

    def record(
        self,
        x: Point,
        w: Array | None,
        y: Point,
        length: float,
        boost: Boost,
        weight: float = 0.0,
        kind: str = "subgradient",
        inertia: Array | None = None,
    ) -> Iteration:
        shown, expand = self.oracle.frame.shown, self.oracle.frame.expand
        if kind == "proposal":  # Such a solver need not keep to the convex constraints on its way.
            x, y = (
                replace(one, objective=one.regardless) if one.regardless < one.objective else one
                for one in (x, y)
            )
        traced: dict[str, Any] = {}
        if self.settings.trace and w is not None:
            trials = tuple(
                Trial(trial.step, shown(trial.value), shown(trial.threshold), trial.accepted)
                for trial in boost.trials
            )
            origin = self.oracle.frame.origin
            traced = {"x": expand(origin + x.x), "w": expand(w), "y": expand(origin + y.x)}
            traced |= {"trials": trials, "inertia": None if inertia is None else expand(inertia)}
        row = Iteration(
            len(self.history),
            shown(x.merit(weight)),
            shown(y.merit(weight)),
            boost.step,
            boost.nu,
            length,
            boost.backtracks,
            weight,
            kind=kind,
            own=self.own,
            **traced,
        )
        self.history.append(row)
        self.weight_used = weight
        if self.settings.verbose and self._log_violations:
            print(log.penalised_line(row, shown(x.objective), self.oracle.diagnosis.violation(x)))
        elif self.settings.verbose:
            print(log.line(row))
        return row
