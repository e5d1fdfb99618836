"""What one solve hands to the next, where that goes on from its answer."""

from typing import Any, NamedTuple

import numpy as np

from dcmodel.records import Array

_ROUND_TRIP = 1e-14


class WarmStart(NamedTuple):
    """The point where a run ended, and its routes' memory.

    The penalty weight is left out. A firm one would hold a discrete choice to its last answer.

    Attributes:
        by_newton: Newton's method has ended it, although it may have begun on a split.
    """

    x: Array
    memory: dict[Any, Any]
    by_newton: bool

    def leads_to(self, start: Array) -> bool:
        """Whether the start is this point, up to its rounding on the way through `.value`."""
        return bool((np.abs(start - self.x) <= _ROUND_TRIP * np.abs(self.x)).all())
