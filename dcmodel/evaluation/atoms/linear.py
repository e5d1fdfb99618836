"""Affine atoms. Most vanish into the coefficients; large maps stay operations."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.logic import Not
from cvxpy.transforms.indicator import indicator

from dcmodel.errors import ModelError
from dcmodel.evaluation.context import Context, Parts, along_axis, lowers, positions
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.expressions.constants import dense
from dcmodel.expressions.printing import show
from dcmodel.records import Array

DENSE_PRODUCT = 20_000  # multiplications, above which a dense product is left to BLAS
WRAPS = tuple(wraps.Wrap.__subclasses__())


class MatMul(LinearOperation):
    """A @ U for a dense A, with U and the product in column-major order."""

    def __init__(self, matrix: Array) -> None:
        self.dense = matrix

    def outputs(self, width: int) -> int:
        return width // self.dense.shape[1] * self.dense.shape[0]

    def value(self, u: Array) -> Array:
        rows = u.reshape(-1, self.dense.shape[1])
        if len(rows) > 1:
            return (rows @ self.dense.T).ravel()
        if self.dense.size > 100_000:
            used = np.flatnonzero(u)
            if used.size * 20 < u.size:
                return self.dense[:, used] @ rows[0, used]
        return self.dense @ rows[0]

    def pull(self, u: Array, value: Array, adjoint: Array) -> Array:
        rows = adjoint.reshape(-1, self.dense.shape[0])
        return (rows @ self.dense).ravel() if len(rows) > 1 else rows[0] @ self.dense

    def matrix(self, width: int) -> Any:
        return sp.kron(sp.eye_array(width // self.dense.shape[1]), self.dense, format="csr")

    def gain(self) -> float:
        sample = self.dense[:: max(1, len(self.dense) // 64)]
        return float(np.linalg.norm(sample) / np.sqrt(len(sample))) or 1.0

    def pull_squares(self, weights: Array, width: int) -> Array:
        rows = weights.reshape(-1, len(self.dense))
        return np.einsum("ij,ij,ki->kj", self.dense, self.dense, rows).ravel()

    def push(self, columns: Any) -> Any:
        if columns.shape[0] > self.dense.shape[1]:
            return super().push(columns)
        if not sp.issparse(columns):
            return self.dense @ columns
        columns = sp.csc_array(columns)
        if (np.diff(columns.indptr) == 1).all():
            return self.dense[:, columns.indices] * columns.data
        used = np.unique(columns.indices)
        return self.dense[:, used] @ columns[used]


class CumSum(LinearOperation):
    """Running sums down the columns of an array with `length` rows, in row-major order."""

    def __init__(self, length: int) -> None:
        self.length = length

    def outputs(self, width: int) -> int:
        return width

    def value(self, u: Array) -> Array:
        return u.reshape(self.length, -1).cumsum(axis=0).ravel()

    def pull(self, u: Array, value: Array, adjoint: Array) -> Array:
        return adjoint.reshape(self.length, -1)[::-1].cumsum(axis=0)[::-1].ravel()

    def matrix(self, width: int) -> Any:
        return sp.kron(np.tri(self.length), sp.eye_array(width // self.length), format="csr")

    def pull_squares(self, weights: Array, width: int) -> Array:
        return self.pull(weights, weights, weights)

    def differences(self, width: int) -> sp.csr_array:
        """The inverse map, which unlike the map itself is sparse."""
        return sp.csr_array(sp.eye_array(width) - sp.eye_array(width, k=-(width // self.length)))

    def gain(self) -> float:
        return float(np.sqrt(self.length))


def _join(operands: list[Parts], join: Callable[[list[Form]], Form]) -> Parts:
    real = join([parts.real for parts in operands])
    if all(parts.imag is None for parts in operands):
        return Parts(real)
    return Parts(real, join([parts.imag_or_zero() for parts in operands]))


def _times(constant: Any, parts: Parts, product: Callable[[Any, Form], Form]) -> Parts:
    """A product with a constant, given the product of real factors."""
    by_real = parts.map(lambda form: product(constant.real, form))
    if constant.dtype.kind != "c":
        return by_real
    by_imag = parts.map(lambda form: product(constant.imag, form))
    return Parts(by_real.real - by_imag.imag_or_zero(), by_imag.real + by_real.imag_or_zero())


def _factors(node: cp.Expression) -> tuple[cp.Expression, cp.Expression, bool]:
    """The constant factor, the other one, and whether the constant is on the left."""
    left, right = node.args
    if not (left.is_constant() or right.is_constant()):
        raise ModelError(f"The product {show(node)} is not convex. Use Problem.from_cvxpy.")
    return (left, right, True) if left.is_constant() else (right, left, False)


def _by_sparse(context: Context, matrix: Any, form: Form) -> Form:
    matrix = sp.csr_array(matrix)
    form = context.repeatable(form, matrix.indices)
    return form.combine(matrix.indptr, matrix.indices, matrix.data)


def left_multiply(context: Context, matrix: Any, form: Form) -> Form:
    """matrix @ U, for the U whose entries the form holds in column-major order."""
    height, inner = matrix.shape
    copies = form.size // inner
    if not sp.issparse(matrix):
        if inner == 1 or height == 1 or matrix.size * copies <= DENSE_PRODUCT:
            rows = np.tile(np.arange(form.size).reshape(copies, 1, inner), (1, height, 1)).ravel()
            weights = np.tile(matrix.ravel(), copies)
            pointers = np.arange(copies * height + 1) * inner
            return context.repeatable(form, rows).combine(pointers, rows, weights)
        sample = matrix[:: max(1, height // 64)]
        if np.count_nonzero(sample) * 10 > sample.size:
            return context.apply(MatMul(matrix), form, 1)
    matrix = sp.csr_array(matrix)
    return _by_sparse(
        context, sp.kron(sp.eye_array(copies), matrix) if copies > 1 else matrix, form
    )


def _transposed(form: Form, rows: int) -> Form:
    if rows in (1, form.size):
        return form
    return form.take(np.arange(form.size).reshape((rows, -1), order="F").ravel())


@lowers(AddExpression)
def add(context: Context, node: Any) -> Parts:
    return _join([context.broadcast(arg, node.shape) for arg in node.args], Form.add)


@lowers(NegExpression)
def negate(context: Context, node: Any) -> Parts:
    return context.parts(node.args[0]).map(Form.__neg__)


@lowers(Not)
def logical_not(context: Context, node: Any) -> Form:
    return (-context.form(node.args[0])).shifted(1.0)


@lowers(*WRAPS)
def wrap(context: Context, node: Any) -> Parts:
    return context.parts(node.args[0])


@lowers(indicator)
def zero_inside(context: Context, node: Any) -> Form:
    """Zero: its constraints join the model's domain."""
    return Form.constant(np.zeros(1))


@lowers(Promote, cp.broadcast_to)
def broadcast(context: Context, node: Any) -> Parts:
    return context.broadcast(node.args[0], node.shape)


@lowers(index, special_index)
def select(context: Context, node: Any) -> Parts:
    rows = np.ravel(context.positions(node.args[0].shape)[node.get_data()[-1]], order="F")
    return context.parts(node.args[0]).map(lambda form: context.repeatable(form, rows).take(rows))


@lowers(cp.reshape, cp.transpose, diag_mat, cp.upper_tri, Hstack, Vstack, Concatenate)
def rearrange(context: Context, node: Any) -> Parts:
    """Run the atom itself on the entries' positions, to see where each one goes."""
    labels, used = [], 0
    for arg in node.args:
        labels.append(context.positions(arg.shape) + float(used))
        used += arg.size
    rows = np.ravel(node.numeric(labels), order="F").astype(np.intp)
    joined = _join([context.parts(arg) for arg in node.args], Form.stack)
    if rows.size == used and (rows[1:] > rows[:-1]).all():
        return joined
    return joined.map(lambda form: form.take(rows))


@lowers(diag_vec)
def diagonal_matrix(context: Context, node: Any) -> Parts:
    size = node.args[0].size
    rows = np.diag(np.arange(1, size + 1), k=node.k).ravel(order="F")
    zero = Form.constant(np.zeros(1))
    return context.parts(node.args[0]).map(lambda form: Form.stack([zero, form]).take(rows))


@lowers(Sum)
def total(context: Context, node: Any) -> Parts:
    width = node.args[0].size // node.size
    return context.parts(node.args[0]).map(
        lambda form: context.slices(form, node)[0].sum_rows(width)
    )


@lowers(cp.Trace)
def trace(context: Context, node: Any) -> Parts:
    shape = node.args[0].shape
    diagonals = np.diagonal(positions(shape), axis1=-2, axis2=-1)
    rows = np.moveaxis(diagonals, -1, 0).reshape((shape[-1], -1), order="F").ravel()
    return context.parts(node.args[0]).map(lambda form: form.take(rows).sum_rows(shape[-1]))


def scan_order(node: Any) -> Array:
    """The positions as (length, count), for an atom that accumulates along its axis."""
    shape = node.args[0].shape
    # Without an axis, NumPy flattens in row-major order.
    return positions(shape).reshape(-1, 1) if node.axis is None else along_axis(shape, node.axis)


def from_scan_order(form: Form, node: Any, order: Array) -> Form:
    return form if node.axis is None else form.take(np.argsort(order.ravel()))


@lowers(cp.cumsum)
def running_sum(context: Context, node: Any) -> Parts:
    order = scan_order(node)

    def accumulate(form: Form) -> Form:
        operation, u = CumSum(len(order)), form.take(order.ravel())
        if len(order) > 8:
            return from_scan_order(context.apply(operation, u, 1), node, order)
        return from_scan_order(_by_sparse(context, operation.matrix(u.size), u), node, order)

    return context.parts(node.args[0]).map(accumulate)


def _scale(factor: Array, parts: Parts, shape: tuple[int, ...]) -> Parts:
    def product(factor: Array, form: Form) -> Form:
        if factor.size == 1:
            return form.scaled(factor.item())
        return form.scaled(np.broadcast_to(factor, shape).ravel(order="F"))

    return _times(factor, parts, product)


@lowers(cp.multiply)
def multiply(context: Context, node: Any) -> Parts:
    constant, operand, _ = _factors(node)
    factor = dense(context.constant(constant))
    return _scale(factor, context.broadcast(operand, node.shape), node.shape)


@lowers(DivExpression)
def divide(context: Context, node: Any) -> Parts:
    divisor = dense(context.constant(node.args[1]))
    if not divisor.all():
        raise context.error(node, "divides by zero")
    return _scale(1 / divisor, context.broadcast(node.args[0], node.shape), node.shape)


@lowers(MulExpression)
def matmul(context: Context, node: Any) -> Parts:
    constant, operand, on_left = _factors(node)
    if constant.ndim == 0 or operand.ndim == 0:
        return multiply(context, node)
    matrix, parts = context.constant(constant), context.parts(operand)
    if max(constant.ndim, operand.ndim) > 2:
        return _times(dense(matrix), parts, lambda m, form: _batched(context, node, m, form))
    if on_left:
        matrix = matrix.reshape((-1, matrix.shape[-1]))
        return _times(matrix, parts, lambda m, form: left_multiply(context, m, form))
    matrix = matrix.reshape((matrix.shape[0], -1)).T
    rows = operand.size // matrix.shape[1]

    def right_multiply(m: Any, form: Form) -> Form:
        return _transposed(left_multiply(context, m, _transposed(form, rows)), m.shape[0])

    return _times(matrix, parts, right_multiply)


def _batched(context: Context, node: Any, matrix: Array, form: Form) -> Form:
    """A product of stacks of matrices, written out term by term."""
    _, operand, on_left = _factors(node)
    labels = positions(operand.shape)
    left, right = (matrix, labels) if on_left else (labels, matrix)
    left, right = np.broadcast_arrays(left[..., :, :, None], right[..., None, :, :])
    inner = left.shape[-2]
    left, right = (np.moveaxis(side, -2, 0).ravel(order="F") for side in (left, right))
    weights, rows = (left, right) if on_left else (right, left)
    pointers = np.arange(node.size + 1) * inner
    return context.repeatable(form, rows).combine(pointers, rows, weights)


@lowers(cp.kron)
def kronecker(context: Context, node: Any) -> Parts:
    constant, operand, on_left = _factors(node)
    matrix, labels = dense(context.constant(constant)), positions(operand.shape)

    def product(a: Array, b: Array) -> Array:
        return np.kron(a, b) if on_left else np.kron(b, a)

    rows = product(np.ones(matrix.shape, dtype=np.intp), labels).ravel(order="F")
    repeated = context.parts(operand).map(lambda form: form.take(rows))
    return _scale(product(matrix, np.ones(labels.shape)), repeated, node.shape)


@lowers(cp.conv, cp.convolve)
def convolve(context: Context, node: Any) -> Parts:
    constant, operand, _ = _factors(node)

    def product(kernel: Array, form: Form) -> Form:
        offsets = -np.arange(kernel.size)
        band = sp.diags_array(list(kernel), offsets=offsets, shape=(node.size, form.size))
        return _by_sparse(context, band, form)

    return _times(dense(context.constant(constant)).ravel(), context.parts(operand), product)


@lowers(cp.real)
def real_part(context: Context, node: Any) -> Form:
    return context.form(node.args[0])


@lowers(cp.imag)
def imaginary_part(context: Context, node: Any) -> Form:
    return context.parts(node.args[0]).imag_or_zero()


@lowers(cp.conj)
def conjugate(context: Context, node: Any) -> Parts:
    parts = context.parts(node.args[0])
    return parts if parts.imag is None else Parts(parts.real, -parts.imag)
