"""Long sums as unknowns of their own, each with a row that defines it, for Newton's method.

A curved function of a sum joins all its terms in the Hessian, and every row that reads a mean has
all its terms in the Jacobian. Once the sum has a name, only the row that defines it is long.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added, polarity
from dcmodel.evaluation.atoms.exponential import Exp, LogSumExp, NegLog
from dcmodel.evaluation.atoms.norms import Norm2, PNorm, SumSquares
from dcmodel.evaluation.atoms.powers import NegGeoMean, Power
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.evaluation.conditions import ConditionRows, RowKinds
from dcmodel.evaluation.context import Copy
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.graph import Batch, Graph, Rows, stack
from dcmodel.evaluation.lowering.builder import Builder
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.liftable import liftable_norms
from dcmodel.reductions.residual import NewtonSolution
from dcmodel.reductions.smooth import is_sharp
from dcmodel.scaling.groups import groups_of
from dcmodel.sparse import one_row
from dcmodel.subproblem.conic.program import picks

_WIDE = 128  # unknowns in one sum. Below that, a dense block costs less than the further rows.
_FEW = 0.25  # such sums for each unknown. More are dense data, which no name makes sparse.
_SHARED = 4  # readers of each output, from which that is worth a name
_LINKS = 10  # entries of a running sum for each unknown, at most
_JOINING = LogSumExp, Norm2, PNorm, NegGeoMean  # Their Hessians join all their inputs.


class _Choice(NamedTuple):
    """What gets names in one batch: these `inputs`, or else all its outputs.

    Attributes:
        side: 0 if each name equals its value. With 1 it lies above it, and with −1 below.
    """

    batch: Batch
    inputs: Array | None
    side: int

    def values(self, size: int) -> Rows:
        if self.inputs is None:
            return picks(np.arange(self.batch.start, self.batch.stop), size)
        return self.batch.input.take(self.inputs)


def shared_sums(compiled: Compiled) -> set[int]:
    """The batches with a few outputs that many others read, and that depend on many unknowns."""
    graph = compiled.graph
    readers = compiled.conditions.g, *(batch.input for batch in graph.batches)
    reads = np.bincount(np.concatenate([one.matrix.indices for one in readers]), None, graph.size)
    return {
        number
        for number, batch in enumerate(graph.batches)
        if batch.stop - batch.start <= _FEW * graph.n
        and reads[batch.span].mean() >= _SHARED
        and graph.reach[batch.span].max() >= _WIDE
    }


def _choices(typed: Compiled) -> Iterator[_Choice]:
    """A sum of kinks is named only by an inequality, as lifting needs them to count one way."""
    graph, rows, most = typed.graph, typed.conditions, _FEW * typed.graph.n
    rising, falling = polarity(typed, (rows.g, rows.kinds.equality))
    lifted, shared = np.greater(*added(typed)), typed.structural(shared_sums)
    reach, kinked = np.ones(graph.size), np.zeros(graph.size, dtype=bool)
    for number, batch in enumerate(graph.batches):
        operation, span = batch.operation, batch.span
        side = int(rising[span].any()) - int(falling[span].any())
        counts, over_kink = graph.reach_of(batch.input, reach), kinked[batch.input.matrix.indices]
        wide, sharp = np.flatnonzero(counts >= _WIDE), is_sharp(operation)
        kinked[span] = sharp or over_kink.any()
        if batch.is_batched and not (sharp or operation.linear) and 0 < wide.size <= most:
            grows = operation.even and side > 0 and np.all(typed.trends.get(number, 0) > 0)
            way = side * (operation.monotone or int(grows)) if kinked[span].any() else 0
            if way or not kinked[batch.input.take(wide).matrix.indices].any():
                counts[wide] = 1.0
                yield _Choice(batch, wide, way)
        reach[span] = operation.gathered(counts.reshape(batch.width, -1)).clip(max=graph.n)
        if sharp or isinstance(operation, Norm2):
            own = (lifted if sharp else typed.structural(liftable_norms))[span]
            reach[span], kinked[span] = np.where(own, 1.0, reach[span]), kinked[span] | own
        if not sharp and reach[span].max() >= _WIDE and (side or not kinked[span].any()):
            outputs, joins = batch.stop - batch.start, isinstance(operation, _JOINING)
            chain = isinstance(operation, CumSum) and not wide.size and outputs <= _LINKS * graph.n
            if chain or (outputs <= most and (joins or number in shared)):
                yield _Choice(batch, None, side if kinked[span].any() else max(side * joins, 0))
                reach[span], kinked[span] = 1.0, False


def _excess(builder: Builder, batch: Batch, u: Form, t: Form) -> Form:
    """Rows that are zero where t is the batch's value at u, and negative where t is above that."""
    operation, count = batch.operation, batch.count
    if isinstance(operation, Copy):
        return u - t
    if isinstance(operation, CumSum):
        steps = operation.differences(t.size)
        return u - Form(steps.indptr, t.col[steps.indices], steps.data, t.const)
    if isinstance(operation, LogSumExp):
        shares = builder.apply(Exp(), u - Form.stack([t] * batch.width), u.size)
        return shares.sum_rows(batch.width).shifted(-1.0)
    if isinstance(operation, Norm2):
        return builder.apply(SumSquares(), u, count) - builder.apply(SumSquares(), t, count)
    if isinstance(operation, PNorm):  # Below p = 1, it and its powers are negated.
        sign, power = (1.0 if operation.p > 1 else -1.0), Power(operation.p, False, operation.even)
        terms = builder.apply(power, u, u.size).sum_rows(batch.width)
        return terms - builder.apply(power, t.scaled(sign), count)
    if isinstance(operation, NegGeoMean):
        weights = np.repeat(np.array(operation.weights, dtype=float), count)
        terms = builder.apply(NegLog(), u, u.size).scaled(weights).sum_rows(batch.width)
        return terms - builder.apply(NegLog(), -t, count)
    return builder.apply(operation, u, count) - t


class Names:
    """The `compiled` model has the names after x, and their rows after the whole model's."""

    def __init__(self, whole: Compiled, choices: list[_Choice]) -> None:
        graph, stated, layout = whole.graph, whole.conditions, whole.layout
        parts = [one.values(graph.size) for one in choices]
        for part in parts:
            layout = layout.extended(part.size)
        self.whole, self.values = whole, stack(parts, graph.size)
        builder, self.places = Builder(layout.n), np.arange(graph.size)
        definitions, floors = self._rebuild(builder, choices)
        cost = self._form(Rows(one_row(whole.g), np.array([whole.constant])))
        g = Form.stack([self._form(stated.g), *definitions, *floors])
        drafts, renumber = builder.arrange([cost, g])
        size = drafts[-1].stop if drafts else layout.n

        def rows(form: Form) -> Rows:
            return Rows(form.matrix(renumber, size), np.array(form.const))

        batches = (
            Batch(operation, rows(u), width, u.size // width, start, stop)
            for operation, u, width, start, stop in drafts
        )
        graph, self.places = Graph(layout.n, size, tuple(batches)), renumber[self.places]
        equal = np.repeat([not one.side for one in choices], [part.size for part in parts])
        kinds = _with_definitions(stated.kinds, equal, g.size - stated.g.size)
        h = Rows.zeros(int(kinds.dc.sum()), size)
        conditions = ConditionRows(rows(g), h, kinds, stated.names, layout.n, stated.integers)
        model = groups_of(graph, conditions, layout), graph, rows(cost), Rows.zeros(1, size)
        cache = whole.cache.part("named")
        self.compiled = Compiled(layout, *model, conditions, whole.sense, True, cache)

    def _form(self, rows: Rows) -> Form:
        matrix = rows.matrix
        pointers = matrix.indptr.astype(np.intp)
        return Form(pointers, self.places[matrix.indices], matrix.data, rows.offset)

    def _rebuild(self, builder: Builder, choices: list[_Choice]) -> tuple[list[Form], list[Form]]:
        """Give the builder every batch. Returns the rows that define names, and those of signs."""
        definitions, floors, first = [], [], self.whole.graph.n
        for batch in self.whole.graph.batches:
            u, operation, value = self._form(batch.input), batch.operation, None
            for _, inputs, side in (one for one in choices if one.batch is batch):
                t = Form.entries(first, batch.stop - batch.start if inputs is None else inputs.size)
                first += t.size
                if inputs is None:
                    excess, value = _excess(builder, batch, u, t), t
                    norm = isinstance(operation, Norm2 | PNorm | NegGeoMean)
                    sign = (1.0 if operation.even else -1.0) if norm else 0.0
                else:
                    excess, order = u.take(inputs) - t, np.arange(u.size)
                    order[inputs] = u.size + np.arange(t.size)
                    u = Form.stack([u, t]).take(order)
                    sign = float(isinstance(operation, Power) and not operation.even)
                definitions.append(-excess if side < 0 else excess)
                floors += [t.scaled(-sign)] if sign else []  # No step may leave a domain.
            self.places[batch.span] = (value or builder.apply(operation, u, batch.count)).col
        return definitions, floors

    def inward(self, forward: Pass) -> Pass:
        x = forward.z[: self.whole.graph.n]
        return self.compiled.tape.forward(np.append(x, self.values.at(forward.z)))

    def in_whole(self, forward: Pass) -> Pass:
        return self.whole.tape.forward(forward.z[: self.whole.graph.n])

    def outward(self, found: NewtonSolution) -> NewtonSolution:
        stated, own, n = self.whole.conditions, found.multipliers, self.whole.graph.n
        duals = self.compiled.conditions.duals(own)
        multipliers = Multipliers(
            duals[stated.convex_rows],
            own.bounds[:n],
            duals[stated.dc_rows],
            lambda entry: own.of_input(int(self.places[entry])),
        )
        forward, snapped = self.in_whole(found.forward), [x[:n] for x in found.snapped]
        # At the tip of a norm, a row that is all but met can leave its name far from its value.
        off = self.whole.phi(forward.z)[0] - self.compiled.phi(found.forward.z)[0]
        residual = found.residual + math.sqrt(max(off, 0.0) / found.nearby.scales.objective)
        residual = math.inf if math.isnan(residual) else residual
        return found._replace(
            forward=forward, multipliers=multipliers, snapped=snapped, residual=residual
        )


def _with_definitions(kinds: RowKinds, equal: Array, count: int) -> RowKinds:
    """With so many more rows: first the definitions, which may be equalities, and then bounds."""
    defining, none = np.arange(count) < equal.size, np.zeros(count, dtype=bool)
    more = RowKinds(
        condition=np.zeros(count, np.intp),
        equality=defining & np.resize(equal, count),
        domain=none,
        dc=defining,
        twin=np.full(count, -1),
    )
    return RowKinds(*map(np.append, kinds, more))


def names_of(typed: Compiled) -> Names | None:
    """A user's function gets none, as it is never to be called outside its inputs' range."""
    if typed.graph.n < _WIDE or typed.graph.opaque or typed.graph.reach.max() < _WIDE:
        return None
    return Names(typed, choices) if (choices := list(_choices(typed))) else None
