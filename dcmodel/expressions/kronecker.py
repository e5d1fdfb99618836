"""A product with a large Kronecker product, as two products with its factors."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression

_LARGE = 100_000  # entries


def kronecker_operands(node: cp.Expression) -> tuple[cp.Expression, ...]:
    """The factors and the other operand, if the node is such a product."""
    side = _kronecker_side(node)
    return () if side is None else (*_untransposed(node.args[side]).args, node.args[1 - side])


def by_factors(node: cp.Expression) -> cp.Expression | None:
    """(A ⊗ B) vec X = vec(B X Aᵀ), for each column of the other operand."""
    if (side := _kronecker_side(node)) is None:
        return None
    a, b, other = kronecker_operands(node)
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


def _untransposed(node: cp.Expression) -> cp.Expression:
    return node.args[0] if type(node) is cp.transpose and node.axes is None else node


def _kronecker_side(node: cp.Expression) -> int | None:
    if type(node) is MulExpression:
        for side, arg in enumerate(node.args):
            if type(_untransposed(arg)) is cp.kron and arg.size >= _LARGE:
                return side if node.args[1 - side].ndim in (1, 2) else None
    return None
