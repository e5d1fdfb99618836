"""`cp.Problem.solve(method="dc")`. Nothing else in the package changes CVXPY."""

import inspect
import math
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import cvxpy as cp

from dcmodel.algorithms.methods import Method, resolve_method
from dcmodel.expressions.internals import canonicalize_as, protect_sparse_constants, store_outcome
from dcmodel.expressions.log_gap import as_kl_div, log_gap
from dcmodel.modeling.jumps import Jump
from dcmodel.modeling.model import NoVariables
from dcmodel.options import advice
from dcmodel.problem import Problem
from dcmodel.records import Status
from dcmodel.result import Result
from dcmodel.sensitivity.derivatives import Sensitivity
from dcmodel.subproblem.conic.interfaces import NESTED_OPTIONS

_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.STALLED: cp.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.SOLVER_ERROR: cp.SOLVER_ERROR,
}
_OWN_OPTIONS = {
    *inspect.signature(Problem.solve).parameters,
    *inspect.signature(Problem.search).parameters,
    *inspect.signature(Problem.prove).parameters,
} - {"self", "method", "options"}
# These steer CVXPY's own compiler, which never sees the model's data here.
_COMPILING = {"canon_backend", "ignore_dpp", "enforce_dpp", "use_quad_obj", "bibtex"}
_COMPILING |= {"nlp", "gp", "qcp"}  # Such models are solved as typed.
_OURS_ALONE = {"budget", "n_jobs", "round_size", "solver_options"}  # No solver has one like these.


class _Attached:
    """The split and compiled form, kept on the CVXPY problem but left out of its copies."""

    problem: Problem | None = None
    differentiable: Result | None = None
    sensitivity: Sensitivity | None = None

    def __reduce__(self) -> tuple:
        return type(None), ()


def solve_dc(problem: cp.Problem, algorithm: str | Method = "auto", **options: Any) -> float:
    """What `model.solve(method="dc")` runs, once dcmodel has been imported.

    It calls `Problem.solve`, or `Problem.search` if `budget` or `n_jobs` is given, or
    `Problem.prove` if `gap` is. It returns the value, and sets the variables, the duals and the
    status as CVXPY does. The full `Result` is in `model.solver_stats.extra_stats`.

    Args:
        problem: The model.
        algorithm: The method of each descent. `model.solve(method="dca")` is short for
            `model.solve(method="dc", algorithm="dca")`, and so for every method's name or object.
        **options: Those of the call that it makes. `warm_start=False` ignores the variables'
            values, and `requires_grad=True` allows `model.backward()` and `model.derivative()`.
            Any other keyword goes to the convex solver.
    """
    began = time.perf_counter()
    attached = problem._dcmodel = getattr(problem, "_dcmodel", None) or _Attached()
    attached.differentiable = attached.sensitivity = None
    requires_grad = options.pop("requires_grad", False)
    try:
        split = attached.problem = attached.problem or Problem.from_cvxpy(problem)
    except NoVariables:
        return problem.solve()  # It only has to evaluate the constants.
    except Jump:
        if not problem.is_dqcp():
            raise
        solver = {name: options[name] for name in ("solver", "verbose") if name in options}
        return problem.solve(qcp=True, **solver)  # Bisection needs no slope.
    if not options.pop("warm_start", True) and options.get("x0") is None:
        options["x0"] = dict.fromkeys(split.variables())
    run = split.search if "budget" in options or "n_jobs" in options else split.solve
    run = split.prove if "gap" in options else run
    result = run(method=algorithm, **_translated(problem, options))

    if requires_grad:
        attached.differentiable = result
        problem.backward, problem.derivative = (
            partial(f, problem) for f in (_backward, _derivative)
        )
    variables = split.variables() + split._model.empty_variables
    status, value = _STATUSES.get(result.status, cp.USER_LIMIT), result.value
    if "gap" in options and not result.proved and status not in (cp.INFEASIBLE, cp.UNBOUNDED):
        status = cp.USER_LIMIT
    if result.status == Status.LOCALLY_INFEASIBLE:
        value = -math.inf if result.maximised else math.inf
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        for variable in variables:
            variable.save_value(None)
    compiling, elapsed = result.timings.compile, time.perf_counter() - began
    store_outcome(
        problem, status, value, variables, solver_name="DCMODEL", num_iters=result.iterations,
        setup_time=compiling, solve_time=elapsed - compiling, extra_stats=result,
    )  # fmt: skip
    if status == cp.SOLVER_ERROR:
        raise cp.SolverError(f"{result.message} The best point so far is in the variables.")
    return value


def _sensitivity(problem: cp.Problem) -> Sensitivity | None:
    """That of the last solve, if it was ours and had `requires_grad`."""
    attached, stats = problem._dcmodel, problem.solver_stats
    if attached is None or attached.differentiable is None:
        return None
    if stats.extra_stats is not attached.differentiable:
        return None
    attached.problem._launcher.solved_point()  # It raises if a parameter has changed.
    attached.sensitivity = attached.sensitivity or attached.problem.sensitivity()
    return attached.sensitivity


def _backward(problem: cp.Problem) -> None:
    if (sensitivity := _sensitivity(problem)) is None:
        return type(problem).backward(problem)
    variables = [one for one in problem.variables() if one.size]
    weights = {one: 1.0 if one.gradient is None else one.gradient for one in variables}
    for parameter, gradient in sensitivity.backward(weights).items():
        parameter.gradient = gradient


def _derivative(problem: cp.Problem) -> None:
    if (sensitivity := _sensitivity(problem)) is None:
        return type(problem).derivative(problem)
    changes = {one: one.delta for one in problem.parameters() if one.delta is not None}
    for variable, change in sensitivity._forward(changes).items():
        variable.delta = change


def _translated(problem: cp.Problem, options: dict[str, Any]) -> dict[str, Any]:
    """Our own options, with those that CVXPY would hand to a solver in `solver_options`."""
    ours = {name: value for name, value in options.items() if name in _OWN_OPTIONS}
    theirs = {k: v for k, v in options.items() if k not in _OWN_OPTIONS and k not in _COMPILING}
    verbose = {"verbose": True} if theirs.pop("solver_verbose", False) else {}
    if ours.get("solver") is not None:
        _refuse_slips(theirs.keys() - {"parallel"}, _OURS_ALONE)  # HiGHS has that one too.
    elif theirs:
        ours["solver"] = _intended_solver(problem, list(theirs))
    if theirs or verbose:
        ours["solver_options"] = {**theirs, **verbose, **(ours.get("solver_options") or {})}
    return ours


def _refuse_slips(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if hint := advice(name, known):
            raise TypeError(f"There is no option {name}. {hint}")


def _intended_solver(problem: cp.Problem, names: list[str]) -> str:
    """The solver that these options are for: the one they name, or else CVXPY's own choice."""
    for solver, name in NESTED_OPTIONS.items():
        if name in names:
            return solver
    _refuse_slips(names, {*_OWN_OPTIONS, "algorithm", "warm_start"})
    if not problem.is_dcp():
        raise TypeError(
            f"There is no option {names[0]}. If it is a solver's, name the solver with solver=."
        )
    return str(problem.get_problem_data(None)[1].solver.name())


class _SolveMethods(dict):
    """CVXPY's table, in which the name or the object of one of our methods is found too."""

    def __missing__(self, method: Any) -> Callable[..., float]:
        try:
            return partial(solve_dc, algorithm=resolve_method(method))
        except ValueError:
            raise KeyError(
                f'There is no method {method!r}. For dcmodel, write method="dc".'
            ) from None


def register() -> None:
    cp.Problem.REGISTERED_SOLVE_METHODS = _SolveMethods(cp.Problem.REGISTERED_SOLVE_METHODS)
    cp.Problem.register_solve("dc", solve_dc)
    canonicalize_as(log_gap, as_kl_div)  # so that the parts from `split` solve in plain CVXPY
    protect_sparse_constants()
