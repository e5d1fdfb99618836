"""A guess at the Hessian that undoes the correlations of dense data.

Columns that are nearly dependent leave a valley whose slope is too slight for gradient steps to
follow, or for the first-order check to see, however much there is to gain.
"""

from functools import partial

import numpy as np
import scipy.linalg as la

from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.collinearity import Collinear, cholesky
from dcmodel.solvers.lagrangian.penalties import Penalties
from dcmodel.solvers.lagrangian.quasi_newton import Guess, Sample


class Gram:
    """Gauss and Newton's matrix, with one mean curvature for all the data that a batch reads."""

    def __init__(self, penalties: Penalties, data: Collinear) -> None:
        self.penalties, self.wide = penalties, data.wide
        self.grams = {index: rows.T @ rows for index, rows in data.sample.items()}

    def _matrix(self, exact: Pass, at: Sample) -> Array:
        penalties, tape = self.penalties, self.penalties.program.tape
        maps, matrix = [*penalties.squares.maps, penalties.rows], np.zeros((tape.n, tape.n))

        def pass_on(index: int, bends: Array, total: Array) -> None:
            if index in self.grams:
                wide, further = self.wide[index], np.zeros(tape.size)
                matrix[:] += finite(bends[wide]).mean() * self.grams[index]
                maps[index].vjp(bends * wide, further)
                total += np.where(tape.graph.affine_entries, 0.0, further)
                bends = np.where(wide, 0.0, bends)
            maps[index].vjp(bends, total)

        outer, function = np.zeros(tape.size), penalties.function
        pass_on(len(tape.steps), function.pressed(at.memo), outer)
        own = [penalties.own(exact, index, at.memo.adjoint) for index in range(len(tape.steps))]
        others = penalties.squares.diagonal(function.blunted(exact), outer, own, pass_on)
        return matrix + np.diag(np.nan_to_num(others[: tape.n]))

    def guess(self, exact: Pass, at: Sample, diagonal: Array, held: Array) -> Guess:
        """Given the `diagonal` that gradient steps assume, and the entries that bounds hold."""
        matrix = self._matrix(exact, at)
        own = np.where(matrix.diagonal() > 0, matrix.diagonal(), diagonal)
        matrix *= np.outer(~held, ~held)
        np.fill_diagonal(matrix, own)
        return Guess(partial(la.cho_solve, (cholesky(matrix), True), check_finite=False))
