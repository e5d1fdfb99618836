"""Products with data. Most vanish into the coefficients; a large dense one stays an operation."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.running_sums import CumSum, increments
from dcmodel.evaluation.context import Context, Parts, lowers, positions
from dcmodel.evaluation.form import Form, live_terms
from dcmodel.evaluation.lowering.data import Data
from dcmodel.evaluation.operation import LinearOperation, Operation
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

DENSE_PRODUCT = 20_000  # multiplications, above which a dense product is left to BLAS
Product = Callable[[Data, Form], Form]
_SAMPLED_ROWS = 64  # enough to judge a matrix's size and density
_SPARSE = 10  # entries to each nonzero, from which sparse storage is the quicker
# Picking columns beats the whole product for a matrix this large and a vector this sparse.
_LARGE = 100_000
_SPARSE_VECTOR = 8


class Picker:
    """Gives columns of a matrix, as rows.

    Picking them costs far more than a product, and a sparse point's support mostly recurs.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.last = matrix, (np.zeros(0, dtype=np.intp), matrix.T[:0])

    def __call__(self, wanted: Array) -> Array:
        had, rows = self.last
        if np.array_equal(had, wanted):
            return rows
        places = np.full(self.matrix.shape[1], -1)
        places[had] = np.arange(had.size)
        missing = places[wanted] < 0
        rows = rows.take(places[wanted], 0) if had.size else np.empty((wanted.size, rows.shape[1]))
        rows[missing] = self.matrix[:, wanted[missing]].T
        self.last = wanted, rows
        return rows


class MatMul(LinearOperation):
    """A @ U for a dense A, with U and the product in column-major order."""

    def __init__(self, matrix: Any) -> None:
        self.dense = dense(matrix)
        if not self.dense.flags.forc:  # BLAS cannot take a view with gaps, such as a real part.
            self.dense = self.dense.copy()
        self._columns, self._pushed = Picker(self.dense), Picker(self.dense)

    def outputs(self, width: int) -> int:
        return width // self.dense.shape[1] * self.dense.shape[0]

    def value(self, u: Array) -> Array:
        rows = u.reshape(-1, self.dense.shape[1])
        if len(rows) > 1:
            return (rows @ self.dense.T).ravel()
        if self.dense.size > _LARGE:
            used = np.flatnonzero(u)
            if used.size * _SPARSE_VECTOR < u.size:
                return rows[0, used] @ self._columns(used)
        return self.dense @ rows[0]

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        rows = adjoint.reshape(-1, self.dense.shape[0])
        return (rows @ self.dense).ravel() if len(rows) > 1 else rows[0] @ self.dense

    def matrix(self, width: int) -> Any:
        return sp.kron(sp.eye_array(width // self.dense.shape[1]), self.dense, format="csr")

    def gain(self) -> float:
        sample = self.dense[:: max(1, len(self.dense) // _SAMPLED_ROWS)]
        return float(np.linalg.norm(sample) / np.sqrt(len(sample))) or 1.0

    @cached_property
    def column_gains(self) -> Array:
        """The root mean square of each column, judged by some rows unless that misses one."""
        for rows in (self.dense[:: max(1, len(self.dense) // _SAMPLED_ROWS)], self.dense):
            squares = np.einsum("ij,ij->j", rows, rows)
            if squares.all():
                break
        return np.sqrt(squares / len(rows))

    def unbatched_reach(self, u: Array, change: float) -> Array:
        """Each column's unit counts in octaves, since a sample tells no more."""
        shares = self.column_gains * np.sqrt(self.dense.shape[1]) / self.gain()
        units = np.exp2(np.round(np.log2(np.where(shares > 0, shares, 1.0))))
        return self.input_size(change) / np.resize(units, u.size)

    def vjp_squares(self, weights: Array, width: int) -> Array:
        rows = weights.reshape(-1, len(self.dense))
        return np.einsum("ij,ij,ki->kj", self.dense, self.dense, rows).ravel()

    def push_squares(self, squares: Array) -> Array:
        rows = squares.reshape(-1, self.dense.shape[1])
        return np.einsum("ij,ij,kj->ki", self.dense, self.dense, rows).ravel()

    def gathered(self, counts: Array) -> Array:
        return counts.reshape(-1, self.dense.shape[1]).sum(axis=1).repeat(len(self.dense))

    def pull(self, weights: sp.csr_array, width: int) -> sp.csr_array:
        """weights @ `matrix`, from only the rows that those read."""
        height, length = self.dense.shape
        read, places = np.unique(weights.indices, return_inverse=True)
        columns = (read // height * length)[:, None] + np.arange(length)
        parts = (
            self.dense[read % height].ravel(),
            columns.ravel(),
            np.arange(read.size + 1) * length,
        )
        picks = sp.csr_array((weights.data, places, weights.indptr), (weights.shape[0], read.size))
        return picks @ sp.csr_array(parts, (read.size, width))

    def push(self, columns: Any) -> Any:
        if columns.shape[0] > self.dense.shape[1]:
            return super().push(columns)
        if not sp.issparse(columns):
            return self.dense @ columns
        columns = sp.csc_array(columns)
        if (counts := row_lengths(columns.indptr)).max(initial=0) == 1:
            few = 2 * columns.nnz < self.dense.shape[1]  # The picker keeps a copy of them.
            picked = self._pushed(columns.indices) if few else self.dense.T[columns.indices]
            picked = picked if (columns.data == 1).all() else picked * columns.data[:, None]
            if counts.all():
                return picked.T
            pushed = np.zeros((counts.size, len(self.dense)))
            pushed[counts > 0] = picked
            return pushed.T
        used = np.unique(columns.indices)
        return self.dense[:, used] @ columns[used]


def factors(node: cp.Expression) -> tuple[cp.Expression, cp.Expression, bool]:
    """The constant factor, the other one, and whether the constant is on the left."""
    left, right = node.args
    return (left, right, True) if left.is_constant() else (right, left, False)


def by_parts(factor: list[Data], parts: Parts, product: Product) -> Parts:
    """A product with real or complex data, given the product of real factors."""
    by_real = parts.map(lambda form: product(factor[0], form))
    if len(factor) == 1:
        return by_real
    by_imag = parts.map(lambda form: product(factor[1], form))
    return Parts(by_real.real - by_imag.imag_or_zero(), by_imag.real + by_real.imag_or_zero())


def _combine(
    context: Context, data: Data, form: Form, pointers: Array, rows: Array, entries: Array
) -> Form:
    """The form times a matrix in compressed rows, whose `entries` are those of the data."""
    terms = context.repeatable(form, rows).take(rows)
    return data.scale(terms, entries).sum_runs(pointers)


def _shared(context: Context, product: Operation, form: Form) -> Form:
    """A dense product is most of a model's work, so one that is typed twice is made once."""
    if not isinstance(product, MatMul):  # It follows a parameter.
        return context.apply(product, form, 1)
    matrix = product.dense
    key = matrix.shape, matrix[0].tobytes(), form.col.tobytes()
    make = partial(context.apply, product, form, 1)
    return context.products.get(key, make, matrix, form.ptr, form.val, form.const)


def by_sparse(context: Context, data: Data, matrix: Any, form: Form) -> Form:
    matrix = sp.csr_array(matrix)
    return _combine(context, data, form, matrix.indptr, matrix.indices, matrix.data)


def _as_running_sum(context: Context, matrix: Array, form: Form) -> Form | None:
    """The same product, if the matrix adds up few terms at a time, downwards or upwards."""
    height, copies = len(matrix), form.size // matrix.shape[1]
    for way in (1, -1):
        if (steps := increments(matrix[::way])) is not None:
            terms = left_multiply(context, Data(steps), form).transposed(copies)
            rows = np.arange(terms.size).reshape(height, copies)[::way]
            return context.apply(CumSum(height), terms, 1).take(rows.T.ravel())
    return None


def left_multiply(context: Context, data: Data, form: Form) -> Form:
    """A @ U, for the matrix A in the data and the U whose entries the form holds by column."""
    value = data.value
    height, inner = value.shape
    copies = form.size // inner
    small = inner == 1 or height == 1 or height * inner * copies <= DENSE_PRODUCT
    if copies > 1 and not sp.issparse(value) and 0 < form.live.sum() * _SPARSE < form.size:
        live = form.live.reshape(copies, inner).T  # as in a diagonal matrix of variables
        entries, rows, pointers = live_terms(np.ones(value.shape, dtype=bool), live)
        entries = data.entries().ravel(order="F")[entries]
        return _combine(context, data, form, pointers, rows, entries)
    if not (small or sp.issparse(value)):
        sample = value[:: max(1, height // _SAMPLED_ROWS)]
        if np.count_nonzero(sample) * _SPARSE > sample.size:
            summed = _as_running_sum(context, value, form) if type(data) is Data else None
            return summed or _shared(context, data.operation(MatMul), form)
        data = data.map(sp.csr_array)
    matrix = data.entries()
    if small and not sp.issparse(matrix):
        rows = np.tile(np.arange(form.size).reshape(copies, 1, inner), (1, height, 1)).ravel()
        pointers = np.arange(copies * height + 1) * inner
        return _combine(context, data, form, pointers, rows, np.tile(matrix.ravel(), copies))
    matrix = sp.csr_array(matrix)
    matrix = sp.kron(sp.eye_array(copies), matrix, format="csr") if copies > 1 else matrix
    return by_sparse(context, data, matrix, form)


def multiply(context: Context, node: Any) -> Parts:
    constant, operand, _ = factors(node)
    return by_data(context, constant, context.broadcast(operand, node.shape), node.shape)


def _has_zero(value: Any) -> bool:
    return not dense(value).all()


def _real_reciprocal(value: Any) -> Array:
    return (1 / dense(value)).real


def _imag_reciprocal(value: Any) -> Array:
    return (1 / dense(value)).imag


def divide(context: Context, node: Any) -> Parts:
    numerator, denominator = node.args
    divisor = context.data(denominator)
    if divisor.ask(_has_zero):
        raise context.error(node, "divides by zero")
    sides = (_real_reciprocal, _imag_reciprocal)[: len(context.real_and_imag(denominator))]
    parts = context.broadcast(numerator, node.shape)
    return by_parts([*map(divisor.map, sides)], parts, lambda a, u: a.times(u, node.shape))


def as_rows(matrix: Any) -> Any:
    return matrix.reshape((-1, matrix.shape[-1]))


def _columns_as_rows(matrix: Any) -> Any:
    return matrix.reshape((matrix.shape[0], -1)).T


def matmul(context: Context, node: Any) -> Parts:
    constant, operand, on_left = factors(node)
    if constant.ndim == 0 or operand.ndim == 0:
        return multiply(context, node)

    def product(data: Data, form: Form) -> Form:
        if max(constant.ndim, operand.ndim) > 2:
            return _batched(context, node, data, form)
        if on_left:
            return left_multiply(context, data.rearranged(as_rows), form)
        data = data.rearranged(_columns_as_rows)
        inner = data.value.shape[1]
        flipped = left_multiply(context, data, form.transposed(inner))
        return flipped.transposed(operand.size // inner)

    factor, parts = context.real_and_imag(constant), context.parts(operand)
    if len(factor) == 2 and parts.imag is not None and _are_large_matrices(node):
        return _complex_matrices(context, node, parts)
    return by_parts(factor, parts, product)


def _are_large_matrices(node: Any) -> bool:
    left, right = node.args
    return (
        left.ndim == right.ndim == 2
        and 1 not in node.shape
        and (left.size * right.shape[1] > DENSE_PRODUCT)
    )


def _parts_stacked(matrix: Any) -> Any:
    return (sp.vstack if sp.issparse(matrix) else np.vstack)([matrix.real, matrix.imag])


def _complex_matrices(context: Context, node: Any, parts: Parts) -> Parts:
    """All four real products as one, so that each factor is read once."""
    constant, operand, on_left = factors(node)
    data, (height, columns) = context.data(constant), node.shape
    if not on_left:
        data, (height, columns) = data.rearranged(_columns_as_rows), (columns, height)
        parts = parts.map(lambda form: form.transposed(operand.shape[1]))
    whole = left_multiply(context, data.map(_parts_stacked), Form.stack(parts.forms()))
    blocks = positions((height, 2, columns, 2))
    (aa, ab), (ba, bb) = (
        [whole.take(blocks[:, i, :, j].ravel(order="F" if on_left else "C")) for j in (0, 1)]
        for i in (0, 1)
    )
    return Parts(aa - bb, ab + ba)


def _batched(context: Context, node: Any, data: Data, form: Form) -> Form:
    """A product of stacks of matrices, written out term by term."""
    _, operand, on_left = factors(node)
    matrix, labels = dense(data.entries()), positions(operand.shape)
    left, right = (matrix, labels) if on_left else (labels, matrix)
    left, right = np.broadcast_arrays(left[..., :, :, None], right[..., None, :, :])
    inner = left.shape[-2]
    left, right = (np.moveaxis(side, -2, 0).ravel(order="F") for side in (left, right))
    entries, rows = (left, right) if on_left else (right, left)
    return _combine(context, data, form, np.arange(node.size + 1) * inner, rows, entries)


@lowers(cp.kron)
def kronecker(context: Context, node: Any) -> Parts:
    constant, operand, on_left = factors(node)
    labels = positions(operand.shape)

    def kron(a: Array, b: Array) -> Array:
        return (np.kron(a, b) if on_left else np.kron(b, a)).ravel(order="F")

    def product(data: Data, form: Form) -> Form:
        matrix = dense(data.entries())
        repeated = form.take(kron(np.ones(matrix.shape, dtype=np.intp), labels))
        return data.scale(repeated, kron(matrix, np.ones(labels.shape)))

    return by_parts(context.real_and_imag(constant), context.parts(operand), product)


def by_data(context: Context, factor: cp.Expression, parts: Parts, shape: tuple[int, ...]) -> Parts:
    """The entries of `parts`, which has that shape, each times one of a constant factor's."""
    return by_parts(context.real_and_imag(factor), parts, lambda a, u: a.times(u, shape))
