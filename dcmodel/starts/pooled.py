"""A rough fit of a model whose interchangeable parts all lie at the mean of the data.

Widths and weights that are drawn at random let one part take all the data, and leave the others
with no slope. Those of the pooled fit are alike for all parts, and at the scale of the data.
"""

import numpy as np

from dcmodel.algorithms.sampling import Anchors
from dcmodel.compiled.model import Compiled
from dcmodel.records import Array

_STEPS = 60
_CLOSE = 0.1  # of an entry, the step at which it has been found


def pooled(compiled: Compiled, anchors: Anchors, plain: Array) -> Array | None:
    """The fit, or None if no entry is free besides those that are drawn from data."""
    rows, read = compiled.conditions, compiled.convex_constraints.absolute.matrix.indices
    free = ~anchors.varied & (rows.lower < rows.upper)
    free[compiled.layout.integers] = free[read[read < free.size]] = False
    if compiled.dc_constraints.size or not free.any():
        return None
    x = np.where(anchors.varied, anchors.mean.clip(rows.lower, rows.upper), plain)
    if (signs := _downhill(compiled, x)) is None:
        return None
    # Steps by the signs of the slopes need no scale, and treat equal parts alike.
    steps, growth = free * np.maximum(np.abs(x), 1.0) / 2, np.full(x.size, 2.0)
    for _ in range(_STEPS):
        y = (x + steps * signs).clip((x + rows.lower) / 2, (x + rows.upper) / 2)
        if (there := _downhill(compiled, y)) is None:
            steps /= 2
            continue
        turned = there != signs
        growth[turned] = 1.2
        steps = np.abs(y - x) * np.where(turned, 0.5, growth)
        x, signs = y, there
        if (steps <= _CLOSE * np.abs(x)).all():
            break
    return x


def _downhill(compiled: Compiled, x: Array) -> Array | None:
    """The way down for each entry, or None where the objective is not defined."""
    tape, cost = compiled.tape, compiled.g - compiled.h
    with np.errstate(all="ignore"):
        forward = tape.forward(x)
        slopes = tape.gradient(forward, cost, tape.reaching(cost))
    return -np.sign(slopes) if np.isfinite(forward.z).all() and np.isfinite(slopes).all() else None
