"""A walk out along a ray, in ever longer strides."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

STRIDE = 10.0  # from one point to the next
_DWINDLING = 0.9  # Drops that shrink by this factor mean a finite infimum.
Place = TypeVar("Place")


def falling(at: Callable[[float], tuple[Place, float, float]], level: float) -> Iterator[Place]:
    """The places at 1, 10, 100, …, for as long as the value keeps falling from `level`.

    Args:
        at: Gives the place at a length, its value, and the rounding error of that.
    """
    length, last_drop = 1.0, 0.0
    while True:
        place, value, error = at(length)
        if not (drop := level - value) > max(_DWINDLING * last_drop, error):
            return
        yield place
        level, last_drop, length = value, drop if drop < math.inf else 0.0, STRIDE * length
