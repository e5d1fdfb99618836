"""Backtracking along a ray, and the ways in which each method uses it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dcmodel.algorithms.protocol import Point, Ray, Rule, State, norm
from dcmodel.algorithms.run import Boost
from dcmodel.algorithms.strategy import RunState, Step
from dcmodel.algorithms.trial import LARGEST_STEP, previous
from dcmodel.errors import require_number
from dcmodel.records import Array, Trial

SMALLEST_STEP = 1e-10
MOST_TRIALS = 250


def backtrack(
    origin: Point,
    ray: Ray,
    first: float,
    zeta: float,
    required_decrease: Callable[[float], float],
    nu: float,
    weight: float = 0.0,
    smallest: float = SMALLEST_STEP,
) -> Boost:
    """Find the first λ = ζʲ·first with φ(ray(λ)) ≤ φ(origin) − required_decrease(λ) + ν."""
    base = origin.merit(weight)
    step = min(first, ray.limit)
    smallest = min(smallest, first)
    trials: list[Trial] = []
    while step >= smallest and len(trials) < MOST_TRIALS:
        point = ray.at(step)
        value = point.merit(weight)
        allowed = nu - required_decrease(step)
        # Compared as a difference, so that rounding cannot swallow a small required decrease.
        accepted = value - base <= allowed and (value > -math.inf or point.satisfied)
        trials.append(Trial(step, value, base + allowed, accepted))
        if accepted:
            return Boost(point, step, nu, tuple(trials))
        step *= zeta
    return Boost(origin, 0.0, nu, tuple(trials))


def ask_nu(rule: Rule, state: State) -> float:
    nu = rule(state)
    require_number(f"The ν rule's value at k = {state.k}", nu, low_allowed=True)
    return float(nu)


def ask_trial(rule: Rule, state: State) -> float:
    step = rule(state)
    require_number(f"The trial step at k = {state.k}", step)
    return float(step)


@dataclass
class _Searches:
    last_step: float | None = None
    last_y: Array | None = None
    failures: int = 0
    rest: int = 0


@dataclass(frozen=True)
class LineSearch:
    """Step 3 of the loop. This base takes the DCA point, as DCA and PPMDC do.

    Attributes:
        step: λ₋₁.
    """

    step: float = 0.0
    rho: float = 0.0

    def nu(self, run: RunState, step: Step, k: int) -> float:
        return 0.0

    def search(self, run: RunState, step: Step, k: int, nu: float) -> Boost:
        boost = self._backtrack(run, step, k, nu)
        return boost if run.constraints.admits(run, boost.point) else Boost(step.y, nu=boost.nu)

    def _backtrack(self, run: RunState, step: Step, k: int, nu: float) -> Boost:
        return Boost(step.y)

    def _last_step(self, run: RunState) -> float:
        last_step = run.state(_Searches).last_step
        return self.step if last_step is None else last_step


@dataclass(frozen=True)
class TextbookSearch(LineSearch):
    """The paper's own. BDCA is the case without a rule for ν."""

    zeta: float = 0.5
    trial: Rule = previous
    rule: Rule | None = None

    def _state(self, run: RunState, step: Step, k: int) -> State:
        """What the rules see."""
        return State(
            k=k,
            direction_norm=step.length,
            decrease=step.gain,
            values=run.values,
            history=run.history,
            last_step=self._last_step(run),
            step=self.step,
            rho=self.rho,
            sigma=run.settings.sigma,
        )

    def nu(self, run: RunState, step: Step, k: int) -> float:
        return 0.0 if self.rule is None else ask_nu(self.rule, self._state(run, step, k))

    def _backtrack(self, run: RunState, step: Step, k: int, nu: float) -> Boost:
        first = ask_trial(self.trial, self._state(run, step, k))
        ray = run.oracle.ray(step.x, step.y)
        decrease = self.rho * step.length**2
        boost = backtrack(step.y, ray, first, self.zeta, lambda t: decrease * t**2, nu, run.weight)
        if boost.step > 0:
            # Only rejections shrink the remembered step: a constraint in the way soon passes.
            run.state(_Searches).last_step = first * self.zeta**boost.backtracks
        return boost


@dataclass(frozen=True)
class ScaleFreeSearch(LineSearch):
    """The same test, with the DCA step's own gain in place of ‖d‖².

    That gain has the units of φ, so no constant depends on the model's units. As ν is less than
    the gain, φ still falls from one iterate to the next.

    Attributes:
        omega: The share of the gain that ν₀ may give back.
        growth: Of the trial step, after one that was accepted at once.
        smallest: The step below which a boost is not worth an evaluation.
        longest_rest: Where boosting keeps failing, it is tried ever more rarely, down to this.
        same_point: The distance, relative to the step, within which two DCA points are one.
    """

    step: float = 2.0
    rho: float = 1e-6
    omega: float = 0.5
    zeta: float = 0.2
    growth: float = 3.0
    smallest: float = 0.15
    longest_rest: int = 8
    same_point: float = 1e-6

    def nu(self, run: RunState, step: Step, k: int) -> float:
        # A first gain can dwarf all that is left of φ, and giving half back would waste the step.
        return self.omega * min(step.gain, step.y.magnitude) / (k + 1)

    def _backtrack(self, run: RunState, step: Step, k: int, nu: float) -> Boost:
        searches = run.state(_Searches)
        if not 0 < step.gain < math.inf or step.solution.residual is not None:
            return Boost(step.y)
        last_y, searches.last_y = searches.last_y, step.y.x
        # Where h is piecewise linear, the last boost may only have led back here.
        if last_y is not None and norm(step.y.x - last_y) <= self.same_point * step.length:
            return Boost(step.y)
        if searches.rest:
            searches.rest -= 1
            return Boost(step.y)
        last_step = self._last_step(run)
        easy = last_step > 0 and k > 0 and run.history[-1].backtracks == 0
        first = min(max(1.0, last_step * (self.growth if easy else 1.0)), LARGEST_STEP)
        ray, decrease = self._ray(run, step), self.rho * step.gain
        boost = backtrack(
            step.y, ray, first, self.zeta, lambda t: decrease * t**2, nu, run.weight, self.smallest
        )
        searches.last_step = boost.step
        searches.failures = 0 if boost.step > 0 else searches.failures + 1
        searches.rest = min(max(searches.failures - 2, 0), self.longest_rest)
        return boost

    def _ray(self, run: RunState, step: Step) -> Ray:
        """On a sparse point it is bent, as the next steps would go to undo any fill-in."""
        y, onto_face = step.y, run.oracle.pieces.onto_face(step.y)
        if onto_face is None:
            return run.oracle.ray(step.x, y)
        return Ray(
            lambda length: run.oracle.evaluate(onto_face(y.x + length * (y.x - step.x.x)), y)
        )
