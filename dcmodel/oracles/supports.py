"""Under a limit on the nonzeros, what each exchange of two entries gains on a quadratic model."""

from collections.abc import Sequence

import numpy as np

from dcmodel.algorithms.protocol import Point
from dcmodel.compiled.cardinality import Cardinality
from dcmodel.compiled.model import Compiled
from dcmodel.records import Array

_HAIR = 1e-5  # of the lengths: the step of a difference, and the distance of an entry on its bound
_WORK = 3e7  # numbers of the model, summed over the gradients that give columns of the Hessian
_FEWEST = 10  # of those, for the entries that may enter
_FOR_FREE = 10  # times as many may go to the free entries
_FLAT = 1e-10  # of the largest curvature
_TRIED = 4
_GAIN = 1e-9  # of the objective's terms
_TINY = 1e-300


class _Quadratic:
    """The objective to second order, in units of the lengths, under the convex rows that bind."""

    def __init__(self, compiled: Compiled, point: Point, lengths: Array, free: Array) -> None:
        self.tape, self.weights = compiled.tape, compiled.phi.weights
        self.x, self.lengths, self.batches = point.x, lengths, self.tape.reaching(self.weights)
        self.slope = self._gradient(point.x)
        bends = np.array([self.column(entry) for entry in free])
        self.size = float(np.abs(bends[:, free]).max())
        normals = self.size * self._normals(compiled, point)
        beside, count = np.vstack([bends, normals]), len(normals)
        saddle = np.hstack([beside[:, free], np.pad(normals[:, free].T, ((0, count), (0, 0)))])
        self.inverse = np.linalg.pinv((saddle + saddle.T) / 2, _FLAT, hermitian=True)
        # As an entry enters, the free ones follow, and take up part of its slope and its curvature.
        self.follow = self.inverse @ beside
        self.pull = self.slope - self.slope[free] @ self.follow[: free.size]
        self.taken_up = (beside * self.follow).sum(axis=0)

    def _gradient(self, x: Array) -> Array:
        return self.tape.gradient(self.tape.forward(x), self.weights, self.batches) * self.lengths

    def column(self, entry: int) -> Array:
        x = self.x.copy()
        x[entry] += _HAIR * self.lengths[entry]
        return (self._gradient(x) - self.slope) / _HAIR

    def _normals(self, compiled: Compiled, point: Point) -> Array:
        if (values := point.memo.convex_constraints) is None:
            return np.zeros((0, self.x.size))
        forward, rows = point.memo.forward, compiled.conditions
        room = _HAIR * compiled.convex_constraints.sizes(np.abs(forward.z))
        binding = rows.convex_constraints.take(np.flatnonzero(rows.equality | (values >= -room)))
        slopes = [
            self.tape.gradient(forward, row, self.tape.reaching(row))
            for row in binding.matrix.toarray()
        ]
        normals = np.reshape(slopes, (-1, self.x.size)) * self.lengths
        return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(_TINY)


def promising_supports(
    compiled: Compiled, limits: Sequence[Cardinality], point: Point, lengths: Array
) -> list[Array] | None:
    """Points with one entry exchanged that should be lower, or None if that model does not fit."""
    rows, x, graph = compiled.conditions, point.x, compiled.graph
    read = graph.needed_by(np.flatnonzero(compiled.phi.weights))
    if any(len(limit.entries) > 1 for limit in limits) or not graph.smooth_entries()[read].all():
        return None
    zeros, owner, held = np.zeros(x.size), np.full(x.size, -1), np.zeros(x.size, dtype=bool)
    for number, limit in enumerate(limits):
        zeros[limit.entries], owner[limit.entries] = limit.zeros, number
        held[limit.left_out(x)[0]] = True
    inside = (x - rows.lower > _HAIR * lengths) & (rows.upper - x > _HAIR * lengths)
    free = np.flatnonzero(inside & ~held)
    columns = int(max(_WORK / graph.work, _FEWEST))
    if not 0 < free.size <= _FOR_FREE * columns - rows.convex_rows.size:
        return None
    model = _Quadratic(compiled, point, lengths, free)
    gives = model.inverse.diagonal()[: free.size]
    leaving = np.flatnonzero((owner[free] >= 0) & (gives > 0))
    if not (leaving.size and model.size > _FLAT * np.abs(model.slope).max()):
        return None

    # Each row of these is for one entry that leaves, and each column for one that enters.
    away, give = ((x - zeros) / lengths)[free[leaving], None], gives[leaving, None]
    pulls = model.pull - model.follow[leaving] * away / give
    pulls *= np.where(pulls < 0, x < rows.upper, x > rows.lower)
    pulls *= held & (owner[free[leaving], None] == owner)
    scores = (np.abs(pulls) / np.abs(pulls).max(axis=1, keepdims=True).clip(_TINY)).max(axis=0)
    entering = np.argsort(-scores)[: min(columns, np.count_nonzero(scores))]
    pulls, follow = pulls[:, entering], model.follow[:, entering]
    own = np.array([model.column(entry)[entry] for entry in entering]) - model.taken_up[entering]
    curvatures = np.maximum(own + follow[leaving] ** 2 / give, _FLAT * model.size)
    gains = (pulls**2 / curvatures - away**2 / give) / 2

    points = []
    for i, j in zip(*np.unravel_index(np.argsort(-gains, axis=None)[:_TRIED], gains.shape)):
        if gains[i, j] > _GAIN * point.magnitude:
            step, size = np.zeros(x.size), -pulls[i, j] / curvatures[i, j]
            force = (away[i] - follow[leaving[i], j] * size) / give[i]
            step[free] = -(follow[:, j] * size + model.inverse[leaving[i]] * force)[: free.size]
            step[entering[j]] = size
            points.append((np.where(held, zeros, x) + lengths * step).clip(rows.lower, rows.upper))
    return points
