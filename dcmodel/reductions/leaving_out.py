"""The model without the few inequalities that would bar Newton's method, or fill in its matrices.

Where its answer meets them all the same, that answer is the model's own.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.graph import Rows, keep_columns
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.lifting import newton_program
from dcmodel.reductions.residual import NewtonSolution
from dcmodel.reductions.smooth import SmoothProgram, has_gradient
from dcmodel.sparse import one_row
from dcmodel.subproblem.relaxed import SPARE, pressing

_WIDE = 200  # unknowns in one row, at least,
_OVER_TYPICAL = 20.0  # and this many times as many as the median row has
_FEW = 0.02  # of the rows, at most


class Core(NamedTuple):
    """The `program` of the rows that are `kept`, and those that are `left`, over the whole z.

    Attributes:
        needed: Marks the entries of that z which the program has too.
    """

    whole: Compiled
    program: SmoothProgram
    kept: Array
    left: Rows
    needed: Array

    def looks_slack(self, forward: Pass, spare: float = SPARE) -> bool:
        return not pressing(self.left, forward, spare).any()

    def inward(self, forward: Pass) -> Pass:
        return self.program.compiled.tape.forward(forward.z[: self.whole.graph.n])

    def in_whole(self, forward: Pass) -> Pass:
        return self.whole.tape.forward(forward.z[: self.whole.graph.n])

    def outward(self, found: NewtonSolution | None) -> NewtonSolution | None:
        """The same solution of the whole model, unless it violates a row that was left out."""
        if found is None:
            return None
        forward = self.in_whole(found.forward)
        if not self.looks_slack(forward, spare=0.0):
            return None
        rows, duals = self.whole.conditions, np.zeros(self.kept.size)
        duals[self.kept] = self.program.compiled.conditions.duals(found.multipliers)
        multipliers = found.multipliers._replace(
            convex_constraints=duals[rows.convex_rows],
            dc_constraints=duals[rows.dc_rows],
            of_input=partial(self._of_input, found.multipliers),
        )
        return found._replace(forward=forward, multipliers=multipliers)

    def _of_input(self, own: Multipliers, entry: int) -> Array | None:
        if self.needed[entry]:
            return own.of_input(int(np.count_nonzero(self.needed[:entry])))
        return self.whole.graph.no_input(entry)


def core_of(typed: Compiled) -> Core | None:
    rows = typed.conditions
    cones = any(isinstance(batch.operation, LargestEigenvalues) for batch in typed.graph.batches)
    if rows.has_twins or rows.h.matrix.nnz or not (cones or typed.graph.n >= _WIDE):
        return None
    optional = ~rows.kinds.equality & ~rows.kinds.domain & np.isfinite(rows.g.offset)
    if not (dear := _wide(typed, optional) | _convex_cones(typed, optional)).any():
        return None
    program = newton_program(without(typed, dear))
    left = rows.g.take(np.flatnonzero(dear))
    left.offset[rows.kinds.dc[dear]] -= rows.h.offset[dear[rows.kinds.dc]]
    needed = _needed(typed, typed.g, rows.g.take(np.flatnonzero(~dear)))
    return None if program is None else Core(typed, program, ~dear, left, needed)


def _wide(typed: Compiled, optional: Array) -> Array:
    """Marks the few rows that would fill in a sparse matrix."""
    rows, n = typed.conditions, typed.graph.n
    stated = np.append(rows.convex_rows, rows.dc_rows)
    if n < _WIDE or _FEW * stated.size < 1:
        return optional & False
    widths, barring = typed.graph.reach_of(rows.g), np.zeros(typed.graph.size, dtype=bool)
    for batch in typed.graph.batches:  # A cone counts as reading all unknowns.
        barring[batch.span] = not (has_gradient(batch.operation) or batch.operation.polyhedral)
    widths[(rows.g.matrix != 0) @ barring] = n
    wide = optional & (widths >= max(_WIDE, _OVER_TYPICAL * np.median(widths[stated])))
    return wide & (wide.sum() <= _FEW * stated.size)


def _convex_cones(typed: Compiled, optional: Array) -> Array:
    """Marks the cones if all are convex. Without them, Newton's method needs no room inside."""
    rows, in_cone = typed.conditions, np.zeros(typed.graph.size, dtype=bool)
    for batch in typed.graph.batches:
        in_cone[batch.span] = isinstance(batch.operation, LargestEigenvalues)
    if not in_cone.any() or typed.g[in_cone].any():
        return optional & False
    cones = (rows.g.matrix != 0) @ in_cone
    return cones & (optional & ~rows.kinds.dc)[cones].all()


def without(typed: Compiled, dear: Array) -> Compiled:
    """The model that lacks these rows."""
    rows, kept = typed.conditions, np.flatnonzero(~dear)
    g, h = rows.g.take(kept), rows.h.take(np.flatnonzero(~dear[rows.kinds.dc]))
    return restated(typed, typed.g, g, h, RowKinds(*(part[kept] for part in rows.kinds)))


def _needed(typed: Compiled, cost: Array, g: Rows) -> Array:
    return typed.graph.needed_by(np.append(g.matrix.indices, np.flatnonzero(cost)))


def restated(typed: Compiled, cost: Array, g: Rows, h: Rows, kinds: RowKinds) -> Compiled:
    """Another objective and other rows, with only the operations that those still need."""
    rows = typed.conditions
    needed = _needed(typed, cost, g)
    g, h = keep_columns(g, needed), keep_columns(h, needed)
    objective, nothing = (
        Rows(one_row(weights[needed]), np.array([offset]))
        for weights, offset in zip((cost, typed.h), typed.offsets)
    )
    conditions = ConditionRows(g, h, kinds, rows.names, rows.n, rows.integers)
    graph = typed.graph.restricted(needed)
    return Compiled(
        typed.layout, typed.groups, graph, objective, nothing, conditions, typed.sense, True
    )
