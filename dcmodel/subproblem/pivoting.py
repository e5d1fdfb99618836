"""The primal active-set method, on a small dense quadratic with ℓ₁ terms, bounds and one row."""

import numpy as np
from scipy.linalg.lapack import dposv

from dcmodel.records import Array
from dcmodel.subproblem.separable import SeparableTerms

_RIDGE = 1e-13
# Pivots for each entry, and spare ones, after which the method must be cycling.
_PIVOTS = 20
_SPARE_PIVOTS = 50
_FIRST_BATCH = 4  # of entries that are freed at once
_SHARES = (1.0, 0.25)  # of a step, at which its projection is tried


def descend(
    hessian: Array, gradient: Array, x: Array, terms: SeparableTerms, a: Array | None, tol: Array
) -> tuple[Array, float] | None:
    """Newton steps on the free entries: fix those that meet a breakpoint, else free the worst.

    Entries are freed in batches, which grow for as long as all of a batch stay free. The result is
    the minimiser and the multiplier of the row a, or None on failure.
    """
    free, theta, batch = terms.free(x), 0.0, _FIRST_BATCH
    slope, above, below = np.zeros(x.size), terms.lower, terms.upper
    if terms.kinked:
        slope, kinked = terms.slopes(x)[1], terms.l1 > 0
        above = np.where(kinked, np.maximum(terms.lower, terms.kink), terms.lower)
        below = np.where(kinked, np.minimum(terms.upper, terms.kink), terms.upper)
    diagonal = hessian.diagonal()
    if not diagonal.max() > 0:
        return None
    diagonal = np.where(diagonal > 0, diagonal, diagonal.max())
    for _ in range(_PIVOTS * x.size + _SPARE_PIVOTS):
        moving = free.nonzero()[0]
        if moving.size:
            # With a ridge, a singular system gives a long step along its null space.
            rows = hessian.take(moving, axis=0)
            rows[np.arange(moving.size), moving] += _RIDGE * diagonal[moving]
            block, descent = rows.take(moving, axis=1), -(gradient[moving] + slope[moving])
            solved = _newton_step(block, descent, None if a is None else a[moving], theta)
            if solved is None:
                return None
            step, theta = solved
            here, low, high = x[moving], terms.lower[moving], terms.upper[moving]
            if terms.kinked:
                rising = slope[moving] > 0
                low = np.where(rising, above[moving], low)
                high = np.where(rising, high, below[moving])
            new = here + step
            if np.count_nonzero(crossing := (new < low) | (new > high)):
                new, fixed = _to_breakpoints(block, descent, here, step, low, high, a is None)
                free[moving[fixed]], batch = False, max(1, batch // 2)
            gradient += (new - here) @ rows
            x[moving] = new
            if np.count_nonzero(crossing):
                continue
        violation, upwards = terms.violations(x, gradient if a is None else gradient + theta * a)
        violation -= tol
        worst = ((violation > 0) & ~free).nonzero()[0]
        if not worst.size:
            return x, theta
        if worst.size > batch:
            worst = worst[(violation[worst] * diagonal[worst] ** -0.5).argsort()[-batch:]]
        free[worst], batch = True, 2 * batch
        if terms.kinked:
            away = x[worst] - terms.kink[worst]
            past = np.where(upwards[worst], away >= 0, away > 0)
            slope[worst] = np.where(past, terms.l1[worst], -terms.l1[worst])
    return None


def _newton_step(
    block: Array, descent: Array, a: Array | None, theta: float
) -> tuple[Array, float] | None:
    """The step, along the row a if there is one, and that row's multiplier."""
    if a is None or not a.any():
        _, step, failed = dposv(block, descent)
        return None if failed else (step, theta)
    # Curvature across the row changes no step along it, and a singular block has none of its own.
    across = a / block.diagonal()
    across /= a.dot(across)
    stiffened = block + a[:, None] * (a * across.dot(across * block.diagonal()))
    _, steps, failed = dposv(stiffened, np.array([descent - theta * a, a]).T)
    if failed:
        return None
    off, rate = a @ steps
    step = steps[:, 0] - off / rate * steps[:, 1]
    # Rounding in a nearly singular solve must not leave the row.
    return step - a.dot(step) * across, theta + off / rate


def _to_breakpoints(
    block: Array, descent: Array, x: Array, step: Array, low: Array, high: Array, project: bool
) -> tuple[Array, Array]:
    """Where a step that leaves its piece ends, and the entries that this fixes.

    That is the first breakpoint, or with `project` a point of the projected path if it is lower.
    """
    ends = np.where(step > 0, high, low)
    ratios = np.divide(ends - x, step, out=np.full(x.shape, np.inf), where=step != 0)
    share = max(ratios.min(), 0.0)

    def point(share: float) -> Array:
        return np.where(ratios <= share, ends, np.minimum(np.maximum(x + share * step, low), high))

    if project and np.count_nonzero(ratios < 1) > 1:
        change = (share / 2 - 1) * share * descent.dot(step)
        for further in (one for one in _SHARES if one > share):
            move = point(further) - x
            if move.dot(block.dot(move) / 2 - descent) < change:
                return point(further), ratios <= further
    return point(share), ratios <= share
