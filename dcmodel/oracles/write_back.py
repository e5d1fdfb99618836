"""Setting the user's variables and dual values from a finished run."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers, largest
from dcmodel.algorithms.run import Runner
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.modeling.cones import cone_dual
from dcmodel.modeling.constraints import Condition
from dcmodel.modeling.model import Model
from dcmodel.oracles.base import CompiledOracle
from dcmodel.records import Array, Status

_SAME = 1e-4  # the relative difference between the last solution and the point that is reported
_AT_BOUND = 1e-2  # of an entry's size


def write_back(model: Model, runner: Runner) -> None:
    """Store the best point. An infeasible or unbounded model has none worth storing."""
    assert isinstance(runner.oracle, CompiledOracle)
    compiled = runner.oracle.compiled
    if runner.best is not None and runner.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        values = compiled.layout.values(runner.best.x)
        for variable in model.variables:
            value = values[variable.id]
            as_cvxpy_does = variable.attributes["diag"] and variable.ndim == 2
            variable.save_value(sp.diags_array(value.diagonal()) if as_cvxpy_does else value)
        for variable in model.empty_variables:
            variable.save_value(np.zeros(variable.shape))
    duals = _duals(model, compiled, runner)
    for constraint in model.constraints:
        if duals.get(id(constraint)) is not None:
            constraint.save_dual_value(duals[id(constraint)])
        else:
            for variable in constraint.dual_variables:
                variable.save_value(None)


def _duals(model: Model, compiled: Compiled, runner: Runner) -> dict[int, Array | None]:
    """At a critical point, the last subproblem's multipliers are those of the model."""
    if runner.status != Status.CONVERGED or runner.solution is None or not model.constraints:
        return {}
    if runner.solution.multipliers is None:
        return {}
    rows, multipliers = compiled.conditions, runner.solution.multipliers()
    x, forward = runner.solution.point.x, runner.solution.point.memo.forward
    # What holds an entry off the support at zero is the limit on the nonzeros, not a far bound.
    room = np.where(multipliers.bounds > 0, rows.upper - x, x - rows.lower)
    forces = np.where(room <= _AT_BOUND * runner.oracle.sizes(x), multipliers.bounds, 0.0)
    by_row = rows.duals(multipliers._replace(bounds=forces))
    conditions = model.conditions if compiled.typed else model.split.conditions
    cuts = np.searchsorted(rows.kinds.condition, np.arange(len(conditions) + 1)).tolist()
    stated = {id(constraint) for constraint in model.constraints}
    groups: dict[int, list[tuple[Condition, slice]]] = defaultdict(list)
    for condition, first, stop in zip(conditions, cuts, cuts[1:]):
        if id(condition.source) in stated:
            groups[id(condition.source)].append((condition, slice(first, stop)))
    duals: dict[int, Any] = {}
    for key, group in groups.items():
        leader, span = group[0]
        source: Any = leader.source
        if leader.sign and len(group) == span.stop - span.start == 1 and not source.shape:
            duals[key] = leader.sign * by_row[span.start]  # as for each constraint of a loop
        elif leader.sign:
            duals[key] = sum(_row_dual(condition, by_row[span]) for condition, span in group)
        else:
            known = partial(_input_multiplier, compiled, forward, multipliers, span.start)
            duals[key] = cone_dual(source, [by_row[span] for _, span in group], known)
    return duals


def _row_dual(condition: Condition, multipliers: Array) -> Any:
    source: Any = condition.source
    row: Any = condition.g
    values, size = condition.sign * multipliers, row.size
    if values.size > size:
        values = values[:size] + 1j * values[size:]
    if size != source.size:  # a bound on a norm, which became a bound on each entry
        values = values.sum(keepdims=True)
    return values.reshape(source.shape, order="F")


def _input_multiplier(
    compiled: Compiled,
    forward: Pass,
    multipliers: Multipliers,
    first_row: int,
    cone: int,
    kind: type[Operation],
    u: Array | None,
) -> Array | None:
    """The multiplier of the input of a cone's own atom. Its sides may hold others, even alike."""
    read = compiled.conditions.g.take(np.array([first_row + cone])).matrix.indices
    for index, batch in enumerate(compiled.graph.batches):
        if not isinstance(batch.operation, kind):
            continue
        for entry in read[batch.holds(read)]:
            own = compiled.tape.batch_input(forward, index)[:, entry - batch.start]
            if u is None or (own.size == u.size and largest(own - u) <= _SAME * (1 + largest(u))):
                return multipliers.of_input(int(entry))
    return None
