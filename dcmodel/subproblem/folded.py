"""A penalty on rows that are never negative, which is just a term of the objective."""

from dataclasses import replace

import numpy as np

from dcmodel.cache import Cache
from dcmodel.records import Array
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import ConvexSubproblem, Request


class FoldedPenalty:
    """Where g ≥ h everywhere, g less a tangent of h needs no slack.

    Without the slack, the subproblem may have a structure that a quick route can use.
    """

    def __init__(self, subproblem: ConvexSubproblem, cache: Cache) -> None:
        assert subproblem.dc_constraints is not None
        self.subproblem, self.rows, self.cache = subproblem, subproblem.dc_constraints, cache
        self.routers = Cache()  # Unlike the routes' parts, a router holds these very numbers.

    def router(self, weights: Array) -> Router:
        def make() -> Router:
            cost = self.subproblem.cost + weights @ self.rows.g.matrix
            subproblem = replace(self.subproblem, cost=cost, dc_constraints=None)
            return Router(subproblem, None, {}, self.cache)

        return self.routers.get("router", make, weights)

    def fold(self, request: Request) -> tuple[Router, Request] | None:
        """The same subproblem without its DC rows, if that lets it leave the conic solvers."""
        weights, linearised = request.constraint_weights, request.linearised
        assert weights is not None and linearised is not None
        router = self.router(weights)
        if router.structured is None and not (request.relax and router.relaxed):
            return None
        slopes = weights[self.rows.rows] * linearised.slopes
        w = request.w + np.bincount(self.rows.columns, slopes, request.w.size)
        return router, replace(request, w=w, linearised=None, constraint_weights=None)
