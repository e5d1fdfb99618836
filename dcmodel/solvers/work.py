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


def block_work(compiled: Compiled) -> float:
    """The part of `factor_work` for operations with many outputs, which count as dense blocks."""
    shapes = ((b.stop - b.start, b.width) for b in compiled.graph.batches if not b.is_batched)
    return sum(float(min(shape)) ** 2 * max(shape) for shape in shapes)


def factor_work(compiled: Compiled) -> float:
    """About the least multiplications that factorise the model's optimality conditions.

    Their matrix joins each constraint and each input of an operation to the entries that it reads,
    and each input to its output.
    """
    graph, rows = compiled.graph, compiled.conditions
    readers, size, joins = [rows.convex_constraints.matrix, rows.difference.matrix], graph.size, []
    for batch in graph.batches:
        if batch.is_batched:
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
    entries = _fill(upper) + float(np.count_nonzero(~apart) + hubs.sum() ** 2 / 2)
    return block_work(compiled) + entries**2 / size


def factor_exceeds(compiled: Compiled, work: float) -> bool:
    """An ordering costs many evaluations, and the dense blocks often settle it without one."""
    return block_work(compiled) > work or compiled.structural(factor_work) > work


def _fill(upper: sp.csc_array) -> float:
    """The entries of its factor. Clarabel orders a matrix and counts them without factorising."""
    settings, size = clarabel.DefaultSettings(), upper.shape[0]
    settings.verbose = settings.equilibrate_enable = False
    settings.direct_solve_method = "qdldl"
    empty: tuple = sp.csc_array((0, size)), np.zeros(0), []
    solver = clarabel.DefaultSolver(upper, np.zeros(size), *empty, settings)
    return float(solver.get_info().linsolver.nnzL)
