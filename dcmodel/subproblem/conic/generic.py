"""Any other solver that CVXPY has, through its ordinary parametrised solve."""

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.records import Array
from dcmodel.subproblem.conic.backends import Outcome, Verdict
from dcmodel.subproblem.conic.cones import Tangents, canonicalising, epigraphs, signature
from dcmodel.subproblem.conic.program import Program, Scaled

_ACCURATE: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "polishing": False},
    "HIGHS": {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-9},
}
_TIME_LIMITS = {"OSQP": "time_limit", "HIGHS": "time_limit", "GUROBI": "TimeLimit"}
_VERDICTS: dict[str, Verdict] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "inexact",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
}


def _constants(scaled: Scaled) -> Array:
    """All offsets, and a spare entry, since a parameter cannot be empty."""
    return np.concatenate([scaled.linear.offset, scaled.atoms.offset, [0.0]])


class Parametrised:
    """The scaled program as a CVXPY problem, with parameters for its cost, offsets and tangents."""

    def __init__(
        self, program: Program, scaled: Scaled, quadratic: Any, solver: str, options: Mapping
    ) -> None:
        self.solver, self.options = solver, {**_ACCURATE.get(solver, {}), **options}
        self.blocks = signature(program)
        with canonicalising(self.blocks):
            self._build(program, scaled, sp.csr_array(quadratic))
            self.problem.get_problem_data(solver)  # Raises if the solver does not fit.

    def _build(self, program: Program, scaled: Scaled, quadratic: sp.csr_array) -> None:
        spec, size = program.spec, program.size
        u = self.u = cp.Variable(size, integer=(spec.integers,) if spec.integers.size else False)
        self.q = cp.Parameter(size, value=np.zeros(size))
        # u² = u for a binary entry, so a linear solver can take a diagonal quadratic.
        binary = np.zeros(size)
        binary[spec.binaries] = 1.0
        folded = quadratic.diagonal() * binary * (np.diff(quadratic.indptr) == 1)
        quadratic = quadratic - sp.diags_array(folded)
        cost = self.q @ u + (folded / 2) @ u
        if quadratic.count_nonzero():
            cost += cp.quad_form(u, quadratic, assume_PSD=True) / 2

        matrix = scaled.linear.matrix
        constants = _constants(scaled)
        offset = self.constants = cp.Parameter(constants.size, value=constants)
        cuts = [0, program.equalities, program.first_penalised, scaled.linear.size]
        rows = [matrix[a:b] @ u + offset[a:b] if b > a else None for a, b in zip(cuts, cuts[1:])]
        if spec.relaxed is not None:
            entries = max(spec.relaxed.rows.size, 1)
            self.slopes = cp.Parameter(entries, value=np.zeros(entries))
            self.offsets = cp.Parameter(program.penalised, value=np.zeros(program.penalised))
            rows[2] = rows[2] - self.offsets
            if spec.relaxed.rows.size:
                ones = (np.ones(entries), (spec.relaxed.rows, np.arange(entries)))
                by_row = sp.csr_array(ones, shape=(program.penalised, entries))
                rows[2] = rows[2] - by_row @ cp.multiply(self.slopes, u[spec.relaxed.columns])
        self.linear = [row <= 0 if i else row == 0 for i, row in enumerate(rows) if row is not None]
        atoms = scaled.atoms.matrix @ u + offset[cuts[-1] : -1] if self.blocks else None
        self.problem = cp.Problem(cp.Minimize(cost), self.linear + epigraphs(self.blocks, atoms))

    def load(self, scaled: Scaled) -> None:
        self.constants.save_value(_constants(scaled))

    def solve(self, q: Any, tangents: Tangents | None, seconds: float, memory: dict) -> Outcome:
        self.q.value = q
        if tangents is not None:
            self.slopes.value = tangents.slopes if tangents.slopes.size else np.zeros(1)
            self.offsets.value = tangents.offsets
        options = dict(self.options)
        if math.isfinite(seconds) and self.solver in _TIME_LIMITS:
            options.setdefault(_TIME_LIMITS[self.solver], seconds)
        warm, memory[Parametrised] = memory.get(Parametrised) is self, self
        try:
            with canonicalising(self.blocks):
                self.problem.solve(solver=self.solver, warm_start=warm, **options)
                status = self.problem.status
                if status == cp.settings.INFEASIBLE_OR_UNBOUNDED:
                    feasibility = cp.Problem(cp.Minimize(0), self.problem.constraints)
                    feasibility.solve(solver=self.solver, **options)
                    status = (
                        cp.UNBOUNDED if feasibility.status == cp.OPTIMAL else feasibility.status
                    )
        except cp.SolverError as error:
            return Outcome("failed", str(error))
        verdict = _VERDICTS.get(status, "failed")
        if verdict not in ("solved", "inexact"):
            return Outcome(verdict, status)
        values = [row.dual_value for row in self.linear]
        known = all(value is not None for value in values)
        duals = np.concatenate([np.zeros(0), *map(np.ravel, values)]) if known else None
        return Outcome(verdict, status, self.u.value, duals, 1e-9 if verdict == "solved" else 1e-5)
