"""Moduli and maxima as unknowns that lie above each of their pieces, so that the model is smooth.

That changes nothing where the model only gains from a lower value of the kink.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram, has_gradient, smooth_program
from dcmodel.scaling.steps import step_lengths
from dcmodel.sparse import csr, one_row
from dcmodel.subproblem.conic.program import stack
from dcmodel.subproblem.structure import singles

_ON_KINK = (1e-5, 1e-6, 1e-7)  # of an entry's length, by which an interior method misses a zero


class LiftedProgram(SmoothProgram):
    """Its unknowns are x, and then the `lifted` entries of z. Its rows follow the model's own."""

    def __init__(self, compiled: Compiled, lifted: Array) -> None:
        super().__init__(compiled, False)
        graph, count = compiled.graph, int(lifted.sum())
        self.lifted, kind = np.flatnonzero(lifted), np.where(lifted, 1, 2)
        kind[: graph.n] = 0
        self.order = np.argsort(kind, kind="stable")
        self.places = np.argsort(self.order)
        batches, pieces, start = [], list[Rows](), graph.n + count
        for batch in graph.batches:
            own = lifted[batch.span]
            if own.any():
                above = batch.input.take(batch.rows_of(np.flatnonzero(own)))
                owners = np.tile(batch.start + np.flatnonzero(own), batch.width)
                level = sp.eye_array(graph.size, format="csr")[owners]
                for sign in (1, -1) if isinstance(batch.operation, Abs) else (1,):
                    pieces.append(Rows(sign * above.matrix - level, sign * above.offset))
                left = np.flatnonzero(~own)
                batch = replace(batch, input=batch.input.take(batch.rows_of(left)), count=left.size)
            if not own.all():
                stop, rows = start + int((~own).sum()), self._moved(batch.input)
                batches.append(replace(batch, input=rows, start=start, stop=stop))
                start = stop
        self.tape = Tape(Graph(graph.n + count, graph.size, tuple(batches)))
        self.pieces = stack(pieces, graph.size)
        self.rows = self._moved(stack([self.rows, self.pieces], graph.size))
        self.values, self.cost = Map(self.rows), compiled.g[self.order]
        self.equality = np.pad(self.equality, (0, self.pieces.size))
        self.free = np.pad(self.free, (0, count), constant_values=True)
        self.lower = np.pad(self.lower, (0, count), constant_values=-np.inf)
        self.upper = np.pad(self.upper, (0, count), constant_values=np.inf)
        self.backwards = list(reversed(range(len(batches))))

    def _moved(self, rows: Rows) -> Rows:
        matrix = sp.csr_array(rows.matrix)
        columns = self.places[matrix.indices].astype(matrix.indices.dtype)
        moved = csr(matrix.data.copy(), columns, matrix.indptr, matrix.shape)
        return Rows(moved.sorted_indices(), rows.offset)

    def inward(self, forward: Pass) -> Pass:
        return self.tape.forward(forward.z[self.order[: self.tape.n]])

    def outward(self, forward: Pass) -> Pass:
        return self.compiled.tape.forward(forward.z[: self.compiled.graph.n])

    def scales(self, forward: Pass) -> Scales:
        """A kink at zero would make every length tiny, but it no longer limits any step."""
        own = self.outward(forward)
        lengths, size = scales_at(self.compiled, own)
        sizes = np.abs(own.z[self.lifted])
        sums = [Rows(one_row(self.cost), -np.array([self.cost.dot(forward.z)])), self.rows]
        floors = [np.array([size]), np.zeros(self.rows.size)]
        found = step_lengths(self.tape.graph, forward.z, sums, np.append(lengths, sizes), floors)
        found = np.minimum(np.maximum(found, np.append(lengths, sizes)), self.upper - self.lower)
        return Scales(np.where(found > 0, found, 1.0), size)

    def snapped(self, forward: Pass) -> list[Array]:
        """x of the model's own pass with the entries near a kink put on it, ever more warily."""
        x, kinks = forward.z[: self.compiled.graph.n], np.full(self.compiled.graph.n, np.inf)
        for batch in self.compiled.graph.batches:
            if isinstance(batch.operation, Abs):
                entry, slope, offset, ok = singles(batch, x.size)
                ok &= (slope[0] != 0) & np.isin(np.arange(batch.start, batch.stop), self.lifted)
                entry, kink = entry[0, ok], -offset[0, ok] / slope[0, ok] + 0.0
                nearer = np.abs(kink - x[entry]) < np.abs(kinks - x)[entry]
                kinks[entry[nearer]] = kink[nearer]
        distance = np.abs(kinks - x) / scales_at(self.compiled, forward).lengths
        box = self.lower[: x.size], self.upper[: x.size]
        return [np.where(distance <= near, kinks, x).clip(*box) for near in _ON_KINK]


def liftable(compiled: Compiled) -> Array | None:
    """Marks the entries of z to lift, if there are some and that leaves no kink to rest on."""
    graph, rows = compiled.graph, compiled.conditions
    rising, falling = added(compiled)
    lifted = np.zeros(graph.size, dtype=bool)
    for batch in graph.batches:
        operation, span = batch.operation, batch.span
        if isinstance(operation, Abs | Max) and not (rising & falling)[span].any():
            lifted[span] = rising[span]
        elif (operation.polyhedral or not has_gradient(operation)) and rising[span].any():
            return None
        elif operation.steep and operation.degree and lifted[batch.input.matrix.indices].any():
            return None  # A root has no slope where its kink is zero.
    return lifted if lifted.any() and not rows.integers.size else None


def newton_program(compiled: Compiled) -> SmoothProgram | None:
    """The model if it is smooth, or else its lifting."""
    if (program := compiled.derived(smooth_program)) is not None:
        return program
    lifted = compiled.derived(liftable)
    return None if lifted is None else LiftedProgram(compiled, lifted)
