"""The choices of a model, and the way from one branch of a choice to another.

A maximum that the objective or a constraint subtracts is a choice: any one of its pieces will do.
So is a sum of the k largest, whose pieces are all but one chosen in an assignment, and few in a
support. An exchange reflects the point in the tie between a chosen piece and another. Other choices
that read the same entries then follow.
"""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.passes.maps import Map
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

_JITTER = 1e-6  # of the lengths, so that a modulus at zero has a slope
_STEPS = 4
_NEAR = 0.4  # the chance of each further rank from the boundary between the chosen and the others


class Exchange(NamedTuple):
    """In one instance of a batch, the piece that is to leave and the one that is to enter."""

    batch: int
    instance: int
    leaving: int
    entering: int


def choices(compiled: Compiled, rows: Array | None = None, objective: bool = False) -> Array:
    """Marks the entries of z that are choices, of these DC rows or of all, and of the objective."""
    stated, graph = compiled.conditions, compiled.graph
    rows = np.arange(stated.dc_rows.size) if rows is None else rows
    matrix = stated.difference.take(rows).matrix
    both = stated.dc_equality[rows].repeat(row_lengths(matrix.indptr))
    rising, subtracted = (objective & (sign * compiled.phi.weights > 0) for sign in (1, -1))
    rising[matrix.indices[both | (matrix.data > 0)]] = True
    subtracted[matrix.indices[both | (matrix.data < 0)]] = True
    falling = graph.polarity(rising, subtracted, compiled.trends)[1]
    marks = np.zeros(graph.size, dtype=bool)
    for batch in graph.batches:
        if isinstance(batch.operation, Max | SumLargest) and _chosen(batch) < batch.width:
            marks[batch.span] = falling[batch.span]
        elif isinstance(batch.operation, Abs):  # Within another choice, its sign matters little.
            marks[batch.span] = subtracted[batch.span]
    return marks


def _chosen(batch: Batch) -> int:
    return math.ceil(getattr(batch.operation, "k", 1))


def _pieces(batch: Batch, u: Array) -> Array:
    return np.vstack([u, -u]) if isinstance(batch.operation, Abs) else u


def nearest_exchanges(compiled: Compiled, z: Array, marks: Array, most: int) -> list[Exchange]:
    """At most so many of the marked choices' exchanges. Each batch gives those nearest to a tie."""
    batches = [(i, b) for i, b in enumerate(compiled.graph.batches) if marks[b.span].any()]
    found: list[Exchange] = []
    for number, batch in batches:
        instances, k = np.flatnonzero(marks[batch.span]), _chosen(batch)
        matrix, offset = batch.input.take(batch.rows_of(instances))
        u = _pieces(batch, (matrix @ z + offset).reshape(batch.width, -1))
        ranks, share = np.argsort(-u, axis=0, kind="stable"), max(most // len(batches), 1)
        each = max(share // instances.size, 1)  # pairs, from both sides of the boundary alike
        outside = min(len(u) - k, max(math.isqrt(each), each // k))
        chosen, others = ranks[max(k - max(each // outside, 1), 0) : k], ranks[k : k + outside]
        gaps = np.take_along_axis(u, chosen, 0)[:, None] - np.take_along_axis(u, others, 0)
        nearest = np.unravel_index(np.argsort(gaps, axis=None, kind="stable")[:share], gaps.shape)
        found += [
            Exchange(number, int(instances[i]), int(chosen[p, i]), int(others[q, i]))
            for p, q, i in zip(*nearest)
        ]
    return found[:most]


def reflected(compiled: Compiled, x: Array, lengths: Array, exchange: Exchange) -> Array:
    """x, with the leaving piece as far behind the entering one as it was ahead."""
    tape, rows, batch = compiled.tape, compiled.conditions, compiled.graph.batches[exchange.batch]
    signs = np.zeros(max(batch.width, 2))
    signs[[exchange.leaving, exchange.entering]] = 1, -1
    signs = signs[:1] - signs[1:] if batch.width == 1 else signs
    inputs, weights = _input(batch, exchange.instance), np.zeros(tape.size)
    Map(inputs).vjp(signs, weights)
    read, batches, level = weights.nonzero()[0], tape.reaching(weights), signs.dot(inputs.offset)
    for _ in range(_STEPS):
        forward = tape.forward(x)
        if not (lead := weights[read].dot(forward.z[read]) + level) > 0:
            break
        slope = tape.gradient(forward, weights, batches) * lengths
        slope[np.where(slope > 0, x <= rows.lower, x >= rows.upper)] = 0.0
        if not 0 < slope.dot(slope) < np.inf:
            break
        x = (x - 2 * lead * lengths * slope / slope.dot(slope)).clip(rows.lower, rows.upper)
    return x


def _input(batch: Batch, instance: int) -> Rows:
    return batch.input.take(batch.rows_of(np.array([instance])))


def jittered(compiled: Compiled, x: Array, lengths: Array, direction: Array) -> Array:
    return (x + _JITTER * lengths * direction).clip(
        compiled.conditions.lower, compiled.conditions.upper
    )


def switched(compiled: Compiled, x: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """x after a random exchange in one of the constraints' choices."""
    entry = rng.choice(np.flatnonzero(compiled.derived(choices)))
    number, batch = next((i, b) for i, b in enumerate(compiled.graph.batches) if entry < b.stop)
    x = jittered(compiled, x, lengths, rng.standard_normal(x.size))
    matrix, offset = _input(batch, entry - batch.start)
    ranks = np.argsort(
        -_pieces(batch, (matrix @ compiled.tape.forward(x).z + offset)[:, None])[:, 0]
    )
    chosen, others = np.split(ranks, [_chosen(batch)])
    leaving, entering = rng.choice(chosen), others[(rng.geometric(_NEAR) - 1) % others.size]
    return reflected(compiled, x, lengths, Exchange(number, entry - batch.start, leaving, entering))
