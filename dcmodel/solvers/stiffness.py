"""Differences of second or higher order, as of a path that is typed by its positions alone."""

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.operation import is_root

_FEWEST, _MOST = 3, 10  # terms of one
_CANCELLED = 1e-3  # of its slopes' moduli: the most that they sum to


def second_differences(typed: Compiled) -> int:
    """How many its terms and rows read.

    Under a concave penalty, or beside a root, they count as none. Newton's method would end in a
    poorer minimum there than the envelopes do.
    """
    graph = typed.graph
    count, concave = _among(typed.conditions.constraints.matrix, graph.n), typed.g < 0
    for batch in graph.batches:
        concave[batch.input.matrix.indices] = True
    for batch in graph.batches:
        own = _among(batch.input.matrix, graph.n)
        if is_root(batch.operation) or (own and concave[batch.span].any()):
            return 0
        count += own
    return count


def _among(matrix: sp.csr_array, n: int) -> int:
    if not _FEWEST <= matrix.nnz <= _MOST * matrix.shape[0]:
        return 0
    owners, own = entry_rows(matrix.indptr), matrix.indices < n
    terms, net, gross = (np.bincount(owners, own * v) for v in (1, matrix.data, abs(matrix.data)))
    return int(np.count_nonzero((terms >= _FEWEST) & (np.abs(net) <= _CANCELLED * gross)))
