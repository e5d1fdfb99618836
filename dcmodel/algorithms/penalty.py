"""The weight of the exact penalty on DC constraints.

It is a pure number: the model scales each constraint so that a weight of 1 makes a typical
violation cost about as much as a typical change of the objective.
"""

import math

from dcmodel.algorithms.protocol import Point

SMALLEST_WEIGHT = 1e-3
FIRST_WEIGHT = 0.01
FIRM_WEIGHT = 1e3
LARGEST_WEIGHT = 1e7
_CREEP, _LEAP = 2.0, 10.0
_MOST_CUTS = 40  # so that the weight cannot go up and down for ever


class Penalty:
    """One run's weight. It starts low, so that the objective steers the early steps."""

    def __init__(self, active: bool, weight: float = FIRST_WEIGHT) -> None:
        self.weight = weight if active else 0.0
        self.worst = 0.0
        self.tolerated = math.inf
        self.cuts = self.restarts = 0

    def increase(self, factor: float) -> bool:
        """Raise the weight, unless it is at its limit."""
        if not 0 < self.weight < LARGEST_WEIGHT:
            return False
        self.weight *= factor
        return True

    def increase_if_infeasible(self, y: Point, stalled: bool = False) -> bool:
        """Raise the weight on an infeasible y, unless the first path has reached a dead end.

        There the constraints are nearly flat, and a higher weight would only fling the run away.
        """
        dead_end = not self.restarts and self.weight >= FIRM_WEIGHT and y.excess > 0.01 * self.worst
        factor = _LEAP if stalled else _CREEP
        return not dead_end and self.increase(factor)

    def start_over(self, x: Point) -> None:
        """Become firm, and refuse steps to points far less feasible than x, more so each time."""
        self.weight = FIRM_WEIGHT
        self.tolerated = max(x.excess, 0.01 ** (self.restarts + 1) * x.magnitude)
        self.restarts += 1

    def exceeds_violation_limit(self, y: Point) -> bool:
        return not y.satisfied and (y.objective == -math.inf or y.excess > self.tolerated)

    def relax(self, needed: float) -> bool:
        """Lower a weight far above the multipliers, which shortens steps along an equality."""
        target = max(3 * needed, SMALLEST_WEIGHT)
        if not self.weight > 3 * target or self.cuts >= _MOST_CUTS:
            return False
        self.weight, self.cuts = max(target, self.weight / 30), self.cuts + 1
        return True

    def adapt(self, x: Point, y: Point, gain: float, needed: float) -> bool:
        """Change the weight if the step from x to y shows that it is wrong.

        A violation alone does not show that it is too low, as a step along a curved equality always
        leaves it a little.
        """
        self.worst = max(self.worst, x.excess)
        if self.relax(needed):
            return True
        stalling = gain < 0.1 * self.weight * y.excess
        drifting = y.excess > self.worst
        outweighed = needed >= 0.9 * self.weight
        return (
            not y.satisfied
            and outweighed
            and (stalling or drifting)
            and self.increase_if_infeasible(y)
        )
