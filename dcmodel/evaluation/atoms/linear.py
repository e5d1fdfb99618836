"""Affine atoms that add or rearrange entries. All but long running sums vanish into forms."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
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

from dcmodel.evaluation.atoms.products import left_multiply
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.evaluation.context import Context, Parts, along_axis, lowers, positions
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.lowering.data import Data
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array

WRAPS = tuple(wraps.Wrap.__subclasses__())
_SHORT_SUM = 8  # terms, up to which running sums are written out


def _join(operands: list[Parts], join: Callable[[list[Form]], Form]) -> Parts:
    real = join([parts.real for parts in operands])
    if all(parts.imag is None for parts in operands):
        return Parts(real)
    return Parts(real, join([parts.imag_or_zero() for parts in operands]))


@lowers(AddExpression)
def add(context: Context, node: Any) -> Parts:
    return _join([context.broadcast(arg, node.shape) for arg in node.args], Form.add)


@lowers(NegExpression)
def negate(context: Context, node: Any) -> Parts:
    return context.parts(node.args[0]).map(Form.__neg__)


@lowers(Not, cp.one_minus_pos)
def one_minus(context: Context, node: Any) -> Form:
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
    side, first = node.shape[0], max(node.k * node.shape[0], -node.k)
    places = first + (side + 1) * np.arange(node.args[0].size)
    return context.parts(node.args[0]).map(lambda form: form.scattered(places, node.size))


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


def scan(context: Context, node: Any, operation: Operation) -> Form:
    """A scan in log₂(length) passes, each of which doubles the window."""
    order = scan_order(node)
    form = context.form(node.args[0]).take(order.ravel())
    rows, reach = np.arange(form.size), order.shape[1]
    while reach < form.size:
        widened = context.each(operation, form.take(rows[:-reach]), form.take(rows[reach:]))
        form, reach = Form.stack([form.take(rows[:reach]), widened]), 2 * reach
    return from_scan_order(form, node, order)


@lowers(cp.cumsum)
def running_sum(context: Context, node: Any) -> Parts:
    order = scan_order(node)

    def accumulate(form: Form) -> Form:
        operation, u = CumSum(len(order)), form.take(order.ravel())
        if len(order) > _SHORT_SUM:
            return from_scan_order(context.apply(operation, u, 1), node, order)
        summed = left_multiply(context, Data(operation.matrix(u.size)), u)
        return from_scan_order(summed, node, order)

    return context.parts(node.args[0]).map(accumulate)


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
