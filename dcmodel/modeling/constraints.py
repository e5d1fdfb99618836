"""Every constraint, domain and variable attribute as rows g − h ≤ 0 or g = 0."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.elementwise.power import Power
from cvxpy.transforms.indicator import indicator

from dcmodel.errors import ModelError
from dcmodel.evaluation.layout import marked_entries
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.exponents import takes_any_sign
from dcmodel.expressions.internals import own_domain
from dcmodel.expressions.printing import shorten, show_constraint
from dcmodel.expressions.walk import ARITHMETIC, parameters_of
from dcmodel.modeling.bounds import Bound, plain_bounds
from dcmodel.modeling.cones import cone_rows
from dcmodel.modeling.splitting.splitter import Splitter, negate, zeros

_NOTHING = zeros(())
_DEFINED_EVERYWHERE = ARITHMETIC | {index, cp.abs, cp.exp, cp.nlp.sin, cp.nlp.cos}  # and common
# These atoms of geometric programs state no domain, as their logarithms imply it.
_POSITIVE_FORMS: dict[type, Callable[[cp.Expression], list[cp.Constraint]]] = {
    cp.one_minus_pos: lambda x: [x <= 1],
    cp.gmatmul: lambda x: [x >= 0],
    cp.eye_minus_inv: lambda x: [cp.pf_eigenvalue(x) <= 1],
}


@dataclass
class Condition:
    """Rows g − h ≤ 0, or g = 0 for an `equality`. They are convex where h is None.

    In the model as typed, g is the whole expression, and h is zero if that is not convex.

    Attributes:
        source: The constraint that the rows come from.
        sign: What a multiplier of these rows adds to the dual value of the source.
        owner: The atom whose domain this is, if it is one.
    """

    g: cp.Expression | Bound
    h: cp.Expression | None
    equality: bool
    source: cp.Constraint | Bound
    sign: float
    owner: cp.Expression | None


def as_constraints(constraints: Any) -> list[cp.Constraint]:
    """A flat list, from one constraint or from nested lists of them."""
    flat, stack = [], [constraints if constraints is not None else []]
    while stack:
        item = stack.pop()
        if isinstance(item, cp.Constraint):
            flat.append(item)
        elif isinstance(item, bool | np.bool_):
            flat.append(cp.Constant(0) <= cp.Constant(1 if item else -1))
        elif isinstance(item, Iterable) and not isinstance(item, str | cp.Expression):
            stack.extend(reversed(list(item)))
        else:
            raise ModelError(
                f"Constraint {len(flat)} is of the type {shorten(type(item).__name__)}, not a "
                "CVXPY constraint. Write a comparison, such as x >= 0."
            )
    return flat


def domain_of(node: cp.Expression, dcp: bool = False) -> list[Any]:
    """What a single atom or variable requires, less what CVXPY's sign analysis shows to hold.

    Args:
        dcp: Plain CVXPY solves the model. Only then may a fraction such as 4/3 be the exponent of a
            negative number, as it may in the canonical form although its value is NaN.
    """
    if type(node) in _DEFINED_EVERYWHERE:
        return []
    if isinstance(node, cp.Variable):
        if (bounds := plain_bounds(node)) is not None:
            return bounds
        boolean = marked_entries(node, "boolean")
        entries = node if boolean.all() else node[boolean] if boolean.any() else None
        return [*node.domain, *([] if entries is None else [entries >= 0, entries <= 1])]
    if type(node) is indicator:
        return list(node.args)
    if traits_of(node).constant or (type(node) is cp.quad_over_lin and node.args[1].is_constant()):
        return []
    if isinstance(node, Power) and node.p.value is None:
        return []  # Not DCP, which is reported elsewhere.
    if isinstance(node, Power):
        free = takes_any_sign(node) and (dcp or float(node.p.value).is_integer())
        return [] if free else _unless_by_sign(node.args[0])
    if type(node) is cp.log:
        return _unless_by_sign(node.args[0])
    domain = own_domain(node)
    if type(node) in (cp.tr_inv, cp.von_neumann_entr, cp.MatrixFrac):
        domain.append(node.args[-1] == node.args[-1].H)
    domain += _POSITIVE_FORMS.get(type(node), lambda _: [])(node.args[0])
    return [constraint for constraint in domain if not _holds_by_sign(constraint)]


def _unless_by_sign(base: cp.Expression) -> list[cp.Constraint | Bound]:
    """The commonest domain. Merely to state it would cost more than all else about the atom."""
    if type(base) is cp.Variable and base.size and not base.is_complex():
        return [Bound(base, -1.0, 0.0)]
    traits = traits_of(base)
    return [] if traits.nonneg and not traits.affine else [base >= 0]


def _holds_by_sign(constraint: cp.Constraint) -> bool:
    if type(constraint) is not kinds.Inequality:
        return False
    difference = traits_of(constraint.expr)
    # An affine one is kept even so: it is cheap, and marks the edge that a start should avoid.
    return difference.nonpos and not difference.affine


def is_convex_row(expression: cp.Expression, equality: bool) -> bool:
    traits = traits_of(expression)
    return traits.affine if equality else traits.convex


def conditions_of(
    constraint: cp.Constraint, owner: cp.Expression | None = None
) -> Iterator[Condition]:
    """The constraint as typed."""
    for expression, equality, sign in rows_of(constraint):
        h = None if is_convex_row(expression, equality) else _NOTHING
        yield Condition(expression, h, equality, constraint, sign, owner)


def as_linearised(typed: Condition) -> Condition:
    """A curved condition marked for local splits, where no solver could take its cones."""
    if typed.h is not None or isinstance(typed.g, Bound) or typed.g.is_affine():
        return typed
    return replace(typed, h=_NOTHING)


def split_condition(typed: Condition, splitter: Splitter) -> Iterator[Condition]:
    """The same rows with convex g and h. A nonlinear equality becomes two inequalities."""
    if typed.h is None:
        yield typed
        return
    sides = [(typed.g, typed.sign), (negate(typed.g), -typed.sign)]
    for side, sign in sides[: 1 + typed.equality]:
        try:
            g, h = splitter.parts(side, polarity=0)
        except ModelError as error:
            raise ModelError(
                f"In the constraint {show_constraint(typed.source)}: {error}"
            ) from None
        h = None if h.is_constant() and h.is_zero() else h
        yield Condition(g, h, False, typed.source, sign, typed.owner)


def rows_of(constraint: Any) -> list[tuple[cp.Expression, bool, float]]:
    """Expressions that must be ≤ 0 or = 0, each with the sign of its dual, or 0 if it has none."""
    kind, args = type(constraint), constraint.args
    if kind is kinds.Inequality:
        small, large = args
        boxed = type(small) is cp.abs or (type(small) is cp.norm_inf and constraint.size == 1)
        if boxed and large.is_constant() and small.args[0].is_real() and small.args[0].is_affine():
            # As plain bounds, these open the closed-form routes.
            return [(sign * small.args[0] - large, False, 1.0) for sign in (1, -1)]
        return [(constraint.expr, False, 1.0)]
    if kind in (kinds.Equality, kinds.Zero, kinds.NonPos):
        return [(constraint.expr, kind is not kinds.NonPos, 1.0)]
    if kind is kinds.NonNeg:
        return [(-args[0], False, 1.0)]
    if kind is kinds.FiniteSet:
        entries = cp.vec(constraint.expre, order="F")
        choice = cp.Variable((entries.size, constraint.vec.size), boolean=True)
        rows = [entries - choice @ constraint.vec, cp.sum(choice, axis=1) - 1]
        return [*((row, True, 0.0) for row in rows), (-choice, False, 0.0)]
    return [(row, False, 0.0) for row in cone_rows(constraint)]


def exponent_parameters(constraint: cp.Constraint) -> list[cp.Parameter]:
    """The parameters whose values `conditions_of` writes into atoms, as they set a cone's shape."""
    power_cone = isinstance(constraint, kinds.PowCone3D | kinds.PowConeND)
    return parameters_of(constraint.alpha) if power_cone else []
