"""Squared distances from a few points to the same array of data, by one matrix product."""

import numpy as np

from dcmodel.evaluation.atoms.norms import SumSquares, squares
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.maps import Broadcast, Map
from dcmodel.records import Array

# Below this share of ‖u‖², the expansion would lose over four digits to cancellation.
_CANCELLING = 1e-4
_SQUARABLE = 1e100  # Larger data could overflow in the expansion.


class Distances(Operation):
    """‖uⱼ + tᵢ‖² for each column uⱼ of the input, and within that for each column tᵢ of a table.

    It stands in for a batch of `SumSquares` on the tape only. Routes still see every difference.
    """

    def __init__(self, table: Array) -> None:
        self.table, self.middle = table, table.mean(axis=1, keepdims=True)
        centred = table - self.middle
        self.right = np.vstack([2 * centred, np.ones(table.shape[1]), squares(centred)])

    def write(self, u: Array, out: Array) -> None:
        left = np.empty((len(self.right), u.shape[1]))
        centred = np.add(u, self.middle, out=left[:-2])
        left[-2], left[-1] = (centred * centred).sum(axis=0), 1.0
        grid = np.matmul(left.T, self.right, out=out.reshape(u.shape[1], -1))
        close = (grid <= _CANCELLING * left[-2, :, None]).ravel().nonzero()[0]
        if close.size:
            points, columns = np.divmod(close, grid.shape[1])
            grid[points, columns] = squares(u[:, points] + self.table[:, columns])

    def subgradient(self, u: Array, value: Array) -> Array:
        """With respect to each difference, as the batch itself has it."""
        return 2 * (u[:, :, None] + self.table[:, None]).reshape(len(u), -1)

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        sums = (adjoint.reshape(u.shape[1], -1) @ self.right.T).T
        return sums[:-2] + 2 * sums[-2] * (u + self.middle)


def as_distances(batch: Batch, reader: Map) -> tuple[Map, Distances] | None:
    """The map to the points and the operation on them, if the batch has that form."""
    if not (isinstance(batch.operation, SumSquares) and isinstance(reader, Broadcast)):
        return None
    length = reader.table.shape[1]
    if batch.count % length:
        return None
    tables = reader.table.reshape(batch.width, -1, length)
    first = tables[:, :1]
    if not ((tables == first).all() and np.abs(first).max() < _SQUARABLE):
        return None
    return reader.heads, Distances(first[:, 0].copy())
