"""The model in which an unknown that a row allows only two values may lie anywhere between them.

No small step leads from one value to the other, so a local method keeps those of its start.
"""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import RowKinds
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.records import Array
from dcmodel.reductions.leaving_out import under
from dcmodel.subproblem.conic.program import picks, stack

_SAME = 1e-6  # of the distance between the values
_FEW = 8  # such unknowns. Below that, the restarts try enough of their combinations.


def hull_of(typed: Compiled) -> Compiled | None:
    rows, size = typed.conditions, typed.graph.size
    if rows.dc_rows.size < _FEW or typed.graph.opaque or rows.has_twins or rows.h.matrix.nnz:
        return None
    if (entries := typed.structural(_lone_unknowns)).max() < 0:
        return None
    low, high, concave = _roots(typed, entries)
    lower, upper, near = rows.lower[entries], rows.upper[entries], _SAME * (high - low)
    allowed = (entries >= 0) & (lower <= low + near) & (upper >= high - near)
    confined = concave & (lower >= low - near) & (upper <= high + near)
    if (two := allowed & (rows.dc_equality | confined)).sum() < _FEW:
        return None
    dropped = rows.dc_rows[two]
    kept = np.setdiff1d(np.arange(rows.g.size), dropped)
    ends = picks(entries[two], size, -1.0, low[two]), picks(entries[two], size, 1.0, -high[two])
    source = np.concatenate([kept, dropped, dropped])
    kinds = RowKinds(*(part[source] for part in rows.kinds))
    for flags in kinds.equality, kinds.domain, kinds.dc:
        flags[kept.size :] = False
    h = rows.h.take(np.flatnonzero(~np.isin(np.flatnonzero(rows.kinds.dc), dropped)))
    return under(typed, stack([rows.g.take(kept), *ends], size), h, kinds)


def _lone_unknowns(typed: Compiled) -> Array:
    """For each nonconvex row, the one unknown that it reads, or else −1."""
    graph = typed.graph
    first, last = np.arange(graph.size), np.arange(graph.size)
    for batch in graph.batches:
        least, most = _span(batch.input, first, last, graph)
        alone = batch.stop - batch.start == batch.count
        first[batch.span] = least.reshape(batch.width, -1).min(axis=0) if alone else 0
        last[batch.span] = most.reshape(batch.width, -1).max(axis=0) if alone else graph.n
    least, most = _span(typed.conditions.difference, first, last, graph)
    return np.where(least == most, least, -1)


def _span(rows: Rows, first: Array, last: Array, graph: Graph) -> tuple[Array, Array]:
    """The first and the last unknown that each row reads, given those of each entry of z."""
    owner, read = entry_rows(rows.matrix.indptr), rows.matrix.indices
    least, most = np.full(rows.size, graph.n), np.full(rows.size, -1)
    np.minimum.at(least, owner, first[read])
    np.maximum.at(most, owner, last[read])
    return least, most


def _roots(typed: Compiled, entries: Array) -> tuple[Array, Array, Array]:
    """Of each row as a parabola in its entry, or NaN if it is none, and whether that is concave."""
    lengths = typed.units.spread(typed.units.natural)

    def values(own: Array) -> Array:
        x = lengths.copy()
        x[entries[entries >= 0]] = np.nan_to_num(own[entries >= 0])
        return typed.dc_constraints.values(typed.tape.forward(x).z)

    with np.errstate(all="ignore"):
        step = lengths[entries]
        left, middle, right = (values(side * step) for side in (-1, 0, 1))
        bend = ((left + right) / 2 - middle) / step**2
        centre = (left - right) / (4 * step * bend)
        radius = np.sqrt(centre**2 - middle / bend)
        ends = centre - radius, centre + radius
        fits = np.abs([values(end) for end in ends]).max(axis=0) < _SAME * np.abs(bend) * radius**2
    return np.where(fits, ends[0], np.nan), np.where(fits, ends[1], np.nan), bend < 0
