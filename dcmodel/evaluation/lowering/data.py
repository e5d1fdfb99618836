"""A lowering rule's view of an operand without variables, which parameters may yet change."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.form import Form
from dcmodel.evaluation.lowering.coefficients import Coefficients
from dcmodel.evaluation.operation import Operation
from dcmodel.expressions.constants import dense
from dcmodel.records import Array

Answer = TypeVar("Answer")
Function = Callable[[Any], Any]


class Stale(Exception):
    """The model was lowered on an assumption that the parameters' new values break."""


class Data:
    """An array that never changes. A rule that keeps to these methods also serves parameters.

    Attributes:
        value: Its present value, for reading the shape.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def map(self, function: Function) -> "Data":
        """Data computed from this."""
        return Data(function(self.value))

    def rearranged(self, function: Function) -> "Data":
        """The same as `map`, for a function that only moves entries about."""
        return self.map(function)

    def ask(self, question: Callable[[Any], Answer]) -> Answer:
        """A fact that decides how to lower. The model is lowered again if it changes."""
        return question(self.value)

    def operation(self, make: Callable[[Any], Operation]) -> Operation:
        """An operation that holds this data."""
        return make(self.value)

    def entries(self) -> Any:
        """A dense or sparse array that stands for the entries. Move them about, but no more."""
        return self.value

    def scale(self, form: Form, entries: Array) -> Form:
        """Each entry of the form times one of `entries`."""
        return form.scaled(entries)

    def times(self, form: Form, shape: tuple[int, ...] = ()) -> Form:
        """A form of that shape times this, entry by entry, with broadcasting."""
        entries = dense(self.entries())
        if entries.size == 1 or (
            entries.size and not any(entries.strides)
        ):  # one number, perhaps promoted
            return self._times_scalar(form, entries.item(0))
        return self.scale(form, np.broadcast_to(entries, shape or form.size).ravel(order="F"))

    def _times_scalar(self, form: Form, entry: float) -> Form:
        return form if entry == 1 else form.scaled(entry)

    def form(self) -> Form:
        """The entries themselves, in column-major order."""
        return Form.constant(dense(self.value).ravel(order="F"))


class Pending(Operation):
    """Holds the place of an operation whose data comes from parameters."""

    def __init__(self, present: Operation) -> None:
        self.present = present

    def outputs(self, width: int) -> int:
        return self.present.outputs(width)


class Varying(Data):
    """Data with parameters in it. Its `entries` are slots of θ, and `refresh` follows a change."""

    def __init__(self, value: Any, coefficients: Coefficients) -> None:
        super().__init__(value)
        self.coefficients = coefficients
        self.derived: dict[Function, Varying] = {}
        self.views: dict[Function, Varying] = {}
        self.answers: dict[Function, Any] = {}
        self.operations: dict[tuple[Function, Operation], Pending] = {}
        self.slots: Any = None
        self.span = slice(0)

    def _follow(self) -> None:
        """Called where something starts to depend on the value itself."""

    def map(self, function: Function) -> "Varying":
        self._follow()
        if function not in self.derived:
            self.derived[function] = Varying(function(self.value), self.coefficients)
        return self.derived[function]

    def rearranged(self, function: Function) -> "Varying":
        if sp.issparse(self.value):
            return self.map(function)
        if function not in self.views:
            self.views[function] = _Rearranged(self, function)
        return self.views[function]

    def ask(self, question: Callable[[Any], Answer]) -> Answer:
        self._follow()
        if question not in self.answers:
            self.answers[question] = question(self.value)
        return self.answers[question]

    def operation(self, make: Callable[[Any], Operation]) -> Operation:
        self._follow()
        present = make(self.value)  # Uses share a batch only where equal numbers would.
        return self.operations.setdefault((make, present), Pending(present))

    def entries(self) -> Any:
        if self.slots is None:
            # By way of coordinates, which sorts a copy and adds up repeated entries.
            stored = sp.coo_array(self.value).tocsr() if sp.issparse(self.value) else None
            numbers = np.ravel(self.value) if stored is None else stored.data
            self.span = self.coefficients.store(numbers)
            slots = np.arange(self.span.start, self.span.stop, dtype=float)
            if stored is None:
                self.slots = slots.reshape(self.value.shape)
            else:
                self.slots = sp.csr_array((slots, stored.indices, stored.indptr), stored.shape)
        return self.slots

    def scale(self, form: Form, entries: Array) -> Form:
        return self.coefficients.scale(form, entries.astype(np.intp))

    def _times_scalar(self, form: Form, entry: float) -> Form:
        return self.scale(form, np.full(form.size, entry))

    def form(self) -> Form:
        # An infinite bound stays a plain number, where the checks on infinity can see it.
        value = dense(self.value).ravel(order="F")
        finite = np.isfinite(value)
        entries = self.scale(Form.constant(finite * 1.0), dense(self.entries()).ravel(order="F"))
        return entries if finite.all() else entries.shifted(np.where(finite, 0.0, value))

    def refresh(self, value: Any) -> None:
        """Take a new value, and pass it on to all that depends on it. May raise `Stale`."""
        self.value = value
        if any(question(value) != answer for question, answer in self.answers.items()):
            raise Stale
        if self.slots is not None:
            self.coefficients.theta[self.span] = self._numbers(value)
        for (make, _), pending in self.operations.items():
            pending.present = make(value)
        for function, derived in self.derived.items():
            derived.refresh(function(value))

    def _numbers(self, value: Any) -> Array:
        if not sp.issparse(self.slots):
            return dense(value).ravel()
        value = sp.coo_array(value).tocsr()
        numbers = value[self.slots.tocoo().coords] if self.slots.nnz else np.zeros(0)
        if np.count_nonzero(numbers) != value.count_nonzero():
            raise Stale  # The matrix has outgrown its pattern.
        return numbers


class _Rearranged(Varying):
    """Shares the slots of its source, so that a loop's many p[i] cost nothing to refresh."""

    def __init__(self, source: Varying, function: Function) -> None:
        super().__init__(function(source.value), source.coefficients)
        self.source, self.function = source, function

    def _follow(self) -> None:
        self.source._follow()
        self.source.derived[self.function] = self

    def entries(self) -> Any:
        return self.function(self.source.entries())
