"""Whether a dual solution speaks for all points, or only for those within a solver's sight.

Its equations Aᵀy + c = 0 are missed by a little, and a point that is far enough out turns that into
any amount. So each equation must hold through terms that cancel, and not just through small ones.
"""

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.operation import HAIR
from dcmodel.records import Array
from dcmodel.sparse import row_lengths
from dcmodel.subproblem.conic.cones import PROOF_RADIUS, ConeData

_NOISE = (1e-7, 0.0, 1e-5, 1e-9, 1e-4)  # Duals below one of these may be meant as zero.
_CANCELLED = 1e-5  # of its terms: what an equation may be missed by


class Dual:
    """The multipliers of a program's linear rows, and of its atoms' inputs and outputs."""

    def __init__(self, data: ConeData, y: Array) -> None:
        program, scaled = data.program, data.loaded
        assert scaled is not None
        self.program, self.first_atom = program, scaled.linear.size
        self.matrix = sp.vstack([scaled.linear.matrix, scaled.atoms.matrix], format="csr")
        self.values = np.concatenate([y[data.linear_rows], data.atom_duals(y)])
        self.values[program.first_penalised : self.first_atom] = 0.0  # Their slacks are free.
        ends = np.abs([program.subproblem.lower, program.subproblem.upper])
        self.far = np.ones((2, program.size), dtype=bool)
        self.far[:, : program.n] = ends > PROOF_RADIUS * scaled.columns[: program.n]

    def _terms(self, values: Array) -> Array:
        """For each unknown, the size of the terms of its equation."""
        return np.abs(values) @ abs(self.matrix)

    def lengths(self) -> Array:
        """For each unknown that can go far, the size at which its terms reach 1."""
        return np.where(self.far.any(axis=0), 1 / np.maximum(self._terms(self.values), HAIR), 1.0)

    def holds_everywhere(self, cost: Array | float = 0.0) -> bool:
        """Whether the equation of each unknown that can go far cancels, once noise is dropped."""
        for noise in _NOISE:
            kept = np.abs(self.values) > noise
            residual = (self.values * kept) @ self.matrix + cost
            free = np.where(residual > 0, *self.far)
            allowed = _CANCELLED * (self._terms(self.values * kept) + np.abs(cost))
            if (np.abs(residual) <= allowed)[free].all() and self._keeps_whole_atoms(kept):
                return True
        return False

    def _keeps_whole_atoms(self, kept: Array) -> bool:
        """A logarithm is all but flat far out, and a square all but upright. That is no noise."""
        varying, first = row_lengths(self.matrix.indptr) > 0, self.first_atom
        for block in self.program.blocks:
            middle = first + block.input.size
            stop = middle + block.stop - block.start
            inputs, lost = (
                (marks & varying)[first:middle].reshape(block.width, -1) for marks in (kept, ~kept)
            )
            outputs, first = kept[middle:stop].reshape(-1, block.count).any(axis=0), stop
            flat = lost.any(axis=0) if block.operation.monotone else lost[-1]
            if (inputs.any(axis=0) & ~outputs).any() and not block.operation.polyhedral:
                return False
            if block.operation.steep and (flat & outputs).any():
                return False
        return True
