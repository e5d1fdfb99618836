"""The same model, measured from another origin."""

from dataclasses import replace

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import absolute_times, padded

FAR = 128  # times the distances within the data
_FAR_INPUT = 16  # the same for the inputs of one maximum


def shifted(rows: Rows, origin: Array, error: float = ROUNDING) -> Rows:
    """The same rows, of z − origin. An offset that cancels to within `error` is zero."""
    offset = rows.at(origin)
    offset[np.abs(offset) <= error * absolute_times(rows.matrix, np.abs(origin))] = 0.0
    return Rows(rows.matrix, offset)


def shifted_graph(graph: Graph, x: Array, error: float = ROUNDING) -> tuple[Graph, Array]:
    """The graph measured from x, and the origin of all of z.

    A maximum or a linear map of far-off inputs is itself far off, so its output gets an origin too.
    """
    origin, batches = padded(x, graph.size), []
    for batch in graph.batches:
        rows = shifted(batch.input, origin, error)
        if batch.operation.linear and (rows.offset != batch.input.offset).any():
            origin[batch.span] = batch.operation.value(rows.offset)
            rows = Rows(rows.matrix, np.zeros(rows.size))
        elif batch.operation.drift:
            offsets = rows.offset.reshape(batch.width, batch.count)
            moved = (rows.offset != batch.input.offset).reshape(offsets.shape).any(axis=0)
            level = offsets[0] * (
                moved & (np.abs(offsets[0]) > _FAR_INPUT * np.ptp(offsets, axis=0))
            )
            origin[batch.span] = batch.operation.drift * level
            rows = Rows(rows.matrix, (offsets - level).ravel())
        batches.append(batch.reading(rows))
    return replace(graph, batches=tuple(batches)), origin
