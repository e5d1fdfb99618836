"""A smooth program as a solver should see it: from the start, with all its scales near 1."""

import math
from typing import Any

import numpy as np

from dcmodel.algorithms.protocol import Tactic
from dcmodel.compiled.lengths import Scales
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.passes.entries import Entries, Places
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import NewtonSolution, judged
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.sparse import total
from dcmodel.terms.liftings import triangle

_NUDGE = 1e-4  # of the lengths, so that no symmetry holds the run on a saddle
_GAIN = 1e-5  # of the terms
_EQUILIBRATIONS = 8
_FLAT_ROW = 1e-2  # of its value: the least slope of a row that happens to be flat at the start


def nudge(size: int) -> Array:
    """A small move with no pattern, in lengths."""
    return _NUDGE * np.sin(np.arange(1, size + 1) ** 2)


def _congruent(sizes: Array, size: int) -> Array:
    """Units dᵢdⱼ for the entries of each packed matrix, as no others would keep its cone."""
    rows, columns, _ = triangle(size)
    matrices, units = np.zeros((len(sizes), size, size)), np.ones((len(sizes), size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = np.nan_to_num(sizes)
    for _ in range(_EQUILIBRATIONS):
        largest = (matrices / units[:, None]).max(axis=2) / units
        units *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return (units[:, rows] * units[:, columns]).ravel()


class SecondOrderProgram:
    """In the step u = (x − start) / lengths. It raises `FloatingPointError` outside its domain.

    Each row is scaled by its largest slope.
    """

    def __init__(
        self, program: SmoothProgram, start: Pass, entries: Entries, tactic: Tactic, scales: Scales
    ) -> None:
        self.program, self.free = program, program.free.nonzero()[0]
        self.poles = [batch.span for batch in program.tape.graph.batches if batch.operation.pole]
        self.sides = [start.z[span] > 0 for span in self.poles]
        self.start, self.lengths = start.z[: program.tape.n], scales.lengths
        self.box = program.lower, program.upper
        self.lower, self.upper = (
            ((end - self.start) / self.lengths)[self.free] for end in self.box
        )
        self.entries, self._at, self._slopes = entries, start, entries.slopes(start)
        slopes = np.abs(entries.gradient(self._slopes) * self.lengths)[self.free]
        self.unit = max(float(slopes.max()), scales.objective / slopes.size)
        self.base = float(program.cost.dot(start.z))
        self.terms = scales.objective / self.unit
        self._key, self._forward = np.zeros(self.free.size).tobytes(), start
        self.unit, self.emphasis = self.unit / tactic.emphasis, tactic.emphasis
        self.equality, self.jacobian_places = program.equality, entries.jacobian_places
        rows, columns = entries.jacobian_places
        slopes = np.abs(entries.jacobian(self._slopes)) * self.lengths[columns]
        steepest = self._changes(start, rows, slopes)
        self.row_units = np.where((steepest > 0) & np.isfinite(steepest), steepest, 1.0)
        for cones in program.cones:
            sizes = np.maximum(steepest, np.abs(program.values(start.z)))[cones.rows]
            self.row_units[cones.rows] = _congruent(sizes.reshape(cones.count, -1), cones.size)
        if (norms := program.norms) is not None:
            units = steepest[norms.rows].reshape(norms.count, -1).max(axis=1)
            self.row_units[norms.rows] = np.where(units > 0, units, 1.0).repeat(norms.size)
        self._for_gradient = self.lengths[self.free] / self.unit
        self._for_jacobian = self.lengths[columns] / self.row_units[rows]
        rows, columns = entries.hessian_places
        self._for_hessian = self.lengths[rows] * self.lengths[columns]

    def _changes(self, start: Pass, rows: Array, slopes: Array) -> Array:
        """Of each row over a length. Only a step shows that for one at its bottom, as u² at 0."""
        program = self.program
        values = program.values(start.z)
        steepest, least = np.zeros(values.size), _FLAT_ROW * np.abs(values)
        np.maximum.at(steepest, rows, slopes)
        if np.count_nonzero(flat := steepest < _FLAT_ROW * least):
            x = self.start + self.lengths * np.cos(np.arange(self.start.size) ** 2)
            moved = program.values(program.tape.forward(x.clip(*self.box)).z)
            steepest[flat] = np.fmin(np.abs(moved - values), np.abs(values))[flat]
        return np.maximum(steepest, least)

    def first(self) -> Array:
        return np.where((self.lower < -_NUDGE) & (self.upper > _NUDGE), nudge(self.free.size), 0.0)

    def first_miss(self) -> float:
        return misses(self.constraints(np.zeros(self.free.size)), self.equality).max(initial=0.0)

    def forward(self, u: Array) -> Pass:
        key = u.tobytes()
        if key != self._key:
            step = u
            if u.size < self.start.size:
                step = np.zeros(self.start.size)
                step[self.free] = u
            x = np.minimum(np.maximum(self.start + self.lengths * step, self.box[0]), self.box[1])
            forward = self.program.tape.forward(x)
            z = forward.z
            crossed = self.poles and any(
                ((z[span] > 0) != side).any() for span, side in zip(self.poles, self.sides)
            )
            if crossed or not math.isfinite(total(z)):
                raise FloatingPointError
            self._key, self._forward = key, forward
        return self._forward

    def scales_at(self, u: Array) -> Scales:
        """Those of the model there, in the units of this program."""
        lengths, terms = self.program.scales(self.forward(u))
        return Scales((lengths / self.lengths)[self.free], terms / self.unit)

    def objective(self, u: Array) -> float:
        return (self.value(u) - self.base) / self.unit

    def value(self, u: Array) -> float:
        """The objective in the model's own units, with none of its digits lost to the start's."""
        return float(self.program.cost.dot(self.forward(u).z))

    def is_gain(self, fall: float, u: Array) -> bool:
        """Whether that counts beside the objective's terms at u."""
        if fall <= _GAIN * np.abs(self.program.cost).dot(np.abs(self.forward(u).z)):
            return False
        return fall > _GAIN * self.program.scales(self.forward(u)).objective

    def slopes(self, u: Array) -> Any:
        forward = self.forward(u)
        if forward is not self._at:
            self._at, self._slopes = forward, self.entries.slopes(forward)
        return self._slopes

    def gradient(self, u: Array) -> Array:
        return self.entries.gradient(self.slopes(u))[self.free] * self._for_gradient

    def constraints(self, u: Array) -> Array:
        return self.program.values(self.forward(u).z) / self.row_units

    def jacobian(self, u: Array) -> Array:
        return self.entries.jacobian(self.slopes(u)) * self._for_jacobian

    def hessian(self, u: Array, objective: float, multipliers: Array) -> Array:
        weights = self.program.weights(objective / self.unit, multipliers / self.row_units)
        slopes = self.slopes(u)
        return self.entries.hessian(self._at, slopes, weights) * self._for_hessian

    def scaled_duals(self, duals: Array) -> Array:
        return duals * self.row_units / self.unit

    def judged(self, u: Array, y: Array, tol: float = 0.0, route: str = "") -> NewtonSolution:
        duals = y[: self.row_units.size] * self.unit / self.row_units
        return judged(self.program, self.forward(u), duals, tol, route)


class CappedProgram(SecondOrderProgram):
    """The same with one more row, which holds the objective under the tactic's ceiling."""

    def __init__(
        self, program: SmoothProgram, start: Pass, entries: Entries, tactic: Tactic, scales: Scales
    ) -> None:
        super().__init__(program, start, entries, tactic, scales)
        self.ceiling = (tactic.ceiling - self.base) / self.unit
        self.equality, (rows, columns) = np.append(self.equality, False), self.jacobian_places
        own = np.full(self.free.size, program.rows.size)
        self.jacobian_places = Places(np.append(rows, own), np.append(columns, self.free))

    def constraints(self, u: Array) -> Array:
        excess = (self.objective(u) - self.ceiling) / self.emphasis
        return np.concatenate([super().constraints(u), [excess]])

    def jacobian(self, u: Array) -> Array:
        return np.concatenate([super().jacobian(u), self.gradient(u) / self.emphasis])

    def hessian(self, u: Array, objective: float, multipliers: Array) -> Array:
        return super().hessian(u, objective + multipliers[-1] / self.emphasis, multipliers[:-1])


def second_order(
    program: SmoothProgram,
    start: Pass,
    tactic: Tactic,
    least: Array | float = 0.0,
    known: Scales | None = None,
) -> SecondOrderProgram:
    """For a program that has `entries`.

    Args:
        least: A floor for each length.
        known: The scales at the start, which it then need not find.
    """
    assert program.entries is not None
    floor = np.maximum(least, tactic.shortest * np.minimum(program.upper - program.lower, 1.0))
    lengths, size = known or program.scales(start, wary=True)
    capped = tactic.ceiling < math.inf and program.scalar_rows == program.rows.size
    return (CappedProgram if capped else SecondOrderProgram)(
        program, start, program.entries, tactic, Scales(np.maximum(lengths, floor), size)
    )
