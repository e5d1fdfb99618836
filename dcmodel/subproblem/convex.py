"""What a route is given, and what it returns."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcmodel.algorithms.protocol import Halt, Multipliers
from dcmodel.evaluation.graph import Graph, Rows, keep_columns
from dcmodel.records import Array
from dcmodel.scaling.units import Scales


class DCConstraints(NamedTuple):
    """The DC constraints g − h ≤ 0.

    Attributes:
        rows: With `columns`, where the subgradients of h have entries.
        sizes: The typical size of each constraint, given those of the entries of x.
    """

    g: Rows
    rows: Array
    columns: Array
    sizes: Callable[[Array], Array]


@dataclass(frozen=True)
class ConvexSubproblem:
    """Minimise cost·z over lower ≤ x ≤ upper and the `convex_constraints` rows, each ≤ 0 or = 0.

    Attributes:
        edges: Marks those of the rows that state a domain of the cost.
    """

    graph: Graph
    cost: Array
    lower: Array
    upper: Array
    convex_constraints: Rows
    equality: Array
    dc_constraints: DCConstraints | None
    units: Scales
    integers: Array
    edges: Array | None = None

    @property
    def n(self) -> int:
        return self.graph.n

    @property
    def binaries(self) -> Array:
        """The integer entries that can only be 0 or 1."""
        return self.integers[((self.lower >= 0) & (self.upper <= 1))[self.integers]]

    def pruned(self, also: Array | None = None) -> tuple["ConvexSubproblem", Array]:
        """The same problem without the operations that it never reads, and the entries kept."""
        read = [np.flatnonzero(self.cost), self.convex_constraints.matrix.indices]
        read += [] if self.dc_constraints is None else [self.dc_constraints.g.matrix.indices]
        needed = self.graph.needed_by(np.concatenate(read if also is None else [*read, also]))
        dc_constraints = self.dc_constraints and self.dc_constraints._replace(
            g=keep_columns(self.dc_constraints.g, needed)
        )
        graph, convex_constraints = (
            self.graph.restricted(needed),
            keep_columns(self.convex_constraints, needed),
        )
        return replace(
            self,
            graph=graph,
            cost=self.cost[needed],
            convex_constraints=convex_constraints,
            dc_constraints=dc_constraints,
        ), needed

    def with_integers_at(self, x: Array) -> "ConvexSubproblem":
        """The continuous problem that is left once the integer entries have their values in x."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.integers] = upper[self.integers] = x[self.integers]
        return replace(self, lower=lower, upper=upper, integers=self.integers[:0])


class Linearised(NamedTuple):
    """The tangents offsets + Σ slopes·x of each constraint's h, on `DCConstraints`' pattern."""

    slopes: Array
    offsets: Array


@dataclass(slots=True)
class Request:
    """One subproblem: the cost − ⟨w, x⟩ + prox/2 ‖x − near‖² + the weighted violations.

    Attributes:
        loose: Any clear descent from `near` will do.
        feasible: Whether `near` is known to meet the convex constraints.
        satisfied: Whether it meets the DC constraints too.
        memory: Warm starts. They belong to one run, and to a run that goes on from its end,
            perhaps with other values of the parameters.
        failures: How often each route has fallen short in this run.
        relax: Try without the slack rows and the slight kinks first.
        strays: Whether a point on the way shows that the answer will be of no use.
    """

    w: Array
    near: Array
    prox: float = 0.0
    loose: bool = False
    feasible: bool = False
    satisfied: bool = False
    linearised: Linearised | None = None
    constraint_weights: Array | None = None
    deadline: float = np.inf
    memory: dict[Any, Any] = field(default_factory=dict)
    failures: Counter[Any] = field(default_factory=Counter)
    relax: bool = False
    strays: Callable[[Array], bool] = lambda x: False

    def linear_term(self) -> Array:
        """w with the linear part of the proximal term."""
        return self.w + self.prox * self.near if self.prox else self.w


class RouteSolution(NamedTuple):
    """A minimiser. `noise` bounds its error in the objective; a `doubtful` one is a last resort.

    Attributes:
        limit: Why a mixed-integer solver stopped early, with x as its best point so far.
        certain: Whether that solver's claim that no point is lower can be trusted.
    """

    x: Array
    multipliers: Callable[[], Multipliers] | None
    noise: float = 0.0
    tight: bool = True
    doubtful: bool = False
    limit: Halt | None = None
    certain: bool = False


class Unsolved(Exception):
    """This route could not solve this subproblem. Another may."""


class Route(Protocol):
    name: str
    reason: str

    def solve(self, request: Request) -> RouteSolution:
        """Solve, or raise `Unsolved`, or raise `Halt` with a verdict on the model."""
