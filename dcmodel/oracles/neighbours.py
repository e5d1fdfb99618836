"""Points on the pieces next to that of a solution, the most promising first."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from dcmodel.algorithms.protocol import Point, SubproblemSolution, largest
from dcmodel.compiled.cardinality import cardinalities
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.branches import choices, jittered, nearest_exchanges, reflected
from dcmodel.oracles.factors import has_factors, other_factors
from dcmodel.oracles.feasibility import dc_violations
from dcmodel.oracles.supports import promising_supports
from dcmodel.records import Array
from dcmodel.reductions.gaps import two_sided
from dcmodel.solvers.choice import closes_gaps

_ACTIVE = 1e-6  # of a row's terms
_WORK = 400_000  # numbers of the model, summed over the convex steps that one point is worth
_FEWEST, _MOST = 4, 24  # such steps
_WHILE_INFEASIBLE = 6  # times as many
_NEAREST = 6
_RANKING, _RANKED = 10_000_000, 200  # the same work, and the most points, for choosing those


def neighbours(
    compiled: Compiled, typed: Callable[[], Compiled], solution: SubproblemSolution, weights: Array
) -> Iterator[Array]:
    """A large model has none, unless curvature can rank them.

    Args:
        typed: Gives the model as typed, in which a product is still one.
        weights: Those of the DC rows' violations, which serve where there is no multiplier.
    """
    point, measured = solution.point, compiled.dc_constraints
    x, z = point.x, point.memo.forward.z
    limits, work = compiled.derived(cardinalities) if measured.size else [], compiled.graph.work
    count = min(_WORK // work, _MOST)
    if not limits and count < _FEWEST:
        return
    smooth = bool(measured.size) and typed().derived(has_factors)
    if not (smooth or compiled.derived(_has_choices)):
        return
    near = compiled.units.near(x)
    sizes = measured.sizes(np.abs(z) + compiled.typical(near, z))
    rows = np.flatnonzero(measured.values(z) >= -_ACTIVE * sizes)
    marks = choices(compiled, rows, objective=True)
    if compiled.typed and compiled.derived(closes_gaps):  # Newton's steps cross those freely.
        marks &= ~compiled.structural(two_sided)
    lengths = compiled.units.spread(near)
    if marks.any() and point.satisfied and len(limits) == measured.size > 0:
        supports = promising_supports(compiled, limits, point, lengths)
        if supports is not None:
            yield from supports
            return
    if count < _FEWEST:
        return
    count *= 1 if point.satisfied else _WHILE_INFEASIBLE
    # Where only the objective has choices, the nearest ties are the best guess, and few matter.
    count, ranked = (count, min(_RANKING // work, _RANKED)) if rows.size else (_NEAREST, _NEAREST)
    points = _across_ties(compiled, point, lengths, marks, ranked)
    if smooth or ranked > count:
        listed = [*islice(other_factors(typed(), x, lengths), ranked)] if smooth else []
        listed += points
        if len(listed) > (_FEWEST if smooth else count):
            found = None if solution.multipliers is None else solution.multipliers()
            if found is not None and found.dc_constraints.size:
                weights = np.abs(found.dc_constraints)
            listed.sort(key=partial(_priced, compiled, weights, found and found.convex_constraints))
        points = iter(listed)
    yield from islice(points, count)


def _across_ties(
    compiled: Compiled, point: Point, lengths: Array, marks: Array, most: int
) -> Iterator[Array]:
    if not marks.any():
        return
    backwards = compiled.tape.reaching(compiled.phi.weights)
    slope = compiled.tape.gradient(point.memo.forward, compiled.phi.weights, backwards) * lengths
    direction = -np.copysign(1 + np.abs(slope) / (largest(slope) or 1.0), slope)
    x = jittered(compiled, point.x, lengths, direction)
    for exchange in nearest_exchanges(compiled, compiled.tape.forward(x).z, marks, most):
        yield reflected(compiled, x, lengths, exchange)


def _has_choices(compiled: Compiled) -> bool:
    kinked = any(batch.operation.polyhedral for batch in compiled.graph.batches)
    return kinked and bool(choices(compiled, objective=True).any())


def _priced(compiled: Compiled, weights: Array, duals: Array | None, x: Array) -> float:
    """φ, with each row at the price that a step would pay to restore it."""
    z = compiled.tape.forward(x).z
    total = compiled.phi(z)[0] + weights.dot(dc_violations(compiled, z))
    total += 0.0 if duals is None else duals.dot(compiled.convex_constraints.values(z))
    return total if total < np.inf else np.inf
