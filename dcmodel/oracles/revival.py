"""A way off the saddles that products have on their bounds."""

import numpy as np

from dcmodel.algorithms.protocol import SubproblemSolution
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.lengths import scales_at
from dcmodel.records import Array

_ON_BOUND = 1e-7  # of an entry's length
_NO_SLOPE = 1e-9  # of the objective's size, over that length


def revived(compiled: Compiled, solution: SubproblemSolution, share: float) -> Array | None:
    """The point with its idle entries moved inside, or None if it has none.

    An entry is idle if it lies on a bound that does not push on it. Where both factors of a
    product are zero, neither has a slope, although together they may lead far down. Under nonconvex
    constraints such entries are common, and another solve rarely pays.
    """
    rows, point = compiled.conditions, solution.point
    if not compiled.bounded or compiled.dc_constraints.size or solution.multipliers is None:
        return None
    units = compiled.units
    lengths = np.minimum(units.spread(units.near(point.x)), rows.upper - rows.lower)
    inward = 1.0 * (point.x - rows.lower <= _ON_BOUND * lengths)
    inward -= rows.upper - point.x <= _ON_BOUND * lengths
    inward[compiled.layout.integers] = 0.0
    if not inward.any():
        return None
    size = scales_at(compiled, point.memo.forward).objective
    inward[np.abs(solution.multipliers().bounds) * lengths > _NO_SLOPE * size] = 0.0
    uneven = np.random.default_rng(0).random(inward.size)  # or the columns would stay alike
    return point.x + share * lengths * uneven * inward if inward.any() else None
