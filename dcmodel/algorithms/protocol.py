"""What passes between a run and its oracle: points, convex models and their solutions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal, NamedTuple

import numpy as np

from dcmodel.records import Array, Status

ROUNDING = 8 * float(np.finfo(float).eps)
_PENALTY_ERROR = 1e-9  # relative, as the slacks of violated constraints come from a solver


def norm(v: Array) -> float:
    """The Euclidean norm, without the overhead of `numpy.linalg.norm`."""
    return math.sqrt(v.dot(v))


def largest(v: Array) -> float:
    """The largest modulus, or NaN if there is one, without the overhead of a reduction."""
    sizes = np.abs(v)
    return float(sizes[sizes.argmax()])


class Halt(Exception):
    """Ends a run with a status."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message


class Binding(Exception):
    """What a relaxed oracle leaves out has come to matter."""


class RejectedStep(Halt):
    """A subproblem's solution that is worse than its start."""


@dataclass(slots=True)
class Point:
    """A point with its evaluation.

    Attributes:
        objective: φ less its constant term, which would only cost digits. It is +∞ outside the
            domain or a convex constraint.
        magnitude: The sum of the sizes of φ's terms, which sets its rounding error.
        excess: The weighted violation of the DC constraints.
        satisfied: Whether the DC constraints hold within their tolerance.
        memo: What the model keeps from the evaluation, to reuse for the subgradient.
        regardless: The objective without regard to the convex constraints.
    """

    x: Array
    objective: float
    magnitude: float
    excess: float = 0.0
    satisfied: bool = True
    memo: Any = None
    regardless: float = math.inf

    @property
    def feasible(self) -> bool:
        return self.satisfied and self.objective < math.inf

    def merit(self, weight: float) -> float:
        """The function that the loop lowers: φ, plus the penalty of the DC constraints."""
        value = self.objective + weight * self.excess
        return math.inf if math.isnan(value) else value


class Tangent:
    """A subgradient w of h, and the model's own linearisation of its DC constraints.

    A function may stand for w, as a step that a solver proposes has no use for it.
    """

    def __init__(self, w: Array | Callable[[], Array], constraints: Any = None) -> None:
        self._w, self.constraints = w, constraints

    @property
    def w(self) -> Array:
        self._w = self._w() if callable(self._w) else self._w
        return self._w


class ConvexModel(NamedTuple):
    """g(x) − ⟨w, x⟩ + prox/2 ‖x − centre‖² + weight · (violation of the linearised constraints).

    It is minimised under the model's bounds and convex constraints.

    Attributes:
        tangent: The linear term w, and the linearised constraints.
        loose: Any clear descent from the centre will do for a minimiser.
        radius: For a local split, the bounds of the step, in the model's own lengths there.
        correction: A point at which the constraints' errors are to be added to their tangents.
        inertia: The part of w that is no subgradient.
    """

    centre: Point
    tangent: Tangent
    prox: float = 0.0
    weight: float = 0.0
    loose: bool = False
    radius: float = 1.0
    correction: Point | None = None
    inertia: Array | None = None


class Multipliers(NamedTuple):
    """For the convex rows, the bounds (positive at an upper one) and the DC constraints.

    Attributes:
        of_input: Given an entry of z, the multiplier of the input of the operation that makes it.
    """

    convex_constraints: Array
    bounds: Array
    dc_constraints: Array = np.zeros(0)
    of_input: Callable[[int], Array | None] = lambda entry: None


class SubproblemSolution(NamedTuple):
    """A subproblem's minimiser.

    Attributes:
        noise: The solver's error in φ.
        tight: Whether it was solved in full.
        needed: The least penalty weight that covers the multipliers, where that is of interest.
        limit: Why the solver stopped early, with this point as its best so far.
        multipliers: Works them out when called, as few solutions need them.
        predicted: The gain that the convex model promises, if it holds only near its centre.
        reach: For a local split, the length of the step, measured like the model's radius.
        residual: That of the first-order conditions at the point, if the solver checked them.
        certain: Branch and bound has shown, on numbers that it can resolve, that none is lower.
        at_rest: Newton's method can get no further, even if it is infeasible or not critical.
        conic: It took a conic solver, which costs about as much as a Newton step.
    """

    point: Point
    noise: float = 0.0
    tight: bool = True
    needed: float = math.inf
    limit: Halt | None = None
    multipliers: Callable[[], Multipliers] | None = None
    predicted: float | None = None
    reach: float = math.nan
    residual: float | None = None
    certain: bool = False
    at_rest: bool = False
    conic: bool = False


class Round(NamedTuple):
    """A point of the method of multipliers. Its solution has multipliers once it has converged.

    Attributes:
        gradient: Of the augmented Lagrangian.
        price: What those multipliers charge a point for its misses of the constraints.
    """

    solution: SubproblemSolution
    gradient: Array
    residual: float
    price: Callable[[Point], float] | None = None


def noise_between(x: Point, solution: SubproblemSolution, weight: float) -> float:
    """The least change in φ that means anything: the solver's error and that of rounding."""
    rounding = ROUNDING * max(x.magnitude, solution.point.magnitude)
    return solution.noise + rounding + _PENALTY_ERROR * weight * solution.point.excess


Approach = Literal["gradual", "tight", "spacious", "brisk"]


class Tactic(NamedTuple):
    """How Newton's method sets out, which decides the basin that it ends in.

    Attributes:
        warm: Keep near the start by SQP, where an interior method would leave it.
        radius: That of SQP's first trust region, in the model's own lengths.
        fitted: Without a warm start, begin with the multipliers that fit best, and not with zero.
        emphasis: The objective's weight against an interior method's barrier.
        hurried: Let SQP give up soon, as another start is cheap.
        ceiling: A constraint on φ, which rules out the minima that are known already.
        approach: How the method of centres looks for a feasible point.
        shortest: The least length of an entry, for a model whose own units may be the better guide.
        second_opinion: Take Uno's interior method, where our own has failed.
        resumed: The start is where the last solve ended, so its multipliers serve too.
    """

    warm: bool
    radius: float = 10.0
    emphasis: float = 1.0
    hurried: bool = False
    ceiling: float = math.inf
    approach: Approach = "gradual"
    fitted: bool = True
    shortest: float = 0.0
    second_opinion: bool = False
    resumed: bool = False


class Draw(Enum):
    """The kinds of start that need nothing from the user."""

    RANDOM = "a random point"
    PLAIN = "the middle of the bounds, ones and the identity"
    SMALL = "a random point between 0 and 1"
    WIDE = "a random point of a random size"


class Ray(NamedTuple):
    """The points y + λd as a function of λ, and the largest λ that can be feasible."""

    at: Callable[[float], Point]
    limit: float = math.inf


@dataclass(frozen=True, slots=True)
class State:
    """What a ν rule or a trial-step rule may know at iteration k. Read it, never change it.

    Attributes:
        k: The index of this iteration, from 0.
        direction_norm: ‖dᵏ‖.
        decrease: φ(xᵏ) − φ(yᵏ), what the DCA step gained.
        values: φ(x⁰), …, φ(xᵏ), for φ as it is minimised.
        history: The `Iteration`s before this one.
        last_step: The last step that a search accepted, or λ₋₁ before the first.
        step: λ₋₁.
        rho: ρ.
        sigma: The `sigma` given to the solve.
    """

    k: int
    direction_norm: float
    decrease: float
    values: list[float]
    history: list[Any]
    last_step: float
    step: float
    rho: float
    sigma: float


Rule = Callable[[State], float]
