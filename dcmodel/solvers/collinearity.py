"""Tells dense data whose columns are nearly dependent, as features that are not centred are."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.solvers.work import evaluation_work

_AFFORDABLE = 300  # times the work of an evaluation: the cube of the unknowns
_WIDE = 5  # unknowns that a row of such data reads, at least
_TALL = 2  # such rows for each unknown, at least
_SAMPLED, _FEWEST = 3, 300  # rows to look at: for each unknown, and in all
_DEPENDENT = 3e-3  # of a column's squared norm: what the columns before it leave unexplained
_RIDGES = 1e-13, 1e-9, 1e-4, 1.0  # shares of the diagonal


class Collinear(NamedTuple):
    """The rows of the data, among the inputs of all batches and then the constraints.

    Attributes:
        wide: Marks them, for each of those readers.
        sample: The slopes of the affine parts of some, scaled to stand for all of their reader.
    """

    wide: list[Array]
    sample: dict[int, Array]


def cholesky(gram: Array) -> Array:
    """The lower factor, with the least ridge that rounding allows."""
    for ridge in _RIDGES:
        factor, failed = la.lapack.dpotrf(gram + np.diag(ridge * gram.diagonal()), lower=True)
        if not failed:
            break
    return factor


def collinear_data(compiled: Compiled) -> Collinear | None:
    graph, n = compiled.graph, compiled.graph.n
    if n**3 > _AFFORDABLE * evaluation_work(compiled):
        return None
    readers = [*(batch.input for batch in graph.batches), compiled.conditions.constraints]
    reach = graph.reach * graph.affine_entries
    wide = [graph.reach_of(rows, reach) >= _WIDE for rows in readers]
    for marks, batch in zip(wide, graph.batches):
        marks &= not batch.operation.linear
    count = sum(map(np.count_nonzero, wide))
    if count < _TALL * n:
        return None
    rng, share, sample = np.random.default_rng(0), min(max(_SAMPLED * n, _FEWEST) / count, 1), {}
    for index, (rows, marks) in enumerate(zip(readers, wide)):
        if (picked := np.flatnonzero(marks & (rng.random(marks.size) < share))).size:
            matrix = rows.take(picked).matrix.multiply(graph.affine_entries).tocsr()
            matrix.eliminate_zeros()
            slopes = graph.push(matrix, sp.eye_array(n, format="csr"))
            sample[index] = dense(slopes) / share**0.5
    data = np.vstack(list(sample.values()))
    data = data[:, data.any(axis=0)]
    gram = data.T @ data
    dependent = cholesky(gram).diagonal() ** 2 < _DEPENDENT * gram.diagonal()
    return Collinear(wide, sample) if dependent.any() else None
