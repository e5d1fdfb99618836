"""How long a step from a point may be, for each entry, before the model looks quite different.

These lengths are read from the point in hand, so they know nothing of where the origin lies.
"""

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import absolute_times, row_lengths, times

_SPREADING_ROUNDS = 3  # of lengths through linear rows, to entries that no atom reads
# Times its own reach: how far the curves inside a term may move it. A smooth term gets more room,
# as its slopes can be made smaller, and short lengths would hide a narrow valley.
_PAST_KINK, _PAST_CURVE = 3.0, 10.0


def step_lengths(
    graph: Graph,
    z: Array,
    sums: Rows,
    fallback: Array,
    floors: Array | float = 0.0,
    together: bool = False,
    least: Array | None = None,
    nested: bool = False,
) -> Array:
    """For each variable, the move that changes some term by the usual size of its neighbours.

    Args:
        sums: The objective and the constraints, whose terms are the entries of z.
        fallback: The lengths of entries about which the point says nothing.
        floors: The least size of each sum, for where all its terms vanish.
        together: All inputs of a norm or a matrix move at once, so each may move less far.
        least: A change that each entry of z may make, whatever its weight in the sums.
        nested: A curve may not move by its own size if that would swamp a term that reads it, as
            the model of a close fit would swamp its residual.
    """
    lengths, curved = np.full(graph.size, np.inf), ~graph.affine_entries
    terms = absolute_times(sums.matrix, np.where(curved, np.abs(z), 0.0))
    counts = times(sums.matrix, curved * 1.0, np.ones(sums.matrix.data.size))
    sizes = np.maximum(terms, np.abs(sums.at(z))) + floors
    _limit(lengths, sums.matrix, sizes / np.maximum(counts, 1.0), curved)
    if least is not None:
        np.maximum(lengths, least, out=lengths)
    allowed = np.full(graph.size, np.inf)
    for batch in reversed(graph.batches):
        operation, wanted, (matrix, offset) = batch.operation, lengths[batch.span], batch.input
        u = batch.input.at(z)
        if operation.linear or wanted.size != batch.count:
            moves = operation.unbatched_reach(u, float(np.median(wanted)))
        else:
            change = np.where(wanted < np.inf, wanted, 0.0)
            u = u.reshape(batch.width, batch.count)
            moves = operation.reach(u, change)
            if together and (operation.even or hasattr(operation, "rows")):
                usual = np.sqrt(np.mean(u**2, axis=0))
                moves = np.maximum(moves / batch.width ** (0.5 if operation.even else 1.0), usual)
            elif isinstance(operation, LargestEigenvalues):
                sizes = np.abs(z)
                sizes[: graph.n] = np.maximum(sizes[: graph.n], fallback)
                moves = np.minimum(
                    moves, _graded(absolute_times(matrix, sizes) + np.abs(offset), operation)
                )
            moves = moves.ravel()
        if nested:
            passed = _passed_on(batch, u, z[batch.span], moves, allowed[batch.span])
            _limit(allowed, matrix, passed)
            moves = np.fmin(moves, passed)
        _limit(lengths, matrix, moves)
    for _ in range(_SPREADING_ROUNDS):
        unknown = lengths == np.inf
        if not np.count_nonzero(unknown[: graph.n]):
            return lengths[: graph.n].copy()
        moves = absolute_times(sums.matrix, np.where(unknown, 0.0, lengths))
        _limit(lengths, sums.matrix, moves, unknown)
    return np.where(lengths[: graph.n] < np.inf, lengths[: graph.n], fallback)


def _passed_on(batch: Batch, u: Array, value: Array, moves: Array, allowed: Array) -> Array:
    """The most that its inputs may move, to first order, for its own sake and for its readers'."""
    operation = batch.operation
    own = (_PAST_KINK if operation.kinked else _PAST_CURVE) * moves
    if not np.count_nonzero(allowed < np.inf):
        return own
    if u.ndim == 1:
        return operation.unbatched_reach(u, float(np.median(allowed)))
    return np.fmin(own, (allowed / np.abs(operation.subgradient(u, value))).ravel())


def _graded(terms: Array, operation: LargestEigenvalues) -> Array:
    """√(dᵢdⱼ) for a diagonal d. A cone feels that much, however large its other entries are."""
    roots = np.sqrt(terms.reshape(operation.rows**2, -1)[:: operation.rows + 1])
    return (roots[:, None] * roots).reshape(operation.rows**2, -1)


def _limit(lengths: Array, matrix: sp.csr_array, moves: Array, among: Array | None = None) -> None:
    """Shorten the lengths, so that no entry alone moves a row further than it may."""
    allowed = moves.repeat(row_lengths(matrix.indptr)) / np.abs(matrix.data)
    used = allowed > 0 if among is None else (allowed > 0) & among[matrix.indices]
    np.minimum.at(lengths, matrix.indices[used], allowed[used])
