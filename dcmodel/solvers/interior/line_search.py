"""The filter of Wächter and Biegler (2006), with their constants but for the worst violation.

They let that grow 10⁴-fold, which a falling objective can use to run away.

A step must lower either the violation θ or the merit φ, beside each pair that the filter holds.
"""

import math

_MARGIN = 1e-5  # of θ, by which θ must fall
_ARMIJO = 1e-8  # the same for φ, and the share of its slope that a step must gain
_WORST, _SMALL = 2.0, 1e-4  # times the first violation
_ALLOWED = 100.0  # the violation that is allowed however small the first
# Where length·slope^2.3 > θ^1.1, the step is meant to lower φ.
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1
_SAFETY, _SHORTEST = 0.05, 1e-12
_BLOCKED, _RESETS = 5, 5  # searches in a row that old pairs cut short, which then are dropped
_HUGE = 1e100


class Filter:
    def __init__(self, violation: float) -> None:
        self.worst, self.small = max(_WORST * violation, _ALLOWED), _SMALL * max(1.0, violation)
        self.pairs: list[tuple[float, float]] = []
        self.blocked = self.resets = 0

    def begin(self, violation: float, merit: float, slope: float, rounding: float) -> float:
        """Start a search, along which φ has this slope. Gives the shortest step worth a try."""
        self.violation, self.merit, self.slope, self.rounding = violation, merit, slope, rounding
        self.barred, self.for_merit, shortest = False, math.inf, _MARGIN
        if slope < -1 / _HUGE:
            self.for_merit = violation**_VIOLATION_POWER / min(-slope, _HUGE) ** _SLOPE_POWER
            shortest = min(shortest, _ARMIJO * violation / -slope)
        if violation <= self.small:
            shortest = min(shortest, self.for_merit)
        return max(_SAFETY * shortest, _SHORTEST)

    def accepts(self, violation: float, merit: float, length: float) -> bool:
        rise, descends = merit - self.merit - self.rounding, length > self.for_merit
        armijo = rise <= _ARMIJO * length * self.slope
        nearer = violation <= (1 - _MARGIN) * self.violation
        good = nearer or rise <= -_ARMIJO * self.violation
        if not (armijo if descends and self.violation <= self.small else good):
            self.barred = False
            return False
        if not (violation <= self.worst and all(violation < v or merit < m for v, m in self.pairs)):
            self.barred = True
            return False
        if not (descends and armijo):
            pair = (1 - _MARGIN) * self.violation, self.merit - _ARMIJO * self.violation
            self.pairs.append(pair)
        self.blocked = self.blocked + 1 if self.barred else 0
        if self.blocked >= _BLOCKED and self.resets < _RESETS:
            self.pairs, self.blocked, self.resets = [], 0, self.resets + 1
        return True
