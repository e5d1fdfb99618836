"""Recognises a model that is unbounded although each of its subproblems is bounded."""

import math

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, Halt, Oracle, Point, norm
from dcmodel.records import Array, Status

HORIZON = 1e12  # times the size of the start


class Divergence:
    """Watches one run for a flight to infinity."""

    def __init__(self, oracle: Oracle, start: Point) -> None:
        self.oracle = oracle
        self.origin = start.x
        self.size = max(norm(start.x), 1.0)

    def check(self, k: int, x: Point, y: Point) -> None:
        """Raise `Halt` if φ is −∞ at y, y is past the horizon, or φ falls all the way there."""
        if not y.feasible:
            return
        if y.objective == -math.inf:
            raise Halt(Status.UNBOUNDED, "The objective is infinite at a feasible point.")
        if k == 0:
            self.size = max(self.size, norm(y.x))
        if y.objective < x.objective and self._past_horizon(y.x):
            raise self._unbounded()
        if k >= 16 and k & (k - 1) == 0 and self.oracle.boostable:
            self._follow(y, y.x - x.x)

    def is_far(self, x: Point) -> bool:
        return norm(x.x) >= 1e3 * self.size

    def further(self, y: Point) -> Point | None:
        """A lower point further out, for a run that stalled far away, where steps look small."""
        if not self.is_far(y):
            return None
        reached = self._follow(y, y.x - self.origin)
        return None if reached is y else reached

    def _follow(self, y: Point, direction: Array) -> Point:
        """Leap along a direction, each leap ten times the last, while φ keeps falling."""
        # What is left in the entries that converge would grow with the leap, and spoil it.
        leap = np.where(np.abs(direction) > 1e-6 * np.abs(direction).max(), direction, 0.0)
        reached, last_drop = y, 0.0
        while leap.any():
            point = self.oracle.evaluate(y.x + leap)
            drop = reached.objective - point.objective
            # Drops that dwindle mean a finite infimum.
            if not point.feasible or not drop > max(0.9 * last_drop, ROUNDING * point.magnitude):
                break
            if self._past_horizon(point.x) or point.objective == -math.inf:
                raise self._unbounded()
            reached, last_drop, leap = point, drop, 10 * leap
        return reached

    def _past_horizon(self, x: Array) -> bool:
        length = norm(x)
        if length <= HORIZON * self.size:
            return False
        return length > HORIZON * float(self.oracle.sizes(self.origin).max())

    @staticmethod
    def _unbounded() -> Halt:
        return Halt(
            Status.UNBOUNDED,
            f"The objective keeps improving at feasible points {HORIZON:.0e} times the size of "
            "the start. Add bounds or constraints, or check the signs of g and h.",
        )
