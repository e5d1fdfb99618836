"""What a solve or a search returns."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dcmodel.algorithms.factory import OracleFactory, check_stationarity
from dcmodel.algorithms.run import Runner
from dcmodel.display.narration import narrate
from dcmodel.display.text import Text, counted, html_table, plain_table
from dcmodel.records import Array, History, Milestone, Run, Stationarity, Status, Timings

# Of a pickled result. The fields that format 3 added to `Iteration` fall back on their defaults.
FORMAT = 3
_ADDED_IN_FORMAT_2 = {
    "residual": math.nan,
    "resumed": False,
    "_bound": None,
    "proved": False,
    "milestones": (),
}


@dataclass(repr=False, eq=False)
class Result:
    """The best feasible point that a run saw, and how the run went. It pickles.

    `result[variable]` is that variable's value.

    Attributes:
        status: Why the run ended. `converged` means a critical point, not a global optimum.
        message: The same in a sentence, with what to try.
        value: The objective at the point, in the model's own sense. It is ±∞ for an infeasible
            or unbounded model.
        x: The point. For a CVXPY model, the variables one after another, each in column-major
            order; for callables, an array shaped like x0.
        feasible: Whether the point meets the constraints, within their tolerance.
        violation: The largest violation of a constraint there, in its own units.
        history: One `Iteration` for each step.
        timings: Where the time went.
        method: The method's name.
        route: The solver that did the last of the work.
        sigma: The σ that was added to both parts.
        maximised: Whether the model was a maximisation.
        residual: How far the point is from meeting the first-order conditions of the model as
            typed, as a pure number, or NaN if the run ended before that check.
        resumed: Whether the run had no `x0`, and so went on from the variables' earlier values.
        proved: Whether `Problem.prove` closed the gap at this point.
        milestones: How the value and the bound of that proof closed in.
    """

    status: Status
    message: str
    value: float
    x: Array
    feasible: bool
    violation: float
    history: History
    timings: Timings
    method: str
    route: str
    sigma: float
    maximised: bool
    _values: dict[int, Array]
    _check: Callable[[int], Stationarity] | None
    residual: float = field(default=math.nan, kw_only=True)
    resumed: bool = field(default=False, kw_only=True)
    proved: bool = field(default=False, kw_only=True)
    milestones: tuple[Milestone, ...] = field(default=(), kw_only=True)
    _bound: float | None = field(default=None, kw_only=True)
    _variables: Sequence[Any] = field(default=(), kw_only=True)  # for copies, and never stored

    @property
    def bound(self) -> float:
        """A value that no feasible point beats, from `Problem.prove`. Infinite if none is known."""
        if self._bound is None:
            return math.inf if self.maximised else -math.inf
        return self._bound

    @property
    def gap(self) -> float:
        """|value − bound| / |value|, and infinite without a feasible point."""
        return Milestone(0.0, self.value, self.bound).gap if self.feasible else math.inf

    @property
    def iterations(self) -> int:
        """The length of the history."""
        return len(self.history)

    @property
    def criticality(self) -> float:
        """The last ‖d‖, or NaN if no subproblem was solved."""
        return self.history[-1].direction_norm if self.history else math.nan

    def __getitem__(self, variable: Any) -> Array:
        if getattr(variable, "size", None) == 0:
            return np.zeros(variable.shape)
        value = self._values.get(getattr(variable, "id", None))  # type: ignore[arg-type]
        if value is None or value.shape != variable.shape:
            raise KeyError(f"{variable!r:.60} is not a variable of the model that was solved.")
        return value.copy()

    def narrate(self, k: int = 0) -> Text:
        """Tell iteration k with its numbers: w, y, d, and each trial step. Needs `trace=True`."""
        if not -self.iterations <= k < self.iterations:
            raise IndexError(f"k is {k}, but the run has {counted(self.iterations, 'iteration')}.")
        return narrate(self.history[k], self.method, self.maximised)

    def stationarity(self, seed: int = 0) -> Stationarity:
        """Check whether another subgradient of h still gives descent, in at most 25 subproblems.

        An unpickled result has no model: use `Problem.stationarity` for that.
        """
        if self._check is None:
            raise ValueError("This result has no model to check. Use problem.stationarity(result).")
        return self._check(seed)

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_check": None, "format": FORMAT}
        state.pop("_variables", None)
        return state

    def __deepcopy__(self, memo: dict) -> Self:
        """CVXPY gives a copied variable a new id, so the copy answers to both."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(deepcopy(self.__getstate__(), memo))
        twin._variables = [deepcopy(variable, memo) for variable in self._variables]
        for old, new in zip(self._variables, twin._variables):
            twin._values[new.id] = twin._values[old.id]
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("format") > FORMAT:
            raise ValueError("This result was stored by a later dcmodel. Upgrade to read it.")
        vars(self).update(_ADDED_IN_FORMAT_2 | state)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("status", f"{self.status}: {self.message}"), *_known("value", self.value, ".10g")]
        rows.append(("iterations", self._counted_steps()))
        rows += _known("residual", self.residual) + _known("criticality", self.criticality)
        rows += _known("violation", self.violation)
        if self._bound is not None:
            rows.append(("bound", f"{self.bound:.10g}, a gap of {self.gap:.2g}"))
        return rows

    def _counted_steps(self) -> str:
        own, count = self.history.own_steps, f"{self.iterations:,}"
        if own in (0, self.iterations):
            return count
        stop = self.history[own - 1].dca_value
        return f"{count}, of which {self.method} itself took {own:,}, to the value {stop:.10g}"

    def _title(self) -> str:
        own, method = self.history.own_steps, self.method
        if own < self.iterations:
            local = self.history[-1].kind == "local"
            further = "local splits" if local else "further steps"
            method += f" and then {further}" if own else " on local splits"
        return f"{type(self).__name__} of {method}" + (f", by {self.route}" * bool(self.route))

    def __repr__(self) -> str:
        return plain_table(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._rows())


def _known(name: str, number: float, form: str = ".3g") -> list[tuple[str, str]]:
    return [] if math.isnan(number) else [(name, format(number, form))]


class LocalValue(NamedTuple):
    """A value at which descents converged, how many did, and the first of them."""

    value: float
    hits: int
    first: Run


@dataclass(repr=False, eq=False)
class SearchResult(Result):
    """The best point of many descents. Its `history` is that of the final polish.

    Attributes:
        runs: Every descent, in order.
        resolution: The difference below which two values count as one.
    """

    runs: list[Run] = field(default_factory=list)
    resolution: float = 0.0

    @property
    def local_values(self) -> list[LocalValue]:
        """The distinct values of the descents that converged, best first."""
        sign = -1.0 if self.maximised else 1.0
        converged = [run for run in self.runs if run.status == Status.CONVERGED]
        groups: list[list[Run]] = []
        for run in sorted(converged, key=lambda run: sign * run.value):
            if not groups or abs(run.value - groups[-1][0].value) > self.resolution:
                groups.append([])
            groups[-1].append(run)
        return [LocalValue(g[0].value, len(g), min(g, key=lambda run: run.index)) for g in groups]

    def _at_best(self) -> list[Run]:
        best = self.runs[-1].best if self.runs else math.nan
        return [
            run for run in self.runs if run.feasible and abs(run.value - best) <= self.resolution
        ]

    @property
    def hits(self) -> int:
        """How many descents reached the best value. Many of them started near the best point."""
        return len(self._at_best())

    @property
    def first_hit(self) -> Run | None:
        """The descent that reached the best value first, with its `index` and `seconds`."""
        return next(iter(self._at_best()), None)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [row for row in super()._rows() if row[0] != "iterations"]
        distinct = counted(len(self.local_values), "distinct local value")
        rows.append(("descents", f"{len(self.runs):,}, with {distinct}"))
        if (first := self.first_hit) is not None:
            fresh = sum(run.move in ("start", "fresh") for run in self._at_best())
            rows.append(("best hit", f"{counted(self.hits, 'time')}, {fresh} from a fresh start"))
            rows.append(("first hit", f"by descent {first.index}, after {first.seconds:.3g} s"))
        return rows


def result_of(runner: Runner, factory: OracleFactory, method: str) -> Result:
    """The result of a run that has ended."""
    oracle, best, status = runner.oracle, runner.best, runner.status
    x = runner.x0 if best is None else best.x
    value = math.nan if best is None else oracle.frame.shown(best.objective)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        value = oracle.frame.sense * (math.inf if status == Status.INFEASIBLE else -math.inf)
    with np.errstate(all="ignore"):
        violation = oracle.diagnosis.violation(best or oracle.evaluate(x))
    shown, values = factory.unpack(x)
    return Result(
        status, runner.message, value, shown, best is not None and best.feasible, violation,
        runner.history, oracle.timings, method, oracle.route, runner.settings.sigma,
        oracle.frame.sense < 0, values, partial(check_stationarity, factory, x, runner.weight_used),
        residual=runner.residual if status in (Status.CONVERGED, Status.STALLED) else math.nan,
    )  # fmt: skip
