"""Squares and whole powers of DC expressions, and logarithms of convex ones."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from dcmodel.expressions.analysis import analyse
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.internals import HuberAtom
from dcmodel.expressions.log_gap import log_gap
from dcmodel.expressions.walk import has_parameters
from dcmodel.modeling.splitting.linear import weighted
from dcmodel.modeling.splitting.minorants import peel
from dcmodel.modeling.splitting.splitter import (
    Difference,
    Splitter,
    fit,
    is_squared_norm,
    no_rule,
    splits,
    summed,
    total,
)


def squared(difference: Difference, shape: tuple[int, ...]) -> Difference:
    """(G − H + c)² = 2(G² + H²) − (G + H)² + 2c(G − H) + c², for convex G, H ≥ 0."""
    (upper, above), (lower, below) = peel(difference.g), peel(difference.h)
    offset = total([above, None if below is None else -below], shape)
    if upper is None and lower is None:
        return Difference(None if offset is None else cp.square(offset), None)
    if offset is not None and not analyse(offset).is_constant():
        # An affine part is itself a smooth difference of squares.
        upper = total([upper, cp.square(offset + 1) / 4], shape)
        lower = total([lower, cp.square(offset - 1) / 4], shape)
        offset = None
    if upper is None or lower is None:
        terms = [Difference(cp.square(upper if lower is None else lower), None)]
    else:
        terms = [Difference(2 * (cp.square(upper) + cp.square(lower)), cp.square(upper + lower))]
    if offset is not None:
        terms.append(weighted(Difference(upper, lower), 2 * offset, cp.multiply, shape))
        terms.append(Difference(cp.square(offset), None))
    return summed(terms, shape)


def _sum_of_squares(splitter: Splitter, operand: Any, axis: Any, shape: Any) -> Difference:
    squares = squared(splitter.of(operand), operand.shape)
    return squares.map(lambda part: fit(cp.sum(part, axis=axis), shape))


@splits(Power, PowerApprox)
def power(splitter: Splitter, node: Any) -> Difference:
    p, operand = node.p.value, node.args[0]
    if has_parameters(node.p):
        raise no_rule(node, "An exponent must be a number, not a parameter.")
    if p < 1 or not float(p).is_integer():
        raise no_rule(node, "Only a whole, positive power of a nonconvex part can be split.")
    if p == 1:
        return splitter.of(operand)
    if is_squared_norm(node):
        return _sum_of_squares(splitter, operand.args[0], operand.axis, node.shape)
    if p == 2:
        return squared(splitter.of(operand), node.shape)
    half = int(p) // 2
    even = cp.square(operand if half == 1 else cp.power(operand, half))
    return splitter.split(cp.multiply(even, operand) if p % 2 else even)


@splits(Pnorm, PnormApprox)
def norm(splitter: Splitter, node: Any) -> Difference:
    raise no_rule(node, "Square it, or use norm1 or norm_inf.")


@splits(cp.quad_over_lin)
def sum_squares(splitter: Splitter, node: Any) -> Difference:
    operand, divisor = node.args
    if not divisor.is_constant():
        raise no_rule(node)
    squares = _sum_of_squares(splitter, operand, node.axis, node.shape)
    if not has_parameters(divisor) and dense(constant_value(divisor)).item() == 1:
        return squares
    return squares.map(lambda part: cp.multiply(cp.inv_pos(divisor), part))


@splits(HuberAtom)
def huber(splitter: Splitter, node: Any) -> Difference:
    """huber(u, M) = u² − (|u| − M)₊²."""
    u = node.args[0]
    return splitter.split(cp.square(u) - cp.square(cp.pos(cp.abs(u) - node.M)))


@splits(cp.log, cp.log1p)
def logarithm(splitter: Splitter, node: Any) -> Difference:
    """log(c + u) = log c + u/c − log_gap(u/c), for a convex u ≥ 0 and a constant c > 0."""
    advice = "The logarithm of a convex part needs the form log(c + u), with c > 0 and u ≥ 0."
    g, h = splitter.of(node.args[0])
    if h is not None:
        raise no_rule(node, advice)
    rest, offset = peel(g)
    offset = total([offset, cp.Constant(1.0) if type(node) is cp.log1p else None], node.shape)
    if rest is None or offset is None or not analyse(offset).is_constant():
        raise no_rule(node, advice)
    if not (offset.is_nonneg() if has_parameters(offset) else constant_value(offset).min() > 0):
        raise no_rule(node, advice)
    ratio = cp.multiply(cp.inv_pos(offset), rest)
    return Difference(ratio + cp.log(offset), log_gap(ratio))
