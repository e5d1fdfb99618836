"""The second derivatives of a smooth part. No offset enters them, so a sweep often keeps them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.exponential import Exp
from dcmodel.evaluation.atoms.norms import QuadForm
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.passes.derivatives import Derivatives, quadratic_form
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.terms.squares import Squares

UNBOUNDED_CURVATURE = Exp | Power


class Hessian:
    """Of weights·z + diagonal/2·x². Only its diagonal means anything unless that is a quadratic."""

    def __init__(self, tape: Tape, weights: Array, diagonal: Array) -> None:
        self.tape, self.weights, self.diagonal = tape, weights, diagonal
        self.derivatives = Derivatives(tape)

    @cached_property
    def _anywhere(self) -> Pass:
        return self.tape.forward(np.zeros(self.tape.n))

    @cached_property
    def _squares(self) -> Squares:
        return Squares(self.tape)

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of a quadratic, and about that of any other bounded curvature."""
        return self.diagonal_at(self._anywhere, self.weights)

    def diagonal_at(self, forward: Pass, adjoint: Array) -> Array:
        """The same near one point, for exponentials, powers, and operations that read others."""
        own: list[Array | float] = []
        for index, batch in enumerate(self.tape.graph.batches):
            operation, weights = batch.operation, np.abs(adjoint[batch.span])
            if isinstance(operation, QuadForm):
                own.append(np.outer(operation.matrix.diagonal(), 2 * weights))
            elif isinstance(operation, UNBOUNDED_CURVATURE):
                bends = operation.curvature(forward.inputs[index], forward.z[batch.span]).diagonal
                assert bends is not None
                # One value for them all: an entry that is flat here may be steep a step away.
                own.append(weights * np.max(bends))
            else:
                own.append(0.0 if operation.linear else 2 * weights)
        diagonal = self._squares.diagonal(forward, np.zeros(self.tape.size), own)
        return diagonal[: self.tape.n] + self.diagonal

    def factors(self, entries: Array) -> Iterator[tuple[Any, Any]]:
        """Pairs (F, W) whose FᵀWF, with the diagonal, add up to the Hessian on these entries."""
        inputs = self.derivatives.jacobians(self._anywhere, entries).inputs
        for batch, factor in zip(self.tape.graph.batches, inputs):
            if not batch.operation.linear:
                yield factor, middle(batch, self.weights[batch.span])

    @cached_property
    def whole(self) -> Array:
        return self.on(np.arange(self.tape.n))

    def on(self, entries: Array, known: tuple[Array, Array] | None = None) -> Array:
        """The dense Hessian on these entries, which are in order, given that on some others."""
        if known is None or 2 * (old := np.isin(entries, known[0])).sum() < entries.size:
            jacobians = self.derivatives.jacobians(self._anywhere, entries)
            hessian = self.derivatives.hessian(self._anywhere, jacobians, self.weights)
            hessian.flat[:: entries.size + 1] += self.diagonal[entries]
            return hessian
        places, new = known[0].searchsorted(entries) * old, np.flatnonzero(~old)
        hessian = known[1].take(places, axis=0).take(places, axis=1)
        columns = (entries[:, None] == entries[new]) * self.diagonal[entries[new]]
        for factor, weights in self.factors(entries):
            columns += dense(factor.T @ (weights @ factor[:, new]))
        hessian[:, new], hessian[new] = columns, columns.T
        return hessian


def middle(batch: Batch, weights: Array) -> Any:
    """The Hessian of a weighted batch of quadratics, with respect to its own input."""
    if isinstance(batch.operation, QuadForm):
        return quadratic_form(batch.operation.matrix, 2 * weights)
    return sp.diags_array(np.tile(2 * weights, batch.width), format="csr")
