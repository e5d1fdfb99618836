"""Shares the time among the search and the sources of bounds, until the gap closes."""

import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms import log
from dcmodel.algorithms.constraints import FIRM_WEIGHT
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.methods import label
from dcmodel.algorithms.protocol import ROUNDING, Halt, Tactic, largest
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.display.progress import gap_bar
from dcmodel.errors import require_number
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.ranges import Box
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.oracles.local import LocalOracle
from dcmodel.proof import envelopes, scip, semidefinite
from dcmodel.proof.enclosure import enclosure
from dcmodel.proof.exploration import explored
from dcmodel.proof.intervals import tightened
from dcmodel.proof.obstacles import obstacle, opaque_functions
from dcmodel.proof.prover import Finding, Incumbent, Prover
from dcmodel.proof.refutation import refutation
from dcmodel.records import Array, Milestone, Run, Status
from dcmodel.result import Result, result_of
from dcmodel.search.driver import DEFAULT_BUDGET, Effort, Search

# Shares of the time: for the search, the prover with the best bound so far, and any other.
_SEARCHING = 0.07
_LEADING = 0.8
_TRAILING = 0.05
_SEEKING = 0.5  # for the search and the challenge, until a feasible point is known
_FIRST_DESCENTS = 4
_FIRST_SLICE = 0.1  # of the time limit
_LONGEST_SLICE = 2.0  # seconds, so that a bar moves and Ctrl-C is heard
_RESERVE = 0.02  # of the time limit, for checking the last point
_ENCLOSING = 0.2  # of the time that is left, for finding bounds on the variables
_CUTOFF = 1e-6  # of the best value: what tightening leaves above it, as it is only so feasible
# A point is feasible only within a tolerance, so it may lie a little below a true bound.
_OF_TERMS = 1e-6
_OF_GAP = 0.1
_NEARLY_FEASIBLE = 1e-4  # of the largest entry, and in lengths the first step from there
_CHALLENGING = 0.1  # of the time so far, or of a second: for refuting a closed gap


@dataclass(frozen=True)
class Goal:
    """A gap is closed once |value − bound| ≤ max(gap·|value|, atol)."""

    gap: float
    atol: float

    def __post_init__(self) -> None:
        require_number("gap", self.gap, low_allowed=True)
        require_number("atol", self.atol, low_allowed=True)

    def allowed(self, value: float) -> float:
        return max(self.gap * abs(value), self.atol)


class Proof:
    """One call of `prove`. Its values are of the objective as minimised, with its constant.

    Args:
        names: For each entry of x, the name of its variable.
    """

    def __init__(
        self,
        factory: CompiledFactory,
        x0: Array,
        settings: Settings,
        effort: Effort,
        goal: Goal,
        names: Array,
    ) -> None:
        self.factory, self.x0, self.verbose = factory, x0, settings.verbose
        self.settings = replace(settings, verbose=False)
        self.effort, self.goal, self.names = effort, goal, names
        self.typed = factory.typed()
        self.began = time.perf_counter()
        self.limit = settings.deadline - self.began
        self.best: Descent | None = None
        self.value = math.inf
        self.bounds: dict[str, float] = {}  # by their source
        self.refuted: list[str] = []
        self.challenged: set[str] = set()
        self.box: Box | None = None
        self.provers: list[Prover] = []
        self.milestones: list[Milestone] = []
        self.searches = 0
        self.explored = False
        self.ending: Descent | None = None  # one whose status settles the matter
        self.interrupted = False

    @property
    def left(self) -> float:
        reserve = _RESERVE * self.limit if self.limit < math.inf else 0.0
        return self.settings.deadline - time.perf_counter() - reserve

    @property
    def bound(self) -> float:
        return min(max(self.bounds.values(), default=-math.inf), self.value)

    @property
    def source(self) -> str:
        return max(self.bounds, key=self.bounds.__getitem__, default="")

    @property
    def closed(self) -> bool:
        if self.value == math.inf:
            return self.bound == math.inf
        return self.value - self.bound <= self.goal.allowed(self.value)

    @property
    def settled(self) -> bool:
        return self.closed and self.source in self.challenged

    @property
    def error(self) -> float:
        """How far the best point may lie below a true bound."""
        if self.best is None or self.best.best is None or self.value == math.inf:
            return 0.0
        return _OF_TERMS * self.best.best.magnitude + _OF_GAP * self.goal.allowed(self.value)

    @property
    def incumbent(self) -> Incumbent:
        if self.best is None or self.best.best is None or self.value == math.inf:
            return Incumbent()
        value = self.value - self.typed.constant
        return Incumbent(self.best.best.x, value, value - self.goal.allowed(self.value))

    def run(self) -> tuple[Result, Descent]:
        if self.verbose:
            print(log.PROOF_HEADER)
        with gap_bar(self.limit, self.effort.progress) as self.show, np.errstate(all="ignore"):
            try:
                self._search(_SEARCHING * self.limit, _FIRST_DESCENTS)
                self._relax()
                self._take_turns()
                self._goes_on()
                if self.bounds and self.ending is None and self.source not in self.challenged:
                    self._challenge()
            except KeyboardInterrupt:
                self.interrupted = True
            finally:
                for prover in self.provers:
                    prover.close()
        best = (
            self.ending if self.ending and self.ending.status != Status.INTERRUPTED else self.best
        )
        best = best or self._descent(self.x0, max_iter=0).run()
        best.status, message = self._verdict(best)
        dropped = "A feasible point refuted the bound from {}, so that was dropped."
        best.message = " ".join([message, *map(dropped.format, self.refuted)])
        sense, result = self.typed.sense, result_of(best, self.factory, label(self.settings.method))
        result.proved = self.settled and self.value < math.inf and best.status != Status.UNBOUNDED
        bound = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(best.status)
        result._bound = sense * (self.bound if bound is None else bound)
        result.milestones = tuple(self.milestones)
        if self.verbose:
            print(f"{best.status}: {best.message}")
        return result, best

    def _goes_on(self) -> bool:
        """Whether there is more to do. A gap counts as closed only after a try at refuting that."""
        while self.closed and not self.settled and self.ending is None:
            self._challenge()
        return not self.closed and self.ending is None and self.left > 0

    def _descent(self, x: Array, **changes: object) -> Descent:
        settings = replace(self.settings, start=Start.INHERITED, thorough=False, **changes)  # type: ignore[arg-type]
        return Descent(self.factory.oracle(settings.deadline), x, settings)

    def _search(self, seconds: float, budget: int | None = None) -> None:
        deadline = min(time.perf_counter() + seconds, self.settings.deadline)
        seed = None if self.settings.seed is None else self.settings.seed + self.searches
        settings = replace(self.settings, deadline=deadline, seed=seed)
        x, self.searches = self.incumbent.x, self.searches + 1
        if x is not None:
            settings = replace(settings, start=Start.INHERITED)
        settings = replace(settings, callback=self._closes_gap)
        effort = replace(self.effort, budget=budget, progress=False)
        if budget == _FIRST_DESCENTS:
            effort = replace(effort, n_jobs=1)
        self._offer(Search(self.factory, self.x0 if x is None else x, settings, effort).run()[1])

    def _closes_gap(self, run: Run) -> bool:
        value = self.typed.sense * run.value
        return run.feasible and value - self.bound <= self.goal.allowed(value) / 2

    def _offer(self, descent: Descent) -> None:
        """Keep the descent if its point is the best."""
        point = descent.best
        if descent.status in (Status.UNBOUNDED, Status.INTERRUPTED):
            self.ending = descent
        if self.best is None:
            self.best = descent
        if descent.status == Status.INFEASIBLE:
            self._learn(Finding(math.inf), "the convex solver")
        elif (
            point is not None
            and point.feasible
            and point.objective + descent.oracle.frame.constant < self.value
        ):
            self.best, self.value = descent, point.objective + descent.oracle.frame.constant
            self._note()

    def _learn(self, finding: Finding, source: str) -> None:
        bound, before = finding.bound + self.typed.constant, self.bound
        if bound > self.bounds.get(source, -math.inf) and source not in self.refuted:
            self.bounds[source] = bound
            self._drop_refuted()
        if self.bound > before:
            self._note()
        if finding.x is not None and not self.closed:
            self._descend(finding.x)

    def _descend(self, x: Array) -> None:
        deadline = min(time.perf_counter() + _FIRST_SLICE * self.limit, self.settings.deadline)
        descent = partial(self._descent, deadline=deadline, penalty=FIRM_WEIGHT)
        self._offer(descent(x).run())
        if self.ending is None and (point := self._kept_low(x, deadline)) is not None:
            self._offer(descent(point).run())

    def _kept_low(self, x: Array, deadline: float) -> Array | None:
        """A feasible point about as low as x, if x is nearly one and a descent has left it."""
        oracle = LocalOracle(self.typed, None, {}, deadline)
        point = oracle.adopt(oracle.boxed(x))
        ceiling = point.objective + self.goal.allowed(point.objective + self.typed.constant) / 2
        if not ceiling + self.typed.constant < self.value or (newton := oracle.newton) is None:
            return None
        if oracle.diagnosis.violation(point) > _NEARLY_FEASIBLE * (1 + largest(point.x)):
            return None
        with suppress(Halt):
            tactic = Tactic(warm=True, radius=_NEARLY_FEASIBLE, ceiling=ceiling)
            found = newton.solve(point.x, tactic, self.settings.tol)
            return found.point.x if found and found.point.feasible else None
        return None

    def _drop_refuted(self) -> None:
        """Nothing is believed of a source that has once cut off a feasible point."""
        ceiling = self.value + self.error
        for source in [name for name, bound in self.bounds.items() if bound > ceiling]:
            del self.bounds[source]
            self.refuted.append(source)

    def _challenge(self) -> None:
        now, x, source = time.perf_counter(), self.incumbent.x, self.source
        share = _CHALLENGING if self.value < math.inf else _SEEKING
        seconds = share * max(now - self.began, 1.0)
        # A claim that comes at the last moment must still face its descents.
        deadline = max(min(now + seconds, self.settings.deadline), now + _CHALLENGING * self.closed)
        settings = replace(self.settings, deadline=deadline)
        better = refutation(
            self.typed, self.x0 if x is None else x, self.value - self.error, settings
        )
        if better is not None:
            self._offer(better)
            if better.best is not None and self.ending is None:
                self._descend(better.best.x)
        self.challenged.add(source)

    def _note(self) -> None:
        self._drop_refuted()
        sense, seconds = self.typed.sense, time.perf_counter() - self.began
        self.milestones.append(Milestone(seconds, sense * self.value, sense * self.bound))
        self.show(self.milestones[-1])
        if self.verbose:
            print(log.proof_line(self.milestones[-1], self.source))

    def _relax(self) -> None:
        """The quick bounds, and then the provers that can go on from them."""
        best, typed = self.best, self.typed
        solution = None if best is None or not best.oracle.traits.convex else best.solution
        # A gap of the solver's own, among its options, would not be known here.
        if solution is not None and solution.certain and not self.factory.options:
            error = solution.noise + ROUNDING * solution.point.magnitude
            self._learn(Finding(self.incumbent.value - error), "the mixed-integer solver")
        if not self._goes_on():
            return
        (x, value, _), deadline = self.incumbent, time.perf_counter() + _ENCLOSING * self.left
        cutoff = value + self.error + _CUTOFF * (abs(value) + abs(self.value))
        box = self.box = enclosure(typed, cutoff, x, deadline) or tightened(typed, math.inf)
        if box is None:
            self._learn(Finding(math.inf), "interval arithmetic")
            return
        objective = Rows(sp.csr_array(typed.g[None]), np.zeros(1))
        self._learn(Finding(min(box.of(objective).low[0].item(), value)), "interval arithmetic")
        if self._goes_on() and envelopes.fits(typed, self.left):
            finding = envelopes.envelope_bound(typed, box, self.incumbent.x, self.left)
            self._learn(finding, "the convex relaxation")
        if self._goes_on() and semidefinite.suits(typed, self.left):
            self.provers.append(semidefinite.Semidefinite(typed, box))
        if self._goes_on() and scip.is_installed() and scip.can_take(typed, self.left):
            # Beyond bounds, constraints mostly leave SCIP the stronger, so then it goes first.
            place = 0 if typed.convex_constraints.size + typed.dc_constraints.size else 1
            prover = scip.Scip(typed, box, self.goal.gap, self.goal.atol, self.settings.deadline)
            self.provers.insert(place, prover)

    def _take_turns(self) -> None:
        spent: dict[Prover | None, float] = defaultdict(float)
        spent[None] = time.perf_counter() - self.began
        bounds: dict[Prover, float] = dict.fromkeys(self.provers, -math.inf)
        while self._goes_on():
            working = [
                one for one in self.provers if not (one.finished or one.name in self.refuted)
            ]
            if not working:
                return self._search(self.left, DEFAULT_BUDGET)
            leader = max(working, key=bounds.__getitem__)
            shares: dict[Prover | None, float] = dict.fromkeys(working, _TRAILING)
            shares |= {leader: _LEADING, None: _SEARCHING if self.value < math.inf else _SEEKING}
            seconds = min(_FIRST_SLICE * self.limit, _LONGEST_SLICE, self.left)
            turn = min(shares, key=lambda one: spent[one] / shares[one])
            seconds *= 1.0 if turn is leader else 0.5
            if turn is None and self.value == math.inf:
                # A search cannot resume, so each that finds no point is longer.
                seconds = min(max(seconds, 3 * spent[None]), self.left)
            beside = [one for one in working if one is not turn and one.works_meanwhile(seconds)]
            for one in (turn, *beside):
                began = time.perf_counter()
                if one is None:
                    self._search(seconds)
                elif not (self.settled or self.ending):
                    bounds[one] = max(bounds[one], self._advance(one, seconds))
                spent[one] += time.perf_counter() - began

    def _advance(self, prover: Prover, seconds: float) -> float:
        finding = prover.advance(seconds, self.incumbent)
        if finding.retracts and self.bounds.pop(prover.name, None) is not None:
            self._note()
        self._learn(finding, prover.name)
        if prover.wary and not self.explored and self._goes_on():
            self._explore(seconds)
        return finding.bound

    def _explore(self, seconds: float) -> None:
        assert self.box is not None
        self.explored = True
        for x in explored(self.typed, self.box, seconds, time.perf_counter() + self.left):
            self._descend(x)
            if not self._goes_on():
                return

    def _verdict(self, best: Descent) -> tuple[Status, str]:
        if best.status == Status.UNBOUNDED or (best.status == Status.INFEASIBLE and self.settled):
            return best.status, best.message
        if self.settled and self.value == math.inf:
            return Status.INFEASIBLE, f"No point is feasible, as {self.source} shows."
        if self.settled:
            return Status.CONVERGED, f"Proved optimal within the gap, by {self.source}."
        status, words = best.status, "The gap is open, and no method here can narrow it further."
        if self.interrupted or self.ending is not None:
            status, words = Status.INTERRUPTED, "Interrupted by Ctrl-C, with the gap still open."
        elif self.left <= 0:
            status, words = Status.TIME_LIMIT, "The time limit passed with the gap still open."
        sentences = [words]
        if remark := opaque_functions(self.typed):
            sentences.append(remark)
        elif self.bound == -math.inf and self.box is not None:
            sentences.append(obstacle(self.typed, self.box, self.names))
        sentences += [remark for prover in self.provers for remark in prover.remarks]
        if not scip.is_installed():
            sentences.append("Install pyscipopt, or the extra prove, for branch and bound.")
        return status, " ".join(filter(None, sentences))
