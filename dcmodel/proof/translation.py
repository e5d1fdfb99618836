"""The model as typed, in SCIP's terms. It is always a relaxation, and usually an exact one."""

import math

import numpy as np

from dcmodel.compiled.cardinality import cardinalities
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import polarity
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.formulation import REACH, WIDEST, Formulation, Polynomial, Terms, Value, total
from dcmodel.proof.intervals import all_rows, defining_rows, sizes_in
from dcmodel.proof.obstacles import variables_behind
from dcmodel.proof.primitives import BIG_M, Primitives, Term, constant, covering, share
from dcmodel.proof.rules import Instance, OutOfRange, output_of
from dcmodel.records import Array
from dcmodel.reductions.counting import counting_rows
from dcmodel.sparse import one_row


class Translation:
    """Builds the formulation, at the scale of x if there is one.

    An operation that SCIP lacks, or whose range it cannot be trusted with, is left free within the
    box.

    Args:
        wary: Without it no range counts as too wide, and SCIP's bounds are not to be believed.

    Attributes:
        objective: In multiples of `unit`, and without terms that add at most `lost` of those.
    """

    def __init__(self, compiled: Compiled, box: Box, x: Array | None, wary: bool = True) -> None:
        self.compiled, self.box, self.form = compiled, box, Formulation()
        self.build, self.sizes = Primitives(self.form, wary), sizes_in(compiled, box, x)
        self.unknown: set[str] = set()
        self.too_wide: set[str] = set()
        everything = np.ones(compiled.graph.size, dtype=bool)
        whole = set(compiled.layout.integers.tolist())
        for j in variables_behind(compiled, everything, everything):
            reach = max(-box.low[j], box.high[j])
            self.sizes[j] = covering(self.sizes[j], reach)
            if REACH < reach < math.inf:  # Only a continuous variable can be scaled.
                whole.discard(j)
        self.z = [self._entry(j, "I" if j in whole else "C") for j in range(compiled.graph.n)]
        rows, equality = all_rows(compiled)
        stated = self._without_cardinalities(rows.size)
        counts = counting_rows(compiled)
        stated = np.setdiff1d(stated, [count.row for count in counts])
        rows, equality = rows.take(stated), equality[stated]
        counted = [(count.misses, np.zeros(count.misses.size, dtype=bool)) for count in counts]
        self.rising, self.falling = polarity(compiled, (rows, equality), *counted)
        for batch in compiled.graph.batches:
            if batch.operation.linear:
                self.z += self._sums(compiled.derived(defining_rows)[batch.start])
            else:
                self.z += self._outputs(batch)
        for row, equal in zip(self._sums(rows), equality):
            self.form.require(row, equal)
        for count in counts:
            self._all_but(count.most, self._terms(count.misses))
        self.objective, self.unit, self.lost = self._objective()

    @property
    def remarks(self) -> tuple[str, ...]:
        reasons = {
            "SCIP has no form for the operation {}.": self.unknown,
            "SCIP was not given the operation {}, whose range has no end or a pole.": self.too_wide,
        }
        return tuple(text.format(", ".join(sorted(of))) for text, of in reasons.items() if of)

    def session(self, options: dict, cutoff: float) -> tuple:
        """The arguments of a `worker.Session`."""
        return self.form.nodes, self.form.rows, self.form.choices, self.objective, options, cutoff

    def inward(self, x: Array) -> list[float]:
        """The values of SCIP's variables at one of our points."""
        z = self.compiled.tape.forward(x).z
        return [float((one.value(z) - one.origin) / one.unit) for one in self.form.unknowns]

    def outward(self, point: list[float]) -> Array:
        unknowns = self.form.unknowns[: self.compiled.graph.n]
        return np.array([one.origin + one.unit * value for one, value in zip(unknowns, point)])

    def _objective(self) -> tuple[Terms, float, float]:
        compiled, form = self.compiled, self.form
        row = Rows(one_row(compiled.g), np.zeros(1))
        (objective,) = self._sums(row)
        terms, unit, lost = form.scaled(objective)
        offsets = (terms.pop((), 0.0), compiled.constant / unit)
        if not form.is_linear(objective):
            level = form.variable(
                -math.inf, math.inf, 1.0, lambda z: compiled.phi(z)[0] / unit - offsets[0]
            )
            form.rows.append(((Polynomial(terms) - level).terms, -math.inf, 0.0))
            terms = level.terms
        # SCIP may call a model infeasible if an output that was left free makes it unbounded.
        hopeless = self.remarks and self.box.of(row).low[0] == -math.inf
        if hopeless or not abs(sum(offsets)) < WIDEST**2:
            return {}, unit, math.inf
        return {**terms, (): sum(offsets)}, unit, lost

    def _without_cardinalities(self, count: int) -> Array:
        """State the limits on nonzeros, and give the rows that are left."""
        stated, form = np.ones(count, dtype=bool), self.form
        for limit in cardinalities(self.compiled):
            if len(limit.entries) > 1:
                continue
            terms = [
                Term(self.z[j] - at, self.box.low[j] - at, self.box.high[j] - at, _less(j, at))
                for j, at in zip(limit.entries[0].tolist(), limit.zeros[0].tolist())
            ]
            if all(term.reach <= BIG_M * form.size(term.expression) for term in terms):
                used = []
                for term in terms:
                    used.append(form.variable(0, 1, 1, lambda z, u=term: u.value(z) != 0, "B"))  # type: ignore[misc]
                    form.require(term.expression - term.high * used[-1])
                    form.require(term.low * used[-1] - term.expression)
                form.require(total(used) - limit.most)
            else:
                self.build.at_most(terms, limit.most)
            stated[self.compiled.conditions.equality.size + limit.row] = False
        return np.flatnonzero(stated)

    def _entry(self, entry: int, kind: str = "C") -> Polynomial:
        low, high, size = (float(part[entry]) for part in (*self.box, self.sizes))
        if entry >= self.compiled.graph.n:
            return self.build.unknown(low, high, size, _less(entry, 0.0)).expression
        return self.form.variable(low, high, size, _less(entry, 0.0), kind)

    def _sums(self, rows: Rows) -> list[Polynomial]:
        matrix, sums = rows.matrix, []
        for first, stop, offset in zip(matrix.indptr, matrix.indptr[1:], rows.offset.tolist()):
            terms = zip(matrix.data[first:stop].tolist(), matrix.indices[first:stop].tolist())
            sums.append(total([*(self.z[j] * weight for weight, j in terms), offset]))
        return sums

    def _terms(self, rows: Rows) -> list[Term]:
        matrix, offset = rows

        def value(row: int) -> Value:
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            return lambda z: matrix.data[span].dot(z[matrix.indices[span]]) + offset[row]

        ranges = zip(self._sums(rows), *(end.tolist() for end in self.box.of(rows)))
        return [Term(u, low, high, value(row)) for row, (u, low, high) in enumerate(ranges)]

    def _all_but(self, most: int, misses: list[Term]) -> None:
        """Each holds, or else its binary is 1."""
        failing = []
        for place, miss in enumerate(misses):
            out = share(misses, place, most)
            failing.append(self.form.variable(0, 1, 1, out, "B"))
            if miss.high <= BIG_M * self.form.size(miss.expression):
                self.form.require(miss.expression - max(miss.high, 0.0) * failing[-1])
            else:
                excess = self.build.largest([miss, constant(0.0)], exact=False)
                holds = Term(1 - failing[-1], 0.0, 1.0, lambda z, out=out: 1 - out(z))  # type: ignore[misc]
                self.build.at_most([excess, holds], 1)
        self.form.require(total(failing) - most)

    def _outputs(self, batch: Batch) -> list[Polynomial]:
        inputs = self._terms(batch.input)
        return [self._output(batch, inputs, entry) for entry in range(batch.start, batch.stop)]

    def _output(self, batch: Batch, inputs: list[Term], entry: int) -> Polynomial:
        if not (self.rising[entry] or self.falling[entry]):
            return Polynomial({})
        operation, output = batch.operation, None
        low, high, size = (float(part[entry]) for part in (*self.box, self.sizes))
        u, exact = inputs[entry - batch.start :: batch.count], bool(self.falling[entry])
        instance = Instance(operation, u, low, high, size, _less(entry, 0.0), exact)
        missing = self.unknown
        try:
            if batch.is_batched:
                output = output_of(self.build, instance)
        except OutOfRange:
            missing = self.too_wide
        if output is None:
            missing.add(getattr(operation, "name", type(operation).__name__))
        return self._entry(entry) if output is None else output


def _less(entry: int, amount: float) -> Value:
    return lambda z: z[entry] - amount
