"""The model as typed as a smooth program, with sparse first and second derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.operation import Operation
from dcmodel.evaluation.passes.derivatives import Jacobians, small_as_dense
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.local_split import derivatives_of, polarity
from dcmodel.records import Array
from dcmodel.subproblem.conic.program import stack

MOST_ENTRIES = 5_000_000  # of a Hessian, which with its factors must fit in memory


class Pattern:
    """Where a matrix may have entries, whatever the point."""

    def __init__(self, structure: Any, wanted_columns: Array, triangle: bool = False) -> None:
        rows, columns = (index.astype(np.int64) for index in structure.nonzero())
        wanted = wanted_columns[columns]
        if triangle:
            wanted &= wanted_columns[rows] & (rows >= columns)
        self.width = structure.shape[1]
        self.keys = np.sort(rows[wanted] * self.width + columns[wanted])
        self.rows, self.columns = np.divmod(self.keys, self.width)

    def entries(self, matrix: Any) -> Array:
        if isinstance(matrix, np.ndarray):
            return matrix[self.rows, self.columns]
        matrix = sp.csr_array(matrix)
        keys = entry_rows(matrix.indptr) * self.width + matrix.indices
        places = self.keys.searchsorted(keys).clip(max=self.keys.size - 1)
        known = self.keys[places] == keys if self.keys.size else np.zeros(keys.size, dtype=bool)
        return np.bincount(places[known], matrix.data[known], self.keys.size)


class SmoothProgram:
    """The objective and all rows, convex ones first, over the entries of x that are `free`."""

    def __init__(self, compiled: Compiled, relaxed: bool) -> None:
        conditions = compiled.conditions
        self.compiled, self.tape = compiled, compiled.tape
        self.derivatives = compiled.derived(derivatives_of)
        self.rows = stack([conditions.convex_constraints, conditions.difference], self.tape.size)
        self.values, self.matrix = Map(self.rows), self.rows.matrix
        if self.derivatives.dense:
            self.matrix = small_as_dense(self.matrix, self.tape.n)
        self.equality = np.concatenate([conditions.equality, conditions.dc_equality])
        self.free = conditions.lower < conditions.upper
        self.free[compiled.layout.integers] &= relaxed
        self.backwards = list(reversed(range(len(compiled.graph.batches))))

    @cached_property
    def patterns(self) -> tuple[Pattern, Pattern] | None:
        """Those of the Jacobian and of the Hessian, or None if that is unknown or too large."""
        for batch in self.compiled.graph.batches:
            operation = batch.operation
            known = type(operation).curvature is not Operation.curvature
            if not (known or operation.linear or operation.polyhedral):
                return None
        forward, derivatives = self.tape.forward(np.ones(self.tape.n)), self.derivatives
        structure = derivatives.jacobians(forward, structure=True)
        if derivatives.hessian_work(forward, structure) > MOST_ENTRIES:
            return None
        hessian = derivatives.hessian(forward, structure, np.ones(self.tape.size), structure=True)
        jacobian = abs(self.rows.matrix) @ structure.z
        return Pattern(jacobian, self.free), Pattern(hessian, self.free, triangle=True)

    def weights(self, objective: float, multipliers: Array) -> Array:
        """The Lagrangian, as weights on z."""
        weights = objective * self.compiled.g
        self.values.vjp(multipliers, weights)
        return weights

    def gradient(self, forward: Pass, weights: Array) -> Array:
        return self.tape.gradient(forward, weights, self.backwards)

    def hessian(self, forward: Pass, jacobians: Jacobians, weights: Array) -> Any:
        adjoint = self.tape.adjoint(forward, weights, self.backwards)
        return self.derivatives.hessian(forward, jacobians, adjoint)


def relaxed_program(compiled: Compiled) -> SmoothProgram | None:
    """The smooth program in which integer entries are free too."""
    return smooth_program(compiled, relaxed=True)


def smooth_program(compiled: Compiled, relaxed: bool = False) -> SmoothProgram | None:
    """The program, unless it has a kink at which a minimum could lie.

    No minimum lies on a kink of h, so a Newton method meets only the smooth piece around it.
    """
    program = SmoothProgram(compiled, relaxed)
    kinked = [
        batch.span
        for batch in compiled.graph.batches
        if batch.operation.polyhedral or not _has_gradient(batch.operation)
    ]
    if kinked:
        rising, _ = polarity(compiled, (program.rows, program.equality))
        if any(rising[span].any() for span in kinked):
            return None
    return program if program.free.any() else None


def _has_gradient(operation: Operation) -> bool:
    return operation.smooth or type(operation).curvature is not Operation.curvature
