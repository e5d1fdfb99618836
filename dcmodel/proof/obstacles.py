"""Why a model has no finite bound."""

from typing import Any

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import polarity
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.intervals import all_rows
from dcmodel.records import Array

_LISTED = 3


def variables_behind(compiled: Compiled, outputs: Array, among: Array) -> Array:
    """The marked entries of x on which the marked outputs of nonlinear operations depend."""
    needed = np.zeros(compiled.graph.size, dtype=bool)
    for batch in reversed(compiled.graph.batches):
        if needed[batch.span].any() or (outputs[batch.span].any() and not batch.operation.linear):
            needed[batch.input.matrix.indices] = True
    return np.flatnonzero((needed & among)[: compiled.graph.n])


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
    entries = variables_behind(compiled, at_fault, open_ended)
    variables = list(dict.fromkeys(names[entries].tolist()))[:_LISTED]
    if variables:
        return f"There is no finite bound without bounds on {', '.join(variables)}."
    if operations:
        return f"There is no finite bound, as the operation {operations[0]} has none on this box."
    return ""


def opaque_functions(compiled: Compiled) -> str:
    """Name the user's own functions, if there are any."""
    operations: list[Any] = [batch.operation for batch in compiled.graph.batches]
    names = ", ".join(sorted({one.name for one in operations if one.opaque}))
    return names and f"prove cannot bound a function from dc.function, such as {names}."
