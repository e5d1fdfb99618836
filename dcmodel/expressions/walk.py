"""Traversal of expressions of any depth."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from dcmodel.expressions.definiteness import definiteness
from dcmodel.expressions.internals import is_analysed, tell_definiteness

Children = Callable[[cp.Expression], Sequence[cp.Expression]]


def operands(node: cp.Expression) -> Sequence[cp.Expression]:
    """The expressions that a node is a function of."""
    kind = type(node)
    if kind is PartialProblem:
        return list(node.dont_opt_vars)
    return () if kind is indicator else node.args


def inputs(node: cp.Expression) -> Sequence[cp.Expression]:
    """The operands, and the expressions that a node keeps elsewhere."""
    kind = type(node)
    if kind is cp.huber:
        return [*node.args, node.M]
    if kind in (Power, PowerApprox) and type(node.p) is not cp.Constant:
        return [*node.args, node.p]
    if kind is cp.gmatmul:
        return [*node.args, node.A]
    if kind is cp.perspective:
        return [*node.args, *node.f.parameters()]
    if kind is PartialProblem:
        return [*node.dont_opt_vars, *node.parameters()]
    return operands(node)


def post_order(
    roots: Iterable[cp.Expression], children: Children = inputs, seen: set[int] | None = None
) -> Iterator[cp.Expression]:
    """Yield each node once, after its children, left to right. Skip the ids in `seen`."""
    seen = set() if seen is None else seen
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend([(child, False) for child in reversed(children(node))])


def parameters_of(expression: cp.Expression) -> list[cp.Parameter]:
    return [node for node in post_order([expression]) if isinstance(node, cp.Parameter)]


def has_parameters(expression: cp.Expression) -> bool:
    return bool(parameters_of(expression))


def analyse(expression: cp.Expression) -> cp.Expression:
    """Fill CVXPY's caches of sign and curvature from the leaves up, so that no query recurses."""
    for node in post_order([expression], _unanalysed_operands):
        if node.args:
            node.is_constant()
            if type(node) is cp.QuadForm:
                _settle_definiteness(node.args[1])
            node.is_nonneg()
            node.is_nonpos()
            node.is_convex()
            node.is_concave()
            node.is_affine()
    return expression


def _unanalysed_operands(node: cp.Expression) -> list[cp.Expression]:
    return [arg for arg in operands(node) if arg.args and not is_analysed(arg)]


def _settle_definiteness(matrix: cp.Expression) -> None:
    # CVXPY's own test makes a sparse matrix dense, and its tolerance depends on the units.
    if isinstance(matrix, cp.Constant) and matrix.size > 1:
        tell_definiteness(matrix, definiteness)
