"""The model as typed, as a function of its variables and its parameters together."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from dcmodel.evaluation.context import RULES
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.driver import Lowering
from dcmodel.evaluation.lowering.scalars import stacked
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.internals import HuberAtom, PerspectiveAtom, with_arguments
from dcmodel.expressions.walk import inputs, operands, parameters_of, post_order
from dcmodel.modeling.bounds import Bound
from dcmodel.modeling.model import Model
from dcmodel.modeling.terms import huber_of_each

_ONE_SIDED = (cp.kron, cp.conv, cp.convolve)  # One of their operands must be constant.


def _held_at(node: Any) -> list[cp.Expression]:
    """The inputs of a node that could not be variables."""
    kind, args = type(node), operands(node)
    if not args or kind is HuberAtom:
        return []
    signed_base = isinstance(node, Power) and traits_of(node).constant and not args[0].is_nonneg()
    if kind not in RULES or kind is PerspectiveAtom or signed_base:
        return list(inputs(node))
    if kind in _ONE_SIDED:
        return [arg for arg in args if arg.is_constant()]
    return [args[1]] if kind is cp.dotsort else list(inputs(node)[len(args) :])


def held_parameters(model: Model) -> set[int]:
    """The `id` of each parameter that stands where only a constant can, such as an exponent."""
    if any(isinstance(one, cp.CallbackParam) for one in model.parameters):  # It may read any.
        return set(map(id, model.parameters))
    roots = [model.objective, *(one.g for one in model.conditions if not isinstance(one.g, Bound))]
    parts = [part for node in post_order(roots) for part in _held_at(node)]
    return {id(one) for part in [*parts, *model.cone_exponents] for one in parameters_of(part)}


def _stand_in(parameter: cp.Parameter) -> cp.Variable:
    given = parameter.attributes
    if parameter.sparse_idx is not None:
        return cp.Variable(parameter.shape, sparsity=parameter.sparse_idx)
    if given["symmetric"] or given["PSD"] or given["NSD"]:
        kind = "hermitian" if parameter.is_complex() else "symmetric"
        return cp.Variable(parameter.shape, **{kind: True})
    kinds = ("diag", "hermitian", "complex", "imag")
    return cp.Variable(parameter.shape, **{kind: True for kind in kinds if given[kind]})


def _rebuilt(node: Any, new: list[cp.Expression]) -> cp.Expression:
    if type(node) is HuberAtom and not new[1].is_constant():
        return huber_of_each(*new)
    if type(node) is cp.QuadForm and not new[1].is_constant():
        u = cp.vec(new[0], order="F")
        value = (cp.conj(u) if u.is_complex() else u) @ (new[1] @ u)
        return cp.reshape(cp.real(value) if value.is_complex() else value, node.shape, order="F")
    return with_arguments(node, new[: len(node.args)])


class Joint:
    """One graph over x and then the `free` parameters, with the rows ≤ 0 or = 0.

    Attributes:
        n: The length of x.
        blocks: Where each variable and each free parameter is, by the `id` of the object.
    """

    def __init__(self, model: Model, free: list[cp.Parameter]) -> None:
        self.new: dict[int, cp.Expression] = {id(one): _stand_in(one) for one in free}
        self.layout = layout = Layout([*model.variables, *self.new.values()])
        self.blocks = dict(zip(map(id, [*model.variables, *free]), layout.blocks))
        self.n, self.free, self.seen = (
            layout.blocks[len(model.variables) - 1].stop,
            free,
            set[int](),
        )
        lowering, forms = Lowering(layout, typed=True), []
        objective = lowering.lower(self._substituted(model.objective), "the objective").real
        for one in model.conditions:
            if isinstance(one.g, Bound):
                forms.append(lowering.bound(one.g.variable, one.g.side, one.g.limit))
            else:
                forms.append(lowering.rows(self._substituted(one.g), "a constraint"))
        self.graph, (cost, rows) = lowering.finish([objective, stacked(forms)]).numbers()
        equality = np.array([one.equality for one in model.conditions], dtype=bool)
        finite = np.flatnonzero(np.isfinite(rows.offset))
        self.cost, self.rows = cost.matrix.toarray()[0], rows.take(finite)
        self.equality = equality.repeat([form.size for form in forms] or 0)[finite]
        self.tape, self.constant = Tape(self.graph), float(cost.offset[0])

    def _substituted(self, expression: cp.Expression) -> cp.Expression:
        for node in post_order([expression] if self.free else [], seen=self.seen):
            if any(id(one) in self.new for one in inputs(node)):
                new = [self.new.get(id(one), one) for one in inputs(node)]
                self.new[id(node)] = _rebuilt(node, new)
        return self.new.get(id(expression), expression)
