"""When a point counts as critical."""

import math
from collections import deque

from dcmodel.algorithms.protocol import ROUNDING, Point, SubproblemSolution, norm
from dcmodel.records import Array

WINDOW = 10


def noise_between(x: Point, solution: SubproblemSolution, weight: float) -> float:
    """The least change in φ that means anything: the solver's error and that of rounding."""
    rounding = ROUNDING * max(x.magnitude, solution.point.magnitude)
    return solution.noise + rounding + 1e-9 * weight * solution.point.excess


class Stopping:
    """One run's test that d = y − x has vanished.

    ‖d‖ ≤ tol can lie below a solver's noise. So a run also ends once the DCA step gains nothing
    and ‖d‖ has stopped shrinking, or once several steps together gain less than that noise.
    """

    def __init__(self, tol: float, scale_free: bool) -> None:
        self.tol = tol
        self.scale_free = scale_free
        self.largest = 0.0
        self.forget()

    def forget(self) -> None:
        """Drop what the last steps taught, after a jump or a change of the merit function."""
        self.last_length = math.inf
        self.gains: deque[float] = deque(maxlen=WINDOW)
        self.trail: deque[Array] = deque(maxlen=WINDOW)

    def remember(self, x: Point, length: float, gain: float) -> None:
        self.last_length = length
        self.gains.append(abs(gain))
        self.trail.append(x.x)

    def is_critical(self, x: Point, y: Point, length: float, gain: float, noise: float) -> bool:
        if length == 0:
            return True
        size = norm(y.x)
        self.largest = max(self.largest, size, norm(x.x))
        rounding = ROUNDING * max(x.magnitude, y.magnitude)
        # With exact solves, the textbook methods go on for as long as d shrinks at all.
        patient = not self.scale_free and noise <= 100 * rounding
        if length >= (1.0 if patient else 0.9) * self.last_length:
            if gain <= rounding:
                return True
            if not patient and len(self.gains) == WINDOW and gain + sum(self.gains) <= noise:
                return True
        if not self.scale_free:
            # Absolute, as in the paper, unless the whole run has been smaller than 1.
            return length <= self.tol * min(1.0, self.largest)
        if max(size, length) <= self.tol**2 * self.largest:
            return True  # The run is collapsing onto the origin, where no relative test can pass.
        # The gain is checked too: a short step can still matter to an entry in small units.
        recent = max(gain, self.gains[-1] if self.gains else 0.0)
        return length <= self.tol * size and (
            gain <= noise or recent <= self.tol**1.5 * y.magnitude
        )
