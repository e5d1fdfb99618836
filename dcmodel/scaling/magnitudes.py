"""How large the entries of z are, and in what units the model measures its variables."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.evaluation.form import add_at, entry_rows
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

_LEAST, _MOST = 1e-100, 1e100  # of sizes, so that their products and squares stay finite


def row_sizes(rows: Rows, sizes: Array, coarse: bool = False) -> Array:
    """The typical size of each row, if its terms have these sizes and random signs."""
    matrix = rows.matrix
    owner = entry_rows(matrix.indptr)
    squares = np.bincount(owner, (matrix.data * sizes[matrix.indices]) ** 2, rows.size)
    if coarse:
        return with_coarse_offsets(np.sqrt(squares), np.abs(rows.offset))
    return np.sqrt(squares + rows.offset**2)


def with_coarse_offsets(terms: Array, offsets: Array) -> Array:
    """The larger of each pair of sizes, to the nearest power of four times that of the terms.

    A solver's matrices, scaled by these, stay the same while a parameter nudges the offsets.
    """
    unit = np.where(terms > 0, terms, 1.0)
    rounded = np.ldexp(unit, np.frexp(offsets / unit)[1] // 2 * 2)
    return np.maximum(terms, rounded * (offsets > 0))


class Magnitudes(NamedTuple):
    """Typical sizes of the entries of z, and of each batch's input as (width, count)."""

    z: Array
    inputs: list[Array]


def magnitudes(
    graph: Graph,
    x_sizes: Array,
    coarse: bool = False,
    seen: Array | None = None,
    at: Array | None = None,
) -> Magnitudes:
    """Carry the sizes of the variables forward through the graph.

    Args:
        seen: Sizes of z. They are taken for exponentials, whose inputs' sizes say nothing.
        at: A value of z, near which opaque operations are looked at.
    """
    z = np.ones(graph.size)
    z[: graph.n] = x_sizes
    inputs = []
    for batch in graph.batches:
        sizes = row_sizes(batch.input, z, coarse).reshape(batch.width, batch.count)
        if np.count_nonzero(sizes) < sizes.size:
            sizes[:, ~sizes.any(axis=0)] = 1.0
        inputs.append(sizes)
        if isinstance(batch.operation, LinearOperation):
            own = batch.operation.gain() * np.sqrt(np.mean(sizes**2))
        elif batch.operation.opaque and at is not None:
            u = batch.input.at(at).reshape(sizes.shape)
            own = batch.operation.typical_near(u, sizes)
        elif batch.operation.exponential and seen is not None:
            own = seen[batch.span]
        else:
            own = batch.operation.typical(sizes)
        z[batch.span] = np.minimum(np.maximum(own, _LEAST), _MOST)
    return Magnitudes(z, inputs)


class _Votes:
    """A geometric mean, for each entry of z, of the sizes at which it starts to matter."""

    def __init__(self, size: int) -> None:
        self.logs, self.counts = np.zeros(size), np.zeros(size)

    def add(self, matrix: sp.csr_array, targets: Array) -> None:
        """Row i matters once it reaches targets[i]. A target of 0 says nothing."""
        if not np.count_nonzero(targets):
            return
        owner: Any = slice(None)
        lengths = np.abs(matrix.data)
        if not lengths.size == targets.size == np.count_nonzero(row_lengths(matrix.indptr)):
            owner = entry_rows(matrix.indptr)
            lengths = np.sqrt(np.bincount(owner, matrix.data**2, targets.size))
        voting = (targets > 0) & (lengths > 0) & np.isfinite(targets)
        logs = np.log(np.divide(targets, lengths, out=np.ones(targets.size), where=voting))
        add_at(matrix.indices, (self.logs, logs[owner]), (self.counts, voting[owner]))

    def sizes(self, span: slice) -> Array:
        counts = self.counts[span]
        return np.exp(self.logs[span] / np.maximum(counts, 1)) * (counts > 0)


def _constants(rows: Rows) -> Array:
    """Their sizes, without those that only rounding has left in place of a zero, as in sin π."""
    sizes = np.abs(rows.offset)
    if not np.count_nonzero(sizes):
        return sizes
    return sizes * (sizes > ROUNDING * sizes.max(initial=0.0, where=sizes < np.inf))


def unit_votes(graph: Graph, constraints: list[Rows], source: str) -> tuple[Array, Array]:
    """For each entry of x, the sum of the logarithms of the lengths hinted at, and their number.

    Args:
        source: `"atoms"` asks when the variable rivals the constants inside atoms,
            `"constraints"` when it rivals those of the constraints, and `"coefficients"` when
            the input of an atom reaches 1.
    """
    votes = _Votes(graph.size)
    if source == "constraints":
        for rows in constraints:
            votes.add(rows.matrix, _constants(rows))
    for batch in reversed(graph.batches):
        if source == "constraints" and not np.count_nonzero(votes.counts[batch.span]):
            continue
        operation, wanted, size = batch.operation, votes.sizes(batch.span), batch.input.size
        if operation.linear or batch.count != wanted.size:
            known = wanted[wanted > 0]
            usual = operation.input_size(np.exp(np.log(known).mean())) if known.size else 0.0
            inherited = np.full(size, usual)
        elif source == "coefficients":
            inherited = batch.for_inputs(np.where(wanted > 0, wanted, 1.0))
        elif operation.degree is None:
            inherited = np.full(size, float(source == "atoms"))
        else:
            root = np.power(wanted, 1 / operation.degree, out=0 * wanted, where=wanted > 0)
            inherited = batch.for_inputs(root)
        if source == "atoms":
            own = operation.hinted_sizes(_constants(batch.input))
            inherited = np.where(own > 0, own, inherited)
        votes.add(batch.input.matrix, inherited)
    return votes.logs[: graph.n], votes.counts[: graph.n]
