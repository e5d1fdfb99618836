"""Tells an objective that truly falls without limit from one that a float has only lost."""

import math

import numpy as np

from dcmodel.algorithms.divergence import HORIZON
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.feasibility import allows
from dcmodel.records import Array
from dcmodel.sparse import absolute_times

_HAIRS = 1e-5, 1e-7, 1e-9  # of the lengths: distances from a pole
_DWINDLING = 0.5  # A pole gains at least this share as much from each of them to the next.
_ALL_ROUNDING = 1e-14  # of its terms: what is left of a difference that has no digits
_UNDERFLOW = 1e-290
_BESIDE_POLE = 1e6  # times its typical size, for the output of an operation that has one


def objective_at(compiled: Compiled, z: Array) -> float:
    """φ less its constant, where z has infinite entries. Zero times those must not spoil it."""
    used = compiled.phi.sizes > 0
    return float(compiled.phi.weights[used].dot(z[used]))


def is_truly_infinite(compiled: Compiled, forward: Pass) -> bool:
    """Whether an objective of −∞ is at a pole, or on a ray along which it grows for ever."""
    return _is_on_pole(compiled, forward.z) or _overflows_for_ever(compiled, forward.z)


def is_beside_pole(compiled: Compiled, z: Array) -> bool:
    typical = compiled.typical(compiled.units.natural)
    spans = (b.span for b in compiled.graph.batches if b.operation.pole or b.operation.steep)
    return any((np.abs(z[span]) > _BESIDE_POLE * typical[span]).any() for span in spans)


def has_lost_digits(compiled: Compiled, forward: Pass, magnitude: float) -> bool:
    """Whether the objective's slope is lost here, although it may look like zero."""
    z, weights = forward.z, compiled.phi.weights
    for index, batch in enumerate(compiled.graph.batches):
        operation, (matrix, offset) = batch.operation, batch.input
        if batch.width == 1 and (operation.logarithms or (operation.degree or 0) < 0):
            terms = absolute_times(matrix, np.abs(z)) + np.abs(offset)
            u = np.abs(compiled.tape.batch_input(forward, index)[0])
            if ((u > 0) & (u < np.maximum(_ALL_ROUNDING * terms, _UNDERFLOW))).any():
                return True
    if magnitude < _UNDERFLOW and (weights[compiled.graph.n :] < 0).any():
        try:
            with np.errstate(under="raise"):
                compiled.tape.forward(z[: compiled.graph.n])
        except FloatingPointError:
            return True
    return False


def _is_on_pole(compiled: Compiled, z: Array) -> bool:
    graph, rows, x = compiled.graph, compiled.conditions, z[: compiled.graph.n]
    exact = graph.piecewise_linear_entries()
    for batch in graph.batches:
        operation, infinite = batch.operation, np.flatnonzero(np.isinf(z[batch.span]))
        if infinite.size and (operation.steep or operation.pole):
            read = batch.input.take(batch.rows_of(infinite % batch.count)).matrix.indices
            if exact[read].all():
                return True
    # After underflow or cancellation, the objective is level nearby. Towards a pole it still falls.
    lengths = compiled.units.spread(compiled.units.near(x)) * (2 + np.sin(np.arange(x.size) ** 2))
    for side in (1, -1):
        way = lengths * np.where(x <= rows.lower, 1, np.where(x >= rows.upper, -1, side))
        far, middle, near = (_objective(compiled, x + hair * way) for hair in _HAIRS)
        if math.inf > middle - near > _DWINDLING * (far - middle) > 0:
            return True
    return False


def _overflows_for_ever(compiled: Compiled, z: Array) -> bool:
    rows, x = compiled.conditions, z[: compiled.graph.n]
    for batch in compiled.graph.batches:
        if batch.operation.logarithms and np.isinf(z[batch.span]).any():
            return False  # The logarithm of what overflowed or underflowed would have been modest.
    outward = x * np.isinf(np.where(x > 0, rows.upper, rows.lower))
    far = x + HORIZON * outward
    drawn_in = (x - (1 - 1 / HORIZON) * outward).clip(rows.lower, rows.upper)
    overflows = _objective(compiled, far) == -math.inf and allows(compiled, far)
    return overflows and _objective(compiled, drawn_in) > -math.inf


def _objective(compiled: Compiled, x: Array) -> float:
    return objective_at(compiled, compiled.tape.forward(x).z)
