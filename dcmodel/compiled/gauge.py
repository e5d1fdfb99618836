"""The origin and the units of an earlier solve, which a re-solve keeps while the data stays near.

Finding them costs more than the few Newton steps that follow a small change of the parameters.
"""

from functools import cached_property

import numpy as np

from dcmodel.cache import same
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import ConditionRows
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import absolute_times

_NEAR = 0.5  # of a coefficient, or for an offset, of its row's terms at the model's own lengths


class Gauge:
    """A compiled model, with the numbers from which its scales were read.

    Each change is measured from these, so that many small ones cannot add up unnoticed.
    """

    def __init__(self, compiled: Compiled, graph: Graph, conditions: ConditionRows) -> None:
        self.compiled, self.graph = compiled, graph
        self.rows = _rows_of(graph, conditions)

    @cached_property
    def _rooms(self) -> list[Array]:
        sizes = self.compiled.typical(self.compiled.units.cautious)
        return [_NEAR * absolute_times(rows.matrix, sizes) for rows in self.rows]

    def fits(self, graph: Graph, conditions: ConditionRows) -> bool:
        pairs = zip(graph.batches, self.graph.batches)
        if any(new.operation is not old.operation for new, old in pairs):
            return False
        with np.errstate(all="ignore"):
            return all(map(_is_near, _rows_of(graph, conditions), self.rows, self._rooms))


def _rows_of(graph: Graph, conditions: ConditionRows) -> list[Rows]:
    return [conditions.g, conditions.h, *(batch.input for batch in graph.batches)]


def _is_near(new: Rows, old: Rows, room: Array) -> bool:
    a, b = new.matrix, old.matrix
    if not (a is b or same((a.indptr, a.indices), (b.indptr, b.indices))):
        return False
    return _within(a.data, b.data, None) and _within(new.offset, old.offset, room)


def _within(new: Array, old: Array, room: Array | None) -> bool:
    """An infinite bound that stays so has not moved."""
    if new is old:
        return True
    return not np.count_nonzero(np.abs(new - old) > (_NEAR * np.abs(old) if room is None else room))
