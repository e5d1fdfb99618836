"""Proximal maps in a diagonal metric: ℓ₁, bounds, one linear row, groups, a ball, nuclear norms."""

import numpy as np

from dcmodel.algorithms.protocol import Multipliers, norm
from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem, Unsolved
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.subproblem.structure import Group, Structure
from dcmodel.terms.simplices import DisjointRows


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
            self.row = DisjointRows(self.normal, np.array([0, subproblem.n]))
            self.level = -structure.linear_rows.offset[:1]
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
        entries, centre, radius, _, _, steepness = (part[..., 0] for part in self.ball)
        away = x[entries] - centre
        distance = norm(away)
        if distance <= radius:
            return x, 0.0
        x[entries] = centre + away * (radius / distance)
        return x, (distance - radius) * metric[entries[0]] / steepness

    def _on_row(self, v: Array, metric: Array, a: Array, theta: float) -> tuple[Array, float]:
        def separable(v: Array) -> tuple[Array, Array]:
            x = self.separable.prox(v, metric)
            return x, self.separable.free(x)

        if not self.equality and a.dot(x := self.separable.prox(v, metric)) <= self.level[0]:
            return x, 0.0
        x, duals, met = self.row.prox(separable, v, a / metric, self.level, np.array([theta]))
        if not met:
            raise Unsolved("the linear constraint may conflict with the bounds")
        return x, float(duals[0])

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
