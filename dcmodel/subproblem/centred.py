"""The same subproblem with the step from a point as its unknown.

A solver's error is relative to the size of its unknown. Where the atoms' inputs are small
differences of large numbers, that error can exceed the whole objective.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.magnitudes import magnitudes, row_sizes
from dcmodel.evaluation.shift import shifted, shifted_graph
from dcmodel.evaluation.steps import step_lengths
from dcmodel.evaluation.tape import Tape
from dcmodel.evaluation.units import StepUnits
from dcmodel.records import Array
from dcmodel.subproblem.spec import Linearised, Relaxed, Request, Spec

_SHORTEST = 1e-9  # a length, relative to the entry itself, below which steps are lost in rounding
NO_ENTRIES = np.zeros(0, dtype=np.intp)


def centred(spec: Spec, request: Request, centre: Array) -> tuple[Spec, Request]:
    """The subproblem in x − centre. Its multipliers are those of the original."""
    graph, origin = shifted_graph(spec.graph, centre, error=0.0)
    hard, sums = shifted(spec.hard, origin), []
    relaxed = linearised = None
    if spec.relaxed is not None and request.linearised is not None:
        (matrix, offset), rows, columns, _ = spec.relaxed
        slopes = sp.csr_array((request.linearised.slopes, (rows, columns)), matrix.shape)
        sums = [shifted(Rows(matrix - slopes, offset - request.linearised.offsets), origin)]
        relaxed, linearised = penalised_rows(graph, sums[0])
    cost = spec.cost.copy()
    cost[: spec.n] -= request.pull() - request.prox * centre
    sums += [hard, Rows(sp.csr_array(cost[None]), np.zeros(1))]
    nowhere = np.zeros(spec.n)
    sizes = spec.units.spread(spec.units.near(centre))
    lengths = step_lengths(graph, Tape(graph).forward(nowhere).z, sums, sizes)
    width = spec.upper - spec.lower
    lengths = np.minimum(lengths, np.where(width > 0, width, np.inf))
    units = StepUnits(np.maximum(lengths, _SHORTEST * np.abs(centre)))
    lower, upper = spec.lower - centre, spec.upper - centre
    step = Spec(graph, cost, lower, upper, hard, spec.equality, relaxed, units, spec.integers)
    return step, replace(request, w=nowhere, near=nowhere, linearised=linearised, memory={})


def penalised_rows(graph: Graph, rows: Rows) -> tuple[Relaxed, Linearised]:
    """Convex rows whose violations are priced, as DC constraints with nothing left to linearise."""
    relaxed = Relaxed(rows, NO_ENTRIES, NO_ENTRIES, partial(_sizes, graph, rows))
    return relaxed, Linearised(np.zeros(0), np.zeros(rows.size))


def _sizes(graph: Graph, rows: Rows, x_sizes: Array) -> Array:
    sizes = row_sizes(rows, magnitudes(graph, x_sizes).z)
    return np.where(sizes > 0, sizes, 1.0)
