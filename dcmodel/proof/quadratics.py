"""A model's quadratic objective and constraints, as linear functions of Y = (1, ξ)(1, ξ)ᵀ.

ξ is x, moved and scaled so that its box is [−1, 1] wherever it has one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.evaluation.passes.derivatives import Derivatives
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.evaluation.ranges import Box
from dcmodel.expressions.constants import dense
from dcmodel.proof.intervals import all_rows, sizes_in
from dcmodel.records import Array
from dcmodel.sparse import one_row, row_lengths

_MOST_PRODUCTS = 2_000  # of a linear row with an entry or a bound
_WIDEST = 1e8  # times an entry's size: a bound whose square would leave no digits for the rest
_NULL = 1e-12  # of the longest row: one that holds nothing but rounding


class Lifted(NamedTuple):
    """Minimise cost·y under rows·y ≤ 0 or = 0, where y is Y's lower triangle as SCS lays it out.

    Attributes:
        boxed: Marks the rows of Y whose entries lie in [−1, 1], the first among them.
        terms: The size of the objective's terms in the middle, which sets the cost's rounding.
    """

    cost: Array
    rows: sp.csr_array
    equality: Array
    boxed: Array
    middle: Array
    radius: Array
    terms: float


class Triangle:
    """The lower triangle by columns, with the entries off the diagonal times √2."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.columns, self.rows = np.triu_indices(size)
        self.weights = np.where(self.rows == self.columns, 1.0, math.sqrt(2))
        self.places = np.zeros((size, size), dtype=np.intp)
        self.places[self.rows, self.columns] = np.arange(self.rows.size)
        self.places[self.columns, self.rows] = np.arange(self.rows.size)

    def packed(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns] * self.weights

    def unpacked(self, entries: Array) -> Array:
        return (entries / self.weights)[self.places]


def quadratic_entries(graph: Graph) -> Array:
    """Mark the entries of z that are at most quadratic in x."""
    affine = graph.affine_entries
    quadratic = affine.copy()
    for batch in graph.batches:
        operation, matrix = batch.operation, batch.input.matrix
        if operation.linear:
            quadratic[batch.span] = quadratic[matrix.indices].all()
        elif operation.smooth and operation.degree == 2 and batch.is_batched:
            curved = (abs(matrix) @ ~affine > 0).reshape(batch.width, -1).any(axis=0)
            quadratic[batch.span] = ~curved & (operation.even or not operation.monotone)
    return quadratic


def _with_norms_squared(compiled: Compiled, rows: Rows) -> tuple[Graph, Rows]:
    """Where a row compares a norm with a number, compare their squares instead."""
    matrix, offset = rows.matrix.copy(), rows.offset.copy()
    single = np.flatnonzero(row_lengths(matrix.indptr) == 1)
    graph, batches, size = compiled.graph, [], compiled.graph.size
    for batch in graph.batches:
        if isinstance(batch.operation, Abs | Norm2):
            first = matrix.indptr[single]
            level = -offset[single] / matrix.data[first]
            chosen = (
                (matrix.indices[first] >= batch.start)
                & (matrix.indices[first] < batch.stop)
                & (level >= 0)
            )
            if chosen.any():
                matrix.indices[first[chosen]] += size - batch.start
                offset[single[chosen]] *= level[chosen]
                batches.append(
                    replace(batch, operation=SumSquares(), start=size, stop=size + batch.count)
                )
                size += batch.count
    return graph.extended(batches), Rows(matrix, offset).widened(size)


def is_quadratic(compiled: Compiled) -> bool:
    """Whether the objective is, and something in the model is quadratic and not linear."""
    quadratic, rows = quadratic_entries(compiled.graph), compiled.conditions
    curved = quadratic & ~compiled.graph.affine_entries
    lifted = curved[compiled.g != 0].any() or curved[rows.difference.matrix.indices].any()
    return bool(quadratic[compiled.g != 0].all() and lifted)


class QuadraticForms:
    """The derivatives at x of sums of those `entries` of z that are at most quadratic."""

    def __init__(self, tape: Tape, x: Array) -> None:
        self.entries, self.derivatives = quadratic_entries(tape.graph), Derivatives(tape)
        self.forward = tape.forward(x)
        self.forward.z[~self.entries] = 0.0
        jacobians = self.derivatives.jacobians(self.forward)
        inputs = [np.nan_to_num(u) if isinstance(u, np.ndarray) else u for u in jacobians.inputs]
        self.tape, self.jacobians = tape, jacobians._replace(inputs=inputs)

    def slope(self, weights: Array) -> Array:
        return dense(self.jacobians.z.of(one_row(weights)))[0]

    def hessian(self, weights: Array) -> Array:
        adjoint = self.tape.adjoint(self.forward, weights, self.tape.reaching(weights))
        return dense(self.derivatives.hessian(self.forward, self.jacobians, adjoint))


def lifted(compiled: Compiled, box: Box, triangle: Triangle) -> Lifted:
    """Rows that are not quadratic are left out, which only relaxes the model further."""
    n, units = compiled.graph.n, compiled.units
    low, high = (
        end[:n] for end in box.without_ends_beyond(_WIDEST * sizes_in(compiled, box, None))
    )
    boxed = np.isfinite(high - low)
    middle = np.where(boxed, (low + high) / 2, np.zeros(n).clip(low, high))
    radius = np.where(boxed, (high - low) / 2, units.spread(units.natural))
    stated, equality = all_rows(compiled)
    graph, stated = _with_norms_squared(compiled, stated)
    forms, curved = QuadraticForms(Tape(graph), middle), ~graph.affine_entries
    usable = np.flatnonzero(abs(stated.matrix) @ ~forms.entries == 0)

    def packed(weights: Array, constant: float) -> Array:
        matrix = np.zeros((n + 1, n + 1))
        matrix[0, 0] = weights.dot(forms.forward.z) + constant
        matrix[0, 1:] = matrix[1:, 0] = forms.slope(weights) * radius / 2
        if weights[curved].any():
            matrix[1:, 1:] = forms.hessian(weights) * np.outer(radius, radius) / 2
        return triangle.packed(matrix)

    rows, equal, linear = [], [], []
    for row in usable:
        weights = stated.matrix[[row]].toarray()[0]
        if weights[curved].any():
            rows.append(packed(weights, stated.offset[row]))
            equal.append(equality[row])
        else:
            value = weights.dot(forms.forward.z) + stated.offset[row]
            linear.append((np.append(value, forms.slope(weights) * radius), equality[row]))
    for entry in np.flatnonzero(~boxed):
        for end, side in ((low[entry], -1), (high[entry], 1)):
            if math.isfinite(end):
                linear.append(
                    (side * _vector(n, middle[entry] - end, int(entry), radius[entry]), False)
                )
    for product, is_equality in _products(linear, boxed):
        rows.append(triangle.packed((product + product.T) / 2))
        equal.append(is_equality)
    two_valued = np.zeros(n, dtype=bool)
    two_valued[compiled.layout.integers] = (high - low)[compiled.layout.integers] == 1
    for entry in np.flatnonzero(boxed):  # ξ² ≤ 1
        rows.append(np.zeros(triangle.rows.size))
        rows[-1][[0, triangle.places[entry + 1, entry + 1]]] = -1.0, 1.0
        equal.append(two_valued[entry])
    matrix = np.reshape(rows, (len(rows), triangle.rows.size))
    lengths = np.linalg.norm(matrix, axis=1)
    scale = np.where(lengths > _NULL * lengths.max(initial=0.0), lengths, np.inf)
    cost = packed(np.pad(compiled.g, (0, graph.size - compiled.g.size)), 0.0)
    return Lifted(
        cost,
        sp.csr_array(matrix / scale[:, None]),
        np.array(equal, dtype=bool),
        np.append(True, boxed),
        middle,
        radius,
        float(np.abs(compiled.g).dot(np.abs(forms.forward.z[: compiled.g.size]))),
    )


def _vector(n: int, constant: float, entry: int, slope: float) -> Array:
    """constant + slope·ξ[entry], as weights on (1, ξ)."""
    vector = np.zeros(n + 1)
    vector[[0, entry + 1]] = constant, slope
    return vector


def _products(linear: list[tuple[Array, bool]], boxed: Array) -> Iterator[tuple[Array, bool]]:
    """The linear rows, and if they are few, their products with ξ or with its bounds."""
    n = boxed.size
    few = len(linear) * 2 * n <= _MOST_PRODUCTS
    for row, equality in linear:
        yield np.outer(row, np.eye(1, n + 1)), equality
        for entry in range(n) if few else ():
            if equality:
                yield np.outer(row, _vector(n, 0.0, entry, 1.0)), True
            elif boxed[entry]:
                yield from (
                    (np.outer(row, _vector(n, 1.0, entry, side)), False) for side in (1, -1)
                )
