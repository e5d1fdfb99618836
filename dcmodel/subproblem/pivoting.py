"""The primal active-set method, on a small dense quadratic with ℓ₁ terms, bounds and one row."""

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from dcmodel.records import Array
from dcmodel.subproblem.separable import SeparableTerms

_RIDGE = 1e-13
# Pivots for each entry, and spare ones, after which the method must be cycling.
_PIVOTS = 20
_SPARE_PIVOTS = 50
_FIRST_BATCH = 4  # of entries that are freed at once
_SHARES = (1.0, 0.25)  # of a step, at which its projection is tried
_WORTH_KEEPING = 40  # rows of a factor. Fewer are made anew in less time.


class Pivots:
    """A Hessian with a Cholesky factor on the free `entries`, which lasts from pivot to pivot.

    Those that are least likely to be fixed come first, as the factor holds up to the first change.

    Args:
        normal: That of a row which all steps keep to.
    """

    def __init__(self, hessian: Array, normal: Array | None) -> None:
        self.hessian, self.normal, diagonal = hessian, normal, hessian.diagonal()
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max())
        self.entries, self.factor = np.zeros(0, dtype=np.intp), np.zeros((0, 0))
        self.stiffened = hessian
        # Curvature across the row changes no step along it, and a singular block has none.
        if normal is not None and normal.any():
            self.stiffened = hessian + np.outer(normal, normal / normal.dot(normal / self.diagonal))

    def factorise(self, free: Array, room: Array) -> bool:
        """Whether that block is definite, given how far each entry is from its next breakpoint."""
        leaving = (~free[self.entries]).nonzero()[0]
        kept = leaving[0] if leaving.size else self.entries.size
        if kept == self.entries.size == np.count_nonzero(free):
            return True
        kept, others = kept * (kept >= _WORTH_KEEPING), free.copy()
        others[self.entries[:kept]] = False
        new = others.nonzero()[0]
        new = new[(-room[new] * np.sqrt(self.diagonal[new])).argsort()]
        entries = np.concatenate([self.entries[:kept], new])
        columns = self.stiffened.take(new, axis=0).take(entries, axis=1).T
        # With a ridge, a singular system gives a long step along its null space.
        columns[np.arange(kept, entries.size), np.arange(new.size)] += _RIDGE * self.diagonal[new]
        factor, corner = np.empty((entries.size,) * 2, order="F"), columns[kept:]
        factor[:kept, :kept] = old = self.factor[:kept, :kept]
        if kept and new.size:
            factor[:kept, kept:] = beside = dtrsm(1.0, old, columns[:kept], trans_a=True)
            corner = dsyrk(-1.0, beside, 1.0, corner, trans=True)
        if new.size:
            factor[kept:, kept:], failed = dpotrf(corner, clean=False, overwrite_a=True)
            if failed:
                return False
        self.entries, self.factor = entries, factor
        return True

    def _solve(self, right: Array) -> Array:
        return dtrsv(self.factor, dtrsv(self.factor, right, trans=True))

    def step(self, descent: Array, theta: float) -> tuple[Array, float]:
        """Newton's on the free entries, along any row, and that row's multiplier."""
        if self.normal is None or not (a := self.normal[self.entries]).any():
            return self._solve(descent), theta
        step, giving = self._solve(descent - theta * a), self._solve(a)
        change, across = a.dot(step) / a.dot(giving), a / self.diagonal[self.entries]
        step -= change * giving
        # Rounding in a nearly singular solve must not leave the row.
        return step - a.dot(step) / a.dot(across) * across, theta + change

    def times(self, move: Array) -> Array:
        """The change in the gradient under a move of the free entries, with the ridge."""
        whole = np.zeros(self.diagonal.size)
        whole[self.entries] = move
        return self.hessian @ whole + _RIDGE * self.diagonal * whole


def descend(
    pivots: Pivots, gradient: Array, x: Array, terms: SeparableTerms, tol: Array
) -> tuple[Array, float] | None:
    """Newton steps on the free entries: fix those that meet a breakpoint, else free the worst.

    Entries are freed in batches, which grow for as long as all of a batch stay free. The result is
    the minimiser and the multiplier of the row, or None on failure.
    """
    if not pivots.diagonal.min() > 0:
        return None
    free, theta, batch, a = terms.free(x), 0.0, _FIRST_BATCH, pivots.normal
    slope = terms.slopes(x)[1]
    above = np.where(terms.l1 > 0, np.maximum(terms.lower, terms.kink), terms.lower)
    below = np.where(terms.l1 > 0, np.minimum(terms.upper, terms.kink), terms.upper)
    for _ in range(_PIVOTS * x.size + _SPARE_PIVOTS):
        if np.count_nonzero(free):
            rising = slope > 0
            low, high = np.where(rising, above, terms.lower), np.where(rising, terms.upper, below)
            if not pivots.factorise(free, np.minimum(x - low, high - x)):
                return None
            moving = pivots.entries
            here, low, high, descent = (
                x[moving],
                low[moving],
                high[moving],
                -(gradient + slope)[moving],
            )
            step, theta = pivots.step(descent, theta)
            new = here + step
            if np.count_nonzero(crossing := (new < low) | (new > high)):
                new, fixed = _to_breakpoints(pivots, descent, here, step, low, high)
                free[moving[fixed]], batch = False, max(1, batch // 2)
            gradient += pivots.times(new - here)
            x[moving] = new
            if np.count_nonzero(crossing):
                continue
        violation, upwards = terms.violations(x, gradient if a is None else gradient + theta * a)
        violation -= tol
        worst = ((violation > 0) & ~free).nonzero()[0]
        if not worst.size:
            return x, theta
        if worst.size > batch:
            worst = worst[(violation[worst] * pivots.diagonal[worst] ** -0.5).argsort()[-batch:]]
        free[worst], batch = True, 2 * batch
        if terms.kinked:
            away = x[worst] - terms.kink[worst]
            past = np.where(upwards[worst], away >= 0, away > 0)
            slope[worst] = np.where(past, terms.l1[worst], -terms.l1[worst])
    return None


def _to_breakpoints(
    pivots: Pivots, descent: Array, x: Array, step: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Where a step that leaves its piece ends, and the entries that this fixes.

    That is the first breakpoint, or without a row a point of the projected path if it is lower.
    """
    ends = np.where(step > 0, high, low)
    ratios = np.divide(ends - x, step, out=np.full(x.shape, np.inf), where=step != 0)
    share = max(ratios.min(), 0.0)

    def point(share: float) -> Array:
        return np.where(ratios <= share, ends, np.minimum(np.maximum(x + share * step, low), high))

    if pivots.normal is None and np.count_nonzero(ratios < 1) > 1:
        change = (share / 2 - 1) * share * descent.dot(step)
        for further in (one for one in _SHARES if one > share):
            move = point(further) - x
            if move.dot(pivots.times(move)[pivots.entries] / 2 - descent) < change:
                return point(further), ratios <= further
    return point(share), ratios <= share
