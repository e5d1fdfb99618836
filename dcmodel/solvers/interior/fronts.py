"""A multifrontal factorisation, for factors whose long columns make most of the work dense.

QDLDL makes one multiplication at a time, which on a volume is several times slower than BLAS. Its
ordering and its pattern are kept, and columns are merged into *fronts* for as long as that pays.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

# In multiplications by BLAS: the calls for one front, and moving one entry.
_CALLS, _MOVE = 1.5e6, 40.0
_BLOCK = 64  # of LAPACK's workspace


class Symmetric:
    """A dense factorisation with pivoting, from a lower triangle, which it overwrites."""

    def __init__(self, lower: Array) -> None:
        self.ldl, self.pivots, self.singular = lapack.dsytrf(
            lower.T, lwork=_BLOCK * len(lower), overwrite_a=True
        )
        singles = self.ldl.diagonal()[self.pivots > 0]
        # Each 2 × 2 pivot has one eigenvalue of either sign.
        self.positive = (len(lower) - singles.size) // 2 + (singles > 0).nonzero()[0].size

    def solve(self, right: Array) -> Array:
        return lapack.dsytrs(self.ldl, self.pivots, right)[0]


class _Front(NamedTuple):
    """It eliminates its `own` unknowns, and hands its `parent` a matrix over the `border`.

    Attributes:
        entries: Those of the whole matrix that it takes in, and their flat `places` in its own.
        above: Where the border lies in the parent.
    """

    own: Array
    border: Array
    entries: Array
    places: Array
    parent: int
    above: Array


def _cost(own: int, border: int) -> float:
    size = own + border
    return _CALLS + _MOVE * (border**2 + size**2 / 4) + own * (2 * size**2 - own**2)


def _merged(parents: list[int], borders: list[int]) -> Array:
    """For each column, the last one of its front."""
    last, sizes = list(range(len(parents))), [1] * len(parents)
    for child, parent in enumerate(parents):
        apart = _cost(sizes[child], borders[child]) + _cost(sizes[parent], borders[parent])
        if borders[child] and _cost(sizes[child] + sizes[parent], borders[parent]) <= apart:
            last[child] = parent
            sizes[parent] += sizes[child]
    for child in reversed(range(len(last))):
        last[child] = last[last[child]]
    return np.array(last)


def _groups(labels: Array, count: int) -> list[Array]:
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(labels.argsort(kind="stable"), ends[:-1])


class Fronts:
    """For matrices with the pattern of `upper`, given QDLDL's factor and ordering of one."""

    def __init__(self, upper: sp.csc_matrix, factor: sp.csc_matrix, order: Array) -> None:
        self.upper, rank, lengths = upper, np.argsort(order), row_lengths(factor.indptr)
        parents = np.append(factor.indices, 0)[factor.indptr[:-1]]
        tops, number = np.unique(_merged(parents.tolist(), lengths.tolist()), return_inverse=True)
        rows, columns = rank[upper.indices], rank[entry_rows(upper.indptr)]
        owns, taken = (_groups(one, tops.size) for one in (number, number[np.fmin(rows, columns)]))
        borders = [factor.indices[factor.indptr[top] : factor.indptr[top + 1]] for top in tops]
        members = [np.append(*pair) for pair in zip(owns, borders)]
        self.fronts: list[_Front] = []
        for parent, own, border, entries, whole in zip(
            number[parents[tops]], owns, borders, taken, members
        ):
            i, j = whole.searchsorted(rows[entries]), whole.searchsorted(columns[entries])
            places = np.array([i * whole.size + j, j * whole.size + i])
            above = members[parent].searchsorted(border)
            self.fronts.append(_Front(order[own], order[border], entries, places, parent, above))

    def factorise(self) -> int | None:
        """At the present entries of `upper`. Counts its positive eigenvalues, unless singular."""
        self.parts: list[tuple[Array, Array, Symmetric, Array]] = []
        waiting: dict[int, list[tuple[Array, Array]]] = {}
        for number, (own, border, entries, places, parent, above) in enumerate(self.fronts):
            k, size = own.size, own.size + border.size
            front = np.zeros((size, size))
            front.ravel()[places] = self.upper.data[entries]
            for spots, update in waiting.pop(number, ()):
                np.add.at(front.ravel(), (spots[:, None] * size + spots).ravel(), update.ravel())
            pivots, moves = Symmetric(front[:k, :k].copy()), np.zeros((k, 0))
            if pivots.singular:
                return None
            if border.size:  # LAPACK's symmetric solve would take one column at a time.
                moves = lapack.dgesv(front[:k, :k].T, front[k:, :k].T)[2]
                update = blas.dgemm(-1.0, front[:k, k:].T, moves, 1.0, front[k:, k:].T)
                waiting.setdefault(parent, []).append((above, update.T))
            self.parts.append((own, border, pivots, moves))
        return sum(pivots.positive for _, _, pivots, _ in self.parts)

    def solve(self, right: Array) -> Array:
        x = right.copy()
        for own, border, pivots, moves in self.parts:
            x[border] -= x[own].dot(moves)
            x[own] = pivots.solve(x[own])
        for own, border, _, moves in reversed(self.parts):
            x[own] -= moves.dot(x[border])
        return x
