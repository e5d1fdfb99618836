"""The prox of separable terms under linear equalities that share no entry, as on a simplex."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array

_NEWTON_STEPS = 100
_ON_ROW = 1e-13  # of the row's terms
_STRIDE_GROWTH = 4.0


class OnRows(NamedTuple):
    """A point, the rows' multipliers there, and whether it meets them all."""

    x: Array
    duals: Array
    met: bool


class DisjointRows:
    """Sums of normal·x, each over the entries from one of the `pointers` to the next."""

    def __init__(self, normal: Array, pointers: Array) -> None:
        self.normal, self.starts, self.owner = normal, pointers[:-1], entry_rows(pointers)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def prox(
        self,
        separable: Callable[[Array], tuple[Array, Array]],
        v: Array,
        along: Array,
        levels: Array,
        duals: Array,
    ) -> OnRows:
        """That of v where the sums equal their `levels`, from a guess at the multipliers.

        Each row's excess is a falling, piecewise linear function of its own multiplier, so Newton's
        method within a bracket finds them all at once.

        Args:
            separable: Gives the prox without the rows, and marks the entries that follow its input.
            along: How each entry gives way to its row: the normal over the metric.
        """
        rates, sizes = self.normal * along, np.abs(self.normal * v)
        low, high, stride = duals - np.inf, duals + np.inf, 0.0
        for _ in range(_NEWTON_STEPS):
            x, free = separable(v - duals[self.owner] * along)
            terms = self.normal * x
            excess = self.sums(terms) - levels
            off = np.abs(excess) > _ON_ROW * self.sums(np.abs(terms) + sizes * free)
            if not off.any():
                break
            low, high = np.where(excess > 0, duals, low), np.where(excess < 0, duals, high)
            rate = self.sums(rates * free)
            stride = np.maximum(_STRIDE_GROWTH * stride, np.abs(excess) / self.sums(rates))
            proposal = duals + np.where(rate > 0, excess / rate, np.copysign(stride, excess))
            proposal = np.where((low < proposal) & (proposal < high), proposal, (low + high) / 2)
            duals = np.where(off & np.isfinite(proposal), proposal, duals)
        return OnRows(x, duals, not off.any())
