"""Sorts the entries of x into groups that share a scale.

A variable is one group, unless its coefficients show entries in very different units, as the
columns of raw data are. Then it has a group for each of those units.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.evaluation.atoms.products import MatMul
from dcmodel.evaluation.conditions import ConditionRows
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.records import Array
from dcmodel.sparse import csr

_OCTAVES = 3  # from one unit to the next
_ALIKE = 6  # octaves, within which all entries count as in one unit
# The weights of weak evidence, beside a coefficient's: a bare variable, and the width of a box.
_BARE = 0.01
_WIDTH = 0.1
_ROUNDS = 4  # in which the constraints' own units are worked out
# Coefficients of one batch, in all and for each entry, beyond which more would tell nothing new.
_SAMPLE = 50_000
_SAMPLE_EACH = 16


@dataclass(frozen=True)
class Groups:
    """A partition of the entries of x.

    Attributes:
        labels: Each entry's group.
        order: The entries, group by group, or None if they are in that order already.
        starts: Where each group begins in that order.
        units: For each group, the power of two at which its coefficients are like the others'.
    """

    labels: Array
    order: Array | None
    starts: Array
    units: Array

    def _sorted(self, x: Array) -> Array:
        return x if self.order is None else x[self.order]

    def largest(self, x: Array) -> Array:
        return np.maximum.reduceat(np.abs(self._sorted(x)), self.starts)

    def total(self, x: Array) -> Array:
        return np.add.reduceat(self._sorted(x), self.starts)

    def spread(self, values: Array) -> Array:
        """A value for each entry, from one for each group."""
        return values[self.labels]

    @cached_property
    def uniform(self) -> bool:
        return bool((self.units == 1).all())

    @cached_property
    def _factors(self) -> Array:
        """The unit of each entry of x, and a last one for all the rest of z."""
        return np.append(self.spread(self.units), 1.0)

    def unscaled(self) -> "Groups":
        """Those of x divided by its units."""
        return self if self.uniform else replace(self, units=np.ones(self.units.size))

    def in_units(self, rows: Rows) -> Rows:
        """The same rows, of x divided by its units."""
        matrix = rows.matrix
        if self.uniform or not np.count_nonzero(matrix.indices < self.labels.size):
            return rows
        data = matrix.data * self._factors.take(matrix.indices, mode="clip")
        return Rows._make((csr(data, matrix.indices, matrix.indptr, matrix.shape), rows.offset))

    def graph_in_units(self, graph: Graph) -> Graph:
        if self.uniform:
            return graph
        batches = (batch.reading(self.in_units(batch.input)) for batch in graph.batches)
        return Graph(graph.n, graph.size, tuple(batches))


def groups_of(graph: Graph, conditions: ConditionRows, layout: Layout) -> Groups:
    variables = np.arange(layout.starts.size).repeat(layout.lengths)
    octaves, known = _octaves(graph, conditions)
    if not known.any() or np.ptp(octaves[known]) <= _ALIKE:
        return Groups(variables, None, layout.starts, np.ones(layout.starts.size))
    counts = np.bincount(variables, known)
    means = np.bincount(variables, octaves * known) / np.maximum(counts, 1)
    octaves = np.where(known, octaves, means[variables])
    widths = np.maximum.reduceat(octaves, layout.starts) - np.minimum.reduceat(
        octaves, layout.starts
    )
    octaves = np.where((widths > _OCTAVES)[variables], octaves, means[variables])
    steps = np.round(octaves / _OCTAVES).astype(np.intp)
    keys = variables * (np.ptp(steps) + 1) + steps - steps.min()
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(labels, kind="stable")
    starts = labels[order].searchsorted(np.arange(firsts.size))
    return Groups(labels, order, starts, np.ldexp(1.0, _OCTAVES * steps[firsts]))


def _octaves(graph: Graph, conditions: ConditionRows) -> tuple[Array, Array]:
    """For each entry, log₂ of the length that its coefficients suggest, and whether any do."""
    n = graph.n
    sums, weights = np.zeros((2, n))

    def vote(entries: Array, sizes: Array, weight: Array) -> None:
        sums[:] -= np.bincount(entries, weight * np.log2(sizes), n)
        weights[:] += np.bincount(entries, weight, n)

    for batch in graph.batches:
        matrix, operation = batch.input.matrix, batch.operation
        stride = matrix.nnz // max(_SAMPLE, _SAMPLE_EACH * n) + 1
        stored = np.arange(0, matrix.nnz, stride + (stride > 1 and stride % 2 == 0))
        stored = stored[matrix.indices[stored] < n]
        entries, sizes = matrix.indices[stored], np.abs(matrix.data[stored])
        weight = np.where(sizes == 1, _BARE, 1.0)
        if isinstance(operation, MatMul):
            height, gains = len(operation.dense), np.resize(operation.column_gains, batch.width)
            gains = gains[entry_rows(matrix.indptr)[stored]]
            sizes, weight = sizes * np.where(gains > 0, gains, 1.0), height * (gains > 0)
        vote(entries, sizes, weight)
    sizes = np.abs(conditions.slope[conditions.bound_rows])
    if np.count_nonzero(sizes != 1):
        vote(conditions.entry[conditions.bound_rows], sizes, 1.0 * (sizes != 1))
    width = conditions.upper - conditions.lower
    boxed = ((width > 0) & np.isfinite(width)).nonzero()[0]
    vote(boxed, 1 / width[boxed], np.full(boxed.size, _WIDTH))

    # A constraint may be in any unit, so it tells only how its own entries compare.
    matrix = conditions.constraints.matrix
    on_x, height = matrix.indices < n, matrix.shape[0]
    rows, entries, data = entry_rows(matrix.indptr)[on_x], matrix.indices[on_x], matrix.data[on_x]
    counts = np.bincount(rows, minlength=height)
    shared = (counts[rows] > 1) & (data != 0)
    rows, entries, logs = rows[shared], entries[shared], np.log2(np.abs(data[shared]))
    weight = np.where(logs == 0, _BARE, 1.0)
    total = weights + np.bincount(entries, weight, n)
    octaves = sums / np.where(weights > 0, weights, 1.0)
    counts, known, total = np.maximum(counts, 1), total > 0, np.where(total > 0, total, 1.0)
    for _ in range(_ROUNDS if rows.size else 0):
        levels = np.bincount(rows, logs + octaves[entries], height) / counts
        octaves = (sums + np.bincount(entries, weight * (levels[rows] - logs), n)) / total
    return octaves, known
