"""Kinks as unknowns that lie above them, by linear rows and cones, so that the model is smooth.

That changes nothing where the model only gains from a lower value of the kink.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.reductions.rounding import rounded_norms, thresholds
from dcmodel.reductions.smooth import Cones, SmoothProgram, smooth_program
from dcmodel.scaling.steps import step_lengths
from dcmodel.sparse import csr, one_row, with_width
from dcmodel.subproblem.conic.program import stack
from dcmodel.subproblem.structure import singles
from dcmodel.terms.curvatures import entry_by_entry, twice_differentiable
from dcmodel.terms.liftings import LIFTED, Lifting, lifting_of

_ON_KINK = (1e-5, 1e-6, 1e-7)  # of an entry's length, by which an interior method misses a zero
_LARGEST_CONE = 100  # rows. Beyond that, one Newton step costs thousands of projections.


class _Kinks(NamedTuple):
    """The lifted instances of one batch, and their further unknowns, as (number, instances)."""

    batch: Batch
    number: int
    instances: Array
    lifting: Lifting
    further: Array

    def arguments(self, size: int) -> Rows:
        """Each instance's u, t and further unknowns, one instance after another."""
        u = self.batch.input.take(self.batch.rows_of(self.instances))
        own = np.append(self.batch.start + self.instances, self.further)
        picks = csr(np.ones(own.size), own, np.arange(own.size + 1), (own.size, size))
        rows = stack([u, Rows(picks, np.zeros(own.size))], size)
        return rows.take(np.arange(rows.size).reshape(-1, self.instances.size).T.ravel())


def _kinks(graph: Graph, lifted: Array) -> Iterator[_Kinks]:
    first = graph.size
    for number, batch in enumerate(graph.batches):
        if (instances := np.flatnonzero(lifted[batch.span])).size:
            lifting = lifting_of(batch.operation, batch.width)
            count = (lifting.blocks[0].matrix.shape[1] - batch.width - 1) * instances.size
            further = np.arange(first, first := first + count).reshape(-1, instances.size)
            yield _Kinks(batch, number, instances, lifting, further)


class LiftedProgram(SmoothProgram):
    """Its unknowns are x, the `lifted` entries of z, and any more that their liftings have.

    The model's own rows come first, and the cones last.
    """

    def __init__(self, compiled: Compiled, lifted: Array) -> None:
        super().__init__(compiled, False)
        graph, self.kinks = compiled.graph, list(_kinks(compiled.graph, lifted))
        further = sum(one.further.size for one in self.kinks)
        self.lifted, kind = np.flatnonzero(lifted), np.where(lifted, 1, 3)
        kind[: graph.n], size = 0, graph.size + further
        self.order = np.argsort(np.append(kind, np.full(further, 2)), kind="stable")
        self.places, count = np.argsort(self.order), self.lifted.size + further
        self.tape = Tape(Graph(graph.n + count, size, tuple(self._others(lifted, graph.n + count))))
        self.cost = np.append(compiled.g, np.zeros(further))[self.order]
        self.free = np.append(self.free, np.ones(count, dtype=bool))
        self.lower = np.append(self.lower, np.full(count, -np.inf))
        self.upper = np.append(self.upper, np.full(count, np.inf))
        self.rows = self._moved(stack([self._capped(lifted), *self._pieces()], size))
        self.values = Map(self.rows)
        self.equality = np.append(
            self.equality, np.zeros(self.rows.size - self.equality.size, bool)
        )
        self.backwards = list(reversed(range(len(self.tape.steps))))

    def _others(self, lifted: Array, start: int) -> Iterator[Batch]:
        rounded = self.compiled.derived(rounded_norms)
        for number, batch in enumerate(map(entry_by_entry, self.compiled.graph.batches)):
            left = np.flatnonzero(~lifted[batch.span])
            if 0 < left.size < batch.stop - batch.start:
                batch = replace(batch, input=batch.input.take(batch.rows_of(left)), count=left.size)
            if left.size:
                operation = rounded.get(number) or twice_differentiable(batch)
                assert operation is not None
                yield replace(
                    batch,
                    operation=operation,
                    input=self._moved(batch.input),
                    start=start,
                    stop=start + left.size,
                )
                start += left.size

    def _capped(self, lifted: Array) -> Rows:
        """The model's rows. One that only caps a kink, which nothing else reads, sets its t."""
        (matrix, offset), (rows, entries, levels) = self.rows, self.compiled.derived(thresholds)
        single = lifted[entries] & (np.bincount(entries)[entries] == 1)
        self.caps, self.capped = rows, _ = rows[single], self.places[entries[single]]
        self.lower[self.capped] = self.upper[self.capped] = levels[single]
        self.cap_slopes = matrix.data[matrix.indptr[rows]]
        self.free[self.capped], offset = False, offset.copy()
        offset[rows] -= np.abs(offset[rows]) + 1  # The row stays, and is slack.
        return Rows(matrix, offset)

    def _pieces(self) -> Iterator[Rows]:
        self.spans: list[tuple[_Kinks, sp.csr_array, slice]] = []
        first = self.rows.size
        blocks = [(block, one) for one in self.kinks for block in one.lifting.blocks]
        for (block, size), one in sorted(blocks, key=lambda pair: pair[0].size):
            matrix, offset = one.arguments(self.order.size)
            each = sp.kron(sp.eye_array(one.instances.size), block, format="csr")
            span = slice(first, first := first + each.shape[0])
            self.spans.append((one, block, span))
            self.cones += [Cones(span, one.instances.size, size)] * bool(size)
            yield Rows(sp.csr_array(each @ matrix), each @ offset)

    def _moved(self, rows: Rows) -> Rows:
        matrix = with_width(sp.csr_array(rows.matrix), self.order.size)
        columns = self.places[matrix.indices].astype(matrix.indices.dtype)
        return Rows(csr(matrix.data.copy(), columns, matrix.indptr, matrix.shape), rows.offset)

    def inward(self, forward: Pass) -> Pass:
        tape = self.compiled.tape
        further = [
            one.lifting.further(tape.batch_input(forward, one.number)[:, one.instances]).ravel()
            for one in self.kinks
        ]
        unknowns = np.concatenate([forward.z, *further])[self.order[: self.tape.n]]
        return self.tape.forward(unknowns.clip(self.lower, self.upper))

    def outward(self, forward: Pass) -> Pass:
        return self.compiled.tape.forward(forward.z[: self.compiled.graph.n])

    def scales(self, forward: Pass, wary: bool = False) -> Scales:
        """A kink at zero would make every length tiny, but it no longer limits any step."""
        own = self.outward(forward)
        lengths, size = super().scales(own, wary)
        if not self.kinks:
            return Scales(lengths, size)
        sizes = np.concatenate([lengths, np.abs(own.z[self.lifted])])
        sizes = np.append(sizes, np.abs(forward.z[sizes.size : self.tape.n]))
        sums = [Rows(one_row(self.cost), -np.array([self.cost.dot(forward.z)])), self.rows]
        floors = [np.array([size]), np.zeros(self.rows.size)]
        found = step_lengths(self.tape.graph, forward.z, sums, sizes, floors)
        found = np.minimum(np.maximum(found, sizes), self.upper - self.lower)
        return Scales(np.where(found > 0, found, 1.0), size)

    def multipliers(self, duals: Array, gradient: Array, bounds: Array) -> Multipliers:
        duals = duals.copy()
        duals[self.caps] -= gradient[self.capped] / self.cap_slopes

        def of_input(entry: int) -> Array | None:
            total = None
            for one, block, span in self.spans:
                for place in np.flatnonzero(one.batch.start + one.instances == entry):
                    own = duals[span].reshape(one.instances.size, -1)[place] @ block
                    total = own[: one.batch.width] + (0.0 if total is None else total)
            return total

        return super().multipliers(duals, gradient, bounds)._replace(of_input=of_input)

    def snapped(self, forward: Pass) -> list[Array]:
        """x of the model's own pass with the entries near a kink put on it, ever more warily."""
        x, kinks = forward.z[: self.compiled.graph.n], np.full(self.compiled.graph.n, np.inf)
        for batch, _, instances, *_ in self.kinks:
            if isinstance(batch.operation, Abs):
                entry, slope, offset, ok = singles(batch, x.size)
                ok = instances[(ok & (slope[0] != 0))[instances]]
                entry, kink = entry[0, ok], -offset[0, ok] / slope[0, ok] + 0.0
                nearer = np.abs(kink - x[entry]) < np.abs(kinks - x)[entry]
                kinks[entry[nearer]] = kink[nearer]
        if np.isinf(kinks).all():
            return []
        distance = np.abs(kinks - x) / scales_at(self.compiled, forward).lengths
        box = self.lower[: x.size], self.upper[: x.size]
        return [np.where(distance <= near, kinks, x).clip(*box) for near in _ON_KINK]


def liftable(compiled: Compiled) -> Array | None:
    """Marks the entries of z to lift, if that leaves no kink to rest on and no Hessian unknown."""
    graph, rows = compiled.graph, compiled.conditions
    rising, falling = added(compiled)
    lifted = np.zeros(graph.size, dtype=bool)
    # Without a cone, gradients serve a large product better.
    cones = any(isinstance(batch.operation, LargestEigenvalues) for batch in graph.batches)
    for batch in map(entry_by_entry, graph.batches) if cones else graph.batches:
        operation, span = batch.operation, batch.span
        if isinstance(operation, LIFTED) and not (rising & falling)[span].any():
            lifted[span] = rising[span]
            height = getattr(operation, "rows", 0)
            if height and max(height, batch.width // height) > _LARGEST_CONE:
                return None
            if height and falling[span].any() and not compiled.g[span][falling[span]].all():
                return None  # A limit on a rank has no inside, and its eigenvalues tie.
        elif (operation.polyhedral or isinstance(operation, LIFTED)) and rising[span].any():
            return None
        elif operation.steep and operation.degree and lifted[batch.input.matrix.indices].any():
            return None  # A root has no slope where its kink is zero.
        if not lifted[span].all() and twice_differentiable(batch) is None:
            return None
    return None if rows.integers.size else lifted


def newton_program(compiled: Compiled) -> SmoothProgram | None:
    """The model if it is smooth, or else its lifting."""
    program = compiled.derived(smooth_program)
    if program is not None and not compiled.derived(rounded_norms):
        return program
    lifted = compiled.structural(liftable)
    free = compiled.conditions.lower < compiled.conditions.upper
    return program if lifted is None or not free.any() else LiftedProgram(compiled, lifted)
