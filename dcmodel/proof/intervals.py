"""Bounds on every entry of z, by interval arithmetic forwards and backwards through the graph."""

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.bilinear import Product, Reciprocal
from dcmodel.evaluation.atoms.exponential import Exp, NegLog
from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.operation import LinearOperation, Operation
from dcmodel.evaluation.ranges import (
    TINY,
    USELESS,
    Box,
    box_of,
    narrow_output,
    product,
    reciprocal,
    require,
)
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes

_EMPTY = 1e-7  # by which two bounds must cross, relative to their size, to prove that
# The share of some interval that a round must remove to earn another: at first, and later on.
_PROGRESS = (0.01,) * 12 + (0.5,) * 200


def _preimage(operation: Operation, u: Box, value: Box) -> Box | None:
    """What the inputs must lie in, for the value to lie in its interval."""
    if isinstance(operation, Product):
        other = Box(u.low[::-1], u.high[::-1])
        apart = (other.low > 0) | (other.high < 0) | (value.low > 0) | (value.high < 0)
        low, high = product(Box(*np.broadcast_arrays(*value, u.low)[:2]), reciprocal(other))
        return Box(np.where(apart, low, -np.inf), np.where(apart, high, np.inf))
    if isinstance(operation, Reciprocal):
        return reciprocal(value)
    if isinstance(operation, Exp):
        return Box(np.log(value.low), np.log(value.high))
    if isinstance(operation, NegLog):
        return Box(np.exp(-value.high), np.exp(-value.low))
    if isinstance(operation, Max):
        return Box(np.full(1, -np.inf), value.high)
    if isinstance(operation, Power) and not operation.even:
        sizes = Box(-value.high, -value.low) if 0 < operation.p < 1 else value
        ends = np.maximum(sizes, 0.0) ** (1 / operation.p)
        return Box(ends.min(axis=0), ends.max(axis=0))
    if isinstance(operation, Abs | Norm2 | SumSquares | Power):
        least, most = np.maximum(value, 0.0) ** (1 / operation.degree)
        if len(u.low) > 1:
            return Box(-most, most)
        least = least * (1 - _EMPTY)
        return Box(np.where(u.low > -least, least, -most), np.where(u.high < least, -least, most))
    return None


def _linear_rows(batch: Batch) -> Rows:
    assert isinstance(batch.operation, LinearOperation)
    matrix = batch.operation.matrix(batch.width)
    return Rows(sp.csr_array(matrix @ batch.input.matrix), matrix @ batch.input.offset)


def defining_rows(compiled: Compiled) -> dict[int, Rows]:
    """The output of each linear operation as rows over z, by where it starts."""
    return {b.start: _linear_rows(b) for b in compiled.graph.batches if b.operation.linear}


def all_rows(compiled: Compiled) -> tuple[Rows, Array]:
    """The constraints other than bounds, and a mask of the equalities."""
    return compiled.conditions.constraints, compiled.conditions.is_equality


def sizes_in(compiled: Compiled, box: Box, x: Array | None) -> Array:
    """The typical size of each entry of z: that near x if there is one, and within its range."""
    units, (least, most) = compiled.units, box.sizes()
    most = np.where(most > TINY, most, np.inf)
    lengths = units.spread(
        units.natural if x is None else np.maximum(units.near(x), units.cautious)
    )
    n, whole = lengths.size, compiled.layout.integers
    lengths[whole] = np.maximum(lengths[whole], 1.0)
    sizes = magnitudes(compiled.graph, lengths.clip(least[:n], most[:n])).z
    if x is not None:
        sizes = np.fmax(sizes, np.abs(compiled.tape.forward(x).z))
    return sizes.clip(least, np.minimum(most, USELESS))


def tightened(compiled: Compiled, cutoff: float, box: Box | None = None) -> Box | None:
    """A box around each feasible z with an objective of at most `cutoff`, or None if empty.

    Args:
        box: What is known of those points already.
    """
    graph, conditions = compiled.graph, compiled.conditions
    box = box or box_of(graph, conditions.lower, conditions.upper)
    box = Box(box.low.copy(), box.high.copy())
    rows, equality = all_rows(compiled)
    objective = Rows(sp.csr_array(compiled.g[None]), np.zeros(1))
    linear, whole = compiled.derived(defining_rows), conditions.integers
    for progress in _PROGRESS:
        before = box.high - box.low
        for batch in graph.batches:
            if batch.operation.linear:
                box.narrow(np.arange(batch.start, batch.stop), *box.of(linear[batch.start]))
            else:
                narrow_output(box, batch)
        require(box, rows, np.where(equality, 0.0, -np.inf), np.zeros(rows.size))
        require(box, objective, np.full(1, -np.inf), np.full(1, cutoff))
        for batch in reversed(graph.batches):
            value, u = Box(box.low[batch.span], box.high[batch.span]), box.of_input(batch)
            if batch.operation.linear:
                require(box, linear[batch.start], *value)
            elif (found := _preimage(batch.operation, u, value)) is not None:
                require(
                    box, batch.input, *(np.broadcast_to(end, u.low.shape).ravel() for end in found)
                )
        box.low[whole] = np.ceil(box.low[whole] - _EMPTY)
        box.high[whole] = np.floor(box.high[whole] + _EMPTY)
        if (box.low - box.high > _EMPTY * (1 + np.abs(box.low))).any():
            return None
        box = Box(np.minimum(*box), np.maximum(*box))
        if not (box.high - box.low < (1 - progress) * before).any():
            break
    return box
