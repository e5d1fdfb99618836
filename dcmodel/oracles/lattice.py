"""The whole-numbered points around a solution, evaluated many at a time and ranked."""

import math

import numpy as np

from dcmodel.algorithms.protocol import SubproblemSolution
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.graph import Batch, Graph
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.records import Array
from dcmodel.sparse import absolute

_WORK = 4e6  # numbers of the model, summed over the points
_CHUNK = 200_000  # entries of z at a time, which stay in the cache
_BEST = 6
_ROUNDED = 1e-9  # of a row's terms
_BROKEN = 1e9  # times its weight, for a row that no continuous entry can mend


def lattice_neighbours(
    compiled: Compiled, solution: SubproblemSolution, weights: Array
) -> list[Array]:
    """The most promising, where the continuous entries are to be fitted anew.

    The multipliers tell what that fit will cost, to first order.

    Args:
        weights: Those of the DC rows' violations, which serve where there is no multiplier.
    """
    graph, rows, point = compiled.graph, compiled.conditions, solution.point
    if graph.opaque or not all(_takes_many(batch) for batch in graph.batches):
        return []
    whole = rows.integers[(rows.lower < rows.upper)[rows.integers]]
    stored = sum(batch.stored for batch in graph.batches) + rows.g.matrix.nnz
    room = rows.lower[whole] - point.x[whole], rows.upper[whole] - point.x[whole]
    moves = _moves(*room, int(_WORK / (graph.size + stored)))
    if not moves.size:
        return []
    score, scores = _Score(compiled, solution, weights, whole), []
    for chunk in np.array_split(moves, math.ceil(moves.shape[1] * graph.size / _CHUNK), axis=1):
        x = point.x[:, None].repeat(chunk.shape[1], axis=1)
        x[whole] += chunk
        scores.append(score(_forward(graph, x)))
    best = np.argsort(np.concatenate(scores))[:_BEST]
    points = np.tile(point.x, (best.size, 1))
    points[:, whole] += moves[:, best].T
    return list(points)


class _Score:
    """The Lagrangian, plus a price for missing each row whose multiplier does not tell."""

    def __init__(
        self, compiled: Compiled, solution: SubproblemSolution, weights: Array, whole: Array
    ) -> None:
        rows, point = compiled.conditions, solution.point
        self.rows = rows.constraints
        self.equality = rows.is_equality[:, None]
        self.phi, matrix = compiled.phi.weights, absolute(self.rows.matrix)
        sizes = compiled.typical(compiled.units.near(point.x))
        sizes = np.maximum(sizes, np.abs(point.memo.forward.z))
        self.terms = matrix @ sizes + np.abs(self.rows.offset)
        convex = self.terms[: rows.equality.size]
        prices = np.append(compiled.phi.sizes.dot(sizes) / convex / convex.size, weights)
        self.duals = np.zeros(prices.size)
        if solution.multipliers is not None and point.feasible:
            found = solution.multipliers()
            known = np.append(found.convex_constraints, found.dc_constraints)
            self.duals[: known.size] = known
        continuous = np.setdiff1d(np.flatnonzero(rows.lower < rows.upper), whole)
        mendable = matrix @ _reached(compiled.graph, continuous) > 0
        self.duals *= mendable
        unpriced = (prices - _BROKEN * np.abs(self.duals)).clip(0)
        self.prices = np.where(mendable, unpriced, _BROKEN * prices)

    def __call__(self, z: Array) -> Array:
        values = self.rows.matrix @ z + self.rows.offset[:, None]
        missed = misses(values, self.equality) - _ROUNDED * self.terms[:, None]
        score = self.phi @ z + self.duals @ values + self.prices @ missed.clip(0)
        return np.nan_to_num(score, nan=np.inf)


def _takes_many(batch: Batch) -> bool:
    return isinstance(batch.operation, LinearOperation) or batch.is_batched


def _moves(lowest: Array, highest: Array, most: int) -> Array:
    """One to a column: the widest box that fits, or else the unit steps of one entry and of two."""
    n, radius = lowest.size, 0
    while n and radius < (highest - lowest).max() and radius < most:
        wider = max(radius + 1, radius * 9 // 8)
        if np.log(highest.clip(max=wider) - lowest.clip(-wider) + 1).sum() > math.log(max(most, 1)):
            break
        radius = wider
    if radius:
        first = lowest.clip(-radius)
        widths = (highest.clip(max=radius) - first + 1).astype(int)
        moves = np.array(np.unravel_index(np.arange(widths.prod()), widths)) + first[:, None]
        return moves[:, moves.any(axis=0)]
    down, up = np.flatnonzero(lowest <= -1), np.flatnonzero(highest >= 1)
    entries = np.append(down, up)
    if entries.size > most:
        return np.zeros((n, 0))
    steps = np.zeros((n, entries.size))
    steps[entries, np.arange(entries.size)] = np.repeat([-1, 1], [down.size, up.size])
    if entries.size**2 > 2 * most:
        return steps
    first, second = np.triu_indices(entries.size, 1)
    apart = entries[first] != entries[second]
    return np.hstack([steps, steps[:, first[apart]] + steps[:, second[apart]]])


def _forward(graph: Graph, x: Array) -> Array:
    """z for each column of x."""
    z = np.zeros((graph.size, x.shape[1]))
    z[: graph.n] = x
    for batch in graph.batches:
        u = batch.input.matrix @ z + batch.input.offset[:, None]
        if isinstance(batch.operation, LinearOperation):
            z[batch.span] = batch.operation.push(u)
        else:
            z[batch.span] = batch.operation.value(u.reshape(batch.width, -1)).reshape(
                batch.count, -1
            )
    return z


def _reached(graph: Graph, entries: Array) -> Array:
    """1 for each entry of z that depends on these entries of x, and 0 for the others."""
    marks = np.zeros(graph.size)
    marks[entries] = 1.0
    for batch in graph.batches:
        marks[batch.span] = (
            (absolute(batch.input.matrix) @ marks).reshape(batch.width, -1).any(axis=0)
        )
    return marks
