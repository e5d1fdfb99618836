"""The Jacobian of z and the Hessian of a weighted sum of z, with respect to the variables.

Both come from one forward pass of Jacobians. A small or dense graph keeps them in NumPy arrays,
and any other in sparse matrices. For a few of the variables, each batch has the form that suits it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.blocks import Blocks
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Curvature, LinearOperation
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.sparse import csr, row_lengths, with_entries

_DENSE_WORK = 3e7  # multiplications for one Hessian, below which SciPy's overhead would dominate
_DENSE_FILL = 8  # entries of a dense Jacobian, for each number that the model stores
_SPARSE = 20  # entries to each nonzero, below which a dense product is the quicker


class Jacobians(NamedTuple):
    """Of all of z, and of each batch's input.

    Attributes:
        dense: Whether the Hessian is to be a NumPy array.
    """

    z: Blocks
    inputs: list[Any]
    dense: bool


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
        self._patterns: dict[int, sp.csr_array] = {}

    def pattern(self, index: int) -> sp.csr_array:
        """Of one batch, and only when it is asked for, as that of a dense product is large."""
        if index not in self._patterns:
            batch = self.graph.batches[index]
            self._patterns[index] = batch.operation.pattern(batch.width, batch.count)
        return self._patterns[index]

    def jacobians(
        self, forward: Pass, entries: Array | None = None, structure: bool = False
    ) -> Jacobians:
        """With respect to all variables, or to these entries, which are in order.

        With `structure`, they have positive numbers wherever an entry can be other than zero.
        """
        if entries is None:
            basis = np.eye(self.n) if self.dense else sp.eye_array(self.n, format="csr")
        else:
            places = np.arange(entries.size), entries.searchsorted(np.arange(self.n + 1))
            basis = csr(np.ones(entries.size), *places, (self.n, entries.size))
        found = Jacobians(Blocks(basis), [], self.dense or entries is not None)
        for index, batch in enumerate(self.graph.batches):
            u = found.z.of(abs(batch.input.matrix) if structure else batch.input.matrix)
            filled = found.dense and sp.issparse(u) and _SPARSE * u.nnz > np.prod(u.shape)
            found.inputs.append(u := u.toarray() if filled else u)
            outputs = partial(self._outputs, forward, index, u, structure)
            found.z.add(batch.start, outputs if found.dense else partial(_as_sparse, outputs))
        return found

    def _outputs(self, forward: Pass, index: int, u: Any, structure: bool) -> Any:
        batch = self.graph.batches[index]
        if isinstance(batch.operation, LinearOperation) and not structure:
            return batch.operation.push(u)
        slopes = self.tape.subgradients(forward, index)
        slopes = np.ones(slopes.shape) if structure else slopes
        if isinstance(u, np.ndarray) and batch.is_batched and not batch.operation.linear:
            shape = batch.width, batch.count
            return np.einsum("ij,ijk->jk", slopes.reshape(shape), u.reshape(*shape, -1))
        return slope_matrix(batch, slopes, self.pattern(index)) @ u

    def hessian(
        self, forward: Pass, jacobians: Jacobians, adjoint: Array, structure: bool = False
    ) -> Any:
        """The sum over all operations of their adjoint times their curvature, where it is known."""
        shape = (jacobians.z.at(0).shape[1],) * 2
        total: Any = np.zeros(shape) if jacobians.dense else sp.csr_array(shape)
        for index, batch in enumerate(self.graph.batches):
            weights = adjoint[batch.span]
            curvature = self.tape.curvature(forward, index) if weights.any() else None
            if curvature is not None:
                curvature = _structure(curvature, batch) if structure else curvature
                for term in _terms(batch, curvature, weights, jacobians.inputs[index], jacobians):
                    total += dense(term) if jacobians.dense else term
        return total

    def hessian_work(self, forward: Pass, structure: Jacobians) -> float:
        """A bound on the entries of the Hessian, without forming it."""
        work = 0.0
        for index, (batch, u) in enumerate(zip(self.graph.batches, structure.inputs)):
            curvature = self.tape.curvature(forward, index)
            if self.dense or curvature is None or all(part is None for part in curvature):
                continue
            counts = row_lengths(u.indptr).reshape(batch.width, -1).astype(float)
            separate = all(part is None for part in curvature[1:])
            work += ((counts if separate else counts.sum(axis=0)) ** 2).sum()
        return self.n**2 if self.dense else min(work, self.n**2)


def _as_sparse(make: Callable[[], Any]) -> sp.csr_array:
    return sp.csr_array(make())


def _terms(
    batch: Batch, curvature: Curvature, weights: Array, u: Any, jacobians: Jacobians
) -> Iterator[Any]:
    """What each part of a batch's curvature adds to the Hessian, given its input's Jacobian."""
    diagonal, cross, outer, matrix, full = curvature
    if diagonal is not None:
        yield _weighted(u, (diagonal * weights).ravel(), u)
    if cross is not None:
        last = np.tile(np.arange(batch.input.size - batch.count, batch.input.size), len(cross))
        half = _weighted(u[: cross.size], (cross * weights).ravel(), u[last])
        yield half + half.T
    if outer is not None:
        gradients = jacobians.z.at(batch.start)
        yield _weighted(gradients, outer * weights, gradients)
    if matrix is not None:
        middle = quadratic_form(matrix, weights)
        yield u.T @ (u.T @ (middle if jacobians.dense else sp.csr_array(middle))).T
    if full is not None:
        yield u.T @ (as_blocks(full(weights)) @ u)


def quadratic_form(matrix: Any, weights: Array) -> Any:
    """Over a batch's input, from the matrix that all its instances share."""
    if weights.size == 1:
        return matrix * weights[0]
    return sp.kron(matrix, sp.diags_array(weights), format="csr")


def _weighted(left: Any, weights: Array, right: Any) -> Any:
    """leftᵀ · diag(weights) · right."""
    if sp.issparse(right):
        return left.T @ with_entries(right, right.data * weights.repeat(row_lengths(right.indptr)))
    if left is right and weights.min() >= 0:  # BLAS does half the work for a symmetric product.
        rooted = np.sqrt(weights)[:, None] * right
        return rooted.T @ rooted
    return left.T @ (weights[:, None] * right)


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
