"""An inverse of the stiff part of the Hessian, by a sparse factorisation or by multigrid.

A stiff term that ties neighbours together, as in a picture, passes a change on by one entry for
each gradient step. Its inverse passes it on at once.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp

from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.envelopes import KinkEnvelope
from dcmodel.solvers.lagrangian.function import Estimates, Lagrangian
from dcmodel.solvers.lagrangian.multigrid import cycle, factorised
from dcmodel.solvers.lagrangian.quasi_newton import DENSE
from dcmodel.solvers.lagrangian.ties import ShortRows, levelled, ties_of
from dcmodel.sparse import with_width

PLAIN = 60  # evaluations, before any guess that is dearer than a diagonal
_SOONER = 0.25  # of that time, once plain steps have fallen behind the multipliers
_ANCHORED = 10.0  # times the pull of its neighbours
_FIRM, _PASSES = 1e8, 3  # the weight of a tie, and the solves that take out what that leaves
_RIDGE = 1e-14  # of the diagonal


class Preconditioner:
    def __init__(self, function: Lagrangian) -> None:
        self.ties, self.n = ties_of(function.program.compiled), function.tape.n
        self.kinks = {
            index: one
            for index, one in function.envelopes.items()
            if index in self.ties.terms and isinstance(one, KinkEnvelope)
        }
        # A kink that the model holds up has no envelope, and stays on the diagonal.
        self.taken = {*self.kinks, *(k for k, b in self.ties.terms.items() if b.operation.smooth)}
        self.function, self.needed, self.pattern = function, False, np.zeros(0)
        self.factors: qdldl.Solver | None = None

    @cached_property
    def rows(self) -> ShortRows:
        return ShortRows(self.function.program, self.ties)

    def pays(self, evaluations: int) -> bool:
        """Whether plain steps, which cost a third as much, have had the time to cross the model."""
        if self.n <= DENSE or evaluations <= PLAIN:
            return False
        crossing = self.ties.width * (_SOONER if self.needed else 1.0)
        return evaluations > PLAIN + crossing or self.by_multigrid

    def eases(self, entries: Array) -> bool:
        """Whether it is in use, and allows for the stiffness of some of these terms."""
        taken = any(self.ties.terms[index].holds(entries).any() for index in self.taken)
        formed = bool(np.isin(list(self.ties.forms), entries).any())
        return (taken or formed) and self.pays(self.function.evaluations)

    @property
    def by_multigrid(self) -> bool:
        return self.ties.suit_multigrid and not self.rows.places.size

    def inverse(
        self, exact: Pass, estimates: Estimates, others: Array, held: Array
    ) -> Callable[[Array], Array]:
        """Given the diagonal of all other terms, and the entries that bounds hold."""
        weights, ties, adjoint = [np.zeros(0)], self.ties, estimates.adjoint.clip(0)
        for index, batch in ties.terms.items():
            u = estimates.forward.inputs[index]
            bend = self._bend(index, u) if u.size and index in self.taken else 0.0
            weights.append(np.tile(adjoint[batch.span] * bend, batch.width))
        stiff = np.concatenate(weights)
        # A held entry passes nothing on, but it must still be able to leave its bound.
        pull = stiff @ ties.matrix[: -self.n].power(2) if held.any() else 0.0
        pull += others * bool(ties.forms)
        forms = [adjoint[entry] * form for entry, form in ties.forms.items()]
        if self.rows.places.size:
            forms.append(self.rows.gauss_newton(exact, self.function.pressed(estimates)))
        weighted = ties.hessian(np.append(stiff, others + held * _ANCHORED * pull))
        hessian = _ridged(sum(forms, weighted))
        return cycle(hessian) if self.by_multigrid else self._refactorised(hessian)

    def _bend(self, index: int, u: Array) -> Array | float:
        """That of the parabola above a term, as the point may well come back to its middle."""
        return self.kinks[index].parabola(u) if index in self.kinks else 2.0

    def tied(self, x: Array, estimates: Estimates, lengths: Array, held: Array) -> Array | None:
        """The nearest point at which each term that rests on its kink is zero, if that is cheap."""
        if not self.kinks or self.ties.bandwidth == math.inf:
            return None
        resting = []
        for index, one in self.kinks.items():
            inside = one.rests(estimates.slopes[index]) & (estimates.adjoint[one.batch.span] > 0)
            resting.append(one.batch.input.take(np.flatnonzero(np.tile(inside, one.batch.width))))
        rows = with_width(sp.vstack([one.matrix for one in resting], format="csr"), self.n)
        offset = np.concatenate([one.offset for one in resting])
        origin = self.function.program.compiled.layout.origin
        if (level := levelled(x + origin, Rows(rows, offset - rows @ origin), held)) is not None:
            return np.where(held, x, level - origin)
        if self.ties.width > self.function.evaluations:
            return None
        motions = rows.power(2) @ lengths**2
        weights = _FIRM / np.where(motions > 0, motions, np.inf)
        anchors = sp.diags_array(np.where(held, _FIRM**2, 1.0) / lengths**2)
        solve = factorised(_ridged(rows.T @ (rows * weights[:, None]) + anchors))
        for _ in range(_PASSES):
            x = np.where(held, x, x - solve(rows.T @ (weights * (rows @ x + offset))))
        return x

    def _refactorised(self, hessian: sp.csr_array) -> Callable[[Array], Array]:
        """It overwrites the last factors."""
        upper = sp.csc_matrix(sp.triu(hessian))
        if self.factors is not None and np.array_equal(upper.indices, self.pattern):
            self.factors.update(upper, upper=True)  # That keeps the ordering, and the memory.
        else:
            self.factors = None  # Two sets of them would be the peak of the memory.
            self.factors, self.pattern = qdldl.Solver(upper, upper=True), upper.indices
        return self.factors.solve


def _ridged(hessian: sp.sparray) -> sp.csr_array:
    return sp.csr_array(hessian + sp.diags_array(_RIDGE * hessian.diagonal()))
