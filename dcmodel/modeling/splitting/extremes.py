"""Maxima, minima and their relatives, at a size linear in the number of terms."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.evaluation.context import along_axis
from dcmodel.modeling.splitting.splitter import Difference, Splitter, fit, negate, splits, total

Reduction = Callable[[cp.Expression], cp.Expression]


def _columns(expression: cp.Expression, axis: Any) -> cp.Expression:
    """A matrix with one column for each slice that `axis` reduces."""
    if expression.ndim == 2 and axis in (0, 1):
        return expression.T if axis else expression
    if axis is None or expression.ndim < 2:
        return cp.reshape(expression, (expression.size, 1), order="F")
    return cp.vec(expression, order="F")[along_axis(expression.shape, axis)]


def _others(h: cp.Expression) -> cp.Expression:
    """For each entry, the sum of the rest of its column.

    The column's sum less the entry would not be convex by the DCP rules, so this adds the running
    sums from both ends.
    """
    if h.shape[0] == 2:
        return h[::-1]
    edge = np.zeros((1, h.shape[1]))
    before, after = cp.cumsum(h[:-1], axis=0), cp.cumsum(h[:0:-1], axis=0)[::-1]
    return cp.vstack([edge, before]) + cp.vstack([after, edge])


def _shift_out(terms: Difference, reduction: Reduction, weight: float = 1.0) -> Difference:
    """F(g − h) = F(g + Σh − h) − weight·Σh, for an increasing F with F(u + t) = F(u) + weight·t."""
    g, h = terms
    if h is None:
        return terms.map(reduction)
    if h.shape[0] == 1:
        return terms.map(lambda part: weight * part[0])
    shift = cp.sum(h, axis=0)
    return Difference(
        reduction(total([g, _others(h)], h.shape)), shift if weight == 1 else weight * shift
    )


def _largest(terms: Difference) -> Difference:
    """The maximum of each column."""
    if terms.g is None and terms.h is not None and terms.h.shape[0] > 1:
        # The least of k convex terms is their sum less the sum of the k − 1 largest.
        h = terms.h
        return Difference(cp.sum_largest(h, h.shape[0] - 1, axis=0), cp.sum(h, axis=0))
    return _shift_out(terms, lambda u: cp.max(u, axis=0))


def _extreme(splitter: Splitter, operand: cp.Expression, axis: Any, lowest: bool) -> Difference:
    # Negating first lets an affine term count as concave, which gives the smaller split.
    terms = splitter.split(negate(operand) if lowest else operand)
    largest = _largest(terms.map(lambda part: _columns(part, axis)))
    return largest.negated() if lowest else largest


@splits(cp.max, cp.min)
def reduced_extreme(splitter: Splitter, node: Any) -> Difference:
    extreme = _extreme(splitter, node.args[0], node.axis, type(node) is cp.min)
    return extreme.map(lambda part: fit(part, node.shape))


@splits(cp.maximum, cp.minimum)
def elementwise_extreme(splitter: Splitter, node: Any) -> Difference:
    rows = [fit(fit(arg, node.shape), (1, node.size)) for arg in node.args]
    extreme = _extreme(splitter, cp.vstack(rows), 0, type(node) is cp.minimum)
    return extreme.map(lambda part: fit(part, node.shape))


@splits(cp.sum_largest, cp.log_sum_exp)
def soft_extreme(splitter: Splitter, node: Any) -> Difference:
    terms = splitter.of(node.args[0]).map(lambda part: _columns(part, node.axis))
    if type(node) is cp.log_sum_exp:
        result = _shift_out(terms, lambda u: cp.log_sum_exp(u, axis=0))
    else:
        k = min(node.k, node.args[0].size // node.size)
        result = _shift_out(terms, lambda u: cp.sum_largest(u, k, axis=0), k)
    return result.map(lambda part: fit(part, node.shape))


@splits(cp.logistic)
def logistic(splitter: Splitter, node: Any) -> Difference:
    """log(1 + exp(g − h)) = log(exp(g) + exp(h)) − h."""
    g, h = splitter.of(node.args[0]).filled(node.shape)
    both = cp.vstack([fit(part, (1, node.size)) for part in (g, h)])
    return Difference(fit(cp.log_sum_exp(both, axis=0), node.shape), h)


@splits(cp.abs)
def absolute(splitter: Splitter, node: Any) -> Difference:
    """|g − h| = 2 max(g, h) − (g + h)."""
    operand = splitter.of(node.args[0])
    if node.args[0].is_nonneg() or node.args[0].is_nonpos():
        return operand if node.args[0].is_nonneg() else operand.negated()
    g, h = operand.filled(node.shape)
    return Difference(2 * cp.maximum(g, h), total(operand, node.shape))


@splits(cp.norm1, cp.norm_inf)
def norm_of_moduli(splitter: Splitter, node: Any) -> Difference:
    reduction = cp.sum if type(node) is cp.norm1 else cp.max
    moduli = reduction(cp.abs(node.args[0]), axis=node.axis)
    return splitter.split(moduli).map(lambda part: fit(part, node.shape))
