"""A way off the saddles that products have at zero."""

import numpy as np

from dcmodel.algorithms.protocol import SubproblemSolution
from dcmodel.compiled.lengths import scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array

_ON_BOUND = 1e-7  # of an entry's length
_NO_SLOPE = 1e-9  # of the objective's size, over that length


def revived(compiled: Compiled, solution: SubproblemSolution, share: float) -> Array | None:
    """The point with its idle entries moved, or None if it has none.

    An entry is idle if it lies on a bound that does not push on it, or multiplies only zeros. Where
    both factors of a product vanish, neither has a slope, although together they may lead far down.
    Under nonconvex constraints such entries are common, and another solve rarely pays.
    """
    rows, units, point = compiled.conditions, compiled.units, solution.point
    if compiled.dc_constraints.size or solution.multipliers is None:
        return None
    x, forward, width = point.x, point.memo.forward, rows.upper - rows.lower
    lengths = np.minimum(units.spread(units.near(x)), width)
    inward = 1.0 * (x - rows.lower <= _ON_BOUND * lengths) - (rows.upper - x <= _ON_BOUND * lengths)
    if inward.any():
        size = scales_at(compiled, forward).objective
        inward[np.abs(solution.multipliers().bounds) * lengths > _NO_SLOPE * size] = 0.0
    rng = np.random.default_rng(0)  # The moves are uneven, or the columns would stay alike.
    move = inward * lengths * rng.random(x.size)
    inside = (x > rows.lower) & (x < rows.upper)
    if not x.all():
        # Such a factor may only have been too small to outweigh the other's penalty.
        idle = inside & _has_no_slope(compiled, forward)
        room = np.minimum(np.maximum(lengths, units.spread(units.by_constraints)), width)
        move[idle] = (room * rng.standard_normal(x.size))[idle]
    move[compiled.layout.integers] = 0.0
    return (x + share * move).clip(rows.lower, rows.upper) if move.any() else None


def _has_no_slope(compiled: Compiled, forward: Pass) -> Array:
    """Mark the entries that the objective reads, but with a slope of exactly zero."""
    tape, batches = compiled.tape, compiled.tape.reaching(compiled.g)
    elsewhere = tape.forward(np.random.default_rng(0).uniform(1, 2, tape.n))
    here, there = (tape.gradient(at, compiled.g, batches) for at in (forward, elsewhere))
    return (here == 0) & (there != 0)
