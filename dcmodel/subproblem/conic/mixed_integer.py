"""The subproblem with integer variables: one call of branch and bound, and a polish."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcmodel.algorithms.protocol import Halt
from dcmodel.cache import Cache
from dcmodel.records import Array, Status
from dcmodel.subproblem.centred import centred
from dcmodel.subproblem.conic.route import (
    ConicRoute,
    ConicWorkspace,
    infeasible_subproblem,
    limit_reached,
)
from dcmodel.subproblem.convex import ConvexSubproblem, Request, RouteSolution, Unsolved

_ERROR = 1e-9  # of a solver's optimum, relative to the largest coefficient of the cost


class MixedIntegerRoute(ConicRoute):
    """The solver sees the model in its own units, since a scaled integer is not one."""

    def solve(self, request: Request) -> RouteSolution:
        outcome, scaled, unit = self._call(request, None)
        if outcome.verdict in ("unbounded", "failed"):
            self._check_unbounded(request)
        if outcome.verdict == "infeasible" and not request.feasible:
            raise infeasible_subproblem()
        limit = limit_reached(self.name, outcome) if outcome.verdict == "limited" else None
        if outcome.u is None:
            raise limit or Unsolved(outcome.message)
        x = self._polished(self._rounded(outcome.u), request)
        return RouteSolution(x, None, _ERROR * max(unit, scaled.cost_size), limit=limit)

    def _rounded(self, u: Array) -> Array:
        subproblem = self.subproblem
        x = u[: subproblem.n].clip(subproblem.lower, subproblem.upper)
        x[subproblem.integers] = x[subproblem.integers].round()
        return x

    def _polished(self, x: Array, request: Request) -> Array:
        """Solve again for the continuous entries, which cutting planes leave three digits short."""
        program, subproblem = self.program, self.subproblem
        curved = program.quadratic.nnz or not all(b.operation.polyhedral for b in program.blocks)
        if curved and subproblem.integers.size < subproblem.n:
            with suppress(Halt, Unsolved):
                return self._rounded(_solve_continuous(subproblem.with_integers_at(x), request, x))
        return x

    def _check_unbounded(self, request: Request) -> None:
        """Raise the verdict, if there is an integer point and a ray from it, or no point at all."""
        subproblem = self.subproblem
        costless = ConicWorkspace(
            replace(subproblem, cost=0 * subproblem.cost, dc_constraints=None), Cache()
        )
        nothing = Request(np.zeros(subproblem.n), request.near, deadline=request.deadline)
        route = MixedIntegerRoute(costless, self.name, self.options, self.reason)
        outcome = route._call(nothing, None)[0]
        if outcome.u is None:
            if outcome.verdict in ("infeasible", "unbounded"):  # No cost can be unbounded.
                raise infeasible_subproblem()
            return
        try:
            relaxation = replace(subproblem, integers=subproblem.integers[:0])
            _solve_continuous(relaxation, request, self._rounded(outcome.u))
        except Halt as halt:
            if halt.status != Status.INFEASIBLE:
                raise


def _solve_continuous(subproblem: ConvexSubproblem, request: Request, feasible: Array) -> Array:
    """The same request on a problem without integers, from a point that is feasible for it."""
    subproblem, request = centred(
        subproblem, replace(request, feasible=True, loose=False), feasible
    )
    return (
        feasible
        + ConicRoute(ConicWorkspace(subproblem, Cache()), "CLARABEL", {}, "").solve(request).x
    )
