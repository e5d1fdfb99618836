"""Rows that bound the (k + 1)-th largest of some numbers, and so let k of them exceed a level."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.cache import same
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.conditions import RowKinds
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows, stack
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram


class Count(NamedTuple):
    """That row holds just where at most `most` of the `misses` are positive.

    The rows are numbered as in a `SmoothProgram`, with the convex ones first.
    """

    row: int
    most: int
    misses: Rows


def counting_rows(compiled: Compiled) -> list[Count]:
    """They add the sum of the k + 1 largest, and subtract that of the k largest."""
    graph, conditions = compiled.graph, compiled.conditions
    ranks, (matrix, offset) = np.zeros(graph.size), conditions.difference
    for batch in graph.batches:
        if isinstance(batch.operation, Max | SumLargest):
            ranks[batch.span] = getattr(batch.operation, "k", 1)
    if not (ranks > 1).any():
        return []

    def ranked(entry: int) -> Rows:
        batch = next(one for one in graph.batches if entry < one.stop)
        return batch.input.take(batch.rows_of(np.array([entry - batch.start])))

    counts = []
    sums = np.bincount(entry_rows(matrix.indptr), ranks[matrix.indices] > 0, offset.size)
    for row in np.flatnonzero((sums == 2) & ~conditions.dc_equality).tolist():
        rest = matrix[[row]]
        ranking = ranks[rest.indices] > 0
        (less, fewer), (weight, more) = sorted(zip(rest.data[ranking], rest.indices[ranking]))
        most, numbers = ranks[fewer], ranked(more)
        paired = weight == -less and most == int(most) == ranks[more] - 1
        if paired and same(numbers, ranked(fewer)):
            rest.data[ranking] = 0.0
            misses = sp.csr_array(weight * numbers.matrix + rest[[0] * numbers.size])
            rows = Rows(misses, weight * numbers.offset + offset[row])
            counts.append(Count(conditions.equality.size + row, int(most), rows))
    return counts


class CountedProgram(SmoothProgram):
    """Each such row is replaced by its misses, of which the largest are `excused`.

    So each has a multiplier of its own. An envelope of their sum would swamp the one that matters.

    Attributes:
        origins: The row of the model that each row stands for.
    """

    def __init__(self, typed: Compiled) -> None:
        rows, counts = typed.conditions, typed.derived(counting_rows)
        counts = [one for one in counts if np.isfinite(one.misses.offset).all()]
        stated = np.append(rows.convex_rows, rows.dc_rows)
        self.origins = np.delete(np.arange(stated.size), [one.row for one in counts])
        self.stated, self.counts = stated.size, []
        for row, most, misses in counts:
            self.counts.append((self.origins.size + np.arange(misses.size), most))
            self.origins = np.append(self.origins, np.full(misses.size, row))
        if counts:
            kept = np.delete(np.arange(rows.g.size), [stated[one.row] for one in counts])
            g = stack([rows.g.take(kept), *(one.misses for one in counts)], typed.graph.size)
            kinds = np.append(kept, stated[self.origins[stated.size - len(counts) :]])
            typed = typed.under(g, RowKinds(*(part[kinds] for part in rows.kinds)))
        super().__init__(typed, False)

    def excused(self, amounts: Array) -> Array:
        """An amount for each row, with the largest of each count set to zero in place."""
        for rows, most in self.counts:
            amounts[rows[np.argpartition(amounts[rows], -most)[-most:]]] = 0.0
        return amounts

    def stated_duals(self, duals: Array) -> Array:
        return np.bincount(self.origins, duals, self.stated).astype(float)
