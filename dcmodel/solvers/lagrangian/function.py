"""The augmented Lagrangian of the model as typed: envelopes for its kinks, and penalised rows."""

import copy
import math
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.operation import finite, is_root
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.counting import CountedProgram
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.lagrangian.continuation import Continuation, continuation_of
from dcmodel.solvers.lagrangian.envelopes import Envelope, KinkEnvelope, LogDetEnvelope, envelope_of
from dcmodel.solvers.lagrangian.quasi_newton import Sample
from dcmodel.solvers.lagrangian.sets import LowRank, Sparse, sets_of
from dcmodel.solvers.lagrangian.simplices import Simplices, simplices_of
from dcmodel.solvers.lagrangian.spheres import Spheres, spheres_of
from dcmodel.sparse import row_lengths
from dcmodel.terms.kinks import kink_of
from dcmodel.terms.plain import singles

_RELAXED = 1e4  # The factor. A larger one would lose the digits of the envelopes' inputs.
_ROUNDED = 1e-13  # of its terms: a prox that is zero


class Estimates(NamedTuple):
    """What one evaluation finds besides the gradient.

    Attributes:
        adjoint: The weight of each entry of z in the Lagrangian.
        slopes: Of each envelope, by the index of its batch.
        duals: The next multipliers of the rows, whose `values` these are.
    """

    forward: Pass
    adjoint: Array
    slopes: dict[int, Array]
    duals: Array
    values: Array


def held_up(program: SmoothProgram) -> Array:
    """Marks the entries of z that some constraint keeps from falling. A domain seldom does."""
    graph, rows = program.tape.graph, program.compiled.conditions
    stated = ~np.append(rows.convex_domain, rows.dc_domain)
    for one in sets_of(program).values():
        stated[one.rows] = False
    matrix, both = program.rows.take(np.flatnonzero(stated)).matrix, program.equality[stated]
    both, marks = both.repeat(row_lengths(matrix.indptr)), np.zeros((2, graph.size), dtype=bool)
    marks[0, matrix.indices[both | (matrix.data > 0)]] = True
    marks[1, matrix.indices[both | (matrix.data < 0)]] = True
    return graph.polarity(*marks)[1]


def _divisors(program: SmoothProgram) -> Array:
    """Marks those that the model gains from raising. An envelope could take them to zero."""
    marks = np.zeros(program.tape.size, dtype=bool)
    for batch in program.tape.graph.batches:
        if batch.operation.pole or (batch.operation.degree or 0) < 0:
            marks[batch.input.matrix.indices] = True
    return marks & ~added(program.compiled)[0] if marks.any() else marks


class Lagrangian:
    """A smooth function of x, for the present multipliers and penalties.

    Attributes:
        stiffness: The penalty ρ on each row.
        watched: The rows that count. The rest are left out until they are found violated.
        waived: The rows that do not count even then.
        cheap: The rows that count in any case.
        raised: Marks the entries of z that a row or a quotient keeps from falling.
        kept: The sets that need no penalty, as every point is projected on them.
    """

    def __init__(self, program: CountedProgram) -> None:
        self.program, self.tape = program, copy.copy(program.tape)
        self.objective, self.tape.steps = program.compiled.g, list(program.tape.steps)
        self.envelopes: dict[int, Envelope] = {}
        self.sets, self.raised = sets_of(program), held_up(program) | _divisors(program)
        smoothed = np.zeros(self.tape.size, dtype=bool)
        for index, batch in enumerate(self.tape.graph.batches):
            smoothed[batch.span] = over_kink = smoothed[batch.input.matrix.indices].any()
            nested = over_kink and is_root(batch.operation)
            if self.raised[batch.span].all() and not (index in self.sets or nested):
                continue  # A norm is smooth away from zero.
            envelope = self.sets.get(index) or envelope_of(batch, self.objective)
            smoothed[batch.span] |= envelope is not None
            if envelope := envelope or continuation_of(batch, self.objective, bool(over_kink)):
                reader, _, shape, span = self.tape.steps[index]
                self.envelopes[index] = envelope
                self.tape.steps[index] = reader, envelope, shape, span
        continued = {k: one for k, one in self.envelopes.items() if isinstance(one, Continuation)}
        self.roots = {index: one for index, one in continued.items() if one.cusps.any()}
        count = program.rows.size
        self.duals, self.stiffness = np.zeros(count), np.ones(count)
        spheres, taken = spheres_of(program), np.zeros(self.tape.n, dtype=bool)
        for some in spheres:
            taken[some.entries] = True
        self.simplices = simplices_of(program, taken)
        self.kept: list[Spheres | Simplices] = [*spheres, *self.simplices]
        self.waived, self.watched = np.zeros((2, count), dtype=bool)
        for one in self.kept:
            self.waived[one.rows] = True
        self.floor = np.where(program.equality, -np.inf, 0.0)
        self.poles = [batch.span for batch in self.tape.graph.batches if batch.operation.pole]
        self.sides: list[Array] = []
        self.evaluations, self.sizes = 0, np.abs(self.objective)
        costly = np.zeros(self.tape.size)
        for envelope in self.envelopes.values():
            costly[envelope.batch.span] = envelope.costly
        self.cheap = abs(program.rows.matrix) @ costly == 0

    def begin(self, exact: Pass, near: bool) -> None:
        """From subgradients if the run is to keep `near` this start, or else from softer slopes."""
        self.sides = [exact.z[span] > 0 for span in self.poles]
        for index, envelope in self.envelopes.items():
            envelope.begin(exact.inputs[index], near)
        # An equality that a start meets exactly is most likely an identity, such as a symmetry.
        values = self.program.values(finite(exact.z))
        self.cheap = np.where(self.program.equality, self.watched | (values != 0), self.cheap)
        self._watch(self.cheap | (~self.program.equality & (values >= 0)))

    def watch_violated(self, exact: Pass) -> bool:
        """Whether the point violates rows that were left out. They count from now on."""
        missed = misses(self.program.values(finite(exact.z)), self.program.equality) > 0
        missed &= ~(self.watched | self.waived)
        self.cheap |= missed & self.program.equality
        if missed.any():
            self._watch(self.watched | missed)
        return bool(missed.any())

    def blunted(self, exact: Pass) -> Pass:
        """With the inputs of the roots raised to their floors."""
        inputs = list(exact.inputs)
        for index, root in self.roots.items():
            inputs[index] = np.maximum(inputs[index], root.floors)
        return exact._replace(inputs=inputs)

    def pressed(self, estimates: Estimates) -> Array:
        """The curvature of each row's penalty."""
        return self.stiffness * (estimates.duals > self.floor) * self.watched

    def aim_at(self, cost: Array) -> None:
        """Let the objective have these weights on z."""
        self.objective = cost
        self._watch(self.watched)

    def uncapped(self) -> Array:
        """The objective's weights, without the kinks that it subtracts, sharp or rounded.

        A minimum of a loss and its cap leaves the loss, which is the one piece that adds terms.
        """
        compiled = self.program.compiled
        cost = compiled.g.copy()
        for batch in reversed(self.tape.graph.batches):
            if isinstance(batch.operation, Max) and (cost[batch.span] < 0).any():
                matrix = batch.input.matrix
                terms = (matrix.data < 0) & ~compiled.graph.affine_entries[matrix.indices]
                losses = np.bincount(entry_rows(matrix.indptr), terms, matrix.shape[0]) > 0
                losses = losses.reshape(batch.width, -1)
                weights = cost[batch.span].clip(max=0) * (losses.sum(axis=0) == 1)
                cost += (losses * weights).ravel() @ matrix
            if kink_of(batch.operation) is not None or isinstance(batch.operation, Huber):
                cost[batch.span] = cost[batch.span].clip(0)
        return cost

    def _twin(self) -> "Lagrangian":
        """A copy whose penalties and multipliers may be set without changing these."""
        twin = copy.copy(self)
        twin.tape, twin.envelopes = copy.copy(self.tape), {}
        twin.tape.steps = steps = list(self.tape.steps)
        for index, envelope in self.envelopes.items():
            twin.envelopes[index] = own = copy.copy(envelope)
            steps[index] = steps[index][0], own, *steps[index][2:]
        return twin

    def of_rows_alone(self) -> "Lagrangian":
        """Half the squared misses of the rows, where each that has a multiplier is an equality."""
        alone = self._twin()
        alone.aim_at(0 * self.cost)
        alone.duals, alone.floor = 0 * self.duals, np.where(self.duals > 0, -np.inf, self.floor)
        for index in self.sets:
            alone.envelopes[index].centre = 0 * self.envelopes[index].centre
        return alone

    def relaxed(self) -> "Lagrangian":
        """Nearly the plain Lagrangian, whose multipliers do not follow a small move of x."""
        plain = self._twin()
        plain.stiffness = self.stiffness / _RELAXED
        for envelope in plain.envelopes.values():
            if envelope.rounded and not isinstance(envelope, LogDetEnvelope):
                envelope.softness = _RELAXED * envelope.softness
        return plain

    def relax(self, relaxed: bool) -> bool:
        """Drop limits on ranks and nonzeros and straighten roots, or undo that. False if none."""
        limits = [one for one in self.sets.values() if isinstance(one, LowRank | Sparse)]
        watched = self.watched.copy()
        for one in limits:
            self.waived[one.rows], watched[one.rows] = relaxed, True
        for root in self.roots.values():
            root.even = relaxed
        self._watch(watched)
        return bool(limits or self.roots)

    def _watch(self, rows: Array) -> None:
        rows = rows & ~self.waived
        self.cost, self.watched, self.penalised = self.objective.copy(), rows, rows.copy()
        for one in self.sets.values():
            self.cost[one.batch.span], self.penalised[one.rows] = rows[one.rows], False
        read = self.cost != 0
        read[self.program.rows.take(np.flatnonzero(self.penalised)).matrix.indices] = True
        self.skipped = self.tape.graph.batches_beside(read)
        self.backwards = [i for i in self.program.backwards if i not in self.skipped]

    def __call__(self, x: Array) -> Sample:
        """It moves x onto the `kept` sets, in place."""
        self.evaluations += 1
        contacts = [one.project(x) for one in self.kept]
        forward = self.tape.forward(x, self.skipped)
        z, weights, duals = forward.z, self.cost, self.duals
        value, size, values = weights.dot(z), self.sizes.dot(np.abs(z)), duals
        if duals.size:
            values = self.program.values(z) * self.penalised
            duals = np.maximum(self.duals + self.stiffness * values, self.floor)
            duals = self.program.excused(duals)
            change = duals - self.duals
            value += values.dot(duals) - change.dot(change / self.stiffness) / 2
            weights = weights.copy()
            self.program.values.vjp(duals, weights)
        crossed = any(((z[span] > 0) != side).any() for span, side in zip(self.poles, self.sides))
        if crossed or not math.isfinite(value):
            return Sample(x, math.inf, 0 * x, size, None)
        adjoint = self.tape.adjoint(forward, weights, self.backwards)
        slopes = {index: one.slopes for index, one in self.envelopes.items()}
        gradient = adjoint[: x.size]
        if not math.isfinite(gradient.dot(gradient)):
            return Sample(x, math.inf, 0 * x, size, None)
        held = tuple(contact.resisting(gradient) for contact in contacts)
        estimates = Estimates(forward, adjoint, slopes, duals, values)
        return Sample(x, value, gradient, size, estimates, held)

    def recentre(self, estimates: Estimates, violations: Array, settled: bool) -> None:
        """Update the multipliers. The roots steepen only once all else has `settled`."""
        self.duals, resting = estimates.duals, np.full(self.tape.size, not settled)
        for index, envelope in self.envelopes.items():
            if index in self.skipped:
                continue
            u, slopes = estimates.forward.inputs[index], estimates.slopes[index]
            if isinstance(envelope, Continuation):
                envelope.follow(u, resting)
                continue
            envelope.recentre(u, slopes)
            if isinstance(envelope, KinkEnvelope):
                resting[envelope.batch.span] |= envelope.rests(slopes)
        rows = self.cheap | (self.duals > 0) | (violations > 0)
        for one in self.sets.values():
            rows[one.rows] |= one.centre.any(axis=0)
        if (rows != self.watched).any():
            self._watch(rows)

    def snapped(self, at: Sample) -> tuple[Array, Array]:
        """x, with each kink of single entries at its last prox, and which entries that holds.

        Those of a matrix come last, since any other change would spoil its rank.
        """
        x, held, (forward, adjoint, *_) = at.x.copy(), np.zeros(at.x.size, dtype=bool), at.memo
        for index, envelope in sorted(self.envelopes.items(), key=lambda item: item[1].costly):
            entry, slope, offset, ok = singles(envelope.batch, x.size)
            ok &= adjoint[envelope.batch.span] > 0
            if ok.any() and envelope.has_zeros:
                u = forward.inputs[index]
                prox = u - envelope.softness * envelope.shift
                prox[np.abs(prox) <= _ROUNDED * (np.abs(u) + envelope.softness)] = 0.0
                moved = ok & (slope != 0) & ((prox == 0) | envelope.costly)
                x[entry[moved]] = (prox - offset)[moved] / slope[moved] + 0.0
                held[entry[moved]] = not envelope.costly
        return x, held

    def multipliers(self, at: Sample) -> Multipliers:
        conditions, (_, adjoint, slopes, duals, _) = self.program.compiled.conditions, at.memo
        duals = duals.copy()
        for index, one in self.sets.items():
            duals[one.rows] = one.duals(slopes[index]) * self.watched[one.rows]
        for contact in at.contacts:
            duals[contact.owner.rows] = contact.duals
        convex, dc = np.split(self.program.stated_duals(duals), [conditions.equality.size])
        held = at.held(conditions.lower, conditions.upper)

        def of_input(entry: int) -> Array | None:
            for index, envelope in self.envelopes.items():
                if envelope.batch.start <= entry < envelope.batch.stop:
                    return adjoint[entry] * slopes[index][:, entry - envelope.batch.start]
            return None

        return Multipliers(convex, -at.gradient * held, dc, of_input)
