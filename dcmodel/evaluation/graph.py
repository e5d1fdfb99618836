"""The lowered model: batches of operations over z, in the order of evaluation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import LinearOperation, Operation
from dcmodel.records import Array


class Rows(NamedTuple):
    """The affine function matrix @ z + offset."""

    matrix: sp.csr_array
    offset: Array

    @property
    def size(self) -> int:
        return self.offset.size

    def take(self, rows: Array) -> "Rows":
        return Rows(self.matrix[rows], self.offset[rows])


@dataclass(frozen=True)
class Batch:
    """z[start:stop] = operation(input(z)), with the input read as (width, count)."""

    operation: Operation
    input: Rows
    width: int
    count: int
    start: int
    stop: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.stop)

    def rows_of(self, instances: Array) -> Array:
        """The rows of the input that these instances read, in the input's own order."""
        return (np.arange(self.width)[:, None] * self.count + instances).ravel()


@dataclass(frozen=True)
class Graph:
    """`n` variables, then the batches, fill a vector z of `size` entries."""

    n: int
    size: int
    batches: tuple[Batch, ...]

    def needed_by(self, columns: Array) -> Array:
        """Mark the entries of z on which the given ones depend, and all the variables."""
        needed = np.zeros(self.size, dtype=bool)
        needed[: self.n] = needed[columns] = True
        for batch in reversed(self.batches):
            used = needed[batch.span]
            matrix = batch.input.matrix
            if used.all() or (batch.count == 1 and used.any()):
                needed[batch.span] = needed[matrix.indices] = True
            elif used.any():
                needed[matrix[batch.rows_of(np.flatnonzero(used))].indices] = True
        return needed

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

    def affine_entries(self) -> Array:
        """Mark the entries of z that are affine in the variables."""
        affine = np.arange(self.size) < self.n
        for batch in self.batches:
            if batch.operation.linear and affine[batch.input.matrix.indices].all():
                affine[batch.span] = True
        return affine

    def push(self, matrix: sp.csr_array, basis: sp.csr_array) -> Any:
        """How rows that are affine in the variables change along each column of `basis`."""
        if matrix.indices.max(initial=0) < self.n:
            return matrix[:, : self.n] @ basis
        needed = self.needed_by(matrix.indices)
        known = [(slice(0, self.n), basis)]

        def product(rows: sp.csr_array) -> Any:
            parts = [(rows[:, span], block) for span, block in known]
            terms = [part @ block for part, block in parts if part.nnz]
            return sum(terms[1:], terms[0]) if terms else parts[0][0] @ basis

        for batch in self.batches:
            if needed[batch.start]:
                assert isinstance(batch.operation, LinearOperation)
                known.append((batch.span, batch.operation.push(product(batch.input.matrix))))
        return product(matrix)


def keep_columns(rows: Rows, needed: Array) -> Rows:
    """The same rows over a restricted graph, which must hold every column that they use."""
    matrix = rows.matrix
    renumber = (np.cumsum(needed) - 1).astype(matrix.indices.dtype)
    parts = (matrix.data, renumber[matrix.indices], matrix.indptr)
    return Rows(sp.csr_array(parts, shape=(rows.size, int(renumber[-1]) + 1)), rows.offset)


class _Node(NamedTuple):
    input: Form
    count: int  # type: ignore[assignment]
    start: int
    stop: int


class Builder:
    """Collects operations, and merges those that are alike and equally deep into batches."""

    def __init__(self, n: int) -> None:
        self.n = self.size = n
        self.depth = np.zeros(max(2 * n, 64), dtype=np.intp)
        self.groups: dict[tuple[int, Operation, int], list[_Node]] = defaultdict(list)

    def apply(self, operation: Operation, u: Form, count: int) -> Form:
        """Add `count` instances, whose inputs u holds as (width, count) in row-major order."""
        width = u.size // count
        start, stop = self.size, self.size + count * operation.outputs(width)
        if stop > self.depth.size:
            self.depth = np.resize(self.depth, 2 * stop)
        depth = 1 + int(self.depth[u.col].max(initial=0))
        self.depth[start:stop] = depth
        self.size = stop
        self.groups[depth, operation, width].append(_Node(u, count, start, stop))
        return Form.entries(start, stop - start)

    def finish(self, outputs: Sequence[Form]) -> tuple[Graph, list[Rows]]:
        groups = sorted(self.groups.items(), key=lambda group: group[0][0])
        order = [np.arange(node.start, node.stop) for _, nodes in groups for node in nodes]
        renumber = np.empty(self.size, dtype=np.intp)
        renumber[np.concatenate([np.arange(self.n), *order])] = np.arange(self.size)
        batches, start = [], self.n
        for (_, operation, width), nodes in groups:
            u = _side_by_side(nodes, width)
            stop = start + sum(node.stop - node.start for node in nodes)
            rows = Rows(u.matrix(renumber), u.const)
            batches.append(Batch(operation, rows, width, u.size // width, start, stop))
            start = stop
        graph = Graph(self.n, self.size, tuple(batches))
        return graph, [Rows(form.matrix(renumber), form.const) for form in outputs]


def _side_by_side(nodes: list[_Node], width: int) -> Form:
    """Join inputs of the shapes (width, countᵢ) into one of the shape (width, Σ countᵢ)."""
    stacked = Form.stack([node.input for node in nodes])
    if width == 1 or len(nodes) == 1:
        return stacked
    counts = np.array([node.count for node in nodes])
    before = (counts.cumsum() - counts).repeat(counts)
    first_row = np.arange(before.size) + (width - 1) * before
    return stacked.take((first_row + np.arange(width)[:, None] * counts.repeat(counts)).ravel())
