"""Keeps a model's numbers in step with its parameters."""

import threading
from contextlib import suppress
from functools import cached_property
from typing import Any

from dcmodel.compiled.lowered import LoweredModel, rejoined
from dcmodel.compiled.model import Compiled
from dcmodel.errors import ModelError
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.data import Stale
from dcmodel.expressions.constants import parameter_value, same_values
from dcmodel.modeling.model import Model
from dcmodel.modeling.size import naming_the_largest
from dcmodel.records import Array

Values = dict[int, Any]  # of the parameters, by the id of each


class _Tracker:
    """One form of the model, lowered once and then given new numbers."""

    def __init__(self, model: Model, typed: bool, layout: Layout) -> None:
        self.model, self.typed, self.layout = model, typed, layout
        self.values: Values = {}
        self.lowered: LoweredModel | None = None
        self.lock = threading.Lock()

    def at(self, values: Values, resuming: bool, origin: Array | None = None) -> Compiled:
        with self.lock:
            changed = {key: new for key, new in values.items() if self.values.get(key) is not new}
            # An error on the way leaves no template behind, as it would be out of step.
            lowered, self.lowered, self.values = self.lowered, None, values
            compiled = None
            cones = map(id, self.model.cone_exponents)
            if lowered is not None and changed.keys().isdisjoint(cones):
                with suppress(Stale):
                    compiled = lowered.compiled(changed, origin, resuming)
            if compiled is None:
                with naming_the_largest(self.model.large):
                    lowered = LoweredModel(self.model, self.typed, self.layout, values)
                    compiled = lowered.compiled({}, origin)
            self.lowered = lowered if values else None
            return compiled


class Snapshot:
    """The model at one value of each parameter. Either form is compiled when first asked for.

    Both measure x from one origin, so that a run can pass from one to the other.
    """

    def __init__(self, split: _Tracker, typed: _Tracker, values: Values, resuming: bool) -> None:
        self.model, self.values, self.resuming = split.model, values, resuming
        self._split, self._typed = split, typed

    @cached_property
    def split(self) -> Compiled:
        """Raises `ModelError` if the model has no global split."""
        origin = None if self.model.has_tight_split else self.typed.layout.origin
        return self._split.at(self.values, self.resuming, origin)

    @cached_property
    def typed(self) -> Compiled:
        if not self.model.has_tight_split:
            return self._typed.at(self.values, self.resuming)
        if self.model.split.rewritten:
            return self._typed.at(self.values, self.resuming, self.split.layout.origin)
        return rejoined(self.model, self.split)

    def form(self, any_split: bool = False) -> Compiled:
        """The split if it is tight, or with `any_split` if there is one. Else the typed form."""
        model = self.model
        return (
            self.split if model.has_tight_split or (any_split and model.has_split) else self.typed
        )


class Compiler:
    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout(model.variables)
        self.trackers = _Tracker(model, False, self.layout), _Tracker(model, True, self.layout)
        self.snapshot: Snapshot | None = None
        self.lock = threading.Lock()

    @property
    def ready(self) -> bool:
        """Whether every parameter has a value."""
        try:
            for parameter in self.model.parameters:
                parameter_value(parameter)
        except ModelError:
            return False
        return True

    def current(self, resuming: bool = False) -> Snapshot:
        """Only one for `resuming` may depend on earlier values, as it keeps their `Gauge`."""
        self.model.forget_calls()
        with self.lock:
            values, changed = {} if self.snapshot is None else self.snapshot.values, {}
            for parameter in self.model.parameters:
                value, key = parameter_value(parameter), id(parameter)
                if key not in values or not same_values(value, values[key]):
                    changed[key] = value.copy()  # The user may change it in place.
            if not changed.keys().isdisjoint(map(id, self.model.cone_exponents)):
                self.model.reread_cones()
            if changed or self.snapshot is None or (self.snapshot.resuming and not resuming):
                self.snapshot = Snapshot(*self.trackers, values | changed, resuming)
            return self.snapshot
