"""A quick route for a subproblem that only slack rows or slight kinks would bar from one.

The rows are left out, and the kinks are replaced by their tangents. That lies below the whole
subproblem, so its minimiser is the whole one's if it meets the rows and the tangents touch there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dcmodel.algorithms.protocol import Halt, Multipliers, norm
from dcmodel.cache import Cache
from dcmodel.evaluation.graph import Graph, Rows, keep_columns
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array, Status
from dcmodel.scaling.magnitudes import magnitudes
from dcmodel.scaling.units import Scales
from dcmodel.sparse import absolute_times
from dcmodel.subproblem.convex import ConvexSubproblem, Request, Route, RouteSolution, Unsolved
from dcmodel.subproblem.proximal import ProximalRoute
from dcmodel.terms.plain import plain_moduli

SPARE = 0.5  # of its terms, which a row must have left to look slack
_FEWEST_ENTRIES = 50  # of z. With fewer, a conic solver is about as quick.
_SLIGHT = 1e-2  # of the typical size of all terms
# Far from the answer any regulariser looks slight, and some of its many kinks are sure to hold.
_FEW, _FAINT = 10, 1e-9  # kinks, and the share that more than those may have
_GROWN = 10.0  # times the first share, at which the steps have run away along a tangent
_TOUCHING = 1e-11  # of the objective's linear terms
_TRIES = 5
_FAR = 1e6  # times the natural lengths
_ABOUT = 2.0  # times as far as the first row
KEPT_SETS = 4  # of rows, whose routes and factorisations stay compiled


def pressing(rows: Rows, at: Pass, spare: float) -> Array:
    """Marks the rows that have less than this share of their terms left."""
    (matrix, offset), z = rows, at.z
    terms = absolute_times(matrix, np.abs(z)) + np.abs(offset)
    return ~(matrix @ z + offset <= -spare * terms)


class RelaxedRoute:
    """It has the name of the route that it has used last.

    Args:
        optional: Marks the rows that may be left out.
        slight: The part of the cost that is replaced by its tangent.
        bound: On that part, beyond which it is no longer slight.
        route_for: Gives the quick route of a subproblem, if it has one.
    """

    name, reason = "relaxation", "the rows that it leaves out look slack"

    def __init__(
        self,
        whole: ConvexSubproblem,
        optional: Array,
        slight: Array,
        bound: float,
        route_for: Callable[[ConvexSubproblem, bytes], Route | None],
    ) -> None:
        self.whole, self.optional, self.bound, self.route_for = whole, optional, bound, route_for
        self.cost, self.routes = whole.cost - slight, Cache(KEPT_SETS)
        rows = whole.convex_constraints.take(np.flatnonzero(optional))
        needed = whole.graph.needed_by(np.append(rows.matrix.indices, np.flatnonzero(slight)))
        self.tape, self.slight = Tape(whole.graph.restricted(needed)), slight[needed]
        self.rows, self.backwards = keep_columns(rows, needed), self.tape.reaching(self.slight)

    def route_near(self, x: Array) -> Route | None:
        """The route that a solve from x would try first."""
        with np.errstate(all="ignore"):
            return self._route(pressing(self.rows, self.tape.forward(x), SPARE))

    def loosest(self) -> Route | None:
        return self._route(np.zeros(self.rows.size, dtype=bool))

    def solve(self, request: Request) -> RouteSolution:
        at = near = self.tape.forward(request.near)
        kept = pressing(self.rows, near, SPARE)
        for _ in range(_TRIES):
            if (route := self._route(kept)) is None:
                break
            tangent = self.tape.gradient(at, self.slight, self.backwards)
            memory = request.memory.setdefault((RelaxedRoute, kept.tobytes()), {})
            own = replace(request, w=request.w - tangent, memory=memory)
            own.strays = partial(self._strays, kept)
            answer, bounded = self._answer(route, own)
            new = self.tape.forward(answer.x)
            if (violated := pressing(self.rows, new, 0.0) & ~kept).any():
                kept = kept | self._first_met(near, new, violated)
                continue
            if not bounded or self._is_astray(new):
                break
            gap = self.slight.dot(new.z - at.z) - tangent.dot(answer.x - at.z[: answer.x.size])
            terms = np.abs(request.w).dot(np.abs(answer.x)) + self.slight.dot(np.abs(new.z))
            if gap <= _TOUCHING * terms:
                self.name, duals = route.name, answer.multipliers
                return answer._replace(
                    multipliers=duals and partial(self._multipliers, duals, kept),
                    noise=answer.noise + max(gap, 0.0),
                )
            at = new
        raise Unsolved("what was left out matters")

    def _answer(self, route: Route, request: Request) -> tuple[RouteSolution, bool]:
        """The minimiser, or else a point far along a ray, which shows the rows that cut that."""
        try:
            return route.solve(request), True
        except Halt as halt:
            if halt.status != Status.UNBOUNDED:
                raise
        units = self.whole.units
        prox = norm(request.w) / (_FAR * norm(units.spread(units.natural))) or 1.0
        return route.solve(replace(request, prox=prox)), False

    def _first_met(self, near: Pass, new: Pass, violated: Array) -> Array:
        """Of the violated rows, those that the way from `near` crosses about first."""
        before, after = (self.rows.at(at.z) for at in (near, new))
        shares = np.nan_to_num(before / np.where(violated, before - after, np.nan), nan=1.0)
        return violated & (shares <= _ABOUT * shares.min())

    def _strays(self, kept: Array, x: Array) -> bool:
        at = self.tape.forward(x)
        return bool((pressing(self.rows, at, 0.0) & ~kept).any()) or self._is_astray(at)

    def _is_astray(self, at: Pass) -> bool:
        """Whether it is outside a bound that was left out, or the kinks are no longer slight."""
        x = at.z[: self.whole.n]
        outside = (x < self.whole.lower) | (x > self.whole.upper)
        return bool(outside.any() or not self.slight.dot(at.z) <= self.bound)

    def _stated(self, kept: Array) -> Array:
        stated = ~self.optional
        stated[self.optional] = kept
        return np.flatnonzero(stated)

    def _route(self, kept: Array) -> Route | None:
        def make() -> Route | None:
            whole, stated = self.whole, self._stated(kept)
            rows, equality = whole.convex_constraints.take(stated), whole.equality[stated]
            core = replace(whole, cost=self.cost, convex_constraints=rows, equality=equality)
            return self.route_for(core, kept.tobytes()) or self._unboxed(core, kept)

        return self.routes.get(kept.tobytes(), make)

    def _unboxed(self, core: ConvexSubproblem, kept: Array) -> Route | None:
        """The proximal map of a norm or a ball allows no bounds but signs."""
        if _is_unboxed(core):
            return None
        lower, upper = np.where(core.lower, -np.inf, 0.0), np.where(core.upper, np.inf, 0.0)
        route = self.route_for(replace(core, lower=lower, upper=upper), kept.tobytes())
        return route if isinstance(route, ProximalRoute) else None

    def _multipliers(self, of_core: Callable[[], Multipliers], kept: Array) -> Multipliers:
        own, duals = of_core(), np.zeros(self.optional.size)
        duals[self._stated(kept)] = own.convex_constraints
        return own._replace(convex_constraints=duals, of_input=partial(self._of_input, kept))

    def _of_input(self, kept: Array, entry: int) -> Array | None:
        """A cone that was left out has no multiplier. The gradient of any other tells its own."""
        if entry in self.whole.convex_constraints.take(self._stated(kept)).matrix.indices:
            return None
        return self.whole.graph.no_input(entry)


def relaxed_route(
    whole: ConvexSubproblem,
    route_for: Callable[[ConvexSubproblem, bytes], Route | None],
    has_route: bool,
) -> RelaxedRoute | None:
    """The route, if there is something to leave out, and a quick route without it."""
    graph, cost = whole.graph, whole.cost
    if graph.size < _FEWEST_ENTRIES or whole.dc_constraints is not None or whole.integers.size:
        return None
    optional = ~whole.equality if whole.edges is None else ~(whole.equality | whole.edges)
    slight, size = np.zeros(cost.size, dtype=bool), np.inf
    if not has_route and cost.any():
        slight, size = slight_terms(graph, cost, _coupling_kinks(graph, cost), whole.units)
    if not (optional.any() or slight.any()) and (has_route or _is_unboxed(whole)):
        return None
    route = RelaxedRoute(whole, optional, cost * slight, _GROWN * _SLIGHT * size, route_for)
    return route if route.loosest() is not None else None


def _is_unboxed(subproblem: ConvexSubproblem) -> bool:
    return bool(np.isin([subproblem.lower, subproblem.upper], (0, np.inf, -np.inf)).all())


def _coupling_kinks(graph: Graph, cost: Array) -> Array:
    """Marks the terms with kinks, other than each entry's heaviest modulus."""
    kinked = (cost > 0) & ~graph.smooth_entries()
    moduli = plain_moduli(graph, kinked)
    heaviest, places = np.argsort(cost[moduli.outputs] * moduli.steepness), np.zeros(graph.n)
    places[moduli.entries[heaviest]] = moduli.kinks[heaviest]
    kinked[moduli.outputs[places[moduli.entries] == moduli.kinks]] = False
    return kinked


def slight_terms(graph: Graph, cost: Array, among: Array, units: Scales) -> tuple[Array, float]:
    """Marks those of the marked terms that count for little, and gives the size of all terms."""
    if not among.any():
        return among, np.inf
    with np.errstate(all="ignore"):
        terms = np.abs(cost) * magnitudes(graph, units.spread(units.natural)).z
    size, slight = float(terms[cost != 0].sum()), among & (cost > 0)
    for batch in graph.batches:
        own = terms[batch.span][slight[batch.span]]
        slight[batch.span] &= own.sum() <= (_SLIGHT if own.size <= _FEW else _FAINT) * size
    return slight, size
