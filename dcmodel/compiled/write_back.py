"""Setting the user's variables and dual values from a finished run."""

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.run import Runner
from dcmodel.compiled.model import Compiled
from dcmodel.modeling.model import Model
from dcmodel.records import Array, Status


def write_back(model: Model, compiled: Compiled, runner: Runner) -> None:
    """Store the best point. An infeasible or unbounded model has none worth storing."""
    duals = _duals(model, compiled, runner)
    for constraint in model.constraints:
        if id(constraint) in duals:
            constraint.save_dual_value(duals[id(constraint)])
        else:
            for variable in constraint.dual_variables:
                variable.save_value(None)
    if runner.best is None or runner.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return
    values = compiled.layout.values(runner.best.x)
    for variable in model.variables:
        value = values[variable.id]
        as_cvxpy_does = variable.attributes["diag"] and variable.ndim == 2
        variable.save_value(sp.diags_array(value.diagonal()) if as_cvxpy_does else value)


def _duals(model: Model, compiled: Compiled, runner: Runner) -> dict[int, Array]:
    """At a critical point, the last subproblem's multipliers are those of the model."""
    if runner.status != Status.CONVERGED or runner.critical is None or not model.constraints:
        return {}
    answer = runner.critical.memo.answer
    if answer is None or answer.multipliers is None:
        return {}
    rows = compiled.conditions
    by_row = rows.duals(answer.multipliers())
    cuts = np.searchsorted(rows.kinds.condition, np.arange(len(model.conditions) + 1))
    duals: dict[int, Array] = {}
    for condition, first, stop in zip(model.conditions, cuts, cuts[1:]):
        if condition.sign == 0:
            continue
        values, source, size = (
            condition.sign * by_row[first:stop],
            condition.source,
            condition.g.size,
        )
        if values.size > size:
            values = values[:size] + 1j * values[size:]
        if size != source.size:  # a bound on a norm, which became a bound on each entry
            values = values.sum(keepdims=True)
        duals[id(source)] = duals.get(id(source), 0.0) + values.reshape(source.shape, order="F")
    return duals
