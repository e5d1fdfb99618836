"""From a checked model to numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.conditions import ConditionRows, RowKinds
from dcmodel.compiled.model import Compiled
from dcmodel.errors import ModelError
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering import Lowering
from dcmodel.expressions.constants import parameter_value
from dcmodel.expressions.printing import show, show_constraint
from dcmodel.modeling.constraints import Condition
from dcmodel.modeling.model import Model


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


def compile_model(model: Model, layout: Layout) -> Compiled:
    """Lower the model, with its parameters at their present values."""
    lowering = Lowering(layout)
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
    graph, (g, h, rows_g, rows_h) = lowering.builder.finish(
        [*objective, Form.stack(convex), Form.stack(concave)]
    )
    condition_of = np.arange(len(convex)).repeat(np.array([form.size for form in convex], np.intp))
    flags = [(one.equality, one.owner is not None, one.h is not None) for one in model.conditions]
    equality, domain, relaxed = np.array(flags, dtype=bool).reshape(-1, 3)[condition_of].T
    # The second half of a nonlinear equality follows the first, with the opposite sign.
    second = np.flatnonzero(
        np.array([one.sign < 0 for one in model.conditions], bool)[condition_of]
    )
    twin = np.full(condition_of.size, -1)
    twin[second] = second - np.bincount(condition_of)[condition_of[second]]
    twin[twin[second]] = second
    kinds = RowKinds(condition_of, equality, domain, relaxed, twin)
    names = _Names(model.conditions)
    conditions = ConditionRows(rows_g, rows_h, kinds, names, layout.n, layout.integers)
    return Compiled(layout, graph, g, h, conditions, model.sense)


class Compiler:
    """Keeps a model's compiled form in step with its parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout(model.variables)
        self.values: list[Any] = []
        self.compiled: Compiled | None = None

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
        values = [parameter_value(parameter) for parameter in self.model.parameters]
        if self.compiled is None or not all(map(_equal, values, self.values)):
            self.model.reread_cones()
            self.compiled = compile_model(self.model, self.layout)
            self.values = [value.copy() for value in values]  # The user may change them in place.
        return self.compiled


def _equal(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return (new != old).nnz == 0
    return not (sp.issparse(new) or sp.issparse(old)) and np.array_equal(new, old)
