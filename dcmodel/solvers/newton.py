"""Newton's method on a smooth program, or cheaper steps where there are only bounds."""

import math
import time
from functools import partial

import numpy as np
from scipy import optimize

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.protocol import Tactic
from dcmodel.algorithms.settings import check_clock
from dcmodel.errors import is_users
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import NewtonSolution, judged
from dcmodel.reductions.scaled import ScaledProgram, second_order
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.signals import unswallowed_signals
from dcmodel.solvers.alternating import Factors, factors_of, sweeps
from dcmodel.solvers.control import Control
from dcmodel.solvers.interior.driver import interior_solution
from dcmodel.solvers.uno import suits_uno, uno_solution

DENSE_NEWTON = 200_000  # entries of a Hessian, above which gradients alone are the quicker
_DEAR_NEWTON = 5_000  # the same, above which they are tried first
_ROUNDS = 9
_FIRST_ROUND_ENTRIES = 300  # of a Hessian, for which one round is tried ahead of Newton's method
_FIRST_ROUND = 40  # steps, and twice as many in each further one
_TO_BOUNDS = 0.99  # the share of the way that one round may go
_LEAST_GAIN = 1e-4  # of the tolerance, below which a quasi-Newton step is no progress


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
    start, only_bounds = smooth.inward(start), not smooth.rows.size
    if smooth.entries is None and not only_bounds:
        return None
    try:
        alone = smooth.hessian_size > DENSE_NEWTON
        if only_bounds and (alone or smooth.is_dense(_DEAR_NEWTON)):
            rounds = int(min(1 + math.log2(smooth.hessian_size / _FIRST_ROUND_ENTRIES), _ROUNDS))
            found = _quasi_newton(smooth, start, rounds, tol, deadline)
            if alone or found.residual <= aim_for(tol):
                return found
            start = smooth.inward(found.forward)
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


def _quasi_newton(
    smooth: SmoothProgram, forward: Pass, rounds: int, tol: float, deadline: float
) -> NewtonSolution:
    """L-BFGS-B, scaled anew in each round, as one factor of a product may outgrow the other."""
    # Beside an infinitely steep term, a step that lands on the bounds would defeat the line search.
    share = _TO_BOUNDS if any(b.operation.steep for b in smooth.compiled.graph.batches) else 1.0
    judge = partial(judged, smooth, duals=np.zeros(0), tol=tol, route="L-BFGS-B")
    for round_ in range(rounds):
        program, steps = ScaledProgram(smooth, forward), _FIRST_ROUND * 2**round_
        box = optimize.Bounds(share * program.lower, share * program.upper)
        outcome = _limited_memory(program, box, tol, steps, deadline)
        forward = program.forward(outcome.x)
        if time.perf_counter() >= deadline or (
            outcome.nit < steps and (share == 1 or judge(forward).residual <= aim_for(tol))
        ):
            break
    return judge(forward)


def _limited_memory(
    program: ScaledProgram, box: optimize.Bounds, tol: float, steps: int, deadline: float
) -> optimize.OptimizeResult:
    def value_and_gradient(u: Array) -> tuple[float, Array]:
        try:
            return program.objective(u), program.gradient(u)
        except FloatingPointError as error:
            if is_users(error):
                raise
            return math.inf, np.zeros(u.size)

    def watch(_: Array) -> None:
        if time.perf_counter() >= deadline:
            raise StopIteration

    return optimize.minimize(
        value_and_gradient,
        program.first(),
        jac=True,
        method="L-BFGS-B",
        bounds=box,
        callback=watch,
        options={"ftol": _LEAST_GAIN * tol, "gtol": tol, "maxiter": steps},
    )
