"""A way off the saddles that products have at zero, and off parts that fit no data."""

import numpy as np

from dcmodel.algorithms.protocol import SubproblemSolution
from dcmodel.algorithms.sampling import Sampler
from dcmodel.compiled.lengths import scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.starts.drawn import sampler_for

_ON_BOUND = 1e-7  # of an entry's length
_NO_SLOPE = 1e-9  # of the objective's size, over that length
_FAINT = 1e-7  # the same, after a nudge to all entries
_NUDGE = 1e-2
_REDRAWS = 3


def revived(
    compiled: Compiled, solution: SubproblemSolution, share: float, parts_only: bool = False
) -> list[Array]:
    """Points with the idle entries moved, if there are any.

    An entry is idle if it lies on a bound that does not push on it, or multiplies only zeros. Where
    both factors of a product vanish, neither has a slope, although together they may lead far down.
    Under nonconvex constraints such entries are common, and another solve rarely pays.

    Args:
        parts_only: Look only for the parts of a fit that no data belongs to.
    """
    rows, units, point = compiled.conditions, compiled.units, solution.point
    if compiled.dc_constraints.size or solution.multipliers is None:
        return []
    x, forward, width = point.x, point.memo.forward, rows.upper - rows.lower
    lengths = np.minimum(units.spread(units.near(x)), width)
    inward = 1.0 * (x - rows.lower <= _ON_BOUND * lengths) - (rows.upper - x <= _ON_BOUND * lengths)
    sampler, rng = compiled.derived(sampler_for), np.random.default_rng(0)
    if sampler.pooled is not None and (astray := _astray(compiled, sampler, forward, inward)).any():
        return [
            np.where(astray | (inward != 0), sampler.draw(rng, together=True), x)
            for _ in range(_REDRAWS)
        ]
    if parts_only:
        return []
    if inward.any():
        size = scales_at(compiled, forward).objective
        inward[np.abs(solution.multipliers().bounds) * lengths > _NO_SLOPE * size] = 0.0
    move = inward * lengths * rng.random(x.size)  # It is uneven, or the columns would stay alike.
    inside = (x > rows.lower) & (x < rows.upper)
    if not x.all():
        # Such a factor may only have been too small to outweigh the other's penalty.
        idle = inside & _has_no_slope(compiled, forward)
        room = np.minimum(np.maximum(lengths, units.spread(units.by_constraints)), width)
        move[idle] = (room * rng.standard_normal(x.size))[idle]
    move[compiled.layout.integers] = 0.0
    return [(x + share * move).clip(rows.lower, rows.upper)] if move.any() else []


def _astray(compiled: Compiled, sampler: Sampler, forward: Pass, held: Array) -> Array:
    """Mark the entries of a fit to data that next to nothing depends on, even after a nudge."""
    x, rows, anchors = forward.z[: compiled.tape.n], compiled.conditions, sampler.anchors
    assert anchors is not None
    lengths = np.where(anchors.varied, anchors.spread, np.abs(x))
    nudged = x + (held == 0) * _NUDGE * lengths * np.sin(np.arange(1, x.size + 1) ** 2)
    slopes = _slopes(compiled, compiled.tape.forward(nudged.clip(rows.lower, rows.upper)))
    faint = np.abs(slopes) * lengths <= _FAINT * scales_at(compiled, forward).objective
    return faint & (faint & anchors.varied).any()


def _slopes(compiled: Compiled, forward: Pass) -> Array:
    return compiled.tape.gradient(forward, compiled.g, compiled.tape.reaching(compiled.g))


def _has_no_slope(compiled: Compiled, forward: Pass) -> Array:
    """Mark the entries that the objective reads, but with a slope of exactly zero."""
    elsewhere = compiled.tape.forward(np.random.default_rng(0).uniform(1, 2, compiled.tape.n))
    return (_slopes(compiled, forward) == 0) & (_slopes(compiled, elsewhere) != 0)
