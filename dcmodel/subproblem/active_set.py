"""An exact finish for a quadratic with ℓ₁ terms, bounds and at most one equality.

Where few entries are free, solving for those alone is far quicker than gradient steps, above all
when columns are nearly parallel. Each round takes the free entries and the worst violators as a
working set, solves on that by an active-set method, and checks the rest with one full gradient.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from dcmodel.algorithms.settings import check_clock
from dcmodel.cache import same
from dcmodel.records import Array
from dcmodel.subproblem.convex import Request
from dcmodel.subproblem.pivoting import Pivots, descend
from dcmodel.subproblem.separable import SeparableTerms

# The free entries may be so many that a pivot's cube is a multiple of the data, within limits.
# They are generous, as rough gradient steps lead a sparse fit to far worse minima.
_MOST_FREE = 400, 1_200
_PIVOT_COST = 300
_WHOLE = 200  # up to this size, the working set is everything
_ROUNDS = 60
# A violation below these shares of its own gradient's terms, and of the largest, is rounding.
_TOLERANCE = 1e-11
_FLOOR = 1e-14
_SMALLEST_SET = 80
_MOST_ROOM = 120  # for entries beside the free ones
_MOST_SKIPS = 3  # in a row, of the pass over all the data
_SKIPS = "checks skipped"


class Quadratic(Protocol):
    """In n unknowns, made of `stored` numbers. Its Hessian gives `on(entries)` and `whole`."""

    n: int
    stored: int
    hessian: Any

    @property
    def gradient_at_zero(self) -> Array: ...

    def gradient(self, x: Array) -> Array: ...


class ActiveSolution(NamedTuple):
    """The gradient and the equality's multiplier mean something only if it is `tight`."""

    x: Array
    gradient: Array
    theta: float
    tight: bool


class _WorkingSet(NamedTuple):
    """Its `hessian` lacks the proximal term, which the `pivots` have."""

    entries: Array
    hessian: Array
    outside: Array
    source: Any
    pivots: Pivots


def most_free(stored: int) -> int:
    return int(np.clip(np.cbrt(_PIVOT_COST * stored), *_MOST_FREE))


def allowance(sizes: Array, share: float = _TOLERANCE) -> Array:
    """For the violations of entries whose gradients have terms of these sizes."""
    return share * sizes + _FLOOR * sizes.max()


def left_out(free: Array, violation: Array) -> Array:
    """Marks the entries that a new working set has no room for."""
    room = min(max(_SMALLEST_SET, 2 * int(free.sum())), _MOST_ROOM, free.size - 1)
    outside = ~free
    outside[np.argpartition(np.where(free, np.inf, -violation), room)[:room]] = False
    return outside


class ActiveSet:
    def __init__(
        self, smooth: Quadratic, terms: SeparableTerms, normal: Array | None, most: int = 0
    ) -> None:
        self.smooth, self.terms, self.normal, self.n = smooth, terms, normal, smooth.n
        self.most_free = most or most_free(smooth.stored)

    def solve(self, x: Array, request: Request) -> ActiveSolution | None:
        """From a feasible x, the minimiser, or None on failure."""
        terms, w, x, theta = self.terms, request.linear_term(), x.copy(), 0.0
        base = np.abs(w) + np.abs(self.smooth.gradient_at_zero) + terms.l1
        for round_ in range(_ROUNDS):
            check_clock(request.deadline)
            free = terms.free(x)
            if np.count_nonzero(free) > self.most_free:
                return None
            last = self._remembered(request) if round_ == 0 else None
            if last is not None and not x[last.outside].any():
                # Solve on the last working set first: that needs no pass over all the data.
                gradient = self.smooth.gradient_at_zero + request.prox * x - w
                gradient[last.entries] += last.hessian @ x[last.entries]
                solved = self._solve_on(last, x, gradient, _TOLERANCE * base)
                if solved is not None:
                    theta = solved
                    if self._may_skip_check(x, last, request):
                        return ActiveSolution(x, gradient, theta, tight=False)
                    continue
            gradient = self.smooth.gradient(x) + request.prox * x - w
            if self.normal is not None and round_ == 0 and self.normal[free].any():
                a = self.normal[free]
                theta = -a.dot(gradient[free] + terms.slopes(x)[0][free]) / a.dot(a)
            reduced = gradient if self.normal is None else gradient + theta * self.normal
            tolerance = allowance(base + np.abs(gradient))
            violation = terms.violations(x, reduced)[0] - tolerance
            if violation.max() <= 0:
                return ActiveSolution(x, gradient, theta, tight=True)
            working = self._working_set(free, violation, request)
            solved = self._solve_on(working, x, gradient, tolerance / 2)
            if solved is None:
                return None
            theta = solved
        return None

    def _may_skip_check(self, x: Array, working: _WorkingSet, request: Request) -> bool:
        """A descent within the working set will do, though the rest is checked now and then."""
        skips = request.memory.get(_SKIPS, 0) + 1
        skip = request.loose and skips <= _MOST_SKIPS and not np.array_equal(x, request.near)
        skip = skip and not request.near[working.outside].any()  # or else it may be no descent
        request.memory[_SKIPS] = skips * skip
        return skip

    def _solve_on(
        self, working: _WorkingSet, x: Array, gradient: Array, tolerance: Array
    ) -> float | None:
        """Minimise over the working set, in place. Return the multiplier, or None on failure."""
        chosen, terms = working.entries, self.terms.on(working.entries)
        solved = descend(working.pivots, gradient[chosen], x[chosen], terms, tolerance[chosen])
        if solved is None:
            return None
        x[chosen], theta = solved
        return theta

    def _remembered(self, request: Request) -> _WorkingSet | None:
        """The last working set, unless a parameter has changed its matrix since."""
        last, source = request.memory.get(ActiveSet), self._source(request)
        return last if last is not None and same(last.source, source) else None

    def _source(self, request: Request) -> tuple:
        return self.smooth.hessian, self.normal, request.prox

    def _working_set(self, free: Array, violation: Array, request: Request) -> _WorkingSet:
        last = self._remembered(request)
        if last is not None and not np.count_nonzero(last.outside & (free | (violation > 0))):
            return last
        # Entries that nearly violate come along, so that the next round may reuse the set.
        outside = left_out(free, violation) if self.n > _WHOLE else np.zeros(self.n, dtype=bool)
        chosen, hessian = np.flatnonzero(~outside), self.smooth.hessian
        block = hessian.on(chosen, last and last[:2]) if self.n > _WHOLE else hessian.whole
        pivots = Pivots(
            block + request.prox * np.eye(chosen.size) if request.prox else block,
            None if self.normal is None else self.normal[chosen],
        )
        working = _WorkingSet(chosen, block, outside, self._source(request), pivots)
        request.memory[ActiveSet] = working
        return working
