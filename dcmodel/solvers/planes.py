"""Linear constraints that share no entry, such as a simplex for each column of a matrix."""

from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.subproblem.separable import SeparableTerms

_NEWTON_STEPS = 60
_ON_ROW = 1e-13  # of the row's terms
_STRIDE_GROWTH = 4.0


class Planes(NamedTuple):
    """Σ normal·x[entries] = levels over each `owner`, or ≤ where it is no `equality`.

    Attributes:
        rows: The constraint that says so.
        terms: Those of the entries.
    """

    entries: Array
    owner: Array
    normal: Array
    levels: Array
    equality: Array
    rows: Array
    terms: SeparableTerms

    @staticmethod
    def of(stated: Rows, rows: Array, equality: Array, terms: SeparableTerms) -> "Planes":
        matrix, offset = stated.take(rows)
        entries, owner = matrix.indices, entry_rows(matrix.indptr)
        return Planes(entries, owner, matrix.data, -offset, equality[rows], rows, terms.on(entries))

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self.rows.size)

    def prox(self, v: Array, metric: Array, theta: Array) -> Array:
        """The proximal point's `entries`. The multipliers `theta` are a guess, improved in place.

        Each row's excess is a falling, piecewise linear function of its own multiplier, so Newton's
        method within a bracket finds them all at once.
        """
        v, metric = v[self.entries], metric[self.entries]
        direction = self.normal / metric
        rates, least = self.normal * direction, np.where(self.equality, -np.inf, 0.0)
        low, high, stride = np.full(theta.size, -np.inf), np.full(theta.size, np.inf), 0 * theta
        for _ in range(_NEWTON_STEPS):
            x = self.terms.prox(v - theta[self.owner] * direction, metric)
            excess = self._sums(self.normal * x) - self.levels
            slack = _ON_ROW * (self._sums(np.abs(self.normal * x)) + np.abs(self.levels))
            off = (excess > slack) | ((excess < -slack) & (theta > least))
            if not off.any():
                break
            low, high = np.where(excess > 0, theta, low), np.where(excess < 0, theta, high)
            rate = self._sums(rates * self.terms.free(x))
            stride = np.maximum(_STRIDE_GROWTH * stride, np.abs(excess) / self._sums(rates))
            proposal = theta + np.where(rate > 0, excess / rate, np.copysign(stride, excess))
            proposal = np.where((low < proposal) & (proposal < high), proposal, (low + high) / 2)
            off &= np.isfinite(proposal)
            theta[off] = np.maximum(proposal, least)[off]
        return x
