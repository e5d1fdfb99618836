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


def _gross(values: Array, factor: float) -> Array:
    """The indices of those that are this many times the usual size."""
    sizes = np.abs(values)
    if sizes.size < _MANY:
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero(sizes > factor * np.median(sizes[spread_sample(sizes.size, _SAMPLED)]))


def _has_gross_data(compiled: Compiled) -> bool:
    offsets = (batch.input.offset for batch in compiled.graph.batches)
    return any(_gross(one[one != 0], _KEPT).size for one in offsets)


def without_outliers(compiled: Compiled, z: Array, near: Array) -> Array:
    """Given the size of each group of variables. It is the same z if there are none."""
    batches = compiled.graph.batches if compiled.derived(_has_gross_data) else ()
    terms = (one for one in batches if one.is_batched and compiled.g[one.span].any())
    gross = [one.start + _gross(z[one.span], _GROSS) for one in terms]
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
