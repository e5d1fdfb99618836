"""The lowered model: batches of operations over z, in the order of evaluation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from graphlib import TopologicalSorter
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.blocks import Blocks
from dcmodel.evaluation.form import Form, chunks, entry_rows, gather
from dcmodel.evaluation.operation import LinearOperation, Operation
from dcmodel.records import Array
from dcmodel.sparse import canonical, csr, pattern_of, row_lengths, times, with_width, zero_matrix

_OVERHEAD = 200
_MOST_WRITTEN, _WRITTEN_EACH = 1e6, 10  # entries, in all and for each number that is stored


class _Affine(NamedTuple):
    matrix: sp.csr_array
    offset: Array


class Rows(_Affine):
    """The affine function matrix @ z + offset. Its readers may share the matrix's parts.

    So the matrix is put in order, except by `_make`, which is for one that is known to be.
    """

    __slots__ = ()

    def __new__(cls, matrix: sp.csr_array, offset: Array) -> "Rows":
        return tuple.__new__(cls, (canonical(matrix), offset))

    @property
    def size(self) -> int:
        return self.offset.size

    @classmethod
    def zeros(cls, count: int, size: int) -> "Rows":
        return cls._make((zero_matrix(count, size), np.zeros(count)))

    def at(self, z: Array) -> Array:
        return times(self.matrix, z) + self.offset

    def after(self, inner: "Rows") -> "Rows":
        """This function of the value of that one."""
        return Rows(self.matrix @ inner.matrix, self.offset + self.matrix @ inner.offset)

    def widened(self, size: int) -> "Rows":
        """The same rows over a graph of this size, which must hold every entry that they read."""
        return Rows._make((with_width(self.matrix, size), self.offset))

    def moved(self, places: Array) -> "Rows":
        """The same rows over a graph whose entries have gone to these places."""
        matrix = self.matrix
        parts = matrix.data.copy(), places[matrix.indices], matrix.indptr.copy()
        return Rows(csr(*parts, matrix.shape), self.offset)

    def take(self, rows: Array) -> "Rows":
        if rows.size == self.offset.size and not np.count_nonzero(rows - np.arange(rows.size)):
            return self
        if not rows.size:
            return Rows.zeros(0, self.matrix.shape[1])
        matrix = self.matrix  # By hand, as SciPy's indexing costs more than a small model's solve.
        entries, pointers = gather(matrix.indptr, rows)
        parts = matrix.data[entries], matrix.indices[entries], pointers.astype(matrix.indptr.dtype)
        return Rows._make((csr(*parts, (rows.size, matrix.shape[1])), self.offset[rows]))


def stack(parts: list[Rows], size: int) -> Rows:
    """Rows over leading parts of z, as rows over all of it."""
    if len(filled := [part for part in parts if part.size]) == 1:
        return filled[0].widened(size)
    forms = [Form(m.indptr.astype(np.intp), m.indices, m.data, offset) for m, offset in parts]
    form = Form.stack(forms)
    return Rows._make((csr(form.val, form.col, form.ptr, (form.size, size)), form.const))


@dataclass(frozen=True)
class Batch:
    """z[start:stop] = operation(input(z)), with the input read as (width, count)."""

    operation: Operation
    input: Rows
    width: int
    count: int
    start: int
    stop: int
    span: slice = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        vars(self)["span"] = slice(self.start, self.stop)

    @cached_property
    def stored(self) -> int:
        """How many numbers of the model it holds."""
        data = getattr(self.operation, "dense", getattr(self.operation, "matrix", None))
        return int(self.input.matrix.nnz + getattr(data, "size", 0))

    @property
    def is_batched(self) -> bool:
        """Whether each instance has one output."""
        return self.stop - self.start == self.count

    def holds(self, entries: Array) -> Array:
        """Marks those entries of z that are its outputs."""
        return (entries >= self.start) & (entries < self.stop)

    def reading(self, rows: Rows) -> "Batch":
        """The same with another input of the same size."""
        return Batch(self.operation, rows, self.width, self.count, self.start, self.stop)

    def for_inputs(self, values: Array) -> Array:
        """A value for each row of the input, from one for each instance."""
        return values if self.width == 1 else values[None].repeat(self.width, axis=0).ravel()

    def rows_of(self, instances: Array) -> Array:
        """The rows of the input that these instances read, in the input's own order."""
        return (np.arange(self.width)[:, None] * self.count + instances).ravel()


@dataclass(frozen=True)
class Graph:
    """`n` variables, then the batches, fill a vector z of `size` entries."""

    n: int
    size: int
    batches: tuple[Batch, ...]

    @cached_property
    def opaque(self) -> bool:
        """Whether it calls a function of the user's."""
        return any(batch.operation.opaque for batch in self.batches)

    @cached_property
    def reach(self) -> Array:
        """At most how many unknowns each entry of z depends on."""
        reach = np.ones(self.size)
        for batch in self.batches:
            counts = self.reach_of(batch.input, reach).reshape(batch.width, -1)
            reach[batch.span] = batch.operation.gathered(counts).clip(max=self.n)
        return reach

    def reach_of(self, rows: Rows, reach: Array | None = None) -> Array:
        """The same for each of these rows."""
        matrix, reach = rows.matrix, self.reach if reach is None else reach
        return np.bincount(entry_rows(matrix.indptr), reach[matrix.indices], rows.size).clip(
            max=self.n
        )

    def is_large_written_out(self, *readers: Rows) -> bool:
        """Whether these rows would far outgrow the model as matrices, as a blur's would."""
        entries = sum(self.reach_of(rows).sum() for rows in readers)
        stored = sum(one.stored for one in self.batches) + sum(one.matrix.nnz for one in readers)
        return bool(entries > max(_MOST_WRITTEN, _WRITTEN_EACH * stored))

    @cached_property
    def linear_part(self) -> list[tuple]:
        """Everything but the offsets, as the dependencies of whatever does not read those."""
        return [(b.operation, b.input.matrix, b.width) for b in self.batches]

    @cached_property
    def pattern(self) -> list[tuple]:
        """The same without the matrices' numbers."""
        return [(b.operation, b.width, *pattern_of(b.input.matrix)) for b in self.batches]

    def confined(self, lower: Array, upper: Array) -> "Graph":
        """The graph whose opaque operations know what these bounds on the variables allow."""
        if not self.opaque:
            return self
        far, batches = np.full(self.size - self.n, np.inf), list(self.batches)
        lower, upper = np.append(lower, -far), np.append(upper, far)
        for index, batch in enumerate(batches):
            if batch.operation.opaque:
                matrix, offset = batch.input
                plus, minus = matrix.maximum(0).copy(), matrix.minimum(0).copy()
                for part in plus, minus:  # Some versions of SciPy keep zeros, and 0·∞ is NaN.
                    part.eliminate_zeros()
                ends = plus @ lower + minus @ upper, plus @ upper + minus @ lower
                box = ((end + offset).reshape(batch.width, -1) for end in ends)
                batches[index] = replace(batch, operation=batch.operation.confined(*box))
        return replace(self, batches=tuple(batches))

    def needed_by(self, columns: Array) -> Array:
        """Mark the entries of z on which the given ones depend, and all the variables."""
        needed = np.zeros(self.size, dtype=bool)
        needed[: self.n] = needed[columns] = True
        for batch in reversed(self.batches):
            used = needed[batch.span]
            matrix = batch.input.matrix
            if used.all() or (batch.count == 1 and used.any()):
                needed[batch.span] = True
                self._mark_outputs(needed, matrix.indices)
            elif used.any():
                needed[batch.input.take(batch.rows_of(np.flatnonzero(used))).matrix.indices] = True
        return needed

    def _mark_outputs(self, marks: Array, columns: Array) -> None:
        if columns.max(initial=0) >= self.n:
            for chunk in chunks(columns):
                marks[chunk] = True

    def batches_beside(self, read: Array) -> frozenset[int]:
        """The batches that can be skipped, if only the marked entries of z are read."""
        read, skipped = read.copy(), []
        for index, batch in reversed(list(enumerate(self.batches))):
            if read[batch.span].any():
                self._mark_outputs(read, batch.input.matrix.indices)  # The whole batch runs.
            else:
                skipped.append(index)
        return frozenset(skipped)

    def extended(self, batches: Sequence[Batch]) -> "Graph":
        """With these after its own."""
        size = batches[-1].stop if batches else self.size
        wide = (one.reading(one.input.widened(size)) for one in (*self.batches, *batches))
        return Graph(self.n, size, tuple(wide))

    def restricted(self, needed: Array) -> "Graph":
        """The graph of the entries that `needed_by` marked, numbered afresh."""
        if needed.all():
            return self
        batches, start = [], self.n
        for batch in self.batches:
            used = np.flatnonzero(needed[batch.span])
            if used.size == 0:
                continue
            rows, count = batch.input, batch.count
            if used.size < batch.stop - batch.start:
                rows, count = rows.take(batch.rows_of(used)), used.size
            rows, stop = keep_columns(rows, needed), start + used.size
            batches.append(replace(batch, input=rows, count=count, start=start, stop=stop))
            start = stop
        return Graph(self.n, start, tuple(batches))

    def polarity(
        self, rising: Array, falling: Array, trends: Mapping[int, Array] | None = None
    ) -> tuple[Array, Array]:
        """Mark the entries of z with which some sum may rise, and those with which one may fall.

        The arguments mark the entries that the sums themselves add, and those that they subtract.
        `trends` may tell, by the number of a batch, whether it rises or falls with each input.
        """
        rising, falling = rising.copy(), falling.copy()
        for index, batch in reversed(list(enumerate(self.batches))):
            up, down, matrix = rising[batch.span], falling[batch.span], batch.input.matrix
            if up.size != batch.count:
                up, down = (np.full(batch.count, marks.any()) for marks in (up, down))
            counts = row_lengths(matrix.indptr)
            up, down = batch.for_inputs(up).repeat(counts), batch.for_inputs(down).repeat(counts)
            signs = matrix.data * (
                trends[index].repeat(counts)
                if trends and index in trends
                else batch.operation.monotone
            )
            rises, falls = signs >= 0, signs <= 0
            rising[matrix.indices[(up & rises) | (down & falls)]] = True
            falling[matrix.indices[(down & rises) | (up & falls)]] = True
        return rising, falling

    @property
    def work(self) -> int:
        """The numbers that one pass handles. A batch costs some in overhead alone."""
        return self.size + sum(batch.stored + _OVERHEAD for batch in self.batches)

    @cached_property
    def affine_entries(self) -> Array:
        """Mark the entries of z that are affine in the variables."""
        return self.made_of(attrgetter("linear"))

    def no_input(self, entry: int) -> Array:
        """Zeros, one for each input of the operation that makes this entry of z."""
        return np.zeros(next(batch.width for batch in self.batches if entry < batch.stop))

    def smooth_entries(self) -> Array:
        """Mark the entries of z that are differentiable in the variables."""
        return self.made_of(attrgetter("smooth"))

    def unkinked_entries(self) -> Array:
        """The same, where a steep edge such as a root's does not count."""
        return self.made_of(lambda operation: not operation.kinked)

    def piecewise_linear_entries(self) -> Array:
        return self.made_of(lambda operation: operation.linear or operation.polyhedral)

    def made_of(self, allowed: Callable[[Operation], bool]) -> Array:
        """Marks the entries of z that come from x by such operations alone."""
        marked = np.arange(self.size) < self.n
        for batch in self.batches:
            if allowed(batch.operation) and marked[batch.input.matrix.indices].all():
                marked[batch.span] = True
        return marked

    def push(self, matrix: sp.csr_array, basis: sp.csr_array) -> Any:
        """How rows that are affine in the variables change along each column of `basis`."""
        needed, blocks = self.needed_by(matrix.indices), Blocks(basis)
        for batch in self.batches:
            if needed[batch.start]:
                assert isinstance(batch.operation, LinearOperation)
                blocks.add(
                    batch.start, partial(batch.operation.push, blocks.of(batch.input.matrix))
                )
        return blocks.of(matrix)


def in_order(batches: Sequence[Batch], n: int, size: int) -> tuple[Graph, Array]:
    """The graph with each batch after those that it reads, and the new place of each entry.

    Raises:
        CycleError: If there is no such order.
    """
    starts = np.array([batch.start for batch in batches], dtype=np.intp)
    reads = (np.unique(starts.searchsorted(b.input.matrix.indices, "right") - 1) for b in batches)
    order = TopologicalSorter({k: read[read >= 0].tolist() for k, read in enumerate(reads)})
    places, ordered, end = np.arange(size), [], n
    for batch in (batches[k] for k in order.static_order()):
        ordered.append(replace(batch, start=end, stop=(end := end + batch.stop - batch.start)))
        places[batch.span] = np.arange(ordered[-1].start, end)
    return Graph(n, size, tuple(b.reading(b.input.moved(places)) for b in ordered)), places


def keep_columns(rows: Rows, needed: Array) -> Rows:
    """The same rows over a restricted graph, which must hold every column that they use."""
    matrix = rows.matrix
    renumber = (np.cumsum(needed) - 1).astype(matrix.indices.dtype)
    parts = (matrix.data, renumber[matrix.indices], matrix.indptr)
    return Rows(csr(*parts, (rows.size, int(renumber[-1]) + 1)), rows.offset)
