"""Moves the origin into the data, where that lies far from zero, as map coordinates do.

Solvers and tolerances judge an error against the size of x. Were that a million times the
distances that matter, they would pass points that are neither critical nor feasible.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.compiled.conditions import ConditionRows
from dcmodel.evaluation.form import add_at, entry_rows
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.units import Units
from dcmodel.records import Array

FAR = 128  # times the distances within the data


def shifted(rows: Rows, origin: Array) -> Rows:
    """The same rows, of x − origin."""
    z = np.pad(origin, (0, rows.matrix.shape[1] - origin.size))
    offset = rows.offset + rows.matrix @ z
    offset[np.abs(offset) <= ROUNDING * (abs(rows.matrix) @ np.abs(z))] = 0.0
    return Rows(rows.matrix, offset)


def shifted_graph(graph: Graph, origin: Array) -> Graph:
    batches = (replace(batch, input=shifted(batch.input, origin)) for batch in graph.batches)
    return replace(graph, batches=tuple(batches))


def find_origin(graph: Graph, conditions: ConditionRows, layout: Layout) -> Array | None:
    """A point near which the input of every atom is small, for the variables where it is far."""
    stated, kinds = conditions.g, conditions.kinds
    convex = np.isfinite(stated.offset) & ~kinds.relaxed
    vanishing = [batch.input for batch in graph.batches]
    if kinds.equality.any():
        vanishing.append(stated.take(np.flatnonzero(convex & kinds.equality)))
    if not any(rows.offset.any() for rows in vanishing):
        return None
    guess = _guess(vanishing, layout)
    if guess is None:
        return None
    limits = shifted(stated.take(np.flatnonzero(convex & ~kinds.equality)), guess)
    broken = limits.take(np.flatnonzero(limits.offset > 0))
    spread = _spread([broken, *(shifted(rows, guess) for rows in vanishing)], layout)
    reach = layout.largest(guess)
    if not (reach > FAR * spread).any():
        return None
    moved = shifted_graph(graph, guess)
    by_convex, by_dc = (
        Units(moved, [shifted(rows, guess)], layout).by_constraints for rows in conditions.stated
    )
    # A DC constraint can push x away. A convex one may be loose, so it is only a last resort.
    spread = np.maximum(spread, by_dc)
    spread = np.where(spread > 0, spread, by_convex)
    far = (spread > 0) & (reach > FAR * spread)
    if not far.any():
        return None
    # On a coarse grid the shift rounds nothing, and a sweep seldom moves it.
    grid = np.ldexp(1.0, np.frexp(spread)[1]).repeat(layout.lengths)
    origin = np.round(guess / grid) * grid
    origin[np.abs(origin) < FAR / 4 * grid] = 0.0
    origin[layout.integers] = origin[layout.integers].round()
    return origin * far.repeat(layout.lengths)


def _guess(vanishing: list[Rows], layout: Layout) -> Array | None:
    """Each entry at the mean of the places that it is compared with, unless those scatter."""
    n = layout.n
    counts, sums, squares = np.zeros((3, n))
    for matrix, offset in vanishing:
        if matrix.indices.min(initial=n) < n:
            entries, places = _places(matrix, offset, n)
            add_at(entries, (counts, np.ones(places.size)), (sums, places), (squares, places**2))
    means = sums / np.maximum(counts, 1)
    scatter = squares - sums * means
    variances = np.add.reduceat(scatter, layout.starts) / np.maximum(
        np.add.reduceat(counts, layout.starts), 1
    )
    if not (layout.largest(means) ** 2 > FAR**2 * variances.clip(0)).any():
        return None
    free = counts == 0
    # Only a tight cluster of places is evidence enough to pay for a least-squares solve.
    clustered = (counts > 1) & (means**2 * counts > FAR**2 * np.abs(scatter))
    if free.any() and clustered.any():
        means[free] = _linked(vanishing, means, free)
    return means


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


def _of_variables(rows: Rows, n: int) -> Rows:
    """The rows that read variables alone, each divided by its length, over the variables."""
    matrix, owner = rows.matrix, entry_rows(rows.matrix.indptr)
    lengths = np.sqrt(np.bincount(owner, matrix.data**2, rows.size))
    lengths[owner[matrix.indices >= n]] = 0.0
    kept = np.flatnonzero(lengths)
    (matrix, offset), lengths = rows.take(kept), lengths[kept]
    parts = matrix.data / lengths.repeat(np.diff(matrix.indptr)), matrix.indices, matrix.indptr
    return Rows(sp.csr_array(parts, shape=(kept.size, n)), offset / lengths)


def _linked(vanishing: list[Rows], known: Array, free: Array) -> Array:
    """Places for the entries that are compared only with other entries."""
    parts = [_of_variables(rows, known.size) for rows in vanishing]
    matrix = sp.vstack([part.matrix for part in parts], format="csc")
    residual = matrix @ known + np.concatenate([part.offset for part in parts])
    matrix = sp.csr_array(matrix[:, np.flatnonzero(free)])
    linking = np.flatnonzero(np.diff(matrix.indptr))
    steps = min(max(10**7 // max(matrix.nnz, 1), 20), 1_000)  # A poor guess is only turned down.
    return lsqr(matrix[linking], -residual[linking], atol=1e-12, btol=1e-12, iter_lim=steps)[0]


def _spread(vanishing: list[Rows], layout: Layout) -> Array:
    """For each variable, the root mean square of the distances at which its rows vanish."""
    counts, squares = np.zeros((2, layout.n))
    for rows in vanishing:
        matrix, offset = _of_variables(rows, layout.n)
        distances = offset[entry_rows(matrix.indptr)]
        add_at(matrix.indices, (counts, distances != 0), (squares, distances**2))
    counts, squares = (np.add.reduceat(total, layout.starts) for total in (counts, squares))
    return np.sqrt(squares / np.maximum(counts, 1))
