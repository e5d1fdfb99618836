"""`cp.Problem.solve(method="dc")`. Nothing else in the package changes CVXPY."""

import math
import time
from typing import Any

import cvxpy as cp

from dcmodel.algorithms.methods import Method
from dcmodel.expressions.internals import canonicalize_as, store_outcome
from dcmodel.expressions.log_gap import as_kl_div, log_gap
from dcmodel.problem import Problem
from dcmodel.records import Status

_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.SOLVER_ERROR: cp.SOLVER_ERROR,
}


class _Kept:
    """The split and compiled form, kept on the CVXPY problem but left out of its copies."""

    problem: Problem | None = None

    def __reduce__(self) -> tuple:
        return type(None), ()


def solve_dc(problem: cp.Problem, algorithm: str | Method = "auto", **options: Any) -> float:
    """Solve by `Problem.solve`, or by `Problem.search` where `budget` or `n_jobs` is given."""
    began = time.perf_counter()
    kept = problem._dcmodel = getattr(problem, "_dcmodel", None) or _Kept()
    split = kept.problem = kept.problem or Problem.from_cvxpy(problem)
    if not options.pop("warm_start", True) and options.get("x0") is None:
        options["x0"] = dict.fromkeys(split.variables())
    run = split.search if "budget" in options or "n_jobs" in options else split.solve
    result = run(algorithm, **options)

    status, value = _STATUSES.get(result.status, cp.USER_LIMIT), result.value
    if result.status == Status.LOCALLY_INFEASIBLE:
        value = -math.inf if result.maximised else math.inf
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        for variable in split.variables():
            variable.save_value(None)
    compiling, elapsed = result.timings.compile, time.perf_counter() - began
    store_outcome(
        problem, status, value, solver_name="DCMODEL", num_iters=result.iterations,
        setup_time=compiling, solve_time=elapsed - compiling, extra_stats=result,
    )  # fmt: skip
    if result.status == Status.SOLVER_ERROR:
        raise cp.SolverError(f"{result.message} The best point so far is in the variables.")
    return value


def register() -> None:
    cp.Problem.register_solve("dc", solve_dc)
    canonicalize_as(log_gap, as_kl_div)  # so that the parts from `split` solve in plain CVXPY
