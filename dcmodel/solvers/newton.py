"""Newton's method on a smooth program, after alternating least squares where those apply."""

import time
from functools import partial

import numpy as np

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.protocol import Tactic
from dcmodel.algorithms.settings import check_clock
from dcmodel.errors import is_users
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import NewtonSolution, judged
from dcmodel.reductions.scaled import second_order
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.signals import unswallowed_signals
from dcmodel.solvers.alternating import Factors, factors_of, sweeps
from dcmodel.solvers.control import Control
from dcmodel.solvers.interior.driver import interior_solution
from dcmodel.solvers.uno import suits_uno, uno_solution


@unswallowed_signals()
def newton_solution(
    smooth: SmoothProgram, start: Pass, tactic: Tactic, control: Control, duals: Array | None = None
) -> NewtonSolution | None:
    """Where the method ends, with the residual there, or None if it cannot run.

    Args:
        duals: The multipliers of the program's rows at a solution nearby.
    """
    tol, deadline, _ = control
    check_clock(deadline)
    if (factors := smooth.compiled.derived(factors_of)) is not None:
        found = _alternated(smooth, factors, start, tol, deadline)
        if found.residual <= aim_for(tol):
            return found
        start = found.forward
    if smooth.entries is None:
        return None
    try:
        start = smooth.inward(start)
        if duals is None and suits_uno(smooth, tactic):
            return uno_solution(second_order(smooth, start, tactic), tactic, control)
        return interior_solution(smooth, start, tactic, control, duals)
    except (FloatingPointError, RuntimeError, np.linalg.LinAlgError) as error:
        if is_users(error):
            raise
        return None


def _alternated(
    smooth: SmoothProgram, factors: Factors, start: Pass, tol: float, deadline: float
) -> NewtonSolution:
    """A check costs as much as a sweep, so it waits for a gain at which it may pass."""
    judge = partial(judged, smooth, duals=np.zeros(0), tol=tol, route="alternating least squares")
    aim, small = aim_for(tol), aim_for(tol) ** 2
    for forward, gain in sweeps(smooth.compiled, factors, start):
        if time.perf_counter() >= deadline:
            break
        if gain <= small:
            if (found := judge(forward)).residual <= aim:
                return found
            small = gain * (aim / found.residual) ** 2
    return judge(forward)
