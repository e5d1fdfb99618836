"""Moduli and hinges that leave no kink, as in q·|q| or pos(u)², since a factor vanishes too."""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.bilinear import Product
from dcmodel.evaluation.atoms.norms import Abs, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.powers import Huber, Power
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

_SAME = 1e-6  # the difference between two estimates of an exponent


@np.errstate(all="ignore")
def smoothed_moduli(compiled: Compiled) -> Array:
    """Marks each |u| that is only ever multiplied by a power of u, itself or in a power."""
    graph, rows = compiled.graph, compiled.conditions
    moduli = np.zeros(graph.size, dtype=bool)
    if not {Abs, Product} <= {type(batch.operation) for batch in graph.batches}:
        return moduli
    probes = np.random.default_rng(0).uniform(1, 2, (3, graph.n))
    z = np.stack([compiled.tape.forward(x).z for x in probes], axis=1)
    # For each entry of z, the modulus of which it is a power. Entry 0 is none, as it is an unknown.
    source, inner = np.zeros(graph.size, dtype=int), np.zeros(z.shape)
    shown = [np.flatnonzero(compiled.g), rows.g.matrix.indices, rows.h.matrix.indices]
    for batch in graph.batches:
        operation, (matrix, offset) = batch.operation, batch.input
        hidden = np.zeros(offset.size, dtype=bool)
        if isinstance(operation, Abs):
            source[batch.span] = np.arange(batch.start, batch.stop)
            moduli[batch.span], inner[batch.span] = True, matrix @ z + offset[:, None]
        elif isinstance(operation, Power) and operation.p > 0:
            source[batch.span] = _read_alone(batch, source)
            hidden = source[batch.span] > 0
        elif isinstance(operation, Product):
            u = inner[_read_alone(batch, source)]
            other = np.roll(matrix @ z + offset[:, None], batch.count, axis=0)
            first, second = (np.diff(np.log(np.abs(other))) / np.diff(np.log(np.abs(u)))).T
            hidden = (np.abs(first - second) < _SAME) & (first > 1 - _SAME)
        shown.append(matrix.indices[~hidden[entry_rows(matrix.indptr)]])
    moduli[source[np.concatenate(shown)]] = False
    return moduli


def squared_hinges(compiled: Compiled) -> Array:
    """Marks each max(u, 0) that is only ever squared, or raised higher."""
    graph, rows = compiled.graph, compiled.conditions
    hinges = np.zeros(graph.size, dtype=bool)
    for batch in graph.batches:
        if type(batch.operation) is Max and batch.width == 2:
            matrix, offset = batch.input
            zeros = (row_lengths(matrix.indptr) == 0) & (offset == 0)
            hinges[batch.span] = zeros.reshape(2, -1).any(axis=0)
    if not np.count_nonzero(hinges):
        return hinges
    shown = [np.flatnonzero(compiled.g), rows.g.matrix.indices, rows.h.matrix.indices]
    for batch in graph.batches:
        operation, matrix = batch.operation, batch.input.matrix
        squares = isinstance(operation, SumSquares | Huber | Power) and (operation.degree or 2) >= 2
        hidden = _read_alone(batch, hinges * squares) > 0
        shown.append(matrix.indices[~hidden[entry_rows(matrix.indptr)]])
    hinges[np.concatenate(shown)] = False
    return hinges


def _read_alone(batch: Batch, source: Array) -> Array:
    """The source of each input that is a multiple of one entry."""
    (matrix, offset), found = batch.input, np.zeros(batch.input.size, dtype=int)
    alone = np.flatnonzero((row_lengths(matrix.indptr) == 1) & (offset == 0))
    found[alone] = source[matrix.indices[matrix.indptr[alone]]]
    return found
