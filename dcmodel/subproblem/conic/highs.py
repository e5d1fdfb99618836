"""HiGHS, on CVXPY's data or on our own. CVXPY's own call cannot be interrupted."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp

from dcmodel.records import Array
from dcmodel.signals import held_signals
from dcmodel.subproblem.conic.backends import SolverOutput, Verdict
from dcmodel.subproblem.conic.cones import ConeData, Tangents
from dcmodel.subproblem.conic.interfaces import options_for, read_limit
from dcmodel.subproblem.conic.program import Scaled

_VERDICTS: Mapping[str, Verdict] = {
    "kOptimal": "solved",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",  # The route checks either claim.
}


def _model(highspy: Any, data: dict) -> Any:
    if keys.P in data:
        matrix, upper = sp.vstack([data[keys.A], data[keys.F]]), np.r_[data[keys.B], data[keys.G]]
        cost, equalities = data[keys.Q], data[keys.B].size
    else:
        matrix, upper, cost, equalities = (
            data[keys.A],
            data[keys.B],
            data[keys.C],
            data[keys.DIMS].zero,
        )
    model, matrix, free = highspy.HighsModel(), sp.csc_array(matrix), np.full(cost.size, np.inf)
    lp = model.lp_
    (lp.num_row_, lp.num_col_), lp.col_cost_ = matrix.shape, cost
    lp.row_lower_ = np.where(np.arange(upper.size) < equalities, upper, -np.inf)
    lp.row_upper_ = upper
    lp.col_lower_ = -free if data[keys.LOWER_BOUNDS] is None else data[keys.LOWER_BOUNDS]
    lp.col_upper_ = free if data[keys.UPPER_BOUNDS] is None else data[keys.UPPER_BOUNDS]
    _store(lp.a_matrix_, matrix)
    if whole := set(data[keys.INT_IDX]):
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[column in whole] for column in range(cost.size)]
    if keys.P in data and data[keys.P].count_nonzero():
        model.hessian_.dim_ = cost.size
        _store(model.hessian_, sp.tril(data[keys.P], format="csc"))
    return model


def _store(target: Any, matrix: Any) -> None:
    target.start_, target.index_, target.value_ = matrix.indptr, matrix.indices, matrix.data


def solve_by_highs(data: dict, verbose: bool, options: dict[str, Any], start: Any) -> dict:
    """The record that CVXPY's interface would give. After Ctrl-C it holds the best point so far."""
    import highspy

    solver, path = highspy.Highs(), options.pop("write_model_file", None)
    for name, value in {"log_to_console": verbose, **options}.items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HIGHS does not take these solver_options: {name}={value!r}")
    solver.passModel(_model(highspy, data))
    if path:
        solver.writeModel(path)
    if start is not None:
        solver.setSolution(start)
    status = None
    try:
        with held_signals() as raised:
            for hook in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
                hook.subscribe(lambda event: event.interrupt(bool(raised)))
            solver.run()
    except KeyboardInterrupt:
        status = "kInterrupt"
    return {
        "model_status": status or solver.getModelStatus().name,
        "solution": solver.getSolution(),
        "info": solver.getInfo(),
        "run_time": solver.getRunTime(),
        "dual_ray": (None, None, np.zeros(solver.getNumRow())),  # Clarabel checks that verdict.
    }


class MixedIntegerLinear:
    """Implements `Backend`. A step of a small model would spend most of its time in CVXPY."""

    def __init__(self, data: ConeData, options: Mapping[str, Any]) -> None:
        self.data, self.options = data, options

    def load(self, scaled: Scaled) -> None:
        self.data.load(scaled)

    def solve(
        self, q: Array, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        data, options = self.data, options_for("HIGHS", self.options, seconds)
        entries, b = (data.A.data, data.b) if tangents is None else data.linearised(tangents)
        problem = {
            keys.A: data.with_entries(entries),
            keys.B: b,
            keys.C: np.pad(q, (0, data.size - q.size)),
            keys.DIMS: SimpleNamespace(zero=data.zero),
            keys.INT_IDX: data.program.subproblem.integers.tolist(),
            keys.LOWER_BOUNDS: None,
            keys.UPPER_BOUNDS: None,
        }
        raw = solve_by_highs(problem, options.pop("verbose", False), options, None)
        word, (limit, has_point) = raw["model_status"], read_limit("HIGHS", raw)
        verdict = "limited" if limit else _VERDICTS.get(word, "failed")
        found = has_point and verdict in ("solved", "limited")
        u = np.array(raw["solution"].col_value)[: q.size] if found else None
        return SolverOutput(verdict, word, u, limit=limit)
