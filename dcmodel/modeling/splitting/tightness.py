"""Which parts of an expression a global split would fit badly, read from its form alone."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.power import Power

from dcmodel.expressions.internals import HuberAtom
from dcmodel.expressions.likeness import typed_alike
from dcmodel.expressions.walk import operands, post_order
from dcmodel.modeling.splitting.products import is_quadratic_form
from dcmodel.modeling.splitting.splitter import RULES, is_classified

_PRODUCTS = (cp.multiply, MulExpression)
_SQUARES = (Power, cp.quad_over_lin, HuberAtom, cp.Pnorm)


def loose_parts(expressions: Sequence[cp.Expression]) -> Iterator[cp.Expression]:
    """Products, quotients, squares of nonconvex parts, and whatever has no rule.

    Squares that stand for a product can be a million times its size, which makes the steps tiny.
    """
    found: list[cp.Expression] = []

    def below(node: cp.Expression) -> Sequence[cp.Expression]:
        if is_classified(node) or _is_quadratic(node):
            return ()
        if _is_loose(node):
            found.append(node)
            return ()
        return operands(node)

    for _ in post_order(expressions, below):
        if found:
            yield found.pop()


def _is_quadratic(node: cp.Expression) -> bool:
    """Whether it is uᵀQu, or the square of each entry of u, for an affine u."""
    if type(node) is cp.multiply:
        return bool(node.args[0].is_affine() and typed_alike(*node.args))
    if type(node) is Sum and type(node.args[0]) is cp.multiply and node.args[0].ndim == 1:
        return is_quadratic_form(*node.args[0].args)
    return type(node) is MulExpression and node.size == 1 and is_quadratic_form(*node.args)


def _is_loose(node: cp.Expression) -> bool:
    kind = type(node)
    if kind in _PRODUCTS:
        return not any(arg.is_constant() for arg in node.args)
    if kind is DivExpression:
        return not node.args[1].is_constant()
    if kind is cp.QuadForm:
        return not node.args[0].is_affine()
    if kind in (cp.log, cp.log1p):
        return not node.args[0].is_convex()
    return kind not in RULES or isinstance(node, _SQUARES)
