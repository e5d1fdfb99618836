"""The exact splits that users work out by hand, for quotients, their logarithms and roots."""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise.power import Power

from dcmodel.evaluation.atoms.norms import factorise
from dcmodel.evaluation.context import along_axis, positions
from dcmodel.expressions.analysis import analyse
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.walk import has_parameters
from dcmodel.modeling.splitting.splitter import Splitter, fit, negate, rewrites, total

Rewritten: TypeAlias = cp.Expression | None


def _varying(node: cp.Expression) -> list[cp.Expression]:
    return [arg for arg in node.args if not arg.is_constant()]


@rewrites(DivExpression)
def over_signed_part(splitter: Splitter, node: Any) -> Rewritten:
    """a/b = a·inv_pos(b) where b is positive, which is convex for a constant a and a concave b."""
    top, bottom = node.args
    sign = 0 if bottom.is_constant() else splitter.signs.of(bottom)
    if not sign:
        return None
    inverse = cp.inv_pos(bottom if sign > 0 else negate(bottom))
    return cp.multiply(top if sign > 0 else negate(top), inverse)


@rewrites(cp.log, cp.log1p)
def logarithm_of_ratio(splitter: Splitter, node: Any) -> Rewritten:
    """log(c + a/b) = log(cb + a) − log(b) for a positive b, and log(ab) = log(a) + log(b)."""
    (operand,) = node.args
    terms = list(operand.args) if type(operand) is AddExpression else [operand]
    constants = [term for term in terms if term.is_constant()]
    constants += [cp.Constant(1.0)] if type(node) is cp.log1p else []
    varying = [term for term in terms if not term.is_constant()]
    if len(varying) > 1:
        return None
    (term,) = varying
    if type(term) is cp.multiply and not constants and len(_varying(term)) == 2:
        positive = all(splitter.signs.of(arg) > 0 for arg in term.args)
        return cp.log(term.args[0]) + cp.log(term.args[1]) if positive else None
    ratio = _as_ratio(term)
    if ratio is None or splitter.signs.of(ratio[1]) <= 0:
        return None
    top, bottom = (fit(part, node.shape) for part in ratio)
    scaled = [cp.multiply(constant, bottom) for constant in constants]
    return cp.log(total([top, *scaled], node.shape)) - cp.log(bottom)


def _as_ratio(term: cp.Expression) -> tuple[cp.Expression, cp.Expression] | None:
    """The numerator and the denominator of a/b, of a·inv_pos(b), or of a constant times either."""
    if type(term) is DivExpression and not term.args[1].is_constant():
        return term.args[0], term.args[1]
    if isinstance(term, Power) and term.p.value == -1:
        return cp.Constant(1.0), term.args[0]
    if type(term) is cp.multiply:
        for factor, other in (term.args, term.args[::-1]):
            ratio = _as_ratio(other)
            if ratio is not None and (factor.is_constant() or ratio[0].is_constant()):
                return cp.multiply(factor, ratio[0]), ratio[1]
    return None


@rewrites(Power, *Power.__subclasses__())
def root_of_squares(splitter: Splitter, node: Any) -> Rewritten:
    """The root of a sum of squares is the norm of what is squared."""
    if has_parameters(node.p) or node.p.value != 0.5:
        return None
    rows = _roots(node.args[0])
    if rows is None:
        return None
    norms = fit(cp.norm(cp.vstack(rows), 2, axis=0), node.shape)
    return norms if analyse(norms).is_convex() else None


def _roots(node: Any) -> list[cp.Expression] | None:
    """Matrices with a column for each entry of the node, whose squares add up to that entry."""
    size = node.size
    if node.is_constant():
        return [fit(cp.sqrt(node), (1, size))] if node.is_nonneg() else None
    if isinstance(node, Power) and not has_parameters(node.p) and node.p.value == 2:
        return [fit(node.args[0], (1, size))]
    if type(node) is cp.QuadForm and node.is_convex() and not has_parameters(node.args[1]):
        u, matrix = fit(node.args[0], (node.args[0].size, 1)), constant_value(node.args[1])
        return None if u.is_complex() or not dense(matrix).any() else [factorise(matrix) @ u]
    if type(node) is cp.quad_over_lin and node.args[1].is_constant():
        return _summed([fit(node.args[0] / cp.sqrt(node.args[1]), (1, node.args[0].size))], node)
    if type(node) is AddExpression:
        parts = [_roots(fit(arg, node.shape)) for arg in node.args]
        return None if any(p is None for p in parts) else [row for p in parts for row in p or ()]
    if type(node) not in (Sum, Promote, cp.multiply, DivExpression) or len(_varying(node)) > 1:
        return None
    (inner,) = _varying(node)
    rows = _roots(inner)
    if rows is None or type(node) is Sum:
        return rows and _summed(rows, node)
    if type(node) is Promote:
        return [row @ np.ones((1, size)) for row in rows]
    (weight,) = (arg for arg in node.args if arg is not inner)
    divides = type(node) is DivExpression and inner is node.args[1]
    if divides or not weight.is_nonneg() or inner.size != size:
        return None
    root = fit(fit(cp.sqrt(weight), node.shape), (1, size))
    return [row / root if type(node) is DivExpression else cp.multiply(row, root) for row in rows]


def _summed(rows: list[cp.Expression], node: Any) -> list[cp.Expression]:
    """The roots of a sum along the node's axis, from those of its terms."""
    terms = along_axis(node.args[0].shape, node.axis)
    picks = [positions(row.shape)[:, terms].reshape(-1, node.size) for row in rows]
    return [cp.vec(row, order="F")[pick] for row, pick in zip(rows, picks)]
