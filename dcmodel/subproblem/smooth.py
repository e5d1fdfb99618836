"""The smooth part of a structured subproblem: its gradient, and its Hessian if it is quadratic."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.norms import QuadForm, SumSquares
from dcmodel.evaluation.graph import Batch, Graph
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.evaluation.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.structure import Structure


class Smooth:
    """smooth·z + diagonal/2·x² + linear·x."""

    def __init__(self, graph: Graph, structure: Structure) -> None:
        needed = graph.needed_by(np.flatnonzero(structure.smooth))
        self.graph, self.weights = graph.restricted(needed), structure.smooth[needed]
        self.diagonal, self.linear = structure.diagonal, structure.linear
        self.curved = [batch for batch in self.graph.batches if not batch.operation.linear]
        self.quadratic = all(isinstance(b.operation, SumSquares | QuadForm) for b in self.curved)
        self.tape = Tape(self.graph)
        self.order = list(reversed(range(len(self.graph.batches))))

    def gradient(self, x: Array) -> Array:
        gradient = self.diagonal * x + self.linear
        if self.order:
            gradient += self.tape.gradient(self.tape.forward(x), self.weights, self.order)
        return gradient

    @cached_property
    def gradient_at_zero(self) -> Array:
        return self.gradient(np.zeros(self.graph.n))

    @cached_property
    def curvature(self) -> Array:
        """About the Hessian's diagonal: enough to make the steps independent of units."""
        squares = np.zeros(self.graph.size)
        for batch in reversed(self.graph.batches):
            operation, weights = batch.operation, 2 * self.weights[batch.span]
            if isinstance(operation, LinearOperation):
                rows = operation.pull_squares(squares[batch.span], batch.width)
            elif isinstance(operation, QuadForm):
                rows = np.outer(operation.matrix.diagonal(), weights).ravel()
            else:
                rows = np.tile(weights, batch.width)
            squares += rows @ batch.input.matrix.power(2)
        return squares[: self.graph.n] + self.diagonal

    def factors(self, entries: Array) -> list[tuple[Any, Any]]:
        """Pairs (F, W) whose FᵀWF, with the diagonal, add up to the Hessian on these entries."""
        count = np.arange(entries.size)
        basis = sp.csr_array((np.ones(count.size), (entries, count)), (self.graph.n, count.size))
        return [
            (self.graph.push(batch.input.matrix, basis), middle(batch, self.weights[batch.span]))
            for batch in self.curved
        ]

    def hessian(self, entries: Array) -> Array:
        """The dense Hessian on these entries."""
        hessian = np.diag(self.diagonal[entries])
        for factor, weights in self.factors(entries):
            if sp.issparse(factor) and factor.nnz * 20 > factor.shape[0] * factor.shape[1]:
                factor = factor.toarray()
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
