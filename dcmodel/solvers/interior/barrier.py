"""The function that a centre minimises, and damped Newton steps on it."""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.records import Array
from dcmodel.solvers.interior.system import System

_LONGEST = 5.0  # a step, in the barriers' own norm
_ARMIJO = 0.1
_HALVINGS = 30
# Where the rows' curvature is not convex, the barriers' own counts 1 + δ times.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_RISE, _DAMPING_FALL = 1e-3, 1e30, 3.0, 4.0
_STIFFEST = 10.0  # Beyond this δ only the pull grows: what curves may lie outside their reach.
_AFTER_BACKTRACKING = 1e-2  # the least δ then


class Sample(NamedTuple):
    """A point with its rows c, their `room` θ − c, and the `gaps` of the bounds and scalar rows."""

    u: Array
    c: Array
    room: Array
    gaps: Array
    merit: float


class _Newton(NamedTuple):
    """A move, its change of the rows and of the merit, and its length in the barriers' norm."""

    move: Array
    change: Array
    rate: float
    reach: float


def _stiffness(damping: float) -> float:
    return 1 + min(damping, _STIFFEST)


class Barrier:
    """weight·f − Σ log(room) + Σ prox·u²/2 + estimates·c + ‖c‖²/2ρ, where the last are equalities.

    Attributes:
        shifts: One θ for each scalar row, and then for each cone. Each row has such an `owner`.
        degree: The number of logarithms. At a centre, degree/weight is the duality gap.
        y: The multipliers of the rows at the start of the last step, for a weight of 1.
    """

    def __init__(self, system: System) -> None:
        self.system, self.layout = system, system.layout
        layout, cones = system.layout, system.layout.cones
        self.equalities = np.flatnonzero(layout.equality)
        self.degree = (
            layout.bounds + layout.inequalities.size + sum(c.count * c.size for c in cones)
        )
        sizes = [np.full(cone.count, cone.weights.size) for cone in cones]
        counts = np.concatenate([np.ones(layout.scalar, dtype=np.intp), *sizes])
        self.owner = np.arange(counts.size).repeat(counts)
        self.identity = np.concatenate([~layout.equality, *(cone.identity for cone in cones)])
        self.shifts, self.prox = np.zeros(counts.size), np.zeros(layout.n)
        self.y, self.estimates = np.zeros(layout.m), np.zeros(self.equalities.size)
        self.weight, self.rho, self.damping = 0.0, 1.0, 0.0

    def tops(self, c: Array) -> Array:
        """What each shift must exceed."""
        layout = self.layout
        scalars = np.where(layout.equality, -1.0, c[: layout.scalar])
        return np.concatenate([scalars, *(-cone.least(-c[cone.rows]) for cone in layout.cones)])

    def conditioned_within(self, limit: float, c: Array, tops: Array) -> bool:
        """Whether no entry of a cone's room is so many times its least eigenvalue."""
        room, least = self.shifts[self.owner] * self.identity - c, (self.shifts - tops)[self.owner]
        return bool((np.abs(room) < limit * least)[self.layout.scalar :].all())

    def sample(self, u: Array) -> Sample | None:
        """None outside the bounds or a domain. Outside a row, the merit is infinite."""
        layout, bounds = self.layout, self.system.gaps(u)
        if not bounds.min(initial=1.0) > 0 or (values := self.system.values(u)) is None:
            return None
        f, c = values
        room, missed = self.shifts[self.owner] * self.identity - c, c[self.equalities]
        gaps = np.append(bounds, room[layout.inequalities])
        logs = np.log(gaps).sum() + sum(cone.log_det(room[cone.rows]) for cone in layout.cones)
        merit = self.weight * f - logs + (self.prox * u).dot(u) / 2
        merit += missed.dot(self.estimates + missed / (2 * self.rho))
        return Sample(u, c, room, gaps, float(merit) if merit < math.inf else math.inf)

    def step(self, at: Sample, rise: float) -> tuple[Sample, float]:
        """The next point, which is the same if none is lower, and the square of the decrement.

        Args:
            rise: The factor by which the weight has just grown. The step is then a tangent of the
                path of centres, where Newton's would be that many times too long.
        """
        if (newton := self._newton(at, rise)) is None:
            return at, math.inf
        longest = min(1 / _stiffness(self.damping) / rise, _LONGEST / max(newton.reach, 1.0))
        return self._search(at, newton, longest), abs(newton.rate)

    def certificate(self, u: Array) -> Array | None:
        """Multipliers that balance the objective's slope at u, if they lie inside their cones.

        A step without the rows' curvature gives them. Newton's own leave out what that adds.
        """
        at, damping = self.sample(u), self.damping
        newton = None if at is None else self._newton(at, 1.0, curved=False)
        self.damping = damping
        return self.y if newton is not None and newton.reach < 1 else None

    def _newton(self, at: Sample, rise: float, curved: bool = True) -> _Newton | None:
        system, layout, equal = self.system, self.layout, self.equalities
        if not system.differentiate(at.u):
            return None
        self.whitenings = [(cone, cone.whitening(at.room[cone.rows])) for cone in layout.cones]
        y, scale = np.zeros(layout.m), self.weight or 1.0
        y[layout.inequalities] = 1 / at.gaps[layout.bounds :]
        for cone, whitening in self.whitenings:
            y[cone.rows] = cone.inverse(whitening)
        slope = self.weight * system.gradient + system.backwards(y) + self.prox * at.u
        slope -= system.from_bounds(1 / at.gaps)
        y[equal] = scale / rise * self.y[equal]
        hessian = system.program.hessian(at.u, self.weight / rise, y)
        if not self._factorise(hessian * curved, at.gaps**2):
            return None
        misses, y[equal] = np.zeros(layout.m), 0.0
        misses[equal] = at.c[equal] + self.rho * self.estimates
        move, duals = self._solve(slope, misses)
        change = system.forwards(move)
        rate, forces = slope.dot(move) + change.dot(misses) / self.rho, self._forces(change)
        shares = np.append(move[layout.bounded], change[layout.inequalities]) / at.gaps
        reach = abs(forces.dot(change) + shares.dot(shares) + curved * (self.prox * move).dot(move))
        y[: layout.scalar] += duals
        self.y = (y + forces * (reach < 1)) / scale  # Further out, they might leave their cones.
        return _Newton(move, change, rate, math.sqrt(reach))

    def _factorise(self, hessian: Array, softness: Array) -> bool:
        """A shift of the diagonal would depend on the coordinates, and this damping does not."""
        bends = [cone.curvature(one, self.system.jacobian) for cone, one in self.whitenings]
        damping = self.damping / _DAMPING_FALL if self.damping > _LEAST_DAMPING / 10 else 0.0
        while damping < _MOST_DAMPING and math.isfinite(hessian.sum()):
            stiffness = _stiffness(damping)
            parts = np.concatenate([hessian / stiffness, *bends])
            pull = self.prox * (1 + damping) / stiffness
            if self.system.factorise(parts, softness, pull, self.rho, 0.0):
                self.damping = damping
                return True
            damping = max(_DAMPING_RISE * damping, _LEAST_DAMPING)
        return False

    def _solve(self, slope: Array, misses: Array) -> tuple[Array, Array]:
        step = self.system.factors.solve(-np.concatenate([slope, misses[: self.layout.scalar]]))
        return step[: self.layout.n], step[self.layout.n :]

    def _forces(self, change: Array) -> Array:
        """How the multipliers of the cones follow a change of their rows."""
        parts = (cone.weighted(one, change[cone.rows]) for cone, one in self.whitenings)
        return np.concatenate([np.zeros(self.layout.scalar), *parts])

    def _search(self, at: Sample, newton: _Newton, longest: float) -> Sample:
        move, change, rate, _ = newton
        rounding = ROUNDING * (abs(at.merit) + self.weight * self.system.program.terms)
        for halving in range(_HALVINGS if rate < 0 else 0):
            length = longest / 2**halving
            trial = self.sample(at.u + length * move)
            enough = at.merit + _ARMIJO * length * rate + rounding
            if trial is not None and not trial.merit <= enough:  # Bend it along the rows.
                errors = trial.c - at.c - length * change
                bend = self._solve(self.system.backwards(self._forces(errors)), errors)[0]
                trial = self.sample(trial.u + bend)
            if trial is not None and trial.merit <= enough:
                if halving > 1:
                    self.damping = max(2 * _DAMPING_FALL * self.damping, _AFTER_BACKTRACKING)
                return trial
        return at
