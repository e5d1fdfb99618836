"""A lowered model that is still a function of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.errors import ModelError
from dcmodel.evaluation.form import Form, entry_rows
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.evaluation.lowering.builder import Builder
from dcmodel.evaluation.lowering.data import Pending
from dcmodel.evaluation.lowering.inputs import Inputs
from dcmodel.records import Array
from dcmodel.sparse import csr, with_entries


class _Stencil:
    """Rows whose numbers are a fixed part, plus terms with the factors of multiples."""

    def __init__(self, form: Form, builder: Builder, renumber: Array, size: int) -> None:
        bases = builder.bases(form.col)
        self.varies = builder.has_multiples and bool((bases != form.col).any())
        if self.varies:
            rows, shifts, varying = entry_rows(form.ptr), bases == builder.one, bases != form.col
            scaled, kept = varying & ~shifts, ~varying
            self.shifts = rows[shifts], form.col[shifts], form.val[shifts]
            self.terms = form.col[scaled], form.val[scaled]
            self.places = rows[scaled].astype(renumber.dtype), renumber[bases[scaled]]
            self.weights = np.zeros(np.count_nonzero(scaled))
            pointers = rows[kept].searchsorted(np.arange(form.size + 1))
            form = Form(pointers, form.col[kept], form.val[kept], form.const)
        self.fixed = self.rows = Rows(form.matrix(renumber, size), np.ascontiguousarray(form.const))

    @cached_property
    def _merged(self) -> tuple[sp.csr_array, Array]:
        """The fixed part, with zeros where only terms come, and the place of each term in that."""
        fixed, (rows, columns) = self.fixed.matrix, self.places
        height, width = fixed.shape
        own = entry_rows(fixed.indptr) * width + fixed.indices
        keys, places = np.unique(
            np.append(own, rows * np.int64(width) + columns), return_inverse=True
        )
        pointers = keys.searchsorted(np.arange(height + 1) * width).astype(columns.dtype)
        data = np.bincount(places[: own.size], fixed.data, keys.size)
        return csr(data, (keys % width).astype(columns.dtype), pointers, fixed.shape), places[
            own.size :
        ]

    def _matrix(self, weights: Array) -> sp.csr_array:
        fixed, places = self._merged
        matrix = with_entries(fixed, fixed.data + np.bincount(places, weights, fixed.data.size))
        if not matrix.data.all():
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        return matrix

    def fill(self, factors: Array) -> Rows:
        """Whatever has not changed is the same object as last time, for caches to notice."""
        if not self.varies:
            return self.rows
        matrix, offset = self.rows
        weights = self.terms[1] * factors[self.terms[0]]
        if not np.array_equal(weights, self.weights):
            self.weights, matrix = weights, self._matrix(weights)
        rows, columns, values = self.shifts
        shifted = self.fixed.offset + np.bincount(rows, values * factors[columns], offset.size)
        if not np.array_equal(shifted, offset):
            offset = shifted
        if matrix is not self.rows.matrix or offset is not self.rows.offset:
            self.rows = Rows(matrix, offset)
        return self.rows


class Template:
    """Gives the graph and the outputs for any values of the parameters, with no more lowering."""

    def __init__(self, builder: Builder, inputs: Inputs, outputs: Sequence[Form]) -> None:
        drafts, renumber = builder.arrange(outputs)
        size = drafts[-1].stop if drafts else builder.n
        self.inputs = inputs
        self.outputs = [_Stencil(form, builder, renumber, size) for form in outputs]
        self.stencils = [_Stencil(draft.input, builder, renumber, size) for draft in drafts]
        self.operations = [draft.operation for draft in drafts]
        batches = [
            Batch(operation, stencil.rows, width, u.size // width, start, stop)
            for (operation, u, width, start, stop), stencil in zip(drafts, self.stencils)
        ]
        self.graph = Graph(builder.n, size, tuple(batches))
        inputs.finish()
        builder.groups.clear()

    def numbers(self, changed: Mapping[int, Any] | None = None) -> tuple[Graph, list[Rows]]:
        """The model once these parameters have changed. After `Stale`, lower it again."""
        if changed:
            self.inputs.refresh(changed)
        with np.errstate(all="ignore"):
            factors = self.inputs.coefficients.factors()
            outputs = [stencil.fill(factors) for stencil in self.outputs]
            rows = [stencil.fill(factors) for stencil in self.stencils]
        batches = tuple(map(_filled, self.graph.batches, self.operations, rows))
        if any(new is not old for new, old in zip(batches, self.graph.batches)):
            self.graph = replace(self.graph, batches=batches)
        return self.graph, outputs


def _filled(batch: Batch, operation: Any, rows: Rows) -> Batch:
    operation = operation.present if isinstance(operation, Pending) else operation
    if rows is not batch.input and not np.isfinite(rows.offset).all():
        raise ModelError(
            "At these values of the parameters, the data inside an atom has infinity. Only a bound "
            "may be infinite."
        )
    unchanged = operation is batch.operation and rows is batch.input
    return batch if unchanged else replace(batch, operation=operation, input=rows)
