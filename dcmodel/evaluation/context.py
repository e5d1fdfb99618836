"""What a lowering rule works with, and the table of rules."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.cache import Cache
from dcmodel.errors import ModelError
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.lowering.builder import Builder
from dcmodel.evaluation.lowering.coefficients import Coefficients
from dcmodel.evaluation.lowering.data import Data
from dcmodel.evaluation.lowering.inputs import Inputs
from dcmodel.evaluation.lowering.scalars import Scalar, as_form
from dcmodel.evaluation.operation import LinearOperation, Operation
from dcmodel.expressions.constants import first_bad_entry, same_values
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import post_order
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

_SHAPES = 16  # whose positions are cached
_FILL = 20_000  # entries, below which repeating a row costs less than storing it


class Parts(NamedTuple):
    """An expression's entries in column-major order. `imag` is None for a real one."""

    real: Form
    imag: Form | None = None

    def map(self, function: Callable[[Form], Form]) -> "Parts":
        return Parts(function(self.real), None if self.imag is None else function(self.imag))

    def forms(self) -> list[Form]:
        return [self.real] if self.imag is None else [self.real, self.imag]

    def imag_or_zero(self) -> Form:
        return Form.constant(np.zeros(self.real.size)) if self.imag is None else self.imag


LoweringRule = Callable[["Context", Any], Form | Parts]
RULES: dict[type, LoweringRule] = {}
_Rule = TypeVar("_Rule", bound=LoweringRule)


def lowers(*atoms: type) -> Callable[[_Rule], _Rule]:
    """Enter a rule in the table. It serves these exact types, as a subclass may mean anything."""

    def enter(rule: _Rule) -> _Rule:
        RULES.update(dict.fromkeys(atoms, rule))
        return rule

    return enter


def positions(shape: tuple[int, ...]) -> Array:
    """An array of that shape that holds each entry's column-major position."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def along_axis(shape: tuple[int, ...], axis: int | tuple[int, ...] | None) -> Array:
    """The positions as (width, count), with one column for each slice that `axis` reduces."""
    if axis is None or not shape:
        return positions(shape).reshape((-1, 1), order="F")
    axes = (axis,) if isinstance(axis, int | np.integer) else tuple(axis)
    width = int(np.prod([shape[one] for one in axes]))
    return np.moveaxis(positions(shape), axes, range(len(axes))).reshape((width, -1), order="F")


class Copy(LinearOperation):
    """The identity: it stores a dense row once, where many others would each repeat it."""

    monotone = 1

    def outputs(self, width: int) -> int:
        return width

    def value(self, u: Array) -> Array:
        return u.ravel()

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return adjoint

    def matrix(self, width: int) -> Any:
        return sp.eye_array(width, format="csr")


class Context:
    """The nodes lowered so far, and the graph that they are adding to.

    Args:
        typed: No tangent of a split is taken, so a kink that the signs rule out may be dropped.
    """

    def __init__(self, n: int, values: Mapping[int, Any], typed: bool = False) -> None:
        self.builder, self.typed = Builder(n), typed
        self.inputs = Inputs(Coefficients(self.builder), values)
        self.lowered: dict[int, Parts] = {}
        self.scalars: dict[int, Scalar] = {}  # nodes that may never be needed as forms
        self.norms: dict[int, tuple[Form, int]] = {}  # a Euclidean norm's input, for its square
        self.moduli: dict[int, Scalar] = {}  # the same for the modulus of a single number
        self.products = Cache()
        self.roots: list[cp.Expression] = []  # held, since the memos go by id
        self.where = "the objective"
        self.infinity_allowed = False
        self.positions = lru_cache(maxsize=_SHAPES)(positions)

    def error(self, node: cp.Expression, fault: str) -> ModelError:
        return ModelError(f"{show(node)} in {self.where} {fault}.")

    def data(self, node: cp.Expression, may_be_bound: bool = False) -> Data:
        """An expression without variables, checked."""
        data = self.inputs.data(node)
        allowed = may_be_bound and self.infinity_allowed
        if first_bad_entry(data.value, allowed):
            for part in post_order([node]):
                fault = first_bad_entry(self.inputs.value(part), allowed)
                if fault:
                    raise ModelError(
                        f"The data {show(part)} in {self.where} has {fault}. Remove or replace "
                        "it: only a bound may be infinite."
                    )
        return data

    def real_and_imag(self, node: cp.Expression, may_be_bound: bool = False) -> list[Data]:
        """The same as real data: one part, or two if it is complex."""
        data = self.data(node, may_be_bound)
        # A real value of a complex parameter says nothing of its next one.
        varying_complex = self.inputs.varies(node) and node.is_complex()
        if varying_complex or data.value.dtype.kind == "c":
            return [data.map(np.real), data.map(np.imag)]
        return [data]

    def constant(self, node: cp.Expression) -> Any:
        """The value itself. If it has parameters, the model is lowered again when it changes."""
        data = self.data(node)
        value = data.value
        if self.inputs.varies(node):
            data.ask(lambda new: same_values(new, value))
        return value

    def parts(self, node: cp.Expression) -> Parts:
        """An operand, which has been lowered already unless it is constant."""
        if id(node) not in self.lowered and id(node) in self.scalars:
            self.lowered[id(node)] = Parts(as_form(self.scalars[id(node)]))
        if id(node) not in self.lowered:
            return Parts(*(part.form() for part in self.real_and_imag(node, may_be_bound=True)))
        return self.lowered[id(node)]

    def form(self, node: cp.Expression) -> Form:
        """A real operand."""
        return self.parts(node).real

    def broadcast(self, node: cp.Expression, shape: tuple[int, ...]) -> Parts:
        parts = self.parts(node)
        if node.shape == shape or parts.real.size == math.prod(shape):
            return parts

        def spread(entries: Array) -> Array:
            return np.broadcast_to(entries.reshape(node.shape, order="F"), shape).ravel(order="F")

        if all(form.is_plain for form in parts.forms()):
            return parts.map(lambda form: form.moved(spread))
        rows = spread(np.arange(node.size))
        return parts.map(lambda form: self.repeatable(form, rows).take(rows))

    def repeatable(self, form: Form, rows: Array) -> Form:
        """The form, stored in z first if taking these rows of it would fill in a dense matrix."""
        if form.col.size > form.size and rows.size * form.col.size > _FILL:
            filled = int(row_lengths(form.ptr)[rows].sum())
            if filled > max(_FILL, 2 * (rows.size + form.col.size)):
                return self.apply(Copy(), form, 1)
        return form

    def norm_input(self, node: cp.Expression) -> tuple[Form, int] | None:
        """The input and count of a node that is a Euclidean norm or a modulus."""
        if id(node) in self.moduli:
            return as_form(self.moduli[id(node)]), 1
        return self.norms.get(id(node))

    def apply(self, operation: Operation, u: Form, count: int) -> Form:
        if not (math.isfinite(u.const[0]) if u.size == 1 else np.isfinite(u.const).all()):
            raise self._infinite_data()
        return self.builder.apply(operation, u, count)

    def apply_once(self, operation: Operation, *operands: Scalar) -> Scalar:
        for operand in operands:
            if not math.isfinite(operand.constant):
                raise self._infinite_data()
        return self.builder.apply_once(operation, operands)

    def _infinite_data(self) -> ModelError:
        return ModelError(
            f"The data inside an atom in {self.where} has infinity. Only a bound may be infinite."
        )

    def each(self, operation: Operation, *operands: Form) -> Form:
        """Apply an operation entry by entry, to one entry of each operand."""
        if len(operands) == 1 and (few := operands[0].distinct()) is not None:
            return self.apply(operation, few[0], few[0].size).take(few[1])
        return self.apply(operation, Form.stack(operands), operands[0].size)

    def slices(self, form: Form, node: cp.Expression) -> tuple[Form, int]:
        """Arrange the entries of a reduction's operand as (width, count), and give the count."""
        if node.size == 1:
            return form, 1
        shape = node.args[0].shape
        if len(shape) == 2 and node.axis in (0, 1):
            return (form if node.axis else form.transposed(shape[1])), node.size
        return form.take(along_axis(shape, node.axis).ravel()), node.size

    def reduce(self, operation: Operation, form: Form, node: cp.Expression) -> Form:
        """Apply an operation along the node's axis."""
        return self.apply(operation, *self.slices(form, node))
