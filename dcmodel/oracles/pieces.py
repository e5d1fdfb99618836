"""The branches and edges of a compiled model's nonconvex terms."""

from collections.abc import Callable, Iterator

import numpy as np

from dcmodel.algorithms.oracle import Pieces
from dcmodel.algorithms.protocol import Halt, Point, SubproblemSolution, Tactic, Tangent
from dcmodel.compiled.cardinality import cardinalities
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.branches import choices, switched
from dcmodel.oracles.lattice import lattice_neighbours
from dcmodel.oracles.local_check import CHECK_RADIUS
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import StepProblem, dc_rows
from dcmodel.oracles.neighbours import neighbours
from dcmodel.oracles.roots import has_caps, steep_concave_terms
from dcmodel.oracles.typed import TypedOracle
from dcmodel.records import Array, Status
from dcmodel.reductions.smooth import relaxed_program
from dcmodel.solvers.control import Control
from dcmodel.solvers.newton import newton_solution

_MANY_ZEROS = 100  # With fewer, a boost that crosses kinks often finds a lower minimum.
_ON_EDGE = 1e-8  # of the largest input of the same kind


class CompiledPieces(Pieces):
    def __init__(self, oracle: CompiledOracle) -> None:
        self.oracle, self.compiled = oracle, oracle.compiled
        self.penalised = oracle.traits.penalised

    def choices(self) -> int:
        return int(self.compiled.derived(choices).sum()) if self.penalised else 0

    def switched(self, x: Array, lengths: Array, rng: np.random.Generator) -> Array:
        return switched(self.compiled, x, lengths, rng)

    def neighbours(self, solution: SubproblemSolution, weight: float) -> Iterator[Array]:
        weights = self.oracle.constraint_weights
        if not self.oracle.traits.continuous:
            return iter(lattice_neighbours(self.compiled, solution, weights))
        return neighbours(self.compiled, self.oracle.typed, solution, weight * weights)

    def onto_face(self, y: Point) -> Callable[[Array], Array] | None:
        rows, (_, entries, _, kinks, _) = self.compiled.conditions, self.compiled.moduli
        sides = np.sign(y.x[entries] - kinks)
        if entries.size - np.count_nonzero(sides) < _MANY_ZEROS or rows.equality.any():
            return None
        lower, upper = rows.lower.copy(), rows.upper.copy()
        lower[entries] = np.maximum(lower[entries], np.where(sides < 0, -np.inf, kinks))
        upper[entries] = np.minimum(upper[entries], np.where(sides > 0, np.inf, kinks))
        return lambda x: np.minimum(np.maximum(x, lower), upper)

    def on_steep_edge(self, point: Point) -> bool:
        tape, forward = self.compiled.tape, point.memo.forward
        for index, concave in self.compiled.derived(steep_concave_terms):
            u = tape.batch_input(forward, index)[:, concave]
            if u.min() <= _ON_EDGE * u.max():
                return True
        return False

    def convex_relative(self, x: Point) -> Tangent | None:
        if self.penalised:
            return None
        if not self.compiled.typed and has_caps(self.compiled, x.memo.forward.z):
            return Tangent(0 * x.x)
        if not self.compiled.derived(steep_concave_terms):
            return None
        oracle = self.oracle
        return oracle.tangent(oracle.boxed(oracle.conditions.lower.clip(0) + oracle.sizes(x.x)))

    def with_exact_zeros(self, point: Point) -> Point:
        x = point.x.copy()
        for limit in self.compiled.derived(cardinalities) if self.penalised else ():
            entries, zeros = limit.left_out(x)
            x[entries] = zeros
        x = x.clip(self.compiled.conditions.lower, self.compiled.conditions.upper)
        exact = point if np.array_equal(x, point.x) else self.oracle.adopt(x)
        return exact if exact.feasible else point


class TypedPieces(CompiledPieces):
    oracle: TypedOracle

    def from_relaxation(self, x: Array, weight: float, tol: float) -> Point | None:
        compiled, oracle = self.compiled, self.oracle
        if (program := compiled.derived(relaxed_program)) is None:
            return None
        control = Control(tol, oracle.deadline)
        found = newton_solution(program, compiled.tape.forward(x), Tactic(warm=False), control)
        if found is None:
            return None
        split = LocalSplit(compiled, found.forward)
        rows, weights = dc_rows(split, weight * oracle.constraint_weights)
        reach = CHECK_RADIUS * np.maximum(split.scales.lengths, 1.0)
        reach[compiled.layout.integers] = 1.0  # Each is rounded one way or the other.
        problem = StepProblem(
            split=split,
            objective=compiled.g,
            factors=[],
            rows=rows,
            equality=compiled.conditions.dc_equality,
            weights=weights,
            reach=reach,
            feasible=False,
            integers=compiled.layout.integers,
        )
        try:
            return oracle.adopt(oracle.step(problem).x)
        except Halt as halt:
            if halt.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                raise
            return None
