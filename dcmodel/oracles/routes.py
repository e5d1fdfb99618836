"""The route that a split's subproblems take first, and whether that is a good one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcmodel.compiled.cardinality import cardinalities
from dcmodel.compiled.model import Compiled
from dcmodel.solvers.choice import is_smoothed, may_be_chained
from dcmodel.solvers.collinearity import collinear_data
from dcmodel.solvers.work import is_tangled
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import Route
from dcmodel.subproblem.factorised import FactorisedRoute
from dcmodel.subproblem.folded import FoldedPenalty
from dcmodel.subproblem.proximal import ProximalRoute

_MANY_ENTRIES, _SPARSE = 2_000, 0.1  # The second is a share of a dense Hessian.


def is_slow(route: Route | None, compiled: Compiled) -> bool:
    """Whether the augmented Lagrangian beats this quick route.

    The factors of a large sparse system may fill in. Gradient steps crawl on an ill-conditioned
    model, unless they gain from zeros.
    """
    if isinstance(route, FactorisedRoute):
        smooth = route.smooth
        sparse = smooth.n >= _MANY_ENTRIES and smooth.stored <= _SPARSE * smooth.n**2
        return sparse and (not may_be_chained(compiled) or compiled.structural(is_tangled))
    if not isinstance(route, ProximalRoute):
        return False
    dense = not (route.terms.separable.l1.any() or route.terms.groups)
    by_gradients = not route.smooth.quadratic or route.smooth.has_large_operators
    if compiled.derived(is_smoothed) or (dense and by_gradients):
        return True
    return route.active_set is None and compiled.structural(collinear_data) is not None


def folding_of(compiled: Compiled) -> FoldedPenalty | None:
    """A sum of moduli is never below the sum of its largest terms."""
    rows = compiled.dc_constraints.size
    if not rows or len(compiled.derived(cardinalities)) < rows:
        return None
    return FoldedPenalty(compiled.subproblem, compiled.cache.part("folded"))


def first_route(compiled: Compiled, solver: str | None, options: Mapping[str, Any]) -> Route:
    """The route that a subproblem will try first, compiled. Raises if no solver can take it."""
    router = compiled.router(solver, options)
    return unpenalised(compiled, router).structured or router.first


def unpenalised(compiled: Compiled, router: Router) -> Router:
    folding = compiled.derived(folding_of) if router.solver is None else None
    return folding.router(np.ones(compiled.dc_constraints.size)) if folding else router
