"""The forward and reverse passes over a graph."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.records import Array

_SMALL = 6_000  # entries, below which a dense product beats SciPy's overhead


class Map:
    """An affine function of z, stored in whichever way is fastest for it."""

    def __init__(self, rows: Rows) -> None:
        matrix = rows.matrix
        self.offset = rows.offset if rows.offset.any() else None
        self.heavy = matrix.nnz > max(_SMALL, 3 * rows.size)
        used = matrix.indices
        low, high = (int(used.min()), int(used.max()) + 1) if used.size else (0, 0)
        self.columns: Any = slice(low, high)
        self.matrix: Any = None
        self.factor: Any = None
        if high - low == rows.size == used.size and _is_diagonal(matrix, low):
            self.factor = None if (matrix.data == 1).all() else matrix.data
            return
        if high - low > 8 * used.size:
            self.columns, used = np.unique(used, return_inverse=True)
            low, high = 0, self.columns.size
        shape = (rows.size, high - low)
        self.matrix = sp.csr_array((matrix.data, used - low, matrix.indptr), shape=shape)
        if shape[0] * shape[1] <= max(_SMALL, 2 * matrix.nnz):
            self.matrix = self.matrix.toarray()
        self.transposed = self.matrix.T

    def linear(self, z: Array) -> Array:
        u = z[self.columns]
        if self.matrix is not None:
            return self.matrix.dot(u)
        return u if self.factor is None else self.factor * u

    def __call__(self, z: Array) -> Array:
        u = self.linear(z)
        if self.offset is None:
            return u
        return u + self.offset if self.matrix is None else np.add(u, self.offset, out=u)

    def pull(self, adjoint: Array, into: Array) -> None:
        if self.matrix is not None:
            adjoint = self.transposed.dot(adjoint)
        elif self.factor is not None:
            adjoint = self.factor * adjoint
        into[self.columns] += adjoint


def _is_diagonal(matrix: sp.csr_array, first: int) -> bool:
    count = np.arange(matrix.nnz)
    return np.array_equal(matrix.indptr[:-1], count) and np.array_equal(
        matrix.indices, count + first
    )


class Pass(NamedTuple):
    """A forward pass: all of z, and each batch's input."""

    z: Array
    inputs: list[Array]


class Tape:
    """Evaluates a graph. It keeps no state between calls."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.n, self.size = graph.n, graph.size
        self.steps = [
            (Map(batch.input), batch.operation, (batch.width, batch.count), batch.span)
            for batch in graph.batches
        ]
        affine = graph.affine_entries()
        self.costly = [
            index
            for index, (batch, (reader, *_)) in enumerate(zip(graph.batches, self.steps))
            if (reader.heavy or batch.operation.linear) and affine[batch.input.matrix.indices].all()
        ]

    def forward(self, x: Array) -> Pass:
        z = np.empty(self.size)
        z[: self.n] = x
        inputs = []
        for reader, operation, shape, span in self.steps:
            u = reader(z).reshape(shape)
            z[span] = operation.value(u)
            inputs.append(u)
        return Pass(z, inputs)

    def direction(self, d: Array) -> tuple[Array, dict[int, Array]]:
        """Send d through the costly linear maps, once for a whole line search."""
        z = np.zeros(self.size)
        z[: self.n] = d
        inputs = {}
        for index in self.costly:
            reader, operation, shape, span = self.steps[index]
            inputs[index] = reader.linear(z).reshape(shape)
            if operation.linear:
                z[span] = operation.value(inputs[index])
        return z, inputs

    def along(self, origin: Pass, direction: tuple[Array, dict[int, Array]], step: float) -> Pass:
        """The forward pass at origin + step·d, without a costly linear map."""
        moved, moved_inputs = direction
        z = origin.z + step * moved
        inputs = []
        for index, (reader, operation, shape, span) in enumerate(self.steps):
            known = index in moved_inputs
            u = origin.inputs[index] + step * moved_inputs[index] if known else reader(z)
            inputs.append(u.reshape(shape))
            if not (known and operation.linear):
                z[span] = operation.value(inputs[-1])
        return Pass(z, inputs)

    def reaching(self, weights: Array) -> list[int]:
        """The batches that weights·z depends on, last first."""
        needed = self.graph.needed_by(np.flatnonzero(weights))
        return [i for i in reversed(range(len(self.steps))) if needed[self.steps[i][3]].any()]

    def gradient(self, forward: Pass, weights: Array, batches: list[int]) -> Array:
        """A subgradient of weights·z, given the batches `reaching` it."""
        adjoint = weights.copy()
        for index in batches:
            reader, operation, _, span = self.steps[index]
            pulled = operation.pull(forward.inputs[index], forward.z[span], adjoint[span])
            reader.pull(pulled.ravel(), adjoint)
        return adjoint[: self.n].copy()
