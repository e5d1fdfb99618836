"""Linear maps of DC expressions."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.transforms.indicator import indicator

from dcmodel.expressions.constants import constant_value
from dcmodel.expressions.internals import with_arguments
from dcmodel.expressions.walk import has_parameters
from dcmodel.modeling.splitting.splitter import (
    Difference,
    Splitter,
    no_rule,
    splits,
    summed,
    total,
    zeros,
)

# Linear atoms whose coefficients are all 0 or 1, so that they keep convexity.
MONOTONE = (
    AddExpression, Concatenate, Hstack, Promote, Sum, Vstack, diag_mat, diag_vec, index,
    special_index, cp.Trace, cp.broadcast_to, cp.cumsum, cp.reshape, cp.transpose, cp.upper_tri,
)  # fmt: skip


@splits(indicator)
def restriction(splitter: Splitter, node: cp.Expression) -> Difference:
    """Its constraints count as a domain, on which it is zero."""
    return Difference(zeros(()), None)


def reapplied(node: cp.Expression, parts: Sequence[cp.Expression | None]) -> cp.Expression | None:
    """The linear atom applied to other operands, where None stands for zero."""
    if type(node) is AddExpression:
        return total(parts, node.shape)
    if all(part is None for part in parts):
        return None
    args = [zeros(arg.shape) if part is None else part for arg, part in zip(node.args, parts)]
    return with_arguments(node, args)


@splits(*(atom for atom in MONOTONE if atom is not Sum))  # `products` looks at sums first
def both_parts(splitter: Splitter, node: Any) -> Difference:
    operands = [splitter.of(arg) for arg in node.args]
    return Difference(*(reapplied(node, parts) for parts in zip(*operands)))


@splits(NegExpression)
def negation(splitter: Splitter, node: Any) -> Difference:
    return splitter.of(node.args[0]).negated()


@splits(cp.real, cp.conj, *Wrap.__subclasses__())
def unchanged(splitter: Splitter, node: Any) -> Difference:
    """Whatever has a split is real, and a wrap's promise holds for neither part."""
    return splitter.of(node.args[0])


def signed_parts(constant: cp.Expression) -> tuple[Any, Any]:
    """c⁺ and c⁻ with c = c⁺ − c⁻, each None where it is known to be zero."""
    if constant.is_nonneg():
        return constant, None
    if has_parameters(constant):
        return (None, -constant) if constant.is_nonpos() else (cp.pos(constant), cp.neg(constant))
    value = constant_value(constant)
    sides = (
        side.maximum(0) if sp.issparse(side) else np.maximum(side, 0) for side in (value, -value)
    )
    positive, negative = (cp.Constant(side) for side in sides)
    return (None if positive.is_zero() else positive), (None if negative.is_zero() else negative)


def weighted(
    difference: Difference,
    constant: cp.Expression,
    product: Callable[[cp.Expression, cp.Expression], cp.Expression],
    shape: tuple[int, ...],
) -> Difference:
    """c(g − h) = (c⁺g + c⁻h) − (c⁺h + c⁻g)."""
    if constant.is_complex():
        raise no_rule(constant, "A nonconvex part cannot be multiplied by a complex number.")
    positive, negative = signed_parts(constant)
    terms = [Difference(None, None)]
    if positive is not None:
        terms.append(difference.map(lambda part: product(positive, part)))
    if negative is not None:
        terms.append(difference.negated().map(lambda part: product(negative, part)))
    return summed(terms, shape)


@splits(cp.kron, cp.conv, cp.convolve)
def by_constant(splitter: Splitter, node: Any) -> Difference:
    left, right = node.args
    if left.is_constant():
        return weighted(
            splitter.of(right), left, lambda c, e: with_arguments(node, [c, e]), node.shape
        )
    if not right.is_constant():
        raise no_rule(node)
    return weighted(splitter.of(left), right, lambda c, e: with_arguments(node, [e, c]), node.shape)


@splits(DivExpression)
def quotient(splitter: Splitter, node: Any) -> Difference:
    top, bottom = node.args
    if not bottom.is_constant():
        raise no_rule(node, "The sign of its denominator is not known. Give that bounds.")
    return weighted(splitter.of(top), 1 / bottom, cp.multiply, node.shape)
