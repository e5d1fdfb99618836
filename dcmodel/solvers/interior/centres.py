"""The method of centres, for programs with semidefinite cones. Each centre minimises

    w·f(u) − Σ log det(θI − C(u)) − Σ log(θ − c(u)) + Σ (u/R)² / 2,

with an augmented Lagrangian for the equalities. Every iterate is strictly inside these barriers.

The first phase has w = 0, and draws the shifts θ in until they vanish. It never minimises the
violation, which a matrix can do by collapsing while another entry runs to infinity. The barriers
resist the one, and the radii R the other, as they widen only from round to round. The second phase
raises w.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.checks import ACCEPTABLE, AIM
from dcmodel.algorithms.protocol import Approach, Tactic, largest, norm
from dcmodel.records import Array
from dcmodel.solvers.interior.barrier import Barrier, Sample
from dcmodel.solvers.interior.system import End, System

_MARGIN = 1e-2  # of the start from the bounds and from the shifted rows
_WARM = 1e-3  # times the first radii and the first gap, from a start that is to be kept
_IGNORED = 1e8  # times its value: the shift of a row whose turn has not come
_STEPS = 15  # of each round of the first phase
_WIDEST = 1e12  # times the first radii
# The condition number of a cone's room at which they stop widening. Further out, the cone's largest
# entries would hide a violation from the check of feasibility, and then from the arithmetic.
_LOPSIDED = 1e7
_MET = 1e-4  # by the equalities, at the end of that phase
_NARROWING, _NARROWED = 4.0, 0.8  # the pull back over the barriers' push, while the way shrinks so
_PATH_STEPS, _MOST_STEPS, _SETBACKS = 40, 1500, 6  # for one centre, for all, and centres missed
_QUICK, _SLOW = 4, 20  # steps to a centre
_QUICK_RISE, _RISE, _SLOW_RISE = 20.0, 5.0, 3.0  # of w after it
_ON_PATH = 0.3  # of the last gap. A centre that gains more has left the path, so w waits.
_ENTERING, _CENTRED = 0.03, 0.1  # squares of Newton's decrement, in the two phases
_FIRST_GIVE, _GIVE_FALL = 1e-4, 0.3  # ρ·w of the equalities in the second phase, and its fall


class _Schedule(NamedTuple):
    """The rounds of the first phase.

    Attributes:
        growth: Of the radii, in each round.
        slack: How many times wider the first shifts are than they need be.
        lead: Rounds before those, in which the radii widen and the shifts wait.
        ratchet: The share of its least eigenvalue that a linear matrix inequality must keep.
        drawn_in: The share of its room that a shifted row loses, in the first and the last round.
    """

    growth: float
    rounds: int = 36
    slack: float = 1.0
    lead: int = 0
    ratchet: float = 0.0
    drawn_in: tuple[float, float] = 0.3, 0.8

    def shares(self) -> Array:
        return np.append(np.zeros(self.lead), np.linspace(*self.drawn_in, self.rounds))


# The gradual one keeps matrices well conditioned. Some models have only ill-conditioned solutions.
# The tight one spends each widening on the violation alone, and so finds a narrow way in.
_SCHEDULES: dict[Approach, _Schedule] = {
    "gradual": _Schedule(1.3, rounds=70, slack=100.0, ratchet=0.9),
    "tight": _Schedule(1.3, rounds=70, slack=100.0, ratchet=0.9, drawn_in=(0.9, 0.9)),
    "spacious": _Schedule(3.0, slack=100.0, lead=30),
    "brisk": _Schedule(3.0),
}


class Centres:
    """Implements `Method`.

    Args:
        accuracy: The duality gap to reach, relative to the objective's terms.
    """

    def __init__(self, system: System, tactic: Tactic, accuracy: float) -> None:
        self.system, self.layout, self.barrier = system, system.layout, Barrier(system)
        self.tactic, self.warm, self.accuracy = tactic, (warm := tactic.warm), accuracy
        self.margin = _MARGIN * (_WARM**2 if warm else 1.0)
        self.u, _, c = system.inside(system.program.first() * (not warm), self.margin)
        self.y = np.zeros(self.layout.m)
        self.barrier.rho = max(c[self.barrier.equalities] ** 2, default=0.0) + self.margin**2

    def iterations(self) -> Iterator[End | None]:
        owner = self.barrier.owner
        curved = np.bincount(owner, self.system.program.program.curved_rows) > 0
        self.radii = self._first_radii(curved[owner])
        self.linear_cones = ~curved & (np.arange(curved.size) >= self.layout.scalar)
        # The linear rows are easy to meet, and once they have no shift, they bar a collapse.
        stages = [(curved, _SCHEDULES["brisk"])]
        if curved.any():
            schedule = _SCHEDULES["brisk" if self.warm else self.tactic.approach]
            stages.append((np.zeros_like(curved), schedule))
        for ignored, schedule in stages:
            if not (yield from self._enter(ignored, schedule)):
                yield End.INFEASIBLE
        self.barrier.shifts[:] = 0.0
        if not self.warm:
            yield from self._return()
        yield (yield from self._follow())

    def _first_radii(self, curved: Array) -> Array:
        """An entry that starts tiny has a tiny length. Let it move until a curved row feels it."""
        (rows, columns), felt = self.layout.jacobian, np.zeros(self.layout.n)
        if not self.tactic.shortest and self.system.differentiate(self.u):
            np.maximum.at(felt, columns, np.abs(self.system.jacobian) * curved[rows])
        return 1 / np.where(felt > 0, np.minimum(felt, 1.0), 1.0)

    def _steps(self, most: int, enough: float, rise: float = 1.0) -> Iterator[Sample]:
        """Towards the present centre. `centred` then tells whether they have reached it."""
        at, self.centred = self.barrier.sample(self.u), False
        for _ in range(most):
            if at is None or at.merit == math.inf:
                return
            new, decrement = self.barrier.step(at, rise)
            self.u, self.y, self.centred = new.u, self.barrier.y, decrement < enough
            yield new
            if self.centred or new is at:
                return
            at, rise = new, 1.0

    def _enter(self, ignored: Array, schedule: _Schedule) -> Generator[None, None, bool]:
        """The first phase. Returns whether it has reached the inside of all but these rows."""
        barrier, c = self.barrier, self.system.program.constraints(self.u)
        tops, radius = barrier.tops(c), _WARM if self.warm else 1.0
        barrier.shifts = np.where(tops < 0, 0.0, schedule.slack * (2 * tops + self.margin))
        barrier.shifts[ignored] = _IGNORED * (1 + np.abs(tops[ignored]))
        equalities = barrier.equalities[~ignored[barrier.equalities]]
        hurried = self.warm or not ignored.any()  # Otherwise the very edge would be a poor start.

        def is_inside(c: Array) -> bool:
            met = np.abs(c[equalities]).max(initial=0.0) <= _MET * max(1.0, largest(self.u))
            return bool(met and (barrier.tops(c)[~ignored] < 0).all())

        for share in schedule.shares():
            if hurried and is_inside(c):
                break
            barrier.prox = (radius * self.radii) ** -2
            for at in self._steps(_STEPS, _ENTERING):
                yield None
                if is_inside(c := at.c) and hurried:
                    break
            tops, shifts, hurried = barrier.tops(c), barrier.shifts, True
            widen = barrier.conditioned_within(_LOPSIDED, c, tops)
            barrier.shifts = (shifts - share * (shifts - tops) * ~ignored).clip(0)
            if schedule.ratchet:
                held = np.minimum(shifts, schedule.ratchet * tops)
                barrier.shifts[self.linear_cones] = held[self.linear_cones]
            radius = min(schedule.growth * radius, _WIDEST) if widen else radius
            barrier.rho *= (1 - share) ** 2
        return is_inside(c)

    def _return(self) -> Iterator[None]:
        """Narrow the radii again. Far out, the objective is too flat to lead anywhere."""
        last = math.inf
        while math.sqrt(self.layout.n) < (way := norm(self.u / self.radii)) < _NARROWED * last:
            self.barrier.prox, last = (
                _NARROWING * self.barrier.degree / (way * self.radii) ** 2,
                way,
            )
            yield from (None for _ in self._steps(_STEPS, _CENTRED))

    def _follow(self) -> Generator[None, None, End]:
        """The second phase. It ends at the last centre that meets the first-order conditions."""
        barrier, program, give = self.barrier, self.system.program, _FIRST_GIVE
        barrier.y, steps, setbacks, rise = 0 * self.y, 0, 0, 1.0
        barrier.weight = (
            barrier.degree / program.scales_at(self.u).objective / (_WARM if self.warm else 1.0)
        )
        known, least = None, ACCEPTABLE
        while steps < _MOST_STEPS and setbacks < _SETBACKS:
            # This pull is that of a logarithm, so it matches the barriers' push at any distance.
            lengths, terms = program.scales_at(self.u)
            barrier.prox = np.maximum(np.maximum(self.radii, lengths), np.abs(self.u)) ** -2
            barrier.rho = min(barrier.rho, give / barrier.weight)
            before, gap, count = program.objective(self.u), barrier.degree / barrier.weight, 0
            for count, _ in enumerate(self._steps(_PATH_STEPS, _CENTRED, rise), 1):  # noqa: B007
                yield None
            steps, on_path = (
                steps + count,
                before - program.objective(self.u) <= _ON_PATH * rise * gap,
            )
            gap /= terms
            if not self.centred:
                if count < _PATH_STEPS:
                    break
                factor, setbacks = 1 / _RISE, setbacks + 1
            else:
                if gap <= ACCEPTABLE and (y := barrier.certificate(self.u)) is not None:
                    residual = program.judged(self.u, y).residual
                    if residual <= max(least, AIM):
                        known, least = (self.u, y), residual
                if gap <= self.accuracy:
                    break
                factor = _QUICK_RISE if count <= _QUICK else _RISE if count < _SLOW else _SLOW_RISE
                factor = factor if on_path else 1.0
            barrier.weight, give, rise = (
                factor * barrier.weight,
                _GIVE_FALL * give,
                max(factor, 1.0),
            )
            barrier.estimates = barrier.weight * self.y[barrier.equalities]
        if known is None:
            return End.STALLED
        self.u, self.y = known
        return End.SOLVED
