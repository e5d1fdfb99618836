"""Subgradients of many rows at once, on a sparsity pattern that never changes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.form import entry_rows, gather
from dcmodel.evaluation.graph import Graph
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array


class _Stage(NamedTuple):
    """One batch's chain rule: term i adds coefficient·entry[source]·slope[slope] to a target."""

    batch: int
    source: Array
    slope: Array
    coefficient: Array
    target: Array
    size: int


class Jacobian:
    """The reverse pass of all rows of matrix @ z, with every index worked out beforehand."""

    def __init__(self, graph: Graph, matrix: sp.csr_array) -> None:
        self.seed = matrix.data
        self.stages: list[_Stage] = []
        rows = entry_rows(matrix.indptr)
        columns = matrix.indices.astype(np.intp)
        for index, batch in reversed(list(enumerate(graph.batches))):
            source = np.flatnonzero(batch.holds(columns))
            if source.size == 0:
                continue
            pattern, reader = batch.operation.pattern(batch.width, batch.count), batch.input.matrix
            local, ends = gather(pattern.indptr, columns[source] - batch.start)
            source = source.repeat(np.diff(ends))
            entries, ends = gather(reader.indptr, pattern.indices[local])
            source, slope = source.repeat(np.diff(ends)), pattern.data[local].repeat(np.diff(ends))
            keys = rows[source] * graph.size + reader.indices[entries]
            keys, target = np.unique(keys, return_inverse=True)
            self.stages.append(
                _Stage(index, source, slope, reader.data[entries], target, keys.size)
            )
            rows = np.concatenate([rows, keys // graph.size])
            columns = np.concatenate([columns, keys % graph.size])
        self.final = np.flatnonzero(columns < graph.n)
        keys, self.target = np.unique(
            rows[self.final] * graph.n + columns[self.final], return_inverse=True
        )
        self.rows, self.columns = keys // graph.n, keys % graph.n

    def __call__(self, tape: Tape, forward: Pass) -> Array:
        """The entries at `rows` and `columns`."""
        entries = self.seed
        for stage in self.stages:
            slopes = tape.subgradients(forward, stage.batch)
            terms = stage.coefficient * entries[stage.source] * slopes.ravel()[stage.slope]
            entries = np.concatenate([entries, np.bincount(stage.target, terms, stage.size)])
        return np.bincount(self.target, entries[self.final], self.rows.size).astype(float)
