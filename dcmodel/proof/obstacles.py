"""Why a model has no finite bound."""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.oracles.local_split import polarity
from dcmodel.proof.intervals import Box, all_rows
from dcmodel.records import Array

_LISTED = 3


def obstacle(compiled: Compiled, box: Box, names: Array) -> str:
    """Name the variables that a nonconvex term needs bounds on, or else that term."""
    graph, open_ended = compiled.graph, ~np.isfinite(box.high - box.low)
    _, falling = polarity(compiled, all_rows(compiled))
    at_fault, operations = np.zeros(graph.size, dtype=bool), []
    for batch in graph.batches:
        operation = batch.operation
        if not operation.linear:
            at_fault[batch.span] = open_ended[batch.span] & (
                falling[batch.span] | (not operation.convex)
            )
        if at_fault[batch.span].any():
            operations.append(getattr(operation, "name", type(operation).__name__))
    needed = np.zeros(graph.size, dtype=bool)
    for batch in reversed(graph.batches):
        if (at_fault | needed)[batch.span].any():
            needed[batch.input.matrix.indices] = True
    entries = np.flatnonzero((needed & open_ended)[: graph.n])
    variables = list(dict.fromkeys(names[entries].tolist()))[:_LISTED]
    if variables:
        return f"There is no finite bound without bounds on {', '.join(variables)}."
    if operations:
        return f"There is no finite bound, as the operation {operations[0]} has none on this box."
    return ""
