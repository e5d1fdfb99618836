"""The model as typed as a smooth program, with sparse first and second derivatives."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled, Measured
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.entries import Entries, entries_for
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.sparse import absolute, pattern_of

_DENSE_ROW = 20  # entries
_BARELY = 1e5  # times its size: a length that only a term of next to no weight gives


class Cones(NamedTuple):
    """Rows that hold `count` negative semidefinite matrices of one `size`, or vectors −(t, u)."""

    rows: slice
    count: int  # type: ignore[assignment]
    size: int


class SmoothProgram:
    """The objective and all rows, convex ones first, over the entries of x that are `free`."""

    def __init__(self, compiled: Compiled, relaxed: bool) -> None:
        conditions = compiled.conditions
        self.compiled, self.tape, self.cost = compiled, compiled.tape, compiled.g
        self.lower, self.upper = conditions.lower, conditions.upper
        stated = [conditions.convex_constraints, conditions.difference]
        self.rows, self.values = compiled.cache.get(
            "rows", lambda: (conditions.constraints, Map(conditions.constraints)), stated
        )
        self.equality = conditions.is_equality
        self.free = conditions.lower < conditions.upper
        self.free[compiled.layout.integers] &= relaxed
        self.backwards = list(reversed(range(len(compiled.graph.batches))))
        self.cones: list[Cones] = []
        self.norms: Cones | None = None
        self.has_apex = False  # whether some row is defined only strictly inside the bounds
        self.kept = compiled.cache.part((type(self).__name__, relaxed))

    @property
    def scalar_rows(self) -> int:
        """How many rows come before the cones."""
        first = self.cones[0] if self.cones else self.norms
        return first.rows.start if first else self.rows.size

    @cached_property
    def _measured(self) -> Measured:
        def make() -> Measured:
            return Measured(self.rows, Rows(absolute(self.rows.matrix), np.abs(self.rows.offset)))

        return self.kept.get("measured", make, self.rows)

    def terms(self, z: Array) -> Array:
        """The size of each row's terms."""
        return self._measured.terms(z, self.compiled.layout.origin)

    @cached_property
    def curved_rows(self) -> Array:
        """Marks those that are not affine in the unknowns."""
        return absolute(self.rows.matrix) @ ~self.tape.graph.affine_entries > 0

    def inward(self, forward: Pass) -> Pass:
        """From a pass of the model to one of this program."""
        return forward

    def outward(self, forward: Pass) -> Pass:
        return forward

    def scales(self, forward: Pass, wary: bool = False) -> Scales:
        """Those of the model there.

        Args:
            wary: For a solver. An entry whose only term barely counts has a huge length, beside
                which the rest of its rows would vanish. It gets its own size instead.
        """
        scales, units = scales_at(self.compiled, forward), self.compiled.units
        if not wary:
            return scales
        near = units.near(forward.z[: scales.lengths.size])
        sizes = units.spread(np.maximum(near, units.natural))
        lengths = np.where(scales.lengths > _BARELY * sizes, sizes, scales.lengths)
        return scales._replace(lengths=lengths)

    def multipliers(
        self, forward: Pass, duals: Array, gradient: Array, bounds: Array
    ) -> Multipliers:
        """Those of the model, from the rows' own and the Lagrangian's gradient."""
        rows = self.compiled.conditions
        convex, others = duals[: rows.equality.size], duals[rows.equality.size :]
        return Multipliers(convex, bounds[: rows.n], others[: rows.dc_rows.size])

    def looseness(self, forward: Pass) -> float:
        """What it adds to the residual that the program is not quite the model."""
        return 0.0

    def snapped(self, forward: Pass) -> list[Array]:
        return []

    @cached_property
    def entries(self) -> Entries | None:
        numbers = self.tape, self.cost, self.rows.matrix
        places = self.tape.graph.pattern, self.cost != 0, pattern_of(self.rows.matrix), self.free
        entries = self.kept.get("entries", partial(entries_for, *numbers, self.free), *places)
        return entries and entries.on(*numbers)

    @property
    def hessian_size(self) -> float:
        """Its stored entries, or infinity if it cannot be formed."""
        return math.inf if self.entries is None else self.entries.hessian_places.rows.size

    def is_dense(self, entries: int) -> bool:
        """Whether the Hessian has over that many entries, and many for each unknown."""
        return self.hessian_size > max(entries, _DENSE_ROW * self.tape.n)

    def weights(self, objective: float, multipliers: Array) -> Array:
        """The Lagrangian, as weights on z."""
        weights = objective * self.cost
        self.values.vjp(multipliers, weights)
        return weights

    def gradient(self, forward: Pass, weights: Array) -> Array:
        return self.tape.gradient(forward, weights, self.backwards)


def relaxed_program(compiled: Compiled) -> SmoothProgram | None:
    """The smooth program in which integer entries are free too."""
    return smooth_program(compiled, relaxed=True)


def smooth_program(compiled: Compiled, relaxed: bool = False) -> SmoothProgram | None:
    """The program, unless it has a kink at which a minimum could lie.

    No minimum lies on a kink of h, so a Newton method meets only the smooth piece around it.
    """
    program = SmoothProgram(compiled, relaxed)
    kinked = [batch.span for batch in compiled.graph.batches if is_sharp(batch.operation)]
    if kinked:
        rising, _ = added(compiled)
        if any(rising[span].any() for span in kinked):
            return None
    return program if program.free.any() else None


def has_gradient(operation: Operation) -> bool:
    return operation.smooth or type(operation).curvature is not Operation.curvature


def is_sharp(operation: Operation) -> bool:
    """Whether it has kinks, other than the tip of a norm."""
    return operation.polyhedral or not has_gradient(operation)
