"""Sparse matrices from parts that are known to fit together.

SciPy checks the parts of each new matrix, which on a small model takes a tenth of a solve. It also
checks the operands of each product.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components

from dcmodel.records import Array

try:
    from scipy.sparse._sparsetools import csc_matvec, csr_matvec
except ImportError:  # They are private, and `@` does the same.
    csc_matvec = csr_matvec = None

_THREADED = 10_000  # entries, from which SciPy's BLAS may wake threads that hold up NumPy's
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
    matrix._shape, matrix.maxprint = (int(shape[0]), int(shape[1])), _BLANK["maxprint"]
    matrix.data, matrix.indices, matrix.indptr = data, indices, pointers
    return matrix


def row_lengths(pointers: Array) -> Array:
    return pointers[1:] - pointers[:-1]


def total(v: Array) -> float:
    """The sum of its moduli. BLAS has a tenth of NumPy's overhead."""
    return blas.dasum(v) if 0 < v.size < _THREADED else float(np.abs(v).sum())


def padded(v: Array, size: int) -> Array:
    """With zeros at its end, which take no memory or time until they are written to."""
    longer = np.zeros(size, v.dtype)
    longer[: v.size] = v
    return longer


class Stencil:
    """The pattern of a matrix by rows, which multiplies with whatever entries it is given.

    A product is added to `into`, if that is given. The compiled loops do not check any length.
    """

    def __init__(self, pointers: Array, columns: Array, width: int) -> None:
        self.height, self.width, self.size = pointers.size - 1, width, columns.size
        self.pointers, self.columns = pointers.astype(columns.dtype, copy=False), columns

    def times(self, entries: Array, v: Array, into: Array | None = None) -> Array:
        """Any entries of v beyond the matrix's width are ignored."""
        height, width = self.height, self.width
        into = np.zeros(height) if into is None else into
        if csr_matvec and entries.size == self.size and into.size == height and v.size >= width:
            csr_matvec(height, width, self.pointers, self.columns, entries, v, into)
        else:
            into += self._with(entries) @ v[:width]
        return into

    def transposed_times(self, entries: Array, v: Array, into: Array | None = None) -> Array:
        height, width = self.height, self.width
        into = np.zeros(width) if into is None else into
        if csc_matvec and entries.size == self.size and v.size == height and into.size >= width:
            csc_matvec(width, height, self.pointers, self.columns, entries, v, into)
        else:
            into[:width] += v @ self._with(entries)
        return into

    def _with(self, entries: Array) -> sp.csr_array:
        return sp.csr_array((entries, self.columns, self.pointers), (self.height, self.width))


def times(matrix: sp.csr_array, v: Array, entries: Array | None = None) -> Array:
    """matrix @ v for a real vector, with these entries in place of its own if they are given."""
    stencil = Stencil(matrix.indptr, matrix.indices, matrix.shape[1])
    return stencil.times(matrix.data if entries is None else entries, v)


def canonical(matrix: sp.csr_array) -> sp.csr_array:
    """The same matrix with its entries in order, and none twice.

    Only then can its parts be shared: even `abs` sorts any other matrix in place, which
    scrambles whatever holds its numbers but not its indices, or the reverse.
    """
    if matrix.data.size > 1 and not matrix.has_canonical_format:
        matrix = csr(matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)
        matrix.sum_duplicates()
    return matrix


def with_entries(matrix: sp.csr_array, data: Array) -> sp.csr_array:
    """The same pattern with other numbers."""
    parts = data, matrix.indices, matrix.indptr
    if data.size > 1 and not matrix.has_canonical_format:
        parts = data.copy(), matrix.indices.copy(), matrix.indptr.copy()
    return csr(*parts, matrix.shape)


def with_width(matrix: sp.csr_array, columns: int) -> sp.csr_array:
    """The same rows over this many columns, which must include all that they read."""
    return csr(matrix.data, matrix.indices, matrix.indptr, (matrix.shape[0], columns))


def pattern_of(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data != 0


def absolute(matrix: sp.csr_array) -> sp.csr_array:
    return with_entries(matrix, np.abs(matrix.data))


def absolute_times(matrix: sp.csr_array, v: Array) -> Array:
    """absolute(matrix) @ v, without making that matrix."""
    return times(matrix, v, np.abs(matrix.data))


def zero_matrix(rows: int, columns: int) -> sp.csr_array:
    return csr(np.zeros(0), np.zeros(0, np.intp), np.zeros(rows + 1, np.intp), (rows, columns))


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


def spread_sample(size: int, count: int) -> Array:
    """About so many indices, in step with no period of the data and no seed of the user's."""
    if count >= size:
        return np.arange(size)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * size).astype(np.intp))
