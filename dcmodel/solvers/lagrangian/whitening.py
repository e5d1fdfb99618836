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
from dcmodel.solvers.collinearity import Collinear, Gram, triangle
from dcmodel.solvers.lagrangian.penalties import Penalties
from dcmodel.solvers.lagrangian.quasi_newton import Guess, Sample

_RIDGE = 1e-14  # of the diagonal, for columns that are exactly dependent


def whitening(
    data: Collinear, penalties: Penalties, exact: Pass, at: Sample, usual: Array, held: Array
) -> Guess:
    """Given the `usual` guess at the diagonal, and the entries that bounds hold."""
    factor, others = _gauss_newton(data, penalties, exact, at)
    own = np.square(factor).sum(axis=0)
    others = np.where(own + others > 0, others + np.where(held, 1.0, _RIDGE) * own, usual)
    walls, roots = factor * ~held, np.sqrt(others)
    if len(walls) >= others.size:
        upper = np.asfortranarray(triangle(np.vstack([walls, np.diag(roots)])))
        return Guess(partial(la.cho_solve, (upper, False), check_finite=False))
    _, sizes, ways = np.linalg.svd(walls / roots, full_matrices=False)
    shrink = 1 - 1 / np.hypot(1, sizes)

    def half(force: Array) -> Array:
        """Twice this is the inverse. Woodbury's own formula would lose the stiff ways."""
        return force - (force @ ways.T * shrink) @ ways

    return Guess(lambda force: half(half(force / roots)) / roots)


def _gauss_newton(data: Collinear, penalties: Penalties, exact: Pass, at: Sample) -> Gram:
    """With one mean curvature for all the data that a batch reads."""
    tape, function, maps = penalties.program.tape, penalties.function, penalties.squares.maps
    factors, maps = [np.zeros((0, tape.n))], [*maps, penalties.rows]

    def pass_on(index: int, bends: Array, total: Array) -> None:
        if gram := data.grams.get(index):
            rows, further = data.rows[index], np.zeros(tape.size)
            bend = finite(bends[rows]).mean()
            factors.append(bend**0.5 * gram.factor)
            maps[index].vjp(bends * rows, further)
            total += np.where(data.plain, 0.0, further)
            total[: tape.n] += bend * gram.diagonal
            bends = np.where(rows, 0.0, bends)
        maps[index].vjp(bends, total)

    outer = np.zeros(tape.size)
    pass_on(len(tape.steps), function.pressed(at.memo), outer)
    own = [penalties.own(exact, index, at.memo.adjoint) for index in range(len(tape.steps))]
    others = penalties.squares.diagonal(function.blunted(exact), outer, own, pass_on)
    return Gram(np.vstack(factors), np.nan_to_num(others[: tape.n]))
