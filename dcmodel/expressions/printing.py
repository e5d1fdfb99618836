"""Short text for expressions of any size. CVXPY's own recurses, and prints all of the data."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import PSD, Equality, Inequality

from dcmodel.expressions.constants import dense
from dcmodel.expressions.internals import HuberAtom, HuberPerspectiveAtom
from dcmodel.expressions.log_gap import log_gap
from dcmodel.expressions.naming import call_of
from dcmodel.expressions.walk import inputs, operands

WIDTH = 240
_DEPTH = 9
_TERMS = 6
_UNSEEN = (Promote, Wrap, cp.broadcast_to, cp.reshape)  # They only clutter a formula.
_OPERATORS = {cp.multiply: "*", MulExpression: "@", DivExpression: "/"}
_NODES = 150
_NAME = 40  # characters
_ROOMY = 5  # times those limits, for a formula that was asked for
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)  # how tightly each kind of text binds


def shorten(text: str, width: int = WIDTH) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def show(expression: cp.Expression) -> str:
    """The expression in one short line."""
    return shorten(_Printer().text(expression, _DEPTH))


class Formula:
    """It takes the place of a node's `name` method, as `naming.Call` does."""

    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression

    def __call__(self) -> str:
        return _Printer(_ROOMY).text(self.expression, _ROOMY * _DEPTH)


def readable(expression: cp.Expression) -> cp.Expression:
    """The same expression, which prints as a formula and not in CVXPY's inner terms."""
    if not expression.args:
        return expression
    wrapped = cp.reshape(expression, expression.shape, order="F")
    wrapped.name = Formula(expression)
    return wrapped


def show_constraint(constraint: cp.Constraint) -> str:
    """The constraint in one short line."""
    if call := call_of(constraint):
        return shorten(call.written(_Printer().argument))
    sides = [shorten(show(side), WIDTH // 2) for side in constraint.args]
    if isinstance(constraint, Inequality):
        # CVXPY stores `x >= 4` as `4 <= x`.
        flipped = constraint.args[0].is_constant()
        return " >= ".join(reversed(sides)) if flipped else " <= ".join(sides)
    if isinstance(constraint, Equality):
        return " == ".join(sides)
    if isinstance(constraint, PSD):
        return f"{sides[0]} >> 0"
    return shorten(f"{type(constraint).__name__}({', '.join(sides)})")


class _Printer:
    """Prints the top of an expression, within a budget of nodes."""

    def __init__(self, room: int = 1) -> None:
        self.budget, self.terms = room * _NODES, room * _TERMS

    def text(self, node: cp.Expression, depth: int, least: int = _SUM) -> str:
        """In brackets, unless it binds at least that tightly."""
        text, binding = self.bare(node, depth)
        return text if binding >= least else f"({text})"

    def bare(self, node: cp.Expression, depth: int) -> tuple[str, int]:
        self.budget -= 1
        if isinstance(node, cp.Constant) or _is_arithmetic(node):
            text = show_data(dense(node.value).item() if node.size == 1 else node.value)
            return text, _SIGNED if text.startswith("-") else _ATOM
        if isinstance(node, cp.Variable | cp.Parameter):
            return shorten(node.name(), _NAME), _ATOM
        if depth == 0 or self.budget < 0:
            return "...", _ATOM
        if call := call_of(node):
            return call.written(lambda value: self.argument(value, depth - 1)), _ATOM
        args, depth, stacked = operands(node), depth - 1, _stacked(node)
        if isinstance(node, _UNSEEN):
            return self.bare(args[0], depth + 1)
        if isinstance(node, AddExpression) or (stacked and isinstance(node, Sum)):
            return self.sum(stacked or args, depth)
        if stacked and isinstance(node, cp.sum_largest) and node.k == 1:
            return f"maximum({', '.join(self.several(stacked, depth))})", _ATOM
        if isinstance(node, NegExpression):
            if isinstance(args[0], NegExpression):
                return self.bare(args[0].args[0], depth)
            text, binding = self.bare(args[0], depth)
            plain = binding > _SUM and not text.startswith("-")
            return (f"-{text}", min(binding, _SIGNED)) if plain else (f"-({text})", _SIGNED)
        if type(node) in _OPERATORS:
            return self.product(_OPERATORS[type(node)], args[0], args[1], depth)
        if isinstance(node, index | special_index):
            return f"{self.text(args[0], depth, _ATOM)}[{_key(node.get_data()[-1])}]", _ATOM
        if isinstance(node, Power) and node.p.value == 0.5:
            return f"sqrt({self.text(args[0], depth)})", _ATOM
        if isinstance(node, Power):
            return f"{self.text(args[0], depth, _ATOM)}**{self.text(node.p, 0)}", _POWER
        if isinstance(node, log_gap):
            inner = self.text(args[0], depth)
            return f"{inner} - log1p({inner})", _SUM
        return self.call(node, depth), _ATOM

    def sum(self, args: Any, depth: int) -> tuple[str, int]:
        args = [arg for arg in args if not _is_number(arg, 0)] or args[:1]
        if len(args) == 1:
            return self.bare(args[0], depth)
        return " + ".join(self.several(args, depth)).replace("+ -", "- "), _SUM

    def product(self, sign: str, left: Any, right: Any, depth: int) -> tuple[str, int]:
        if sign != "@" and _is_number(right, 1):
            return self.bare(left, depth)
        if sign == "*" and _is_number(left, 1):
            return self.bare(right, depth)
        loose = sign == "*" and left.size == 1  # A number may enter the next product at any place.
        first = self.text(left, depth, _PRODUCT)
        return f"{first} {sign} {self.text(right, depth, _PRODUCT if loose else _POWER)}", _PRODUCT

    def argument(self, value: Any, depth: int = _DEPTH) -> str:
        if isinstance(value, cp.Constraint):
            return show_constraint(value)
        if isinstance(value, cp.Expression):
            return self.text(value, depth)
        return show_data(value) if dense(value).dtype.kind in "fiuc" else "..."

    def call(self, node: cp.Expression, depth: int) -> str:
        name = type(node).__name__.removesuffix("Approx").removesuffix("Atom").lower()
        args = operands(node)
        if isinstance(node, cp.quad_over_lin) and _is_number(args[1], 1):
            name, args = "sum_squares", args[:1]
        words = self.several(args, depth)
        if isinstance(node, Pnorm):
            name = "norm"
            words += [] if node.p == 2 else [f"{float(node.p):g}"]
        if isinstance(node, cp.sum_largest):
            words.append(f"{node.k:g}")
        if isinstance(node, HuberAtom | HuberPerspectiveAtom):
            threshold = [] if _is_number(node.M, 1) else [self.text(node.M, depth)]
            name, words = "huber", [words[0], *threshold, *(f"t={one}" for one in words[1:])]
        if getattr(node, "axis", None) is not None:
            words.append(f"axis={node.axis}")
        name = {"quadform": "quad_form", "normnuc": "normNuc"}.get(name, name)
        name = getattr(node, "title", name)
        return f"{name}({', '.join(words)})"

    def several(self, args: Any, depth: int) -> list[str]:
        if len(args) <= self.terms:
            return [self.text(arg, depth) for arg in args]
        return [*(self.text(arg, depth) for arg in args[:3]), f"... ({len(args) - 3} more)"]


def _is_arithmetic(node: cp.Expression, depth: int = 3) -> bool:
    """Whether it is one number, worked out in a few steps from others."""
    if isinstance(node, cp.Constant):
        return node.size == 1
    if node.size > 1 or not inputs(node) or not depth or call_of(node):
        return False
    return all(_is_arithmetic(one, depth - 1) for one in inputs(node))


def _is_number(node: cp.Expression, number: float) -> bool:
    node = node.args[0] if isinstance(node, Promote) else node
    return _is_arithmetic(node) and dense(node.value).item() == number


def _stacked(node: cp.Expression) -> list[cp.Expression]:
    """The rows that the node combines entry by entry, if that is what it does."""
    if getattr(node, "axis", None) != 0 or not isinstance(node.args[0], Vstack):
        return []
    rows = node.args[0].args
    return rows if len(rows) == node.args[0].shape[0] else []


def show_data(value: Any) -> str:
    shape = np.shape(value)
    if math.prod(shape) > 4 or len(shape) > 1:
        return f"<{'x'.join(map(str, shape))} array>"
    words = [f"{entry:g}" for entry in np.ravel(dense(value))]
    return f"[{', '.join(words)}]" if shape else words[0]


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        parts = [key.start, key.stop] + ([] if key.step is None else [key.step])
        return ":".join("" if part is None else str(part) for part in parts)
    return str(key) if key is None or np.isscalar(key) else "..."
