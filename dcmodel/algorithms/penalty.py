"""The weight of the exact penalty on DC constraints.

It is a pure number: the model scales each constraint so that a weight of 1 makes a typical
violation cost about as much as a typical change of the objective.
"""

from dcmodel.algorithms.protocol import Point

FIRST_WEIGHT = 0.03
LARGEST_WEIGHT = 1e7
FIRM_WEIGHT = 1e3


class Penalty:
    """One run's weight. It starts low, so that the objective steers the early steps."""

    def __init__(self, active: bool, weight: float = FIRST_WEIGHT) -> None:
        self.weight = weight if active else 0.0
        self.worst = 0.0

    def increase(self, factor: float) -> bool:
        """Raise the weight, unless it is at its limit."""
        if not 0 < self.weight < LARGEST_WEIGHT:
            return False
        self.weight *= factor
        return True

    def adapt(self, x: Point, y: Point, gain: float) -> bool:
        """Raise the weight if the step from x to y shows that it is too low.

        A violation alone does not show that: a step along a curved equality always leaves it a
        little, and a higher weight would only shorten such steps.
        """
        self.worst = max(self.worst, x.excess)
        if y.satisfied:
            return False
        stalling = gain < 0.1 * self.weight * y.excess
        drifting = y.excess > self.worst
        return (stalling or drifting) and self.increase(2.0)
