"""What one step costs a solver that factorises, beside one that only evaluates the model."""

import clarabel
import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.form import entry_rows

_HUB = 200  # neighbours. Ordering many such takes quadratic time, so they count as a dense block.
_OVERHEAD = 100_000  # multiplications, which take as long as the calls of one evaluation


def evaluation_work(compiled: Compiled) -> float:
    return _OVERHEAD + compiled.graph.work + compiled.conditions.g.matrix.nnz


def jacobian_work(compiled: Compiled) -> float:
    """At most how many derivatives the inputs of all operations have, which a Hessian needs."""
    graph = compiled.graph
    return float(sum(graph.reach_of(batch.input).sum() for batch in graph.batches))


def factor_work(compiled: Compiled) -> float:
    """About the least multiplications that factorise the model's optimality conditions.

    Their matrix joins each constraint and each input of an operation to the entries that it reads,
    and each input to its output. An operation with many outputs counts as a dense block.
    """
    graph, rows = compiled.graph, compiled.conditions
    readers, size, blocks = (
        [rows.convex_constraints.matrix, rows.difference.matrix],
        graph.size,
        0.0,
    )
    joins = []
    for batch in graph.batches:
        if (outputs := batch.stop - batch.start) > batch.count:
            blocks += float(min(outputs, batch.width)) ** 2 * max(outputs, batch.width)
        else:
            inputs = size + np.arange(batch.input.size)
            joins.append((batch.start + (inputs - size) % batch.count, inputs))
        matrix = batch.input.matrix
        joins.append((matrix.indices, size + entry_rows(matrix.indptr)))
        size += batch.input.size
    for matrix in readers:
        joins.append((matrix.indices, size + entry_rows(matrix.indptr)))
        size += matrix.shape[0]
    left, right = map(np.concatenate, zip(*joins))
    hubs = np.bincount(np.append(left, right), minlength=size) > _HUB
    apart = ~(hubs[left] | hubs[right])
    upper = sp.csc_array((np.ones(apart.sum()), (left[apart], right[apart])), (size, size))
    return (
        blocks + (_fill(upper) + float(np.count_nonzero(~apart) + hubs.sum() ** 2 / 2)) ** 2 / size
    )


def _fill(upper: sp.csc_array) -> float:
    """The entries of its factor. Clarabel orders a matrix and counts them without factorising."""
    settings, size = clarabel.DefaultSettings(), upper.shape[0]
    settings.verbose = settings.equilibrate_enable = False
    settings.direct_solve_method = "qdldl"
    empty: tuple = sp.csc_array((0, size)), np.zeros(0), []
    solver = clarabel.DefaultSolver(upper, np.zeros(size), *empty, settings)
    return float(solver.get_info().linsolver.nnzL)
