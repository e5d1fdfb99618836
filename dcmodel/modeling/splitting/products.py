"""Products of expressions, by ab = ((a + b)² − (a − b)²) / 4."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from dcmodel.errors import ModelError
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.likeness import typed_alike
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import has_parameters, operands, post_order
from dcmodel.modeling.splitting.linear import both_parts, by_constant, weighted
from dcmodel.modeling.splitting.quadratics import split_quadratic
from dcmodel.modeling.splitting.splitter import (
    MOST_ENTRIES,
    Difference,
    Splitter,
    fit,
    no_rule,
    splits,
)

_LARGEST_PRODUCT = 1000  # rows, above which multiplying two constant matrices would fill memory
_HERMITIAN = 1e-12  # the asymmetry that rounding explains


@splits(cp.multiply)
def elementwise_product(splitter: Splitter, node: Any) -> Difference:
    a, b = node.args
    if a.is_constant() or b.is_constant():
        return by_constant(splitter, node)
    if node.is_complex():
        raise no_rule(node, "Write a complex product with cp.real, cp.imag or cp.abs.")
    if typed_alike(a, b):
        return splitter.split(cp.square(a))
    # Factors of unlike size would make both squares far larger than their difference.
    balance = math.sqrt(_gain(b) / _gain(a))
    if balance != 1:
        a, b = a * balance, b / balance
    return splitter.split(cp.square(a + b) / 4 - cp.square(a - b) / 4)


@splits(MulExpression)
def matrix_product(splitter: Splitter, node: Any) -> Difference:
    a, b = node.args
    if a.is_constant() or b.is_constant():
        return by_constant(splitter, node)
    quadratic = _as_quadratic(splitter, node, a, b) if node.size == 1 else None
    if quadratic is not None:
        return quadratic
    if max(a.ndim, b.ndim) > 2:
        raise no_rule(node, "Write a product of stacks of matrices with multiply and sum.")
    inner = a.shape[-1]
    height, width = a.size // inner, b.size // inner
    if height * inner * width > MOST_ENTRIES:
        raise ModelError(
            f"Splitting {show(node)} takes {height * inner * width:,} terms, and the limit is "
            f"{MOST_ENTRIES:,}. Form only the entries that you need, as in "
            "cp.sum(cp.multiply(U[rows], V.T[columns]), axis=1)."
        )
    left, right = fit(a, (height, inner)), fit(b, (inner, width)).T
    if node.size > 1:
        left, right = (
            left[np.tile(np.arange(height), width)],
            right[np.arange(width).repeat(height)],
        )
    entries = splitter.split(cp.sum(cp.multiply(left, right), axis=1))
    return entries.map(lambda part: fit(part, node.shape))


@splits(Sum)
def sum_of_products(splitter: Splitter, node: Any) -> Difference:
    """A sum, which may be the quadratic `sum(multiply(x, Q @ x))`."""
    terms = node.args[0]
    if type(terms) is cp.multiply and node.size == 1 and terms.ndim == 1:
        quadratic = _as_quadratic(splitter, node, *terms.args)
        if quadratic is not None:
            return quadratic
    return both_parts(splitter, node)


class _Chain(NamedTuple):
    """The vector factor · (matrix @ core), conjugated or not. None is the identity."""

    factor: cp.Expression
    matrix: Any
    core: cp.Expression
    conjugated: bool


def _unwind(vector: cp.Expression) -> _Chain:
    """Strip scalings, transposes and at most one constant matrix from a vector expression."""
    factor, matrix, conjugated = cp.Constant(1.0), None, False
    while True:
        kind, args = type(vector), vector.args
        constants = [arg for arg in args if arg.is_constant()]
        inner = next((arg for arg in args if not arg.is_constant()), None)
        if inner is None or max(inner.shape, default=1) != inner.size:
            break
        if kind is NegExpression:
            factor = -factor
        elif kind in (cp.multiply, DivExpression) and inner.size == vector.size:
            scalar = constants[0].args[0] if type(constants[0]) is Promote else constants[0]
            if scalar.size > 1 or scalar.is_complex():
                break
            factor = factor * scalar if kind is cp.multiply else factor / scalar
        elif kind is MulExpression and matrix is None and not has_parameters(constants[0]):
            matrix = constant_value(constants[0])
            matrix = (matrix if args[1] is inner else matrix.T).reshape((vector.size, -1))
            matrix = matrix.conj() if conjugated else matrix
        elif kind is cp.conj:
            conjugated = not conjugated
        elif kind not in (cp.transpose, cp.reshape):
            break
        vector = inner
    return _Chain(factor, matrix, vector, conjugated)


def is_quadratic_form(a: cp.Expression, b: cp.Expression) -> bool:
    """Whether a and b are both constant multiples of one affine vector."""
    if a.is_constant() or b.is_constant() or not (a.is_affine() and b.is_affine()):
        return False
    return typed_alike(_unwind(a).core, _unwind(b).core)


def _as_quadratic(splitter: Splitter, node: Any, a: Any, b: Any) -> Difference | None:
    """Split ⟨a, b⟩ as uᵀQu, where both are constant multiples of one affine u."""
    if not is_quadratic_form(a, b):
        return None
    left, right = _unwind(a), _unwind(b)
    u = left.core
    identity = sp.eye_array(u.size, format="csr")
    first, second = (identity if side.matrix is None else side.matrix for side in (left, right))
    dense_product = first is not identity and second is not identity and u.size > _LARGEST_PRODUCT
    if dense_product or {first.shape[1], second.shape[1]} != {u.size}:
        return None
    matrix = first.T @ second
    if node.is_complex():
        if left.conjugated == right.conjugated:
            return None
        matrix = matrix if left.conjugated else matrix.T
        if abs(matrix - matrix.conj().T).max() > _HERMITIAN * abs(matrix).max():
            return None
    factor, polarity = left.factor * right.factor, splitter.polarity[id(node)]
    if not has_parameters(factor):
        matrix, factor = matrix * dense(constant_value(factor)).item(), None
    elif not factor.is_nonneg():
        polarity = -polarity if factor.is_nonpos() else 0
    matrix = (matrix + matrix.conj().T) / 2
    parts = split_quadratic(fit(u, (u.size,)), matrix, polarity, splitter.cheap)
    parts = parts.map(lambda part: fit(part, node.shape))
    return parts if factor is None else weighted(parts, factor, cp.multiply, node.shape)


def _gain(expression: cp.Expression) -> float:
    """Roughly how much the constant factors inside an expression magnify its variables."""
    gains: dict[int, float] = {}
    for node in post_order([expression], lambda node: () if node.is_constant() else operands(node)):
        if node.is_constant():
            continue
        gain = max((gains[id(arg)] for arg in operands(node) if not arg.is_constant()), default=1.0)
        if type(node) in (cp.multiply, MulExpression, DivExpression):
            for arg in node.args:
                if arg.is_constant() and not has_parameters(arg):
                    value = constant_value(arg)
                    entries = value.data if sp.issparse(value) else value
                    count = max(value.shape, default=1) if type(node) is MulExpression else arg.size
                    size = float(np.linalg.norm(entries)) / math.sqrt(count)
                    size = size if 0 < size < math.inf else 1.0
                    gain = gain / size if type(node) is DivExpression else gain * size
        gains[id(node)] = gain
    return gains[id(expression)]
