"""From a checked model to numbers."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dcmodel.cache import Cache
from dcmodel.compiled.model import Compiled
from dcmodel.errors import ModelError
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.data import Stale
from dcmodel.evaluation.lowering.driver import Lowering
from dcmodel.expressions.constants import parameter_value, same_values
from dcmodel.expressions.printing import show, show_constraint
from dcmodel.modeling.constraints import Condition
from dcmodel.modeling.model import Model
from dcmodel.scaling.origin import find_origin
from dcmodel.scaling.shift import shifted, shifted_graph


def describe(condition: Condition) -> str:
    text = show_constraint(condition.source)
    return text if condition.owner is None else f"{text} (the domain of {show(condition.owner)})"


class _Names(Sequence):
    """The conditions' names, made when asked for. A worker process receives plain strings."""

    def __init__(self, conditions: list[Condition]) -> None:
        self.conditions = conditions

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, index: Any) -> Any:
        return describe(self.conditions[index])

    def __reduce__(self) -> tuple:
        return list, (list(self),)


class LoweredModel:
    """A model's template, with what no parameter changes: which row states which condition."""

    def __init__(self, model: Model, layout: Layout, values: Mapping[int, Any]) -> None:
        lowering = Lowering(layout, values)
        objective = [
            lowering.lower(part, name if model.typed is None else "the objective").real
            for part, name in ((model.g, "g"), (model.h, "h"))
        ]
        numbers = {id(constraint): number for number, constraint in enumerate(model.constraints)}
        convex, concave = [], []
        for condition in model.conditions:
            number = numbers.get(id(condition.source))
            where = "a bound or domain" if number is None else f"constraint {number}"
            convex.append(Form.stack(lowering.lower(condition.g, where, True).forms()))
            if condition.h is not None:
                concave.append(lowering.lower(condition.h, where, True).real)
        self.template = lowering.finish([*objective, Form.stack(convex), Form.stack(concave)])
        self.kinds = _row_kinds(model.conditions, [form.size for form in convex])
        self.names, self.layout, self.sense = _Names(model.conditions), layout, model.sense
        self.cache = Cache()

    def compiled(self, changed: Mapping[int, Any]) -> Compiled:
        """The model as numbers, once these parameters have changed. May raise `Stale`."""
        layout = self.layout
        graph, (g, h, upper, lower) = self.template.numbers(changed)
        conditions = self._conditions("as stated", upper, lower)
        with np.errstate(all="ignore"):
            find = partial(find_origin, graph, conditions, layout)
            origin = self.cache.get("origin", find, graph, conditions)
        if origin is not None:
            layout = layout.moved_to(origin)
            graph, origin = shifted_graph(graph, origin)
            g, h, upper, lower = (shifted(rows, origin) for rows in (g, h, upper, lower))
            conditions = self._conditions("shifted", upper, lower)
        return Compiled(layout, graph, g, h, conditions, self.sense, self.cache.part("compiled"))

    def _conditions(self, key: str, g: Rows, h: Rows) -> ConditionRows:
        fixed = self.kinds, self.names, self.layout.n, self.layout.integers
        return self.cache.get(key, partial(ConditionRows, g, h, *fixed), g, h)


def _row_kinds(conditions: list[Condition], sizes: list[int]) -> RowKinds:
    condition_of = np.arange(len(sizes)).repeat(np.array(sizes, np.intp))
    flags = [(one.equality, one.owner is not None, one.h is not None) for one in conditions]
    equality, domain, dc = np.array(flags, dtype=bool).reshape(-1, 3)[condition_of].T
    # The second half of a nonlinear equality follows the first, with the opposite sign.
    second = np.flatnonzero(np.array([one.sign < 0 for one in conditions], bool)[condition_of])
    twin = np.full(condition_of.size, -1)
    twin[second] = second - np.bincount(condition_of)[condition_of[second]]
    twin[twin[second]] = second
    return RowKinds(condition_of, equality, domain, dc, twin)


class Compiler:
    """Lowers a model once, and keeps its numbers in step with its parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout(model.variables)
        self.values: dict[int, Any] = {}  # of the parameters, by the id of each
        self.lowered: LoweredModel | None = None
        self.compiled: Compiled | None = None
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

    def current(self) -> Compiled:
        with self.lock:
            changed = {}
            for parameter in self.model.parameters:
                value, key = parameter_value(parameter), id(parameter)
                if key not in self.values or not same_values(value, self.values[key]):
                    changed[key] = value.copy()  # The user may change it in place.
            if changed or self.compiled is None:
                self.compiled = self._compile(changed)
            return self.compiled

    def _compile(self, changed: dict[int, Any]) -> Compiled:
        # An error on the way leaves neither behind, as both would be out of step.
        lowered, self.lowered, self.compiled = self.lowered, None, None
        self.values |= changed
        compiled = None
        if lowered is not None and changed.keys().isdisjoint(map(id, self.model.cone_exponents)):
            with suppress(Stale):
                compiled = lowered.compiled(changed)
        if compiled is None:
            self.model.reread_cones()
            lowered = LoweredModel(self.model, self.layout, self.values)
            compiled = lowered.compiled({})
        self.lowered = lowered if self.values else None
        return compiled
