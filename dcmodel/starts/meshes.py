"""A smooth start for a curve or a surface, where a descent would freeze noise into wiggles."""

import numpy as np

from dcmodel.evaluation.layout import Layout
from dcmodel.records import Array

_LONG = 8  # entries along an axis, from which it may be a mesh
_KEPT = 1e-3  # of the noise, so that no symmetry is left


def straightened(layout: Layout, x: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """Each variable straight between its ends along each long axis, and then the same shuffled.

    If the second is as good, the model gains from smaller values, and not from their order.
    """
    meshes = [one for one in layout.blocks if one.plain and max(one.shape, default=0) >= _LONG]
    if not meshes:
        return None
    straight, shuffled = x.copy(), x.copy()
    for block in meshes:
        field = x[entries := block.entries()]
        for axis in np.flatnonzero(np.array(field.shape) >= _LONG):
            ends = field.take(0, axis), field.take(-1, axis)
            field = np.linspace(*ends, field.shape[axis], axis=axis)
        straight[entries] = field + _KEPT * (x[entries] - field)
        shuffled[entries] = rng.permuted(straight[entries], axis=None)
    return straight, shuffled
