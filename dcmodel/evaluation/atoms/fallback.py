"""Atoms without a rule, evaluated by CVXPY itself through their `numeric` and `_grad`."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from dcmodel.errors import ModelError
from dcmodel.evaluation.context import Context
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import Operation, full_pattern
from dcmodel.expressions.constants import dense
from dcmodel.expressions.internals import private_copy, support_function, with_arguments
from dcmodel.expressions.walk import inputs, operands
from dcmodel.records import Array

# The DCP atoms of CVXPY that are left to this fallback. The first two solve a problem,
# the third has only an approximate cone, and the rest are Boolean.
EXOTIC = ("SuppFuncAtom", "PartialProblem", "quantum_rel_entr", "And", "Or", "Xor")


class Foreign(Operation):
    """A private copy of an atom on stand-in variables, negated if it is concave."""

    def __init__(self, atom: cp.Expression, stand_ins: list[cp.Variable], sign: float) -> None:
        self.atom, self.stand_ins, self.sign = atom, stand_ins, sign
        self.name = type(atom).__name__
        self.convex = bool(atom.is_convex() or atom.is_concave())

    def outputs(self, width: int) -> int:
        return int(self.atom.size)

    def _pieces(self, u: Any) -> list[tuple[cp.Variable, Any]]:
        stops = np.cumsum([variable.size for variable in self.stand_ins])
        return [(v, u[stop - v.size : stop, 0]) for v, stop in zip(self.stand_ins, stops)]

    def _load(self, u: Array) -> None:
        for variable, entries in self._pieces(u):
            entries = entries.clip(0) if variable.is_nonneg() else entries.copy()
            variable.save_value(entries.reshape(variable.shape, order="F"))

    def value(self, u: Array) -> Array:
        self._load(u)
        return self.sign * np.ravel(dense(self.atom.value), order="F").astype(float)

    def _jacobian(self, u: Array) -> sp.csr_array:
        """Inputs by outputs, as CVXPY orders it."""
        self._load(u)
        try:
            gradients = self.atom.grad
        except NotImplementedError as error:
            raise ModelError(
                f"The atom {self.name} has no _grad, so it cannot stand in h or on the nonconvex "
                "side of a constraint. Give it one, or write it with other atoms."
            ) from error
        blocks = []
        for variable in self.stand_ins:
            block, shape = gradients.get(variable), (variable.size, self.atom.size)
            block = np.full(shape, np.nan) if block is None else block
            blocks.append(sp.csr_array(block if sp.issparse(block) else np.reshape(block, shape)))
        return self.sign * sp.vstack(blocks, format="csr")

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return self._jacobian(u) @ adjoint

    def subgradient(self, u: Array, value: Array) -> Array:
        return self._jacobian(u).T.toarray()

    def pattern(self, width: int, count: int) -> sp.csr_array:
        return full_pattern(self.atom.size, width)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        ties = [cp.vec(variable, order="F") == entries for variable, entries in self._pieces(u)]
        value = self.sign * cp.vec(self.atom, order="F")
        return [*ties, value == t if value.is_affine() else value <= t]


def fall_back(context: Context, node: Any) -> Form:
    name = type(node).__name__
    varying = [arg for arg in operands(node) if not arg.is_constant()]
    if any(context.parts(arg).imag is not None for arg in varying):
        raise context.error(node, "has no rule for complex arguments")
    warnings.warn(
        f"dcmodel has no rule for the atom {name}, and falls back on its numeric and _grad. "
        "That is slower, and the result is only as right as that gradient.",
        stacklevel=2,
    )
    for hidden in inputs(node):  # The copy of the atom holds their present values.
        if hidden.is_constant():
            context.constant(hidden)
    atom, stand_ins = _on_stand_ins(context, node, varying)
    sign = -1.0 if atom.is_concave() and not atom.is_convex() else 1.0
    u = Form.stack([context.form(arg) for arg in varying])
    value = context.apply(Foreign(atom, stand_ins, sign), u, 1)
    return value.scaled(sign)


def _on_stand_ins(
    context: Context, node: Any, varying: list[cp.Expression]
) -> tuple[cp.Expression, list[cp.Variable]]:
    """Evaluating an atom sets its variables, and those must not be the user's."""
    if type(node) is PartialProblem:
        twin = private_copy(node)
        return twin, list(twin.dont_opt_vars)
    boolean = isinstance(node, LogicExpression)
    stand_ins = {
        id(arg): cp.Variable(arg.shape, boolean=boolean, nonneg=arg.is_nonneg() and not boolean)
        for arg in varying
    }
    args = [
        cp.Constant(context.constant(arg)) if arg.is_constant() else stand_ins[id(arg)]
        for arg in node.args
    ]
    if len(stand_ins) < len(varying):  # one expression as several arguments
        args = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in args]
    if type(node) is SuppFuncAtom:
        twin = support_function(node, args[0])
    else:
        twin = with_arguments(node, args)
    return twin, [arg for arg in args if not arg.is_constant()]
