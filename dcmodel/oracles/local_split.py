"""The model as typed, split near one point into a convex model of the step d.

Its terms take their upper forms, and the convex part of the curvature that those leave out becomes
one quadratic in the cost.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import SumSquares
from dcmodel.evaluation.graph import Batch, Graph, Rows, stack
from dcmodel.evaluation.operation import HAIR, HUGE, as_numbers
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.local_forms import DENSE_CURVATURE, LocalForms, derivatives_of
from dcmodel.records import Array
from dcmodel.scaling.shift import shifted, shifted_graph
from dcmodel.sparse import from_dense


class LocalSplit:
    """Its graph begins with the model's own, for the convex constraints."""

    def __init__(self, compiled: Compiled, forward: Pass, trial: Pass | None = None) -> None:
        self.trial = trial
        self.compiled, self.forward, self.graph = compiled, forward, compiled.graph
        self.x, self.z = forward.z[: self.graph.n], as_numbers(forward.z, most=HUGE)

    def corrected_at(self, trial: Pass) -> "LocalSplit":
        corrected = LocalSplit(self.compiled, self.forward, trial)
        corrected.scales = self.scales
        return corrected

    @cached_property
    def scales(self) -> Scales:
        return scales_at(self.compiled, self.forward)

    @cached_property
    def slopes(self) -> Array:
        """A subgradient of the sum of the DC constraints, to show where one of them has a kink."""
        rows, tape = self.compiled.conditions.difference, self.compiled.tape
        return tape.gradient(self.forward, np.ones(rows.size) @ rows.matrix, self._backwards)

    @property
    def _backwards(self) -> list[int]:
        return list(reversed(range(len(self.graph.batches))))

    @cached_property
    def forms(self) -> LocalForms:
        return LocalForms(self.compiled, self.forward, self.trial, self.scales.lengths)

    def convex_curvature(self, weights: Array) -> list[sp.csr_array]:
        """The blocks of an F, with ‖Fd‖²/2 the convex part of the curvature left in weights·z."""
        tape, n, exact = self.compiled.tape, self.graph.n, self.forms.exact
        adjoint = tape.adjoint(self.forward, weights, self._backwards)
        adjoint[exact] = adjoint[exact].clip(max=0)
        if n <= DENSE_CURVATURE:
            derivatives = self.compiled.derived(derivatives_of)
            jacobians = derivatives.jacobians(self.forward)
            hessian = derivatives.hessian(self.forward, jacobians, adjoint)
            hessian = hessian.toarray() if sp.issparse(hessian) else hessian
            rows = self.compiled.conditions
            lengths = self.scales.lengths * (rows.lower < rows.upper)
            scaled = hessian * lengths * lengths[:, None]
            if not np.isfinite(scaled).all():
                return []
            values, vectors = np.linalg.eigh(scaled)
            convex = values > HAIR * n * np.abs(values).max()
            factor = (vectors[:, convex] * np.sqrt(values[convex])).T
            return [from_dense(factor / self.scales.lengths)]
        factors = []
        for index, (batch, u) in enumerate(zip(self.graph.batches, self.forms.inputs)):
            curvature = tape.curvature(self.forward, index)
            if curvature is not None and curvature.diagonal is not None:
                bends = (curvature.diagonal * adjoint[batch.span]).ravel()
                convex = np.flatnonzero((bends > 0) & np.isfinite(bends))
                factors.append(sp.diags_array(np.sqrt(bends[convex])) @ u[convex][:, :-1])
        return factors

    def step_graph(self, factors: list[sp.csr_array]) -> tuple[Graph, Rows]:
        """The graph over d, whose last entry is ‖Fd‖², and the convex constraints on it."""
        graph, origin = shifted_graph(self.graph, self.x, error=0.0)
        size = self.forms.size + 1
        blocks = [Rows(one, np.zeros(one.shape[0])) for one in factors]
        factor = stack(blocks or [Rows.zeros(1, size)], size)
        squares = Batch(SumSquares(), factor, factor.size, 1, self.forms.size, size)
        convex = shifted(self.compiled.conditions.convex_constraints, origin)
        return graph.extended([*self.forms.batches, squares]), convex.widened(size)
