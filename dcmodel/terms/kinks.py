"""Each kink φ(u) = max ⟨s, u⟩ over a set C, with the projection Π on that set.

That one map gives the rest. The prox of φ is u − Π(u), and s is a subgradient at u just where
s = Π(s + u). Inputs have the shape (width, count), one instance to a column.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from dcmodel.evaluation.atoms.norms import Abs, Norm2, PNorm, squares
from dcmodel.evaluation.atoms.order import DotSort, Max, SumLargest
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues, NuclearNorm, SpectralNorm, unpack
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array

FREE, PINNED = -1, -2  # labels of entries that are in no tie, and of those held at zero
EDGE = 1e-12  # a share that is only rounding
_SQUARABLE = 1e4  # A matrix of a larger norm would lose its singular values near 1 in a square.


class Kink:
    projects = True  # Otherwise `project` only tells the points of C from the others.

    def project(self, v: Array) -> Array:
        raise NotImplementedError

    def ties(self, v: Array, s: Array) -> Array:
        """For s = Π(v), a label for each entry of the prox. Entries with one label are equal."""
        raise NotImplementedError

    def gain(self, width: int) -> float:
        """How far v must move to cross C, if all its entries move alike."""
        return 1.0


class Interval(Kink):
    def project(self, v: Array) -> Array:
        return v.clip(-1, 1)

    def ties(self, v: Array, s: Array) -> Array:
        return np.where(np.abs(v) < 1, PINNED, FREE)


@dataclass
class Ball(Kink):
    """That of the dual of the p-norm."""

    p: float

    def __post_init__(self) -> None:
        self.projects = self.p == 2

    def _length(self, v: Array) -> Array:
        if self.projects:
            return np.sqrt(squares(v))
        top = np.maximum(np.abs(v).max(axis=0), EDGE)
        return top * np.linalg.norm(v / top, self.p / (self.p - 1), axis=0)

    def project(self, v: Array) -> Array:
        return v / np.maximum(self._length(v), 1)

    def ties(self, v: Array, s: Array) -> Array:
        return np.broadcast_to(np.where(self._length(v) < 1, PINNED, FREE), v.shape)

    def gain(self, width: int) -> float:
        return math.sqrt(width)


@dataclass
class Shares(Kink):
    """Numbers between 0 and 1 that sum to k."""

    k: float

    def project(self, v: Array) -> Array:
        if len(v) == 2 and self.k == 1:
            first = ((v[0] - v[1] + 1) / 2).clip(0, 1)
            return np.stack([first, 1 - first])
        if self.k == len(v) - 1:
            return 1 - Shares(1).project(-v)
        ranked = np.sort(v, axis=0)[::-1]
        kth = ranked[math.ceil(self.k) - 1]  # Measured from there, a huge v loses no digits.
        v, ranked = v - kth, ranked - kth
        if self.k == 1:
            levels = (ranked.cumsum(axis=0) - 1) / np.arange(1, len(v) + 1)[:, None]
            return (v - levels.max(axis=0)).clip(0)
        # The sum is linear between the levels at which an entry leaves 0 or reaches 1.
        corners = np.vstack([ranked, ranked - 1]).clip(-1, 1)
        order = np.argsort(-corners, axis=0, kind="stable")
        corners = np.take_along_axis(corners, order, axis=0)
        rising = np.where(order < len(v), 1, -1).cumsum(axis=0)[:-1]
        sums = (ranked - corners[0]).clip(0, 1).sum(axis=0)
        sums = sums + (rising * -np.diff(corners, axis=0)).cumsum(axis=0)
        at = np.minimum((sums < self.k).sum(axis=0), len(sums) - 1), np.arange(v.shape[1])
        level = corners[1:][at] + (sums[at] - self.k) / np.maximum(rising[at], 1)
        return (v - level).clip(0, 1)

    def ties(self, v: Array, s: Array) -> Array:
        return np.where((s > EDGE) & (s < 1 - EDGE), 0, FREE)


@dataclass
class Permutations(Kink):
    """The averages of the permutations of some weights, which fall."""

    weights: Array

    def _pooled(self, v: Array) -> tuple[Array, Array]:
        s, labels, weights = np.empty(v.shape), np.empty(v.shape, dtype=int), self.weights
        for column, order in enumerate(np.argsort(-v, axis=0).T):
            fit = optimize.isotonic_regression(v[order, column] - weights, increasing=False)
            first, last, sizes = fit.blocks[:-1], fit.blocks[1:] - 1, np.diff(fit.blocks)
            ties = np.where(weights[first] > weights[last], first, FREE).repeat(sizes)
            s[order, column] = np.where(ties == FREE, weights, v[order, column] - fit.x)
            labels[order, column] = ties
        return s, labels

    def project(self, v: Array) -> Array:
        return self._pooled(v)[0]

    def ties(self, v: Array, s: Array) -> Array:
        return self._pooled(v)[1]


class CrossPolytope(Kink):
    """For numbers that come in pairs ±σ, or alone: those σ sum to at most 1."""

    def project(self, v: Array) -> Array:
        plus, minus = (Shares(1).project(side).clip(0) * (side > 0) for side in (v, -v))
        return np.where(v.clip(0).sum(axis=0) < 1, v, plus - minus)

    def ties(self, v: Array, s: Array) -> Array:
        tied = (np.abs(s) > EDGE) & (np.abs(s) < 1 - EDGE)
        return np.where(v.clip(0).sum(axis=0) < 1, PINNED, np.where(tied, 1 * (s < 0), FREE))


@dataclass
class Spectral(Kink):
    """Another kink, of the eigenvalues of a matrix's symmetric part or of its singular values."""

    inner: Kink
    rows: int
    singular: bool

    def project(self, v: Array) -> Array:
        matrices = unpack(v, self.rows)
        if self.singular and np.linalg.norm(v) < _SQUARABLE:
            return self._by_squares(matrices).T.reshape(v.shape)
        if self.singular:
            left, values, right = np.linalg.svd(matrices, full_matrices=False)
        else:
            values, left = np.linalg.eigh((matrices + matrices.mT) / 2)
            right = left.mT
        s = self.inner.project(values.T)
        return ((left * s.T[:, None]) @ right).T.reshape(v.shape)

    def _by_squares(self, matrices: Array) -> Array:
        """From the eigenvalues of MᵀM, which come quicker than the singular values."""
        tall = matrices.shape[1] >= matrices.shape[2]
        matrices = matrices if tall else matrices.mT
        squares, right = np.linalg.eigh(matrices.mT @ matrices)
        values = np.sqrt(squares.clip(np.finfo(float).tiny))
        kept = self.inner.project(values.T).T / values
        projections = matrices @ ((right * kept[:, None]) @ right.mT)
        return projections if tall else projections.mT

    def gain(self, width: int) -> float:
        return math.sqrt(max(self.rows, width / self.rows))


def kink_of(operation: Operation) -> Kink | None:
    if isinstance(operation, Abs):
        return Interval()
    if isinstance(operation, Max | SumLargest):
        return Shares(getattr(operation, "k", 1))
    if isinstance(operation, DotSort):
        return Permutations(np.array(operation.weights))
    if isinstance(operation, Norm2 | PNorm) and not operation.steep:
        return Ball(getattr(operation, "p", 2))
    if isinstance(operation, LargestEigenvalues):
        return Spectral(Shares(operation.k), operation.rows, singular=False)
    if isinstance(operation, NuclearNorm | SpectralNorm):
        inner = Interval() if isinstance(operation, NuclearNorm) else CrossPolytope()
        return Spectral(inner, operation.rows, singular=True)
    return None
