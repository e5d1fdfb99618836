"""The solvers that take a whole model in one call, in the order in which one run tries them."""

from functools import partial

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.protocol import Tactic
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.reductions.leaving_out import core_of
from dcmodel.reductions.lifting import newton_program
from dcmodel.reductions.smooth import SmoothProgram, smooth_program
from dcmodel.solvers.accelerated import accelerated_solution, large_projectable
from dcmodel.solvers.newton import NewtonSolution, newton_solution


class WholeSolvers:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.projected = self.needs_all_rows = False

    def apply(self) -> bool:
        return any(map(self.compiled.derived, (large_projectable, core_of, newton_program)))

    def solve(
        self, start: Pass, tactic: Tactic, tol: float, deadline: float
    ) -> NewtonSolution | None:
        derived = self.compiled.derived
        simple = derived(large_projectable)
        # Cheap steps come first. Where they fall short, a smooth model gets Newton's too.
        if simple is not None and not (self.projected and derived(smooth_program)):
            self.projected = True
            return accelerated_solution(simple, start, tol, deadline)
        solve = partial(_polished, tactic=tactic, tol=tol, deadline=deadline)
        core = None if self.needs_all_rows else derived(core_of)
        if core is not None and core.looks_slack(start):
            if (found := core.outward(solve(core.program, core.inward(start)))) is not None:
                return found
            self.needs_all_rows = True
        program = derived(newton_program)
        return None if program is None else solve(program, start)


def _polished(
    program: SmoothProgram, start: Pass, tactic: Tactic, tol: float, deadline: float
) -> NewtonSolution | None:
    """A lifted kink's zeros need all digits, which the scales of a far start may not give."""
    found = newton_solution(program, start, tactic, tol, deadline)
    if found is None or not found.snapped or not tol < found.residual <= aim_for(tol):
        return found
    again = newton_solution(program, found.forward, tactic._replace(warm=True), tol, deadline)
    return again if again is not None and again.residual < found.residual else found
