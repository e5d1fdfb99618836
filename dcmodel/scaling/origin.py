"""Finds an origin within the data, where that lies far from zero, as map coordinates do.

Solvers and tolerances judge an error against the size of x. Were that a million times the
distances that matter, they would pass points that are neither critical nor feasible.
"""

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.conditions import ConditionRows
from dcmodel.evaluation.form import add_at
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.records import Array
from dcmodel.scaling.fit import EXACT, Fit
from dcmodel.scaling.shift import FAR, shifted, shifted_graph
from dcmodel.scaling.units import Units

# Any close fit looks far off beside its residuals, so a fit alone must show more.
_FAR_FIT = 8 * FAR


def find_origin(graph: Graph, conditions: ConditionRows, layout: Layout) -> Array | None:
    """A point near which the input of every atom is small, for the variables where it is far."""
    n, stated, kinds = layout.n, conditions.g, conditions.kinds
    if not (stated.offset.any() or any(batch.input.offset.any() for batch in graph.batches)):
        return None
    convex = np.isfinite(stated.offset) & ~kinds.dc
    vanishing, placed, floating = _comparisons(graph)
    if kinds.equality.any():
        vanishing.append(stated.take(np.flatnonzero(convex & kinds.equality)))
    guess, free = np.zeros(graph.size), placed.copy()
    guess[:n], counts, clustered = _mean_places(vanishing, layout)
    free[:n] = counts == 0
    if not (clustered or free[:n].any()):
        return None
    limits = stated.take(np.flatnonzero(convex & ~kinds.equality))
    fit = None
    if free.any():
        if floating:
            guess[:n] += _mean_places(floating, layout)[0] * free[:n]
        fit = Fit(graph, vanishing, limits, placed, free)
        fit.solve(guess)
    reach, fitted = layout.largest(guess[:n]), layout.largest(free[:n])
    ratio = np.where(fitted, _FAR_FIT, FAR)
    wanted = np.zeros(graph.size, dtype=bool)
    wanted[:n] = ((reach > 0) & (clustered | fitted)).repeat(layout.lengths)
    if not wanted.any():
        return None
    if fit is None or (wanted & ~free).any():
        fit = Fit(graph, vanishing, limits, placed, wanted)
    spread = _spread(fit, guess, layout)
    candidates = wanted[layout.starts] & (reach > FAR * spread)
    if not (candidates & (reach > ratio * spread)).any():
        return None
    by_convex, by_dc = _constraint_lengths(graph, conditions, layout, guess[:n])
    # A DC constraint can push x away. A convex one may be loose, so it is only a last resort.
    spread = np.maximum(spread, by_dc)
    spread = np.where(spread > 0, spread, by_convex)
    shown = candidates & (spread > 0) & (reach > ratio * spread)
    if not shown.any():
        return None
    # A variable that only follows the others, as a bound on them does, must move with them.
    spread = np.where(spread > 0, spread, reach * (spread[shown] / reach[shown]).min())
    far = candidates & (reach > FAR * spread)
    return _rounded(guess[:n], spread, layout) * far.repeat(layout.lengths)


def _constraint_lengths(
    graph: Graph, conditions: ConditionRows, layout: Layout, guess: Array
) -> list[Array]:
    """How far from the guess the convex constraints matter, signs aside, and the DC ones."""
    moved, origin = shifted_graph(graph, guess, EXACT)
    convex, dc = conditions.stated
    convex = convex.take(np.flatnonzero((convex.offset != 0) | (np.diff(convex.matrix.indptr) > 1)))
    return [
        Units(moved, [shifted(rows, origin, EXACT)], layout).by_constraints for rows in (convex, dc)
    ]


def _rounded(guess: Array, spread: Array, layout: Layout) -> Array:
    """On a coarse grid the shift rounds nothing, and a sweep seldom moves it."""
    grid = np.ldexp(1.0, np.frexp(spread)[1]).repeat(layout.lengths)
    origin = np.round(guess / grid) * grid
    origin[np.abs(origin) < FAR / 4 * grid] = 0.0
    origin[layout.integers] = origin[layout.integers].round()
    return origin


def _comparisons(graph: Graph) -> tuple[list[Rows], Array, list[Rows]]:
    """Rows that are small near the data, the entries of z to place, and the floating inputs.

    A maximum compares its inputs with each other, not with zero. Unless one is a constant, they
    float: each is compared with the output, which is placed like a variable. The inputs of a
    linear operation float too, as only its output is compared with anything.
    """
    vanishing: list[Rows] = []
    floating: list[Rows] = []
    placed = np.arange(graph.size) < graph.n
    for batch in graph.batches:
        (matrix, offset), drift = batch.input, batch.operation.drift
        if batch.operation.linear:
            floating.append(batch.input)
            continue
        if drift and (floating or matrix.indices.min(initial=graph.n) < graph.n):
            constant = (np.diff(matrix.indptr) == 0).reshape(batch.width, batch.count)
            offsets, anchored = offset.reshape(constant.shape), constant.any(axis=0)
            level = offsets[constant.argmax(axis=0), np.arange(batch.count)] * anchored
            offset = (offsets - level).ravel()
            if not anchored.all():
                placed[batch.span] = ~anchored
                floating.append(batch.input)
                matrix = _less_output(matrix, batch.start, ~anchored, drift)
        vanishing.append(Rows(matrix, offset))
    return vanishing, placed, floating


def _less_output(matrix: sp.csr_array, start: int, chosen: Array, drift: float) -> sp.csr_array:
    """Each input of the chosen instances, less the output divided by the drift."""
    marked = np.tile(chosen, matrix.shape[0] // chosen.size)
    rows = np.flatnonzero(marked)
    ends = matrix.indptr[rows + 1]
    data = np.insert(matrix.data, ends, -1 / drift)
    indices = np.insert(matrix.indices, ends, start + rows % chosen.size)
    pointers = matrix.indptr + np.append(0, marked.cumsum())
    return sp.csr_array((data, indices, pointers), shape=matrix.shape)


def _mean_places(vanishing: list[Rows], layout: Layout) -> tuple[Array, Array, bool]:
    """Each entry's mean place, its number of places, and whether some variable's lie close."""
    n = layout.n
    counts, sums, squares = np.zeros((3, n))
    for matrix, offset in vanishing:
        if matrix.indices.min(initial=n) < n:
            entries, places = _places(matrix, offset, n)
            add_at(entries, (counts, np.ones(places.size)), (sums, places), (squares, places**2))
    means = sums / np.maximum(counts, 1)
    scatter = np.add.reduceat(squares - sums * means, layout.starts)
    variances = scatter / np.maximum(np.add.reduceat(counts, layout.starts), 1)
    return means, counts, bool((layout.largest(means) ** 2 > FAR**2 * variances.clip(0)).any())


def _places(matrix: sp.csr_array, offset: Array, n: int) -> tuple[Array, Array]:
    """For each row that reads a single entry of x, that entry and where the row vanishes."""
    single, entries, slopes = np.diff(matrix.indptr) == 1, matrix.indices, matrix.data
    if not (single.all() and entries.max() < n):
        rows = np.flatnonzero(single)
        rows = rows[entries[matrix.indptr[rows]] < n]
        entries, slopes, offset = (
            entries[matrix.indptr[rows]],
            slopes[matrix.indptr[rows]],
            offset[rows],
        )
    return entries, -offset / slopes


def _spread(fit: Fit, guess: Array, layout: Layout) -> Array:
    """For each variable, the typical move of one entry that would make one of its rows vanish."""
    squares, slopes = (np.add.reduceat(t[: layout.n], layout.starts) for t in fit.distances(guess))
    return np.sqrt(squares / np.where(slopes > 0, slopes, 1.0))
