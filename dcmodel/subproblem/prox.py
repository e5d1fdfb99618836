"""Proximal maps in a diagonal metric: ℓ₁, bounds, one linear row, groups, a ball, nuclear norms."""

import numpy as np

from dcmodel.algorithms.protocol import Multipliers, norm
from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem, Unsolved
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.subproblem.structure import Group, Structure

_NEWTON_STEPS = 200
_ON_ROW = 1e-14  # of the row's terms
_NEARLY = 1e4  # times that, once rounding leaves no multiplier in between


class ProxTerms:
    """All the nonsmooth terms and constraints of a structured subproblem."""

    def __init__(self, subproblem: ConvexSubproblem, structure: Structure) -> None:
        self.separable = SeparableTerms(
            structure.l1, structure.kink, subproblem.lower, subproblem.upper
        )
        self.groups, self.ball = structure.groups, structure.ball
        self.normal: Array | None = None  # of the row normal·x = level, or ≤ level
        if structure.linear_rows is not None:
            self.normal = structure.linear_rows.matrix.toarray()[0]
            self.level = -float(structure.linear_rows.offset[0])
            self.equality = bool(subproblem.equality[0])

    def admissible(self, metric: Array) -> Array:
        """The metric, made constant on each block that is shrunk as a whole."""
        metric = metric.copy()
        for group in self.groups:
            metric[group.entries] = metric[group.entries].max(axis=0)
        if self.ball is not None:
            metric[self.ball.entries] = metric[self.ball.entries].max()
        return metric

    def prox(self, v: Array, metric: Array, guess: float) -> tuple[Array, float]:
        """argmin of the terms + Σ metric/2·(x − v)², and the multiplier of the one convex row."""
        if self.normal is not None:
            return self._on_row(v, metric, self.normal, guess)
        x = self.separable.prox(v, metric).copy()
        for group in self.groups:
            x[group.entries] = _shrink(x[group.entries], group, metric[group.entries[0]])
        if self.ball is None:
            return x, 0.0
        entries, centre, radius, steepness = self.ball
        away = x[entries] - centre
        distance = norm(away)
        if distance <= radius:
            return x, 0.0
        x[entries] = centre + away * (radius / distance)
        return x, (distance - radius) * metric[entries[0]] / steepness

    def _on_row(self, v: Array, metric: Array, a: Array, theta: float) -> tuple[Array, float]:
        """Find the multiplier by Newton's method on a falling, piecewise linear function."""
        direction = a / metric
        rates = a * direction
        if not self.equality:
            x = self.separable.prox(v, metric)
            if a.dot(x) <= self.level:
                return x, 0.0
        low, high, stride = -np.inf, np.inf, 0.0
        for _ in range(_NEWTON_STEPS):
            x = self.separable.prox(v - theta * direction, metric)
            excess = a.dot(x) - self.level
            slack = _ON_ROW * (np.abs(a).dot(np.abs(x)) + abs(self.level))
            if abs(excess) <= slack:
                return x, theta
            low, high = (theta, high) if excess > 0 else (low, theta)
            rate = rates.dot(self.separable.free(x))
            stride = max(4 * stride, abs(excess) / rates.sum())
            proposal = theta + (excess / rate if rate > 0 else np.copysign(stride, excess))
            if not low < proposal < high:
                proposal = (low + high) / 2
            if not low < proposal < high:
                if abs(excess) <= _NEARLY * slack:
                    return x, theta
                break
            theta = proposal
        raise Unsolved("the linear constraint may conflict with the bounds")

    def multipliers(self, x: Array, gradient: Array, theta: float) -> Multipliers:
        if self.normal is not None:
            gradient = gradient + theta * self.normal
        rows = int(self.normal is not None or self.ball is not None)
        return Multipliers(np.full(rows, theta), self.separable.bound_multipliers(x, gradient))


def _shrink(block: Array, group: Group, metric: Array) -> Array:
    reach = group.weight / metric
    if not group.rows:
        lengths = np.sqrt((block * block).sum(axis=0))
        return block * (1 - reach / np.maximum(lengths, reach))
    transposed = block.T.reshape(block.shape[1], -1, group.rows)
    left, singular, right = np.linalg.svd(transposed, full_matrices=False)
    shrunk = (left * (singular - reach[:, None]).clip(0)[:, None]) @ right
    return shrunk.reshape(block.shape[1], -1).T
