"""How a run sees a model: eight methods for the loop, and parts for single strategies.

Compiled models and plain callables both provide it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from dcmodel.algorithms.protocol import (
    ConvexModel,
    Draw,
    Halt,
    Point,
    Ray,
    Round,
    SubproblemSolution,
    Tactic,
    Tangent,
)
from dcmodel.records import Array, Timings


class Oracle(Protocol):
    """One run's view of a model. It may keep warm starts, so it serves a single run."""

    frame: "Frame"
    traits: "Traits"
    timings: Timings
    route: str  # what solved the last subproblem

    def start(self, x0: Array) -> Point:
        """Evaluate x0, repaired if it is outside the domain or a convex constraint."""

    def evaluate(self, x: Array, near: Point | None = None) -> Point:
        """Evaluate φ at x. It is +∞ if a pole lies between x and `near`."""

    def adopt(self, x: Array) -> Point:
        """The same for a point that a solver has made, which misses constraints by its error."""

    def tangent(self, at: Point | Array) -> Tangent:
        """Take a subgradient of h. At a bare array, g is not evaluated."""

    def argmin(self, model: ConvexModel) -> SubproblemSolution:
        """Minimise the convex model, or raise `Halt`."""

    def ray(self, x: Point, y: Point) -> Ray:
        """The ray from y, away from x."""

    def sizes(self, x: Array) -> Array:
        """A positive length for each entry, in the model's own units near x."""

    def residual(self, x: Point, solution: SubproblemSolution, enough: float) -> float:
        """How far the solution of x's subproblem is from meeting the first-order conditions.

        It is a pure number: the rate at which φ can fall there, relative to the size of its terms
        over the lengths at which they change. A quick bound will do if it is at most `enough`.
        """

    @property
    def diagnosis(self) -> "Diagnosis":
        return Diagnosis()

    @property
    def pieces(self) -> "Pieces":
        return Pieces()

    @property
    def split(self) -> "ExactSplit | None":
        """None if the model is split anew at each point."""
        return ExactSplit()

    @property
    def newton(self) -> "NewtonMethod | None":
        """None unless the model is as typed, and smooth enough. Finding that out can be dear."""
        return None

    @property
    def multipliers(self) -> "MultiplierMethod | None":
        """None unless that should be far quicker than convex steps."""
        return None


class Frame(NamedTuple):
    """From the run's numbers to the user's, whose point is origin + x.

    Attributes:
        expand: The flat array that the user sees for a direction, or for origin + x.
    """

    constant: float = 0.0
    sense: float = 1.0
    origin: Array | float = 0.0
    expand: Callable[[Array], Array] = np.copy

    def shown(self, value: float) -> float:
        """A value of φ in the user's terms."""
        return self.sense * (value + self.constant)


class Traits(NamedTuple):
    convex: bool = False  # h is affine and no constraint is DC, so one subproblem settles it
    penalised: bool = False  # there are DC constraints
    constrained: bool = False  # by more than bounds
    continuous: bool = True  # no variable is an integer


class Diagnosis:
    """What decides the status of a run that has gone wrong. Plain functions tell nothing of it."""

    def violation(self, point: Point) -> float:
        """The largest violation of a constraint, in the user's units."""
        return 0.0

    def worst_constraint(self, point: Point) -> str:
        """Name the constraint that is violated most."""
        return ""

    def violation_residual(self, point: Point) -> float:
        """As `Oracle.residual`, for the violation of the DC constraints."""
        return 0.0

    def is_beside_infinity(self, point: Point) -> bool:
        """Whether φ falls to −∞ close by: at a pole, or by overflow on an endless ray."""
        return True

    def has_lost_digits(self, point: Point) -> bool:
        """Whether underflow or cancellation has left φ without a slope that means anything."""
        return False

    def allows(self, x: Array) -> bool:
        """Whether a point far out meets the constraints, even if φ overflows there."""
        return True


class Pieces:
    """The branches, edges and whole numbers of a model. Plain functions show none."""

    def choices(self) -> int:
        """How many choices between branches the nonconvex constraints hold."""
        return 0

    def switched(self, x: Array, lengths: Array, rng: np.random.Generator) -> Array:
        """A point near x that takes another branch of one of them."""
        return x

    def neighbours(self, solution: SubproblemSolution, weight: float) -> Iterator[Array]:
        """Points on other pieces of a polyhedral h, the most promising at this weight first."""
        return iter(())

    def onto_face(self, y: Point) -> Callable[[Array], Array] | None:
        """If y is long and sparse, the projection on the points with its zeros and its signs."""
        return None

    def on_steep_edge(self, point: Point) -> bool:
        """Whether a concave term is infinitely steep there, so that no tangent would leave it."""
        return False

    def convex_relative(self, x: Point) -> Tangent | None:
        """The tangent that gives a sensible convex model whatever the start, if there is one."""
        return None

    def from_relaxation(self, x: Array, weight: float, tol: float) -> Point | None:
        """Let Newton's method move the integer entries too, and round them by one convex model."""
        return None

    def with_exact_zeros(self, point: Point) -> Point:
        """A feasible point, less the strays that a limit on the nonzeros tolerates."""
        return point


class ExactSplit:
    """A split g − h that holds everywhere, and the ways off it. Plain functions have no way off."""

    def h(self, x: Array) -> float:
        """The value of h up to a constant, or NaN."""
        return np.nan

    @property
    def has_kinks(self) -> bool:
        """Unless it is known to have none but the tips of norms."""
        return True

    def as_typed(self, x: Array) -> Oracle | None:
        """The same run on local splits of the model as typed, as if it had started at x."""
        return None

    def relaxed(self, x0: Array) -> Oracle | None:
        """The same run, whose subproblems leave out what looks idle at x0, if that is far quicker.

        Its steps are exact all the same. It raises `Binding` where it can make none.
        """
        return None

    def doubts(self, halt: Halt) -> bool:
        """Whether this end of a run may be the fault of the split, and not of the model."""
        return False

    def on_support(self, point: Point, weight: float) -> tuple[Oracle, Point] | None:
        """The same run with the entries held at zero that a limit on the nonzeros leaves out.

        It comes with the minimiser of the point's convex model there, if that is feasible.
        """
        return None


class NewtonMethod(Protocol):
    """The solvers that take the whole of a smooth model, and their starts."""

    def gains_from_repair(self, drawn: bool) -> bool:
        """Whether they should begin at `Oracle.start`, rather than at their own."""

    def start(self, x0: Array) -> Point:
        """x0, repaired only if it is outside a domain. Newton's method mends any other fault."""

    def draw(self, rng: np.random.Generator, kind: Draw) -> Point | None:
        """Another start."""

    def solve(
        self,
        x: Point | Array,
        tactic: Tactic,
        tol: float,
        report: Callable[[Point], None] | None = None,
    ) -> SubproblemSolution | None:
        """Where the method ends from x. A long solve makes reports."""

    def loosened(self, x: Array, tol: float) -> tuple[float, Point] | None:
        """The least relative move of the constraints that it finds, or NaN, and its point."""

    def revived(self, solution: SubproblemSolution, share: float) -> list[Array]:
        """Starts like its point, with each idle entry moved by a share of its length or redrawn."""


class MultiplierMethod(Protocol):
    @property
    def oracle(self) -> Oracle:
        """That of the model as typed, whose points these are."""

    @property
    def hands_over_to_newton(self) -> bool:
        """Where it fails. Otherwise convex steps go on."""

    def rounds(self, x0: Array, near: float, tol: float, guided: bool) -> Iterator[Round]:
        """The start and then the method's rounds.

        Args:
            near: How firmly to keep to the basin of x0: 1 as usual, and 0 not at all.
            guided: Whether x0 tells anything of the basin that is wanted.
        """

    def revived(self, solution: SubproblemSolution, share: float) -> list[Array]:
        """As in `NewtonMethod`."""
