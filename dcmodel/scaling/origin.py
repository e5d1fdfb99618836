"""Finds an origin within the data, where that lies far from zero, as map coordinates do.

Solvers and tolerances judge an error against the size of x. Were that a million times the
distances that matter, they would pass points that are neither critical nor feasible.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from dcmodel.cache import Cache
from dcmodel.evaluation.conditions import ConditionRows
from dcmodel.evaluation.form import add_at
from dcmodel.evaluation.graph import Graph, Rows, stack
from dcmodel.records import Array
from dcmodel.scaling.fit import EXACT, Fit, asks_to_move
from dcmodel.scaling.groups import Groups
from dcmodel.scaling.shift import FAR, shifted, shifted_graph
from dcmodel.scaling.units import Units
from dcmodel.sparse import csr, padded, row_lengths

# Any close fit looks far off beside its residuals, so a fit alone must show more.
_FAR_FIT = 8 * FAR
_LONG = 10_000  # entries, from which rows are not worth copying to save calls
_NOT_NEAR = 8  # times the distances within the data, from where a random start would be far off


def find_origin(
    graph: Graph, conditions: ConditionRows, groups: Groups, eager: bool, cache: Cache
) -> Array | None:
    """A point near which the input of every atom is small, for the entries where it is far.

    Args:
        eager: Move even where it is not very far. Nothing in a local split depends on the origin.
        cache: Keeps what comes from the graph alone.
    """
    n, stated, kinds = graph.n, groups.in_units(conditions.g), conditions.kinds
    if not any(
        np.count_nonzero(rows.offset) for rows in (stated, *(b.input for b in graph.batches))
    ):
        return None
    far, units = _NOT_NEAR if eager else FAR, groups.spread(groups.units)
    graph = cache.get("graph in units", partial(groups.graph_in_units, graph), graph, groups)
    in_units, groups = groups.in_units, groups.unscaled()
    convex = np.isfinite(stated.offset) & ~kinds.dc
    vanishing, placed, floating = cache.get("comparisons", partial(_comparisons, graph), graph)
    if (equalities := (convex & kinds.equality).nonzero()[0]).size:
        vanishing = [*vanishing, stated.take(equalities)]
    guess, free = np.zeros(graph.size), placed.copy()
    guess[:n], counts, clustered = _mean_places(vanishing, groups, far)
    free[:n] = (counts == 0) & ~_defined(graph, conditions, groups, counts > 0)
    if not (clustered or np.count_nonzero(free[:n])):
        return None
    limits, fit = stated.take((convex & ~kinds.equality).nonzero()[0]), None
    if floating:
        guess[:n] += _mean_places(floating, groups, far)[0] * free[:n]
    if asks_to_move(graph, vanishing, limits, guess, free):
        fit = Fit(graph, vanishing, limits, placed, free)
        fit.solve(guess)
    reach, fitted = groups.largest(guess[:n]), groups.largest(free[:n])
    ratio = np.where(fitted & (not eager), _FAR_FIT, far)
    moving = (reach > 0) & (clustered | fitted)
    if not np.count_nonzero(moving):
        return None
    wanted = padded(groups.spread(moving), graph.size)
    if fit is None or np.count_nonzero(wanted & ~free):
        fit = Fit(graph, vanishing, limits, placed, wanted)
    spread = _spread(fit, guess, groups)
    candidates = moving & (reach > far * spread)
    if not (candidates & (reach > ratio * spread)).any():
        return None
    ratio = np.where(spread > 0, ratio, far)  # Its length will not come from the fit.
    hints = list(map(in_units, conditions.stated))
    by_convex, by_dc, by_atoms = _lengths_around(graph, hints, groups, guess[:n])
    # A DC constraint can push x away. A convex one may be loose, so it is only a last resort.
    spread = np.maximum(spread, by_dc)
    spread = np.where(spread > 0, spread, by_convex)
    spread = np.where(spread > 0, spread, by_atoms)
    if eager or (units != 1).any():
        spread = np.where(spread > 0, spread, 1.0)
    shown = candidates & (spread > 0) & (reach > ratio * spread)
    if not shown.any():
        return None
    # A variable that only follows the others, as a bound on them does, must move with them.
    spread = np.where(spread > 0, spread, reach * (spread[shown] / reach[shown]).min())
    # On a coarse grid the shift rounds nothing, and a sweep seldom moves it.
    grid = groups.spread(np.ldexp(1.0, np.frexp(spread)[1]))
    origin = np.round(guess[:n] / grid) * grid
    origin *= (
        (np.abs(origin) >= far / 4 * grid)
        * groups.spread(candidates & (reach > far * spread))
        * units
    )
    origin[conditions.integers] = origin[conditions.integers].round()
    return origin


def _defined(graph: Graph, conditions: ConditionRows, groups: Groups, known: Array) -> Array:
    """Marks the variables that only nonlinear equalities place. The fit would put them anywhere."""
    read, defined = np.zeros((2, graph.size), dtype=bool)
    if not np.count_nonzero(conditions.dc_equality):
        return defined[: graph.n]
    for batch in graph.batches:
        read[batch.input.matrix.indices] = True
    matrix = conditions.difference.matrix
    defined[matrix.indices[conditions.dc_equality.repeat(row_lengths(matrix.indptr))]] = True
    return defined[: graph.n] & (groups.spread(groups.largest(read[: graph.n] | known)) == 0)


def _lengths_around(graph: Graph, stated: list[Rows], groups: Groups, guess: Array) -> list[Array]:
    """How far from the guess the convex constraints matter, signs aside, the DC ones, and atoms."""
    moved, origin = shifted_graph(graph, guess, EXACT)
    convex, dc = stated
    convex = convex.take(
        np.flatnonzero((convex.offset != 0) | (row_lengths(convex.matrix.indptr) > 1))
    )
    by_convex, by_dc = (
        Units(moved, [shifted(rows, origin, EXACT)], groups) for rows in (convex, dc)
    )
    return [by_convex.by_constraints, by_dc.by_constraints, by_dc.by_atoms]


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
            constant = (row_lengths(matrix.indptr) == 0).reshape(batch.width, batch.count)
            offsets, anchored = offset.reshape(constant.shape), constant.any(axis=0)
            level = offsets[constant.argmax(axis=0), np.arange(batch.count)] * anchored
            offset = (offsets - level).ravel()
            if not anchored.all():
                placed[batch.span] = ~anchored
                floating.append(batch.input)
                matrix = _less_output(matrix, batch.start, ~anchored, drift)
        vanishing.append(Rows(matrix, offset))
    short = [rows for rows in vanishing if rows.matrix.data.size < _LONG]
    long = [rows for rows in vanishing if rows.matrix.data.size >= _LONG]
    return [stack(short, graph.size), *long], placed, floating


def _less_output(matrix: sp.csr_array, start: int, chosen: Array, drift: float) -> sp.csr_array:
    """Each input of the chosen instances, less the output divided by the drift."""
    marked = np.tile(chosen, matrix.shape[0] // chosen.size)
    rows = np.flatnonzero(marked)
    ends = matrix.indptr[rows + 1]
    data = np.insert(matrix.data, ends, -1 / drift)
    indices = np.insert(matrix.indices, ends, start + rows % chosen.size)
    pointers = matrix.indptr + np.append(0, marked.cumsum())
    return csr(data, indices, pointers, matrix.shape)


def _mean_places(vanishing: list[Rows], groups: Groups, far: float) -> tuple[Array, Array, bool]:
    """Each entry's mean place, its number of places, and whether some group's lie close."""
    n = groups.labels.size
    counts, sums, squares = np.zeros((3, n))
    for matrix, offset in vanishing:
        entries, places = _places(matrix, offset, n)
        if entries.size:
            add_at(entries, (counts, np.ones(places.size)), (sums, places), (squares, places**2))
    means = sums / np.maximum(counts, 1)
    scatter = groups.total(squares - sums * means)
    variances = scatter / np.maximum(groups.total(counts), 1)
    close = groups.largest(means) ** 2 > far**2 * np.maximum(variances, 0.0)
    return means, counts, bool(close.any())


def _places(matrix: sp.csr_array, offset: Array, n: int) -> tuple[Array, Array]:
    """For each row that reads a single entry of x, that entry and where the row vanishes."""
    single, entries, slopes = row_lengths(matrix.indptr) == 1, matrix.indices, matrix.data
    if np.count_nonzero(single) < single.size:
        firsts = matrix.indptr[:-1][single]
        entries, slopes, offset = entries[firsts], slopes[firsts], offset[single]
    if np.count_nonzero(on_x := entries < n) < entries.size:
        entries, slopes, offset = entries[on_x], slopes[on_x], offset[on_x]
    return entries, -offset / slopes


def _spread(fit: Fit, guess: Array, groups: Groups) -> Array:
    """For each group, the typical move of one entry that would make one of its rows vanish."""
    squares, slopes = (groups.total(t[: groups.labels.size]) for t in fit.distances(guess))
    return np.sqrt(squares / np.where(slopes > 0, slopes, 1.0))
