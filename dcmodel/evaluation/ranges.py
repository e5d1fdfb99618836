"""The range of each entry of z over a box, rounded outwards."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.evaluation.atoms.bilinear import Product, Reciprocal
from dcmodel.evaluation.atoms.exponential import RelEntr
from dcmodel.evaluation.atoms.norms import QuadForm
from dcmodel.evaluation.atoms.trigonometric import Elementary
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array

OUTWARD = 1e-11  # of the terms of a bound, by which it is widened to cover their rounding
USELESS = 1e300  # A bound beyond this is dropped.
TINY = 1e-300  # what a positive value that underflows may be


class Box(NamedTuple):
    low: Array
    high: Array

    def of(self, rows: Rows) -> "Box":
        """The range of affine rows."""
        owner, low, high = term_ranges(rows.matrix, self)
        ends = []
        for terms, side in ((low, -1), (high, 1)):
            total = np.bincount(owner, terms + side * OUTWARD * np.abs(terms), rows.size)
            total = total + side * ROUNDING * np.abs(rows.offset) * (total != 0)
            ends.append(np.where(np.isnan(total), side * np.inf, total) + rows.offset)
        return Box(*ends)

    def of_input(self, batch: Batch) -> "Box":
        return Box(*(end.reshape(batch.width, batch.count) for end in self.of(batch.input)))

    def narrow(self, places: Any, low: Array, high: Array) -> None:
        """In place. NaN says nothing."""
        low = np.where(np.abs(low) < USELESS, low - OUTWARD * np.abs(low), -np.inf)
        high = np.where(np.abs(high) < USELESS, high + OUTWARD * np.abs(high), np.inf)
        np.maximum.at(self.low, places, low)
        np.minimum.at(self.high, places, high)

    def without_ends_beyond(self, limits: Array) -> "Box":
        low, high = (
            np.where(side * end < limits, end, side * np.inf) for end, side in zip(self, (-1, 1))
        )
        return Box(low, high)

    def sizes(self) -> "Box":
        """The range of the moduli."""
        least = np.maximum(np.maximum(self.low, -self.high), 0.0)
        return Box(least, np.maximum(-self.low, self.high))


def term_ranges(matrix: sp.csr_array, box: Box) -> tuple[Array, Array, Array]:
    ends = matrix.data * box.low[matrix.indices], matrix.data * box.high[matrix.indices]
    low, high = (np.where(matrix.data == 0, 0.0, pick(*ends)) for pick in (np.minimum, np.maximum))
    return entry_rows(matrix.indptr), low, high


def require(box: Box, rows: Rows, low: Array, high: Array) -> None:
    """Narrow the box to what lets each row lie between its limits."""
    matrix = rows.matrix
    owner, *ranges = term_ranges(matrix, box)
    ends = []
    for terms, limit, side in ((ranges[1], low, -1), (ranges[0], high, 1)):
        infinite = ~np.isfinite(terms)
        finite = np.where(infinite, 0.0, terms)
        others = np.bincount(owner, finite, rows.size)[owner] - finite
        error = np.bincount(owner, np.abs(finite), rows.size) + np.abs(rows.offset) + np.abs(limit)
        room = (limit - rows.offset + side * OUTWARD * error)[owner] - others
        unknown = np.bincount(owner, infinite, rows.size)[owner] > infinite
        ends.append(np.where(unknown, side * np.inf, room) / matrix.data)
    box.narrow(matrix.indices, *np.where(matrix.data > 0, ends, ends[::-1]))


def product(a: Box, b: Box) -> Box:
    corners = np.array([one * other for one in a for other in b])
    corners[np.isnan(corners)] = 0.0  # An infinite end is never reached.
    return Box(corners.min(axis=0), corners.max(axis=0))


def reciprocal(u: Box) -> Box:
    positive, negative = (u.low >= 0) & (u.high > 0), (u.high <= 0) & (u.low < 0)
    low = np.where(positive | (u.high < 0), 1 / u.high, -np.inf)
    return Box(low, np.where(negative | (u.low > 0), 1 / u.low, np.inf))


def _wave(u: Box, phase: float) -> Box:
    """The range of sin(u + phase)."""
    ends = np.sin([u.low + phase, u.high + phase])

    def reaches(angle: float) -> Array:
        turns = (np.array(u) + phase - angle) / math.tau
        return np.floor(turns[1]) >= turns[0]

    low = np.where(reaches(-math.pi / 2), -1.0, ends.min(axis=0))
    return Box(low, np.where(reaches(math.pi / 2), 1.0, ends.max(axis=0)))


def _range(operation: Operation, u: Box) -> Box | None:
    if (own := operation.range(*u)) is not None:
        return Box(*own)
    first = Box(u.low[0], u.high[0])
    if isinstance(operation, Product):
        return product(first, Box(u.low[1], u.high[1]))
    if isinstance(operation, Reciprocal):
        return reciprocal(first)
    if isinstance(operation, Elementary) and not operation.monotone:
        return _wave(first, math.pi / 2 * (operation.name == "cos"))
    if isinstance(operation, RelEntr):
        ends = [special.rel_entr(end[0].clip(0), u.low[1]) for end in u]
        return Box(-u.high[1] / math.e, np.where(u.low[1] > 0, np.maximum(*ends), np.inf))
    if isinstance(operation, QuadForm):
        sizes = u.sizes().high
        most = (sizes * (abs(operation.matrix) @ sizes)).sum(axis=0)
        return Box(np.zeros(most.size) if operation.convex else -most, most)
    if operation.monotone or operation.even:
        low, high = map(operation.value, u.sizes() if operation.even else u)
        if operation.monotone < 0:
            low, high = high, low
        return Box(low, high if operation.polyhedral else np.where(high == 0, TINY, high))
    return None


def narrow_output(box: Box, batch: Batch) -> None:
    """In place, from the range of its input."""
    places = np.arange(batch.start, batch.stop)
    if (found := _range(batch.operation, box.of_input(batch))) is not None:
        box.narrow(places, *found)
    if batch.operation.nonneg:
        box.low[places] = box.low[places].clip(0)


def box_of(graph: Graph, lower: Array, upper: Array) -> Box:
    """With these bounds on the variables, and none on the other entries."""
    far = np.full(graph.size - graph.n, np.inf)
    return Box(np.append(lower, -far), np.append(upper, far))


def trends(graph: Graph, lower: Array, upper: Array) -> dict[int, Array]:
    """For each product or even function of a kink, the sign of its slope in each input, or 0."""
    smooth = graph.unkinked_entries()
    turning = [
        index
        for index, batch in enumerate(graph.batches)
        if (batch.operation.even or isinstance(batch.operation, Product))
        and not (batch.operation.monotone or smooth[batch.input.matrix.indices].all())
    ]
    if not turning:
        return {}
    box, found = box_of(graph, lower, upper), {}
    for index, batch in enumerate(graph.batches[: turning[-1] + 1]):
        if index in turning:
            low, high = box.of_input(batch)
            signs = np.where(low >= 0, 1, -1 * (high <= 0))
            found[index] = (signs if batch.operation.even else signs[::-1]).ravel()
        if not (batch.operation.linear or batch.operation.opaque):
            narrow_output(box, batch)
    return found
