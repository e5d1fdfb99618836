"""A checked model: convex g and h, its conditions, variables and parameters."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression

from dcmodel.errors import ModelError
from dcmodel.evaluation.layout import marked_entries
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import analyse, operands, post_order
from dcmodel.modeling.constraints import (
    Condition,
    as_constraints,
    conditions_of,
    domain_of,
    exponent_parameters,
)
from dcmodel.modeling.splitting.splitter import Splitter, as_expression, is_classified, negate


class NoVariables(ModelError):
    """A model of constants alone."""


class Model:
    """Minimise g − h under `conditions`, and report `sense` times that.

    Args:
        typed: The objective as the user typed it, where g and h are its split. Domains and
            variables are read from it, since a split may cancel or reorder parts.
    """

    def __init__(
        self,
        g: Any,
        h: Any,
        constraints: Any = (),
        sense: float = 1.0,
        typed: cp.Expression | None = None,
    ) -> None:
        self.g, self.h = _convex_scalar(g, "g", "h"), _convex_scalar(h, "h", "g")
        self.constraints = as_constraints(constraints)
        self.sense, self.typed = sense, typed
        self.conditions: list[Condition] = []
        self.variables: list[cp.Variable] = []
        self.empty_variables: list[cp.Variable] = []
        self.parameters: list[cp.Parameter] = []
        self.cone_exponents: list[cp.Parameter] = []
        self._collect([self.g, self.h] if typed is None else [typed])
        if not self.variables:
            raise NoVariables("The model has no variables, so there is nothing to solve for.")

    @classmethod
    def from_cvxpy(cls, problem: cp.Problem) -> "Model":
        if not isinstance(problem, cp.Problem):
            raise ModelError(
                f"from_cvxpy takes a cvxpy.Problem, not a {type(problem).__name__}. Write "
                "cp.Problem(cp.Minimize(objective), constraints)."
            )
        typed = problem.objective.expr
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        # With Boolean variables a diagonal g is linear, which any mixed-integer solver can take.
        boolean = any(_is_boolean(node) for node in post_order([typed]))
        splitter = Splitter(cheap=boolean or all(map(_looks_simple, problem.constraints)))
        g, h = splitter.parts(typed if sense > 0 else negate(typed))
        return cls(g, h, problem.constraints, sense, typed)

    def _collect(self, objective: list[cp.Expression]) -> None:
        """Find the leaves, and turn constraints and domains into conditions."""
        splitter, seen = Splitter(cheap=False), set[int]()
        pending: list[tuple[cp.Constraint, Any]] = [(one, None) for one in self.constraints]
        found: dict[int, cp.Variable] = {}
        dcp = self.h.is_affine() and all(map(_is_dcp, self.constraints))

        def visit(roots: Sequence[cp.Expression]) -> None:
            for node in post_order(map(analyse, roots), seen=seen):
                if isinstance(node, cp.Parameter):
                    self.parameters.append(node)
                elif isinstance(node, cp.Variable):
                    if found.setdefault(node.id, node) is not node:
                        raise ModelError(
                            f"Two variables share the id of {node.name()}, as happens when they "
                            "come from different processes. Build the model in one process."
                        )
                    pending.extend((one, None) for one in domain_of(node))
                elif node.args:
                    pending.extend((one, node) for one in domain_of(node, dcp))

        visit(objective)
        for constraint, owner in pending:  # It grows as domains are found.
            exponents = exponent_parameters(constraint)
            self.cone_exponents += exponents
            visit([*constraint.args, *exponents])
            conditions = list(conditions_of(constraint, splitter, owner))
            self.conditions.extend(conditions)
            if isinstance(constraint, cp.FiniteSet):  # It brings a variable of its own.
                visit([condition.g for condition in conditions])
        self.variables = [variable for variable in found.values() if variable.size]
        self.empty_variables = [variable for variable in found.values() if not variable.size]

    def reread_cones(self) -> None:
        """Restate the power cones whose exponents are parameters, at their present values."""
        conditions: list[Condition] = []
        for _, group in groupby(self.conditions, key=lambda one: id(one.source)):
            old = list(group)
            source, owner = old[0].source, old[0].owner
            stale = exponent_parameters(source)
            conditions += conditions_of(source, Splitter(cheap=False), owner) if stale else old
        self.conditions = conditions


def _is_boolean(node: cp.Expression) -> bool:
    return type(node) is cp.Variable and bool(marked_entries(node, "boolean").any())


def _is_dcp(constraint: cp.Constraint) -> bool:
    for side in constraint.args:
        analyse(side)
    return bool(constraint.is_dcp())


def _looks_simple(constraint: cp.Constraint) -> bool:
    """Whether a constraint may be a bound, a simplex or a ball, which have cheap projections."""
    nodes = list(post_order(map(analyse, constraint.args)))
    products = any(type(node) is MulExpression and node.size > 1 for node in nodes)
    return not products and bool(constraint.is_dcp())


def _convex_scalar(part: Any, name: str, other: str) -> cp.Expression:
    expression = analyse(as_expression(part, name))
    if expression.size != 1:
        raise ModelError(
            f"{name} must be a scalar, but {show(expression)} has the shape {expression.shape}. "
            "Reduce it first, as with cp.sum."
        )
    if expression.is_convex():
        return expression
    terms = expression.args if type(expression) is AddExpression else [expression]
    term = next(term for term in terms if not term.is_convex())
    if term.is_concave():
        raise ModelError(
            f"{name} must be convex, but its term {show(term)} is concave. Move it into {other} "
            f"as {show(negate(term))}, or use Problem.from_cvxpy."
        )
    culprit = next(node for node in post_order([term], operands) if not is_classified(node))
    raise ModelError(
        f"{name} must be convex, but the DCP rules cannot show that of {show(culprit)}. Rewrite "
        "it, or leave the split to Problem.from_cvxpy."
    )
