"""The one loop behind DCA, PPMDC, BDCA, nmBDCA and "auto"."""

import math
import time
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.divergence import Divergence
from dcmodel.algorithms.escapes import Prober
from dcmodel.algorithms.linesearch import Boost, line_search_for
from dcmodel.algorithms.methods import PPMDC, Auto
from dcmodel.algorithms.penalty import Penalty
from dcmodel.algorithms.protocol import (
    Halt,
    Oracle,
    Point,
    State,
    SubproblemSolution,
    Tangent,
    norm,
)
from dcmodel.algorithms.run import Runner
from dcmodel.algorithms.settings import Settings, check_clock
from dcmodel.algorithms.stopping import Stopping, noise_between
from dcmodel.records import Array, Iteration, Status

SOFTEN_UP_TO = 1000  # unknowns


class Step(NamedTuple):
    """A DCA step from x: the subgradient, the solution y, ‖y − x‖ and φ(x) − φ(y)."""

    tangent: Tangent
    solution: SubproblemSolution
    length: float
    gain: float
    critical: bool


class Descent(Runner):
    """One local descent. `iterations` is Algorithm 3 of the paper."""

    def __init__(self, oracle: Oracle, x0: Array, settings: Settings) -> None:
        super().__init__(oracle, x0, settings)
        method = settings.method
        self.auto = isinstance(method, Auto)
        # Adding σ/2‖x‖² to g and h changes the subproblem just as a proximal term does.
        self.prox = settings.sigma + (method.alpha if isinstance(method, PPMDC) else 0.0)
        self.solved_once = oracle.convex and self.prox == 0
        self.search = line_search_for(method, oracle)
        self.stopping = Stopping(settings.tol, scale_free=self.auto)
        self.penalty = Penalty(oracle.penalised, settings.weight)
        self.values_at_reset: list[float] = []
        self.began = time.perf_counter()

    def iterations(self) -> Iterator[Iteration]:
        oracle, search, sigma = self.oracle, self.search, self.settings.sigma
        x = self.start = oracle.start(self.x0)
        self.consider(x)
        self.divergence = Divergence(oracle, x)
        values: list[float] = []

        for k in range(self.settings.max_iter):
            check_clock(self.settings.deadline)
            step = self.dca_step(x)
            y, weight = step.solution.point, self.penalty.weight
            w = step.tangent.w + sigma * (oracle.origin + x.x) if sigma else step.tangent.w
            values.append(x.merit(weight) + oracle.constant)
            self.consider(y, weight, solved=True)

            limit = step.solution.limit
            if limit is not None and (step.critical or limit.status == Status.INTERRUPTED):
                raise limit
            if step.critical:
                yield self.record(x, w, y, step.length, Boost(y), weight)
                resumed = self.resume_point(step.solution)
                if resumed is None:
                    self.critical = y
                    return
                x = resumed
                self.stopping.forget()
                continue

            state = State(
                k, step.length, step.gain, values, self.history,
                search.last_step, search.step, search.rho, sigma,
            )  # fmt: skip
            boost = search(oracle, x, y, state, weight)
            if self.penalty.exceeds_violation_limit(boost.point):
                boost = Boost(y, nu=boost.nu)
            self.consider(boost.point, weight)
            yield self.record(x, w, y, step.length, boost, weight)

            self.divergence.check(k, x, boost.point)
            self.stopping.remember(x, step.length, x.merit(weight) - boost.point.merit(weight))
            if self.penalty.adapt(x, y, step.gain, step.solution.needed):
                self.stopping.forget()
            x = boost.point
            if not (x.satisfied or self.penalty.restarts) and self.divergence.is_far(x):
                x = self.start_over()  # Where the violation levels off, no weight brings it back.
        raise self.out_of_iterations()

    def dca_step(self, x: Point) -> Step:
        """Take w in ∂h(x) and solve the subproblem. Look harder before calling x critical."""
        tangent = self.oracle.tangent(x)
        loose = self.auto and not self.solved_once
        step = self.measure(x, tangent, self.solve(x, tangent, loose))
        if step.critical and not step.solution.tight:
            step = self.measure(x, tangent, self.solve(x, tangent, loose=False))
        if step.critical and not self.solved_once and step.solution.limit is None:
            self.consider(step.solution.point, self.penalty.weight, solved=True)
            escape = self.escape(x, step)
            if escape is not None:
                return self.measure(x, *escape)._replace(critical=False)
        return step

    def solve(self, x: Point, tangent: Tangent, loose: bool) -> SubproblemSolution:
        """Solve the subproblem, raising a penalty weight that is too low to bound it."""
        while True:
            try:
                solution = self.oracle.argmin(tangent, x, self.prox, self.penalty.weight, loose)
            except Halt as halt:
                if halt.status != Status.UNBOUNDED or not self.oracle.penalised:
                    raise
                if not self.penalty.increase(10.0):
                    return self.bounded_step(x, tangent, halt)
                continue
            if not (
                self.penalty.exceeds_violation_limit(solution.point) and self.penalty.increase(10.0)
            ):
                return solution

    def bounded_step(self, x: Point, tangent: Tangent, unbounded: Halt) -> SubproblemSolution:
        """Handle a penalised subproblem that no weight bounds.

        From a feasible x, the ray stays inside the linearised constraints, and so inside the
        true ones. Otherwise nothing is proved yet, so take a short step towards feasibility.
        """
        if x.feasible:
            raise unbounded
        reach = norm(self.oracle.sizes(x.x))
        prox = self.prox + (x.magnitude + self.penalty.weight * x.excess) / reach**2 * 1e-3
        return self.oracle.argmin(tangent, x, prox, self.penalty.weight, False)

    def measure(self, x: Point, tangent: Tangent, solution: SubproblemSolution) -> Step:
        y, weight = solution.point, self.penalty.weight
        length = norm(y.x - x.x)
        before, after = x.merit(weight), y.merit(weight)
        gain = math.inf if before == math.inf else before - after
        noise = noise_between(x, solution, weight)
        increase_tolerance = 1e-3 * max(x.magnitude, y.magnitude) + 1e4 * noise
        if gain < -increase_tolerance and length > 1e-6 * norm(self.oracle.sizes(x.x)):
            raise Halt(
                Status.SOLVER_ERROR,
                f"The subproblem's solution is worse than its start by {-gain:.3g}, so it is no "
                "minimiser. Try another solver, or check argmin and the subgradient.",
            )
        critical = self.solved_once or self.stopping.is_critical(x, y, length, gain, noise)
        if after == -math.inf:  # Unbounded if y is feasible, and otherwise a dead end.
            critical = not y.satisfied
        return Step(tangent, solution, length, gain, critical)

    def escape(self, x: Point, step: Step) -> tuple[Tangent, SubproblemSolution] | None:
        """Try other subgradients: far ones if stuck infeasible, and near ones for "auto"."""
        y, weight = step.solution.point, self.penalty.weight
        if not y.satisfied and self.penalty.restarts:
            shifts = self.prober.far(y)
        elif y.satisfied and self.auto and self.settings.thorough:
            shifts = self.prober.nearby(y, thorough=not self.history)
        else:
            return None
        lower = min(x, y, key=lambda point: point.merit(weight))
        return self.prober.descend(lower, shifts, weight)

    def resume_point(self, solution: SubproblemSolution) -> Point | None:
        """Where to go on from, if the critical point y cannot be the answer."""
        best, y = self.best, solution.point
        assert best is not None
        if y.objective == math.inf:
            raise Halt(Status.SOLVER_ERROR, "The objective is not finite at the point reached.")
        if not y.satisfied:
            if self.penalty.increase_if_infeasible(y, stalled=True):
                return y
            if self.penalty.restarts >= (4 if best.feasible else 1):
                raise Halt(
                    Status.LOCALLY_INFEASIBLE,
                    "The constraints cannot be met near this point. Try another x0, or search().",
                )
            # The low early weight may have let the objective pull the run into a dead end.
            return self.start_over()
        if self.penalty.relax(solution.needed):
            return y
        weight = self.penalty.weight
        margin = 1e-7 * max(y.magnitude, best.magnitude) + 1e3 * solution.noise
        lower = best.merit(weight) < y.merit(weight) - margin
        if lower and norm(best.x - y.x) > 1e-6 * norm(self.oracle.sizes(y.x)):
            # The result holds the best point seen, so that is the one that must be critical.
            return self.start_over() if self.oracle.penalised else best
        if self.solved_once or not self.oracle.boostable:
            return None
        further = self.divergence.further(y)
        if further is None and self.auto and len(self.stopping.trail) > 2:
            further = self.prober.extrapolate(self.stopping.trail[0], y, weight, solution.noise)
        return y if further is None and self.reset_weight(y, margin) else further

    def reset_weight(self, y: Point, margin: float) -> bool:
        """Lower the weight again from a solution, as its constraints may wall off a better one.

        "auto" does so for a small model with time in hand, and once more if that paid.
        """
        settings, now = self.settings, time.perf_counter()
        has_budget = 5 * len(self.history) < settings.max_iter and y.x.size <= SOFTEN_UP_TO
        has_budget = has_budget and 5 * (now - self.began) < settings.deadline - now
        improved = len(self.values_at_reset) < 2 and all(
            y.objective < one - margin for one in self.values_at_reset
        )
        if not (
            self.auto and self.oracle.penalised and settings.thorough and has_budget and improved
        ):
            return False
        self.values_at_reset.append(y.objective)
        self.penalty = Penalty(True)
        return True

    def start_over(self) -> Point:
        """Go back to the best feasible point, or else the start, with a firm weight."""
        x = self.best if self.best is not None and self.best.feasible else self.start
        self.stopping.forget()
        self.penalty.start_over(x)
        return x

    @cached_property
    def prober(self) -> Prober:
        return Prober(self.oracle, np.random.default_rng(self.settings.seed), self.prox)
