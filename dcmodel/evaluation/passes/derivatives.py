"""The Jacobian of z and the Hessian of a weighted sum of z, with respect to the variables.

Both come from one forward pass of Jacobians. A small or dense graph keeps them in NumPy arrays,
and any other in sparse matrices.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Curvature, LinearOperation
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.sparse import csr, with_entries, with_width

_DENSE_WORK = 3e7  # multiplications for one Hessian, below which SciPy's overhead would dominate
_SMALL = 100_000  # multiplications, which take about as long as a call to SciPy
_DENSE_FILL = 8  # entries of a dense Jacobian, for each number that the model stores


class Jacobians(NamedTuple):
    """Of all of z, and of each batch's input."""

    z: Any
    inputs: list[Any]


def slope_matrix(batch: Batch, slopes: Array, pattern: sp.csr_array) -> sp.csr_array:
    """A batch's outputs by its inputs, from its subgradients and its `pattern`."""
    parts = slopes.ravel()[pattern.data], pattern.indices, pattern.indptr
    return csr(*parts, (batch.stop - batch.start, batch.input.size))


class Derivatives:
    def __init__(self, tape: Tape) -> None:
        self.tape, self.graph, self.n = tape, tape.graph, tape.n
        batches = self.graph.batches
        entries = (tape.size + sum(batch.input.size for batch in batches)) * self.n
        stored = sum(batch.stored for batch in batches)
        self.dense = entries * self.n <= _DENSE_WORK or entries <= _DENSE_FILL * stored

    @cached_property
    def patterns(self) -> list[sp.csr_array]:
        return [batch.operation.pattern(batch.width, batch.count) for batch in self.graph.batches]

    @cached_property
    def readers(self) -> list[sp.csr_array]:
        """Each batch's input, over the entries of z that come before it."""
        return [with_width(batch.input.matrix, batch.start) for batch in self.graph.batches]

    @cached_property
    def _operators(self) -> list[Any]:
        """The same, dense where SciPy's overhead would exceed the work."""
        return [small_as_dense(reader, self.n) if self.dense else reader for reader in self.readers]

    def jacobians(self, forward: Pass, structure: bool = False) -> Jacobians:
        """With `structure`, positive numbers wherever an entry can be other than zero."""
        z: Any = (
            np.eye(self.tape.size, self.n) if self.dense else sp.eye_array(self.n, format="csr")
        )
        inputs = []
        for index, (batch, reader) in enumerate(zip(self.graph.batches, self._operators)):
            u = (abs(reader) if structure else reader) @ (z[: batch.start] if self.dense else z)
            inputs.append(u)
            outputs = self._outputs(forward, index, u, structure)
            if self.dense:
                z[batch.span] = outputs
            else:
                z = sp.vstack([z, sp.csr_array(outputs)], format="csr")
        return Jacobians(z, inputs)

    def _outputs(self, forward: Pass, index: int, u: Any, structure: bool) -> Any:
        batch = self.graph.batches[index]
        if isinstance(batch.operation, LinearOperation) and not structure:
            return batch.operation.push(u)
        slopes = self.tape.subgradients(forward, index)
        slopes = np.ones(slopes.shape) if structure else slopes
        if self.dense and batch.is_batched and not batch.operation.linear:
            shape = batch.width, batch.count
            return np.einsum("ij,ijk->jk", slopes.reshape(shape), u.reshape(*shape, self.n))
        return slope_matrix(batch, slopes, self.patterns[index]) @ u

    def hessian(
        self, forward: Pass, jacobians: Jacobians, adjoint: Array, structure: bool = False
    ) -> Any:
        """The sum over all operations of their adjoint times their curvature, where it is known."""
        total: Any = np.zeros((self.n, self.n)) if self.dense else sp.csr_array((self.n, self.n))
        for index, batch in enumerate(self.graph.batches):
            weights = adjoint[batch.span]
            curvature = self.tape.curvature(forward, index) if weights.any() else None
            if curvature is None:
                continue
            if structure:
                curvature = _structure(curvature, batch)
            diagonal, cross, outer, matrix, full = curvature
            u = jacobians.inputs[index]
            if diagonal is not None:
                total = total + _weighted(u, (diagonal * weights).ravel(), u)
            if cross is not None:
                last = np.tile(
                    np.arange(batch.input.size - batch.count, batch.input.size), len(cross)
                )
                half = _weighted(u[: cross.size], (cross * weights).ravel(), u[last])
                total = total + half + half.T
            if outer is not None:
                gradients = jacobians.z[batch.span]
                total = total + _weighted(gradients, outer * weights, gradients)
            if matrix is not None:
                middle = (
                    matrix * weights[0]
                    if batch.count == 1
                    else sp.kron(matrix, sp.diags_array(weights))
                )
                total = total + u.T @ ((middle if self.dense else sp.csr_array(middle)) @ u)
            if full is not None:
                total = total + u.T @ (as_blocks(full(weights)) @ u)
        return total

    def hessian_work(self, forward: Pass, structure: Jacobians) -> float:
        """A bound on the entries of the Hessian, without forming it."""
        work = 0.0
        for index, (batch, u) in enumerate(zip(self.graph.batches, structure.inputs)):
            curvature = self.tape.curvature(forward, index)
            if self.dense or curvature is None or all(part is None for part in curvature):
                continue
            counts = np.diff(u.indptr).reshape(batch.width, -1).astype(float)
            separate = all(part is None for part in curvature[1:])
            work += ((counts if separate else counts.sum(axis=0)) ** 2).sum()
        return self.n**2 if self.dense else min(work, self.n**2)


def small_as_dense(matrix: sp.csr_array, columns: int) -> Any:
    """The matrix in whichever form is the quicker to multiply with that many dense columns."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] * columns <= _SMALL else matrix


def _weighted(left: Any, weights: Array, right: Any) -> Any:
    """leftᵀ · diag(weights) · right."""
    if isinstance(right, np.ndarray):
        return left.T @ (weights[:, None] * right)
    data = right.data * weights.repeat(np.diff(right.indptr))
    return left.T @ with_entries(right, data)


def as_blocks(full: Array) -> sp.csr_array:
    """A matrix over a batch's input, from a block for each instance as (width, width, count)."""
    rows = np.arange(full[0].size).reshape(full.shape[1:])
    places = tuple(side.ravel() for side in np.broadcast_arrays(rows[:, None], rows))
    return sp.csr_array((full.ravel(), places), shape=(rows.size, rows.size))


def _structure(curvature: Curvature, batch: Batch) -> Curvature:
    diagonal, cross, outer = (
        None if part is None else np.ones(part.shape) for part in curvature[:3]
    )
    matrix = None if curvature.matrix is None else abs(curvature.matrix)
    shape = batch.width, batch.width, batch.count
    return Curvature(diagonal, cross, outer, matrix, curvature.full and (lambda _: np.ones(shape)))
