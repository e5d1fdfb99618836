"""An approximate inverse of a graph's Laplacian plus a diagonal, at a cost that grows linearly.

It is made anew every few dozen steps, so it is the plainest multigrid that there is: each unknown
joins its firmest neighbour, and the groups that result move as one on the next level.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array
from dcmodel.sparse import components, csr

_COARSEST = 500  # unknowns, which are factorised
_DAMPING = 0.7  # of Jacobi's step
_STRETCH = 1.25  # A group is stiffer than the smooth move that it stands for.
_LOOSE = 0.5  # the share of its diagonal, below which an unknown's ties leave it to Jacobi's step
_JITTER = 0.1  # by which equal ties are told apart


def factorised(matrix: sp.csr_array) -> Callable[[Array], Array]:
    return qdldl.Solver(sp.csc_matrix(sp.triu(matrix)), upper=True).solve


def cycle(matrix: sp.csr_array) -> Callable[[Array], Array]:
    """A V-cycle, which is symmetric and positive definite like the matrix."""
    if matrix.shape[0] <= _COARSEST:
        return factorised(matrix)
    diagonal = matrix.diagonal()
    spread, jacobi = _groups(matrix, diagonal), _DAMPING / diagonal
    if not spread.nnz:
        return lambda force: force / diagonal
    gather, pushed = sp.csr_array(spread.T), matrix @ spread
    coarse = cycle(gather @ pushed)

    def solve(force: Array) -> Array:
        move = jacobi * force
        left = force - matrix @ move
        together = _STRETCH * coarse(gather @ left)
        left -= pushed @ together
        left *= jacobi
        move += left
        move += spread @ together
        return move

    return solve


def _groups(matrix: sp.csr_array, diagonal: Array) -> sp.csr_array:
    """A column of ones for each group. None has a single member, so each level is at most half."""
    n, rows, columns = diagonal.size, entry_rows(matrix.indptr), matrix.indices
    luck = np.random.default_rng(0).random(n)
    tied = matrix @ np.ones(n) < (1 - _LOOSE) * diagonal
    firmness = -matrix.data * (tied * (1 + _JITTER * luck))[columns]
    firmest = np.maximum.reduceat(firmness, matrix.indptr[:-1])
    chosen = np.flatnonzero(firmness == np.where(tied & (firmest > 0), firmest, np.nan)[rows])
    labels = components(rows[chosen], columns[chosen], n)
    several = np.bincount(labels) > 1
    member, numbers = several[labels], (several.cumsum() - 1).astype(np.int32)
    pointers = np.append(0, member.cumsum()).astype(np.int32)
    return csr(np.ones(pointers[-1]), numbers[labels[member]], pointers, (n, several.sum()))
