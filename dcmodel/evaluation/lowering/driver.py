"""From CVXPY expressions to a graph. A node that several share is lowered once."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

# Imported for their entries in the table of rules.
from dcmodel.evaluation.atoms import exponential, inverses, perspective, powers, trigonometric  # noqa: F401
from dcmodel.evaluation.atoms.fallback import fall_back
from dcmodel.evaluation.context import RULES, Context, Parts
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.template import Template
from dcmodel.expressions.constants import applied, dense
from dcmodel.expressions.walk import analyse, operands, post_order


class Lowering(Context):
    """Lowers expressions over one layout. `values` are the parameters', by the `id` of each."""

    def __init__(self, layout: Layout, values: Mapping[int, Any] | None = None) -> None:
        super().__init__(layout.n, values or {})
        self.blocks = {block.id: block for block in layout.blocks}
        self.seen: set[int] = set()
        self.roots: list[cp.Expression] = []  # held, since the memos go by id

    def lower(self, expression: cp.Expression, where: str, infinity_allowed: bool = False) -> Parts:
        self.where, self.infinity_allowed = where, infinity_allowed
        self.roots.append(analyse(expression))
        if not expression.is_constant():
            for node in post_order([expression], _varying_operands, self.seen):
                self.lowered[id(node)] = self._lower_node(node)
        return self.parts(expression)

    def finish(self, outputs: Sequence[Form]) -> Template:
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
        rule = powers.summed_squares if powers.sums_squares(node) else RULES.get(type(node))
        if rule is None and isinstance(node, cp.Variable):
            block = self.blocks[node.id]
            return Parts(block.real.form(), None if block.imag is None else block.imag.form())
        lowered = (rule or fall_back)(self, node)
        return lowered if isinstance(lowered, Parts) else Parts(lowered)


def _varying_operands(node: cp.Expression) -> Sequence[cp.Expression]:
    args = node.args[0].args if powers.sums_squares(node) else operands(node)
    return [arg for arg in args if not arg.is_constant()]
