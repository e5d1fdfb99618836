"""Recognises a model that is unbounded although each of its subproblems is bounded."""

import math
from dataclasses import dataclass

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, Halt, Point, norm
from dcmodel.algorithms.rays import STRIDE, falling
from dcmodel.algorithms.strategy import RunState, Step, Strategy
from dcmodel.records import Array, Status

HORIZON = 1e12  # times the size of the start
FAR = 1e3  # times the size of the start, from where steps look small beside the point
_FURTHER_STRIDES = 50  # beyond the horizon, in search of a constraint
_SETTLED = 1e-6  # of a direction: what is left in entries that converge would grow with the leap


class Flight:
    """Where a run began, and how far from there counts as far."""

    origin: Array
    size = 1.0
    reprieved = False

    def is_far(self, x: Point) -> bool:
        return norm(x.x) >= FAR * self.size

    def is_past_horizon(self, run: RunState, point: Point) -> bool:
        """Whether the point is that far out, and not just on the way back from a bad step."""
        if run.best is not None and run.best.feasible and run.best.objective < point.objective:
            return False
        length = norm(point.x)
        if length <= HORIZON * self.size:
            return False
        return length > HORIZON * float(run.oracle.sizes(self.origin).max())

    def refuse(self, run: RunState, point: Point, direction: Array) -> None:
        """End a run that is past the horizon, unless a constraint bars its way further out."""
        leap = _settled(direction)
        leap *= norm(point.x) / (norm(leap) or 1.0)
        strides = range(_FURTHER_STRIDES if point.objective > -math.inf else 0)
        allows = run.oracle.diagnosis.allows
        barred = (k for k in strides if not allows(point.x + STRIDE**k * leap))
        stride = next(barred, None)
        # A ray that is barred at once may only have left a curved way. The next steps will tell.
        if stride is None or (stride == 0 and self.reprieved):
            raise _unbounded()
        self.size, self.reprieved = STRIDE ** (stride + 1) * norm(point.x) / HORIZON, stride == 0

    def follow(self, run: RunState, y: Point, direction: Array) -> Point:
        """Leap along a direction, further each time, while φ keeps falling."""
        leap, reached = _settled(direction), y

        def at(length: float) -> tuple[Point, float, float]:
            point = run.oracle.evaluate(y.x + length * leap, y)
            return (
                point,
                point.objective if point.feasible else math.inf,
                ROUNDING * point.magnitude,
            )

        for reached in falling(at, y.objective) if leap.any() else ():
            if self.is_past_horizon(run, reached) or reached.objective == -math.inf:
                self.refuse(run, reached, leap)
        return reached


@dataclass(frozen=True)
class Divergence(Strategy):
    """Ends a run at a feasible point where φ is −∞, or from which it falls to the horizon.

    Attributes:
        first_look: The first iteration whose step is followed outwards. Each later power of two
            is one too.
    """

    first_look: int = 16

    def begin(self, run: RunState, x: Point) -> None:
        flight = run.state(Flight)
        flight.origin = x.x
        flight.size = max(norm(x.x), 1.0)

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        if not point.feasible:
            return point
        if point.objective == -math.inf:
            raise Halt(Status.UNBOUNDED, "The objective is infinite at a feasible point.")
        flight, k = run.state(Flight), len(run.history) - 1
        if k == 0:
            flight.size = max(flight.size, norm(point.x))
        fell = point.objective < step.x.objective - ROUNDING * point.magnitude
        if fell and flight.is_past_horizon(run, point) and _owes_to_distance(run, step.x, point):
            flight.refuse(run, point, point.x - step.x.x)
        if k >= self.first_look and k & (k - 1) == 0 and run.oracle.traits.continuous:
            flight.follow(run, point, point.x - step.x.x)
        return point


@dataclass(frozen=True)
class FollowDivergence(Strategy):
    """Looks for a lower point further out, once a run has stalled far from its start."""

    def resume(self, run: RunState, step: Step) -> Point | None:
        flight, y = run.state(Flight), step.y
        if not flight.is_far(y):
            return None
        reached = flight.follow(run, y, y.x - flight.origin)
        return None if reached is y else reached


def _settled(direction: Array) -> Array:
    return np.where(np.abs(direction) > _SETTLED * np.abs(direction).max(), direction, 0.0)


def _owes_to_distance(run: RunState, x: Point, far: Point) -> bool:
    """Whether φ is higher half-way back. An entry that costs nothing may drift far out too."""
    nearer = run.oracle.evaluate(far.x - _settled(far.x - x.x) / 2, x)
    return min(nearer.objective, nearer.regardless) > far.objective + ROUNDING * far.magnitude


def _unbounded() -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective keeps improving at feasible points {HORIZON:.0e} times the size of "
        "the start. Add bounds or constraints, or check the signs of g and h.",
    )
