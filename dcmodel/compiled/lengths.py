"""The scales of the model as typed at one point, against which steps and residuals are judged."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.held import held_penalties
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.outliers import without_outliers
from dcmodel.evaluation.graph import Rows, stack
from dcmodel.evaluation.operation import as_numbers
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.scaling.steps import step_lengths
from dcmodel.sparse import absolute_times, one_row

_VANISHED = 1e-2  # of a sum's typical size: what it counts as where all its terms vanish
_CANCELLING = 1e-3  # the share of the terms below which their sum may be the truer size
_SHORT = 1e-2  # a length, relative to the size of its variable, that a heavy penalty may explain
_TINY = 1e-300
_SHORTEST = 1e-9  # a length, relative to the entry itself, below which steps are lost in rounding


class Scales(NamedTuple):
    """A length for each entry of x, and the size of the objective's terms over those lengths."""

    lengths: Array
    objective: float


def objective_floor(compiled: Compiled, z: Array, near: Array | None = None) -> float:
    """The least size of the objective. A guess at its typical size must not excuse large errors."""
    near = compiled.units.near(z[: compiled.graph.n]) if near is None else near
    lengths = np.maximum(near, compiled.units.cautious)
    typical = compiled.phi.sizes.dot(compiled.typical(lengths, z))
    floor, terms = _VANISHED * min(1.0, float(typical) or 1.0), compiled.phi(z)[1]
    if _TINY < terms < floor:
        # Terms that are added have no further to fall than to zero. One that is subtracted may be
        # tiny here, as a long product is, and huge elsewhere.
        curved = np.where(compiled.graph.affine_entries, 0.0, z)
        if compiled.phi.weights.dot(curved) < -terms / 2:
            return terms
    return floor


def _sums(compiled: Compiled) -> sp.csr_array:
    """The objective and all rows."""
    cost = Rows(one_row(compiled.g), np.zeros(1))
    return stack([cost, compiled.conditions.constraints], compiled.graph.size).matrix


def scales_at(
    compiled: Compiled, forward: Pass, together: bool = False, rough: bool = False
) -> Scales:
    """With `rough`, for a solver that has no digits to spare for outliers or close fits."""
    rows, tape, z = compiled.conditions, compiled.tape, as_numbers(forward.z)
    x, matrix = z[: tape.n], compiled.structural(_sums)
    near, whole = compiled.units.near(x), z
    z = without_outliers(compiled, whole, near) if rough else z
    # The objective's own value says nothing, as it depends on the origin.
    offsets = [-compiled.g.dot(z)], rows.convex_constraints.offset, rows.difference.offset
    sums, floors = Rows(matrix, np.concatenate(offsets)), np.zeros(1)
    if sums.size > 1:
        typical = absolute_times(matrix, compiled.typical(near, z))
        floors = _VANISHED * (typical + np.abs(sums.offset))
    floors[0] = floor = objective_floor(compiled, z, near)
    sizes = compiled.units.spread(near)
    lengths = step_lengths(compiled.graph, z, sums, sizes, floors, together, None, rough)
    # A heavy penalty would shorten the lengths until any slope of the other terms looked flat.
    short = np.count_nonzero(lengths < _SHORT * sizes)
    if short and (held := held_penalties(compiled, z, 1 / _SHORT)):
        room = np.zeros(z.size)
        room[held.entries] = held.typical * _SHORT**held.degrees
        lengths = step_lengths(compiled.graph, z, sums, sizes, floors, together, room, rough)
    width = rows.upper - rows.lower
    np.minimum(lengths, width, out=lengths, where=width > 0)
    # The floor serves steps. In the size, it would excuse a slope for being far from zero.
    moves, lengths = lengths, np.maximum(lengths, _SHORTEST * np.abs(x))
    linear = compiled.g * compiled.graph.affine_entries
    curved = _curved_size(compiled, compiled.g - linear, whole, lengths)
    if z is not whole:
        curved = min(curved, np.abs(compiled.g - linear).dot(np.abs(z)))
    if np.count_nonzero(linear[tape.n :]):
        linear = tape.gradient(forward, linear, tape.reaching(linear))
    slopes = np.abs(linear[: tape.n]) * (width > 0)
    return Scales(lengths, float(curved + slopes.dot(moves)) + floor)


def _curved_size(compiled: Compiled, weights: Array, z: Array, lengths: Array) -> float:
    """The size of the nonlinear terms, unless they cancel not just here but nearby too."""
    terms, net = float(np.abs(weights).dot(np.abs(z))), abs(float(weights.dot(z)))
    if net >= _CANCELLING * terms:
        return terms
    x, shift = z[: lengths.size], lengths * np.cos(np.arange(lengths.size) ** 2) / 2
    nearby = [weights.dot(compiled.tape.forward(x + step).z) for step in (shift, -shift)]
    return float(np.fmin(terms, net + np.abs(nearby).sum()))
