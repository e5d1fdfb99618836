"""The model without the rows that allow only separate points or faces, which get a price instead.

No small step leads from one of those to another, so a local method keeps to that of its start.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy import optimize

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.conditions import RowKinds
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Graph, Rows, stack
from dcmodel.evaluation.ranges import Box, box_of, narrow_output, require
from dcmodel.records import Array
from dcmodel.reductions.leaving_out import restated
from dcmodel.subproblem.conic.program import picks

_SAME = 1e-6  # of the distance between the values
_SETTLED = 1e-2  # the same for an entry that has come to one of them
_ON_BOUND = 1e-3  # of its length, for a factor that has as good as vanished
_FAR = 1e3  # lengths, at which a V is straight
_NODES = 100  # of branch and bound
_FEW = 8  # such rows, or terms in them. Below that, the restarts try enough of their combinations.


@dataclass(frozen=True)
class Hull:
    """Each of the `rows` is positive except where it holds, as in a complementarity.

    Attributes:
        factors: They make each row about 1 where it is far from holding.
        entries: Those that keep between `low` and `high` in the place of the rows.
    """

    typed: Compiled
    rows: Array
    factors: Array
    entries: Array
    low: Array
    high: Array

    def vertex(self, x: Array, rng: np.random.Generator) -> Array:
        """A point near x that favours no choice by design."""
        return x

    def is_settled(self, x: Array) -> bool:
        matrix, offset = self.typed.conditions.g.take(self.rows)
        return bool(
            (self.factors * (matrix @ self.typed.tape.forward(x).z + offset) <= _ON_BOUND**2).all()
        )

    def rounded(self, x: Array, seconds: float) -> Array:
        return x

    def pinned(self, x: Array) -> "Hull | None":
        """With the factors held at zero that an interior method has left just beside it."""
        typed, rows, tape = self.typed, self.typed.conditions, self.typed.tape
        weights = self.factors @ rows.g.take(self.rows).matrix
        slopes = tape.gradient(tape.forward(x), weights, tape.reaching(weights))
        ends = np.where(slopes > 0, rows.lower, rows.upper)
        near = np.abs(x - ends) <= _ON_BOUND * typed.units.spread(typed.units.near(x))
        entries = np.flatnonzero(near & (slopes != 0))
        return replace(self, entries=entries, low=ends[entries], high=ends[entries])

    def model(self, push: float) -> Compiled:
        """With a penalty, which is `push` if all rows are far from holding."""
        typed, prices = self.typed, self.factors @ self.typed.conditions.g.take(self.rows).matrix
        cost = typed.g + push / self.rows.size * prices
        return with_bounds_for(typed, cost, self.rows, self.entries, self.low, self.high)


def with_bounds_for(
    typed: Compiled, cost: Array, dropped: Array, entries: Array, low: Array, high: Array
) -> Compiled:
    """The model of this cost, with bounds on some entries in the place of some nonconvex rows."""
    rows, size = typed.conditions, typed.graph.size
    kept = np.setdiff1d(np.arange(rows.g.size), dropped)
    ends = picks(entries, size, -1.0, low), picks(entries, size, 1.0, -high)
    sources = np.append(kept, np.resize(dropped, 2 * entries.size))
    kinds = RowKinds(*(part[sources] for part in rows.kinds))
    for flags in kinds.equality, kinds.domain, kinds.dc:
        flags[kept.size :] = False
    h = rows.h.take(np.flatnonzero(~np.isin(np.flatnonzero(rows.kinds.dc), dropped)))
    return restated(typed, cost, stack([rows.g.take(kept), *ends], size), h, kinds)


@dataclass(frozen=True)
class TwoValued(Hull):
    """Each row allows its entry only the values `low` and `high`."""

    def pinned(self, x: Array) -> None:
        return None

    def vertex(self, x: Array, rng: np.random.Generator) -> Array:
        return self.at(x, rng.random(self.entries.size) < 0.5)

    def at(self, x: Array, is_high: Array) -> Array:
        x = x.copy()
        x[self.entries] = np.where(is_high, self.high, self.low)
        return x

    def _shares(self, x: Array) -> Array:
        return (x[self.entries] - self.low) / (self.high - self.low)

    def is_settled(self, x: Array) -> bool:
        return bool((np.abs(self._shares(x) - 0.5) >= 0.5 - _SETTLED).all())

    def rounded(self, x: Array, seconds: float) -> Array:
        """The nearest vertex that meets the linear constraints, if a short search finds one."""
        typed, rows, shares = self.typed, self.typed.conditions, self._shares(x)
        curved = abs(rows.convex_constraints.matrix) @ ~typed.graph.affine_entries > 0
        linear = rows.convex_constraints.take(np.flatnonzero(~curved))
        if not linear.size or not seconds > 0:
            return self.at(x, shares > 0.5)
        # The unknowns are the moves from the lowest vertex, in units that make ours 0 or 1.
        lowest, whole = self.at(x, np.zeros(shares.size, dtype=bool)), np.zeros(x.size, dtype=bool)
        units, cost = np.ones(x.size), np.zeros(x.size)
        lower, upper = rows.lower - lowest, rows.upper - lowest
        units[self.entries], cost[self.entries] = self.high - self.low, 1 - 2 * shares
        lower[self.entries], upper[self.entries], whole[self.entries] = 0.0, 1.0, True
        slopes = typed.graph.push(linear.matrix, sp.diags_array(units, format="csr"))
        room = -(linear.matrix @ typed.tape.forward(lowest).z + linear.offset)
        found = optimize.milp(
            cost,
            integrality=whole,
            bounds=(lower, upper),
            constraints=(slopes, np.where(rows.equality[~curved], room, -np.inf), room),
            options={"node_limit": _NODES, "time_limit": seconds},
        )
        if found.x is None:
            return self.at(x, shares > 0.5)
        return self.at(x, found.x[self.entries] > 0.5)


def _fewest(typed: Compiled) -> int:
    """Under a semidefinite cone, Newton's method cannot take even one such row."""
    cones = any(isinstance(one.operation, LargestEigenvalues) for one in typed.graph.batches)
    return 1 if cones else _FEW


def may_relax(typed: Compiled) -> bool:
    rows = typed.conditions
    return not (rows.has_twins or rows.h.matrix.nnz or rows.integers.size or typed.graph.opaque)


def hull_of(typed: Compiled) -> Hull | None:
    rows = typed.conditions
    if rows.difference.matrix.nnz < _fewest(typed) or not may_relax(typed):
        return None
    box, linear = box_of(typed.graph, rows.lower, rows.upper), rows.convex_constraints
    with np.errstate(all="ignore"):  # A sum of 1 may be all that keeps an entry below that.
        require(box, linear, np.where(rows.equality, 0.0, -np.inf), np.zeros(linear.size))
        return _two_valued(typed, box) or _touching(typed, box)


def _two_valued(typed: Compiled, box: Box) -> TwoValued | None:
    if (entries := typed.structural(lone_unknowns)).max() < 0:
        return None
    rows, (low, high, between) = typed.conditions, roots_of(typed, entries)
    lower, upper, near = box.low[entries], box.high[entries], _SAME * (high - low)
    allowed = (entries >= 0) & (lower <= low + near) & (upper >= high - near)
    confined = (between > 0) & (lower >= low - near) & (upper <= high + near)
    if (two := allowed & (rows.dc_equality | confined)).sum() < _fewest(typed):
        return None
    return TwoValued(typed, rows.dc_rows[two], 1 / between[two], entries[two], low[two], high[two])


def _touching(typed: Compiled, box: Box) -> Hull | None:
    for batch in typed.graph.batches:
        if not batch.operation.linear:
            narrow_output(box, batch)
    rows, (low, high) = typed.conditions, box.of(typed.conditions.difference)
    sizes = np.minimum(high, typed.dc_constraints.sizes(typed.typical(typed.units.natural)))
    touching = (np.abs(low) < _SAME * sizes) & ~rows.dc_domain
    if rows.difference.take(np.flatnonzero(touching)).matrix.nnz < _fewest(typed):
        return None
    return Hull(
        typed,
        rows.dc_rows[touching],
        1 / sizes[touching],
        np.zeros(0, dtype=np.intp),
        *np.zeros((2, 0)),
    )


def lone_unknowns(typed: Compiled) -> Array:
    """For each nonconvex row, the one unknown that it reads, or else −1."""
    graph = typed.graph
    first, last = np.arange(graph.size), np.arange(graph.size)
    for batch in graph.batches:
        least, most = _span(batch.input, first, last, graph)
        alone = batch.is_batched
        first[batch.span] = least.reshape(batch.width, -1).min(axis=0) if alone else 0
        last[batch.span] = most.reshape(batch.width, -1).max(axis=0) if alone else graph.n
    least, most = _span(typed.conditions.difference, first, last, graph)
    return np.where(least == most, least, -1)


def _span(rows: Rows, first: Array, last: Array, graph: Graph) -> tuple[Array, Array]:
    """The first and the last unknown that each row reads, given those of each entry of z."""
    owner, read = entry_rows(rows.matrix.indptr), rows.matrix.indices
    least, most = np.full(rows.size, graph.n), np.full(rows.size, -1)
    np.minimum.at(least, owner, first[read])
    np.maximum.at(most, owner, last[read])
    return least, most


def roots_of(typed: Compiled, entries: Array) -> Array:
    """Those of each row, if it is a parabola or a V in its entry, and its value between them."""
    lengths, found = typed.units.spread(typed.units.natural), np.full((3, entries.size), np.nan)

    def values(own: Array) -> Array:
        x = lengths.copy()
        x[entries[entries >= 0]] = np.nan_to_num(own[entries >= 0])
        return typed.dc_constraints.values(typed.tape.forward(x).z)

    def along_arm(far: Array) -> Array:
        near, further = values(far), values(2 * far)
        return far - far * near / (further - near)

    with np.errstate(all="ignore"):
        step = lengths[entries]
        left, middle, right = (values(side * step) for side in (-1, 0, 1))
        bend = ((left + right) / 2 - middle) / step**2
        centre = (left - right) / (4 * step * bend)
        radius = np.sqrt(centre**2 - middle / bend)
        arms = along_arm(-_FAR * step), along_arm(_FAR * step)
        for low, high in arms, (centre - radius, centre + radius):
            between = values((low + high) / 2)
            fits = np.maximum(abs(values(low)), abs(values(high))) < _SAME * abs(between)
            found = np.where(fits & (low < high), [low, high, between], found)
    return found
