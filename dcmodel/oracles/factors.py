"""Choices that are typed as smooth rows: a product that must vanish, or a parabola in one entry.

Either factor of such a row may be the one that is zero. An exchange lets the other take that part.
"""

from collections.abc import Iterator

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.bilinear import Product
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.hull import lone_unknowns, roots_of
from dcmodel.sparse import absolute_times, row_lengths

_ZERO = 1e-5  # of a row's typical size, or of the distance between two roots
_PARALLEL = 1e-6  # the squared sine between two factors' gradients


def has_factors(typed: Compiled) -> bool:
    return bool(typed.derived(_parabolas)[0].size or typed.derived(_products).any())


def other_factors(typed: Compiled, x: Array, lengths: Array) -> Iterator[Array]:
    """x after each such exchange that stays within the bounds."""
    rows, (entries, low, high) = typed.conditions, typed.derived(_parabolas)
    for here, there in (low, high), (high, low):
        near = _ZERO * (high - low)
        inside = (rows.lower[entries] <= there + near) & (there - near <= rows.upper[entries])
        for place in np.flatnonzero(inside & (np.abs(x[entries] - here) <= near)):
            moved = x.copy()
            moved[entries[place]] = there[place]
            yield moved.clip(rows.lower, rows.upper)
    forward, measured = typed.tape.forward(x), typed.dc_constraints
    sizes = measured.sizes(typed.typical(typed.units.near(x), forward.z))
    products, sums = typed.derived(_products), row_lengths(rows.difference.matrix.indptr) > 1
    vanished = products & (measured.sizes(np.abs(forward.z)) <= _ZERO * sizes)
    if (sums & products & ~vanished).any():  # Such sums are balances, and some happen to be idle.
        vanished &= ~sums
    read = np.unique(rows.difference.take(np.flatnonzero(vanished)).matrix.indices)
    for batch in typed.graph.batches:
        for entry in read[batch.holds(read)]:
            factors = batch.input.take(batch.rows_of(np.array([entry - batch.start])))
            yield (x + lengths * _exchange(typed, forward, factors, lengths)).clip(
                rows.lower, rows.upper
            )


def _parabolas(typed: Compiled) -> tuple[Array, Array, Array]:
    """The entries that some row keeps from lying between two roots, and those."""
    if (entries := typed.structural(lone_unknowns)).max(initial=-1) < 0:
        return entries[:0], np.zeros(0), np.zeros(0)
    low, high, between = roots_of(typed, entries)
    apart = (entries >= 0) & ((between > 0) | (typed.conditions.dc_equality & (between < 0)))
    return entries[apart], low[apart], high[apart]


def _products(typed: Compiled) -> Array:
    """Marks the other DC rows that consist of products alone."""
    (matrix, offset), others = typed.conditions.difference, np.ones(typed.graph.size, dtype=bool)
    for batch in typed.graph.batches:
        others[batch.span] = not isinstance(batch.operation, Product)
    if others.all():
        return np.zeros(offset.size, dtype=bool)
    marks = (offset == 0) & (absolute_times(matrix, others * 1.0) == 0)
    if not marks.any():
        return marks
    return marks & (typed.structural(lone_unknowns) < 0) & ~typed.conditions.dc_domain


def _exchange(typed: Compiled, forward: Pass, factors: Rows, lengths: Array) -> Array:
    """The least step, in lengths, that takes one factor to zero and the other as far from it."""
    tape, values = typed.tape, factors.at(forward.z)
    slopes = np.array(
        [tape.gradient(forward, w, tape.reaching(w)) for w in factors.matrix.toarray()]
    )
    norms = np.linalg.norm(slopes * lengths, axis=1).clip(np.finfo(float).tiny)
    slopes, values = slopes * lengths / norms[:, None], values / norms
    if 1 - slopes[0].dot(slopes[1]) ** 2 < _PARALLEL:
        return -values[far := np.abs(values).argmax()] * slopes[far]
    return np.linalg.lstsq(slopes, values[::-1] - values)[0]
