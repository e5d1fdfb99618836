"""The choice among routes, and the fall from one to the next."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from dcmodel.algorithms.protocol import Binding, Halt
from dcmodel.cache import Cache
from dcmodel.records import Array, Status
from dcmodel.scaling.units import StepUnits
from dcmodel.subproblem.centred import centred
from dcmodel.subproblem.conic.far import FarRoute
from dcmodel.subproblem.conic.route import ConicRoute
from dcmodel.subproblem.conic.solvers import UnsuitableSolver, conic_routes
from dcmodel.subproblem.convex import ConvexSubproblem, Request, Route, RouteSolution, Unsolved
from dcmodel.subproblem.factorised import FactorisedRoute
from dcmodel.subproblem.few_rows import FewRowsRoute, few_rows_route
from dcmodel.subproblem.hinges import HingeRoute, hinge_route
from dcmodel.subproblem.proximal import ProximalRoute
from dcmodel.subproblem.relaxed import KEPT_SETS, RelaxedRoute, relaxed_route
from dcmodel.subproblem.separable import SeparableRoute
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.structure import read_structure

Checked = TypeVar("Checked")
installed_solvers = cache(cp.installed_solvers)


def resolve_solver(solver: str | None, options: Mapping[str, Any] | None) -> str | None:
    """The solver's name as CVXPY spells it."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"solver_options must be a dict, but it is {options!r}.")
    if solver is None:
        if set(options or ()) - {"verbose"}:
            raise ValueError("solver_options are specific to a solver, so name one with solver=.")
        return None
    if not isinstance(solver, str) or solver.upper() not in installed_solvers():
        raise UnsuitableSolver(
            f"Unknown solver {solver!r}. The installed ones are {', '.join(installed_solvers())}. "
            "Leave it out to let dcmodel choose."
        )
    return solver.upper()


def structured_route(subproblem: ConvexSubproblem, curved: bool, cache: Cache) -> Route | None:
    """The route that the structure allows, if any. `curved` promises a proximal term."""
    structure = read_structure(subproblem)
    if structure is None:
        return hinge_route(subproblem, cache)
    smooth, rows = Smooth(subproblem.graph, structure, cache), structure.linear_rows
    blocks = bool(structure.groups) or structure.ball is not None
    if not (smooth.curved or blocks or subproblem.convex_constraints.size):
        return SeparableRoute(subproblem, structure, smooth)
    if subproblem.integers.size:
        return None
    free = not (
        structure.l1.any()
        or np.isfinite(subproblem.lower).any()
        or np.isfinite(subproblem.upper).any()
    )
    free = free and not blocks and bool(subproblem.equality.all())
    if smooth.quadratic and free and not smooth.has_large_operators:
        return FactorisedRoute(smooth, rows, cache)
    curved = bool(curved or smooth.curved or smooth.diagonal.any())
    enclosed = structure.ball is not None and structure.ball.entries.size == subproblem.n
    if (rows is None or rows.size == 1) and (curved or enclosed):
        return ProximalRoute(subproblem, structure, smooth)
    return few_rows_route(subproblem, structure, smooth)


def is_quick(route: Route | None) -> bool:
    return not isinstance(route, HingeRoute | None)


def _checked(
    route: Route, request: Request, check: Callable[[RouteSolution], Checked]
) -> tuple[RouteSolution, Checked, str]:
    answer = route.solve(request)
    try:
        return answer, check(answer), route.name
    except Unsolved:
        if answer.tight:
            raise
    # The route has not done its best yet, and the next one may be far slower.
    answer = route.solve(replace(request, loose=False))
    return answer, check(answer), route.name


class Router:
    """The routes for one compiled subproblem, best first."""

    def __init__(
        self,
        subproblem: ConvexSubproblem,
        solver: str | None,
        options: Mapping[str, Any],
        cache: Cache,
        curved: bool = False,
    ) -> None:
        self.subproblem, self.solver, self.options, self.cache = subproblem, solver, options, cache
        self.curved = curved

    @cached_property
    def structured(self) -> Route | None:
        return None if self.solver else structured_route(self.subproblem, self.curved, self.cache)

    @cached_property
    def relaxed(self) -> RelaxedRoute | None:
        def route_for(core: ConvexSubproblem, key: bytes) -> Route | None:
            route = structured_route(
                core, self.curved, self.cache.part("cores", KEPT_SETS).part(key)
            )
            return route if is_quick(route) else None

        if self.solver is not None or isinstance(self.structured, FewRowsRoute):
            return None  # Slack rows cost that route nothing.
        return relaxed_route(self.subproblem, route_for, is_quick(self.structured))

    @cached_property
    def conic(self) -> list[Route]:
        return conic_routes(
            self.subproblem, self.solver, self.options, installed_solvers(), self.cache
        )

    @property
    def first(self) -> Route:
        return self.structured or self.conic[0]

    def solve(
        self, request: Request, check: Callable[[RouteSolution], Checked]
    ) -> tuple[RouteSolution, Checked, str]:
        """Try each route until one gives an answer that passes `check`, which raises `Unsolved`."""
        failures, doubtful = [], []
        with self.cache.lock:  # The kept solver objects take one call at a time.
            for route in self._routes(request):
                try:
                    outcome = _checked(route, request, check)
                except Unsolved as failure:
                    failures.append(f"{route.name}: {failure}")
                    request.failures[route] += 1
                    continue
                if not outcome[0].doubtful:
                    return outcome
                doubtful.append(outcome)
        if doubtful:
            return min(doubtful, key=lambda outcome: outcome[0].noise)
        advice = "Leave out solver= to try others" if self.solver else "Check the model's scaling"
        raise Halt(
            Status.SOLVER_ERROR, f"The subproblem was not solved ({'; '.join(failures)}). {advice}."
        )

    def solve_from(
        self, centre: Array, request: Request, check: Callable[[RouteSolution], Checked]
    ) -> tuple[RouteSolution, Checked, str]:
        """Solve for the step from a point, which is more accurate if that is near the solution."""
        # The scale that earlier solves kept has proved too coarse, so the next picks its own.
        for name in ("CLARABEL", self.solver):
            request.memory.pop((ConicRoute, name), None)
        subproblem, request = centred(self.subproblem, request, centre)

        def moved(step: RouteSolution) -> RouteSolution:
            x = (centre + step.x).clip(self.subproblem.lower, self.subproblem.upper)
            x = np.where(step.x <= subproblem.lower, self.subproblem.lower, x)
            return step._replace(x=np.where(step.x >= subproblem.upper, self.subproblem.upper, x))

        steps = Router(subproblem, self.solver, self.options, Cache())
        steps.structured = steps.relaxed = None
        step, checked, route = steps.solve(request, lambda step: check(moved(step)))
        return moved(step), checked, route

    def _routes(self, request: Request) -> Iterator[Route]:
        if request.relax and self.relaxed and not request.failures[self.relaxed]:
            yield self.relaxed
        if request.relax and self.relaxed and not (self.curved or is_quick(self.structured)):
            raise Binding
        if self.structured and request.failures[self.structured] < 2:
            yield self.structured
        subproblem = self.subproblem
        # A step within bounds has its scale already.
        near = isinstance(subproblem.units, StepUnits) and subproblem.upper.max() < np.inf
        for route in self.conic:
            yield route
            if type(route) is ConicRoute and not near:
                near = True
                yield FarRoute(route)
