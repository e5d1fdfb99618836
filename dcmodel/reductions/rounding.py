"""Norms that are only compared with constants, with their kinks rounded off.

Below half the least such constant, a parabola may take a norm's place. No constraint changes, and
Newton's method no longer meets a curvature without limit at zero.
"""

from dataclasses import dataclass

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Norm2, squares
from dcmodel.evaluation.operation import Curvature, Homogeneous, inside
from dcmodel.records import Array
from dcmodel.sparse import row_lengths


@dataclass(frozen=True, eq=False)
class RoundedNorm(Homogeneous):
    """‖u‖, or (‖u‖² + r²)/2r within the radius r of an instance."""

    radii: Array

    def _outer(self, u: Array) -> Array:
        return inside(np.maximum(np.sqrt(squares(u)), self.radii))

    def value(self, u: Array) -> Array:
        outer = self._outer(u)
        return (squares(u) / outer + outer) / 2

    def subgradient(self, u: Array, value: Array) -> Array:
        return u / self._outer(u)

    def curvature(self, u: Array, value: Array) -> Curvature:
        inverse = 1 / self._outer(u)
        return Curvature(np.broadcast_to(inverse, u.shape), outer=-inverse * (value > self.radii))


def thresholds(compiled: Compiled) -> tuple[Array, Array, Array]:
    """The rows that compare one entry of z with a constant, if only such rows read that entry.

    They are numbered as in a `SmoothProgram`, and come with their entries and the constants.
    """
    graph, (matrix, offset) = compiled.graph, compiled.conditions.constraints
    counts, entries = row_lengths(matrix.indptr), matrix.indices
    read, alone = compiled.g != 0, (counts == 1).repeat(counts)
    read[: graph.n] = read[entries[~alone]] = True
    for batch in graph.batches:
        read[batch.input.matrix.indices] = True
    alone &= ~read[entries]
    rows = np.arange(counts.size).repeat(counts)[alone]
    return rows, entries[alone], -offset[rows] / matrix.data[alone]


def rounded_norms(compiled: Compiled) -> dict[int, RoundedNorm]:
    """By the numbers of their batches."""
    norms = {i: b for i, b in enumerate(compiled.graph.batches) if isinstance(b.operation, Norm2)}
    if not norms:
        return {}
    (_, entries, levels), least = compiled.derived(thresholds), np.full(compiled.graph.size, np.inf)
    np.minimum.at(least, entries, levels)
    radii = np.where(least < np.inf, least.clip(0) / 2, 0.0)
    return {i: RoundedNorm(radii[one.span]) for i, one in norms.items() if radii[one.span].any()}
