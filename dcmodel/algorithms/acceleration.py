"""Anderson's acceleration, for a DCA map that converges at several slow rates at once."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from dcmodel.algorithms.protocol import Point
from dcmodel.algorithms.strategy import RunState, Step, Strategy
from dcmodel.records import Array


@dataclass
class _Pairs:
    steps: deque[tuple[Array, Array]] = field(default_factory=deque)  # each y, and y − x
    failures: int = 0
    due: int = 0


@dataclass(frozen=True)
class Anderson(Strategy):
    """Mixes the last DCA points so that their steps cancel, and goes there if φ is lower.

    A line search has one length for all directions, and the quickest of them limits it.

    Attributes:
        first: The iteration from which it is tried. Most runs have ended by then.
        depth: The steps that are mixed.
        cutoff: The relative singular value below which their differences count as dependent.
        longest_rest: Where it keeps failing, it is tried ever more rarely, down to this.
    """

    first: int = 30
    depth: int = 8
    cutoff: float = 1e-8
    longest_rest: int = 10

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        pairs, k = run.state(_Pairs), len(run.history)
        if k < self.first - self.depth:
            return point
        pairs.steps.append((step.y.x, step.y.x - step.x.x))
        if len(pairs.steps) > self.depth + 1:
            pairs.steps.popleft()
        if len(pairs.steps) <= self.depth or k < pairs.due:
            return point
        points, moves = (np.array(column) for column in zip(*pairs.steps))
        mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], self.cutoff)[0]
        onto_face = run.oracle.pieces.onto_face(step.y) or np.asarray
        mixed = run.oracle.evaluate(onto_face(points[-1] - mix @ np.diff(points, axis=0)))
        lowest = min(point.merit(run.weight), step.y.merit(run.weight))
        if mixed.merit(run.weight) < lowest and run.constraints.admits(run, mixed):
            pairs.failures = 0
            run.consider(mixed, run.weight)
            return mixed
        pairs.failures += 1
        pairs.due = k + min(pairs.failures, self.longest_rest)
        return point
