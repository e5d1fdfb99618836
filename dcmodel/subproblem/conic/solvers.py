"""Which solvers to try on the cone program, and in what order."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp

from dcmodel.cache import Cache
from dcmodel.errors import ModelError
from dcmodel.subproblem.conic.backends import clarabel_memory
from dcmodel.subproblem.conic.cones import canonicalise, signature
from dcmodel.subproblem.conic.mixed_integer import MixedIntegerRoute
from dcmodel.subproblem.conic.route import SMALL_PROGRAM, Attempt, ConicRoute, ConicWorkspace
from dcmodel.subproblem.convex import ConvexSubproblem, Route

MIXED_INTEGER = ("GUROBI", "MOSEK", "CPLEX", "XPRESS", "COPT", "HIGHS", "SCIP")
LARGE_SEMIDEFINITE = 20  # rows, from which SCS is quicker than Clarabel
# Clarabel takes this much for a cone of 133 rows, and then many seconds for each iteration.
_MOST_MEMORY = 4 * 2**30
_LARGE_FACTOR = 100_000  # entries, from which factorising is most of an iteration
_FILLED = 12  # of those for each number stored. A picture's has five to eight, and a volume's more.


class UnsuitableSolver(ModelError, cp.SolverError):
    """A solver that is missing, or cannot take the subproblem. `solver_path` tries the next."""


def conic_routes(
    subproblem: ConvexSubproblem,
    solver: str | None,
    options: Mapping[str, Any],
    installed: Sequence[str],
    cache: Cache,
) -> list[Route]:
    """The routes to try. The first is compiled now, so that a misfit is reported at once."""
    if solver is not None:
        names, reason = [solver], "you named this solver"
    elif subproblem.integers.size:
        names = [name for name in MIXED_INTEGER if name in installed]
        reason = "the subproblem has integer variables"
    else:
        names = ["CLARABEL", "SCS", "ECOS"]
        reason = "the subproblem has no structure that a quicker route could use"
    workspace = ConicWorkspace(subproblem, cache, branching=solver == "SCIP")
    kind = MixedIntegerRoute if subproblem.integers.size else ConicRoute
    routes = [kind(workspace, name, options, reason) for name in names]
    while routes and not routes[0].fits():
        del routes[0]
    if not routes:
        raise _misfit(workspace, solver, installed)
    if solver is None and not subproblem.integers.size:
        dims = canonicalise(workspace.signature, "CLARABEL").dims
        if clarabel_memory(dims) > _MOST_MEMORY:
            return [ConicRoute(workspace, "SCS", options, "a semidefinite cone is very large")]
        return [*_quicker(workspace, routes[0], installed), *routes]
    return list(routes)


def _quicker(
    workspace: ConicWorkspace, clarabel: ConicRoute, installed: Sequence[str]
) -> list[ConicRoute]:
    """A solver to try first, where Clarabel's repeated factorisations would be slow."""
    program = workspace.program
    dims = canonicalise(signature(program), "CLARABEL").dims
    # Clarabel factorises a dense block for each cone, with a row for each pair of its rows.
    if dims is not None and sum(rows**4 for rows in dims.psd) >= LARGE_SEMIDEFINITE**4:
        reason = "the subproblem has a large semidefinite cone, or many"
        return [Attempt(workspace, "SCS", clarabel.options, reason)]
    stored = program.linear.matrix.nnz + program.atoms.matrix.nnz + program.quadratic.nnz
    if (
        program.penalised
        or stored < SMALL_PROGRAM
        or clarabel.fill() < max(_LARGE_FACTOR, _FILLED * stored)
    ):
        return []
    curved = dims is not None and bool(dims.soc or dims.psd or dims.exp or dims.p3d or dims.pnd)
    name = "SCS" if curved or program.quadratic.nnz else "HIGHS"
    reason = "the subproblem is sparse, but an interior-point method's factors would fill in"
    return [Attempt(workspace, name, clarabel.options, reason)] if name in installed else []


def _misfit(
    workspace: ConicWorkspace, solver: str | None, installed: Sequence[str]
) -> UnsuitableSolver:
    """The error for a solver that does not fit, with advice that is true of this installation."""
    if not workspace.subproblem.integers.size:
        direct = (
            name for name in ("CLARABEL", "SCS") if ConicRoute(workspace, name, {}, "").fits()
        )
        return UnsuitableSolver(
            f"{solver} cannot solve this subproblem, as it lacks a cone that g or a constraint "
            f"needs. Use {' or '.join(direct)}, or leave out solver=."
        )
    present = [name for name in MIXED_INTEGER if name in installed]
    fitting = [name for name in present if MixedIntegerRoute(workspace, name, {}, "").fits()]
    dims = canonicalise(workspace.signature, "CLARABEL").dims
    if fitting:
        advice = f"Use {' or '.join(fitting)}, or leave out solver=."
    elif dims is not None and (dims.exp or dims.psd or dims.p3d or dims.pnd):
        advice = (
            "It has an exponential, power or semidefinite cone. Drop the attribute, and use the "
            "constraint dcmodel.binary(x)."
        )
    else:
        advice = (
            "A quadratic or conic one needs SCIP (pip install pyscipopt, or the extra prove), "
            "GUROBI, MOSEK or CPLEX. Or drop the attribute, and use the constraint "
            "dcmodel.binary(x)."
        )
    subject = f"{solver} cannot" if solver else "No installed solver can"
    return UnsuitableSolver(f"{subject} solve this mixed-integer subproblem. {advice}")
