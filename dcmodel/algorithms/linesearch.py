"""Backtracking along a ray, and the ways in which each method uses it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dcmodel.algorithms.methods import Auto, Boosted, Method, NmBDCA
from dcmodel.algorithms.protocol import Oracle, Point, Ray, Rule, State
from dcmodel.algorithms.trial import LARGEST_STEP, resolve_trial
from dcmodel.errors import require_number
from dcmodel.records import Trial

SMALLEST_STEP = 1e-10
MOST_TRIALS = 250


class Boost(NamedTuple):
    """The outcome of a search: the next point, λ (0 if none was found), ν, and the trials."""

    point: Point
    step: float = 0.0
    nu: float = 0.0
    trials: tuple[Trial, ...] = ()

    @property
    def backtracks(self) -> int:
        return len(self.trials) - (self.step > 0)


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
class LineSearch:
    """One run's line search. This base takes the DCA point, as DCA and PPMDC do."""

    step: float = 0.0
    rho: float = 0.0

    def __post_init__(self) -> None:
        self.last_step = self.step

    def __call__(self, oracle: Oracle, x: Point, y: Point, state: State, weight: float) -> Boost:
        return Boost(y)


class TextbookSearch(LineSearch):
    """Step 3 of the paper's Algorithm 3. BDCA is the case ν = 0."""

    def __init__(self, method: Boosted) -> None:
        super().__init__(method.step, method.rho)
        self.zeta = method.zeta
        self.trial = resolve_trial(method.trial)
        self.nu = method.nu if isinstance(method, NmBDCA) else None

    def __call__(self, oracle: Oracle, x: Point, y: Point, state: State, weight: float) -> Boost:
        nu = 0.0 if self.nu is None else ask_nu(self.nu, state)
        first = ask_trial(self.trial, state)
        required_decrease = self.rho * state.direction_norm**2
        boost = backtrack(
            y,
            oracle.ray(x, y),
            first,
            self.zeta,
            lambda step: required_decrease * step**2,
            nu,
            weight,
        )
        if boost.step > 0:
            # Only rejections shrink the remembered step: a constraint in the way soon passes.
            self.last_step = first * self.zeta**boost.backtracks
        return boost


class ScaleFreeSearch(LineSearch):
    """The search of "auto", with the DCA step's own gain in place of ‖d‖².

    That gain has the units of φ, so no constant depends on the model's units. As ν is less than
    the gain, φ still falls from one iterate to the next.
    """

    OMEGA = 0.5
    ZETA = 0.2
    GROWTH = 3.0
    SMALLEST = 0.15
    LONGEST_REST = 8

    def __init__(self) -> None:
        super().__init__(step=2.0, rho=1e-6)
        self.failures = 0
        self.rest = 0

    def __call__(self, oracle: Oracle, x: Point, y: Point, state: State, weight: float) -> Boost:
        gain = state.decrease
        if not 0 < gain < math.inf:
            return Boost(y)
        if self.rest:
            self.rest -= 1
            return Boost(y)
        nu = self.OMEGA * gain / (state.k + 1)
        required_decrease = self.rho * gain
        easy = self.last_step > 0 and state.k > 0 and state.history[-1].backtracks == 0
        first = min(max(1.0, self.last_step * (self.GROWTH if easy else 1.0)), LARGEST_STEP)
        boost = backtrack(
            y,
            oracle.ray(x, y),
            first,
            self.ZETA,
            lambda step: required_decrease * step**2,
            nu,
            weight,
            self.SMALLEST,
        )
        self.last_step = boost.step
        # Where boosting keeps failing, try it ever more rarely.
        self.failures = 0 if boost.step > 0 else self.failures + 1
        self.rest = min(max(self.failures - 2, 0), self.LONGEST_REST)
        return boost


def line_search_for(method: Method, oracle: Oracle) -> LineSearch:
    if oracle.boostable and isinstance(method, Auto):
        return ScaleFreeSearch()
    if oracle.boostable and isinstance(method, Boosted):
        return TextbookSearch(method)
    return LineSearch()
