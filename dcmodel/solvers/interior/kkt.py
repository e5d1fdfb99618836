"""The matrix [[H + diag(p), Jᵀ], [J, −diag(d)]] of a Newton step, factorised with its inertia."""

from typing import Protocol

import numpy as np
import qdldl
import scipy.sparse as sp

from dcmodel.algorithms.protocol import largest, norm
from dcmodel.evaluation.passes.entries import Places
from dcmodel.records import Array
from dcmodel.solvers.interior.fronts import Fronts, Symmetric
from dcmodel.sparse import Stencil, row_lengths

_SMALL = 110  # rows, up to which a dense factorisation costs less than the calls of a sparse one
_FULL = 0.15  # the share of nonzeros at which the factors are as good as dense
_BLAS = 8.0  # multiplications that it makes in the time of one in a sparse factorisation
_LONG, _BY_FRONTS = 250, 4.0  # the usual length of a column from which fronts pay, and their gain
# Without pivoting, the diagonal must be clear of zero. Refinement takes this out again.
_PIVOT = 1e-9
_PIVOT_ALONE = 1e-15  # with no rows, where a larger one would only hide a beam's soft modes
_REFINEMENTS = 8
_SOLVED = 1e-10  # of the right-hand side


class Factors(Protocol):
    def factorise(self, hessian: Array, jacobian: Array, p: Array, d: Array) -> bool:
        """Whether it has as many positive eigenvalues as unknowns, so that the step descends."""

    def solve(self, right: Array) -> Array: ...


class Structure:
    """Where the entries are, and the choice of factorisation. Runs may share it.

    Args:
        hessian: In the lower triangle. Entries at one place add up.
    """

    def __init__(self, n: int, equality: Array, hessian: Places, jacobian: Places) -> None:
        self.n, self.equality, self.hessian, self.jacobian = n, equality, hessian, jacobian
        self.size = size = n + equality.size
        diagonal = np.arange(size)
        rows = np.concatenate([hessian.rows, n + jacobian.rows, diagonal]).astype(np.int64)
        self.keys = rows * size + np.concatenate([hessian.columns, jacobian.columns, diagonal])
        kept = n + int(equality.sum())
        self.dense_work = kept**3 / 3 + (size - kept) * n**2
        self.dense = size <= _SMALL or self.keys.size > _FULL * (kept**2 / 2 + (size - kept) * n)
        self.idle: list[_Sparse] = []

    def take(self) -> Factors:
        """Factors for one run. The sparse ones keep their ordering, so give them back."""
        if not self.dense:
            factors = self.idle.pop() if self.idle else _Sparse(self)
            self.dense = _BLAS * factors.work > self.dense_work
            if not self.dense:
                return factors
        return _Dense(self) if self.size <= _SMALL else _Condensed(self)

    def give_back(self, factors: Factors) -> None:
        if isinstance(factors, _Sparse):
            self.idle.append(factors)


class _Dense:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def factorise(self, hessian: Array, jacobian: Array, p: Array, d: Array) -> bool:
        size, values = self.structure.size, np.concatenate([hessian, jacobian, p, -d])
        return self._of(np.bincount(self.structure.keys, values, size * size).reshape(size, size))

    def _of(self, lower: Array) -> bool:
        self.ldl = Symmetric(lower)
        return not self.ldl.singular and self.ldl.positive == self.structure.n

    def solve(self, right: Array) -> Array:
        return self.ldl.solve(right)


class _Condensed(_Dense):
    """With the inequalities eliminated, as they may far outnumber the unknowns."""

    def factorise(self, hessian: Array, jacobian: Array, p: Array, d: Array) -> bool:
        n, equality, places = self.structure.n, self.structure.equality, self.structure.hessian
        rows = np.zeros((equality.size, n))
        rows[self.structure.jacobian] = jacobian
        self.rows, self.d = rows[~equality], np.maximum(d[~equality], _PIVOT**1.5)
        size = n + equality.size - self.d.size
        keys = places.rows * size + places.columns
        lower = (
            np.bincount(keys, hessian, size * size).reshape(size, size).astype(float, copy=False)
        )
        scaled = self.rows / np.sqrt(self.d)[:, None]
        lower[:n, :n] += scaled.T @ scaled
        lower[n:, :n] = rows[equality]
        lower.ravel()[:: size + 1] += np.append(p, -d[equality])
        return self._of(lower)

    def solve(self, right: Array) -> Array:
        n, equality = self.structure.n, self.structure.equality
        top, bottom, step = right[:n], right[n:], np.empty(right.size)
        top = top + (bottom[~equality] / self.d) @ self.rows
        kept = super().solve(np.append(top, bottom[equality]))
        step[:n], step[n:][equality] = kept[:n], kept[n:]
        step[n:][~equality] = (self.rows @ kept[:n] - bottom[~equality]) / self.d
        return step


class _Sparse:
    def __init__(self, structure: Structure) -> None:
        self.n, size = structure.n, structure.size
        keys, self.targets = np.unique(structure.keys, return_inverse=True)
        columns, rows = np.divmod(keys, size)
        self.diagonal = self.targets[-size:]
        self.signs = np.where(np.arange(size) < self.n, 1.0, -1.0)
        parts = (rows == columns) * 1.0, rows, columns.searchsorted(np.arange(size + 1))
        self.upper = sp.csc_matrix(parts, shape=(size, size))
        self.lower = Stencil(self.upper.indptr, self.upper.indices, size)
        self.ldl = qdldl.Solver(self.upper, upper=True)
        factor, _, order = self.ldl.factors()
        counts = row_lengths(factor.indptr).astype(float)
        self.work = counts.dot(counts)
        if self.work > _LONG * factor.nnz:
            self.ldl, self.work = Fronts(self.upper, factor, order), self.work / _BY_FRONTS

    def factorise(self, hessian: Array, jacobian: Array, p: Array, d: Array) -> bool:
        values = np.concatenate([hessian, jacobian, p, -d])
        self.upper.data[:] = np.bincount(self.targets, values, self.upper.data.size)
        own, added = (
            self.upper.data[self.diagonal],
            (_PIVOT if d.size else _PIVOT_ALONE) * self.signs,
        )
        self.upper.data[self.diagonal] = own + added
        self.twice = own + 2 * added
        if isinstance(self.ldl, Fronts):
            return self.ldl.factorise() == self.n
        self.ldl.update(self.upper, upper=True)
        pivots = self.ldl.factors()[1]
        return np.count_nonzero(pivots) == pivots.size and np.count_nonzero(pivots > 0) == self.n

    def _times(self, v: Array) -> Array:
        entries = self.upper.data
        return self.lower.times(
            entries, v, self.lower.transposed_times(entries, v) - self.twice * v
        )

    def solve(self, right: Array) -> Array:
        """By conjugate residuals, which remove a few small singular values in as many steps."""
        step = self.ldl.solve(right)
        left, enough = right - self._times(step), _SOLVED * largest(right)
        earlier: list[tuple[Array, Array]] = []
        for _ in range(_REFINEMENTS):
            if not largest(left) > enough:
                break
            move = self.ldl.solve(left)
            image = self._times(move)
            for other_move, other_image in earlier:
                overlap = image.dot(other_image)
                move, image = move - overlap * other_move, image - overlap * other_image
            if not (length := norm(image)) > 0:
                break
            earlier.append((move := move / length, image := image / length))
            share = left.dot(image)
            step, left = step + share * move, left - share * image
        return step
