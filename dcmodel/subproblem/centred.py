"""The same subproblem with the step from a point as its unknown.

A solver's error is relative to the size of its unknown. Where the atoms' inputs are small
differences of large numbers, that error can exceed the whole objective.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.graph import Graph, Rows, stack
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes, row_sizes
from dcmodel.scaling.shift import shifted, shifted_graph
from dcmodel.scaling.steps import step_lengths
from dcmodel.scaling.units import StepUnits
from dcmodel.sparse import one_row
from dcmodel.subproblem.convex import ConvexSubproblem, DCConstraints, Linearised, Request

_SHORTEST = 1e-9  # a length, relative to the entry itself, below which steps are lost in rounding
NO_ENTRIES = np.zeros(0, dtype=np.intp)


def centred(
    subproblem: ConvexSubproblem, request: Request, centre: Array
) -> tuple[ConvexSubproblem, Request]:
    """The subproblem in x − centre. Its multipliers are those of the original."""
    graph, origin = shifted_graph(subproblem.graph, centre, error=0.0)
    convex_constraints, sums = shifted(subproblem.convex_constraints, origin), []
    dc_constraints = linearised = None
    if subproblem.dc_constraints is not None and request.linearised is not None:
        (matrix, offset), rows, columns, _ = subproblem.dc_constraints
        slopes = sp.csr_array((request.linearised.slopes, (rows, columns)), matrix.shape)
        sums = [shifted(Rows(matrix - slopes, offset - request.linearised.offsets), origin)]
        dc_constraints, linearised = penalised_rows(graph, sums[0])
    cost = subproblem.cost.copy()
    cost[: subproblem.n] -= request.linear_term() - request.prox * centre
    sums += [convex_constraints, Rows(one_row(cost), np.zeros(1))]
    nowhere = np.zeros(subproblem.n)
    sizes = subproblem.units.spread(subproblem.units.near(centre))
    lengths = step_lengths(graph, Tape(graph).forward(nowhere).z, stack(sums, graph.size), sizes)
    width = subproblem.upper - subproblem.lower
    lengths = np.minimum(lengths, np.where(width > 0, width, np.inf))
    units = StepUnits(np.maximum(lengths, _SHORTEST * np.abs(centre)))
    lower, upper = subproblem.lower - centre, subproblem.upper - centre
    step = ConvexSubproblem(
        graph,
        cost,
        lower,
        upper,
        convex_constraints,
        subproblem.equality,
        dc_constraints,
        units,
        subproblem.integers,
    )
    return step, replace(request, w=nowhere, near=nowhere, linearised=linearised, memory={})


def penalised_rows(graph: Graph, rows: Rows) -> tuple[DCConstraints, Linearised]:
    """Penalised convex rows, as DC constraints with nothing left to linearise."""
    dc_constraints = DCConstraints(rows, NO_ENTRIES, NO_ENTRIES, partial(_sizes, graph, rows))
    return dc_constraints, Linearised(np.zeros(0), np.zeros(rows.size))


def _sizes(graph: Graph, rows: Rows, x_sizes: Array) -> Array:
    sizes = row_sizes(rows, magnitudes(graph, x_sizes).z)
    return np.where(sizes > 0, sizes, 1.0)
