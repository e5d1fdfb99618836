"""Traversal of expressions of any depth."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from dcmodel.expressions.internals import HuberAtom, HuberPerspectiveAtom, PerspectiveAtom

Children = Callable[[cp.Expression], Sequence[cp.Expression]]
ARITHMETIC = frozenset({AddExpression, NegExpression, cp.multiply, MulExpression, DivExpression})
_REAL = np.dtype(float)
_HUBERS = (HuberAtom, HuberPerspectiveAtom)
_UNUSUAL = {*_HUBERS, Power, PowerApprox, cp.gmatmul, PerspectiveAtom, PartialProblem, indicator}


def operands(node: cp.Expression) -> Sequence[cp.Expression]:
    """The expressions that a node is a function of."""
    kind = type(node)
    if kind is PartialProblem:
        return list(node.dont_opt_vars)
    return () if kind is indicator else node.args


def inputs(node: cp.Expression) -> Sequence[cp.Expression]:
    """The operands, and the expressions that a node keeps elsewhere."""
    kind = type(node)
    if kind not in _UNUSUAL:
        return node.args
    if kind in _HUBERS:
        return [*node.args, node.M]
    if kind in (Power, PowerApprox) and type(node.p) is not cp.Constant:
        return [*node.args, node.p]
    if kind is cp.gmatmul:
        return [*node.args, node.A]
    if kind is PerspectiveAtom:
        return [*node.args, *node.f.parameters()]
    if kind is PartialProblem:
        return [*node.dont_opt_vars, *node.parameters()]
    return operands(node)


def post_order(
    roots: Iterable[cp.Expression], children: Children = inputs, seen: set[int] | None = None
) -> Iterator[cp.Expression]:
    """Yield each node once, after its children, left to right. Skip the ids in `seen`."""
    seen = set() if seen is None else seen
    stack: list[tuple[cp.Expression | None, Iterator[cp.Expression]]] = [(None, iter(list(roots)))]
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen:
                seen.add(id(node))
                if below := children(node):
                    stack.append((node, iter(below)))
                    break
                yield node
        else:
            if (parent := stack.pop()[0]) is not None:
                yield parent


def beyond_arithmetic(roots: Sequence[cp.Expression], seen: set[int]) -> list[cp.Expression]:
    """`post_order` without constants and arithmetic on single numbers, which are most of a loop."""
    found, stack = list[cp.Expression](), list[Any](reversed(roots))
    while stack:
        kind = type(node := stack.pop())
        if kind is tuple:  # Its inputs are done.
            found += node
        elif kind is not cp.Constant and (key := id(node)) not in seen:
            seen.add(key)
            if kind in ARITHMETIC and not node.shape:
                stack += node.args[::-1]
            else:
                stack += (node,), *inputs(node)[::-1]
    return found


def parameters_of(expression: cp.Expression) -> list[cp.Parameter]:
    return [node for node in post_order([expression]) if isinstance(node, cp.Parameter)]


def has_parameters(expression: cp.Expression) -> bool:
    return bool(parameters_of(expression))


def plain_number(node: cp.Expression) -> float | None:
    """The value of a constant that is a single real number."""
    if type(node) is not cp.Constant or node.shape:
        return None
    value = node.value
    return float(value) if getattr(value, "dtype", None) == _REAL else None
