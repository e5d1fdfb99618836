"""Running sums, and the dense matrices that only spell them out."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.operation import LinearOperation
from dcmodel.expressions.constants import dense
from dcmodel.records import Array

_LONG = 128  # rows, from which the matrix costs more than a further operation
_STEPS = 3  # nonzero differences for each row and column, at most


class CumSum(LinearOperation):
    """Running sums down the columns of an array with `length` rows, in row-major order."""

    monotone = 1

    def __init__(self, length: int) -> None:
        self.length = length

    def outputs(self, width: int) -> int:
        return width

    def value(self, u: Array) -> Array:
        return u.reshape(self.length, -1).cumsum(axis=0).ravel()

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return adjoint.reshape(self.length, -1)[::-1].cumsum(axis=0)[::-1].ravel()

    def matrix(self, width: int) -> Any:
        return sp.kron(np.tri(self.length), sp.eye_array(width // self.length), format="csr")

    def vjp_squares(self, weights: Array, width: int) -> Array:
        return self.vjp(weights, weights, weights)

    def push_squares(self, squares: Array) -> Array:
        return self.value(squares)

    def push(self, columns: Any) -> Any:
        if sp.issparse(columns) and columns.shape[1] > self.length:
            return super().push(columns)
        columns = dense(columns)
        return self.value(columns).reshape(columns.shape)

    def gathered(self, counts: Array) -> Array:
        return self.value(counts)

    def differences(self, width: int) -> sp.csr_array:
        """The inverse map, which unlike the map itself is sparse."""
        return sp.csr_array(sp.eye_array(width) - sp.eye_array(width, k=-(width // self.length)))

    def gain(self) -> float:
        return float(np.sqrt(self.length))


def increments(matrix: Array) -> sp.csr_array | None:
    """The differences of its rows, if they are sparse, as those of a triangle of ones are.

    No entry may shrink down a column, since a term that is added and then removed loses digits.
    """
    height, most = len(matrix), _STEPS * sum(matrix.shape)
    middle = matrix[height // 2] != matrix[height // 2 - 1]
    if height < _LONG or np.count_nonzero(middle) * _LONG > most:
        return None
    places = np.flatnonzero(np.vstack([matrix[0] != 0, matrix[1:] != matrix[:-1]]))
    if places.size > most:
        return None
    rows, columns = np.divmod(places, matrix.shape[1])
    steps = matrix[rows, columns] - matrix[rows - 1, columns] * (rows > 0)
    growing = (np.sign(steps) == np.sign(matrix[-1, columns])).all()
    return sp.csr_array((steps, (rows, columns)), matrix.shape) if growing else None
