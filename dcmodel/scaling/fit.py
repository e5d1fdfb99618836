"""A rough least-squares point for affine rows, some of which need only be at most zero."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq, solveh_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, lsqr

from dcmodel.evaluation.form import Form, add_at, entry_rows
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

EXACT = 1e-12  # A residual this small beside its terms is the fit's own error.
_DENSE = 20_000  # entries, up to which a direct solve beats the overhead of an iterative one
_ROUNDS = 16
_STALLED = 0.1  # A first round that leaves this share of the residual has done all that it can.
_CHAIN_ROW = 8  # entries of a row, and
_CHAIN_BAND = 64  # the bandwidth, up to which the rows may form a chain
_SINGULAR = 1e-10
_RIDGE = 1e-11  # The columns have unit length, but need not be independent.
# Multiplications, and the fewest and most steps, of an iterative fit. A poor one is only refused.
_WORK = 10**7
_STEPS = 20, 1_000
# Across a mesh of short rows progress is slow, and a loose test would take it for none.
_SHORT_ROW = 16
_LOOSE = 1e-2
_TIGHT = 1e-5


class Fit:
    """Rows of about unit length over z, which may read x through linear operations.

    Args:
        vanishing: Rows that should be zero.
        limits: Rows that count only where they are positive.
        placed: The entries of z that the rows may read, besides linear operations on them.
        wanted: Rows that depend on none of these entries are left out.
    """

    def __init__(
        self, graph: Graph, vanishing: list[Rows], limits: Rows, placed: Array, wanted: Array
    ) -> None:
        self.wanted, self.gains = wanted, np.ones(graph.size)
        self.linear: list[Batch] = []
        readable, reached = placed.copy(), wanted.copy()
        for batch in graph.batches:
            operation: Any = batch.operation
            matrix = batch.input.matrix
            if operation.linear and readable[matrix.indices].all():
                self.linear.append(batch)
                readable[batch.span], reached[batch.span] = True, reached[matrix.indices].any()
                length = np.linalg.norm(matrix.data * self.gains[matrix.indices])
                self.gains[batch.span] = operation.gain() * length / np.sqrt(batch.width) or 1.0
        self.moving = [batch for batch in self.linear if reached[batch.start]]
        parts = [_reading(rows, readable, reached) for rows in (*vanishing, limits)]
        rows = Form.stack(parts)
        self.owner = entry_rows(rows.ptr)
        lengths = np.bincount(self.owner, (rows.val * self.gains[rows.col]) ** 2, rows.size)
        self.rows = rows.scaled(lengths**-0.5)
        self.one_sided = np.arange(rows.size) >= rows.size - parts[-1].size

    def residuals(self, z: Array) -> tuple[Array, Array]:
        """Each row's error, and which limits have room. Updates linear operations' outputs in z."""
        for batch in self.linear:
            z[batch.span] = batch.operation.value(batch.input.at(z))
        rows, owner = self.rows, self.owner
        terms = rows.val * z[rows.col]
        values = rows.const + np.bincount(owner, terms, rows.size)
        values[np.abs(values) <= EXACT * np.bincount(owner, np.abs(terms), rows.size)] = 0.0
        slack = self.one_sided & (values < 0)
        return np.where(slack, 0.0, values), slack

    def solve(self, z: Array) -> None:
        """Move the wanted entries of z, and no further than the rows ask."""
        residuals = self.residuals(z)[0]
        active, again = ~self.one_sided | (residuals > 0), False
        for _ in range(_ROUNDS):
            if not (residuals.any() and np.isfinite(residuals).all()):
                break
            before, solved = np.linalg.norm(residuals), active
            z += self._step(active, residuals)
            residuals, slack = self.residuals(z)
            # A limit that has just been met stays, or two of them would take turns for ever.
            active = (solved & ~slack) | (residuals > 0)
            stalled = np.linalg.norm(residuals) > (0.5 if again else _STALLED) * before
            again = np.array_equal(active, solved)
            if stalled and again:
                break

    def distances(self, z: Array) -> tuple[Array, Array]:
        """For each entry, the squares of its open rows' residuals and of its slopes in them."""
        rows, residuals = self.rows, self.residuals(z)[0][self.owner]
        squares, slopes = np.zeros((2, z.size))
        add_at(rows.col, (squares, residuals**2), (slopes, rows.val**2 * (residuals != 0)))
        return self._vjp_squares(squares / self.gains**2), self._vjp_squares(slopes)

    def _backwards(self) -> Iterator[tuple[Any, sp.csr_array, slice]]:
        return ((one.operation, one.input.matrix, one.span) for one in reversed(self.moving))

    def _vjp_squares(self, totals: Array) -> Array:
        for operation, matrix, span in self._backwards():
            totals += operation.vjp_squares(totals[span], matrix.shape[0]) @ matrix.power(2)
        return totals

    def _step(self, active: Array, residuals: Array) -> Array:
        """Least squares on the active rows, with the columns scaled to unit length."""
        rows, size = self.rows, self.wanted.size
        values = rows.val * active[self.owner]
        lengths = np.sqrt(self._vjp_squares(np.bincount(rows.col, values**2, size)))
        entries = np.flatnonzero(self.wanted & (lengths > 0) & np.isfinite(lengths))
        scales, step = np.zeros((2, size))
        scales[entries] = 1 / lengths[entries]
        if not entries.size:
            return step
        if not self.moving and rows.size * entries.size <= _DENSE:
            step[entries] = self._dense_step(values, scales, -residuals)
            return step * scales
        matrix = sp.csr_array((values, rows.col, rows.ptr), shape=(rows.size, size), copy=True)
        if not self.moving and (row_lengths(rows.ptr) * active).max() <= _CHAIN_ROW:
            matrix.eliminate_zeros()
            scaled = matrix[:, entries] * scales[entries]
            if (banded := _banded_least_squares(sp.csr_array(scaled), -residuals)) is not None:
                step[entries] = banded
                return step * scales
        return self._iterative_step(matrix, scales, -residuals) * scales

    def _dense_step(self, values: Array, scales: Array, target: Array) -> Array:
        rows, used = self.rows, scales > 0
        column = np.where(used, np.cumsum(used), 0)  # All others share the first.
        dense = np.zeros((rows.size, np.count_nonzero(used) + 1))
        dense[self.owner, column[rows.col]] = values * scales[rows.col]
        return lstsq(dense[:, 1:], target, _SINGULAR, check_finite=False, lapack_driver="gelsy")[0]

    def _iterative_step(self, matrix: sp.csr_array, scales: Array, target: Array) -> Array:
        """The only one that reads through linear operations, which it never multiplies out."""
        transposed = matrix.T

        def push(change: Array) -> Array:
            z = change * scales
            for batch in self.moving:
                z[batch.span] = batch.operation.value(batch.input.matrix @ z)
            return matrix @ z

        def vjp(adjoint: Array) -> Array:
            z = transposed @ adjoint
            for operation, inputs, span in self._backwards():
                z += operation.vjp(z, z, z[span]) @ inputs
            return z * scales

        products = sum(one.width * (one.stop - one.start) for one in self.moving)
        work = matrix.nnz + scales.size + products
        steps = int(np.clip(_WORK // work, *_STEPS))
        operator = LinearOperator(matrix.shape, push, vjp, dtype=float)
        tolerance = (
            _LOOSE if work > _SHORT_ROW * (target.size + np.count_nonzero(scales)) else _TIGHT
        )
        return lsqr(operator, target, atol=tolerance, btol=0, iter_lim=steps)[0]


def asks_to_move(
    graph: Graph, vanishing: list[Rows], limits: Rows, z: Array, wanted: Array
) -> bool:
    """Whether a `Fit` may move the wanted entries of z. That is far quicker to tell than to fit."""
    if any(batch.operation.linear for batch in graph.batches):
        return bool(wanted.any())
    for rows in (limits, *vanishing) if np.count_nonzero(wanted) else ():
        if np.count_nonzero(reads := wanted[rows.matrix.indices]):
            errors = rows.at(z)[entry_rows(rows.matrix.indptr)[reads]]
            if np.count_nonzero(errors > 0 if rows is limits else errors):
                return True
    return False


def _banded_least_squares(matrix: sp.csr_array, target: Array) -> Array | None:
    """The solution, if the rows form a chain. An iterative solver needs a step for each link."""
    normal = sp.csr_array(matrix.T @ matrix)
    order = reverse_cuthill_mckee(normal, symmetric_mode=True)
    rank = np.argsort(order)
    rows, columns = rank[entry_rows(normal.indptr)], rank[normal.indices]
    lower, width = rows >= columns, (rows - columns).max(initial=0) + 1
    if width > _CHAIN_BAND:
        return None
    band = np.zeros((width, order.size))
    band[(rows - columns)[lower], columns[lower]] = normal.data[lower]
    band[0] += _RIDGE
    return solveh_banded(band, (target @ matrix)[order], lower=True, check_finite=False)[rank]


def _reading(rows: Rows, readable: Array, wanted: Array) -> Form:
    """The rows that read some wanted entry, and nothing but readable ones."""
    matrix = rows.matrix
    owner, columns = entry_rows(matrix.indptr), matrix.indices.astype(np.intp)
    kept = np.zeros(rows.size, dtype=bool)
    kept[owner[wanted[columns]]] = True
    kept[owner[~readable[columns]]] = False
    return Form(matrix.indptr, columns, matrix.data, rows.offset).take(kept.nonzero()[0])
