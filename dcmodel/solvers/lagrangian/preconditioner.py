"""A sparse factorisation of the stiff part of the Hessian, where that is cheap.

A stiff term that ties neighbours together, as in a picture, passes a change on by one entry for
each gradient step. Its factors pass it on at once.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.envelopes import KinkEnvelope, columns
from dcmodel.solvers.lagrangian.function import Estimates, Lagrangian
from dcmodel.solvers.lagrangian.quasi_newton import DENSE
from dcmodel.terms.kinks import Ball, Interval

_SHORT = 12  # entries in a row of a term's input, at most
_CHEAP = 2_000  # the cube of the bandwidth for each unknown. Nested dissection takes about that.
_TIED = 0.5  # entries in those rows for each unknown, at least
_PLAIN = 60  # evaluations
_SOONER = 0.25  # of that time, once plain steps have fallen behind the multipliers
_ANCHORED = 10.0  # times the pull of its neighbours
_FIRM, _PASSES = 1e8, 3  # the weight of a tie, and the solves that take out what that leaves
_RIDGE = 1e-14  # of the diagonal


class Preconditioner:
    """Its `terms` are the moduli and norms of short sums of the unknowns, by their batches."""

    def __init__(self, function: Lagrangian) -> None:
        n, self.terms = function.tape.n, dict[int, KinkEnvelope]()
        for index, one in function.envelopes.items():
            if isinstance(one, KinkEnvelope) and isinstance(one.kink, Interval | Ball):
                matrix = one.batch.input.matrix
                if matrix.indices.max(initial=0) < n and 1 < np.diff(matrix.indptr).max() <= _SHORT:
                    self.terms[index] = one
        self.n, self.needed, self.pattern = n, False, np.zeros(0)
        self.factors: qdldl.Solver | None = None

    @cached_property
    def matrix(self) -> sp.csr_array:
        inputs = [one.batch.input.matrix[:, : self.n] for one in self.terms.values()]
        return sp.csr_array(sp.vstack([*inputs, sp.eye_array(self.n)]))

    @cached_property
    def width(self) -> float:
        """The bandwidth, or infinity if the factors would be dear or would gain little."""
        if not self.terms or self.matrix.nnz < (1 + _TIED) * self.n:
            return math.inf
        pattern = sp.csr_array(abs(self.matrix).T @ abs(self.matrix))
        rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        width = float(np.abs(rank[entry_rows(pattern.indptr)] - rank[pattern.indices]).max())
        return width if width**3 <= _CHEAP * self.n else math.inf

    def pays(self, evaluations: int) -> bool:
        """Whether plain steps, which cost a third as much, have had the time to cross the model."""
        if self.n <= DENSE or evaluations <= _PLAIN:
            return False
        return evaluations > _PLAIN + self.width * (_SOONER if self.needed else 1.0)

    def inverse(self, estimates: Estimates, others: Array, held: Array) -> Callable[[Array], Array]:
        """Given the diagonal of all other terms, and the entries that bounds hold."""
        weights = []
        for index, one in self.terms.items():
            u, adjoint = estimates.forward.inputs[index], estimates.adjoint[one.batch.span]
            if not u.size:
                weights.append(np.zeros(one.batch.input.size))
                continue
            # Off the kink this is the parabola that lies above it, as the point may well come back.
            v = u / one.softness + one.centre
            bend = adjoint.clip(0) / one.softness / np.sqrt(np.maximum(columns(v, v), 1))
            weights.append(np.tile(bend, len(u)))
        stiff = np.concatenate(weights)
        # A held entry passes nothing on, but it must still be able to leave its bound.
        others = others + held * _ANCHORED * (stiff @ self.matrix[: -self.n].power(2))
        return self._factorised(np.append(stiff, others))

    def tied(self, x: Array, estimates: Estimates, lengths: Array, held: Array) -> Array:
        """The nearest point at which each term that rests on its kink is zero, up to rounding."""
        resting, offsets = [], []
        for index, one in self.terms.items():
            inside = one.rests(estimates.slopes[index]) & (estimates.adjoint[one.batch.span] > 0)
            resting.append(np.tile(inside, one.batch.width))
            offsets.append(one.batch.input.offset)
        rows, offset = self.matrix[: -self.n], np.concatenate(offsets)
        motions = rows.power(2) @ lengths**2
        weights = _FIRM * np.concatenate(resting) / np.where(motions > 0, motions, np.inf)
        solve = self._factorised(np.append(weights, np.where(held, _FIRM**2, 1.0) / lengths**2))
        for _ in range(_PASSES):
            x = np.where(held, x, x - solve(rows.T @ (weights * (rows @ x + offset))))
        return x

    def _factorised(self, diagonal: Array) -> Callable[[Array], Array]:
        """It overwrites the last factors."""
        hessian = self.matrix.T @ (self.matrix * diagonal[:, None])
        hessian = sp.csc_matrix(sp.triu(hessian + sp.diags_array(_RIDGE * hessian.diagonal())))
        if self.factors is not None and np.array_equal(hessian.indices, self.pattern):
            self.factors.update(hessian, upper=True)  # That keeps the ordering, and the memory.
        else:
            self.factors, self.pattern = qdldl.Solver(hessian, upper=True), hessian.indices
        return self.factors.solve
