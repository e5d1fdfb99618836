"""What differs among the solvers that are called through CVXPY: their options and their limits."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from dcmodel.records import Status

# CVXPY takes these solvers' options in a dict of this name.
NESTED_OPTIONS = {
    "HIGHS": "highs_options",
    "SCIP": "scip_params",
    "SCIPY": "scipy_options",
    "MOSEK": "mosek_params",
    "CPLEX": "cplex_params",
}
_ALSO_FLAT = ("HIGHS", "SCIP")
_ACCURATE: dict[str, dict[str, Any]] = {
    "OSQP": {
        **dict.fromkeys(("eps_abs", "eps_rel", "eps_prim_inf", "eps_dual_inf"), 1e-9),
        "max_iter": 200_000,
        "polishing": False,
    },
    "SCIP": {
        "limits/absgap": 1e-9,  # No relative gap closes at an optimum of zero.
        # Where it puts other terms in place of a cone's variables, SCIP can cut off the optimum.
        "presolving/donotaggr": True,
        "presolving/donotmultaggr": True,
    },
    "HIGHS": {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-9},
}
# What to ask of a first-order solver that cannot reach that accuracy. OSQP can also cycle, if
# it adapts its step.
ROUGH = {"OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6, "polishing": True, "adaptive_rho": False}}
_TIME_LIMITS = {
    **dict.fromkeys(("OSQP", "HIGHS", "SCIPY", "CUOPT", "COSMO"), "time_limit"),
    **dict.fromkeys(("GUROBI", "COPT"), "TimeLimit"),
    **dict.fromkeys(("CPLEX", "XPRESS"), "timelimit"),
    **dict.fromkeys(("GLOP", "PDLP"), "time_limit_sec"),
    **dict.fromkeys(("GLPK", "GLPK_MI"), "tm_lim"),
    "SCIP": "limits/time",
    "MOSEK": "MSK_DPAR_OPTIMIZER_MAX_TIME",
    "CBC": "maximumSeconds",
    "KNITRO": "maxtime",
}
_MILLISECONDS = 1000
_OSQP_INTERRUPTED = 10
_HIGHS_FEASIBLE = 2


def options_for(solver: str, given: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """Our defaults, the user's options, and the earlier time limit. CVXPY may change the copy."""
    options = {**_ACCURATE.get(solver, {}), **copy.deepcopy(dict(given))}
    own = options
    if solver in _ALSO_FLAT:
        options |= options.pop(NESTED_OPTIONS[solver], {})
    elif solver in NESTED_OPTIONS:
        own = options.setdefault(NESTED_OPTIONS[solver], {})
    if solver == "SCIPY":
        own.setdefault("method", "highs")
    if math.isfinite(seconds) and solver in _TIME_LIMITS:
        name = _TIME_LIMITS[solver]
        limit = math.ceil(seconds * _MILLISECONDS) if name == "tm_lim" else seconds
        own[name] = min(limit, own.get(name, limit))
    return options


def read_limit(solver: str, raw: Any) -> tuple[Status | None, bool]:
    """The limit that stopped a solver, and whether it has a point, from its own record.

    CVXPY's status does not tell a gap from a time limit, nor an interruption from a failure. It
    returns a point of zeros where HiGHS has none, and drops SCIP's at some limits.
    """
    if solver == "SCIP":
        word, has_point = raw["scip_status"], "primal" in raw
        if word not in ("userinterrupt", "gaplimit") and not word.endswith("limit"):
            return None, has_point
        if has_point:
            raw["status"] = cp.OPTIMAL
        known = {"gaplimit": None, "userinterrupt": Status.INTERRUPTED}
        return known.get(
            word, Status.TIME_LIMIT if word == "timelimit" else Status.MAX_ITER
        ), has_point
    if solver == "HIGHS" and (word := raw["model_status"]).endswith(("Limit", "Interrupt")):
        raw["model_status"] = "kTimeLimit"  # CVXPY knows no word for an interruption.
        known = {"kTimeLimit": Status.TIME_LIMIT, "kInterrupt": Status.INTERRUPTED}
        has_point = raw["info"].primal_solution_status == _HIGHS_FEASIBLE
        return known.get(word, Status.MAX_ITER), has_point
    if solver == "OSQP" and raw.info.status_val == _OSQP_INTERRUPTED:
        return Status.INTERRUPTED, False
    if solver == "SCIPY" and raw["status"] == 1:
        timed = "Time limit" in raw["message"]
        return Status.TIME_LIMIT if timed else Status.MAX_ITER, raw["x"] is not None
    return None, True
