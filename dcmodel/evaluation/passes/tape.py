"""The forward and reverse passes over a graph."""

from collections.abc import Container, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcmodel.cache import Cache
from dcmodel.evaluation.graph import Batch, Graph
from dcmodel.evaluation.operation import Curvature, Operation
from dcmodel.evaluation.passes.maps import Map, map_for
from dcmodel.evaluation.passes.stand_ins import stand_in
from dcmodel.records import Array

_LARGE_GRAPH = 10_000  # entries of z, from which page faults matter
_BLOCK = 30 * 2**20  # bytes, just under the most that glibc adapts its threshold to


def _keep_freed_memory() -> None:
    """Free one large block, untouched, so that glibc stops returning smaller ones to the system.

    Otherwise a new process, such as a worker, faults in the pages of each pass anew, at half speed.
    """
    np.empty(_BLOCK, dtype=np.uint8)


class Pass(NamedTuple):
    """A forward pass: all of z, and each batch's input."""

    z: Array
    inputs: list[Array]


def _step(batch: Batch) -> tuple[Map, Operation, tuple[int, int], slice]:
    """How to read a batch's input, what to do with it, its shape, and where the value goes."""
    reader = map_for(batch.input, batch.count)
    reader, operation = stand_in(batch, reader) or (reader, batch.operation)
    return reader, operation, (batch.width, -1), batch.span


class Tape:
    """Evaluates a graph. It keeps no state between calls."""

    def __init__(self, graph: Graph, cache: Cache | None = None) -> None:
        self.graph, cache = graph, cache or Cache()
        self.n, self.size = graph.n, graph.size
        if graph.size > _LARGE_GRAPH:
            _keep_freed_memory()
        self.steps = [
            cache.get(index, partial(_step, batch), batch)
            for index, batch in enumerate(graph.batches)
        ]
        affine = graph.affine_entries
        self.costly = [
            index
            for index, (batch, (reader, *_)) in enumerate(zip(graph.batches, self.steps))
            if (reader.heavy or batch.operation.linear) and affine[batch.input.matrix.indices].all()
        ]

    def forward(self, x: Array, skipped: Container[int] = ()) -> Pass:
        """The outputs of `skipped` batches are left at zero."""
        z = np.empty(self.size)
        z[: self.n] = x
        inputs = []
        for index, (reader, operation, shape, span) in enumerate(self.steps):
            if index in skipped:
                z[span] = 0.0
                inputs.append(z[:0])
                continue
            u = reader(z).reshape(shape)
            operation.write(u, z[span])
            inputs.append(u)
        return Pass(z, inputs)

    def nowhere(self) -> Pass:
        """A pass for its shapes alone. It calls no function of the user's."""
        return self.forward(np.full(self.n, np.nan if self.graph.opaque else 1.0))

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
                operation.write(inputs[-1], z[span])
        return Pass(z, inputs)

    def subgradients(self, forward: Pass, index: int) -> Array:
        """A batch's subgradients with respect to its own input."""
        _, operation, _, span = self.steps[index]
        return operation.subgradient(forward.inputs[index], forward.z[span])

    def curvature(self, forward: Pass, index: int) -> Curvature | None:
        """A batch's second derivatives with respect to its own input."""
        batch = self.graph.batches[index]
        return batch.operation.curvature(self.batch_input(forward, index), forward.z[batch.span])

    def batch_input(self, forward: Pass, index: int) -> Array:
        """As (width, count), which a quicker stand-in on the tape may never have formed."""
        batch = self.graph.batches[index]
        if self.steps[index][1] is batch.operation:
            return forward.inputs[index]
        return batch.input.at(forward.z).reshape(batch.width, -1)

    def reaching(self, weights: Array) -> list[int]:
        """The batches that weights·z depends on, last first."""
        needed = self.graph.needed_by(np.flatnonzero(weights))
        return [i for i in reversed(range(len(self.steps))) if needed[self.steps[i][3]].any()]

    def gradient(self, forward: Pass, weights: Array, batches: list[int]) -> Array:
        """A subgradient of weights·z, given the batches `reaching` it."""
        return self.adjoint(forward, weights, batches)[: self.n].copy()

    def adjoint(self, forward: Pass, weights: Array, batches: Iterable[int]) -> Array:
        """The same with respect to every entry of z."""
        adjoint = weights.copy()
        for index in batches:
            reader, operation, _, span = self.steps[index]
            pulled = operation.vjp(forward.inputs[index], forward.z[span], adjoint[span])
            reader.vjp(pulled.ravel(), adjoint)
        return adjoint
