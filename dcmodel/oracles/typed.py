"""Points of the model as typed, whose domain need not be convex, and starts inside it."""

import math
from collections.abc import Iterator, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Halt, Point
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import INSIDE, StepProblem, StepSolution, solve_step
from dcmodel.records import Array, Status
from dcmodel.starts.drawn import sampler_for

_DOMAIN_STEPS = 20
_DOMAIN_DRAWS = 20
_DOMAIN_MARGIN = 0.1  # of a domain row's terms, by which a repair aims inside
_SHRINKING = 0.3  # from one start to the next, for as long as the values overflow


class TypedOracle(CompiledOracle):
    def __init__(
        self, compiled: Compiled, solver: str | None, options: Mapping[str, Any], deadline: float
    ) -> None:
        super().__init__(compiled, solver, options, deadline)
        self.poles = [batch.span for batch in compiled.graph.batches if batch.operation.pole]
        self.domain = np.flatnonzero(self.conditions.dc_domain & ~self.conditions.dc_equality)

    def point_of(self, forward: Pass, tolerance: float, near: Point | None = None) -> Point:
        point, z = super().point_of(forward, tolerance), forward.z
        rows = self.compiled.dc_constraints
        outside = self.domain.size and not (rows.values(z)[self.domain] <= 0).all()
        crossed = near is not None and any(
            ((z[span] > 0) != (near.memo.forward.z[span] > 0)).any() for span in self.poles
        )
        undefined = point.objective > -math.inf and not np.isfinite(z).all()
        if outside or crossed or undefined:
            point.objective = math.inf
        return point

    def needed_weight(self, duals: Array) -> float:
        return float((np.abs(duals) / self.constraint_weights).max(initial=0.0))

    def step(self, problem: StepProblem) -> StepSolution:
        began = perf_counter()
        try:
            return solve_step(problem, self.solver, self.options, self.deadline)
        finally:
            self.timings.subproblem += perf_counter() - began

    def repaired(self, x0: Array) -> Point:
        for point in self._starts(x0):
            defined = not self.traits.continuous and np.isfinite(point.memo.forward.z).all()
            if point.objective < math.inf or defined:
                return point
        raise Halt(
            Status.SOLVER_ERROR,
            "No point was found at which every term is finite and inside its domain. Give an x0 "
            "that is.",
        )

    def _starts(self, x0: Array) -> Iterator[Point]:
        """x0 and its repairs, and then the same for points ever further from it."""
        rng, x = np.random.default_rng(0), x0
        for attempt in range(_DOMAIN_DRAWS):
            point = super().repaired(x)
            yield point
            yield from self._towards_domain(point)
            if attempt == 0:  # Perhaps it only sits on a pole.
                x = point.x + INSIDE * self.sizes(point.x) * rng.standard_normal(x.size)
            else:
                shrunk = _SHRINKING ** (attempt // 2 * (attempt % 2))
                x = shrunk * self.compiled.derived(sampler_for).draw(rng)

    def _towards_domain(self, point: Point) -> Iterator[Point]:
        """Gauss–Newton steps on the nonconvex domains that the point is outside of."""
        conditions, measured, domain = self.conditions, self.compiled.dc_constraints, self.domain
        for _ in range(_DOMAIN_STEPS if domain.size else 0):
            split = LocalSplit(self.compiled, point.memo.forward)
            matrix, offset = conditions.difference.take(domain)
            if not (matrix @ split.z + offset >= 0).any():
                return
            sizes = measured.sizes(np.abs(split.z))[domain]
            sizes = np.where(sizes > 0, sizes, 1.0)
            problem = StepProblem(
                split=split,
                objective=0 * self.compiled.g,
                factors=[sp.diags_array(INSIDE / split.scales.lengths, format="csr")],
                rows=Rows(matrix, offset + _DOMAIN_MARGIN * sizes),
                equality=np.zeros(domain.size, dtype=bool),
                weights=1 / sizes,
                reach=2 * split.scales.lengths,
            )
            try:
                step = self.step(problem)
            except Halt as halt:
                if halt.status != Status.SOLVER_ERROR:
                    raise
                return
            point = self.adopt(step.x)
            yield point
            if step.predicted <= INSIDE**2:
                return
