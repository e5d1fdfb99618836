"""The model in which constraints may give way, and whose objective is how far they do."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.graph import Graph, Rows, stack
from dcmodel.records import Array
from dcmodel.scaling.groups import groups_of
from dcmodel.sparse import absolute_times, csr, one_row


def yielding(compiled: Compiled, equalities: bool) -> Array:
    """The conditions that a modeller could relax: not a domain, a sign or a yes-or-no choice."""
    rows, kinds = compiled.conditions, compiled.conditions.kinds
    firm = kinds.domain | (kinds.equality & (not equalities)) | np.isinf(rows.g.offset)
    bounds = rows.bound_rows[~kinds.equality[rows.bound_rows]]
    entries = rows.entry[bounds]
    levels = compiled.layout.origin[entries] - rows.g.offset[bounds] / rows.slope[bounds]
    binary = np.isin(entries, rows.integers) & (levels == 1)
    # A user's function is promised that it is never called outside the bounds.
    firm[bounds] |= (levels == 0) | binary | compiled.graph.opaque
    return np.unique(kinds.condition[~firm])


class Elastic:
    """Each of these conditions of a typed model gets an unknown move, which follows x.

    Attributes:
        sizes: Of each condition's terms. A move is a share of that.
    """

    def __init__(self, model: Compiled, conditions: Array) -> None:
        self.model, self.conditions = model, conditions
        stated, n, count = model.conditions, model.graph.n, conditions.size
        kinds, size = stated.kinds, model.graph.size + count
        moves = np.isin(kinds.condition, conditions) & np.isfinite(stated.g.offset)
        self.rows = np.flatnonzero(moves)
        self.owners = conditions.searchsorted(kinds.condition[self.rows])
        matrix, offset = stated.g.take(self.rows)
        typical = model.typical(model.units.natural, np.ones(model.graph.size))
        terms = np.where(offset != 0, np.abs(offset), absolute_times(matrix, typical))
        self.sizes = np.bincount(self.owners, terms) / np.bincount(self.owners)
        self.sizes[~(np.isfinite(self.sizes) & (self.sizes > 0))] = 1.0

        def widened(rows: Rows) -> Rows:
            data, columns, pointers = rows.matrix.data, rows.matrix.indices, rows.matrix.indptr
            columns = columns + count * (columns >= n)
            return Rows(csr(data, columns, pointers, (rows.size, size)), rows.offset)

        places = self.rows, n + self.owners
        room = sp.csr_array((self.sizes[self.owners], places), shape=(moves.size, size))
        (matrix, offset), both = widened(stated.g), np.flatnonzero(moves & kinds.equality)
        sides = Rows(matrix - room, offset), Rows(-matrix - room, -offset).take(both)
        signs = Rows(-sp.eye_array(count, size, k=n, format="csr"), np.zeros(count))
        source = np.concatenate([np.arange(moves.size), both, self.rows[:1].repeat(count)])
        own = np.arange(source.size) < source.size - count
        kinds = RowKinds(
            kinds.condition[source],
            (kinds.equality & ~moves)[source] & own,
            kinds.domain[source] & own,
            kinds.dc[source] & own,
            np.full(source.size, -1),
        )
        batches = (
            replace(b, input=widened(b.input), start=b.start + count, stop=b.stop + count)
            for b in model.graph.batches
        )
        graph, layout = Graph(n + count, size, tuple(batches)), model.layout.extended(count)
        g, h = stack([*sides, signs], size), Rows.zeros(int(kinds.dc.sum()), size)
        rows = ConditionRows(g, h, kinds, stated.names, graph.n, stated.integers)
        total = Rows(one_row(-np.ones(count) @ signs.matrix), np.zeros(1))
        groups = groups_of(graph, rows, layout)
        self.compiled = Compiled(layout, groups, graph, total, Rows.zeros(1, size), rows, 1.0, True)

    def moves(self, x: Array) -> Array:
        """By how much each condition fails, in its own units, at a point of either model."""
        z = self.model.tape.forward(x[: self.model.graph.n]).z
        moves = np.zeros(self.conditions.size)
        np.fmax.at(moves, self.owners, self.model.conditions.violations(z)[self.rows])
        return moves

    def inward(self, x: Array) -> Array:
        return np.append(x, np.nan_to_num(self.moves(x) / self.sizes, posinf=1.0))


def loosened(compiled: Compiled) -> Elastic | None:
    """The inequalities give way, or else the equalities."""
    sets = (yielding(compiled, equalities) for equalities in (False, True))
    return next((Elastic(compiled, one) for one in sets if one.size), None)
