"""The driver that applies splitting rules from the leaves up, and the table of those rules."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from dcmodel.errors import ModelError
from dcmodel.expressions.analysis import analyse, traits_of
from dcmodel.expressions.printing import shorten, show
from dcmodel.expressions.walk import operands, post_order
from dcmodel.modeling.splitting.signs import Signs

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
Rewrite = Callable[["Splitter", Any], cp.Expression | None]
REWRITES: dict[type, Rewrite] = {}


def splits(*atoms: type) -> Callable[[SplittingRule], SplittingRule]:
    """Enter a rule in the table. It is asked only about nodes that DCP cannot classify."""

    def enter(rule: SplittingRule) -> SplittingRule:
        RULES.update(dict.fromkeys(atoms, rule))
        return rule

    return enter


def rewrites(*atoms: type) -> Callable[[Rewrite], Rewrite]:
    """Enter an identity, which is tried before a node's operands are split. It may return None."""

    def enter(rewrite: Rewrite) -> Rewrite:
        REWRITES.update(dict.fromkeys(atoms, rewrite))
        return rewrite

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
    advice = advice or "solve and search need no global split, and take it as it is."
    return ModelError(f"No rule splits {show(node)} into a difference of convex parts. {advice}")


def is_classified(node: cp.Expression) -> bool:
    traits = traits_of(node)
    return traits.convex or traits.concave


def is_squared_norm(node: Any) -> bool:
    if not isinstance(node, Power) or node.p.value != 2:
        return False
    return isinstance(node.args[0], Pnorm) and node.args[0].p == 2


class Splitter:
    """Splits the expressions of one model, sharing the work on common parts.

    Args:
        cheap: Prefer a g whose subproblem has a closed form to one that follows φ closely.
        signs: What the model's constraints tell of signs.

    Attributes:
        rewrote: Whether a rule has made new atoms, and not just sorted terms by their sign.
    """

    def __init__(self, cheap: bool = True, signs: Signs | None = None) -> None:
        self.cheap, self.signs = cheap, signs or Signs()
        self.rewrote = False
        self.rewritten: dict[int, tuple[cp.Expression, cp.Expression | None]] = {}
        self.done: dict[int, tuple[cp.Expression, Difference]] = {}
        # +1 where a node's g will be minimised, −1 where its h will be, and 0 where both will.
        self.polarity: dict[int, int] = {}
        self.tree_sizes: dict[int, tuple[cp.Expression, int]] = {}

    def parts(self, expression: cp.Expression, polarity: int = 1) -> tuple[Any, Any]:
        """The finished g and h of an expression."""
        if is_classified(analyse(expression)):
            return self.of(expression).filled(expression.shape)
        g, h = map(analyse, self.split(expression, polarity).filled(expression.shape))
        if self._has_exploded(expression, g, h):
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
                self.done[id(node)] = node, self._apply_rule(node)
        return self.of(expression)

    def _apply_rule(self, node: cp.Expression) -> Difference:
        varying = sum(not traits_of(arg).constant for arg in operands(node))
        linear = type(node) is AddExpression or (varying == 1 and node.is_atom_affine())
        self.rewrote |= not (linear or isinstance(node, Hstack | Vstack))
        if (equal := self._rewrite(node)) is not None:
            self.rewrote = True
            return self.split(fit(equal, node.shape), self.polarity.get(id(node), 0))
        if type(node) not in RULES:
            raise no_rule(node)
        return RULES[type(node)](self, node)

    def _rewrite(self, node: cp.Expression) -> cp.Expression | None:
        if type(node) not in REWRITES:
            return None
        if id(node) not in self.rewritten:
            self.rewritten[id(node)] = node, REWRITES[type(node)](self, node)
        return self.rewritten[id(node)][1]

    def of(self, node: cp.Expression) -> Difference:
        """The split of an operand."""
        traits = traits_of(node)
        if traits.convex:
            return Difference(node, None)
        if traits.concave:
            return Difference(None, negate(node))
        return self.done[id(node)][1]

    def _pending(self, node: cp.Expression) -> list[cp.Expression]:
        if id(node) in self.done or is_classified(node) or self._rewrite(node) is not None:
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

    def _has_exploded(self, expression: cp.Expression, *parts: cp.Expression) -> bool:
        if all(type(node) in (AddExpression, NegExpression) for node, _ in self.done.values()):
            return False  # Sorting the terms of a sum adds nothing, and measuring them is slow.
        return sum(map(self._tree_size, parts)) > MOST_GROWTH * self._tree_size(expression)

    def _tree_size(self, expression: cp.Expression) -> int:
        sizes = self.tree_sizes
        for node in post_order([expression], lambda n: () if id(n) in sizes else operands(n)):
            if id(node) not in sizes:
                sizes[id(node)] = node, 1 + sum(sizes[id(arg)][1] for arg in operands(node))
        return sizes[id(expression)][1]
