"""Newton's method on a smooth program."""

import numpy as np

from dcmodel.algorithms.protocol import Tactic
from dcmodel.algorithms.settings import check_clock
from dcmodel.errors import is_users
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.reductions.residual import Nearby, NewtonSolution
from dcmodel.reductions.scaled import second_order
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.signals import unswallowed_signals
from dcmodel.solvers.control import Control
from dcmodel.solvers.interior.driver import interior_solution
from dcmodel.solvers.uno import suits_uno, uno_solution


@unswallowed_signals()
def newton_solution(
    smooth: SmoothProgram,
    start: Pass,
    tactic: Tactic,
    control: Control,
    nearby: Nearby | None = None,
) -> NewtonSolution | None:
    """Where the method ends, with the residual there, or None if it cannot run."""
    check_clock(control.deadline)
    if smooth.entries is None:
        return None
    try:
        start = smooth.inward(start)
        if nearby is None and suits_uno(smooth, tactic):
            return uno_solution(second_order(smooth, start, tactic), tactic, control)
        return interior_solution(smooth, start, tactic, control, nearby)
    except (FloatingPointError, RuntimeError, np.linalg.LinAlgError) as error:
        if is_users(error):
            raise
        return None
