"""Sparse matrices from parts that are known to fit together.

SciPy checks the parts of each new matrix, which on a small model takes a tenth of a solve. It also
checks the operands of each product.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcmodel.records import Array

try:
    from scipy.sparse._sparsetools import csc_matvec, csr_matvec
except ImportError:  # They are private, and `@` does the same.
    csc_matvec = csr_matvec = None

_BLANK = vars(sp.csr_array((1, 1)))
# Should SciPy come to store anything else, its own constructor takes over.
_KNOWN = _BLANK.keys() == {"_shape", "maxprint", "data", "indices", "indptr"}


def csr(data: Array, indices: Array, pointers: Array, shape: tuple[int, int]) -> sp.csr_array:
    """The matrix with these parts, which it shares and does not check."""
    if not _KNOWN:
        return sp.csr_array((data, indices, pointers), shape=shape)
    if indices.dtype != pointers.dtype:
        indices, pointers = (part.astype(np.int64, copy=False) for part in (indices, pointers))
    matrix = sp.csr_array.__new__(sp.csr_array)
    size = int(shape[0]), int(shape[1])
    vars(matrix).update(_BLANK, _shape=size, data=data, indices=indices, indptr=pointers)
    return matrix


class Stencil:
    """The pattern of a matrix by rows, which multiplies with whatever entries it is given."""

    def __init__(self, pointers: Array, columns: Array, width: int) -> None:
        self.pointers, self.columns = pointers.astype(columns.dtype, copy=False), columns
        self.height, self.width = pointers.size - 1, width

    def times(self, entries: Array, v: Array, into: Array | None = None) -> Array:
        """The matrix times v, added to `into` if that is given."""
        into = np.zeros(self.height) if into is None else into
        if csr_matvec and self._fits(entries, into, v):
            csr_matvec(self.height, self.width, self.pointers, self.columns, entries, v, into)
        else:
            into += self._with(entries) @ v
        return into

    def transposed_times(self, entries: Array, v: Array) -> Array:
        into = np.zeros(self.width)
        if csc_matvec and self._fits(entries, v, into):
            csc_matvec(self.width, self.height, self.pointers, self.columns, entries, v, into)
            return into
        return v @ self._with(entries)

    def _fits(self, entries: Array, left: Array, right: Array) -> bool:
        """The compiled loops would read past the end of an array that is too short."""
        sizes = entries.size, left.size, right.size
        return sizes == (self.columns.size, self.height, self.width)

    def _with(self, entries: Array) -> sp.csr_array:
        return sp.csr_array((entries, self.columns, self.pointers), (self.height, self.width))


def canonical(matrix: sp.csr_array) -> sp.csr_array:
    """The same matrix with its entries in order, and none twice.

    Only then can its parts be shared: even `abs` sorts any other matrix in place, which
    scrambles whatever holds its numbers but not its indices, or the reverse.
    """
    if not matrix.has_canonical_format:
        matrix = csr(matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)
        matrix.sum_duplicates()
    return matrix


def with_entries(matrix: sp.csr_array, data: Array) -> sp.csr_array:
    """The same pattern with other numbers."""
    parts = data, matrix.indices, matrix.indptr
    if not matrix.has_canonical_format:
        parts = data.copy(), matrix.indices.copy(), matrix.indptr.copy()
    return csr(*parts, matrix.shape)


def with_width(matrix: sp.csr_array, columns: int) -> sp.csr_array:
    """The same rows over this many columns, which must include all that they read."""
    return csr(matrix.data, matrix.indices, matrix.indptr, (matrix.shape[0], columns))


def absolute(matrix: sp.csr_array) -> sp.csr_array:
    return with_entries(matrix, np.abs(matrix.data))


def zero_matrix(rows: int, columns: int) -> sp.csr_array:
    pointers = np.zeros(rows + 1, dtype=np.int32)
    return csr(np.zeros(0), np.zeros(0, dtype=np.int32), pointers, (rows, columns))


def from_dense(values: Array) -> sp.csr_array:
    rows, columns = values.nonzero()
    pointers = rows.searchsorted(np.arange(len(values) + 1))
    return csr(values[rows, columns], columns, pointers, (len(values), values.shape[1]))


def one_row(values: Array) -> sp.csr_array:
    return from_dense(values[None])


def components(left: Array, right: Array, n: int) -> Array:
    """A label for each of n nodes, which is the same for those that these edges connect."""
    edges = sp.coo_array((np.ones(left.size), (left, right)), (n, n))
    return connected_components(edges, directed=False)[1]
