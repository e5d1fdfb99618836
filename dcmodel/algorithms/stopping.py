"""When a point counts as critical."""

import math

from dcmodel.algorithms.protocol import ROUNDING, Point, Solution, norm


def noise_between(x: Point, solution: Solution) -> float:
    """The least change in φ that means anything: the solver's error and that of rounding."""
    return solution.noise + ROUNDING * max(x.magnitude, solution.point.magnitude)


class Stopping:
    """One run's test that d = y − x has vanished.

    ‖d‖ ≤ tol can lie below a solver's noise. So a run also ends once the DCA step gains nothing
    measurable and ‖d‖ has stopped shrinking.
    """

    def __init__(self, tol: float, scale_free: bool) -> None:
        self.tol = tol
        self.scale_free = scale_free
        self.largest = 0.0
        self.forget()

    def forget(self) -> None:
        """Drop what the last step taught, after a jump or a change of the merit function."""
        self.last_length = math.inf
        self.last_gain = 0.0

    def remember(self, length: float, gain: float) -> None:
        self.last_length, self.last_gain = length, gain

    def is_critical(self, x: Point, solution: Solution, length: float, gain: float) -> bool:
        if length == 0:
            return True
        size = norm(solution.point.x)
        self.largest = max(self.largest, size, norm(x.x))
        quiet = gain <= noise_between(x, solution)
        if quiet and length >= self.last_length:
            return True
        if not self.scale_free:
            # Absolute, as in the paper, unless the whole run has been smaller than 1.
            return length <= self.tol * min(1.0, self.largest)
        if max(size, length) <= self.tol**2 * self.largest:
            return True  # The run is collapsing onto the origin, where no relative test can pass.
        # The gain is checked too: a short step can still matter to an entry in small units.
        settled = max(gain, self.last_gain) <= self.tol**1.5 * solution.point.magnitude
        return length <= self.tol * size and (quiet or settled)
