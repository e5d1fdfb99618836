"""The search itself: rounds of descents, then a polish of the winner."""

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcmodel.algorithms import log
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.factory import OracleFactory
from dcmodel.algorithms.methods import label
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.display.progress import progress_bar
from dcmodel.errors import require_count
from dcmodel.records import Array, Run, Status, Timings
from dcmodel.result import SearchResult, result_of
from dcmodel.search.jobs import JobResult
from dcmodel.search.planner import Planner
from dcmodel.search.workers import one_blas_thread, workers

DEFAULT_BUDGET = 100
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED)
_POLISH_SHARE = 0.03  # of the time limit


@dataclass(frozen=True)
class Effort:
    """How much to search, and on what."""

    budget: int | None
    n_jobs: int = 1
    round_size: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("budget", "round_size"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 1)
        if not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0:
            raise ValueError(
                f"n_jobs must be a number of workers, or -1 for all, but it is {self.n_jobs!r}."
            )


class Search:
    """One search. Its `settings.callback` receives each `Run`."""

    def __init__(
        self, factory: OracleFactory, x0: Array, settings: Settings, effort: Effort
    ) -> None:
        self.factory, self.x0, self.effort = factory, x0, effort
        self.callback: Callable[[Any], Any] | None = settings.callback
        self.settings = replace(settings, callback=None)
        self.began, self.seconds = time.time(), settings.deadline - time.perf_counter()
        unlimited = effort.budget is None and self.seconds == math.inf
        self.budget = DEFAULT_BUDGET if unlimited else effort.budget
        self.oracle = factory.oracle(settings.deadline)
        seed = (
            int(np.random.default_rng().integers(2**63)) if settings.seed is None else settings.seed
        )
        self.planner = Planner(factory.sampler, self.oracle, x0, seed, effort.round_size)
        self.runs: list[Run] = []
        self.timings = Timings()
        self.ending: tuple[Status, str] | None = None

    def run(self) -> tuple[SearchResult, Descent]:
        with one_blas_thread:
            try:
                self._explore()
            except KeyboardInterrupt:
                self.ending = Status.INTERRUPTED, "Interrupted by Ctrl-C."
            polish = self._polish()
        result = result_of(polish, self.factory, label(self.settings.method))
        result.timings.subproblem += self.timings.subproblem
        result.timings.evaluation += self.timings.evaluation
        return SearchResult(
            **vars(result), runs=self.runs, resolution=self.planner.resolution
        ), polish

    def _explore(self) -> None:
        settings, planner = self.settings, self.planner
        if settings.verbose:
            print(log.RUN_HEADER)
        if self.seconds < math.inf:  # Keep a little time for the polish.
            settings = replace(settings, deadline=settings.deadline - _POLISH_SHARE * self.seconds)
        # A convex model has one local minimum, and the first descent finds it.
        budget = 1 if self.oracle.traits.convex else self.budget or math.inf
        with (
            workers(self.factory, settings, 1 if budget == 1 else self.effort.n_jobs) as run_round,
            progress_bar(self.budget, self.effort.progress) as advance,
        ):
            while planner.planned < budget:
                for outcome in run_round(planner.next_round(budget - planner.planned)):
                    advance(self._record(outcome))
                    if self.ending is not None:
                        return
                if time.perf_counter() >= settings.deadline:
                    return

    def _record(self, outcome: JobResult) -> Run:
        self.planner.record(outcome)
        best, oracle = self.planner.best, self.oracle
        lowest = best.objective if best is not None and best.feasible else math.nan
        value, lowest = map(oracle.frame.shown, (outcome.objective, lowest))
        run = Run(
            len(self.runs), outcome.job.move, outcome.status, outcome.message, value,
            outcome.feasible, outcome.iterations, outcome.ended - self.began, lowest,
        )  # fmt: skip
        self.runs.append(run)
        if outcome.timings is not None:
            self.timings.subproblem += outcome.timings.subproblem
            self.timings.evaluation += outcome.timings.evaluation
        if self.settings.verbose:
            print(log.run_line(run))
        if outcome.status in _FINAL:
            self.ending = outcome.status, outcome.message
        elif self.callback is not None and self.callback(run):
            self.ending = Status.STOPPED, "The callback asked to stop."
        return run

    def _polish(self) -> Descent:
        """Descend once more from the winner, in full. After an early end, only evaluate it."""
        best = self.planner.best
        settings = replace(self.settings, verbose=False, start=Start.INHERITED)
        if best is not None and best.weight:
            settings = replace(settings, penalty=best.weight)
        if self.ending is not None:
            settings = replace(settings, max_iter=0)
        x = self.x0 if best is None or best.x is None else best.x
        polish = Descent(self.factory.oracle(settings.deadline), x, settings).run()
        if self.ending is not None:
            polish.status, polish.message = self.ending
        elif best is not None and (best.status, polish.status) == (
            Status.CONVERGED,
            Status.TIME_LIMIT,
        ):
            polish.status = Status.CONVERGED
            polish.message = "Reached a critical point, with no time left to polish it to tol."
        return polish
