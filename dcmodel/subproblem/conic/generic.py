"""Any other solver that CVXPY has, through its ordinary parametrised solve."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.records import Array, Status
from dcmodel.sparse import row_lengths
from dcmodel.subproblem.conic.backends import SolverOutput, Verdict
from dcmodel.subproblem.conic.cones import Tangents, canonicalising, epigraphs, signature
from dcmodel.subproblem.conic.highs import solve_by_highs
from dcmodel.subproblem.conic.interfaces import ROUGH, options_for, read_limit
from dcmodel.subproblem.conic.program import Program, Scaled

# CVXPY does not pass a solver's residuals on, so these stand for them.
_ERRORS = {"solved": 1e-9, "inexact": 1e-5}
_VERDICTS: dict[str, Verdict] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "inexact",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.UNBOUNDED_INACCURATE: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: "unbounded",  # The route checks either claim.
}


def _constants(scaled: Scaled) -> Array:
    """All offsets, and a spare entry, since a parameter cannot be empty."""
    return np.concatenate([scaled.linear.offset, scaled.atoms.offset, [0.0]])


class Parametrised:
    """The scaled program as a CVXPY problem, with parameters for its cost, offsets and tangents."""

    def __init__(
        self, program: Program, scaled: Scaled, quadratic: Any, solver: str, options: Mapping
    ) -> None:
        self.solver, self.options = solver, options
        self.blocks, self.highs_solution = signature(program), None
        with canonicalising(self.blocks):
            self._build(program, scaled, sp.csr_array(quadratic))
            self.problem.get_problem_data(solver)  # Raises if the solver does not fit.

    def _build(self, program: Program, scaled: Scaled, quadratic: sp.csr_array) -> None:
        subproblem, size = program.subproblem, program.size
        u = self.u = cp.Variable(
            size, integer=(subproblem.integers,) if subproblem.integers.size else False
        )
        self.q = cp.Parameter(size, value=np.zeros(size))
        # u² = u for a binary entry, so a linear solver can take a diagonal quadratic.
        binary = np.zeros(size)
        binary[subproblem.binaries] = 1.0
        folded = quadratic.diagonal() * binary * (row_lengths(quadratic.indptr) == 1)
        quadratic = quadratic - sp.diags_array(folded)
        cost = self.q @ u + (folded / 2) @ u
        if quadratic.count_nonzero():
            cost += cp.quad_form(u, quadratic, assume_PSD=True) / 2

        matrix = scaled.linear.matrix
        constants = _constants(scaled)
        offset = self.constants = cp.Parameter(constants.size, value=constants)
        cuts = [0, program.equalities, program.first_penalised, scaled.linear.size]
        rows = [matrix[a:b] @ u + offset[a:b] if b > a else None for a, b in zip(cuts, cuts[1:])]
        if subproblem.dc_constraints is not None:
            entries = max(subproblem.dc_constraints.rows.size, 1)
            self.slopes = cp.Parameter(entries, value=np.zeros(entries))
            self.offsets = cp.Parameter(program.penalised, value=np.zeros(program.penalised))
            rows[2] = rows[2] - self.offsets
            if subproblem.dc_constraints.rows.size:
                ones = (np.ones(entries), (subproblem.dc_constraints.rows, np.arange(entries)))
                by_row = sp.csr_array(ones, shape=(program.penalised, entries))
                rows[2] = rows[2] - by_row @ cp.multiply(
                    self.slopes, u[subproblem.dc_constraints.columns]
                )
        self.linear = [row <= 0 if i else row == 0 for i, row in enumerate(rows) if row is not None]
        atoms: Any = scaled.atoms.matrix @ u + offset[cuts[-1] : -1] if self.blocks else None
        self.ties = []  # Their duals are those of the atoms' inputs.
        if not (
            subproblem.integers.size or all(block.operation.polyhedral for block in program.blocks)
        ):
            self.ties = [atoms == cp.Variable(scaled.atoms.size)]
            atoms = self.ties[0].args[1]
        constraints, first = self.linear + self.ties, 0
        self.weights: list[tuple[cp.Parameter, slice]] = []
        for block, batch in zip(self.blocks, program.blocks):
            rows = atoms[first : first + batch.input.size + batch.stop - batch.start]
            first += rows.size
            if isinstance(batch.operation, Huber) and self.ties and program.only_in_cost(batch):
                # There CVXPY makes a quadratic of it, for solvers that have no cones.
                weights = cp.Parameter(batch.count, nonneg=True, value=np.ones(batch.count))
                cost += weights @ cp.huber(rows[: batch.count])
                constraints.append(u[batch.span] == 0)
                self.weights.append((weights, batch.span))
            else:
                constraints += epigraphs((block,), rows)
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def load(self, scaled: Scaled) -> None:
        self.columns = scaled.columns
        self.constants.save_value(_constants(scaled))

    def solve(
        self, q: Any, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        self.q.value = q
        for weights, span in self.weights:
            weights.value = q[span] / self.columns[span]
        if tangents is not None:
            self.slopes.value = tangents.slopes if tangents.slopes.size else np.zeros(1)
            self.offsets.value = tangents.offsets
        warm, memory[Parametrised] = memory.get(Parametrised) is self, self
        outcome = self._solve(options_for(self.solver, self.options, seconds), warm)
        if outcome.message == cp.USER_LIMIT and self.solver in ROUGH:
            options = options_for(self.solver, {**ROUGH[self.solver], **self.options}, seconds)
            outcome = self._solve(options, warm=False)._replace(error=_ERRORS["inexact"])
        return outcome

    def _solve(self, options: dict[str, Any], warm: bool) -> SolverOutput:
        verbose = options.pop("verbose", False)
        with canonicalising(self.blocks):
            data, chain, inverse = self.problem.get_problem_data(self.solver)
        try:  # The solver itself runs outside the lock on CVXPY.
            if self.solver == "HIGHS":
                start = self.highs_solution if warm else None
                raw = solve_by_highs(data, verbose, options, start)
                solved = raw["model_status"] == "kOptimal"
                self.highs_solution = raw["solution"] if solved else None
            else:
                raw = chain.solve_via_data(self.problem, data, warm, verbose, options)
        except cp.SolverError as error:
            return SolverOutput("failed", str(error))
        except KeyError as error:
            raise ValueError(
                f"{self.solver} does not take these solver_options: {error}"
            ) from error
        except Exception as error:  # SCIP's own errors have no class, but this prefix.
            if type(error) is not Exception or not str(error).startswith("SCIP"):
                raise
            return SolverOutput("failed", str(error))
        limit, has_point = read_limit(self.solver, raw)
        if limit is not None and not has_point:
            return SolverOutput("limited", "it reached a limit", limit=limit)
        with canonicalising(self.blocks):
            return self._outcome(chain.invert(raw, inverse), limit)

    def _outcome(self, solution: Any, limit: Status | None) -> SolverOutput:
        status, u = solution.status, solution.primal_vars.get(self.u.id)
        u = None if u is None else np.array(u, dtype=float).ravel()
        if limit is not None or (status == cp.USER_LIMIT and self.problem.is_mixed_integer()):
            return SolverOutput("limited", "it reached a limit", u, limit=limit or Status.MAX_ITER)
        verdict = _VERDICTS.get(status, "failed")
        if verdict not in _ERRORS:
            return SolverOutput(verdict, status)

        def duals(constraints: list[cp.Constraint]) -> Array | None:
            values: list[Any] = [(solution.dual_vars or {}).get(row.id) for row in constraints]
            if any(
                value is None or np.size(value) != c.size for value, c in zip(values, constraints)
            ):
                return None
            return np.concatenate([np.zeros(0), *map(np.ravel, values)])

        on_atoms = duals(self.ties) if self.ties else None
        atom_duals = None if on_atoms is None else on_atoms.copy
        return SolverOutput(verdict, status, u, duals(self.linear), _ERRORS[verdict], atom_duals)
