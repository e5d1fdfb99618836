"""Gauss–Newton steps on the equalities alone, which move an entry the less, the more bounds it has.

Designs and controls tend to have bounds, and states to have none. So this simulates the states.
"""

from collections.abc import Iterator

import numpy as np

from dcmodel.records import Array
from dcmodel.solvers.interior.system import End, System
from dcmodel.sparse import total

_FREE, _PER_BOUND = 1e-8, 1e4  # the weight of a move without bounds, and its factor for each one
_FIRM, _SOFT = 1e-12, 1e12  # by which an equality gives way under a unit force, and any other row
_MARGIN = 1e-2  # from the bounds
_HALVINGS = 8
_MET, _NEAR = 1e-10, 1e-2  # of the first violation, or of 1 if that is more


class Simulation:
    """Implements `Method`."""

    def __init__(self, system: System) -> None:
        self.system, self.y = system, np.zeros(system.layout.m)
        self.u, _, self.c = system.inside(system.program.first(), _MARGIN)
        self.first = max(self._missed(self.c), 1.0)

    def _missed(self, c: Array) -> float:
        return total(c[self.system.layout.equality])

    @property
    def is_near(self) -> bool:
        return self._missed(self.c) <= _NEAR * self.first

    def iterations(self) -> Iterator[End | None]:
        system, layout = self.system, self.system.layout
        flat = np.zeros(layout.structure.hessian.rows.size)
        softness = np.full(layout.bounds + layout.inequalities.size, _SOFT)
        weights = _FREE * _PER_BOUND ** np.bincount(layout.bounded, minlength=layout.n)
        while self._missed(self.c) > _MET * self.first and system.differentiate(self.u):
            if not system.factorise(flat, softness, weights, _FIRM, 0.0):
                break
            right = np.append(np.zeros(layout.n), -self.c * layout.equality)
            if not self._moves(system.factors.solve(right)[: layout.n]):
                break
            yield None
        yield End.STALLED

    def _moves(self, step: Array) -> bool:
        for halving in range(_HALVINGS):
            try:
                u, _, c = self.system.inside(self.u + step / 2**halving, _MARGIN)
            except FloatingPointError:
                continue
            if self._missed(c) < self._missed(self.c):
                self.u, self.c = u, c
                return True
        return False
