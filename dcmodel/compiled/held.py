"""Finds the penalties that their weights hold at zero, and which so act as constraints."""

from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.ranges import box_of, narrow_output
from dcmodel.records import Array

_NEAR_ZERO = 3e-2  # of the usual one: the input of a penalty that is held, each in typical sizes
_APART = 4.0  # times the heaviest term of its kind that is not


class Held(NamedTuple):
    """Entries of z, each with its typical size and the degree of its operation.

    Attributes:
        near: The size of each group of variables.
        rest: That of the objective's other terms.
    """

    entries: Array
    typical: Array
    degrees: Array
    near: Array
    rest: float


def _balanced(batch: Batch) -> Array:
    """Marks the maxima of some u and −u."""
    (matrix, offset), half = batch.input, batch.count
    opposite = abs(matrix[:half] + matrix[half:]).sum(axis=1) == 0
    return opposite & (offset[:half] == -offset[half:])


def _degrees(compiled: Compiled) -> Array:
    """Of the terms whose least value is zero, and else 0. A smooth minimum is like a square's."""
    graph, cost, degrees = compiled.graph, compiled.g, np.zeros(compiled.graph.size)
    box = box_of(graph, compiled.conditions.lower, compiled.conditions.upper)
    smooth = graph.unkinked_entries()
    for batch in graph.batches:
        if not ((one := batch.operation).linear or one.opaque or one.exponential):
            narrow_output(box, batch)
            if isinstance(one, Max) and batch.width == 2:
                box.low[batch.span][_balanced(batch)] = 0.0
            degrees[batch.span] = max(one.degree, 1) if one.degree else 1 + smooth[batch.span]
    return degrees * (cost != 0) * (np.where(cost > 0, box.low, box.high) == 0)


def held_penalties(compiled: Compiled, z: Array, heft: float) -> Held | None:
    """None unless their values are less than the rest, and they may have at least that heft."""
    near = np.maximum(compiled.units.near(z[: compiled.graph.n]), compiled.units.cautious)
    typical, total = compiled.typical(near, z), compiled.phi(z)[1]
    if not 0 < heft * total / 2 < compiled.phi.sizes.dot(typical):
        return None
    degrees, terms = compiled.derived(_degrees), np.abs(compiled.g * z)
    sizes = np.abs(compiled.g * typical) * (degrees > 0)
    inputs = np.where(sizes > terms, (terms / sizes) ** (1 / degrees), 1.0)
    held = inputs < _NEAR_ZERO * inputs.dot(terms) / total
    for span in (batch.span for batch in compiled.graph.batches):
        # The zeros of a sparse vector weigh no more than its other entries.
        held[span] &= sizes[span] > _APART * sizes[span].max(initial=0.0, where=~held[span])
    if not (held.any() and terms[held].sum() < total / 2):
        return None
    rest = np.maximum(terms, sizes)[~held].sum()
    return Held(np.flatnonzero(held), typical[held], degrees[held], near, rest)


def hefts(compiled: Compiled, held: Held, z: Array) -> Array:
    """Each is the typical size of an input, over that at which its batch would equal the rest."""
    x = z[: compiled.graph.n]
    move = _NEAR_ZERO * compiled.units.spread(held.near) * np.cos(np.arange(x.size) ** 2)
    pressed = np.zeros(held.entries.size, dtype=bool)  # A hinge far from its kink is not.
    for point in (x + move, x - move):
        pressed |= compiled.tape.forward(point).z[held.entries] != 0
    batches = np.searchsorted([one.stop for one in compiled.graph.batches], held.entries, "right")
    counts = np.bincount(batches, pressed)[batches]
    sizes = np.abs(compiled.g[held.entries]) * held.typical
    return (sizes * counts / held.rest) ** (1 / held.degrees)
