"""The entries of a Jacobian and of a Hessian, on patterns that are the same at every point.

A Newton method asks for them many times. Where they are sums of few terms, every index is worked
out once, and an evaluation is a few gathers. Any other model multiplies matrices.
"""

from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dcmodel.cache import same
from dcmodel.evaluation.form import entry_rows, gather
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Curvature, Operation
from dcmodel.evaluation.passes.derivatives import Derivatives, Jacobians
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.sparse import Stencil, one_row

MOST_ENTRIES = 5_000_000  # of a Hessian, which with its factors must fit in memory
_FEW_TERMS = 20_000  # They take about as long as the overhead of matrix products.
_TERMS_EACH = 20  # for each number that the model stores, above which matrix products are quicker


class Places(NamedTuple):
    """Where a matrix may have entries, row by row."""

    rows: Array
    columns: Array


class Entries(Protocol):
    """The derivatives of `matrix` @ z and of `cost`·z, with respect to the free variables."""

    jacobian_places: Places
    hessian_places: Places  # in the lower triangle

    def on(self, tape: Tape, cost: Array, matrix: sp.csr_array) -> "Entries":
        """The same for other numbers in the same places."""

    def slopes(self, forward: Pass) -> Any:
        """What the other methods share at one point."""

    def gradient(self, slopes: Any) -> Array:
        """Of cost·z, with a number for every variable."""

    def jacobian(self, slopes: Any) -> Array: ...

    def hessian(self, forward: Pass, slopes: Any, weights: Array) -> Array:
        """Of weights·z."""


class TooManyTerms(Exception):
    pass


def entries_for(tape: Tape, cost: Array, matrix: sp.csr_array, free: Array) -> Entries | None:
    """The quicker way for this model, or None if its Hessian is unknown or too large."""
    for batch in tape.graph.batches:
        operation = batch.operation
        known = type(operation).curvature is not Operation.curvature
        if not (known or operation.linear or operation.polyhedral):
            return None
    for kind in (ByTerms, ByProducts):
        try:
            return kind(tape, cost, matrix, free)
        except TooManyTerms:
            continue
    return None


class _Sums(NamedTuple):
    """New entries of a table, at its `span`. Each adds up earlier ones times their factors.

    Attributes:
        picks: For each term, which of the factors it has.
    """

    picks: Array
    stencil: Stencil
    span: slice

    def reader(self, pointers: Array, size: int) -> "_Sums":
        """The sums between these pointers, of a table of that size."""
        return self._replace(stencil=Stencil(pointers, self.stencil.columns, size))


class _Table:
    """The patterns of the gradients of many numbers, as the rows of one sparse matrix."""

    def __init__(self, free: Array, terms: float) -> None:
        self.n, self.terms_left = free.size, terms
        self.pointers = np.concatenate([[0], free.cumsum()])
        self.columns = free.nonzero()[0]

    @property
    def height(self) -> int:
        return self.pointers.size - 1

    def spend(self, terms: float) -> None:
        self.terms_left -= terms
        if self.terms_left < 0:
            raise TooManyTerms

    def lengths(self, rows: Array) -> Array:
        return self.pointers[rows + 1] - self.pointers[rows]

    def append(self, pointers: Array, rows: Array, picks: Array | None = None) -> _Sums:
        """Add the product of a sparse matrix with this one. Its factors are in order, or picked."""
        counts, first = self.lengths(rows), self.columns.size
        self.spend(counts.sum())
        picks = np.arange(rows.size) if picks is None else picks
        source = gather(self.pointers, rows)[0]
        keys = entry_rows(pointers).repeat(counts) * self.n + self.columns[source]
        keys, order, begins = _grouped(keys)
        ends = keys.searchsorted(np.arange(1, pointers.size) * self.n)
        self.pointers = np.concatenate([self.pointers, first + ends])
        self.columns = np.concatenate([self.columns, keys % self.n])
        span = slice(first, self.columns.size)
        return _Sums(picks.repeat(counts)[order], Stencil(begins, source[order], first), span)

    def pairs(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """The lower triangle of each outer product of two rows: its number, and the two entries."""
        counts = self.lengths(left)
        self.spend(counts.dot(self.lengths(right)))
        number, a = np.arange(left.size).repeat(counts), gather(self.pointers, left)[0]
        b, ends = gather(self.pointers, right[number])
        owner = entry_rows(ends)
        lower = self.columns[a[owner]] >= self.columns[b]
        owner = owner[lower]
        return number[owner], a[owner], b[lower]


def _grouped(keys: Array) -> tuple[Array, Array | slice, Array]:
    """The distinct keys, the order that sorts all, and where each one's run begins in that."""
    if not np.count_nonzero(keys[1:] <= keys[:-1]):
        return keys, slice(None), np.arange(keys.size + 1)
    order = keys.argsort(kind="stable")
    keys = keys[order]
    begins = np.concatenate([[0], (keys[1:] != keys[:-1]).nonzero()[0] + 1, [keys.size]])
    return keys[begins[:-1]], order, begins


class ByTerms:
    """The chain rule term by term. Its `slopes` are the entries of a `_Table`."""

    def __init__(self, tape: Tape, cost: Array, matrix: sp.csr_array, free: Array) -> None:
        batches, n = tape.graph.batches, tape.n
        stored = matrix.nnz + tape.size + sum(batch.stored for batch in batches)
        table = _Table(free, min(_FEW_TERMS + _TERMS_EACH * stored, MOST_ENTRIES))
        self.tape, self.stages = tape, []
        row_of, firsts, nested = np.arange(tape.size), [], []
        for index, batch in enumerate(batches):
            reader, inputs = batch.input.matrix, table.height
            read = table.append(reader.indptr, row_of[reader.indices])
            pattern, outputs = batch.operation.pattern(batch.width, batch.count), table.height
            written = table.append(pattern.indptr, inputs + pattern.indices, pattern.data)
            row_of[batch.span] = np.arange(outputs, table.height)
            firsts.append((inputs, outputs))
            nested += [index] if np.count_nonzero(reader.indices >= n) else []
            self.stages.append((read, written))
        self.nested, self.unknowns, self.size = nested[::-1], table.pointers[n], table.columns.size
        self._index_hessian(table, firsts)

        terms = cost.nonzero()[0]
        cost_row, top = table.append(np.array([0, terms.size]), row_of[terms], terms), table.height
        rows = table.append(matrix.indptr, row_of[matrix.indices])
        self.jacobian_places = Places(entry_rows(table.pointers[top:]), table.columns[rows.span])
        # Neither is stored in the slopes. The gradient has an entry for every variable.
        places = table.columns[cost_row.span].searchsorted(np.arange(n + 1))
        self.cost_row = cost_row.reader(cost_row.stencil.pointers[places], self.size)
        self.rows = rows.reader(rows.stencil.pointers, self.size)
        self._fill(tape, cost, matrix)

    def _fill(self, tape: Tape, cost: Array, matrix: sp.csr_array) -> None:
        """Put in the numbers. The slopes of inputs that read only variables never change."""
        self.tape, self.numbers = tape, (tape, cost, matrix)
        self.known, self.factors = np.zeros(self.size), {}
        self.known[: self.unknowns] = 1.0
        for index, (batch, (read, _)) in enumerate(zip(tape.graph.batches, self.stages)):
            factors = batch.input.matrix.data[read.picks]
            if index in self.nested:
                self.factors[index] = factors
            else:
                read.stencil.times(factors, self.known, self.known[read.span])
        self.cost, self.entries = cost[self.cost_row.picks], matrix.data[self.rows.picks]

    def _index_hessian(self, table: _Table, firsts: list[tuple[int, int]]) -> None:
        """Given the rows of the table at which each batch's inputs and outputs begin."""
        tape, none = self.tape, np.zeros(0, dtype=np.intp)
        with np.errstate(all="ignore"):  # Only the shapes are read.
            forward = tape.nowhere()
            curvatures = [tape.curvature(forward, index) for index in range(len(firsts))]
        self.curved, count, joined = [], 0, [(none, none, none)]
        steady, owners = [np.zeros(0)], [none]  # The bends that are the same at every point.
        for index, (batch, curvature) in enumerate(zip(tape.graph.batches, curvatures)):
            if curvature is None or all(part is None for part in curvature):
                continue
            quadratic = None if curvature.matrix is None else sp.coo_array(curvature.matrix)
            first = count
            for part in _joined_rows(batch, curvature, quadratic, *firsts[index]):
                numbers = count + np.arange(part[0][0].size)
                joined += [(left.ravel(), right.ravel(), numbers) for left, right in part]
                count += numbers.size
            data = None if quadratic is None else quadratic.data[:, None]
            if batch.operation.quadratic:
                steady.append(_bends(curvature, data, np.ones(batch.count)))
                owners.append(batch.start + np.arange(count - first) % batch.count)
            else:
                steady.append(np.zeros(count - first))
                owners.append(np.full(count - first, batch.start))
                self.curved.append((index, batch.span, slice(first, count), data))
        self.steady, self.owner = np.concatenate(steady), np.concatenate(owners)
        left, right, numbers = map(np.concatenate, zip(*joined))
        pair, left, right = table.pairs(left, right)
        keys, order, begins = _grouped(table.columns[left] * tape.n + table.columns[right])
        self.bend, self.left = numbers[pair[order]], left[order]
        self.right = Stencil(begins, right[order], table.columns.size)
        self.hessian_places = Places(*np.divmod(keys, tape.n))

    def on(self, tape: Tape, cost: Array, matrix: sp.csr_array) -> "ByTerms":
        if same((tape, cost, matrix), self.numbers):
            return self
        moved = copy(self)
        moved._fill(tape, cost, matrix)
        return moved

    def slopes(self, forward: Pass) -> Array:
        table = self.known.copy()
        for index, (read, written) in enumerate(self.stages):
            if index in self.factors:
                read.stencil.times(self.factors[index], table, table[read.span])
            own = self.tape.subgradients(forward, index).ravel()
            written.stencil.times(own[written.picks], table, table[written.span])
        return table

    def gradient(self, slopes: Array) -> Array:
        return self.cost_row.stencil.times(self.cost, slopes)

    def jacobian(self, slopes: Array) -> Array:
        return self.rows.stencil.times(self.entries, slopes)

    def hessian(self, forward: Pass, slopes: Array, weights: Array) -> Array:
        adjoint = self.tape.adjoint(forward, weights, self.nested)
        bends = self.steady * adjoint[self.owner]
        for index, span, place, quadratic in self.curved:
            own = adjoint[span]
            if np.count_nonzero(own):
                curvature = self.tape.curvature(forward, index)
                assert curvature is not None
                bends[place] = _bends(curvature, quadratic, own)
        return self.right.times(bends[self.bend] * slopes[self.left], slopes)


def _bends(curvature: Curvature, quadratic: Array | None, weights: Array) -> Array:
    """The numbers of a batch's curvature under these weights, in the order of `_joined_rows`."""
    parts = [(p * weights).ravel() for p in (*curvature[:3], quadratic) if p is not None]
    parts += [] if curvature.full is None else [curvature.full(weights).ravel()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _joined_rows(
    batch: Batch, curvature: Curvature, quadratic: Any, inputs: int, outputs: int
) -> list[list[tuple[Array, Array]]]:
    """For each part of a batch's curvature, the pairs of the table's rows that its numbers join."""
    rows = inputs + np.arange(batch.input.size).reshape(batch.width, batch.count)
    parts: list[list[tuple[Array, Array]]] = []
    if curvature.diagonal is not None:
        parts.append([(rows, rows)])
    if curvature.cross is not None:
        last = np.broadcast_to(rows[-1], rows[:-1].shape)
        parts.append([(rows[:-1], last), (last, rows[:-1])])
    if curvature.outer is not None:
        own = outputs + np.arange(batch.count)
        parts.append([(own, own)])
    if quadratic is not None:
        parts.append([(rows[quadratic.row], rows[quadratic.col])])
    if curvature.full is not None:
        left, right = np.broadcast_arrays(rows[:, None], rows)
        parts.append([(left, right)])
    return parts


class Pattern:
    """Picks the same entries from each of many matrices."""

    def __init__(self, structure: Any, wanted_columns: Array, triangle: bool = False) -> None:
        rows, columns = (index.astype(np.int64) for index in structure.nonzero())
        wanted = wanted_columns[columns]
        if triangle:
            wanted &= wanted_columns[rows] & (rows >= columns)
        self.width = structure.shape[1]
        self.keys = np.sort(rows[wanted] * self.width + columns[wanted])
        self.places = Places(*np.divmod(self.keys, self.width))

    def entries(self, matrix: Any) -> Array:
        if isinstance(matrix, np.ndarray):
            return matrix[self.places]
        matrix = sp.csr_array(matrix)
        keys = entry_rows(matrix.indptr) * self.width + matrix.indices
        places = self.keys.searchsorted(keys).clip(max=self.keys.size - 1)
        known = self.keys[places] == keys if self.keys.size else np.zeros(keys.size, dtype=bool)
        return np.bincount(places[known], matrix.data[known], self.keys.size)


class ByProducts:
    """The chain rule as products of matrices, which suits dense data."""

    def __init__(self, tape: Tape, cost: Array, matrix: sp.csr_array, free: Array) -> None:
        self.tape, self.cost, self.matrix = tape, one_row(cost), matrix
        self.derivatives = derivatives = Derivatives(tape)
        forward = tape.nowhere()
        self.backwards = list(reversed(range(len(tape.graph.batches))))
        structure = derivatives.jacobians(forward, structure=True)
        if derivatives.hessian_work(forward, structure) > MOST_ENTRIES:
            raise TooManyTerms
        hessian = derivatives.hessian(forward, structure, np.ones(tape.size), structure=True)
        self.first = Pattern(structure.z.of(abs(matrix)), free)
        self.second = Pattern(hessian, free, triangle=True)
        self.jacobian_places, self.hessian_places = self.first.places, self.second.places

    def on(self, tape: Tape, cost: Array, matrix: sp.csr_array) -> "ByProducts":
        moved = copy(self)
        moved.cost, moved.matrix = one_row(cost), matrix
        if tape is not self.tape:
            moved.tape, moved.derivatives = tape, Derivatives(tape)
        return moved

    def slopes(self, forward: Pass) -> Jacobians:
        return self.derivatives.jacobians(forward)

    def gradient(self, slopes: Jacobians) -> Array:
        return dense(slopes.z.of(self.cost))[0]

    def jacobian(self, slopes: Jacobians) -> Array:
        return self.first.entries(slopes.z.of(self.matrix))

    def hessian(self, forward: Pass, slopes: Jacobians, weights: Array) -> Array:
        adjoint = self.tape.adjoint(forward, weights, self.backwards)
        return self.second.entries(self.derivatives.hessian(forward, slopes, adjoint))
