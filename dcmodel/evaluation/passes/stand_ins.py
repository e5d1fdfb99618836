"""Operations where a few unknowns meet an array of data, which never write out their input.

They stand in for a batch on the tape only. Routes still see every row of it.
"""

import numpy as np

from dcmodel.evaluation.atoms.bilinear import Product
from dcmodel.evaluation.atoms.norms import SumSquares, squares
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.maps import Broadcast, Map
from dcmodel.records import Array

# Below this share of ‖u‖², the expansion would lose over four digits to cancellation.
_CANCELLING = 1e-4
_SQUARABLE = 1e100  # Larger data could overflow in the expansion.
_LONG_ROW = 1_000  # entries, beside which a loop over the rows costs nothing


class Distances(Operation):
    """‖uⱼ + tᵢ‖² for each column uⱼ of the input, and within that for each column tᵢ of a table."""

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


class Standardised(Operation):
    """(uⱼ + tⱼᵢ)·vⱼ for each column (uⱼ, vⱼ) of the input, and each entry of a table's row j."""

    def __init__(self, table: Array) -> None:
        self.table = table

    def write(self, u: Array, out: Array) -> None:
        grid = np.add(self.table, u[0, :, None], out=out.reshape(self.table.shape))
        grid *= u[1, :, None]

    def subgradient(self, u: Array, value: Array) -> Array:
        return np.stack([u[1].repeat(self.table.shape[1]), (self.table + u[0, :, None]).ravel()])

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        rows = adjoint.reshape(self.table.shape)
        by_scale = [row.dot(data + shift) for row, data, shift in zip(rows, self.table, u[0])]
        return np.stack([u[1] * rows.sum(axis=1), by_scale])


def stand_in(batch: Batch, reader: Map) -> tuple[Map, Operation] | None:
    """The map to the few unknowns and the operation on them, if the batch has such a form."""
    if not isinstance(reader, Broadcast) or batch.count % (length := reader.table.shape[1]):
        return None
    tables = reader.table.reshape(batch.width, -1, length)
    if isinstance(batch.operation, Product) and length >= _LONG_ROW and not tables[1].any():
        return reader.heads, Standardised(tables[0])
    first = tables[:, :1]
    shared = isinstance(batch.operation, SumSquares) and (tables == first).all()
    if shared and np.abs(first).max() < _SQUARABLE:
        return reader.heads, Distances(first[:, 0].copy())
    return None
