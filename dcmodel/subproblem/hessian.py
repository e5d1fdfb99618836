"""The second derivatives of a smooth part. No offset enters them, so a sweep often keeps them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.exponential import Exp
from dcmodel.evaluation.atoms.norms import QuadForm
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.atoms.products import MatMul, Picker
from dcmodel.evaluation.graph import Batch, Graph
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.sparse import with_width

_SPARSE = 20  # entries to each nonzero, below which a dense product is the quicker
UNBOUNDED_CURVATURE = Exp | Power


class _Columns(NamedTuple):
    """A dense map of x: the column of entry j is scale[j] times the one picked at place[j]."""

    pick: Picker
    place: Array
    scale: Array

    def on(self, entries: Array) -> Array:
        return self.pick(self.place[entries]).T * self.scale[entries]


def _dense_columns(graph: Graph, rows: sp.csr_array) -> _Columns | None:
    """Affine rows in that form, if they are mostly filled or are a multiple of a dense product."""
    n, (height, _) = graph.n, rows.shape
    if 2 * rows.nnz > height * n and rows.indices.max() < n:
        return _Columns(Picker(with_width(rows, n).toarray()), np.arange(n), np.ones(n))
    if not (_one_each(rows) and (rows.data == rows.data[0]).all()):
        return None
    for batch in graph.batches:
        product, inner = batch.operation, batch.input.matrix
        if (
            isinstance(product, MatMul)
            and product.dense.shape == (height, batch.width)
            and np.array_equal(rows.indices, np.arange(batch.start, batch.stop))
            and _one_each(inner)
            and inner.indices.max() < n
            and np.bincount(inner.indices).max() == 1
        ):
            place, scale = np.zeros(n, dtype=np.intp), np.zeros(n)
            place[inner.indices] = np.arange(batch.width)
            scale[inner.indices] = rows.data[0] * inner.data
            return _Columns(Picker(product.dense), place, scale)
    return None


def _is_diagonal(weights: sp.csr_array) -> bool:
    """Whether it stores just its diagonal, with nothing negative."""
    rows = np.arange(weights.shape[0])
    return _one_each(weights) and np.array_equal(weights.indices, rows) and weights.data.min() >= 0


def _one_each(rows: sp.csr_array) -> bool:
    return bool(rows.nnz and (np.diff(rows.indptr) == 1).all())


class Hessian:
    """Of weights·z + diagonal/2·x². Only `curvature` means anything unless that is a quadratic."""

    def __init__(self, graph: Graph, weights: Array, diagonal: Array) -> None:
        self.graph, self.weights, self.diagonal = graph, weights, diagonal
        self.curved = [batch for batch in graph.batches if not batch.operation.linear]

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of a quadratic, and about that of any other bounded curvature."""
        return self._diagonal(self.weights, None)

    def diagonal_at(self, tape: Tape, x: Array) -> Array:
        """The same near x, for exponentials, powers, and operations that read others."""
        forward = tape.forward(x)
        adjoint = tape.adjoint(forward, self.weights, reversed(range(len(tape.steps))))
        return self._diagonal(np.abs(adjoint), (tape, forward))

    @cached_property
    def _squared_inputs(self) -> list[Any]:
        return [batch.input.matrix.power(2).T for batch in self.graph.batches]

    def _diagonal(self, adjoint: Array, at: tuple[Tape, Pass] | None) -> Array:
        squares = np.zeros(self.graph.size)
        for index, batch in reversed(list(enumerate(self.graph.batches))):
            operation, weights = batch.operation, 2 * adjoint[batch.span]
            if isinstance(operation, LinearOperation):
                rows = operation.vjp_squares(squares[batch.span], batch.width)
            elif isinstance(operation, QuadForm):
                rows = np.outer(operation.matrix.diagonal(), weights).ravel()
            elif at is not None and isinstance(operation, UNBOUNDED_CURVATURE):
                bends = operation.curvature(at[1].inputs[index], at[1].z[batch.span]).diagonal
                assert bends is not None
                # One value for them all: an entry that is flat here may be steep a step away.
                rows = adjoint[batch.span] * np.max(bends)
            else:
                rows = np.tile(weights, batch.width)
            if at is not None and not operation.linear:
                rows += (at[0].subgradients(at[1], index) ** 2 * squares[batch.span]).ravel()
            squares += self._squared_inputs[index] @ rows
        return squares[: self.graph.n] + self.diagonal

    def factors(self, entries: Array, middles: list[Any] | None = None) -> list[tuple[Any, Any]]:
        """Pairs (F, W) whose FᵀWF, with the diagonal, add up to the Hessian on these entries."""
        count, n = np.arange(entries.size), self.graph.n
        dense = all(columns is not None for columns in self._dense_inputs)
        ones = np.ones(count.size), (entries, count)
        basis: Any = None if dense else sp.csr_array(ones, (n, count.size))
        factors = (
            self.graph.push(batch.input.matrix, basis) if columns is None else columns.on(entries)
            for batch, columns in zip(self.curved, self._dense_inputs)
        )
        return list(zip(factors, middles or self._middles))

    @cached_property
    def _middles(self) -> list[Any]:
        return [middle(batch, self.weights[batch.span]) for batch in self.curved]

    @cached_property
    def _dense_inputs(self) -> list[_Columns | None]:
        return [_dense_columns(self.graph, batch.input.matrix) for batch in self.curved]

    @cached_property
    def whole(self) -> Array:
        return self.on(np.arange(self.graph.n))

    def on(self, entries: Array, middles: list[Any] | None = None) -> Array:
        """The dense Hessian on these entries, given those of the batches unless they are fixed."""
        hessian = np.diag(self.diagonal[entries])
        for factor, weights in self.factors(entries, middles):
            if sp.issparse(factor) and factor.nnz * _SPARSE > factor.shape[0] * factor.shape[1]:
                factor = factor.toarray()
            if not sp.issparse(factor) and sp.issparse(weights) and _is_diagonal(weights):
                factor = factor * np.sqrt(weights.data)[:, None]
                term = factor.T @ factor  # BLAS does half the work for a symmetric product.
            else:
                term = factor.T @ (weights @ factor)
            hessian += term.toarray() if sp.issparse(term) else term
        return hessian


def middle(batch: Batch, weights: Array) -> Any:
    """The Hessian of a weighted batch of quadratics, with respect to its own input."""
    if not isinstance(batch.operation, QuadForm):
        return sp.diags_array(np.tile(2 * weights, batch.width), format="csr")
    if batch.count == 1:
        return batch.operation.matrix * (2 * weights[0])
    return sp.kron(batch.operation.matrix, sp.diags_array(2 * weights), format="csr")
