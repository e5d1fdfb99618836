"""The perspective s·f(x/s), evaluated on a tape of f's own."""

from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.evaluation.context import lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.expressions.exponents import takes_any_sign
from dcmodel.expressions.internals import PerspectiveAtom, own_domain, private_copy
from dcmodel.expressions.walk import post_order
from dcmodel.records import Array

SMALLEST_SCALE = 1e-9  # stands for s = 0, where the value is a limit
DOMAIN_TOLERANCE = 1e-6  # for a solver's point on the edge of f's domain


class Perspective(Operation):
    """s·f(x/s) of the input (s, x), negated if f is concave.

    Args:
        atom: A private copy of the atom, for its canonical form.
        f: One row over the graph, whose variables are x.
        domain: Rows that are at most zero in f's domain.
    """

    def __init__(self, atom: Any, graph: Graph, f: Rows, domain: Rows) -> None:
        self.atom = atom
        self.sign = 1.0 if atom.is_convex() else -1.0
        self.tape = Tape(graph)
        self.weights = self.sign * f.matrix.toarray()[0]
        self.offset = self.sign * float(f.offset[0])
        self.domain = domain

    def _inner(self, u: Array) -> tuple[float, Pass, float]:
        """s, the forward pass at x/s, and f there."""
        s = max(float(u[0, 0]), SMALLEST_SCALE)
        forward = self.tape.forward(u[1:, 0] / s)
        used = self.weights != 0
        return s, forward, float(self.weights[used] @ forward.z[used]) + self.offset

    def value(self, u: Array) -> Array:
        s, forward, f = self._inner(u)
        outside = s * self.domain.at(forward.z).max(initial=0.0)
        return np.array([np.inf if outside > DOMAIN_TOLERANCE * (1 + np.abs(u).max()) else s * f])

    def subgradient(self, u: Array, value: Array) -> Array:
        s, forward, f = self._inner(u)
        gradient = self.tape.gradient(forward, self.weights, self.tape.reaching(self.weights))
        return np.append(f - gradient @ u[1:, 0] / s, gradient)[:, None]

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        s, *variables = self.atom.args
        ties, x = [s == u[0, 0]], u[1:, 0]
        for variable, block in zip(variables, Layout(variables).blocks):
            entries = cp.multiply(block.real.weight, x[block.real.source])
            ties.append(cp.vec(variable, order="F") == entries)
        return [*ties, self.sign * self.atom <= t]


@lowers(PerspectiveAtom)
def perspective(context: Any, node: Any) -> Form:
    s, *variables = node.args
    for parameter in node.f.parameters():  # The copy of the atom holds their present values.
        context.constant(parameter)
    inner = type(context)(Layout(variables))
    f = inner.lower(node.f, context.where).real
    domain = Form.stack([inner.lower(row, context.where, True).real for row in _domain(node.f)])
    graph, rows = inner.finish([f, domain]).numbers()
    operation = Perspective(private_copy(node), graph, *rows)
    blocks = [context.blocks[variable.id] for variable in variables]
    x = [Form.entries(block.start, block.stop - block.start) for block in blocks]
    return context.apply(operation, Form.stack([context.form(s), *x]), 1).scaled(operation.sign)


def _domain(f: cp.Expression) -> list[cp.Expression]:
    """What must be at most zero for f to be finite."""
    rows = []
    for node in post_order([f]):
        if isinstance(node, cp.atoms.elementwise.power.Power) and takes_any_sign(node):
            continue
        for constraint in node.domain if isinstance(node, cp.Variable) else own_domain(node):
            if isinstance(constraint, cp.PSD):
                rows.append(cp.lambda_max(-constraint.expr))
            elif isinstance(constraint, cp.constraints.Inequality):
                rows.append(constraint.expr)
    return [row for row in rows if row.is_convex() and not row.is_constant()]
