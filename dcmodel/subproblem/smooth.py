"""The smooth part of a structured subproblem."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from dcmodel.cache import Cache
from dcmodel.evaluation.atoms.exponential import Exp, Logistic
from dcmodel.evaluation.atoms.norms import QuadForm, SumSquares
from dcmodel.evaluation.graph import Graph
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.hessian import UNBOUNDED_CURVATURE, Hessian, middle
from dcmodel.subproblem.structure import Structure


class Smooth:
    """smooth·z + diagonal/2·x² + linear·x."""

    def __init__(self, graph: Graph, structure: Structure, cache: Cache) -> None:
        needed = graph.needed_by(np.flatnonzero(structure.smooth))
        self.graph, self.weights = graph.restricted(needed), structure.smooth[needed]
        self.n, self.stored = graph.n, sum(batch.stored for batch in self.graph.batches)
        self.diagonal, self.linear = structure.diagonal, structure.linear
        terms = self.weights, self.diagonal
        make = partial(Hessian, self.graph, *terms)
        self.hessian = cache.get("hessian", make, self.graph.linear_part(), *terms)
        self.curved = self.hessian.curved
        affine = self.graph.affine_entries()
        self.nested = not all(affine[b.input.matrix.indices].all() for b in self.graph.batches)
        squares = all(isinstance(b.operation, SumSquares | QuadForm) for b in self.curved)
        self.quadratic = squares and not self.nested
        # Strictly convex functions of single affine scores, as in a generalised linear model.
        losses = SumSquares | QuadForm | Exp | Logistic
        self.is_a_loss = not self.nested and all(
            isinstance(b.operation, losses) for b in self.curved
        )
        unbounded = any(isinstance(b.operation, UNBOUNDED_CURVATURE) for b in self.curved)
        self.varying = self.nested or unbounded  # by orders of magnitude, in curvature
        self.tape = Tape(self.graph, cache.part("maps"))
        self.order = list(reversed(range(len(self.graph.batches))))

    def gradient(self, x: Array) -> Array:
        gradient = self.diagonal * x + self.linear
        if self.order:
            gradient += self.tape.gradient(self.tape.forward(x), self.weights, self.order)
        return gradient

    def value(self, x: Array) -> float:
        return float(
            self.weights @ self.tape.forward(x).z + (self.diagonal * x / 2 + self.linear) @ x
        )

    def block(self, x: Array, entries: Array) -> Array:
        """The Hessian at x on these entries, if it `is_a_loss`."""
        forward, middles = self.tape.forward(x), []
        for index, batch in enumerate(self.graph.batches):
            if isinstance(batch.operation, SumSquares | QuadForm):
                middles.append(middle(batch, self.weights[batch.span]))
            elif not batch.operation.linear:
                bends = self.tape.curvature(forward, index).diagonal  # type: ignore[union-attr]
                middles.append(sp.diags_array(self.weights[batch.span] * bends[0], format="csr"))  # type: ignore[index]
        return self.hessian.on(entries, middles)

    def curvature(self, x: Array) -> Array:
        """About the Hessian's diagonal near x: enough to make the steps independent of units."""
        return self.hessian.diagonal_at(self.tape, x) if self.varying else self.hessian.curvature

    @cached_property
    def gradient_at_zero(self) -> Array:
        return self.gradient(np.zeros(self.graph.n))
