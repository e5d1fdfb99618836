"""The smooth part of a structured subproblem."""

from functools import cached_property, partial

import numpy as np

from dcmodel.cache import Cache
from dcmodel.evaluation.atoms.norms import QuadForm, SumSquares
from dcmodel.evaluation.graph import Graph
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.hessian import UNBOUNDED_CURVATURE, Hessian
from dcmodel.subproblem.structure import Structure


class Smooth:
    """smooth·z + diagonal/2·x² + linear·x."""

    def __init__(self, graph: Graph, structure: Structure, cache: Cache) -> None:
        needed = graph.needed_by(np.flatnonzero(structure.smooth))
        self.graph, self.weights = graph.restricted(needed), structure.smooth[needed]
        self.n, self.stored = graph.n, sum(batch.stored for batch in self.graph.batches)
        self.diagonal, self.linear = structure.diagonal, structure.linear
        terms = self.weights, self.diagonal
        self.tape = Tape(self.graph, cache.part("maps"))
        make = partial(Hessian, self.tape, *terms)
        self.hessian = cache.get("hessian", make, self.graph.linear_part, *terms)
        self.curved = [batch for batch in self.graph.batches if not batch.operation.linear]
        affine = self.graph.affine_entries
        self.nested = not all(affine[b.input.matrix.indices].all() for b in self.graph.batches)
        squares = all(isinstance(b.operation, SumSquares | QuadForm) for b in self.curved)
        self.quadratic = squares and not self.nested
        unbounded = any(isinstance(b.operation, UNBOUNDED_CURVATURE) for b in self.curved)
        self.varying = self.nested or unbounded  # by orders of magnitude, in curvature
        self.order = list(reversed(range(len(self.graph.batches))))

    @cached_property
    def has_large_operators(self) -> bool:
        return self.graph.is_large_written_out(*(batch.input for batch in self.curved))

    def gradient(self, x: Array) -> Array:
        gradient = self.diagonal * x + self.linear
        if self.order:
            gradient += self.tape.gradient(self.tape.forward(x), self.weights, self.order)
        return gradient

    def curvature(self, x: Array) -> Array:
        """About the Hessian's diagonal near x: enough to make the steps independent of units."""
        if not self.varying:
            return self.hessian.curvature
        forward = self.tape.forward(x)
        return self.hessian.diagonal_at(
            forward, self.tape.adjoint(forward, self.weights, self.order)
        )

    @cached_property
    def gradient_at_zero(self) -> Array:
        return self.gradient(np.zeros(self.graph.n))
