"""A product with a large Kronecker product or diagonal matrix, which is never written out."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.diag import diag_vec

_LARGE = 100_000  # entries


def factored_operands(node: cp.Expression) -> tuple[cp.Expression, ...]:
    """The factors and the other operand, if the node is such a product."""
    side = _factored_side(node)
    return () if side is None else (*_untransposed(node.args[side]).args, node.args[1 - side])


def by_factors(node: cp.Expression) -> cp.Expression | None:
    """The same product in terms of those, if the node is such a one."""
    if (side := _factored_side(node)) is None:
        return None
    *factors, other = factored_operands(node)
    if len(factors) == 2:
        return _by_kronecker_factors(node, side, *factors)
    diagonal = cp.vec(factors[0], order="F")
    if other.ndim == 2:
        diagonal = cp.reshape(diagonal, (1, -1) if side else (-1, 1), order="F")
    return cp.multiply(diagonal, other)


def _by_kronecker_factors(
    node: cp.Expression, side: int, a: cp.Expression, b: cp.Expression
) -> cp.Expression:
    """(A ⊗ B) vec X = vec(B X Aᵀ), for each column of the other operand."""
    other = node.args[1 - side]
    if (type(node.args[side]) is cp.transpose) != bool(side):
        a, b = a.T, b.T
    inner = cp.reshape(other.T if side else other, (b.shape[1], -1), order="F")
    half = _swapped(b @ inner, b.shape[0], a.shape[1])
    whole = _swapped(a @ half, a.shape[0], b.shape[0])
    return cp.reshape(cp.vec(whole, order="F"), node.shape, order="C" if side else "F")


def _swapped(blocks: cp.Expression, rows: int, columns: int) -> cp.Expression:
    """Matrices of that shape side by side, each transposed."""
    order = np.arange(blocks.size).reshape((rows, columns, -1), order="F").swapaxes(0, 1)
    entries = cp.vec(blocks, order="F")[order.ravel(order="F")]
    return cp.reshape(entries, (columns, -1), order="F")


def _untransposed(node: cp.Expression) -> Any:
    return node.args[0] if type(node) is cp.transpose and node.axes is None else node


def _factored_side(node: cp.Expression) -> int | None:
    if type(node) is MulExpression:
        for side, arg in enumerate(node.args):
            kind = type(matrix := _untransposed(arg))
            if arg.size >= _LARGE and (kind is cp.kron or (kind is diag_vec and not matrix.k)):
                return side if node.args[1 - side].ndim in (1, 2) else None
    return None
