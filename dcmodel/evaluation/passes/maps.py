"""Affine functions of z, each stored in whichever way is fastest for it."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.sparse import Stencil, csr, row_lengths

_FEW, _SMALL = 200, 6_000  # entries, up to which no storage is quicker, and a product is cheap
_LONG_ROW, _LONG_RUN = 3, 64  # entries, and rows that are alike
_LONG_BLOCK = 1_000  # entries
_SCATTERED = 8  # columns spanned for each one read, from which they are gathered first


class Map:
    """matrix @ z + offset, as a dense or sparse product over the columns that it reads."""

    heavy = False  # so costly that a line search should apply it once

    def __init__(self, rows: Rows) -> None:
        (matrix, offset), used = rows, rows.matrix.indices
        self.offset = offset if np.count_nonzero(offset) else None
        self.heavy = used.size > max(_SMALL, _LONG_ROW * offset.size)
        self.entries, self.stencil = matrix.data, Stencil(matrix.indptr, used, matrix.shape[1])
        self.dense: Any = None
        if used.size > max(_FEW, _LONG_ROW * offset.size):
            self._fill(matrix)

    def _fill(self, matrix: sp.csr_array) -> None:
        """Write it out over the columns that it reads, unless that leaves mostly zeros."""
        used, height = matrix.indices, matrix.shape[0]
        low, high = int(used.min()), int(used.max()) + 1
        self.columns: Any = slice(low, high)
        if high - low > _SCATTERED * used.size:
            self.columns, used = np.unique(used, return_inverse=True)
            low, high = 0, self.columns.size
        if height * (high - low) <= 2 * used.size:
            self.dense = np.zeros((height, high - low))
            self.dense[entry_rows(matrix.indptr), used - low] = matrix.data

    def linear(self, z: Array) -> Array:
        if self.dense is None:
            return self.stencil.times(self.entries, z)
        return self.dense.dot(z[self.columns])

    def __call__(self, z: Array) -> Array:
        u = self.linear(z)
        if self.offset is not None:
            u += self.offset
        return u

    def vjp(self, adjoint: Array, into: Array) -> None:
        """Add the transposed product to `into`."""
        if self.dense is None:
            self.stencil.transposed_times(self.entries, adjoint, into)
        else:
            into[self.columns] += adjoint.dot(self.dense)


class _Slice(Map):
    """Neighbouring entries of z, each times its own factor."""

    def __init__(self, rows: Rows) -> None:
        first, data = int(rows.matrix.indices[0]), rows.matrix.data
        self.columns = slice(first, first + rows.size)
        self.factor = data if np.count_nonzero(data != 1) else None
        self.offset = rows.offset if np.count_nonzero(rows.offset) else None

    def linear(self, z: Array) -> Array:
        return z[self.columns] if self.factor is None else self.factor * z[self.columns]

    def __call__(self, z: Array) -> Array:
        return self.linear(z) if self.offset is None else self.linear(z) + self.offset

    def vjp(self, adjoint: Array, into: Array) -> None:
        into[self.columns] += adjoint if self.factor is None else self.factor * adjoint


class _Blocks(Map):
    """Long runs of neighbouring entries of z, in another order."""

    def __init__(self, rows: Rows, starts: Array) -> None:
        cuts, firsts = [*starts.tolist(), rows.size], rows.matrix.indices[starts].tolist()
        self.places = [slice(*cut) for cut in pairwise(cuts)]
        self.runs = [slice(k, k + own.stop - own.start) for k, own in zip(firsts, self.places)]
        self.offset = rows.offset if rows.offset.any() else None

    def linear(self, z: Array) -> Array:
        return np.concatenate([z[run] for run in self.runs])

    def vjp(self, adjoint: Array, into: Array) -> None:
        for run, place in zip(self.runs, self.places):
            into[run] += adjoint[place]


class Broadcast(Map):
    """Runs of rows that differ only in their offsets, as where a point meets an array of data."""

    def __init__(self, rows: Rows, length: int) -> None:
        heads = rows.take(np.arange(0, rows.size, length))
        self.heads = Map(Rows(heads.matrix, np.zeros(heads.size)))
        self.table = rows.offset.reshape(-1, length)

    def linear(self, z: Array) -> Array:
        return self.heads.linear(z).repeat(self.table.shape[1])

    def __call__(self, z: Array) -> Array:
        return (self.table + self.heads.linear(z)[:, None]).ravel()

    def vjp(self, adjoint: Array, into: Array) -> None:
        self.heads.vjp(adjoint.reshape(self.table.shape).sum(axis=1), into)


class _Repeated(Map):
    """One small matrix that every instance applies to its own entries, as in sums of columns.

    Args:
        stride: From the entries that one instance reads to those of the next.
    """

    heavy = True

    def __init__(self, rows: Rows, count: int, stride: int) -> None:
        heads = rows.take(np.arange(0, rows.size, count)).matrix
        starts, columns = np.unique(heads.indices, return_inverse=True)
        self.matrix = csr(
            heads.data, columns, heads.indptr, (heads.shape[0], starts.size)
        ).toarray()
        self.runs = [slice(start, start + stride * count, stride) for start in starts.tolist()]
        adjacent = stride == 1 and (np.diff(starts) == count).all()  # Then they need no copy.
        self.block = slice(starts[0], starts[-1] + count) if adjacent else None
        self.offset = rows.offset if rows.offset.any() else None

    def linear(self, z: Array) -> Array:
        read = (
            z[self.block].reshape(len(self.runs), -1) if self.block else [z[r] for r in self.runs]
        )
        return (self.matrix @ read).ravel()

    def vjp(self, adjoint: Array, into: Array) -> None:
        for run, pulled in zip(self.runs, self.matrix.T @ adjoint.reshape(len(self.matrix), -1)):
            into[run] += pulled


def _stride(matrix: sp.csr_array, count: int) -> int:
    """That of a `_Repeated` map, or 0 if the rows are not one, or too sparse to gain from it."""
    lengths = row_lengths(matrix.indptr).reshape(-1, count)
    firsts = matrix.indptr[::count]
    if not (lengths.all() and (lengths == lengths[:, :1]).all()):
        return 0
    read = [matrix.indices[first : first + length] for first, length in zip(firsts, lengths[:, 0])]
    if np.unique(np.concatenate(read)).size > _SCATTERED * lengths[:, 0].mean():
        return 0
    stride = int(matrix.indices[lengths[0, 0]] - matrix.indices[0])
    for first, stop in zip(firsts, firsts[1:]):
        data, indices = (
            part[first:stop].reshape(count, -1) for part in (matrix.data, matrix.indices)
        )
        if (data != data[0]).any() or (np.diff(indices, axis=0) != stride).any():
            return 0
    return max(stride, 0)


def map_for(rows: Rows, count: int = 1) -> Map:
    """For the input of so many instances."""
    matrix = rows.matrix
    if (size := matrix.data.size) <= _FEW and not (
        size == rows.size > 0 and matrix.indices[-1] - matrix.indices[0] == size - 1
    ):
        return Map(rows)
    long_rows = size > max(_SMALL, _LONG_ROW * rows.size) and count >= _LONG_RUN
    if long_rows and (stride := _stride(matrix, count)):
        return _Repeated(rows, count, stride)
    if not size == rows.size == np.count_nonzero(row_lengths(matrix.indptr)):
        return Map(rows)
    jumps = matrix.indices[1:] - matrix.indices[:-1]
    if not (breaks := (jumps != 1).nonzero()[0] + 1).size:
        return _Slice(rows)
    if (breaks.size + 1) * _LONG_BLOCK < rows.size and (matrix.data == 1).all():
        return _Blocks(rows, np.append(0, breaks))
    ends = np.flatnonzero((jumps != 0) | (np.diff(matrix.data) != 0)) + 1
    length = int(np.gcd.reduce(ends, initial=rows.size)) if ends.size * _LONG_RUN < rows.size else 1
    return Broadcast(rows, length) if length >= _LONG_RUN else Map(rows)
