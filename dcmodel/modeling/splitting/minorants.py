"""Writing a convex expression as an affine one plus a convex one that is never negative."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.elementwise.power import Power

from dcmodel.expressions.analysis import analyse
from dcmodel.expressions.internals import with_arguments
from dcmodel.expressions.walk import operands, post_order
from dcmodel.modeling.splitting.linear import MONOTONE, reapplied
from dcmodel.modeling.splitting.splitter import fit, no_rule, zeros

_SCALINGS = (NegExpression, MulExpression, DivExpression, cp.multiply, cp.kron, cp.convolve)


class Peeled(NamedTuple):
    """rest + affine, with rest ≥ 0 for a convex expression and ≤ 0 for a concave one."""

    rest: cp.Expression | None
    affine: cp.Expression | None


def peel(expression: cp.Expression | None) -> Peeled:
    """Peel a convex expression. CVXPY will know that the rest is not negative."""
    if expression is None:
        return Peeled(None, None)
    done: dict[int, Peeled] = {}
    for node in post_order([analyse(expression)], _to_peel):
        done[id(node)] = _peel_node(node, [done[id(arg)] for arg in _to_peel(node)])
    rest, affine = done[id(expression)]
    if rest is not None and not analyse(rest).is_nonneg():
        rest = nonneg_wrap(rest)
    return Peeled(rest, affine)


def _is_linear(node: cp.Expression) -> bool:
    return type(node) in MONOTONE or type(node) in _SCALINGS


def _is_signed(node: cp.Expression) -> bool:
    return bool(node.is_nonneg() if node.is_convex() else node.is_nonpos())


def _to_peel(node: cp.Expression) -> Sequence[cp.Expression]:
    if node.is_affine() or (_is_signed(node) and not _is_linear(node)):
        return ()
    return operands(node)


def _peel_node(node: cp.Expression, peeled: list[Peeled]) -> Peeled:
    if node.is_affine():
        return Peeled(None, node)
    if type(node) in MONOTONE:
        return Peeled(*(reapplied(node, parts) for parts in zip(*peeled)))
    if type(node) in _SCALINGS:
        (varying,) = (one for arg, one in zip(node.args, peeled) if not arg.is_constant())

        def scaled(part: cp.Expression | None) -> cp.Expression | None:
            args = [arg if arg.is_constant() else part for arg in node.args]
            return None if part is None else with_arguments(node, args)

        return Peeled(*map(scaled, varying))
    if _is_signed(node):
        return Peeled(node, None)
    bounds = [zeros(a.shape) if p.affine is None else p.affine for a, p in zip(node.args, peeled)]
    tangent = fit(_tangent(node, bounds), node.shape)
    return Peeled(node - tangent, tangent)


def _tangent(node: Any, bounds: list[cp.Expression]) -> cp.Expression:
    """An affine bound on an atom, from below if it is convex, given such bounds on its operands."""
    kind, u = type(node), bounds[0]
    if kind in (cp.maximum, cp.minimum):
        return next((bound for bound in bounds if bound.is_constant()), u)
    if kind in (cp.max, cp.min, cp.log_sum_exp, cp.sum_largest):
        width = u.size // node.size
        return cp.sum(u, axis=node.axis) * (min(getattr(node, "k", 1), width) / width)
    if kind is cp.log or kind is cp.log1p:
        return u - 1 if kind is cp.log else u
    if kind is cp.entr:
        return 1 - u
    if kind is cp.rel_entr:
        return u - bounds[1]
    if isinstance(node, Power):
        return node.p.value * u + (1 - node.p.value)
    raise no_rule(node, "It is squared or multiplied, and no affine bound on it is known.")
