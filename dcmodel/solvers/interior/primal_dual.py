"""Primal-dual Newton steps on the barrier problem, as μ falls to zero:

    minimise f(u) − μ·Σ log s + ŷ·r + ‖r‖² / 2ρ   subject to   c(u) + s = r.

At first r is held at zero. Where the steps jam against the bounds, or the constraints leave the
barrier no room, it is set free. That makes room, and bounds the multipliers, even if the rows
depend on each other. Then ρ falls and ŷ follows the multipliers, as in an augmented Lagrangian.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, largest
from dcmodel.records import Array
from dcmodel.solvers.interior.line_search import Filter
from dcmodel.solvers.interior.slacks import straight
from dcmodel.solvers.interior.system import End, System
from dcmodel.sparse import total

_CENTRED = 3.0  # times μ: the error at which it falls, to the lesser of 0.2μ and μ^1.5
_FALL, _POWER = 0.2, 1.5
_ENDGAME = 1e-4  # the μ from which Newton's steps are taken to converge quadratically
_LAST_FALL = 20.0  # A smaller one to the least μ is not worth an iteration.
_KEPT = 0.01  # of each gap and multiplier in one step, or μ if that is less
_SPARED = 0.2  # the same, at most, of a multiplier that cuts its step short
_USUAL = 100.0  # the mean multiplier, above which the dual errors count relative to it
_PLAUSIBLE, _FITTING_RHO = 1e3, 1e-8  # the largest first multiplier, and the ridge of their fit
_DRAG = 1e-2  # times μ: a price on each gap, so that the barrier pushes no entry to infinity
_MARGIN = 1e-2  # from the bounds at the start, or μ if that is less
_CORRECTIONS = 4
_NEARLY, _NEAR_STEPS = 1e3, 6  # times the accuracy, which will do after this many iterations there
_GAINING_STEPS = 30  # the same while they still lower the objective
# The shift that makes the Hessian convex along the rows.
_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-12, 1e20
_FIRST_GROWTH, _GROWTH, _DECAY = 100.0, 8.0, 1 / 3
_JAMMED, _JAMMED_STEPS = 0.05, 8  # a step's length, and how many in a row free r
_JAMMED_AGAIN = 2  # the same once r is free, and has only to take up the misses
_CRAMPED, _CRAMPED_SHIFT = 1e4, 1.0  # a gap's multiplier, and the shift that it makes necessary
_FIRST_RHO, _LEAST_RHO = 1e-2, 1e-12  # The first is relative to the violation over f's slope.
_RELAXED_MU = 0.1
_RHO_STEPS, _RHO_FALL = 15, 0.1  # It falls after this many at the latest, or at this share of r.
_STIFF, _STUCK, _STUCK_ROUNDS = 1e-5, 0.8, 3  # ρ over r, at which r must still fall to this share
_WINDOW, _GAIN = 40, 1e-2  # iterations without progress, and the share of the terms that is some


class Primal(NamedTuple):
    """A point, with the `misses` c + s − r, the sum of their moduli, and its barrier."""

    u: Array
    s: Array
    r: Array
    f: float
    c: Array
    misses: Array
    violation: float
    barrier: float


class Direction(NamedTuple):
    u: Array
    s: Array
    r: Array
    y: Array
    z: Array


class _Errors(NamedTuple):
    """The largest of each kind, and the extreme products of gap and multiplier.

    Attributes:
        size: The factor by which large multipliers excuse errors in their own terms.
    """

    dual: float
    missed: float
    relaxed: float
    lowest: float
    highest: float
    size: float


def _best_slack(level: float, shifted: Array) -> Array:
    """The s that minimises (shifted + s)² / 2 − level·log s."""
    wider = (np.abs(shifted) + np.sqrt(shifted**2 + 4 * level)) / 2
    return np.where(shifted > 0, level / wider, wider)


class _Watch:
    """Counts the iterations since μ or the violation last halved, or the merit clearly fell."""

    def __init__(self, terms: float) -> None:
        self.gain, self.idle = _GAIN * terms, 0
        self.mu = self.violation = self.merit = math.inf

    def is_idle(self, mu: float, violation: float, merit: float) -> bool:
        nearer = violation < self.violation / 2 and self.violation > mu
        lower = merit < self.merit - self.gain and violation <= 2 * self.violation + mu
        if mu < self.mu / 2 or nearer or lower:
            self.idle, self.mu, self.violation, self.merit = 0, mu, violation, merit
        self.idle += 1
        return self.idle > _WINDOW


class PrimalDual:
    """Implements `Method`.

    Args:
        far: The distance from the start, in lengths, at which it stops.
        duals: The multipliers of the rows at a solution nearby.
        fitted: Without those, fit them. The first step may then leave the basin of the start.
    """

    def __init__(
        self,
        system: System,
        mu: float,
        accuracy: float,
        far: float,
        duals: Array | None = None,
        fitted: bool = False,
    ) -> None:
        self.system, self.layout, self.far = system, system.layout, far
        self.mu, self.accuracy, self.least_mu = mu, accuracy, accuracy / (_CENTRED + 1)
        layout, margin, slacks = system.layout, min(mu, _MARGIN), system.slacks
        self.slacks, self.drags = slacks, _DRAG * slacks.identity
        u, f, c = system.inside(
            system.program.first() if duals is None else np.zeros(layout.n), margin
        )
        s = slacks.apply(lambda v: np.maximum(v, margin), -c[layout.inequalities])
        s = np.append(system.gaps(u), s)
        self.y, self.z = np.zeros(layout.m), slacks.apply(lambda v: np.minimum(mu / v, 1.0), s)
        if duals is not None and system.differentiate(u):
            self.y, slope = duals.copy(), system.gradient + system.backwards(duals)
            forces = np.append(layout.sides * slope[layout.bounded], duals[layout.inequalities])
            self.z = slacks.at_least(forces * (slacks.least(s) < math.sqrt(mu)), self.z)
        self.rho, self.estimates = 0.0, np.zeros(layout.m)
        self.at = self._primal(u, s, np.zeros(layout.m), f, c)
        self.filter = Filter(self.at.violation)
        self.drag = system.from_bounds(np.full(layout.bounds, _DRAG))
        self.shift = self.last_shift = 0.0
        self.was_nonconvex = False
        self.age = self.stuck = 0  # iterations at this ρ, and rounds in which r has not fallen
        self.last_r = math.inf
        if fitted and layout.equality.any() and system.differentiate(u):
            self._fit_multipliers()

    def _fit_multipliers(self) -> None:
        """By least squares. At zero they would hide the rows' curvature from the first step."""
        system, layout = self.system, self.layout
        flat = np.zeros(layout.structure.hessian.rows.size)
        if system.factorise(flat, np.ones(self.z.size), 1.0, _FITTING_RHO, 0.0):
            left = np.append(system.from_bounds(self.z) - self._slope(), np.zeros(layout.m))
            y = system.factors.solve(left)[layout.n :]
            self.y = y if largest(y) < _PLAUSIBLE else self.y

    @property
    def u(self) -> Array:
        return self.at.u

    def _primal(self, u: Array, s: Array, r: Array, f: float, c: Array) -> Primal:
        layout, misses = self.layout, c - r
        if layout.inequalities.size:
            misses[layout.inequalities] += s[layout.bounds :]
        barrier = float(self.drags.dot(s)) - self.slacks.log(s)
        return Primal(u, s, r, f, c, misses, total(misses), barrier)

    def _central(self, s: Array) -> Array:
        """The multipliers that the barrier gives these gaps."""
        return self.slacks.apply(lambda v: self.mu / v, s)

    def _merit(self, at: Primal) -> float:
        relaxing = float(at.r.dot(self.estimates + at.r / (2 * self.rho))) if self.rho else 0.0
        return at.f + self.mu * at.barrier + relaxing

    def iterations(self) -> Iterator[End | None]:
        system, program = self.system, self.system.program
        watch = _Watch(program.terms * min(program.emphasis, 1.0))
        jammed = near = 0
        resting, value = False, -math.inf
        while system.differentiate(self.u):
            slope, mu = self._slope(), self.mu
            errors = self._errors(slope)
            outside = errors.missed + errors.relaxed
            overall = max(errors.dual, outside, errors.highest / errors.size)
            nearly = overall <= _NEARLY * self.accuracy and outside <= _CENTRED * self.accuracy
            near = near + 1 if nearly else 0
            before, value = value, program.value(self.u)
            flat = overall <= self.accuracy or near >= _NEAR_STEPS
            # Along the soft modes of a stiff model, much is gained at next to no slope.
            if flat and (near >= _GAINING_STEPS or not program.is_gain(before - value, self.u)):
                yield End.SOLVED
            if largest(self.at.u) > self.far:
                yield End.FAR
            if watch.is_idle(self.mu, outside, self._merit(self.at)) and not self.stuck:
                break
            if (end := self._tighten(errors, resting)) is not None:
                yield end
            slope = slope if mu == self.mu else self._slope()
            if not self._factorise():
                break
            length = self._step(slope)
            resting = errors.missed <= _CENTRED * self.accuracy and not length
            jammed = jammed + 1 if length < _JAMMED and outside > _NEARLY * self.accuracy else 0
            patience = _JAMMED_AGAIN if self.rho else _JAMMED_STEPS
            if not resting and (not length or jammed >= patience or self._is_cramped()):
                self._relax()
                jammed = 0
            yield None
        yield End.STALLED

    def _is_cramped(self) -> bool:
        """Whether gaps that cannot open have multipliers so large as to bend the Hessian."""
        bent = self.shift >= _CRAMPED_SHIFT and self.layout.m and not self.rho
        return bool(bent and np.count_nonzero(self.z > _CRAMPED))

    def _slope(self) -> Array:
        """Of the Lagrangian, without the bounds. It also sets the inequalities' multipliers."""
        layout, system = self.layout, self.system
        if layout.inequalities.size:
            self.y[layout.inequalities] = (self.z - self.mu * self.drags)[layout.bounds :]
        return system.backwards(self.y, system.gradient + self.mu * self.drag)

    def _errors(self, slope: Array) -> _Errors:
        at, layout = self.at, self.layout
        duals = total(self.y) + total(self.z[: layout.bounds])
        size = max(1.0, duals / (_USUAL * max(1, layout.m + layout.bounds)))
        products = self.slacks.products(at.s, self.z)
        dual = largest(slope - self.system.from_bounds(self.z)) / size
        missed, relaxed = (
            largest(at.misses) if layout.m else 0.0,
            largest(at.r) if self.rho else 0.0,
        )
        if not products.size:
            return _Errors(dual, missed, relaxed, math.inf, 0.0, size)
        lowest, highest = products.item(products.argmin()), products.item(products.argmax())
        return _Errors(dual, missed, relaxed, lowest, highest, size)

    def _tighten(self, errors: _Errors, resting: bool) -> End | None:
        """Lower ρ and μ as far as the errors allow. If no step is possible, lower one anyway."""
        error, relaxed = max(errors.dual, errors.missed), errors.relaxed

        def off_centre() -> float:
            return max(error, max(errors.highest - self.mu, self.mu - errors.lowest) / errors.size)

        if self.rho:
            self.age += 1
            error = max(error, largest(self.rho * (self.y - self.estimates) - self.at.r))
            enough = max(_CENTRED * self.mu, _RHO_FALL * relaxed)
            if resting or self.age >= _RHO_STEPS or off_centre() <= enough:
                stiff = self.rho < _STIFF * relaxed and relaxed > _NEARLY * self.accuracy
                self.stuck = self.stuck + 1 if stiff and relaxed > _STUCK * self.last_r else 0
                if self.stuck >= _STUCK_ROUNDS:
                    return End.INFEASIBLE
                resting &= relaxed <= _CENTRED * self.mu or self.rho == _LEAST_RHO
                self.rho, self.estimates = max(_RHO_FALL * self.rho, _LEAST_RHO), self.y.copy()
                self.filter.pairs, self.last_r, self.age = [], relaxed, 0
            error = max(error, relaxed)
        if self.mu <= _ENDGAME and not self.rho and error <= self.mu ** (1 / _POWER):
            error = 0.0  # The next step will square it.
        while self.mu > self.least_mu and (resting or off_centre() <= _CENTRED * self.mu):
            mu = min(_FALL * self.mu, self.mu**_POWER)
            self.mu = mu if mu > _LAST_FALL * self.least_mu else self.least_mu
            self.filter.pairs, resting = [], False
        return End.STALLED if resting else None

    def _factorise(self) -> bool:
        """With the least shift, more or less, that gives a descent direction."""
        system, self.softness = self.system, self.slacks.softness(self.at.s, self.z)
        hessian = system.program.hessian(self.at.u, 1.0, self.y)
        if not math.isfinite(total(hessian)):
            return False
        # After a failure, the next matrix is unlikely to do without a shift.
        shift = _DECAY * self.shift if self.was_nonconvex else 0.0
        self.was_nonconvex = False
        while not system.factorise(
            hessian, self.softness, shift, max(self.rho, _LEAST_RHO), self.rho
        ):
            self.was_nonconvex = True
            if shift:
                shift *= _GROWTH if self.last_shift else _FIRST_GROWTH
            else:
                shift = (
                    max(_DECAY * self.last_shift, _LEAST_SHIFT) if self.last_shift else _FIRST_SHIFT
                )
            if shift > _LARGEST_SHIFT:
                return False
        self.shift, self.last_shift = shift, shift or self.last_shift
        return True

    def _direction(self, slope: Array, pull: Array, misses: Array) -> Direction:
        layout, bounds, softness = self.layout, self.layout.bounds, self.softness
        rows, lack, dr, turned = layout.inequalities, pull - self.z, self.at.r, self.slacks.turned
        right = np.concatenate([self.system.from_bounds(pull) - slope, -misses])
        if self.rho:
            right[layout.n :] += (dr := self.rho * (self.y - self.estimates) - dr)
        if rows.size:
            right, lack = turned(right), turned(lack)
            right[layout.n :][rows] -= softness[bounds:] * lack[bounds:]
        step = self.system.factors.solve(right)
        du, dy = step[: layout.n], step[layout.n :]
        ds = layout.sides * du[layout.bounded]
        dz = lack[:bounds] - ds / softness[:bounds]
        if rows.size:
            ds = np.concatenate([ds, softness[bounds:] * (lack[bounds:] - dy[rows])])
            ds, dy = turned(ds, back=True), turned(dy, back=True)
            dz = np.concatenate([dz, dy[rows]])
        return Direction(du, ds, dr + self.rho * dy if self.rho else dr, dy, dz)

    def _longest(self, positive: Array, move: Array, spared: float = 0.0) -> float:
        if not move.size:
            return 1.0
        fall = self.slacks.fall(positive, move)
        most = 1 - max(min(_KEPT, self.mu), spared * (1 - 1 / max(fall, 1.0)) ** 2)
        return most / max(fall, most)

    def _trial(self, step: Direction, length: float) -> Primal | None:
        at, rows = self.at, self.layout.inequalities
        u, s = straight(at.u, step.u, length), self.slacks.along(at.s, step.s, length)
        if (values := self.system.values(u)) is None:
            return None
        r = straight(at.r, step.r, length) if self.rho else at.r
        if rows.size:  # One that has more room than foreseen keeps it.
            self.slacks.widen(s[self.layout.bounds :], (r - values[1])[rows])
        return self._primal(u, s, r, *values)

    def _step(self, slope: Array) -> float:
        """Search along Newton's direction, and move. Gives the length, or 0 if nothing helps."""
        at, pull = self.at, self._central(self.at.s)
        step, merit = self._direction(slope, pull, at.misses), self._merit(at)
        rate = float(self.system.gradient.dot(step.u) + (self.mu * self.drags - pull).dot(step.s))
        rate += float(step.r.dot(self.estimates + at.r / self.rho)) if self.rho else 0.0
        if not math.isfinite(rate):
            return 0.0
        rounding = ROUNDING * max(abs(merit), self.system.program.terms)
        shortest = self.filter.begin(at.violation, merit, rate, _CENTRED * rounding)
        first = length = self._longest(at.s, step.s)
        while length >= shortest:
            trial, taken, share = self._trial(step, length), step, length
            misses, last = at.misses, math.inf
            for _ in range(1 + _CORRECTIONS):
                if trial is None:
                    break
                if self.filter.accepts(trial.violation, self._merit(trial), length):
                    self._move(trial, taken, share)
                    return share
                # If the rows' curvature spoilt the first try, aim off by as much.
                if (
                    length < first
                    or not at.violation <= trial.violation < (1 - _KEPT) * last
                    or not self.layout.m
                ):
                    break
                misses, last = share * misses + trial.misses, trial.violation
                taken = self._direction(slope, pull, misses)
                trial = self._trial(taken, share := self._longest(at.s, taken.s))
            length /= 2
        return 0.0

    def _move(self, to: Primal, step: Direction, length: float) -> None:
        # A multiplier that is all but wiped out would hide its bound from the next matrix.
        z = self.slacks.along(self.z, step.z, self._longest(self.z, step.z, _SPARED))
        self.z = self.slacks.near_centre(z, self.mu / to.s)
        self.at, self.y = to, straight(self.y, step.y, length)

    def _relax(self) -> None:
        """Let r take up all the misses, with each slack where the merit is least."""
        layout, (u, s, _, f, c, misses, *_) = self.layout, self.at
        rows, first, gaps = layout.inequalities, not self.rho, s[: layout.bounds]
        if first:
            missed = max(largest(misses), _NEARLY * self.accuracy)
            self.mu = max(self.mu, min(_RELAXED_MU, missed))
            self.rho = _FIRST_RHO * missed / max(1.0, largest(self.system.gradient))
            moved, f, c = self.system.inside(u, _MARGIN * self.mu)
            u, gaps = moved, np.where((moved == u)[layout.bounded], gaps, self.system.gaps(moved))
        level, shifted = self.rho * self.mu, (c + self.rho * self.estimates)[rows]
        slack, r = self.slacks.apply(partial(_best_slack, level), shifted), c.copy()
        r[rows] += slack
        self.at, self.filter.pairs = self._primal(u, np.append(gaps, slack), r, f, c), []
        if first:
            self.y, self.z = np.zeros(layout.m), self._central(self.at.s)
            self.shift = self.last_shift = 0.0
        else:  # The Hessian must show the curvature that has jammed the steps.
            self.y, self.z[layout.bounds :] = self.estimates + r / self.rho, self._central(slack)
