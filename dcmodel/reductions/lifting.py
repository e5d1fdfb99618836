"""Kinks as unknowns that lie above them, by rows and cones, so that the model is smooth.

That changes nothing where the model only gains from a lower value of the kink.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Norm2
from dcmodel.evaluation.graph import Batch, Graph, Rows, stack
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.reductions.liftable import is_steep_over, liftable, liftable_norms
from dcmodel.reductions.rounding import RoundedNorm, rounded_norms, thresholds
from dcmodel.reductions.smooth import Cones, SmoothProgram, smooth_program
from dcmodel.scaling.steps import step_lengths
from dcmodel.sparse import absolute_times, csr, one_row, with_width
from dcmodel.terms.curvatures import entry_by_entry, twice_differentiable
from dcmodel.terms.liftings import Lifting, lifting_of, with_gap
from dcmodel.terms.plain import singles

_ON_KINK = (1e-5, 1e-6, 1e-7)  # of an entry's length, by which an interior method misses a zero
_NARROW = 8  # entries of a norm. A cone of more would fill in Newton's matrix.
_MANY_NORMS = 10  # Fewer are quicker as rows, which also suit Uno and a ceiling.
_SHARES = 100.0  # times its even share of the objective's size: the longest length of a kink
_BLUNT = 1e-4  # of the size of its input, by which a root is shifted


class _Kinks(NamedTuple):
    """The lifted instances of one batch, and their further unknowns, as (number, instances)."""

    batch: Batch
    number: int
    instances: Array
    lifting: Lifting
    further: Array

    @property
    def entries(self) -> Array:
        return self.batch.start + self.instances

    def arguments(self, size: int) -> Rows:
        """All the u, all the t, and then the further unknowns."""
        u = self.batch.input.take(self.batch.rows_of(self.instances))
        own = np.append(self.entries, self.further)
        picks = csr(np.ones(own.size), own, np.arange(own.size + 1), (own.size, size))
        return stack([u, Rows(picks, np.zeros(own.size))], size)

    def rows(self, block: sp.csr_array, size: int) -> Rows:
        """Those of one block of the lifting, instance by instance."""
        arguments, count = self.arguments(size), self.instances.size
        matrix, offset = arguments.take(np.arange(arguments.size).reshape(-1, count).T.ravel())
        each = sp.kron(sp.eye_array(count), block, format="csr")
        return Rows(sp.csr_array(each @ matrix), each @ offset)


def _cone_size(graph: Graph, lifted: Array) -> int:
    """That which holds each narrow norm, or 0 if there are matrices, whose method takes none."""
    batches = [one for one in graph.batches if lifted[one.span].any()]
    if any(hasattr(one.operation, "rows") for one in batches):
        return 0
    narrow = [one for one in batches if isinstance(one.operation, Norm2) and one.width <= _NARROW]
    many = sum(np.count_nonzero(lifted[one.span]) for one in narrow) >= _MANY_NORMS
    return max(one.width for one in narrow) + 1 if many else 0


def _kinks(graph: Graph, lifted: Array, priced: Array, cone: int) -> Iterator[_Kinks]:
    first = graph.size
    for number, batch in enumerate(graph.batches):
        if (instances := np.flatnonzero(lifted[batch.span])).size:
            make = with_gap if priced[batch.span].any() else lifting_of
            lifting = make(batch.operation, batch.width, cone)
            count = (lifting.blocks[0].matrix.shape[1] - batch.width - 1) * instances.size
            further = np.arange(first, first := first + count).reshape(-1, instances.size)
            yield _Kinks(batch, number, instances, lifting, further)


class LiftedProgram(SmoothProgram):
    """Its unknowns are x, the `lifted` entries of z, and any more that their liftings have.

    The model's own rows come first, and the cones last.

    Args:
        prices: Of the gap between an unknown and its kink, where the model might gain from one.
        ties: Equalities among the kinks, over the model's z.
    """

    def __init__(
        self,
        compiled: Compiled,
        lifted: Array,
        prices: Array | None = None,
        ties: Sequence[Rows] = (),
    ) -> None:
        super().__init__(compiled, False)
        graph, prices = compiled.graph, np.zeros(lifted.size) if prices is None else prices
        cone = _cone_size(graph, lifted)
        self.kinks = list(_kinks(graph, lifted, prices > 0, cone))
        further = sum(one.further.size for one in self.kinks)
        self.lifted, kind = np.flatnonzero(lifted), np.where(lifted, 1, 3)
        kind[: graph.n], size = 0, graph.size + further
        kind = np.append(kind, np.full(further, 2))
        curved, gaps = [one for one in self.kinks if one.lifting.curved], np.zeros(size)
        for one in curved:
            kind[one.further], gaps[one.further[-1]] = 4, prices[one.entries]
        self.roots: list[tuple[Batch, Array]] = []  # each with its shift
        self.floors = [one.entries for one in curved if one.lifting.apex]
        self.order = np.argsort(kind, kind="stable")
        self.places, count = np.argsort(self.order), int(np.isin(kind, (1, 2)).sum())
        batches = (
            *self._others(lifted, graph.n + count),
            *(b for one in curved for b in self._curved(one)),
        )
        self.tape = Tape(Graph(graph.n + count, size, batches))
        self.prices = gaps[self.order]
        self.cost = np.append(compiled.g, np.zeros(further))[self.order] + self.prices
        self.free = np.append(self.free, np.ones(count, dtype=bool))
        self.lower = np.append(self.lower, np.full(count, -np.inf))
        self.upper = np.append(self.upper, np.full(count, np.inf))
        for entries in self.floors:
            self.lower[self.places[entries]], self.has_apex = 0.0, True
        self.rows = stack([self._capped(lifted), *ties], size)
        self.equality = np.append(self.equality, np.ones(self.rows.size - self.equality.size, bool))
        self.rows = self._moved(stack([self.rows, *self._pieces()], size))
        self.values = Map(self.rows)
        if cone:
            rows = slice(self.scalar_rows, self.rows.size)
            self.norms, self.cones = Cones(rows, (rows.stop - rows.start) // cone, cone), []
        self.equality = np.append(
            self.equality, np.zeros(self.rows.size - self.equality.size, bool)
        )
        self.backwards = list(reversed(range(len(self.tape.steps))))

    def _others(self, lifted: Array, start: int) -> Iterator[Batch]:
        rounded = self.compiled.derived(rounded_norms)
        for number, batch in enumerate(map(entry_by_entry, self.compiled.graph.batches)):
            left = np.flatnonzero(~lifted[batch.span])
            if is_steep_over(batch, lifted):
                batch = self._blunted(batch, lifted)
            if 0 < left.size < batch.stop - batch.start:
                batch = replace(batch, input=batch.input.take(batch.rows_of(left)), count=left.size)
            if left.size:
                whole = rounded.get(number)
                operation = RoundedNorm(whole.radii[left]) if whole else twice_differentiable(batch)
                assert operation is not None
                yield replace(
                    batch,
                    operation=operation,
                    input=self._moved(batch.input),
                    start=start,
                    stop=start + left.size,
                )
                start += left.size

    def _blunted(self, root: Batch, lifted: Array) -> Batch:
        """A root has no slope where its kink is zero, so it begins a little before that."""
        (matrix, offset), compiled = root.input, self.compiled
        self.floors.append(matrix.indices[lifted[matrix.indices]])
        sizes = absolute_times(matrix, lifted * compiled.typical(compiled.units.natural))
        self.roots.append((root, _BLUNT * sizes))
        return replace(root, input=Rows(matrix, offset + _BLUNT * sizes))

    def _curved(self, one: _Kinks) -> Iterator[Batch]:
        width, count = one.batch.width + 1, one.instances.size
        u = self._moved(one.arguments(self.order.size).take(np.arange(width * count)))
        for operation, start in zip(one.lifting.curved, self.places[one.further[:, 0]].tolist()):
            yield Batch(operation, u, width, count, start, start + count)

    def _capped(self, lifted: Array) -> Rows:
        """The model's rows. One that only caps a kink, which nothing else reads, sets its t."""
        (matrix, offset), (rows, entries, levels) = self.rows, self.compiled.derived(thresholds)
        single = lifted[entries] & ~self.equality[rows] & (np.bincount(entries)[entries] == 1)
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
        for place, ((block, size), one) in enumerate(sorted(blocks, key=lambda pair: pair[0].size)):
            read = one.batch, one.instances, one.further, self.order.size, block
            rows = self.kept.get(
                ("pieces", place), partial(one.rows, block, self.order.size), *read
            )
            span = slice(first, first := first + rows.size)
            self.spans.append((one, block, span))
            self.cones += [Cones(span, one.instances.size, size)] * bool(size)
            yield rows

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
        unknowns = np.concatenate(
            [forward.z[: self.compiled.graph.n], forward.z[self.lifted], *further]
        )
        return self.tape.forward(unknowns.clip(self.lower, self.upper))

    def outward(self, forward: Pass) -> Pass:
        return self.compiled.tape.forward(forward.z[: self.compiled.graph.n])

    def scales(self, forward: Pass, wary: bool = False) -> Scales:
        """A kink at zero would make every length tiny, but it no longer limits any step."""
        own = self.outward(forward)
        lengths, size = super().scales(own, wary)
        if not self.kinks:
            return Scales(lengths, size)
        heights = np.abs(own.z)
        curved = [
            one.batch.span
            for one in self.kinks
            if one.lifting.curved or isinstance(one.batch.operation, Norm2)
        ]
        if curved:  # At its apex, only a step shows how high a cone may be.
            n = lengths.size
            x = own.z[:n] + lengths * np.cos(np.arange(n) ** 2) / 2
            nearby = self.compiled.tape.forward(x.clip(self.lower[:n], self.upper[:n])).z
            for span in curved:
                heights[span] = np.maximum(heights[span], np.nan_to_num(nearby[span], posinf=0))
        sizes = np.concatenate([lengths, heights[self.lifted]])
        sizes = np.append(sizes, np.abs(forward.z[sizes.size : self.tape.n]))
        cost = Rows(one_row(self.cost), -np.array([self.cost.dot(forward.z)]))
        sums = stack([cost, self.rows], self.tape.size)
        floors = np.append(size, np.zeros(self.rows.size))
        found = step_lengths(self.tape.graph, forward.z, sums, sizes, floors)
        # A fine difference moves far more than its entries, but no kink need outgrow the objective.
        places = self.places[self.lifted]
        if (costly := places[self.cost[places] > 0]).size:
            share = _SHARES * size / costly.size
            found[costly] = np.minimum(found[costly], share / self.cost[costly])
        found = np.minimum(np.maximum(found, sizes), self.upper - self.lower)
        return Scales(np.where(found > 0, found, 1.0), size)

    def multipliers(
        self, forward: Pass, duals: Array, gradient: Array, bounds: Array
    ) -> Multipliers:
        duals = duals.copy()
        duals[self.caps] -= gradient[self.capped] / self.cap_slopes

        def of_input(entry: int) -> Array | None:
            total = None
            for one, block, span in self.spans:
                for place in np.flatnonzero(one.entries == entry):
                    own = duals[span].reshape(one.instances.size, -1)[place] @ block
                    if one.lifting.apex:
                        own = own[one.batch.width + 1] * self._cone_slopes(one, forward)[:, place]
                    total = own[: one.batch.width] + (0.0 if total is None else total)
            return total

        return super().multipliers(forward, duals, gradient, bounds)._replace(of_input=of_input)

    def _cone_slopes(self, one: _Kinks, forward: Pass) -> Array:
        cone = next(self._curved(one))
        u = cone.input.at(forward.z).reshape(cone.width, -1)
        return cone.operation.subgradient(u, forward.z[cone.span])

    def looseness(self, forward: Pass) -> float:
        total, z = abs(float(self.prices.dot(forward.z))), forward.z[self.places]
        for root, shift in self.roots:
            (matrix, offset), slope = root.input, root.operation.subgradient
            u = (matrix @ z[: matrix.shape[1]] + offset).clip(0)[None]
            errors = u * (slope(u, u) - slope(u + shift, u))
            total += float(np.abs(self.compiled.g[root.span] * errors).sum())
        return total

    def snapped(self, forward: Pass) -> list[Array]:
        """x of the model's own pass with the entries near a kink put on it, ever more warily."""
        x, kinks = forward.z[: self.compiled.graph.n], np.full(self.compiled.graph.n, np.inf)
        distance, lengths = np.full(x.size, np.inf), None
        for batch, _, instances, *_ in self.kinks:
            if isinstance(batch.operation, Abs | Norm2):
                entry, slope, offset, ok = singles(batch, x.size)
                if not (ok := instances[(ok & slope.all(axis=0))[instances]]).size:
                    continue
                lengths = scales_at(self.compiled, forward).lengths if lengths is None else lengths
                entry, kink = entry[:, ok], -offset[:, ok] / slope[:, ok] + 0.0
                away = np.broadcast_to(
                    (abs(kink - x[entry]) / lengths[entry]).max(axis=0), entry.shape
                )
                nearer = away < distance[entry]
                kinks[entry[nearer]], distance[entry[nearer]] = kink[nearer], away[nearer]
        if lengths is None:
            return []
        box = self.lower[: x.size], self.upper[: x.size]
        return [np.where(distance <= near, kinks, x).clip(*box) for near in _ON_KINK]


def newton_program(compiled: Compiled) -> SmoothProgram | None:
    """The model if it is smooth, or else its lifting."""
    program = compiled.derived(smooth_program)
    if program is not None and not any(
        isinstance(b.operation, Norm2) for b in compiled.graph.batches
    ):
        return program
    norms = compiled.structural(liftable_norms)
    rounded = compiled.derived(rounded_norms)
    if program is not None and not (rounded or norms.any()):
        return program
    lifted = compiled.structural(liftable)
    free = compiled.conditions.lower < compiled.conditions.upper
    return program if lifted is None or not free.any() else LiftedProgram(compiled, lifted | norms)
