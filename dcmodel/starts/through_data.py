"""Starts for fits under nonconvex rows: at the data, or through it with rates at their pace.

A rate of one is far too high if time is in seconds. The states then jump to rest at once, and a
descent finds only a valley in which the rates grow without limit. From low ones it climbs safely.
"""

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.reductions.leaving_out import core_of
from dcmodel.reductions.lifting import newton_program
from dcmodel.reductions.naming import names_of
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.scaling.fit import Fit
from dcmodel.solvers.choice import Solver, first_solver
from dcmodel.sparse import padded
from dcmodel.terms.plain import singles

_SHARED = 20  # equalities that read an entry, from which it counts as a rate
_DATA = 5  # numbers. Fewer are rather the targets of a trajectory.
_FEW = 0.2  # the largest share of the unknowns that are rates
_SLOW = 0.5  # of the states' changes: what each rate may explain
_NEAR = 2.0  # the factor within which two effects count as alike
_ROUNDS = 30


def at_measurements(compiled: Compiled, x: Array) -> Array | None:
    """x with each entry at its one measurement, if most entries of every variable have one.

    From a random point, the rows would hold on to loops that the data does not have.
    """
    counts, places = np.zeros((2, x.size))
    for batch in compiled.graph.batches:
        if batch.operation.even and (compiled.g[batch.span] > 0).all():
            entry, slope, offset, _ = singles(batch, x.size)
            if np.count_nonzero(offset[read := slope != 0]):
                counts += np.bincount(entry[read], minlength=x.size)
                places[entry[read]] = -offset[read] / slope[read]
    if np.add.reduceat(np.where(counts == 1, 1, -1), compiled.layout.starts).min() <= 0:
        return None
    rows = compiled.conditions
    return np.where(counts == 1, places, x).clip(rows.lower, rows.upper)


def through_data(typed: Compiled, plain: Array, free: Array, jitter: Array) -> Array | None:
    """The plain point with its `free` entries moved, or None if the model is no such fit.

    Args:
        jitter: A share for each entry, by which a rate differs from those that are like it.
    """
    graph, rows = typed.graph, typed.conditions
    needed = graph.needed_by(np.flatnonzero(typed.g))
    residuals = [
        one.input
        for one in graph.batches
        if one.operation.even and needed[one.span].all() and np.count_nonzero(one.input.offset)
    ]
    if sum(np.count_nonzero(one.offset) for one in residuals) < _DATA:
        return None
    if typed.derived(first_solver) is not Solver.NEWTON:
        return None
    # Where a reduction is to spare Newton's method a dense Jacobian, this must not form it.
    reduced = typed.derived(names_of) or typed.derived(core_of)
    program = None if reduced else typed.derived(newton_program)
    if program is None or program.entries is None:
        return None
    equalities, columns = program.entries.jacobian_places
    readers = np.bincount(columns, program.equality[equalities], program.tape.n)[: graph.n]
    rates = free & (readers >= _SHARED)
    linked = np.count_nonzero(readers[~rates] > 1) >= _SHARED  # and not just named by one each
    if not (linked and 0 < np.count_nonzero(rates) <= _FEW * graph.n):
        return None
    # Without their curved terms, the equalities interpolate between the data.
    matrix, offset = rows.constraints
    flat = sp.csr_array(matrix * graph.affine_entries)
    flat.eliminate_zeros()
    laws, z = Rows(flat, offset).take(np.flatnonzero(rows.is_equality)), padded(plain, graph.size)
    placed, wanted = np.arange(graph.size) < graph.n, padded(free & ~rates, graph.size)
    Fit(graph, [*residuals, laws], laws.take(np.arange(0)), placed, wanted).solve(z)
    x = z[: graph.n].clip(rows.lower, rows.upper)
    with np.errstate(all="ignore"):
        return _Rates(program, rates, Rows(flat, offset)).paced(x, jitter)


class _Rates:
    """Each is scaled from the point of its box nearest to zero, or shifted if it is a logarithm."""

    def __init__(self, program: SmoothProgram, marks: Array, flat: Rows) -> None:
        self.program, self.marks, self.flat, typed = program, marks, flat, program.compiled
        self.box = typed.conditions.lower, typed.conditions.upper
        self.rest, self.exponents = (-typed.layout.origin).clip(*self.box), np.zeros(marks.size)
        for batch in typed.graph.batches:
            if batch.operation.exponential and batch.width == 1:
                entry, slope, _, ok = singles(batch, marks.size)
                self.exponents[entry[0, ok]] = slope[0, ok]
        self.exponents *= np.isinf(self.box[0]) | (self.box[0] < self.rest)
        lengths = sp.linalg.norm(flat.matrix, axis=1)
        self.weights = np.where(typed.conditions.is_equality & (lengths > 0), 1 / lengths, 0.0)

    def scaled(self, x: Array, factors: Array) -> Array:
        plain, shifted = self.rest + (x - self.rest) * factors, x + np.log(factors) / self.exponents
        return np.where(self.marks, np.where(self.exponents, shifted, plain), x).clip(*self.box)

    def effects(self, x: Array) -> Array:
        """In multiples of what it may explain, or zero for one that weakens the curved terms."""
        program, typed, entries = self.program, self.program.compiled, self.program.entries
        assert entries is not None
        forward, (rows, columns) = typed.tape.forward(x), entries.jacobian_places
        changes = self.weights * self.flat.at(forward.z)
        curved = self.weights * typed.conditions.constraints.at(forward.z) - changes
        weights, curved = (padded(v, program.rows.size)[rows] for v in (self.weights, curved))
        slopes = entries.jacobian(entries.slopes(program.inward(forward))) * weights
        squares, rises = (
            np.bincount(columns, slopes * v, x.size)[: x.size] for v in (slopes, curved)
        )
        levers = np.where(self.exponents, 1 / self.exponents, x - self.rest) * self.marks
        effects = np.sqrt(squares) * np.abs(levers) * (rises * levers > 0)
        return effects / (_SLOW * np.linalg.norm(changes))

    def paced(self, x: Array, jitter: Array) -> Array | None:
        """The strongest are slowed first, as a weaker one may only be their factor."""
        # The middle of a generous box says nothing.
        x = self.scaled(x, (1 + jitter) / np.maximum(np.abs(x - self.rest), 1.0))
        if 0 < (strongest := self.effects(x).max()) < 1:
            x = self.scaled(x, 1 / strongest)
        for _ in range(_ROUNDS):
            if not np.isfinite(effects := self.effects(x)).all():
                return None
            if effects.max() <= _NEAR:
                break
            x = self.scaled(x, np.where(effects > effects.max() / _NEAR, 1 / effects, 1.0))
        return x
