"""The subproblem with integer variables: one call of branch and bound, and a polish."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcmodel.algorithms.protocol import Halt
from dcmodel.evaluation.kept import Kept
from dcmodel.records import Array, Status
from dcmodel.subproblem.centred import centred
from dcmodel.subproblem.conic.route import ConicRoute, Shared, infeasible_subproblem, limit_reached
from dcmodel.subproblem.spec import Answer, Request, Spec, Unsolved

_ERROR = 1e-9  # of a solver's optimum, relative to the largest coefficient of the cost


class MixedIntegerRoute(ConicRoute):
    """The solver sees the model in its own units, since a scaled integer is not one."""

    def solve(self, request: Request) -> Answer:
        outcome, scaled, unit = self._call(request, None)
        if outcome.verdict in ("unbounded", "failed"):
            self._check_unbounded(request)
        if outcome.verdict == "infeasible" and not request.feasible:
            raise infeasible_subproblem()
        limit = limit_reached(self.name, outcome) if outcome.verdict == "limited" else None
        if outcome.u is None:
            raise limit or Unsolved(outcome.message)
        x = self._polished(self._rounded(outcome.u), request)
        return Answer(x, None, _ERROR * max(unit, scaled.cost_size), limit=limit)

    def _rounded(self, u: Array) -> Array:
        spec = self.spec
        x = u[: spec.n].clip(spec.lower, spec.upper)
        x[spec.integers] = x[spec.integers].round()
        return x

    def _polished(self, x: Array, request: Request) -> Array:
        """Solve again for the continuous entries, which cutting planes leave three digits short."""
        program, spec = self.program, self.spec
        curved = program.quadratic.nnz or not all(b.operation.polyhedral for b in program.blocks)
        if curved and spec.integers.size < spec.n:
            with suppress(Halt, Unsolved):
                return self._rounded(_solve_continuous(spec.with_integers_at(x), request, x))
        return x

    def _check_unbounded(self, request: Request) -> None:
        """Raise the verdict, if there is an integer point and a ray from it, or no point at all."""
        spec = self.spec
        costless = Shared(replace(spec, cost=0 * spec.cost, relaxed=None), Kept())
        nothing = Request(np.zeros(spec.n), request.near, deadline=request.deadline)
        route = MixedIntegerRoute(costless, self.name, self.options, self.reason)
        outcome = route._call(nothing, None)[0]
        if outcome.u is None:
            if outcome.verdict in ("infeasible", "unbounded"):  # No cost can be unbounded.
                raise infeasible_subproblem()
            return
        try:
            relaxation = replace(spec, integers=spec.integers[:0])
            _solve_continuous(relaxation, request, self._rounded(outcome.u))
        except Halt as halt:
            if halt.status != Status.INFEASIBLE:
                raise


def _solve_continuous(spec: Spec, request: Request, feasible: Array) -> Array:
    """The same request on a problem without integers, from a point that is feasible for it."""
    spec, request = centred(spec, replace(request, feasible=True, loose=False), feasible)
    return feasible + ConicRoute(Shared(spec, Kept()), "CLARABEL", {}, "").solve(request).x
