"""A checked model as the user typed it, and its split."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms.indicator import indicator

from dcmodel.atoms.applied import Applied
from dcmodel.atoms.function import UserOperation
from dcmodel.errors import ModelError
from dcmodel.evaluation.layout import marked_entries, whole_entries
from dcmodel.expressions.analysis import analyse, traits_of
from dcmodel.expressions.internals import reserve_ids
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import beyond_arithmetic, operands, post_order
from dcmodel.modeling.approximations import approximation_at
from dcmodel.modeling.bounds import Bound
from dcmodel.modeling.constraints import (
    Condition,
    as_constraints,
    as_linearised,
    conditions_of,
    domain_of,
    exponent_parameters,
    is_convex_row,
    split_condition,
)
from dcmodel.modeling.jumps import refuse_jump
from dcmodel.modeling.size import LARGE, require_room
from dcmodel.modeling.splitting.signs import Signs
from dcmodel.modeling.splitting.splitter import Splitter, as_expression, is_classified, negate
from dcmodel.modeling.splitting.tightness import loose_parts


class NoVariables(ModelError):
    """A model of constants alone."""


class Split(NamedTuple):
    """A model with convex g and h throughout.

    Attributes:
        rewritten: Whether splitting made new atoms, and did not just sort the terms by sign.
    """

    g: cp.Expression
    h: cp.Expression
    conditions: list[Condition]
    rewritten: bool


class Model:
    """Minimise `objective` under `conditions`, as the user typed them, and report `sense` times it.

    Args:
        g: With h, the user's own split of the objective. Both are None where `typed` is given.
        typed: The objective in the user's sense.
    """

    def __init__(
        self,
        g: Any,
        h: Any,
        constraints: Any = (),
        sense: float = 1.0,
        typed: cp.Expression | None = None,
    ) -> None:
        self.given = None
        if typed is None:
            self.given = _convex_scalar(g, "g", "h"), _convex_scalar(h, "h", "g")
            self.objective = analyse(self.given[0] - self.given[1])
        else:
            self.objective = analyse(typed if sense > 0 else negate(typed))
        self.constraints = as_constraints(constraints)
        self.sense, self.typed = sense, typed
        self.conditions: list[Condition] = []
        self.variables: list[cp.Variable] = []
        self.empty_variables: list[cp.Variable] = []
        self.parameters: list[cp.Parameter] = []
        self.cone_exponents: list[cp.Parameter] = []
        self.large: list[cp.Expression] = []
        self.own_atoms: list[Applied] = []
        self.approximations: set[str] = set()
        self._collect(self.given or [typed])
        if not self.variables:
            raise NoVariables("The model has no variables, so there is nothing to solve for.")
        if any(whole_entries(variable) is not None for variable in self.variables):
            self.conditions = list(map(as_linearised, self.conditions))  # Few solvers take both.
        elif self.own_atoms:
            self.conditions = [
                one if self._coneless(one.g) is None else as_linearised(one)
                for one in self.conditions
            ]

    def _coneless(self, part: cp.Expression | Bound) -> Applied | None:
        """An atom in it that has no cone, and so cannot stand in a convex subproblem."""
        nodes = post_order([part]) if self.own_atoms and not isinstance(part, Bound) else ()
        return next((n for n in nodes if type(n) is Applied and not traits_of(n).constant), None)

    @classmethod
    def from_cvxpy(cls, problem: cp.Problem) -> "Model":
        if not isinstance(problem, cp.Problem):
            raise ModelError(
                f"from_cvxpy takes a cvxpy.Problem, not a {type(problem).__name__}. Write "
                "cp.Problem(cp.Minimize(objective), constraints)."
            )
        sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        return cls(None, None, problem.constraints, sense, problem.objective.expr)

    @cached_property
    def _split_or_error(self) -> Split | ModelError:
        try:
            return self._make_split()
        except ModelError as error:
            return error

    @property
    def split(self) -> Split:
        """The global split, made when first asked for. Raises `ModelError` if there is none."""
        if isinstance(self._split_or_error, ModelError):
            raise ModelError(str(self._split_or_error))
        return self._split_or_error

    @property
    def has_split(self) -> bool:
        return isinstance(self._split_or_error, Split)

    @cached_property
    def loose_parts(self) -> list[cp.Expression]:
        """The outermost parts that have no global split, or only one far larger than they are."""
        return list(self._loose_parts())

    def _loose_parts(self) -> Iterator[cp.Expression]:
        nonconvex = [condition.g for condition in self.conditions if condition.h is not None]
        return loose_parts(nonconvex if self.given else [self.objective, *nonconvex])

    @cached_property
    def has_tight_split(self) -> bool:
        return next(self._loose_parts(), None) is None and self.has_split

    def _make_split(self) -> Split:
        signs = Signs(self.constraints)
        # With Boolean variables a diagonal g is linear, which any mixed-integer solver can take.
        boolean = any(map(_is_boolean, self.variables)) and any(
            map(_is_boolean, post_order([self.objective]))
        )
        cheap = boolean or all(map(_looks_simple, self.constraints))
        of_objective, of_conditions = Splitter(cheap, signs), Splitter(False, signs)
        g, h = self.given or of_objective.parts(self.objective)
        conditions = [
            half for typed in self.conditions for half in split_condition(typed, of_conditions)
        ]
        for atom in map(self._coneless, [g, *(one.g for one in conditions)]):
            if atom is not None:
                raise ModelError(
                    f"{show(atom)} has no cone, so it cannot stand in g. solve and search need no "
                    "global split, and take it as it is."
                )
        return Split(g, h, conditions, of_objective.rewrote or of_conditions.rewrote)

    def _collect(self, objective: Sequence[cp.Expression]) -> None:
        """Find the leaves, and turn constraints and domains into conditions."""
        seen, weighed = set[int](), dict[int, int | None]()
        pending: list[tuple[cp.Constraint, Any]] = [(one, None) for one in self.constraints]
        found: dict[int, cp.Variable] = {}
        dcp = self.objective.is_convex() and all(map(_is_dcp, self.constraints))

        def visit(roots: Sequence[cp.Expression]) -> None:
            for node in beyond_arithmetic(roots, seen):
                if node.shape and math.prod(node.shape) >= LARGE and not traits_of(node).constant:
                    require_room(node, weighed)
                    self.large.append(node)
                if node.args:
                    refuse_jump(node)
                    if name := approximation_at(node):
                        self.approximations.add(name)
                    self.own_atoms += [node] if type(node) is Applied else []
                    pending.extend([(one, node) for one in domain_of(node, dcp)])
                elif isinstance(node, cp.Parameter):
                    self.parameters.append(node)
                elif isinstance(node, cp.Variable):
                    if found.setdefault(node.id, node) is not node:
                        raise ModelError(
                            f"Two variables share the id of {node.name()}, as happens when they "
                            "come from different processes. Build the model in one process."
                        )
                    pending.extend([(one, None) for one in domain_of(node)])

        visit(objective)
        for constraint, owner in pending:  # It grows as domains are found.
            if isinstance(constraint, Bound):
                self.conditions.append(Condition(constraint, None, False, constraint, 1.0, owner))
                continue
            exponents = exponent_parameters(constraint)
            self.cone_exponents += exponents
            visit([*map(analyse, constraint.args), *exponents])
            conditions = list(conditions_of(constraint, owner))
            self.conditions.extend(conditions)
            if isinstance(constraint, cp.FiniteSet):  # It brings a variable of its own.
                visit([condition.g for condition in conditions])
        self.variables = [variable for variable in found.values() if variable.size]
        self.empty_variables = [variable for variable in found.values() if not variable.size]

    def forget_calls(self) -> None:
        """The data that a user's function closes over may have changed since they were made."""
        for atom in self.own_atoms:
            if isinstance(atom.operation, UserOperation):
                atom.operation.callables.forget()

    def reread_cones(self) -> None:
        """Restate the power cones whose exponents are parameters, at their present values."""
        conditions: list[Condition] = []
        for _, group in groupby(self.conditions, key=lambda one: id(one.source)):
            old = list(group)
            source, owner = old[0].source, old[0].owner
            conditions += conditions_of(source, owner) if exponent_parameters(source) else old
        self.conditions = conditions
        vars(self).pop("_split_or_error", None)

    def __getstate__(self) -> dict[str, Any]:
        g, h = self.given or (None, None)
        stored = {name: vars(self)[name] for name in ("constraints", "sense", "typed", "variables")}
        return {"g": g, "h": h, **stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(1 + max(variable.id for variable in state["variables"]))
        Model.__init__(self, *(state[name] for name in ("g", "h", "constraints", "sense", "typed")))


def _is_boolean(node: cp.Expression) -> bool:
    return type(node) is cp.Variable and bool(marked_entries(node, "boolean").any())


def _is_dcp(constraint: cp.Constraint) -> bool:
    if type(constraint) in (Equality, Inequality):
        return is_convex_row(constraint.expr, type(constraint) is Equality)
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
    # An indicator's constraints count as a domain, which need not be convex.
    term = next((one for one in terms if not (one.is_convex() or type(one) is indicator)), None)
    if term is None:
        return expression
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
