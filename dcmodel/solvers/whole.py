"""The solvers that take a whole model in one call, in the order in which one run tries them."""

from functools import partial
from typing import Any

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.protocol import Tactic
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.reductions.leaving_out import core_of
from dcmodel.reductions.lifting import newton_program
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.control import Control
from dcmodel.solvers.newton import NewtonSolution, newton_solution

_REPAIRED = 1_000  # unknowns and rows
_MET, _NEARLY_MET = 3e-8, 1e-2  # of a row's terms


class WholeSolvers:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.needs_all_rows = False

    def apply(self) -> bool:
        return any(map(self.compiled.derived, (core_of, newton_program)))

    @property
    def gains_from_repair(self) -> bool:
        """Whether a start should first be moved onto the convex constraints.

        That often leads to a better minimum. But it costs a large model more than Newton's whole
        solve, and it leaves a matrix singular. If there are no others, it gives a feasible point.
        """
        program = self.compiled.derived(newton_program)
        if program is None or not self.compiled.dc_constraints.size:
            return True
        return not program.cones and program.tape.n + program.rows.size <= _REPAIRED

    def solve(
        self, start: Pass, tactic: Tactic, control: Control, memory: dict[Any, Any]
    ) -> NewtonSolution | None:
        """Where the first solver that applies ends.

        Args:
            memory: Keeps the multipliers, for a solve that goes on from the end of this one.
        """
        derived = self.compiled.derived
        solve = partial(_polished, tactic=tactic, control=control, memory=memory)
        core = None if self.needs_all_rows else derived(core_of)
        if core is not None and core.looks_slack(start):
            relayed = control._replace(report=lambda at: control.report(core.in_whole(at)))
            found = solve(core.program, core.inward(start), control=relayed)
            if (found := core.outward(found)) is not None:
                return found
            self.needs_all_rows = True
        program = derived(newton_program)
        return None if program is None else solve(program, start)


def _polished(
    program: SmoothProgram, start: Pass, tactic: Tactic, control: Control, memory: dict[Any, Any]
) -> NewtonSolution | None:
    """The scales of a far start may not give all digits of a row, or of a lifted kink's zeros."""
    key, tol, aim = (WholeSolvers, program.rows.size), control.tol, aim_for(control.tol)
    duals = memory.pop(key, None) if tactic.resumed else None
    found = newton_solution(program, start, tactic, control, duals)
    if found is None or found.residual > aim:
        return found
    if _MET < found.miss < _NEARLY_MET or (found.snapped and found.residual > tol):
        again = newton_solution(
            program, found.forward, tactic._replace(warm=True), control, found.duals
        )
        if again is not None and again.residual <= aim and again.miss <= max(found.miss, _MET):
            found = again
    memory[key] = found.duals
    return found
