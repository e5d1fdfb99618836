"""What the oracles of both forms of a model share: points, their feasibility, and rays."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import (
    Halt,
    Oracle,
    Point,
    Ray,
    SubproblemSolution,
    Tangent,
)
from dcmodel.compiled.model import Compiled, Measured
from dcmodel.evaluation.operation import HUGE, finite
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.branches import choices, switched
from dcmodel.oracles.infinities import (
    has_lost_digits,
    is_beside_pole,
    is_truly_infinite,
    objective_at,
)
from dcmodel.oracles.lattice import lattice_neighbours
from dcmodel.oracles.neighbours import neighbours
from dcmodel.oracles.patterns import cardinalities
from dcmodel.oracles.roots import steep_concave_terms
from dcmodel.records import Array, Status, Timings
from dcmodel.scaling.magnitudes import magnitudes
from dcmodel.starts.repair import repairs

# Violations that count as none, relative to the size of a constraint's terms.
TRIAL_TOLERANCE = 1e-9  # for a start or a boosted point
SOLVER_TOLERANCE = 1e-5  # for a subproblem's solution, beyond which the solver has failed
DC_TOLERANCE = 1e-7
_EPSILON = 1e-3  # the largest constant that may stand for zero
# Up to these multiples of its lengths, a variable sets the typical sizes.
_OF_NATURAL = 4.0
_OF_CAUTIOUS = 1e4
_VANISHED = 0.1  # of the tolerance, for a row that is judged against its typical size
_ONE_UNIT = 16.0  # Rows within this factor in size share one weight.
_CANCELLED = 1e-2  # the share of their size at which such terms count
_ON_EDGE = 1e-8  # of the largest input of the same kind
_NO_STEP = 1e-6  # a share of a step that is only a solver's error
_AT_REST = 1e-12  # the share of a direction below which an entry does not move
WORST = "The worst constraint is"


class Memo(NamedTuple):
    forward: Pass
    convex_constraints: Array | None


class CompiledOracle(Oracle):
    """One run's view of a compiled model."""

    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        self.compiled, self.conditions = compiled, compiled.conditions
        self.solver, self.options, self.deadline = solver, options, deadline
        self.constant, self.sense, self.convex = compiled.constant, compiled.sense, compiled.convex
        self.origin: Array | float = compiled.layout.origin
        self.penalised = bool(compiled.dc_constraints.size)
        self.constrained = self.penalised or bool(compiled.convex_constraints.size)
        self.boostable = not compiled.layout.integers.size
        self.timings = Timings()
        self.memory: dict[Any, Any] = {}
        self.failures: Counter[Any] = Counter()
        self.constraint_weights = np.ones(compiled.dc_constraints.size)
        self.route = ""
        self.local = compiled.typed
        self.held: Array | None = None  # the entries of the start that the user gave, if only some

    def start(self, x0: Array) -> Point:
        if self.conditions.conflict:
            raise Halt(Status.INFEASIBLE, self.conditions.conflict)
        x = x0.clip(self.conditions.lower, self.conditions.upper)
        whole = self.compiled.layout.integers
        x[whole] = x[whole].round()
        self.set_constraint_weights(x)
        point = self.evaluate(x)
        # Clipped onto the edge of a domain, a start may have no subgradient, or never leave.
        if math.isfinite(point.objective) and self._inside_domain(x0):
            return point
        for repaired in repairs(self.compiled, x0, self.deadline, self.held):
            self.set_constraint_weights(repaired)
            point = self._point(self.compiled.tape.forward(repaired), SOLVER_TOLERANCE)
            if math.isfinite(point.objective):
                break
        return point

    def _inside_domain(self, x: Array) -> bool:
        rows = self.conditions
        edges = rows.bound_rows[rows.kinds.domain[rows.bound_rows]]
        return bool((rows.slope[edges] * x[rows.entry[edges]] + rows.g.offset[edges] <= 0).all())

    def set_constraint_weights(self, x: Array) -> None:
        """Weigh the DC constraints so that typical violations cost a typical objective."""
        if self.penalised:
            compiled = self.compiled
            near = compiled.tape.forward(x).z if compiled.graph.opaque else None
            lengths = np.maximum(compiled.units.near(x), compiled.units.natural)
            sizes = compiled.typical(lengths, near)
            rows = compiled.dc_constraints.sizes(sizes)
            objective = compiled.phi.sizes.dot(sizes) or 1.0
            rows = np.where(rows > 0, rows, 1.0)
            # Rows of about one size are most likely in one unit, and so share one weight.
            usual = np.median(rows)
            rows = usual * _ONE_UNIT ** np.round(np.log2(rows / usual) / 4)
            self.constraint_weights = objective / rows.size / rows

    def evaluate(self, x: Array) -> Point:
        began = perf_counter()
        rows = self.conditions
        point = self._point(self.compiled.tape.forward(x), TRIAL_TOLERANCE)
        if self.compiled.bounded and ((x < rows.lower).any() or (x > rows.upper).any()):
            point.objective = math.inf
        self.timings.evaluation += perf_counter() - began
        return point

    def _point(self, forward: Pass, tolerance: float) -> Point:
        """The point of a forward pass at an x within the bounds."""
        compiled, z = self.compiled, forward.z
        objective, magnitude = compiled.phi(z)
        if not math.isfinite(magnitude):
            objective = objective_at(compiled, z)
            lost = objective == -math.inf and not is_truly_infinite(compiled, forward, self.allows)
            objective = math.inf if lost or math.isnan(objective) else objective
            z = finite(z)
            magnitude = compiled.phi(np.where(np.abs(z) < HUGE, z, 0.0))[1]
        point = Point(z[: compiled.layout.n].copy(), objective, magnitude, regardless=objective)
        convex_constraints = None
        if compiled.convex_constraints.size:
            convex_constraints = compiled.convex_constraints.values(z)
            failing = np.where(
                self.conditions.equality, np.abs(convex_constraints), convex_constraints
            )
            outside = (
                tolerance == TRIAL_TOLERANCE
                and (convex_constraints[self.conditions.convex_domain] > 0).any()
            )
            if outside or not self._within(
                failing, compiled.convex_constraints, tolerance, z, point.x
            ):
                point.objective = math.inf
        if self.penalised:
            failing = self.dc_violations(z)
            point.excess = float(self.constraint_weights.dot(failing))
            point.satisfied = self._within(
                failing, compiled.dc_constraints, DC_TOLERANCE, z, point.x
            )
        point.memo = Memo(forward, convex_constraints)
        return point

    def allows(self, x: Array) -> bool:
        rows, compiled = self.conditions, self.compiled
        z = finite(compiled.tape.forward(x).z)
        kinds = (
            (compiled.convex_constraints, rows.equality),
            (compiled.dc_constraints, rows.dc_equality),
        )
        for measured, equality in (kind for kind in kinds if kind[0].size):
            values, sizes = measured.values(z), measured.sizes(np.abs(z))
            if not (np.where(equality, np.abs(values), values) <= TRIAL_TOLERANCE * sizes).all():
                return False
        return bool(((rows.lower <= x) & (x <= rows.upper)).all())

    def is_beside_infinity(self, point: Point) -> bool:
        further = self.evaluate((2 * point.x).clip(self.conditions.lower, self.conditions.upper))
        return further.objective == -math.inf or is_beside_pole(self.compiled, point.memo.forward.z)

    def has_lost_digits(self, point: Point) -> bool:
        return has_lost_digits(self.compiled, point.memo.forward, point.magnitude)

    def dc_violations(self, z: Array) -> Array:
        values = self.compiled.dc_constraints.values(z)
        return np.where(self.conditions.dc_equality, np.abs(values), np.maximum(values, 0.0))

    def _back_inside(self, point: Point, near: Point) -> Point:
        """A hair outside a domain, CVXPY's value is NaN. Step back towards `near` that far."""
        edges = self.conditions.convex_domain
        if not (np.count_nonzero(edges) and near.objective < math.inf and self.boostable):
            return point
        outside, inside = point.memo.convex_constraints[edges], near.memo.convex_constraints[edges]
        crossed = outside > 0
        share = (outside[crossed] / (outside - inside)[crossed]).max(initial=0.0)
        if not 0 < share < _NO_STEP:
            return point
        x = point.x + (2 * share + 1e-15) * (near.x - point.x)
        return self._point(self.compiled.tape.forward(x), SOLVER_TOLERANCE)

    def adopt(self, x: Array) -> Point:
        return self._point(self.compiled.tape.forward(x), SOLVER_TOLERANCE)

    def choices(self) -> int:
        return int(self.compiled.derived(choices).sum()) if self.penalised else 0

    def switched(self, x: Array, lengths: Array, rng: np.random.Generator) -> Array:
        return switched(self.compiled, x, lengths, rng)

    def neighbours(self, solution: SubproblemSolution, weight: float) -> Iterator[Array]:
        if not self.boostable:
            return iter(lattice_neighbours(self.compiled, solution, self.constraint_weights))
        return neighbours(self.compiled, solution, weight * self.constraint_weights)

    def with_exact_zeros(self, point: Point) -> Point:
        x = point.x.copy()
        for limit in self.compiled.derived(cardinalities) if self.penalised else ():
            entries, zeros = limit.left_out(x)
            x[entries] = zeros
        x = x.clip(self.conditions.lower, self.conditions.upper)
        exact = point if np.array_equal(x, point.x) else self.adopt(x)
        return exact if exact.feasible else point

    def on_steep_edge(self, point: Point) -> bool:
        tape, forward = self.compiled.tape, point.memo.forward
        for index, concave in self.compiled.derived(steep_concave_terms):
            u = tape.batch_input(forward, index)[:, concave]
            if u.min() <= _ON_EDGE * u.max():
                return True
        return False

    def convex_relative(self, x: Point) -> Tangent | None:
        if self.penalised or not self.compiled.derived(steep_concave_terms):
            return None
        rows = self.conditions
        return self.tangent_at((rows.lower.clip(0) + self.sizes(x.x)).clip(rows.lower, rows.upper))

    def _row_sizes(self, rows: Measured, z: Array) -> Array:
        """The size of each row's terms. Linear ones that cancel may only be an offset's."""
        if rows is not self.compiled.dc_constraints:
            return rows.sizes(np.abs(z))
        curved = np.where(self.compiled.affine_entries, 0.0, z)
        net = np.abs(rows.values(z - curved)) + rows.sizes.linear(np.abs(curved))
        return net + _CANCELLED * (rows.sizes(np.abs(z)) - net)

    def _within(self, failing: Array, rows: Measured, tolerance: float, z: Array, x: Array) -> bool:
        if failing.max() <= 0:
            return True
        beyond = failing - tolerance * self._row_sizes(rows, z)
        if beyond.max() <= 0:
            return True
        # Where all of a row's terms vanish, what is left is judged against their typical size. A
        # huge entry elsewhere must not raise that, or it would excuse any violation.
        units = self.compiled.units
        longest = np.minimum(_OF_NATURAL * units.natural, _OF_CAUTIOUS * units.cautious)
        lengths, graph = np.minimum(units.near(x), longest), self.compiled.graph
        typical = self.compiled.typical(lengths, z)
        if any(batch.operation.exponential for batch in graph.batches):
            # Its typical size is 1, but a tiny one may stand beside a huge factor.
            seen = magnitudes(graph, units.spread(lengths), seen=np.abs(z), at=z).z
            typical = np.minimum(typical, seen)
        # A constant does not vanish. Only a tiny one, as in a strict inequality, may go unmet.
        constants = rows.absolute.offset
        missed = (constants > _EPSILON) & (beyond > tolerance * constants)
        return bool(
            (beyond <= _VANISHED * tolerance * rows.sizes(typical)).all() and not missed.any()
        )

    def ray(self, x: Point, y: Point) -> Ray:
        compiled, rows, d = self.compiled, self.conditions, y.x - x.x
        limit = math.inf
        if compiled.convex_constraints.size:
            # A convex row rises at least as fast beyond y as it did from x to y.
            rise, room = (
                y.memo.convex_constraints - x.memo.convex_constraints,
                -y.memo.convex_constraints,
            )
            noise = TRIAL_TOLERANCE * compiled.convex_constraints.sizes(np.abs(y.memo.forward.z))
            rising = (rise > noise) & ~rows.equality
            limit = float((room[rising] / rise[rising]).min(initial=math.inf))
        project = compiled.bounded and not rows.equality.any()
        if compiled.bounded and not project:  # Projecting on the bounds would leave an equality.
            moving = np.abs(d) > _AT_REST * np.abs(d).max()
            room = np.where(d > 0, rows.upper, rows.lower)[moving] - y.x[moving]
            limit = min(limit, float((room / d[moving]).min(initial=math.inf)))
        if limit < _NO_STEP:
            limit = 0.0
        direction = None

        def at(step: float) -> Point:
            nonlocal direction
            began = perf_counter()
            trial = free = y.x + step * d
            if compiled.bounded:
                trial = np.minimum(np.maximum(free, rows.lower), rows.upper)
            if compiled.tape.costly and (trial is free or np.array_equal(trial, free)):
                direction = direction or compiled.tape.direction(d)
                forward = compiled.tape.along(y.memo.forward, direction, step)
            else:
                forward = compiled.tape.forward(trial)
            point = self._point(forward, TRIAL_TOLERANCE)
            self.timings.evaluation += perf_counter() - began
            return point

        return Ray(at, limit)

    def sizes(self, x: Array) -> Array:
        return self.compiled.units.spread(self.compiled.units.near(x))

    def expand(self, x: Array) -> Array:
        return self.compiled.layout.expand(x)

    def violation(self, point: Point) -> float:
        return float(self.conditions.violations(point.memo.forward.z).max(initial=0.0))

    def worst_constraint(self, point: Point) -> str:
        violations = self.conditions.violations(point.memo.forward.z)
        if not violations.max(initial=0.0) > 0:
            return ""
        name = self.conditions.name(violations.argmax())
        return f"{WORST} {name}, violated by {violations.max():.3g}."
