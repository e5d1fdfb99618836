"""Linear equalities on bounded unknowns, such as a simplex for each column. Steps keep to them too.

Under a penalty, a column that reaches a vertex stays there until its multiplier has caught up.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.terms.simplices import DisjointRows

_OFF_EDGE = 1e-12  # of the whole


class Simplices(DisjointRows):
    """Σ normal·x[entries] = levels over each `owner`, within bounds. No two share an entry.

    Attributes:
        rows: The constraints that say so.
        along: How each entry gives way to its row, in the metric of the steps.
    """

    def __init__(self, program: SmoothProgram, rows: Array) -> None:
        matrix, offset = program.rows.take(rows)
        super().__init__(matrix.data, matrix.indptr)
        self.rows, self.levels, self.entries = rows, -offset, matrix.indices
        self.lower, self.upper = program.lower[self.entries], program.upper[self.entries]
        self.along, self.weights = 1 / self.normal, self.normal**-2.0
        self.forces = np.zeros(rows.size)  # the last, which are a good guess at the next

    def keep_off(self, edges: Array) -> None:
        """Raise the floors of these entries, which rounding in their sums could put on them."""
        room = _OFF_EDGE * np.abs(self.levels[self.owner] / self.normal)
        self.lower = np.minimum(self.lower + room * np.isin(self.entries, edges), self.upper)

    def weigh(self, inverse: Array) -> None:
        """Take the diagonal of the steps' inverse Hessian as the metric."""
        self.weights = inverse[self.entries]
        self.along = self.weights * self.normal

    def project(self, x: Array) -> "Face":
        """In place."""
        own, _ = self.nearest(x[self.entries], self.lower, self.upper, self.levels, 0 * self.levels)
        x[self.entries] = own
        cone = np.where(own <= self.lower, 0.0, -np.inf), np.where(own >= self.upper, 0.0, np.inf)
        return Face(self, *cone, self.forces)

    def nearest(
        self, v: Array, lower: Array, upper: Array, levels: Array, theta: Array
    ) -> tuple[Array, Array]:
        """The projection of v, and its multipliers, from a guess at those."""

        def clipped(moved: Array) -> tuple[Array, Array]:
            x = np.minimum(np.maximum(moved, lower), upper)
            return x, x == moved

        return self.prox(clipped, v, self.along, levels, theta)[:2]


class Face(NamedTuple):
    """The bounds on a small step from a point, and the multipliers of the rows there."""

    owner: Simplices
    lower: Array
    upper: Array
    duals: Array

    def resisting(self, gradient: Array) -> "Face":
        """Takes out of the gradient, in place, what presses on the rows."""
        own = self.owner
        step = -own.weights * gradient[own.entries]
        step, own.forces = own.nearest(step, self.lower, self.upper, 0 * own.levels, own.forces)
        gradient[own.entries] += own.forces[own.owner] * own.normal
        held = (step == 0) & ((self.lower == 0) | (self.upper == 0))
        return Face(
            own, np.where(held, 0.0, self.lower), np.where(held, 0.0, self.upper), own.forces
        )

    def slide(self, direction: Array) -> None:
        """Turns a direction along the rows, in place."""
        own, zeros = self.owner, 0 * self.duals
        moves = direction[own.entries]
        direction[own.entries] = own.nearest(moves, self.lower, self.upper, zeros, zeros)[0]

    def settle(self, x: Array, held: Array | bool) -> None:
        """Puts a point nearby on the rows, in place. Entries on a bound or `held` stay there."""
        own, v = self.owner, x[self.owner.entries]
        still = np.broadcast_to(held, x.shape)[own.entries] | (v <= own.lower) | (v >= own.upper)
        lower, upper = np.where(still, v, own.lower), np.where(still, v, own.upper)
        x[own.entries] = own.nearest(v, lower, upper, own.levels, 0 * own.levels)[0]


def simplices_of(program: SmoothProgram, taken: Array) -> list[Simplices]:
    """Those that leave room within the bounds, and read no entry that is `taken` or in another."""
    n, lower, upper = program.tape.n, program.lower, program.upper
    rows = np.flatnonzero(program.equality)
    matrix, offset = program.rows.take(rows)
    owner, entry = entry_rows(matrix.indptr), matrix.indices.clip(max=n - 1)
    shared = (np.bincount(matrix.indices, minlength=n)[:n] > 1) | taken
    unfit = shared | (np.isinf(lower) & np.isinf(upper))
    faults = (matrix.indices >= n) | (matrix.data == 0) | unfit[entry]
    ends = np.sort([matrix.data * lower[entry], matrix.data * upper[entry]], axis=0)
    least, most, faulty = (np.bincount(owner, one, rows.size) for one in (*ends, faults))
    fits = (faulty == 0) & (least < -offset) & (-offset < most)
    return [Simplices(program, rows[fits])] if fits.any() else []
