"""From CVXPY expressions to a graph. A node that several share is lowered once."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index

# Imported for their entries in the table of rules.
from dcmodel.evaluation.atoms import (  # noqa: F401
    convolution,
    exponential,
    inverses,
    perspective,
    powers,
    trigonometric,
)
from dcmodel.evaluation.atoms.bilinear import Product
from dcmodel.evaluation.atoms.fallback import fall_back
from dcmodel.evaluation.atoms.norms import Abs, SumSquares
from dcmodel.evaluation.context import RULES, Context, Copy, Parts
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.scalars import MOST_TERMS, Scalar, as_form, summands
from dcmodel.evaluation.lowering.template import Template
from dcmodel.evaluation.operation import Operation
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.constants import applied, dense
from dcmodel.expressions.factored import by_factors, factored_operands
from dcmodel.expressions.internals import TRAITS
from dcmodel.expressions.walk import ARITHMETIC, operands, post_order

_ABS, _PRODUCT, _SQUARE = Abs(), Product(), SumSquares()
_CURVES: dict[type, Operation] = {
    cp.exp: exponential.Exp(),
    cp.nlp.sin: trigonometric.Elementary("sin"),
    cp.nlp.cos: trigonometric.Elementary("cos"),
}
_LARGE = 50_000  # entries
_LONG, _READS = 128, 8  # terms of a sum, and the times that it is copied before it is stored


class Lowering(Context):
    """Lowers expressions over one layout. `values` are the parameters', by the `id` of each."""

    def __init__(
        self, layout: Layout, values: Mapping[int, Any] | None = None, typed: bool = False
    ) -> None:
        super().__init__(layout.n, values or {}, typed)
        self.blocks = {block.id: block for block in layout.blocks}
        self.seen: set[int] = set()
        self.forgotten: set[int] = set()
        self.sums: dict[int, tuple[float, list[cp.Expression], list[float]]] = {}  # on the way
        self.reads: Counter[int] = Counter()  # of long sums, by the hash of their terms
        self.stored: dict[tuple[bytes, bytes], int] = {}

    def lower(self, expression: cp.Expression, where: str, infinity_allowed: bool = False) -> Parts:
        self._walk(expression, where, infinity_allowed)
        return self.parts(expression)

    def _walk(self, expression: cp.Expression, where: str, infinity_allowed: bool) -> None:
        self.where, self.infinity_allowed = where, infinity_allowed
        self.roots.append(expression)
        if not traits_of(expression).constant:
            self._lower_all(expression)

    def _lower_all(self, expression: cp.Expression) -> None:
        for node in post_order([expression], self._varying_operands, self.seen):
            key = id(node)
            if key in self.sums:
                scalar = self._sum(*self.sums.pop(key))
            else:
                scalar = None if node.shape else self._lower_scalar(node)
            if scalar is None:
                self.lowered[key] = self._lower_node(node)
                self._forget_copies(node.args)
            else:
                self.scalars[key] = scalar

    def _varying_operands(self, node: cp.Expression) -> Sequence[cp.Expression]:
        """Those of a sum of single numbers are without their constant factors."""
        args = node.args
        if type(node) in ARITHMETIC and not node.shape:
            _, nodes, _ = found = summands(node)
            if not nodes or nodes[0] is not node:
                self.sums[id(node)], args = found, nodes
        elif args:
            squared = powers.sums_squares(node)
            args = args[0].args if squared else factored_operands(node) or operands(node)
        seen = self.seen
        return [arg for arg in args if id(arg) not in seen and not getattr(arg, TRAITS).constant]

    def _forget_copies(self, nodes: Sequence[cp.Expression]) -> None:
        """A large copy is seldom read twice. If it is, it stays from then on."""
        for node in nodes:
            large = _only_copies(node) and node.size >= _LARGE
            if large and id(node) not in self.forgotten and self.lowered.pop(id(node), None):
                self.forgotten.add(id(node))

    def parts(self, node: cp.Expression) -> Parts:
        if id(node) in self.forgotten and id(node) not in self.lowered:
            self.lowered[id(node)] = self._lower_node(node)
        elif id(node) not in self.seen and not traits_of(node).constant:
            self._lower_all(node)  # A sum has read past it.
        return super().parts(node)

    def rows(self, expression: cp.Expression, where: str) -> Form | Scalar:
        """Those of a condition: its real entries, and then its imaginary ones."""
        self._walk(expression, where, infinity_allowed=True)
        return self.scalars.get(id(expression)) or Form.stack(self.parts(expression).forms())

    def bound(self, variable: cp.Variable, side: float, limit: Any) -> Form | Scalar:
        """The rows side·(variable − limit)."""
        source, weight = self.blocks[variable.id].real
        if not variable.shape:
            return Scalar({source.item(): side}, -side * float(limit))
        offset = np.full(variable.shape, -side * limit).ravel(order="F")
        return Form(np.arange(source.size + 1), source, side * weight, offset)

    def _sum(
        self, constant: float, nodes: list[cp.Expression], weights: list[float]
    ) -> Scalar | None:
        terms: dict[int, float] = {}
        for node, weight in zip(nodes, weights):
            if (operand := self._scalar(node)) is None:
                return None
            constant += weight * operand.constant
            for column, value in operand.terms.items():
                terms[column] = terms.get(column, 0.0) + weight * value
        return Scalar(terms, constant) if math.isfinite(constant) else None

    def _lower_scalar(self, node: cp.Expression) -> Scalar | None:
        if type(node) is not cp.multiply:
            return self._entry(node) if type(node) in (index, cp.Variable) else self._function(node)
        a, b = map(self._scalar, node.args)
        return self._product(a, b) if a and b and a.terms and b.terms else None

    def _function(self, node: Any) -> Scalar | None:
        """The commonest atoms of a loop, on a single real number."""
        if type(node) is cp.abs:
            signs = traits_of(node.args[0])
            if signs.nonneg or signs.nonpos:
                return None
            if (operand := self._scalar(node.args[0])) is not None:
                self.moduli[id(node)] = operand
                return self.apply_once(_ABS, operand)
        elif type(node) in _CURVES:
            if (operand := self._scalar(node.args[0])) is not None:
                return self.apply_once(_CURVES[type(node)], operand)
        elif powers.squares_affine(node) and (operand := self._scalar(node.args[0])) is not None:
            return self.apply_once(_SQUARE, operand)
        return None

    def _product(self, a: Scalar, b: Scalar) -> Scalar:
        """A multiple of x·x is a square, which is convex and never negative."""
        if (
            len(a.terms) == 1
            and a.terms.keys() == b.terms.keys()
            and not (a.constant or b.constant)
        ):
            ((column, first),), (second,) = a.terms.items(), b.terms.values()
            return self.apply_once(_SQUARE, Scalar({column: 1.0}, 0.0)).scaled(first * second)
        return self.apply_once(_PRODUCT, a, b)

    def _entry(self, node: Any) -> Scalar | None:
        """One entry of a real variable, or all of it."""
        variable = node.args[0] if node.args else node
        if type(variable) is not cp.Variable or self.blocks[variable.id].imag is not None:
            return None
        place = self.positions(variable.shape)[node.get_data()[-1]] if node.args else 0
        source, weight = self.blocks[variable.id].real
        return Scalar({int(source[place]): float(weight[place])}, 0.0)

    def _scalar(self, node: cp.Expression) -> Scalar | None:
        key = id(node)
        if (scalar := self.scalars.get(key)) is not None:
            return scalar if len(scalar.terms) < _LONG else self._stored(as_form(scalar)) or scalar
        real, imag = self.lowered.get(key, (None, None))
        if real is None or imag is not None or node.shape:
            return None
        if real.col.size > MOST_TERMS:
            return self._stored(real) if real.col.size >= _LONG else None
        self.scalars[key] = scalar = Scalar.of(real)
        return scalar

    def _stored(self, total: Form) -> Scalar | None:
        """A long sum as one entry of z, once a loop keeps coming back to it."""
        terms = total.col.tobytes(), total.val.tobytes()
        if terms not in self.stored:
            self.reads[hash(terms)] += 1
            if self.reads[hash(terms)] <= _READS:
                return None
            self.stored[terms] = int(self.apply(Copy(), total.shifted(-total.const), 1).col[0])
        return Scalar({self.stored[terms]: 1.0}, float(total.const[0]))

    def finish(self, outputs: Sequence[Form]) -> Template:
        self.lowered.clear()  # The matrices need the memory.
        self.scalars.clear()
        return Template(self.builder, self.inputs, outputs)

    def _lower_node(self, node: cp.Expression) -> Parts:
        if node.size == 0:
            return Parts(Form.constant(np.zeros(0)))
        if node.args and not all(arg.size for arg in operands(node)):
            return self._beside_empty(node)
        return self._by_rule(node)

    def _beside_empty(self, node: cp.Expression) -> Parts:
        """An atom of an empty variable is constant, unless it has another variable."""
        if any(arg.size and not arg.is_constant() for arg in node.args):
            return self._by_rule(node)
        values = [self.constant(arg) if arg.size else np.zeros(arg.shape) for arg in node.args]
        return Parts(Form.constant(dense(applied(node, *values)).ravel(order="F")))

    def _by_rule(self, node: cp.Expression) -> Parts:
        if (factored := by_factors(node)) is not None:
            return self.lower(factored, self.where, self.infinity_allowed)
        rule = powers.summed_squares if powers.sums_squares(node) else RULES.get(type(node))
        if rule is None and isinstance(node, cp.Variable):
            block = self.blocks[node.id]
            return Parts(block.real.form(), None if block.imag is None else block.imag.form())
        lowered = (rule or fall_back)(self, node)
        return lowered if isinstance(lowered, Parts) else Parts(lowered)


def _only_copies(node: cp.Expression) -> bool:
    """CVXPY broadcasts a row or a column as its outer product with ones."""
    if type(node) is MulExpression and node.ndim == 2:
        return node.args[0].shape[-1] == 1 and any(arg.is_constant() for arg in node.args)
    return type(node) in (index, special_index)
