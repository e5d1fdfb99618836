"""The driver that applies splitting rules from the leaves up, and the table of those rules."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from dcmodel.errors import ModelError
from dcmodel.expressions.printing import shorten, show
from dcmodel.expressions.walk import analyse, operands, post_order

MOST_ENTRIES = 20_000_000  # in the expansion of one matrix product
MOST_GROWTH = 10_000  # of an expression's nodes, written out as a tree


class Difference(NamedTuple):
    """g − h for convex g and h. None stands for zero."""

    g: cp.Expression | None
    h: cp.Expression | None

    def map(self, function: Callable[[cp.Expression], cp.Expression]) -> "Difference":
        return Difference(*(None if part is None else function(part) for part in self))

    def negated(self) -> "Difference":
        return Difference(self.h, self.g)

    def filled(self, shape: tuple[int, ...]) -> tuple[cp.Expression, cp.Expression]:
        g, h = (zeros(shape) if part is None else fit(part, shape) for part in self)
        return g, h


SplittingRule = Callable[["Splitter", Any], Difference]
RULES: dict[type, SplittingRule] = {}


def splits(*atoms: type) -> Callable[[SplittingRule], SplittingRule]:
    """Enter a rule in the table. It is asked only about nodes that DCP cannot classify."""

    def enter(rule: SplittingRule) -> SplittingRule:
        RULES.update(dict.fromkeys(atoms, rule))
        return rule

    return enter


def as_expression(value: Any, name: str) -> cp.Expression:
    if isinstance(value, cp.Expression):
        return value
    try:
        return cp.Constant(np.asarray(value).astype(float, casting="same_kind"))
    except (TypeError, ValueError) as error:
        hint = " For Python functions use minimize." if callable(value) else ""
        if isinstance(value, cp.Problem | cp.Minimize | cp.Maximize):
            hint = " For a CVXPY problem use Problem.from_cvxpy."
        raise ModelError(
            f"{name} must be a CVXPY expression or a number, but it is of the type "
            f"{shorten(type(value).__name__)}.{hint}"
        ) from error


def zeros(shape: tuple[int, ...]) -> cp.Expression:
    return cp.Constant(np.zeros(shape))


def fit(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Reshape or broadcast to the shape."""
    if expression.shape == shape:
        return expression
    if expression.size == np.prod(shape):
        return cp.reshape(expression, shape, order="F")
    return cp.broadcast_to(expression, shape)


def negate(expression: cp.Expression) -> cp.Expression:
    return expression.args[0] if type(expression) is NegExpression else -expression


def total(terms: Sequence[cp.Expression | None], shape: tuple[int, ...]) -> cp.Expression | None:
    """The sum, built in one step: adding terms one by one takes CVXPY quadratic time."""
    present = [fit(term, shape) for term in terms if term is not None]
    if len(present) <= 1:
        return present[0] if present else None
    return AddExpression(present)


def summed(differences: Sequence[Difference], shape: tuple[int, ...]) -> Difference:
    return Difference(*(total(parts, shape) for parts in zip(*differences)))


def no_rule(node: cp.Expression, advice: str = "") -> ModelError:
    advice = (
        advice or "Rewrite it with a new variable and a constraint, or give g and h to Problem."
    )
    return ModelError(f"No rule splits {show(node)} into a difference of convex parts. {advice}")


def is_classified(node: cp.Expression) -> bool:
    return bool(node.is_convex() or node.is_concave())


def is_squared_norm(node: Any) -> bool:
    if not isinstance(node, Power) or node.p.value != 2:
        return False
    return isinstance(node.args[0], Pnorm) and node.args[0].p == 2


class Splitter:
    """Splits the expressions of one model, sharing the work on common parts.

    Args:
        cheap: Prefer a g whose subproblem has a closed form to one that follows φ closely.
    """

    def __init__(self, cheap: bool = True) -> None:
        self.cheap = cheap
        self.done: dict[int, tuple[cp.Expression, Difference]] = {}
        # +1 where a node's g will be minimised, −1 where its h will be, and 0 where both will.
        self.polarity: dict[int, int] = {}
        self.tree_sizes: dict[int, tuple[cp.Expression, int]] = {}

    def parts(self, expression: cp.Expression, polarity: int = 1) -> tuple[Any, Any]:
        """The finished g and h of an expression."""
        if is_classified(analyse(expression)):
            return self.of(expression).filled(expression.shape)
        g, h = map(analyse, self.split(expression, polarity).filled(expression.shape))
        if self._tree_size(g) + self._tree_size(h) > MOST_GROWTH * self._tree_size(expression):
            raise ModelError(
                f"The split of {show(expression)} is over {MOST_GROWTH:,} times its size, and "
                "g − h would lose its digits. Each nested abs, max, min or square of a nonconvex "
                "part doubles it: name inner parts with new variables and equality constraints."
            )
        return g, h

    def split(self, expression: cp.Expression, polarity: int = 0) -> Difference:
        nodes = list(post_order([analyse(expression)], self._pending))
        self.polarity.setdefault(id(expression), polarity)
        for node in reversed(nodes):
            self._pass_polarity(node)
        for node in nodes:
            if id(node) not in self.done and not is_classified(node):
                if type(node) not in RULES:
                    raise no_rule(node)
                self.done[id(node)] = node, RULES[type(node)](self, node)
        return self.of(expression)

    def of(self, node: cp.Expression) -> Difference:
        """The split of an operand."""
        if node.is_convex():
            return Difference(node, None)
        if node.is_concave():
            return Difference(None, negate(node))
        return self.done[id(node)][1]

    def _pending(self, node: cp.Expression) -> list[cp.Expression]:
        if id(node) in self.done or is_classified(node):
            return []
        # The norm of a nonconvex part has no split, but its square does: step over it.
        args = node.args[0].args if is_squared_norm(node) else operands(node)
        return [arg for arg in args if not is_classified(arg)]

    def _pass_polarity(self, node: cp.Expression) -> None:
        if id(node) in self.done or is_classified(node):
            return
        for position, arg in enumerate(operands(node)):
            if not is_classified(arg):
                sign = 0
                if node.is_atom_affine():
                    sign = 1 if node.is_incr(position) else -1 if node.is_decr(position) else 0
                passed = sign * self.polarity.setdefault(id(node), 0)
                agreed = self.polarity.get(id(arg), passed) == passed
                self.polarity[id(arg)] = passed if agreed else 0

    def _tree_size(self, expression: cp.Expression) -> int:
        sizes = self.tree_sizes
        for node in post_order([expression], lambda n: () if id(n) in sizes else operands(n)):
            if id(node) not in sizes:
                sizes[id(node)] = node, 1 + sum(sizes[id(arg)][1] for arg in operands(node))
        return sizes[id(expression)][1]
