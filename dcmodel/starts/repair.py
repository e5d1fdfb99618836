"""Moving a start into the domain and the convex constraints."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dcmodel.algorithms.protocol import Halt, norm
from dcmodel.cache import Cache
from dcmodel.compiled.model import Compiled
from dcmodel.errors import ModelError
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array, Status
from dcmodel.scaling.units import Units
from dcmodel.sparse import absolute_times
from dcmodel.starts.polyhedron import nearest_in_polyhedron
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import ConvexSubproblem, Request

_AFAR = 1e3  # times the size of the point
_TINY = 50  # unknowns and rows, for which choosing a route costs more than the projection
_MARGINS = (1e-2, 1e-5, 0.0)  # inside each domain, relative to the size of its row


def repairs(
    compiled: Compiled, x0: Array, deadline: float, held: Array | None = None
) -> Iterator[Array]:
    """The feasible points nearest to x0, ever closer to the edge of the domain.

    With integer variables there are none to be had cheaply, and the first subproblem repairs.

    Args:
        held: Marks the entries that the user gave. They move only if the others are not enough.
    """
    if compiled.layout.integers.size:
        return
    if held is not None and not compiled.conditions.kinds.domain.any():
        rows = compiled.conditions
        x = x0.clip(rows.lower, rows.upper)
        box = np.where(held, x, rows.lower), np.where(held, x, rows.upper)
        of_the_rest = _router(compiled, box, rows.convex_constraints, Cache())
        with suppress(Halt, ModelError):
            yield from _nearest(of_the_rest, compiled, x0, deadline)
    projections = compiled.projections
    for margin in _MARGINS if compiled.conditions.kinds.domain.any() else _MARGINS[-1:]:
        if margin not in projections:
            projections[margin] = _projection(compiled, margin)
        projection = projections[margin]
        if projection is None:
            continue
        try:
            yield from _nearest(projection, compiled, x0, deadline)
        except ModelError:
            return  # The subproblem itself will say what CVXPY cannot take.
        except Halt as halt:
            proved = halt.status == Status.INFEASIBLE and margin == 0
            if proved or halt.status == Status.TIME_LIMIT:
                raise


def _projection(compiled: Compiled, margin: float) -> Router | None:
    rows = compiled.conditions
    offset = rows.g.offset
    if margin:
        sizes = absolute_times(rows.g.matrix, compiled.typical(compiled.units.natural))
        offset = offset + margin * sizes * (rows.kinds.domain & ~rows.kinds.equality)
    lower, upper = rows.bounds(rows.bound_rows, offset) if margin else (rows.lower, rows.upper)
    if (lower > upper).any():
        return None
    convex_constraints = Rows(rows.convex_constraints.matrix, offset[rows.convex_rows])
    cache = compiled.cache.part(("projection", margin))
    return _router(compiled, (lower, upper), convex_constraints, cache)


def _router(compiled: Compiled, box: tuple[Array, Array], rows: Rows, cache: Cache) -> Router:
    """The projection, in units where the entries are alike."""
    groups, conditions = compiled.units.groups, compiled.conditions
    graph, units, rows = (
        groups.graph_in_units(compiled.graph),
        groups.spread(groups.units),
        groups.in_units(rows),
    )
    scales = compiled.units
    if not groups.uniform:
        scales = Units(graph, scales.constraints, groups.unscaled())
    subproblem = ConvexSubproblem(
        graph=graph,
        cost=np.zeros(graph.size),
        lower=box[0] / units,
        upper=box[1] / units,
        convex_constraints=rows,
        equality=conditions.equality,
        dc_constraints=None,
        units=scales,
        integers=conditions.integers,
    )
    return Router(subproblem, None, {}, cache, curved=True)


def _nearest(projection: Router, compiled: Compiled, x0: Array, deadline: float) -> Iterator[Array]:
    """A projection's error is a share of its distance, so one from afar is made twice."""
    for x in _projected(projection, compiled, x0, deadline):
        if norm(x - x0) > _AFAR * norm(compiled.units.spread(compiled.units.near(x))):
            yield from _projected(projection, compiled, x, deadline)
        yield x


def _projected(
    projection: Router, compiled: Compiled, x0: Array, deadline: float
) -> Iterator[Array]:
    """A quick answer if there is one, and then a solver's, in case that is not accurate enough."""
    groups = compiled.units.groups
    units = groups.spread(groups.units)
    tiny = x0.size + projection.subproblem.convex_constraints.size <= _TINY
    if tiny or not (
        projection.structured or (projection.relaxed and projection.relaxed.route_near(x0 / units))
    ):
        nearest = nearest_in_polyhedron(projection.subproblem, x0 / units)
        if nearest is not None:
            yield nearest * units
    request = Request(np.zeros(x0.size), x0 / units, prox=1.0, deadline=deadline, relax=True)
    yield projection.solve(request, lambda answer: None)[0].x * units
