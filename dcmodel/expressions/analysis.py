"""Signs and curvature by the DCP rules, worked out from the leaves up."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox

from dcmodel.expressions.definiteness import definiteness
from dcmodel.expressions.internals import (
    TRAITS,
    tell_definiteness,
    tell_mixed_signs,
    tell_traits,
)
from dcmodel.expressions.walk import operands, plain_number


class Traits(NamedTuple):
    constant: bool
    convex: bool
    concave: bool
    nonneg: bool
    nonpos: bool

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


_ZERO = Traits(True, True, True, True, True)
_POSITIVE, _NEGATIVE = _ZERO._replace(nonpos=False), _ZERO._replace(nonneg=False)
_SAMPLE = 64  # entries of a constant, which mostly show that it has no sign
_FUNCTIONS = frozenset({cp.abs, cp.exp, cp.log, cp.nlp.sin, cp.nlp.cos, Power, PowerApprox})
_ANSWERS: dict[tuple, Traits] = {}  # CVXPY's own, for each such atom and the traits of its operand


def analyse(expression: cp.Expression) -> cp.Expression:
    """Fill CVXPY's caches of sign and curvature, so that no query recurses."""
    traits_of(expression)
    return expression


def traits_of(node: cp.Expression) -> Traits:
    """Far quicker than asking CVXPY, even where it has the answer cached."""
    if (known := getattr(node, TRAITS, None)) is not None:
        return known
    stack: list[tuple[Any, Iterator, list[Traits]]] = []
    waiting, traits = iter(operands(node)), list[Traits]()
    while True:
        for arg in waiting:
            if (known := getattr(arg, TRAITS, None)) is None:
                if below := arg.args and operands(arg):
                    stack.append((node, waiting, traits))
                    node, waiting, traits = arg, iter(below), []
                    break
                setattr(arg, TRAITS, known := _asked(arg))
            traits.append(known)
        else:
            # Arithmetic is most of a model built in a loop, and CVXPY is slow to ask about it.
            if (rule := _ARITHMETIC.get(type(node))) is not None and 0 not in node.shape:
                tell_traits(node, known := rule(*traits))
            else:
                known = _of_atom(node, traits)
            setattr(node, TRAITS, known)
            if not stack:
                return known
            node, waiting, traits = stack.pop()
            traits.append(known)


def _of_atom(node: cp.Expression, traits: list[Traits]) -> Traits:
    if (kind := _kind_of_function(node)) is None:
        return _asked(node)
    if (key := (*kind, *traits)) not in _ANSWERS:
        _ANSWERS[key] = _asked(node)
    tell_traits(node, known := _ANSWERS[key])
    return known


def _kind_of_function(node: cp.Expression) -> tuple | None:
    """All that decides the traits of a common atom on a single number, besides its operand's."""
    kind = type(node)
    if node.shape or kind not in _FUNCTIONS:
        return None
    if kind not in (Power, PowerApprox):
        return (kind,)
    p = plain_number(node.p)
    return (kind, p, node.max_denom) if p is not None and (2 * p).is_integer() else None


def _asked(node: cp.Expression) -> Traits:
    if (number := plain_number(node)) is not None and number == number:
        return _POSITIVE if number > 0 else _NEGATIVE if number < 0 else _ZERO
    if type(node) is cp.Variable and 0 not in node.shape:
        return _variable(bool(node.is_nonneg()), bool(node.is_nonpos()))
    if type(node) is cp.Constant and _starts_with_both_signs(node.value):
        tell_mixed_signs(node)
    if type(node) is cp.QuadForm:
        matrix = node.args[1]
        # CVXPY's own test makes a sparse matrix dense, and its tolerance depends on the units.
        if isinstance(matrix, cp.Constant) and matrix.size > 1:
            tell_definiteness(matrix, definiteness)
    answers = node.is_constant, node.is_convex, node.is_concave, node.is_nonneg, node.is_nonpos
    return Traits(*[bool(answer()) for answer in answers])


@cache
def _variable(nonneg: bool, nonpos: bool) -> Traits:
    return Traits(False, True, True, nonneg, nonpos)


def _starts_with_both_signs(value: Any) -> bool:
    if type(value) is not np.ndarray or value.dtype != float or not value.size:
        return False
    first = value.flat[:_SAMPLE]
    return bool(first.min() < 0 < first.max())


def _sum(*terms: Traits) -> Traits:
    return terms[0] if len(terms) == 1 else _shared(frozenset(terms))


@cache
def _shared(terms: frozenset[Traits]) -> Traits:
    return Traits(*[all(column) for column in zip(*terms)])


@cache
def _negation(u: Traits) -> Traits:
    return Traits(u.constant, u.concave, u.convex, u.nonpos, u.nonneg)


@cache
def _product(a: Traits, b: Traits) -> Traits:
    zero = (a.nonneg and a.nonpos) or (b.nonneg and b.nonpos)
    nonneg = zero or (a.nonneg and b.nonneg) or (a.nonpos and b.nonpos)
    nonpos = zero or (a.nonneg and b.nonpos) or (a.nonpos and b.nonneg)
    factor, u = (a, b) if a.constant else (b, a)
    affine = u.affine
    convex = affine or (u.convex and factor.nonneg) or (u.concave and factor.nonpos)
    concave = affine or (u.concave and factor.nonneg) or (u.convex and factor.nonpos)
    linear = factor.constant
    return Traits(a.constant and b.constant, linear and convex, linear and concave, nonneg, nonpos)


def _quotient(a: Traits, b: Traits) -> Traits:
    traits = _product(a, b)
    return traits if b.constant else traits._replace(convex=False, concave=False)


_ARITHMETIC: dict[type, Callable[..., Traits]] = {
    AddExpression: _sum,
    index: _sum,
    Promote: _sum,
    NegExpression: _negation,
    cp.multiply: _product,
    MulExpression: _product,
    DivExpression: _quotient,
}
