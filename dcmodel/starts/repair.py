"""Moving a start into the domain and the convex constraints."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcmodel.algorithms.protocol import Halt
from dcmodel.compiled.model import Compiled
from dcmodel.errors import ModelError
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array, Status
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.convex import Request

_MARGINS = (1e-2, 1e-5, 0.0)  # inside each domain, relative to the size of its row


def repairs(compiled: Compiled, x0: Array, deadline: float) -> Iterator[Array]:
    """The feasible points nearest to x0, ever closer to the edge of the domain.

    With integer variables there are none to be had cheaply, and the first subproblem repairs.
    """
    if compiled.layout.integers.size:
        return
    projections = compiled.projections
    for margin in _MARGINS if compiled.conditions.kinds.domain.any() else _MARGINS[-1:]:
        if margin not in projections:
            projections[margin] = _projection(compiled, margin)
        projection = projections[margin]
        if projection is None:
            continue
        request = Request(np.zeros(x0.size), x0, prox=1.0, deadline=deadline)
        try:
            yield projection.solve(request, lambda answer: None)[0].x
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
        sizes = abs(rows.g.matrix) @ compiled.typical(compiled.units.natural)
        offset = offset + margin * sizes * (rows.kinds.domain & ~rows.kinds.equality)
    lower, upper = rows.bounds(rows.bound_rows, offset) if margin else (rows.lower, rows.upper)
    if (lower > upper).any():
        return None
    convex_constraints = Rows(rows.convex_constraints.matrix, offset[rows.convex_rows])
    nothing = np.zeros(compiled.graph.size)
    subproblem = replace(
        compiled.subproblem,
        cost=nothing,
        lower=lower,
        upper=upper,
        convex_constraints=convex_constraints,
        dc_constraints=None,
    )
    return Router(subproblem, None, {}, compiled.cache.part(("projection", margin)), curved=True)
