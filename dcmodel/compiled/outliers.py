"""Sets aside the part of a gross outlier's loss that no move of the unknowns would change.

It is a constant in all but name, and would excuse any slope of the other terms.
"""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.records import Array
from dcmodel.sparse import absolute_times, spread_sample

_MANY, _SAMPLED = 20, 200  # terms of a kind: from which they have a usual size, and that tell it
_GROSS = 1e3  # times that size
_KEPT = 10.0  # times the typical change of such a term


def without_outliers(compiled: Compiled, z: Array, near: Array) -> Array:
    """Given the size of each group of variables. It is the same z if there are none."""
    gross = []
    for batch in compiled.graph.batches:
        if batch.count >= _MANY and compiled.g[batch.span].any():
            values = np.abs(z[batch.span])
            usual = np.median(values[spread_sample(values.size, _SAMPLED)])
            gross.append(batch.start + np.flatnonzero(values > _GROSS * usual))
    if not any(one.size for one in gross):
        return z
    entries, z = np.concatenate(gross), z.copy()
    limits = _KEPT * _changes(compiled, z, np.maximum(near, compiled.units.cautious))[entries]
    z[entries] = np.where(limits > 0, z[entries].clip(-limits, limits), z[entries])
    return z


def _changes(compiled: Compiled, z: Array, near: Array) -> Array:
    """How far each entry of z moves, if each variable moves by its size."""
    changes = compiled.typical(near, z).copy()
    for batch in compiled.graph.batches:
        if batch.is_batched and not (batch.operation.linear or batch.operation.opaque):
            u = batch.input.at(z).reshape(batch.width, -1)
            slopes = np.abs(batch.operation.subgradient(u, z[batch.span]))
            moves = absolute_times(batch.input.matrix, changes).reshape(u.shape)
            changes[batch.span] = (slopes * moves).sum(axis=0)
    return changes
