"""Atoms that pick or sort entries. At a tie they take the first, which is a valid subgradient."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.evaluation.atoms.linear import scan
from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import Homogeneous, spread
from dcmodel.expressions.constants import dense
from dcmodel.records import Array


def _first_hit(u: Array, target: Array) -> Array:
    """Mark the first entry of each column that equals the target."""
    hits = u == target
    if np.count_nonzero(hits) != target.size:
        tied = np.flatnonzero(hits.sum(axis=0) > 1)
        hits[:, tied] = np.arange(len(u))[:, None] == hits[:, tied].argmax(axis=0)
    return hits


def _by_rank(u: Array, weights: Array) -> Array:
    """Give each entry the weight of its rank in its column, the largest first."""
    slope = np.empty_like(u)
    np.put_along_axis(slope, np.argsort(-u, axis=0, kind="stable"), weights[:, None], axis=0)
    return slope


def largest_weights(k: float, width: int) -> Array:
    """1 for each of the ⌊k⌋ largest, and the fraction of k for the next."""
    return np.clip(k - np.arange(width), 0.0, 1.0)


@dataclass(frozen=True)
class Max(Homogeneous):
    polyhedral = True
    monotone = 1

    @property
    def drift(self) -> float:
        return 1.0

    def value(self, u: Array) -> Array:
        return np.maximum.reduce(u)

    def subgradient(self, u: Array, value: Array) -> Array:
        return _first_hit(u, value).astype(float)

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return _first_hit(u, value) * adjoint

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [u <= spread(t, u.shape[0])]


@dataclass(frozen=True)
class SumLargest(Homogeneous):
    """The sum of the k largest. All but one, which a split minimum asks for, needs no sorting."""

    k: float
    polyhedral = True
    monotone = 1

    @property
    def drift(self) -> float:
        return self.k

    def value(self, u: Array) -> Array:
        if self.k == len(u) - 1:
            return u.sum(axis=0) - u.min(axis=0)
        top = math.ceil(self.k)
        largest = np.sort(u, axis=0)[len(u) - top :]  # `partition` is slower, above all on ties
        return largest.sum(axis=0) - (top - self.k) * largest[0]

    def subgradient(self, u: Array, value: Array) -> Array:
        if self.k == len(u) - 1:
            return (~_first_hit(u, u.min(axis=0))).astype(float)
        # Sorting the values is far quicker than ranking them. Of equals, the first count.
        level = np.sort(u, axis=0)[len(u) - math.ceil(self.k)]
        above, tied = u > level, u == level
        left = self.k + 1 - above.sum(axis=0) - tied.cumsum(axis=0)
        return above + tied * np.minimum(np.maximum(left, 0.0), 1.0)

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        if self.k == len(u) - 1:
            pulled = np.empty(u.shape)
            pulled[:] = adjoint
            pulled.ravel()[np.flatnonzero(_first_hit(u, u.min(axis=0)))] = 0.0
            return pulled
        return super().vjp(u, value, adjoint)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        level, above = cp.Variable(t.size), cp.Variable(u.shape, nonneg=True)
        return [u <= above + spread(level, u.shape[0]), cp.sum(above, axis=0) + self.k * level <= t]

    def typical(self, sizes: Array) -> Array:
        return self.k * sizes.max(axis=0)


@dataclass(frozen=True)
class DotSort(Homogeneous):
    """The sorted entries times sorted weights, both largest first."""

    weights: tuple[float, ...]
    polyhedral = True

    @property
    def drift(self) -> float:
        return sum(self.weights)

    def value(self, u: Array) -> Array:
        return np.array(self.weights) @ np.sort(u, axis=0)[::-1]

    def subgradient(self, u: Array, value: Array) -> Array:
        return _by_rank(u, np.array(self.weights))

    def expression(self, u: cp.Expression) -> cp.Expression:
        weights = np.array(self.weights)
        return cp.hstack([cp.dotsort(column, weights[weights != 0]) for column in u.T])


@lowers(cp.maximum, cp.minimum)
def elementwise_extreme(context: Context, node: Any) -> Form:
    u = Form.stack([context.broadcast(arg, node.shape).real for arg in node.args])
    if type(node) is cp.maximum:
        return context.apply(Max(), u, node.size)
    return -context.apply(Max(), -u, node.size)


@lowers(cp.max)
def largest(context: Context, node: Any) -> Form:
    return context.reduce(Max(), context.form(node.args[0]), node)


@lowers(cp.min)
def smallest(context: Context, node: Any) -> Form:
    return -context.reduce(Max(), -context.form(node.args[0]), node)


@lowers(cp.sum_largest)
def sum_largest(context: Context, node: Any) -> Form:
    u, count = context.slices(context.form(node.args[0]), node)
    width = u.size // count
    if node.k >= width:
        return u.sum_rows(width)
    return context.apply(Max() if node.k == 1 else SumLargest(float(node.k)), u, count)


@lowers(cp.dotsort)
def dotsort(context: Context, node: Any) -> Form:
    u, weights = context.form(node.args[0]), context.data(node.args[1])

    def unit(given: Any) -> Array:
        return np.abs(dense(given)).max()

    def normalised(given: Any) -> DotSort | SumLargest:
        entries = dense(given).ravel() / unit(given)
        ranked, k = np.sort(np.pad(entries, (0, u.size - entries.size)))[::-1], float(entries.sum())
        plain = np.array_equal(ranked, largest_weights(k, u.size))
        return SumLargest(k) if plain else DotSort(tuple(ranked))

    if weights.ask(lambda given: unit(given) == 0):
        return Form.constant(np.zeros(1))
    return weights.map(unit).times(context.apply(weights.operation(normalised), u, 1))


@lowers(cp.cummax)
def running_max(context: Context, node: Any) -> Form:
    return scan(context, node, Max())
