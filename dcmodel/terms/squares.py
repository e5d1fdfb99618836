"""Passes over a graph with every slope squared. They give scales, at about a gradient's cost."""

from collections.abc import Callable

import numpy as np

from dcmodel.evaluation.atoms.bilinear import MatrixProduct
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.operation import LinearOperation, is_root
from dcmodel.evaluation.passes.derivatives import slope_matrix
from dcmodel.evaluation.passes.maps import Map, map_for
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.sparse import csr
from dcmodel.terms.kinks import kink_of


def squared(rows: Rows) -> Map:
    matrix = rows.matrix
    parts = matrix.data**2, matrix.indices, matrix.indptr
    return map_for(Rows(csr(*parts, matrix.shape), np.zeros(rows.size)))


class Squares:
    def __init__(self, tape: Tape) -> None:
        self.tape, self.batches = tape, tape.graph.batches
        self.maps = [squared(batch.input) for batch in self.batches]

    def _slopes(self, forward: Pass, index: int) -> Array:
        """Squared. A kink is taken to pass on the moves of all its inputs, on whichever side."""
        batch = self.batches[index]
        if (kink := kink_of(batch.operation)) is not None:
            return np.full((batch.width, batch.count), kink.gain(batch.width) ** 2 / batch.width**2)
        return np.nan_to_num(self.tape.subgradients(forward, index)) ** 2

    def motions(self, forward: Pass, lengths: Array) -> tuple[Array, list[Array]]:
        """The mean square move of z and of each input, if x moves by its lengths at random."""
        z, inputs = np.append(lengths**2, np.zeros(self.tape.size - lengths.size)), []
        for index, (batch, reader) in enumerate(zip(self.batches, self.maps)):
            operation, u = batch.operation, reader(z).reshape(batch.width, -1)
            inputs.append(u)
            if isinstance(operation, LinearOperation):
                z[batch.span] = operation.push_squares(u.ravel())
            elif isinstance(operation, MatrixProduct):
                here = forward.inputs[index] ** 2
                z[batch.span] = (operation.value(here + u) - operation.value(here)).clip(0)
            elif is_root(operation) and batch.width == 1:  # Its slope holds for no real move.
                here = forward.inputs[index].clip(0)
                z[batch.span] = (operation.value(here + np.sqrt(u)) - operation.value(here)) ** 2
            elif batch.is_batched:
                slopes = self._slopes(forward, index)
                z[batch.span] = (slopes * u).sum(axis=0) * (
                    batch.width if kink_of(operation) else 1
                )
            else:
                pattern = operation.pattern(batch.width, 1)
                z[batch.span] = (
                    slope_matrix(batch, self._slopes(forward, index), pattern) @ u.ravel()
                )
        return z, inputs

    def diagonal(
        self,
        forward: Pass,
        outer: Array,
        own: list[Array | float],
        pass_on: Callable[[int, Array, Array], None] | None = None,
    ) -> Array:
        """That of Gauss and Newton's matrix in z, given the curvature there and in each input.

        Args:
            pass_on: In place of the `maps`, adds all curvature in a batch's inputs to that in z.
        """
        total = outer.copy()
        pass_on = pass_on or (lambda index, bends, total: self.maps[index].vjp(bends, total))
        for index, batch in reversed(list(enumerate(self.batches))):
            operation, after = batch.operation, total[batch.span]
            through: Array | float = 0.0
            if not after.any():
                pass
            elif isinstance(operation, LinearOperation):
                through = operation.vjp_squares(after, batch.width)[:, None]
            elif isinstance(operation, MatrixProduct):
                through = operation.vjp(forward.inputs[index] ** 2, after, after)[:, None]
            elif batch.is_batched:
                through = self._slopes(forward, index) * after
            else:
                pattern = operation.pattern(batch.width, 1)
                through = (after @ slope_matrix(batch, self._slopes(forward, index), pattern))[
                    :, None
                ]
            both = np.broadcast_to(through + own[index], (batch.width, batch.count))
            pass_on(index, both.ravel(), total)
        return total
