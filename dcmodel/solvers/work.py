"""What one step costs a solver that factorises, beside one that only evaluates the model."""

from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.form import entry_rows

_HUB = 200  # neighbours. Ordering many such takes quadratic time, so they count as a dense block.
_RARE_HUB = 50  # the same where they are few, as controls that act on a whole grid are
_MANY, _TANGLED = 2_000, 5e5  # unknowns, and entries of their factor
# A network with few cycles is wide too, but its factor stays small.
_FILLED = 8  # entries of the factor for each of the matrix
_CROWDED = 3  # joins for each row
_WIDE = 0.15  # of all rows
_UNORDERED, _DENSE_SHARE = 20_000, 0.3  # a width, and its share that ends as one dense block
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


@dataclass
class _Joins:
    """The matrix of the optimality conditions, without its hubs.

    It joins each constraint and each input of an operation to the entries that it reads, and each
    input to its output.

    Attributes:
        at_hubs: The entries of the factor that those make.
    """

    upper: sp.csc_array
    at_hubs: float

    @cached_property
    def width(self) -> float:
        """At most how many rows of the factor are in hand at once."""
        upper, size = self.upper, self.upper.shape[0]
        ranks = np.empty(size, dtype=np.intp)
        ranks[reverse_cuthill_mckee(upper)] = np.arange(size)
        band = np.abs(ranks[upper.indices] - ranks[entry_rows(upper.indptr)]).max(initial=0)
        # A tree has a wide band, but no fill-in.
        cycles = upper.nnz - size + connected_components(upper, directed=False)[0]
        return float(min(band, 2 * cycles + 1))

    @property
    def is_wide(self) -> bool:
        return self.width > _WIDE * self.upper.shape[0]


def _joins(compiled: Compiled) -> _Joins:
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
    degrees = np.bincount(np.append(left, right), minlength=size)
    hubs = degrees > (_RARE_HUB if np.count_nonzero(degrees > _RARE_HUB) <= _HUB else _HUB)
    apart = ~(hubs[left] | hubs[right])
    upper = sp.csc_array((np.ones(apart.sum()), (left[apart], right[apart])), (size, size))
    return _Joins(upper, float(np.count_nonzero(~apart) + hubs.sum() ** 2 / 2))


def factor_work(compiled: Compiled) -> float:
    """About the least multiplications that factorise the model's optimality conditions."""
    joins = _joins(compiled)
    return block_work(compiled) + (_entries(joins) + joins.at_hubs) ** 2 / joins.upper.shape[0]


def is_tangled(compiled: Compiled) -> bool:
    """Whether its factors fill in as a random graph's do, and no chain's, picture's or volume's."""
    if compiled.graph.n < _MANY:
        return False
    joins = _joins(compiled)
    own = joins.upper.nnz + joins.upper.shape[0]
    return joins.is_wide and _entries(joins) > max(_TANGLED, _FILLED * own)


def _entries(joins: _Joins) -> float:
    """Of the factor. To order a very wide and crowded graph would itself take seconds."""
    crowded = joins.upper.nnz > _CROWDED * joins.upper.shape[0]
    if crowded and joins.is_wide and joins.width > _UNORDERED:
        return (_DENSE_SHARE * joins.width) ** 2 / 2
    return _fill(joins.upper)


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
